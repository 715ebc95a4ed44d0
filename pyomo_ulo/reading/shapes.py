"""Classify expressions, once a node, without recursion.

Pyomo's ``polynomial_degree`` visits every term of a linear expression and every use of a
shared subexpression; on large models that alone would cost more than the solve.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import (
    AbsExpression,
    DivisionExpression,
    LinearExpression,
    MaxExpression,
    MinExpression,
    MonomialTermExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
)

from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.numbers import number
from pyomo_ulo.reading.structure import Term

# A shape is a degree in its two low bits, and two flags.
CONSTANT, LINEAR, QUADRATIC, GENERAL = range(4)
DEGREE = 3
#: A minimum, maximum, ``abs`` or norm is a weighted summand of the expression.
KINKED = 4
#: A minimum or maximum of variables occurs in the expression, in any position.
EXTREMUM = 8


class Shapes:
    def __init__(self) -> None:
        # Each node is held beside its shape, so that its id cannot be reused.
        self._known: dict[int, tuple[int, Any]] = {}

    def of(self, expr: Any) -> int:
        shape = self._immediate(expr)
        if shape is not None:
            return shape
        stack: list[tuple[Any, Iterator[Any], list[int]]] = [(expr, iter(expr.args), [])]
        while True:
            node, args, shapes = stack[-1]
            for arg in args:
                shape = self._immediate(arg)
                if shape is None:
                    stack.append((arg, iter(arg.args), []))
                    break
                shapes.append(shape)
            else:
                shape = self._combine(node, shapes)
                self._known[id(node)] = shape, node
                stack.pop()
                if not stack:
                    return shape
                stack[-1][2].append(shape)

    def degree(self, expr: Any) -> int:
        return self.of(expr) & DEGREE

    def summands(self, node: Any) -> list[Term] | None:
        """Open a sum, a named expression or a constant multiple; else return None."""
        if isinstance(node, SumExpression) or node.is_named_expression_type():
            return [(1, arg) for arg in node.args]
        if isinstance(node, NegationExpression):
            return [(-1, node.arg(0))]
        if isinstance(node, ProductExpression):
            left, right = node.args
            # Of two constants, the one that may hide a minimum is not the factor.
            if self.degree(left) == CONSTANT and self.of(right) != CONSTANT:
                return [(left, right)]
            return [(right, left)] if self.degree(right) == CONSTANT else None
        if isinstance(node, DivisionExpression) and self.degree(node.arg(1)) == CONSTANT:
            above, below = node.args
            plain = below.__class__ in native_types and below != 0
            return [(1 / below if plain else DivisionExpression((1, below)), above)]
        if isinstance(node, PowExpression):
            base = node.arg(0)
            if self._exponent(node) == 1:
                return [(1, base)]
            if self._exponent(node) == 2 and (inside := self.radicand(base)) is not None:
                return [(1, inside)]
        return None

    def radicand(self, node: Any) -> Any:
        """Return the sum of squares of which the node is the square root, or None."""
        while node.__class__ not in native_types and node.is_named_expression_type():
            node = node.expr
        if not (
            (isinstance(node, UnaryFunctionExpression) and node.getname() == "sqrt")
            or (isinstance(node, PowExpression) and self._exponent(node) == 0.5)
        ):
            return None
        inside = node.arg(0)
        if self.of(inside) != QUADRATIC:
            return None
        stack = [(1.0, inside)]
        while stack:
            weight, expr = stack.pop()
            if self.degree(expr) == CONSTANT:
                if not weight * number(expr) >= 0:
                    return None
            elif self.degree(expr) == LINEAR:
                return None
            elif (terms := self.summands(expr)) is not None:
                stack.extend((weight * number(factor), arg) for factor, arg in terms)
            elif (square := as_square(expr)) is None or not weight * square[0] >= 0:
                return None
        return inside

    def _exponent(self, node: Any) -> float | None:
        return number(node.arg(1)) if self.degree(node.arg(1)) == CONSTANT else None

    def _immediate(self, expr: Any) -> int | None:
        kind = expr.__class__
        if kind is ProductExpression:
            # A number times a short sum is common, and too cheap to be worth remembering.
            left, right = expr.args
            if left.__class__ in native_types and right.__class__ is not ProductExpression:
                return self._immediate(right)
        elif kind is LinearExpression:
            for term in expr.args:
                if self._immediate(term):
                    return LINEAR
            return CONSTANT
        elif kind is VarData:
            return CONSTANT if expr.fixed else LINEAR
        elif kind is MonomialTermExpression:
            return CONSTANT if expr.arg(1).fixed else LINEAR
        if (known := self._known.get(id(expr))) is not None:
            return known[0]
        if kind in native_types or not expr.is_potentially_variable():
            return CONSTANT
        if not expr.is_expression_type():
            return CONSTANT if expr.is_fixed() else LINEAR
        return None

    def _combine(self, node: Any, shapes: list[int]) -> int:
        degree, flags = CONSTANT, 0
        for shape in shapes:
            degree = max(degree, shape & DEGREE)
            flags |= shape & ~DEGREE
        if isinstance(node, (SumExpression, Batch)):
            return degree | flags
        if isinstance(node, (MinExpression, MaxExpression)):
            # An empty one is no constant, so that the remover meets it and refuses it.
            return KINKED if shapes and degree == CONSTANT else GENERAL | KINKED | EXTREMUM
        if (terms := self.summands(node)) is not None:
            return self.of(terms[0][1])
        if degree == CONSTANT:
            return CONSTANT
        if isinstance(node, AbsExpression) or self.radicand(node) is not None:
            return GENERAL | KINKED | flags
        if degree == LINEAR and (
            isinstance(node, ProductExpression)
            or (isinstance(node, PowExpression) and self._exponent(node) == 2)
        ):
            return QUADRATIC
        return GENERAL | (flags & EXTREMUM)


def as_square(node: Any) -> tuple[float, Any] | None:
    """Read a quadratic power or product as ``weight * base**2``, where it is written so."""
    left, right = node.args
    if isinstance(node, PowExpression) or left is right:
        return 1.0, left
    if left.__class__ is MonomialTermExpression and left.arg(1) is right:
        return number(left.arg(0)), right
    return None


def variables_in(expressions: Iterable[Any]) -> Iterator[Any]:
    """Yield the variables of the expressions, with repeats, entering each shared node once."""
    seen = set()
    stack = list(expressions)
    while stack:
        node = stack.pop()
        if node.__class__ is MonomialTermExpression:
            yield node.arg(1)
        elif node.__class__ in native_types:
            continue
        elif not node.is_expression_type():
            if node.is_potentially_variable():
                yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.extend(node.args)
