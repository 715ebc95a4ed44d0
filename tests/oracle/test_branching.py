"""The keywords for a subsolver that branches, and points that do not survive rounding."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from support import close_to, needs, solve, status

from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Status
from pyomo_ulo.reading.compiling.compiler import compile_structure
from pyomo_ulo.reading.expressions.shapes import Shapes
from pyomo_ulo.reading.recognising.recogniser import recognise
from pyomo_ulo.routes.selection import Selection

MATRIX = [
    "highs",
    pytest.param("gurobi", marks=needs("gurobipy")),
    pytest.param("scip", marks=needs("pyscipopt")),
]
WEIGHTS = np.random.default_rng(0).integers(100, 999, (8, 50))
PROFITS = WEIGHTS.sum(axis=0) + np.random.default_rng(1).integers(0, 99, 50)


def knapsack(name, constant=0):
    """Return the oracle of a MILP that takes thousands of nodes, and its rows."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(50), domain=pyo.Binary)
    x = np.array(list(m.x.values()))
    m.room = pyo.Constraint(range(8), rule=lambda m, k: WEIGHTS[k] @ x <= 13_000)
    m.objective = pyo.Objective(expr=constant - PROFITS @ x)
    shapes = Shapes()
    structure = recognise(m, lazy=None, max_pieces=1, shapes=shapes, budget=Budget())
    problem = compile_structure(structure, shapes, Budget()).problem
    return Selection(name, {}).oracle(problem, Budget(20)), np.arange(problem.lazy_count)


@pytest.mark.parametrize("name", [*MATRIX, "appsi_highs"])
@pytest.mark.parametrize(("gap", "allowed"), [((0.05, 0), 5200), ((0, 3000), 3000)])
def test_a_gap_ends_the_solve_with_the_true_bound(name, gap, allowed):
    oracle, rows = knapsack(name)
    answer = oracle.solve(0, rows, gap=gap)
    assert answer.status is Status.SOLVED
    assert 1 < -PROFITS @ answer.point - answer.bound <= allowed


@pytest.mark.parametrize("name", MATRIX)
def test_the_relative_gap_counts_the_constant(name):
    oracle, rows = knapsack(name, constant=1e9)
    assert oracle.solve(0, rows, gap=(1e-5, 0), node_limit=20).status is Status.SOLVED


@pytest.mark.parametrize("name", [*MATRIX, "appsi_highs"])
def test_a_node_limit_is_no_fault(name):
    oracle, rows = knapsack(name)
    answer = oracle.solve(0, rows, node_limit=1)
    assert answer.status is Status.NODE_LIMIT
    assert -106_000 < answer.bound < -PROFITS @ answer.point


@pytest.mark.parametrize("name", MATRIX)
def test_a_cutoff_prunes_the_search_and_is_gone_afterwards(name):
    oracle, rows = knapsack(name, constant=7)
    root = oracle.solve(0, rows, node_limit=1)
    cutoff = root.bound + 10
    answer = oracle.solve(0, rows, cutoff=cutoff, node_limit=200)
    assert (answer.status, answer.bound) == (Status.CUT_OFF, cutoff)
    assert oracle.solve(0, rows, gap=(0.1, 0)).status is Status.SOLVED


@pytest.mark.parametrize("name", MATRIX)
def test_progress_brings_feasible_points_and_rising_bounds_and_can_stop(name):
    (oracle, rows), seen = knapsack(name), []
    start = (np.arange(50) < 20) * 1.0

    def progress(bound, point):
        seen.append((bound, point))
        return bound > -106_000 and any(point is not None for _, point in seen)

    answer = oracle.solve(0, rows, start=start, progress=progress)
    bounds = [bound for bound, _ in seen]
    assert (answer.status, bounds) == (Status.STOPPED, sorted(bounds))
    assert answer.bound >= bounds[-1] - 1e-6
    assert np.all(WEIGHTS @ answer.point <= 13_000)
    assert all(np.all(WEIGHTS @ point <= 13_000) for _, point in seen if point is not None)
    assert oracle.solve(0, rows, gap=(0.1, 0)).status is Status.SOLVED


@pytest.mark.parametrize("name", MATRIX)
def test_an_error_in_progress_is_the_callers(name):
    oracle, rows = knapsack(name)
    with pytest.raises(ZeroDivisionError):
        oracle.solve(0, rows, progress=lambda *_: 1 / 0)


@pytest.mark.parametrize("name", MATRIX)
@pytest.mark.parametrize("big", [1e5, 1e7, 1e9])
@pytest.mark.parametrize("seed", range(3))
def test_fixed_charges_with_a_large_m(name, big, seed):
    rng = np.random.default_rng(seed)
    opening, serving = rng.uniform(3, 9, 5), rng.uniform(1, 9, (5, 6))
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(5), range(6), bounds=(0, None)), pyo.Var(range(5), domain=pyo.Binary)
    m.on = pyo.Constraint(range(5), rule=lambda m, i: sum(m.x[i, :]) <= big * m.y[i])
    m.need = pyo.Constraint(range(6), rule=lambda m, j: sum(m.x[:, j]) >= 1)
    m.objective = pyo.Objective(
        expr=sum(opening[i] * m.y[i] for i in m.y) + sum(serving[k] * m.x[k] for k in m.x)
    )
    sets = (list(s) for k in range(1, 6) for s in itertools.combinations(range(5), k))
    best = min(opening[s].sum() + serving[s].min(axis=0).sum() for s in sets)
    results = solve(m, subsolver=name)
    assert (status(results), results.problem.upper_bound) == ("optimal", close_to(best))


@pytest.mark.parametrize("name", MATRIX)
def test_a_row_of_integers_is_exact(name):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    m.budget = pyo.Constraint(expr=30e6 * m.a + 20e6 * m.b <= 50e6 - 1)
    m.objective = pyo.Objective(expr=-3 * m.a - 2 * m.b)
    results = solve(m, subsolver=name)
    assert (status(results), results.problem.upper_bound) == ("optimal", -3)
    assert results.problem.lower_bound == close_to(-3)
