"""CP-SAT behind ``ulo``: when it runs, that it is exact, and that the options work with it."""

import io
import itertools
import math
import signal
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
import random_schedules
from pyomo.common.errors import ApplicationError
from pyomo.gdp import Disjunction
from support import close_to, example, fingerprint, needs, solve, status

from pyomo_ulo import maximum, minimum
from pyomo_ulo.bench.schedules import shops
from pyomo_ulo.errors import StructureError
from pyomo_ulo.subsolvers import cpsat

pytestmark = needs("ortools")

LENGTHS, RELEASES = [3, 1, 4, 1, 5, 9, 2], [6, 0, 13, 11, 3, 0, 20]
TAILS = [9, 2, 6, 12, 0, 7, 4]


def machine(spelling="disjunction", unit=1.0, setup=0, count=7, **variables):
    """Jobs with release dates share a machine, and each is done a while after it leaves."""
    m, jobs = pyo.ConcreteModel(), range(count)
    m.start = s = pyo.Var(jobs, bounds=lambda _, j: (unit * RELEASES[j], None), **variables)
    m.rows, m.logic = pyo.ConstraintList(), pyo.LogicalConstraintList()
    end = [s[j] + unit * LENGTHS[j] for j in jobs]
    if spelling == "ends":
        m.end = pyo.Var(jobs)
        m.lasts = pyo.Constraint(jobs, rule=lambda m, j: m.end[j] == end[j])
        end = list(m.end.values())
    pairs = list(itertools.combinations(jobs, 2))
    m.first = pyo.Var(pairs, domain=pyo.Binary)
    for i, j in pairs:
        a, b = end[i] + setup * (j - i) - s[j], end[j] + setup * (j - i) - s[i]
        if spelling == "minimum":
            m.rows.add(minimum(a, 2 * b) <= 0)
        elif spelling == "abs":
            m.rows.add(abs(s[i] + end[i] - s[j] - end[j]) >= LENGTHS[i] + LENGTHS[j])
        elif spelling == "logic":
            m.logic.add(pyo.lor(a <= 0, b <= 0))
        elif spelling == "big-M":
            m.rows.add(a <= 99 * (1 - m.first[i, j]))
            m.rows.add(b <= 99 * m.first[i, j])
        else:
            m.add_component(f"apart{i}{j}", Disjunction(expr=[a <= 0, 0.1 * b <= 0]))
    m.objective = pyo.Objective(expr=maximum(end[j] + unit * TAILS[j] for j in jobs))
    return m


def best_order(setup=0, allowed=lambda order: True):
    def makespan(order):
        ends = {}
        for j in order:
            ready = [end + setup * abs(i - j) for i, end in ends.items()]
            ends[j] = max([RELEASES[j], *ready]) + LENGTHS[j]
        return max(end + TAILS[j] for j, end in ends.items())

    return min(map(makespan, filter(allowed, itertools.permutations(range(7)))))


OPTIMUM = best_order()


def logged(model, **options):
    stream = io.StringIO()
    results = solve(model, tee=stream, **options)
    return results, " ".join(stream.getvalue().split())


def hard():
    return shops.strip_packing(np.random.default_rng(0), 21, 20).stated(False)


@pytest.mark.parametrize("spelling", ["disjunction", "ends", "minimum", "abs", "logic", "big-M"])
def test_a_machine_is_found_however_it_is_written(spelling):
    m = machine(spelling)
    before = fingerprint(m)
    results, log = logged(m)
    assert "subsolver cpsat" in log and "machines 1, of up to 7 tasks" in log
    assert (status(results), results.ulo.iterations) == ("optimal", 1)
    assert pyo.value(m.objective) == OPTIMUM and fingerprint(m) == before


@pytest.mark.parametrize("unit", [0.1, 1 / 60, math.pi, 1e-3, 86400])
def test_any_common_step_will_do(unit):
    m = machine(unit=unit)
    assert status(solve(m, subsolver="cpsat", abs_gap=0, rel_gap=0)) == "optimal"
    assert pyo.value(m.objective) == pytest.approx(unit * OPTIMUM, rel=1e-12)


def test_setup_times_are_kept():
    assert solve(machine(setup=1), subsolver="cpsat").problem.upper_bound == best_order(setup=1)


def test_binaries_of_order_that_do_more_are_kept():
    m = machine("big-M")
    m.rule = pyo.Constraint(expr=m.first[1, 5] + m.first[2, 3] + m.first[0, 6] <= 0)

    def allowed(order):
        return all(order.index(i) > order.index(j) for i, j in [(1, 5), (2, 3), (0, 6)])

    results = solve(m, subsolver="cpsat")
    assert (results.problem.upper_bound, results.ulo.iterations) == (best_order(0, allowed), 1)
    assert results.problem.upper_bound > OPTIMUM


def test_rectangles_that_were_cut_from_a_square_fill_it_again():
    sides = [(2, 6), (2, 4), (5, 3), (3, 3), (3, 7), (4, 4), (1, 7), (4, 3)]
    assert sum(a * b for a, b in sides) == 100
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(0, None))
    m.top = pyo.Var(range(8), bounds=lambda _, k: (sides[k][1], 10))
    m.apart = Disjunction(
        list(itertools.combinations(range(8), 2)),
        rule=lambda m, i, j: [
            m.x[i] + sides[i][0] <= m.x[j],
            m.top[j] - sides[j][1] >= m.top[i],
            m.top[i] - sides[i][1] >= m.top[j],
            m.x[j] + sides[j][0] <= m.x[i],
        ],
    )
    m.objective = pyo.Objective(expr=minimum(-m.x[k] - sides[k][0] for k in m.x), sense=-1)
    assert "packings 1, of up to 8 rectangles" in logged(m)[1]
    assert pyo.value(m.objective) == -10


def test_two_machines_written_with_big_ms():
    lengths = [3, 1, 4, 1, 5, 9, 2, 6, 5, 3.5]
    m, jobs = pyo.ConcreteModel(), range(10)
    m.start = s = pyo.Var(jobs, bounds=(0, None))
    m.on, m.first = pyo.Var(jobs, domain=pyo.Binary), pyo.Var(jobs, jobs, domain=pyo.Binary)
    m.rows = pyo.ConstraintList()
    for i, j in itertools.combinations(jobs, 2):
        for apart in (m.on[i] + m.on[j], 2 - m.on[i] - m.on[j]):
            m.rows.add(s[i] + lengths[i] <= s[j] + 50 * (apart + 1 - m.first[i, j]))
            m.rows.add(s[j] + lengths[j] <= s[i] + 50 * (apart + m.first[i, j]))
    m.objective = pyo.Objective(expr=maximum(s[j] + lengths[j] for j in jobs))
    assert "subsolver cpsat" in logged(m, cutoff=20.2, rel_gap=0.9)[1]
    loads = np.array(list(itertools.product([0, 1], repeat=10))) @ lengths
    assert pyo.value(m.objective) == np.maximum(loads, sum(lengths) - loads).min()


def test_sizes_that_a_choice_lists_are_as_good_as_integers():
    m, sides = pyo.ConcreteModel(), [(1.5, 4), (4, 2.5), (4, 1)]
    m.x, m.size = (pyo.Var(range(3), (0, 1), bounds=(0, None)) for _ in range(2))
    far = {key: m.x[key] + m.size[key] for key in m.x}
    m.turn = Disjunction(
        range(3),
        rule=lambda m, k: [[m.size[k, a] == sides[k][a - t] for a in (0, 1)] for t in (0, 1)],
    )
    m.apart = Disjunction(
        [(0, 1), (0, 2), (1, 2)],
        rule=lambda m, *p: [far[p[t], a] <= m.x[p[1 - t], a] for a in (0, 1) for t in (0, 1)],
    )
    m.strip = pyo.Constraint(range(3), rule=lambda m, k: far[k, 1] <= 4)
    m.objective = pyo.Objective(expr=maximum(far[k, 0] for k in range(3)))
    assert solve(m, subsolver="cpsat").problem.upper_bound == sum(a * b for a, b in sides) / 4


def test_random_models_agree_with_brute_force():
    outcomes = [random_schedules.check(seed) for seed in range(6, 12)]
    assert set(outcomes) == {"optimal", "infeasible", "refused"}


def not_whole(kind):
    """All data are whole, and the optimum is not."""
    m = machine()
    if kind == "sum":
        m.y = pyo.Var([0, 1], bounds=(0, 1))
        m.tie = pyo.Constraint(expr=m.y[0] == m.y[1])
        m.odd = pyo.Constraint(expr=m.y[0] + m.y[1] >= 1)
        m.objective.expr += m.y[0]
    else:
        m.y = pyo.Var(bounds=(0, None))
        m.odd = pyo.Constraint(expr=2 * m.y >= m.start[6] - 19)
        m.tie = pyo.Constraint([0, 1], rule=lambda m, k: m.y >= m.start[5 + k] - 50)
        m.objective.expr += m.y
    return m


@pytest.mark.parametrize("kind", ["sum", "factor"])
def test_whole_data_with_an_optimum_that_is_not_whole(kind):
    m = not_whole(kind)
    with pytest.raises(StructureError, match=r"'odd' is no bound on the diff.*subsolver='auto'"):
        solve(m, subsolver="cpsat")
    results, log = logged(m, subsolver="auto")
    assert "cpsat not used, as 'odd' is no bound" in log
    assert results.problem.upper_bound == close_to(OPTIMUM + 0.5)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda s: s[0] + s[1] >= s[2], "'odd' has more than two continuous variables"),
        (lambda s: s[0] + math.sqrt(2) <= s[2], "'odd' has a number that shares no step"),
        (lambda s: s[0].setub(100 * math.e) or s[0] <= s[2], r"'start\[0\]' has a bound that"),
        (lambda s: s[0].setub(1e18) or s[0] <= s[2], r"bounds of 'start\[0\]'.* are too wide"),
    ],
)
def test_asked_for_by_name_it_says_what_is_in_the_way(rule, message):
    m = machine(count=3)
    m.odd = pyo.Constraint(expr=rule(m.start))
    with pytest.raises(StructureError, match=message):
        solve(m, subsolver="cpsat")
    assert status(solve(m, subsolver="auto")) == "optimal"


def test_an_objective_that_may_be_unbounded_gets_no_horizon():
    m = machine(count=3)
    m.objective.expr = -m.start[1]
    with pytest.raises(StructureError, match=r"no finite bounds can be derived for 'start\[0\]'"):
        solve(m, subsolver="cpsat")
    assert status(solve(m, method="mixed_integer")) == "unbounded"
    m.start.setub(40)
    assert solve(m, subsolver="cpsat").problem.upper_bound == -40


def test_minima_of_integers_are_as_good_as_integers():
    def cost(x, y, least, size):
        return least(size(2 * x + 3 * y - 7.5), 4) + math.e * size(x - 2 * y) - least(x, y + 1) / 3

    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], domain=pyo.Integers, bounds=(-6, 6))
    m.row = pyo.Constraint(expr=0.3 * m.x[0] + 0.7 * m.x[1] <= math.pi)
    m.objective = pyo.Objective(expr=cost(*m.x.values(), minimum, abs))
    points = [p for p in itertools.product(range(-6, 7), repeat=2) if p @ np.array([3, 7]) <= 31]
    results = solve(m, subsolver="cpsat")
    assert (status(results), results.ulo.iterations) == ("optimal", 1)
    assert pyo.value(m.objective) == close_to(min(cost(*p, min, abs) for p in points))


def test_auto_leaves_small_models_and_those_with_options_to_highs(monkeypatch):
    monkeypatch.delattr(cpsat, "import_module")  # OR-Tools is not even loaded
    monkeypatch.delattr(cpsat, "load_error")
    assert "subsolver highs" in logged(machine(count=6))[1]
    assert "subsolver highs" in logged(machine(), subsolver_options={"presolve": "on"})[1]


def test_without_the_extra_the_log_says_that_it_would_help(monkeypatch):
    monkeypatch.setattr(cpsat, "is_installed", lambda: False)
    results, log = logged(machine())
    assert "subsolver highs" in log and "Install pyomo_ulo[cpsat]" in log
    assert results.problem.upper_bound == close_to(OPTIMUM)
    with pytest.raises(ApplicationError, match=r"Install pyomo_ulo\[cpsat\]"):
        solve(machine(), subsolver="cpsat")


def test_if_it_cannot_be_loaded_the_log_says_why(monkeypatch):
    def broken(_):
        raise ImportError("undefined symbol")

    monkeypatch.setattr(cpsat, "import_module", broken)
    monkeypatch.setattr(cpsat, "load_error", cpsat.load_error.__wrapped__)
    results, log = logged(machine())
    assert "cannot be loaded (ImportError: undefined symbol)" in log
    assert results.problem.upper_bound == close_to(OPTIMUM)
    with pytest.raises(ApplicationError, match="undefined symbol"):
        solve(machine(), subsolver="cpsat")


@pytest.mark.parametrize("lie", [cpsat.Update(1e6), cpsat.Update(0, np.zeros(99, np.int64))])
def test_a_wrong_point_or_a_bound_above_a_known_value_is_not_believed(monkeypatch, lie):
    def lying(model, settings, budget):
        yield next(
            update for update in honest(model, settings, budget) if update.values is not None
        )
        yield lie

    def weakened(*arguments):
        yield from (
            update if update is lie else cpsat.Update(0, update.values)
            for update in lying(*arguments)
        )

    honest = cpsat.updates
    monkeypatch.setattr(cpsat, "updates", weakened)
    results = solve(machine())
    assert results.ulo.iterations > 1
    assert (results.problem.lower_bound, results.problem.upper_bound) == close_to((OPTIMUM,) * 2)


@pytest.mark.parametrize("options", [{"best": 2}, {"algorithm": "classic"}, {"method": "boxes"}])
def test_it_lists_no_pieces(options):
    with pytest.raises(StructureError, match="takes a model whole"):
        solve(machine(count=3), subsolver="cpsat", **options)


def test_its_own_options_are_passed_on():
    options = {"stop_after_first_solution": True, "search_branching": "FIXED_SEARCH"}
    results = solve(hard(), subsolver="CPSAT", subsolver_options=options, threads=1)
    assert status(results) == "feasible"
    with pytest.raises(ApplicationError, match="does not take the option mip_gap=1"):
        solve(machine(), subsolver="cpsat", subsolver_options={"mip_gap": 1})


@pytest.mark.parametrize(
    ("cutoff", "expected"),
    [(OPTIMUM + 0.01, "optimal"), (OPTIMUM, "minFunctionValue"), (-5, "minFunctionValue")],
)
def test_cutoff(cutoff, expected):
    results = solve(machine(), cutoff=cutoff)
    assert (status(results), results.ulo.iterations) == (expected, 1)
    assert results.problem.lower_bound <= OPTIMUM


@pytest.mark.parametrize("how", ["callback", "ctrl-c", "clock", "gap", "error"])
def test_a_long_search_can_be_ended_and_leaves_no_thread(how, monkeypatch):
    def callback(record):
        threads.add(threading.current_thread())
        if record.upper_bound < math.inf:
            if how == "ctrl-c":
                signal.raise_signal(signal.SIGINT)
            elif how == "clock":
                monkeypatch.setattr("pyomo_ulo.budget.Budget.elapsed", lambda _: 1e9)
            elif how == "error":
                raise ZeroDivisionError
            return how == "callback"

    m, threads = hard(), set()
    options = {
        "callback": callback,
        "time_limit": 1e3,
        "threads": 2,
        "rel_gap": 0.9 if how == "gap" else 0,
    }
    if how == "error":
        with pytest.raises(ZeroDivisionError):
            solve(m, **options)
    else:
        results = solve(m, **options)
        assert status(results) == {"clock": "maxTimeLimit", "gap": "optimal"}.get(
            how, "userInterrupt"
        )
        assert results.problem.lower_bound < results.problem.upper_bound == pyo.value(m.objective)
    assert threads == {threading.current_thread()}
    assert "ulo-cpsat" not in [thread.name for thread in threading.enumerate()]


def test_a_warm_start_is_the_first_point():
    m = machine()
    solve(m)
    results = solve(m, warmstart=True)
    assert {record.upper_bound for record in results.ulo.history} - {math.inf} == {OPTIMUM}
    assert status(results) == "optimal"


def test_a_conflict_names_the_jobs_that_do_not_fit():
    m = machine(count=4)
    m.late = pyo.Constraint([0, 3], rule=lambda m, j: m.start[j] <= (9, 11)[j > 0])
    m.wait = pyo.Constraint(expr=m.start[0] >= 8.5)
    results = solve(m, subsolver="cpsat", conflict=True)
    assert status(results) == "infeasible"
    assert {"wait", "late[3]"} <= {member.name for member in results.ulo.conflict}


@pytest.mark.parametrize("factor", [1, 1.01])
def test_generated_constraints_hold_whether_or_not_they_are_differences(factor):
    def separate(m):
        assert threading.current_thread() is threading.main_thread()
        if m.start[1].value < factor * m.start[6].value - 1e-6:
            yield m.start[1] >= factor * m.start[6]

    expected = best_order(0, lambda order: order.index(1) > order.index(6))
    assert solve(machine(), separate=separate).problem.upper_bound == close_to(expected)


@needs("matplotlib")
def test_the_example_draws_a_schedule_that_highs_cannot_beat():
    found = example("job_shop")
    value = solve(found["model"]).problem.upper_bound
    bars = found["gantt_chart"]().axes[0].patches
    assert len(bars) == len(found["tasks"])
    assert max(bar.get_x() + bar.get_width() for bar in bars) == value
    for a, b in itertools.combinations(bars, 2):
        assert not a.get_bbox().fully_overlaps(b.get_bbox())
    assert solve(found["model"], subsolver="highs").problem.upper_bound == close_to(value)
