"""Which of a problem's columns are the search's variables, and how the others follow from them."""

from __future__ import annotations

import heapq
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.problem import Problem

#: Up to this many columns, all equations are left to the coordinates, which picks the best pivots.
_FEW_COLUMNS = 30
#: A column in more equations is a true variable, and is defined only as a last resort.
_FEW_USES = 8


def open_columns(problem: Problem) -> Mask:
    """Return the columns that are neither fixed nor epigraphs."""
    found = problem.lower != problem.upper
    for level in problem.levels:
        found[level.columns] = False
    return found


def least_dimension(problem: Problem) -> int:
    """Return how many variables are left if each equality removes one."""
    equalities = np.count_nonzero(problem.rows.lower == problem.rows.upper)
    return max(0, int(np.count_nonzero(open_columns(problem)) - equalities))


class ReducedSpace:
    """A column that an equation merely names, such as a residual, is replaced by its definition.

    The result is the problem of a model that has an ``Expression`` in that column's place.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        is_open = open_columns(problem)
        #: The rows that define columns, and those columns. Each needs only later ones.
        self.equations, self.defined = NO_ROWS, NO_ROWS
        if np.count_nonzero(is_open) > _FEW_COLUMNS:
            self.equations, self.defined = _definitions(problem, is_open)
        is_open[self.defined] = False
        self.free = np.flatnonzero(is_open)

    @cached_property
    def matrix(self) -> Floats:
        """The columns are ``matrix @ position``, with the epigraphs at zero."""
        problem, count = self._problem, len(self.free)
        matrix = np.zeros((len(problem.lower), count + 1))
        matrix[self.free, np.arange(count)] = 1
        matrix[:, -1] = np.where(problem.lower == problem.upper, problem.lower, 0)
        if self.defined.size:
            rows = problem.rows.take(self.equations)
            rest = -(rows.functions.linear @ matrix)
            rest[:, -1] += rows.upper
            matrix[self.defined] = spsolve_triangular(self._triangle, rest, lower=False)
        return matrix

    @property
    def growth(self) -> float:
        """Bound the factor by which a chain of definitions amplifies a rounding error."""
        if not self.defined.size:
            return 1.0
        sizes = abs(self._triangle)
        worst = sparse.csr_array(2 * sparse.diags_array(sizes.diagonal()) - sizes)
        with np.errstate(over="ignore", invalid="ignore"):
            return float(spsolve_triangular(worst, sizes.diagonal(), lower=False).max())

    @cached_property
    def _triangle(self) -> sparse.csr_array:
        return sparse.csr_array(
            self._problem.rows.functions.linear[self.equations][:, self.defined]
        )

    def position(self, point: Floats) -> Floats:
        return np.append(point[self.free], 1)

    def point(self, position: Floats) -> Floats:
        return np.clip(self.matrix @ position, self._problem.lower, self._problem.upper)

    def limits(self) -> Floats:
        """Return the bounds of the defined columns, as ``limits @ position <= 0``."""
        found = []
        for sign, side in ((-1, self._problem.lower), (1, self._problem.upper)):
            bounded = self.defined[np.isfinite(side[self.defined])]
            found.append(sign * self.matrix[bounded])
            found[-1][:, -1] -= sign * side[bounded]
        return np.vstack(found)


def _definitions(problem: Problem, is_open: Mask) -> tuple[Indices, Indices]:
    """Take away an equation with a column that is in no other one, for as long as there is one."""
    rows = problem.rows
    sizes = abs(rows.functions.linear)
    has_epigraph = sizes @ (~is_open & (problem.lower != problem.upper)) > 0
    chosen = np.flatnonzero((rows.lower == rows.upper) & ~rows.functions.curved & ~has_epigraph)
    by_row = sparse.csr_array(sizes[chosen].multiply(is_open))
    by_row.eliminate_zeros()
    by_column = by_row.tocsc()
    uses, taken = np.diff(by_column.indptr), np.zeros(len(chosen), bool)
    is_shared, is_bounded = uses > _FEW_USES, np.isfinite(problem.upper - problem.lower)
    pending: list[tuple[bool, float, bool, int, int]] = []

    def offer(column: int) -> None:
        """The largest pivots go first, so that a recursion is followed the way it is stable."""
        held = slice(*by_column.indptr[column : column + 2])
        entry = held.start + taken[by_column.indices[held]].argmin()
        row = by_column.indices[entry]
        pivot = by_column.data[entry] / by_row.data[slice(*by_row.indptr[row : row + 2])].max()
        heapq.heappush(pending, (is_shared[column], -pivot, is_bounded[column], row, column))

    for column in np.flatnonzero(uses == 1).tolist():
        offer(column)
    equations, defined = [], []
    while pending:
        *_, row, column = heapq.heappop(pending)
        if taken[row]:
            continue
        equations.append(row)
        defined.append(column)
        taken[row] = True
        columns = by_row.indices[slice(*by_row.indptr[row : row + 2])]
        uses[columns] -= 1
        for column in columns[uses[columns] == 1].tolist():
            offer(column)
    return chosen[np.array(equations, np.int64)], np.array(defined, np.int64)
