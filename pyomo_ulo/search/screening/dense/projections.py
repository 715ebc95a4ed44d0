"""Rows of slacks or multipliers, of which some slices belong to second-order cones."""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.matrices import row_lengths

SINGLE = np.float32
#: A length to divide by in place of zero.
TINY = 1e-30
#: A cone's multiplier is moved this share of its length inside, which also covers its rounding.
INSIDE = 1e-12
#: Below this a point is at a cone's apex, where the slack gives the multiplier no direction.
_APEX = 1e-12


def project(state: Floats, spans: Floats, cones: list[slice]) -> Floats:
    """Return the nearest slacks that are in their cones, or else between 0 and their spans."""
    result = np.maximum(state, np.zeros_like(spans))
    np.minimum(result, spans, out=result)
    for cone in cones:
        result[:, cone] = _onto_cone(state[:, cone])
    return result


def reflect(state: Floats, cones: list[slice], out: Floats | None = None) -> Floats:
    """Return twice the projection less the state, as if no slack had a span."""
    result = np.abs(state, out=out)
    for cone in cones:
        result[:, cone] = 2 * _onto_cone(state[:, cone]) - state[:, cone]
    return result


def _onto_cone(block: Floats) -> Floats:
    head, length = block[:, 0], row_lengths(block[:, 1:]) + SINGLE(TINY)
    share = np.clip((1 + head / length) / 2, 0, 1)
    result = block * share[:, None]
    result[:, 0] = np.maximum(head, share * length)
    return result


def into_cones(dual: Floats, cones: list[slice], linear: slice) -> None:
    """Make multipliers valid, in place."""
    np.maximum(dual[:, linear], 0, out=dual[:, linear])
    for cone in cones:
        length = np.linalg.norm(dual[:, cone][:, 1:], axis=1)
        dual[:, cone.start] = np.maximum(dual[:, cone.start], length * (1 + INSIDE))


def cone_multipliers(slack: Floats, weights: Floats, dual: float) -> Floats:
    """Return a cone's multipliers at an optimum: its slack, mirrored and scaled to its dual."""
    mirror = np.append(slack[0], -slack[1:])
    scale = weights @ mirror
    return mirror * (max(0, -dual) / scale if scale > _APEX else 0)
