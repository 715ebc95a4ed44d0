"""One convex quadratic for each box of a batch, and its proven least value there.

Points and boxes are homogeneous: a row holds the variables and then a 1, so that an affine
function is one row of coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats

EPSILON = float(np.finfo(float).eps)
TINY = 1e-150
#: Added to a Hessian's diagonal, relatively, so that a singular one can be inverted.
_RIDGE = 1e-10
#: With a ridge of so many times a matrix's error, this share of its inverse is beyond doubt.
_SAFE_RIDGE, _TRUSTED = 1e3, 0.99


@dataclass(eq=False, slots=True)
class Boxes:
    """A batch of boxes, one a row."""

    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, chosen: Any) -> Boxes:
        return Boxes(self.lower[chosen], self.upper[chosen])

    @property
    def centre(self) -> Floats:
        return (self.lower + self.upper) / 2

    @property
    def half(self) -> Floats:
        return (self.upper - self.lower) / 2

    @property
    def reach(self) -> Floats:
        """The largest magnitude of each coordinate."""
        return np.maximum(-self.lower, self.upper)

    def padded_half(self, rounding: float) -> Floats:
        """Return half-widths that also cover the rounding of an affine function's value."""
        return self.half + rounding * self.reach

    def halved(self, sides: Any) -> Boxes:
        """Cut each box across one side. The two halves follow each other."""
        halves = Boxes(np.repeat(self.lower, 2, axis=0), np.repeat(self.upper, 2, axis=0))
        each = np.arange(len(self))
        halves.upper[2 * each, sides] = halves.lower[2 * each + 1, sides] = self.centre[each, sides]
        return halves


@dataclass(eq=False, slots=True)
class Quadratics:
    """Function b is ``x @ gram[b] @ x + linear[b] @ x``; the first term is a sum of squares."""

    gram: Floats
    linear: Floats
    #: The sum of the magnitudes that were added up in ``linear``, which bounds its rounding.
    size: Floats

    @classmethod
    def zero(cls, count: int, width: int) -> Quadratics:
        return cls(np.zeros((count, width, width)), *np.zeros((2, count, width)))

    def __getitem__(self, chosen: Any) -> Quadratics:
        return Quadratics(self.gram[chosen], self.linear[chosen], self.size[chosen])

    def __setitem__(self, chosen: Any, other: Quadratics) -> None:
        self.gram[chosen], self.linear[chosen] = other.gram, other.linear
        self.size[chosen] = other.size

    def __add__(self, other: Quadratics) -> Quadratics:
        return Quadratics(
            self.gram + other.gram, self.linear + other.linear, self.size + other.size
        )

    def plus_affine(self, linear: Floats, size: Floats) -> Quadratics:
        return Quadratics(self.gram, self.linear + linear, self.size + size)

    def tangents(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values and the gradients, whose last entry is zero."""
        pull = np.einsum("bij,bj->bi", self.gram, points)
        gradients = 2 * pull + self.linear
        gradients[:, -1] = 0
        return np.einsum("bi,bi->b", pull + self.linear, points), gradients

    def minimisers(self, boxes: Boxes, start: Floats) -> Floats:
        """Take a Newton step, and one along each axis. No proof rests on how near they come."""
        points, curvature = start.copy(), self._diagonal[:, :-1]
        lower, upper, inner = boxes.lower[:, :-1], boxes.upper[:, :-1], points[:, :-1]
        slope, each = self.tangents(points)[1][:, :-1], np.arange(inner.shape[1])
        if self._is_separable:
            np.clip(inner - slope / (2 * curvature + TINY), lower, upper, out=inner)
            return points
        free = ~np.where(slope > 0, inner <= lower, inner >= upper)
        hessian = self.gram[:, :-1, :-1] * (free[:, :, None] & free[:, None, :])
        hessian[:, each, each] = (1 + _RIDGE) * curvature + TINY
        inner -= np.linalg.solve(hessian, (free * slope / 2)[:, :, None])[:, :, 0]
        np.clip(inner, lower, upper, out=inner)
        for k in each:
            pull = np.einsum("bj,bj->b", self.gram[:, k], points) + self.linear[:, k] / 2
            moved = inner[:, k] - pull / (curvature[:, k] + TINY)
            inner[:, k] = np.minimum(np.maximum(moved, lower[:, k]), upper[:, k])
        return points

    def bounds(self, boxes: Boxes, points: Floats, rounding: float) -> Floats:
        """Return proven lower bounds: a convex function lies above its tangent at any point."""
        values, gradients = self.tangents(points)
        drop = np.minimum(gradients * (boxes.lower - points), gradients * (boxes.upper - points))
        return values + drop.sum(1) - self.rounding_errors(boxes, rounding)

    def rounding_errors(self, boxes: Boxes, rounding: float) -> Floats:
        """Bound the rounding in the coefficients and in any tangent, throughout each box."""
        # An entry of ``gram`` is a sum of products whose magnitudes add up to at most the
        # roots of the two diagonal entries multiplied, by Cauchy and Schwarz.
        reach = boxes.reach
        magnitude = (np.sqrt(self._diagonal) * reach).sum(1) ** 2 + (self.size * reach).sum(1)
        return 4 * rounding * magnitude

    def contracted(self, boxes: Boxes, points: Floats, room: Floats, rounding: float) -> Boxes:
        """Cut off where the function exceeds its bound at these points by more than ``room``.

        A step d from the point costs at least ``gradient[k] * d[k] + bend[k] * d[k]**2`` in
        any one coordinate k, beside what the bound has granted to the others.
        """
        gradients = self.tangents(points)[1][:, :-1]
        inner, lower, upper = points[:, :-1], boxes.lower[:, :-1], boxes.upper[:, :-1]
        granted = np.minimum(gradients * (lower - inner), gradients * (upper - inner))
        spare, bend = room[:, None] + granted, self._least_bend(rounding)
        # Where the point itself is cut off, only the tangent is used.
        root = np.sqrt(gradients**2 + 4 * bend * np.maximum(spare, 0))
        result = Boxes(boxes.lower.copy(), boxes.upper.copy())
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            near = 2 * spare / (root + np.abs(gradients))
            far = np.where(spare > 0, (root + np.abs(gradients)) / (2 * bend), np.inf)
            pad = rounding * boxes.reach[:, :-1]
            result.lower[:, :-1] = np.fmax(lower, inner - np.where(gradients > 0, far, near) - pad)
            result.upper[:, :-1] = np.fmin(upper, inner + np.where(gradients > 0, near, far) + pad)
        return result

    @property
    def _diagonal(self) -> Floats:
        return np.einsum("bii->bi", self.gram)

    @property
    def _is_separable(self) -> bool:
        return not np.triu(self.gram[:, :-1, :-1].any(axis=0), 1).any()

    def _least_bend(self, rounding: float) -> Floats:
        """Return the curvature along each axis that is left when the others move freely."""
        curvature = self._diagonal[:, :-1]
        if self._is_separable:
            return curvature * (1 - rounding)
        # With a unit diagonal, the error of each entry is at most ``rounding``.
        count = curvature.shape[1]
        root, ridge = np.sqrt(curvature) + TINY, _SAFE_RIDGE * count * rounding
        unit = self.gram[:, :-1, :-1] / root[:, :, None] / root[:, None, :]
        inverse = np.einsum("bii->bi", np.linalg.inv(unit + ridge * np.eye(count)))
        return curvature * np.maximum(_TRUSTED / inverse - 2 * ridge, 0)
