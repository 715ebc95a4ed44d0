"""What rounding leaves of a 0, and of a constraint that is met exactly, is ordinary data.

Such a *residue* must neither make a model infeasible nor pass for the size of its values.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.problem.matrices import extremes, sums
from pyomo_ulo.problem.presolve.intervals import ranges
from pyomo_ulo.problem.rows import FEASIBILITY, LARGE_TERMS, PLAIN, Rows

#: What a solver leaves in a variable that should be 0.
_SOLVERS_ZERO = 1e-10
#: A number that somebody wrote has at most so many decimal places after its first digit, which
#: make a whole number to within the next.
_FEW_DIGITS, _WHOLE = 5, 1e-9
#: Or it has at most so many after the point, as an amount of money has.
_FEW_PLACES = 3
#: Of a row's bound: what is lost where a big M cancels against it.
_CANCELLED = 2e-14
#: A bound has lost digits if its constants were so many times larger, and this share of them.
_FAR_LARGER, _LAST_DIGITS = 1e7, 4e-16
#: Adding up constants errs by less than so many units in their last place.
_LAST_PLACES = 4
#: Of what is left above that error, so many bits must be 0 to show that a number has few.
_SPARE_BITS = 4
#: A row that could not hold at all is forgiven so many times its allowance.
_GENEROUS = 4
#: For a global solver a row is widened by this share of it, which the objective may profit from.
_WIDENED = 0.3
#: By so much any two bounds may cross.
_CROSSING = 1e-8
#: A difference of nearly equal numbers has at most so many significant bits.
_FEW_BITS = 16
#: A bound is a residue if it is this share of its row's largest term: whatever its digits, and
#: if it has few.
_SMALL_SHARE, _SHARE_WITH_FEW_BITS = 1e-9, FEASIBILITY
#: So is one with more decimal digits than anybody writes, at this share of the least term. And a
#: row with a fixed term that a solver gave is in doubt by as much of its constants.
_SHARE_UNWRITTEN = 1e-8


def is_residue(values: Floats) -> Mask:
    """Tell by its digits whether a small number is what cancelling left: -2e-11 is then a small
    whole multiple of a power of two, which a number that was written in decimals is not."""
    small = (values != 0) & (np.abs(values) <= PLAIN)
    if small.any():
        small[small] = np.ldexp(np.frexp(values[small])[0], _FEW_BITS) % 1 == 0
    return small


def without_residues(values: Floats) -> Floats:
    return np.where(is_residue(values), 0.0, values)


def uncrossed(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Let bounds meet that cross by a residue, at the one that is not itself a residue."""
    crossed = np.flatnonzero(lower > upper)
    if not crossed.size:
        return lower, upper
    low, high = lower[crossed], upper[crossed]
    size = np.maximum(np.abs(low), np.abs(high))
    near = is_residue(low - high) | (low - high <= np.maximum(_CROSSING, _play(size)))
    lower, upper = lower.copy(), upper.copy()
    lower[crossed[near]] = upper[crossed[near]] = np.where(is_residue(low), high, low)[near]
    return lower, upper


def held_at_zero(lower: Floats, upper: Floats, units: Floats) -> tuple[Floats, Floats]:
    """Make 0 of both bounds where neither is more than a residue. They would else become Ms and
    coefficients, which cut off options by a hair."""
    ends = np.array([lower, upper])
    is_zero = (without_residues(ends) == 0) & (np.abs(ends) <= _SHARE_WITH_FEW_BITS * units)
    return np.where(held := is_zero.all(axis=0), 0.0, lower), np.where(held, 0.0, upper)


def doubt(values: Floats) -> Floats:
    """Return how far off the values of fixed continuous variables may be. One with many decimal
    digits may be a solver's, and so meet its rows only to the tolerance."""
    size = np.abs(values)
    with np.errstate(all="ignore"):
        digits = size * 10.0 ** (_FEW_DIGITS - np.floor(np.log10(size)))
        is_short = (np.round(size, _FEW_PLACES) == size) | (
            np.abs(digits - np.round(digits)) < _WHOLE
        )
    return np.where(is_short, 0.0, _play(size))


def _play(size: Floats) -> Floats:
    return np.minimum(PLAIN, _SOLVERS_ZERO + FEASIBILITY * size) + LARGE_TERMS * size


def forgiven(
    rows: Rows, allowance: Floats, sizes: Floats, lower: Floats, upper: Floats, integer: Mask
) -> Rows:
    """Move each row's bounds by about its ``allowance``, the doubt of its fixed terms: to 0, or
    as far as the row needs to hold somewhere within the columns' bounds. ``sizes`` are those of
    its constants."""
    rows = _with_lost_digits(rows, sizes)
    if not (chosen := np.flatnonzero(allowance)).size:
        return rows
    functions, low, high = rows.functions, rows.lower.copy(), rows.upper.copy()
    noise = np.maximum(allowance, np.minimum(PLAIN, _SHARE_UNWRITTEN * sizes) * (allowance > 0))
    noise, general = noise * ~functions.curved, list(functions.tapes)
    noise[general] = FEASIBILITY * np.minimum(1.0, allowance[general] / _SOLVERS_ZERO)
    low[(np.abs(low) <= noise) & ((low > 0) | (rows.lower == rows.upper))] = 0
    high[(np.abs(high) <= noise) & ((high < 0) | (rows.lower == rows.upper))] = 0
    least, most = ranges(functions.take(chosen), lower, upper)
    step = np.fmax(0, least - high[chosen]) + np.fmin(0, most - low[chosen])
    # With small coefficients, a row may be missed by more than the doubt of its variables.
    size = np.minimum(np.abs(low), np.abs(high))[chosen]
    own = np.where(least == most, np.inf, _GENEROUS * FEASIBILITY * size)
    limit = _GENEROUS * allowance[chosen] + np.minimum(2 * PLAIN, own)
    step[~(np.abs(step) <= limit)] = 0
    # Both sides move, so that an equation stays one.
    low[chosen], high[chosen] = low[chosen] + step, high[chosen] + step
    # A global solver's points lean on its tolerance, and its bound tightening has none. A convex
    # solve widens the rows only where it must, which keeps its points exact.
    if general or integer.any():
        margin, curved = np.zeros(len(rows)), functions.curved[chosen]
        size = np.where(np.isfinite(size), size, 0.0)
        own = np.where(curved, np.maximum(allowance[chosen], PLAIN * size), allowance[chosen])
        lost = _CANCELLED * size * (low < high)[chosen]
        # Nothing can profit from it in a row whose free terms are all integers.
        whole = sums(functions.take(chosen).matrix, 1.0 * ~integer) == 0
        margin[chosen] = own * np.where(whole & ~curved, 1.0, _WIDENED * (curved | bool(general)))
        margin[chosen] += lost * (lost > _WIDENED**2 * own)
        low, high = low - margin, high + margin
    return replace(rows, lower=low, upper=high)


def _with_lost_digits(rows: Rows, sizes: Floats) -> Rows:
    """Widen the inequalities whose bounds are what is left of far larger constants, of the given
    ``sizes``, as when the binary of a big M is fixed. Their last digits mean nothing, so a bound
    that is a residue without them becomes that residue, which is known by its digits later."""
    sides = rows.lower.copy(), rows.upper.copy()
    for side, outward in zip(sides, (-1, 1), strict=True):
        lossy = np.flatnonzero(sizes > _FAR_LARGER * np.abs(side))
        grid = _LAST_PLACES * np.spacing(sizes[lossy])
        rounded = np.round(side[lossy] / grid) * grid
        hidden = is_residue(rounded) & (np.abs(rounded) > 2 ** (_FEW_BITS + _SPARE_BITS) * grid)
        side[lossy[hidden]] = rounded[hidden]
        lossy = lossy[(rows.lower < rows.upper)[lossy] & ~is_residue(side[lossy])]
        lossy = lossy[doubt(side[lossy]) > 0]
        side[lossy] += outward * _LAST_DIGITS * sizes[lossy]
    return replace(rows, lower=sides[0], upper=sides[1])


def cleaned(rows: Rows) -> Rows:
    """Set the bounds to 0 that are residues beside their rows' terms, in the columns' units.

    A row with no term left has no size of its own, so it gets the tolerance of a plain solver.
    """
    sides = np.abs([rows.lower, rows.upper])
    small = np.flatnonzero(((sides > 0) & (sides <= PLAIN)).any(axis=0))
    lower, upper = uncrossed(rows.lower, rows.upper)
    if small.size:
        functions, sizes = rows.functions.take(small), rows.column_units.size
        least, terms = extremes(functions.matrix, sizes)
        has_linear = terms > 0
        terms[terms == 0] = np.where(functions.curved, 1.0, np.inf)[terms == 0]
        lower, upper = lower.copy(), upper.copy()
        for side, tight in ((lower, 1), (upper, -1)):
            bounds, few_bits = side[small], is_residue(side[small])
            limit = np.where(few_bits, _SHARE_WITH_FEW_BITS, _SMALL_SHARE) * terms
            is_unwritten = has_linear & (doubt(bounds) > 0)
            limit[is_unwritten] = np.maximum(limit, _SHARE_UNWRITTEN * least)[is_unwritten]
            # A curved row's terms can be of any size at the solution, as in x * y >= 1e-12.
            plausible = functions.curved & ~(few_bits & (has_linear | (tight * bounds > 0)))
            side[small[(np.abs(bounds) <= np.minimum(PLAIN, limit)) & ~plausible]] = 0
    return replace(rows, lower=lower, upper=upper)
