"""Turn many affine expressions, written out the ordinary way, into a ``Batch``."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.problem.matrices import DENSE_SHARE, Matrix
from pyomo_ulo.pyomo_private import split_monomials
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.compiling.columns import ONE, Columns
from pyomo_ulo.reading.expressions.shapes import CONSTANT, LINEAR, summands
from pyomo_ulo.reading.vectors import Changeable, added_up, from_terms

_NOTHING = LinearExpression([])
_PLAIN = {LinearExpression, MonomialTermExpression, VarData, ScalarVar}
#: Expressions are opened only so deep, since sharing can make them exponentially large.
_DEEPEST = 12


class Sums:
    """Differences of affine expressions as numbers, from which a batch is made at the Params'
    current values. Fixed variables count as variables, so fixing one changes nothing here."""

    def __init__(self, plus: Sequence[Any], minus: Sequence[Any], columns: Columns) -> None:
        """Where nothing is subtracted, ``minus`` has None or has ended."""
        #: The named expressions that were opened, each with what it held.
        self.named: list[tuple[Any, Any]] = []
        #: The rows that are in the batch; of the others, it holds a meaningless part.
        self.is_affine: Mask = np.ones(len(plus), bool)
        second = [k for k, expr in enumerate(minus) if expr is not None]
        rows, weights = [*range(len(plus)), *second], [1.0] * len(plus) + [-1.0] * len(second)
        bodies = [*plus, *map(minus.__getitem__, second)]
        for k in [k for k, expr in enumerate(bodies) if type(expr) not in _PLAIN]:
            expr, bodies[k], before = bodies[k], _NOTHING, len(bodies)
            if not self._open(weights[k], expr, _DEEPEST, weights, bodies):
                self.is_affine[rows[k]] = False
            rows += [rows[k]] * (len(bodies) - before)
        runs = [expr.args if type(expr) is LinearExpression else (expr,) for expr in bodies]
        factors, items = split_monomials(chain.from_iterable(runs))
        self._lengths = np.fromiter(map(len, runs), np.int64, len(runs))
        self._rows = np.repeat(np.array(rows, np.int32), self._lengths)
        self._variables, self._columns = columns.renumbered(items)
        self._factors, self._weights = Changeable.of(factors), Changeable.of(weights)
        self._places = np.flatnonzero(self._columns == ONE)
        self._constants = Changeable.of([items[k] for k in self._places.tolist()])
        self.is_affine[self._rows[self._places[self._constants.with_variables()]]] = False
        #: The changeable numbers, with the matrix and the constants' factors that they gave.
        self._last: tuple[Floats, Matrix, Floats] | None = None

    def _open(self, weight: Any, expr: Any, room: int, weights: list[Any], into: list[Any]) -> bool:
        """Append the plain summands and their weights, and return whether there are no others."""
        if type(expr) in _PLAIN or not _shape(expr) or expr.is_variable_type():
            weights.append(weight)
            into.append(expr)
            return True
        if room <= 0 or (inside := summands(expr, _shape)) is None:
            return False
        if expr.is_named_expression_type():
            self.named.append((expr, expr.expr))
            room -= 5
        room -= 3 if len(inside) > 1 else 1
        for factor, each in inside:
            if not self._open(weight * factor, each, room, weights, into):
                return False
        return True

    @np.errstate(all="ignore")
    def batch(self) -> Batch:
        factors, weights = self._factors.changeable(), self._weights.changeable()
        inputs = np.append(factors, weights)
        if self._last is None or not np.array_equal(inputs, self._last[0]):
            values = np.repeat(self._weights.given(weights), self._lengths)
            values *= self._factors.given(factors)
            self._last = inputs, self._matrix(values), values[self._places]
        terms: Any = self._last[2] * self._constants.now()
        constants = added_up(self._rows[self._places], terms, len(self.is_affine))[0]
        return Batch(self._last[1], self._variables, constants)

    def _matrix(self, values: Floats) -> Matrix:
        """Column 0, where the constants are, is left out."""
        rows, columns = self._rows, self._columns
        height, width = len(self.is_affine), len(self._variables) + 1
        if len(values) - len(self._places) > DENSE_SHARE * height * (width - 1):
            places = rows.astype(np.int64) * width + columns
            dense: Any = np.bincount(places, values, height * width)
            if np.count_nonzero(dense != 0) < np.count_nonzero(values != 0):
                dense = added_up(places, values, height * width)[0]  # like terms may cancel
            return dense.reshape(height, width)[:, 1:]
        kept = columns != ONE
        return from_terms(rows[kept], columns[kept] - 1, values[kept], (height, width - 1))


def _shape(expr: Any) -> int:
    return CONSTANT if type(expr) in native_types or not expr.is_potentially_variable() else LINEAR
