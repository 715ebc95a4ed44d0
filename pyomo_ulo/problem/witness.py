"""Minimise over strict inequalities, given a problem that has their closures as rows.

If a convex piece has a point that meets them strictly, its *witness*, then so does every point
between that and the minimiser of the closure. So the closure's minimum is the piece's infimum.
A piece without a witness is empty.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.assembly import stacked_rows
from pyomo_ulo.problem.presolve.intervals import ranges
from pyomo_ulo.problem.problem import Problem


def tightened(problem: Problem, margins: Floats) -> Problem:
    """Return the problem in which each row must hold by its margin."""
    return replace(problem, rows=replace(problem.rows, upper=problem.rows.upper - margins))


def with_witness(problem: Problem, margins: Floats) -> tuple[Problem, Indices, Indices]:
    """Return the problem of a point and a witness, which share their integers and choices; the
    witness's column for each given column; and the given row from which each row stems."""
    count, rows = len(problem.lower), problem.rows
    copied = np.flatnonzero(~problem.integer)
    witness, width = np.arange(count), count + len(copied)
    witness[copied] = np.arange(count, width)
    copies = tightened(problem, margins).rows.renumbered(witness, width)
    # The rows are in groups, the lazy ones first, and a copy joins the group of its row.
    starts = np.append(problem.lazy_count, problem.own_start)
    origin = np.tile(np.arange(len(rows)), 2)
    order = np.argsort(np.searchsorted(starts, origin, side="right"), kind="stable")
    columns = np.append(np.arange(count), copied)
    both = stacked_rows([rows, copies], width).take(order)
    lower, upper = _with_ranges_of_levels(problem)
    doubled = Problem(
        lower[columns],
        upper[columns],
        problem.integer[columns],
        shared_width=width,
        parts=problem.parts.renumbered(None, width),
        constants=problem.constants,
        choices=problem.choices,
        rows=replace(both, units=rows.column_units.picked(columns)),
        lazy_count=2 * problem.lazy_count,
        own_start=2 * problem.own_start,
        levels=[],
        shared_domain=not len(problem.own),
        indicators=problem.indicators,
    )
    return doubled, witness, origin[order]


def _with_ranges_of_levels(problem: Problem) -> tuple[Floats, Floats]:
    """Epigraph columns become plain ones, and need bounds to give Ms. Within a piece, one that
    stands for a minimum may have to reach its largest member."""
    lower, upper = problem.lower.copy(), problem.upper.copy()
    for level in problem.levels:
        lower[level.columns] = upper[level.columns] = 0  # so each row's range is its function's
        low, high = (end - level.rows.upper for end in ranges(level.rows.functions, lower, upper))
        lower[level.columns] = (np.minimum if level.least else np.maximum).reduceat(
            low, level.starts
        )
        upper[level.columns] = np.maximum.reduceat(high, level.starts)
    return lower, upper
