"""Eliminate a problem's linear equations, which leaves a few free columns that give all others."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve_triangular

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.matrices import Matrix, per_row
from pyomo_ulo.problem.presolve.flattening import linear_forms
from pyomo_ulo.problem.presolve.ordering import triangular_order
from pyomo_ulo.problem.problem import Problem

#: Up to this many columns, all equations are solved in dense form, which finds the best pivots.
_FEW_COLUMNS = 30
#: A column in more equations is a true variable, and is defined only as a last resort.
_FEW_USES = 8
#: An equation with a smaller pivot nearly repeats others, and is not solved.
_LEAST_PIVOT = 1e-5
#: Up to this amplification of rounding, defined columns are accurate far beyond any gap.
_MOST_GROWTH = 1e5
#: The most columns, and the most entries of all rows, that are held in dense form.
_MOST_COLUMNS, _MOST_ENTRIES = 300, 200_000_000
#: A coefficient that cancels to this share of its terms is what rounding has left of a zero.
_RESIDUE = 16 * np.finfo(float).eps


class Irreducible(Exception):
    """The equations cannot be eliminated. The text says why, of "the model"."""


def linear_equations(problem: Problem, is_open: Mask) -> Indices:
    """Return the shared linear equations in which all columns are open or fixed."""
    rows, shared = problem.rows, slice(problem.own_start[0])
    chosen = np.flatnonzero(((rows.lower == rows.upper) & ~rows.functions.curved)[shared])
    closed = ~is_open & (problem.lower != problem.upper)
    return chosen[abs(rows.functions.take(chosen).matrix) @ closed == 0]


class ReducedSpace:
    """The columns are ``matrix @ position``, where a position holds the free columns and a 1.

    Columns that are neither open nor fixed are 0. An equation that merely names a column, such as
    a residual, is solved for that column, and a dense factorisation solves the few that are left.
    """

    def __init__(self, problem: Problem, is_open: Mask) -> None:
        self._problem = problem
        equations, naming, named = linear_equations(problem, is_open), NO_ROWS, NO_ROWS
        if np.count_nonzero(is_open) > _FEW_COLUMNS:
            naming, named = _definitions(problem, equations, is_open)
        self.free = np.setdiff1d(np.flatnonzero(is_open), named)
        if (count := len(self.free)) > _MOST_COLUMNS:
            raise Irreducible(f"its equations tie {count} variables together, and define none")
        if count * (len(problem.rows) + len(problem.parts)) > _MOST_ENTRIES:
            raise Irreducible("it has too many variables and constraints to hold in dense form")
        self.matrix = np.zeros((len(problem.lower), count + 1))
        self.matrix[self.free, np.arange(count)] = 1
        self.matrix[:, -1] = np.where(problem.lower == problem.upper, problem.lower, 0)
        #: For each entry of the matrix, the size of the terms that it was computed from.
        self._sizes = np.abs(self.matrix)
        #: The equations that hold at every position, and the columns that they were solved for.
        self.equations, self.defined = naming, named
        if naming.size:
            self._substitute()
        self._factorise(np.setdiff1d(equations, naming))

    def reduce(self, matrix: Matrix, constants: Floats) -> Floats:
        """Return affine functions of the columns as functions of the position."""
        reduced = matrix @ self.matrix
        reduced[:, -1] += constants
        if self.defined.size:  # a row that the equations imply must not turn into noise
            reduced[np.abs(reduced) <= _RESIDUE * (abs(matrix) @ self._sizes)] = 0
        return reduced

    def position(self, point: Floats) -> Floats:
        return np.append(point[self.free], 1)

    def point(self, position: Floats) -> Floats:
        return np.clip(self.matrix @ position, self._problem.lower, self._problem.upper)

    def limits(self) -> Floats:
        """Return the bounds of the defined columns, as ``limits @ position <= 0``."""
        unit, found = sparse.eye_array(len(self.matrix), format="csr"), []
        for sign, side in ((-1, self._problem.lower), (1, self._problem.upper)):
            bounded = self.defined[np.isfinite(side[self.defined])]
            found.append(sign * self.reduce(unit[bounded], -side[bounded]))
        return np.vstack(found)

    def _substitute(self) -> None:
        """Each naming equation needs only the columns of later ones."""
        rows = self._problem.rows.take(self.equations)
        linear = rows.functions.linear
        triangle = sparse.csr_array(linear[:, self.defined])
        pivots = np.abs(triangle.diagonal())
        worst = sparse.csr_array(2 * sparse.diags_array(pivots) - abs(triangle))
        with np.errstate(over="ignore", invalid="ignore"):
            if not spsolve_triangular(worst, pivots, lower=False).max() <= _MOST_GROWTH:
                raise Irreducible("its chain of equations may amplify rounding errors too much")
        rest, sizes = -(linear @ self.matrix), abs(linear) @ self._sizes
        rest[:, -1] += rows.upper
        sizes[:, -1] += np.abs(rows.upper)
        self.matrix[self.defined] = spsolve_triangular(triangle, rest, lower=False)
        self._sizes[self.defined] = spsolve_triangular(worst, sizes, lower=False)

    def _factorise(self, equations: Indices) -> None:
        rows = self._problem.rows.take(equations)
        dense = self.reduce(rows.functions.matrix, -rows.upper)
        if not (largest := np.abs(dense[:, :-1]).max(1, initial=0, keepdims=True)).any():
            return
        unit = dense[:, :-1] / np.where(largest > 0, largest, 1)
        triangle, solved = linalg.qr(unit.T, mode="r", pivoting=True)
        solved = solved[: np.count_nonzero(np.abs(triangle.diagonal()) > _LEAST_PIVOT)]
        basic = linalg.qr(unit[solved], mode="r", pivoting=True)[1][: len(solved)]
        dense, step = dense[solved], np.delete(np.eye(dense.shape[1]), basic, axis=1)
        inverse, sizes = np.linalg.inv(dense[:, basic]), step.copy()
        step[basic] = -np.linalg.solve(dense[:, basic], dense @ step)
        sizes[basic] = np.abs(inverse) @ (np.abs(dense) @ np.abs(step))
        self.matrix, self._sizes = self.matrix @ step, self._sizes @ sizes
        self.equations = np.append(self.equations, equations[solved])
        self.defined = np.append(self.defined, self.free[basic])
        self.free = np.delete(self.free, basic)


def _definitions(problem: Problem, chosen: Indices, is_open: Mask) -> tuple[Indices, Indices]:
    """Return the equations that name a column, and those columns."""
    sizes = sparse.csr_array(abs(problem.rows.functions.take(chosen).linear).multiply(is_open))
    sizes.eliminate_zeros()
    forms, largest = linear_forms(sizes), per_row(np.maximum, sizes, sizes.data, 0.0)
    is_shared = np.bincount(sizes.indices) > _FEW_USES
    is_bounded = np.isfinite(problem.upper - problem.lower)
    # The largest pivots go first, so that a recursion is followed the way it is stable.
    order = triangular_order(
        forms, lambda row, k: (is_shared[k], -forms[row][k] / largest[row], is_bounded[k])
    )
    return chosen[[*order]], np.array([*order.values()], np.int64)
