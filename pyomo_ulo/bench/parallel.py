"""The benchmark of threads and of Dask workers."""

from __future__ import annotations

import pickle
import statistics
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pyomo_ulo.bench.conic import quadratic_rows
from pyomo_ulo.bench.poplp import poplp
from pyomo_ulo.budget import Budget
from pyomo_ulo.search.run import Settings
from pyomo_ulo.search.workers.cluster import DaskTeam
from pyomo_ulo.search.workers.coordinator import POLL, Task, Worker
from pyomo_ulo.solver.interface import ULO
from pyomo_ulo.solver.pipeline import read
from pyomo_ulo.study.timing import timed_solve, warm_up

#: More cones a piece than screening takes, so that every piece needs the subsolver.
_DISTANCES = 10


def measure(*, quick: bool) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Return the times with one and with two threads or workers, and what a task costs."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise ImportError("The suite 'parallel' needs Dask. Install pyomo_ulo[cluster].") from None
    warm_up()
    hard = (poplp("easy", 1, pieces=40, rows=400) if quick else poplp("hard", 0.1)).model()
    costly = quadratic_rows(0, size=(8, 20, 4) if quick else (200, 1000, 50), distances=_DISTANCES)

    def compare(
        name: str, model: Any, option: str, values: list[Any], turns: int
    ) -> dict[str, Any]:
        """The settings take turns, so that a drift in the machine's speed meets both."""
        rounds = [
            [*(timed_solve(model, **{option: value})[0] for value in values), _ceiling()]
            for _ in range(1 if quick else turns)
        ]
        one, two, ceiling = map(statistics.median, zip(*rounds, strict=True))
        return {
            "instance": name,
            "on": "threads" if option == "threads" else "Dask workers",
            "one, s": one,
            "two, s": two,
            "speed-up": one / two,
            "control": ceiling,
        }

    rows = [
        compare("hard 0.1", hard, "threads", [1, 2], 21),
        compare("costly cones", costly, "threads", [1, 2], 3),
    ]
    with ExitStack() as stack:
        clients = []
        for count in (1, 2):
            cluster = LocalCluster(
                n_workers=count, threads_per_worker=1, dashboard_address="127.0.0.1:0"
            )
            clients.append(stack.enter_context(Client(stack.enter_context(cluster))))
            clients[-1].run(warm_up)
        rows.append(compare("costly cones", costly, "client", clients, 3))
        return rows, [_overhead(costly, clients[-1])]


def _ceiling() -> float:
    """Return what a second thread gains on independent matrix products.

    It is 2 on free cores, and much less on a virtual machine whose host is busy.
    """
    matrix, seconds = np.ones((500, 500)), []
    with threadpool_limits(1):
        for count in (1, 2):
            with ThreadPoolExecutor(count) as pool:
                start = time.perf_counter()
                list(pool.map(lambda _: (matrix @ matrix).size, range(20)))
                seconds.append(time.perf_counter() - start)
    return seconds[0] / seconds[1]


def _overhead(model: Any, client: Any) -> dict[str, Any]:
    """Time tasks that have nothing to do, and weigh a real one."""
    compiled, selection = read(model, ULO().config, Budget())
    make_oracle = partial(selection.oracle, compiled.problem)
    size = len(pickle.dumps(make_oracle))
    task = Task(np.arange(8), np.full(8, -np.inf), None, np.arange(0), True)
    report = Worker(make_oracle, Settings(), Budget()).do(task)
    task = Task(report.pieces, np.full(8, np.inf), report.point, report.new_rows, True)
    team = DaskTeam(client, make_oracle, Settings(), Budget(), serial=False)
    trips = []
    for _ in range(40):
        start, flying = time.perf_counter(), deque([team.submit(task)])
        while flying:
            team.collect(flying, POLL)
        trips.append(time.perf_counter() - start)
    team.close()
    return {
        "round trip of a task, ms": 1e3 * statistics.median(trips),
        "problem, bytes a worker": size,
        "task, bytes": len(pickle.dumps(task)),
        "report, bytes": len(pickle.dumps(report)),
    }
