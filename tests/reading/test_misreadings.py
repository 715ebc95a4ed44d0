"""Ordinary models that are easy to read as something else."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction
from pyomo.repn.beta.matrix import compile_block_linear_constraints
from support import close_to, needs, solve, status

from pyomo_ulo import StructureError, minimum
from pyomo_ulo.budget import Budget, Exhausted
from pyomo_ulo.reading.compiling.compiler import compile_structure
from pyomo_ulo.reading.expressions.shapes import Shapes
from pyomo_ulo.reading.recognising import ordered_sets
from pyomo_ulo.reading.recognising.recogniser import recognise


def compiled(model):
    shapes = Shapes()
    return compile_structure(recognise(model, shapes=shapes), shapes, Budget())


def optimum(model, **options):
    assert status(solve(model, **options)) == "optimal"
    return pyo.value(model.objective)


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 10))
    m.objective = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    return m


def test_a_count_of_free_booleans_is_no_constant(m):
    m.on = pyo.BooleanVar(range(3), initialize=False)
    m.few = pyo.LogicalConstraint(expr=pyo.count_if(m.on) <= 1)
    m.use = pyo.LogicalConstraint(range(3), rule=lambda m, k: m.on[k] | (m.x[k] <= 2))
    assert optimum(m) == close_to(14)


@pytest.mark.parametrize("used", [False, True])
@pytest.mark.parametrize(("held", "top"), [(1e-10, 25), (-1e-7, 25), (4e-4, 25), (1 - 4e-4, 21)])
def test_an_indicator_fixed_beside_zero_or_one(m, held, top, used):
    m.either = Disjunction(expr=[m.x[0] <= 1, m.x[0] <= 5])
    first, second = m.either.disjuncts
    if used:
        m.some = pyo.LogicalConstraint(expr=first.indicator_var | second.indicator_var)
    first.binary_indicator_var.fix(held, skip_validation=True)
    assert optimum(m) == close_to(top)
    first.binary_indicator_var.fix(0.4, skip_validation=True)
    with pytest.raises(StructureError, match="Fix it at 0 or 1"):
        solve(m)


@pytest.mark.parametrize(
    ("relation", "miss", "holds"),
    [
        (lambda e: e <= 3, 1e-7, True),
        (lambda e: e <= 3, 1e-5, False),
        (lambda e: e == 3, -1e-7, True),
        (lambda e: pyo.inequality(3, e, 4), -1e-7, True),
        (lambda e: ~(e > 3), 1e-7, True),
        (lambda e: e > 3, 0, False),
        (lambda e: ~(e >= 3), 0, False),
    ],
)
def test_a_relation_of_fixed_variables_keeps_its_tolerance(m, relation, miss, holds):
    m.x[0].fix(3 + miss)
    m.rule = pyo.LogicalConstraint(expr=pyo.lor(relation(m.x[0]), m.x[1] <= 4))
    assert optimum(m) == close_to(23 if holds else 17, 1e-5)


@pytest.mark.parametrize("height", [2, 40])
def test_compiled_matrix_constraints(m, height):
    m.cap = pyo.Constraint(range(height - 1), rule=lambda m, k: m.x[0] + m.x[1] <= 3 + k)
    m.pin = pyo.Constraint(expr=m.x[2] == 2)
    compile_block_linear_constraints(m, "rows")
    m.either = Disjunction(expr=[m.x[0] >= 1, m.x[1] >= 1])
    assert optimum(m) == close_to(5)


@pytest.mark.parametrize("fixed", [False, True])
def test_a_boolean_that_is_tied_to_the_boolean_of_a_disjunct(m, fixed):
    m.either = Disjunction(expr=[m.x[0] <= 1, m.x[0] <= 5])
    m.low = pyo.BooleanVar()
    m.low.associate_binary_var(m.either.disjuncts[0].indicator_var)
    m.rule = pyo.LogicalConstraint(expr=m.low)
    if fixed:
        m.low.fix(True)
    assert optimum(m) == close_to(21)
    assert m.low.value is m.either.disjuncts[0].indicator_var.value is True


@pytest.mark.parametrize("height", [1, 20])
@pytest.mark.parametrize("kind", ["variables", "params", "coefficients"])
def test_terms_that_cancel_leave_nothing(m, kind, height):
    amounts = dict(enumerate([219029.59, -81400.61, -83975.86, -53653.12]))
    m.a = (pyo.Var if kind == "variables" else pyo.Param)(
        range(4), initialize=amounts, **({} if kind == "variables" else {"mutable": True})
    )
    if kind == "variables":
        m.a.fix()
    factor = m.x[1] if kind == "coefficients" else 1
    body = sum((-a * factor for a in m.a.values()), m.x[0] + 0 * m.x[2])
    m.cap = pyo.Constraint(range(height), rule=lambda *_: body <= 0)
    rows = compiled(m).problem.rows
    assert rows.functions.linear.nnz == height and not rows.upper.any()
    assert optimum(m) == 20


@pytest.mark.parametrize("method", ["pieces", "mixed_integer"])
@pytest.mark.parametrize("level", [1, 2])
def test_the_compact_form_of_a_long_ordered_set(level, method, monkeypatch):
    monkeypatch.setattr(ordered_sets, "_MOST_TERMS", 0)
    cost = np.random.default_rng(level).normal(size=9)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(9), bounds=(-1, 2))
    m.few = pyo.SOSConstraint(var=m.x, sos=level)
    m.objective = pyo.Objective(expr=sum(c * m.x[k] for k, c in enumerate(cost.tolist())))
    windows = np.convolve(np.minimum(-cost, 2 * cost), np.ones(level), "valid")
    assert solve(m, method=method).ulo.piece == windows.argmin()
    assert pyo.value(m.objective) == close_to(windows.min())


def test_a_long_ordered_set_is_read_in_linear_size_and_polls(monkeypatch):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(1000), bounds=(-1, 1))
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    assert compiled(m).problem.rows.functions.entry_count < 20 * 1000
    polls = itertools.count()

    def check(_):
        if next(polls) > 100:
            raise Exhausted

    monkeypatch.setattr(Budget, "check", check)
    with pytest.raises(Exhausted):
        recognise(m)


def test_an_unknown_function_is_refused_by_name(m):
    m.cap = pyo.Constraint(expr=UnaryFunctionExpression((m.x[0],), "cube", lambda x: x**3) <= 8)
    with pytest.raises(StructureError, match="'cap' uses 'cube'"):
        solve(m)


def test_a_derivative_is_discretised_as_the_message_says():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x = pyo.Var(m.t, bounds=(0, 9))
    m.speed = DerivativeVar(m.x, bounds=(-1, 1))
    m.objective = pyo.Objective(expr=m.x[0] - m.x[2])
    with pytest.raises(StructureError, match=r"'speed\[0\]'.*dae.finite_difference"):
        solve(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    assert optimum(m) == close_to(-2)


@needs("pyscipopt")
@pytest.mark.parametrize("sign", [1, -1])
def test_an_equation_with_a_square_has_a_convex_side(m, sign):
    m.curve = pyo.Constraint(expr=sign * m.x[0] == sign * (m.x[1] - 1) ** 2)
    m.cap = pyo.Constraint(expr=m.x[1] <= 3)
    problem = compiled(m).problem
    functions = problem.rows.functions
    assert sorted(problem.sides.values()) == [-1, 1]
    assert sorted([*functions.tapes, *functions.owner]) == sorted(problem.sides)
    assert optimum(m) == close_to(4 + 3 + 10, 1e-5)


def test_the_choices_that_split_a_constraint_are_marked(m):
    m.either = Disjunction(expr=[m.x[0] <= 1, m.x[1] <= 1])
    m.low = pyo.Constraint(expr=minimum(m.x) <= 4)
    assert compiled(m).kink_choices.tolist() == [False, True]
