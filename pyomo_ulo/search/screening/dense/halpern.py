"""The inner loop of the first-order method: reflect in the cone, project, and anchor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.matrices import row_lengths
from pyomo_ulo.search.screening.dense.region import TINY

SINGLE = np.float32


@dataclass(eq=False)
class Axes:
    """The weighted faces and walls in coordinates that make their columns orthonormal and
    satisfy the equations."""

    weights: Floats
    normals: Floats
    #: Maps coordinates, with a 1 appended, to twice their slacks.
    lift: Floats
    #: Maps coordinates to steps from the centre.
    to_steps: Floats
    #: The coordinates at which the slacks are least, and the walls' spans.
    pull: Floats
    spans: Floats
    #: The quadratic term along each coordinate.
    stiffness: Floats | None


def project(state: Floats, spans: Floats, cones: list[slice]) -> Floats:
    result = np.maximum(state, np.zeros_like(spans))
    np.minimum(result, spans, out=result)
    for cone in cones:
        result[:, cone] = _onto_cone(state[:, cone])
    return result


def _onto_cone(block: Floats) -> Floats:
    head, length = block[:, 0], row_lengths(block[:, 1:]) + SINGLE(TINY)
    share = np.clip((1 + head / length) / 2, 0, 1)
    result = block * share[:, None]
    result[:, 0] = np.maximum(head, share * length)
    return result


def halpern(
    axes: Axes,
    pull: Floats,
    damping: Floats | None,
    anchor: Floats,
    cones: list[slice],
    count: int,
) -> tuple[Floats, Floats, Floats]:
    """Return, after ``count`` steps, the state (slack minus multiplier), the point, and its
    true slacks."""
    state, mirrored = anchor.copy(), np.empty_like(anchor)
    finite = np.flatnonzero(np.isfinite(axes.spans))
    capped = slice(finite[0], None) if finite.size else None
    # The k-th iterate is kept multiplied by k. Reflection in a cone commutes with that, and
    # Halpern's average becomes a plain sum, which saves passes over the arrays.
    steps = np.empty((len(pull), pull.shape[1] + 1), SINGLE)
    for k in range(1, count + 1):
        np.abs(state, out=mirrored)
        if capped is not None:
            beyond = 2 * k * axes.spans[capped] - state[:, capped]
            np.minimum(mirrored[:, capped], beyond, out=mirrored[:, capped])
        for cone in cones:
            mirrored[:, cone] = 2 * _onto_cone(state[:, cone]) - state[:, cone]
        np.subtract(k * pull, mirrored @ axes.normals, out=steps[:, :-1])
        if damping is not None:
            steps[:, :-1] *= damping
        steps[:, -1] = k
        if k < count:
            np.matmul(steps, axes.lift, out=state)
            state -= mirrored
            state += anchor
    steps *= 1 / count
    actual = (0.5 * steps) @ axes.lift
    state -= mirrored
    state *= 0.5 / count
    state += actual
    return state, steps[:, :-1], actual
