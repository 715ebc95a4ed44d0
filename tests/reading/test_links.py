"""A variable that only names a term of the objective is substituted, if its bounds allow."""

import pyomo.environ as pyo
import pytest
from support import close_to, solve, worst_violation

from pyomo_ulo import minimum
from pyomo_ulo.reading.recognising.recogniser import recognise


@pytest.mark.parametrize(
    ("bounds", "substituted", "optimum"),
    [
        ((None, None), True, -2),
        ((0, None), True, -2),
        ((0, 1), True, -2),
        ((0.25, None), False, 0.25 - 2.25),
        ((None, 0.5), False, -2),
    ],
)
def test_bounds_that_cannot_bind_do_not_count(bounds, substituted, optimum):
    m = pyo.ConcreteModel()
    m.x, m.loss = pyo.Var(bounds=(-5, 2.5)), pyo.Var(bounds=bounds)
    m.define = pyo.Constraint(expr=m.loss == minimum(abs(m.x - 2), 1))
    m.objective = pyo.Objective(expr=m.loss - m.x)
    assert bool(recognise(m).links) == substituted
    assert solve(m).problem.upper_bound == close_to(optimum)
    assert worst_violation(m) < 1e-7


def test_a_ranking_keeps_a_bound_that_only_a_losing_piece_breaks():
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 5))
    m.link = pyo.Constraint(expr=m.t >= minimum(m.x, m.x + 10))
    m.objective = pyo.Objective(expr=m.t)
    assert [(entry.piece, entry.value) for entry in solve(m, best=2).ulo.ranking] == [(0, 0)]
