"""The mixed-integer route where Ms are missing, large or tiny, and under limits."""

import itertools
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import close_to, fingerprint, solve, status, worst_violation

from pyomo_ulo import StructureError, maximum, minimum
from pyomo_ulo.bench.applications import with_choices


@pytest.mark.parametrize("most", [1e3, 1e6, 1e9, 1e12, None])
def test_a_binary_that_is_almost_zero_buys_nothing(most):
    fees, rates = [100, 40, 70, 10], [1, 9, 3, 30]
    m = pyo.ConcreteModel()
    m.made, m.fee = pyo.Var(range(4), bounds=(0, most)), pyo.Var(range(4), bounds=(0, None))
    m.need = pyo.Constraint(expr=sum(m.made.values()) >= 10)
    m.site = Disjunction(range(4), rule=lambda m, k: [m.made[k] == 0, m.fee[k] >= fees[k]])
    m.objective = pyo.Objective(expr=sum(m.fee[k] + rates[k] * m.made[k] for k in m.made))
    results = solve(m, method="mixed_integer")
    assert status(results) == "optimal"
    assert (results.problem.lower_bound, m.made[2].value) == (close_to(100), close_to(10))


@pytest.mark.parametrize("money", [1e-3, 1, 1e8])
@pytest.mark.parametrize("unit", [1e-5, 1, 1e6])
def test_units(unit, money):
    rng = np.random.default_rng(1)
    rates, fees, most = rng.uniform(2, 4, 7), rng.uniform(2, 9, 7), rng.integers(4, 9, 7)

    def cost(k, x, least):
        return least(rates[k] * x, fees[k] + rates[k] * x / 2, 2.5 * fees[k] + rates[k] * x / 9)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(7), bounds=lambda m, k: (0, most[k] * unit))
    m.need = pyo.Constraint(expr=sum(m.x.values()) == 23 * unit)
    m.objective = pyo.Objective(expr=money * sum(cost(k, m.x[k] / unit, minimum) for k in m.x))
    best = np.append(0, np.full(23, np.inf))
    for k in range(7):
        steps = range(most[k] + 1)
        best = [min(best[n - x] + cost(k, x, min) for x in steps if x <= n) for n in range(24)]
    assert status(solve(m, method="mixed_integer", rel_gap=1e-9, abs_gap=0)) == "optimal"
    assert pyo.value(m.objective) / money == close_to(best[23])


def test_a_sum_of_clipped_distances_is_never_bounded_below_zero():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-50, 50))
    m.objective = pyo.Objective(expr=sum(minimum(abs(m.x - k / 2), 1) for k in range(8)))
    results = solve(m, method="mixed_integer")
    assert results.problem.upper_bound == close_to(5 + 2 * 0.5)
    assert all(not -np.inf < record.lower_bound < -1e-9 for record in results.ulo.history)


def test_a_kink_that_is_always_zero_gives_no_tiny_unit():
    m = pyo.ConcreteModel()
    m.x, m.y = x, y = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    m.always = pyo.Constraint(expr=maximum(maximum(-y - 2, x - 2), maximum(0, x - 3)) == 0)
    m.objective = pyo.Objective(expr=minimum(abs(maximum(0, x - 1)), abs(abs(x))) - 3 * x + y)
    assert solve(m, method="mixed_integer").problem.upper_bound == close_to(-3)


@pytest.mark.parametrize("count", [3, 6])
@pytest.mark.parametrize("most", [1e6, 1e9, 1e12, 1e19])
def test_bounds_that_stand_for_infinity(most, count):
    """Each pair of neighbours costs 1, and a first variable by itself 0.8."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(count), bounds=(-most, most))
    m.apart = pyo.Constraint(
        range(count), rule=lambda m, k: abs(x[k] - (x[k - 1] if k else 0)) >= 1
    )
    m.objective = pyo.Objective(expr=sum(minimum(abs(v - 0.2), 4) for v in x.values()))
    results = solve(m, method="mixed_integer", time_limit=60)
    assert status(results) == "optimal"
    assert results.problem.upper_bound == close_to({3: 1.8, 6: 3}[count])


@pytest.mark.parametrize("seed", range(5))
def test_whole_data_give_a_whole_optimum(seed):
    value = solve(
        with_choices.job_shop(np.random.default_rng(seed), 5, 4).stated()
    ).problem.upper_bound
    assert value == close_to(round(value), 1e-12)


def test_an_incumbent_bounds_the_variables():
    """Nothing but the objective keeps these 28 pairs of jobs from starting ever later."""
    lengths = [3, 1, 4, 1, 5, 9, 2, 6]
    m = pyo.ConcreteModel()
    m.start = s = pyo.Var(range(8), bounds=(0, None))
    m.apart = Disjunction(
        list(itertools.combinations(range(8), 2)),
        rule=lambda m, i, j: [s[i] + lengths[i] <= s[j], s[j] + lengths[j] <= s[i]],
    )
    m.objective = pyo.Objective(expr=sum(s.values()))
    results = solve(m, rel_gap=0.9, time_limit=60)
    optimum = np.cumsum(sorted(lengths))[:-1].sum()
    assert (status(results), results.ulo.method) == ("optimal", "mixed_integer")
    assert results.problem.lower_bound <= optimum <= results.problem.upper_bound + 1e-6
    assert results.ulo.iterations == 1


def test_rows_bound_the_variables_where_intervals_cannot():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(15)), pyo.Var(range(15))
    signs = list(itertools.product(range(15), (1, -1), (1, -1)))
    m.diamond = pyo.Constraint(signs, rule=lambda m, k, a, b: a * m.x[k] + b * m.y[k] <= 1 + k)
    m.one_block = pyo.Constraint(expr=sum(m.x.values()) <= 1000)
    m.objective = pyo.Objective(
        expr=sum(abs(m.x[k] + m.y[k] / 2 - 0.25) for k in m.x), sense=pyo.maximize
    )
    results = solve(m, method="mixed_integer")
    assert results.problem.upper_bound == close_to(sum(1.25 + k for k in range(15)))
    assert results.ulo.iterations == 1


def test_the_variables_that_the_message_names_are_the_ones_to_bound():
    """All jobs may slide along together, so no value bounds their starts."""
    lengths = [3, 1, 4, 1, 5, 9, 2]
    m = pyo.ConcreteModel()
    m.start = s = pyo.Var(range(7))
    m.apart = Disjunction(
        list(itertools.combinations(range(7), 2)),
        rule=lambda m, i, j: [s[i] + lengths[i] <= s[j], s[j] + lengths[j] <= s[i]],
    )
    m.no_difference = pyo.Constraint(expr=s[0] + s[1] <= 2 * s[2] + 100)  # so there is no horizon
    m.objective = pyo.Objective(expr=maximum(s[k] + lengths[k] for k in s) - minimum(s))
    before = fingerprint(m)
    try:
        message = solve(m, time_limit=2).solver.termination_message
    except StructureError as error:
        message = str(error)
    assert re.search(r"Give lower and upper bounds to 'start\[\d\]'.* and 3 more", message)
    assert fingerprint(m) == before
    s.setlb(0), s.setub(30)
    results = solve(m, rel_gap=0.5)
    assert status(results) == "optimal"
    assert results.problem.lower_bound <= sum(lengths) <= results.problem.upper_bound + 1e-6


def test_a_subsolver_without_integers_gets_pieces_up_to_the_limit():
    m = with_choices.job_shop(np.random.default_rng(0), 3, 2).stated()
    optimum = solve(m, method="mixed_integer").problem.upper_bound
    results = solve(m, subsolver="clarabel")
    assert (results.ulo.method, results.problem.upper_bound) == ("pieces", close_to(optimum))
    with pytest.raises(StructureError, match=r"64 pieces, more than max_pieces=10\. Raise"):
        solve(m, subsolver="clarabel", max_pieces=10)
    m = with_choices.job_shop(np.random.default_rng(0), 4, 4).stated()
    with pytest.raises(StructureError, match="Use subsolver='auto'"):
        solve(m, subsolver="clarabel")
    assert status(solve(m, subsolver="auto")) == "optimal"


def test_the_callback_sees_a_long_solve_move_and_can_end_it():
    m = with_choices.job_shop(np.random.default_rng(0), 12, 10).stated()
    seen = []

    def callback(record):
        seen.append((record.lower_bound, record.upper_bound))
        return len(seen) == 6

    results = solve(m, callback=callback, time_limit=60)
    assert status(results) == "userInterrupt"
    assert len(set(seen)) >= 6
    assert results.problem.lower_bound < results.problem.upper_bound < np.inf
    assert pyo.value(m.objective) == close_to(results.problem.upper_bound)
    assert worst_violation(m) < 1e-6


def test_a_time_limit_leaves_a_point_and_a_bound(monkeypatch):
    def callback(record):
        if 0 < record.lower_bound < record.upper_bound < np.inf:
            monkeypatch.setattr("pyomo_ulo.budget.Budget.elapsed", lambda _: 1e9)

    m = with_choices.job_shop(np.random.default_rng(0), 15, 12).stated()
    results = solve(m, time_limit=60, callback=callback)
    assert status(results) == "maxTimeLimit"
    assert 0 < results.problem.lower_bound < results.problem.upper_bound < np.inf
    for either in m.apart.values():
        (held,) = (disjunct for disjunct in either.disjuncts if disjunct.indicator_var.value)
        assert worst_violation(held) < 1e-6


def test_a_point_counts_only_if_the_kinks_of_a_shared_row_hold():
    """With no bounds on y and z the two maxima are left out at first, and then the row is slack."""
    m = pyo.ConcreteModel()
    m.y, m.z = pyo.Var(), pyo.Var()
    m.far = pyo.Constraint(expr=maximum(m.y, -2 * m.y) + maximum(m.z, -3 * m.z) >= 6)
    m.objective = pyo.Objective(expr=maximum(m.y - m.z, m.z - m.y, m.y, m.z, 0) + abs(m.y) / 100)
    assert status(solve(m, method="mixed_integer")) == "optimal"
    assert pyo.value(m.objective) == close_to(1.2 / 100)
    assert worst_violation(m) < 1e-7


@pytest.mark.parametrize(("slope", "most"), [(1000, 1e9), (1, 1e12)])
def test_a_small_m_stays_beside_huge_bounds(slope, most):
    m = pyo.ConcreteModel()
    m.x, m.z, m.fee = pyo.Var(bounds=(0, most)), pyo.Var(bounds=(0, most)), pyo.Var(bounds=(0, 1))
    lead = slope * m.x - slope * m.z
    m.either = Disjunction(expr=[[lead <= 0], [lead <= 1, m.fee == 1]])
    m.objective = pyo.Objective(expr=m.fee - 10 * lead + m.z)
    assert solve(m, method="mixed_integer").problem.upper_bound == close_to(-9)


def test_choices_that_were_wrongly_thought_needless_get_their_ms_by_lps():
    m = pyo.ConcreteModel()
    m.a, m.b, m.y = pyo.Var(range(14)), pyo.Var(range(14)), pyo.Var(range(14), bounds=(5, None))
    signs = list(itertools.product(range(14), (1, -1), (1, -1)))
    m.diamond = pyo.Constraint(signs, rule=lambda m, k, s, t: s * m.a[k] + t * m.b[k] <= 9)
    m.one_block = pyo.Constraint(expr=sum(m.a.values()) <= 1000)
    m.define = pyo.Constraint(range(14), rule=lambda m, k: m.y[k] == maximum(m.a[k], m.b[k]))
    m.objective = pyo.Objective(expr=sum(2 * m.y[k] + m.a[k] + m.b[k] for k in m.y))
    results = solve(m, cutoff=200, iteration_limit=5)
    assert (status(results), results.problem.upper_bound) == ("optimal", close_to(14 * (10 + 1)))
