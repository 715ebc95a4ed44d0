"""``Complementarity`` and ``a * b == 0``: choices of which side is zero, with no label."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core.expr.numeric_expr import ProductExpression
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from pyomo_ulo.atoms.atom import Writer
from pyomo_ulo.errors import StructureError
from pyomo_ulo.pyomo_private import complemented
from pyomo_ulo.reading.components import sides_of
from pyomo_ulo.reading.expressions.numbers import INFINITE, is_data, number
from pyomo_ulo.reading.expressions.shapes import CURVED, Shapes
from pyomo_ulo.reading.structure import Row


def sides(condition: Any) -> tuple[Any, Any, Any, Any]:
    """Return ``lower, x, upper, g``, of which a bound may be None.

    The condition is that x is within its bounds, that g >= 0 unless x is at the upper one, and that
    g <= 0 unless x is at the lower one.
    """
    if len(pair := complemented(condition)) != 2:
        raise StructureError(f"Complementarity '{condition.name}' has no condition. Give it one.")
    for side in pair:
        if isinstance(side, EqualityExpression):  # as in Pyomo, the other side is then ignored
            return 0, side.arg(0) - side.arg(1), 0, 0
    first, second = sorted(map(_bounded, pair), key=_bound_count, reverse=True)
    if _bound_count(first) + _bound_count(second) != 2:
        raise StructureError(
            f"Complementarity '{condition.name}' must have exactly two finite bounds. Write two "
            "inequalities, or a range and an expression."
        )
    if not _bound_count(second):
        return *first, second[1]
    slacks = [x - lower if upper is None else upper - x for lower, x, upper in (first, second)]
    return 0, slacks[0], None, slacks[1]


def add_complementarity(condition: Any, writer: Writer, definitions: Writer) -> None:
    """``definitions`` states the atoms in its sides, whose choices then have no labels."""
    lower, x, upper, g = sides(condition)
    x, g = (definitions.affine(e) if writer.shapes.has_atoms(e) else e for e in (x, g))
    if lower is upper:
        writer.equal(x, lower)
        return
    writer.at_most(lower, x)
    if upper is None:
        writer.at_most(0, g)
        at_lower, between = writer.cases(2)
        between.at_most(g, 0)
    else:
        writer.at_most(x, upper)
        at_lower, between, at_upper = writer.cases(3)
        at_lower.at_most(0, g)
        between.equal(g, 0)
        at_upper.at_most(upper, x)
        at_upper.at_most(g, 0)
    at_lower.at_most(x, lower)


def add_signed_product(row: Row, writer: Writer, shapes: Shapes) -> bool:
    """Add ``a * b == 0`` as a choice of a zero, or ``a * b <= 0`` as one of signs. Return whether
    the row is of such a form."""
    terms, constant = shapes.coefficients(row.terms)
    bounds = [number(b) - constant if _is_bound(b) else None for b in (row.lower, row.upper)]
    if len(terms) != 1 or set(bounds) - {None} != {0}:
        return False
    (weight, product), is_equation = terms[0], None not in bounds
    factors = [product]
    while (inner := next((f for f in factors if _is_product(f, shapes)), None)) is not None:
        factors = [f for f in factors if f is not inner] + list(inner.args)
        if not is_equation:
            break
    if len(factors) < 2 or not all(_suits(factor, writer, shapes) for factor in factors):
        return False
    factors = list(map(writer.affine, factors))
    if is_equation:
        for case, factor in zip(writer.cases(len(factors)), factors, strict=True):
            case.equal(factor, 0)
        return True
    # The product of the first and the second, which takes the row's sign, is at most 0.
    second = math.copysign(1, weight if bounds[0] is None else -weight) * factors[1]
    for case, sign in zip(writer.cases(2), (1, -1), strict=True):
        case.at_most(0, sign * factors[0])
        case.at_most(sign * second, 0)
    return True


def _is_product(node: Any, shapes: Shapes) -> bool:
    return isinstance(node, ProductExpression) and shapes.summands(node) is None


def _suits(factor: Any, writer: Writer, shapes: Shapes) -> bool:
    """A product with a binary needs no further choice."""
    is_curved = shapes.of(factor) & CURVED and not shapes.has_atoms(factor)
    return not is_curved and writer.values(factor) != {0, 1} and writer.can_switch(factor)


def _bounded(side: Any) -> tuple[Any, Any, Any]:
    if not isinstance(side, InequalityExpression | RangedExpression):
        return None, side, None
    lower, plus, minus, upper = sides_of(side)
    body = plus if minus is None else plus - minus
    return lower if _is_bound(lower) else None, body, upper if _is_bound(upper) else None


def _bound_count(side: tuple[Any, Any, Any]) -> int:
    return (side[0] is not None) + (side[2] is not None)


def _is_bound(bound: Any) -> bool:
    return bound is not None and not (is_data(bound) and abs(number(bound)) >= INFINITE)
