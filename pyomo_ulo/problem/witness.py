"""Minimise over strict inequalities, given a problem that has their closures as rows.

If a convex piece has a point that meets them strictly, its *witness*, then so does every point
between that and the minimiser of the closure. So the closure's minimum is the piece's infimum.
A piece without a witness is empty.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.assembly import linear_functions, one_sided, plain_problem, stacked_rows
from pyomo_ulo.problem.choices import ChoiceTree
from pyomo_ulo.problem.presolve.intervals import ranges
from pyomo_ulo.problem.presolve.propagation import propagate
from pyomo_ulo.problem.problem import Problem

#: Room below this share of a margin is rounding. So is any within so many times a row's miss.
_THINNEST, _BEYOND_MISSES = 1e-4, 100
#: The passes of bound tightening that look for little room.
_PASSES = 4


def tightened(problem: Problem, margins: Floats) -> Problem:
    """Return the problem in which each row must hold by its margin."""
    return replace(problem, rows=replace(problem.rows, upper=problem.rows.upper - margins))


def attainable(problem: Problem, margins: Floats) -> Floats:
    """Cut each margin to half of the room that the shared rows leave, unless that is rounding."""
    shared = one_sided(problem.rows.take(np.arange(problem.own_start[0])))[0]
    shared = shared.take(np.flatnonzero(~shared.functions.curved))
    lower, upper, strict = problem.lower.copy(), problem.upper.copy(), np.flatnonzero(margins)
    for _ in range(_PASSES):
        propagate(shared.functions.linear, shared.upper, lower, upper, problem.integer)
    room = problem.rows.upper[strict] - ranges(problem.rows.functions.take(strict), lower, upper)[0]
    margins = margins.copy()
    is_thin = (room > _THINNEST * margins[strict]) & (room < 2 * margins[strict])
    margins[strict[is_thin]] = room[is_thin] / 2
    return margins


def deepest(
    problem: Problem, margins: Floats, point: Floats, solve: Callable[[Problem], Floats | None]
) -> Floats | None:
    """Return a witness for a point of a piece that is too thin for the margins, or None.

    The rows that are tight are pushed inwards, and again those that stay so. A vertex is far more
    exact than a solver's tolerance, and counts only if it misses no row by nearly as much.
    """
    point, parts = problem.complete(point), problem.best_piece(point)[1]
    places = np.append(np.arange(problem.own_start[0]), spans(problem.own_start, parts))
    rows, margins, found = problem.rows.take(places), margins[places], [point]
    low, high = (np.where(problem.integer, point, end) for end in (problem.lower, problem.upper))
    bounds = low, high, np.zeros(len(point), bool)
    tight = (margins > 0) & (-rows.excess(point) <= _THINNEST * margins)
    while tight.any():
        cost = sparse.csr_array((1.0 * tight @ rows.functions.linear)[None])
        capped = replace(
            rows, lower=np.where(tight & ~rows.functions.curved, rows.upper - margins, rows.lower)
        )
        pushed = solve(
            plain_problem(bounds, linear_functions(cost), 0.0, rows.take(NO_ROWS), capped)
        )
        if pushed is None:
            return None
        slack = -rows.excess(pushed) / rows.length
        freed = tight & (slack > np.maximum(_THINNEST * margins, -_BEYOND_MISSES * slack.min()))
        if not freed.any():
            return None
        tight &= ~freed
        found.append(pushed)
    return np.asarray(np.mean(found, axis=0))


def with_witness(
    problem: Problem, margins: Floats, *, same_pieces: bool
) -> tuple[Problem, Indices, Indices]:
    """Return the problem of a point and a witness, which share their integers and choices; the
    witness's column for each given column; and the given row from which each row stems.

    It has no levels, and the mixed-integer route takes no option with both a cost and other rows.
    So what defines an epigraph column, and can always be met, goes to the root: its rows, and
    unless the ``same_pieces`` are needed, its choice.
    """
    count, rows = len(problem.lower), problem.rows
    copied = np.flatnonzero(~problem.integer)
    witness, width = np.arange(count), count + len(copied)
    witness[copied] = np.arange(count, width)
    copies = tightened(problem, margins).rows.renumbered(witness, width)
    # The groups of rows are the lazy, the basic, and then those of each part. Copies join them.
    group = np.searchsorted(
        np.append(problem.lazy_count, problem.own_start), np.arange(len(rows)), side="right"
    )
    tree, moved = problem.choices, np.zeros(len(problem.choices), bool)
    for level in problem.levels:
        if level.least:
            moved[tree.choice_of[group[level.places] - 2]] = not same_pieces
        else:
            group[level.places] = np.minimum(group[level.places], 1)
    holder = np.repeat(np.arange(tree.part_count), np.diff(tree.held_starts)) * ~moved[tree.held]
    held_starts = np.append(0, np.cumsum(np.bincount(holder, minlength=tree.part_count)))
    tree = ChoiceTree(tree.option_starts, held_starts, tree.held[np.argsort(holder, kind="stable")])
    order = np.argsort(np.tile(group, 2), kind="stable")
    ends = 2 * np.cumsum(np.bincount(group, minlength=tree.part_count + 2))
    columns = np.append(np.arange(count), copied)
    both = stacked_rows([rows, copies], width).take(order)
    lower, upper = ranges_with_levels(problem)  # as plain columns they need bounds, to give Ms
    doubled = Problem(
        lower[columns],
        upper[columns],
        problem.integer[columns],
        shared_width=width,
        parts=problem.parts.renumbered(None, width),
        constants=problem.constants,
        choices=tree,
        rows=replace(both, units=rows.column_units.picked(columns)),
        lazy_count=2 * problem.lazy_count,
        own_start=ends[1:],
        levels=[],
        shared_domain=ends[1] == ends[-1],
        indicators=problem.indicators,
    )
    return doubled, witness, order % len(rows)


def ranges_with_levels(problem: Problem) -> tuple[Floats, Floats]:
    """Return the columns' bounds, with some for the epigraph columns. Within a piece, one that
    stands for a minimum may have to reach its largest member."""
    lower, upper = problem.lower.copy(), problem.upper.copy()
    for level in problem.levels:
        lower[level.columns] = upper[level.columns] = 0  # so each row's range is its function's
        low, high = (end - level.rows.upper for end in ranges(level.rows.functions, lower, upper))
        best = np.minimum if level.least else np.maximum
        lower[level.columns] = best.reduceat(low, level.starts)
        upper[level.columns] = np.maximum.reduceat(high, level.starts)
    return lower, upper
