"""Products with a side of few values, products that are zero, and complementarity."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from support import close_to, fingerprint, needs, solve, status

from pyomo_ulo import StructureError, minimum
from pyomo_ulo.atoms import product
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.assembly import convex_relaxation
from pyomo_ulo.reading.read import read_model


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-2, 5)), pyo.Var(bounds=(0, 4))
    m.b, m.n = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(domain=pyo.Integers, bounds=(1, 4))
    return m


def optimum(model, **options):
    results = solve(model, **{"subsolver": "highs"} | options)
    assert status(results) == "optimal"
    assert pyo.value(model.objective) == close_to(results.problem.upper_bound)
    return pyo.value(model.objective)


PRODUCTS = {
    "binary": lambda x, y, b, n: b[0] * (x - 2 * y + 1) - (1 - b[1]) * x,
    "binaries": lambda x, y, b, n: b[0] * b[1] - 2 * b[1] * b[2] - b[0] ** 2 + b[2] * b[2],
    "three": lambda x, y, b, n: b[0] * b[1] * x - y * b[2] * b[0],
    "integer": lambda x, y, b, n: n * (x - y) + 3 * n - n * n,
    "quotient": lambda x, y, b, n: (x + 3) / (n + b[0]) - y / (1 + b[1]),
    "sums": lambda x, y, b, n: (2 + b[0] - 3 * b[1]) * (x + y + n * b[2]),
}


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_against_its_corners(m, name, sense):
    corners = itertools.product([-2, 5], [0, 4], itertools.product([0, 1], repeat=3), range(1, 5))
    m.objective = pyo.Objective(expr=sense * PRODUCTS[name](m.x, m.y, m.b, m.n))
    before = fingerprint(m)
    assert optimum(m) == close_to(min(sense * PRODUCTS[name](*corner) for corner in corners))
    assert fingerprint(m) == before


def test_a_factor_that_only_the_constraints_bound(m):
    m.x.bounds = None, None
    m.low, m.high = pyo.Constraint(expr=m.x >= -m.y), pyo.Constraint(expr=m.x <= 3)
    m.objective = pyo.Objective(expr=m.b[0] * m.x + m.b[0] + m.y / 2)
    assert optimum(m) == close_to(-1)


def test_a_convex_quadratic_and_a_nonconvex_model_stay_as_written(m):
    m.objective = pyo.Objective(expr=m.x**2 + m.x * m.b[0] + m.b[0] ** 2)
    assert read_model(m, Budget()).problem.kind == "MIQP"
    for expr in (m.objective.expr, m.x * m.y + m.x * m.b[0]):
        m.objective.set_value(expr)
        assert not read_model(m, Budget()).structure.auxiliary


@pytest.mark.parametrize("small", [0, 12])
@pytest.mark.parametrize("relation", ["__eq__", "__le__"])
@pytest.mark.parametrize("height", [1, 20])
def test_one_of_many_gets_its_hull(m, height, relation, small, monkeypatch):
    monkeypatch.setattr(product, "_SMALL_GROUP", small)
    m.one = pyo.Constraint(range(height), rule=lambda m, _: getattr(sum(m.b.values()), relation)(1))
    m.floor = pyo.Constraint(expr=m.y >= 3 - m.b[0] / 2)
    m.objective = pyo.Objective(expr=(4 - 2 * m.b[0] - m.b[1]) * m.y + 3 * m.b[0])
    problem = convex_relaxation(read_model(m, Budget()).problem)
    equations = problem.basic.take(np.flatnonzero(problem.basic.lower == problem.basic.upper))
    assert [-1, 1, 1, 1] in [sorted(row[row != 0]) for row in equations.functions.linear.toarray()]
    assert optimum(m) == close_to(8)


@pytest.mark.parametrize("options", [{}, {"method": "pieces"}, {"best": "all"}])
def test_products_change_no_label(m, options):
    members = {"plain": m.x + 1, "switched": m.b[0] * m.x + m.b[1] * m.y + m.b[0] / 2}
    m.objective = pyo.Objective(expr=minimum(members))
    m.apart = pyo.Constraint(expr=(m.x - 1) * m.y == 0)
    results = solve(m, subsolver="highs", **options)
    assert (results.ulo.piece, list(results.ulo.piece_bounds)) == ("switched", [*members])
    assert results.ulo.piece_bounds["switched"] == close_to(-1.5)
    assert results.ulo.piece_bounds["plain"] <= -1 + 1e-6
    expected = [-1.5, -1][: 2 if "best" in options else 1]
    assert [entry.value for entry in results.ulo.ranking] == close_to(expected)


@pytest.mark.parametrize(
    ("relation", "best"),
    [
        (lambda m: m.x * m.y == 0, 5),
        (lambda m: 3 * m.y * (m.x + 2) <= 0, 5),
        (lambda m: (m.x - 1) * (m.y - 3) <= 0, 8),
        (lambda m: -(m.x - 1) * (m.y - 1) >= 0, 6),
        (lambda m: (m.x - 1) * (m.y - 2) * (m.x - m.y) == 0, 8),
        (lambda m: abs(m.x - 3) * m.y == 0, 7),
    ],
)
def test_the_sign_of_a_product(m, relation, best):
    m.apart = pyo.Constraint(expr=relation(m))
    m.objective = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    assert optimum(m) == close_to(best)


CONDITIONS = {
    "two inequalities": (lambda x, g: complements(x >= 1, g >= 0), lambda c: max(1, c)),
    "turned round": (lambda x, g: complements(g <= 0, x <= 2), lambda c: min(2, c)),
    "a range": (lambda x, g: complements(pyo.inequality(1, x, 2), g), lambda c: np.clip(c, 1, 2)),
    "a range last": (lambda x, g: (g, pyo.inequality(1, x, 2)), lambda c: np.clip(c, 1, 2)),
    "an equation": (lambda x, g: complements(x, g == 0), lambda c: c),
}


@pytest.mark.parametrize("transformed", [False, True])
@pytest.mark.parametrize("name", CONDITIONS)
def test_complementarity_projects_onto_its_bounds(name, transformed):
    condition, projection = CONDITIONS[name]
    centres = [-3, 1.5, 6]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(centres, bounds=(-9, 9) if transformed else None)
    m.rest = Complementarity(centres, rule=lambda m, c: condition(m.x[c], m.x[c] - c))
    m.objective = pyo.Objective(expr=m.x[-3] - m.x[6])
    if transformed:
        pyo.TransformationFactory("ulo.to_gdp").apply_to(m)
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
        pyo.SolverFactory("highs").solve(m)
    else:
        assert solve(m).ulo.piece is None
    assert [m.x[c].value for c in centres] == close_to(list(map(projection, centres)))


def test_complementarity_in_a_disjunct_and_deactivated(m):
    m.either = Disjunction(expr=[[], [m.x + m.y <= 3]])
    first = m.either.disjuncts[0]
    first.apart = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.objective = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    assert optimum(m) == close_to(5)
    first.apart.deactivate()
    assert optimum(m) == close_to(9)


def test_complementarity_is_given_two_bounds_as_the_message_says(m):
    m.objective = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    m.apart = Complementarity(expr=complements(m.x >= 0, m.y))
    with pytest.raises(StructureError, match=r"'apart'.*two inequalities"):
        solve(m)
    m.apart.set_value(complements(m.x >= 0, m.y >= 0))
    assert optimum(m) == close_to(5)


def test_a_conflict_names_the_bounds_that_make_values_few(m):
    m.objective = pyo.Objective(expr=m.x)
    m.much = pyo.Constraint(expr=m.n * m.y >= 17)
    conflict = solve(m, conflict=True).ulo.conflict
    assert {each.name for each in conflict} == {"much", "n", "y"}


@needs("pyscipopt")
def test_a_ranking_leaves_a_product_without_bounds_to_scip(m):
    m.x.bounds = None, None
    m.objective = pyo.Objective(expr=minimum(m.x**2 + 1, m.x**2 + m.b[0] * (m.x - 1)))
    m.low = pyo.Constraint(expr=m.b[0] * m.x >= -0.25)
    found = [(entry.piece, entry.value) for entry in solve(m, best=2).ulo.ranking]
    assert found == [(1, close_to(1 / 16 - 1.25, 1e-5)), (0, close_to(1, 1e-5))]
