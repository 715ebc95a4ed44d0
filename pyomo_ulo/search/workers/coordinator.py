"""Hand batches of pieces to workers, and merge what they prove.

Pieces are independent given the incumbent, so a worker runs the serial search on its batch.
The coordinator alone owns the run: a report can only raise bounds or improve the incumbent,
so one that is late, repeated or lost corrupts nothing.
"""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ulo import work
from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.search.generation import RowGeneration
from pyomo_ulo.search.run import Finished, Run, Settings, Termination
from pyomo_ulo.search.tuned import Tuned

#: Seconds between looks at the budget while waiting for a report.
POLL = 0.05
#: Seconds that workers get, after the time limit, to report what they have.
_GRACE = 0.25
#: No piece counts as cheaper than this, in estimated seconds.
_LEAST_WORK = 1e-6


@dataclass
class Task:
    """Some pieces for a worker to close, with what the run knows so far."""

    pieces: Indices
    bounds: Floats
    incumbent: Any
    #: The coordinator's working rows.
    rows: Indices
    may_screen: bool
    #: The ranked pieces and their values, which set the threshold of a run that ranks.
    leaders: tuple[Indices, Floats] | None = None


@dataclass
class TaskResult:
    """What a worker has proven and found."""

    pieces: Indices
    bounds: Floats
    settled: Mask
    visited: list[int]
    failures: dict[int, str]
    #: A point better than the task's incumbent, or None; the piece that wins there.
    point: Any
    piece: int | None
    unbounded: bool
    new_rows: Indices
    upper_solves: int
    lower_solves: int
    work: float
    #: The points at which pieces entered the ranking.
    ranked_points: list[Any]


class Worker:
    """Keeps one oracle, its working rows and its screen from task to task."""

    def __init__(
        self, make_oracle: Callable[[Budget], Any], settings: Settings, budget: Budget
    ) -> None:
        self._oracle = make_oracle(budget)
        self._settings = replace(settings, iteration_limit=None)
        self._budget = budget
        self._search = Tuned(self._oracle)
        self._fresh = True

    def close(self) -> None:
        self._oracle.close()

    def do(self, task: Task) -> TaskResult:
        run = Run(self._oracle, self._settings, self._budget)
        search, pieces = self._search, task.pieces
        run.settled[:] = True
        run.settled[pieces] = False
        run.raise_bounds(pieces, task.bounds)
        if run.leaders is not None and task.leaders is not None:
            values = np.full(len(run.bounds), np.inf)
            values[task.leaders[0]] = task.leaders[1]
            run.leaders.enter(values, None)
        if task.incumbent is not None:
            run.offer(task.incumbent)
        # Over a convex set a worker's own rows suit its own warm start better than others'.
        if self._fresh or not self._oracle.convex:
            search.rows.add(task.rows)
        self._fresh, search.may_screen = False, task.may_screen
        before, rows = run.upper_bound, search.rows.rows
        termination = run.execute(search.close_pieces)
        return TaskResult(
            pieces,
            run.bounds[pieces],
            run.settled[pieces],
            run.visited,
            run.failures,
            run.point if run.upper_bound < before else None,
            run.piece,
            termination is Termination.UNBOUNDED,
            np.setdiff1d(search.rows.rows, rows),
            run.upper_solves,
            run.lower_solves,
            run.work,
            [] if run.leaders is None else run.leaders.distinct_points(),
        )


class Coordinator(ABC):
    """Implements ``tuned.Team``; a subclass says where the workers are."""

    #: Remote workers screen their batches themselves.
    is_remote: bool
    #: The work, in estimated seconds, that a task should hold.
    task_work: float

    @property
    @abstractmethod
    def slots(self) -> int:
        """How many tasks to keep in flight."""

    @abstractmethod
    def takes(self, pieces: int, piece_work: float) -> bool:
        """Return whether handing out so many pieces is worth its overhead."""

    @abstractmethod
    def submit(self, task: Task) -> Any: ...

    @abstractmethod
    def collect(self, flying: deque[Any], timeout: float) -> list[TaskResult]:
        """Wait a while; take finished tasks out of ``flying``, and return what they report."""

    @abstractmethod
    def close(self) -> None:
        """Stop outstanding work, and free the workers."""

    def settle(
        self, run: Run[Any], pieces: Indices, rows: RowGeneration, piece_work: float
    ) -> None:
        """Hand out the pieces in order. Those of a lost task are still open afterwards."""
        flying: deque[Any] = deque()
        piece_work = max(piece_work, _LEAST_WORK)
        while not run.budget.exhausted():
            pieces = pieces[run.bounds[pieces] < run.threshold]
            while pieces.size and len(flying) < self.slots and (run.iterations_left or not flying):
                run.begin_iteration()
                # Batches shrink towards the end, so that the workers finish together.
                size = max(
                    1, min(int(self.task_work / piece_work), len(pieces) // (2 * self.slots))
                )
                batch, pieces = pieces[:size], pieces[size:]
                flying.append(self.submit(self._task(run, batch, rows)))
            if not flying:
                return
            for report in self.collect(flying, POLL):
                _merge(run, rows, report)
                if len(report.pieces) > 1 and report.work:
                    piece_work = (piece_work + report.work / len(report.pieces)) / 2
            run.checkpoint()
        end = time.perf_counter() + _GRACE
        while flying and time.perf_counter() < end:
            for report in self.collect(flying, POLL):
                _merge(run, rows, report)
        run.checkpoint()
        run.budget.check()

    def _task(self, run: Run[Any], batch: Indices, rows: RowGeneration) -> Task:
        task = Task(batch, run.bounds[batch], run.point, rows.rows, self.is_remote)
        if run.leaders is not None:
            ranked = run.leaders.in_order()
            task.leaders = ranked, run.leaders.values[ranked]
        return task


def _merge(run: Run[Any], rows: RowGeneration, report: TaskResult) -> None:
    run.raise_bounds(report.pieces, report.bounds)
    run.settled[report.pieces] |= report.settled
    run.visited += report.visited
    run.failures.update(report.failures)
    run.upper_solves += report.upper_solves
    run.lower_solves += report.lower_solves
    run.work += report.work
    rows.absorb(report.new_rows)
    run.working_rows = rows.rows
    if report.unbounded:
        run.piece = report.piece
        raise Finished(Termination.UNBOUNDED)
    if report.point is not None:
        run.offer(report.point, report.piece)
    for point in report.ranked_points:
        run.offer(point)


class ThreadTeam(Coordinator):
    """Threads of this process, started only when there is enough work.

    Tasks go to the threads in turn and are collected in the order given out, so the run does
    not depend on which thread is quicker.
    """

    is_remote = False
    task_work = work.THREAD_TASK

    def __init__(
        self, size: int, make_oracle: Callable[[Budget], Any], settings: Settings, budget: Budget
    ) -> None:
        self._size = size
        self._budget = budget.part()  # closing the team interrupts this alone
        self._new_worker = lambda: Worker(make_oracle, settings, self._budget)
        self._threads: list[ThreadPoolExecutor] = []
        self._workers: list[Worker] = []
        self._submitted = 0

    @property
    def slots(self) -> int:
        return 2 * self._size

    def takes(self, pieces: int, piece_work: float) -> bool:
        # Very short solves are mostly Python, which runs one thread at a time.
        long = piece_work > work.SHORT_SOLVE and pieces * piece_work > work.THREAD_TEAM
        return self._size > 1 and pieces > 1 and long

    def submit(self, task: Task) -> Future[TaskResult]:
        turn, self._submitted = self._submitted % self._size, self._submitted + 1
        if turn == len(self._workers):
            self._workers.append(self._new_worker())
            self._threads.append(ThreadPoolExecutor(1, thread_name_prefix="ulo"))
        return self._threads[turn].submit(self._workers[turn].do, task)

    def collect(self, flying: deque[Any], timeout: float) -> list[TaskResult]:
        return [flying.popleft().result()] if wait([flying[0]], timeout).done else []

    def close(self) -> None:
        self._budget.interrupted = True  # ends the tasks that are still running
        for thread in self._threads:
            thread.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.close()
