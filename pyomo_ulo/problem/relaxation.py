"""State a problem in the form that screening takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.cones import Cone, Cones
from pyomo_ulo.problem.matrices import Matrix, dense, is_dense, used_columns
from pyomo_ulo.problem.own_terms import OwnTerms, Unsuitable, spare_columns
from pyomo_ulo.problem.presolve.definitions import Substitution, find_definitions
from pyomo_ulo.problem.problem import Problem

#: Each round factorises a dense matrix whose order is the columns that the equations leave free.
_MOST_FREE_COLUMNS = 1500
#: Equations that define no column are eliminated once, in dense form, over so many columns.
_MOST_COLUMNS = 4000
#: Cones with more rows together, in units of the number of columns, give way to their tangents.
_MOST_CONE_ROWS = 8
#: Entries of the objective's squares, and of the definitions, which are held dense.
_MOST_FACTOR_ENTRIES = 4_000_000
_MOST_DEFINITION_ENTRIES = 40_000_000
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

    def __len__(self) -> int:
        return len(self.slopes)

    def __getitem__(self, chosen: slice | Indices | Mask) -> Costs:
        return Costs(*(each[chosen] for each in vars(self).values()))

    def followed_by(self, more: Costs) -> Costs:
        pairs = zip(vars(self).values(), vars(more).values(), strict=True)
        return Costs(*map(np.concatenate, pairs))


@dataclass(eq=False)
class Relaxation:
    """Pieces ``slope @ x + constant + |factor @ x|**2``, all with one factor and each with its
    ``own`` terms, over a convex set that contains every feasible point.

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
    own: OwnTerms
    substitution: Substitution | None = None
    #: The cones, if they are too many to be listed.
    many_cones: Cones | None = None
    #: The set may leave out points at which no piece is below this.
    ceiling: float = np.inf


def relax(problem: Problem) -> Relaxation | None:
    """Drop integrality, and return None unless the rest is convex, and small enough."""
    equations = np.count_nonzero(problem.basic.lower == problem.basic.upper)
    if (
        problem.is_general
        or not len(problem.lower)
        or problem.width > _MOST_FREE_COLUMNS + equations
    ):
        return None
    try:
        return _relax(problem)
    except Unsuitable:
        return None


def _relax(problem: Problem) -> Relaxation:
    rows, (lower, upper, _), width = problem.rows, problem.bounds, problem.width
    if len(problem.own):
        rows = rows.take(np.arange(problem.own_start[0])).renumbered(None, width)
    substitution, (factor, is_common) = _substitution(problem), _common_factor(problem)
    kept = np.arange(width) if substitution is None else substitution.kept
    if len(kept) > _MOST_COLUMNS or factor.shape[0] * width > _MOST_FACTOR_ENTRIES:
        raise Unsuitable
    functions, factor = rows.functions, factor[:, kept].toarray()
    own = OwnTerms.of(problem, kept, with_squares=not is_common)
    matrix, row_lower = functions.operand, rows.lower
    row_upper = np.where(functions.curved, np.inf, rows.upper)
    if own.is_loose.any():
        used = np.append(used_columns(matrix), functions.factor.indices)
        own.is_loose &= ~np.isin(kept, used) & ~factor.any(axis=0)
    if substitution is not None:
        defined = substitution.definitions.columns
        bounds = sparse.eye_array(width, format="csr")[defined]
        if is_dense(matrix):
            matrix = np.vstack([matrix, bounds.toarray()])
        else:
            matrix = sparse.vstack([matrix, bounds], "csr")
        row_lower = np.append(row_lower, lower[defined])
        row_upper = np.append(row_upper, upper[defined])
        spent = problem.lazy_count + substitution.definitions.rows
        row_lower[spent], row_upper[spent] = -np.inf, np.inf
    cones = Cones(rows) if len(functions.offset) else None
    many = len(functions.offset) > _MOST_CONE_ROWS * width
    longest = 0 if cones is None else np.diff(cones.starts).max(initial=0)
    terms = np.diff(problem.selection.indptr).max() + 2 * len(factor) + own.height + many * longest
    rounding = _EPSILON * (terms + 2)
    return Relaxation(
        _costs(problem, rounding, substitution, own),
        rounding,
        factor,
        lower[kept],
        upper[kept],
        matrix,
        row_lower,
        row_upper,
        problem.lazy_count,
        [] if cones is None or many else cones.separately(),
        own,
        substitution,
        cones if many and longest else None,
    )


def _costs(
    problem: Problem, rounding: float, substitution: Substitution | None, own: OwnTerms
) -> Callable[[Indices], Costs]:
    parts = problem.parts
    if len(problem.own):
        parts = parts.renumbered(spare_columns(problem), problem.width)
    linear, sizes, lengths = parts.operand, abs(parts.operand), np.zeros(len(parts))
    if problem.has_squares:
        # |F x + g|^2 is |F x|^2 + 2 g F x + g g, and only the first term must be common.
        common = parts.offset * (parts.owner == 0 if own.squares.stop > own.squares.start else 1)
        content = common, np.arange(len(common)), parts.starts
        offsets = sparse.csr_array(content, (len(parts), len(common)))
        linear = linear + 2 * (offsets @ parts.factor)
        sizes = sizes + 2 * (abs(offsets) @ abs(parts.factor))
        lengths = offsets @ common
    constants = problem.constants + lengths - 2 * rounding * (np.abs(problem.constants) + lengths)

    def costs(pieces: Indices) -> Costs:
        chosen = problem.selection[pieces]
        slopes, size, constant = chosen @ linear, chosen @ sizes, chosen @ constants
        if substitution is None:
            return Costs(dense(slopes), dense(size), constant, *own.take(pieces))
        slopes, shift = substitution.reduce(slopes)
        # The slopes of the defined columns were rounded before they were substituted.
        slip = substitution.error(size) * (1 + rounding / _EPSILON)
        size = dense(size[:, substitution.kept]) + np.abs(slopes)
        return Costs(slopes, size, constant + shift - slip, *own.take(pieces))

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
