"""A function in a Disjunct that does not hold puts no limit on its argument."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import close_to, needs, solve, status

from pyomo_ulo import maximum, minimum

pytestmark = needs("pyscipopt")

OPTIONS = {
    "two minima": lambda x, y: [
        minimum(pyo.sqrt(x), pyo.log(x) + 3) + minimum(y, 2 - y) <= 5,
    ],
    "a shared maximum": lambda x, y: [
        (shared := maximum(-pyo.log(x), y, 2 * y, 3 * y, -y)) <= 1,
        shared + abs(y) <= 2,
    ],
    "a quotient": lambda x, y: [maximum(1 / (x + 4), y) + maximum(x, -y) <= 9],
}


@pytest.mark.parametrize("way", ["pieces", "mixed_integer", "ulo.pieces", "ulo.to_gdp"])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_other_disjunct_may_leave_the_domain(name, way):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(0, 1))
    m.objective = pyo.Objective(expr=m.x)
    options = [[row, m.x >= 1] for row in OPTIONS[name](m.x, m.y)]
    m.either = Disjunction(expr=[*options, [m.x == -4]])
    if way.startswith("ulo."):
        pyo.TransformationFactory(way).apply_to(m)
    options = {} if way.startswith("ulo.") else {"method": way}
    assert (status(solve(m, **options)), m.x.value) == ("optimal", close_to(-4))
    m.either.disjuncts[-1].deactivate()
    assert (status(solve(m, **options)), m.x.value) == ("optimal", close_to(1))


@pytest.mark.parametrize("method", ["pieces", "mixed_integer"])
def test_a_nonlinear_member_of_an_inner_maximum_drops_no_outer_member(method):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    inner = minimum(maximum(pyo.exp(m.x), m.y), m.z)
    m.objective = pyo.Objective(expr=maximum(inner, m.y / 2) - m.z / 4)
    assert solve(m, method=method).problem.upper_bound == close_to(0)


@pytest.mark.parametrize(
    "function", [pyo.log, lambda x: pyo.sqrt(x - 0.5), lambda x: 1 / x, lambda x: x**-0.5]
)
def test_a_unit_that_is_fixed_off_needs_no_domain(function, caplog):
    m = pyo.ConcreteModel()
    m.feed, m.out = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 9))
    m.objective = pyo.Objective(expr=m.out, sense=pyo.maximize)
    m.unit = Disjunction(expr=[[m.out == 3 * function(m.feed)], [m.out * m.feed <= 0, m.out <= 2]])
    m.feed.fix(0)
    assert (status(solve(m)), m.out.value) == ("optimal", close_to(2))
    assert not caplog.records
