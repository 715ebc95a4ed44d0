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
from pyomo_ulo.routes.boxes.feasible_set import FeasibleSet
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
    """The reduced problem in the homogeneous z of the boxes. Its variables are ``matrix @ z``.

    Each function is lowered by what moving the origin may lose to rounding.
    """

    def __init__(self, reduced: ReducedProblem, origin: Floats, *, turn: bool) -> None:
        axes, self.origin = _axes(reduced.objective, turn), origin
        self.matrix = np.column_stack([np.pad(axes, ((0, 1), (0, 0))), origin])
        self._drift = (len(origin) + 1) * EPSILON * np.abs(origin)
        turned, back = np.count_nonzero(axes, axis=1) > 1, np.linalg.inv(axes) * (axes.T != 0)
        ends = np.array([reduced.lower, reduced.upper])[:, :-1]
        # The origin lies within the bounds, so no terms cancel in these ranges.
        ranges = linear_ranges(sparse.csr_array(back), *(ends - origin[:-1]))
        widening = 1 + np.where(turned, _TURNING_SLACK, 2 * EPSILON)
        #: It holds all that is within the variables' bounds, and may be infinite.
        self.box = Boxes(*(np.append(end * widening, 1)[None] for end in ranges))
        side, column = np.nonzero(turned & np.isfinite(ends))
        limits = np.eye(len(origin))[column]
        limits[:, -1] = -ends[side, column]
        rows = np.vstack([reduced.constraints.rows, (2 * side[:, None] - 1) * limits])
        self.objective, *excess = map(self._moved, reduced.functions)
        self.constraints = FeasibleSet(self.below(rows), next(iter(excess), None))

    def below(self, linear: Floats) -> Floats:
        """Return affine functions in these coordinates."""
        moved = linear @ self.matrix
        moved[:, -1] -= np.abs(linear) @ self._drift
        return moved

    def _moved(self, function: LayeredFunction) -> LayeredFunction:
        """For any s between 0 and 1, ``(r + error)**2 >= (1 - s) * r**2 - error**2 / s``."""
        errors, moved = np.zeros(len(function.root_weights)), []
        for k, members in enumerate(function.all_members):
            linear, squares = self.below(members.linear), members.squares @ self.matrix
            linear[:, -1] -= members.links @ errors
            error = members.squares_size @ self._drift
            if k < len(function.layers) and function.layers[k].operator is Operator.NORM:
                # A norm has no constant of its own, so whoever links to it gives up its doubt.
                errors[function.places[k]] = members.add_up(error)
            else:
                shrinkage = np.minimum(error / (np.abs(squares[:, -1]) + TINY), _MOST_SHRINKAGE)
                squares *= np.sqrt(1 - shrinkage)[:, None]
                linear[:, -1] -= members.add_up(error**2 / (shrinkage + TINY))
            moved.append(replace(members, linear=linear, squares=squares))
        return LayeredFunction.of(function.layers, moved)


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
