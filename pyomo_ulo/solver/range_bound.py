"""The bound of a run that was cut short before it had one: the objective's least value within the
variables' bounds."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ulo.problem.presolve.intervals import ranges
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.job import RouteResult
from pyomo_ulo.search.run import Termination

_CUT_SHORT = Termination.TIME_LIMIT, Termination.ITERATION_LIMIT, Termination.INTERRUPTED


def with_range_bound(problem: Problem, result: RouteResult) -> RouteResult:
    run = result.run
    if result.termination not in _CUT_SHORT or run.lower_bound > -math.inf:
        return result
    lower, upper = problem.lower.copy(), problem.upper.copy()
    for level in problem.levels:
        # Each of these columns lies above all of its members, or above one.
        lower[level.columns] = upper[level.columns] = 0
        members = ranges(level.rows.functions, lower, upper)[0] - level.rows.upper
        best = np.minimum if level.least else np.maximum
        lower[level.columns], upper[level.columns] = best.reduceat(members, level.starts), np.inf
    parts = ranges(problem.parts, lower, upper)[0] + problem.constants
    bounds = problem.selection @ parts if result.by_piece else problem.choices.totals(parts)[0]
    run.raise_bounds(np.arange(len(run.bounds)), bounds)
    run.lower_bound = min(float(run.bounds.min()), run.upper_bound)
    return result
