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
from pyomo_ulo.routes.boxes.multipliers import lagrangians
from pyomo_ulo.routes.boxes.quadratics import Boxes

#: The work of pricing the rows in one box, for each entry of its Hessian.
_CUT_WORK = 25
#: The function is rebuilt once this share of its summands is decided, unless it is small.
_WORTH_FOLDING, _SMALL_FUNCTION = 0.25, 1000
#: The part of a batch, best bound first, whose points are tried as incumbents.
_TRIED = 1 / 8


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
    if constraints.size and (among := np.flatnonzero(own < threshold)).size:
        # Where a box's own point is feasible, no multipliers can raise its bound.
        cuts, is_outside = constraints.cuts(boxes[among], points[among])
        among = among[is_outside]
        priced, at = lagrangians(minorants[among], boxes[among], cuts[is_outside])
        raised = priced.bounds(boxes[among], at, function.rounding)
        lifted = among[better := raised > own[among]]
        minorants[lifted], points[lifted], own[lifted] = priced[better], at[better], raised[better]
        work += len(among) * _CUT_WORK * function.width**2
    bounds = np.fmax(own, inherited)
    among = np.flatnonzero(bounds < threshold)
    pruned = float(np.delete(bounds, among).min(initial=math.inf))
    if not among.size:
        return Children(batch[:0], points[:0], among, work, pruned)

    points, kept = points[among], boxes[among]
    if ceiling < math.inf:
        kept = minorants[among].contracted(kept, points, ceiling - own[among], function.rounding)
    sides = (relaxation.branching_scores()[among] * kept.half).argmax(1)
    result = OpenBoxes(
        _folded(relaxation, among), constraints.within(kept), kept, bounds[among], sides
    )
    children = Children(result, points, relaxation.undecided()[among], work, pruned)
    tried = points[np.argsort(result.bounds)[: 1 + int(_TRIED * len(among))]]
    tried = tried[result.constraints.holds(tried)]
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
