"""The precedences that always hold, as a graph without cycles."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.differences import components
from pyomo_ulo.routes.mixed_integer.scheduling.exclusions import arcs, binaries_of


class PrecedenceGraph:
    """``x[v] - x[u] >= gap`` for each ``(v, gap)`` in ``after[u]``. Some may be left out."""

    def __init__(self, program: Program) -> None:
        found, width = arcs(program.shared, binaries_of(program)), program.width
        used = np.flatnonzero(found.binaries == 0)
        # Cycles stem from equations and from longest waits. They lose the arcs that point back.
        for forward in (found.gap >= 0, found.gap > 0, np.zeros(len(found.gap), bool)):
            cycle = components(found.earlier[used], found.later[used], width, "strong")
            used = used[forward[used] | (cycle[found.earlier[used]] != cycle[found.later[used]])]
        self.after: list[list[tuple[int, float]]] = [[] for _ in range(width)]
        self.before: list[list[tuple[int, float]]] = [[] for _ in range(width)]
        for arc in found.listed(found.gap, chosen=used):
            self.link(*arc)

    def link(self, earlier: int, later: int, gap: float) -> None:
        self.after[earlier].append((later, gap))
        self.before[later].append((earlier, gap))

    def unlink(self, earlier: int, later: int, gap: float) -> None:
        self.after[earlier].remove((later, gap))
        self.before[later].remove((earlier, gap))

    def heads(self, lower: list[float]) -> tuple[list[float], list[int]]:
        """Return each column's earliest value, and the columns in an order that keeps the
        precedences. That order is short of some if there is a cycle."""
        head, waiting, after = lower.copy(), list(map(len, self.before)), self.after
        order = [u for u, count in enumerate(waiting) if not count]
        for u in order:
            reached = head[u]
            for v, gap in after[u]:
                if reached + gap > head[v]:
                    head[v] = reached + gap
                waiting[v] -= 1
                if not waiting[v]:
                    order.append(v)
        return head, order

    def tails(self, sinks: list[int], order: list[int]) -> list[float]:
        """Return the longest way from each column to any of some, or minus infinity."""
        tail, before = [-math.inf] * len(order), self.before
        for sink in sinks:
            tail[sink] = 0.0
        for v in reversed(order):
            left = tail[v]
            for u, gap in before[v]:
                if left + gap > tail[u]:
                    tail[u] = left + gap
        return tail

    def tails_to(self, sinks: list[int]) -> Floats:
        return np.array(self.tails(sinks, self.heads([0.0] * len(self.after))[1]))
