"""A model stated with arrays means what the same model means when it is written out."""

import math
import os

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from scipy import sparse
from support import close_to, solve, status, worst_violation

from pyomo_ulo import AffineConstraint, affine, maximum, minimum, norm
from pyomo_ulo.reading.in_bulk import bulk

SEEDS = int(os.environ.get("ARRAY_SEEDS", "24"))
FORMS = [np.array, np.asfortranarray, sparse.csr_array, sparse.coo_matrix, pd.DataFrame]


class Statement:
    """Draws a model. With one seed, it is the same model with arrays and written out."""

    def __init__(self, seed, arrays):
        self.seed, self.random, self.arrays = seed, np.random.default_rng(seed), arrays
        random = self.random
        self.m = m = pyo.ConcreteModel()
        m.x = pyo.Var(range(random.integers(1, 6)), bounds=(-4, 4))
        m.y = pyo.Var(bounds=(-3, 5), domain=pyo.Integers if random.random() < 0.2 else pyo.Reals)
        for variable in m.x.values():
            if random.random() < 0.15:
                variable.fix(random.integers(-1, 2) / 2)

    def data(self, most):
        random, variables = self.random, [*self.m.x.values(), self.m.y]
        if random.random() < 0.5:  # some of them, in any order, with repeats
            variables = [variables[k] for k in random.integers(len(variables), size=4)]
        shape = random.integers(1, most), len(variables)
        matrix = random.normal(size=shape).round(2) * (random.random(shape) < random.random() + 0.1)
        return matrix, variables, FORMS[random.integers(len(FORMS))]

    def members(self, most=24):
        matrix, variables, form = self.data(most)
        # Pyomo's highs refuses even a minimum that is constant.
        matrix, variables = np.insert(matrix, 0, 0.125, axis=1), [self.m.y, *variables]
        constants = self.random.normal(size=len(matrix)).round(2)
        if self.arrays:
            return affine(form(matrix), variables, constants)
        return [written(row, variables) + c for row, c in zip(matrix, constants, strict=True)]

    def add_rows(self, block, name):
        random = self.random
        matrix, variables, form = self.data(40)
        lower, upper = (random.uniform(1, 5, (2, len(matrix))) * [[-1], [1]]).round(2)
        lower[random.random(len(matrix)) < 0.5] = -math.inf
        upper[random.random(len(matrix)) < 0.3] = math.inf
        if random.random() < 0.3 and matrix[0].any():
            lower[0] = upper[0] = 0.5
        if self.arrays:
            rows = AffineConstraint(form(matrix), variables, lower, upper)
        else:
            listed = zip(lower.tolist(), matrix, upper.tolist(), strict=True)
            listed = [ranged(low, written(row, variables), high) for low, row, high in listed]
            rows = pyo.Constraint(range(len(matrix)), rule=dict(enumerate(listed)))
        block.add_component(name, rows)
        for j in random.integers(len(matrix), size=random.integers(3)).tolist():
            if random.random() < 0.6:
                rows[j].deactivate()
            else:
                rows[j].set_value(self.m.y + self.m.x[0] <= 1)

    def linear(self):
        m, random = self.m, self.random
        self.add_rows(m, "first")
        self.add_rows(m, "second")
        costs = random.normal(size=len(m.x) + 1)
        sense = pyo.minimize if random.random() < 0.5 else pyo.maximize
        m.obj = pyo.Objective(expr=written(costs, [*m.x.values(), m.y]), sense=sense)
        return m

    def kinked(self):
        m = self.linear()
        shape = self.seed % 8
        shared = self.members()
        if shape == 0:
            m.obj.expr += maximum(shared) / 2 + minimum(shared)
        elif shape == 1:
            m.obj.expr += minimum(shared) - 2 * maximum(self.members(6))
        elif shape == 2:
            m.obj.expr += minimum(maximum(shared), m.y, minimum(self.members(6)) + 1)
        elif shape == 3:
            m.convex = pyo.Constraint(expr=maximum(shared) <= 3 + minimum(self.members(5)))
        elif shape == 4:
            m.concave = pyo.Constraint(expr=minimum(shared) + m.y <= -1)
        elif shape == 5:
            m.t = pyo.Var()
            m.define = pyo.Constraint(expr=m.t == minimum(shared))
            m.obj.expr += m.t
        elif shape == 6:
            m.near = pyo.Constraint(expr=norm(shared, math.inf) <= 4)
            m.obj.expr += m.obj.sense * norm(self.members(), 1)
        else:
            m.mode = Disjunct(range(2))
            for k, disjunct in m.mode.items():
                self.add_rows(disjunct, "rows")
                disjunct.side = pyo.Constraint(expr=maximum(shared) <= 3 + (-1) ** k * m.y)
            m.either = Disjunction(expr=list(m.mode.values()))
        return m


def written(row, variables):
    terms = [a * variable for a, variable in zip(row.tolist(), variables, strict=True) if a]
    return sum(terms) if terms else 0.0 * variables[0] + 0.0 * variables[0].model().y


def ranged(lower, body, upper):
    lower, upper = (None if math.isinf(bound) else bound for bound in (lower, upper))
    return pyo.Constraint.Feasible if lower is upper is None else (lower, body, upper)


def under_ulo(model, **options):
    results = solve(model, **options)
    if status(results) == "infeasible":
        return math.inf
    assert status(results) == "optimal"
    assert results.problem.lower_bound == close_to(results.problem.upper_bound, 1e-5)
    return pyo.value(model.obj)


def under_highs(model):
    results = pyo.SolverFactory("highs").solve(
        model, load_solutions=False, options={"mip_rel_gap": 0, "presolve": "off"}
    )
    if status(results) == "infeasible":
        return math.inf
    return results.problem.upper_bound if model.obj.is_minimizing() else results.problem.lower_bound


def as_mixed_integer(model):
    if hasattr(model, "t"):
        model.t.bounds = -99, 99
    pyo.TransformationFactory("ulo.to_gdp").apply_to(model)
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    return model


@pytest.mark.parametrize("seed", range(SEEDS))
def test_linear_models(seed):
    expected = close_to(under_highs(Statement(seed, False).linear()), 1e-5)
    assert under_highs(Statement(seed, True).linear()) == expected
    for arrays in (True, False):
        model = Statement(seed, arrays).linear()
        assert (value := under_ulo(model)) == expected
        assert value == math.inf or worst_violation(model) < 1e-5


@pytest.mark.parametrize("seed", range(SEEDS))
def test_minima_in_every_position(seed, monkeypatch):
    expected = close_to(under_highs(as_mixed_integer(Statement(seed, False).kinked())), 1e-4)
    assert under_highs(as_mixed_integer(Statement(seed, True).kinked())) == expected
    algorithm = ["auto", "auto", "classic", "ram", "enumerate"][seed % 5]
    assert under_ulo(Statement(seed, True).kinked(), algorithm=algorithm) == expected
    assert under_ulo(Statement(seed, False).kinked()) == expected
    monkeypatch.setattr(bulk, "FEWEST", 10**9)
    assert under_ulo(Statement(seed, True).kinked()) == expected


@pytest.mark.parametrize("method", ["pieces", "mixed_integer", "boxes"])
@pytest.mark.parametrize("seed", range(SEEDS // 4))
def test_every_route(method, seed):
    def stated(arrays):
        statement = Statement(seed, arrays)
        m = statement.linear()
        m.y.domain = pyo.Reals
        m.obj.expr += m.obj.sense * sum(minimum(statement.members(5)) for _ in range(3))
        return m

    expected = close_to(under_highs(as_mixed_integer(stated(False))), 1e-4)
    assert under_ulo(stated(True), method=method) == expected


@pytest.mark.parametrize("seed", range(SEEDS // 3))
def test_after_ulo_pieces(seed):
    model = Statement(seed, True).kinked()
    pyo.TransformationFactory("ulo.pieces").apply_to(model)
    assert under_ulo(model) == close_to(under_ulo(Statement(seed, False).kinked()), 1e-5)


def duals(solver, arrays, sense):
    matrix = np.random.default_rng(1).normal(size=(40, 6))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6))
    rows = [written(row, m.x.values()) for row in matrix]
    forms = [
        lambda j: rows[j] <= 1,
        lambda j: -1 - j / 50 <= rows[j],
        lambda j: (-1, rows[j], 1),
        lambda j: rows[j] <= m.x[0] + 1,
    ]
    m.rows = (
        AffineConstraint(matrix, m.x, -1 - np.arange(40) / 50, 1)
        if arrays
        else pyo.Constraint(range(40), rule=lambda _, j: forms[j % 4](j))
    )
    m.obj = pyo.Objective(expr=sum((k - 2.5) * m.x[k] for k in m.x), sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory(solver).solve(m)
    return [m.dual[row] for row in m.rows.values()]


@pytest.mark.parametrize("arrays", [True, False])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_those_of_highs(arrays, sense):
    assert duals("ulo", arrays, sense) == close_to(duals("highs", arrays, sense))
