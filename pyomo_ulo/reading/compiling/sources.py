"""The model's component for each row of a problem."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, groupby
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Indices
from pyomo_ulo.reading.structure import Row


class Sources(Sequence[Any]):
    """A sequence in runs, so that the members of an ``AffineConstraint`` need not exist.

    A tuple repeats one source. Any other run holds constraints that have one row each.
    """

    def __init__(self, runs: list[Sequence[Any]]) -> None:
        self._runs, self._starts = runs, [0, *accumulate(map(len, runs))]

    def inserted(self, row: int, constraints: Sequence[Any]) -> Sources:
        """Return a copy with constraints of one row each before a row, which no run spans."""
        place = self._starts.index(row)
        return Sources([*self._runs[:place], constraints, *self._runs[place:]])

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, row: Any) -> Any:
        run = bisect_right(self._starts, row) - 1
        return self._runs[run][row - self._starts[run]]

    def __iter__(self) -> Iterator[Any]:
        return chain.from_iterable(self._runs)

    def numbers(self) -> Indices:
        """Return a number for each row, the same for the rows of one source."""
        ids = [id(run[0]) if isinstance(run, tuple) else 0 for run in self._runs]
        shared = np.repeat(np.array(ids, np.int64), np.diff(self._starts))
        keys = np.where(shared, shared, -1 - np.arange(len(self)))
        return np.unique(keys, return_inverse=True)[1]

    def count_distinct(self, but: Any) -> int:
        """Count the different sources, leaving one out."""
        repeated = {id(run[0]) for run in self._runs if isinstance(run, tuple)} - {id(but)}
        return len(repeated) + sum(len(run) for run in self._runs if not isinstance(run, tuple))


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
