"""Bound tightening: what linear rows imply for the bounds of their columns."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.problem.presolve.intervals import ROUNDING, entry_rows

#: A row cannot hold if it is missed by more than this times its size, and that of its terms.
HOPELESS = 1e-6
#: A bound does not move for less than this share of that size. Rows that clash by a rounding error
#: would magnify it from pass to pass, until the bounds meet where no row holds.
_LEAST_STEP = 1e-7
#: How near a whole number the bound of an integer column may be to count as that number.
_WHOLE = 1e-6
#: No bound this large is of any use.
_HUGE = 1e18


def propagate(
    matrix: sparse.csr_array, limits: Floats, lower: Floats, upper: Floats, integer: Mask
) -> Floats:
    """Tighten bounds in place by rows ``matrix @ x <= limits``.

    Return by how much each row must be missed, where that is much beside its terms; else 0.
    """
    height, row, column, slope = len(limits), entry_rows(matrix), matrix.indices, matrix.data
    rising = slope > 0
    terms = slope * np.where(rising, lower[column], upper[column])
    open_ended = np.isinf(terms)
    terms[open_ended] = 0
    open_count = np.bincount(row, open_ended, height)
    size = np.abs(limits) + np.bincount(row, np.abs(terms), height)
    room = limits - np.bincount(row, terms, height)
    hopeless = (open_count == 0) & (room < -HOPELESS * size)
    alone = (np.diff(matrix.indptr) == 1)[row]
    implied = np.where(alone, limits[row], (room + ROUNDING * size)[row] + terms) / slope
    usable = (open_count[row] == open_ended) & ~hopeless[row] & (np.abs(implied) < _HUGE)
    step = slope * (np.where(rising, upper[column], lower[column]) - np.where(usable, implied, 0))
    usable &= alone | (step > _LEAST_STEP * size[row])
    low, high = lower.copy(), upper.copy()
    np.minimum.at(high, column[usable & rising], implied[usable & rising])
    np.maximum.at(low, column[usable & ~rising], implied[usable & ~rising])
    low[integer], high[integer] = np.ceil(low[integer] - _WHOLE), np.floor(high[integer] + _WHOLE)
    intersect(lower, upper, low, high)
    return np.where(hopeless, -room, 0.0)


def intersect(lower: Floats, upper: Floats, low: Floats, high: Floats) -> None:
    """Bounds never cross, which could magnify a miss that is within tolerance. If they would,
    one of them moves, and the row behind the other is found to be hopeless or not."""
    upper[:] = np.maximum(np.minimum(upper, high), np.minimum(lower, upper))
    lower[:] = np.where(low <= upper, np.maximum(lower, low), lower)
