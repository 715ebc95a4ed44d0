"""The oracle of a real problem: a subsolver whose every answer is checked before it counts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.oracle.attempt import Engine
from pyomo_ulo.oracle.branch_and_bound import BranchAndBound
from pyomo_ulo.oracle.convex import ConvexSolver
from pyomo_ulo.oracle.nonconvex import NonconvexSolver
from pyomo_ulo.oracle.points import examined
from pyomo_ulo.oracle.precautions import GuardedSolver
from pyomo_ulo.oracle.rays import blocking
from pyomo_ulo.oracle.repair import Repair
from pyomo_ulo.oracle.separation import unlike_rows
from pyomo_ulo.problem.answer import Answer, Duals, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Piece, Problem
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.subsolvers.subsolver import Request


class CheckedOracle:
    """Implements ``TunedOracle``. All that goes in and out is in the problem's units."""

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        budget: Budget,
        *,
        proves: bool = True,
        start: Floats | None = None,
    ) -> None:
        """Unless it ``proves``, the subsolver finds local minima, beginning at ``start``."""
        self.problem = problem
        self.piece_count = problem.piece_count
        self.row_count = problem.lazy_count
        self.column_count = problem.width
        lazy = problem.lazy.functions
        self.row_size = (lazy.entry_count + lazy.factor.nnz) / max(1, self.row_count)
        # A local solver's "infeasible" says nothing of the other pieces.
        self.shared_domain = problem.shared_domain and proves
        self.convex = not (problem.is_integer or problem.is_general)
        self._core = core = Core.of(problem)
        self._solver: ConvexSolver | BranchAndBound | NonconvexSolver
        if self.convex:
            self._solver = ConvexSolver(problem, core, engine, budget)
        elif not (problem.is_general or engine.abilities.takes(problem)):
            self._solver = BranchAndBound(problem, core, engine, budget)
        else:
            kind = GuardedSolver if proves else NonconvexSolver
            self._solver = kind(problem, core, engine, budget, proves=proves)
        self._proves = proves
        self._start = None
        if start is not None:
            self._start = np.append(start, np.full(core.width, np.nan))[: core.width]
        self._is_empty = bool(np.any(problem.lower > problem.upper))
        self._piece: Piece | None = None
        #: Of a subsolver that is taken at its word: the least value of each piece at any
        #: feasible point found. No bound may exceed it.
        self._attained = None
        if core.kind not in engine.abilities.evidence:
            self._attained = np.full(self.piece_count, np.inf)

    def close(self) -> None:
        self._solver.close()

    def solve(
        self,
        piece: int,
        rows: Indices,
        *,
        cutoff: float = math.inf,
        resume: bool = False,
        duals: bool = False,
        gap: tuple[float, float] = (0.0, 0.0),
        start: Floats | None = None,
        progress: Callable[[float, Floats | None], bool] | None = None,
        cuts: Callable[[Floats], Rows | None] | None = None,
        node_limit: int | None = None,
        is_bounded: bool = False,
        basis: Duals | None = None,
    ) -> Answer:
        if self._is_empty:
            return Answer(Status.INFEASIBLE, math.inf)
        if self._piece is None or self._piece.index != piece:
            self._piece = self.problem.piece(piece)
        request, relay = Request(self._piece, rows, cutoff, resume, duals, basis=basis), None
        if not self.convex:
            request.gap, request.node_limit, request.is_bounded = gap, node_limit, is_bounded
            request.start = self._start if start is None else start
            if progress is not None:
                request.progress = relay = _Relay(progress, partial(self._vetted, request))
                if cuts is not None and self.problem.is_integer and self.problem.is_polynomial:
                    request.cuts = partial(relay.cuts, cuts)
        attained = math.inf if self._attained is None else float(self._attained[piece])
        answer = self._solver.solve(request, attained)
        if relay is not None and relay.error is not None:
            raise relay.error
        if answer.status is Status.UNBOUNDED and len(rows) < self.row_count:
            answer.violated = blocking(self.problem.lazy, answer.ray, rows)
        if answer.point is not None and not answer.violated.size:
            self._note_feasible(answer.point)
        return answer if self._proves else replace(answer, bound=-math.inf)

    def sweep(self, costs: Floats, rows: Indices, cutoffs: Floats) -> tuple[Floats, Floats] | None:
        return self._solver.first.sweep(costs, rows, cutoffs) if self.convex else None

    def iis(self, rows: Indices) -> Indices | None:
        """Return the lazy rows in the subsolver's own conflict of piece 0, if it can find one."""
        attempt = self._solver.first
        if not attempt.engine.abilities.finds_conflicts:
            return None
        piece = attempt.scaling.of_piece(self.problem.piece(0).without_objective()).scaled_piece
        return attempt.subsolver().conflict(Request(piece, rows))

    def piece_values(self, point: Floats) -> Floats:
        return self.problem.piece_values(point)

    def satisfies(self, point: Floats, rows: Indices) -> bool:
        lazy = self.problem.lazy
        return bool(np.all(lazy.excess(point)[rows] <= lazy.unseen_tolerance[rows]))

    def rows_to_add(self, answer: Answer, count: int) -> Indices:
        return unlike_rows(self.problem.lazy, answer.point, answer.violated, count)

    def origin(self, near: Floats | None = None) -> Floats:
        if near is None:
            return self._core.origin()
        lower, upper, integer = self._core.bounds
        return np.clip(np.where(integer, np.round(near), near), lower, upper)

    def repair(self, point: Floats) -> Floats | None:
        problem = self.problem
        if self._is_empty or (moved := self._repair(point)) is None:
            return None
        for rows in (problem.basic, problem.lazy):
            if len(rows) and np.any(rows.excess(moved) > rows.unseen_tolerance):
                return None
        self._note_feasible(moved)
        return moved

    @cached_property
    def _repair(self) -> Repair:
        return Repair(self.problem)

    def _vetted(self, request: Request, point: Floats) -> Floats | None:
        answer = examined(self.problem, request, Answer(Status.SOLVED, point=point))
        return None if answer.violated.size else answer.point

    def _note_feasible(self, point: Floats) -> None:
        if self._attained is not None:
            np.minimum(self._attained, self.piece_values(point), out=self._attained)


class _Relay:
    """Passes on what is new in a subsolver's progress, and keeps errors out of its C code."""

    def __init__(
        self,
        progress: Callable[[float, Floats | None], bool],
        vetted: Callable[[Floats], Floats | None],
    ) -> None:
        self._progress = progress
        self._vetted = vetted
        self._bound = -math.inf
        self._stopped = False
        self.error: BaseException | None = None

    def __call__(self, bound: float, point: Floats | None) -> bool:
        try:
            point = None if point is None else self._vetted(point)
            risen = self._bound < bound < math.inf
            self._bound = bound if risen else self._bound
            if (risen or point is not None) and not self._stopped:
                self._stopped = bool(self._progress(self._bound, point))
        except BaseException as error:
            self.error, self._stopped = error, True
        return self._stopped

    def cuts(self, separate: Callable[[Floats], Rows | None], point: Floats) -> Rows | None:
        try:
            if self._stopped or (candidate := self._vetted(point)) is None:
                return None
            rows = separate(candidate)
            return rows.renumbered(None, len(point)) if rows else None
        except BaseException as error:
            self.error, self._stopped = error, True
            return None
