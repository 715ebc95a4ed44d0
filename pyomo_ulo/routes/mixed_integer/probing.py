"""Bound columns by minimising and maximising them, where intervals give no useful bound."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Indices
from pyomo_ulo.problem.answer import Status
from pyomo_ulo.problem.assembly import from_entries, linear_functions, stacked_rows, without_tapes
from pyomo_ulo.problem.choices import ChoiceTree
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.job import Job
from pyomo_ulo.routes.mixed_integer.reformulation import Reformulation
from pyomo_ulo.routes.mixed_integer.tightening import SAFE_M, NodeDomain, objective_cuts, tightened
from pyomo_ulo.routes.mixed_integer.tree import highest_value
from pyomo_ulo.search.run import Run

#: The sides in the first batch. Batches double, and end once one bounds nothing.
_FIRST_BATCH = 16
#: A subsolver's bound is widened by this share of itself or of the column's unit.
_SAFETY = 1e-6
#: Violated rows that are added at a time.
_ADDED = 100


def probed(job: Job, run: Run[Any], relaxation: Reformulation) -> NodeDomain:
    """Return the relaxation's domain, with bounds for the columns of its unbounded choices."""
    domain, problem, most = relaxation.domain, relaxation.problem, highest_value(run)
    program, width = domain.program, len(problem.lower)
    rows = without_tapes(stacked_rows([problem.rows, *objective_cuts(program, most)], width))
    rows = replace(rows, units=problem.rows.units)
    problem = replace(problem, rows=rows, integer=np.zeros_like(problem.integer))
    wanted = np.repeat(program.roots_of(relaxation.unbounded), 2)
    batch, far = _FIRST_BATCH, np.repeat(SAFE_M / 2 * program.units.size, 2)
    while True:
        # Side 2j is column j's lower bound, and side 2j + 1 its upper bound, negated.
        bounds = np.column_stack([domain.lower, -domain.upper]).ravel()
        if not (sides := np.flatnonzero(wanted & (bounds < -far))[:batch]).size:
            return domain
        with closing(job.oracle(_directions(problem, sides))) as oracle:
            found = np.array(_minima(run, oracle))
        found -= _SAFETY * np.maximum(np.abs(found), program.units.size[sides // 2])
        if not np.any(found > bounds[sides]):
            return domain
        bounds[sides] = np.maximum(bounds[sides], found)
        domain = replace(domain, lower=bounds[::2], upper=-bounds[1::2])
        domain = tightened(domain, most, run.budget)
        wanted[sides], batch = False, 2 * batch


def _directions(problem: Problem, sides: Indices) -> Problem:
    """Return the problem with a piece for each side."""
    count = len(sides)
    shape = count + 1, len(problem.lower)
    costs = from_entries(np.arange(1, count + 1), sides // 2, 1 - 2.0 * (sides % 2), shape)
    tree = ChoiceTree(np.array([1, count + 1]), np.minimum(np.arange(count + 2), 1), np.arange(1))
    parts, constants = linear_functions(costs), np.zeros(count + 1)
    own_start = np.full(count + 2, len(problem.rows))
    return replace(problem, parts=parts, constants=constants, choices=tree, own_start=own_start)


def _minima(run: Run[Any], oracle: Any) -> list[float]:
    """Return a bound on each piece, or minus infinity if it has none or no point."""
    rows, bounds = NO_ROWS, []
    for piece in range(oracle.piece_count):
        while True:
            run.budget.check()
            answer = oracle.solve(piece, rows)
            run.lower_solves += 1
            if answer.violated.size:
                rows = np.union1d(rows, answer.violated[: _ADDED + len(rows) // 4])
            elif answer.status is Status.UNBOUNDED and len(rows) < oracle.row_count:
                rows = np.arange(oracle.row_count)
            else:
                break
        bounds.append(answer.bound if answer.status is Status.SOLVED else -np.inf)
    return bounds
