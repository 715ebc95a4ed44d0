"""Solve with generated constraints: search, add the cuts as lazy rows, and go on.

The problem of each round is a relaxation of the user's. So its bounds stay proven in all later
rounds, and no route needs to know that constraints are missing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Indices
from pyomo_ulo.budget import Exhausted
from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.assembly import stacked_rows
from pyomo_ulo.problem.matrices import used_columns
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.routes.job import Job, RouteResult
from pyomo_ulo.search.memory import Memory, WarmStart
from pyomo_ulo.search.run import Run, Termination, cut_short
from pyomo_ulo.solver.separator import Separator

#: How many variables a message names.
_NAMED = 4
#: A round loads so many cuts at once, and one for each column. It generates the others.
_FIRST_CUTS = 50


def cut_loop(model: Any, job: Job, search: Callable[[Job], RouteResult]) -> tuple[Job, RouteResult]:
    """Return the job with the cuts among its rows, and its result."""
    separator, written = Separator(model, job), job

    def observe(run: Run[Any]) -> bool:
        return run.upper_bound > -math.inf and written.observer(run)

    job = replace(job, acceptors=(separator,), observer=observe)
    result = search(job)
    while result.termination is Termination.RESTART:
        job = _next_round(job, result, separator)
        try:
            result = search(job)
        except (Exhausted, KeyboardInterrupt):  # before the route had begun its run
            result = replace(result, termination=cut_short(job.budget))
    if result.termination is Termination.UNBOUNDED:
        raise StructureError(_of_unbounded(written))
    if result.termination is Termination.UNPROVEN and separator.impasse:
        raise StructureError(separator.impasse)
    if result.termination is Termination.INFEASIBLE and separator.has_new_cuts:
        job = _next_round(job, result, separator)  # a lazy callback may have used them
    if written.memory is not None and job.memory is not written.memory:
        # A later solve starts without the cuts, as the function may have changed.
        written.memory.warm_start = _warm_start(written.problem, result.working_rows)
        written.memory.warm_start.piece = result.run.piece if result.by_piece else None
    result.generated = len(separator.generated)
    return replace(written, compiled=job.compiled), result


def with_lazy_rows(problem: Problem, rows: Rows) -> Problem:
    """Return the problem with more lazy rows, after those that it has."""
    first, count = problem.lazy_count, len(rows)
    lazy, rest = map(problem.rows.take, np.split(np.arange(len(problem.rows)), [first]))
    # Units are costly to estimate, so that is done again only for a column's first row.
    met = np.isin(used_columns(rows.functions.matrix), used_columns(problem.rows.functions.matrix))
    units = problem.rows.units if met.all() else None
    grown = replace(
        problem,
        rows=replace(stacked_rows([lazy, rows, rest], len(problem.lower)), units=units),
        lazy_count=first + count,
        own_start=problem.own_start + count,
        levels=[replace(x, places=x.places + count * (x.places >= first)) for x in problem.levels],
        sides=_moved(problem.sides, first, count),
    )
    if units is not None:
        grown.basic = problem.basic  # with all that has been worked out about those rows
    return grown


def _next_round(job: Job, result: RouteResult, separator: Separator) -> Job:
    compiled, first, (cuts, sources) = job.compiled, job.problem.lazy_count, separator.hand_over()
    signs = np.full(len(cuts), compiled.structure.sense)
    compiled = replace(
        compiled,
        problem=with_lazy_rows(job.problem, cuts),
        sources=compiled.sources.inserted(first, sources),
        nesting=_moved(compiled.nesting, first, len(cuts)),
        dual_factor=np.insert(compiled.dual_factor, first, signs),
    )
    new = first + np.arange(min(len(cuts), _FIRST_CUTS + compiled.problem.width))
    warm_start = _warm_start(compiled.problem, np.append(result.working_rows, new))
    if (duals := result.run.cut_duals) is not None:
        warm_start.duals = replace(duals, lazy=np.pad(duals.lazy, (0, len(new))))
    return replace(job.after(result), compiled=compiled, memory=Memory(warm_start=warm_start))


def _warm_start(problem: Problem, rows: Indices) -> WarmStart:
    shape = problem.piece_count, problem.lazy_count, problem.width
    return WarmStart(shape, rows=rows[rows < problem.lazy_count])


def _moved(by_row: dict[int, Any], first: int, count: int) -> dict[int, Any]:
    return {row + count * (row >= first): entry for row, entry in by_row.items()}


def _of_unbounded(job: Job) -> str:
    problem, columns = job.problem, np.array(job.compiled.user_columns, np.int64)
    columns = columns[np.isinf(problem.upper[columns] - problem.lower[columns])]
    which = job.names(columns, _NAMED) if columns.size else "the variables"
    return (
        "The objective is unbounded under the constraints that are known so far, so there is no "
        "best candidate to show to the function 'separate'. Give lower and upper bounds to "
        f"{which}, or state some of the function's constraints in the model."
    )
