import math
import os
import threading
import time

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import close_to, solve, status

from pyomo_ulo.bench import rivals
from pyomo_ulo.bench.conic import quadratic_rows
from pyomo_ulo.bench.poplp import poplp
from pyomo_ulo.budget import Budget, Exhausted
from pyomo_ulo.search import tuned
from pyomo_ulo.search.screening import schedule
from pyomo_ulo.search.screening import screen as screening
from pyomo_ulo.search.workers import cluster, coordinator
from pyomo_ulo.solver import pipeline
from pyomo_ulo.subsolvers.pyomo_solver import PyomoSubsolver


@pytest.fixture(scope="module")
def model():
    return quadratic_rows(1, size=(60, 80, 10))


@pytest.fixture(scope="module")
def minima(model):
    return solve(model, algorithm="enumerate").ulo.piece_bounds


def check(results, minima, expected="optimal"):
    optimum = min(minima.values())
    assert status(results) == expected
    assert results.problem.lower_bound <= optimum + 1e-6 <= results.problem.upper_bound + 2e-6
    assert all(results.ulo.piece_bounds[k] <= minima[k] + 1e-6 for k in minima)
    if expected == "optimal":
        assert results.problem.upper_bound == close_to(optimum)


@pytest.fixture
def tasks(monkeypatch):
    """The names of the threads that do tasks, on a machine of any size."""
    names, do = [], coordinator.Worker.do
    monkeypatch.setattr(pipeline, "_cores", lambda: 4)
    monkeypatch.setattr(
        coordinator.Worker, "do", lambda *a: names.append(threading.get_ident()) or do(*a)
    )
    return names


@pytest.fixture
def unscreened(monkeypatch):
    monkeypatch.setattr(schedule, "relax", lambda _: None)


def test_threads_give_the_serial_optimum_and_one_run(model, minima, tasks, unscreened):
    running = threading.active_count()
    first, second = (solve(model, threads=3) for _ in range(2))
    check(first, minima)
    assert first.ulo.piece_bounds == second.ulo.piece_bounds
    assert len(set(tasks)) >= 3
    assert threading.active_count() == running


def test_threads_and_limits(model, minima, tasks, unscreened):
    results = solve(model, threads=2, iteration_limit=9)
    check(results, minima, "maxIterations")
    assert results.ulo.iterations == 9
    assert tasks


@pytest.fixture(scope="module")
def screened():
    instance = poplp("big_n", 0.1, pieces=150, rows=500)
    lp = rivals.PlainLP(instance)
    return instance.model(), {k: lp.piece(k) for k in range(150)}


@pytest.fixture
def overlaps(monkeypatch, tasks):
    """Overlap every solve that can be; the list holds the iteration at which each one began."""
    began, begin_round = [], screening.Screen.begin_round

    def noting(screen, run, *, credit, in_background):
        began.extend([run.iterations] * in_background)
        return begin_round(screen, run, credit=credit, in_background=in_background)

    monkeypatch.setattr(tuned, "_LONG_SOLVE", 0)
    monkeypatch.setattr(screening.Screen, "begin_round", noting)
    return began


def test_threads_do_not_change_a_round_of_screening(tasks, monkeypatch):
    monkeypatch.setattr(tuned, "_LONG_SOLVE", math.inf)
    model = poplp("easy", 1, pieces=300, rows=3000).model()
    one, two = (solve(model, threads=count).ulo.piece_bounds for count in (1, 2))
    assert one == two


@pytest.mark.parametrize("slow", [(screening.Screen, "_advance"), (tuned.Tuned, "_settle")])
def test_a_round_beside_a_solve_gives_one_run(screened, overlaps, monkeypatch, slow):
    model, minima = screened
    first = solve(model, threads=2)
    check(first, minima)
    assert overlaps
    step = getattr(*slow)
    monkeypatch.setattr(*slow, lambda *a: time.sleep(0.1) or step(*a))
    assert solve(model, threads=3).ulo.piece_bounds == first.ulo.piece_bounds


def test_iteration_limits_around_an_overlap(screened, overlaps):
    model, minima = screened
    solve(model, threads=2)
    first = overlaps[0]
    for limit in (first, first + 1):
        overlaps.clear()
        results = solve(model, threads=2, iteration_limit=limit)
        check(results, minima, "maxIterations")
        assert (results.ulo.iterations, bool(overlaps)) == (limit, limit > first)


@pytest.mark.parametrize("error", [Exhausted, KeyboardInterrupt])
@pytest.mark.parametrize("where", [(screening.Screen, "_advance"), (tuned.Tuned, "_settle")])
def test_a_run_that_ends_amid_an_overlap(screened, overlaps, monkeypatch, where, error):
    model, minima = screened
    running, step = threading.active_count(), getattr(*where)

    def ending(*arguments):
        if overlaps:
            monkeypatch.setattr(Budget, "left", lambda _: 0 if error is Exhausted else math.inf)
            raise error
        return step(*arguments)

    monkeypatch.setattr(*where, ending)
    ending_as = "maxTimeLimit" if error is Exhausted else "userInterrupt"
    check(solve(model, threads=2), minima, ending_as)
    assert threading.active_count() == running


def test_a_pyomo_subsolver_stays_on_the_callers_thread(screened, overlaps, monkeypatch):
    model, minima = screened
    callers, step = set(), PyomoSubsolver.solve
    monkeypatch.setattr(
        PyomoSubsolver, "solve", lambda *a: callers.add(threading.get_ident()) or step(*a)
    )
    check(solve(model, threads=2, subsolver="appsi_highs"), minima)
    assert overlaps
    assert callers == {threading.get_ident()}


def test_small_models_and_pyomo_subsolvers_stay_serial(tasks):
    solve(quadratic_rows(0, size=(4, 10, 3)), threads=2)
    solve(poplp("easy", 1, pieces=15, rows=40).model(), threads=2, subsolver="appsi_highs")
    assert tasks == []


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as local, distributed.Client(local) as client:
        yield client


def eventually_clean(client):
    def held(dask_worker):
        return len(dask_worker.data) + len(cluster._residences)

    for _ in range(100):
        if not any(client.run(held).values()):
            return True
        time.sleep(0.1)
    return False


def test_dask(client, model, minima):
    check(solve(model, client=client), minima)
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    check(solve(model, client=client.scheduler.address), minima)
    check(solve(model, client=client, iteration_limit=3), minima, "maxIterations")
    check(solve(model, client=client, callback=lambda p: p.iteration > 1), minima, "userInterrupt")
    assert eventually_clean(client)

    linear = poplp("easy", 1, pieces=200, rows=500).model()
    assert solve(linear, client=client).problem.upper_bound == close_to(
        solve(linear).problem.upper_bound
    )
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.choice, m.objective = (
        Disjunction(expr=[[m.x >= 1], [m.x >= 0], [m.x <= 5]]),
        pyo.Objective(expr=m.x),
    )
    results = solve(m, client=client, subsolver="appsi_highs")
    assert status(results) == "unbounded", results.ulo.message


def test_a_worker_killed_in_mid_solve(client, model, minima, monkeypatch):
    victim, submit, submitted = (
        next(iter(client.run(os.getpid).values())),
        cluster.DaskTeam.submit,
        [],
    )

    def submit_and_kill(team, task):
        submitted.append(submit(team, task))
        if len(submitted) == 4:
            os.kill(victim, 9)
        return submitted[-1]

    monkeypatch.setattr(cluster.DaskTeam, "submit", submit_and_kill)
    check(solve(model, client=client), minima)
    assert len(submitted) > 4
    assert victim not in client.run(os.getpid).values()


@pytest.mark.parametrize("holder", [True, False])
def test_a_worker_killed_while_the_problem_is_sent(client, model, minima, monkeypatch, holder):
    pids, scatter = client.run(os.getpid), client.scatter

    def scatter_and_kill(*arguments, **options):
        monkeypatch.undo()
        (sent,) = scatter(*arguments, **options)
        holders = client.who_has([sent])[sent.key]
        os.kill(next(pid for worker, pid in pids.items() if (worker in holders) == holder), 9)
        return [sent]

    monkeypatch.setattr(client, "scatter", scatter_and_kill)
    check(solve(model, client=client), minima)
    assert client.scatter == scatter
