"""Independent blocks, and choices that have no M."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import close_to, needs, solve, status, worst_violation


def apart(count, sign=1):
    """Each hour has x or y at 0, with no bounds, and gains from both."""
    m, hours = pyo.ConcreteModel(), range(count)
    m.x, m.y, m.z = (pyo.Var(hours, domain=pyo.NonNegativeReals) for _ in range(3))
    m.rows = pyo.ConstraintList()
    for t in hours:
        m.rows.add(m.x[t] - m.y[t] + m.z[t] == 1 + t % 3)
        m.rows.add(m.z[t] <= 5 + t % 2)
    m.one = Disjunction(hours, rule=lambda m, t: [m.x[t] == 0, m.y[t] == 0])
    m.objective = pyo.Objective(expr=7 - sum(m.x[t] + sign * m.y[t] for t in hours))
    return m


def best(count):
    return 7 - sum(max(1 + t % 3, 4 + t % 2 - t % 3) for t in range(count))


@pytest.mark.parametrize("options", [{}, {"rel_gap": 0}, {"cutoff": 0}])
def test_the_efforts_of_blocks_add_up(options):
    m = apart(30)
    results = solve(m, **options)
    assert (status(results), pyo.value(m.objective)) == ("optimal", close_to(best(30)))
    assert results.ulo.lower_solves + results.ulo.upper_solves < 10 * 30
    assert all(each.lower_bound <= best(30) + 1e-6 for each in results.ulo.history)
    assert worst_violation(m) < 1e-9


def test_one_block_decides_the_status():
    m = apart(12)
    m.rows[2].deactivate()
    assert status(solve(m)) == "unbounded"
    m.both = pyo.Constraint(expr=m.x[11] + m.y[11] >= 20)
    assert status(solve(m)) == "infeasible"
    assert status(solve(apart(12), cutoff=best(12) - 1)) == "minFunctionValue"


def test_blocks_that_a_row_ties_are_branched_on_together():
    m = apart(8)
    m.tie = pyo.Constraint(expr=sum(m.z.values()) <= 13)
    gains = [[(0, 1 + t % 3), (5 + t % 2, 4 + t % 2 - t % 3)] for t in range(8)]

    def gain(choices):
        """An hour on y pays its 1 + t % 3 of z first, and then gains all that it still gets."""
        on_y = [t for t, choice in enumerate(choices) if choice]
        left = 13 - sum(1 + t % 3 for t in on_y)
        on_x = sum(gains[t][0][1] for t in range(8) if t not in on_y)
        return -math.inf if left < 0 else on_x + min(left, sum(gains[t][1][1] for t in on_y))

    assert status(solve(m, method="mixed_integer")) == "optimal"
    assert pyo.value(m.objective) == close_to(
        7 - max(map(gain, itertools.product([0, 1], repeat=8)))
    )


def test_large_blocks_with_ms_are_solved_apart():
    random, m = np.random.default_rng(0), pyo.ConcreteModel()
    gains = random.integers(1, 20, (2, 26))
    m.x = pyo.Var(range(2), range(26), bounds=(0, 3))
    m.lot = Disjunction(m.x.index_set(), rule=lambda m, b, k: [m.x[b, k] == 0, m.x[b, k] == 3])
    m.room = pyo.Constraint(range(2), rule=lambda m, b: sum(m.x[b, :]) <= 20)
    m.objective = pyo.Objective(
        expr=sum((1 - 2 * b) * (gains[b, k] - 9) * x for (b, k), x in m.x.items())
    )
    costs = np.sort((gains - 9) * [[1], [-1]])[:, :6]
    assert (status(solve(m)), pyo.value(m.objective)) == (
        "optimal",
        close_to(3 * costs.clip(None, 0).sum()),
    )


@needs("pyscipopt")
def test_a_logarithm_is_safe_within_its_own_disjunct():
    m, units = pyo.ConcreteModel(), range(18)
    m.feed, m.made = pyo.Var(units, bounds=(0, 9)), pyo.Var(units, bounds=(0, 9))
    m.runs = Disjunction(
        units,
        rule=lambda m, k: [
            [m.feed[k] >= 1, m.made[k] <= k / 9 + pyo.log(m.feed[k])],
            [m.feed[k] == 0, m.made[k] == 0],
        ],
    )
    m.supply = pyo.Constraint(expr=sum(m.feed.values()) <= 4.5)
    m.objective = pyo.Objective(expr=sum(m.made.values()), sense=pyo.maximize)
    results = solve(m, rel_gap=1e-5)
    # The best n units run, and share the supply equally.
    most = max(sum(range(18 - n, 18)) / 9 + n * math.log(4.5 / n) for n in range(1, 5))
    assert (status(results), pyo.value(m.objective)) == ("optimal", close_to(most, 1e-4))
    assert results.ulo.iterations < 5


def test_blocks_that_a_short_solve_leaves_open(monkeypatch):
    monkeypatch.setattr("pyomo_ulo.search.integer_pieces.IntegerSearch.briefly", lambda *_: None)
    test_large_blocks_with_ms_are_solved_apart()
