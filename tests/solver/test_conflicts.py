"""Conflicts are infeasible, and feasible without any one member, by Gurobi or by hand."""

import io
import pickle

import highspy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from support import fingerprint, needs, solve, status

from pyomo_ulo import AffineConstraint, maximum, minimum
from pyomo_ulo.budget import Exhausted
from pyomo_ulo.search.conflict.deletion import Trial
from pyomo_ulo.solver import explanation
from pyomo_ulo.solver.options import OPTIONS

LINEAR = ["inequality", "inequality", "inequality", "equation"]


class Puzzle:
    """A random model, and beside it each constraint as alternatives of rows ``a @ [x, 1] <= 0``."""

    def __init__(self, seed, kinds, *, integer=False):
        self.rng = rng = np.random.default_rng(seed)
        self.model = m = pyo.ConcreteModel()
        domains = [pyo.Reals, pyo.NonNegativeReals, *[pyo.Integers, pyo.Binary] * integer]
        m.x = pyo.Var(range(4), domain=lambda m, k: domains[rng.integers(len(domains))])
        for x in m.x.values():
            x.bounds = rng.choice([None, -1, -3]), rng.choice([None, 2, 3])
        m.limit, m.extra = pyo.ConstraintList(), pyo.Block()
        m.objective = pyo.Objective(expr=minimum(m.x[0], maximum(m.x[1], m.x[2])) + abs(m.x[3]))
        self.meaning, self.disjunctions, self.implications = {}, [], {}
        table = self.rows(6)
        self.shared = table, [self.dot(row) for row in table]
        self.shared += maximum(self.shared[1]), minimum(self.shared[1][:2])
        choices = iter(kinds)  # each kind once, which keeps the pieces few; then linear rows
        while self.feasible([*self.meaning, *self.implications, *m.x.values()]):
            getattr(self, next(choices, None) or rng.choice(LINEAR))()

    def rows(self, count):
        shape = count, 5
        rows = self.rng.integers(-3, 4, shape) * (self.rng.random(shape) < 0.6)
        rows[np.arange(count), self.rng.integers(0, 4, count)] = self.rng.choice([-2, 1, 3], count)
        return rows - [0, 0, 0, 0, 0.5]

    def dot(self, row):
        return sum(float(a) * x for a, x in zip(row, self.model.x.values(), strict=False)) + row[4]

    def add(self, relation, *alternatives):
        self.meaning[self.model.limit.add(relation)] = alternatives

    def attach(self, component):
        self.model.extra.add_component(f"c{len(self.model.extra.component_map())}", component)
        return component

    def inequality(self):
        self.add(self.dot((rows := self.rows(1))[0]) <= 0, rows)

    def equation(self):
        (row,) = self.rows(1) - [0, 0, 0, 0, -0.5]
        self.meaning[self.attach(pyo.Constraint(expr=self.dot(row) == 0))] = [[row, -row]]

    def convex(self):
        (row,), (table, _, largest, _) = self.rows(1), self.shared
        self.add(abs(self.dot(row)) <= 2, [row - [0, 0, 0, 0, 2], -row - [0, 0, 0, 0, 2]])
        (row,) = self.rows(1) - [0, 0, 0, 0, 2]
        self.add(largest + self.dot(row) <= 0, table + row)

    def concave(self):
        rows, (table, _, _, least) = self.rows(3), self.shared
        self.add(minimum(map(self.dot, rows[:2])) <= 0, rows[:1], rows[1:2])
        self.add(least + self.dot(rows[2]) <= 0, table[:1] + rows[2], table[1:2] + rows[2])

    def ordered_set(self):
        units = np.eye(4, 5)
        others = [np.delete(units, k, axis=0) for k in range(4)]
        sos = self.attach(pyo.SOSConstraint(var=self.model.x, sos=1))
        self.meaning[sos] = [np.vstack([rows, -rows]) for rows in others]

    def disjunction(self):
        disjuncts = [self.attach(Disjunct()) for _ in range(2)]
        for disjunct in disjuncts:
            disjunct.limit = pyo.ConstraintList()
            for row in self.rows(2):
                self.meaning[disjunct.limit.add(self.dot(row) <= 0)] = [[row]]
        self.attach(Disjunction(expr=disjuncts))
        self.disjunctions.append(disjuncts)
        if len(self.disjunctions) > 1:
            first, second = disjuncts[0], self.disjunctions[-2][1]
            rule = first.indicator_var.implies(second.indicator_var)
            self.implications[self.attach(pyo.LogicalConstraint(expr=rule))] = first, second

    def feasible(self, members):
        import gurobipy

        listed = set(map(id, members))
        with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as other:
            x = []
            for v in self.model.x.values():
                low, high = v.bounds if id(v) in listed else (None, None)
                low, high = -np.inf if low is None else low, np.inf if high is None else high
                x.append(other.addVar(low, high, vtype="I" if v.is_integer() else "C"))
            holds = {d: other.addVar(vtype="B") for pair in self.disjunctions for d in pair}
            for first, second in self.disjunctions:
                other.addConstr(holds[first] + holds[second] == 1)
            for constraint, (first, second) in self.implications.items():
                if id(constraint) in listed:
                    other.addConstr(holds[first] <= holds[second])
            for constraint, alternatives in self.meaning.items():
                if id(constraint) in listed:
                    taken = [other.addVar(vtype="B") for _ in alternatives]
                    other.addConstr(sum(taken) == holds.get(constraint.parent_block(), 1))
                    for flag, rows in zip(taken, alternatives, strict=True):
                        for row in rows:
                            other.addGenConstrIndicator(flag, True, np.dot(x, row[:4]) <= -row[4])
            other.optimize()
            assert other.Status in (2, 3, 4)  # with no objective, 4 is infeasible too
            return other.Status == 2

    def check(self, **options):
        before = fingerprint(self.model)
        results = solve(self.model, conflict=True, **options)
        conflict = results.ulo.conflict
        assert status(results) == "infeasible" and fingerprint(self.model) == before
        assert conflict.irreducible and not self.feasible(conflict)
        for k in range(len(conflict)):
            assert self.feasible(conflict[:k] + conflict[k + 1 :]), conflict[k].name
        return conflict


FAMILIES = {
    "linear": ([], False),
    "integer": ([], True),
    "maxima": (["convex"] * 3, False),
    "minima": (["concave", "convex", "concave"], False),
    "ordered sets": (["ordered_set"], False),
    "disjunctions": (["disjunction"] * 3, False),
}


@needs("gurobipy")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_random_models(family, seed):
    kinds, integer = FAMILIES[family]
    Puzzle(seed, kinds, integer=integer).check()


@needs("gurobipy")
@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "classic"},
        {"subsolver": "clarabel"},
        {"subsolver": "gurobi"},
        {"subsolver": "appsi_highs"},
        {"lazy": [], "best": 2, "start_piece": 1},
    ],
    ids=str,
)
def test_other_options(options):
    Puzzle(9, ["convex"]).check(**options)


@needs("gurobipy")
@pytest.mark.parametrize("integer", [False, True])
def test_a_subsolvers_own_iis_leaves_nothing_to_drop(integer, monkeypatch):
    hints, real = [], explanation._Explainer._subsolvers_iis
    monkeypatch.setattr(
        explanation._Explainer, "_subsolvers_iis", lambda *a: hints.append(real(*a)) or hints[-1]
    )
    puzzle = Puzzle(2, [], integer=integer)
    assert len(puzzle.check(subsolver="gurobi")) == len(set(hints[0]))


@pytest.mark.parametrize("method", ["pieces", "mixed_integer", "boxes"])
def test_every_route_names_the_rows_of_an_array_constraint(method):
    """By hand: only the three sides of the triangle, moved past each other, exclude each other."""
    rows = {"west": (-1, 0, -2), "far": (1, 2, 90), "south": (0, -1, -2), "roof": (1, 1, 3)}
    table = pd.DataFrame.from_dict(rows, orient="index")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-9, 9))
    m.limit = AffineConstraint(table[[0, 1]], m.x, upper=table[2])
    m.objective = pyo.Objective(expr=sum(minimum(m.x[0] - k, k * m.x[1]) for k in range(4)))
    details = solve(m, conflict=True, method=method).ulo
    assert (details.method, details.conflict.irreducible) == (method, True)
    assert details.conflict == [m.limit[side] for side in ("west", "south", "roof")]


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y, m.t = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(0, 9))
    m.slack = pyo.Constraint(range(200), rule=lambda m, j: m.x + j * m.y <= 5000 + j)
    m.objective = pyo.Objective(expr=minimum(m.x, m.y) + m.t)
    return m


def names(m, *, irreducible=True, **options):
    conflict = solve(m, conflict=True, **options).ulo.conflict
    assert conflict.irreducible == irreducible
    return {member.name for member in conflict}


def test_the_plain_message_points_to_the_option_which_prints_the_conflict(m):
    assert solve(m, conflict=True).ulo.conflict == []
    m.need = pyo.Constraint(["much"], rule=lambda m, _: 2 * m.x >= 10)
    plain = solve(m).ulo
    assert "Pass conflict=True" in plain.message and plain.conflict == []
    results = solve(m, conflict=True, tee=(log := io.StringIO()))
    first, second = results.ulo.conflict
    assert first is m.need["much"] and second is m.x
    assert "together: 'need[much]', the bounds of 'x'." in results.solver.termination_message
    for text in (log.getvalue(), str(results.ulo)):
        assert "need[much] 10 <= 2*x x 0 <= x <= 4" in " ".join(text.split())
    assert "0 &lt;= x &lt;= 4" in results.ulo._repr_html_()
    stored = pickle.dumps(results)
    restored = pickle.loads(stored).ulo.conflict
    assert (restored, restored.irreducible) == (["need[much]", "x"], True)
    assert b"ConcreteModel" not in stored and "need[much]" in str(restored)


def test_crossed_bounds(m):
    m.t.domain, m.t.bounds = pyo.Integers, (0.2, 0.8)
    assert names(m) == {"t"}
    m.t.bounds = 0, 1
    m.low = pyo.Param(mutable=True, initialize=3)
    m.range = pyo.Constraint(expr=(m.low, m.x + m.y, 2))
    assert names(m) == {"range"}


def test_a_fixed_variable_is_data(m):
    m.y.fix(3)
    m.small = pyo.Constraint(expr=m.y <= 2)
    assert names(m) == {"small"}


def test_integrality_alone(m):
    m.x.domain = m.y.domain = pyo.Integers
    m.half = pyo.Constraint(expr=2 * m.x + 4 * m.y == 1)
    assert names(m) == {"half"}


def test_a_ball(m):
    m.ball = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    m.far = pyo.Constraint(expr=m.x + m.y >= 3)
    assert names(m) == {"ball", "far"}


def test_a_cone_keeps_the_bound_that_makes_it_one(m):
    """Without the bounds of t, the point t = -3 satisfies all three."""
    m.cone = pyo.Constraint(expr=m.x**2 + m.y**2 <= m.t**2)
    m.low, m.far = pyo.Constraint(expr=m.t <= 1), pyo.Constraint(expr=m.x >= 2)
    assert names(m, irreducible=False) == {"cone", "low", "far", "t"}


@needs("pyscipopt")
def test_a_nonconvex_constraint(m):
    m.product = pyo.Constraint(expr=m.x * m.t >= 40)
    assert names(m) == {"product", "x", "t"}


def test_logic_alone(m):
    m.b = pyo.BooleanVar(range(3))
    m.some = pyo.LogicalConstraint(expr=pyo.atleast(2, m.b))
    m.idle = pyo.LogicalConstraint(expr=m.b[0].implies(m.x >= 1))
    m.apart = pyo.LogicalConstraint(range(3), rule=lambda m, k: ~(m.b[k] & m.b[(k + 1) % 3]))
    assert names(m) == {"some", "apart[0]", "apart[1]", "apart[2]"}


def test_a_disjunction_with_no_way_out(m):
    m.fine = Disjunction(expr=[[m.y <= 1], [m.y >= 2]])
    m.closed = Disjunction(expr=[[m.x <= 1], [m.x >= 2]])
    for disjunct in m.closed.disjuncts:
        disjunct.deactivate()
    assert names(m, irreducible=False) == {"closed"}


def test_it_starts_from_the_working_rows(m, monkeypatch):
    m.many = pyo.Constraint(range(3000), rule=lambda m, j: m.x + np.cos(j) * m.y >= 4.5)
    sizes, real = [], explanation._Explainer._solve
    monkeypatch.setattr(
        explanation._Explainer,
        "_solve",
        lambda self, part: sizes.append(len(part.problem.rows)) or real(self, part),
    )
    *rows, bound = solve(m, conflict=True).ulo.conflict
    assert bound is m.x and max(sizes) < 100
    # By hand: x <= 4 leaves y * cos(j) >= 0.5, which two signs, or y's own bounds, rule out.
    assert sorted(np.sign(np.cos(row.index())) for row in rows) == [-1, 1]


@pytest.mark.parametrize("trials", [0, 1, 2])
@pytest.mark.parametrize("fault", ["limit", "no verdict"])
def test_an_unproven_step_claims_nothing(m, monkeypatch, trials, fault):
    m.x.domain = pyo.Integers
    for j in range(9, len(m.slack)):  # without a verdict, each member costs a trial
        m.slack[j].deactivate()
    m.between = pyo.Constraint(expr=(1.2, m.x, 1.8))
    left, real = iter(range(trials)), explanation._Explainer._solve

    def faulty(self, part):
        if next(left, None) is not None:
            return real(self, part)
        if fault == "limit":
            raise Exhausted
        return Trial(None)

    monkeypatch.setattr(explanation._Explainer, "_solve", faulty)
    results = solve(m, conflict=True)
    conflict, message = results.ulo.conflict, results.ulo.message
    assert status(results) == "infeasible" and not conflict.irreducible
    if trials:
        assert any(member is m.between for member in conflict) and "not proven" in message
    else:
        assert conflict == [] and "No conflict was proven" in message


#: A value for each option. A run that they end early, or on other machines, finds no conflict.
SETTINGS = {
    "best": [2],
    "cutoff": [1e6],
    "warmstart": [True],
    "algorithm": ["classic", "ram", "enumerate"],
    "method": ["pieces", "mixed_integer"],
    "subsolver": ["highs", "appsi_highs"],
    "subsolver_options": [{"presolve": "off"}],
    "rel_gap": [0.5],
    "abs_gap": [100],
    "time_limit": [600],
    "iteration_limit": [50],
    "rho": [1],
    "start_piece": [1],
    "seed": [7],
    "lazy": [[], ["low", "high"]],
    "max_pieces": [2],
    "assume_convex": [True],
    "threads": [2],
    "callback": [lambda record: False],
    "separate": [lambda model: []],
}


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers], ids=str)
@pytest.mark.parametrize("option", sorted(set(OPTIONS) - {"conflict", "client"}))
def test_together_with_each_option_and_a_warm_start(m, option, domain):
    """By hand: only these two constraints clash, whatever the bounds and the domain."""
    m.x.domain = m.y.domain = domain
    m.slack.deactivate()
    m.least = pyo.Param(mutable=True, initialize=0)
    m.low, m.high = pyo.Constraint(expr=m.x + m.y >= m.least), pyo.Constraint(expr=m.x + m.y <= 3)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for value in SETTINGS[option]:
        solver, options = pyo.SolverFactory("ulo"), {"warmstart": True, option: value}
        m.least = 0
        assert solver.solve(m, conflict=True, **options).ulo.conflict == []
        m.least = 5
        conflict = solver.solve(m, conflict=True, **options).ulo.conflict
        assert conflict == [m.low, m.high] and conflict.irreducible


def store_in_a_dark_spell(hours):
    """The grid cannot meet 30 hours of high load, even with a full store."""
    m, load = pyo.ConcreteModel(), 5.0 + np.arange(hours) % 3
    load[hours // 2 : hours // 2 + 30] += 7
    m.buy = pyo.Var(range(hours), bounds=(0, 10))
    m.stock = pyo.Var(range(hours), bounds=(0, 60))
    m.balance = pyo.Constraint(
        range(1, hours), rule=lambda m, t: m.stock[t] == m.stock[t - 1] + m.buy[t] - load[t]
    )
    m.objective = pyo.Objective(expr=sum(m.buy.values()))
    return m, load


def test_a_long_horizon_is_narrowed_by_one_certificate(monkeypatch):
    (m, load), sizes, real = store_in_a_dark_spell(2000), [], explanation._Explainer._by_route
    monkeypatch.setattr(
        explanation._Explainer, "_by_route", lambda *a: sizes.append(len(a[2])) or real(*a)
    )
    conflict = solve(m, conflict=True).ulo.conflict
    assert conflict.irreducible and len(conflict) < 70 and max(sizes) < 500

    def feasible(members):
        highs, listed = highspy.Highs(), set(map(id, members))
        highs.silent()
        columns = {}

        def column(v):
            if id(v) not in columns:
                bounds = v.bounds if id(v) in listed else (-np.inf, np.inf)
                columns[id(v)] = highs.addVariable(*bounds)
            return columns[id(v)]

        for t in (member.index() for member in members if member.ctype is pyo.Constraint):
            change = column(m.stock[t]) - column(m.stock[t - 1])
            highs.addConstr(change - column(m.buy[t]) == -float(load[t]))
        highs.run()
        return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal

    assert not feasible(conflict)
    assert all(feasible(conflict[:k] + conflict[k + 1 :]) for k in range(len(conflict)))
    hours = [member.index() for member in conflict if member.ctype is pyo.Constraint]
    assert f"balance[{hours[0]}] to balance[{hours[-1]}]" in str(conflict)
    assert len(str(conflict).splitlines()) == 4


def test_generated_constraints_are_named(m):
    def too_low(model):
        if model.x.value < 5 - 1e-6:
            yield model.x >= 5

    details = solve(m, conflict=True, separate=too_low).ulo
    assert str(details.conflict).split()[:4] == ["generated_1", "5", "<=", "x"]
    assert details.conflict[1] is m.x and details.generated > 0


@pytest.mark.parametrize("subsolver", ["auto", "highs"])
def test_an_equation_that_only_the_objective_makes_convex(m, subsolver):
    m.loss = pyo.Var()
    m.defined = pyo.Constraint(expr=m.loss == (m.x - 1) ** 2)
    m.objective.expr = m.loss
    m.far = pyo.Constraint(expr=m.x >= 5)
    assert names(m, subsolver=subsolver) == {"far", "x"}


def test_only_the_functions_in_a_conflict_bring_their_bounds(m):
    """By hand: without x <= 4 the product reaches 6. The product in idle does not matter."""
    m.on = pyo.Var(range(3), domain=pyo.Binary)
    m.objective.expr = m.on[0] * m.x + m.on[1] * m.y
    m.idle = pyo.Constraint(expr=m.on[2] * m.t + pyo.ceil(m.y) <= 50)
    m.need = pyo.Constraint(expr=m.on[0] * m.x >= 6)
    found = {member.name for member in solve(m, conflict=True).ulo.conflict}
    assert found - {"on[1]"} == {"need", "x", "on[0]"}


def test_a_function_is_not_blamed_on_the_constraint_that_used_it_first(m):
    lorries = pyo.ceil(m.y / 4)
    m.first = pyo.Constraint(expr=lorries + m.x <= 50)
    m.few, m.much = pyo.Constraint(expr=lorries <= 1), pyo.Constraint(expr=m.y >= 5)
    found = {member.name for member in solve(m, conflict=True).ulo.conflict}
    assert found - {"y"} == {"few", "much"}


def test_complementarity(m):
    m.apart = Complementarity(expr=complements(m.x >= 0, m.t >= 0))
    m.both = pyo.Constraint(["x", "t"], rule=lambda m, name: m.component(name) >= 1)
    conflict = solve(m, conflict=True).ulo.conflict
    assert {member.name for member in conflict} - {"x", "t"} == {"apart", "both[x]", "both[t]"}
    assert "apart" in str(conflict)


@pytest.mark.parametrize("in_objective", [True, False])
def test_bounds_that_settle_a_proposition_while_it_is_read(m, in_objective):
    m.objective.expr = m.x + m.t if in_objective else m.y
    m.beyond = pyo.LogicalConstraint(expr=pyo.lor(m.x > 4, m.t > 9))
    assert {member.name for member in solve(m, conflict=True).ulo.conflict} == {"beyond", "x", "t"}


def test_a_strict_inequality_alone(m):
    m.most, m.beyond = pyo.Constraint(expr=m.x <= 2), pyo.LogicalConstraint(expr=m.x > 2)
    results = solve(m, conflict=True)
    assert status(results) == "infeasible" and "strict inequality" in results.ulo.message
