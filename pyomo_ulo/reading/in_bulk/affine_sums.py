"""Turn many affine expressions, written out the ordinary way, into a ``Batch``."""

from __future__ import annotations

from collections.abc import Sequence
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

_SINGLE = {MonomialTermExpression, VarData, ScalarVar}
#: Expressions are opened only so deep, since sharing can make them exponentially large.
_DEEPEST = 12


class Sums:
    """Differences of affine expressions as numbers, from which a batch is made at the Params'
    current values. Fixed variables count as variables, so fixing one changes nothing here."""

    def __init__(self, plus: Sequence[Any], minus: Sequence[Any], columns: Columns) -> None:
        """Where nothing is subtracted, ``minus`` has None or has ended."""
        #: The named expressions that were opened, each with what it held.
        self.named: list[tuple[Any, Any]] = []
        second = [k for k, expr in enumerate(minus) if expr is not None]
        rows, weights = [*range(len(plus)), *second], [1.0] * len(plus) + [-1.0] * len(second)
        # Each expression is a run of terms. What is opened is a run of none, and adds others.
        pending, ends, terms = [*plus, *map(minus.__getitem__, second)], [0], []
        depths, failed = [0] * len(pending), set[int]()
        for expr in pending:
            if (kind := type(expr)) is LinearExpression:
                terms += expr.args
            elif kind in _SINGLE or not _shape(expr):
                terms.append(expr)
            elif rows[k := len(ends) - 1] in failed:
                pass
            elif depths[k] < _DEEPEST and (inside := summands(expr, _shape)):
                depth = depths[k] + (3 if len(inside) > 1 else 1)
                if expr.is_named_expression_type():
                    self.named.append((expr, expr.expr))
                    depth += 5
                for factor, each in inside:
                    pending.append(each)
                    depths.append(depth)
                    rows.append(rows[k])
                    weights.append(weights[k] * factor)
            elif expr.is_variable_type():
                terms.append(expr)
            else:
                failed.add(rows[k])
            ends.append(len(terms))
        factors, items = split_monomials(terms)
        self._lengths = np.diff(ends)
        self._rows = np.repeat(np.array(rows, np.int32), self._lengths)
        self._variables, self._columns = columns.renumbered(items)
        self._factors, self._weights = Changeable.of(factors), Changeable.of(weights)
        self._places = np.flatnonzero(self._columns == ONE)
        self._constants = Changeable.of([items[k] for k in self._places.tolist()])
        failed.update(self._rows[self._places[self._constants.with_variables()]])
        #: The rows that are in the batch; of the others, it holds a meaningless part.
        self.is_affine: Mask = np.ones(len(plus), bool)
        self.is_affine[list(failed)] = False
        #: The changeable numbers, with the matrix and the constants' factors that they gave.
        self._last: tuple[Floats, Matrix, Floats] | None = None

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
