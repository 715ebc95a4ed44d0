"""A first-order method that minimises many costs over one region at once.

It is Peaceman-Rachford splitting with Halpern's anchoring, on the slacks s = h - G x: they
must lie in the affine set that x sweeps out, and in the cone s >= 0. All pieces share G, so
one factorisation gives the projection onto the affine set for all of them, and an iteration
is two matrix products. The exact projection also makes the method indifferent to the scale
and correlation of the columns, which a gradient method is not. A quadratic term common to
all costs joins the projection: in its principal axes it only damps each coordinate.

It runs in single precision and proves nothing; ``certificate`` does.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import linalg

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.matrices import row_lengths
from pyomo_ulo.problem.own_terms import slacks
from pyomo_ulo.search.screening.dense.halpern import SINGLE, Axes, halpern, project
from pyomo_ulo.search.screening.dense.own import OwnAxes, OwnIterates
from pyomo_ulo.search.screening.dense.region import TINY, Faces
from pyomo_ulo.threads import blocks

#: Costs that iterate together: enough for BLAS, few enough for the cache.
_BLOCK = 256
#: A matrix product with fewer multiplications is not cut up, as the Python around it would tell.
_LEAST_PRODUCT = 8_000_000
#: Added to the sizes of a face's multipliers and slacks, relative to a typical face's.
_DUAL_FLOOR, _SLACK_FLOOR = 1.0, 1.7
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-2, 1e3
#: An interior-point solver leaves multipliers below this share of the largest on slack faces.
_NOISE = 1e-7
#: The first balance, as a share of the ratio of the slacks to the multipliers that are lacking.
_FIRST_BALANCE = 0.6
#: The fresh costs from which it is found.
_BALANCE_SAMPLE = 32
#: The certificate's loss that is aimed at, as a share of the point's error.
_LOSS_SHARE = 0.3
#: A balance is multiplied by this power of its misfit, which counts up to the next number.
_DAMPING, _MOST_MISFIT = 0.4, 30
#: The ridge on the Gram matrix, relative to each diagonal entry and to the largest.
_RIDGE, _FLOOR = 1e-9, 1e-12
#: With no pivot below this share of its diagonal entry, single precision can form the normals.
_WELL_POSED = 1e-4


class Splitting:
    """Costs with their iterates, a row each. ``slack`` and ``dual`` have a column for each row
    of ``faces`` and then for each wall."""

    def __init__(self, faces: Faces, centre: Floats, curvature: Floats | None = None) -> None:
        """``x @ curvature @ x`` is added to every cost. Steps are measured from the centre."""
        _prime_blas()
        self.faces = faces
        self.centre = centre
        self.curvature = curvature
        self.costs: Floats = np.zeros((0, len(centre)))
        self.points: Floats = np.zeros((0, len(centre)))
        self.slack: Floats = np.zeros((0, len(faces.lengths)), SINGLE)
        self.dual: Floats = np.zeros((0, len(faces.lengths)), SINGLE)
        #: The length of slack that counts as much as a unit of multiplier.
        self.balance: Floats = np.zeros(0)
        #: Whoever adds costs with own terms adds those here.
        self.own = OwnIterates(faces.region.relaxation.own, len(centre))

    def __len__(self) -> int:
        return len(self.costs)

    def add(
        self, costs: Floats, points: Floats, dual: Floats, balance: Floats | float = np.nan
    ) -> None:
        """Start more costs from points and multipliers: a row for each, or one for all."""
        slack, first = self.faces.slacks(points), self.faces.region.first
        slack[:, first:] = np.clip(slack[:, first:], 0, self._spans()[first:])

        def extended(old: Floats, new: Floats | float) -> Floats:
            result = np.empty((len(old) + len(costs), *old.shape[1:]), old.dtype)
            with np.errstate(over="ignore"):
                result[: len(old)], result[len(old) :] = old, new
            return result

        self.points, self.slack = extended(self.points, points), extended(self.slack, slack)
        self.balance = extended(self.balance, balance)
        self.dual, self.costs = extended(self.dual, dual), extended(self.costs, costs)

    def keep(self, kept: Mask) -> None:
        self.costs, self.points = self.costs[kept], self.points[kept]
        self.slack, self.dual, self.balance = self.slack[kept], self.dual[kept], self.balance[kept]
        self.own.keep(kept)

    def change_faces(self, kept: Mask, new: Indices) -> None:
        height, first = len(self.faces), self.faces.region.first
        columns = np.append(np.arange(first), first + np.flatnonzero(kept))
        self.faces = faces = self.faces.changed(kept, new)
        added = slice(len(columns), None)
        slack = np.maximum(faces.limits[added] - self.points @ faces.normals[added].T, 0)

        def changed(old: Floats, new: Floats) -> Floats:
            return np.hstack([old.take(columns, axis=1), new, old[:, height:]], dtype=SINGLE)

        self.slack, self.dual = changed(self.slack, slack), changed(self.dual, 0 * slack)

    def values(self, block: slice = slice(None)) -> Floats:
        """Return each cost at its iterate: an estimate of its minimum."""
        costs, points = self.costs[block], self.points[block]
        if self.curvature is not None:
            costs = costs + points @ self.curvature
        values = np.einsum("ij,ij->i", costs, points)
        return values + self.own.squares(block, points) if self.own else values

    def blocks(self, count: int) -> list[slice]:
        """Cut so many costs into blocks that iterate together."""
        if count < 2 or count * len(self.faces.lengths) * len(self.centre) < _LEAST_PRODUCT:
            return [slice(0, count)]
        return blocks(count, min(_BLOCK, count))

    def restart(self) -> Axes:
        """Weigh the faces anew, and factorise them."""
        weights, stiffness = self._weights(), None
        ridge = None
        if self.own:
            ridge = self.own.ridge(float(row_lengths(self.dual * self.faces.lengths).mean()))
        normals, to_steps = self._orthonormal(weights, ridge)
        if self.curvature is not None:
            stiffness, turn = np.linalg.eigh(2 * to_steps.T @ self.curvature @ to_steps)
            normals, to_steps = normals @ turn.astype(SINGLE), to_steps @ turn
        with np.errstate(all="ignore"):
            room = (weights * self.faces.slacks(self.centre)).astype(SINGLE)
            spans = (weights * self._spans()).astype(SINGLE)
            lift = np.hstack([normals, -room[:, None]])
            lift *= -2
            weights, pull = weights.astype(SINGLE), room @ normals
            axes = Axes(weights, normals, lift.T, to_steps, pull, spans, stiffness, ridge)
            if (fresh := np.flatnonzero(np.isnan(self.balance))).size:
                self.balance[fresh] = self._first_balance(axes, fresh)
        return axes

    def iterate(self, axes: Axes, block: slice, count: int) -> Floats:
        """Take some steps with a block of costs; return each multiplier times its true slack."""
        cones, weights = self.faces.region.cone_slices, axes.weights
        balance = self.balance[block, None].astype(SINGLE)
        with np.errstate(all="ignore"):
            pull = axes.pull - balance * self._along(axes, block)
            damping = None
            if axes.stiffness is not None:
                damping = (1 / (1 + balance * np.maximum(axes.stiffness, 0))).astype(SINGLE)
            anchor = self.dual[block] / weights
            anchor *= -balance
            anchor += self.slack[block] * weights
            own = None
            if axes.ridge is not None:
                own = self.own.axes(block, self.centre, axes.to_steps, balance, damping)
                pull += ((self.points[block] - self.centre) * axes.ridge) @ axes.to_steps
            state, steps, actual = halpern(axes, pull, damping, anchor, cones, count, own)
            if not (sound := np.isfinite(state.sum(axis=1) + steps.sum(axis=1))).all():
                state[~sound], steps[~sound] = 0, 0
            slack = project(state, axes.spans, cones)
            dual = np.subtract(slack, state, out=state)
            dual *= 1 / balance
            self.points[block] = steps @ axes.to_steps.T + self.centre
            np.divide(slack, weights, out=self.slack[block])
            np.multiply(dual, weights, out=self.dual[block])
            actual -= slack
            actual *= dual
            return actual if own is None else np.hstack([actual, self._end(own, block, balance)])

    def _end(self, axes: OwnAxes, block: slice, balance: Floats) -> Floats:
        """Keep the own rows' slacks and multipliers; return their products, one for each cone."""
        own, layout, state = self.own, axes.layout, np.nan_to_num(axes.state, posinf=0, neginf=0)
        slack = project(state, np.full(layout.height, np.inf, SINGLE), layout.cones)
        own.slack[block] = slack / axes.weights
        actual = slacks(own.normals[block], own.limits[block], self.points[block])
        own.dual[block] = layout.with_tangents((slack - state) * axes.weights / balance, actual)
        products = own.dual[block] * actual
        on_cones = (products[:, cone].sum(axis=1) for cone in layout.cones)
        return np.column_stack([products[:, layout.linear], *on_cones])

    def rebalance(self, block: slice, products: Floats, bounds: Floats) -> None:
        """Shift effort to whichever side holds each bound back.

        The distance from a bound up to the iterate's cost is the product of multipliers and
        slacks, which vanishes with the point's error, plus what the certificate loses because
        the multipliers do not quite balance the cost.
        """
        region = self.faces.region
        with np.errstate(all="ignore"):
            on_cones = [np.abs(products[:, cone].sum(axis=1)) for cone in region.cone_slices]
            point_error = np.abs(products[:, region.first :]).sum(axis=1) + sum(on_cones)
            loss = np.abs(self.values(block) - bounds - products.sum(axis=1))
            misfit = loss / (_LOSS_SHARE * point_error)
        misfit[np.isnan(misfit)] = 1
        self.balance[block] *= np.clip(misfit, 1 / _MOST_MISFIT, _MOST_MISFIT) ** _DAMPING

    def _along(self, axes: Axes, chosen: slice | Indices) -> Floats:
        costs = self.costs[chosen]
        if self.curvature is not None:
            costs = costs + 2 * (self.curvature @ self.centre)
        return (costs @ axes.to_steps).astype(SINGLE)

    def _first_balance(self, axes: Axes, fresh: Indices) -> float:
        """The fresh costs have all joined with the same slacks and multipliers."""
        sample, last = fresh[:: 1 + len(fresh) // _BALANCE_SAMPLE], fresh[-1]
        pressure = (self.dual[last] / axes.weights) @ axes.normals
        along = self._along(axes, sample)
        if self.own:
            loose = self.own.layout.is_loose  # the own rows will soon balance these
            slopes = self.own.pressure(sample) * ~loose - self.costs[sample] * loose
            along = along + slopes @ axes.to_steps
        lacking = row_lengths(along + pressure)
        if self.own.layout.squares.start and self.own:
            # Other limits change the multipliers too, although these still balance the cost.
            lacking = np.maximum(lacking, np.linalg.norm(pressure))
        slack = np.minimum(
            self.slack[last] * axes.weights, np.abs(axes.spans - self.slack[last] * axes.weights)
        )
        ratios = np.linalg.norm(slack) / lacking[lacking > 0]
        return float(_FIRST_BALANCE * _middle(ratios) if ratios.size else 0) or 1.0

    def _spans(self) -> Floats:
        return np.append(np.full(len(self.faces), np.inf), self.faces.region.spans)

    def _weights(self) -> Floats:
        """Weigh each face so that its slacks and multipliers are, over the batch, of one size."""
        faces, walls = self.faces, slice(len(self.faces), None)
        with np.errstate(all="ignore"):
            dual = row_lengths(self.dual.T) * faces.lengths
            slack = row_lengths(self.slack.T) / faces.lengths
            if np.isfinite(spans := faces.region.spans).any():
                nearer = np.minimum(
                    self.slack[:, walls], spans.astype(SINGLE) - self.slack[:, walls]
                )
                slack[walls] = row_lengths(nearer.T)
            for cone in faces.region.cone_slices:
                dual[cone], slack[cone] = np.linalg.norm(dual[cone]), np.linalg.norm(slack[cone])
            ratio = (_relative(dual * (dual > _NOISE * dual.max(initial=0))) + _DUAL_FLOOR) / (
                _relative(slack) + _SLACK_FLOOR
            )
        ratio[np.isnan(ratio)] = 1
        return np.clip(np.sqrt(ratio), _LEAST_WEIGHT, _MOST_WEIGHT) / faces.lengths

    def _orthonormal(self, weights: Floats, ridge: Floats | None) -> tuple[Floats, Floats]:
        """Return the normals in the new axes, and the map from their coordinates to steps."""
        faces, region = self.faces, self.faces.region
        height, plan = len(faces), region.elimination
        part = faces.normals * weights[:height, None]
        gram = part.T @ part
        gram[region.walled, region.walled] += weights[height:] ** 2
        if ridge is not None:
            gram[np.diag_indices(len(gram))] += ridge
        if plan.dependent.size:
            gram = gram[plan.independent] + np.dot(plan.coupling.T, gram[plan.dependent])
            gram = gram.take(plan.independent, 1) + np.dot(gram[:, plan.dependent], plan.coupling)
        diagonal = gram.diagonal().copy()
        # The ridge covers directions that no working face constrains.
        np.fill_diagonal(gram, diagonal * (1 + _RIDGE) + _FLOOR * diagonal.max() + TINY)
        root, failed = linalg.lapack.dpotrf(gram.T, lower=1, overwrite_a=1)
        if failed or not np.isfinite(pivots := root.diagonal() ** 2).all():
            raise np.linalg.LinAlgError
        to_steps = inverse = linalg.lapack.dtrtri(root, lower=1, overwrite_c=1)[0].T
        if plan.dependent.size:
            to_steps = np.empty((region.width, len(inverse)))
            to_steps[plan.independent] = inverse
            to_steps[plan.dependent] = plan.coupling @ inverse
        normals = np.empty((len(weights), len(inverse)), SINGLE)
        if np.all(pivots > _WELL_POSED * diagonal):
            np.matmul(part.astype(SINGLE), to_steps.astype(SINGLE), out=normals[:height])
        else:
            normals[:height] = part @ to_steps
        normals[height:] = to_steps[region.walled] * (weights[height:] * region.wall_signs)[:, None]
        return normals, to_steps


@cache
def _prime_blas() -> None:
    """Make OpenBLAS write to its work space once.

    Until it has, some shapes of product run at a third of their speed on virtual machines,
    apparently because its kernels prefetch from pages that are not yet mapped.
    """
    np.matmul(np.ones((128, 400), SINGLE), np.ones((400, 400), SINGLE))


def _middle(values: Floats) -> float:
    """A median, several times quicker than NumPy's."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _relative(sizes: Floats) -> Floats:
    positive = sizes[sizes > 0]
    return sizes / _middle(positive) if positive.size else sizes
