"""State a problem in the form that the splitting method takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.cones import Cones
from pyomo_ulo.problem.matrices import Matrix, dense, is_dense, used_columns
from pyomo_ulo.problem.presolve.definitions import Substitution, find_definitions
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.search.screening.dense.own_terms import OwnTerms, Unsuitable, spare_columns

#: Each round factorises a dense matrix whose order is the columns that the equations leave free.
_MOST_FREE_COLUMNS = 1500
#: Equations that define no column are eliminated once, in dense form, over so many columns.
_MOST_COLUMNS = 4000
#: Cones with more rows together, in units of the number of columns, give way to their tangents.
_MOST_CONE_ROWS = 8
#: Entries of the objective's squares, and of the definitions, which are held dense.
_MOST_FACTOR_ENTRIES = 4_000_000
_MOST_DEFINITION_ENTRIES = 40_000_000
#: A cost is a bound on its columns only if its terms are at most this many times its slopes.
_CANCELLED = 4
#: The share by which a ceiling is raised, which covers the rounding of those slopes.
_ABOVE = 1e-6
#: It is raised by this share too, since a set that is all but a point is hard to enclose.
_THICKNESS = 0.2
_EPSILON = np.finfo(float).eps


@dataclass(eq=False)
class Costs:
    """The affine terms and the own terms of some pieces, a row each."""

    slopes: Floats
    #: At least the slopes' sizes. A slope is off by at most ``Relaxation.rounding`` times this.
    sizes: Floats
    #: Rounded down.
    constants: Floats
    normals: Floats
    limits: Floats

    def __getitem__(self, chosen: slice | Indices) -> Costs:
        return Costs(*(each[chosen] for each in vars(self).values()))

    def slacks(self, points: Floats) -> Floats:
        """Return the slacks of each piece's own terms at its point, or at one point."""
        return self.limits - (self.normals @ points[:, :, None])[:, :, 0]


class Relaxation:
    """Pieces ``slope @ x + constant + |factor @ x|**2``, all with one factor and each with its
    ``own`` terms, over a convex set that contains every feasible point.

    The set is ``lower <= x <= upper``, ``row_lower <= matrix @ x <= row_upper``, and the cones.
    The lazy rows come first. With a substitution, ``matrix`` still has all of the problem's
    columns, and ends with a row for the bounds of each defined one; all else has those kept.
    """

    def __init__(self, problem: Problem) -> None:
        rows, (lower, upper, _), width = problem.rows, problem.bounds, problem.width
        if len(problem.own):
            rows = rows.take(np.arange(problem.own_start[0])).renumbered(None, width)
        self.substitution = substitution = _substitution(problem)
        factor, is_common = _common_factor(problem)
        self.kept = kept = np.arange(width) if substitution is None else substitution.kept
        if len(kept) > _MOST_COLUMNS or factor.shape[0] * width > _MOST_FACTOR_ENTRIES:
            raise Unsuitable
        #: It has no rows if the pieces are linear.
        self.factor = factor[:, kept].toarray()
        self.lower, self.upper, self.lazy_count = lower[kept], upper[kept], problem.lazy_count
        self.own = own = OwnTerms(problem, kept, with_squares=not is_common)
        functions = rows.functions
        self.matrix, self.row_lower = functions.operand, rows.lower
        self.row_upper = np.where(functions.curved, np.inf, rows.upper)
        if own.is_loose.any():
            used = np.append(used_columns(self.matrix), functions.factor.indices)
            own.is_loose &= ~np.isin(kept, used) & ~self.factor.any(axis=0)
        if substitution is not None:
            defined = substitution.definitions.columns
            bounds = sparse.eye_array(width, format="csr")[defined]
            if is_dense(self.matrix):
                self.matrix = np.vstack([self.matrix, bounds.toarray()])
            else:
                self.matrix = sparse.vstack([self.matrix, bounds], "csr")
            self.row_lower = np.append(self.row_lower, lower[defined])
            self.row_upper = np.append(self.row_upper, upper[defined])
            spent = problem.lazy_count + substitution.definitions.rows
            self.row_lower[spent], self.row_upper[spent] = -np.inf, np.inf
        self.cones = cones = Cones(rows) if len(functions.offset) else None
        longest = 0 if cones is None else np.diff(cones.starts).max(initial=0)
        #: Whether tangents stand in for the cones.
        self.has_many_cones = longest > 0 and len(functions.offset) > _MOST_CONE_ROWS * width
        terms = np.diff(problem.selection.indptr).max() + 2 * len(self.factor) + own.height
        self.rounding = _EPSILON * (terms + self.has_many_cones * longest + 2)
        self._selection, self._parts = problem.selection, self._affine_parts(problem)

    def costs(self, pieces: Indices) -> Costs:
        chosen, substitution = self._selection[pieces], self.substitution
        slopes, size, constant = (chosen @ each for each in self._parts)
        if substitution is None:
            return Costs(dense(slopes), dense(size), constant, *self.own.take(pieces))
        slopes, shift = substitution.reduce(slopes)
        # The slopes of the defined columns were rounded before they were substituted.
        slip = substitution.error(size) * (1 + self.rounding / _EPSILON)
        size = dense(size[:, self.kept]) + np.abs(slopes)
        return Costs(slopes, size, constant + shift - slip, *self.own.take(pieces))

    def box_below(self, ceiling: float) -> tuple[Floats, Floats, float]:
        """Close open sides of columns by what pieces with own rows allow below a ceiling.

        Return the box and the ceiling, which is infinite if it was of no use. A piece's minimum is
        at least the lesser of that and its bound within the box.
        """
        own, lower, upper = self.own, self.lower, self.upper
        if not own.squares.start or np.isfinite(upper - lower)[~own.is_loose].all():
            return lower, upper, np.inf
        costs = self.costs(np.arange(self._selection.shape[0]))
        if ceiling == np.inf or np.any(costs.sizes > _CANCELLED * np.abs(costs.slopes)):
            return lower, upper, np.inf
        room = ceiling - costs.constants + _ABOVE * (1 + abs(ceiling) + np.abs(costs.constants))
        low, high = own.hull(lower, upper, (costs.slopes, room + _THICKNESS * np.abs(room)))
        low = np.where(np.isinf(lower) & ~own.is_loose, low, lower)
        high = np.where(np.isinf(upper) & ~own.is_loose, high, upper)
        return low, high, np.inf if np.array_equal([low, high], [lower, upper]) else ceiling

    def _affine_parts(self, problem: Problem) -> tuple[Matrix, Matrix, Floats]:
        """Return the slopes, sizes and constants of the parts that pieces are sums of."""
        parts, own, constants = problem.parts, self.own, problem.constants
        if len(problem.own):
            parts = parts.renumbered(spare_columns(problem), problem.width)
        linear, sizes, lengths = parts.operand, abs(parts.operand), np.zeros(len(parts))
        if problem.has_squares:
            # |F x + g|^2 is |F x|^2 + 2 g F x + g g, and only the first term must be common.
            common = parts.offset * (parts.owner == 0 if own.squares.start < own.height else 1)
            content = common, np.arange(len(common)), parts.starts
            offsets = sparse.csr_array(content, (len(parts), len(common)))
            linear = linear + 2 * (offsets @ parts.factor)
            sizes = sizes + 2 * (abs(offsets) @ abs(parts.factor))
            lengths = offsets @ common
        error = 2 * self.rounding * (np.abs(constants) + lengths)
        return linear, sizes, constants + lengths - error


def relax(problem: Problem) -> Relaxation | None:
    """Drop integrality, and return None unless the rest is convex, and small enough."""
    free = problem.width - np.count_nonzero(problem.basic.lower == problem.basic.upper)
    if problem.is_general or not len(problem.lower) or free > _MOST_FREE_COLUMNS:
        return None
    try:
        return Relaxation(problem)
    except Unsuitable:
        return None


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


def _common_factor(problem: Problem) -> tuple[sparse.csr_array, bool]:
    """Return the squares that all pieces have, but for their offsets, and whether that is all."""
    parts = problem.parts
    shared = parts.squares(0)[0]
    if not (curved := 1 + np.flatnonzero(parts.curved[1:])).size:
        return shared, True
    first, others = parts.squares(curved[0])[0], parts.take(curved)
    if (
        np.any(problem.selection[:, curved].sum(axis=1) != 1)
        or np.any(np.diff(others.starts) != first.shape[0])
        or (others.factor != first[np.tile(np.arange(first.shape[0]), len(curved))]).nnz
    ):
        return shared, False
    return sparse.vstack([shared, first], "csr"), True
