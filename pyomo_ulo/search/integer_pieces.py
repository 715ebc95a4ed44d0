"""The default search where pieces have integers or are nonconvex, so that one solve can be long.

Every piece first gets a bound from its relaxation, and then a short solve. Only the pieces that
are still open after that get a long one.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.answer import Status
from pyomo_ulo.problem.assembly import convex_relaxation
from pyomo_ulo.problem.matrices import extremes
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.search.generation import RowGeneration
from pyomo_ulo.search.memory import Memory
from pyomo_ulo.search.run import Finished, Run, Termination
from pyomo_ulo.search.subruns import OracleMaker, long_solve, subrun
from pyomo_ulo.search.tuned import Team, tuned
from pyomo_ulo.threads import Threads

#: The nodes of a short solve.
_SHORT = 100
#: Each turn of a nonconvex piece has so many times the nodes of its last.
_GROWTH = 20
#: Rows are left out only if there are more than this many, plus the next for each column.
_FEW_ROWS, _FEW_ROWS_A_COLUMN = 200, 3
#: If this share of the rows is near a relaxed minimiser or has been added, all are taken.
_STRUCTURAL = 0.25
#: The times that a piece is solved again with more rows before it gets them all.
_MOST_ROUNDS = 6


class NearRows:
    """The lazy rows that an integer subproblem holds.

    Each row that turns out to be missing restarts the solve. So rows are left out only if few are
    within one step of an integer variable from being broken, and none is ever dropped.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._batch = _FEW_ROWS + _FEW_ROWS_A_COLUMN * problem.width
        self.held = np.full(problem.lazy_count, problem.lazy_count <= self._batch)

    @property
    def rows(self) -> Indices:
        return np.flatnonzero(self.held)

    def add_near(self, point: Floats) -> None:
        """Add the rows that a point breaks or nearly breaks, the nearest first."""
        if self.held.all():
            return
        lazy = self._problem.lazy
        slack = -lazy.excess(point)
        near = np.flatnonzero((slack <= self._steps + lazy.unseen_tolerance) & ~self.held)
        order = np.argsort(slack[near] / lazy.length[near], kind="stable")
        self.held[near[order[: self._batch]]] = True
        if len(near) + self.held.sum() > _STRUCTURAL * len(self.held) + self._batch:
            self.held[:] = True

    @cached_property
    def _steps(self) -> Floats:
        """The most that a step of one integer variable changes each row."""
        return extremes(self._problem.lazy.functions.matrix, 1.0 * self._problem.bounds[2])[1]


class IntegerSearch:
    """Searches the pieces with a subsolver that branches."""

    def __init__(
        self,
        problem: Problem,
        make_oracle: OracleMaker,
        threads: Threads,
        team: Team | None = None,
        start: Floats | None = None,
        memory: Memory | None = None,
    ) -> None:
        self._relaxed = convex_relaxation(problem)
        self._make_oracle = make_oracle
        self._threads = threads
        self._team = team
        self._start = start
        self._memory = memory
        if memory is not None and memory.point is not None:
            self._start = np.pad(memory.point, (0, problem.width - len(memory.point)))
        self._rows = NearRows(problem)
        self._is_general = problem.is_general

    def __call__(self, run: Run[Any]) -> None:
        several = len(run.bounds) > 1
        first = run.settings.start_piece
        # A global solver that is cut short may have no bound that counts.
        if several or self._is_general or not self._rows.held.all():
            best = self._relax(run)
            first = best if first is None else first
        if several:
            self._try_all(run, first)
        nodes: int | None = _SHORT
        while (waiting := run.open_pieces()).size:
            order = run.bounds if run.values is None else run.values
            waiting = waiting[np.argsort(order[waiting], kind="stable")]
            # Branching on a nonconvex function need never end, so such pieces take turns.
            nodes = nodes * _GROWTH if nodes and self._is_general and len(waiting) > 1 else None
            for piece in waiting[: None if nodes else 1].tolist():
                self._settle(run, piece, nodes)

    def briefly(self, run: Run[Any]) -> None:
        """Give a problem of one piece a short solve, and no more."""
        if not self._rows.held.all():
            self._relax(run)
        self._settle(run, 0, _SHORT)

    def _try_all(self, run: Run[Any], first: int | None) -> None:
        """Give each piece that could win a short solve, the lowest bound first."""
        first, work = int(np.argmin(run.bounds)) if first is None else first, run.work
        self._settle(run, first, _SHORT)
        work, is_easy = run.work - work, not run.is_open(first)
        if len(run.open_pieces()) > (not is_easy):
            self._relax(run, best=math.inf, cutoff=run.cutoff)
        waiting = np.setdiff1d(run.open_pieces(), first)
        waiting = waiting[np.argsort(run.bounds[waiting], kind="stable")]
        team = self._team
        if team is not None and (is_easy or team.is_remote) and team.takes(len(waiting), work):
            rows = RowGeneration(run.oracle)
            rows.add(self._rows.rows)
            team.settle(run, waiting, rows, work)
            self._rows.held[rows.rows] = True
        for piece in waiting.tolist():
            self._settle(run, piece, _SHORT)

    def _relax(self, run: Run[Any], **settings: float) -> int | None:
        """Bound the pieces by their relaxations, and return the best of those."""
        if self._relaxed is None or (oracle := self._make_oracle(self._relaxed)) is None:
            return None
        pieces = np.arange(len(run.bounds))

        def search(inner: Run[Any]) -> None:
            inner.raise_bounds(pieces, run.bounds)
            inner.settled[:] = run.settled
            tuned(inner, None, self._threads, None if settings else self._memory)

        def forward(inner: Run[Any]) -> None:
            run.raise_bounds(pieces, inner.bounds)

        inner, termination = subrun(run, oracle, search, forward, **settings)
        if termination is Termination.INFEASIBLE and not settings:
            raise Finished(termination)
        run.checkpoint()
        self._rows.held[inner.working_rows] = True
        if inner.point is not None:
            self._rows.add_near(inner.point)
        return inner.piece

    def _settle(self, run: Run[Any], piece: int, nodes: int | None) -> None:
        """Solve a piece, with at most so many nodes. While rows are missing, short solves find
        out which of them it needs."""
        if not run.is_open(piece):
            return
        run.begin_iteration()
        near, rounds, probing = self._rows, 0, True
        while run.is_open(piece):
            limit = nodes or (_SHORT if probing and not near.held.all() else None)
            run.working_rows = near.rows
            start = self._start if run.point is None else run.point
            answer = long_solve(run, piece, run.working_rows, start=start, node_limit=limit)
            run.checkpoint()
            if answer.violated.size or answer.status is Status.UNBOUNDED:
                rounds += 1
                if answer.point is None or rounds == _MOST_ROUNDS:
                    near.held[:] = True
                else:
                    near.held[answer.violated[:1]] = True
                    near.add_near(answer.point)
            elif nodes:
                return
            elif limit:
                probing = False
            elif run.is_open(piece):  # a cutoff that the subsolver met only to its tolerance
                run.settled[piece] = True
