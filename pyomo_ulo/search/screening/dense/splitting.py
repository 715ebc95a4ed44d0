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

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import linalg

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.matrices import row_lengths
from pyomo_ulo.search.memory import Record
from pyomo_ulo.search.screening.dense.own_rows import OwnRows, own_weights
from pyomo_ulo.search.screening.dense.projections import SINGLE, TINY, project, reflect
from pyomo_ulo.search.screening.dense.region import Faces
from pyomo_ulo.search.screening.dense.relaxation import Costs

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
#: The share of the own rows' Gram diagonal that holds each column near where the round began.
_PROXIMAL = 1e-3
#: With no pivot below this share of its diagonal entry, single precision can form the normals.
_WELL_POSED = 1e-4


def started(faces: Faces, record: Record) -> Record:
    """Return a record as the iterates of some faces, with the slacks that its points have."""
    record = faces.adopt(replace(record, slacks=np.zeros((1, 0))))
    with np.errstate(over="ignore"):
        record.slacks = project(
            faces.slacks(record.points), faces.spans, faces.region.cones
        ).astype(SINGLE)
    record.own_slacks = record.own * np.nan  # the next round has the rows to find them from
    return record


class Splitting:
    """One round, which advances some costs' iterates in place.

    It weighs the faces and walls, and works in coordinates that make their columns orthonormal
    and satisfy the equations. A balance is the length of slack that is worth a unit of multiplier.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        faces: Faces,
        centre: Floats,
        costs: Costs,
        iterates: Record,
        curvature: Floats | None = None,
    ) -> None:
        """``x @ curvature @ x`` is added to every cost. Steps are measured from the centre."""
        _prime_blas()
        self._faces, self._cones, self._centre = faces, faces.region.cones, centre
        self._costs, self._iterates, self._curvature = costs, iterates, curvature
        spans, room = faces.spans.astype(SINGLE), faces.slacks(centre)
        nearer = np.minimum(iterates.slacks, spans - iterates.slacks)
        weights, self._ridge = self._face_weights(nearer), np.zeros(len(centre))
        self._layout = layout = faces.region.relaxation.own
        if costs.limits.size:
            iterates.own[:] = layout.with_tangents(iterates.own, costs.slacks(iterates.points))
            typical = float(row_lengths(iterates.multipliers * faces.lengths).mean())
            self._own_weights = own_weights(layout, costs.normals, iterates.own, typical)
            # Some columns may be in no shared row.
            gram = np.einsum("ij,ijk,ijk->k", self._own_weights**2, costs.normals, costs.normals)
            self._ridge = _PROXIMAL * gram / len(iterates)
        normals, to_steps = self._orthonormal(weights)
        if curvature is not None:
            self._stiffness, turn = np.linalg.eigh(2 * to_steps.T @ curvature @ to_steps)
            normals, to_steps = normals @ turn.astype(SINGLE), to_steps @ turn
        self._normals, self._to_steps, self._weights = normals, to_steps, weights.astype(SINGLE)
        self._spans, room = self._weights * spans, (weights * room).astype(SINGLE)
        #: Maps coordinates, with a 1 appended, to twice their slacks.
        self._lift = -2 * np.hstack([normals, -room[:, None]]).T
        #: The coordinates at which the slacks are least.
        self._pull = room @ normals
        if (fresh := np.flatnonzero(np.isnan(iterates.balances))).size:
            iterates.balances[fresh] = self._first_balance(fresh, nearer[fresh[-1]])

    def values(self, block: slice) -> Floats:
        """Return each cost at its iterate: an estimate of its minimum."""
        costs, points = self._costs[block], self._iterates.points[block]
        slopes = (
            costs.slopes if self._curvature is None else costs.slopes + points @ self._curvature
        )
        squares = row_lengths(costs.slacks(points)[:, self._layout.squares]) ** 2
        return np.einsum("ij,ij->i", slopes, points) + squares + costs.constants

    def iterate(self, block: slice, count: int) -> Floats:
        """Take some steps with a block of costs; return each multiplier times its true slack."""
        some, centre, to_steps = self._iterates.take(block), self._centre, self._to_steps
        balance, damping, own = some.balances[:, None].astype(SINGLE), None, None
        with np.errstate(all="ignore"):
            pull = self._pull - balance * self._along(block)
            if self._curvature is not None:
                damping = (1 / (1 + balance * np.maximum(self._stiffness, 0))).astype(SINGLE)
            anchor = some.multipliers / self._weights
            anchor *= -balance
            anchor += some.slacks * self._weights
            if self._costs.limits.size:
                costs, weights = self._costs[block], self._own_weights[block]
                own = OwnRows(self._layout, costs, some, weights, centre, to_steps, damping)
                pull += ((some.points - centre) * self._ridge) @ to_steps
            state, steps, actual = self._halpern(pull, damping, anchor, count, own)
            if not (sound := np.isfinite(state.sum(axis=1) + steps.sum(axis=1))).all():
                state[~sound], steps[~sound] = 0, 0
            slack = project(state, self._spans, self._cones)
            dual = np.subtract(slack, state, out=state)
            dual *= 1 / balance
            some.points[:] = steps @ to_steps.T + centre
            np.divide(slack, self._weights, out=some.slacks)
            np.multiply(dual, self._weights, out=some.multipliers)
            actual -= slack
            actual *= dual
            return actual if own is None else np.hstack([actual, own.finish()])

    def rebalance(self, block: slice, products: Floats, gaps: Floats) -> None:
        """Shift effort to whichever side holds each bound back.

        The gap from a bound up to the iterate's cost is the product of multipliers and slacks,
        which vanishes with the point's error, plus what the certificate loses because the
        multipliers do not quite balance the cost.
        """
        with np.errstate(all="ignore"):
            on_cones = sum(np.abs(products[:, cone].sum(axis=1)) for cone in self._cones)
            point_error = np.abs(products[:, self._faces.region.first :]).sum(axis=1) + on_cones
            misfit = np.abs(gaps - products.sum(axis=1)) / (_LOSS_SHARE * point_error)
        misfit[np.isnan(misfit)] = 1
        self._iterates.balances[block] *= misfit.clip(1 / _MOST_MISFIT, _MOST_MISFIT) ** _DAMPING

    def _halpern(
        self, pull: Floats, damping: Floats | None, anchor: Floats, count: int, own: OwnRows | None
    ) -> tuple[Floats, Floats, Floats]:
        """Reflect, project and anchor so many times. Return the state, which is slack minus
        multiplier, the point, and its true slacks."""
        state, mirrored = anchor.copy(), np.empty_like(anchor)
        finite = np.flatnonzero(np.isfinite(self._spans))
        capped = slice(finite[0], None) if finite.size else None
        # The k-th iterate is kept multiplied by k. Reflection in a cone commutes with that, and
        # Halpern's average becomes a plain sum, which saves passes over the arrays.
        steps = np.empty((len(pull), pull.shape[1] + 1), SINGLE)
        for k in range(1, count + 1):
            reflect(state, self._cones, mirrored)
            if capped is not None:
                beyond = 2 * k * self._spans[capped] - state[:, capped]
                np.minimum(mirrored[:, capped], beyond, out=mirrored[:, capped])
            np.subtract(k * pull, mirrored @ self._normals, out=steps[:, :-1])
            if damping is not None:
                steps[:, :-1] *= damping
            if own is not None:
                own.correct(steps[:, :-1], k, count)
            steps[:, -1] = k
            if k < count:
                np.matmul(steps, self._lift, out=state)
                state -= mirrored
                state += anchor
        steps *= 1 / count
        actual = (0.5 * steps) @ self._lift
        state -= mirrored
        state *= 0.5 / count
        state += actual
        return state, steps[:, :-1], actual

    def _along(self, chosen: slice | Indices) -> Floats:
        slopes = self._costs.slopes[chosen]
        if self._curvature is not None:
            slopes = slopes + 2 * (self._curvature @ self._centre)
        return (slopes @ self._to_steps).astype(SINGLE)

    def _first_balance(self, fresh: Indices, slack: Floats) -> float:
        """The fresh costs have all joined with the same slacks and multipliers."""
        sample = fresh[:: 1 + len(fresh) // _BALANCE_SAMPLE]
        pressure = (self._iterates.multipliers[fresh[-1]] / self._weights) @ self._normals
        along, least = self._along(sample) + pressure, 0.0
        if self._costs.limits.size:
            costs, loose = self._costs[sample], self._layout.is_loose
            own = (self._iterates.own[sample, None] @ costs.normals)[:, 0]
            # The own rows will soon balance the loose columns.
            along = along + np.where(loose, -costs.slopes, own) @ self._to_steps
            # Other limits change the multipliers too, although these still balance the cost.
            least = float(np.linalg.norm(pressure)) * bool(self._layout.squares.start)
        lacking = np.maximum(row_lengths(along), least)
        ratios = np.linalg.norm(slack * self._weights) / lacking[lacking > 0]
        return float(_FIRST_BALANCE * _middle(ratios) if ratios.size else 0) or 1.0

    def _face_weights(self, slacks: Floats) -> Floats:
        """Weigh each face so that its slacks and multipliers are, over the batch, of one size."""
        lengths = self._faces.lengths
        dual = row_lengths(self._iterates.multipliers.T) * lengths
        slack = row_lengths(slacks.T) / lengths
        for cone in self._cones:
            dual[cone], slack[cone] = np.linalg.norm(dual[cone]), np.linalg.norm(slack[cone])
        dual *= dual > _NOISE * dual.max(initial=0)
        ratio = (_relative(dual) + _DUAL_FLOOR) / (_relative(slack) + _SLACK_FLOOR)
        ratio[np.isnan(ratio)] = 1
        return np.clip(np.sqrt(ratio), _LEAST_WEIGHT, _MOST_WEIGHT) / lengths

    def _orthonormal(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the normals in the new axes, and the map from their coordinates to steps."""
        faces, region = self._faces, self._faces.region
        height, plan = len(faces), region.equations
        part = faces.normals * weights[:height, None]
        gram = part.T @ part
        gram[region.walled, region.walled] += weights[height:] ** 2
        gram[np.diag_indices(len(gram))] += self._ridge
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
