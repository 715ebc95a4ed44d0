"""The route ``boxes``: branch on the variables of a sum of many minima."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.boxes.branching import HandOver, SpatialSearch
from pyomo_ulo.routes.boxes.forecast import Forecast, rival_seconds
from pyomo_ulo.routes.boxes.incumbent import Incumbent
from pyomo_ulo.routes.boxes.preparation import NoBox, Preparation
from pyomo_ulo.routes.boxes.rank_terms import find_ranks
from pyomo_ulo.routes.boxes.translation import Declined, check_form
from pyomo_ulo.routes.job import Job, RouteResult
from pyomo_ulo.routes.mixed_integer import route as mixed_integer
from pyomo_ulo.search.run import Finished, Run, Termination

#: Up to this many pieces, listing them is quick and gives each its own bound.
_FEW_PIECES = 256
#: The route is tried if each variable has so many choices between two options, or their like.
_FEW_VARIABLES, _CHOICES_FOR_FEW, _CHOICES_FOR_MANY = 12, 1.5, 6
#: With more variables, binaries are better for a rank of linear members, as their Ms are small.
_FEW_FOR_LINEAR_RANKS = 4
_NAMES_SHOWN = 8


def obstacle(job: Job) -> str | None:
    found = _prepared(job)
    return found if isinstance(found, str) else None


def has_the_form(problem: Problem) -> bool:
    try:
        check_form(problem, find_ranks(problem))
    except Declined:
        return False
    return True


def suits(problem: Problem) -> bool:
    """Whether the route is likely to beat the others, if it can take the job. It only counts."""
    try:
        variables = check_form(problem, ranks := find_ranks(problem))
    except Declined:
        return False
    if len(problem.choices.held) <= 1 or problem.piece_count <= _FEW_PIECES:
        return False
    if ranks and problem.kind == "MILP" and variables > _FEW_FOR_LINEAR_RANKS:
        return False
    needed = _CHOICES_FOR_FEW if variables <= _FEW_VARIABLES else _CHOICES_FOR_MANY
    return math.log2(problem.piece_count) >= needed * variables


def run(job: Job) -> RouteResult:
    preparation = _prepared(job)
    assert isinstance(preparation, Preparation)
    incumbent, start = preparation.incumbent, preparation.start
    incumbent.tell(state := job.new_run(incumbent.oracle))
    if isinstance(start, Termination):
        return _result(job, incumbent, state, state.execute(partial(_end_at_once, start)))
    branching = SpatialSearch(state, incumbent, start[0].matrix, start[1], job.threads)
    seconds = rival_seconds(preparation.reduced.objective, linear="LP" in job.problem.kind)
    forecast = Forecast(seconds) if job.config.method == "auto" else Forecast()
    try:
        termination = state.execute(lambda _: branching.search(forecast))
    except HandOver:
        # Our own branching on integers is no match for the boxes.
        rival = replace(job, selection=replace(job.selection, branches=False))
        if mixed_integer.obstacle(rival) is None:
            with suppress(StructureError):  # it has no finite M, so the boxes go on
                return replace(mixed_integer.run(rival, state), method="mixed_integer")
        termination = state.execute(lambda _: branching.search(Forecast()))
    return _result(job, incumbent, state, termination)


def _end_at_once(termination: Termination, state: Run[Any]) -> None:
    if termination is Termination.INFEASIBLE:
        state.raise_bounds(np.arange(1), np.array([np.inf]))
    raise Finished(termination)


def _result(
    job: Job, incumbent: Incumbent, state: Run[Any], termination: Termination
) -> RouteResult:
    parts = None if state.point is None else job.problem.best_piece(state.point)[1]
    result = RouteResult(state, termination, state.point, parts, incumbent.working_rows)
    if termination is Termination.UNPROVEN:
        result.message = "The objective's terms are so large that their rounding leaves a gap."
        if 0 < (gap := state.best_value - state.lower_bound) < math.inf:
            result.message += f" To accept it, pass abs_gap={2 * gap:.1g}."
    return result


def _prepared(job: Job) -> Preparation | str:
    def attempt(_: Problem) -> Preparation | str:
        try:
            return Preparation(job)
        except Declined as reason:
            return f"Method 'boxes' cannot take the model: {reason}."
        except NoBox as missing:
            return (
                "Method 'boxes' needs a box that holds the optimum, and neither the constraints "
                "nor the objective give one. Give lower and upper bounds to "
                f"{job.names(missing.args[0], _NAMES_SHOWN)}."
            )

    return job.once("boxes", attempt)
