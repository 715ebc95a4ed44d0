"""Screening by the splitting method, over the faces that matter and within a box."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.answer import Answer
from pyomo_ulo.search.memory import Archive, Record
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.screening.batch import OVERRUN, PATIENCE, PieceBatch
from pyomo_ulo.search.screening.dense.box import BoundingBox, SlackColumns
from pyomo_ulo.search.screening.dense.certificate import Certifier
from pyomo_ulo.search.screening.dense.enclosure import directions, enclose
from pyomo_ulo.search.screening.dense.region import Faces, FeasibleRegion
from pyomo_ulo.search.screening.dense.scan import Scanner
from pyomo_ulo.search.screening.dense.splitting import Splitting
from pyomo_ulo.search.screening.dense.working import SAMPLE, WorkingFaces, most_faces
from pyomo_ulo.threads import Threads, blocks

#: Iterations in a round. Most pieces are far from the best, so their first round is shorter.
_ITERATIONS, _FIRST_ITERATIONS = 20, 8
#: The sizes of the batch, and the most entries that the own terms of its pieces may have.
_FIRST_SIZE, _LARGEST_SIZE, _MOST_OWN_ENTRIES = 48, 512, 4_000_000
#: An iterate that is far from its end presses on many more rows than can be active.
_HINTS_A_COLUMN = 2
#: After a round that closed this share of the batch, the faces are good enough as they are.
_ENOUGH_CLOSED = 0.8
#: A piece is stuck if after so many rounds its estimate is above the threshold and its bound is
#: not. The box is to blame if more than a few are, so many for each column, and most of the batch.
_STUCK_AGE, _FEW_STUCK, _STUCK_A_COLUMN = 3, 8, 0.25
#: Enclosing ends at this theta, or after so many rounds that did not lower it by the factor.
_GOOD_THETA, _MOST_SETBACKS, _PROGRESS = 0.3, 3, 0.9
#: It is not begun without the credit for so many rounds.
_USUAL_ROUNDS = 5
#: An earlier search's enclosure is not made anew if it still reaches this theta.
_STILL_GOOD_THETA = 0.6
#: An enclosure needs only multipliers, so each of its rounds favours them this much more.
_FAVOUR = 3


class DenseBatch(PieceBatch):
    """Pieces over few columns, whose working faces are held dense and factorised."""

    def __init__(
        self,
        region: FeasibleRegion,
        solved: tuple[int, Answer, Indices],
        threads: Threads,
        archive: Archive | None = None,
    ) -> None:
        """Pieces start from one that was ``solved``, with its answer and its lazy rows."""
        self._region, self._relaxation = region, region.relaxation
        relaxation, (piece, answer, rows) = region.relaxation, solved
        fitting = 1 + _MOST_OWN_ENTRIES // max(1, relaxation.own.height * region.width)
        super().__init__(threads, min(_FIRST_SIZE, fitting), min(_LARGEST_SIZE, fitting))
        self.work, self._archive = work.screen_setup(relaxation.matrix.size), archive
        #: Where new pieces start.
        self._origin = origin = self.record_of(piece, answer, rows, NO_ROWS)
        basic = np.arange(relaxation.lazy_count, len(relaxation.row_lower))
        if relaxation.substitution is not None:
            # Short rows turn into dense faces, so slack ones are left to be found.
            rows = np.intersect1d(rows, answer.active)
            basic = basic[: -len(relaxation.substitution.definitions.rows)]
        near = region.faces_near(np.append(rows, basic)[: most_faces(region.width)], answer.point)
        faces = Faces.of(region, np.union1d(origin.faces, near))
        self._box = BoundingBox(region)
        self._box.propagate(faces)
        self._scanner = Scanner(region, threads)
        self._splitting = Splitting(faces, origin.points[0], region.curvature)
        self._working = WorkingFaces(self._splitting, self._scanner)
        self._working.pinned = origin.faces
        self._costs = relaxation.costs(NO_ROWS)
        self._enclosed = False
        self.useful = len(faces.lengths) > 0 and region.elimination.independent.size > 0

    def recentre(self, piece: int, answer: Answer, rows: Indices) -> None:
        """Measure steps from the solution, and keep the faces that hold it."""
        region = self._region
        self._splitting.centre = region.kept(answer.point)
        self._working.pinned = held = region.multipliers(answer, rows)[0]
        self._working.add(held if held.size else region.faces_near(answer.active, answer.point))

    def record(self) -> Record:
        splitting = self._splitting
        state = splitting.dual, splitting.points, splitting.own.dual, splitting.balance
        return Record(self.pieces, splitting.faces.indices, *(each.copy() for each in state))

    def record_of(self, piece: int, answer: Answer, rows: Indices, pieces: Indices) -> Record:
        faces, multipliers = self._region.multipliers(answer, rows)
        point = self._region.kept(answer.point)
        own = self._relaxation.own.multipliers(piece, answer.duals, point)
        return Record(pieces, faces, multipliers[None], point[None], own[None])

    def bounds(self, record: Record, run: Run[Any]) -> Floats:
        region, pieces = self._region, record.pieces
        certifier = Certifier(Faces.of(region, record.faces), self._box)

        def bound(block: slice) -> Floats:
            run.budget.check()
            own = slice(None) if record.is_shared else block
            state = record.multipliers[own], record.points[own], record.own[own]
            return certifier.bounds(self._relaxation.costs(pieces[block]), *state)

        width = region.width * (1 + self._relaxation.own.height / 8)
        self.work += work.shared_bounds(len(pieces), width, len(record.faces))
        return np.concatenate(self.threads.map(bound, blocks(len(pieces), self._largest_size)))

    def bound_by_box(self, run: Run[Any]) -> None:
        """Bound the open pieces by the box and the equations alone."""
        region, origin, pieces = self._region, self._origin, run.open_pieces()
        if pieces.size and np.isfinite(region.spans).sum() == region.width:
            nothing = np.zeros((1, region.first + len(region.walled)))
            record = Record(pieces, NO_ROWS, nothing, origin.points, origin.own)
            run.raise_bounds(pieces, self.bounds(record, run))

    def recall(self, archive: Archive) -> list[Record]:
        if archive.enclosure and (record := self._fitted(archive.enclosure)):
            faces, centre = Faces.of(self._region, record.faces), self._splitting.centre
            theta = enclose(self._box, record.pieces, centre, faces, record.multipliers)
            self._box.propagate(faces)
            if theta < _STILL_GOOD_THETA and self._archive is not None:
                self._enclosed, self._archive.enclosure = True, record
        return [record for record in map(self._fitted, archive.records()) if record is not None]

    def resume(self, records: list[Record]) -> None:
        if sum(len(record.pieces) for record in records) <= self._largest_size:
            first = self._region.first
            used = [r.faces[r.multipliers[:, first:][:, : len(r.faces)].any(0)] for r in records]
            self._working.add(np.concatenate(used))
            for record in records:
                self._add(record)
                self._enrol(record.pieces)

    def advance(self) -> Floats:
        splitting, certifier = self._splitting, Certifier(self._splitting.faces, self._box)
        axes = splitting.restart()

        def advance(step: tuple[slice, int]) -> Floats:
            block, costs = step[0], self._costs[step[0]]
            products = splitting.iterate(axes, *step)
            state = splitting.dual[block], splitting.points[block], splitting.own.dual[block]
            bounds = certifier.bounds(costs, *state)
            splitting.rebalance(block, products, bounds - costs.constants)
            return bounds

        bounds = np.concatenate(self.threads.map(advance, self._plan()))
        self._working.note_use()
        # The batch's mean is nearer to most pieces than any one piece's solution.
        means = [
            a.mean(axis=0)[None] for a in (splitting.dual, splitting.points, splitting.own.dual)
        ]
        if all(np.isfinite(mean).all() for mean in means):
            self._origin = Record(NO_ROWS, splitting.faces.indices, *means)
        return bounds

    def round_work(self) -> float:
        steps = sum((block.stop - block.start) * count for block, count in self._plan())
        own = work.own_terms(len(self), self._relaxation.own.height, self._region.width, steps)
        return self._round_work(self._splitting, steps) + own

    def estimates(self) -> Floats:
        return self._splitting.values() + self._costs.constants

    def prepare(self, run: Run[Any], credit: float) -> None:
        if not self._enclosed and self._box_is_too_wide(run):
            self._enclose(run, credit)

    def adapt(self, run: Run[Any], closed_share: float) -> None:
        self._refresh(self._working, run, scan=closed_share < _ENOUGH_CLOSED)

    def hint(self, piece: int) -> Indices:
        faces, dual = self._splitting.faces, self._splitting.dual[self.pieces == piece]
        force = np.abs(dual[:, self._region.first : len(faces)]).sum(axis=0)
        hardest = np.argsort(-force, kind="stable")[: _HINTS_A_COLUMN * self._region.width]
        return self._region.lazy_rows(faces.indices[np.sort(hardest[force[hardest] > 0])])

    def _start(self, pieces: Indices) -> None:
        self._add(replace(self._origin, pieces=pieces))

    def _add(self, record: Record) -> None:
        splitting, costs = self._splitting, self._relaxation.costs(record.pieces)
        dual = splitting.faces.adopt(record.faces, record.multipliers)
        splitting.add(
            costs.slopes, record.points, dual, np.nan if record.is_shared else record.balances
        )
        splitting.own.add(costs, record.points, record.own)
        self._costs = self._costs.followed_by(costs)

    def _keep(self, kept: Mask) -> None:
        self._splitting.keep(kept)
        self._costs = self._costs[kept]

    def _plan(self) -> list[tuple[slice, int]]:
        """Return the blocks of the next round, with the iterations of each."""
        old = int(np.count_nonzero(self.ages))
        if not old and len(self._tried) <= _FIRST_SIZE:
            old = len(self)
        groups = (0, old, _ITERATIONS), (old, len(self) - old, _FIRST_ITERATIONS)
        return [
            (slice(first + block.start, first + block.stop), iterations)
            for first, count, iterations in groups
            if count
            for block in self._splitting.blocks(count)
        ]

    def _refresh(self, working: WorkingFaces, run: Run[Any], *, scan: bool = True) -> None:
        working.refresh(run.random, scan=scan)
        if scan:
            self.work += self._scanner.work(SAMPLE)

    def _round_work(self, splitting: Splitting, steps: int) -> float:
        squares = None if splitting.curvature is None else self._relaxation.factor.size
        shape = len(splitting), len(splitting.faces.lengths), self._region.width
        return work.screen_round(*shape, steps / len(splitting), squares)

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
        stuck = (self.ages >= _STUCK_AGE) & (self.estimates() > run.threshold)
        return bool(
            stuck.sum() > max(_FEW_STUCK, _STUCK_A_COLUMN * self._region.width, len(stuck) / 2)
        )

    def _enclose(self, run: Run[Any], credit: float) -> None:
        """Screen the coordinate directions themselves, until they give a box."""
        self._enclosed = True
        box, faces, centre = self._box, self._splitting.faces, self._splitting.centre
        held = (SlackColumns(faces, box).direction == 0) & ~self._relaxation.own.is_loose
        if not (columns := np.flatnonzero((box.lower < box.upper) & held)).size:
            return
        splitting, nothing = Splitting(faces, centre), np.zeros((1, len(faces.lengths)))
        splitting.add(directions(columns, len(centre)), centre[None], nothing)
        working = WorkingFaces(splitting, self._scanner)
        least, setbacks = np.inf, 0
        for done in range(PATIENCE):
            effort = self._round_work(splitting, _ITERATIONS * len(splitting))
            if setbacks == _MOST_SETBACKS or effort > run.budget.left() + OVERRUN:
                break
            if effort * max(1, _USUAL_ROUNDS - done) > credit:
                break
            run.budget.check()
            self.work, credit = self.work + effort, credit - effort
            iterate = partial(splitting.iterate, splitting.restart(), count=_ITERATIONS)
            self.threads.map(iterate, splitting.blocks(len(splitting)))
            theta = enclose(box, columns, centre, splitting.faces, splitting.dual)
            if self._archive is not None and theta < least:
                state = splitting.dual.copy(), centre[None], self._origin.own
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

    def _fitted(self, record: Record) -> Record | None:
        """Return a record without the faces that are gone, or None if it is of another region."""
        region = self._region
        height = region.first + len(record.faces) + len(region.walled)
        widths = record.multipliers.shape[1], record.points.shape[1], record.own.shape[1]
        if widths != (height, region.width, self._relaxation.own.height):
            return None
        if (exists := region.is_face(record.faces)).all():
            return record
        multipliers = np.delete(record.multipliers, region.first + np.flatnonzero(~exists), axis=1)
        return replace(record, faces=record.faces[exists], multipliers=multipliers)
