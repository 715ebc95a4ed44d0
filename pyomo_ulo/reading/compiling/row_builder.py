"""Collect a structure's rows as functions with bounds."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import LinearExpression

from pyomo_ulo.arrays import Floats
from pyomo_ulo.reading.compiling.function_builder import FunctionBuilder
from pyomo_ulo.reading.compiling.polynomials import Polynomial, Reader, Squares
from pyomo_ulo.reading.expressions.numbers import INFINITE, number
from pyomo_ulo.reading.expressions.shapes import as_square
from pyomo_ulo.reading.structure import Row, Structure, is_batch, negated
from pyomo_ulo.reading.vectors import widened, without_residue


class RowBuilder:
    """The rows of a problem under construction."""

    def __init__(self, reader: Reader, structure: Structure) -> None:
        self._reader = reader
        self._structure = structure
        self.functions = FunctionBuilder(reader)
        #: The bounds of each single row, and how they move with its source's, end to end.
        self._numbers: list[float] = []
        self._batches: list[tuple[slice, Row]] = []
        #: By row, the marks of ``Row``.
        self.sides: dict[int, int] = {}
        self.margins: dict[int, float] = {}
        self.nesting: dict[int, tuple[int, ...]] = {}

    @property
    def count(self) -> int:
        return self.functions.count

    def add(self, rows: list[Row]) -> range:
        first = self.count
        for row in rows:
            if row.nesting:
                self.nesting[self.count] = row.nesting
            if is_batch(row.terms):
                self._add_batch(row)
            else:
                if row.margin:
                    self.margins[self.count] = row.margin
                self._add_one(row)
        return range(first, self.count)

    def bounds(self, offsets: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the rows' bounds, less the constants of their bodies, whose terms have sizes;
        and how they move with their sources' bounds."""
        lower, upper, signs = table = np.empty((3, self.count))
        is_single = np.ones(self.count, bool)
        for span, row in self._batches:
            lower[span] = -math.inf if row.lower is None else row.lower
            upper[span], signs[span], is_single[span] = row.upper, row.sign, False
        table[:, np.flatnonzero(is_single)] = np.reshape(self._numbers, (-1, 3)).T
        sides: Any = widened(lower, upper, self.functions.sources)
        low, high = (without_residue(side - offsets, sizes) for side in sides)
        return low, high, signs

    def _add_one(self, row: Row) -> None:
        lower = -math.inf if row.lower is None else number(row.lower)
        upper = math.inf if row.upper is None else number(row.upper)
        sign: float = row.sign
        factor, expr = row.terms[0] if len(row.terms) == 1 else (None, None)
        if row.norm is not None:
            weight, shapes = number(row.norm[0]) ** 2, self._reader.shapes
            inside = shapes.squares(shapes.radicand(row.norm[1])) or []
            squares = Squares([(weight * own, base) for own, base in inside])
            self.functions.add(self._reader.read(row.terms), squares, row.source, norm=True)
        elif expr.__class__ is LinearExpression:
            self.functions.add_linear(number(factor), expr, row.source)
        else:
            if upper >= INFINITE and any(self._reader.shapes.degree(x) > 1 for _, x in row.terms):
                row = Row(negated(row.terms), None, None, row.source, side=row.side)
                lower, upper, sign = -upper, -lower, -sign
            polynomial = self._reader.read(row.terms)
            if lower == upper and self._add_as_two_sides(row, polynomial, upper):
                return
            if not self._add_smooth(polynomial, row.source, upper if lower <= -INFINITE else None):
                sign = 0
        self._note(lower, upper, sign, row.side)

    def _note(self, lower: float, upper: float, sign: float, side: int) -> None:
        """Complete the row whose function was added last."""
        self._numbers += lower, upper, sign
        if side:
            self.sides[self.count - 1] = side

    def _add_as_two_sides(self, row: Row, polynomial: Polynomial, level: float) -> bool:
        """Add an equation such as ``loss == square`` as its convex side and its other side, which
        presolve drops if nothing pushes against it. Return whether it is one."""
        reader = self._reader
        if not polynomial.quadratic or polynomial.general:
            return False
        if not any(reader.shapes.degree(item) for _, run in polynomial.affine for item in run):
            return False
        sides = {
            1: polynomial,
            -1: replace(
                polynomial,
                affine=negated(polynomial.affine),
                quadratic=negated(polynomial.quadratic),
            ),
        }
        for convex, terms in sides.items():
            if (squares := reader.squares(terms.quadratic, row.source)) is not None:
                equation = next(self._structure.equations)
                for sign, side in sides.items():
                    self.functions.add(side, squares if sign == convex else None, row.source)
                    self._note(-math.inf, sign * level, sign * row.sign, sign * equation)
                return True
        return False

    def _add_batch(self, row: Row) -> None:
        if row.side:
            self.sides.update(dict.fromkeys(range(self.count, self.count + row.count), row.side))
        self._batches.append((slice(self.count, self.count + row.count), row))
        self.functions.add_batch(row.terms, row.source, row.members)

    def _add_smooth(self, polynomial: Polynomial, source: Any, upper: float | None) -> bool:
        """Add a row, one-sided if ``upper`` is given. Return whether its dual carries over."""
        squares: Squares | None = None
        if polynomial.quadratic and upper is not None:
            if upper == 0 and self._add_squared_cone(polynomial, source):
                return False
            squares = self._reader.squares(polynomial.quadratic, source)
        self.functions.add(polynomial, squares, source)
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
        self._structure.premises.append((source, base))
        inside = Squares([term for term in written if term[0] >= 0])
        self.functions.add(Polynomial([(-math.sqrt(-weight), (base,))]), inside, source, norm=True)
        return True
