"""Find a finite box that holds a global minimiser, where the variables' bounds give none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.presolve.intervals import linear_ranges
from pyomo_ulo.routes.boxes.box_queue import BATCH_WORK
from pyomo_ulo.routes.boxes.coordinates import Coordinates
from pyomo_ulo.routes.boxes.feasible_set import FeasibleSet
from pyomo_ulo.routes.boxes.layers import LayeredFunction, MemberTable, Operator
from pyomo_ulo.routes.boxes.quadratics import EPSILON, Boxes, Quadratics
from pyomo_ulo.routes.boxes.translation import ReducedProblem

#: The radii that are tried, as multiples of the function's extent at the incumbent.
_RADII = 4.0, 64.0, 1e3, 3e4, 1e6
#: A finite bound beyond this many extents stands for "no bound", and is worth shrinking.
_VAST = 1e4
#: A radius fails once a patch of its faces that does not pass is this narrow, relatively.
_NARROWEST = 2.0**-11
#: For all radii together: the patches' number times their size, and the least number allowed.
_MOST_WORK, _LEAST_PATCHES = 3e8, 10_000


def with_dominance_bounds(reduced: ReducedProblem) -> ReducedProblem:
    """Bound each variable where no term and no row gains from its going further.

    Moving a point back to such a bound keeps it feasible and makes it no worse. This confines
    the centres of a clustering to the range of the data, for example.
    """
    members = [each for function in reduced.functions for each in function.all_members]
    slopes = np.vstack([reduced.inequalities, *(each.linear for each in members)])[:, :-1]
    squares = np.vstack([each.squares for each in members])
    entries = squares[:, :-1] != 0
    alone = entries.sum(1) == 1
    coupled = entries[~alone].any(0)
    row, column = np.nonzero(entries & alone[:, None])
    roots = -squares[row, -1] / squares[row, column]
    first, last = np.full(len(coupled), np.inf), np.full(len(coupled), -np.inf)
    np.minimum.at(first, column, roots - EPSILON * np.abs(roots))
    np.maximum.at(last, column, roots + EPSILON * np.abs(roots))
    unused = ~coupled & ~slopes.any(0) & (first > last)
    first[unused] = last[unused] = 0
    lower, upper = reduced.lower.copy(), reduced.upper.copy()
    first, last = (np.clip(end, lower[:-1], upper[:-1]) for end in (first, last))
    np.copyto(upper[:-1], last, where=~coupled & (slopes >= 0).all(0) & np.isfinite(last))
    np.copyto(lower[:-1], first, where=~coupled & (slopes <= 0).all(0) & np.isfinite(first))
    return replace(reduced, lower=lower, upper=upper)


def enclosing_box(
    reduced: ReducedProblem, coordinates: Coordinates, value: float, budget: Budget
) -> tuple[Boxes, list[Floats]]:
    """Look for a box around the coordinates' origin outside of which nothing is below ``value``.

    The origin must be feasible. Every point outside lies on a ray from it, beyond a face of the
    box. If the ray is infeasible at the face it stays so, as the constraints are convex. A convex
    term goes on rising at least at the mean rate that it had from the origin to the face.

    If the box is still infinite, also return far points that could not be ruled out.
    """
    whole = coordinates.box()
    near = coordinates.relaxed(Boxes(*[np.clip(0, whole.lower, whole.upper)] * 2)).objective
    if np.all(whole.reach <= _VAST * near.extent):
        return whole, []
    rays = _Rays(reduced, coordinates.origin)
    patches = max(_LEAST_PATCHES, _MOST_WORK / (near.size + len(reduced.inequalities) + 1000))
    escapes = []
    for radius in (near.extent * multiple for multiple in _RADII):
        box = Boxes(np.maximum(whole.lower, -radius), np.minimum(whole.upper, radius))
        faces = _faces(box, box.lower > whole.lower, box.upper < whole.upper)
        escape, patches = rays.escape(coordinates.relaxed(box), faces, value, patches, budget)
        if escape is None:
            return box, []
        escapes.append(coordinates.matrix @ escape)
        if patches <= 0:
            break
    return whole, escapes


def _faces(box: Boxes, lower: Mask, upper: Mask) -> Boxes:
    sides = np.append(np.flatnonzero(lower), np.flatnonzero(upper))
    faces, each = box[0 * sides], np.arange(len(sides))
    levels = np.append(box.lower[lower], box.upper[upper])
    faces.lower[each, sides] = faces.upper[each, sides] = levels
    return faces


def around_origin(moved: ReducedProblem) -> FeasibleSet:
    """Return the constraints, relaxed by the tolerance by which the origin may miss them."""
    rows, excess, origin = moved.inequalities.copy(), moved.excess, np.eye(len(moved.lower))[-1:]
    rows[:, -1] = np.minimum(rows[:, -1], 0)
    if excess is not None:
        missed = max(0.0, excess.values(origin)[0]) * origin
        excess = replace(excess, folded=Quadratics(excess.folded.gram, -missed, missed))
    return FeasibleSet(rows, excess, rows[:0])


class _Rays:
    """Bounds the objective beyond patches of the faces, by a height there and a rate of rise."""

    def __init__(self, reduced: ReducedProblem, origin: Floats) -> None:
        function, point = reduced.objective, Boxes(origin[None], origin[None])
        halves = point.padded_half(function.rounding)
        self._starts = [m.ranges(point.lower, halves)[1] for m in function.all_members]
        #: The least that each own function can be within the variables' bounds.
        self._floors = [
            linear_ranges(sparse.csr_array(members.linear), reduced.lower, reduced.upper)[0]
            for members in function.all_members
        ]

    def escape(
        self, moved: ReducedProblem, faces: Boxes, value: float, allowed: float, budget: Budget
    ) -> tuple[Floats | None, float]:
        """Return a point of the faces that is not ruled out, and how many patches are left."""
        function, constraints = moved.objective, around_origin(moved)
        batch = max(2, BATCH_WORK // (function.size + constraints.size + function.width))
        scale = np.maximum(moved.upper - moved.lower, EPSILON)
        stack = [faces] if len(faces) else []
        while stack:
            budget.check()
            patches = stack.pop()
            if len(patches) > batch:
                stack += [patches[batch:], patches[:batch]]
                continue
            allowed -= len(patches)
            patches, left = constraints.tightened(patches)
            heights = self._least_beyond(function, patches)
            order = np.argsort(heights)
            patches = patches[order[(left & ~(heights >= value))[order]]]
            if len(patches):
                widths = patches.half / scale
                if allowed <= 0 or widths.max(1).min() < _NARROWEST:
                    return patches.centre[widths.max(1).argmin()], allowed
                stack.append(patches.halved(widths.argmax(1)))
        return None, allowed

    def _least_beyond(self, function: LayeredFunction, patches: Boxes) -> Floats:
        centres, halves = patches.centre, patches.padded_half(function.rounding)
        heights, rates = np.zeros((2, len(function.root_weights), len(patches)))

        def lines(k: int, members: MemberTable, *, is_norm: bool = False) -> tuple[Floats, Floats]:
            height, start = members.ranges(centres, halves)[0], self._starts[k]
            if is_norm:
                height, start = np.sqrt(height), np.sqrt(start)
            floor = self._floors[k][:, None]
            level = (height < start) & np.isfinite(floor)
            rate = np.where(level, 0, height - start)
            height = np.where(level, floor, height)
            return height + members.links @ heights, rate + members.links @ rates

        for k, (layer, place) in enumerate(zip(function.layers, function.places, strict=True)):
            height, rate = lines(k, layer.members, is_norm=layer.operator is Operator.NORM)
            height, rate = layer.by_node(height), layer.by_node(rate)
            if layer.operator is Operator.MAXIMUM:
                # Any one member's line will do: the highest of those that fall least.
                steady = np.minimum(rate, 0) == np.minimum(rate.max(0), 0)
                best = np.where(steady, height, -np.inf).argmax(0)[None]
                height, rate = (np.take_along_axis(each, best, 0) for each in (height, rate))
            elif layer.operator is Operator.SUM_SMALLEST:  # it is concave and homogeneous
                height, rate = layer.combine(height)[None], layer.combine(rate)[None]
            elif layer.count:  # it is no less than the least of any n - k + 1 members
                lower = height < layer.combine(height)
                height, rate = np.where(lower, np.inf, height), np.where(lower, np.inf, rate)
            heights[place], rates[place] = height.min(0), rate.min(0)
        height, rate = lines(len(function.layers), function.root)
        return np.where(rate[0] >= 0, height[0], -np.inf)
