"""Classify expressions, once a node, without recursion.

Pyomo's ``polynomial_degree`` visits every term of a linear expression and every use of a
shared subexpression; on large models that alone would cost more than the solve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import (
    DivisionExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
)

from pyomo_ulo.atoms.atom import Atom, Term, atom_of
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.expressions.numbers import number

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

        def add(factor: Any, expr: Any) -> None:
            if self.of(expr) & flags:
                factors[id(expr)] = factors.get(id(expr), 0) + factor
            else:
                found.append((factor, expr))

        for factor, expr in terms:
            add(factor, expr)
        for node, summands in self._parents_first(terms, flags) if factors else ():
            if summands is None:
                found.append((factors[id(node)], node))
            for inner, arg in summands or ():
                add(factors[id(node)] * inner, arg)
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
            base, exponent = node.arg(0), self._exponent(node)
            if exponent == 1:
                return [(1, base)]
            if (
                exponent == 2
                and self.of(base) & ATOM
                and (inside := self.radicand(base)) is not None
            ):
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
        if id(node) in self._atoms:  # it is known to be a norm
            return inside
        if self.degree(inside) != QUADRATIC:
            return None
        stack = [(1.0, inside)]
        while stack:
            weight, expr = stack.pop()
            if (degree := self.degree(expr)) == CONSTANT:
                if not weight * number(expr) >= 0:
                    return None
            elif degree == LINEAR:
                return None
            elif (terms := self.summands(expr)) is not None:
                stack.extend((weight * number(factor), arg) for factor, arg in terms)
            elif (square := as_square(expr)) is None or not weight * square[0] >= 0:
                return None
        return inside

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

    def _parents_first(self, roots: list[Term], flags: int) -> list[tuple[Any, list[Term] | None]]:
        """List the nodes with such a flag, each after all that use it, left to right."""
        order, seen = [], set()
        stack: list[tuple[Any, Any, bool]] = [(root, None, False) for _, root in roots]
        while stack:
            node, summands, done = stack.pop()
            if done:
                order.append((node, summands))
            elif self.of(node) & flags and id(node) not in seen:
                seen.add(id(node))
                summands = self.summands(node)
                stack.append((node, summands, True))
                stack.extend((arg, None, False) for _, arg in summands or ())
        return order[::-1]


def as_square(node: Any) -> tuple[float, Any] | None:
    """Read a quadratic power or product as ``weight * base**2``, where it is written so."""
    left, right = node.args
    if isinstance(node, PowExpression) or left is right:
        return 1.0, left
    if left.__class__ is MonomialTermExpression and left.arg(1) is right:
        return number(left.arg(0)), right
    return None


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
