"""Wide linear pieces: their bounds, and the loop that solves the losers unchecked."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import Linear, check_against, close_to, solve, status

from pyomo_ulo import ULO
from pyomo_ulo.bench import rivals, screening
from pyomo_ulo.budget import Budget
from pyomo_ulo.oracle.checked import CheckedOracle
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.linear_pieces import LinearPieces
from pyomo_ulo.search.screening.sparse.duality import SparseCertifier
from pyomo_ulo.solver.pipeline import read
from pyomo_ulo.subsolvers.highs import HighsSubsolver


def certifier_of(model):
    problem = read(model, ULO().config, Budget())[0].problem
    return SparseCertifier(LinearPieces(problem), np.zeros(len(problem.lower)))


@pytest.mark.parametrize(
    ("build", "size", "loop"),
    [
        (screening.price_lists, (60, 30, 60), rivals.PlainLP),
        (screening.battery, (40, 300, 24), rivals.PlainLP),
        (screening.warehouses, (30, 5, 30), rivals.VariedLP),
        (screening.demand_scenarios, (40, 10, 30), rivals.VariedLP),
    ],
)
def test_most_pieces_need_no_solve(build, size, loop):
    instance = build(1, size=size)
    minima, model = list(map(loop(instance).piece, range(size[0]))), instance.array_model()
    results = solve(model, threads=1)
    check_against(minima, model, results)
    assert results.ulo.upper_solves + results.ulo.lower_solves < 0.6 * len(minima)


@pytest.mark.parametrize("seed", range(12))
def test_any_multipliers_give_valid_bounds(seed):
    """Some columns have no bounds, and some pieces no minimum."""
    data, rng = Linear.random(seed, n=4, m=6, d=4), np.random.default_rng(seed)
    certifier, minima = certifier_of(data.model()), data.piece_minima()
    for scale in (0, 0.1, 1):
        multipliers = scale * rng.normal(size=(4, certifier.pieces.height))
        assert np.all(certifier.bounds(np.arange(4), multipliers) <= minima + 1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_rounding_never_raises_a_bound(seed):
    """Multipliers of 1e12 that nearly cancel, against the same bound in exact arithmetic."""
    rng = np.random.default_rng(seed)
    half, data = rng.normal(size=(3, 3)), Linear.random(seed, n=2, m=6, d=3, tame=True)
    matrix, limits = np.vstack([half, -half]), np.append(half.sum(axis=1), -half.sum(axis=1))
    data = replace(data, matrix=matrix, row_lower=limits, row_upper=limits + np.inf)
    data = replace(data, worst=data.worst[:0], lower=np.zeros(3), upper=np.full(3, 2.0))
    dual, certifier = np.tile(1e12 * rng.random(3), 2) + rng.random(6), certifier_of(data.model())
    exact = np.vectorize(Fraction, otypes=[object])
    slope = exact(data.shared) + exact(data.pieces[0, :3]) - exact(dual) @ exact(matrix)
    corners = slope * exact(certifier.lower), slope * exact(certifier.upper)
    truth = np.minimum(*corners).sum() + exact(dual) @ exact(limits) + Fraction(data.pieces[0, 3])
    assert -np.inf < certifier.bounds(np.arange(1), dual[None])[0] <= truth


def test_losers_are_not_checked_one_by_one(monkeypatch):
    data, checked, honest = Linear.random(3, n=60, m=12, d=6, tame=True), [], CheckedOracle.solve
    monkeypatch.setattr(
        CheckedOracle, "solve", lambda *a, **k: checked.append(0) or honest(*a, **k)
    )
    model = replace(data, worst=data.worst[:0]).model()
    check_against(
        replace(data, worst=data.worst[:0]).piece_minima(), model, solve(model, threads=1)
    )
    assert len(checked) < 10


def test_a_sweep_that_calls_every_piece_a_loser_is_not_believed(monkeypatch):
    def lie(self, costs, rows, cutoffs):
        duals, efforts = honest(self, costs, rows, cutoffs - 1e6)
        return 1.5 * duals, efforts

    honest, data = HighsSubsolver.sweep, Linear.random(3, n=30, m=12, d=6, tame=True)
    monkeypatch.setattr(HighsSubsolver, "sweep", lie)
    model = (data := replace(data, worst=data.worst[:0])).model()
    check_against(data.piece_minima(), model, solve(model, threads=1, start_piece=0))


def test_the_dual_of_a_bound_goes_to_the_constraint_that_sets_it():
    m = pyo.ConcreteModel()
    m.x, m.y, m.dual = (
        pyo.Var(bounds=(0, 9)),
        pyo.Var(bounds=(0, 9)),
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
    )
    m.need = pyo.Constraint(expr=m.x + m.y >= 6)
    m.site = Disjunction(expr=[[m.x <= 2, m.y <= 3], [-2 * m.x >= -8, m.x <= 5], [m.x <= 1]])
    m.objective = pyo.Objective(expr=m.x + 3 * m.y)
    results = solve(m, algorithm="enumerate")
    assert list(results.ulo.piece_bounds.values()) == close_to([np.inf, 10, 16])
    binding, slack = m.site.disjuncts[1].constraint.values()
    assert [abs(m.dual[binding]), m.dual[slack], m.dual[m.need]] == close_to([1, 0, 3])


def test_a_subsolver_that_fails_on_infeasible_pieces_is_soon_passed_over(monkeypatch):
    tried = []
    monkeypatch.setattr(
        HighsSubsolver, "solve", lambda *_: tried.append(0) or Answer(Status.FAILED)
    )
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.far = Disjunction(expr=[[m.x[0] + m.x[1] >= 3 + k] for k in range(20)])
    m.objective = pyo.Objective(expr=m.x[0])
    assert status(solve(m, algorithm="enumerate")) == "infeasible"
    assert 0 < len(tried) < 10
