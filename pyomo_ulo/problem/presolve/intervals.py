"""The range of functions over a box, by interval arithmetic."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.tape import Tape

#: A range is widened by this times the size of its terms, for its own rounding.
ROUNDING = 1e-14

_Range = tuple[float, float]


def ranges(functions: Functions, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return bounds below and above each function; both infinite if it is not always defined."""
    low, high = linear_ranges(functions.linear, lower, upper)
    curved_low, curved_high = curved_ranges(functions, lower, upper)
    return low + curved_low, high + curved_high


def linear_ranges(matrix: sparse.csr_array, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    row, height = entry_rows(matrix), matrix.shape[0]
    ends = lower[matrix.indices], upper[matrix.indices]
    return -highest(row, -matrix.data, *ends, height), highest(row, matrix.data, *ends, height)


def highest(row: Any, slopes: Floats, lower: Floats, upper: Floats, height: int) -> Floats:
    """Bound sums of terms from above, given each term's row, slope and the bounds of its column."""
    terms = slopes * np.where(slopes > 0, upper, np.where(slopes < 0, lower, 0))
    several = np.bincount(row, minlength=height) > 1
    size = np.bincount(row, np.where(np.isinf(terms), 0, np.abs(terms)), height)
    return ROUNDING * size * several + np.bincount(row, terms, height).astype(float)


def entry_rows(matrix: sparse.csr_array) -> Any:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def curved_ranges(functions: Functions, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the ranges of the functions without their linear terms."""
    low, high = np.zeros(len(functions)), np.zeros(len(functions))
    if len(functions.offset):
        least, most = (
            end + functions.offset for end in linear_ranges(functions.factor, lower, upper)
        )
        nearest, farthest = np.maximum(0, np.maximum(least, -most)), np.maximum(-least, most)
        for end, residual in ((low, nearest), (high, farthest)):
            squares = np.bincount(functions.owner, residual**2, len(functions))
            end += np.where(functions.is_norm, np.sqrt(squares), squares)
    for k, tape in functions.tapes.items():
        ends = tape_range(tape, lower, upper)
        low[k], high[k] = low[k] + ends[0], high[k] + ends[1]
    return low - ROUNDING * np.abs(low), high + ROUNDING * np.abs(high)


def tape_range(tape: Tape, lower: Floats, upper: Floats) -> _Range:
    names = {step[0].__name__ for step in tape.steps if isinstance(step, tuple)}
    if names <= _OPERATIONS.keys():
        own = {name: partial(_on_ranges, _OPERATIONS[name]) for name in names}
        try:
            with np.errstate(all="ignore"):
                return _as_range(tape.replay(lambda k: (lower[k], upper[k]), own))
        except (ArithmeticError, ValueError):
            pass
    return -math.inf, math.inf


def _on_ranges(operation: Callable[..., _Range], *arguments: Any) -> _Range:
    low, high = operation(*map(_as_range, arguments))
    if not (low <= high and low < math.inf and high > -math.inf):
        raise ValueError("outside the domain")
    return low, high


def _as_range(item: Any) -> _Range:
    return item if isinstance(item, tuple) else (np.float64(item), np.float64(item))


def _sum(*terms: _Range) -> _Range:
    lows, highs = zip(*terms, strict=True)
    return (
        sum(lows) - ROUNDING * sum(map(abs, lows)) * (min(lows) < 0 < max(lows)),
        sum(highs) + ROUNDING * sum(map(abs, highs)) * (min(highs) < 0 < max(highs)),
    )


def _product(first: _Range, second: _Range) -> _Range:
    corners = [a * b if a and b else 0.0 for a in first for b in second]
    if first is second:
        return max(0.0, min(corners)), max(corners)
    return min(corners), max(corners)


def _quotient(above: _Range, below: _Range) -> _Range:
    if below[0] <= 0 <= below[1]:
        raise ZeroDivisionError
    return _product(above, (1 / below[1], 1 / below[0]))


def _magnitude(x: _Range) -> _Range:
    return max(0.0, x[0], -x[1]), max(-x[0], x[1])


def _power(base: _Range, exponent: _Range) -> _Range:
    power = exponent[0]
    if power != exponent[1]:
        return _monotone(np.exp, _product(exponent, _logarithm(np.log, base)))
    if power < 0:
        return _quotient((1.0, 1.0), _power(base, (-power, -power)))
    return _monotone(lambda x: np.power(x, power), base if power % 2 else _magnitude(base))


def _monotone(function: Callable[[float], float], x: _Range) -> _Range:
    first, second = function(x[0]), function(x[1])
    return (first, second) if first <= second else (second, first)


def _logarithm(function: Callable[[float], float], x: _Range) -> _Range:
    if x[0] <= 0:
        raise ValueError("outside the domain")
    return _monotone(function, x)


_MONOTONE = {
    "exp": np.exp,
    "sqrt": np.sqrt,
    "sinh": np.sinh,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "ceil": np.ceil,
    "floor": np.floor,
    "neg": np.negative,
}
#: By the name of a tape's operation. A tape with any other has no finite range.
_OPERATIONS: dict[str, Callable[..., _Range]] = {
    **{name: partial(_monotone, function) for name, function in _MONOTONE.items()},
    **dict.fromkeys(("sin", "cos"), lambda _: (-1.0, 1.0)),
    **dict.fromkeys(("eq", "lt", "le"), lambda *_: (0.0, 1.0)),
    "_add": _sum,
    "mul": _product,
    "truediv": _quotient,
    "pow": _power,
    "abs": _magnitude,
    "cosh": lambda x: _monotone(np.cosh, _magnitude(x)),
    "log": partial(_logarithm, np.log),
    "log10": partial(_logarithm, np.log10),
    "Expr_if": lambda _, a, b: (min(a[0], b[0]), max(a[1], b[1])),
}
