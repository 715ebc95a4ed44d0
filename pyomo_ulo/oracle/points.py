"""Check a subsolver's point against the problem's own rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import PLAIN
from pyomo_ulo.subsolvers.subsolver import Request

VIOLATION = "its point violates a constraint"
#: A row is active if it is this near its bound, as a share of its magnitude.
ACTIVE = 1e-6
#: A bound further than this above the value at a feasible point is wrong, not rounded.
_CONTRADICTION = 1e-5
#: A row that is missed by less than this share of its unit is met exactly.
_EXACT = 1e-9
#: A value this near 0, as a share of its unit or of 1, may be noise that stands for it.
_NEAR_ZERO = 1e-9, 1e-7


def exceeds(bound: float, value: float) -> bool:
    return bound > (value if math.isinf(value) else value + _CONTRADICTION * max(1.0, abs(value)))


def leans_on_tolerance(core: Core, request: Request, point: Floats) -> bool:
    """Return whether a point misses a row by more than rounding, as 653.999999 does 654."""
    blocks = (rows for rows in core.blocks(request.piece, request.rows) if len(rows))
    return any(
        np.any(rows.excess(point) > np.minimum(PLAIN, _EXACT * rows.gauge.unit)) for rows in blocks
    )


def examined(problem: Problem, request: Request, claim: Answer) -> Answer:
    """Return the answer with a clean point, and with the rows that are active and violated there.

    If the point is no good, the answer has none, and its message says why. Its status and bound
    stay as they were claimed.
    """
    if claim.point is None:
        missing = claim.status is Status.SOLVED
        return replace(claim, message="it returned no point") if missing else claim
    if not np.isfinite(claim.point).all():
        return replace(claim, point=None, message="its point holds NaN or infinite values")
    lower, upper, integer = problem.bounds
    point = np.clip(claim.point, lower, upper)
    if problem.is_integer:
        point[integer] = np.round(point[integer])
    point, excess = _feasible(problem, request, point)
    if excess is None:
        return replace(claim, point=None, message=VIOLATION)
    if not math.isfinite(request.piece(point)):
        return replace(claim, point=None, message="the objective is undefined at its point")
    lazy = problem.lazy
    near = np.flatnonzero(excess >= -ACTIVE * lazy.magnitude)
    active = near[excess[near] <= ACTIVE * lazy.magnitude[near]]
    excess[request.rows] = 0
    violated = near[excess[near] > lazy.unseen_tolerance[near]]
    if violated.size:
        violated = violated[np.argsort(-excess[violated] / lazy.length[violated])]
    return replace(claim, point=point, active=active, violated=violated)


def _feasible(problem: Problem, request: Request, point: Floats) -> tuple[Floats, Floats | None]:
    """Return the point and the lazy rows' excess, or None if the rows asked for do not hold.

    A row whose terms should all be 0 forgives no noise, so that is cleared away if need be. In a
    MILP it is cleared if possible, as rounding leaves some under each big M that is switched off.
    """
    own = request.piece.rows
    units = (problem.basic if own is None else own).column_units.size
    first = [_NEAR_ZERO[0] * units] if problem.kind == "MILP" else []
    for noise in (*first, None, *(share * np.maximum(units, 1.0) for share in _NEAR_ZERO)):
        cleaned = point
        if noise is not None:
            cleaned = np.clip(np.where(np.abs(point) < noise, 0.0, point), *problem.bounds[:2])
            if np.array_equal(cleaned, point):
                continue
        if not any(
            rows and rows.broken(cleaned, rows.excess(cleaned)).size
            for rows in (problem.basic, own)
        ):
            excess = problem.lazy.excess(cleaned)
            if not problem.lazy.broken(cleaned, excess, request.rows).size:
                return cleaned, excess
    return point, None
