"""Move a point that meets its rows only within the tolerance onto them, by Newton's method.

A global solver's points lean on its tolerance, while its bound tightening has none. So with some
variables fixed at such a point, it can call the rest infeasible.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import lsmr

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.assembly import stacked_rows
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.matrices import rescaled, row_lengths
from pyomo_ulo.subsolvers.subsolver import Request

_MOST_STEPS = 8
#: A row is met if it is missed by less than this share of what it may be missed by.
_MET = 1e-5
#: The tolerance of the least-squares solver, and its steps for each row.
_AIM, _STEPS_A_ROW = 1e-12, 10


def projected(core: Core, request: Request, point: Floats) -> Floats | None:
    """Return a nearby point that meets the rows, or None if none is found. Integers stay."""
    lower, upper, integer = core.bounds
    blocks, units = core.blocks(request.piece, request.rows), core.units(request.piece)
    rows = stacked_rows(blocks, core.width)
    point = np.clip(np.where(integer, np.round(point), point), lower, upper)
    allowed = _MET * np.concatenate([each.gauge.tolerance + each.leeway(point) for each in blocks])
    # A row that was missed once stays on its bound, and so does a column that has crossed one.
    held, moves, targets = rows.lower == rows.upper, ~integer, rows.upper.copy()
    for _ in range(_MOST_STEPS):
        values = rows.functions(point)
        if not (missed := ~(np.maximum(values - rows.upper, rows.lower - values) <= allowed)).any():
            return point
        targets[missed] = np.clip(values, rows.lower, rows.upper)[missed]
        chosen = np.flatnonzero(held := held | missed)
        matrix = rescaled(rows.functions.take(chosen).jacobian(point), None, units * moves)
        weights = 1 / np.maximum(row_lengths(matrix), allowed[chosen])
        wanted = weights * (targets - values)[chosen]
        if not np.isfinite(wanted).all():
            return None
        limit = _STEPS_A_ROW * len(chosen)
        step = lsmr(rescaled(matrix, weights), wanted, 0, _AIM, _AIM, maxiter=limit)[0]
        point = np.clip(unclipped := point + units * step, lower, upper)
        moves = moves & (point == unclipped)
    return None
