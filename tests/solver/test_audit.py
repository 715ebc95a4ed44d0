"""The user's own objective has the last word."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from support import Linear, close_to, solve, status

from pyomo_ulo import affine, maximum, minimum, norm
from pyomo_ulo.reading import evaluation
from pyomo_ulo.reading.evaluation import evaluate
from pyomo_ulo.solver import pipeline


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
    found = [evaluate(e, dict(zip(map(id, x.values()), point, strict=True))) for e in expressions]
    assert all(variable.value is None for variable in x.values())
    x.set_values(dict(enumerate(point)))
    assert [value for value, _ in found] == close_to(list(map(pyo.value, expressions)), 1e-12)


def test_a_shared_expression_is_evaluated_once_however_deep():
    m = pyo.ConcreteModel()
    m.x = expr = pyo.Var()
    for _ in range(3000):
        expr = maximum(expr, expr / 2)
    assert evaluate(expr, {id(m.x): 4.0}) == (4, 4)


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
    combined, nodes = evaluation._combined, []
    monkeypatch.setattr(evaluation, "_combined", lambda *a: nodes.append(a) or combined(*a))
    assert status(solve(data.model())) == "optimal"
    assert 0 < len(nodes) < 20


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
