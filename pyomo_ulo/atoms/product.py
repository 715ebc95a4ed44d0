"""A product or a quotient, of which one side takes few values: linear for each of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from pyomo.common.numeric_types import value as evaluated
from pyomo.core import Binary
from pyomo.core.expr.numeric_expr import DivisionExpression, PowExpression, ProductExpression

from pyomo_ulo.atoms.atom import Atom, Inspector, Term, Values, Writer

_BINARY = frozenset({0.0, 1.0})
#: Up to so many binaries that add up to 1 are one choice. Its size is the square of their number.
_SMALL_GROUP = 12


class ProductAtom(Atom):
    """The side with few values is multiplied out, so all comes down to products of variables."""

    kinds = ProductExpression, PowExpression
    is_known = is_optional = True

    @classmethod
    def matches(cls, node: Any, shapes: Inspector) -> bool:
        left, right = _factors(node)
        if isinstance(node, PowExpression) and not (
            shapes.is_constant(node.arg(1)) and evaluated(node.arg(1), exception=False) == 2
        ):
            return False
        if not (shapes.is_factor(left) and shapes.is_factor(right)):
            return False
        # Any other square is better left as the convex function that it is.
        is_square = left is right or (isinstance(left, ProductExpression) and left.arg(1) is right)
        return not is_square or (right.is_variable_type() and right.is_integer())

    def values(self, of: Callable[[Any], Values]) -> Values:
        first, second = map(of, _factors(self.node))
        return first and second and frozenset(a * b for a in first for b in second)

    def state(self, sign: int, writer: Writer) -> Any:
        left, right = _factors(self.node)
        ways = [
            (cost, k)
            for k, (few, other) in enumerate([(left, right), (right, left)])
            if (cost := _cost(few, writer)) is not None and writer.can_switch(other)
        ]
        if not ways:
            return None
        few, other = (right, left) if min(ways)[1] else (left, right)
        terms, constant = _split(writer.affine(few), writer.shapes)
        inner, offset = _split(other := writer.affine(other), writer.shapes)
        if len(inner) > 1:
            inner, offset = [(1, writer.named(other))], 0
        return constant * other + sum(
            a * offset * first
            + sum(a * b * _times(first, x, sign * evaluated(a * b), writer) for b, x in inner)
            for a, first in terms
        )


class QuotientAtom(Atom):
    """A quotient whose divisor takes few values, none of them 0."""

    kinds = (DivisionExpression,)
    is_known = is_optional = True

    @classmethod
    def matches(cls, node: Any, shapes: Inspector) -> bool:
        return all(map(shapes.is_factor, node.args))

    def state(self, sign: int, writer: Writer) -> Any:
        above, below = self.node.args
        if not (values := writer.values(below)) or 0 in values or not writer.can_switch(above):
            return None
        quotient = writer.stand_in(id(self.node), self.node)
        if writer.is_new(id(self.node)):
            for case, value in _by_value(writer.named(below), writer):
                case.equal(quotient, writer.affine(above) / value)
        return quotient


def _factors(node: Any) -> Any:
    return (node.arg(0),) * 2 if isinstance(node, PowExpression) else node.args


def _split(expr: Any, shapes: Inspector) -> tuple[list[Term], Any]:
    """Return the variables of an affine expression with their factors, and its constant."""
    terms = shapes.opened([(1, expr)])
    constant = sum(factor * item for factor, item in terms if shapes.is_constant(item))
    return [term for term in terms if not shapes.is_constant(term[1])], constant


def _cost(side: Any, writer: Writer) -> tuple[bool, int] | None:
    """Return how dear it is to multiply a side out, or None unless its terms take few values."""
    sets = [writer.values(item) for _, item in _split(side, writer.shapes)[0]]
    return None if None in sets else (any(each != _BINARY for each in sets), len(sets))


def _by_value(few: Any, writer: Writer) -> list[tuple[Writer, float]]:
    """Return the cases of a variable that takes few values, each with its value."""
    values = sorted(writer.values(few) or (), reverse=True)
    if few.is_integer() and set(values) == _BINARY:
        return list(zip(writer.switch(few), values, strict=True))
    cases = writer.once(("values", id(few)), partial(writer.cases, len(values)))
    if writer.is_new("pinned", id(few)):
        for case, value in zip(cases, values, strict=True):
            case.equal(few, value)
    return list(zip(cases, values, strict=True))


def _times(few: Any, other: Any, direction: float, writer: Writer) -> Any:
    """Return what stands for a product of two variables, as ``Atom.state`` does."""
    is_binary = writer.values(few) == _BINARY
    if is_binary and few is other:
        return few
    product = _stand_in(few, other, writer)
    if is_binary and writer.values(other) == _BINARY:
        product.domain = Binary  # a model of integers stays one
        if direction >= 0 and writer.is_new(id(product), 1):
            writer.at_most(few + other - 1, product)
        if direction <= 0 and writer.is_new(id(product), -1):
            writer.at_most(product, few)
            writer.at_most(product, other)
    elif is_binary and few.is_integer():
        binaries: dict[int, Any] = writer.once(("multiply", id(other)), dict)
        if not binaries:
            writer.later(partial(_share_out, other, binaries, writer))
        binaries[id(few)] = few
    elif writer.is_new(id(product)):
        for case, value in _by_value(few, writer):
            case.equal(product, value * other)
    return product


def _stand_in(few: Any, other: Any, writer: Writer) -> Any:
    return writer.stand_in(("product", frozenset((id(few), id(other)))), few * other)


def _share_out(other: Any, binaries: dict[int, Any], writer: Writer) -> None:
    """State all products of binaries with one variable.

    If some binaries add up to 1, their products add up to the variable. They are then its parts
    in the convex hull of the choice of one of them.
    """
    chosen: set[int] = set()
    for consequence, group in writer.exclusive(list(binaries.values())):
        binaries.update(zip(keys := tuple(map(id, group)), group, strict=True))
        parts = [_stand_in(binary, other, writer) for binary in group]
        consequence.equal(sum(parts), other)
        if len(group) <= _SMALL_GROUP and chosen.isdisjoint(keys):
            chosen.update(keys)
            cases = writer.once(("one of", frozenset(keys)), partial(_cases, group, consequence))
            for key, own in zip(keys, parts, strict=True):
                for part in parts:
                    cases[key].equal(part, other if part is own else 0)
    for key, binary in binaries.items():
        for case, value in [] if key in chosen else _by_value(binary, writer):
            case.equal(_stand_in(binary, other, writer), value * other)


def _cases(group: list[Any], writer: Writer) -> dict[int, Writer]:
    return dict(zip(map(id, group), writer.cases(group), strict=True))
