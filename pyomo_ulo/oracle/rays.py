"""Find and check a direction along which a subproblem stays feasible and falls for ever."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.oracle.attempt import Attempt, witnesses
from pyomo_ulo.problem.assembly import linear_functions, stacked_rows
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.matrices import Matrix, extremes, rescaled, sums
from pyomo_ulo.problem.problem import Piece
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.problem.scaling import Scaling
from pyomo_ulo.subsolvers.subsolver import Request

#: A row is level along a ray if its slope is this share of its terms: without curves, and with,
_LEVEL, _CURVED_LEVEL = 1e-12, 1e-9
#: or this share of its largest term when all columns move as far as the furthest.
_NOISE = 1e-14
#: The objective must fall by this share of its terms.
_FALLING = 1e-7
#: Entries below these shares of the largest, in the columns' units, may be noise.
_NOISY_ENTRIES = 0.0, 1e-12, 1e-7
#: A row that is steeper than this, per unit of distance, blocks a ray.
_BLOCKING = 1e-9


def proven_ray(core: Core, request: Request, claimed: Floats | None) -> Floats | None:
    """Return the ray, cleared of noise, if it proves that a feasible subproblem has no minimum.

    That holds with integers too, since the ray's entries are rational.
    """
    if claimed is None or not np.isfinite(claimed).all():
        return None
    piece, units = request.piece, core.units(request.piece)
    blocks = core.blocks(piece, request.rows)
    may_fall, may_rise = _freedom(core, piece, blocks)
    claimed = claimed * np.where(claimed > 0, may_rise, may_fall)
    reach = np.abs(claimed) / units
    level = _LEVEL if core.relaxed_kind in ("LP", "QP") else _CURVED_LEVEL
    for share in _NOISY_ENTRIES:
        ray = claimed * (reach > share * reach.max())

        def slopes(
            matrix: Matrix, level: float = level, ray: Floats = ray
        ) -> tuple[Floats, Floats]:
            noise = _NOISE * reach.max() * extremes(matrix, units)[1]
            return matrix @ ray, level * sums(matrix, np.abs(ray)) + noise

        def keeps_to(rows: Rows) -> bool:
            functions = rows.functions
            slope, noise = slopes(functions.matrix)
            inner, inner_noise = slopes(functions.factor)
            inner = np.maximum(0, np.abs(inner) - inner_noise)
            growth = np.sqrt(np.bincount(functions.owner, inner**2, len(rows)))
            slope = np.where(functions.is_norm | (growth == 0), slope + growth, np.inf)
            limited = np.isfinite(np.where(slope > 0, rows.upper, rows.lower))
            return not np.any(limited & (np.abs(slope) > noise))

        falls = piece.cost @ ray < -_FALLING * (np.abs(piece.cost) @ np.abs(ray))
        if falls and piece.factor is not None:
            inner, noise = slopes(piece.factor, _CURVED_LEVEL)
            falls = np.all(np.abs(inner) <= noise)
        if falls and all(map(keeps_to, blocks)):
            return ray
    return None


def find_ray(core: Core, request: Request, budget: Budget) -> Floats | None:
    """Minimise the objective's slope over the directions that keep to all rows."""
    piece, units = request.piece, core.units(request.piece)
    blocks = core.blocks(piece, request.rows)
    may_fall, may_rise = _freedom(core, piece, blocks)
    cost = piece.cost * (may_fall | may_rise)
    if not np.any(may_fall & (cost > 0) | may_rise & (cost < 0)):
        return None
    rows = stacked_rows(blocks, core.width)
    functions = rows.functions
    in_norm = functions.is_norm[functions.owner]
    starts = np.append(0, np.cumsum(np.diff(functions.starts) * functions.is_norm))
    # The columns that cannot move are left out, so that they do not set the rows' scale.
    moving = 1.0 * (may_fall | may_rise)
    factor = rescaled(functions.factor, None, moving)
    homogeneous = replace(
        functions,
        matrix=rescaled(functions.linear, None, moving),
        factor=factor[in_norm],
        offset=np.zeros(starts[-1]),
        starts=starts,
        tapes={},
    )
    low, high = [np.where(np.isfinite(side), 0.0, side) for side in (rows.lower, rows.upper)]
    squared = [factor[~in_norm], *([] if piece.factor is None else [piece.factor])]
    level = linear_functions(sparse.vstack(squared, "csr"))
    zeros = np.zeros(len(level))
    cone = stacked_rows([Rows(homogeneous, low, high), Rows(level, zeros, zeros)], core.width)
    measure = replace(blocks[-1].column_units, integer=np.zeros(core.width, bool))
    cone = replace(cone, units=measure)
    bounds = -units * may_fall, units * may_rise, measure.integer
    kind = "SOCP" if starts[-1] else "LP"
    directions = Core(bounds, cone, cone.take, 0, kind, has_squares=False, is_polynomial=True)
    slope = Request(replace(piece.without_objective(), cost=cost, rows=None), NO_ROWS)
    with closing(Attempt(witnesses(directions)[0], Scaling.of(directions), budget)) as attempt:
        return proven_ray(core, request, attempt.solve(slope).point)


def blocking(lazy: Rows, ray: Floats | None, known: Indices) -> Indices:
    """Return the linear rows that a ray leaves, steepest first."""
    if ray is None or not np.any(ray) or not np.isfinite(ray).all():
        return NO_ROWS
    slope = lazy.functions.operand @ (ray / np.linalg.norm(ray)) / lazy.length
    slope *= np.isfinite(np.where(slope > 0, lazy.upper, lazy.lower)) & ~lazy.functions.curved
    slope[known] = 0
    steep = np.flatnonzero(np.abs(slope) > _BLOCKING)
    return steep[np.argsort(-np.abs(slope[steep]))]


def _freedom(core: Core, piece: Piece, blocks: list[Rows]) -> tuple[Mask, Mask]:
    """Return the columns that may fall, and those that may rise. Those of tapes stay."""
    lower, upper, _ = core.bounds
    tapes = [tape for _, tape in piece.tapes]
    tapes += [tape for rows in blocks for tape in rows.functions.tapes.values()]
    free = np.ones(core.width, bool)
    free[[column for tape in tapes for column in tape.columns.values()]] = False
    return free & np.isinf(lower), free & np.isinf(upper)
