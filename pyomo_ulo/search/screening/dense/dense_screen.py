"""Screening by the splitting method, over the faces that matter and within a box."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.problem.answer import Answer
from pyomo_ulo.search.memory import Archive, Record
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.screening.dense.box import SlackColumns, propagate
from pyomo_ulo.search.screening.dense.certificate import Certifier
from pyomo_ulo.search.screening.dense.enclosure import directions, enclose
from pyomo_ulo.search.screening.dense.region import Faces, FeasibleRegion
from pyomo_ulo.search.screening.dense.splitting import Splitting, started
from pyomo_ulo.search.screening.dense.working import WorkingFaces, most_faces
from pyomo_ulo.search.screening.screen import OVERRUN, PATIENCE, Screen, Solved
from pyomo_ulo.threads import Threads

#: Iterations in a round. Most pieces are far from the best, so their first round is shorter.
_ITERATIONS, _FIRST_ITERATIONS = 20, 8
#: The sizes of the batch, and the most entries that the own terms of its pieces may have.
_FIRST_SIZE, _LAST_SIZE, _MOST_OWN_ENTRIES = 48, 512, 4_000_000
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


class DenseScreen(Screen):
    """Pieces over few columns, whose working faces are held dense and factorised."""

    def __init__(self, region: FeasibleRegion, solved: Solved, threads: Threads) -> None:
        self._region, self._relaxation = region, region.relaxation
        relaxation, (_, answer, rows) = region.relaxation, solved
        fitting = 1 + _MOST_OWN_ENTRIES // max(1, relaxation.own.height * region.width)
        super().__init__(solved, threads, min(_FIRST_SIZE, fitting), min(_LAST_SIZE, fitting))
        self.work, self._centre = work.dense_start(relaxation.matrix.size), self._origin.points[0]
        basic = np.arange(relaxation.lazy_count, len(relaxation.row_lower))
        if relaxation.substitution is not None:
            # Short rows turn into dense faces, so slack ones are left to be found.
            rows = np.intersect1d(rows, answer.active)
            basic = basic[: -len(relaxation.substitution.definitions.rows)]
        near = region.faces_near(np.append(rows, basic)[: most_faces(region.width)], answer.point)
        propagate(faces := Faces.of(region, np.union1d(self._origin.faces, near)))
        self._working, self._enclosed = WorkingFaces(faces, threads), False
        self.batch = started(faces, self.batch)
        self.useful = len(faces.lengths) > 0 and region.equations.independent.size > 0

    def begin(self, run: Run[Any], solved: Solved, recalled: Archive | None) -> None:
        region, centre = self._region, self._centre
        if recalled and recalled.enclosure and (record := self._fitted(recalled.enclosure)):
            theta = enclose(faces := Faces.of(region, record.faces), centre, record)
            propagate(faces)
            if theta < _STILL_GOOD_THETA and self.archive is not None:
                self._enclosed, self.archive.enclosure = True, record
        super().begin(run, solved, recalled)
        if (pieces := run.open_pieces()).size and np.isfinite(region.spans).sum() == region.width:
            # What the box and the equations alone prove is a good order for unrelated costs.
            nothing = np.zeros((1, self._origin.layout[0]))
            record = Record(pieces, nothing, centre[None], self._origin.own)
            run.raise_bounds(pieces, self._bounds(run, record))

    def hint(self, piece: int) -> Indices:
        mine = self.batch.take(self.batch.pieces == piece)
        force = self._region.on_faces(mine).sum(axis=0)
        hardest = np.argsort(-force, kind="stable")[: _HINTS_A_COLUMN * self._region.width]
        return self._region.lazy_rows(mine.faces[np.sort(hardest[force[hardest] > 0])])

    def round_work(self) -> float:
        steps = sum((block.stop - block.start) * count for block, count in self._plan())
        pieces, width, factor = len(self.batch), self._region.width, self._relaxation.factor
        shared = work.dense_round(
            pieces, len(self._working.faces.lengths), width, steps, factor.size
        )
        return shared + work.own_terms(pieces, self._relaxation.own.height, width, steps)

    def _advance(self) -> Floats:
        faces, costs = self._working.faces, self._relaxation.costs(self.batch.pieces)
        self.batch = batch = faces.adopt(self.batch)
        splitting = Splitting(faces, self._centre, costs, batch, self._region.curvature)
        certifier = Certifier(faces)

        def advance(step: tuple[slice, int]) -> Floats:
            block, products = step[0], splitting.iterate(*step)
            bounds = certifier.bounds(costs[block], batch.take(block))
            self._estimates[block] = splitting.values(block)
            splitting.rebalance(block, products, self._estimates[block] - bounds)
            return bounds

        bounds = np.concatenate(self._threads.map(advance, self._plan()))
        self._working.note_use(batch)
        # The batch's mean is nearer to most pieces than any one piece's solution.
        means = [each.mean(axis=0)[None] for each in (batch.multipliers, batch.points, batch.own)]
        if all(np.isfinite(mean).all() for mean in means):
            self._origin = Record(NO_ROWS, *means, faces=faces.indices)
        return bounds

    def _plan(self) -> list[tuple[slice, int]]:
        """Return the blocks of the next round, with the iterations of each."""
        size = len(self.batch)
        old = size if len(self._tried) <= _FIRST_SIZE else int(np.count_nonzero(self._ages))
        groups = (0, old, _ITERATIONS), (old, size - old, _FIRST_ITERATIONS)
        return [
            (slice(first + block.start, first + block.stop), iterations)
            for first, count, iterations in groups
            if count
            for block in self._working.blocks(count)
        ]

    def _record_of(self, piece: int, answer: Answer, rows: Indices) -> Record:
        faces, multipliers = self._region.multipliers(answer, rows)
        point = answer.point[self._relaxation.kept]
        own = self._relaxation.own.multipliers(piece, answer.duals, point)
        return Record(np.array([piece]), multipliers[None], point[None], own[None], faces=faces)

    def _bounds(self, run: Run[Any], record: Record) -> Floats:
        certifier, costs = Certifier(Faces.of(self._region, record.faces)), self._relaxation.costs
        width = self._region.width * (1 + self._relaxation.own.height / 8)
        self.work += work.dense_bounds(len(record), width, len(record.faces))
        return self._in_blocks(
            run, record, self._last_size, lambda some: certifier.bounds(costs(some.pieces), some)
        )

    def _fitted(self, record: Record) -> Record | None:
        """Faces may be gone, and the earlier search's tangents are."""
        if super()._fitted(record) is None:
            return None
        exists = self._region.is_face(record.faces)
        return (
            record if exists.all() else Faces.of(self._region, record.faces[exists]).adopt(record)
        )

    def _join(self, record: Record) -> None:
        if record.has_iterated:
            self._working.add(record.faces[self._region.on_faces(record).any(axis=0)])
        self.batch = self._working.faces.adopt(self.batch)
        super()._join(started(self._working.faces, record))

    def _adapt(self, run: Run[Any], closed_share: float) -> None:
        points = self.batch.points if closed_share < _ENOUGH_CLOSED else None
        self.work += self._working.refresh(points, run.random)

    def _prepare(self, run: Run[Any], credit: float) -> None:
        """Enclose the region if a column has no bounds, or most pieces that ought to be cut off
        are not."""
        if self._enclosed:
            return
        if SlackColumns(self._working.faces).leave_open_side:
            propagate(self._working.faces)
        stuck = (self._ages >= _STUCK_AGE) & (self._estimates > run.threshold)
        few = max(_FEW_STUCK, _STUCK_A_COLUMN * self._region.width, len(stuck) / 2)
        if stuck.sum() > few or SlackColumns(self._working.faces).leave_open_side:
            self._enclosed = True
            self._enclose(run, credit)
            propagate(self._working.faces)
            self.useful = not SlackColumns(self._working.faces).leave_open_side

    def _enclose(self, run: Run[Any], credit: float) -> None:
        """Screen the coordinate directions themselves, until they give a box."""
        region, centre, faces = self._region, self._centre, self._working.faces
        held = (SlackColumns(faces).direction == 0) & ~self._relaxation.own.is_loose
        if not (columns := np.tile(np.flatnonzero((region.lower < region.upper) & held), 2)).size:
            return
        origin = Record(columns, 0 * faces.lengths[None], centre[None], self._origin.own)
        origin.faces = faces.indices
        state = faces.adopt(self.batch.take(NO_ROWS)).followed_by(started(faces, origin))
        working, costs = WorkingFaces(faces, self._threads), directions(columns, region.width)
        least, setbacks, count = np.inf, 0, len(columns)
        for done in range(PATIENCE):
            state = (faces := working.faces).adopt(state)
            effort = work.dense_round(count, len(faces.lengths), region.width, _ITERATIONS * count)
            if (
                effort * max(1, _USUAL_ROUNDS - done) > credit
                or effort > run.budget.left() + OVERRUN
            ):
                break
            run.budget.check()
            self.work, credit = self.work + effort, credit - effort
            iterate = partial(Splitting(faces, centre, costs, state).iterate, count=_ITERATIONS)
            self._threads.map(iterate, working.blocks(count))
            theta = enclose(faces, centre, state)
            if self.archive is not None and theta < least:
                self.archive.enclosure = state.take(np.arange(count))
            least, setbacks = min(least, theta), setbacks + (not theta < _PROGRESS * least)
            if theta < _GOOD_THETA or setbacks == _MOST_SETBACKS:
                break
            state.balances *= _FAVOUR
            working.note_use(state)
            self.work += working.refresh(state.points, run.random)
        self._working.add(working.faces.indices)
