"""What a function looks like on each box of a batch, and convex functions below it there.

Take a minimum whose members range over intervals, the lowest starting at ``low`` and the next
at ``second``. It is at least ``min(leader, second)``, which is concave in the leader's value,
and so at least the chord ``low + share * (leader - low)``. If the leader never exceeds
``second`` its share is 1 and the term is exact. Both the number of the other terms and their
errors shrink with the box, so the bound tightens quadratically.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.routes.boxes.layers import LayeredFunction, MemberTable, Operator
from pyomo_ulo.routes.boxes.quadratics import TINY, Boxes, Quadratics
from pyomo_ulo.routes.boxes.rank_ranges import RankRanges

#: Up to this many options, a loop over them beats a partial sort.
_FEW_OPTIONS = 12
#: The least score of a variable on which some node depends, and of any other. The best has 1.
_LEAST_SCORES = 0.25, 1e-3


class BoxRelaxation:
    """The ranges of all members and nodes on each box, and the chords that those give."""

    def __init__(self, function: LayeredFunction, boxes: Boxes) -> None:
        self.function, self.boxes = function, boxes
        self._centres, self._halves = boxes.centre, boxes.padded_half(function.rounding)
        ranges = [each.members.ranges(self._centres, self._halves) for each in function.layers]
        #: For each layer, the ends of its members' ranges.
        self.lows, self.highs = [low for low, _ in ranges], [high for _, high in ranges]
        self.node_lows = function.upwards(self.lows)
        self.node_highs = function.upwards(self.highs)
        self._shares = {
            k: _shares(layer.by_node(self.lows[k]), layer.by_node(self.highs[k]))
            for k, layer in enumerate(function.layers)
            if layer.operator is Operator.MINIMUM
        }
        #: How far each minimum is from being decided, from 0 to 1.
        self._undecided = {k: 1 - shares.sum(0) for k, shares in self._shares.items()}
        self._ranks = {
            k: RankRanges(layer, self.lows[k], self.highs[k])
            for k, layer in enumerate(function.layers)
            if layer.count
        }
        self._shares |= {k: rank.shares[:, None] for k, rank in self._ranks.items()}

    def minorants(self, points: Floats | None = None) -> Quadratics:
        """Return a function below the function on each box.

        Maxima and norms are replaced by a member or a tangent: those that are exact at the
        points, or else those that suit the whole box.
        """
        function = self.function
        at, halves = (self._centres, self._halves) if points is None else (points, None)

        def norms(k: int, weights: Floats) -> Quadratics:
            tops = self.node_highs[function.places[k]]
            return _below_norms(function.layers[k].members, weights, at, halves, tops)

        total, weights = combination(function, self._shares, at, norms)
        for k, doubt in self._undecided.items():
            rest = weights[function.places[k]] * doubt
            rest *= self.node_lows[function.places[k]]
            total.linear[:, -1] += rest.sum(0)
            total.size[:, -1] += np.abs(rest, out=rest).sum(0)
        for k, rank in self._ranks.items():
            weight = function.root_weights[function.places[k]]
            total.linear[:, -1] += weight * rank.constants
            total.size[:, -1] += weight * rank.sizes
        return total

    def undecided(self) -> Indices:
        """Return how many minima, and members of ranks, can go either way in each box."""
        counts = [(rank.may_count & rank.may_not).sum(0) for rank in self._ranks.values()]
        in_ranks = sum(counts, np.zeros(len(self.boxes), np.int64))
        return sum(
            (np.count_nonzero(doubt, axis=0) for doubt in self._undecided.values()), in_ranks
        )

    def contenders(self, k: int) -> Mask:
        """Return the members of a layer of minima that are needed to attain them in each box.

        For a rank, return whether each member can be kept, and then whether each can be dropped.
        """
        if k in self._ranks:
            return np.vstack([self._ranks[k].may_count, self._ranks[k].may_not])
        layer = self.function.layers[k]
        lows, highs = layer.by_node(self.lows[k]), layer.by_node(self.highs[k])
        return ((lows < highs.min(0)) | (first_least(highs) > 0)).reshape(len(layer.members), -1)

    def winners(self, among: Indices) -> list[Indices]:
        """Return for each node the option that wins throughout some boxes, or -1."""
        found = []
        for k, layer in enumerate(self.function.layers):
            if layer.count:
                wins = self._ranks[k].decided(among)
            elif layer.operator is Operator.MINIMUM:
                wins = (self._shares[k] == 1)[:, :, among].all(2)
            elif layer.operator is Operator.MAXIMUM:
                lows, highs = layer.by_node(self.lows[k]), layer.by_node(self.highs[k])
                wins = ((highs == highs.max(0)) & (lows >= -_second(-highs)))[:, :, among].all(2)
            else:
                members = layer.members
                above = members.add_up(members.squares @ self._centres[among].T) > 0
                plain = (np.diff(members.starts) == 1) & (self.lows[k] > 0)[:, among].all(1)
                wins = plain & np.array([above.all(1), ~above.any(1)])
            found.append(np.where(wins.any(0), wins.argmax(0), -1))
        return found

    def branching_scores(self) -> Floats:
        """Estimate for each box how much of its chords' error is owed to each variable."""
        function, scores = self.function, np.zeros_like(self._centres)
        for k, doubt in self._undecided.items():
            errors = self.node_highs[function.places[k]] - function.layers[k].by_node(self.lows[k])
            np.maximum(errors, 0, out=errors)
            errors *= doubt
            scores += errors.reshape(len(self.lows[k]), -1).T @ function.directions[k]
        least = np.where(function.is_used, *_LEAST_SCORES)
        return np.maximum(scores / (scores.max(1, keepdims=True) + TINY), least)


def combination(
    function: LayeredFunction,
    shares: dict[int, Floats],
    points: Floats,
    norms: Callable[[int, Floats], Quadratics],
) -> tuple[Quadratics, Floats]:
    """Add up the members, each minimum's by the given shares. Also return the nodes' weights.

    A maximum gives its weight to the member that is largest at the point, and ``norms`` says
    what stands for a layer of norms.
    """
    layers, places = function.layers, function.places
    values: list[Floats] = []
    if any(layer.operator is Operator.MAXIMUM for layer in layers):
        values = [layer.members.values(points) for layer in layers]
        function.upwards(values)
    total = Quadratics.zero(len(points), function.width) + function.smooth
    nodes = function.root_weights[:, None]
    for k, layer in reversed(list(enumerate(layers))):
        if layer.operator is Operator.NORM:
            total += norms(k, nodes[places[k]])
            continue
        share = shares[k] if layer.is_choice else first_least(-layer.by_node(values[k]))
        weights = (share * nodes[places[k]]).reshape(len(layer.members), -1)
        total += layer.members.weighted(weights)
        if layer.members.links.nnz:
            nodes = nodes + layer.members.backlinks @ weights
    return total, nodes


def first_least(values: Floats) -> Floats:
    """Return 1 for the first least option of each node, and 0 for the others."""
    return 1.0 * (np.arange(len(values))[:, None, None] == values.argmin(0))


def _shares(lows: Floats, highs: Floats) -> Floats:
    """Only a leader lies below the second lowest, so the others get no share."""
    lead, spread = _second(lows) - lows, highs - lows
    spread += TINY
    lead /= spread
    return np.clip(lead, 0, 1, out=lead)


def _second(values: Floats) -> Floats:
    """Return the second least along the first axis."""
    if len(values) == 1:
        return np.full(values.shape[1:], np.inf)
    if len(values) > _FEW_OPTIONS:
        return np.partition(values, 1, axis=0)[1]
    least, second = values[0], np.maximum(values[0], values[1])
    for k in range(2, len(values)):
        least = np.minimum(least, values[k - 1])
        np.minimum(second, np.maximum(least, values[k]), out=second)
    return second


def _below_norms(
    members: MemberTable, weights: Floats, points: Floats, halves: Floats | None, tops: Floats
) -> Quadratics:
    """For u no longer than 1, ``|r| >= u @ r + |r - u * (u @ r)|**2 / (2 * top)`` up to ``top``.

    That is the tangent if u is the direction of r at the point, with the curvature across it.
    Where r may vanish in the box, a shorter u loses less.
    """
    units = members.squares @ points.T
    length = members.add_up(np.square(units))
    if halves is not None:
        np.maximum(length, members.add_up(np.square(members.squares_size @ halves.T)), out=length)
    length = np.sqrt(length) + TINY
    width = points.shape[1]
    if members.has_one_square_each:
        units *= weights / length
        size = np.abs(units).T @ members.squares_size
        return Quadratics(np.zeros((1, width, width)), units.T @ members.squares, size)
    units /= length[members.owner]
    along: Floats = members.squares[:, :, None] * units[:, None]
    along = members.add_up(along.reshape(len(units), -1)).reshape(len(members), width, -1)
    across = along[members.owner]
    across *= units[:, None]
    across -= members.squares[:, :, None]
    across *= np.sqrt(weights / (2 * tops + TINY))[members.owner, None]
    across = np.ascontiguousarray(across.transpose(2, 0, 1))
    spread = np.broadcast_to(weights, length.shape)[members.owner]
    linear, size = (spread * units).T @ members.squares, spread.T @ members.squares_size
    return Quadratics(across.transpose(0, 2, 1) @ across, linear, size)
