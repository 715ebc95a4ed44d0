"""Collect functions, one after another or in batches, and finish them as ``Functions``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.atoms.atom import Term
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.matrices import Matrix, compressed, is_dense
from pyomo_ulo.problem.rows import PLAIN, Rows
from pyomo_ulo.problem.tape import Tape
from pyomo_ulo.reading.compiling.affine_builder import AffineBuilder
from pyomo_ulo.reading.compiling.columns import Fold
from pyomo_ulo.reading.compiling.polynomials import Polynomial, Reader, Squares
from pyomo_ulo.reading.compiling.sources import Sources
from pyomo_ulo.reading.compiling.tape_builder import record
from pyomo_ulo.reading.expressions.numbers import INFINITE, bad_number, number


class FunctionBuilder:
    """Functions under construction: their linear terms, their squares and their tapes."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self.linear = AffineBuilder(reader.columns, reader.budget)
        self.factor = AffineBuilder(reader.columns, reader.budget)
        self.count = 0
        self.tapes: dict[int, Tape] = {}
        self._sources: list[Sequence[Any]] = []
        #: The function of each row of ``factor``.
        self._owners: list[int] = []
        self._norms: list[int] = []
        self._inexact: dict[int, float] = {}

    def add_linear(self, weight: float, expr: Any, source: Any) -> None:
        """Add a ``LinearExpression``, by a short cut."""
        self.linear.add(self.count, weight, expr.args)
        self._sources.append((source,))
        self.count += 1

    def add_batch(self, terms: list[Term], source: Any, members: Sequence[Any] | None) -> None:
        """Add a function for each member of the first term. Any others are variables."""
        (factor, batch), *shared = terms
        self.linear.add_batch(self.count, number(factor), batch)
        for weight, variable in shared:
            rows, column = self.count + np.arange(batch.count), self._reader.columns.of(variable)
            self.linear.add_entries(rows, 0 * rows + column, np.full(batch.count, number(weight)))
        self._sources.append((source,) * batch.count if members is None else members)
        self.count += batch.count

    def add(
        self, polynomial: Polynomial, squares: Squares | None, source: Any, *, norm: bool = False
    ) -> None:
        """Add a function. Quadratic terms that have no ``squares`` count as general."""
        row, reader = self.count, self._reader
        for weight, items in polynomial.affine:
            self.linear.add(row, weight, items)
        general = polynomial.general + (polynomial.quadratic if squares is None else [])
        if general:
            if not all(math.isfinite(weight) for weight, _ in general):
                raise bad_number(source)
            self.tapes[row] = record(general, source, reader.shapes, reader.columns)
            self.tapes[row].quadratic = not polynomial.general
        if squares is not None:
            self._add_squares(row, squares)
        if polynomial.inexact:
            self._inexact[row] = polynomial.inexact
        if norm:
            self._norms.append(row)
        self._sources.append((source,))
        self.count += 1

    def flush(self) -> None:
        """Convert what is queued, so that all of its variables have columns."""
        self.linear.flush()
        self.factor.flush()

    def finish(self, fold: Fold) -> tuple[Functions, Floats, Floats]:
        """Return the functions over the free variables, their constants, and the sizes of these."""
        owners, self.sources = np.array(self._owners, np.int64), Sources(self._sources)
        matrix, constants, sizes, self._doubt = self.linear.finish(self.count, fold)
        factor, offset, _, doubt = self.factor.finish(len(owners), fold)
        self._under_squares = np.unique(owners[doubt > 0])
        if (bad := _first_bad(matrix, constants)) is not None:
            raise bad_number(self.sources[bad])
        if (bad := _first_bad(factor, offset)) is not None:
            raise bad_number(self.sources[owners[bad]])
        starts = np.append(0, np.cumsum(np.bincount(owners, minlength=self.count)))
        is_norm = np.zeros(self.count, bool)
        is_norm[self._norms] = True
        tapes = {k: tape.renumbered(fold.target) for k, tape in self.tapes.items()}
        self._reader.budget.check()
        return Functions(matrix, factor, offset, starts, is_norm, tapes), constants, sizes

    def allowance(self, rows: Rows) -> Floats:
        """Return, after ``finish``, how far off the fixed terms of the rows on them may be."""
        allowance, upper = self._doubt.copy(), np.abs(rows.upper[self._under_squares])
        allowance[list(self._inexact)] += PLAIN * np.array(list(self._inexact.values()))
        allowance[self._under_squares] += PLAIN * np.nan_to_num(upper, posinf=0)
        return allowance

    def _add_squares(self, row: int, squares: Squares) -> None:
        owners = self._owners
        for weight, base in squares.written:
            for inner, items in self._reader.read([(1, base)]).affine:
                self.factor.add(len(owners), math.sqrt(weight) * inner, items)
            owners.append(row)
        if slope := squares.slope:
            self.linear.add_entries([row] * len(slope), list(slope), list(slope.values()))
        if (block := squares.factor) is not None:
            self.factor.add_entries(len(owners) + block.row, squares.columns[block.col], block.data)
            owners += [row] * block.shape[0]


def _first_bad(matrix: Matrix, constants: Floats) -> int | None:
    entries = matrix if is_dense(matrix) else matrix.data
    if not (entries.max(initial=0) < INFINITE and entries.min(initial=0) > -INFINITE):
        matrix = compressed(matrix)
        first = np.argmin(np.abs(matrix.data) < INFINITE)
        return int(np.searchsorted(matrix.indptr, first, side="right") - 1)
    rows = np.flatnonzero(~(np.abs(constants) < INFINITE))
    return int(rows[0]) if rows.size else None
