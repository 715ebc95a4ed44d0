"""Find a finite box that holds a global minimiser, where the variables' bounds give none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.presolve.intervals import linear_ranges
from pyomo_ulo.routes.boxes.box_queue import BATCH_WORK
from pyomo_ulo.routes.boxes.coordinates import Coordinates
from pyomo_ulo.routes.boxes.layers import Operator
from pyomo_ulo.routes.boxes.quadratics import EPSILON, Boxes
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
    slopes = np.vstack([reduced.constraints.rows, *(each.linear for each in members)])[:, :-1]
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
    whole, extent = coordinates.box, coordinates.objective.extent
    if np.all(whole.reach <= _VAST * extent):
        return whole, []
    rays, escapes = _Rays(reduced, coordinates, budget), []
    for radius in (extent * multiple for multiple in _RADII):
        box = Boxes(np.maximum(whole.lower, -radius), np.minimum(whole.upper, radius))
        if (escape := rays.escape(box, whole, value)) is None:
            return box, []
        escapes.append(coordinates.matrix @ escape)
        if rays.allowed <= 0:
            break
    return whole, escapes


class _Rays:
    """Bounds the objective beyond patches of the faces, by a height there and a rate of rise."""

    def __init__(self, reduced: ReducedProblem, coordinates: Coordinates, budget: Budget) -> None:
        self._function, self._budget = coordinates.objective, budget
        self._constraints = coordinates.constraints.around_origin()
        tables, origin = reduced.objective.all_members, coordinates.origin[None]
        halves = Boxes(origin, origin).padded_half(self._function.rounding)
        self._starts = [members.ranges(origin, halves)[1] for members in tables]
        #: The least that each own function can be within the variables' bounds.
        self._floors = [
            linear_ranges(sparse.csr_array(members.linear), reduced.lower, reduced.upper)[0]
            for members in tables
        ]
        size = self._function.size + self._constraints.size + self._function.width
        #: How many patches are bounded at a time, and how many are left for all radii.
        self._batch = max(2, BATCH_WORK // size)
        self.allowed = max(_LEAST_PATCHES, _MOST_WORK / (size + 1000))

    def escape(self, box: Boxes, whole: Boxes, value: float) -> Floats | None:
        """Return a point that is not ruled out, on a face of the box inside the whole one."""
        ends = np.vstack([box.lower, box.upper])
        end, side = np.nonzero(ends != np.vstack([whole.lower, whole.upper]))
        faces, each = box[0 * side], np.arange(len(side))
        faces.lower[each, side] = faces.upper[each, side] = ends[end, side]
        scale, stack = np.maximum(ends[1] - ends[0], EPSILON), [faces] if len(faces) else []
        while stack:
            self._budget.check()
            if len(patches := stack.pop()) > self._batch:
                stack += [patches[self._batch :], patches[: self._batch]]
                continue
            self.allowed -= len(patches)
            patches, left = self._constraints.tightened(patches)
            order = np.argsort(heights := self._least_beyond(patches))
            if len(patches := patches[order[(left & ~(heights >= value))[order]]]):
                widths = patches.half / scale
                if self.allowed <= 0 or widths.max(1).min() < _NARROWEST:
                    return patches.centre[widths.max(1).argmin()]
                stack.append(patches.halved(widths.argmax(1)))
        return None

    def _least_beyond(self, patches: Boxes) -> Floats:
        function = self._function
        centres, halves = patches.centre, patches.padded_half(function.rounding)
        heights, rates = np.zeros((2, len(function.root_weights), len(patches)))

        def lines(k: int, *, is_norm: bool = False) -> tuple[Floats, Floats]:
            members = function.all_members[k]
            height, start = members.ranges(centres, halves)[0], self._starts[k]
            if is_norm:
                height, start = np.sqrt(height), np.sqrt(start)
            floor = self._floors[k][:, None]
            level = (height < start) & np.isfinite(floor)
            rate = np.where(level, 0, height - start)
            height = np.where(level, floor, height)
            return height + members.links @ heights, rate + members.links @ rates

        for k, (layer, place) in enumerate(zip(function.layers, function.places, strict=True)):
            height, rate = lines(k, is_norm=layer.operator is Operator.NORM)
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
        height, rate = lines(-1)
        return np.where(rate[0] >= 0, height[0], -np.inf)
