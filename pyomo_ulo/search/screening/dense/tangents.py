"""Stand in for many curved rows by the planes that touch them near the iterates."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.cones import Cones
from pyomo_ulo.problem.matrices import dense, operand

#: A tangent's multipliers are moved this share inside the cone, which also covers their rounding.
_INSIDE = 1e-12
#: The cones that each point gives a tangent of.
_CUTS_A_POINT = 8


class Tangents:
    """A growing pool of half-spaces. For a unit vector d, ``s[0] >= |s[1:]|`` implies the
    linear ``s[0] >= d @ s[1:]``."""

    def __init__(self, cones: Cones) -> None:
        self._cones, width = cones, cones.normals.shape[1]
        self._normals = operand(cones.normals)
        self._sizes = abs(self._normals)
        self._heads = cones.starts[:-1]
        self.normals, self.limits = np.zeros((0, width)), np.zeros(0)
        #: A normal is off by no more than the rounding of a sum of terms of these sizes.
        self.sizes = self.normals
        #: The problem's row that each stems from.
        self.rows: Indices = NO_ROWS

    @property
    def entry_count(self) -> int:
        return int(self._normals.size)

    def at_solution(self, point: Floats, duals: Floats) -> tuple[Indices, Floats]:
        """Add the tangents of the rows that have a dual value; return them with multipliers."""
        cones = self._cones
        chosen = np.flatnonzero(duals[cones.rows] < 0)
        slack = cones.limits - self._normals @ point
        new, multipliers = self._add(chosen, slack[spans(cones.starts, chosen)])
        unit = cones.duals(multipliers.sum(axis=0))[chosen]
        return new, np.divide(duals[cones.rows[chosen]], unit, 0 * unit, where=unit < 0)

    def violated(self, points: Floats) -> tuple[Indices, Floats]:
        """Add tangents of the cones that each point is furthest outside; return them, and scores
        of up to 1."""
        starts, slack = self._cones.starts, self._cones.limits - points @ self._normals.T
        heads = slack[:, self._heads]
        excess = np.sqrt(np.add.reduceat(slack**2, self._heads, axis=1) - heads**2) - heads
        excess = np.nan_to_num(excess / np.maximum(np.abs(heads), excess), posinf=0, neginf=0)
        worst = np.argsort(-excess, axis=1)[:, :_CUTS_A_POINT]
        worth = np.take_along_axis(excess, worst, axis=1)
        point, place = np.nonzero(worth > 0)
        chosen = worst[point, place]
        entries = np.repeat(point, np.diff(starts)[chosen]), spans(starts, chosen)
        return self._add(chosen, slack[entries])[0], worth[point, place] / worth[point, 0]

    def _add(self, chosen: Indices, slack: Floats) -> tuple[Indices, sparse.csr_array]:
        """Add a tangent of each chosen cone, given their slacks end to end."""
        cones, sizes = self._cones, np.diff(self._cones.starts)[chosen]
        starts, owner = np.append(0, np.cumsum(sizes)), np.repeat(np.arange(len(sizes)), sizes)
        slack[starts[:-1]] = 0
        lengths = np.sqrt(np.bincount(owner, slack**2, len(sizes))) * (1 + _INSIDE)
        values = -slack / np.where(lengths > 0, lengths, 1)[owner]
        values[starts[:-1]] = 1
        content = values, spans(cones.starts, chosen), starts
        multipliers = sparse.csr_array(content, (len(sizes), len(cones.limits)))
        amounts, new = abs(multipliers), len(self.limits) + np.arange(len(sizes))
        limits = multipliers @ cones.limits + _INSIDE * (amounts @ np.abs(cones.limits))
        self.normals = np.vstack([self.normals, dense(multipliers @ self._normals)])
        self.sizes = np.vstack([self.sizes, dense(amounts @ self._sizes)])
        self.limits = np.append(self.limits, limits)
        self.rows = np.append(self.rows, cones.rows[chosen])
        return new, multipliers
