"""A box that contains every feasible point, and what it implies for a set of faces."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.linear_pieces import tighten
from pyomo_ulo.problem.matrices import compressed
from pyomo_ulo.problem.relaxation import Relaxation
from pyomo_ulo.search.screening.dense.region import Faces, FeasibleRegion

#: The share of its cost that a slack column keeps, so that rounding cannot turn its slope.
MARGIN = 1e-10
#: A cost is a bound on its columns only if its terms are at most this many times its slopes.
_CANCELLED = 4
#: The share by which a ceiling is raised, which covers the rounding of those slopes.
_ABOVE = 1e-6
#: It is raised by this share too, since a set that is all but a point is hard to enclose.
_THICKNESS = 0.2


def below(relaxation: Relaxation, ceiling: float) -> Relaxation:
    """Close open sides of columns by what pieces with own rows allow below a finite ceiling.

    A piece's minimum is then at least the lesser of the ceiling and its bound within the box.
    """
    own, lower, upper = relaxation.own, relaxation.lower, relaxation.upper
    if not own.squares.start or np.isfinite(upper - lower)[~own.is_loose].all():
        return relaxation
    costs = relaxation.costs(np.arange(own.piece_count))
    if np.any(costs.sizes > _CANCELLED * np.abs(costs.slopes)):
        return relaxation
    room = ceiling - costs.constants + _ABOVE * (1 + abs(ceiling) + np.abs(costs.constants))
    room += _THICKNESS * np.abs(room)
    low, high = own.hull(lower, upper, (costs.slopes, room))
    low = np.where(np.isinf(lower) & ~own.is_loose, low, lower)
    high = np.where(np.isinf(upper) & ~own.is_loose, high, upper)
    if np.array_equal(low, lower) and np.array_equal(high, upper):
        return relaxation
    return replace(relaxation, lower=low, upper=high, ceiling=ceiling)


class BoundingBox:
    """Bounds on the columns that hold for every piece. It only ever shrinks.

    ``lower`` and ``upper`` are replaced, and never written to.
    """

    def __init__(self, region: FeasibleRegion) -> None:
        self._region = region
        self.lower, self.upper = region.lower, region.upper

    def shrink(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = np.fmax(self.lower, lower), np.fmin(self.upper, upper)

    def propagate(self, faces: Faces) -> None:
        """Shrink the box by what single faces, equations and cones imply."""
        region = self._region
        # A tangent's entries are rounded, and one that has cancelled to 0 may stand for another.
        exact = region.first + np.flatnonzero(~faces.touching[region.first :])
        sides = [(faces.normals[exact], faces.limits[exact])]
        for sign in (1, -1):
            sides.append((sign * region.equations, sign * region.targets + region.doubts))
            for cone in region.cones:  # its head is at least each entry of its tail
                head, tail = (cone.normals[0], cone.limits[0]), (cone.normals[1:], cone.limits[1:])
                sides.append((head[0] + sign * tail[0], head[1] + sign * tail[1]))
        normals, limits = (np.concatenate(half) for half in zip(*sides, strict=True))
        self.shrink(*tighten(compressed(normals), limits, self.lower, self.upper))
        if (own := region.relaxation.own).is_loose.any():
            self.shrink(*own.hull(self.lower, self.upper))


class SlackColumns:
    """The columns that can run to infinity with no face, cone or equation against them.

    These are epigraph and slack variables. No box holds them, so the multipliers of their rows
    must not outweigh their cost.
    """

    def __init__(self, faces: Faces, box: BoundingBox) -> None:
        region = faces.region
        self._faces = faces
        columns = np.flatnonzero(np.isinf(box.lower) | np.isinf(box.upper))
        part = faces.normals[:, columns]
        tied = part[: region.first].any(axis=0) | region.equations[:, columns].any(axis=0)
        rises = np.isinf(box.upper[columns]) & ~tied & (part.max(axis=0, initial=0) <= 0)
        falls = np.isinf(box.lower[columns]) & ~tied & (part.min(axis=0, initial=0) >= 0)
        #: 1 or -1 for those columns, and 0 for the rest.
        self.direction = np.zeros(region.width)
        self.direction[columns] = np.where(rises, 1.0, -1.0 * falls)
        self.columns = columns[rises | falls]
        self._weights = np.abs(part[:, rises | falls])
        self._free = np.isinf(np.where(self.direction > 0, region.lower, region.upper))[
            self.columns
        ]

    def balance(self, dual: Floats, slopes: Floats) -> Floats:
        """Scale the multipliers of those columns' rows to match their costs.

        One row of multipliers stays one row if it suits all the slopes.
        """
        if not len(self._owners):
            return dual
        costs = slopes[:, self.columns] * self.direction[self.columns]
        if len(dual) == 1 and np.all(costs == costs[0]):
            costs = costs[:1]
        allowed = np.maximum(costs, 0) * (1 - MARGIN)
        if len(self._owners) == 1:
            return self._scaled(dual, allowed, np.where(self._free, np.inf, 1.0))
        # Raising one column's multipliers can overdraw another's, so the last pass only lowers.
        if self._free.any():
            dual = self._scaled(dual, np.where(self._free, allowed, np.inf), np.inf)
        return self._scaled(dual, allowed, 1.0)

    def _scaled(self, dual: Floats, allowed: Floats, most: Floats | float) -> Floats:
        """Multiply each row's multiplier by the least ratio of its columns, where there is one."""
        drawn = dual @ self._weights
        ratios = np.full((max(len(dual), len(allowed)), len(self.columns) + 1), np.inf)
        ratios[:, :-1] = np.minimum(np.where(drawn > 0, allowed / drawn, 1), most)
        if len(self._owners) == 1:
            ratios[:, -1] = 1
        factors = ratios.take(self._owners[0], axis=1)
        if len(self._owners) > 1:
            for owners in self._owners[1:]:
                np.minimum(factors, ratios.take(owners, axis=1), out=factors)
            factors[np.isinf(factors)] = 1
        factors *= dual
        return factors

    @cached_property
    def _owners(self) -> Floats:
        """Row k holds each face's k-th slack column, or one past the last if it has fewer."""
        rows, columns = np.nonzero(self._weights)
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        owners = np.full((ranks.max(initial=-1) + 1, len(self._faces)), len(self.columns))
        owners[ranks, rows] = columns
        return owners
