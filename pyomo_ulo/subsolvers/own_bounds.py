"""Give a piece's own rows of one entry to a subsolver as bounds, which a warm start survives."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats
from pyomo_ulo.problem.answer import Duals
from pyomo_ulo.problem.rows import Rows


class OwnBounds:
    """A piece's bounds on the columns, and the own ``rows`` that are left, if any."""

    def __init__(
        self, given: Rows | None, lower: Floats, upper: Floats, *, as_bounds: bool = True
    ) -> None:
        self.given = self.rows = given
        self.lower, self.upper = lower, upper
        self.count = 0 if given is None else len(given)
        #: The rows that became bounds, and the others.
        self.places, self.others = NO_ROWS, np.arange(self.count)
        if given is None or not as_bounds:
            return
        matrix = given.functions.linear
        places = np.flatnonzero((np.diff(matrix.indptr) == 1) & (given.lower <= given.upper))
        entries = matrix.indptr[places]
        self._columns, self._slopes = matrix.indices[entries], matrix.data[entries]
        self._ends = np.sort(np.array([given.lower, given.upper])[:, places] / self._slopes, axis=0)
        lower, upper = lower.copy(), upper.copy()
        np.maximum.at(lower, self._columns, self._ends[0])
        np.minimum.at(upper, self._columns, self._ends[1])
        if places.size and np.all(lower <= upper):  # bounds that cross would give no certificate
            self.lower, self.upper = lower, upper
            self.places, self.others = places, np.delete(self.others, places)
            self.rows = given.take(self.others) if self.others.size else None

    def restored(self, duals: Duals) -> Duals:
        """Give the dual value of each bound to one of the rows that set it."""
        if not self.places.size:
            return duals
        values, columns = duals.columns[self._columns], self._columns
        sets = self._ends == np.array([self.lower[columns], self.upper[columns]])
        binding = np.flatnonzero(np.where(values > 0, sets[0], sets[1]))
        binding = binding[np.unique(columns[binding], return_index=True)[1]]
        own, on_columns = np.zeros(self.count), duals.columns.copy()
        own[self.others], own[self.places[binding]] = duals.own, (values / self._slopes)[binding]
        on_columns[columns[binding]] = 0
        return replace(duals, own=own, columns=on_columns)
