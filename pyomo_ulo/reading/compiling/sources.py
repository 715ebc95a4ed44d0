"""The model's component for each row of a problem."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import chain, groupby
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Indices
from pyomo_ulo.reading.structure import Row


class Sources(Sequence[Any]):
    """A sequence in runs, so that the members of an ``AffineConstraint`` need not exist.

    Lists of any sources alternate with runs of constraints that have one row each.
    """

    def __init__(self) -> None:
        self._starts = [0]
        self._runs: list[Any] = [[]]

    def append(self, source: Any) -> None:
        self._runs[-1].append(source)

    def repeat(self, source: Any, count: int) -> None:
        self._runs[-1] += [source] * count

    def extend(self, constraints: Sequence[Any]) -> None:
        self._starts += [len(self), len(self) + len(constraints)]
        self._runs += [constraints, []]

    def inserted(self, row: int, constraints: Sequence[Any]) -> Sources:
        """Return a copy with constraints of one row each before a row, which no run spans."""
        copy = Sources()
        for place, (start, run) in enumerate(zip(self._starts, self._runs, strict=True)):
            if place % 2:
                copy.extend(run)
            elif start <= row <= start + len(run) and len(copy) == start:
                copy._runs[-1] += run[: row - start]
                copy.extend(constraints)
                copy._runs[-1] += run[row - start :]
            else:
                copy._runs[-1] += run
        return copy

    def __len__(self) -> int:
        return self._starts[-1] + len(self._runs[-1])

    def __getitem__(self, row: Any) -> Any:
        run = bisect_right(self._starts, row) - 1
        return self._runs[run][row - self._starts[run]]

    def __iter__(self) -> Iterator[Any]:
        return chain.from_iterable(self._runs)

    def numbers(self) -> Indices:
        """Return a number for each row, the same for the rows of one source."""
        found: list[Indices] = []
        for place, (start, run) in enumerate(zip(self._starts, self._runs, strict=True)):
            own = -1 - np.arange(start, start + len(run))
            found.append(own if place % 2 else np.fromiter(map(id, run), np.int64, len(run)))
        return np.unique(np.concatenate(found), return_inverse=True)[1]

    def count_distinct(self, but: Any) -> int:
        """Count the different sources, leaving one out."""
        listed = set(map(id, chain.from_iterable(self._runs[::2]))) - {id(but)}
        return len(listed) + sum(map(len, self._runs[1::2]))


def by_component(rows: list[Row]) -> Iterator[tuple[Any, int]]:
    """Yield the components that the rows stem from, each with a number of consecutive rows."""
    for is_whole, some in groupby(rows, lambda row: row.source.is_indexed()):
        if is_whole:
            yield from ((row.source, row.count) for row in some)
            continue
        sources = chain.from_iterable(row.members or [row.source] for row in some)
        for _, group in groupby((source.parent_component() for source in sources), id):
            same = list(group)
            yield same[0], len(same)
