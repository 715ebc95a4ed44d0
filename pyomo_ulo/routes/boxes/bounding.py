"""One step of the search: halve a batch of boxes, bound the halves, and keep what can win."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.routes.boxes.domain import Domain
from pyomo_ulo.routes.boxes.landscape import Landscape
from pyomo_ulo.routes.boxes.multipliers import best_combination
from pyomo_ulo.routes.boxes.paraboloids import Boxes, Quadratics
from pyomo_ulo.routes.boxes.survey import Survey

#: Rounds of cuts on a box that rows pass through. For kinks alone, halving beats a second round.
_CUT_ROUNDS = 3
#: The work of a round of cuts on one box, for each entry of its Hessian.
_CUT_WORK = 25
#: The landscape is rebuilt once this share of its summands is decided, unless it is small.
_WORTH_FOLDING, _SMALL_LANDSCAPE = 0.25, 1000
#: The part of a batch, best bound first, whose points are tried as incumbents.
_TRIED = 1 / 8
#: A side that gets no blame is still cut once it is this many times wider than the others.
_MOST_ASPECT = 1e3
#: A point this far outside the rows is still worth a closer look.
_NEARLY_FEASIBLE = 1e-9


@dataclass(eq=False)
class Cluster:
    """Open boxes, with the terms and rows that are still undecided in some of them."""

    landscape: Landscape
    domain: Domain
    boxes: Boxes
    bounds: Floats
    #: The side across which each box is cut next.
    sides: Indices

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, chosen: Any) -> Cluster:
        boxes, bounds, sides = self.boxes[chosen], self.bounds[chosen], self.sides[chosen]
        return Cluster(self.landscape, self.domain, boxes, bounds, sides)

    @property
    def size(self) -> int:
        """The work that one box takes."""
        return self.landscape.size + self.domain.size + 2 * self.landscape.width**2


@dataclass(eq=False)
class Examined:
    cluster: Cluster
    #: For each box that is left: its point, and how many minima are undecided in it.
    points: Floats
    undecided: Indices
    #: In the units of ``Cluster.size``.
    work: int
    #: The least bound of the boxes that were pruned.
    pruned: float = math.inf
    #: The best point tried that seems feasible, and its value in the landscape.
    candidate: Floats | None = None
    value: float = math.inf


def halve(cluster: Cluster, threshold: float, ceiling: float) -> Examined:
    """Boxes are pruned at the threshold, and lose their parts that lie above the ceiling."""
    domain, landscape = cluster.domain, cluster.landscape
    boxes, left = domain.tightened(cluster.boxes.halved(cluster.sides))
    boxes, inherited = boxes[left], np.repeat(cluster.bounds, 2)[left]
    work = len(left) * cluster.size
    if not left.any():
        return Examined(cluster[:0], boxes.lower, cluster.sides[:0], work)
    survey = Survey(landscape, boxes)
    minorants = survey.minorants()
    points = minorants.minimisers(boxes, boxes.centre)
    own = minorants.bounds(boxes, points, landscape.rounding)
    cut = _add_cuts(survey, domain, minorants, points, own, threshold)
    work += cut * _CUT_WORK * landscape.width**2
    bounds = np.fmax(own, inherited)
    among = np.flatnonzero(bounds < threshold)
    pruned = float(np.delete(bounds, among).min(initial=math.inf))
    if not among.size:
        return Examined(cluster[:0], points[:0], among, work, pruned)

    points, kept = points[among], boxes[among]
    if ceiling < math.inf:
        kept = minorants[among].contracted(kept, points, ceiling - own[among], landscape.rounding)
    sides = _sides(survey.blame()[among], kept.half)
    result = Cluster(_folded(survey, among), domain.within(kept), kept, bounds[among], sides)
    examined = Examined(result, points, survey.undecided()[among], work, pruned)
    tried = points[np.argsort(result.bounds)[: 1 + int(_TRIED * len(among))]]
    tried = tried[result.domain.violations(tried) <= _NEARLY_FEASIBLE]
    if not len(tried):
        return examined
    values = result.landscape.values(tried)
    return replace(examined, candidate=tried[values.argmin()], value=float(values.min()))


def bound_at(landscape: Landscape, point: Floats) -> float:
    """Return the bound on a box of one point, which no box around it can exceed by much."""
    box = Boxes(point[None], point[None])
    return float(Survey(landscape, box).minorants().bounds(box, box.lower, landscape.rounding)[0])


def _add_cuts(
    survey: Survey,
    domain: Domain,
    best: Quadratics,
    points: Floats,
    bounds: Floats,
    threshold: float,
) -> int:
    """Improve minorants, points and bounds in place, by the rows and kinks that the points miss.

    A box leaves as soon as a feasible point shows that no cut can prune it. Return how often a
    box was cut.
    """
    landscape = survey.landscape
    kinked = any(layer.has_convex_kinks for layer in landscape.layers)
    if not (kinked or domain.size):
        return 0
    among, count = np.flatnonzero(bounds < threshold), 0
    if not domain.size:
        among = among[best[among].tangents(survey.boxes.centre[among])[0] >= threshold]
    at = points[among]
    rows: Floats = np.zeros((len(among), 0, landscape.width))
    minorants = [(best[among], survey.boxes.centre[among])]
    for _ in range(_CUT_ROUNDS if domain.size else 1):
        if not among.size:
            break
        cuts, hopeful = domain.cuts(survey.boxes[among], at)
        if kinked:
            minorants.append((survey.minorants(at, among), at))
            hopeful |= minorants[-1][0].tangents(at)[0] >= threshold
        among, rows = among[hopeful], np.concatenate([rows, cuts], axis=1)[hopeful]
        if not among.size:
            break
        count += len(among)
        minorants, boxes = [(m[hopeful], p[hopeful]) for m, p in minorants], survey.boxes[among]
        combined, at = best_combination(boxes, minorants, rows)
        raised = combined.bounds(boxes, at, landscape.rounding)
        better = raised > bounds[among]
        lifted = among[better]
        best[lifted], points[lifted], bounds[lifted] = combined[better], at[better], raised[better]
        still = bounds[among] < threshold
        among, at, rows = among[still], at[still], rows[still]
        minorants = [(m[still], p[still]) for m, p in minorants]
    return count


def _sides(blame: Floats, halves: Floats) -> Indices:
    """``blame`` is by the unit of width."""
    floor = blame.max(1, keepdims=True) / _MOST_ASPECT
    return (np.maximum(blame, np.where(floor > 0, floor, 1)) * halves).argmax(1)


def _folded(survey: Survey, among: Indices) -> Landscape:
    landscape = survey.landscape
    if landscape.size <= _SMALL_LANDSCAPE:
        return landscape
    winners, summands = survey.winners(among), landscape.root_weights > 0
    decided = np.count_nonzero(summands & (np.concatenate(winners) >= 0))
    if decided < _WORTH_FOLDING * np.count_nonzero(summands):
        return landscape
    return landscape.restricted(winners)
