"""One step of the search: halve a batch of boxes, bound the halves, and keep what can win."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.routes.boxes.feasible_set import FeasibleSet
from pyomo_ulo.routes.boxes.layers import LayeredFunction
from pyomo_ulo.routes.boxes.minorants import BoxRelaxation
from pyomo_ulo.routes.boxes.multipliers import best_combination
from pyomo_ulo.routes.boxes.quadratics import Boxes, Quadratics

#: Rounds of cuts on a box that rows pass through. For kinks alone, halving beats a second round.
_CUT_ROUNDS = 3
#: The work of a round of cuts on one box, for each entry of its Hessian.
_CUT_WORK = 25
#: The function is rebuilt once this share of its summands is decided, unless it is small.
_WORTH_FOLDING, _SMALL_FUNCTION = 0.25, 1000
#: The part of a batch, best bound first, whose points are tried as incumbents.
_TRIED = 1 / 8
#: A side that has no score is still cut once it is this many times wider than the others.
_MOST_ASPECT = 1e3
#: A point this far outside the rows is still worth a closer look.
_NEARLY_FEASIBLE = 1e-9


@dataclass(eq=False)
class OpenBoxes:
    """Open boxes, with the terms and rows that are still undecided in some of them."""

    function: LayeredFunction
    constraints: FeasibleSet
    boxes: Boxes
    bounds: Floats
    #: The side across which each box is cut next.
    sides: Indices

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, chosen: Any) -> OpenBoxes:
        boxes, bounds, sides = self.boxes[chosen], self.bounds[chosen], self.sides[chosen]
        return OpenBoxes(self.function, self.constraints, boxes, bounds, sides)

    @property
    def size(self) -> int:
        """The work that one box takes."""
        return self.function.size + self.constraints.size + 2 * self.function.width**2


@dataclass(eq=False)
class Children:
    """What is left of a batch once its boxes are halved and bounded."""

    batch: OpenBoxes
    #: For each box that is left: its point, and how many minima are undecided in it.
    points: Floats
    undecided: Indices
    #: In the units of ``OpenBoxes.size``.
    work: int
    #: The least bound of the boxes that were pruned.
    pruned: float = math.inf
    #: The best point tried that seems feasible, and its value in the function.
    candidate: Floats | None = None
    value: float = math.inf


def halve(batch: OpenBoxes, threshold: float, ceiling: float) -> Children:
    """Boxes are pruned at the threshold, and lose their parts that lie above the ceiling."""
    constraints, function = batch.constraints, batch.function
    boxes, left = constraints.tightened(batch.boxes.halved(batch.sides))
    boxes, inherited = boxes[left], np.repeat(batch.bounds, 2)[left]
    work = len(left) * batch.size
    if not left.any():
        return Children(batch[:0], boxes.lower, batch.sides[:0], work)
    relaxation = BoxRelaxation(function, boxes)
    minorants = relaxation.minorants()
    points = minorants.minimisers(boxes, boxes.centre)
    own = minorants.bounds(boxes, points, function.rounding)
    cut = _add_cuts(relaxation, constraints, minorants, points, own, threshold)
    work += cut * _CUT_WORK * function.width**2
    bounds = np.fmax(own, inherited)
    among = np.flatnonzero(bounds < threshold)
    pruned = float(np.delete(bounds, among).min(initial=math.inf))
    if not among.size:
        return Children(batch[:0], points[:0], among, work, pruned)

    points, kept = points[among], boxes[among]
    if ceiling < math.inf:
        kept = minorants[among].contracted(kept, points, ceiling - own[among], function.rounding)
    sides = _sides(relaxation.branching_scores()[among], kept.half)
    result = OpenBoxes(
        _folded(relaxation, among), constraints.within(kept), kept, bounds[among], sides
    )
    children = Children(result, points, relaxation.undecided()[among], work, pruned)
    tried = points[np.argsort(result.bounds)[: 1 + int(_TRIED * len(among))]]
    tried = tried[result.constraints.violations(tried) <= _NEARLY_FEASIBLE]
    if not len(tried):
        return children
    values = result.function.values(tried)
    return replace(children, candidate=tried[values.argmin()], value=float(values.min()))


def bound_at(function: LayeredFunction, point: Floats) -> float:
    """Return the bound on a box of one point, which no box around it can exceed by much."""
    box = Boxes(point[None], point[None])
    return float(
        BoxRelaxation(function, box).minorants().bounds(box, box.lower, function.rounding)[0]
    )


def _add_cuts(
    relaxation: BoxRelaxation,
    constraints: FeasibleSet,
    best: Quadratics,
    points: Floats,
    bounds: Floats,
    threshold: float,
) -> int:
    """Improve minorants, points and bounds in place, by the rows and kinks that the points miss.

    A box leaves as soon as a feasible point shows that no cut can prune it. Return how often a
    box was cut.
    """
    function = relaxation.function
    kinked = any(layer.has_convex_kinks for layer in function.layers)
    if not (kinked or constraints.size):
        return 0
    among, count = np.flatnonzero(bounds < threshold), 0
    if not constraints.size:
        among = among[best[among].tangents(relaxation.boxes.centre[among])[0] >= threshold]
    at = points[among]
    rows: Floats = np.zeros((len(among), 0, function.width))
    minorants = [(best[among], relaxation.boxes.centre[among])]
    for _ in range(_CUT_ROUNDS if constraints.size else 1):
        if not among.size:
            break
        cuts, hopeful = constraints.cuts(relaxation.boxes[among], at)
        if kinked:
            minorants.append((relaxation.minorants(at, among), at))
            hopeful |= minorants[-1][0].tangents(at)[0] >= threshold
        among, rows = among[hopeful], np.concatenate([rows, cuts], axis=1)[hopeful]
        if not among.size:
            break
        count += len(among)
        minorants, boxes = [(m[hopeful], p[hopeful]) for m, p in minorants], relaxation.boxes[among]
        combined, at = best_combination(boxes, minorants, rows)
        raised = combined.bounds(boxes, at, function.rounding)
        better = raised > bounds[among]
        lifted = among[better]
        best[lifted], points[lifted], bounds[lifted] = combined[better], at[better], raised[better]
        still = bounds[among] < threshold
        among, at, rows = among[still], at[still], rows[still]
        minorants = [(m[still], p[still]) for m, p in minorants]
    return count


def _sides(scores: Floats, halves: Floats) -> Indices:
    """``scores`` are by the unit of width."""
    floor = scores.max(1, keepdims=True) / _MOST_ASPECT
    return (np.maximum(scores, np.where(floor > 0, floor, 1)) * halves).argmax(1)


def _folded(relaxation: BoxRelaxation, among: Indices) -> LayeredFunction:
    function = relaxation.function
    if function.size <= _SMALL_FUNCTION:
        return function
    winners = relaxation.winners(among)
    # A rank has an entry for each of its members.
    pairs = zip(function.places, map(len, winners), strict=True)
    summands = np.concatenate([np.resize(function.root_weights[at] > 0, n) for at, n in pairs])
    decided = np.count_nonzero(summands & (np.concatenate(winners) >= 0))
    if decided < _WORTH_FOLDING * np.count_nonzero(summands):
        return function
    return function.restricted(winners)
