"""Options and limits that meet: subsolvers, duals, and pieces that are hard."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import close_to, needs, solve, status

from pyomo_ulo import minimum
from pyomo_ulo.budget import Budget
from pyomo_ulo.oracle.checked import CheckedOracle
from pyomo_ulo.routes.selection import Selection
from pyomo_ulo.solver import solution


def rugged(x):
    """SCIP needs minutes for this on 60 variables."""
    slopes = np.random.default_rng(0).uniform(-1, 1, (len(x), len(x))).tolist()
    return sum(slopes[i][j] * x[i] * x[j] for i in x for j in range(i))


@pytest.fixture
def general_solves(monkeypatch):
    """The piece and the keywords of each nonconvex solve."""
    calls, original = [], CheckedOracle.solve

    def noting(self, piece, rows, **hints):
        if self.problem.is_general:
            calls.append((piece, hints))
        return original(self, piece, rows, **hints)

    monkeypatch.setattr(CheckedOracle, "solve", noting)
    return calls


@needs("pyscipopt")
def test_a_subsolvers_options_do_not_reach_its_helpers(monkeypatch):
    m, made, original = pyo.ConcreteModel(), set(), Selection._subsolver

    def noting(self, *arguments, **keywords):
        subsolver = original(self, *arguments, **keywords)
        made.add((self.name, len(subsolver.options)))
        return subsolver

    monkeypatch.setattr(Selection, "_subsolver", noting)
    m.x, m.n = pyo.Var(bounds=(1, 9)), pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.cap = pyo.Constraint(expr=m.n <= pyo.log(m.x))
    m.objective = pyo.Objective(expr=minimum(m.x - 4 * m.n, 2 * m.x - 5 * m.n))
    results = solve(m, subsolver_options={"limits/gap": 1e-7})
    assert (status(results), results.problem.upper_bound) == ("optimal", close_to(math.e - 4))
    assert made == {("scip", 1), ("highs", 0)}


@needs("pyscipopt")
@pytest.mark.parametrize("in_objective", [False, True])
def test_a_hard_piece_hides_no_easy_winner(general_solves, in_objective):
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(range(60), bounds=(-1, 1)), pyo.Var(bounds=(-4000, 4000))
    if not in_objective:
        m.either = Disjunction(expr=[[m.z >= rugged(m.x)], [m.z >= -4000]])
    m.objective = pyo.Objective(expr=minimum(rugged(m.x), m.z) if in_objective else m.z)
    results = solve(m, time_limit=60, threads=1)
    assert (status(results), results.problem.upper_bound) == ("optimal", close_to(-4000))
    assert [piece for piece, _ in general_solves] == [1]


@needs("pyscipopt")
def test_a_run_that_is_cut_short_has_the_bound_of_a_relaxation():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(60), bounds=(-1, 1))
    m.objective = pyo.Objective(expr=minimum(rugged(m.x), 2 * rugged(m.x)))
    results = solve(m, iteration_limit=0)
    assert status(results) == "maxIterations"
    assert -2 * 60 * 59 / 2 < results.problem.lower_bound < 0


@needs("pyscipopt")
def test_a_nonconvex_piece_is_not_solved_again_for_duals_that_it_cannot_have(general_solves):
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var(range(3), bounds=(-1, 1)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.objective = pyo.Objective(expr=rugged(m.x))
    assert status(solve(m)) == "optimal"
    assert not any(hints.get("duals") for _, hints in general_solves)


def test_the_duals_get_only_the_time_that_is_left(monkeypatch, caplog):
    m, limits, budget = pyo.ConcreteModel(), [], solution.Budget
    m.x, m.dual = pyo.Var(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.floor, m.objective = pyo.Constraint(expr=m.x >= 1), pyo.Objective(expr=2 * m.x)
    assert (status(solve(m, time_limit=50)), m.dual[m.floor]) == ("optimal", close_to(2))
    monkeypatch.setattr(solution, "Budget", lambda seconds: limits.append(seconds) or budget(0))
    assert (status(solve(m, time_limit=50)), len(m.dual)) == ("optimal", 0)
    assert len(limits) == 1 and limits[0] < 50
    assert "no duals: time_limit" in caplog.text


@pytest.mark.parametrize("method", ["pieces", "mixed_integer", "boxes"])
def test_before_any_solve_the_variables_bounds_give_one(method):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-1, 2)), pyo.Var(bounds=(0, 3))
    m.objective = pyo.Objective(expr=minimum(m.x, 1 - m.y) + 2 * abs(m.y - 5) + minimum(m.x, m.y))
    results = solve(m, method=method, iteration_limit=0)
    assert status(results) == "maxIterations"
    assert results.problem.lower_bound == close_to(-2 + 4 - 1)


def test_duals_when_every_variable_is_fixed():
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.x.fix(1)
    m.cap = pyo.Constraint([1, 2], rule=lambda m, k: m.x <= k)
    m.objective = pyo.Objective(expr=m.x)
    assert (status(solve(m)), list(m.dual.values())) == ("optimal", [0, 0])


@pytest.mark.parametrize("options", [{}, {"separate": lambda _: ()}])
def test_the_time_may_run_out_anywhere_in_a_model_with_jumps(options, monkeypatch):
    """The clock advances by one second each time that it is read. Two orders above 100 meet the
    need at the least price, 9 + 1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(0, 200))
    m.need = pyo.Constraint(expr=sum(m.x.values()) >= 250)
    cost = sum(pyo.Expr_if(x > 100, 9, 10) * x + abs(x) for x in m.x.values())
    m.objective = pyo.Objective(expr=cost)
    for limit in range(0, 2000, 7):
        ticks = iter(range(10**6))
        monkeypatch.setattr(Budget, "elapsed", lambda _, ticks=ticks: next(ticks))
        results = solve(m, time_limit=limit, **options)
        assert results.problem.lower_bound - 1e-3 <= 2500 <= results.problem.upper_bound + 1e-3
        if status(results) != "maxTimeLimit":
            break
    assert status(results) == "optimal"


@needs("pyscipopt")
@pytest.mark.parametrize("budget", [2391.51, 84849.3])
def test_a_large_budget_is_spent_to_the_cent(budget):
    """SCIP exceeds it by 1e-8 of itself. The shares of a Cobb-Douglas utility are its weights."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.budget = pyo.Constraint(expr=6.93 * m.x + 7.36 * m.y <= budget)
    m.utility = pyo.Objective(expr=0.57 * pyo.log(m.x) + 0.43 * pyo.log(m.y), sense=pyo.maximize)
    best = 0.57 * math.log(0.57 * budget / 6.93) + 0.43 * math.log(0.43 * budget / 7.36)
    assert (status(solve(m)), m.utility()) == ("optimal", close_to(best))
    assert m.budget.uslack() > -1e-7


@pytest.mark.parametrize(
    "cuts",
    [
        lambda x: (x[0] >= 1, x[1] >= 2),
        lambda x: ((1, x[0], None), (2, x[1], None)),
        lambda x: (3, x[0] + x[1], None),
    ],
)
def test_separate_may_return_a_tuple(cuts):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 5))
    m.objective = pyo.Objective(expr=m.x[0] + m.x[1])
    results = solve(m, separate=lambda m: cuts(m.x) if m.objective() < 3 - 1e-6 else ())
    assert (status(results), m.objective()) == ("optimal", close_to(3))
