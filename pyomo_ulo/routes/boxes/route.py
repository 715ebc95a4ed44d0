"""The route ``boxes``: branch on the variables of a sum of many minima."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_ulo.budget import Exhausted
from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.boxes.bounding import OpenBoxes
from pyomo_ulo.routes.boxes.branching import HandOver, SpatialSearch
from pyomo_ulo.routes.boxes.coordinates import Coordinates
from pyomo_ulo.routes.boxes.forecast import Forecast, rival_seconds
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


@dataclass(eq=False)
class _Start:
    """What was prepared in order to say whether the boxes can take a job."""

    preparation: Preparation
    #: Where branching begins, or what ended the run before that.
    begin: tuple[Coordinates, OpenBoxes] | Termination | None = None


def obstacle(job: Job) -> str | None:
    start = _start(job)
    return start if isinstance(start, str) else None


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
    start = _start(job)
    assert isinstance(start, _Start)
    preparation, begin = start.preparation, start.begin
    state = job.new_run(preparation.incumbent.oracle)
    preparation.incumbent.tell(state)
    if not isinstance(begin, tuple):
        return _result(job, preparation, state, state.execute(partial(_end_at_once, begin)))
    branching = SpatialSearch(state, preparation.incumbent, *begin, preparation.parts, job.threads)
    try:
        termination = state.execute(lambda _: branching.search(_forecast(job, preparation)))
    except HandOver:
        # Our own branching on integers is no match for the boxes.
        rival = replace(job, selection=replace(job.selection, branches=False))
        if mixed_integer.obstacle(rival) is None:
            with suppress(StructureError):  # it has no finite M, so the boxes go on
                return replace(mixed_integer.run(rival, state), method="mixed_integer")
        termination = state.execute(lambda _: branching.search(Forecast()))
    return _result(job, preparation, state, termination)


def _end_at_once(termination: Termination | None, state: Run[Any]) -> None:
    if termination is None:
        raise Exhausted
    if termination is Termination.INFEASIBLE:
        state.raise_bounds(np.arange(1), np.array([np.inf]))
    raise Finished(termination)


def _forecast(job: Job, preparation: Preparation) -> Forecast:
    if job.config.method != "auto":
        return Forecast()
    return Forecast(
        rival_seconds(preparation.written.objective, linear=job.problem.kind in ("LP", "MILP"))
    )


def _result(
    job: Job, preparation: Preparation, state: Run[Any], termination: Termination
) -> RouteResult:
    parts = None if state.point is None else job.problem.best_piece(state.point)[1]
    message = _of_rounding(state) if termination is Termination.UNPROVEN else ""
    rows = preparation.incumbent.working_rows
    return RouteResult(state, termination, state.point, parts, rows, message=message)


def _of_rounding(state: Run[Any]) -> str:
    message = "The objective's terms are so large that their rounding leaves a gap."
    if not 0 < (gap := state.best_value - state.lower_bound) < math.inf:
        return message
    return f"{message} To accept it, pass abs_gap={2 * gap:.1g}."


def _start(job: Job) -> _Start | str:
    """Whether there is a box shows only after a local search, whose result ``run`` takes over."""

    def attempt(_: Problem) -> _Start | str:
        try:
            return _prepared(job)
        except Declined as reason:
            return f"Method 'boxes' cannot take the model: {reason}."
        except NoBox as missing:
            return (
                "Method 'boxes' needs a box that holds the optimum, and neither the constraints "
                "nor the objective give one. Give lower and upper bounds to "
                f"{job.names(missing.columns, _NAMES_SHOWN)}."
            )

    return job.once("boxes", attempt)


def _prepared(job: Job) -> _Start:
    start = _Start(Preparation(job.problem, job.oracle, job.budget))
    point = None if job.memory is None else job.memory.point
    try:
        start.preparation.find_point(point, np.random.default_rng(job.settings.seed))
        start.begin = start.preparation.first_box()
    except Finished as finished:
        start.begin = finished.termination
    except Exhausted:
        pass  # the run reports the limit, with the best point so far
    return start
