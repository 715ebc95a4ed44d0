"""Values that jump: the optimum is the infimum, and Pyomo agrees at the point."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy.optimize import minimize_scalar
from support import close_to, fingerprint, needs, solve, status

from pyomo_ulo import StructureError, maximum, minimum
from pyomo_ulo.budget import Budget
from pyomo_ulo.reading.read import read_model
from pyomo_ulo.solver.landing import without_noise

If = pyo.Expr_if


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 200)), pyo.Var(bounds=(0, 200))
    m.n, m.on = pyo.Var(domain=pyo.Integers, bounds=(0, 100)), pyo.BooleanVar()
    m.p, m.rows = pyo.Param(initialize=1, mutable=True), pyo.ConstraintList()
    return m


#: The objective, the constraints and the infimum.
CASES = {
    "closed discount": lambda m: (If(m.x >= 100, 0.9 * m.x, m.x), [m.x >= 95], 90),
    "open discount": lambda m: (If(m.x > 100, 0.9 * m.x, m.x), [m.x >= 95], 90),
    "no inside": lambda m: (If(m.x > 100, 0.9 * m.x, m.x), [m.x >= 95, m.x <= 100], 95),
    "a thin inside": lambda m: (If(m.x > 100, 0, 1), [m.x == 100.000001], 0),
    "a cent inside": lambda m: (If(500 * m.x > 5e4, 0, 9) + m.x / 100, [500 * m.x <= 50000.01], 1),
    "fixed charge": lambda m: (If(m.x == 0, 0, 30 + m.x) + 3 * m.y, [m.x + m.y >= 12], 36),
    "numeric condition": lambda m: (If(m.n, 4, 9) + m.n, [], 5),
    "Boolean": lambda m: (If(m.on, m.x + 1, 2 * m.x), [m.x >= 3], 4),
    "Param": lambda m: (If(m.p > 0, m.x, m.y) * If(m.p > 2, m.y, 2), [m.x >= 3], 6),
    "tiers": lambda m: (If(m.x < 9, 9, If(m.x < 50, 8, 6)) * m.x, [m.x >= 40], 300),
    "whole loads": lambda m: (pyo.ceil(m.x / 24) - m.x / 23, [m.x <= 50], 2 - 48 / 23),
    "decimals": lambda m: (pyo.ceil((m.x + 0.1) / 0.3) - 4 * m.x, [m.x <= 0.85], 3 - 3.2),
    "floor on its bound": lambda m: (pyo.floor(m.x), [m.x >= 3], 3),
    "floor from below": lambda m: (10 * pyo.floor(m.x) - m.x, [m.x >= 3], 26),
    "rounded below": lambda m: (-pyo.floor(m.n / 49), [m.n <= 49], -1),
    "rounded above": lambda m: (pyo.ceil(0.07 * m.n) - m.n, [], -93),
    "an equation": lambda m: (m.x - 3 * m.y, [m.y == pyo.ceil(m.x / 10), m.x <= 20], -3),
    "count": lambda m: (m.x + m.y, [pyo.count_if(m.x > 4, m.y >= 7, m.x > m.y + 9) >= 2], 9),
    "opposite sides": lambda m: (pyo.count_if(m.x >= m.y, m.x <= m.y), [], 1),
    "kinks inside": lambda m: (pyo.ceil(abs(m.x - 5)) + m.y, [m.x >= 6.5], 2),
}


@pytest.mark.parametrize("name", CASES)
def test_infimum(m, name):
    objective, constraints, infimum = CASES[name](m)
    m.objective = pyo.Objective(expr=objective)
    for constraint in constraints:
        m.rows.add(constraint)
    before, results = fingerprint(m), solve(m)
    assert (status(results), pyo.value(m.objective)) == ("optimal", close_to(infimum))
    assert fingerprint(m) == before
    for record in results.ulo.history:
        assert record.lower_bound - 1e-6 <= infimum <= record.upper_bound + 1e-6
    assert results.ulo.piece is None


@pytest.mark.parametrize("boundary", [True, False])
def test_a_closure_that_is_feasible_or_unbounded_proves_neither(m, boundary):
    m.free = pyo.Var()
    m.objective = pyo.Objective(expr=m.free)
    m.rule = pyo.LogicalConstraint(expr=pyo.lor(m.x < 0, m.free >= 2) if boundary else m.x < 0)
    results = solve(m)
    assert status(results) == ("optimal" if boundary else "infeasible")
    assert all(record.upper_bound >= 2 for record in results.ulo.history)


@pytest.mark.parametrize("beside_an_empty_side", [False, True])
def test_a_point_just_inside_can_be_fixed_in_part(m, beside_an_empty_side):
    m.z = pyo.Var(bounds=(0, 9))
    m.rows.add(m.y <= 40), m.rows.add(m.z <= 5)
    m.objective = pyo.Objective(expr=3 * m.x + 2 * m.y + If(m.x + m.y > 100, 0, 500))
    if beside_an_empty_side:
        m.objective.expr += If(m.z > 5, -7, 0)
    for _ in range(2):
        assert (status(solve(m)), pyo.value(m.objective)) == ("optimal", close_to(260))
        m.x.fix()


def test_a_solvers_rounding_crosses_no_jump():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 9))
    m.objective = pyo.Objective(expr=sum(m.x.values()))
    noisy = np.array([0.599999999999988, 1e-15, 0.60000001])
    assert without_noise(read_model(m, Budget()).problem, noisy).tolist() == [0.6, 0, 0.60000001]


def test_many_empty_sides_are_not_branched_on():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(12), bounds=(0, 30))
    m.cap = pyo.Constraint(range(12), rule=lambda m, k: m.x[k] <= 20)
    m.need = pyo.Constraint(expr=sum(m.x.values()) >= 130)
    m.objective = pyo.Objective(expr=sum(If(x > 20, 0, x) for x in m.x.values()))
    results = solve(m, iteration_limit=6)
    assert (status(results), pyo.value(m.objective)) == ("optimal", close_to(130))


@pytest.mark.parametrize("method", ["mixed_integer", "pieces"])
def test_the_search_with_witnesses_keeps_the_costs_of_nested_members(m, method):
    m.rows.add(m.x <= 20)
    inner = maximum(minimum(m.y + 7, 30 - m.y), m.y - 14)
    m.objective = pyo.Objective(
        expr=If(m.x > 20, -50, 0) + minimum(abs(m.y - 3) + 9, inner + 1) - m.x / 20
    )
    results = solve(m, method=method)
    assert (status(results), results.ulo.piece) == ("optimal", (1, 0))
    assert [results.problem.lower_bound, pyo.value(m.objective)] == close_to([7, 7])


def test_integers_are_told_apart_without_a_margin():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(4), domain=pyo.Integers, bounds=(0, 9))
    m.apart = pyo.LogicalConstraint(expr=pyo.all_different(m.n) & (0.5 * m.n[0] > 1))
    m.objective = pyo.Objective(expr=sum(m.n.values()) + m.n[0])
    assert not read_model(m, Budget()).margins
    assert (status(solve(m)), pyo.value(m.objective)) == ("optimal", 9)


def test_an_atom_is_stated_once_and_only_the_way_it_is_pushed(m):
    m.objective = pyo.Objective(expr=pyo.ceil(m.x / 24) + 2 * pyo.ceil(0.5 * (m.x / 12)))
    compiled = read_model(m, Budget())
    assert (compiled.problem.integer.sum(), compiled.margins) == (1, {})
    m.objective.set_value(If(m.x <= 3, m.y, 1) + If(2 * m.x > 6, m.n, 0))
    assert len(read_model(m, Budget()).problem.choices) == 1


def test_branches_that_meet_are_a_maximum(m):
    m.objective = pyo.Objective(expr=If(m.x - 5 >= m.y, 0.3 * (m.x - 5 - m.y), 0) - m.x / 10)
    compiled = read_model(m, Budget())
    assert (compiled.problem.kind, compiled.problem.piece_count) == ("LP", 1)
    assert solve(m).problem.upper_bound == close_to(-20)


def test_a_huber_loss_is_convex_in_each_branch():
    data = [-9.0, 0.3, 1.1, 2.0, 14.0]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-20, 20))
    misses = [m.x - each for each in data]
    m.objective = pyo.Objective(expr=sum(If(abs(e) <= 1, e**2, 2 * abs(e) - 1) for e in misses))
    assert not read_model(m, Budget()).problem.is_general
    assert status(solve(m)) == "optimal"

    def loss(x):
        e = np.abs(x - np.array(data))
        return np.where(e <= 1, e**2, 2 * e - 1).sum()

    assert pyo.value(m.objective) == close_to(minimize_scalar(loss).fun)


@needs("pyscipopt")
def test_a_jump_inside_a_function(m):
    m.objective = pyo.Objective(expr=pyo.exp(pyo.ceil(m.x / 50)) - m.x / 15)
    assert status(solve(m)) == "optimal"
    assert (pyo.value(m.objective), m.x.value) == (close_to(np.e - 50 / 15), close_to(50))


@needs("pyscipopt")
def test_a_domain_in_a_disjunct_is_settled_as_the_message_says(m):
    m.objective = pyo.Objective(expr=m.x)
    m.either = Disjunction(expr=[[pyo.floor(pyo.log(m.x)) >= 1], [m.x >= 5]])
    with pytest.raises(StructureError, match=r"floor\(\).*a variable, with bounds in the domain"):
        solve(m)
    m.y.setlb(0.1)
    first = m.either.disjuncts[0]
    first.constraint[1].set_value(pyo.floor(pyo.log(m.y)) >= 1)
    first.same = pyo.Constraint(expr=m.y == m.x)
    assert (status(solve(m)), m.x.value) == ("optimal", close_to(np.e))


def test_a_ranking_is_given_bounds_as_the_message_says(m):
    m.x.setub(None)
    m.rows.add(m.x >= 2)
    m.objective = pyo.Objective(expr=minimum(m.x, 2 * m.x - 3) + If(m.x <= 4, 4 + m.x, 0))
    with pytest.raises(StructureError, match="'objective' need lower and upper bounds"):
        solve(m, best=2)
    m.x.setub(9)
    found = [(entry.piece, entry.value) for entry in solve(m, best=2).ulo.ranking]
    assert found == [(0, close_to(4)), (1, close_to(5))]


def test_the_definitions_of_atoms_are_in_no_conflict(m):
    m.objective = pyo.Objective(expr=m.x)
    m.harmless = pyo.Constraint(expr=pyo.ceil(m.x) <= 150)
    m.few = pyo.Constraint(expr=pyo.ceil(m.x) <= 3)
    m.much = pyo.Constraint(expr=m.x >= 3.5)
    assert {each.name for each in solve(m, conflict=True).ulo.conflict} == {"few", "much"}


def test_the_transformations(m):
    m.objective = pyo.Objective(expr=m.x)
    m.rule = pyo.LogicalConstraint(expr=pyo.lor(m.x > 3, m.x >= 7))
    before = fingerprint(m)
    with pytest.raises(StructureError, match=r"use ulo\.to_gdp"):
        pyo.TransformationFactory("ulo.pieces").apply_to(m)
    with pytest.raises(ValueError, match="'margin'"):
        pyo.TransformationFactory("ulo.to_gdp").apply_to(m, margin=-1)
    assert fingerprint(m) == before
    pyo.TransformationFactory("ulo.to_gdp").apply_to(m, margin=0.5)
    assert solve(m).problem.upper_bound == close_to(3.5)


def test_to_gdp_with_indexed_logic_and_a_product_that_needs_bounds(m, caplog):
    m.b, m.free = pyo.Var(domain=pyo.Binary), pyo.Var()
    m.rule = pyo.LogicalConstraint([1, 2], rule=lambda m, k: pyo.lor(m.x >= 3 * k, m.y >= 50))
    m.objective = pyo.Objective(expr=m.x + m.y + m.b * m.free)
    pyo.TransformationFactory("ulo.to_gdp").create_using(m)
    assert "give bounds to the variables in 'free'" in caplog.text
    m.free.bounds = -1, 1
    pyo.TransformationFactory("ulo.to_gdp").apply_to(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.objective) == close_to(5)
