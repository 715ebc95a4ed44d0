"""Whether the boxes or a mixed-integer solver would end sooner, judged by counts alone.

Seconds are estimated ones, as in ``pyomo_ulo.work``. A poor forecast costs time and no more.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_ulo.routes.boxes.layers import LayeredFunction, Operator

#: A mixed-integer solve of next to no choices, if it is linear and if it is not.
_LINEAR_SECONDS, _CURVED_SECONDS = 0.01, 0.05
#: So many more choices between two options double its time.
_DOUBLING = 3
#: With more of them, it is no way out.
_MOST_CHOICES = 150
#: The first verdict comes after at most this much work.
_TRIAL_SECONDS = 4.0


def rival_seconds(function: LayeredFunction, *, linear: bool) -> float:
    """Estimate a mixed-integer solve. Concave kinks in one variable merge into one choice."""
    choices, alone = 0.0, np.zeros(function.width, bool)
    for layer, directions in zip(function.layers, function.directions, strict=True):
        if layer.count:
            choices += math.log2(math.comb(layer.arity, layer.count))
        elif layer.operator is Operator.MINIMUM:
            used = layer.by_node(directions).max(0) > 0
            coupled = (used.sum(1) > 1) | ~layer.members.is_affine.reshape(layer.arity, -1).all(0)
            choices += math.log2(layer.arity) * np.count_nonzero(coupled)
            alone |= used[~coupled].any(0)
    choices += np.count_nonzero(alone)
    if choices > _MOST_CHOICES:
        return math.inf
    return (_LINEAR_SECONDS if linear else _CURVED_SECONDS) * math.pow(2, choices / _DOUBLING)


class Forecast:
    """Supposes that each doubling of the work closes as much of the gap as the last one did."""

    def __init__(self, rival: float = math.inf) -> None:
        self._rival = rival
        self._due = min(rival, _TRIAL_SECONDS) / 2 if rival < math.inf else math.inf
        self._gap: float | None = None

    def favours_rival(self, spent: float, gap: float) -> bool:
        if spent < self._due:
            return False
        before, self._gap, self._due = self._gap, gap, 2 * spent
        return before is not None and not gap < (before - gap) * math.log2(1 + self._rival / spent)
