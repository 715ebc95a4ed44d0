"""Turn any multipliers, however sloppy, into valid lower bounds.

For multipliers y >= 0 of faces ``G x <= h`` and any multipliers u of equations ``E x = e``,
every feasible x has

    c @ x  >=  (c + y G + u E) @ x - y @ h - u @ e,

and the right side is least at a corner of a box around the feasible set. That is evaluated
in double precision from the original data, and a bound on its rounding error is subtracted.
A piece's own rows and squares go into c, with multipliers of their own.
All else here only chooses better y or u, and cannot make a bound invalid.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.own_terms import slacks
from pyomo_ulo.problem.relaxation import Costs
from pyomo_ulo.search.screening.dense.box import MARGIN, BoundingBox, SlackColumns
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
#: Passes that fit own multipliers to the costs of loose columns: one more than these may nest.
_FITTING_PASSES = 4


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
        sizes, equations = faces.sizes(), np.abs(region.equations)
        self._wide_sizes, self._wide_equations = sizes[:, wide], equations[:, wide]
        # The error that a unit of each multiplier brings, on its limit and on the narrow columns.
        self._face_errors = self._unit * (np.abs(faces.limits) + 2 * (sizes @ reach))
        self._equation_errors = self._unit * (np.abs(region.targets) + 2 * (equations @ reach))
        self._equation_errors += 2 * region.doubts
        counts = np.count_nonzero(equations, axis=1)
        self._polished = [k for k in np.argsort(-counts)[:_POLISHED] if counts[k] > 2]

    def bounds(self, costs: Costs, multipliers: Floats, points: Floats, own: Floats) -> Floats:
        """Bound each piece, given multipliers, points and own multipliers: a row for each, or one
        for all."""
        relaxation = self._region.relaxation
        if not costs.limits.size:
            return self._bounds(multipliers, costs, points)
        with np.errstate(all="ignore"):
            own = relaxation.own.with_tangents(own, slacks(costs.normals, costs.limits, points))
            pressure = self._region.pressure(multipliers[:, len(self._faces) :])
            result = self._bounds(
                multipliers, linear := self._absorbed(costs, pressure, own), points
            )
            if relaxation.own.cones:
                left = self._left(multipliers, linear, points)
                linear = self._absorbed(costs, pressure, self._turned(costs, own, left))
                result = np.maximum(result, self._bounds(multipliers, linear, points))
        return np.minimum(result, relaxation.ceiling)

    def _turned(self, costs: Costs, own: Floats, left: Floats) -> Floats:
        """Let the own cones take up what they can of a slope that is left.

        It is then paid for across the cones, which tend to be far narrower than the box.
        """
        layout = self._region.relaxation.own
        rows = slice(layout.linear.stop, layout.squares.start)
        tails = costs.normals[:, rows] * ~layout.is_loose
        tails[:, :: layout.cones[0].stop - layout.cones[0].start] = 0
        squares = np.einsum("ijk,ijk->ik", tails, tails)
        left = np.where(squares > 0, left, 0)
        change = (tails @ (left / np.where(squares > 0, squares, 1))[:, :, None])[:, :, 0]
        effect = (change[:, None] @ tails)[:, 0]
        own[:, rows] -= change * np.nan_to_num((effect * left).sum(1) / (effect**2).sum(1))[:, None]
        own[:, [cone.start for cone in layout.cones]] = 0
        return own

    def _left(self, multipliers: Floats, costs: Costs, points: Floats) -> Floats:
        """Return the slope that the multipliers of faces and walls leave at the points."""
        faces, region = self._faces, self._region
        left = costs.slopes + multipliers[:, : len(faces)] @ faces.normals
        left += region.pressure(multipliers[:, len(faces) :])
        return left if region.curvature is None else left + 2 * (points @ region.curvature)

    def _absorbed(self, costs: Costs, pressure: Floats, own: Floats) -> Costs:
        """Return costs with no own terms that are at most the pieces wherever those are feasible.

        For slacks s and multipliers m in the dual cone, ``0 >= -m @ s``. For squares and any m,
        ``s @ s >= -m @ s - m @ m / 4``.
        """
        layout, normals, limits = self._region.relaxation.own, costs.normals, costs.limits
        _into_cones(own, layout.cones, layout.linear)
        if layout.is_loose.any():
            self._fit(own, costs.slopes, pressure, normals)
        amounts, lengths = np.abs(own), (own[:, layout.squares] ** 2).sum(axis=1) / 4
        size = np.abs(costs.constants) + (amounts * np.abs(limits)).sum(axis=1) + lengths
        return replace(
            costs,
            slopes=costs.slopes + (own[:, None] @ normals)[:, 0],
            sizes=costs.sizes + (amounts[:, None] @ np.abs(normals))[:, 0],
            constants=costs.constants - (own * limits).sum(axis=1) - lengths - self._unit * size,
        )

    def _fit(self, own: Floats, slopes: Floats, pressure: Floats, normals: Floats) -> None:
        """Scale the multipliers of the rows that draw on a loose column to what it can give.

        Its slope is then all but 0, and points away from a side that is open.
        """
        layout = self._region.relaxation.own
        slopes, pressure = slopes[:, layout.is_loose], pressure[:, layout.is_loose]
        falls = ((self._lower == -_FAR) & (self._upper < _FAR))[layout.is_loose]
        signs = np.where(slopes != 0, np.sign(slopes), 1 - 2.0 * falls)
        base = (slopes + pressure) * signs
        starts = [*range(layout.linear.stop), *(cone.start for cone in layout.cones)]
        rows, sizes = slice(layout.squares.start), np.diff([*starts, layout.squares.start])
        if not starts:
            return
        shares = own[:, rows, None] * normals[:, rows, layout.is_loose]
        shares = np.add.reduceat(shares, starts, axis=1) * signs[:, None]
        factors = np.ones(shares.shape[:2])
        # A bound on the column alone goes first, as changing it upsets no other slope.
        alone = np.zeros(factors.shape, bool)
        alone[:, layout.linear] = np.count_nonzero(normals[:, layout.linear], axis=2) == 1
        for done in range(-1, _FITTING_PASSES):
            scaled = shares * factors[:, :, None]
            scalable = (scaled < 0) & (alone[:, :, None] | (done >= 0))
            given, drawn = base + (scaled * ~scalable).sum(axis=1), -(scaled * scalable).sum(axis=1)
            ratios = np.maximum(given, 0) * (1 - MARGIN) / drawn
            step = np.where(scalable, ratios[:, None], np.inf).min(axis=2)
            # Raising one column's multipliers can overdraw another's, so later passes only lower.
            factors *= np.minimum(step, 1) if done > 0 else np.where(np.isfinite(step), step, 1)
        own[:, rows] *= np.repeat(factors, sizes, axis=1)

    def _bounds(self, multipliers: Floats, costs: Costs, points: Floats) -> Floats:
        """A quadratic term is replaced by its tangent near the point: whatever w is,
        ``|factor @ x|**2 >= 2 * w @ factor @ x - w @ w``.
        """
        result = self._at_tangent(multipliers, costs, points)
        if (region := self._region).curvature is None:
            return result
        # The slope that the multipliers leave is paid for across the whole box. The tangent at
        # another point can take it up, and that costs only its square.
        with np.errstate(all="ignore"):
            moved = points - self._left(multipliers, costs, points) @ region.to_minimum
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
        _into_cones(dual, region.cone_slices, slice(region.first, None))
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


def _into_cones(dual: Floats, cones: list[slice], linear: slice) -> None:
    """Make multipliers valid, in place."""
    np.maximum(dual[:, linear], 0, out=dual[:, linear])
    for cone in cones:
        length = np.linalg.norm(dual[:, cone][:, 1:], axis=1)
        dual[:, cone.start] = np.maximum(dual[:, cone.start], length * (1 + _INSIDE))
