"""Screening: bound many pieces together, so that few need the subsolver."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Answer
from pyomo_ulo.search.memory import Archive, Record
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.screening.dense.batch import ITERATIONS, LARGEST_SIZE, PATIENCE, Batch
from pyomo_ulo.search.screening.dense.box import BoundingBox, SlackColumns
from pyomo_ulo.search.screening.dense.certificate import Certifier
from pyomo_ulo.search.screening.dense.enclosure import directions, enclose
from pyomo_ulo.search.screening.dense.region import Faces, FeasibleRegion
from pyomo_ulo.search.screening.dense.scan import Scanner
from pyomo_ulo.search.screening.dense.splitting import Splitting
from pyomo_ulo.search.screening.dense.working import SAMPLE, WorkingFaces, most_faces
from pyomo_ulo.threads import Threads, blocks

#: An iterate that is far from its end presses on many more rows than can be active.
_HINTS_A_COLUMN = 2
#: Pieces that are bounded together by one set of multipliers.
_PROVEN = 512
#: Seconds by which a round may be expected to overrun the time limit.
_OVERRUN = 0.3
#: After a round that closed this share of the batch, the faces are good enough as they are.
_ENOUGH_CLOSED = 0.8
#: A piece is stuck if after so many rounds its estimate is above the threshold and its bound is
#: not. The box is to blame if more than a few are, so many for each column, and most of the
#: batch.
_STUCK_AGE, _FEW_STUCK, _STUCK_A_COLUMN = 3, 8, 0.25
#: Enclosing ends at this theta, or after so many rounds that did not lower it by the factor.
_GOOD_THETA, _MOST_SETBACKS, _PROGRESS = 0.3, 3, 0.9
#: It is not begun without the credit for so many rounds.
_USUAL_ROUNDS = 5
#: An earlier search's enclosure is not made anew if it still reaches this theta.
_STILL_GOOD_THETA = 0.6
#: An enclosure needs only multipliers, so each of its rounds favours them this much more.
_FAVOUR = 3


class Screen:
    """A round advances the batch, turns its multipliers into bounds, and changes the faces."""

    def __init__(
        self,
        region: FeasibleRegion,
        answer: Answer,
        rows: Indices,
        threads: Threads,
        archive: Archive | None = None,
    ) -> None:
        """``answer`` is a solved subproblem over the lazy ``rows``; pieces start from it."""
        self._region, relaxation = region, region.relaxation
        self._threads = threads
        self._archive = archive
        #: The work so far, on the scale of ``Answer.work``.
        self.work = work.screen_setup(relaxation.matrix.size)
        held, multipliers = region.multipliers(answer, rows)
        basic = np.arange(relaxation.lazy_count, len(relaxation.row_lower))
        if relaxation.substitution is not None:
            # Short rows turn into dense faces, so slack ones are left to be found.
            rows = np.intersect1d(rows, answer.active)
            basic = basic[: -len(relaxation.substitution.definitions.rows)]
        others = np.append(rows, basic)
        near = region.faces_near(others[: most_faces(region.width)], answer.point)
        faces, centre = Faces.of(region, np.union1d(held, near)), region.kept(answer.point)
        self._box = BoundingBox(region)
        self._box.propagate(faces)
        self._scanner = Scanner(region, threads)
        self._splitting = Splitting(faces, centre, region.curvature)
        self._working = WorkingFaces(self._splitting, self._scanner)
        self._working.pinned = held
        self._batch = Batch(self._splitting, (centre, held, multipliers))
        self._enclosed = False
        #: False once it is known that no finite bound can come of iterating.
        self.useful = len(faces.lengths) > 0 and region.elimination.independent.size > 0

    def recentre(self, answer: Answer, rows: Indices) -> None:
        """Measure steps from a better solution, and keep the faces that hold it."""
        region = self._region
        self._splitting.centre = region.kept(answer.point)
        self._working.pinned = held = region.multipliers(answer, rows)[0]
        self._working.add(held if held.size else region.faces_near(answer.active, answer.point))

    def bound_by_box(self, run: Run[Any]) -> None:
        """Bound the open pieces by the box and the equations alone."""
        region = self._region
        if np.isfinite(region.spans).sum() == region.width:
            nothing = np.zeros(region.first + len(region.walled))
            centre = self._splitting.centre
            self._prove(run, Record(run.open_pieces(), NO_ROWS, nothing[None], centre[None]))

    def share(
        self, run: Run[Any], answer: Answer, rows: Indices, *, batch_only: bool = False
    ) -> None:
        """Bound the open pieces by the multipliers of one exact solve."""
        pieces, region = run.open_pieces(), self._region
        if batch_only:
            pieces = np.intersect1d(pieces, self._batch.pieces)
        faces, multipliers = region.multipliers(answer, rows)
        self._prove(run, Record(pieces, faces, multipliers[None], region.kept(answer.point)[None]))

    def recall(self, run: Run[Any], archive: Archive) -> None:
        """Bound pieces by an earlier search's multipliers. Those left open go on from there."""
        region, centre = self._region, self._splitting.centre
        if archive.enclosure and (record := _fitted(archive.enclosure, region)):
            faces = Faces.of(region, record.faces)
            theta = enclose(self._box, record.pieces, centre, faces, record.multipliers)
            self._box.propagate(faces)
            if theta < _STILL_GOOD_THETA and self._archive is not None:
                self._enclosed, self._archive.enclosure = True, record
        left = []
        for stored in archive.records():
            if (record := _fitted(stored, region)) is not None:
                self._prove(run, record)
                is_open = ~run.settled[record.pieces] & (run.bounds[record.pieces] < run.threshold)
                if record.balances is not None and is_open.any():
                    left.append(record.take(is_open))
        if left and sum(len(record.pieces) for record in left) <= LARGEST_SIZE:
            used = [
                r.faces[r.multipliers[:, region.first :][:, : len(r.faces)].any(axis=0)]
                for r in left
            ]
            self._working.add(np.concatenate(used))
            self._batch.resume(left)

    def refill(self, run: Run[Any], waiting: Indices) -> bool:
        """Fill the batch from the open pieces; return whether a round can run.

        The lowest bounds come first, since a better incumbent is likeliest there.
        """
        self._batch.drop_closed(run)
        self._batch.refill(waiting[np.argsort(run.bounds[waiting], kind="stable")])
        return len(self._batch) > 0 and self._batch_work() < run.budget.left() + _OVERRUN

    def begin_round(
        self, run: Run[Any], *, credit: float = math.inf, in_background: bool = False
    ) -> Callable[[], None]:
        """Begin to advance the batch; return the function that ends the round and raises bounds.

        In between the run may change, but the screen must be left alone. No more work than the
        ``credit`` goes into finding a box first.
        """
        if not self._enclosed and self._box_is_too_wide(run):
            try:
                self._enclose(run, credit)
            except np.linalg.LinAlgError:
                self.useful = False
        if not self.useful:
            return lambda: None
        advance = partial(self._advance, run.budget)
        return partial(
            self._end_round, run, self._threads.start(advance) if in_background else advance
        )

    def candidate(self, run: Run[Any]) -> int | None:
        """Return the piece that seems most likely to beat the incumbent, if any does."""
        self._batch.drop_closed(run)
        estimates = self._batch.estimates()
        if not np.any(estimates < run.cutoff):
            return None
        return int(self._batch.pieces[np.nanargmin(estimates)])

    def hint(self, piece: int) -> Indices:
        """Return the lazy rows that the batch's iterate for a piece, if any, presses against."""
        faces, dual = self._splitting.faces, self._splitting.dual[self._batch.pieces == piece]
        force = np.abs(dual[:, self._region.first : len(faces)]).sum(axis=0)
        hardest = np.argsort(-force, kind="stable")[: _HINTS_A_COLUMN * self._region.width]
        return self._region.lazy_rows(faces.indices[np.sort(hardest[force[hardest] > 0])])

    def _prove(self, run: Run[Any], record: Record) -> None:
        if not (pieces := record.pieces).size:
            return
        region = self._region
        certifier = Certifier(Faces.of(region, record.faces), self._box)

        def bound(block: slice) -> Floats:
            run.budget.check()
            own = slice(None) if record.balances is None else block
            costs = region.relaxation.costs(pieces[block])
            return certifier.bounds(record.multipliers[own], costs, record.points[own])

        bounds = np.concatenate(self._threads.map(bound, blocks(len(pieces), _PROVEN)))
        run.raise_bounds(pieces, bounds)
        if self._archive is not None:
            self._archive.enter(record, bounds)
        self.work += work.shared_bounds(len(pieces), region.width, len(record.faces))

    def _advance(self, budget: Budget) -> Floats:
        budget.check()
        self.work += self._batch_work()
        return self._batch.advance(Certifier(self._splitting.faces, self._box), self._threads)

    def _end_round(self, run: Run[Any], advance: Callable[[], Floats]) -> None:
        batch, before = self._batch, len(self._batch)
        try:
            bounds = advance()
        except np.linalg.LinAlgError:
            self.useful = False
            return
        run.raise_bounds(batch.pieces, bounds)
        if self._archive is not None:
            self._archive.enter(batch.record(), bounds)
        self._working.note_use()
        batch.drop_closed(run)
        if len(batch):
            scan = len(batch) > (1 - _ENOUGH_CLOSED) * before
            self._refresh(self._working, run, scan=scan)

    def _refresh(self, working: WorkingFaces, run: Run[Any], *, scan: bool = True) -> None:
        working.refresh(run.random, scan=scan)
        if scan:
            self.work += self._scanner.work(SAMPLE)

    def _batch_work(self) -> float:
        steps = sum((block.stop - block.start) * count for block, count in self._batch.plan())
        return self._round_work(self._splitting, steps)

    def _round_work(self, splitting: Splitting, steps: int) -> float:
        region = self._region
        squares = None if splitting.curvature is None else region.relaxation.factor.size
        height = len(splitting.faces.lengths)
        return work.screen_round(
            len(splitting), height, region.width, steps / len(splitting), squares
        )

    def _has_open_columns(self) -> bool:
        box, faces = self._box, self._splitting.faces
        below, above = np.isinf(box.lower), np.isinf(box.upper)
        if not (below.any() or above.any()):
            return False
        # The side towards which a column runs unopposed may stay open; multipliers handle it.
        direction = SlackColumns(faces, box).direction
        columns = np.flatnonzero((below & (direction >= 0)) | (above & (direction <= 0)))
        return bool(faces.normals[:, columns].any())

    def _box_is_too_wide(self, run: Run[Any]) -> bool:
        """Whether a column has no bounds, or most pieces that ought to be cut off are not."""
        if self._has_open_columns():
            self._box.propagate(self._splitting.faces)
            return self._has_open_columns()
        batch = self._batch
        stuck = (batch.ages >= _STUCK_AGE) & (batch.estimates() > run.threshold)
        return bool(
            stuck.sum() > max(_FEW_STUCK, _STUCK_A_COLUMN * self._region.width, len(stuck) / 2)
        )

    def _enclose(self, run: Run[Any], credit: float) -> None:
        """Screen the coordinate directions themselves, until they give a box."""
        self._enclosed = True
        box, faces, centre = self._box, self._splitting.faces, self._splitting.centre
        columns = np.flatnonzero(
            (box.lower < box.upper) & (SlackColumns(faces, box).direction == 0)
        )
        if not columns.size:
            return
        splitting, nothing = Splitting(faces, centre), np.zeros((1, len(faces.lengths)))
        splitting.add(directions(columns, len(centre)), centre[None], nothing)
        working = WorkingFaces(splitting, self._scanner)
        least, setbacks = np.inf, 0
        for done in range(PATIENCE):
            effort = self._round_work(splitting, ITERATIONS * len(splitting))
            if setbacks == _MOST_SETBACKS or effort > run.budget.left() + _OVERRUN:
                break
            if effort * max(1, _USUAL_ROUNDS - done) > credit:
                break
            run.budget.check()
            self.work, credit = self.work + effort, credit - effort
            iterate = partial(splitting.iterate, splitting.restart(), count=ITERATIONS)
            self._threads.map(iterate, splitting.blocks(len(splitting)))
            theta = enclose(box, columns, centre, splitting.faces, splitting.dual)
            if self._archive is not None and theta < least:
                state = splitting.dual.copy(), centre[None]
                self._archive.enclosure = Record(columns, splitting.faces.indices, *state)
            if theta < _GOOD_THETA:
                break
            least, setbacks = min(least, theta), setbacks + (not theta < _PROGRESS * least)
            splitting.balance *= _FAVOUR
            working.note_use()
            self._refresh(working, run)
        self._working.add(splitting.faces.indices)
        box.propagate(self._splitting.faces)
        self.useful = not self._has_open_columns()


def _fitted(record: Record, region: FeasibleRegion) -> Record | None:
    """Return a record without the faces that are gone, or None if it is of another region."""
    height = region.first + len(record.faces) + len(region.walled)
    if record.multipliers.shape[1] != height or record.points.shape[1] != region.width:
        return None
    if (exists := region.is_face(record.faces)).all():
        return record
    multipliers = np.delete(record.multipliers, region.first + np.flatnonzero(~exists), axis=1)
    return replace(record, faces=record.faces[exists], multipliers=multipliers)
