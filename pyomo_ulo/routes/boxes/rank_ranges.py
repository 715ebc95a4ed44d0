"""Bound a k-th smallest, or a sum of the k smallest, from below by a weighted sum of its members.

For any level t, the sum of the k least of n members is at least ``sum(min(member, t))`` less
``(n - k) * t``, with equality at the k-th value. Each of those minima lies above its chord. The
k-th least is at least the minimum of any n - k + 1 members, which has a chord too.
"""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.routes.boxes.layers import Layer, Operator
from pyomo_ulo.routes.boxes.quadratics import TINY

#: Where the level lies in the range of the k-th value. Bounds are least where members are low.
_LEVEL = 0.15


class RankRanges:
    """On each box the rank is at least ``shares @ members + constants``.

    Arrays have a row for each member and a column for each box.
    """

    def __init__(self, layer: Layer, lows: Floats, highs: Floats) -> None:
        self._layer, self._highs = layer, highs
        count = layer.count
        #: The range of the k-th value.
        self._bottom, following = _neighbours(lows, count)
        self._top = _neighbours(highs, count)[0]
        #: Whether each member can be among the k least, and whether it can be among the others.
        self.may_count, self.may_not = lows <= self._top, highs >= following
        if layer.operator is Operator.SUM_SMALLEST:
            level: Floats = self._bottom + _LEVEL * (self._top - self._bottom)
            rests: Floats = np.minimum(lows - level, 0)
            spread = highs - lows
            spread += TINY
            shares = np.minimum(-rests, spread)
            shares /= spread
            rests *= 1 - shares
            spare = count - shares.sum(0)
            self._share_out_ties(shares, rests, spare)
        else:
            leader = (lows == self._bottom).argmax(0)
            rivals = (lows >= self._bottom) & (layer.names[:, None] != layer.names[leader])
            each, level = np.arange(len(leader)), self._bottom
            lead = np.where(rivals, lows, np.inf).min(0) - level
            shares = np.zeros_like(lows)
            shares[leader, each] = np.minimum(lead / (highs[leader, each] - level + TINY), 1)
            rests, spare = shares[:0], 1 - shares.sum(0)
        self.shares, self.constants = shares, rests.sum(0) + spare * level
        #: The size of the terms that were added up in the constants.
        self.sizes = 2 * count * np.abs(level) - rests.sum(0)

    def decided(self, among: Indices) -> Mask:
        """Return the members that are below the rank's cut throughout some boxes, and above it."""
        below = ~self.may_not[:, among]
        if self._layer.operator is Operator.KTH_SMALLEST:
            below = self._highs[:, among] < self._bottom[among]
        return np.array([below.all(1), ~self.may_count[:, among].any(1)])

    def _share_out_ties(self, shares: Floats, rests: Floats, spare: Floats) -> None:
        """Where all undecided members are the same function, the sum is known exactly."""
        names, undecided = self._layer.names, self.may_count & self.may_not
        tied = ~np.any(undecided & (names[:, None] != names[undecided.argmax(0)]), axis=0)
        if tied.any():
            sure, undecided = ~self.may_not[:, tied], undecided[:, tied]
            left = (self._layer.count - sure.sum(0)) / np.maximum(undecided.sum(0), 1)
            shares[:, tied], rests[:, tied], spare[tied] = sure + left * undecided, 0, 0


def _neighbours(values: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the k-th least of each column, and the next."""
    ranked = values.T.copy()
    ranked.partition(count - 1)
    return ranked[:, count - 1], ranked[:, count:].min(1, initial=np.inf)
