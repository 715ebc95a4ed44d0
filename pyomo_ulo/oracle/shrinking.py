"""Shrink the big Ms of a subproblem to what the points below its cutoff need."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Mask
from pyomo_ulo.problem.assembly import at_most, linear_functions, one_sided, stacked_rows
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.matrices import extremes
from pyomo_ulo.problem.presolve.intervals import entry_rows, linear_ranges
from pyomo_ulo.problem.presolve.propagation import propagate
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.subsolvers.subsolver import Request

#: Passes of interval arithmetic through the rows.
_PASSES = 10
#: An M shrinks to this many times what is needed, so that no rounding can cut off a point,
_ROOM = 2.0
#: and only if that is below this share of it.
_WORTHWHILE = 1e-2
#: It stays so many times its row's tolerance, so that a miss by rounding does not become the row.
_CLEARANCE = 1e4


def has_huge_m(rows: Rows, ratio: float) -> bool:
    """Return whether an integer's coefficient is so many times the rest of its row."""
    units, matrix = rows.column_units, rows.functions.matrix
    rest = extremes(matrix, units.size * ~units.integer)[1]
    return bool(np.any((rest > 0) & (extremes(matrix, 1.0 * units.integer)[1] > ratio * rest)))


def shrunk(core: Core, request: Request) -> tuple[Core, Request]:
    """Return a subproblem that has the same points below the cutoff, and no others."""
    piece, (lower, upper, integer) = request.piece, core.bounds
    blocks = core.blocks(piece, request.rows)
    rows = stacked_rows(blocks, core.width)
    curved = rows.functions.curved
    linear = replace(rows.take(np.flatnonzero(~curved)), units=blocks[-1].units)
    sides, origin = one_sided(linear)
    matrix, limits = sides.functions.linear, sides.upper
    low, high = lower.copy(), upper.copy()
    cuts = [(matrix, limits)]
    if request.cutoff < np.inf and not piece.tapes:  # its squares can only add to it
        cuts.append(
            (sparse.csr_array(piece.cost[None]), np.array([request.cutoff - piece.constant]))
        )
    for _ in range(_PASSES):
        for cut in cuts:
            propagate(*cut, low, high, integer)
    # The bounds are widened, to be of use to the Ms without ever being active.
    reach = _ROOM * np.maximum(np.maximum(np.abs(low), np.abs(high)), core.units(piece))
    low, high = np.maximum(lower, np.floor(low - reach)), np.minimum(upper, np.ceil(high + reach))
    low, high = np.where(np.isnan(low), lower, low), np.where(np.isnan(high), upper, high)
    tolerance = linear.gauge.tolerance[origin]
    changed = _with_smaller_ms(matrix, limits, tolerance, low, high, integer & (high - low == 1))
    if changed is None:
        return core, request
    basic = stacked_rows([changed, rows.take(np.flatnonzero(curved))], core.width)
    basic = replace(basic, units=blocks[-1].units)
    flat = replace(core.within(low, high), basic=basic, lazy_rows=basic.take, lazy_count=0)
    return flat, replace(request, piece=replace(piece, rows=None), rows=NO_ROWS)


def _with_smaller_ms(
    matrix: sparse.csr_array,
    limits: Floats,
    tolerance: Floats,
    lower: Floats,
    upper: Floats,
    binary: Mask,
) -> Rows | None:
    """If a row ``a @ x <= b`` can be exceeded by at most e, a binary whose coefficient is larger
    switches it off. A coefficient of e does that as well, and leaves the other case as it is."""
    excess = linear_ranges(matrix, lower, upper)[1] - limits
    row, column, slope = entry_rows(matrix), matrix.indices, matrix.data
    needed = np.maximum(_ROOM * excess, _CLEARANCE * tolerance)[row]
    # A row that always holds to its tolerance stays, as shrinking would magnify what it misses by.
    large = binary[column] & (excess > tolerance)[row] & (needed < _WORTHWHILE * np.abs(slope))
    if not large.any():
        return None
    new = np.where(large, np.copysign(needed, slope), slope)
    binding = np.where(slope > 0, upper[column], lower[column])
    change = np.bincount(row[large], (new - slope)[large] * binding[large], len(limits))
    smaller = sparse.csr_array((new, column, matrix.indptr), matrix.shape)
    return at_most(linear_functions(smaller), limits + change)
