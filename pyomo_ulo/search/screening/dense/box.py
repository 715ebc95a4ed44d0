"""A box that contains every feasible point, and what it implies for a set of faces."""

from __future__ import annotations

from functools import reduce

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.matrices import compressed
from pyomo_ulo.search.screening.dense.region import Faces
from pyomo_ulo.search.screening.sparse.linear_pieces import tighten

#: The share of its cost that a slack column keeps, so that rounding cannot turn its slope.
MARGIN = 1e-10


def propagate(faces: Faces) -> None:
    """Shrink the region's box by what single faces, equations and cones imply."""
    region, equations = faces.region, faces.region.equations
    # A tangent's entries are rounded, and one that has cancelled to 0 may stand for another.
    exact = region.first + np.flatnonzero(faces.indices < region.first_tangent)
    sides = [(faces.normals[exact], faces.limits[exact])]
    for sign in (1, -1):
        sides.append((sign * equations.normals, sign * equations.targets + equations.doubts))
        for cone in region.cones:  # its head is at least each entry of its tail
            normals, limits = faces.normals[cone], faces.limits[cone]
            sides.append((normals[0] + sign * normals[1:], limits[0] + sign * limits[1:]))
    normals, limits = (np.concatenate(half) for half in zip(*sides, strict=True))
    region.shrink(*tighten(compressed(normals), limits, region.lower, region.upper))
    if (own := region.relaxation.own).is_loose.any():
        region.shrink(*own.hull(region.lower, region.upper))


class SlackColumns:
    """The columns that can run to infinity with no face, cone or equation against them.

    These are epigraph and slack variables. No box holds them, so the multipliers of their rows
    must not outweigh their cost.
    """

    def __init__(self, faces: Faces) -> None:
        region = faces.region
        below, above = np.isinf(region.lower), np.isinf(region.upper)
        columns = np.flatnonzero(below | above)
        part, below, above = faces.normals[:, columns], below[columns], above[columns]
        tied = part[: region.first].any(axis=0) | region.equations.normals[:, columns].any(axis=0)
        rises = above & ~tied & (part.max(axis=0, initial=0) <= 0)
        falls = below & ~tied & (part.min(axis=0, initial=0) >= 0) & ~rises
        #: Whether the box lacks a side that a face needs. It needs none where a column so runs.
        self.leave_open_side = bool(part[:, (below & ~falls) | (above & ~rises)].any())
        #: 1 or -1 for those columns, and 0 for the rest.
        self.direction = np.zeros(region.width)
        self.direction[columns] = 1.0 * rises - falls
        self._columns, self._weights = columns[rises | falls], np.abs(part[:, rises | falls])
        other_side = np.where(self.direction > 0, region.relaxation.lower, region.relaxation.upper)
        self._free = np.isinf(other_side[self._columns])
        rows, places = np.nonzero(self._weights)
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        #: Row k holds each face's k-th slack column, or one past the last if it has fewer.
        self._owners = np.full((ranks.max(initial=-1) + 1, len(faces)), len(self._columns))
        self._owners[ranks, rows] = places

    def balance(self, dual: Floats, slopes: Floats) -> Floats:
        """Scale the multipliers of those columns' rows to match their costs.

        One row of multipliers stays one row if it suits all the slopes.
        """
        if not len(self._owners):
            return dual
        costs = slopes[:, self._columns] * self.direction[self._columns]
        if len(dual) == 1 and np.all(costs == costs[0]):
            costs = costs[:1]
        allowed = np.maximum(costs, 0) * (1 - MARGIN)
        if self._free.any():
            dual = self._scaled(dual, np.where(self._free, allowed, np.inf), np.inf)
        # Raising one column's multipliers can overdraw another's, so the last pass only lowers.
        is_exact = len(self._owners) == 1 and self._free.all()
        return dual if is_exact else self._scaled(dual, allowed, 1)

    def _scaled(self, dual: Floats, allowed: Floats, most: float) -> Floats:
        """Multiply each row's multiplier by the least ratio of its columns, where there is one."""
        drawn = dual @ self._weights
        ratios = np.minimum(np.where(drawn > 0, allowed / drawn, 1), most)
        ratios = np.hstack([ratios, np.full((len(ratios), 1), np.inf)])
        factors = reduce(np.minimum, (ratios.take(owners, axis=1) for owners in self._owners))
        factors[factors == np.inf] = 1
        factors *= dual
        return factors
