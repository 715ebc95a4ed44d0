"""Bounds that hold for some optimum, where the rows give none: the horizon of a schedule.

Fix the choices and the bounded columns of any solution. If the rows are differences of the other
columns, each is a kink or a wall at some value of one difference. Now suppose that all columns
above some level lie beyond every such value, seen from those below and from the bounds. They can
then be shifted together, for ever upwards and a little downwards, and the objective is linear on
the way. If it has a lower bound, downwards is no worse. So some optimum has no such gap: it ends
before the last bound plus the longest step that each column asks for. The same holds below.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Mask
from pyomo_ulo.problem.assembly import plain_problem
from pyomo_ulo.problem.presolve.intervals import entry_rows, linear_ranges
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.differences import Differences, Inexact, differences
from pyomo_ulo.routes.mixed_integer.scheduling.lattice import all_rows
from pyomo_ulo.search.subruns import OracleMaker

#: A horizon is widened by this share of itself, for the rounding of its sum.
_ROUNDING = 1e-12
_UNBOUNDED = "no finite bounds can be derived for {}"


def horizon(
    program: Program, lower: Floats, upper: Floats, make_oracle: OracleMaker
) -> tuple[Floats, Floats]:
    """Make the given bounds of a linear program finite, or raise ``Inexact``."""
    is_open = np.isinf(lower) | np.isinf(upper)
    if not is_open.any():
        return lower, upper
    refusal = Inexact(_UNBOUNDED, columns=np.flatnonzero(is_open & ~program.defined))
    rows = all_rows(program)
    try:
        found = differences(rows.functions.linear, is_open)
    except Inexact:
        raise refusal from None
    # A shift by 1 must keep the integers whole.
    stiff = is_open & program.integer & (found.slack | (np.abs(found.scale) != 1))
    if stiff.any() or not _has_lower_bound(program, lower, upper, make_oracle):
        raise refusal
    low, high = _within_reach(rows, found, is_open, (lower, upper), program.integer)
    low, high = low - _ROUNDING * np.abs(low), high + _ROUNDING * np.abs(high)
    return np.where(np.isinf(lower), low, lower), np.where(np.isinf(upper), high, upper)


def _has_lower_bound(
    program: Program, lower: Floats, upper: Floats, make_oracle: OracleMaker
) -> bool:
    """Return whether the objective has one even without the choices."""
    if linear_ranges(program.objective.linear, lower, upper)[0][0] > -np.inf:
        return True
    bounds, rows = (lower, upper, np.zeros(program.width, bool)), program.shared
    units = replace(program.units, integer=bounds[2])
    relaxed = plain_problem(bounds, program.objective, 0.0, rows.take(NO_ROWS), rows, units)
    with closing(make_oracle(relaxed)) as oracle:
        return bool(oracle.solve(0, NO_ROWS).bound > -np.inf)


def _within_reach(
    rows: Rows, found: Differences, is_open: Mask, bounds: tuple[Floats, Floats], integer: Mask
) -> tuple[Floats, Floats]:
    matrix, scale, width = rows.functions.linear, found.scale, len(is_open)
    row, column, slope = entry_rows(matrix), matrix.indices, matrix.data
    is_node = is_open & ~found.slack

    # An anchor is a value at which one column by itself meets a bound.
    first, last = _hull(*bounds)
    alone = np.flatnonzero(is_open[column] & (found.count[row] == 1))
    low, high = (np.where(is_open, 0, ends) for ends in bounds)
    ends = _hull(*(each[row[alone]] / slope[alone] for each in _walls(rows, matrix, low, high)))
    np.fmin.at(first, column[alone], ends[0])
    np.fmax.at(last, column[alone], ends[1])

    # A slack takes over from the next where it is at an anchor.
    low, high = (np.where(is_node, 0, np.nan_to_num(ends)) for ends in (first, last))
    least, most = (each / found.unit for each in _walls(rows, matrix, low, high))
    terms = np.flatnonzero(is_node[column] & (found.count[row] > 1))
    at, node, rising = row[terms], column[terms], slope[terms] * scale[column[terms]] > 0
    least, most = np.where(rising, least[at], -most[at]), np.where(rising, most[at], -least[at])
    single = np.bincount(at, minlength=len(rows))[at] == 1
    rise, fall = np.zeros(width), np.zeros(width)
    np.fmax.at(rise, node[~single], -least[~single])
    np.fmax.at(fall, node[~single], most[~single])

    group, nodes = found.component, np.flatnonzero(is_node)
    anchors = _hull(first[nodes] / scale[nodes], last[nodes] / scale[nodes])
    owner = group[np.append(nodes, node[single])]
    bottom, top = np.full(width, np.nan), np.full(width, np.nan)
    np.fmin.at(bottom, owner, np.append(anchors[0], least[single]))
    np.fmax.at(top, owner, np.append(anchors[1], most[single]))
    shift = np.bincount(group, is_node & integer, width)[group] > 0
    bottom = np.nan_to_num(bottom) - np.bincount(group, (fall + shift) * is_node, width)
    top = np.nan_to_num(top) + np.bincount(group, (rise + shift) * is_node, width)
    reach = _hull(bottom[group] * scale, top[group] * scale)
    low, high = np.where(is_node, reach[0], low), np.where(is_node, reach[1], high)

    # All slacks of a row but one may rest at an anchor, and that one makes up the rest.
    rest = np.nan_to_num(np.fmax(*np.abs(_walls(rows, matrix, low, high))))
    terms = np.flatnonzero(found.slack[column] & (found.count[row] > 1))
    extra = np.bincount(column[terms], rest[row[terms]] / np.abs(slope[terms]), width)
    return low - extra, high + extra


def _walls(
    rows: Rows, matrix: sparse.csr_array, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Return the range of each row's finite limits, less its terms over a box."""
    (first, last), (least, most) = _hull(rows.lower, rows.upper), linear_ranges(matrix, low, high)
    return first - most, last - least


def _hull(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Return the lesser and the larger of two numbers that are finite; NaN if neither is."""
    first, second = (np.where(np.isinf(each), np.nan, each) for each in (first, second))
    return np.fmin(first, second), np.fmax(first, second)
