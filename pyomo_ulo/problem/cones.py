"""Convex quadratic and norm rows as second-order cones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.rows import Rows

#: Below this a point is at a cone's apex, where the slack gives the multiplier no direction.
_APEX = 1e-12


@dataclass(eq=False)
class Cone:
    """A row stated as ``s[0] >= |s[1:]|``, with ``s = limits - normals @ x``."""

    row: int
    normals: Floats
    limits: Floats
    #: For the cone's multipliers z, the row's dual value is ``-weights @ z``.
    weights: Floats


def cone_multipliers(slack: Floats, weights: Floats, dual: float) -> Floats:
    """Return a cone's multipliers at an optimum: its slack, mirrored and scaled to its dual."""
    mirror = np.append(slack[0], -slack[1:])
    scale = weights @ mirror
    return mirror * (max(0, -dual) / scale if scale > _APEX else 0)


class Cones:
    """The curved ones among some rows. Cone k is the slice from ``starts[k]`` of
    ``s = limits - normals @ x``, and holds when ``s[0] >= |s[1:]|``.

    With r a row's squared terms and t the room that its linear part leaves, the cone is

    - (t, r) for a norm;
    - (sqrt(t), r) for squares, if t is a constant;
    - (t + c, t - c, 2 sqrt(c) r) otherwise, which is best conditioned for c near t.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows = which = np.flatnonzero(rows.functions.curved & np.isfinite(rows.upper))
        functions, limit = rows.functions.take(which), rows.upper[which]
        is_norm = functions.is_norm
        ball = ~is_norm & (np.diff(functions.linear.indptr) == 0) & (limit > 0)
        rotated = ~is_norm & ~ball
        radius = np.sqrt(np.where(ball, limit, 1))
        root = 2.0 ** np.round(np.log2(np.maximum(1, np.abs(limit))) / 2)
        tails = np.diff(functions.starts)
        self.starts = np.append(0, np.cumsum(1 + rotated + tails))
        heads, seconds = self.starts[:-1], self.starts[:-1][rotated] + 1

        source = np.full(self.starts[-1], -1)
        source[heads], source[seconds] = np.arange(len(which)), np.flatnonzero(rotated)
        self._tails = in_tail = source < 0
        source[in_tail] = len(which) + np.arange(len(functions.offset))
        scale = np.ones(len(source))
        scale[in_tail] = -np.repeat(np.where(rotated, 2 * root, 1), tails)
        stacked = sparse.vstack([functions.linear, functions.factor], "csr")
        self.normals = sparse.diags_array(scale) @ stacked[source] if which.size else stacked[:0]
        self._scale, self._square_count = scale, len(rows.functions.offset)
        self._squares = spans(rows.functions.starts, which)
        self.limits, self.weights = np.zeros(len(source)), np.zeros(len(source))
        self.weights[heads], self.weights[seconds] = np.where(ball, 0.5 / radius, 1), 1
        self.limits[in_tail] = -scale[in_tail] * functions.offset
        self.limits[heads] = np.where(ball, radius, limit + rotated * root**2)
        self.limits[seconds] = (limit - root**2)[rotated]

    def duals(self, multipliers: Floats) -> Floats:
        """Return the rows' dual values, given the multipliers of all cones."""
        weighted = self.weights * multipliers[: len(self.weights)]
        return -np.add.reduceat(weighted, self.starts[:-1]) if self.rows.size else weighted

    def slopes(self, multipliers: Floats) -> Floats:
        """Return the multipliers of the rows' residuals, given those of all cones."""
        slopes = np.zeros(self._square_count)
        slopes[self._squares] = (self._scale * multipliers[: len(self._scale)])[self._tails]
        return slopes

    def separately(self) -> list[Cone]:
        normals, cones = self.normals.toarray(), []
        for k, row in enumerate(self.rows.tolist()):
            entries = slice(self.starts[k], self.starts[k + 1])
            cones.append(Cone(row, normals[entries], self.limits[entries], self.weights[entries]))
        return cones
