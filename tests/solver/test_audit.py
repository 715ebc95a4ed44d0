"""The user's own model has the last word."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from support import Linear, close_to, fingerprint, solve, status

from pyomo_ulo import AffineConstraint, affine, maximum, minimum, norm
from pyomo_ulo.reading.expressions import evaluator
from pyomo_ulo.reading.expressions.evaluator import Evaluator, Tolerance
from pyomo_ulo.solver import pipeline, verification


def test_evaluation_agrees_with_pyomo_and_leaves_the_variables_alone():
    m = pyo.ConcreteModel()
    m.x, m.held, m.p = pyo.Var(range(3)), pyo.Var(), pyo.Param(initialize=3, mutable=True)
    m.held.fix(0.5)
    x, point, rows = m.x, [0.3, -1.7, 2.1], affine(np.arange(-5.0, 7).reshape(4, 3), m.x, 2.0)
    m.named = pyo.Expression(expr=m.p * x[0] - x[1] / m.p + m.held * x[2])
    expressions = [
        m.named**2 - abs(x[1]) + pyo.exp(-m.named) / x[2],
        minimum(x[0], m.named, 7) - 2 * maximum(x[1] * x[2], m.held) + norm(x),
        maximum(rows) + 3 * minimum(rows) + pyo.Expr_if(x[0] <= 1, x[1], x[2]) + m.p**2,
        sum((k + m.p) * x[k % 3] + k * m.held for k in range(30)) + m.p + x[0] + 4,
    ]
    found = list(map(Evaluator(dict(zip(map(id, x.values()), point, strict=True))), expressions))
    assert all(variable.value is None for variable in x.values())
    x.set_values(dict(enumerate(point)))
    assert found == close_to(list(map(pyo.value, expressions)), 1e-12)


def test_a_shared_expression_is_evaluated_once_however_deep():
    m = pyo.ConcreteModel()
    m.x = expr = pyo.Var()
    for _ in range(3000):
        expr = maximum(expr, expr / 2)
    assert Evaluator({id(m.x): 4.0})(expr) == 4


@pytest.mark.parametrize(
    ("proposition", "holds"),
    [
        (lambda x, b: x <= 3 - 1e-7, True),
        (lambda x, b: x <= 3 - 1e-4, False),
        (lambda x, b: x < 3, False),
        (lambda x, b: x < 3 + 1e-12, True),
        (lambda x, b: pyo.lnot(x >= 3), False),
        (lambda x, b: pyo.lnot(x > 3 - 1e-7), True),
        (lambda x, b: pyo.inequality(3 + 1e-7, x, 4), True),
        (lambda x, b: pyo.xor(x == 3 + 1e-7, b), True),
        (lambda x, b: pyo.xor(x == 3 + 1e-7, ~b), True),
        (lambda x, b: pyo.xor(x == 3, ~b), False),
        (lambda x, b: pyo.exactly(3, [b, *(x >= 3 + k * 1e-7 for k in range(5))]), True),
        (lambda x, b: pyo.exactly(0, [b, *(x >= 3 + k * 1e-7 for k in range(5))]), False),
        (lambda x, b: pyo.count_if([b, x >= 3 + 1e-7, x >= 3 + 2e-7]) == 2, True),
        (lambda x, b: pyo.lor(b, pyo.log(x - 4) <= 1), False),
        (lambda x, b: pyo.Expr_if(x >= 3 + 1e-7, 1, 0) >= 1, False),
        (lambda x, b: pyo.Expr_if(x >= 4, pyo.log(x - 4), 1) >= 1, True),
        (lambda x, b: pyo.floor(x - 1e-9) >= 3, False),
    ],
)
def test_closed_relations_get_the_tolerance_and_jumps_do_not(proposition, holds):
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(), pyo.BooleanVar()
    within = Tolerance(Evaluator({id(m.x): 3.0, id(m.b): False}), lambda _: 1e-8)
    assert within.holds(proposition(m.x, m.b)) is holds


def overlooking(monkeypatch, component):
    """The reader does not see a component."""
    read = pipeline.read

    def misreading(*arguments):
        component.deactivate()
        try:
            return read(*arguments)
        finally:
            component.activate()

    monkeypatch.setattr(pipeline, "read", misreading)


def corner():
    """Without further constraints, all variables are 1 at the optimum."""
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(range(40), bounds=(0, 1)), pyo.BooleanVar()
    m.slack = pyo.Constraint(range(40), rule=lambda m, k: m.x[k] + m.x[0] <= 2)
    m.lit = pyo.LogicalConstraint(expr=m.on)
    m.objective = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    return m


@pytest.mark.parametrize(
    "make",
    [
        lambda m: pyo.Constraint(expr=m.x[0] + m.x[1] <= 1.999),
        lambda m: pyo.Constraint(expr=minimum(m.x) ** 2 <= 0.5),
        lambda m: pyo.Constraint(expr=pyo.sqrt(0.5 - m.x[0]) <= 9),
        lambda m: pyo.Constraint(range(300), rule=lambda m, k: m.x[k % 40] <= 1 - (k == 7)),
        lambda m: AffineConstraint(np.eye(40), m.x, upper=np.arange(40) != 7),
        lambda m: pyo.LogicalConstraint(expr=m.on.implies(m.x[3] <= 0.5)),
        lambda m: pyo.SOSConstraint(var=m.x, sos=2),
        lambda m: Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0.5)),
        lambda m: Complementarity(expr=complements(pyo.inequality(0, m.x[0], 1), m.x[1])),
        lambda m: pyo.Block(
            rule=lambda b: b.add_component("row", pyo.Constraint(expr=m.x[0] == 0))
        ),
    ],
)
def test_a_point_that_breaks_an_overlooked_component_is_not_reported(monkeypatch, make):
    m = corner()
    m.overlooked = make(m)
    overlooking(monkeypatch, m.overlooked)
    before, results = fingerprint(m), solve(m)
    assert (status(results), m.x[0].value, fingerprint(m)) == ("error", None, before)
    assert (results.problem.lower_bound, results.problem.upper_bound) == (-math.inf, math.inf)
    assert "'overlooked" in results.solver.termination_message


def test_one_overlooked_member_of_rows_read_in_bulk_is_noticed(monkeypatch):
    m = corner()
    m.caps = pyo.Constraint(range(3000), rule=lambda m, k: m.x[k % 40] <= 1 - (k == 1234))
    overlooking(monkeypatch, m.caps[1234])
    assert "'caps[1234]' does not hold" in solve(m).solver.termination_message


@pytest.mark.parametrize("inner", [False, True])
def test_the_chosen_disjunct_is_checked(monkeypatch, inner):
    m = corner()
    m.either = Disjunction(expr=[[m.x[0] <= 0], [m.x[1] <= 0.5]])
    second = m.either.disjuncts[1]
    second.nested = pyo.Block()
    second.nested.either = Disjunction(expr=[[m.x[2] <= 0.9], [m.x[3] <= 0.8]])
    assert solve(m, load_solutions=False).problem.lower_bound == close_to(39.4)
    overlooking(monkeypatch, second.nested if inner else second.constraint)
    results = solve(m)
    assert status(results) == "error"
    assert ("Disjunction" if inner else "constraint[1]") in results.solver.termination_message


def test_bounds_and_domains_are_checked(monkeypatch):
    m, read = corner(), pipeline.read

    def misreading(*arguments):
        found = read(*arguments)
        m.x[5].setub(0.9)
        return found

    monkeypatch.setattr(pipeline, "read", misreading)
    assert "Variable 'x[5]' is outside" in solve(m).solver.termination_message


def test_every_ranked_point_is_checked(monkeypatch):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 2))
    m.floor, m.objective = pyo.Constraint(expr=m.x >= 0), pyo.Objective(expr=minimum(m.x, -m.x))
    overlooking(monkeypatch, m.floor)
    results = solve(m, best=2)
    assert (status(results), m.x.value) == ("feasible", 2)
    assert [(entry.value, entry.proven) for entry in results.ulo.ranking] == [(-2, False)]
    assert "'floor' does not hold at the point ranked 2" in results.solver.termination_message


def test_an_objective_that_is_undefined_at_the_point(monkeypatch):
    m, read = corner(), pipeline.read

    def misreading(*arguments):
        found = read(*arguments)
        m.objective.expr += pyo.log(1 - m.x[0])
        return found

    monkeypatch.setattr(pipeline, "read", misreading)
    results = solve(m)
    assert status(results) == "error"
    assert "'objective' is undefined" in results.solver.termination_message


def test_rows_read_in_bulk_are_sampled(monkeypatch):
    m, evaluated, relation = corner(), [], verification.relation
    m.caps = pyo.Constraint(range(3000), rule=lambda m, k: m.x[k % 40] <= 1 + k)
    m.arrays = AffineConstraint(np.ones((3000, 40)), m.x, upper=50)
    monkeypatch.setattr(verification, "relation", lambda c: evaluated.append(c) or relation(c))
    assert status(solve(m)) == "optimal"
    assert {c.parent_component().name for c in evaluated} == {"slack", "caps", "arrays"}
    assert len(evaluated) < 20


@pytest.fixture
def misread(monkeypatch):
    """Every problem comes out too low by 1."""
    read = pipeline.read

    def misreading(*arguments):
        compiled, selection = read(*arguments)
        compiled.problem.constants = compiled.problem.constants - np.eye(1, len(compiled.parts))[0]
        return compiled, selection

    monkeypatch.setattr(pipeline, "read", misreading)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("method", ["pieces", "mixed_integer", "boxes"])
def test_a_misread_model_is_not_optimal_on_any_route(misread, method, sense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5))
    total = sum(minimum(abs(m.x - centre), 1) for centre in (-3, 2, 2.5))
    m.objective = pyo.Objective(expr=sense * total, sense=sense)
    results = solve(m, method=method)
    bounds = [sense * results.problem.lower_bound, sense * results.problem.upper_bound][::sense]
    assert (status(results), bounds) == ("feasible", [-math.inf, close_to(1.5)])
    assert f"Objective 'objective' is {1.5 * sense}" in results.solver.termination_message
    assert not results.ulo.ranking[0].proven


def test_a_variable_that_names_the_objective_is_checked_through_its_row(misread):
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(bounds=(1, 2)), pyo.Var()
    m.row, m.objective = pyo.Constraint(expr=m.t >= minimum(m.x, 5 - m.x)), pyo.Objective(expr=m.t)
    assert (status(solve(m)), m.t.value) == ("feasible", 1)


def test_of_many_members_only_the_deciding_ones_are_evaluated(monkeypatch):
    data = Linear.random(0, n=100, m=5, d=3, tame=True)
    data.worst = np.random.default_rng(0).normal(size=(100, 4))
    applied, nodes = evaluator._applied, []
    monkeypatch.setattr(evaluator, "_applied", lambda *a: nodes.append(a) or applied(*a))
    assert status(solve(data.model())) == "optimal"
    assert 0 < len(nodes) < 40


def test_curvature_lost_in_cancelling_terms_is_noticed_and_the_remedy_works():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1e6, 2e6)), pyo.Var(bounds=(1e6, 2e6))
    faint = 2.0**-42
    m.objective = pyo.Objective(expr=(1 + faint) * m.x**2 - 2 * m.x * m.y + m.y * m.y)
    results = solve(m)
    assert (status(results), results.problem.lower_bound) == ("feasible", -math.inf)
    assert "write squares as squares" in results.solver.termination_message
    m.objective.expr = (m.x - m.y) ** 2 + faint * m.x**2
    results = solve(m)
    assert (status(results), results.problem.upper_bound) == ("optimal", close_to(faint * 1e12))
