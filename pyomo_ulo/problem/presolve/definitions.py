"""Columns that an equation defines in terms of others, as in ``flow == transfer @ injection``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.matrices import Matrix, per_row
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import Rows

_EPSILON = np.finfo(float).eps
#: Fewer definitions than this are not worth treating apart.
_FEWEST = 10
#: A column's entry must be this share of its equation's largest, or dividing by it is unsafe.
_LEAST_PIVOT = 1e-4


@dataclass(eq=False)
class Definitions:
    """``x[columns] == weights @ x + offsets``, where no defined column has a weight."""

    #: The equations' places among the basic rows.
    rows: Indices
    columns: Indices
    weights: sparse.csr_array
    offsets: Floats
    #: Each column's entry in its equation.
    pivots: Floats

    def take(self, chosen: Indices) -> Definitions:
        return Definitions(*(values[chosen] for values in vars(self).values()))

    def lift(self) -> tuple[Indices, sparse.csr_array, Floats]:
        """Return the other columns, and the matrix and the vector that map them to all."""
        weights, (count, width) = self.weights, self.weights.shape
        kept, place = np.delete(np.arange(width), self.columns), np.zeros(width, np.int32)
        place[kept], place[self.columns] = np.arange(len(kept)), np.arange(len(kept), width)
        content = weights.data, place[weights.indices], weights.indptr
        blocks = (
            sparse.eye_array(len(kept), format="csr"),
            sparse.csr_array(content, (count, len(kept))),
        )
        origin = np.zeros(width)
        origin[self.columns] = self.offsets
        return kept, sparse.vstack(blocks, "csr")[place], origin


def find_definitions(problem: Problem) -> Definitions | None:
    if problem.is_general or problem.has_cones or len(problem.own):
        return None
    return definitions_among(problem.basic, problem.bounds, problem.parts.factor.indices)


def definitions_among(
    basic: Rows, bounds: tuple[Floats, Floats, Mask], barred: Indices = NO_ROWS
) -> Definitions | None:
    """Find the linear equations that have a continuous column which is in no other of the rows."""
    is_equation = basic.lower == basic.upper
    if is_equation.sum() <= _FEWEST:
        return None
    matrix, (lower, upper, integer) = basic.functions.linear, bounds
    alone = (np.bincount(matrix.indices, minlength=len(lower)) == 1) & ~integer
    alone[barred] = False
    sizes = np.abs(matrix.data)
    largest = per_row(np.maximum, matrix, sizes, 0.0)
    # An equation that weighs many columns alike is a budget, which few points meet by chance.
    flatness = per_row(np.add, matrix, sizes, 0.0) / np.where(largest > 0, largest, np.inf)
    is_equation[np.argmax(flatness * is_equation)] = False

    entries = np.flatnonzero(alone[matrix.indices])
    rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
    usable = is_equation[rows] & (sizes[entries] > _LEAST_PIVOT * largest[rows])
    entries, rows = entries[usable], rows[usable]
    # Of several such columns, the one with most room is least often held by its bounds.
    order = np.argsort(-sizes[entries] * (upper - lower)[matrix.indices[entries]], kind="stable")
    rows, first = np.unique(rows[order], return_index=True)
    if len(rows) < _FEWEST:
        return None
    entries = entries[order[first]]
    columns, pivots, weights = matrix.indices[entries], matrix.data[entries], matrix[rows]
    weights.data /= -np.repeat(pivots, np.diff(weights.indptr))
    weights.data[weights.indptr[:-1] + entries - matrix.indptr[rows]] = 0
    weights.eliminate_zeros()
    return Definitions(rows, columns, weights, basic.upper[rows] / pivots, pivots)


class Substitution:
    """States linear functions in the columns that are ``kept``, without the defined ones.

    Every column that has a weight must have a finite ``reach``, the most that its size can be.
    Then the rounding of a function's new coefficients changes its value by a known amount at most.
    """

    def __init__(self, definitions: Definitions, reach: Floats) -> None:
        self.definitions = definitions
        columns, weights, width = definitions.columns, definitions.weights, len(reach)
        self.kept, lift, self._origin = definitions.lift()
        self._lift = lift.toarray()
        # The coefficients of the other kept columns are copied exactly.
        extent = np.where(np.bincount(weights.indices, minlength=width) > 0, reach, 0)
        extent[columns] = abs(weights) @ extent + np.abs(definitions.offsets)
        self._doubt = 2 * _EPSILON * (width + 4) * extent

    def expand(self, points: Floats) -> Floats:
        return points @ self._lift.T + self._origin

    def reduce(self, matrix: Matrix) -> tuple[Floats, Floats]:
        """Return the rows' coefficients of the kept columns, and their constants."""
        return matrix @ self._lift, matrix @ self._origin

    def error(self, sizes: Matrix) -> Floats:
        """Bound by how much ``reduce`` misstates the values of rows with entries of such sizes."""
        return sizes @ self._doubt
