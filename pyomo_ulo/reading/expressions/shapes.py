"""Classify expressions, once a node, without recursion.

Pyomo's ``polynomial_degree`` visits every term of a linear expression and every use of a
shared subexpression; on large models that alone would cost more than the solve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import (
    DivisionExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    NPV_DivisionExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
)

from pyomo_ulo.atoms.atom import Atom, Term, atom_of
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.expressions.numbers import is_data, number

# A shape is a degree in its two low bits, and flags.
CONSTANT, LINEAR, QUADRATIC, GENERAL = range(4)
DEGREE = 3
#: An atom is a weighted summand of the expression: one that must be stated; an optional one.
ATOM, OPTIONAL = 4, 8
#: These occur in it, in any position: an atom that nonlinear subsolvers do not know; one that is
#: convex or concave; a function that is not piecewise linear.
UNKNOWN, KINK, CURVED = 16, 32, 64


class Shapes:
    """The degrees of expressions and the atoms in them, at the Params' current values."""

    def __init__(self, *, states_atoms: bool = True, states_optional: bool = False) -> None:
        """Without ``states_atoms``, only the convex and the concave ones count as atoms."""
        self.states_atoms, self.states_optional = states_atoms, states_optional
        # Each node is held beside its shape, so that its id cannot be reused.
        self._known: dict[int, tuple[int, Any]] = {}
        self._atoms: dict[int, Atom] = {}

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

    def is_constant(self, expr: Any) -> bool:
        return self.degree(expr) == CONSTANT

    def is_affine(self, expr: Any) -> bool:
        return self.degree(expr) <= LINEAR

    def is_linear(self, expr: Any) -> bool:
        return not self.of(expr) & (KINK | CURVED)

    def is_factor(self, expr: Any) -> bool:
        return not self.of(expr) & (UNKNOWN | CURVED)

    def has_atoms(self, expr: Any) -> bool:
        return bool(self.of(expr) & (ATOM | OPTIONAL | UNKNOWN))

    def atom(self, node: Any) -> Atom | None:
        self.of(node)
        return self._atoms.get(id(node))

    def is_unknown(self, node: Any) -> bool:
        """Return whether a node is an atom that nonlinear subsolvers do not know."""
        return (atom := self.atom(node)) is not None and not atom.is_known

    def unknown_atoms(self, expr: Any) -> list[Atom]:
        """Return the outermost such atoms."""
        found = filter(self.is_unknown, nodes_in(expr, self.is_unknown))
        return [self._atoms[id(node)] for node in found]

    def opened(self, terms: list[Term], flags: int = DEGREE) -> list[Term]:
        """Open the sums and multiples whose shapes have one of the flags, however they are shared.

        A summand with such a flag comes once, with the sum of its factors.
        """
        found: list[Term] = []
        factors: dict[int, Any] = {}
        inside: dict[int, list[Term] | None] = {}

        def add(weight: Any, some: list[Term]) -> None:
            for factor, expr in some:
                if self.of(expr) & flags:
                    factors[id(expr)] = factors.get(id(expr), 0) + weight * factor
                else:
                    found.append((weight * factor, expr))

        def below(node: Any) -> list[Any]:
            own = inside[id(node)] = self.summands(node)
            return [expr for _, expr in own if self.of(expr) & flags] if own else []

        add(1, terms)
        roots = [expr for _, expr in terms if id(expr) in factors]
        for node in reversed(inner_first(roots, below)):  # its factor is then complete
            if (own := inside[id(node)]) is None:
                found.append((factors[id(node)], node))
            else:
                add(factors[id(node)], own)
        return found

    def coefficients(self, terms: list[Term]) -> tuple[list[Term], float]:
        varying, constant = [], 0.0
        for factor, item in self.opened(terms):
            if not (weight := number(factor)):
                continue
            if self.is_constant(item):
                constant += weight * number(item)
            else:
                varying.append((weight, item))
        return varying, constant

    def summands(self, node: Any) -> list[Term] | None:
        """Open a sum, a named expression or a constant multiple; else return None."""
        if not isinstance(node, PowExpression):
            return summands(node, self.of)
        base, exponent = node.arg(0), self._exponent(node)
        if exponent == 2 and self.of(base) & ATOM and (inside := self.radicand(base)) is not None:
            return [(1, inside)]
        return [(1, base)] if exponent == 1 else None

    def radicand(self, node: Any) -> Any:
        """Return the sum of squares of which the node is the square root, or None."""
        while node.__class__ not in native_types and node.is_named_expression_type():
            node = node.expr
        is_root = (isinstance(node, UnaryFunctionExpression) and node.getname() == "sqrt") or (
            isinstance(node, PowExpression) and self._exponent(node) == 0.5
        )
        is_norm = is_root and (id(node) in self._atoms or self.squares(node.arg(0)) is not None)
        return node.arg(0) if is_norm else None

    def squares(self, expr: Any) -> list[Term] | None:
        """Return the weights and the bases of a sum of squares, in which a constant has the base
        1; or None if it is not written as one."""
        if self.degree(expr) != QUADRATIC:
            return None
        found = []
        for factor, item in self.opened([(1, expr)]):
            if (degree := self.degree(item)) == LINEAR:
                return None
            square = as_square(item) if degree else (number(item), 1)
            if square is None or not (weight := number(factor) * square[0]) >= 0:
                return None
            found.append((weight, square[1]))
        return found

    def _exponent(self, node: Any) -> float | None:
        if (exponent := node.arg(1)).__class__ is int:
            return int(exponent)
        return number(exponent) if self.is_constant(exponent) else None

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
        elif kind is PowExpression:  # as are the squares of a fit
            base, exponent = expr.args
            if base.__class__ is LinearExpression and exponent.__class__ is int and exponent == 2:
                return QUADRATIC | CURVED if self._immediate(base) else CONSTANT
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
        if (terms := self.summands(node)) is not None:
            return self.of(terms[0][1])
        atom, inside = self._atom(node), flags & (UNKNOWN | KINK | CURVED)
        if atom is not None and atom.curvature and not atom.is_known:
            # A minimum of constants may name a winner, and an empty one is met and refused.
            return (
                ATOM if shapes and degree == CONSTANT else GENERAL | ATOM | UNKNOWN | KINK | inside
            )
        if degree == CONSTANT:
            return CONSTANT
        is_product = isinstance(node, ProductExpression) or (
            isinstance(node, PowExpression) and self._exponent(node) == 2
        )
        degree = QUADRATIC if degree == LINEAR and is_product else GENERAL
        if atom is None:
            return degree | inside | CURVED * node.is_numeric_type()
        inside |= UNKNOWN * (not atom.is_known) | KINK * abs(atom.curvature)
        inside |= CURVED * (not atom.is_piecewise_linear)
        return degree | inside | (OPTIONAL if atom.is_optional else ATOM)

    def _atom(self, node: Any) -> Atom | None:
        if (atom := atom_of(node, self, optional=self.states_optional)) is None:
            return None
        return (
            self._atoms.setdefault(id(node), atom) if atom.curvature or self.states_atoms else None
        )


def summands(node: Any, shape: Callable[[Any], int]) -> list[Term] | None:
    """Open a sum, a named expression, or a multiple by something whose shape is constant."""
    if isinstance(node, SumExpression):
        return [(1, arg) for arg in node.args]
    if isinstance(node, NegationExpression):
        return [(-1, node.arg(0))]
    if isinstance(node, ProductExpression):
        left, right = node.args
        # Of two constants, the one that may hide a minimum is not the factor.
        if left.__class__ in native_types or (not shape(left) & DEGREE and shape(right)):
            return [(left, right)]
        return None if shape(right) & DEGREE else [(right, left)]
    if isinstance(node, DivisionExpression) and not shape(node.arg(1)) & DEGREE:
        above, below = node.args
        if below.__class__ in native_types and below != 0:
            return [(1 / below, above)]
        quotient = NPV_DivisionExpression if is_data(below) else DivisionExpression
        return [(quotient((1, below)), above)]
    return [(1, node.arg(0))] if node.is_named_expression_type() else None


def as_square(node: Any) -> tuple[float, Any] | None:
    """Read a quadratic power or product as ``weight * base**2``, where it is written so."""
    left, right = node.args
    if isinstance(node, PowExpression) or left is right:
        return 1.0, left
    if left.__class__ is MonomialTermExpression and left.arg(1) is right:
        return number(left.arg(0)), right
    return None


def inner_first(roots: Sequence[Any], arguments: Callable[[Any], Sequence[Any]]) -> list[Any]:
    """List all that is reached from the roots once, each after its ``arguments``, right to left."""
    order: list[Any] = []
    seen, stack = set(), [(None, reversed(roots))]
    while stack:
        for node in stack[-1][1]:
            if id(node) not in seen:
                seen.add(id(node))
                stack.append((node, reversed(arguments(node))))
                break
        else:
            order.append(stack.pop()[0])
    return order[:-1]


def nodes_in(expr: Any, is_closed: Callable[[Any], bool] = lambda _: False) -> Iterator[Any]:
    """Yield each node once, without entering those that are closed, or plainly linear."""
    seen, stack = set(), [expr]
    while stack:
        node = stack.pop()
        if node.__class__ in native_types or not node.is_expression_type() or id(node) in seen:
            continue
        seen.add(id(node))
        yield node
        if not (isinstance(node, (Batch, LinearExpression)) or is_closed(node)):
            stack.extend(node.args)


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
