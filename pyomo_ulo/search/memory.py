"""What one search hands to the next, on a problem of the same shape with other numbers.

All of it is a hint. No bound is kept: multipliers go through the certificate again, and points
through the oracle. So a memory of any other problem can cost time, and nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.answer import Duals

#: Records beyond this many are thinned out while the search goes on.
_MANY_RECORDS = 32


@dataclass(eq=False)
class Record:
    """Multipliers that bounded some pieces, and the points that went with them: a row for each
    piece, or one for all."""

    pieces: Indices
    faces: Indices
    multipliers: Floats
    points: Floats
    #: The multipliers of the pieces' own rows, where those are kept apart.
    own: Floats
    #: The first-order method's balances, or none if the multipliers are not its own.
    balances: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def is_shared(self) -> bool:
        return not self.balances.size

    def take(self, chosen: Mask) -> Record:
        if self.is_shared:
            return replace(self, pieces=self.pieces[chosen])
        rows = (
            self.multipliers[chosen],
            self.points[chosen],
            self.own[chosen],
            self.balances[chosen],
        )
        return Record(self.pieces[chosen], self.faces, *rows)


class Archive:
    """For each piece, the record that has given it the highest bound."""

    def __init__(self, piece_count: int) -> None:
        #: The record of a box around the feasible set, whose ``pieces`` are columns.
        self.enclosure: Record | None = None
        self._records: list[Record] = []
        self._highest = np.full(piece_count, -np.inf)
        self._source = np.full(piece_count, -1)

    def enter(self, record: Record, bounds: Floats) -> None:
        higher = bounds > self._highest[record.pieces]
        self._highest[record.pieces[higher]] = bounds[higher]
        self._source[record.pieces[higher]] = len(self._records)
        self._records.append(record)
        if len(self._records) % _MANY_RECORDS == 0:
            self._thin()

    def records(self) -> list[Record]:
        self._thin()
        return [record for record in self._records if record.pieces.size]

    def _thin(self) -> None:
        for number, record in enumerate(self._records):
            if not (kept := self._source[record.pieces] == number).all():
                self._records[number] = record.take(kept)


@dataclass(eq=False)
class WarmStart:
    """What a search has learnt, in terms of the numbers of its pieces, rows and columns."""

    shape: tuple[int, int, int]
    #: The incumbent, and its piece.
    point: Floats | None = None
    piece: int | None = None
    #: The lazy rows that held the best solution, and its duals, which mark a basis.
    rows: Indices = field(default_factory=lambda: NO_ROWS)
    duals: Duals | None = None
    #: What the subsolver needed for a piece.
    piece_work: float = 0.0
    archive: Archive | None = None


@dataclass(eq=False)
class Memory:
    """A search reads it at its start, and replaces its warm start at its end."""

    #: The user's own start, over the first columns. It need not be feasible.
    point: Floats | None = None
    warm_start: WarmStart | None = None
