"""Rows that are read in bulk, from expressions or from templates, hold what Pyomo says."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base import constraint
from pyomo.core.expr import LinearExpression
from pyomo.repn import generate_standard_repn
from support import close_to, solve

from pyomo_ulo import StructureError, minimum
from pyomo_ulo.budget import Budget
from pyomo_ulo.reading.expressions.numbers import number
from pyomo_ulo.reading.in_bulk.bulk import BulkReader
from pyomo_ulo.reading.structure import Row
from pyomo_ulo.reading.vectors import numbers

N = 40


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.I, model.J = pyo.RangeSet(1, N), pyo.Set(initialize="abc")
    model.near = pyo.Set(model.I, initialize=lambda _, i: range(i % 4))
    model.few = pyo.RangeSet(7, 8)
    model.pairs = pyo.Set(initialize=[(1, "a"), (2, "c")])
    model.x, model.t = pyo.Var(range(N + 2), bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    model.x[7].setub(None)
    model.y = pyo.Var(model.I, model.J, bounds=(0, 9))
    model.p = pyo.Param(model.I, initialize=lambda _, i: i / 7, mutable=True)
    model.q = pyo.Param(model.J, initialize={"a": 2, "b": -3}, default=5)
    model.w = pyo.Param(initialize=1.5, mutable=True)
    model.next = pyo.Param(model.I, initialize=lambda _, i: 3 * i % N)
    model.e = pyo.Expression(model.I, rule=lambda m, i: 2 * (m.x[i] + m.t) - m.p[i])
    model.b = pyo.Block(model.I, rule=lambda b, i: b.add_component("z", pyo.Var()))
    return model


RULES = {
    "two terms": lambda m, i: m.x[i] - m.x[i - 1] <= 5,
    "two sides": lambda m, i: m.x[i] <= 3 * m.x[i + 1],
    "constant first": lambda m, i: m.p[i] <= m.x[i] + m.t + 2,
    "equation": lambda m, i: m.x[i] + m.x[i] == m.w * m.p[i] + i,
    "range": lambda m, i: (-m.p[i], m.p[i] * m.x[i] - m.t, 4),
    "open range": lambda m, i: (None, m.x[i] / m.w, m.p[i] / 3),
    "weights": lambda m, i: m.w * (m.x[i] - 2) - (m.t + m.x[0]) / 4 >= (m.t - i) * m.p[i],
    "sum": lambda m, i: sum(m.q[j] * m.y[i, j] for j in m.J) <= sum(m.q[j] for j in m.J),
    "own set": lambda m, i: sum(m.x[k] for k in m.near[i]) + m.t >= 1,
    "double sum": lambda m, i: sum(m.p[k] * m.y[k, j] for k in m.I for j in m.J) >= m.x[i],
    "pairs": lambda m, i: sum(k * m.y[k, j] for k, j in m.pairs) == m.x[m.next[i]],
    "blocks": lambda m, i: m.b[i].z - m.x[i] <= 2**i,
    "named": lambda m, i: m.e[i] <= m.x[0],
    "function": lambda m, i: pyo.sqrt(m.p[i]) * m.x[i] <= 1,
    "asks a range": lambda m, i: m.x[i] <= (1 if i in m.few else 2),
}


def check_rows(model, stated):
    """Compare with Pyomo's standard representation, and return how many rows were in batches."""
    found = {}
    for row in (row for row, _ in stated if isinstance(row, Row)):
        batch = row.terms[0][1]
        for k, member in enumerate(row.members):
            shift = batch.constants[k]
            found[member] = {v.name: a for a, v in batch.entries(k)}
            found[member] |= {"lower": row.lower[k] - shift, "upper": row.upper[k] - shift}
    for member, numbers_read in found.items():
        repn = generate_standard_repn(member.body)
        expected = {v.name: a for v, a in zip(repn.linear_vars, repn.linear_coefs, strict=True)}
        expected["lower"] = -math.inf if member.lb is None else member.lb - repn.constant
        expected["upper"] = math.inf if member.ub is None else member.ub - repn.constant
        assert numbers_read == close_to(expected, 1e-12)
    singles = [item for item, _ in stated if not isinstance(item, Row)]
    active = list(model.component_data_objects(pyo.Constraint, active=True))
    assert sorted(map(id, [*found, *singles])) == sorted(map(id, active))
    return len(found)


def read(model):
    return list(BulkReader(Budget()).constraints(model, None))


@pytest.mark.parametrize("templates", [False, True])
@pytest.mark.parametrize("name", RULES)
def test_rules(m, name, templates, monkeypatch):
    monkeypatch.setattr(constraint, "TEMPLATIZE_CONSTRAINTS", templates)
    m.c = pyo.Constraint(m.I, rule=RULES[name])
    m.c[3].deactivate()
    m.c[4] = m.t**2 <= 1
    m.w = 2.5
    assert check_rows(m, read(m)) == N - 2


def test_templates_of_a_clone_and_with_two_indices(m, monkeypatch):
    monkeypatch.setattr(constraint, "TEMPLATIZE_CONSTRAINTS", True)
    m.c = pyo.Constraint(m.I, rule=RULES["pairs"])
    m.d = pyo.Constraint(m.I, m.J, rule=lambda m, i, j: m.y[i, j] <= m.q[j] * m.x[i])
    twin = m.clone()
    twin.pairs.add((7, "b"))
    twin.p[1] = 8
    assert check_rows(twin, read(twin)) == check_rows(m, read(m)) == 4 * N


def test_a_template_whose_data_has_changed_is_expanded(m, monkeypatch):
    monkeypatch.setattr(constraint, "TEMPLATIZE_CONSTRAINTS", True)
    data = {"limit": 1}
    m.c = pyo.Constraint(m.I, rule=lambda m, i: m.x[i] <= data["limit"])
    data["limit"] = 2
    assert check_rows(m, read(m)) == N


def test_a_template_with_a_replaced_param_or_a_missing_bound_is_expanded(m, monkeypatch):
    monkeypatch.setattr(constraint, "TEMPLATIZE_CONSTRAINTS", True)
    m.cap = pyo.Param(m.I, within=pyo.Any, initialize={i: None if i == 7 else 1 for i in m.I})
    m.c = pyo.Constraint(m.I, rule=lambda m, i: (0, m.x[i], m.cap[i]))
    m.top = pyo.Param(m.I, initialize=5)
    m.d = pyo.Constraint(m.I, rule=lambda m, i: m.x[i] <= m.top[i])
    m.del_component(m.top)
    m.top = pyo.Param(m.I, initialize={7: 2}, default=5)
    m.obj = pyo.Objective(expr=-m.x[7])
    assert solve(m).problem.upper_bound == close_to(-2)


def test_a_nonlinear_template_is_expanded(m, monkeypatch):
    monkeypatch.setattr(constraint, "TEMPLATIZE_CONSTRAINTS", True)
    m.c = pyo.Constraint(m.I, rule=lambda m, i: abs(m.x[i] - 4) <= m.p[i])
    m.obj = pyo.Objective(expr=m.x[7] + m.x[14])
    assert solve(m).problem.upper_bound == close_to(3 + 2)


def test_many_small_components_and_long_ones(m):
    for i, block in m.b.items():
        block.c = pyo.Constraint(expr=block.z <= m.x[i])
        block.d = pyo.Constraint(expr=block.z == 2 * m.t)
    m.long = pyo.Constraint(range(4100), rule=lambda m, k: m.x[k % N] - m.t <= k)
    stated = read(m)
    assert check_rows(m, stated) == 2 * N + 4100
    assert sum(row.count for row, lazy in stated if not lazy) == N


@pytest.mark.parametrize("templates", [False, True])
@pytest.mark.parametrize("name", ["range", "constant first", "weights", "open range"])
def test_a_param_without_a_number_is_named(m, name, templates, monkeypatch):
    monkeypatch.setattr(constraint, "TEMPLATIZE_CONSTRAINTS", templates)
    m.c = pyo.Constraint(m.I, rule=RULES[name])
    m.p[17] = math.nan
    with pytest.raises(StructureError, match=r"'p\[17\]', used in 'c\[17\]'"):
        solve(m)


def test_a_malformed_linear_expression_is_refused(m):
    m.c = pyo.Constraint(m.I, rule=lambda m, i: LinearExpression([m.x[i], m.t**2]) <= 1)
    m.t.value = 0
    with pytest.raises(StructureError, match="LinearExpression was built"):
        solve(m)


def test_a_long_minimum_keeps_its_labels(m):
    m.obj = pyo.Objective(expr=minimum(m.e))
    results = solve(m, algorithm="enumerate")
    assert results.ulo.piece == N
    assert results.ulo.piece_bounds == close_to({i: -i / 7 for i in m.I})


def test_numbers_are_evaluated_as_one_by_one(m):
    m.unset = pyo.Param(mutable=True)
    m.p[5] = 0
    shapes = [
        lambda p: p,
        lambda p: -p * m.w + 1,
        lambda p: 1 / p,
        lambda p: pyo.log(p + 1) - p,
        lambda p: p * m.unset,
        lambda p: 3,
    ]
    items = [shape(p) for p in m.p.values() for shape in shapes] + [m.unset, 10**400]
    assert np.array_equal(numbers(items), list(map(number, items)), equal_nan=True)


def test_a_square_without_weight_in_a_norm():
    m = pyo.ConcreteModel()
    m.w = pyo.Param(initialize=0, mutable=True)
    m.x, m.y = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(1, 2))
    m.obj = pyo.Objective(expr=pyo.sqrt(m.w * m.x**2 + m.y**2))
    assert solve(m).problem.upper_bound == close_to(1)
