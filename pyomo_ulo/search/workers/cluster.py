"""Workers on a Dask cluster. Dask does all scheduling and transport."""

from __future__ import annotations

import threading
import time
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

from pyomo_ulo import work
from pyomo_ulo.budget import Budget
from pyomo_ulo.search.run import Settings
from pyomo_ulo.search.workers.coordinator import Coordinator, Task, TaskResult, Worker

#: After this many lost tasks the coordinator finishes the run by itself.
_MOST_LOSSES = 8
#: Seconds that workers may take to appear or to fetch the problem, and between looks at whether
#: any is left.
_PATIENCE = 3
_FETCH_POLL = 0.005
_GONE = "lost", "cancelled"


class DaskTeam(Coordinator):
    """The threads of a cluster's workers, each with a task in flight."""

    is_remote = True
    task_work = work.REMOTE_TASK

    def __init__(
        self,
        client: Any,
        make_oracle: Callable[[Budget], Any],
        settings: Settings,
        budget: Budget,
        *,
        serial: bool,
    ) -> None:
        """``serial`` keeps the threads of one worker from solving at the same time."""
        try:
            import distributed
        except ImportError:
            raise ImportError("Option 'client' needs Dask. Install pyomo_ulo[cluster].") from None
        self._owns_client = isinstance(client, str)
        if self._owns_client:
            client = distributed.Client(
                client, set_as_default=False, timeout=min(10, budget.left() + 1)
            )
        elif not isinstance(client, distributed.Client):
            raise ValueError(
                f"Option 'client' takes a dask.distributed Client or an address, not {client!r}."
            )
        self._client = client
        self._recipe = _Recipe(uuid.uuid4().hex, make_oracle, settings, serial)
        self._budget = budget
        self._sent: Any = None
        self._futures: set[Any] = set()
        self._finished = threading.Event()
        self._slots = self._losses = 0
        self._next_look = 0.0

    @property
    def slots(self) -> int:
        return max(1, self._slots)

    def takes(self, pieces: int, piece_work: float) -> bool:
        if self._losses >= _MOST_LOSSES:
            return False
        self._slots = sum(self._client.nthreads().values())
        return self._slots > 0

    def submit(self, task: Task) -> Any:
        if self._sent is None or self._sent.status in _GONE:
            try:
                self._send()
            except OSError as error:  # the worker that was to take it has just died
                lost: Future[TaskResult] = Future()
                lost.set_exception(error)
                return lost
        future = self._client.submit(_do, self._sent, task, self._budget.left(), pure=False)
        future.add_done_callback(lambda _: self._finished.set())
        self._futures.add(future)
        return future

    def _send(self) -> None:
        """Give the problem to one worker, and let the others fetch it from there.

        Dask's own broadcast never returns if a worker dies in the middle of it.
        """
        client = self._client
        (self._sent,) = client.scatter([self._recipe], hash=False, timeout=_PATIENCE)
        fetches = [
            client.submit(id, self._sent, workers=[address], allow_other_workers=True, pure=False)
            for address in client.nthreads()
        ]
        # Tasks go where their data is. A worker that is late gets its copy with its first task.
        end = time.perf_counter() + _PATIENCE
        while time.perf_counter() < end and not self._budget.exhausted():
            if self._sent.status in _GONE or all(fetch.done() for fetch in fetches):
                break
            time.sleep(_FETCH_POLL)

    def collect(self, flying: deque[Any], timeout: float) -> list[TaskResult]:
        self._finished.wait(timeout)
        self._finished.clear()
        reports = []
        if time.perf_counter() > self._next_look:
            self._next_look = time.perf_counter() + _PATIENCE
            if not self._client.nthreads():
                self._losses = _MOST_LOSSES  # no worker is left, and Dask would wait for ever
                flying.clear()
        for future in [future for future in flying if future.done()]:
            try:
                reports.append(future.result(timeout=1))
            except TimeoutError:  # its worker died holding the result; Dask computes it again
                continue
            except Exception:  # its pieces are still open, and will be tried again
                self._losses += 1
            flying.remove(future)
            self._futures.discard(future)
        return reports

    def close(self) -> None:
        if self._sent is not None:
            with suppress(Exception):  # a cluster that is gone holds nothing
                self._client.cancel([*self._futures, self._sent])
                self._client.run(_release, self._recipe.token, on_error="ignore")
        self._futures, self._sent = set(), None
        if self._owns_client:
            self._client.close()


@dataclass(eq=False)
class _Recipe:
    """What goes to each worker once."""

    token: str
    make_oracle: Callable[[Budget], Any]
    settings: Settings
    serial: bool


@dataclass
class _Residence:
    """What one solve keeps in a worker process."""

    budget: Budget
    idle: list[Worker] = field(default_factory=list)


_lock = threading.Lock()
_one_at_a_time = threading.Lock()
_residences: dict[str, _Residence] = {}
#: Solves that have ended, so that a task that starts late leaves nothing behind.
_released: deque[str] = deque(maxlen=256)


def _do(recipe: _Recipe, task: Task, time_left: float) -> TaskResult:
    with _lock:
        if recipe.token in _released:
            raise RuntimeError("The solve has ended.")
        residence = _residences.setdefault(recipe.token, _Residence(Budget(time_left)))
        worker = residence.idle.pop() if residence.idle else None
    worker = worker or Worker(recipe.make_oracle, recipe.settings, residence.budget)
    with _one_at_a_time if recipe.serial else nullcontext():
        report = worker.do(task)
    with _lock:
        if residence.budget.interrupted:
            worker.close()
        else:
            residence.idle.append(worker)
    return report


def _release(token: str) -> None:
    with _lock:
        _released.append(token)
        if (residence := _residences.pop(token, None)) is not None:
            residence.budget.interrupted = True
            for worker in residence.idle:
                worker.close()
