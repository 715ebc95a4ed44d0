"""The open nodes of a search that branches on choices."""

from __future__ import annotations

import heapq
import math
from itertools import count
from typing import Any

import numpy as np

from pyomo_ulo.routes.mixed_integer.stating import highest_value
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain
from pyomo_ulo.search.run import Run


class Tree:
    """Nodes are taken depth first until there is a value to beat, and then lowest first."""

    def __init__(self, root: NodeDomain) -> None:
        self.root = root
        self.nodes = 0
        #: The open nodes' places in the order, bounds and domains.
        self._open: list[tuple[tuple[float, int], float, NodeDomain]] = []
        self._serial = count()
        self._is_diving = True
        #: The least bound of the nodes that are done with.
        self._closed = math.inf

    def __len__(self) -> int:
        return len(self._open)

    @property
    def bound(self) -> float:
        """No node, open or closed, has a value below it."""
        if self._is_diving or not self._open:
            return min([self._closed, *(entry[1] for entry in self._open)])
        return min(self._closed, self._open[0][1])

    def push(self, run: Run[Any], bound: float, domains: list[NodeDomain]) -> None:
        if self._is_diving and run.cutoff < math.inf:
            self._is_diving = False
            self._open = [((entry[1], entry[0][1]), *entry[1:]) for entry in self._open]
            heapq.heapify(self._open)
        order = -math.inf if self._is_diving else bound
        for domain in domains:
            heapq.heappush(self._open, ((order, -next(self._serial)), bound, domain))

    def close(self, bound: float) -> None:
        self._closed = min(self._closed, bound)

    def pop(self, run: Run[Any]) -> tuple[float, NodeDomain] | None:
        """Report to the run, and return the next node's bound and domain unless it cannot win."""
        self.report(run)
        run.checkpoint()
        run.begin_iteration()
        _, bound, domain = heapq.heappop(self._open)
        if bound >= run.threshold:
            self.close(bound)
            return None
        self.nodes += 1
        return bound, domain

    def report(self, run: Run[Any]) -> None:
        """The domains leave out the points that do not matter, so no more than that is proven."""
        run.raise_bounds(np.arange(1), np.array([min(self.bound, highest_value(run))]))
