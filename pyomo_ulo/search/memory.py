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
    """Multipliers for some pieces, and the points that go with them.

    Each array has a row for each piece, or one for all.
    """

    pieces: Indices
    multipliers: Floats
    points: Floats
    #: The multipliers of the pieces' own rows, where those are kept apart.
    own: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    #: How a first-order method weighs multipliers against points; NaN before its first round.
    balances: Floats = field(default_factory=lambda: np.full(1, np.nan))
    #: The slacks that go with both kinds of multiplier, while the splitting method iterates.
    slacks: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    own_slacks: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    #: The faces that have multipliers, where not all do.
    faces: Indices = field(default_factory=lambda: NO_ROWS, kw_only=True)

    def __len__(self) -> int:
        return len(self.pieces)

    @property
    def has_iterated(self) -> bool:
        return not np.isnan(self.balances).all()

    @property
    def layout(self) -> tuple[int, int, int]:
        """What all records of one problem have in common."""
        return self.multipliers.shape[1] - len(self.faces), self.points.shape[1], self.own.shape[1]

    def take(self, chosen: Mask | Indices | slice) -> Record:
        """A slice gives views, through which a block of pieces iterates in place."""
        rows = self._by_piece().items()
        return replace(self, **{k: each[chosen] for k, each in rows if len(each) == len(self)})

    def followed_by(self, more: Record) -> Record:
        """Append pieces whose multipliers are of the same faces, and give each its own row."""
        arrays = {}
        for name, old in self._by_piece().items():
            arrays[name] = new = np.empty((len(old) + len(more), *old.shape[1:]), old.dtype)
            with np.errstate(over="ignore"):
                new[: len(old)], new[len(old) :] = old, getattr(more, name)
        return replace(self, **arrays)

    def _by_piece(self) -> dict[str, np.ndarray]:
        return {name: each for name, each in vars(self).items() if name != "faces"}


class Archive:
    """For each piece, the record that has given it the highest bound."""

    def __init__(self, piece_count: int) -> None:
        #: The record of a box around the feasible set, whose ``pieces`` are columns.
        self.enclosure: Record | None = None
        self._records: list[tuple[Record, Floats]] = []
        self._highest = np.full(piece_count, -np.inf)

    def enter(self, record: Record, bounds: Floats) -> None:
        higher = bounds > self._highest[record.pieces]
        self._highest[record.pieces[higher]] = bounds[higher]
        record = replace(record, slacks=np.zeros((1, 0)))  # other limits will give other ones
        self._records.append((record.take(higher), bounds[higher]))
        if len(self._records) % _MANY_RECORDS == 0:
            self.records()

    def records(self) -> list[Record]:
        """Forget what later records have outdone, and return the rest."""
        old, self._records = self._records, []
        for record, bounds in old:
            if (kept := bounds == self._highest[record.pieces]).any():
                self._records.append((record if kept.all() else record.take(kept), bounds[kept]))
        return [record for record, _ in self._records]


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
