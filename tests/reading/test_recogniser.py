"""Forms of model whose optimum can be seen by hand."""

import functools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.gdp import Disjunct, Disjunction
from support import ALGORITHMS, close_to, fingerprint, needs, solve, status, worst_violation

from pyomo_ulo import StructureError, maximum, minimum, norm
from pyomo_ulo.budget import Budget
from pyomo_ulo.reading.compiling.compiler import compile_structure
from pyomo_ulo.reading.expressions.shapes import Shapes
from pyomo_ulo.reading.recognising.recogniser import recognise


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-1, 2)), pyo.Var(bounds=(-3, 4))
    m.p = pyo.Param(initialize=2, mutable=True)
    return m


OBJECTIVES = {
    "shared": (lambda m: 5 + m.x + minimum(m.x, m.y), 1, 1),
    "negated maximum": (lambda m: -maximum(m.x, m.y), -4, 1),
    "factors": (lambda m: -(m.p * (-3 * minimum(m.x, m.y)) / 4), -4.5, 1),
    "nested": (lambda m: minimum(m.x, 1 + minimum({"a": m.x, "b": m.y})), -2, (1, "b")),
    "sum": (lambda m: minimum(m.x, m.y) + minimum(-m.x, 3), -5, (1, 0)),
    "pyomo's own": (lambda m: MinExpression((m.x, MaxExpression((m.y, -2)))), -2, 1),
    "convex maximum": (lambda m: maximum(m.x, 1 - m.x), 0.5, None),
    "convex abs": (lambda m: abs(m.x - 3) + minimum(m.y, 0), -2, 0),
    "concave abs": (lambda m: -abs(m.y - 1), -4, "-"),
    "nested maxima": (lambda m: maximum(abs(m.x - 5), 2 * maximum(m.y + 5, 0)), 4, None),
    "one minimum twice": (lambda m: 3 * (e := minimum(m.x, m.y)) - e, -6, 1),
    "zero weight": (lambda m: m.x + (m.p - 2) * minimum(m.x, m.y), -1, None),
    "constants": (lambda m: m.x + minimum({"a": 3, "b": m.p}), 1, "b"),
    "constant factor": (lambda m: minimum(m.p, 7) * m.y, -6, None),
    "squares": (lambda m: minimum((m.x - 3) ** 2, (m.y - 6) ** 2), 1, 0),
    "expanded": (lambda m: m.x * m.x + m.x * m.y + m.y * m.y - 3 * m.y, -3, None),
    "convex in sum": (lambda m: 2 * m.x**2 + minimum(-(m.x**2) + m.x, m.x), -0.25, 0),
    "norm": (lambda m: norm([m.x - 5, m.y - 8]), 5, None),
    "root": (lambda m: minimum(pyo.sqrt(9 + 4 * (m.x - 4) ** 2), 6), 5, 0),
    "power": (lambda m: ((m.x - 5) ** 2 + (m.y - 8) ** 2) ** 0.5, 5, None),
    "squared norm": (lambda m: norm([m.x - 5, m.y - 8]) ** 2, 25, None),
    "norms 1, inf": (
        lambda m: norm([m.x - 5, m.y - 8], 1) + norm([m.x - 5, m.y - 8], math.inf),
        11,
        None,
    ),
}


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("transformed", [False, True])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_objectives(m, name, sense, transformed):
    build, value, piece = OBJECTIVES[name]
    m.named = pyo.Expression(expr=build(m))
    m.objective = pyo.Objective(expr=int(sense) * m.named, sense=sense)
    if transformed:
        pyo.TransformationFactory("ulo.pieces").apply_to(m)
    before = fingerprint(m)
    results = solve(m)
    assert (status(results), results.ulo.piece) == ("optimal", piece)
    assert pyo.value(m.named) == close_to(value)
    assert results.problem.lower_bound == close_to(int(sense) * value)
    assert results.problem.upper_bound == close_to(int(sense) * value)
    assert fingerprint(m) == before


CONSTRAINTS = {
    "maximum": (lambda m: maximum(m.x, m.y) <= 1, 2),
    "long maximum": (lambda m: maximum(m.x + m.y - k for k in range(9)) <= 1, 1),
    "minimum": (lambda m: minimum(-m.x, 1 - m.y) >= 0, 1),
    "abs": (lambda m: abs(m.x) + abs(m.y) <= m.p, 2),
    "ball": (lambda m: norm([m.x, m.y]) <= 1, math.sqrt(2)),
    "quadratic": (lambda m: 2 - m.x**2 - m.y**2 >= 0, 2),
    "squared cone": (lambda m: m.x**2 + m.y**2 <= 2 * m.t**2, 2),
    "range": (lambda m: pyo.inequality(0, m.x + m.y, m.p), 2),
    "equality": (lambda m: m.y == -2 * m.x, 1),
    "constant minimum": (lambda m: m.x + m.y == minimum(m.p, 3) + 0 * m.x, 2),
}


@pytest.mark.parametrize("transformed", [False, True])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints(m, name, transformed):
    build, value = CONSTRAINTS[name]
    m.t = pyo.Var(bounds=(0, 1))
    m.row = pyo.Constraint(expr=build(m))
    m.objective = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    if transformed:
        pyo.TransformationFactory("ulo.pieces").apply_to(m)
    assert status(solve(m)) == "optimal"
    assert pyo.value(m.objective) == close_to(value)
    assert worst_violation(m) < 1e-6


def test_a_maximum_that_all_pieces_use_has_one_lazy_epigraph(m, capsys):
    m.worst = pyo.Expression(expr=maximum(k * m.x - k**2 for k in range(30)))
    m.objective = pyo.Objective(expr=minimum(m.worst + k * m.y for k in range(5)))
    solve(m, tee=True)
    assert pyo.value(m.objective) == close_to(-12)
    assert "30 lazy: derived (30)" in capsys.readouterr().out


def test_params_and_fixed_variables_are_read_afresh(m):
    m.objective = pyo.Objective(expr=m.p * minimum(m.x, m.y))
    solver = pyo.SolverFactory("ulo")
    assert solver.solve(m).problem.upper_bound == -6
    m.y.fix(0)
    assert solver.solve(m).problem.upper_bound == -2
    m.y.unfix()
    m.p = -1  # the minimum is now on the convex side
    assert solver.solve(m).problem.upper_bound == -2


def test_a_dense_matrix_is_read_exactly():
    matrix = np.random.default_rng(0).uniform(1, 2, (60, 20))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20))
    m.rows = pyo.Constraint(
        range(60), rule=lambda m, j: sum(a * m.x[k] for k, a in enumerate(matrix[j].tolist())) <= 1
    )
    shapes = Shapes()
    problem = compile_structure(recognise(m, shapes=shapes), shapes, Budget()).problem
    read = problem.lazy.functions.linear.toarray() / problem.lazy.upper[:, None]
    assert np.array_equal(read, matrix)


def test_blocks(m, capsys):
    m.b = pyo.Block(range(40))
    for k, block in m.b.items():
        block.floor = pyo.Constraint(expr=m.y >= -k / 10 - 1)
    m.b[0].deactivate()
    m.alias = pyo.Reference(m.b[:].floor)
    m.objective = pyo.Objective(expr=minimum(m.x, m.y))
    m.b[0].floor.deactivate()
    results = solve(m, tee=True)
    assert m.y.value == close_to(-1.1)
    assert m.b[1].floor in results.ulo.working_constraints
    assert len(results.ulo.working_constraints) < 39
    assert "39 lazy: b[*].floor (39)" in capsys.readouterr().out


def test_sub_block(m):
    m.outside = pyo.Constraint(expr=m.y >= 0)
    m.b = pyo.Block()
    m.b.objective = pyo.Objective(expr=minimum(m.x, m.y))
    assert solve(m.b).problem.upper_bound == m.y.value == -3


@pytest.mark.parametrize("lazy", [lambda m: ["one"], lambda m: m.one, lambda m: "one"])
def test_lazy_overrides(m, lazy):
    m.one = pyo.Constraint(expr=m.y >= -2)
    m.many = pyo.Constraint([1, 2], rule=lambda m, k: m.x >= -k / 4)
    m.objective = pyo.Objective(expr=minimum(m.x, m.y))
    assert solve(m, lazy=lazy(m)).ulo.working_constraints == [m.one]
    assert solve(m, lazy=[]).ulo.working_constraints == []
    assert pyo.value(m.objective) == -2


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_no_objective_and_no_variables(m, algorithm):
    assert status(solve(m, algorithm=algorithm)) == "optimal"
    m.rows = pyo.Constraint(range(30), rule=lambda m, k: m.x + m.y >= k / 6)
    assert status(solve(m, algorithm=algorithm)) == "optimal"
    assert worst_violation(m) < 1e-9
    m.x.fix(0), m.y.fix(0)
    assert status(solve(m, algorithm=algorithm)) == "infeasible"


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("floor", "value"), [(None, -5), (-4, -3), (-9, -5)])
def test_variable_above_a_minimum(m, algorithm, floor, value):
    m.t = pyo.Var(bounds=(floor, None))
    m.link = pyo.Constraint(expr=2 * m.t >= minimum({"x": 2 * m.x, "y": 4 * m.y}))
    m.objective = pyo.Objective(expr=m.t + 1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, algorithm=algorithm)
    assert (results.ulo.piece, m.t.value + 1, results.problem.lower_bound) == ("y", value, value)
    assert worst_violation(m) < 1e-9
    assert m.dual[m.link] == (0 if floor == -4 else -0.5)


def test_variable_below_a_maximum_that_is_also_used_elsewhere(m):
    m.t = pyo.Var()
    m.link = pyo.Constraint(expr=m.t <= maximum(m.x, m.y))
    m.other = pyo.Constraint(expr=m.t + m.y <= 5)
    m.objective = pyo.Objective(expr=m.t, sense=pyo.maximize)
    assert (solve(m).ulo.piece, m.t.value) == (1, 2.5)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_disjunction(m, algorithm):
    m.d = Disjunct(["impossible", "dear", "best", "banned"])
    m.d["impossible"].row = pyo.Constraint(expr=m.x >= 3)
    m.d["dear"].row = pyo.Constraint(expr=m.y == -3)
    m.d["best"].row = pyo.Constraint(expr=abs(m.y) <= 2)
    m.d["banned"].indicator_var.fix(False)
    m.choice = Disjunction(expr=list(m.d.values()))
    m.objective = pyo.Objective(expr=m.y + 5 * m.d["dear"].binary_indicator_var)
    results = solve(m, algorithm=algorithm)
    assert (results.ulo.piece, pyo.value(m.objective)) == ("best", -2)
    assert [d.indicator_var.value for d in m.d.values()] == [False, False, True, False]
    assert results.ulo.piece_bounds["impossible"] >= -2
    m.d["dear"].indicator_var.fix(True)
    assert solve(m, algorithm=algorithm).problem.upper_bound == 2
    m.y.setlb(0)
    assert status(solve(m, algorithm=algorithm)) == "infeasible"


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_one_unbounded_disjunct_among_infeasible_and_finite_ones(algorithm):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.choice = Disjunction(expr=[[m.y >= 1, m.y <= 0], [m.x >= 0], [m.y >= 5]])
    m.objective = pyo.Objective(expr=m.x)
    assert status(solve(m, algorithm=algorithm)) == "unbounded"
    m.cap = pyo.Constraint(range(20), rule=lambda m, k: m.y <= 4 + k)
    assert (status(solve(m, algorithm=algorithm)), m.x.value) == ("optimal", 0)


@pytest.mark.parametrize(
    ("step", "value"),
    [
        (lambda m, e: e + m.y / 1000, -7),
        (lambda m, e: e / 2 + e / 2, -1),
        (lambda m, e: minimum(e, m.y), -3),
        (lambda m, e: maximum(e, m.y + 3), 0),
    ],
)
def test_named_expressions_2000_deep(m, step, value):
    m.e = pyo.Expression(range(2001))
    m.e[0] = m.x
    for k in range(2000):
        m.e[k + 1] = step(m, m.e[k])
    m.objective = pyo.Objective(expr=minimum(m.e[2000], 5))
    results = solve(m)
    assert (status(results), results.problem.upper_bound) == ("optimal", close_to(value))


def test_ordinary_input(m):
    labels = ["größe", ("a", 1), 3]
    m.unused, m.loser, m.slack = pyo.Var(), pyo.Var(bounds=(2, 3)), pyo.Var()
    m.rows = pyo.ConstraintList()
    for scale in (1e-6, 1, 1, np.float32(1e6)):
        m.rows.add(scale * m.y >= -2 * scale)
    m.rows.add(m.y >= 0).deactivate()
    m.rows.add(m.p <= 5)
    m.rows.add(m.slack >= 10 + m.x)
    m.rows.add(pyo.Constraint.Feasible)
    m.rows.add((None, m.x, math.inf))
    costs = dict(
        zip(labels, [np.array([2, 1]) @ np.array([m.y, np.int64(1)]), m.loser, 4.0], strict=True)
    )
    m.objective = pyo.Objective(expr=minimum(costs))
    results = solve(m, start_piece=("a", 1))
    assert (results.ulo.piece, pyo.value(m.objective)) == ("größe", close_to(-3))
    assert m.unused.value is None
    assert worst_violation(m) < 1e-6


@pytest.mark.parametrize("algorithm", ["auto", "classic"])
def test_1000_tied_pieces(m, algorithm):
    m.objective = pyo.Objective(expr=minimum([m.x + m.y] * 1000))
    results = solve(m, algorithm=algorithm)
    assert (status(results), results.problem.lower_bound) == ("optimal", close_to(-4))


@pytest.mark.parametrize("size", [150, 1600])
def test_large_sparse_quadratic(size):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size))
    coupling = sum(m.x[k] * m.x[k + 1] for k in range(size - 1))
    weight = m.weight = pyo.Param(initialize=1, mutable=True)
    m.objective = pyo.Objective(expr=sum(2 * x * x - x for x in m.x.values()) + weight * coupling)
    hessian = 4 * np.eye(size) + np.eye(size, k=1) + np.eye(size, k=-1)
    solve(m)
    assert pyo.value(m.objective) == close_to(-np.linalg.solve(hessian, np.ones(size)).sum() / 2)
    m.weight = 2.1
    with pytest.raises(StructureError, match="nonconvex"):
        solve(m, subsolver="clarabel")


@needs("pyscipopt")
def test_concave_norm_and_nonconvex_quadratic_go_to_a_global_solver(m):
    m.objective = pyo.Objective(expr=minimum(-norm([m.x, m.y]), m.x * m.y + 1))
    results = solve(m)
    assert (status(results), results.problem.lower_bound) == ("optimal", close_to(-5))


def random_tree(rng, m, depth, shared):
    if depth == 0:
        return [m.x, m.y, m.z, m.p, 1.5, 2 * m.x - m.y, *shared][rng.integers(6 + len(shared))]
    a, b = (random_tree(rng, m, rng.integers(depth), shared) for _ in range(2))
    a, b = (m.p * 0 + e if isinstance(e, float) else e for e in (a, b))
    forms = [
        lambda: a + b, lambda: a - b, lambda: -a, lambda: -2 * a, lambda: a * m.p, lambda: a / m.z,
        lambda: minimum(a, b), lambda: minimum(a, b, m.y), lambda: maximum(a, b), lambda: abs(a),
        lambda: a * b, lambda: a**2, lambda: norm([a, b]), lambda: pyo.sin(a), lambda: a + b,
    ]  # fmt: skip
    result = forms[rng.integers(len(forms))]()
    if rng.random() < 0.3:
        m.named[len(shared)] = result
        shared.append(result := m.named[len(shared)])
    return result


def test_random_trees_are_reproduced():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        m = pyo.ConcreteModel()
        m.x, m.y, m.z = pyo.Var(), pyo.Var(), pyo.Var()
        m.z.fix(-0.5)
        m.p, m.named = pyo.Param(initialize=-3, mutable=True), pyo.Expression(pyo.Any)
        tree = functools.partial(random_tree, rng, m, 5, [])
        m.objective = pyo.Objective(
            expr=tree() + tree(), sense=[pyo.minimize, pyo.maximize][seed % 2]
        )
        shapes = Shapes()
        compiled = compile_structure(recognise(m, shapes=shapes), shapes, Budget())
        for _ in range(3):
            m.x.value, m.y.value = rng.normal(size=2).tolist()
            for _, node, variable in compiled.structure.lifted:
                variable.value = pyo.value(node)
            point = np.array([v.value or 0.0 for v in compiled.variables])
            least = compiled.problem.best_piece(point)[0]
            assert int(m.objective.sense) * least == close_to(pyo.value(m.objective), 1e-8), seed


def test_variable_above_a_shared_term_and_a_minimum(m):
    m.t = pyo.Var()
    m.link = pyo.Constraint(expr=m.t >= 2 * m.x + minimum(m.y, 1))
    m.objective = pyo.Objective(expr=m.t - m.x)
    assert (solve(m).ulo.piece, m.t.value, m.x.value) == (0, -5, -1)
