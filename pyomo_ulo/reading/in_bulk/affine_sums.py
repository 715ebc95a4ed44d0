"""Turn many affine expressions, written out the ordinary way, into a ``Batch``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.matrices import DENSE_SHARE, Matrix
from pyomo_ulo.pyomo_private import split_monomials
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.compiling.columns import ONE, Columns
from pyomo_ulo.reading.vectors import Changeable, added_up, from_terms

_SINGLE = {MonomialTermExpression, VarData, ScalarVar}
_PLAIN = {LinearExpression, *_SINGLE}
#: Expressions that are opened only so deep, since sharing can make them exponentially large.
_DEEPEST = 12

#: ``lower <= plus - minus <= upper``, where ``minus`` may be None. ``plus`` is None for a
#: relation that is none of this form.
Sides = tuple[Any, Any, Any, Any]


def is_constant(expr: Any) -> bool:
    """Return whether no variable occurs, fixed or not."""
    return type(expr) in native_types or not expr.is_potentially_variable()


def sides_of(relations: Sequence[Any]) -> list[Sides]:
    """State relations with Pyomo's own body and bounds, on which the duals' signs rest."""
    found: list[Sides] = []
    infinity = math.inf
    for relation in relations:
        kind = type(relation)
        if kind is InequalityExpression or kind is EqualityExpression:
            left, right = relation.args
            equal = kind is EqualityExpression
            if type(right) in native_types or (type(right) not in _PLAIN and is_constant(right)):
                found.append((right if equal else -infinity, left, None, right))
            elif type(left) not in _PLAIN and is_constant(left):
                found.append((left, right, None, left if equal else infinity))
            else:
                found.append((0.0 if equal else -infinity, left, right, 0.0))
            continue
        lower, body, upper = relation.args if kind is RangedExpression else (None, None, None)
        if is_constant(lower) and is_constant(upper):
            lower = -infinity if lower is None else lower
            found.append((lower, body, None, infinity if upper is None else upper))
        else:
            found.append((0.0, None, None, 0.0))
    return found


class Terms:
    """Runs of monomials, variables and constants; each run has a row and a weight."""

    def __init__(self, height: int) -> None:
        self.terms: list[Any] = []
        self.rows: list[int] = []
        self.weights: list[Any] = []
        self.ends: list[int] = []
        #: The named expressions that were opened, each with what it held.
        self.named: list[tuple[Any, Any]] = []
        self.is_affine: Mask = np.ones(height, bool)

    def add(self, rows: Sequence[int], expressions: Sequence[Any], sign: float) -> None:
        terms, ends, others = self.terms, self.ends, []
        first = len(ends)
        for expr in expressions:
            kind = type(expr)
            if kind is LinearExpression:
                terms += expr.args
            elif kind in _SINGLE:
                terms.append(expr)
            else:
                others.append(len(ends) - first)
            ends.append(len(terms))
        self.rows += rows
        self.weights += [sign] * len(rows)
        for k in others:
            if expressions[k] is None or not self._open(rows[k], sign, expressions[k], _DEEPEST):
                self.is_affine[rows[k]] = False

    def _open(self, row: int, weight: Any, expr: Any, room: int) -> bool:
        kind = type(expr)
        if kind in _PLAIN or is_constant(expr) or expr.is_variable_type():
            self.terms += expr.args if kind is LinearExpression else (expr,)
            self.rows.append(row)
            self.weights.append(weight)
            self.ends.append(len(self.terms))
            return True
        if room <= 0:
            return False
        if kind is nodes.SumExpression:
            return all(self._open(row, weight, arg, room - 3) for arg in expr.args)
        if kind is nodes.NegationExpression:
            return self._open(row, -weight, expr.arg(0), room - 1)
        if kind is nodes.ProductExpression:
            factor, inner = expr.args if is_constant(expr.arg(0)) else expr.args[::-1]
            return is_constant(factor) and self._open(row, weight * factor, inner, room - 1)
        if kind is nodes.DivisionExpression and is_constant(below := expr.arg(1)):
            plain = type(below) in native_types and below != 0
            factor = weight / below if plain else nodes.NPV_DivisionExpression((weight, below))
            return self._open(row, factor, expr.arg(0), room - 1)
        if expr.is_named_expression_type() and (inner := expr.expr) is not None:
            self.named.append((expr, inner))
            return self._open(row, weight, inner, room - 6)
        return False


class Sums:
    """Affine expressions as numbers, from which a batch is made at the Params' current values.

    Fixed variables count as variables, so fixing one changes nothing here.
    """

    def __init__(self, terms: Terms, columns: Columns) -> None:
        factors, items = split_monomials(terms.terms)
        lengths = np.diff([0, *terms.ends]).astype(np.int64)
        self.named = terms.named
        #: The expressions that are in the batch; of the others, it holds a meaningless part.
        self.is_affine = terms.is_affine
        self._entries = Entries(np.repeat(np.array(terms.rows, np.int32), lengths), items, columns)
        self.is_affine[self._entries.strange_rows] = False
        self._factors, self._weights = Changeable.of(factors), Changeable.of(terms.weights)
        self._lengths = lengths
        #: The changeable numbers, with the matrix and the constants' factors that they gave.
        self._last: tuple[Floats, Matrix, Floats] | None = None

    def batch(self) -> Batch:
        entries, height = self._entries, len(self.is_affine)
        factors, weights = self._factors.changeable(), self._weights.changeable()
        inputs = np.append(factors, weights)
        if self._last is None or not np.array_equal(inputs, self._last[0]):
            with np.errstate(all="ignore"):
                values = np.repeat(self._weights.given(weights), self._lengths)
                values *= self._factors.given(factors)
            self._last = inputs, entries.matrix(values, height), values[entries.constant_places]
        _, matrix, constant_factors = self._last
        return Batch(matrix, entries.variables, entries.sums_of_constants(constant_factors, height))


class Entries:
    """Variables and constants, each in a row, that wait for their coefficients."""

    def __init__(self, rows: Indices, items: list[Any], columns: Columns) -> None:
        found = columns.find(items)
        local: Indices
        self.constant_places = np.flatnonzero(found == ONE)
        self._constant_rows = rows[self.constant_places]
        self._constants = Changeable.of([items[k] for k in self.constant_places.tolist()])
        strange = [not is_constant(expr) for expr in self._constants.expressions]
        #: The rows with an item that is neither a variable nor a constant.
        self.strange_rows = self._constant_rows[list(compress(self._constants.places, strange))]
        if len(columns.variables) > 8 * len(found):
            used, local = np.unique(np.append(found, ONE), return_inverse=True)
            local = local[:-1]
        else:
            present = np.zeros(len(columns.variables), bool)
            present[found] = present[ONE] = True
            used, local = np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[found]
        self.variables = list(map(columns.variables.__getitem__, used[1:].tolist()))
        self._rows, self._columns = rows, local

    def matrix(self, values: Floats, height: int) -> Matrix:
        """Column 0, where the constants are, is left out."""
        rows, columns, width = self._rows, self._columns, len(self.variables) + 1
        if len(values) - len(self.constant_places) > DENSE_SHARE * height * (width - 1):
            places = rows.astype(np.int64) * width + columns
            dense: Any = np.bincount(places, values, height * width)
            if np.count_nonzero(dense != 0) < np.count_nonzero(values != 0):
                dense = added_up(places, values, height * width)[0]  # like terms may cancel
            return dense.reshape(height, width)[:, 1:]
        if len(self.constant_places):
            kept = columns != ONE
            rows, columns, values = rows[kept], columns[kept], values[kept]
        return from_terms(rows, columns - 1, values, (height, width - 1))

    def sums_of_constants(self, factors: Floats, height: int) -> Floats:
        with np.errstate(all="ignore"):
            return added_up(self._constant_rows, factors * self._constants.now(), height)[0]
