"""The open boxes: least bound first while they fit in memory, and depth first beyond."""

from __future__ import annotations

import heapq
import itertools
import math
from collections import Counter

import numpy as np

from pyomo_ulo.routes.boxes.bounding import Cluster
from pyomo_ulo.routes.boxes.paraboloids import Boxes

#: A batch's boxes times their size. Less leaves Python's overhead to dominate, more the cache.
BATCH_WORK = 500_000
_FEWEST_BOXES = 2
#: Bytes for the open boxes and their landscapes.
MEMORY = 200_000_000
#: The bytes of a cluster's Python objects, and of a landscape for its size times its width.
_OVERHEAD, _LANDSCAPE_BYTES = 1500, 48


class Frontier:
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Cluster]] = []
        #: The descendants of the batch that was taken when the memory was full. The search
        #: finishes them first, so they never number more than a few batches for each depth.
        self._stack: list[tuple[float, int, Cluster]] = []
        self._order = itertools.count()
        self._users: Counter[int] = Counter()
        self.bytes = 0

    def __bool__(self) -> bool:
        return bool(self._heap or self._stack)

    @property
    def bound(self) -> float:
        return min((entry[0] for entry in self._heap[:1] + self._stack), default=math.inf)

    def push(self, cluster: Cluster) -> None:
        for part in _batches(cluster):
            entry = float(part.bounds.min()), next(self._order), part
            if self._stack or self.bytes > MEMORY:
                self._stack.append(entry)
            else:
                heapq.heappush(self._heap, entry)
            self._account(part, 1)

    def pop(self) -> Cluster:
        """Return a batch. Small clusters that come next in turn are joined, where they can be."""
        taken = [self._stack.pop()[2] if self._stack else heapq.heappop(self._heap)[2]]
        first = taken[0]
        room = _batch_size(first) - len(first)
        while self._heap and not self._stack and len(following := self._heap[0][2]) <= room:
            if following.landscape is not first.landscape or following.domain is not first.domain:
                break
            taken.append(heapq.heappop(self._heap)[2])
            room -= len(following)
        for cluster in taken:
            self._account(cluster, -1)
        return Cluster(
            first.landscape,
            first.domain,
            Boxes.joined([cluster.boxes for cluster in taken]),
            np.concatenate([cluster.bounds for cluster in taken]),
            np.concatenate([cluster.sides for cluster in taken]),
        )

    def _account(self, cluster: Cluster, change: int) -> None:
        """A landscape or a domain counts once, however many clusters share it."""
        width = cluster.landscape.width
        self.bytes += change * (_OVERHEAD + 16 * (width + 1) * len(cluster))
        for shared, each in ((cluster.landscape, _LANDSCAPE_BYTES), (cluster.domain, 8)):
            before = self._users.pop(id(shared), 0)
            if before + change:
                self._users[id(shared)] = before + change
            if not (before and before + change):
                self.bytes += change * each * width * shared.size


def _batch_size(cluster: Cluster) -> int:
    return max(_FEWEST_BOXES, BATCH_WORK // (2 * cluster.size))


def _batches(cluster: Cluster) -> list[Cluster]:
    """Cut a cluster into batches, the most promising last."""
    if len(cluster) <= _batch_size(cluster):
        return [cluster] if len(cluster) else []
    # Neighbours have the same terms undecided.
    centres = cluster.boxes.centre
    order = np.argsort(centres[:, centres.std(0).argmax()], kind="stable")
    halves = [cluster[half] for half in np.array_split(order, 2)]
    halves.sort(key=lambda half: -half.bounds.min())
    return [batch for half in halves for batch in _batches(half)]
