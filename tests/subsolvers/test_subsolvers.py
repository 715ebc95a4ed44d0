"""The same models on every subsolver that supports them."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError
from pyomo.contrib.appsi.solvers import Highs as AppsiHighs
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from pyomo.gdp import Disjunction
from pyomo.opt import SolverResults, TerminationCondition
from scipy.optimize import minimize
from support import (
    ALGORITHMS,
    Linear,
    check_against,
    close_to,
    fingerprint,
    needs,
    needs_program,
    solve,
    status,
    worst_violation,
)

from pyomo_ulo import AffineConstraint, StructureError, maximum, minimum, norm
from pyomo_ulo.bench.poplp import OPTIMA, poplp
from pyomo_ulo.budget import Budget
from pyomo_ulo.oracle.attempt import Attempt
from pyomo_ulo.problem.answer import Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.reading.read import read_model
from pyomo_ulo.subsolvers.highs import HighsSubsolver
from pyomo_ulo.subsolvers.subsolver import Request

LINEAR, CONIC = {"LP", "MILP"}, {"LP", "MILP", "QP", "SOCP", "MIQP"}
SUBSOLVERS = {
    "auto": (lambda: "auto", CONIC - {"MIQP"}, ()),
    "highs": (lambda: "highs", LINEAR | {"QP"}, ()),
    "clarabel": (lambda: "clarabel", {"LP", "QP", "SOCP"}, ()),
    "gurobi": (lambda: "gurobi", CONIC, needs("gurobipy")),
    "legacy highs": (lambda: pyo.SolverFactory("highs"), LINEAR | {"QP"}, ()),
    "modern highs": (lambda: ModernFactory("highs"), LINEAR | {"QP"}, ()),
    "appsi highs": (AppsiHighs, LINEAR, ()),
    "gurobi_persistent": (lambda: "gurobi_persistent", CONIC, needs("gurobipy")),
    "gurobi_direct_minlp": (lambda: "gurobi_direct_minlp", CONIC | {"NLP"}, needs("gurobipy")),
    "scip": (lambda: "scip", CONIC | {"NLP"}, needs("pyscipopt")),
    "scip_direct": (lambda: "scip_direct", CONIC | {"NLP"}, needs("pyscipopt")),
    "glpk": (lambda: "glpk", LINEAR, needs_program("glpsol")),
    "cbc": (lambda: "cbc", LINEAR, needs_program("cbc")),
}


def base():
    """A free point in the plane, held in the square [-1, 1]^2 by 40 lazy rows."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.rows = pyo.Constraint(
        range(10), [-1, 1], "xy", rule=lambda m, k, s, v: s * m.component(v) <= 10 - k
    )
    return m


def build(objective, *rows, integer=False):
    def made():
        m = base()
        m.x.domain = pyo.Integers if integer else pyo.Reals
        m.more = pyo.ConstraintList()
        for row in rows:
            m.more.add(row(m))
        m.z = pyo.Var()
        m.objective = pyo.Objective(expr=objective(m))
        return m

    return made


def disjunctive():
    m = build(lambda m: m.x + 2 * m.y)()
    m.choice = Disjunction(expr=[[m.x >= 2], [m.y >= 0], [abs(m.x - m.y) <= 0.5, m.x >= 0]])
    return m


MODELS = {
    "LP": ("LP", build(lambda m: abs(m.x - 3) + minimum(m.y + 5, maximum(2 * m.y, -1), 1)), 1),
    "disjunction": ("LP", disjunctive, -1),
    "infeasible": ("LP", build(lambda m: minimum(m.x, m.z), lambda m: m.x + m.y >= 3), math.inf),
    "unbounded": ("LP", build(lambda m: minimum(m.x, m.z + m.y)), -math.inf),
    "MILP": (
        "MILP",
        build(lambda m: 7 + minimum(2 * m.x + m.y, -m.x), lambda m: m.x >= -0.5, integer=True),
        6,
    ),
    "no integer point": (
        "MILP",
        build(lambda m: m.x, lambda m: (0.2, m.x, 0.8), integer=True),
        math.inf,
    ),
    "QP": ("QP", build(lambda m: minimum((m.x - 3) ** 2 + m.y, (m.x + m.y - 4) ** 2, 9)), 3),
    "unbounded QP": ("QP", build(lambda m: minimum(m.x**2 + m.z, m.y)), -math.inf),
    "SOCP": ("SOCP", build(lambda m: minimum(norm([m.x - 4, m.y - 5]), 7 + m.x)), 5),
    "QCP": (
        "SOCP",
        build(lambda m: minimum(m.x + m.y, m.x), lambda m: m.x**2 + m.y**2 <= 1),
        -math.sqrt(2),
    ),
    "MIQP": ("MIQP", build(lambda m: minimum((m.x - 0.4) ** 2, 2 + m.y), integer=True), 0.16),
    "NLP": (
        "NLP",
        build(lambda m: minimum(pyo.exp(m.x) - 2 * m.x, 2 + m.x * m.y)),
        2 - 2 * math.log(2),
    ),
}
CASES = [
    pytest.param(name, model, marks=marks)
    for name, (_, kinds, marks) in SUBSOLVERS.items()
    for model, (kind, _, _) in MODELS.items()
    if kind in kinds
]


@pytest.mark.parametrize(("name", "model"), CASES)
def test_all_agree(name, model, capfd):
    """The paper's algorithms take turns, so that each meets every subsolver."""
    papers = [algorithm for algorithm in ALGORITHMS if algorithm != "auto"]
    turn = list(SUBSOLVERS).index(name) + list(MODELS).index(model)
    for algorithm in ("auto", papers[turn % len(papers)]):
        m = MODELS[model][1]()
        before = fingerprint(m)
        results = solve(m, subsolver=SUBSOLVERS[name][0](), algorithm=algorithm)
        results.ulo.piece_bounds.clear()
        check_against([MODELS[model][2]], m, results)
        assert model == "disjunction" or fingerprint(m) == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("escape", ["in no row", "in a basic row", "in lazy rows", "with another"])
@pytest.mark.parametrize("kind", ["LP", "wide LP", "MILP"])
@pytest.mark.parametrize("name", ["highs", pytest.param("gurobi", marks=needs("gurobipy"))])
def test_a_cutoff_does_not_hide_an_unbounded_piece(name, kind, escape, sign):
    """The second piece starts far above the incumbent, and falls for ever along z."""
    m = build(lambda m: minimum(m.x, 5 + m.y + sign * m.z), integer=kind == "MILP")()
    m.w = pyo.Var(range(1100 if kind == "wide LP" else 1), bounds=(0, None))
    m.spare = pyo.Constraint(expr=sum(m.w.values()) >= m.x)
    if escape == "in a basic row":
        m.basic = pyo.Constraint(expr=sign * m.z + m.x <= 3)
    elif escape == "in lazy rows":
        m.lazy = pyo.Constraint(range(30), rule=lambda m, k: sign * m.z + k * m.x <= 40)
    elif escape == "with another":
        m.basic = pyo.Constraint(expr=sign * m.z + m.w[0] == m.y)
    assert status(solve(m, subsolver=name, start_piece=0)) == "unbounded"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=entry[2]) for name, entry in SUBSOLVERS.items()]
)
def test_random_models(name):
    for seed in (0, 1, 2, 5):
        data = Linear.random(seed, integer=seed == 5 and name != "clarabel")
        model = data.model()
        check_against(data.piece_minima(), model, solve(model, subsolver=SUBSOLVERS[name][0]()))


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=entry[2])
        for name, entry in SUBSOLVERS.items()
        if "scip" not in name
    ],
)
def test_duals_and_reduced_costs_are_the_winning_pieces(name, sense):
    m = base()
    m.z, m.w = pyo.Var(bounds=(2, 5)), pyo.Var()
    m.tight = pyo.Constraint(expr=1000 * m.y >= -500)
    m.kink = pyo.Constraint(expr=abs(m.w) <= 2)
    m.objective = pyo.Objective(
        expr=sense * (4 * m.z + m.w + minimum(3 * m.y - 2 * m.x, m.x)), sense=sense
    )
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    solve(m, subsolver=SUBSOLVERS[name][0]())
    found = [
        m.dual[m.rows[9, 1, "x"]],
        m.dual[m.tight],
        m.dual[m.kink],
        m.dual[m.rows[0, 1, "x"]],
        m.rc[m.z],
        m.rc[m.x],
    ]
    assert found == close_to(sense * np.array([-2, 0.003, -1, 0, 4, 0]))


@pytest.mark.parametrize("name", ["clarabel", pytest.param("gurobi", marks=needs("gurobipy"))])
@pytest.mark.parametrize(
    ("row", "dual"),
    [
        (lambda x: norm([x]) <= 2, -1),
        (lambda x: x**2 <= 4, -1 / 4),
        (lambda x: -x - x**2 >= -2, 1 / 3),
    ],
)
def test_duals_of_curved_rows(name, row, dual):
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.row, m.objective = pyo.Constraint(expr=row(m.x)), pyo.Objective(expr=m.x)
    solve(m, subsolver=name)
    assert m.dual[m.row] == close_to(dual, 1e-4)


def test_a_milp_has_a_solution_but_no_duals():
    m = MODELS["MILP"][1]()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert (solve(m).problem.upper_bound, len(m.dual)) == (6, 0)


def test_a_milps_bound_counts_and_not_its_incumbent():
    rng = np.random.default_rng(0)
    weights, m = rng.integers(20, 99, (6, 40)), pyo.ConcreteModel()
    m.x = pyo.Var(range(40), domain=pyo.Binary)
    x = np.array(list(m.x.values()))
    m.rows = pyo.Constraint(range(6), rule=lambda m, k: weights[k] @ x <= 900)
    m.objective = pyo.Objective(expr=minimum(-weights.sum(axis=0) @ x, 0))
    results = solve(m, subsolver_options={"mip_rel_gap": 0.2})
    assert status(results) == "feasible"
    assert results.problem.lower_bound < results.problem.upper_bound - 1


def test_a_small_minimum_under_a_large_constant():
    for name in ("highs", "clarabel"):
        m = build(lambda m: (m.z - 1e5) ** 2 + (m.z - 1e5 - 2) ** 2 + m.x)()
        assert solve(m, subsolver=name).problem.lower_bound == close_to(1)


def test_clarabel_stands_behind_highs():
    m = MODELS["QP"][1]()
    results = solve(m, subsolver="highs", subsolver_options={"qp_iteration_limit": 0})
    assert (status(results), results.problem.upper_bound) == ("optimal", close_to(3))


def test_a_long_lp_heeds_ctrl_c():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x = pyo.Var(range(300), bounds=(-1, 1))
    m.rows = AffineConstraint(rng.normal(size=(400, 300)), m.x, upper=1)
    m.objective = pyo.Objective(expr=sum(m.x.values()))
    problem, budget = read_model(m, Budget()).problem, Budget()
    highs = HighsSubsolver(Core.of(problem), {}, budget)
    request = Request(problem.piece(0), np.arange(problem.lazy_count))
    budget.interrupted = True
    assert highs.solve(request).status is Status.STOPPED
    budget.interrupted = False
    assert highs.solve(request).status is Status.SOLVED


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=entry[2]) for name, entry in SUBSOLVERS.items()]
)
def test_no_retry_hides_a_fault_of_the_adapter(name, monkeypatch):
    endings, attempt = [], Attempt.solve
    monkeypatch.setattr(Attempt, "solve", lambda *a: endings.append(attempt(*a)) or endings[-1])
    solve(disjunctive(), subsolver=SUBSOLVERS[name][0](), algorithm="classic")
    assert endings and not [end.message for end in endings if end.status is Status.FAILED]


def test_refusals_name_the_remedy():
    with pytest.raises(StructureError, match=r"integer variables \(see 'x'\).*subsolver='auto'"):
        solve(MODELS["MILP"][1](), subsolver="clarabel")
    for name in ("highs", "clarabel"):
        with pytest.raises(ApplicationError, match="does not accept the subsolver option speed=1"):
            solve(MODELS["LP"][1](), subsolver=name, subsolver_options={"speed": 1})


@needs("gurobipy")
def test_gurobis_limited_licence_solves_easy_and_says_where_it_ends():
    model = poplp("easy", 5).array_model()
    assert solve(model, subsolver="gurobi").problem.upper_bound == close_to(OPTIMA["easy", 5])
    try:
        solve(model, subsolver="gurobi", algorithm="enumerate", iteration_limit=1)
    except ApplicationError as error:
        assert "size-limited licence" in str(error)
    else:
        pytest.skip("this Gurobi licence has no size limit")


def test_a_users_solver_object_keeps_its_options():
    solver = pyo.SolverFactory("highs", options={"presolve": "off"})
    solve(MODELS["LP"][1](), subsolver=solver, time_limit=50, subsolver_options={"random_seed": 3})
    assert (solver.options.value(), solver.config.time_limit) == ({"presolve": "off"}, None)


class LocalSolver:
    """SciPy's SLSQP behind Pyomo's legacy interface."""

    def solve(self, model, **_):
        variables = list(model.component_data_objects(pyo.Var))

        def at(x, function):
            for variable, value in zip(variables, x, strict=True):
                variable.set_value(float(value), skip_validation=True)
            return function()

        rows = list(model.component_data_objects(pyo.Constraint, active=True))
        found = minimize(
            at, [v.value or 0 for v in variables], (model.objective,), "SLSQP",
            bounds=[v.bounds for v in variables], tol=1e-12,
            constraints={"type": "ineq", "fun": lambda x: at(x, lambda: [r.slack() for r in rows])},
        )  # fmt: skip
        at(found.x, model.objective)
        results = SolverResults()
        results.solver.termination_condition = TerminationCondition.locallyOptimal
        return results


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_local_solver_proves_nothing_unless_the_model_is_convex(algorithm):
    m = build(lambda m: minimum(pyo.exp(m.x) - 2 * m.x, 3 + m.y), lambda m: m.x >= -5)()
    m.x.bounds = m.y.bounds = -2, 2
    results = solve(m, subsolver=LocalSolver(), algorithm=algorithm)
    assert (status(results), results.problem.lower_bound) == ("feasible", -math.inf)
    assert not pyo.check_optimal_termination(results)
    assert not results.ulo.locally_optimal
    assert pyo.value(m.objective) == close_to(2 - 2 * math.log(2))
    assert worst_violation(m) < 1e-6
    assert (
        status(solve(m, subsolver=LocalSolver(), algorithm=algorithm, assume_convex=True))
        == "optimal"
    )
    m.objective.expr = minimum((m.x - 3) ** 2, 9 + m.y)  # convexity can be verified
    assert solve(m, subsolver=LocalSolver(), algorithm=algorithm).problem.lower_bound == close_to(4)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_local_solvers_infeasible_is_no_proof(algorithm):
    class GivesUp:
        def solve(self, model, **_):
            results = SolverResults()
            results.solver.termination_condition = TerminationCondition.infeasible
            return results

    m = build(lambda m: minimum(m.x, m.y), lambda m: pyo.sin(m.x) >= 0.5)()
    results = solve(m, subsolver=GivesUp(), algorithm=algorithm)
    assert (status(results), results.problem.lower_bound) == ("noSolution", -math.inf)
