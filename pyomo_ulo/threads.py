"""Spread array work, which runs outside the interpreter's lock, over the threads of a solve."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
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

    Whoever asks for the result of a job that no thread has begun does it there and then. So a job
    can hand out jobs of its own, and wait for them.
    """

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._spare = ThreadPoolExecutor(count - 1, "ulo") if count > 1 else None
        self._closed = False

    def start(self, function: Callable[[], T]) -> Callable[[], T]:
        """Queue a job; return a function that waits for its result, or raises its error."""
        future = None
        if self._spare is not None:
            with suppress(RuntimeError):  # it takes no jobs once the main thread has ended
                future = self._spare.submit(function)

        def result() -> T:
            if self._closed:
                raise CancelledError
            return function() if future is None or future.cancel() else future.result()

        return result

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        items = list(items)
        if self.count == 1 or len(items) < 2:
            return [function(item) for item in items]
        others = [self.start(partial(function, item)) for item in items[1:]]
        first = function(items[0])
        # The spare threads work from the front of the queue, and this one from the back.
        return [first, *reversed([result() for result in reversed(others)])]

    def close(self) -> None:
        """Drop the queued jobs, and wait for the running ones; one that waits for them fails."""
        self._closed = True
        if self._spare is not None:
            self._spare.shutdown(cancel_futures=True)
