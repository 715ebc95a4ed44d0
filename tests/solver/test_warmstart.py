"""A warm solve gives the cold answer after any edit, reads little, and holds on to nothing."""

import copy
import gc
import math
import os
import pickle
import re
import weakref

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from support import close_to, fingerprint, solve, status, worst_violation

from pyomo_ulo import AffineConstraint, StructureError, maximum, minimum
from pyomo_ulo.reading.in_bulk import bulk
from pyomo_ulo.reading.in_bulk.affine_sums import Sums

SEEDS = int(os.environ.get("WARM_SEEDS", "4"))
ROUTES = {
    "pieces": {"method": "pieces"},
    "mixed_integer": {"method": "mixed_integer"},
    "boxes": {"method": "boxes"},
    "auto": {},
    "ranking": {"best": 3},
    "classic": {"algorithm": "classic"},
}


class Edited:
    """A random model with Params in every position, and the edits that a user may make to it."""

    def __init__(self, seed, pieces=20, rows=70, width=3):
        self.random = random = np.random.default_rng(seed)
        self.m = m = pyo.ConcreteModel()
        m.reach = pyo.Param(initialize=4, mutable=True)
        m.omega = pyo.Param(initialize=0.3, mutable=True)
        m.tilt = pyo.Param(
            range(4), initialize=dict(enumerate(random.normal(size=4))), mutable=True
        )
        m.cap = pyo.Param(range(rows), initialize=lambda *_: random.uniform(1, 3), mutable=True)
        m.x = pyo.Var(range(width), bounds=(-m.reach, m.reach))
        m.shared = pyo.Expression(expr=self.line())
        m.cost = pyo.Expression(range(pieces), rule=lambda *_: self.line() + random.normal())
        m.limit = pyo.Constraint(range(rows), rule=lambda m, j: self.body(j) <= m.cap[j])
        m.cuts = pyo.ConstraintList()
        m.part = pyo.Block(range(20), rule=self.fill)
        caps = [2 * m.cap[j] for j in range(5)]
        m.arrays = AffineConstraint(random.normal(size=(5, width)), m.x, upper=caps)
        m.obj = pyo.Objective(expr=m.omega * maximum(m.cost) + (1 - m.omega) * minimum(m.cost))

    def line(self):
        slopes = self.random.normal(size=len(self.m.x)).round(2).tolist()
        return sum(a * x for a, x in zip(slopes, self.m.x.values(), strict=True))

    def body(self, j):
        m, line = self.m, self.line()
        return [line, line + m.tilt[j % 4] * m.x[0], line + m.shared / 2, m.tilt[0] * line][j % 4]

    def fill(self, block, *_):
        block.row = pyo.Constraint(expr=self.line() <= 2.5)

    def any_of(self, component):
        members = list(component.values())
        return members[self.random.integers(len(members))]

    def edit_limits(self):
        for cap in self.m.cap.values():
            cap.value *= self.random.uniform(0.7, 1.4)

    def edit_omega(self):
        self.m.omega = self.random.choice([0, 1, *self.random.uniform(-0.2, 1.2, 4)])

    def edit_coefficient(self):
        self.any_of(self.m.tilt).value = self.random.choice([0, *self.random.normal(size=3)])

    def edit_reach(self):
        self.m.reach = self.random.uniform(0.2, 4)

    def edit_bound(self):
        self.any_of(self.m.x).setlb(self.random.choice([-3, -0.1, 0.15]))

    def edit_fixing(self):
        x = self.any_of(self.m.x)
        if x.fixed and self.random.random() < 0.6:
            x.unfix()
        elif sum(not other.fixed for other in self.m.x.values()) > 1:
            x.domain = pyo.Reals
            x.fix(self.random.uniform(0.15, 0.2))

    def edit_domain(self):
        if not (x := self.any_of(self.m.x)).fixed:
            x.domain = [pyo.Reals, pyo.Integers, pyo.NonNegativeReals][self.random.integers(3)]

    def edit_value(self):
        if not (x := self.any_of(self.m.x)).fixed:
            value = [None, 1e30, -7.5, math.nan][self.random.integers(4)]
            x.set_value(value, skip_validation=True)

    def edit_shared_expression(self):
        self.m.shared = abs(self.line()) if self.random.random() < 0.2 else self.line()

    def edit_piece(self):
        self.any_of(self.m.cost).set_value(self.line() - self.random.uniform(0, 4))

    def edit_added_row(self):
        for _ in range(self.random.choice([1, 20])):
            self.m.cuts.add(self.line() <= self.random.uniform(-0.05, 2))

    def edit_row(self):
        row, line = (
            self.any_of(self.m.limit if self.random.random() < 0.7 else self.m.arrays),
            self.line(),
        )
        row.set_value(line == 0.1 if self.random.random() < 0.2 else line <= 0.2)

    def edit_right_sides(self):
        for row in self.m.limit.values():
            row.set_value(row.body <= self.random.uniform(0.5, 3))

    def edit_deleted_rows(self):
        for _ in range(min(5, len(self.m.limit) - 1)):
            del self.m.limit[self.any_of(self.m.limit).index()]

    def edit_deactivated_rows(self):
        for row in [*self.m.limit.values(), *self.m.arrays.values(), *self.m.cuts.values()]:
            (row.activate if self.random.random() < 0.6 else row.deactivate)()

    def edit_deactivated_component(self):
        component = [self.m.limit, self.m.arrays, self.m.cuts, self.m.part][self.random.integers(4)]
        (component.deactivate if component.active else component.activate)()

    def edit_blocks(self):
        self.any_of(self.m.part).deactivate()
        self.m.del_component("extra")
        self.m.extra = pyo.Block(range(self.random.integers(1, 30)), rule=self.fill)

    def edit_variable(self):
        m = self.m
        m.add_component(
            f"y{m.nvariables()}_{self.random.integers(10**9)}", y := pyo.Var(bounds=(-1, 1))
        )
        m.cuts.add(self.line() <= y)
        m.obj.expr += y / 4

    def edit_objective(self):
        m, sense = self.m, self.m.obj.sense
        m.del_component(m.obj)
        second = minimum(self.line(), self.line(), 0.5)
        m.obj = pyo.Objective(expr=m.omega * minimum(m.cost) + second, sense=sense)

    def edit_sense(self):
        self.m.obj.sense = pyo.maximize if self.m.obj.is_minimizing() else pyo.minimize


EDITS = [name for name in vars(Edited) if name.startswith("edit_")]


def check_warm(solver, model, **options):
    try:
        cold = solve(model, load_solutions=False, **options)
    except StructureError as refusal:  # by a route that does not take the model
        with pytest.raises(StructureError, match=re.escape(str(refusal))):
            solver.solve(model, warmstart=True, **options)
        return
    warm = solver.solve(model, warmstart=True, **options)
    assert status(warm) == status(cold) in ("optimal", "infeasible")
    if status(cold) == "optimal":
        optimum = close_to(cold.problem.upper_bound, 1e-5)
        assert (warm.problem.lower_bound, pyo.value(model.obj)) == (optimum, optimum)
        assert worst_violation(model) < 1e-5
        values = [[entry.value for entry in results.ulo.ranking] for results in (warm, cold)]
        assert values[0] == close_to(values[1], 1e-5)


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(bulk, "_RUN", 2 * bulk.FEWEST)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_random_sequences_of_edits(route, seed):
    edited, solver = Edited([seed, len(route)]), pyo.SolverFactory("ulo")
    check_warm(solver, edited.m, **ROUTES[route])
    for _ in range(6):
        for edit in edited.random.choice(EDITS, edited.random.integers(1, 4)):
            getattr(edited, edit)()
        check_warm(solver, edited.m, **ROUTES[route])


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("seed", range(SEEDS // 4))
def test_each_edit_where_pieces_are_screened(edit, seed):
    edited, solver = Edited(seed, pieces=150, rows=200, width=8), pyo.SolverFactory("ulo")
    solver.solve(edited.m, warmstart=True)
    for _ in range(2):
        getattr(edited, edit)()
        check_warm(solver, edited.m, method="pieces")


@pytest.mark.parametrize("seed", range(SEEDS // 2))
def test_every_pieces_bound_holds_after_the_feasible_set_grows(seed):
    edited, solver = Edited(seed, pieces=150, rows=200, width=8), pyo.SolverFactory("ulo")
    m = edited.m
    solver.solve(m, warmstart=True)
    for cap in m.cap.values():
        cap.value *= 1.5
    m.omega = 0.2
    bounds = solver.solve(m, warmstart=True).ulo.piece_bounds
    for entry in solve(m, algorithm="enumerate", best="all").ulo.ranking:
        assert bounds.pop(entry.piece) <= entry.value + 1e-6
    assert not bounds


@pytest.fixture
def read(monkeypatch):
    """The sizes of the runs of expressions that were read."""
    sizes, start = [], Sums.__init__
    monkeypatch.setattr(
        Sums, "__init__", lambda s, *a: (start(s, *a), sizes.append(len(s.is_affine)))[0]
    )
    return sizes


def test_only_what_changed_is_read_again(read):
    edited, solver = Edited(0, rows=640), pyo.SolverFactory("ulo")
    m, run = edited.m, 2 * bulk.FEWEST

    def count(edit):
        edit()
        read.clear()
        solver.solve(m, warmstart=True)
        return sum(read)

    assert count(lambda: None) == 640 + 20 + 20
    for name in ("limits", "right_sides", "coefficient", "reach", "bound", "fixing", "domain"):
        assert count(getattr(edited, f"edit_{name}")) == 0
    assert count(lambda: m.limit[100].set_value(m.x[0] <= 3)) == run
    assert count(m.limit[200].deactivate) == run - 1
    assert count(lambda: m.limit.__delitem__(300)) == run - 1
    assert count(lambda: m.cost[3].set_value(m.x[1])) == 20


def test_a_warm_search_is_shorter():
    edited, solver = Edited(0, pieces=300, rows=2000, width=20), pyo.SolverFactory("ulo")
    solver.solve(edited.m, warmstart=True, threads=1)
    edited.m.omega = 0.306
    cold, warm = solve(edited.m, threads=1), solver.solve(edited.m, warmstart=True, threads=1)
    assert warm.problem.upper_bound == close_to(cold.problem.upper_bound)
    assert 2 * warm.ulo.lower_solves + 1 <= cold.ulo.lower_solves


@pytest.mark.parametrize("method", ["pieces", "mixed_integer", "boxes"])
def test_the_variables_values_are_the_start(method):
    m = Edited(1).m
    optimum = solve(m).problem.upper_bound
    history = solve(m, warmstart=True, method=method).ulo.history
    assert next(r.upper_bound for r in history if r.upper_bound < math.inf) == close_to(optimum)


def test_a_bad_number_and_a_limit_leave_nothing_wrong_behind():
    edited, solver = Edited(2), pyo.SolverFactory("ulo")
    m = edited.m
    check_warm(solver, m)
    m.tilt[1] = math.nan
    with pytest.raises(StructureError, match=r"tilt\[1\]"):
        solver.solve(m, warmstart=True)
    m.tilt[1] = 2
    for limit in ({"time_limit": 0}, {"iteration_limit": 1}, {"cutoff": -99}, {"lazy": []}):
        edited.edit_limits()
        solver.solve(m, warmstart=True, **limit)
        check_warm(solver, m)


def test_one_solver_for_several_models_and_blocks():
    first, second, solver = Edited(3), Edited(4), pyo.SolverFactory("ulo", warmstart=True)
    for edited in (first, second, first, second):
        edited.edit_limits()
        check_warm(solver, edited.m)
    assert status(solver.solve(first.m.part[0])) == "optimal"
    assert solver.warm_start_capable()
    with pytest.raises(TypeError, match="not a str"):
        solver.solve("model")


def small_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9))
    m.p = pyo.Param(initialize=1, mutable=True)
    m.floor = pyo.Constraint(range(40), rule={j: m.x >= m.p * j / 39 for j in range(40)})
    m.obj = pyo.Objective(expr=minimum(m.x + k for k in range(20)))
    return m


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
@pytest.mark.parametrize("method", ["pieces", "mixed_integer", "boxes"])
def test_the_solver_keeps_no_model_alive(factory, method):
    def solved():
        m = small_model()
        m.y = pyo.Var(bounds=lambda _: (0, m.p))  # the rule holds the model
        m.more = pyo.Constraint(range(40), rule=lambda _, j: m.y <= m.x + j)
        solver.solve(m, warmstart=True, method=method)
        return weakref.ref(m)

    solver = factory("ulo")
    model = solved()
    gc.collect()
    assert model() is None


def test_the_model_keeps_nothing_once_the_solver_is_gone(monkeypatch):
    kept, start = weakref.WeakSet(), Sums.__init__
    monkeypatch.setattr(Sums, "__init__", lambda s, *a: (kept.add(s), start(s, *a))[1])
    m, solver = small_model(), pyo.SolverFactory("ulo")
    solver.solve(m, warmstart=True)
    gc.collect()
    assert len(kept) == 2
    del solver
    gc.collect()
    assert not kept


@pytest.mark.parametrize(
    "copied", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_the_model_is_untouched_and_a_copy_is_its_own(copied):
    m, solver = small_model(), pyo.SolverFactory("ulo")
    before = fingerprint(m), set(vars(m)), len(pickle.dumps(m))
    solver.solve(m, warmstart=True, load_solutions=False)
    assert (fingerprint(m), set(vars(m))) == before[:2]
    assert len(pickle.dumps(m)) < before[2] + 100
    twin = copied(m)
    twin.p = 5
    values = [solver.solve(each, warmstart=True).problem.upper_bound for each in (twin, m)]
    assert values == close_to([5, 1])
