"""What rounding leaves in the data is no reason to call a model infeasible. Optima are by hand."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import close_to, needs, solve, status

from pyomo_ulo import minimum
from pyomo_ulo.problem.residues import is_residue

#: Accounts that are used up to the cent.
LEFT = [0.3 - 0.1 - 0.2, 219029.59 - 81400.61 - 83975.86 - 53653.12, 1e7 + 0.1 + 0.2 - 10000000.3]


def ending(m, **options):
    results = solve(m, **options)
    return status(results), results.problem.upper_bound


def test_a_residue_is_told_from_a_small_number_by_its_digits():
    assert is_residue(np.array([*LEFT, math.fsum([9000000.1, -8999000.3, -999.8])])).all()
    assert not is_residue(np.array([0, 1e-17, -2e-11, 3e-9, 0.25, math.inf])).any()


@pytest.mark.parametrize("subsolver", ["highs", "clarabel"])
@pytest.mark.parametrize("place", ["constraint", "bound", "disjunct"])
@pytest.mark.parametrize("left", [sign * each for each in LEFT for sign in (1, -1)])
def test_a_source_that_is_used_up(left, place, subsolver):
    m = pyo.ConcreteModel()
    m.cheap, m.dear = pyo.Var(range(2), bounds=(0, None)), pyo.Var(bounds=(0, 3e5))
    m.need = pyo.Constraint(expr=sum(m.cheap.values()) + m.dear >= 76162.15)
    if place == "bound":
        m.cheap.setub(left)
    elif place == "constraint":
        m.stock = pyo.Constraint(expr=sum(m.cheap.values()) <= left)
    else:
        m.stock = Disjunction(expr=[[sum(m.cheap.values()) == left], [m.cheap[0] <= -1]])
    m.objective = pyo.Objective(expr=sum(m.cheap.values()) + 2 * m.dear)
    assert ending(m, subsolver=subsolver) == ("optimal", close_to(2 * 76162.15))


@pytest.mark.parametrize("subsolver", ["highs", "clarabel"])
@pytest.mark.parametrize(("clash", "optimum"), [(1e-8, 3), (1e-5, math.inf)])
def test_constraints_must_clash_by_more_than_the_tolerance(clash, optimum, subsolver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    m.low, m.high = pyo.Constraint(expr=m.x + m.y >= 3 + clash), pyo.Constraint(expr=m.x + m.y <= 3)
    m.objective = pyo.Objective(expr=m.x + 2 * m.y)
    assert ending(m, subsolver=subsolver)[1] == close_to(optimum)


@pytest.mark.parametrize("unit", [1e-9, 1e-6])
def test_small_units_are_no_residues(unit):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 2 * unit)), pyo.Var(bounds=(0, None))
    m.need = pyo.Constraint(expr=m.x + m.y >= 3 * unit)
    m.objective = pyo.Objective(expr=(m.x + 2 * m.y) / unit)
    assert ending(m) == ("optimal", close_to(4))
    m.y.setub(0.9 * unit)
    assert ending(m) == ("infeasible", math.inf)


@pytest.mark.parametrize(("miss", "optimum"), [(1e-9, 1), (1e-5, math.inf)])
@pytest.mark.parametrize("power", [1, 2])
def test_a_fixed_variable_keeps_its_share_of_the_tolerance(power, miss, optimum):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(1, 2))
    m.x.fix(1 + miss)
    m.cap, m.objective = pyo.Constraint(expr=1e6 * m.x**power <= 1e6), pyo.Objective(expr=m.y)
    assert ending(m)[1] == close_to(optimum)


def test_fixed_integers_are_exact():
    m = pyo.ConcreteModel()
    m.a, m.y = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(1, 2))
    m.a.fix(1)
    m.cap, m.objective = pyo.Constraint(expr=5e7 * m.a <= 5e7 - 1), pyo.Objective(expr=m.y)
    assert ending(m) == ("infeasible", math.inf)


def test_an_integers_bound_may_miss_a_whole_number():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 3 - abs(LEFT[2])))
    m.objective = pyo.Objective(expr=-m.n)
    assert ending(m) == ("optimal", -3)


@needs("pyscipopt")
@pytest.mark.parametrize("cutoff", [None, 9])
@pytest.mark.parametrize("method", ["pieces", "mixed_integer"])
def test_a_nonconvex_model_takes_back_a_value_that_leans_on_the_tolerance(method, cutoff):
    m = pyo.ConcreteModel()
    m.a, m.b, m.top = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(3, 6)), pyo.Var()
    m.top.fix(3 + 3e-8)
    m.hill = pyo.Constraint(expr=3 - (m.a - m.b) ** 2 == m.top)
    m.objective = pyo.Objective(expr=minimum(m.b, 9 - m.b))
    assert ending(m, method=method, cutoff=cutoff, time_limit=30) == ("optimal", close_to(3, 1e-3))


@needs("pyscipopt")
def test_the_objective_gets_no_tolerance_from_a_fixed_variable():
    m = pyo.ConcreteModel()
    m.x, m.y, m.target = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9)), pyo.Var()
    m.target.fix(math.pi)
    m.area = pyo.Constraint(expr=m.x * m.y >= 2)
    m.objective = pyo.Objective(expr=100 * abs(m.x - m.target))
    assert ending(m) == ("optimal", close_to(0))


@needs("pyscipopt")
def test_a_curve_that_is_touched_to_within_the_tolerance():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.far, m.objective = pyo.Constraint(expr=m.x * m.y >= 1 + 3e-7), pyo.Objective(expr=m.x)
    assert ending(m) == ("optimal", close_to(1))


@needs("pyscipopt")
@pytest.mark.parametrize("fixed", [0, 1])
@pytest.mark.parametrize("unit", [0.003, 1, 500])
def test_a_nonconvex_optimum_meets_its_constraints_and_can_be_fixed(unit, fixed):
    """It lies where the line x = 0.6 meets the unit circle, and is isolated once y is fixed."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 3 * unit))
    x, y = (each / unit for each in m.x.values())
    m.line, m.outside = pyo.Constraint(expr=x <= 0.6), pyo.Constraint(expr=x**2 + y**2 >= 1)
    m.objective = pyo.Objective(expr=y - x)
    assert ending(m) == ("optimal", close_to(0.2))
    assert min(m.line.uslack(), m.outside.lslack()) > -1e-10
    m.x[fixed].fix()
    assert ending(m) == ("optimal", close_to(0.2))


@pytest.mark.parametrize("equation", [False, True])
@pytest.mark.parametrize(("used", "total"), [([1], 1), ([0.1, 0.2], 0.3), ([0.7, 0.1], 0.8)])
@pytest.mark.parametrize("left", [-abs(each) for each in LEFT[1:]])
def test_a_residue_that_is_left_once_the_constants_of_a_row_cancel(left, used, total, equation):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(2), bounds=(0, 5)), pyo.Var(bounds=(0, 5))
    body = m.x[0] + m.x[1] + sum(used)
    m.stock = pyo.Constraint(expr=body == total + left if equation else body <= total + left)
    m.need = pyo.Constraint(expr=m.x[0] + m.y >= 2)
    m.objective = pyo.Objective(expr=m.x[0] + 3 * m.y)
    assert ending(m) == ("optimal", close_to(6))


@needs("pyscipopt")
def test_an_optimum_does_not_profit_from_a_loose_equation():
    """The large numerator gives the equation a tolerance of 0.25. With n fixed, the other two
    shares go by the square roots."""
    m, gains, prices = pyo.ConcreteModel(), (268154.64, 317247.5664, 120463.3152), (6.5, 5.92, 8.84)
    m.x, m.z = pyo.Var(range(3), bounds=(0, 41254.56)), pyo.Var(range(3))
    m.x[1].domain = pyo.Integers
    m.share = pyo.Constraint(range(3), rule=lambda m, k: m.z[k] == gains[k] / (m.x[k] + 1))
    m.budget = pyo.Constraint(expr=sum(p * m.x[k] for k, p in enumerate(prices)) <= 41254.56)
    m.objective = pyo.Objective(expr=sum(m.z.values()))
    n, roots = np.arange(6900), math.sqrt(gains[0] * 6.5) + math.sqrt(gains[2] * 8.84)
    best = np.min(gains[1] / (n + 1) + roots**2 / (41254.56 + 6.5 + 8.84 - 5.92 * n))
    assert ending(m) == ("optimal", pytest.approx(best, rel=1e-6))
    assert max(abs(each.body()) for each in m.share.values()) < 1e-6
