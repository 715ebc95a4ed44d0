"""Spread array work, which runs outside the interpreter's lock, over the threads of a solve."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")


def blocks(count: int, size: int) -> list[slice]:
    """Cut a range into an even number of equal blocks of at most ``size``, unless it is short.

    The cuts do not depend on the number of threads, so neither does the rounding.
    """
    parts = 1 if 3 * count < size else 2 * -(-count // (2 * size))
    return [slice(k * count // parts, (k + 1) * count // parts) for k in range(parts)]


class Threads:
    """The calling thread and up to ``count - 1`` spare ones, started as jobs need them.

    Unlike with ``ThreadPoolExecutor``, a thread that waits for a result does queued jobs in the
    meantime. So a job can hand out jobs of its own, and the caller's core is never idle.
    """

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._queue: deque[tuple[Future[Any], Callable[[], Any]]] = deque()
        self._changed = threading.Condition()
        self._spare: list[threading.Thread] = []
        self._waiting = 0
        self._closed = False

    def start(self, function: Callable[[], T]) -> Callable[[], T]:
        """Queue a job; return a function that waits for its result, or raises its error."""
        future: Future[T] = Future()
        with self._changed:
            self._queue.append((future, function))
            self._changed.notify_all()
            wanted = len(self._queue) > self._waiting and not self._closed
            if wanted and len(self._spare) < self.count - 1:
                thread = threading.Thread(target=self._work_until, args=[Future()], name="ulo")
                thread.start()
                self._spare.append(thread)

        def result() -> T:
            self._work_until(future)
            return future.result(timeout=0)

        return result

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        items = list(items)
        if self.count == 1 or len(items) < 2:
            return [function(item) for item in items]
        others = [self.start(partial(function, item)) for item in items[1:]]
        return [function(items[0]), *(result() for result in others)]

    def close(self) -> None:
        """Drop the queued jobs, and wait for the running ones; one that waits for them fails."""
        with self._changed:
            self._closed = True
            self._queue.clear()
            self._changed.notify_all()
        for thread in self._spare:
            thread.join()

    def _work_until(self, awaited: Future[Any]) -> None:
        while True:
            with self._changed:
                self._waiting += 1
                self._changed.wait_for(lambda: awaited.done() or self._closed or self._queue)
                self._waiting -= 1
                if awaited.done() or self._closed:
                    return
                future, function = self._queue.popleft()
            try:
                future.set_result(function())
            except BaseException as error:  # else a thread that waits for it would never end
                future.set_exception(error)
            with self._changed:
                self._changed.notify_all()
