"""Gather affine expressions into a matrix, in bulk.

Nearly all of a large model is terms ``coefficient * variable`` inside Pyomo's
``LinearExpression``. They are only queued here, and then converted a few thousand at a time
by one tight loop and NumPy, several times faster than a visitor can walk them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.matrices import DENSE_SHARE, Matrix, compressed, is_dense, slabs
from pyomo_ulo.pyomo_private import split_monomials
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.compiling.columns import ONE, Columns, Fold
from pyomo_ulo.reading.vectors import added_up, from_terms, numbers, packed, without_residue

#: Terms converted at once: few enough to stay in the cache over the passes.
_CHUNK = 4096
#: The rows of a dense block from which its share of nonzero entries is estimated.
_SAMPLE = 32
#: Up to so many runs of neighbouring columns are copied as slices.
_FEW_SPANS = 3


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
    """A matrix under construction. Rows must be filled in rising order."""

    def __init__(self, columns: Columns, budget: Budget) -> None:
        self._columns = columns
        self._budget = budget
        self._terms: list[Any] = []
        self._runs: list[tuple[int, float, int]] = []
        self._done: list[tuple[Indices, Indices, Floats]] = []
        self._blocks: list[_Block] = []
        #: The constants of batches, each with its first row.
        self._constants: list[tuple[int, Floats]] = []
        #: Once it is finished: how far each row's fixed continuous terms may be off.
        self.doubt: Floats = np.zeros(0)

    def add(self, row: int, weight: float, terms: Sequence[Any]) -> None:
        """Add ``weight`` times the sum of monomials, variables and constants to a row."""
        self._terms += terms
        self._runs.append((row, weight, len(terms)))
        if len(self._terms) >= _CHUNK:
            self._convert()

    def add_batch(self, first: int, weight: float, batch: Batch) -> None:
        """Add ``weight`` times the members to the rows from ``first`` on."""
        columns = self._columns.find(batch.variables)
        with np.errstate(all="ignore"):
            self._constants.append((first, weight * batch.constants))
        if is_dense(batch.matrix):
            self._blocks.append(_Block(first, weight, batch.matrix, columns))
        else:
            self._add_sparse(first, weight, batch.matrix, columns)

    def add_entries(self, rows: Indices, columns: Indices, values: Floats) -> None:
        self._done.append((rows, columns, values))

    def flush(self) -> None:
        """Convert what is queued, so that all of its variables have columns."""
        if self._runs:
            self._convert()

    def finish(self, height: int, fold: Fold) -> tuple[Matrix, Floats, Floats]:
        """Return the matrix over the free variables, the rows' constants, and their sizes.

        It is dense if batches were, and they fill enough of it.
        """
        blocks, self._blocks, self.doubt = self._blocks, [], np.zeros(height)
        filled = sum(block.entry_estimate() for block in blocks)
        if filled <= DENSE_SHARE * height * fold.width or not fold.width:
            for first, weight, block, columns in blocks:
                self._add_sparse(first, weight, compressed(block), columns)
            blocks = []
        matrix, constants, sizes = self._finish_entries(height, fold)
        with np.errstate(all="ignore"):
            for first, values in self._constants:
                constants[first : first + len(values)] += values
                sizes[first : first + len(values)] += np.abs(values)
            if blocks:
                matrix = self._with_blocks(matrix, constants, sizes, blocks, fold)
        return matrix, without_residue(constants, sizes), sizes

    def _add_sparse(self, first: int, weight: float, matrix: Matrix, columns: Indices) -> None:
        rows = np.arange(first, first + matrix.shape[0], dtype=np.int32)
        rows = np.repeat(rows, np.diff(matrix.indptr))
        with np.errstate(all="ignore"):
            self.add_entries(rows, columns.take(matrix.indices), weight * matrix.data)

    def _with_blocks(
        self,
        others: sparse.csr_array,
        constants: Floats,
        sizes: Floats,
        blocks: list[_Block],
        fold: Fold,
    ) -> Floats:
        """Return the blocks plus the other entries. Fixed variables join the constants."""
        result = np.zeros(others.shape)
        for first, weight, matrix, columns in blocks:
            self._budget.check()
            rows, targets = slice(first, first + len(matrix)), fold.target[columns]
            is_free = targets < fold.width
            if not is_free.all():
                # In sparse form, a variable that has no value spoils only the rows that hold it.
                fixed, values = compressed(matrix[:, ~is_free]), fold.value[columns[~is_free]]
                constants[rows] += weight * (fixed @ values)
                sizes[rows] += abs(fixed) @ np.abs(weight * values)
                self.doubt[rows] += abs(fixed) @ (abs(weight) * fold.doubt[columns[~is_free]])
            _place(result[rows], weight, matrix, np.flatnonzero(is_free), targets[is_free])
        owners = np.repeat(np.arange(len(result)), np.diff(others.indptr))
        result[owners, others.indices] += others.data
        return result

    def _finish_entries(self, height: int, fold: Fold) -> tuple[sparse.csr_array, Floats, Floats]:
        shape = height, fold.width
        if not self._done:
            return sparse.csr_array(shape), np.zeros(height), np.zeros(height)
        rows, columns, values = map(np.concatenate, zip(*self._done, strict=True))
        self._done = []
        targets = fold.target.take(columns)
        fixed = np.flatnonzero(targets == fold.width)
        with np.errstate(all="ignore"):
            constants = added_up(rows[fixed], values[fixed] * fold.value[columns[fixed]], height)
            doubts = np.abs(values[fixed]) * fold.doubt[columns[fixed]]
        self.doubt += np.bincount(rows[fixed], doubts, height)
        values[fixed] = 0
        if np.all(rows[:-1] <= rows[1:]):
            starts = np.append(0, np.cumsum(np.bincount(rows, minlength=height))).astype(np.int32)
            matrix = sparse.csr_array((values, targets, starts), shape=(height, fold.width + 1))
            matrix.eliminate_zeros()
            # Without the constants, the entries are most often in order already.
            if matrix.has_canonical_format:
                return sparse.csr_array(
                    (matrix.data, matrix.indices, matrix.indptr), shape
                ), *constants
            rows, targets, values = matrix.tocoo().row, matrix.indices, matrix.data
        kept = values != 0
        return from_terms(rows[kept], targets[kept], values[kept], shape), *constants

    def _convert(self) -> None:
        self._budget.check()
        factors, items = split_monomials(self._terms)
        if (values := packed(factors)) is None:
            values = numbers(factors)
        columns = self._columns.find(items)
        if (others := np.flatnonzero(columns == ONE)).size:
            located = [self._columns.locate(items[k]) for k in others.tolist()]
            columns[others], scale = zip(*located, strict=True)
            with np.errstate(all="ignore"):
                values[others] *= scale
        rows, weights, lengths = zip(*self._runs, strict=True)
        with np.errstate(all="ignore"):
            values *= np.repeat(weights, lengths)
        self._done.append((np.repeat(np.array(rows, np.int32), lengths), columns, values))
        self._terms, self._runs = [], []


def _place(into: Floats, weight: float, matrix: Floats, chosen: Indices, targets: Indices) -> None:
    """Write ``weight`` times the chosen columns of a matrix to the target columns of zeros."""
    if not len(targets):
        return
    breaks = np.flatnonzero((np.diff(chosen) != 1) | (np.diff(targets) != 1)) + 1
    if len(breaks) < _FEW_SPANS:
        pairs = list(zip(np.split(chosen, breaks), np.split(targets, breaks), strict=True))
        for rows in slabs(into):
            for origin, goal in pairs:
                entries = matrix[rows, origin[0] : origin[-1] + 1]
                into[rows, goal[0] : goal[-1] + 1] = entries if weight == 1 else weight * entries
        return
    # Gathering columns is several times faster than scattering them.
    span = slice(targets.min(), targets.max() + 1)
    source, weights = np.zeros(into.shape[1], np.int64), np.zeros(into.shape[1])
    source[:], source[targets], weights[targets] = chosen[0], chosen, weight
    for rows in slabs(into):
        np.multiply(matrix[rows].take(source[span], axis=1), weights[span], out=into[rows, span])
