"""Local search from many points at once: make the choices at a point, minimise, and again.

It sees the box and not the rows, so its points are only suggestions.
"""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.routes.boxes.layers import Layer, LayeredFunction, Operator
from pyomo_ulo.routes.boxes.minorants import combination, first_least
from pyomo_ulo.routes.boxes.quadratics import TINY, Boxes, Quadratics

#: The starting points: as many as this work allows, within the limits.
_START_WORK, _FEWEST_STARTS, _MOST_STARTS = 400_000, 6, 64
_MOST_STEPS = 30
#: A step that gains less, relatively, is the last.
_PROGRESS = 1e-8
#: The share of the minima that a start leaves out; they only break its ties.
_FAINT = 1e-6
#: A norm this far below the typical one counts as this large, to keep its weight finite.
_SMOOTHING = 1e-7
#: The first steps go at most this many times the function's extent.
_REACH = 4.0
#: After a step that fails, as one across a kink of a maximum can, the next is so much shorter.
_RETREAT = 4.0


def starting_points(function: LayeredFunction, box: Boxes, random: np.random.Generator) -> Floats:
    """Return minimisers of the members' mean and of a few drawn at random, and the origin."""
    count = int(np.clip(_START_WORK // (function.size + 1), _FEWEST_STARTS, _MOST_STARTS))
    shares = {}
    minima = sum(x.arity if x.count else len(x) for x in function.layers if x.is_choice)
    drawn = function.width * random.uniform(0.5, 3, count) / max(1, minima)
    for k, layer in enumerate(function.layers):
        if layer.is_choice:
            chosen = random.random((layer.arity, len(layer), count), np.float32) < drawn
            shares[k] = (_FAINT + chosen) / (drawn * layer.arity)
            shares[k][:, :, 0] = 1 / layer.arity
            shares[k] *= layer.count if layer.operator is Operator.SUM_SMALLEST else 1
    origins = np.tile(np.clip(0, box.lower, box.upper), (count, 1))
    radii = np.full(count, _REACH * function.extent)
    return np.vstack([_step(function, box, origins, shares, radii), origins[:1]])


def descend(function: LayeredFunction, box: Boxes, points: Floats, budget: Budget) -> Floats:
    """Return where the points end, best first. The worse half stops every few steps."""
    points, values = points.copy(), function.values(points)
    moving, radii = np.arange(len(points)), np.full(len(points), _REACH * function.extent)
    for step in range(_MOST_STEPS):
        if not moving.size or budget.exhausted():
            break
        own = [layer.members.values(points[moving]) for layer in function.layers]
        function.upwards(own)
        shares = {k: _counting(x, own[k]) for k, x in enumerate(function.layers) if x.is_choice}
        trials = _step(function, box, points[moving], shares, radii[moving])
        gain = values[moving] - function.values(trials)
        better, length = gain > 0, np.abs(trials - points[moving]).max(1)
        radii[moving] = np.where(better, np.maximum(radii[moving], 2 * length), length / _RETREAT)
        points[moving[better]] = trials[better]
        values[moving[better]] -= gain[better]
        going = np.abs(gain) > _PROGRESS * np.abs(values[moving])
        if step % 3 == 2:
            going &= values[moving] <= np.median(values[moving])
        moving = moving[going]
    return points[np.argsort(values)]


def _counting(layer: Layer, values: Floats) -> Floats:
    """Return the members' shares at points. A k-th smallest is lowered through the k least."""
    if not layer.count:
        return first_least(layer.by_node(values))
    shares, least = np.zeros_like(values), np.argpartition(values, layer.count - 1, axis=0)
    share = 1 if layer.operator is Operator.SUM_SMALLEST else 1 / layer.count
    np.put_along_axis(shares, least[: layer.count], share, axis=0)
    return layer.by_node(shares)


def _step(
    function: LayeredFunction, box: Boxes, points: Floats, shares: dict[int, Floats], radii: Floats
) -> Floats:
    def parabolas(k: int, weights: Floats) -> Quadratics:
        """A norm is at most ``(square / length + length) / 2``, with equality at the point."""
        layer = function.layers[k]
        lengths = layer.combine(layer.members.values(points))
        lengths += _SMOOTHING * lengths.mean(0) + _SMOOTHING**2
        return layer.members.weighted(weights / (2 * lengths + TINY))

    model = combination(function, shares, points, parabolas)[0]
    lower, upper = points - radii[:, None], points + radii[:, None]
    return model.minimisers(
        Boxes(np.maximum(box.lower, lower), np.minimum(box.upper, upper)), points
    )
