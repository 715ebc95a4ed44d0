"""Turn any multipliers of the rows of a sparse LP into valid lower bounds on its pieces.

With y positive on a row's lower limit and negative on its upper one, every feasible x has

    c @ x  >=  (c - y A) @ x + y @ limits,

and the right side is least at a corner of the box. A bound on the rounding error is subtracted.
Where the box has no side, the slope must vanish, in the sense of ``oracle.lagrangian``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_ulo import work
from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.linear_pieces import LinearPieces
from pyomo_ulo.problem.matrices import Matrix, dense, is_dense, used_columns
from pyomo_ulo.problem.rows import sums

_EPSILON = np.finfo(float).eps
#: A slope towards an open side has vanished if it is this share of its terms.
_VANISHED = 1e-9
#: A multiplier whose terms are below this share of the largest is noise.
_NOISE = 1e-13
#: A side that is only implied is of no use beyond so many units.
_FAR = 1e7


@dataclass(eq=False)
class _ColumnGroup:
    """Some columns, with their entries and their costs in each part."""

    indices: Indices
    across: sparse.csc_array
    costs: Matrix

    @cached_property
    def sizes(self) -> tuple[sparse.csc_array, Matrix]:
        return abs(self.across), abs(self.costs)


class SparseCertifier:
    """Bounds pieces by multipliers. What all pieces have in common is evaluated once."""

    def __init__(self, pieces: LinearPieces, point: Floats) -> None:
        """The ``point`` shows how large the columns are that have no bounds."""
        self.pieces, problem, height = pieces, pieces.problem, pieces.height
        self.low, self.high = pieces.limits(np.arange(problem.piece_count))
        lower, upper = pieces.box(self.low, self.high)
        self._scale = scale = np.maximum(problem.rows.column_units.size, np.abs(point))
        self.lower = np.where(np.abs(lower) > _FAR * scale, pieces.lower[height:], lower)
        self.upper = np.where(np.abs(upper) > _FAR * scale, pieces.upper[height:], upper)
        #: How many of the varying limits are of rows; the rest are of the ``bounded`` columns.
        self.own_rows = own_rows = int(np.searchsorted(pieces.varying, height))
        self.bounded = bounded = pieces.varying[own_rows:] - height
        np.maximum(self.low[:, own_rows:], self.lower[bounded], out=self.low[:, own_rows:])
        np.minimum(self.high[:, own_rows:], self.upper[bounded], out=self.high[:, own_rows:])

        costs = problem.parts.operand
        kind = np.zeros(pieces.width, int)
        kind[used_columns(costs[1:])], kind[bounded] = 1, 2
        groups = [np.flatnonzero(kind == k) for k in range(3)]
        self._groups = [
            _ColumnGroup(each, _columns_of(pieces.matrix, each).T, _columns_of(costs, each))
            for each in groups
        ]
        self._groups[0].costs = dense(self._groups[0].costs[:1])
        #: About how many numbers are read for each piece.
        self.changing = 1 + len(groups[1]) + 3 * len(pieces.varying)
        reach = np.abs(_closed(self.lower, self.upper, scale)).max(axis=0)
        sides = _closed(self.low[:, own_rows:], self.high[:, own_rows:], scale[bounded])
        reach[bounded] = np.abs(sides).max(axis=(0, 1))
        terms = pieces.width + height + np.diff(problem.selection.indptr).max() + 8
        # A corner is found as one side plus a step to the other, hence the factor.
        self._unit = 3 * _EPSILON * terms
        sizes = abs(pieces.matrix)
        self._row_errors, self._row_sizes = self._unit * (sizes @ reach), sizes @ scale
        errors = self._unit * (sums(costs, reach) + np.abs(problem.constants))
        self._constants = problem.selection @ (problem.constants - errors)

    def work(self, pieces: int, multipliers: int) -> float:
        entries = self.pieces.matrix.nnz + self.pieces.width + self.pieces.height
        return work.sparse_bounds(pieces, self.changing, multipliers, entries)

    def bounds(self, pieces: Indices, multipliers: Floats) -> Floats:
        """Bound each piece, given multipliers: a row for each, or one for all."""
        chosen, own = self.pieces.problem.selection[pieces], self.own_rows
        with np.errstate(all="ignore"):
            dual, result = self._on_rows(pieces, multipliers.astype(float))
            for kind, group in enumerate(self._groups):
                sides = self.lower[group.indices], self.upper[group.indices]
                if kind == 2:
                    sides = self.low[pieces, own:], self.high[pieces, own:]
                if group.indices.size:
                    result = result + self._least(group, chosen if kind else None, dual, *sides)
        return np.where(np.isfinite(result), result, -np.inf)

    def _on_rows(self, pieces: Indices, dual: Floats) -> tuple[Floats, Floats]:
        """Return multipliers that press only on limits that exist, and what those contribute."""
        whole, own = self.pieces, self.own_rows
        shared = whole.height - own
        weight = np.abs(dual) * self._row_sizes
        dual *= weight > _NOISE * weight.max(axis=1, initial=0, keepdims=True)
        limits = np.where(dual[:, :shared] > 0, whole.lower[:shared], whole.upper[:shared])
        dual[:, :shared][np.isinf(limits)] = 0
        terms = [dual[:, :shared] * np.where(np.isinf(limits), 0, limits)]
        if own:
            limits = np.where(dual[:, shared:] > 0, self.low[pieces, :own], self.high[pieces, :own])
            if (lacking := np.isinf(limits) & (dual[:, shared:] != 0)).any():
                dual = np.array(np.broadcast_to(dual, (len(pieces), whole.height)))
                dual[:, shared:][lacking] = 0
            terms.append(dual[:, shared:] * np.where(np.isinf(limits), 0, limits))
        total = sum(each.sum(axis=1) - self._unit * np.abs(each).sum(axis=1) for each in terms)
        return dual, self._constants[pieces] + total - np.abs(dual) @ self._row_errors

    def _least(
        self, group: _ColumnGroup, chosen: Matrix | None, dual: Floats, lower: Floats, upper: Floats
    ) -> Floats:
        """Return the least that some columns contribute within their bounds."""

        def summed(parts: Matrix) -> Floats:
            return parts if chosen is None else dense(chosen @ parts)

        slope = summed(group.costs) - (group.across @ dual.T).T
        escapes = np.zeros(1, bool)
        if np.isinf(upper - lower).any():
            across, costs = group.sizes
            allowed = _VANISHED * (summed(costs) + (across @ np.abs(dual).T).T)
            escapes = (np.isinf(upper) & (slope < -allowed)) | (np.isinf(lower) & (slope > allowed))
            escapes = escapes.any(axis=1)
            lower, upper = _closed(lower, upper, self._scale[group.indices])
        product = np.matmul if lower.ndim == 1 else lambda a, b: np.einsum("ij,ij->i", a, b)
        least = product(slope, lower)
        least += product(np.minimum(slope, 0, out=slope), upper - lower)
        return np.where(escapes, -np.inf, least)


def _columns_of(matrix: Matrix, columns: Indices) -> Matrix:
    if len(columns) == matrix.shape[1]:
        return matrix
    return matrix.take(columns, axis=1) if is_dense(matrix) else matrix[:, columns]


def _closed(lower: Floats, upper: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """What is left of a vanished slope is charged for a move as large as the column."""
    return (
        np.where(np.isinf(lower), np.minimum(upper, 0) - scale, lower),
        np.where(np.isinf(upper), np.maximum(lower, 0) + scale, upper),
    )
