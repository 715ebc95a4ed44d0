"""Turn points of a relaxation into solutions: make the choices at the point, and solve."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.quantiles import counted_picks
from pyomo_ulo.search.integer_pieces import IntegerSearch
from pyomo_ulo.search.run import Finished, Run, Termination
from pyomo_ulo.search.subruns import OracleMaker, subrun
from pyomo_ulo.search.tuned import tuned
from pyomo_ulo.threads import Threads

#: The most solves of a local search.
_MOST_STEPS = 5
#: The gap of a solve with integers that only has to find some point.
_ROUGH_GAP = 0.5


class Polisher:
    """The local search of the mixed-integer route."""

    def __init__(
        self,
        problem: Problem,
        program: Program,
        make_oracle: OracleMaker,
        threads: Threads,
        complete: Callable[[Floats], Floats] | None = None,
    ) -> None:
        """``complete`` evaluates the columns that equations define."""
        self._complete = complete
        self._problem = problem
        self._program = program
        self._make_oracle = make_oracle
        self._threads = threads

    def polish(self, run: Run[Any], point: Floats) -> None:
        """Solve the user's own rows with the point's choices and integers fixed, so that no
        binary that is almost 0 buys anything."""
        problem = self._problem
        whole, fixed = np.round(point[: len(problem.lower)]), problem.integer
        lower, upper = (np.where(fixed, whole, ends) for ends in (problem.lower, problem.upper))
        rest = replace(problem, lower=lower, upper=upper, integer=np.zeros_like(fixed))
        self._solve(run, rest, self._picks(point))

    def descend(self, run: Run[Any], point: Floats) -> None:
        """The paper's local search: fix the choices at a point, solve, and choose again."""
        problem, integer = self._problem, self._problem.integer.copy()
        if self._program.cardinalities:  # the choices fix their own indicators
            integer[list(problem.indicators.values())] = False
            problem = replace(problem, integer=integer)
        for _ in range(1 if problem.is_integer else _MOST_STEPS):
            before, picks = run.upper_bound, counted_picks(self._program, point)
            found = self._solve(run, problem, picks)
            if found is None or run.upper_bound == before:
                return
            if np.array_equal(picks, counted_picks(self._program, point := found)):
                return

    def _picks(self, point: Floats) -> Indices:
        return self._program.picks(point if self._complete is None else self._complete(point))

    def _solve(self, run: Run[Any], problem: Problem, picks: Indices) -> Floats | None:
        piece = problem.with_only(problem.choices.follow(picks))
        if (oracle := self._make_oracle(piece)) is None:
            return None
        search: Any = partial(tuned, team=None, threads=self._threads)
        gap: dict[str, Any] = {"rel_gap": 0.0, "abs_gap": 0.0}
        if piece.is_integer:
            search, gap = (
                IntegerSearch(piece, self._make_oracle, self._threads),
                {"rel_gap": _ROUGH_GAP},
            )
        elif piece.is_general:
            gap = {}
        inner, termination = subrun(run, oracle, search, **gap)
        if termination is Termination.UNBOUNDED:
            raise Finished(termination)
        if inner.point is None or problem.best_piece(inner.point)[0] == math.inf:
            return None
        run.offer(inner.point)
        return problem.complete(inner.point)
