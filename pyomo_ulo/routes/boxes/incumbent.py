"""The best point, and the exact solves of single pieces that improve it and close boxes."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from hashlib import blake2b
from typing import Any

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.budget import Exhausted
from pyomo_ulo.oracle.whole import WholeObjective
from pyomo_ulo.problem.presolve.reduced_space import ReducedSpace
from pyomo_ulo.routes.boxes.rank_terms import RankTerm
from pyomo_ulo.routes.boxes.translation import ReducedProblem
from pyomo_ulo.routes.job import Job
from pyomo_ulo.search.generation import RowGeneration
from pyomo_ulo.search.run import Finished, Run, Settings, Termination

#: Estimated seconds of an exact solve: fixed, and by minimum, row that is not lazy, and lazy row.
_SOLVE_SECONDS = 3e-3, 2e-6, 1e-4, 1e-6
_MOST_DESCENTS = 10


class Incumbent:
    """The best point so far. A *position* is in the reduced space, a point in all columns."""

    def __init__(
        self, job: Job, reduced: ReducedProblem, space: ReducedSpace, ranks: list[RankTerm]
    ) -> None:
        self._job, self._reduced, self._space, problem = job, reduced, space, job.problem
        # A piece fixes the indicators of its ranks.
        self.problem = replace(problem, integer=np.zeros_like(problem.integer))
        self.ranks = ranks
        self.value = math.inf
        self.point: Floats | None = None
        #: The lazy rows that the last exact solve needed.
        self.working_rows = NO_ROWS
        self.solves = 0
        self.oracle = WholeObjective(problem)
        lazy = problem.lazy_count
        counts = 1, len(problem.choices), len(problem.rows) - lazy, lazy
        #: What one exact solve is expected to take, from counts alone.
        self.solve_seconds = float(np.dot(_SOLVE_SECONDS, counts))
        self._generation: RowGeneration | None = None
        self._solved: dict[bytes, float] = {}

    def tell(self, run: Run[Any]) -> None:
        run.upper_solves = self.solves
        if self.value < run.upper_bound:
            run.offer(self.point)

    def consider(self, position: Floats) -> bool:
        """Take a point if it is feasible and better. Return whether it is feasible."""
        position = np.clip(position, self._reduced.lower, self._reduced.upper)
        if is_feasible := bool(self._reduced.constraints.holds(position[None])[0]):
            self._take(self._space.point(position))
        return is_feasible

    def find_feasible(self) -> None:
        """Solve the shared term alone, which is cheap; it may be unbounded where no piece is."""
        self._solve(NO_ROWS, is_piece=False)

    def descend(self, position: Floats) -> None:
        """The paper's local search: solve the piece that is least at the point, and again."""
        point: Floats | None = self._completed(self._space.point(position))
        for _ in range(_MOST_DESCENTS):
            if point is None or self.knows(parts := self.problem.best_piece(point)[1]):
                return
            point = self._solve(parts)

    def polish(self) -> None:
        """Replace the point by the minimiser of its own piece."""
        if self.point is not None:
            self.descend(self._space.position(self.point))

    def knows(self, parts: Indices) -> bool:
        return _digest(parts) in self._solved

    def piece_bound(self, parts: Indices) -> float:
        """Return a proven bound on a piece over all feasible points; -inf if the solve failed."""
        if not self.knows(parts):
            self._solve(parts)
        return self._solved[_digest(parts)]

    def _solve(self, parts: Indices, *, is_piece: bool = True) -> Floats | None:
        with closing(self._job.oracle(self.problem.with_only(parts))) as oracle:
            generation = self._generation = self._generation or RowGeneration(oracle)

            def search(run: Run[Any]) -> None:
                generation.settle(run, 0)

            run = Run(oracle, Settings(rel_gap=0, abs_gap=0), self._job.budget)
            termination = run.execute(search)
        self.solves += 1
        self.working_rows = run.working_rows
        point = None if run.point is None else self._take(run.point)
        if termination is Termination.TIME_LIMIT:
            raise Exhausted
        if termination is Termination.INTERRUPTED or (
            termination is Termination.UNBOUNDED and is_piece
        ):
            raise Finished(termination)
        if termination is Termination.INFEASIBLE and self.point is None:
            raise Finished(termination)
        if is_piece:
            # All pieces are feasible or none, so "infeasible" beside a feasible point is a fault.
            failed = termination is Termination.INFEASIBLE
            self._solved[_digest(parts)] = -math.inf if failed else run.lower_bound
        return point

    def _completed(self, point: Floats) -> Floats:
        point = self.problem.complete(point)
        for rank in self.ranks:
            rank.fill(point)
        return point

    def _take(self, point: Floats) -> Floats:
        """Complete a feasible point, and keep it if it is the best."""
        point = self._completed(point)
        if (value := float(self.oracle.piece_values(point)[0])) < self.value:
            self.value, self.point = value, point
        return point


def _digest(parts: Indices) -> bytes:
    """Name a piece in a few bytes, however many choices it makes."""
    return blake2b(parts.tobytes(), digest_size=16).digest()
