"""What is asked of a matrix that may be dense or sparse, without converting one to the other.

A dense one can fill a good part of the memory, so it is gone through in slabs of rows, and no
temporary array is as large as the matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices

#: A two-dimensional array of floats, or a ``csr_array``.
Matrix: TypeAlias = Any

#: From this share of nonzero entries on, a matrix multiplies faster in dense form.
DENSE_SHARE = 0.25
#: The entries of a slab: few enough for its temporary arrays to stay in the cache.
_SLAB = 1 << 15


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def frozen(matrix: Matrix) -> Matrix:
    """Return an array or a sparse matrix that may be shared, as a write to it raises.

    A sparse one is made canonical first. SciPy would otherwise sort its entries in place, in
    ``abs()`` for one, and so scramble another matrix that has the same indices.
    """
    if is_dense(matrix):
        if matrix.flags.writeable:
            matrix = matrix.view()
            matrix.setflags(write=False)
        return matrix
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    matrix.data, matrix.indices = frozen(matrix.data), frozen(matrix.indices)
    matrix.indptr = frozen(matrix.indptr)
    return matrix


def freeze(owner: Any, *names: str) -> None:
    for name in names:
        setattr(owner, name, frozen(getattr(owner, name)))


def slabs(matrix: Matrix) -> Iterator[slice]:
    """Cut the rows of a dense matrix into ranges."""
    step = max(1, _SLAB // max(1, matrix.shape[1]))
    return (slice(start, start + step) for start in range(0, matrix.shape[0], step))


def operand(matrix: Matrix) -> Matrix:
    """Return the matrix in the form that multiplies fastest."""
    if is_dense(matrix) or matrix.nnz <= DENSE_SHARE * matrix.shape[0] * matrix.shape[1]:
        return matrix
    return matrix.toarray()


def dense(matrix: Matrix) -> Floats:
    return matrix if is_dense(matrix) else matrix.toarray()


def compressed(matrix: Matrix) -> sparse.csr_array:
    """Return the matrix in sparse form, several times faster than SciPy would."""
    if not is_dense(matrix):
        return matrix
    held, kind = matrix != 0, np.int32 if matrix.size < 2**31 else np.int64
    columns = np.broadcast_to(np.arange(matrix.shape[1], dtype=kind), matrix.shape)[held]
    starts = np.append(0, np.cumsum(held.sum(axis=1))).astype(kind)
    return sparse.csr_array((matrix[held], columns, starts), matrix.shape)


def entry_count(matrix: Matrix) -> int:
    return int(np.count_nonzero(matrix) if is_dense(matrix) else matrix.nnz)


def rows_of(matrix: Matrix, chosen: Indices) -> Matrix:
    """Return some rows, without a copy of the entries if they are consecutive."""
    if not (
        len(chosen) and chosen[-1] - chosen[0] == len(chosen) - 1 and np.all(np.diff(chosen) == 1)
    ):
        return matrix[chosen]
    if is_dense(matrix):
        return matrix[chosen[0] : chosen[-1] + 1]
    starts = matrix.indptr[chosen[0] : chosen[-1] + 2]
    entries = slice(starts[0], starts[-1])
    content = matrix.data[entries], matrix.indices[entries], starts - starts[0]
    return sparse.csr_array(content, shape=(len(chosen), matrix.shape[1]))


def used_columns(matrix: Matrix) -> Indices:
    """Return the columns that have an entry."""
    return np.flatnonzero(matrix.any(axis=0) if is_dense(matrix) else np.bincount(matrix.indices))


def per_row(reduce: np.ufunc, matrix: sparse.csr_array, entries: Floats, empty: float) -> Floats:
    """Reduce, row by row, an array that runs beside a sparse matrix's entries."""
    result, filled = np.full(matrix.shape[0], empty), np.diff(matrix.indptr) > 0
    result[filled] = reduce.reduceat(entries, matrix.indptr[:-1][filled])
    return result


def extremes(matrix: Matrix, sizes: Floats) -> tuple[Floats, Floats]:
    """Return each row's least and largest nonzero term, or inf and 0, for columns of some sizes."""
    if not is_dense(matrix):
        terms = np.abs(matrix.data) * sizes[matrix.indices]
        least = per_row(np.minimum, matrix, np.where(terms > 0, terms, np.inf), np.inf)
        return least, per_row(np.maximum, matrix, terms, 0.0)
    least, most = np.full(len(matrix), np.inf), np.zeros(len(matrix))
    for rows in slabs(matrix) if matrix.size else ():
        terms = np.abs(rescaled(matrix[rows], None, sizes), order="C").ravel()
        starts = np.arange(0, len(terms), matrix.shape[1])
        most[rows] = np.maximum.reduceat(terms, starts)
        terms[terms == 0] = np.inf
        least[rows] = np.minimum.reduceat(terms, starts)
    return least, most


def sums(matrix: Matrix, sizes: Floats) -> Floats:
    """Return the sum of the sizes of each row's terms."""
    if not is_dense(matrix):
        return per_row(np.add, matrix, np.abs(matrix.data) * sizes[matrix.indices], 0.0)
    return np.concatenate([np.zeros(0), *(np.abs(matrix[rows]) @ sizes for rows in slabs(matrix))])


def row_lengths(matrix: Matrix) -> Floats:
    if is_dense(matrix):
        return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    return np.sqrt(per_row(np.add, matrix, matrix.data**2, 0.0))


def rescaled(matrix: Matrix, rows: Floats | None = None, columns: Floats | None = None) -> Matrix:
    """Return the matrix with its rows and columns multiplied; itself if all factors are 1."""
    rows = None if rows is None or np.all(rows == 1) else rows
    columns = None if columns is None or np.all(columns == 1) else columns
    if rows is None and columns is None:
        return matrix
    if is_dense(matrix):
        result = matrix * (columns if rows is None else rows[:, None])
        if rows is not None and columns is not None:
            result *= columns
        return result
    data = matrix.data if rows is None else matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    data = data if columns is None else data * columns[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
