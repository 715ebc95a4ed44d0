"""Find and check a curve along which a polynomial subproblem stays feasible and falls for ever.

The subproblem is solved in three growing boxes. If it is unbounded, each coordinate of the
minimisers tends to follow ``a + b * t**k``. Along such a curve every row is a sum of powers of t,
of which the highest decides whether it holds in the end.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.rows import FEASIBILITY, Rows
from pyomo_ulo.problem.tape import Tape
from pyomo_ulo.subsolvers.subsolver import Request

#: The boxes reach ``t**2`` units from the origin, for these t, each this many times the next.
_TIMES, _RATIO = (256.0, 64.0, 16.0), 4.0
#: The highest power of t in a coordinate, and in a function.
_STEEPEST, _DEGREE = 4, 16
#: A coefficient is 0 if it is this share of its terms.
_LEVEL = 1e-10
#: The objective's leading coefficient must be this share of its terms.
_FALLING = 1e-6
#: A coordinate stays if it moves by less than this share of its size.
_STILL = 1e-7


class _Series:
    """The coefficients of the powers of t from ``-_DEGREE`` on, and the sizes of their terms."""

    __array_ufunc__ = None

    def __init__(self, values: Floats, sizes: Floats) -> None:
        self.values, self.sizes = values, sizes

    def __add__(self, other: _Series | float) -> _Series:
        other = _series(other)
        return _Series(self.values + other.values, self.sizes + other.sizes)

    def __mul__(self, other: _Series | float) -> _Series:
        other = _series(other)
        sizes = np.convolve(self.sizes, other.sizes)
        if sizes[:_DEGREE].any() or sizes[-_DEGREE:].any():
            raise OverflowError
        kept = slice(_DEGREE, -_DEGREE)
        return _Series(np.convolve(self.values, other.values)[kept], sizes[kept])

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> _Series:
        return self * -1.0

    def __truediv__(self, number: float) -> _Series:
        return self * (1 / number)

    def __pow__(self, exponent: float) -> _Series:
        if exponent not in range(1, _DEGREE):
            raise TypeError
        return math.prod([self] * (int(exponent) - 1), start=self)

    def growth(self, noise: float = _LEVEL) -> float:
        """Return the sign of the infinity that it tends to, or 0 if its limit is finite."""
        rising = np.flatnonzero((np.abs(self.values) > _LEVEL * self.sizes)[_DEGREE + 1 :])
        if not rising.size:
            return 0.0
        lead = _DEGREE + 1 + rising[-1]
        return float(
            np.sign(self.values[lead]) * (abs(self.values[lead]) > noise * self.sizes[lead])
        )

    def ends_below(self, limit: float, tolerance: float) -> bool:
        if limit == math.inf or (growth := self.growth()) < 0:
            return True
        leeway = tolerance + FEASIBILITY * self.sizes[_DEGREE]
        return growth == 0 and self.values[_DEGREE] <= limit + leeway


def _series(item: _Series | float) -> _Series:
    if isinstance(item, _Series):
        return item
    values = np.zeros(2 * _DEGREE + 1)
    values[_DEGREE] = float(item)
    return _Series(values, np.abs(values))


def falls_along_curve(
    core: Core, request: Request, minimiser: Callable[[Core], Floats | None]
) -> bool:
    """``minimiser`` returns a good feasible point within a core's bounds, if it finds one."""
    lower, upper, _ = core.bounds
    units, origin = core.units(request.piece), core.origin()
    points: list[Floats] = []
    for time in _TIMES:
        low = np.where(np.isinf(lower), origin - units * time**2, lower)
        high = np.where(np.isinf(upper), origin + units * time**2, upper)
        if points:  # of minimisers that mirror each other, the same one
            far = np.abs(points[0] - origin) > units * _TIMES[-1]
            low = np.where(far & (points[0] > origin), np.maximum(low, origin), low)
            high = np.where(far & (points[0] < origin), np.minimum(high, origin), high)
        if (point := minimiser(core.within(low, high))) is None:
            return False
        if not points and np.all(np.abs(point - origin) < units * _TIMES[0]):
            return False
        points.append(point)
    return any(_is_descent(core, request, curve) for curve in _fits(core, units, *points))


def _fits(core: Core, units: Floats, far: Floats, middle: Floats, near: Floats) -> list[Floats]:
    """Return curves through the points, as each column's coefficients of the powers of t."""
    last, first = far - middle, middle - near
    moves = (np.abs(last) > _STILL * np.maximum(np.abs(far), units * _STILL)) & (last * first > 0)
    ratio = np.divide(last, first, np.ones(len(far)), where=moves)
    fitted = np.clip(np.round(np.log(ratio) / math.log(_RATIO)), -_STEEPEST, _STEEPEST)
    lower, upper, integer = core.bounds
    curves: list[Floats] = []
    for power in (fitted, 2.0 * (fitted > 0)):
        # An integer comes back to whole values, as its coefficients are rational.
        escapes = np.isinf(np.where(last > 0, upper, lower))
        power = power * np.where(power > 0, escapes, ~integer)
        rise = _TIMES[0] ** power - _TIMES[1] ** power
        slope = np.divide(last, rise, np.zeros(len(far)), where=power != 0)
        base = far - slope * _TIMES[0] ** power
        base[np.abs(base) < _LEVEL * np.abs(far)] = 0
        for pace in (1.0, 0.5):  # a slower curve leaves the boundary of a convex set
            curve = np.zeros((len(far), 2 * _DEGREE + 1))
            curve[:, _DEGREE] = np.where(power > 0, base, np.clip(base, lower, upper))
            curve[np.arange(len(far)), _DEGREE + power.astype(int)] += pace * slope
            curves.append(curve)
    return curves


def _is_descent(core: Core, request: Request, curve: Floats) -> bool:
    piece, sizes = request.piece, np.abs(curve)
    lower, upper, _ = core.bounds
    # A coordinate that tends to a bound must come from within.
    approach, limit = curve[:, :_DEGREE].sum(axis=1), curve[:, _DEGREE]
    if np.any((approach < 0) & (limit == lower) | (approach > 0) & (limit == upper)):
        return False
    try:
        value = _Series(piece.cost @ curve, np.abs(piece.cost) @ sizes)
        value += sum(weight * _replayed(tape, curve) for weight, tape in piece.tapes)
        if piece.factor is not None:
            value += _squares(piece.factor, piece.offset, curve)
        falls = value.growth(_FALLING) < 0
        return falls and all(_holds(rows, curve) for rows in core.blocks(piece, request.rows))
    except (ArithmeticError, TypeError, ValueError):  # no polynomial
        return False


def _holds(rows: Rows, curve: Floats) -> bool:
    functions: Functions = rows.functions
    values, sizes = functions.matrix @ curve, abs(functions.matrix) @ np.abs(curve)
    for k, tolerance in enumerate(rows.gauge.tolerance.tolist()):
        body = _Series(values[k], sizes[k])
        if k in functions.tapes:
            body += _replayed(functions.tapes[k], curve)
        squares = _squares(*functions.squares(k), curve) if functions.curved[k] else 0.0
        if functions.is_norm[k]:
            room = -body + rows.upper[k]
            holds = (-room).ends_below(0, tolerance)
            holds = holds and (-(room**2) + squares).ends_below(0, tolerance**2)
        else:
            body += squares
            holds = body.ends_below(rows.upper[k], tolerance)
            holds = holds and (-body).ends_below(-rows.lower[k], tolerance)
        if not holds:
            return False
    return True


def _squares(factor: Floats, offset: Floats, curve: Floats) -> _Series | float:
    rows = zip(factor @ curve, abs(factor) @ np.abs(curve), offset.tolist(), strict=True)
    total: _Series | float = 0.0
    for values, sizes, shift in rows:
        # What has cancelled here would, squared, hide the rest below its own size.
        values = np.where(np.abs(values) > _LEVEL * sizes, values, 0.0)
        total = (_Series(values, np.abs(values)) + shift) ** 2 + total
    return total


def _replayed(tape: Tape, curve: Floats) -> _Series:
    def coordinate(column: int) -> _Series | float:
        values = curve[column]
        moves = np.delete(values, _DEGREE).any()
        return _Series(values, np.abs(values)) if moves else float(values[_DEGREE])

    def on_numbers(operation: Callable[..., float]) -> Callable[..., float]:
        return lambda *arguments: operation(*map(float, arguments))

    others = {
        name: on_numbers(tape.steps[k][0])
        for k, name, _ in tape.operations()
        if name not in ("_add", "mul", "neg", "truediv", "pow")
    }
    return _series(tape.replay(coordinate, others))
