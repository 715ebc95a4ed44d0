"""Turn points of a relaxation into solutions: make the choices at the point, and solve."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.job import Job
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.quantiles import counted_picks
from pyomo_ulo.search.run import Finished, Run, Termination

#: The most solves of a local search.
_MOST_STEPS = 5
#: The gap of a solve with integers that only has to find some point.
_ROUGH_GAP = 0.5


def polish(job: Job, run: Run[Any], program: Program, point: Floats) -> None:
    """Solve the user's own rows with the point's choices and integers fixed, so that no binary
    that is almost 0 buys anything."""
    problem = program.problem
    whole, fixed = np.round(point[: len(problem.lower)]), problem.integer
    lower, upper = (np.where(fixed, whole, ends) for ends in (problem.lower, problem.upper))
    rest = replace(problem, lower=lower, upper=upper, integer=np.zeros_like(fixed))
    if job.normal is not None and problem is job.problem:
        point = job.normal.complete(point)
    _solve(job, run, rest, program.picks(point))


def descend(job: Job, run: Run[Any], program: Program, point: Floats) -> None:
    """The paper's local search: fix the choices at a point, solve, and choose again."""
    problem, integer = program.problem, program.problem.integer.copy()
    if program.cardinalities:  # the choices fix their own indicators
        integer[list(problem.indicators.values())] = False
        problem = replace(problem, integer=integer)
    picks = counted_picks(program, point)
    for _ in range(1 if problem.is_integer else _MOST_STEPS):
        before, found = run.upper_bound, _solve(job, run, problem, picks)
        if found is None or run.upper_bound == before:
            return
        if np.array_equal(picks, picks := counted_picks(program, found)):
            return


def _solve(job: Job, run: Run[Any], problem: Problem, picks: Indices) -> Floats | None:
    piece = problem.with_only(problem.choices.follow(picks))
    gap: dict[str, Any] = {} if piece.is_general else {"rel_gap": 0.0, "abs_gap": 0.0}
    inner, termination = job.subrun(
        run, piece, **{"rel_gap": _ROUGH_GAP} if piece.is_integer else gap
    )
    if termination is Termination.UNBOUNDED:
        raise Finished(termination)
    if inner.point is None or problem.best_piece(inner.point)[0] == math.inf:
        return None
    run.offer(inner.point)
    return problem.complete(inner.point)
