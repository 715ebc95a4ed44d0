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
#: Rows that all have one length, up to this, are reduced faster by columns than by ``reduceat``.
_SHORT = 4
#: So many rows of a dense matrix show most of its columns to be in use.
_FIRST_ROWS = 32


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
    height, width = matrix.shape
    kind = np.int32 if matrix.size < 2**31 else np.int64
    starts, values, columns = np.zeros(height + 1, kind), [np.zeros(0)], [np.zeros(0, kind)]
    for rows in slabs(matrix):
        entries = matrix[rows].ravel()
        places = np.flatnonzero(entries != 0)
        edges = np.arange(len(matrix[rows]) + 1) * width
        ends = np.searchsorted(places, edges)
        values.append(entries.take(places))
        columns.append((places - np.repeat(edges[:-1], np.diff(ends))).astype(kind))
        starts[1:][rows] = starts[rows.start] + ends[1:]
    return sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), matrix.shape)


def entry_count(matrix: Matrix) -> int:
    if not is_dense(matrix):
        return int(matrix.nnz)
    return sum(int(np.count_nonzero(matrix[rows] != 0)) for rows in slabs(matrix))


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
    if not is_dense(matrix):
        return np.flatnonzero(np.bincount(matrix.indices, minlength=matrix.shape[1]))
    used, start, step = np.zeros(matrix.shape[1], bool), 0, _FIRST_ROWS
    while start < len(matrix) and (unseen := np.flatnonzero(~used)).size:
        used[unseen] = (matrix[start : start + step, unseen] != 0).any(axis=0)
        start, step = start + step, max(1, _SLAB // len(unseen))
    return np.flatnonzero(used)


def per_row(reduce: np.ufunc, matrix: sparse.csr_array, entries: Floats, empty: float) -> Floats:
    """Reduce, row by row, an array that runs beside a sparse matrix's entries."""
    lengths = np.diff(matrix.indptr)
    if len(lengths) and 0 < (length := lengths[0]) <= _SHORT and np.all(lengths == length):
        result = entries[::length].astype(float)
        for k in range(1, length):
            reduce(result, entries[k::length], out=result)
        return result
    result, filled = np.full(len(lengths), empty), lengths > 0
    result[filled] = reduce.reduceat(entries, matrix.indptr[:-1][filled])
    return result


def row_extremes(matrix: Matrix) -> tuple[Floats, Floats]:
    """Return the sizes of each row's least and largest nonzero entry: inf and 0 if it has none."""
    if not is_dense(matrix):
        size = np.abs(matrix.data)
        return per_row(np.minimum, matrix, size, np.inf), per_row(np.maximum, matrix, size, 0.0)
    least, most = np.zeros(len(matrix)), np.zeros(len(matrix))
    if matrix.size:
        for rows in slabs(matrix):
            size = np.abs(matrix[rows], order="C").ravel()
            starts = np.arange(0, len(size), matrix.shape[1])
            # Sizes are ordered as their bits are, and 0 less 1 wraps round to the largest.
            bits, one = size.view(np.uint64), np.uint64(1)
            most[rows] = np.maximum.reduceat(bits, starts).view(float)
            bits -= one
            least[rows] = (np.minimum.reduceat(bits, starts) + one).view(float)
    least[most == 0] = np.inf
    return least, most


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
