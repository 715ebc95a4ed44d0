"""The constraints, as far as they still matter in a region: they shrink boxes and give cuts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.routes.boxes.layers import LayeredFunction
from pyomo_ulo.routes.boxes.minorants import BoxRelaxation
from pyomo_ulo.routes.boxes.quadratics import EPSILON, TINY, Boxes

#: How closely a point that no subsolver has made must meet a row: absolutely, and for its terms.
_TOLERANCE, _RELATIVE_TOLERANCE = 1e-9, 1e-14
#: A row that a point misses by this share of the row's range over the box gives no cut.
_NEGLIGIBLE = 1e-7
#: Rows are dropped once fewer than this share is needed; until then boxes share one set.
_WORTH_DROPPING = 0.7


@dataclass(eq=False)
class FeasibleSet:
    """Where ``rows @ x <= 0`` and ``excess`` is not positive."""

    rows: Floats
    excess: LayeredFunction | None
    #: Rows that only pick one of several equivalent points. They need no multipliers.
    ordering: tuple[Floats, ...] = ()

    @property
    def size(self) -> int:
        """The work that one box takes, in the units of ``LayeredFunction.size``."""
        return len(self.rows) + (0 if self.excess is None else self.excess.size)

    def tightened(self, boxes: Boxes) -> tuple[Boxes, Mask]:
        """Cut off what single rows exclude. Also return which boxes have anything left."""
        rows, left = np.vstack([self.rows, *self.ordering]), np.ones(len(boxes), bool)
        if len(rows):
            halves = boxes.padded_half((rows.shape[1] + 4) * EPSILON)
            slack = np.abs(rows) @ halves.T - rows @ boxes.centre.T
            left &= (slack >= 0).all(0)
            lower, upper = boxes.lower.copy(), boxes.upper.copy()
            for k, slopes in enumerate(rows.T[:-1]):
                rising, falling = slopes > 0, slopes < 0
                if rising.any():
                    steps = (slack[rising] / slopes[rising, None]).min(0)
                    np.minimum(upper[:, k], boxes.lower[:, k] + steps, out=upper[:, k])
                if falling.any():
                    steps = (slack[falling] / slopes[falling, None]).max(0)
                    np.maximum(lower[:, k], boxes.upper[:, k] + steps, out=lower[:, k])
            left &= (lower <= upper).all(1)
            boxes = Boxes(np.minimum(lower, upper), upper)
        if self.excess is not None:
            lows = BoxRelaxation(self.excess, boxes).node_lows
            left &= self.excess.total(boxes.centre, lows) <= 0
        return boxes, left

    def within(self, boxes: Boxes) -> FeasibleSet:
        """Drop the rows that hold throughout the boxes."""
        highest = self.rows @ boxes.centre.T + np.abs(self.rows) @ boxes.half.T
        needed = (highest > 0).any(1)
        worth_it = np.count_nonzero(needed) < _WORTH_DROPPING * len(self.rows)
        return replace(self, rows=self.rows[needed]) if worth_it else self

    def around_origin(self) -> FeasibleSet:
        """Relax the constraints by as much as the origin, which counts as feasible, misses them."""
        rows, excess, origin = self.rows.copy(), self.excess, np.eye(self.rows.shape[1])[-1:]
        rows[:, -1] = np.minimum(rows[:, -1], 0)
        if excess is not None:
            missed = max(0.0, excess.values(origin)[0]) * origin
            excess = replace(excess, folded=excess.folded.plus_affine(-missed, missed))
        return replace(self, rows=rows, excess=excess)

    def holds(self, points: Floats) -> Mask:
        allowed = _TOLERANCE + _RELATIVE_TOLERANCE * (np.abs(points) @ np.abs(self.rows).T)
        met: Mask = np.all(points @ self.rows.T <= allowed, axis=1)
        return met if self.excess is None else met & (self.excess.values(points) <= _TOLERANCE)

    def cuts(self, boxes: Boxes, points: Floats) -> tuple[Floats, Mask]:
        """Return for each box the rows that its point misses most, and whether it misses any."""
        depth = (points @ self.rows.T) / (boxes.half @ np.abs(self.rows).T + TINY)
        count, worst = min(self.rows.shape), depth.max(1, initial=0)
        cuts = self.rows[np.argpartition(-depth, count - 1, axis=1)[:, :count]]
        if self.excess is not None:
            below = BoxRelaxation(self.excess, boxes).minorants(points)
            values, tangents = below.tangents(points)
            worst = np.maximum(worst, values / ((np.abs(tangents) * boxes.half).sum(1) + TINY))
            values -= below.rounding_errors(boxes, self.excess.rounding)
            tangents[:, -1] = values - (tangents * points).sum(1)
            cuts = np.hstack([cuts, tangents[:, None]])
        return cuts, worst > _NEGLIGIBLE
