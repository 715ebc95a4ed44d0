"""Screening: bound many pieces together, so that few need the subsolver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.problem.answer import Answer
from pyomo_ulo.search.memory import Archive, Record
from pyomo_ulo.search.run import Run
from pyomo_ulo.threads import Threads, blocks

#: Rounds after which a piece that is still open is left to the subsolver.
PATIENCE = 32
#: Seconds by which a round may be expected to overrun the time limit.
OVERRUN = 0.3
#: A batch starts small, while the incumbent is poor. It grows by this factor when a round has left
#: less than this share of it open, or some have had so many rounds.
_GROWTH, _GROWS_BELOW, _RIPE = 3, 0.7, 2

#: A piece that was solved, with its answer and the lazy rows of that solve.
Solved = tuple[int, Answer, Indices]


class Screen(ABC):
    """A batch of open pieces that iterate together, by the first-order method of a subclass.

    Pieces join in the order of their promise, and leave when closed or out of patience. The
    multipliers of a round, of an exact solve and of an earlier search all give bounds alike.
    """

    def __init__(self, solved: Solved, threads: Threads, first_size: int, last_size: int) -> None:
        self._threads = threads
        #: Where new pieces start, unless an earlier search has left them a record.
        self._origin, self._recalled = self._record_of(*solved), list[Record]()
        #: The iterates, a row for each piece. The older ones come first.
        self.batch = self._origin.take(NO_ROWS)
        self.batch.multipliers = self.batch.multipliers.astype(np.float32)
        #: How many rounds each has had, and its value at its iterate, which need not be feasible.
        self._ages, self._estimates = NO_ROWS, np.zeros(0)
        #: The work so far, on the scale of ``Answer.work``.
        self.work = 0.0
        #: False once it is known that no finite bound can come of iterating.
        self.useful = True
        #: Keeps the multipliers for a later search.
        self.archive: Archive | None = None
        self._tried = NO_ROWS
        self._size, self._last_size, self._filled = first_size, last_size, 0

    def share(self, run: Run[Any], solved: Solved) -> None:
        """Bound the open pieces by the multipliers of one exact solve, as a Benders cut does."""
        if (pieces := run.open_pieces()).size:
            record = replace(self._record_of(*solved), pieces=pieces)
            self._prove(run, record, self._bounds(run, record))

    def begin(self, run: Run[Any], solved: Solved, recalled: Archive | None) -> None:
        """Bound the pieces by an earlier search's multipliers, from which those left open go on,
        and by those of a solve."""
        for record in filter(None, map(self._fitted, recalled.records() if recalled else [])):
            self._prove(run, record, self._bounds(run, record))
            if record.has_iterated:
                self._recalled.append(record.take(run.is_open(record.pieces)))
        self._size = min(max(self._size, sum(map(len, self._recalled))), self._last_size)
        self.share(run, solved)

    def refill(self, run: Run[Any], waiting: Indices) -> None:
        """The lowest bounds come first, since a better incumbent is likeliest there."""
        self._drop_closed(run)
        if len(self.batch) < _GROWS_BELOW * self._filled or np.any(self._ages >= _RIPE):
            self._size = min(_GROWTH * self._size, self._last_size)
        new = waiting[run.is_open(waiting) & ~np.isin(waiting, self._tried, kind="table")]
        new = new[np.argsort(run.bounds[new], kind="stable")][: self._size - len(self.batch)]
        self._tried, self._ages = np.append(self._tried, new), np.append(self._ages, 0 * new)
        self._estimates = np.append(self._estimates, np.full(len(new), np.inf))
        for record in self._recalled:
            if (chosen := np.isin(record.pieces, new)).any():
                self._join(record.take(chosen))
                new = new[~np.isin(new, record.pieces)]
        if new.size:
            self._join(replace(self._origin, pieces=new))
        self._filled = len(self.batch)

    def round(self, run: Run[Any], credit: float) -> None:
        """Advance the batch, and raise its bounds. Preparing that may cost up to ``credit``."""
        try:
            self._prepare(run, credit)
            if not self.useful:
                return
            run.budget.check()
            self.work += self.round_work()
            self._prove(run, self.batch, self._advance())
        except np.linalg.LinAlgError:
            self.useful = False
            return
        self._ages = self._ages + 1
        self._drop_closed(run)
        if self.batch:
            self._adapt(run, 1 - len(self.batch) / self._filled)

    def candidate(self, run: Run[Any]) -> int | None:
        """Return the piece that seems most likely to beat the incumbent, if any does."""
        self._drop_closed(run)
        if not np.any(self._estimates < run.cutoff):
            return None
        return int(self.batch.pieces[np.nanargmin(self._estimates)])

    def hint(self, piece: int) -> Indices:
        """Return the lazy rows that a piece's iterate, if it has one, presses against."""
        return NO_ROWS

    @abstractmethod
    def round_work(self) -> float:
        """Return what the next round will cost."""

    @abstractmethod
    def _advance(self) -> Floats:
        """Iterate for a round, set the estimates, and return the bounds that are then proven."""

    @abstractmethod
    def _record_of(self, piece: int, answer: Answer, rows: Indices) -> Record:
        """Return the point and the multipliers of a solve."""

    @abstractmethod
    def _bounds(self, run: Run[Any], record: Record) -> Floats:
        """Return what a record proves of its pieces."""

    def _prepare(self, run: Run[Any], credit: float) -> None:  # noqa: B027
        """Do what must come before a round."""

    def _adapt(self, run: Run[Any], closed_share: float) -> None:  # noqa: B027
        """Learn from a round, whose closed pieces have been dropped."""

    def _fitted(self, record: Record) -> Record | None:
        """Return an earlier search's record, as far as it fits this problem."""
        return record if record.layout == self._origin.layout else None

    def _join(self, record: Record) -> None:
        self.batch = self.batch.followed_by(record)

    def _in_blocks(
        self, run: Run[Any], record: Record, size: int, bound: Callable[[Record], Floats]
    ) -> Floats:
        def bound_block(block: slice) -> Floats:
            run.budget.check()
            return bound(record.take(block))

        return np.concatenate(self._threads.map(bound_block, blocks(len(record), size)))

    def _prove(self, run: Run[Any], record: Record, bounds: Floats) -> None:
        run.raise_bounds(record.pieces, bounds)
        if self.archive is not None:
            self.archive.enter(record, bounds)

    def _drop_closed(self, run: Run[Any]) -> None:
        if not (kept := run.is_open(self.batch.pieces) & (self._ages < PATIENCE)).all():
            self.batch = self.batch.take(kept)
            self._ages, self._estimates = self._ages[kept], self._estimates[kept]
