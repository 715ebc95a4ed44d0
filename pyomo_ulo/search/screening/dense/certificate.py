"""Turn any multipliers, however sloppy, into valid lower bounds.

For multipliers y >= 0 of faces ``G x <= h`` and any multipliers u of equations ``E x = e``,
every feasible x has

    c @ x  >=  (c + y G + u E) @ x - y @ h - u @ e,

and the right side is least at a corner of a box around the feasible set. That is evaluated
in double precision from the original data, and a bound on its rounding error is subtracted.
All else here only chooses better y or u, and cannot make a bound invalid.
"""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.relaxation import Costs
from pyomo_ulo.search.screening.dense.box import BoundingBox, SlackColumns
from pyomo_ulo.search.screening.dense.region import Faces

_EPSILON = np.finfo(float).eps
#: Stands in for an infinite side of the box, so that zero times it is zero.
_FAR = 1e150
#: The same where only the choice of a multiplier depends on it.
_FAR_ENOUGH = 1e12
#: Up to this size of a column, its slope's rounding is charged in full, which is quicker.
_NARROW = 1e4
#: The multipliers of this many equations are made exactly optimal.
_POLISHED = 2
#: A cone's multiplier is moved this share of its length inside the cone.
_INSIDE = 1e-12


class Certifier:
    """Bounds pieces by multipliers of some faces, within the box as it is now."""

    def __init__(self, faces: Faces, box: BoundingBox, wide: Indices | None = None) -> None:
        """The errors of the ``wide`` columns' slopes are kept apart; by default, of far ones."""
        self._faces = faces
        self._region = region = faces.region
        self._slack_columns = SlackColumns(faces, box)
        self._lower, self._upper = np.maximum(box.lower, -_FAR), np.minimum(box.upper, _FAR)
        self._reach = reach = np.maximum(np.abs(box.lower), np.abs(box.upper))
        self._wide = wide = np.flatnonzero(reach > _NARROW) if wide is None else wide
        reach[wide] = 0
        terms = len(faces) + len(region.targets) + region.width + 8
        self._unit = _EPSILON * terms + region.relaxation.rounding
        sizes, equations = np.abs(faces.normals), np.abs(region.equations)
        self._wide_sizes, self._wide_equations = sizes[:, wide], equations[:, wide]
        # The error that a unit of each multiplier brings, on its limit and on the narrow columns.
        self._face_errors = self._unit * (np.abs(faces.limits) + 2 * (sizes @ reach))
        self._equation_errors = self._unit * (np.abs(region.targets) + 2 * (equations @ reach))
        self._equation_errors += 2 * region.doubts
        counts = np.count_nonzero(equations, axis=1)
        self._polished = [k for k in np.argsort(-counts)[:_POLISHED] if counts[k] > 2]

    def bounds(self, multipliers: Floats, costs: Costs, points: Floats) -> Floats:
        """Bound each piece, given multipliers and points: a row for each, or one for all.

        A quadratic term is replaced by its tangent near the point: whatever w is,
        ``|factor @ x|**2 >= 2 * w @ factor @ x - w @ w``.
        """
        result = self._at_tangent(multipliers, costs, points)
        if (region := self._region).curvature is None:
            return result
        # The slope that the multipliers leave is paid for across the whole box. The tangent at
        # another point can take it up, and that costs only its square.
        faces = self._faces
        with np.errstate(all="ignore"):
            left = costs.slopes + 2 * (points @ region.curvature)
            left += multipliers[:, : len(faces)] @ faces.normals
            left += region.pressure(multipliers[:, len(faces) :])
            moved = points - left @ region.to_minimum
        return np.maximum(result, self._at_tangent(multipliers, costs, moved))

    def _at_tangent(self, multipliers: Floats, costs: Costs, points: Floats) -> Floats:
        factor = self._region.relaxation.factor
        slopes, sizes, lengths = costs.slopes, costs.sizes, np.zeros(1)
        with np.errstate(all="ignore"):
            if len(factor):
                touch = points @ factor.T
                slopes = slopes + 2 * (touch @ factor)
                sizes = sizes + 2 * (np.abs(touch) @ np.abs(factor))
                lengths = np.einsum("ij,ij->i", touch, touch)
            least = self._least(*self.minorants(multipliers, slopes, sizes))
            rounding = 4 * _EPSILON * (np.abs(least) + np.abs(costs.constants))
            result = least + costs.constants - lengths * (1 + self._unit) - rounding
        return np.where(np.isfinite(result), result, -np.inf)

    def minorants(
        self, multipliers: Floats, slopes: Floats, sizes: Floats, *, polish: bool = True
    ) -> tuple[Floats, Floats, Floats]:
        """Return (k, r, e) with ``slopes @ x >= k + r @ x - e @ |x[wide]|`` at every feasible x.

        The box stands in for the walls' multipliers. k leaves room for the rounding of ``r @ x``
        over the narrow columns.
        """
        faces, region = self._faces, self._region
        dual = multipliers[:, : len(faces)].astype(float)
        np.maximum(dual[:, region.first :], 0, out=dual[:, region.first :])
        for cone in region.cone_slices:
            length = np.linalg.norm(dual[:, cone][:, 1:], axis=1)
            dual[:, cone.start] = np.maximum(dual[:, cone.start], length * (1 + _INSIDE))
        dual = self._slack_columns.balance(dual, slopes)
        amounts = np.abs(dual) if region.cones else dual
        slope = slopes + dual @ faces.normals
        size = sizes[:, self._wide] + amounts @ self._wide_sizes
        error = 2 * self._unit * (sizes @ self._reach) + amounts @ self._face_errors
        constant = -(dual @ faces.limits) - error
        if len(region.targets):
            polished = self._polished if polish else []
            if len(polished) == len(region.targets) == 1:
                tied = np.zeros((len(slope), 1))
            else:
                pressure = region.pressure(multipliers[:, len(faces) :])
                tied = (slope + pressure) @ region.elimination.to_multipliers
            for k in polished:
                moved = slope + tied @ region.equations if tied.any() else slope
                tied[:, k] += self._best_step(moved, k)
            slope += np.dot(tied, region.equations)
            size += np.abs(tied) @ self._wide_equations
            constant -= tied @ region.targets + np.abs(tied) @ self._equation_errors
        return constant, slope, self._unit * size

    def _least(self, constant: Floats, slope: Floats, error: Floats) -> Floats:
        """Return the minorants' least values in the box."""
        lower, upper, wide = self._lower.copy(), self._upper.copy(), self._wide
        if wide.size:
            part, low, high = slope[:, wide], lower[wide], upper[wide]
            least = np.minimum(part * low - error * abs(low), part * high - error * abs(high))
            constant = constant + least.sum(axis=1) - self._unit * np.abs(least).sum(axis=1)
            escapes = ((part < error) & (high == _FAR)) | ((part > -error) & (low == -_FAR))
            constant[escapes.any(axis=1)] = -np.inf
            lower[wide] = upper[wide] = 0
        rising = np.maximum(slope, 0)
        slope -= rising
        return constant + (rising @ lower + slope @ upper)

    def _best_step(self, slope: Floats, k: int) -> Floats:
        """Return the change of an equation's multiplier that maximises each bound.

        The bound is concave and piecewise linear in it: a continuous knapsack.
        """
        normal, target = self._region.equations[k], self._region.targets[k]
        columns = np.flatnonzero(normal)
        normal = normal[columns]
        lower = np.maximum(self._lower[columns], -_FAR_ENOUGH)
        upper = np.minimum(self._upper[columns], _FAR_ENOUGH)
        prices = slope.take(columns, axis=1)
        prices /= normal
        needed = target - np.minimum(normal * lower, normal * upper).sum()
        capacity = np.abs(normal) * (upper - lower)
        if capacity.min() >= needed:  # as on a simplex
            return -prices.min(axis=1)
        order = np.argsort(prices, axis=1)
        filled = np.cumsum(capacity[order], axis=1)
        last = np.minimum(np.count_nonzero(filled < needed, axis=1), len(columns) - 1)
        rows = np.arange(len(slope))
        return -prices[rows, order[rows, last]]
