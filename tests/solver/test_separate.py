"""The option ``separate``: generated constraints give the answers that listed ones do."""

import itertools
import math
import pickle
import threading
import time
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import (
    ALGORITHMS,
    Linear,
    check_against,
    check_bounds,
    close_to,
    fingerprint,
    needs,
    solve,
    status,
)
from withheld import check_withheld

from pyomo_ulo import AffineConstraint, StructureError, maximum, minimum
from pyomo_ulo.search.workers.coordinator import ThreadTeam


class Withheld:
    """Takes constraints out of a model, and gives back the worst few that a candidate breaks."""

    def __init__(self, constraints, most=2):
        constraints.deactivate()
        self.constraints, self.most = list(constraints.values()), most
        self.given, self.accepted, self.threads = 0, [], set()

    def __call__(self, model):
        self.threads.add(threading.current_thread())
        broken = sorted((c for c in self.constraints if c.slack() < -1e-6), key=lambda c: c.slack())
        if not broken:
            self.accepted.append(pyo.value(model.objective))
        for constraint in broken[: self.most]:
            self.given += 1
            yield constraint.expr

    def check(self, results):
        """Every value in the history is that of a point which the function accepted."""
        assert results.ulo.generated == self.given
        assert self.threads <= {threading.current_thread()}
        for record in results.ulo.history:
            value = record.upper_bound if results.ulo.sense > 0 else record.lower_bound
            assert math.isinf(value) or any(value == close_to(each) for each in self.accepted)
        for before, after in itertools.pairwise(results.ulo.history):
            assert after.upper_bound <= before.upper_bound
            assert after.lower_bound >= min(before.lower_bound, after.upper_bound)
        assert all(c.slack() >= -1e-6 for c in self.constraints if status(results) == "optimal")


def withheld(seed, **shape):
    instance = Linear.random(seed, tame=True, **shape)
    model = instance.model()
    return instance.piece_minima(), model, Withheld(model.limit, most=1 + seed % 3)


def square():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 10), initialize={1: 3})
    m.objective = pyo.Objective(expr=2 * m.x[1] + m.x[2], sense=pyo.maximize)
    return m


def is_over(m):
    return m.x[1].value + m.x[2].value > 4 + 1e-6


def cap(m):
    return [m.x[1] + m.x[2] <= 4] if is_over(m) else []


WAYS = [{"algorithm": name} for name in ALGORITHMS] + [{"method": "mixed_integer"}]


@pytest.mark.parametrize("seed", range(10))
def test_random_models_have_the_optimum_of_their_listed_form(seed):
    minima, model, separate = withheld(seed, n=4, m=20, d=3, integer=seed % 2)
    results = solve(model, separate=separate, **WAYS[seed % len(WAYS)])
    check_against(minima, model, results)
    separate.check(results)


@pytest.mark.parametrize("seed", range(8))
def test_nested_choices_against_brute_force(seed):
    assert check_withheld(seed) in ("optimal", "infeasible")


@pytest.mark.parametrize("seed", range(4))
def test_rankings_and_cutoffs(seed):
    minima, model, separate = withheld(seed, n=7, m=20, d=3, integer=seed % 2)
    levels = np.sort(minima)
    asked = {"best": 4} if seed % 3 else {"best": "all", "cutoff": levels[3:5].mean()}
    results = solve(model, separate=separate, **asked)
    assert [entry.value for entry in results.ulo.ranking] == close_to(levels[:4].tolist())
    for entry in results.ulo.ranking:
        entry.load()
        assert entry.proven
        assert entry.value == close_to(minima[entry.piece])
        assert min(c.slack() for c in separate.constraints) >= -1e-6
    check_bounds(minima, results)
    assert status(solve(model, separate=separate, cutoff=levels[0] - 0.01)) == "minFunctionValue"


def sum_of_minima(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-3, 3))
    m.limit = pyo.ConstraintList()
    for a, b in rng.normal(size=(12, 2)).tolist():
        m.limit.add(a * m.x[0] + b * m.x[1] <= 0.1)
    terms = (abs(a * m.x[0] + b * m.x[1] - 3 * c) for a, b, c in rng.normal(size=(6, 3)).tolist())
    m.objective = pyo.Objective(expr=sum(minimum([term, 2.5]) for term in terms))
    return m


@pytest.mark.parametrize("method", ["pieces", "mixed_integer", "boxes"])
def test_every_method(method):
    listed, model = sum_of_minima(1), sum_of_minima(1)
    optimum = solve(listed, algorithm="enumerate").problem.upper_bound
    results = solve(model, method=method, separate=(separate := Withheld(model.limit)))
    assert (status(results), results.ulo.method) == ("optimal", method)
    assert results.problem.upper_bound == close_to(optimum)
    assert max(record.lower_bound for record in results.ulo.history) <= optimum + 1e-6
    assert separate.given
    separate.check(results)


def test_cuts_may_break_a_symmetry_of_the_model():
    m = pyo.ConcreteModel()
    m.centre = pyo.Var(range(2), bounds=(0, 10))
    costs = (minimum((c - p) ** 2 for c in m.centre.values()) for p in (1, 2, 3, 7, 8, 9))
    m.objective = pyo.Objective(expr=sum(costs))
    for first, second in ((0, 1), (1, 0)):
        gap = m.centre[first] - m.centre[second]
        solve(m, method="boxes", separate=lambda _, gap=gap: [gap >= 1] if gap() < 0.99 else [])
        assert (m.centre[first].value, m.centre[second].value) == close_to((8, 2), 1e-3)


def test_the_function_runs_on_the_calling_thread_while_threads_solve(monkeypatch):
    handed = []
    monkeypatch.setattr(ThreadTeam, "takes", lambda _, pieces, work: not handed.append(pieces))
    minima, model, separate = withheld(3, n=12, m=30, d=4)
    results = solve(model, separate=separate, threads=2, best=8)
    assert handed
    assert [entry.value for entry in results.ulo.ranking] == close_to(np.sort(minima)[:8].tolist())
    separate.check(results)


@needs("distributed")
def test_dask():
    from distributed import Client

    minima, model, separate = withheld(3, n=8, m=20, d=3)
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        results = solve(model, separate=separate, client=client, best=3)
    assert [entry.value for entry in results.ulo.ranking] == close_to(np.sort(minima)[:3].tolist())
    separate.check(results)


@pytest.mark.parametrize("limit", [1, 4])
def test_limits_count_over_all_rounds(limit):
    minima, model, separate = withheld(0, n=6, m=40, d=5)
    results = solve(model, separate=separate, iteration_limit=limit)
    assert (status(results), results.ulo.iterations) == ("maxIterations", limit)
    check_bounds(minima, results)


def test_the_callback_can_stop_between_rounds():
    minima, model, separate = withheld(0, n=1, m=40, d=5)
    results = solve(model, separate=separate, callback=lambda record: record.iteration == 2)
    assert (status(results), results.ulo.iterations) == ("userInterrupt", 2)
    check_bounds(minima, results)


def test_a_function_that_never_ends_meets_the_time_limit():
    def endless(m):
        while True:
            time.sleep(0.01)
            yield m.x[1] <= -1

    assert status(solve(square(), separate=endless, time_limit=0.2)) == "maxTimeLimit"


def test_a_warm_start_keeps_no_constraint_of_an_earlier_function():
    m, solver = square(), pyo.SolverFactory("ulo")
    for limit in (2, 6, 4):
        total = m.x[1] + m.x[2]
        separate = lambda _, a=total, b=limit: [a <= b] if a() > b + 1e-6 else []  # noqa: E731
        solver.solve(m, separate=separate, warmstart=True)
        assert pyo.value(m.objective) == close_to(2 * limit)


SPELLINGS = {
    "relation": lambda m: [m.x[1] + m.x[2] <= 4],
    "both sides": lambda m: [4 - m.x[1] >= m.x[2]],
    "equation": lambda m: [m.x[1] + m.x[2] == 4],
    "range": lambda m: [(None, m.x[1] + m.x[2], 4), pyo.inequality(-1, m.x[1] + m.x[2], 4)],
    "one relation": lambda m: m.x[1] + m.x[2] <= 4,
    "one range": lambda m: (0, m.x[1] + m.x[2], 4),
    "arrays": lambda m: AffineConstraint(np.ones((1, 2)), m.x, upper=4),
    "slack ones too": lambda m: [AffineConstraint([[1, 1], [1, 0]], m.x, upper=[4, 99])],
    "fixed": lambda m: [m.one * m.x[1] + m.x[2] + m.one <= m.five, pyo.Constraint.Skip],
    "fixed in arrays": lambda m: [AffineConstraint([[1, 1, 1]], [*m.x.values(), m.one], upper=5)],
    "deactivated": lambda m: [m.spare],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(spelling):
    m = square()
    m.one, m.five = pyo.Var(initialize=1), pyo.Param(initialize=5, mutable=True)
    m.one.fix()
    m.spare = pyo.Constraint(expr=m.x[1] + m.x[2] <= 4)
    m.spare.deactivate()
    before = fingerprint(m)
    solve(m, separate=lambda m: SPELLINGS[spelling](m) if is_over(m) else None)
    assert (m.x[1].value, m.x[2].value) == close_to((4, 0))
    assert fingerprint(m) == before


def test_variables_that_only_the_function_uses():
    m = square()
    m.room = pyo.Var(bounds=(0, 3))

    def separate(m):
        if m.x[1].value + m.x[2].value > 1 + m.room.value + 1e-6:
            yield m.x[1] + m.x[2] <= 1 + m.room

    solve(m, separate=separate)
    assert (m.x[1].value, m.room.value) == close_to((4, 3))


def test_a_variable_that_names_the_objective_is_kept():
    m = square()
    m.t = pyo.Var()
    m.named = pyo.Constraint(expr=m.t <= maximum(m.x))
    m.objective.expr = m.t
    solve(m, separate=lambda m: [m.t <= 4] if m.t.value > 4 + 1e-6 else [])
    assert m.t.value == close_to(4)


def test_tangents_converge():
    m = square()

    def circle(m):
        if (length := math.hypot(m.x[1].value, m.x[2].value)) > 1 + 1e-7:
            yield sum(x.value * x for x in m.x.values()) <= length

    assert solve(m, separate=circle).problem.lower_bound == close_to(math.sqrt(5))


def test_duals_hold_with_the_generated_constraints_which_stay_out_of_the_suffix():
    m = square()
    m.cap = pyo.Constraint(expr=m.x[1] <= 3)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, separate=cap)
    assert dict(m.dual) == {m.cap: close_to(1)}
    (generated,) = results.ulo.working_constraints
    assert (generated.name, str(generated.expr)) == ("generated_1", "x[1] + x[2]  <=  4")
    assert pickle.loads(pickle.dumps(results)).ulo.generated == 1


def test_a_conflict_names_generated_constraints():
    m = square()
    m.floor = pyo.Constraint(expr=m.x[1] + m.x[2] >= 5)
    arrays = AffineConstraint([[1, 0], [1, 1]], m.x, upper=[50, 4])
    results = solve(m, separate=lambda m: arrays if is_over(m) else None, conflict=True)
    assert status(results) == "infeasible"
    assert sorted(member.name for member in results.ulo.conflict) == ["floor", "generated_2"]
    assert "x[1] + x[2] <= 4.0" in str(results.ulo.conflict)


def test_the_variables_get_their_values_back():
    m = square()
    solve(m, separate=cap, load_solutions=False)
    assert (m.x[1].value, m.x[2].value) == (3, None)


BAD = {
    "not linear": lambda m: [m.x[1] * m.x[2] <= 1],
    "'abs.* is not linear": lambda m: [abs(m.x[1]) <= 1],
    "of another model": lambda m: [m.x[1] + square().x[1] <= 1],
    "does not break": lambda m: [m.x[1] <= 100],
    "x.1. <= 1', which the candidate does not break": lambda m: [m.x[1] <= 1],
    "misses by only 1e-13": lambda m: [m.x[1] <= 10 - 1e-13] if m.x[1].value == 10 else [],
    "truth value": lambda m: [m.x[1].value <= 1],
    "which is no constraint": lambda m: [m.x[1] + m.x[2]],
    "'True', which is no constraint": lambda m: True,
    "NaN or infinite": lambda m: [math.nan * m.x[1] <= 1],
    "bounds are not numbers": lambda m: [pyo.inequality(m.x[2], m.x[1], 1)],
}


@pytest.mark.parametrize("message", BAD)
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_bad_constraints(message, domain):
    m = square()
    m.x.domain = domain
    before = fingerprint(m)
    with pytest.raises(StructureError, match=message):
        solve(m, separate=BAD[message])
    assert (m.x[1].value, m.x[2].value) == (3, None)
    assert fingerprint(m) == before


@pytest.mark.parametrize("option", [3, "nowhere"])
def test_the_option_must_be_a_function_or_the_name_of_one(option):
    with pytest.raises(ValueError, match="Option 'separate'"):
        solve(square(), separate=option)


def test_an_unbounded_relaxation_asks_for_bounds():
    m, records = square(), []
    m.x[2].setub(None)
    with pytest.raises(StructureError, match=r"unbounded .* bounds to 'x\[2\]'"):
        solve(m, separate=cap, callback=records.append)
    assert all(record.lower_bound <= 8 for record in records)
    m.x[2].setub(1e3)
    assert solve(m, separate=cap).problem.lower_bound == close_to(8)


def test_an_indicator_must_be_mentioned_in_the_model():
    m = square()
    m.either = Disjunction(expr=[[m.x[1] <= 1], [m.x[2] <= 1]])
    on = m.either.disjuncts[1].binary_indicator_var
    separate = lambda m: [on <= 0] if on.value > 0.5 else []  # noqa: E731
    with pytest.raises(StructureError, match="indicator of a disjunct") as error:
        solve(m, separate=separate)
    assert f"Constraint(expr=(None, {on.name}, 1e20))" in str(error.value)
    m.mention = pyo.Constraint(expr=(None, on, 1e20))
    assert solve(m, separate=separate).problem.lower_bound == close_to(12)


SUBSOLVERS = [
    "highs",
    pytest.param("scip", marks=needs("pyscipopt")),
    pytest.param("gurobi", marks=needs("gurobipy")),
]


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
def test_an_exception_reaches_the_user_as_it_is(subsolver):
    m, error = square(), KeyError("mine")
    m.x.domain = pyo.Integers

    def separate(m):
        raise error

    with pytest.raises(KeyError) as raised:
        solve(m, separate=separate, subsolver=subsolver)
    assert raised.value is error
    assert (m.x[1].value, m.x[2].value) == (3, None)


@pytest.mark.parametrize("subsolver", SUBSOLVERS)
@pytest.mark.parametrize("method", ["pieces", "mixed_integer"])
def test_integers_in_other_units(subsolver, method):
    instance = Linear.random(5, n=2, m=12, d=3, tame=True, integer=True)
    unit = np.where(instance.integer, 1, 1e4)
    instance = replace(
        instance,
        shared=instance.shared / unit,
        pieces=instance.pieces / np.append(unit, 1),
        worst=instance.worst / np.append(unit, 1),
        matrix=instance.matrix / unit,
        lower=instance.lower * unit,
        upper=instance.upper * unit,
    )
    model = instance.model()
    separate = Withheld(model.limit)
    results = solve(model, separate=separate, subsolver=subsolver, method=method)
    check_against(instance.piece_minima(), model, results)
    separate.check(results)


def test_jumps_and_logic():
    m = square()
    m.bonus = pyo.BooleanVar()
    m.earned = pyo.LogicalConstraint(expr=m.bonus.implies(pyo.land(m.x[2] >= 1)))

    m.objective.expr += pyo.ceil(m.x[2]) * 2 - pyo.Expr_if(m.x[1] >= 3.5, 5, 0)
    results = solve(m, separate=cap)
    # With k units of x[2] begun, the value tends to 9 + k, and four can be begun.
    assert (status(results), pyo.value(m.objective)) == ("optimal", close_to(13))
    assert not is_over(m)


@needs("pyscipopt")
def test_a_nonconvex_objective():
    m = square()
    m.objective.expr = m.x[1] * m.x[2]
    assert solve(m, separate=cap).problem.lower_bound == close_to(4, 1e-5)


@needs("ortools")
def test_cp_sat():
    m = square()
    m.x.domain = pyo.Integers
    m.apart = pyo.Constraint(expr=abs(m.x[1] - m.x[2]) <= 1)
    results = solve(m, separate=cap, subsolver="cpsat")
    assert (status(results), m.x[1].value, m.x[2].value) == ("optimal", 2, 2)


@pytest.mark.parametrize("solver", ["ulo", "highs"])
def test_the_function_may_solve_another_model(solver):
    m = square()
    m.x.domain = pyo.Integers

    def worst_case(m):
        inner = pyo.ConcreteModel()
        inner.u = pyo.Var([1, 2], domain=pyo.Binary)
        inner.budget = pyo.Constraint(expr=inner.u[1] + inner.u[2] <= 1)
        load = sum((1 + inner.u[k]) * m.x[k].value for k in m.x)
        inner.worst = pyo.Objective(expr=load + 1e-3 * inner.u[1], sense=pyo.maximize)
        pyo.SolverFactory(solver).solve(inner)
        if pyo.value(load) > 9.5:
            yield sum((1 + round(inner.u[k].value)) * m.x[k] for k in m.x) <= 9

    assert solve(m, separate=worst_case).problem.lower_bound == 9


@pytest.mark.parametrize("options", [{}, {"method": "mixed_integer"}, {"best": 2}])
def test_a_generated_constraint_on_a_jump_closes_the_side_behind_it(options):
    def at_least_four(m):
        if m.x.value < 4 - 1e-6:
            yield m.x >= 4

    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.objective = pyo.Objective(expr=pyo.Expr_if(m.x >= 4, 20, 0) - m.x)
    results = solve(m, separate=at_least_four, **options)
    assert (status(results), pyo.value(m.objective)) == ("optimal", close_to(10))
