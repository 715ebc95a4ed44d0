"""A box that contains every feasible point, and what it implies for a set of faces."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.search.screening.dense.region import TINY, Faces, FeasibleRegion

#: Passes of propagation; it ends sooner once a pass closes no open side.
_MOST_PASSES = 10
#: The share of the size of a row's terms that covers their rounding in propagation.
_ROUNDING = 1e-11
#: The share of its cost that a slack column keeps, so that rounding cannot turn its slope.
_MARGIN = 1e-10


class BoundingBox:
    """It only ever shrinks. ``lower`` and ``upper`` are replaced, and never written to."""

    def __init__(self, region: FeasibleRegion) -> None:
        self._region = region
        self.lower, self.upper = region.lower, region.upper

    def shrink(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = np.fmax(self.lower, lower), np.fmin(self.upper, upper)

    def propagate(self, faces: Faces) -> None:
        """Shrink the box by what single faces, equations and cones imply."""
        region = self._region
        sides = [(faces.normals[region.first :], faces.limits[region.first :])]
        for sign in (1, -1):
            sides.append((sign * region.equations, sign * region.targets + region.doubts))
            for cone in region.cones:  # its head is at least each entry of its tail
                head, tail = (cone.normals[0], cone.limits[0]), (cone.normals[1:], cone.limits[1:])
                sides.append((head[0] + sign * tail[0], head[1] + sign * tail[1]))
        normals, limits = (np.concatenate(half) for half in zip(*sides, strict=True))
        rising, falling = np.maximum(normals, 0), np.minimum(normals, 0)
        for _ in range(_MOST_PASSES):
            before = self._open_sides()
            self._pass(normals, rising, falling, limits)
            if self._open_sides() in (0, before):
                break

    def _open_sides(self) -> int:
        return int(np.isinf(self.lower).sum() + np.isinf(self.upper).sum())

    def _pass(self, normals: Floats, rising: Floats, falling: Floats, limits: Floats) -> None:
        """A row's room is what its limit leaves with each term at its least."""
        below, above = np.isinf(self.lower), np.isinf(self.upper)
        low, high = np.where(below, 0, self.lower), np.where(above, 0, self.upper)
        size = np.abs(limits) + rising @ np.abs(low) - falling @ np.abs(high)
        room = limits - rising @ low - falling @ high + _ROUNDING * size
        columns = np.flatnonzero(below | above)
        part = normals[:, columns]
        endless = ((part > 0) & below[columns]) | ((part < 0) & above[columns])
        counts = endless.sum(axis=1)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            # Where no term is endless, any one column may use up the room.
            rates = normals * np.where(counts == 0, 1 / np.maximum(room, TINY), 0)[:, None]
            lower = high + 1 / np.minimum(rates.min(axis=0, initial=0), -TINY)
            upper = low + 1 / np.maximum(rates.max(axis=0, initial=0), TINY)
            lower[rates.min(axis=0, initial=0) > -TINY] = -np.inf
            upper[rates.max(axis=0, initial=0) < TINY] = np.inf
            # Where one term is, only its column gets a bound.
            rows, places = np.nonzero(endless & (counts == 1)[:, None])
            slopes, owners = part[rows, places], columns[places]
            implied = room[rows] / slopes
        np.minimum.at(upper, owners[slopes > 0], implied[slopes > 0])
        np.maximum.at(lower, owners[slopes < 0], implied[slopes < 0])
        self.shrink(lower, upper)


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
        allowed = np.maximum(costs, 0) * (1 - _MARGIN)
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
