"""Spread array work, which runs outside the interpreter's lock, over the threads of a solve."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


def blocks(count: int, size: int) -> list[slice]:
    """Cut a range into an even number of equal blocks of at most ``size``, unless it is short.

    The cuts do not depend on the number of threads, so neither does the rounding.
    """
    parts = 1 if 3 * count < size else 2 * -(-count // (2 * size))
    return [slice(k * count // parts, (k + 1) * count // parts) for k in range(parts)]


class Threads:
    """The calling thread and up to ``count - 1`` spare ones, started as jobs need them."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._spare = ThreadPoolExecutor(count - 1, "ulo") if count > 1 else None

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """The spare threads work from the front, and the caller does from the back what none of
        them has begun."""
        items, futures = list(items), dict[int, Future[T]]()
        if self._spare is not None:
            with suppress(RuntimeError):  # it takes no jobs once the main thread has ended
                futures = {k: self._spare.submit(function, x) for k, x in enumerate(items[:-1])}
        results = [
            function(items[k]) if k not in futures or futures[k].cancel() else futures[k].result()
            for k in reversed(range(len(items)))
        ]
        return results[::-1]

    def close(self) -> None:
        """Drop the queued jobs, and wait for the running ones."""
        if self._spare is not None:
            self._spare.shutdown(cancel_futures=True)
