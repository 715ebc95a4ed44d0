"""Row generation: settle one piece while the subsolver holds only the rows that matter."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Indices
from pyomo_ulo.oracle.protocol import TunedOracle
from pyomo_ulo.problem.answer import Answer, Duals, Status
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.subruns import long_solve

#: Rows added at a time: at least a few, and between these shares of the columns.
_LEAST_BATCH, _DENSE_SHARE, _SPARSE_SHARE = 10, 1 / 5, 1 / 3
#: A small solve is mostly overhead, so up to this many a batch may have a row for each column.
_CHEAP_BATCH = 50
#: The nonzeros up to which a batch takes the larger share.
_BATCH_ENTRIES = 8000
#: Slack rows that are kept: at least so many, or as many as have so many nonzeros.
_LEAST_SPARE, _SPARE_ENTRIES = 30, 2000
#: Rows that are kept for each active one, besides the spare.
_ROOM_AN_ACTIVE_ROW = 1.3
#: As many rows can be active as there are columns. With few more, none is worth leaving out.
_FEW_MORE = 10
#: Rows are sparse if they have less than this share of the columns. Slack ones then cost the
#: subsolver little, and none is left out unless there are more than so many for each column.
_SPARSE, _SPARSE_ROWS_A_COLUMN = 0.1, 4
#: If more than this share of a batch of sparse rows stays active, the next is so much larger.
_STAYED, _GROWTH = 0.3, 3
#: Once the rounds for one piece have had all rows so many times over, none is left out any more.
#: A round's overhead counts as much as the spare rows.
_MOST_HANDED = 8
#: A bound has risen if it has by this share.
_RISE = 1e-9


def holds_all_rows(oracle: TunedOracle) -> bool:
    """Return whether the rows are so few that none is worth leaving out."""
    columns = oracle.column_count
    is_sparse = max(1, oracle.row_size) < _SPARSE * columns
    return oracle.row_count <= _FEW_MORE + columns * (_SPARSE_ROWS_A_COLUMN if is_sparse else 1)


class RowGeneration:
    """Keeps the working rows, the paper's S, from one piece to the next."""

    def __init__(self, oracle: TunedOracle) -> None:
        rows, columns = oracle.row_count, oracle.column_count
        self._convex = oracle.convex
        # Dense rows slow every pivot, so fewer of them are added at a time, and kept when slack.
        size = max(1, oracle.row_size)
        self._sparse = size < _SPARSE * columns
        most = max(_DENSE_SHARE * columns, _BATCH_ENTRIES / size) if oracle.convex else columns
        wanted = max(_SPARSE_SHARE * columns, min(columns, _CHEAP_BATCH) * oracle.convex)
        self._batch = max(_LEAST_BATCH, int(min(wanted, most)))
        self._spare = max(_LEAST_SPARE, int(_SPARE_ENTRIES / size))
        self._capacity = self._spare + columns
        #: The working rows in order, and when each was last added or active.
        self.rows, self._used = NO_ROWS, NO_ROWS
        self._clock = 0
        self._row_count = rows
        self._check_work = work.row_check(rows, rows * size)
        if holds_all_rows(oracle):
            self._take_all()

    def add(self, rows: Indices) -> None:
        self._clock += 1
        if len(self.rows) == self._row_count:
            self._used[rows] = self._clock
        elif rows.size:
            self.rows, first = np.unique(np.append(rows, self.rows), return_index=True)
            self._used = np.append(np.full(len(rows), self._clock), self._used)[first]

    def absorb(self, rows: Indices) -> None:
        """Add rows, and make room for them."""
        self.add(rows)
        self._drop_idle()

    def settle(
        self,
        run: Run[TunedOracle],
        piece: int,
        hint: Indices = NO_ROWS,
        *,
        to_the_end: bool = False,
        basis: Duals | None = None,
    ) -> Answer:
        """Solve a piece until it is cut off or its minimiser satisfies every row.

        Return the last answer. ``hint`` holds rows that are likely to be active, and ``basis``
        the duals of a similar solve over just those. ``to_the_end`` solves it without a cutoff.
        """
        self.absorb(hint)
        bound, blind_rounds, handed, batch, added = -math.inf, 0, 0, self._batch, NO_ROWS
        while True:
            rows = run.working_rows = self.rows
            if self._convex:
                cutoff = math.inf if to_the_end else run.cutoff
                answer, basis = run.solve(piece, rows, upper=True, cutoff=cutoff, basis=basis), None
            else:
                answer = long_solve(run, piece, rows)
            run.work += self._check_work * (answer.point is not None)
            active = answer.active
            if len(rows) < self._row_count:
                active = np.intersect1d(active, rows, assume_unique=True)
            self.add(active)
            if answer.point is not None:
                self._capacity = self._spare + int(_ROOM_AN_ACTIVE_ROW * len(active))
            if run.settled[piece] or not (to_the_end or run.is_open(piece)):
                return answer
            if answer.status is Status.UNBOUNDED:
                blind_rounds += 1
                self._bound_below(run, answer, blind_rounds)
                continue
            if run.point is None and (point := run.oracle.repair(answer.point)) is not None:
                run.offer(point)
            run.checkpoint()
            handed += min(len(rows) + self._spare, self._row_count)
            if handed > _MOST_HANDED * self._row_count:
                self._take_all()
                continue
            # Dropping rows only after a strict rise of the bound rules out cycling.
            if answer.bound > bound + _RISE * abs(answer.bound):
                bound = answer.bound
                self._drop_idle()
            # Each round costs a solve, and saves nothing if the rows are needed anyway.
            if self._sparse and len(added) == batch and np.isin(added, active).mean() > _STAYED:
                batch *= _GROWTH
            self.add(added := run.oracle.rows_to_add(answer, batch))

    def _take_all(self) -> None:
        self.add(np.arange(self._row_count))
        self._spare = self._capacity = self._row_count

    def _bound_below(self, run: Run[TunedOracle], answer: Answer, attempt: int) -> None:
        """Add rows to an unbounded lower model; in the end all, which is the only proof."""
        count = min(self._row_count, self._batch * 2 ** (attempt - 1))
        if answer.violated.size:
            # The steepest rows tend to be alike, so half are drawn from all that block the ray.
            steepest, rest = np.split(answer.violated, [(count + 1) // 2])
            self.add(np.append(steepest, _some(run, rest, count // 2)))
            return
        outside = np.delete(np.arange(self._row_count), self.rows)
        hopeless = answer.ray is not None and self._convex and attempt > 2
        self.add(outside if hopeless else _some(run, outside, 2 * count))

    def _drop_idle(self) -> None:
        """Forget the rows that have been slack for longest. That needs convexity."""
        if self._convex and len(self.rows) > self._capacity:
            kept = self._used >= np.sort(self._used)[-self._capacity]
            self.rows, self._used = self.rows[kept], self._used[kept]


def _some(run: Run[TunedOracle], rows: Indices, count: int) -> Indices:
    return run.random.choice(rows, min(count, len(rows)), replace=False)
