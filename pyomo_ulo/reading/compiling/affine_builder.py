"""Gather affine expressions into a matrix, in bulk.

Nearly all of a large model is terms ``coefficient * variable`` inside Pyomo's
``LinearExpression``. They are only queued here, and then converted a few thousand at a time
by one tight loop and NumPy, several times faster than a visitor can walk them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.matrices import DENSE_SHARE, Matrix, compressed, is_dense, slabs
from pyomo_ulo.pyomo_private import split_monomials
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.compiling.columns import ONE, Columns, Fold
from pyomo_ulo.reading.vectors import added_up, from_terms, numbers, packed

#: Terms converted at once: few enough to stay in the cache over the passes.
_CHUNK = 4096
#: The rows of a dense block from which its share of nonzero entries is estimated.
_SAMPLE = 32


class _Block(NamedTuple):
    """``weight * matrix``, in the rows from ``first`` on and in the given columns."""

    first: int
    weight: float
    matrix: Floats
    columns: Indices

    def entry_estimate(self) -> float:
        sample = self.matrix[:: max(1, len(self.matrix) // _SAMPLE)]
        return float(np.count_nonzero(sample != 0)) * len(self.matrix) / len(sample)


class AffineBuilder:
    """A matrix under construction."""

    def __init__(self, columns: Columns, budget: Budget) -> None:
        self._columns = columns
        self._budget = budget
        self._terms: list[Any] = []
        self._runs: list[tuple[int, float, int]] = []
        self._done: list[tuple[Indices, Indices, ArrayLike]] = []
        self.add_entries([], [], [])
        self._blocks: list[_Block] = []

    def add(self, row: int, weight: float, terms: Sequence[Any]) -> None:
        """Add ``weight`` times the sum of monomials, variables and constants to a row."""
        self._terms += terms
        self._runs.append((row, weight, len(terms)))
        if len(self._terms) >= _CHUNK:
            self.flush()

    @np.errstate(all="ignore")
    def add_batch(self, first: int, weight: float, batch: Batch) -> None:
        """Add ``weight`` times the members to the rows from ``first`` on."""
        rows = np.flatnonzero(batch.constants)
        self.add_entries(first + rows, np.full(len(rows), ONE), weight * batch.constants[rows])
        block = _Block(first, weight, batch.matrix, self._columns.find(batch.variables))
        if is_dense(batch.matrix):
            self._blocks.append(block)
        else:
            self._add_sparse(*block)

    def add_entries(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        self._done.append((np.asarray(rows, np.int32), np.asarray(columns, np.int32), values))

    @np.errstate(all="ignore")
    def flush(self) -> None:
        """Convert what is queued, so that all of its variables have columns."""
        if not self._runs:
            return
        self._budget.check()
        factors, items = split_monomials(self._terms)
        if (values := packed(factors)) is None:
            values = numbers(factors)
        columns = self._columns.find(items)
        if (others := np.flatnonzero(columns == ONE)).size:
            located = [self._columns.locate(items[k]) for k in others.tolist()]
            columns[others], scale = zip(*located, strict=True)
            values[others] *= scale
        rows, weights, lengths = zip(*self._runs, strict=True)
        self.add_entries(np.repeat(rows, lengths), columns, values * np.repeat(weights, lengths))
        self._terms, self._runs = [], []

    @np.errstate(all="ignore")
    def finish(self, height: int, fold: Fold) -> tuple[Matrix, Floats, Floats, Floats]:
        """Return the matrix over the free variables; and by row the constant, the size of its
        terms, and how far those of fixed continuous variables may be off.

        The matrix is dense if batches were, and they fill enough of it.
        """
        filled = sum(block.entry_estimate() for block in self._blocks)
        stays_dense = filled > DENSE_SHARE * height * fold.width > 0
        for first, weight, block, columns in self._blocks:
            if not stays_dense:
                self._add_sparse(first, weight, compressed(block), columns)
            elif (apart := fold.target[columns] == fold.width).any():
                self._add_sparse(first, weight, compressed(block[:, apart]), columns[apart])
        rows, columns, values = map(np.concatenate, zip(*self._done, strict=True))
        self._done, targets = [], fold.target.take(columns)
        fixed = np.flatnonzero(targets == fold.width)
        constants = added_up(rows[fixed], values[fixed] * fold.value[columns[fixed]], height)
        doubt = np.bincount(rows[fixed], np.abs(values[fixed]) * fold.doubt[columns[fixed]], height)
        if fixed.size:
            rows, targets, values = (np.delete(each, fixed) for each in (rows, targets, values))
        matrix = from_terms(rows, targets, values, (height, fold.width))
        return self._with_blocks(matrix, fold) if stays_dense else matrix, *constants, 1.0 * doubt

    def _add_sparse(self, first: int, weight: float, matrix: Matrix, columns: Indices) -> None:
        rows = np.arange(first, first + matrix.shape[0], dtype=np.int32)
        rows = np.repeat(rows, np.diff(matrix.indptr))
        self.add_entries(rows, columns.take(matrix.indices), weight * matrix.data)

    def _with_blocks(self, others: sparse.csr_array, fold: Fold) -> Floats:
        """Return the other entries plus those of the free variables in the dense blocks."""
        result = np.zeros(others.shape)
        for first, weight, block, columns in self._blocks:
            self._budget.check()
            free = np.flatnonzero(fold.target[columns] < fold.width)
            origin, goal = _as_slice(free), _as_slice(fold.target[columns[free]])
            for rows in slabs(block):
                entries = block[rows, origin] if weight == 1 else weight * block[rows, origin]
                result[first : first + len(block)][rows, goal] = entries
        owners = np.repeat(np.arange(len(result)), np.diff(others.indptr))
        result[owners, others.indices] += others.data
        return result


def _as_slice(places: Indices) -> Indices | slice:
    """Neighbouring columns are copied twice as fast as a slice."""
    is_span = len(places) and np.all(np.diff(places) == 1)
    return slice(places[0], places[-1] + 1) if is_span else places
