"""The open pieces that iterate together, and what screening asks of a first-order method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.answer import Answer
from pyomo_ulo.search.memory import Archive, Record
from pyomo_ulo.search.run import Run
from pyomo_ulo.threads import Threads

#: Rounds after which a piece that is still open is left to the subsolver.
PATIENCE = 32
#: Seconds by which a round may be expected to overrun the time limit.
OVERRUN = 0.3
#: A batch starts small, while the incumbent is poor. It grows by this factor when a round has left
#: less than this share of it open, or some have had so many rounds.
_GROWTH, _GROWS_BELOW, _RIPE = 3, 0.7, 2


class PieceBatch(ABC):
    """Pieces join in the order of their promise, and leave when closed or out of patience.

    A subclass holds their iterates, a row each, and turns multipliers into bounds.
    """

    def __init__(self, threads: Threads, first_size: int, largest_size: int) -> None:
        self.threads = threads
        self.pieces: Indices = NO_ROWS
        #: How many rounds each piece has had. The older ones come first.
        self.ages: Indices = NO_ROWS
        #: The work so far, on the scale of ``Answer.work``.
        self.work = 0.0
        #: False once it is known that no finite bound can come of iterating.
        self.useful = True
        self._tried: Indices = NO_ROWS
        self._size, self._largest_size, self._filled = first_size, largest_size, 0

    def __len__(self) -> int:
        return len(self.pieces)

    def refill(self, waiting: Indices) -> None:
        if len(self) < _GROWS_BELOW * self._filled or (len(self) and self.ages[0] >= _RIPE):
            self._size = min(_GROWTH * self._size, self._largest_size)
        untried = waiting[~np.isin(waiting, self._tried, kind="table")]
        if (new := untried[: max(0, self._size - len(self))]).size:
            self._start(new)
            self._enrol(new)
        self._filled = len(self)

    def drop_closed(self, run: Run[Any]) -> None:
        kept = ~run.settled[self.pieces] & (run.bounds[self.pieces] < run.threshold)
        if not (kept := kept & (self.ages < PATIENCE)).all():
            self._keep(kept)
            self.pieces, self.ages = self.pieces[kept], self.ages[kept]

    def _enrol(self, pieces: Indices) -> None:
        self.pieces, self._tried = np.append(self.pieces, pieces), np.append(self._tried, pieces)
        self.ages = np.append(self.ages, np.zeros(len(pieces), np.int64))

    @abstractmethod
    def _start(self, pieces: Indices) -> None:
        """Append iterates for new pieces."""

    @abstractmethod
    def _keep(self, kept: Mask) -> None:
        """Drop the iterates of the other pieces."""

    @abstractmethod
    def advance(self) -> Floats:
        """Iterate for a round, and return the bounds that the multipliers then prove."""

    @abstractmethod
    def round_work(self) -> float:
        """Return what the next round will cost."""

    @abstractmethod
    def estimates(self) -> Floats:
        """Return each piece's value at its iterate, which need not be feasible."""

    @abstractmethod
    def record(self) -> Record:
        """Return a copy of the iterates."""

    @abstractmethod
    def record_of(self, piece: int, answer: Answer, rows: Indices, pieces: Indices) -> Record:
        """Return the multipliers of a piece's solve over some lazy rows, for other pieces."""

    @abstractmethod
    def bounds(self, record: Record, run: Run[Any]) -> Floats:
        """Return what a record proves of its pieces."""

    @abstractmethod
    def recentre(self, piece: int, answer: Answer, rows: Indices) -> None:
        """Take note of a better solution."""

    @abstractmethod
    def recall(self, archive: Archive) -> list[Record]:
        """Return an earlier search's records, as far as they fit this problem."""

    @abstractmethod
    def resume(self, records: list[Record]) -> None:
        """Let pieces go on from where an earlier search left them."""

    def prepare(self, run: Run[Any], credit: float) -> None:  # noqa: B027
        """Do what must come before a round, for no more work than the ``credit``."""

    def adapt(self, run: Run[Any], closed_share: float) -> None:  # noqa: B027
        """Learn from a round, whose closed pieces have been dropped."""

    def hint(self, piece: int) -> Indices:
        """Return the lazy rows that a piece's iterate, if it has one, presses against."""
        return NO_ROWS
