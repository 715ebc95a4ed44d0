"""Every algorithm against brute force, and against itself under changes that keep the optimum."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from fuzz import check_linear, check_quadratic
from support import (
    ALGORITHMS,
    Linear,
    check_against,
    close_to,
    example,
    fingerprint,
    solve,
    status,
)

from pyomo_ulo import ULO, minimum
from pyomo_ulo.bench.poplp import OPTIMA, poplp
from pyomo_ulo.budget import Budget
from pyomo_ulo.search.classic import classic
from pyomo_ulo.search.run import Run, Settings, Termination
from pyomo_ulo.solver.pipeline import read


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_random_models(algorithm):
    endings = {check_linear(seed, algorithm) for seed in range(70 if algorithm == "auto" else 24)}
    assert endings >= {"optimal", "infeasible"}
    assert {check_quadratic(seed, algorithm) for seed in range(6)} == {"optimal"}


def permuted(data, rng):
    rows, columns = rng.permutation(len(data.matrix)), rng.permutation(len(data.shared))
    table = np.append(columns, len(columns))
    return Linear(
        data.shared[columns], rng.permutation(data.pieces)[:, table], data.worst[:, table],
        data.matrix[rows][:, columns], data.row_lower[rows], data.row_upper[rows],
        data.lower[columns], data.upper[columns], data.integer[columns],
    )  # fmt: skip


def scaled(data, rng):
    scale = 10 ** rng.uniform(-6, 6, len(data.matrix))
    sides = {"row_lower": data.row_lower * scale, "row_upper": data.row_upper * scale}
    return replace(data, matrix=data.matrix * scale[:, None], **sides)


def padded(data, _):
    dominated = data.pieces + np.eye(1, data.pieces.shape[1], data.pieces.shape[1] - 1)
    return replace(
        data,
        pieces=np.vstack([dominated, data.pieces]),
        matrix=np.vstack([data.matrix, data.matrix]),
        row_lower=np.append(data.row_lower - 1, data.row_lower),
        row_upper=np.append(data.row_upper, data.row_upper + 1),
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("seed", range(6))
def test_changes_that_keep_the_optimum(seed, algorithm):
    data, rng = Linear.random(seed, tame=True, m=60), np.random.default_rng(seed)
    optimum = data.piece_minima().min()
    for change in (permuted, scaled, padded):
        results = solve(change(data, rng).model(), algorithm=algorithm)
        assert (status(results), results.problem.upper_bound) == ("optimal", close_to(optimum))
    results = solve(data.model(pyo.maximize), algorithm=algorithm)
    assert results.problem.lower_bound == close_to(-optimum)
    assert all(
        r.lower_bound - 1e-6 <= -optimum <= r.upper_bound + 1e-6 for r in results.ulo.history
    )
    assert np.all(np.array(list(results.ulo.piece_bounds.values())) >= -data.piece_minima() - 1e-6)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_free_epigraph_variable_and_zero_gap(algorithm):
    data = Linear.random(3, tame=True, n=8, m=200, d=5)
    data = replace(data, lower=np.full(5, -np.inf), upper=np.full(5, np.inf))
    model = data.model()
    before = fingerprint(model)
    check_against(
        data.piece_minima(), model, solve(model, algorithm=algorithm, rel_gap=0, abs_gap=0)
    )
    assert fingerprint(model) == before


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_unbounded_direction_but_no_feasible_point(algorithm):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.rows = pyo.Constraint(range(99), rule=lambda m, k: m.y >= k if k else m.y <= 97.5)
    m.objective = pyo.Objective(expr=minimum(m.x, m.y))
    assert status(solve(m, algorithm=algorithm)) == "infeasible"
    m.rows[98].deactivate()
    assert status(solve(m, algorithm=algorithm)) == "unbounded"


def test_classic_retraces_the_papers_illustration():
    compiled, selection = read(example("tikhonov")["model"], ULO().config, Budget())
    trace = []

    def observe(run):
        sets = [{k + 1 for k in items} for items in (run.visited, run.working_rows)]
        trace.append((*sets, round(run.upper_bound, 7), round(run.lower_bound, 7)))

    run = Run(
        selection.oracle(compiled.problem, Budget()), Settings(start_piece=0), Budget(), observe
    )
    assert run.execute(lambda run: classic(run, random_row=False)) is Termination.OPTIMAL
    assert ({1, 4}, {4, 6}, -3, -11) in trace
    assert trace[-1] == ({1, 4, 5}, {2, 4, 5, 6}, -25 / 8, -25 / 8)
    point = {v.name: x for v, x in zip(compiled.variables, run.point, strict=True)}
    assert point["u"] == close_to(-3 / 2)


@pytest.mark.parametrize(("name", "zeta"), [key for key in OPTIMA if key[0] != "hard"])
def test_published_optima(name, zeta):
    """Ordinary components take seconds to build, so the instances with many rows use arrays."""
    instance = poplp(name, zeta)
    model = instance.model() if name == "big_n" else instance.array_model()
    results = solve(model)
    assert status(results) == "optimal"
    assert pyo.value(model.objective) == pytest.approx(OPTIMA[name, zeta], rel=1e-8)
    assert results.problem.lower_bound <= OPTIMA[name, zeta] + 1e-8
    point = np.array([variable.value for variable in model.x.values()])
    assert np.all(instance.matrix @ point <= instance.row_upper + 1e-7)
    assert point.min() >= -1e-7
    assert instance.budget[0] @ point == pytest.approx(instance.budget[1], rel=0, abs=1e-7)
    assert results.ulo.locally_optimal


def test_one_seed_gives_one_run():
    model = poplp("easy", 1, pieces=120, rows=800).model()

    def run(**options):
        details = solve(model, seed=5, **options).ulo
        return details.visited, details.lower_solves, details.piece_bounds

    assert run() == run()
    assert run(algorithm="ram", iteration_limit=3) == run(algorithm="ram", iteration_limit=3)


def test_a_wide_gap_stops_early_with_a_true_certificate():
    data = Linear.random(0, tame=True, n=40, m=150, d=6)
    results = solve(data.model(), algorithm="classic", rel_gap=0.5)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    assert status(results) == "optimal"
    assert low - 1e-9 <= data.piece_minima().min() <= high + 1e-9
    assert high - low <= 0.5 * max(1, abs(high))
