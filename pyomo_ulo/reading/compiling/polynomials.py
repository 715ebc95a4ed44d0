"""Read sums of smooth terms as numbers: an affine part, squares, and whatever is left."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr.numeric_expr import (
    DivisionExpression,
    LinearExpression,
    MonomialTermExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
)
from scipy import sparse

from pyomo_ulo.atoms.atom import Term
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.residues import doubt
from pyomo_ulo.reading.compiling.columns import ONE, Columns
from pyomo_ulo.reading.compiling.square_roots import factor
from pyomo_ulo.reading.expressions.numbers import bad_number, is_data, number
from pyomo_ulo.reading.expressions.shapes import (
    QUADRATIC,
    Shapes,
    as_square,
    variables_in,
)

Weighted = list[tuple[float, Any]]

_SMOOTH = DivisionExpression, PowExpression, ProductExpression, UnaryFunctionExpression


@dataclass(slots=True)
class Polynomial:
    """A sum, sorted by kind but not yet converted."""

    #: Weighted runs of monomials, variables and constants.
    affine: Weighted = field(default_factory=list)
    #: Weighted squares and products of affine expressions.
    quadratic: Weighted = field(default_factory=list)
    general: Weighted = field(default_factory=list)
    #: The size of the constants that are smooth functions of fixed continuous variables.
    inexact: float = 0.0

    def add(self, weight: float, other: Polynomial) -> None:
        self.inexact += abs(weight) * other.inexact
        self.affine += [(weight * w, items) for w, items in other.affine]
        self.quadratic += [(weight * w, node) for w, node in other.quadratic]
        self.general += [(weight * w, node) for w, node in other.general]


@dataclass(slots=True)
class Squares:
    """A convex quadratic: squares as the user wrote them, and the factor of the rest."""

    written: Weighted
    #: The rest is ``|factor @ x[columns]|**2`` plus the affine ``slope``, by column.
    factor: sparse.coo_array | None = None
    columns: Any = None
    slope: dict[int, float] = field(default_factory=dict)


class Reader:
    """Sorts the smooth sums of one model into polynomials, and numbers their variables."""

    def __init__(self, shapes: Shapes, budget: Budget) -> None:
        self.shapes = shapes
        self.budget = budget
        self.columns = Columns()
        self._entered: dict[int, Any] = {}
        self._named: dict[int, Polynomial] = {}

    def squares(self, terms: Weighted, source: Any) -> Squares | None:
        """Return the quadratic terms as a sum of squares, or None if they are not convex."""
        written, rest = [], []
        for weight, node in terms:
            square = as_square(node)
            if square is not None and weight * square[0] >= 0:
                written.append((weight * square[0], square[1]))
            else:
                rest.append((weight, node))
        if not rest:
            return Squares(written)
        found = self._factored(written, rest, source)
        if found is None and written:
            found = self._factored([], terms, source)
        return found

    def coefficients(self, expr: Any) -> dict[int, float]:
        """Return an affine expression as column to coefficient, fixed variables folded."""
        simple = expr.__class__ is MonomialTermExpression or expr.is_variable_type()
        return self._merged([(1.0, (expr,))] if simple else self.read([(1, expr)]).affine)

    def _merged(self, affine: Weighted) -> dict[int, float]:
        result: dict[int, float] = defaultdict(float)
        for weight, items in affine:
            for item in items:
                column, value = self.columns.locate(item)
                if column != ONE and self.columns.variables[column].fixed:
                    column, value = ONE, value * number(self.columns.variables[column])
                result[column] += weight * value
        return result

    def read(self, terms: list[Term], missing: list[Any] | None = None) -> Polynomial:
        """Sort the summands. A named expression met again is read from a condensed copy; or if
        it has none yet and ``missing`` is given, it is only noted there."""
        into = Polynomial()
        stack = [(f if f.__class__ is int else number(f), expr) for f, expr in reversed(terms)]
        while stack:
            weight, node = stack.pop()
            kind = node.__class__
            if kind is LinearExpression:
                into.affine.append((weight, node.args))
            elif kind is ProductExpression and type((args := node.args)[0]) in native_numeric_types:
                stack.append((weight * number(args[0]), args[1]))
            elif kind is SumExpression:
                stack += [(weight, arg) for arg in reversed(node.args)]
            elif kind is MonomialTermExpression or is_data(node) or not node.is_expression_type():
                into.affine.append((weight, (node,)))
            elif id(node) in self._entered:
                if missing is None or id(node) in self._named:
                    into.add(weight, self._condensed(node))
                else:
                    missing.append(node)
            elif node.is_named_expression_type():
                if (inner := node.expr).__class__ is not LinearExpression:
                    self._entered[id(node)] = node
                stack.append((weight, inner))
            elif (summands := self.shapes.summands(node)) is not None:
                stack.extend((weight * number(f), arg) for f, arg in reversed(summands))
            elif not (degree := self.shapes.degree(node)):
                into.affine.append((weight, (constant := number(node),)))
                into.inexact += abs(weight * constant) if _is_inexact(node) else 0.0
            elif weight == 0:
                into.affine.append((0.0, list(variables_in([node]))))
            else:
                (into.quadratic if degree == QUADRATIC else into.general).append((weight, node))
        return into

    def _condensed(self, root: Any) -> Polynomial:
        """Return a named expression with like terms merged, reading the ones below it first."""
        stack = [root]
        while id(root) not in self._named:
            self.budget.check()
            if id(node := stack[-1]) in self._named:
                stack.pop()
                continue
            whole, variables = self.read([(1, node.expr)], stack), self.columns.variables
            if stack[-1] is node:
                items = [
                    value if column == ONE else MonomialTermExpression((value, variables[column]))
                    for column, value in self._merged(whole.affine).items()
                ]
                curved = _unique(whole.quadratic), _unique(whole.general)
                self._named[id(node)] = Polynomial([(1.0, items)], *curved, whole.inexact)
        return self._named[id(root)]

    def _factored(self, written: Weighted, terms: Weighted, source: Any) -> Squares | None:
        entries: dict[tuple[int, int], float] = defaultdict(float)
        slope: dict[int, float] = defaultdict(float)
        for count, (weight, node) in enumerate(terms):
            if not count % 256:
                self.budget.check()
            square = as_square(node)
            if square is None:
                left, right = map(self.coefficients, node.args)
            else:
                left = right = self.coefficients(square[1])
                weight *= square[0]
            for i, a in left.items():
                for j, b in right.items():
                    if ONE in (i, j):
                        slope[i + j] += weight * a * b
                    else:
                        entries[i, j] += weight * a * b
        values = np.fromiter(entries.values(), float, len(entries))
        if not np.isfinite(values).all():
            raise bad_number(source)
        if not values.any():
            return Squares(written, slope=slope)
        columns, local = np.unique(np.array(list(entries)).ravel(), return_inverse=True)
        size = len(columns)
        hessian: Any
        if size <= 100:  # SciPy's overhead would dominate
            hessian = np.zeros((size, size))
            hessian[local[::2], local[1::2]] = values
        else:
            hessian = sparse.csr_array((values, (local[::2], local[1::2])), shape=(size, size))
        root = factor((hessian + hessian.T) / 2)
        return None if root is None else Squares(written, root, columns, slope)


def _is_inexact(node: Any) -> bool:
    is_smooth = isinstance(node, _SMOOTH) and node.getname() not in ("abs", "ceil", "floor")
    fixed = [number(v) for v in variables_in([node]) if v.is_continuous()] if is_smooth else []
    return bool(fixed) and bool(doubt(np.array(fixed)).any())


def _unique(terms: Weighted) -> Weighted:
    merged: dict[int, tuple[float, Any]] = {}
    for weight, node in terms:
        merged[id(node)] = weight + merged.get(id(node), (0.0, node))[0], node
    return list(merged.values())
