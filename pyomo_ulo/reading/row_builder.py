"""Collect a structure's rows as functions with bounds."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import LinearExpression

from pyomo_ulo.arrays import Floats
from pyomo_ulo.reading.function_builder import FunctionBuilder
from pyomo_ulo.reading.numbers import INFINITE, number
from pyomo_ulo.reading.reader import Polynomial, Reader, Squares
from pyomo_ulo.reading.shapes import as_square
from pyomo_ulo.reading.structure import Row, is_batch
from pyomo_ulo.reading.vectors import VectorBuilder, widened

#: What is left of a bound is rounding if it is this share of the constant taken from it.
_CANCELLED = 1e-14


class RowBuilder:
    def __init__(self, reader: Reader, premises: list[tuple[Any, Any]]) -> None:
        self._reader = reader
        self._premises = premises
        self._lower, self._upper = VectorBuilder(), VectorBuilder()
        self.functions = FunctionBuilder(reader)
        #: How each row's bound moves with its source's, and the rows' marks as in ``Row.side``.
        self.signs = VectorBuilder()
        self.sides: dict[int, int] = {}

    @property
    def count(self) -> int:
        return self.functions.count

    def add(self, rows: list[Row]) -> range:
        first = self.count
        for row in rows:
            if is_batch(row.terms):
                self._add_batch(row)
                continue
            lower = -math.inf if row.lower is None else number(row.lower)
            upper = math.inf if row.upper is None else number(row.upper)
            sign: float = row.sign
            if row.side:
                self.sides[self.count] = row.side
            factor, expr = row.terms[0] if len(row.terms) == 1 else (None, None)
            if row.norm is not None:
                self._add_cone(row)
            elif expr.__class__ is LinearExpression:
                self.functions.add_linear(number(factor), expr, row.source)
            else:
                if upper >= INFINITE and self._is_curved(row):
                    row = Row([(-f, e) for f, e in row.terms], None, None, row.source)
                    lower, upper, sign = -upper, -lower, -sign
                if not self._add_smooth(row, upper if lower <= -INFINITE else None):
                    sign = 0
            self._lower.append(lower)
            self._upper.append(upper)
            self.signs.append(sign)
        return range(first, self.count)

    def bounds(self, offsets: Floats) -> tuple[Floats, Floats]:
        """Return the rows' bounds, less the constants of their bodies."""
        lower, upper = widened(self._lower.array(), self._upper.array(), self.functions.sources)
        lower, upper, dust = lower - offsets, upper - offsets, _CANCELLED * np.abs(offsets)
        return lower * ~(np.abs(lower) < dust), upper * ~(np.abs(upper) < dust)

    def _add_batch(self, row: Row) -> None:
        if row.side:
            self.sides.update(dict.fromkeys(range(self.count, self.count + row.count), row.side))
        self.functions.add_batch(row.terms, row.source, row.members)
        self._lower.extend(-math.inf if row.lower is None else row.lower, row.count)
        self._upper.extend(row.upper, row.count)
        self.signs.extend(row.sign, row.count)

    def _is_curved(self, row: Row) -> bool:
        return any(self._reader.shapes.degree(expr) > 1 for _, expr in row.terms)

    def _add_smooth(self, row: Row, upper: float | None) -> bool:
        """Add a row, one-sided if ``upper`` is given. Return whether its dual carries over."""
        polynomial = self._reader.read(row.terms)
        squares: Squares | None = None
        if polynomial.quadratic and upper is not None:
            if upper == 0 and self._add_squared_cone(polynomial, row.source):
                return False
            squares = self._reader.squares(polynomial.quadratic, row.source)
        self.functions.add(polynomial, squares, row.source)
        return True

    def _add_squared_cone(self, polynomial: Polynomial, source: Any) -> bool:
        """Add ``sum of squares <= t**2`` with ``t >= 0`` as the cone that it is, if it is one."""
        if polynomial.affine or polynomial.general:
            return False
        squares = [(weight, as_square(node)) for weight, node in polynomial.quadratic]
        written = [(weight * square[0], square[1]) for weight, square in squares if square]
        negative = [(weight, base) for weight, base in written if not weight >= 0]
        if len(written) < len(squares) or len(negative) != 1 or len(written) == 1:
            return False
        weight, base = negative[0]
        if not (weight < 0 and base.is_variable_type() and base.has_lb() and base.lb >= 0):
            return False
        self._premises.append((source, base))
        inside = Squares([term for term in written if term[0] >= 0])
        self.functions.add(Polynomial([(-math.sqrt(-weight), (base,))]), inside, source, norm=True)
        return True

    def _add_cone(self, row: Row) -> None:
        assert row.norm is not None
        reader, weight = self._reader, number(row.norm[0])
        inside = reader.read([(weight**2, reader.shapes.radicand(row.norm[1]))])
        squares = reader.squares(inside.quadratic, row.source)
        assert squares is not None
        # What has the weight 0 may be a variable without a value.
        constant = sum(w * sum(map(number, items)) for w, items in inside.affine if w)
        if constant:
            squares.written.append((constant, 1))
        self.functions.add(reader.read(row.terms), squares, row.source, norm=True)
