"""Find the column that each equation defines, and an order in which they can be evaluated."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any


def triangular_order(
    equations: Sequence[Collection[int]], rank: Callable[[int, int], Any], *, give_up: bool = False
) -> dict[int, int]:
    """Return by equation the column that it defines. Each needs only those of later ones.

    An equation, given by its columns, is taken away once it has a column that no other holds any
    more. ``rank`` takes the two, and the least goes first; None bars the column. Where the rest are
    coupled, the search ends, or with ``give_up`` goes on without the last of them.
    """
    holders: dict[int, set[int]] = defaultdict(set)
    for equation, columns in enumerate(equations):
        for column in columns:
            holders[column].add(equation)
    ready: list[tuple[Any, int, int]] = []

    def notice(column: int) -> None:
        for equation in holders[column] if len(holders[column]) == 1 else ():
            if (place := rank(equation, column)) is not None:
                heapq.heappush(ready, (place, equation, column))

    for column in holders:
        notice(column)
    order: dict[int, int] = {}
    left = dict.fromkeys(range(len(equations)))
    while ready or (left and give_up):
        if not ready:
            equation = left.popitem()[0]
        elif (entry := heapq.heappop(ready))[1] in left:
            _, equation, order[equation] = entry
            del left[equation]
        else:
            continue
        for column in equations[equation]:
            holders[column].remove(equation)
            notice(column)
    return order
