"""The coordinates in which boxes are cut: centred on a good point, and scaled to the data.

Where the terms tie the variables closely together, as an uncentred regression does, the good
points lie along a thin slanted valley. The axes are then turned to follow it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.presolve.intervals import linear_ranges
from pyomo_ulo.routes.boxes.layers import LayeredFunction, MemberTable, Operator
from pyomo_ulo.routes.boxes.quadratics import EPSILON, TINY, Boxes
from pyomo_ulo.routes.boxes.translation import ReducedProblem

#: From this ratio of the largest curvature to the least, turning the axes pays.
_SLANTED = 30.0
#: A direction on which the terms do not depend gets this curvature.
_FLATTEST = 1e-10
#: A box is widened by this share along turned axes, for the error of their inverse.
_TURNING_SLACK = 1e-6
#: The most that a square is scaled down to allow for the rounding of its offset.
_MOST_SHRINKAGE = 1e-8


class Coordinates:
    """The user's variables are ``matrix @ z``, for the homogeneous z of the boxes."""

    def __init__(self, reduced: ReducedProblem, origin: Floats, *, turn: bool) -> None:
        self._reduced, self._axes = reduced, _axes(reduced.objective, turn)
        self.matrix = np.column_stack([np.pad(self._axes, ((0, 1), (0, 0))), origin])
        self._turned = np.count_nonzero(self._axes, axis=1) > 1

    @property
    def origin(self) -> Floats:
        return self.matrix[:, -1]

    def box(self) -> Boxes:
        """Return the box around the variables' bounds, in these coordinates. It may be infinite."""
        back = np.linalg.inv(self._axes)
        back[self._axes.T == 0] = 0
        ends = np.array([self._reduced.lower, self._reduced.upper])[:, :-1] - self.origin[:-1]
        lower, upper = linear_ranges(sparse.csr_array(back), *ends)
        slack = np.where(self._turned, _TURNING_SLACK, 2 * EPSILON)
        # The origin lies within the bounds, so no terms cancel in these ranges.
        return Boxes(
            np.append(lower * (1 + slack), 1)[None], np.append(upper * (1 + slack), 1)[None]
        )

    def relaxed(self, box: Boxes) -> ReducedProblem:
        """Return a relaxation of the reduced problem on a box, which is exact but for rounding."""
        reduced, drift = self._reduced, self._drift(box)
        unit = np.eye(len(drift))
        limits = [
            sign * (unit[k] - side[k] * unit[-1])
            for sign, side in ((-1, reduced.lower), (1, reduced.upper))
            for k in np.flatnonzero(self._turned)
            if np.isfinite(side[k])
        ]
        rows = self._below(np.vstack([reduced.inequalities, *limits]), drift)
        excess = None if reduced.excess is None else self._moved(reduced.excess, drift)
        objective = self._moved(reduced.objective, drift)
        return ReducedProblem(objective, box.lower[0], box.upper[0], rows, excess)

    def rows(self, rows: Floats, box: Boxes) -> Floats:
        """Return further inequalities in these coordinates."""
        return self._below(rows, self._drift(box))

    def _drift(self, box: Boxes) -> Floats:
        """Bound how far, in effect, rounding moves each variable anywhere in the box."""
        reach = np.where(np.isfinite(box.reach[0]), box.reach[0], 0)
        if not self._turned.any():
            reach[:-1] = 0  # the axes are only scaled, by powers of two
        return (len(reach) + 1) * EPSILON * (np.abs(self.matrix) @ reach)

    def _below(self, linear: Floats, drift: Floats) -> Floats:
        moved = linear @ self.matrix
        moved[:, -1] -= np.abs(linear) @ drift
        return moved

    def _moved(self, function: LayeredFunction, drift: Floats) -> LayeredFunction:
        # A norm has no constant of its own, so whoever links to it gives up its doubt.
        errors, moved = np.zeros(len(function.root_weights)), []
        for layer, place in zip(function.layers, function.places, strict=True):
            members = layer.members
            if layer.operator is Operator.NORM:
                errors[place] = members.add_up(members.squares_size @ drift)
                linear, squares = members.linear @ self.matrix, members.squares @ self.matrix
                moved.append(replace(members, linear=linear, squares=squares))
            else:
                moved.append(self._lowered(members, drift, errors))
        return function.with_members([*moved, self._lowered(function.root, drift, errors)])

    def _lowered(self, members: MemberTable, drift: Floats, errors: Floats) -> MemberTable:
        """For any s between 0 and 1, ``(r + error)**2 >= (1 - s) * r**2 - error**2 / s``."""
        linear, squares = self._below(members.linear, drift), members.squares @ self.matrix
        linear[:, -1] -= members.links @ errors
        if len(squares):
            error, residual = members.squares_size @ drift, np.abs(squares[:, -1])
            shrinkage = np.minimum(error / (residual + TINY), _MOST_SHRINKAGE)
            squares *= np.sqrt(1 - shrinkage)[:, None]
            linear[:, -1] -= members.add_up(error**2 / (shrinkage + TINY))
        return replace(members, linear=linear, squares=squares)


def _axes(function: LayeredFunction, turn: bool) -> Floats:
    """Return axes along each of which a unit step moves the terms about equally far."""

    def gram(members: MemberTable) -> Floats:
        rows = np.vstack([members.squares, members.linear])[:, :-1]
        return rows.T @ rows

    shared = gram(function.root)
    total = sum((gram(layer.members) for layer in function.layers), 0 * shared)
    curvature = np.where(total.diagonal() > 0, total.diagonal(), shared.diagonal())
    length = np.sqrt(np.where(curvature > TINY, curvature, 1))
    axes = np.diag(2.0 ** -np.round(np.log2(length)))
    if turn and len(axes):
        count, group = connected_components(total != 0, directed=False)
        for members in (np.flatnonzero(group == k) for k in range(count)):
            block, scale = np.ix_(members, members), length[members, None]
            values, vectors = np.linalg.eigh(total[block] / scale / scale.T)
            if values[-1] > _SLANTED * values[0]:
                axes[block] = vectors / np.sqrt(np.maximum(values, _FLATTEST)) / scale
    return axes
