"""Solve a wide MILP with most integer columns fixed by their reduced costs.

An engine fixes them by itself once it has a good incumbent. While constraints are generated there
is none, and each round would search all columns again. So the value to beat is guessed, and
raised until the guess is borne out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.assembly import convex_relaxation
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.search.generation import RowGeneration
from pyomo_ulo.search.run import ACCURACY, Run
from pyomo_ulo.search.subruns import OracleMaker, subrun

#: Makes the search of a problem, given a point to start from.
SearchMaker = Callable[[Problem, Any], Callable[[Run[Any]], None]]

#: The first guess leaves so many columns free for each row, or the next number if that is more.
_FREE_A_ROW, _FEWEST_FREE = 3, 100
#: It pays while it fixes this share of the columns.
_LEAST_SHARE = 0.5
#: The factor by which a guess's distance from the relaxation's bound grows.
_GROWTH = 2


def with_reduced_costs(
    run: Run[Any], problem: Problem, make_oracle: OracleMaker, make_search: SearchMaker
) -> None:
    """Search a MILP of one piece."""
    lower, upper, integer = problem.bounds
    free = max(_FEWEST_FREE, _FREE_A_ROW * len(problem.rows))
    most = np.count_nonzero(integer) - _LEAST_SHARE * problem.width
    if free < most and (relaxed := _relaxed(run, problem, make_oracle)) is not None:
        slopes = _reduced_costs(problem, relaxed, run.working_rows)
        end = np.where(slopes > 0, lower, upper)
        # A step from that end adds at least this much to the relaxation's bound.
        prices = np.where(integer & (relaxed.point == end), np.abs(slopes), 0.0)
        room = max(np.sort(prices[integer])[free], run.bounds[0] - relaxed.bound)
        while run.is_open(0) and room > 0:
            if (enough := run.cutoff - relaxed.bound) <= _GROWTH * room:
                room = enough + 2 * _margin(run.cutoff)
            if (fixed := prices > room).mean() < _LEAST_SHARE:
                break
            outside = relaxed.bound + prices[fixed].min()
            low, high = (np.where(fixed, end, side) for side in (lower, upper))
            part = replace(problem, lower=low, upper=high)
            _search_part(run, part, make_oracle(part), make_search, outside - _margin(outside))
            if room >= enough:
                break
            room = _GROWTH * prices[fixed].min()
    if run.is_open(0):
        make_search(problem, None)(run)


def _relaxed(run: Run[Any], problem: Problem, make_oracle: OracleMaker) -> Answer | None:
    """Return the continuous relaxation's minimum, if it has one with multipliers."""
    relaxation, answers = convex_relaxation(problem), []
    if relaxation is None or (oracle := make_oracle(relaxation)) is None:
        return None
    rows = RowGeneration(oracle)
    inner, _ = subrun(run, oracle, lambda inner: answers.append(rows.settle(inner, 0)))
    run.working_rows = inner.working_rows
    if not answers or answers[0].status is not Status.SOLVED or answers[0].duals is None:
        return None
    run.raise_bounds(np.arange(1), np.array([answers[0].bound]))
    run.checkpoint()
    return answers[0]


def _reduced_costs(problem: Problem, relaxed: Answer, rows: Indices) -> Floats:
    """They come from the rows' multipliers, as only those have been checked."""
    assert relaxed.duals is not None
    lazy, basic = problem.lazy.take(rows).functions.matrix, problem.basic.functions.matrix
    return problem.piece(0).cost - relaxed.duals.lazy @ lazy - relaxed.duals.basic @ basic


def _search_part(
    run: Run[Any], part: Problem, oracle: Any, make_search: SearchMaker, outside: float
) -> None:
    """No point outside the part has a value below ``outside``."""

    def forward(inner: Run[Any]) -> None:
        run.raise_bounds(np.arange(1), np.minimum(inner.bounds, outside))
        if inner.point is not None:
            run.offer(inner.point)

    run.begin_iteration()
    start, (lower, upper, _) = run.point, part.bounds
    fits = start is not None and np.all((lower <= start) & (start <= upper))
    search = make_search(part, start if fits else None)
    cutoff = min(run.cutoff, run.settings.cutoff)
    inner, _ = subrun(run, oracle, search, forward, run.cuts, cutoff=cutoff)
    run.working_rows = inner.working_rows
    run.checkpoint()


def _margin(value: float) -> float:
    """Return what allows for the error of the multipliers."""
    return ACCURACY * max(1.0, abs(value))
