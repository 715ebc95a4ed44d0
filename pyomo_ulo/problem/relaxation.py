"""State a problem in the form that screening takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.cones import Cone, Cones
from pyomo_ulo.problem.matrices import Matrix, dense, is_dense
from pyomo_ulo.problem.presolve.definitions import Substitution, find_definitions
from pyomo_ulo.problem.problem import Problem

#: Each round factorises a dense matrix whose order is the columns that the equations leave free.
_MOST_FREE_COLUMNS = 1500
#: Equations that define no column are eliminated once, in dense form, over so many columns.
_MOST_COLUMNS = 4000
#: Rows of all cones together, in units of the number of columns.
_MOST_CONE_ROWS = 8
#: Entries of the objective's squares, and of the definitions, which are held dense.
_MOST_FACTOR_ENTRIES = 4_000_000
_MOST_DEFINITION_ENTRIES = 40_000_000
_EPSILON = np.finfo(float).eps


@dataclass(eq=False)
class Costs:
    """The affine terms of some pieces, a row each."""

    slopes: Floats
    #: At least the slopes' sizes. A slope is off by at most ``Relaxation.rounding`` times this.
    sizes: Floats
    #: Rounded down.
    constants: Floats

    def __len__(self) -> int:
        return len(self.slopes)

    def __getitem__(self, chosen: slice | Indices | Mask) -> Costs:
        return Costs(self.slopes[chosen], self.sizes[chosen], self.constants[chosen])

    def followed_by(self, more: Costs) -> Costs:
        return Costs(
            np.vstack([self.slopes, more.slopes]),
            np.vstack([self.sizes, more.sizes]),
            np.append(self.constants, more.constants),
        )


@dataclass(eq=False)
class Relaxation:
    """Pieces ``slope @ x + constant + |factor @ x|**2``, all with one factor, over a convex set
    that contains every feasible point.

    The set is ``lower <= x <= upper``, ``row_lower <= matrix @ x <= row_upper``, and the cones.
    The lazy rows come first. With a substitution, ``matrix`` still has all of the problem's
    columns, and ends with a row for the bounds of each defined one; all else has those kept.
    """

    costs: Callable[[Indices], Costs]
    rounding: float
    #: It has no rows if the pieces are linear.
    factor: Floats
    lower: Floats
    upper: Floats
    matrix: Matrix
    row_lower: Floats
    row_upper: Floats
    lazy_count: int
    cones: list[Cone]
    substitution: Substitution | None = None


def relax(problem: Problem) -> Relaxation | None:
    """Drop integrality, and return None unless the rest is polyhedral but for a few cones,
    and the pieces differ only in their affine terms."""
    rows, lower, upper = problem.rows, problem.lower, problem.upper
    functions, equations = rows.functions, np.count_nonzero(rows.lower == rows.upper)
    if (
        problem.is_general
        or len(problem.own)
        or not 0 < len(lower) <= _MOST_FREE_COLUMNS + equations
        or len(functions.offset) > _MOST_CONE_ROWS * len(lower)
        or (factor := _common_factor(problem)) is None
    ):
        return None
    substitution = _substitution(problem)
    kept = np.arange(len(lower)) if substitution is None else substitution.kept
    if len(kept) > _MOST_COLUMNS:
        return None
    matrix, row_lower, row_upper = functions.operand, rows.lower, rows.upper
    if problem.has_cones:
        row_upper = np.where(functions.curved, np.inf, row_upper)
    if substitution is not None:
        defined = substitution.definitions.columns
        bounds = sparse.eye_array(len(lower), format="csr")[defined]
        if is_dense(matrix):
            matrix = np.vstack([matrix, bounds.toarray()])
        else:
            matrix = sparse.vstack([matrix, bounds], "csr")
        row_lower = np.append(row_lower, lower[defined])
        row_upper = np.append(row_upper, upper[defined])
        spent = problem.lazy_count + substitution.definitions.rows
        row_lower[spent], row_upper[spent] = -np.inf, np.inf
    rounding = _EPSILON * (np.diff(problem.selection.indptr).max() + 2 * len(factor) + 2)
    return Relaxation(
        _costs(problem, rounding, substitution),
        rounding,
        factor[:, kept],
        lower[kept],
        upper[kept],
        matrix,
        row_lower,
        row_upper,
        problem.lazy_count,
        _cones(problem),
        substitution,
    )


def _costs(
    problem: Problem, rounding: float, substitution: Substitution | None
) -> Callable[[Indices], Costs]:
    parts = problem.parts
    linear, sizes, lengths = parts.operand, abs(parts.operand), np.zeros(len(parts))
    if problem.has_squares:
        # |F x + g|^2 is |F x|^2 + 2 g F x + g g, and only the first term must be common.
        content = parts.offset, np.arange(len(parts.offset)), parts.starts
        offsets = sparse.csr_array(content, (len(parts), len(parts.offset)))
        linear = linear + 2 * (offsets @ parts.factor)
        sizes = sizes + 2 * (abs(offsets) @ abs(parts.factor))
        lengths = offsets @ parts.offset
    constants = problem.constants + lengths - 2 * rounding * (np.abs(problem.constants) + lengths)

    def costs(pieces: Indices) -> Costs:
        chosen = problem.selection[pieces]
        slopes, size, constant = chosen @ linear, chosen @ sizes, chosen @ constants
        if substitution is None:
            return Costs(dense(slopes), dense(size), constant)
        slopes, shift = substitution.reduce(slopes)
        # The slopes of the defined columns were rounded before they were substituted.
        slip = substitution.error(size) * (1 + rounding / _EPSILON)
        size = dense(size[:, substitution.kept]) + np.abs(slopes)
        return Costs(slopes, size, constant + shift - slip)

    return costs


def _substitution(problem: Problem) -> Substitution | None:
    """Substitute the columns that are defined in terms of bounded ones."""
    if (definitions := find_definitions(problem)) is None:
        return None
    reach = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
    if np.isinf(reach).any():
        bounded = abs(definitions.weights) @ np.isinf(reach).astype(float) == 0
        definitions = definitions.take(np.flatnonzero(bounded))
    count, width = definitions.weights.shape
    fits = 0 < count < width and width * (width - count) <= _MOST_DEFINITION_ENTRIES
    return Substitution(definitions, reach) if fits else None


def _cones(problem: Problem) -> list[Cone]:
    if not problem.has_cones:
        return []
    curved = np.flatnonzero(problem.rows.functions.curved)
    cones = Cones(problem.rows.take(curved)).separately()
    for cone in cones:
        cone.row = int(curved[cone.row])
    return cones


def _common_factor(problem: Problem) -> Floats | None:
    """Return the squares of the shared part, and those of the pieces if all have the same."""
    parts = problem.parts
    factor = parts.squares(0)[0]
    if (curved := 1 + np.flatnonzero(parts.curved[1:])).size:
        if np.any(problem.selection[:, curved].sum(axis=1) != 1):
            return None
        first, others = parts.squares(curved[0])[0], parts.take(curved)
        if np.any(np.diff(others.starts) != first.shape[0]):
            return None
        if (others.factor != first[np.tile(np.arange(first.shape[0]), len(curved))]).nnz:
            return None
        factor = sparse.vstack([factor, first])
    height, width = factor.shape
    return factor.toarray() if height * width <= _MOST_FACTOR_ENTRIES else None
