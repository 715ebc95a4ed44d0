"""A feasible point, lifted, is feasible in the reformulation and has the same value."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import close_to, solve

from pyomo_ulo import minimum
from pyomo_ulo.budget import Budget
from pyomo_ulo.reading.compiling.compiler import compile_structure
from pyomo_ulo.reading.expressions.shapes import Shapes
from pyomo_ulo.reading.recognising.recogniser import recognise
from pyomo_ulo.routes.mixed_integer.conversion import as_program
from pyomo_ulo.routes.mixed_integer.reformulation import reformulate
from pyomo_ulo.routes.mixed_integer.tightening import SAFE_M, NodeDomain, tightened

POINTS, VALUES, SHUFFLED = [0, 1, 3, 4, 7, 10], [0, 5, 11, 13, 16, 17], [3, 0, 4, 2, 1]


def segment(k, x):
    return VALUES[k] + (VALUES[k + 1] - VALUES[k]) / (POINTS[k + 1] - POINTS[k]) * (x - POINTS[k])


def curve(form):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 20))
    if form == "minimum":
        m.objective = pyo.Objective(expr=minimum(segment(k, m.x) for k in SHUFFLED))
        return m
    if form == "ordered set":
        m.curve = pyo.Piecewise(m.y, m.x, pw_pts=POINTS, f_rule=VALUES, pw_constr_type="EQ")
    else:
        options = [
            [POINTS[k] <= m.x, m.x <= POINTS[k + 1], m.y == segment(k, m.x)] for k in SHUFFLED
        ]
        m.curve = Disjunction(expr=options)
    m.objective = pyo.Objective(expr=m.y)
    return m


@pytest.mark.parametrize("form", ["minimum", "ordered set", "disjunction"])
def test_a_piecewise_function_keeps_its_values(form):
    m, shapes = curve(form), Shapes()
    compiled = compile_structure(recognise(m, shapes=shapes), shapes, Budget())
    domain = tightened(NodeDomain.of(as_program(compiled.problem, Budget())), np.inf, Budget())
    found = reformulate(domain, np.ones(1, bool), SAFE_M)
    for x in [0.5, 2, 3.5, 6, 9]:
        m.at = pyo.Constraint(expr=m.x == x)
        solve(m, method="mixed_integer")
        m.del_component(m.at)
        lifted = found.draft.lift(np.array([v.value for v in compiled.variables]))
        assert found.problem.rows.excess(lifted).max() < 1e-9
        assert found.problem.piece(0)(lifted) == close_to(np.interp(x, POINTS, VALUES))
