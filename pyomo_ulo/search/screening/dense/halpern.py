"""The inner loop of the first-order method: reflect in the cone, project, and anchor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.matrices import row_lengths
from pyomo_ulo.search.screening.dense.own import OwnAxes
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
    #: The weights that hold the columns near where the round began, if any.
    ridge: Floats | None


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


def _correct(own: OwnAxes, steps: Floats, damping: Floats | None, k: int) -> tuple[Floats, Floats]:
    """Make the shared projection one that counts the own rows too. Return their reflected state,
    and by how much their true slacks exceed it."""
    reflected = np.abs(own.state)
    for cone in own.layout.cones:
        reflected[:, cone] = 2 * _onto_cone(own.state[:, cone]) - own.state[:, cone]
    reflected[:, own.layout.squares] = 0
    left = (k * own.room - reflected)[:, :, None] - own.normals @ steps[:, :, None]
    correction = (own.inverse @ left)[:, :, 0]
    move = (correction[:, None] @ own.normals)[:, 0]
    steps += move if damping is None else move * damping
    return reflected, correction


def halpern(
    axes: Axes,
    pull: Floats,
    damping: Floats | None,
    anchor: Floats,
    cones: list[slice],
    count: int,
    own: OwnAxes | None = None,
) -> tuple[Floats, Floats, Floats]:
    """Return, after ``count`` steps, the state (slack minus multiplier), the point, and its
    true slacks. The state of the ``own`` rows is advanced in place."""
    own_anchor = anchor if own is None else own.state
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
        if own is not None:
            reflected, correction = _correct(own, steps[:, :-1], damping, k)
            if k < count:
                own.state = reflected + 2 * correction + own_anchor
            else:
                own.state = ((own.state + reflected) / 2 + correction) / count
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
