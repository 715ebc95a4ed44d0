"""State one side of a jump: exactly if its terms are integers, and else by its closure."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

from pyomo_ulo.atoms.atom import Term
from pyomo_ulo.reading.expressions.ranges import StatedRanges
from pyomo_ulo.reading.expressions.shapes import Shapes

#: A strict inequality has an inside if it can hold by this share of its *size*, which is well above
#: what the rows around it may be missed by.
_MARGIN = 1e-5
#: The size is its variables' unit plus this share of its constant and of an integer's step; but at
#: most its range, or so many steps; and yet at least the last share of its constant.
_SHARE, _STEPS, _LEAST_SHARE = 0.1, 100, 1e-5
#: Integers lie on a grid if no coefficient is more than so many of its steps, to this error.
_FINEST, _ERROR = 10**6, 1e-13


def side_of_jump(
    expr: Any, shapes: Shapes, ranges: StatedRanges, strict: bool
) -> tuple[list[Term], float, float]:
    """Return terms whose sum is at most 0 in the closure of ``expr < 0`` or ``expr <= 0``; the
    margin by which that must hold somewhere for the side to have an inside; and their scale."""
    terms, constant = shapes.coefficients([(1, expr)])
    whole = [abs(weight) for weight, item in terms if _is_integer(item, shapes)]
    if len(whole) == len(terms) and (step := _common_step(whole)):
        level = -constant / step
        if math.isclose(level, round(level), rel_tol=_ERROR, abs_tol=_ERROR):
            level = round(level)
        most = math.ceil(level) - 1 if strict else math.floor(level)
        return [*((round(weight / step), item) for weight, item in terms), (-1, most)], 0.0, step
    others = [term for term in terms if not _is_integer(term[1], shapes)] or terms
    scale = max(abs(weight) for weight, _ in others)
    low, high = ranges.of_sum(others)
    size = scale + _SHARE * (abs(constant) + min(whole, default=0))
    size = min(size, high - low or size, _STEPS * min(whole, default=math.inf))
    margin = _MARGIN * max(size, _LEAST_SHARE * abs(constant)) / scale
    return [(1 / scale, expr)], margin * strict, scale


def _is_integer(item: Any, shapes: Shapes) -> bool:
    atom = shapes.atom(item)
    return bool(atom.is_integer if atom else item.is_variable_type() and item.is_integer())


def _common_step(sizes: list[float]) -> float | None:
    """Return the greatest number of which all are whole multiples, unless it is too small."""
    largest = max(sizes, default=1.0)
    shares = {size / largest: Fraction(size / largest).limit_denominator(_FINEST) for size in sizes}
    parts = math.lcm(*(share.denominator for share in shares.values()))
    exact = all(math.isclose(given, share, rel_tol=_ERROR) for given, share in shares.items())
    return largest / parts if exact and parts <= _FINEST else None
