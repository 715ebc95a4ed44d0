"""Combine several minorants and rows into the one quadratic that bounds each box best.

Any weights that add up to 1 on the minorants, and any that are not negative on the rows, give
a function below the objective at feasible points. So the small interior-point method that
looks for good ones, for all boxes at once, need not converge for the bound to hold.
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
#: On the unit cube, a plane this far below the highest is out of play.
_LOWEST = -3


def best_combination(
    boxes: Boxes, minorants: list[tuple[Quadratics, Floats]], rows: Floats
) -> tuple[Quadratics, Floats]:
    """Return the combination and a point near its minimiser.

    Each minorant comes with the point at which it is tight. ``rows[b] @ x <= 0`` on box b.
    """
    centres, halves = boxes.centre, boxes.half[:, :-1]
    # All share the curvature of the first, and differ by planes. The box becomes a unit cube.
    gram = minorants[0][0].gram[:, :-1, :-1]
    slopes, heights = [], []
    for minorant, points in minorants:
        values, gradients = minorant.tangents(points)
        step = (points - centres)[:, :-1]
        pull = np.einsum("bij,bj->bi", gram, step)
        slopes.append((gradients[:, :-1] - 2 * pull) * halves)
        heights.append(values + ((pull - gradients[:, :-1]) * step).sum(1))
    planes, height = np.stack(slopes, axis=1), np.stack(heights, axis=1)
    hessian = 2 * gram * halves[:, :, None] * halves[:, None, :]
    scale = np.abs(planes).sum(2).max(1) + np.einsum("bii->b", hessian) + TINY
    normals, misses = rows[:, :, :-1] * halves[:, None], np.einsum("bri,bi->br", rows, centres)
    length = np.maximum(np.abs(normals).sum(2), np.abs(misses)) + TINY
    height = np.maximum((height - height.max(1, keepdims=True)) / scale[:, None], _LOWEST)

    with np.errstate(all="ignore"):
        cube, duals = _interior_point(
            hessian / scale[:, None, None],
            np.concatenate([planes / scale[:, None, None], normals / length[:, :, None]], axis=1),
            -np.hstack([height, misses / length]),
            len(minorants),
        )
        shares = duals[:, : len(minorants)] + TINY
        weight = shares.sum(1, keepdims=True)
        prices = duals[:, len(minorants) :] / weight * scale[:, None] / length
    prices[~(prices < 1 / TINY)] = 0
    total = Quadratics.zero(*centres.shape)
    total.linear = np.einsum("br,bri->bi", prices, rows)
    total.size = np.einsum("br,bri->bi", prices, np.abs(rows))
    for (minorant, _), share in zip(minorants, (shares / weight).T, strict=True):
        total += minorant.times(share)
    centres[:, :-1] += cube * halves
    return total, np.clip(centres, boxes.lower, boxes.upper)


def _interior_point(
    hessian: Floats, normals: Floats, limits: Floats, planes: int
) -> tuple[Floats, Floats]:
    """Minimise ``u @ hessian @ u / 2 + t`` on the unit cube; return u and the rows' duals.

    The first rows are ``normals @ u - t <= limits``, and the others have no t.
    """
    count, rows, width = normals.shape
    matrix = np.zeros((count, rows + 2 * width, width + 1))
    matrix[:, :rows, :width], matrix[:, :planes, width] = normals, -1
    matrix[:, rows:, :width] = np.vstack([np.eye(width), -np.eye(width)])
    limits = np.hstack([limits, np.ones((count, 2 * width))])
    curvature = np.pad(hessian, ((0, 0), (0, 1), (0, 1)))
    cost, each = np.eye(width + 1)[-1], np.arange(width + 1)
    point = np.tile(cost, (count, 1))
    slack = np.maximum(limits - np.einsum("bri,bi->br", matrix, point), _FIRST_SLACK)
    duals, centring = _FIRST_SLACK / slack, np.full((count, 1), _FIRST_CENTRING)
    for _ in range(_ITERATIONS):
        missed = np.einsum("bri,bi->br", matrix, point) + slack - limits
        target = centring * (slack * duals).mean(1, keepdims=True) / slack
        ratio = duals / slack
        system = curvature + (matrix * ratio[:, :, None]).transpose(0, 2, 1) @ matrix
        system[:, each, each] += _RIDGE * np.einsum("bii->b", system)[:, None] + TINY
        force = np.einsum("bij,bj->bi", curvature, point) + cost
        force += np.einsum("br,bri->bi", target + ratio * missed, matrix)
        step = -np.linalg.solve(system, force[:, :, None])[:, :, 0]
        slack_step = -missed - np.einsum("bri,bi->br", matrix, step)
        dual_step = target - duals - ratio * slack_step
        fastest = np.maximum(-slack_step / slack, -dual_step / duals).max(1, keepdims=True)
        length = _STEP / np.maximum(fastest, _STEP)
        point += length * step
        slack += length * slack_step
        duals += length * dual_step
        centring = np.clip((1 - length) ** 2, *_CENTRING)
    return np.nan_to_num(point[:, :width], posinf=0, neginf=0), np.nan_to_num(
        duals[:, :rows], posinf=0, neginf=0
    )
