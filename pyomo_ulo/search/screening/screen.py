"""Screening: bound many pieces together, so that few need the subsolver."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Answer
from pyomo_ulo.search.memory import Archive, Record
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.screening.batch import OVERRUN, PieceBatch


class Screen:
    """A round advances the batch and turns its multipliers into bounds. The multipliers of exact
    solves, and of an earlier search, give bounds in the same way."""

    def __init__(self, batch: PieceBatch, archive: Archive | None = None) -> None:
        self.batch = batch
        self._archive = archive

    def share(
        self, run: Run[Any], piece: int, answer: Answer, rows: Indices, *, batch_only: bool = False
    ) -> None:
        """Bound the open pieces by the multipliers of one exact solve, as a Benders cut does."""
        pieces = run.open_pieces()
        if batch_only:
            pieces = np.intersect1d(pieces, self.batch.pieces)
        self._prove(run, self.batch.record_of(piece, answer, rows, pieces))

    def recall(self, run: Run[Any], archive: Archive) -> None:
        """Bound pieces by an earlier search's multipliers. Those left open go on from there."""
        left = []
        for record in self.batch.recall(archive):
            self._prove(run, record)
            is_open = ~run.settled[record.pieces] & (run.bounds[record.pieces] < run.threshold)
            if not record.is_shared and is_open.any():
                left.append(record.take(is_open))
        if left:
            self.batch.resume(left)

    def refill(self, run: Run[Any], waiting: Indices) -> bool:
        """Fill the batch from the open pieces; return whether a round can run.

        The lowest bounds come first, since a better incumbent is likeliest there.
        """
        batch = self.batch
        batch.drop_closed(run)
        batch.refill(waiting[np.argsort(run.bounds[waiting], kind="stable")])
        return len(batch) > 0 and batch.round_work() < run.budget.left() + OVERRUN

    def begin_round(
        self, run: Run[Any], *, credit: float = math.inf, in_background: bool = False
    ) -> Callable[[], None]:
        """Begin to advance the batch; return the function that ends the round and raises bounds.

        In between the run may change, but the screen must be left alone. No more work than the
        ``credit`` goes into preparing it.
        """
        batch = self.batch
        try:
            batch.prepare(run, credit)
        except np.linalg.LinAlgError:
            batch.useful = False
        if not batch.useful:
            return lambda: None
        advance = partial(self._advance, run.budget)
        return partial(
            self._end_round, run, batch.threads.start(advance) if in_background else advance
        )

    def candidate(self, run: Run[Any]) -> int | None:
        """Return the piece that seems most likely to beat the incumbent, if any does."""
        self.batch.drop_closed(run)
        estimates = self.batch.estimates()
        if not np.any(estimates < run.cutoff):
            return None
        return int(self.batch.pieces[np.nanargmin(estimates)])

    def _prove(self, run: Run[Any], record: Record) -> None:
        if record.pieces.size:
            run.raise_bounds(record.pieces, bounds := self.batch.bounds(record, run))
            if self._archive is not None:
                self._archive.enter(record, bounds)

    def _advance(self, budget: Budget) -> Floats:
        budget.check()
        batch = self.batch
        batch.work += batch.round_work()
        bounds = batch.advance()
        batch.ages = batch.ages + 1
        return bounds

    def _end_round(self, run: Run[Any], advance: Callable[[], Floats]) -> None:
        batch, before = self.batch, len(self.batch)
        try:
            bounds = advance()
        except np.linalg.LinAlgError:
            batch.useful = False
            return
        run.raise_bounds(batch.pieces, bounds)
        if self._archive is not None:
            self._archive.enter(batch.record(), bounds)
        batch.drop_closed(run)
        if len(batch):
            batch.adapt(run, 1 - len(batch) / before)
