"""Convex models with a few integers, without SCIP and Gurobi, against enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import close_to, needs, solve, status, worst_violation

from pyomo_ulo import StructureError, norm
from pyomo_ulo.subsolvers import registry


@pytest.fixture(autouse=True)
def _default_install(monkeypatch):
    for name in set(registry.MATRIX) - {"highs", "clarabel"}:
        monkeypatch.delitem(registry.MATRIX, name)


def best_subset(count, most, seed=0):
    """Least squares with at most so many features. Also return the optimum."""
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(2 * count, count)), random.normal(size=2 * count)
    m = pyo.ConcreteModel()
    m.x, m.used = pyo.Var(range(count)), pyo.Var(range(count), domain=pyo.Binary)
    m.above = pyo.Constraint(range(count), rule=lambda m, j: m.x[j] <= 3 * m.used[j])
    m.below = pyo.Constraint(range(count), rule=lambda m, j: m.x[j] >= -3 * m.used[j])
    m.few = pyo.Constraint(expr=sum(m.used.values()) <= most)
    m.objective = pyo.Objective(expr=sum(r**2 for r in a @ list(m.x.values()) - b))
    subsets = itertools.combinations(range(count), most)
    return m, min(np.linalg.lstsq(a[:, s], b, rcond=None)[1][0] for s in subsets)


@pytest.mark.parametrize("seed", range(2))
def test_best_subset(seed):
    m, optimum = best_subset(7, 3, seed)
    results = solve(m)
    assert (status(results), pyo.value(m.objective)) == ("optimal", close_to(optimum))
    assert max(record.lower_bound for record in results.ulo.history) <= optimum + 1e-6
    assert worst_violation(m) <= 1e-6


def test_integers_without_bounds_in_a_ball():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(3), domain=pyo.Integers)
    m.ball = pyo.Constraint(expr=norm([m.n[j] - 0.3 * j for j in range(3)]) <= 3.2)
    m.objective = pyo.Objective(expr=3 * m.n[0] - 2 * m.n[1] + 5 * m.n[2])
    points = np.array(list(itertools.product(range(-4, 5), repeat=3)))
    inside = points[np.linalg.norm(points - [0, 0.3, 0.6], axis=1) <= 3.2]
    assert status(solve(m)) == "optimal"
    assert pyo.value(m.objective) == (inside @ [3, -2, 5]).min()


def away_from_zero(targets):
    """Each variable lies at least 1 from 0, and at most one of them is positive."""
    m, count = pyo.ConcreteModel(), len(targets)
    m.x = pyo.Var(range(count), bounds=(-5, 5))
    m.side = Disjunction(range(count), rule=lambda m, j: [[m.x[j] <= -1], [m.x[j] >= 1]])
    m.logic = pyo.LogicalConstraint(
        expr=pyo.atmost(1, [m.side[j].disjuncts[1].indicator_var for j in range(count)])
    )
    m.objective = pyo.Objective(expr=sum((m.x[j] - t) ** 2 for j, t in enumerate(targets)))
    costs = [[max(0, t + 1) ** 2, max(0, 1 - t) ** 2] for t in targets]
    sides = [s for s in itertools.product([0, 1], repeat=count) if sum(s) <= 1]
    return m, sorted(sum(c[k] for c, k in zip(costs, s, strict=True)) for s in sides)


def test_logic_on_disjuncts_is_solved_and_ranked():
    m, values = away_from_zero([0.4, 2.0, -0.3])
    assert (status(solve(m)), pyo.value(m.objective)) == ("optimal", close_to(values[0]))
    assert [place.value for place in solve(m, best=3).ulo.ranking] == close_to(values[:3])


def test_infeasible_although_the_relaxation_is_not():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(2), domain=pyo.Integers)
    m.disc = pyo.Constraint(expr=(m.n[0] - 0.5) ** 2 + (m.n[1] - 0.5) ** 2 <= 0.4)
    m.objective = pyo.Objective(expr=m.n[0])
    results = solve(m, conflict=True)
    assert status(results) == "infeasible"
    assert "disc" in {member.name for member in results.ulo.conflict}


@pytest.mark.parametrize(("total", "verdict"), [(2, "unbounded"), (1, "infeasible")])
def test_a_ray_counts_only_with_a_whole_point(total, verdict):
    m = pyo.ConcreteModel()
    m.n, m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 3)), pyo.Var()
    m.even = pyo.Constraint(expr=2 * m.n == total)
    m.objective = pyo.Objective(expr=m.n**2 - m.x)
    assert status(solve(m)) == verdict


def test_cutoff_and_callback():
    m, optimum = best_subset(6, 2)
    assert status(solve(m, cutoff=optimum - 1e-3)) == "minFunctionValue"
    results = solve(m, callback=lambda progress: progress.lower_bound > -np.inf)
    assert status(results) == "userInterrupt"
    assert results.problem.lower_bound <= optimum


@needs("pyscipopt")
def test_beyond_sixty_decisions_the_message_asks_for_scip(monkeypatch):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(61), domain=pyo.Integers, bounds=(0, 3))
    m.objective = pyo.Objective(expr=sum((n - 1.2) ** 2 for n in m.n.values()))
    with pytest.raises(StructureError, match=r"Install pyomo_ulo\[scip\]"):
        solve(m)
    monkeypatch.undo()
    assert (status(solve(m)), pyo.value(m.objective)) == ("optimal", close_to(61 * 0.04))
