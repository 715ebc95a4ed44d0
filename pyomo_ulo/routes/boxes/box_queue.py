"""The open boxes: least bound first while they fit in memory, and depth first beyond."""

from __future__ import annotations

import heapq
import itertools
import math
from collections import Counter

import numpy as np

from pyomo_ulo.routes.boxes.bounding import OpenBoxes

#: A batch's boxes times their size. Less leaves Python's overhead to dominate, more the cache.
BATCH_WORK = 500_000
_FEWEST_BOXES = 2
#: Bytes for the open boxes and their functions.
MEMORY = 200_000_000
#: The bytes of a batch's Python objects, and of a function for its size times its width.
_OVERHEAD, _FUNCTION_BYTES = 1500, 48


class BoxQueue:
    """The open boxes in batches, and the memory that they take."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, OpenBoxes]] = []
        #: The descendants of the batch that was taken when the memory was full. The search
        #: finishes them first, so they never number more than a few batches for each depth.
        self._stack: list[tuple[float, int, OpenBoxes]] = []
        self._order = itertools.count()
        self._users: Counter[int] = Counter()
        self.bytes = 0

    def __bool__(self) -> bool:
        return bool(self._heap or self._stack)

    @property
    def bound(self) -> float:
        return min((entry[0] for entry in self._heap[:1] + self._stack), default=math.inf)

    def push(self, batch: OpenBoxes) -> None:
        for part in _batches(batch):
            entry = float(part.bounds.min()), next(self._order), part
            if self._stack or self.bytes > MEMORY:
                self._stack.append(entry)
            else:
                heapq.heappush(self._heap, entry)
            self._account(part, 1)

    def pop(self) -> OpenBoxes:
        batch = (self._stack.pop() if self._stack else heapq.heappop(self._heap))[2]
        self._account(batch, -1)
        return batch

    def _account(self, batch: OpenBoxes, change: int) -> None:
        """A function or a feasible set counts once, however many batches share it."""
        width = batch.function.width
        self.bytes += change * (_OVERHEAD + 16 * (width + 1) * len(batch))
        for shared, each in ((batch.function, _FUNCTION_BYTES), (batch.constraints, 8)):
            before = self._users.pop(id(shared), 0)
            if before + change:
                self._users[id(shared)] = before + change
            if not (before and before + change):
                self.bytes += change * each * width * shared.size


def _batches(batch: OpenBoxes) -> list[OpenBoxes]:
    """Cut a batch into batches, the most promising last."""
    if len(batch) <= max(_FEWEST_BOXES, BATCH_WORK // (2 * batch.size)):
        return [batch] if len(batch) else []
    # Neighbours have the same terms undecided.
    centres = batch.boxes.centre
    order = np.argsort(centres[:, centres.std(0).argmax()], kind="stable")
    halves = [batch[half] for half in np.array_split(order, 2)]
    halves.sort(key=lambda half: -half.bounds.min())
    return [batch for half in halves for batch in _batches(half)]
