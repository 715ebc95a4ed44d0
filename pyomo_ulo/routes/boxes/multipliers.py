"""Price the rows that pass through each box, so that its minorant bounds the feasible part.

Any multipliers that are not negative give a function below the objective at feasible points. So
the small interior-point method that looks for good ones, for all boxes at once, need not converge
for the bound to hold.
"""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.routes.boxes.quadratics import TINY, Boxes, Quadratics

_ITERATIONS = 9
#: How much of the way to the boundary a step goes.
_STEP = 0.99
#: The least and the most that the barrier shrinks in a step.
_CENTRING = 0.02, 0.5
_FIRST_SLACK, _FIRST_CENTRING = 0.3, 0.2
_RIDGE = 1e-13


def lagrangians(minorants: Quadratics, boxes: Boxes, rows: Floats) -> tuple[Quadratics, Floats]:
    """Add multiples of ``rows[b] @ x <= 0`` to minorant b. Also return points near the minima."""
    # Each box becomes the unit cube, on which its function and its rows have the size 1.
    centres, halves = boxes.centre, boxes.half[:, :-1]
    slopes = minorants.tangents(centres)[1][:, :-1] * halves
    hessian = 2 * minorants.gram[:, :-1, :-1] * halves[:, :, None] * halves[:, None, :]
    scale = (np.abs(slopes).sum(1) + np.einsum("bii->b", hessian) + TINY)[:, None]
    normals, misses = rows[:, :, :-1] * halves[:, None], np.einsum("bij,bj->bi", rows, centres)
    length = np.maximum(np.abs(normals).sum(2), np.abs(misses)) + TINY
    with np.errstate(all="ignore"):
        cube, duals = _interior_point(
            hessian / scale[:, None], slopes / scale, normals / length[:, :, None], -misses / length
        )
        prices = duals[:, : rows.shape[1]] * scale / length
    prices[~(prices < 1 / TINY)] = 0
    added = (np.einsum("bi,bij->bj", prices, each) for each in (rows, np.abs(rows)))
    centres[:, :-1] += np.nan_to_num(cube, posinf=0, neginf=0) * halves
    return minorants.plus_affine(*added), np.clip(centres, boxes.lower, boxes.upper)


def _interior_point(
    hessian: Floats, cost: Floats, normals: Floats, limits: Floats
) -> tuple[Floats, Floats]:
    """Minimise ``u @ hessian @ u / 2 + cost @ u`` on the unit cube, where ``normals @ u`` is
    within the limits. Return u and the duals."""
    count, width = cost.shape
    unit, point = np.eye(width), np.zeros_like(cost)
    matrix = np.hstack([normals, np.tile(np.vstack([unit, -unit]), (count, 1, 1))])
    limits = np.hstack([limits, np.ones((count, 2 * width))])
    slack = np.maximum(limits, _FIRST_SLACK)
    duals, centring = _FIRST_SLACK / slack, np.full((count, 1), _FIRST_CENTRING)
    for _ in range(_ITERATIONS):
        missed = np.einsum("bij,bj->bi", matrix, point) + slack - limits
        target = centring * (slack * duals).mean(1, keepdims=True) / slack
        ratio = duals / slack
        system = hessian + (matrix * ratio[:, :, None]).transpose(0, 2, 1) @ matrix
        system += (_RIDGE * np.einsum("bii->b", system) + TINY)[:, None, None] * unit
        force = np.einsum("bij,bj->bi", hessian, point) + cost
        force += np.einsum("bi,bij->bj", target + ratio * missed, matrix)
        step = -np.linalg.solve(system, force[:, :, None])[:, :, 0]
        slack_step = -missed - np.einsum("bij,bj->bi", matrix, step)
        dual_step = target - duals - ratio * slack_step
        fastest = np.maximum(-slack_step / slack, -dual_step / duals).max(1, keepdims=True)
        length = _STEP / np.maximum(fastest, _STEP)
        point += length * step
        slack += length * slack_step
        duals += length * dual_step
        centring = np.clip((1 - length) ** 2, *_CENTRING)
    return point, duals
