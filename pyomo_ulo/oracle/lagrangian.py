"""What a subsolver's multipliers prove about a convex subproblem, worked out from its data.

Add to the objective each row times its multiplier m, which is positive on an upper bound. Replace
each curved term by a linear one below it, with slopes v for its residuals r:

    m |r|**2 >= v @ r - |v|**2 / (4 m),        m |r| >= v @ r  if |v| <= m.

The result is linear, and at most the objective at every feasible point. So its least value within
the columns' bounds is a lower bound. Without the objective, a positive one proves infeasibility.

Where a column has no bound, its coefficient must vanish. That is judged against the terms that
were added up in this one column, so it does not depend on units, and the bound is exact for data
that differ from the problem's by that share.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.answer import Duals
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.matrices import Matrix, compressed, is_dense, operand
from pyomo_ulo.problem.problem import Piece
from pyomo_ulo.problem.rows import SizedMatrix
from pyomo_ulo.problem.scaling import NOISY_COST

#: A coefficient has vanished if it is this share of its terms: with no bound ahead, and with one.
_RESIDUAL, _BOUNDED_RESIDUAL = 1e-8, 1e-11
#: What adding up terms can lose, as a share of their sizes.
_ROUNDING = 4e-15
#: The most that a bound gains from that doubt, relative to the value or to 1.
_MOST_LIFT = 5e-7
#: A contradiction must exceed this share of its terms.
_MARGIN = 1e-12
#: Multipliers below these shares of the largest are likely noise: of a pivoting solver, and of
#: an interior-point one.
_NOISY_MULTIPLIERS = 1e-13, 1e-9
#: Corrections of the multipliers; the steps and the tolerance of the least-squares solver in each.
_CORRECTIONS, _STEPS, _AIM = 3, 400, 1e-12
#: A multiplier that a correction shrinks to this share was meant to be 0.
_CANCELLED = 1e-4
#: If less than this share of the rows has a multiplier, the others are not read.
_FEW_ROWS = 0.2
#: A norm's slopes this near their limit can only turn, or grow with the multiplier.
_AT_LIMIT = 0.999


@dataclass(eq=False)
class _Minorant:
    """The linear function below the objective that some multipliers give."""

    multipliers: Floats
    #: The linear function's least value, and its value at the point.
    bound: float
    at_point: float
    #: The size of all that was added up for it.
    size: float
    #: Its coefficients, and for each the sum of the sizes of its terms.
    residual: Floats
    terms: Floats
    #: What each column costs the bound.
    loss: Floats


class Lagrangian:
    """The multipliers are those of the rows that have one, followed by all slopes."""

    def __init__(
        self, core: Core, piece: Piece, rows: Indices, duals: Duals, point: Floats
    ) -> None:
        self._core, self._piece, self._point = core, piece, point
        self._scale = np.maximum(core.units(piece), np.abs(point))
        given = [duals.lazy, duals.basic, duals.own]
        if duals.slopes is None and np.count_nonzero(duals.lazy) < _FEW_ROWS * len(rows):
            rows, given[0] = rows[duals.lazy != 0], duals.lazy[duals.lazy != 0]
        self._rows = rows
        blocks = [block for block in core.blocks(piece, rows) if len(block)]
        self._lower = np.concatenate([np.zeros(0), *(block.lower for block in blocks)])
        self._upper = np.concatenate([np.zeros(0), *(block.upper for block in blocks)])
        self._count = len(self._lower)
        self._terms = [block.terms for block in blocks]
        #: For each slope: its row, which is ``_count`` for the objective, and its offset.
        owners: list[Indices] = [NO_ROWS]
        offsets: list[Floats] = [np.zeros(0)]
        first = 0
        for block in blocks:
            if len(block.functions.offset):
                self._terms.append(SizedMatrix(block.functions.factor))
                owners.append(first + block.functions.owner)
                offsets.append(block.functions.offset)
            first += len(block)
        if piece.factor is not None:
            self._terms.append(SizedMatrix(piece.factor))
            owners.append(np.full(len(piece.offset), first))
            offsets.append(piece.offset)
        self._owner, self._offset = np.concatenate(owners), np.concatenate(offsets)
        self._is_norm = np.concatenate([*(block.functions.is_norm for block in blocks), [False]])
        self._matrices: list[Matrix] = [each.matrix for each in self._terms]
        self._given = self._with_slopes(-np.concatenate(given), duals.slopes)

    def lower_bound(self, wanted: float, value: float) -> float:
        """Return the best bound found; the search for one ends at ``wanted``.

        A bound that misses ``value`` only by its own rounding is that value.
        """
        best = -math.inf
        for trial in self._trials(lambda trial: max(0.0, trial.at_point - wanted)):
            rounding = _ROUNDING * trial.size
            lifted = trial.bound + min(rounding, _MOST_LIFT * max(1.0, abs(value)))
            best = max(best, trial.bound - rounding)
            if lifted >= wanted:
                return max(best, min(lifted, value))
        return best

    def contradiction(self, share: float) -> Indices | None:
        """Return the lazy rows in a proof that the rows cannot hold, even if each may be missed
        by this share of its tolerance; or None. The piece must be zero."""
        blocks = self._core.blocks(self._piece, self._rows)
        slack = share * np.concatenate([block.gauge.tolerance for block in blocks])
        for trial in self._trials(lambda _: math.inf):
            if trial.bound > _MARGIN * trial.size + np.abs(trial.multipliers[: len(slack)]) @ slack:
                return self._rows[trial.multipliers[: len(self._rows)] != 0]
        return None

    def _trials(self, spare: Callable[[_Minorant], float]) -> Iterator[_Minorant]:
        """Any multipliers give a valid bound, so poor ones may be mended by any means."""
        # A ball has no linear terms, so a curved row weighs as much as its slopes.
        in_rows = self._owner < self._count
        reach = np.concatenate([np.zeros(0), *(each.sizes @ self._scale for each in self._terms)])
        # A residual that is a constant, as of a fixed variable, can be all of a contradiction.
        reach[self._count :] += np.abs(self._offset) * (reach[self._count :] == 0)
        weight = np.abs(self._given) * reach
        np.maximum.at(weight, self._owner[in_rows], weight[self._count :][in_rows])
        largest = max(weight.max(initial=0.0), (np.abs(self._piece.cost) * self._scale).max())
        starts = []
        for share in _NOISY_MULTIPLIERS:
            starts.append(self._evaluate(self._given * (weight > share * largest)))
            yield starts[-1]
        yield self._evaluate(self._given)
        yield self._evaluate(0 * self._given)
        for trial in starts:
            open_columns = np.zeros(len(self._point), bool)
            for _ in range(_CORRECTIONS if trial.multipliers.any() else 0):
                open_columns |= self._open_columns(trial, spare(trial))
                trial = self._evaluate(self._corrected(trial, open_columns))
                yield trial

    def _with_slopes(self, multipliers: Floats, slopes: Floats | None) -> Floats:
        """Where the subsolver gives no slopes, they are those of the tangents at the point."""
        if not len(self._owner):
            return np.nan_to_num(multipliers)
        residuals = self._residuals
        weight = np.append(multipliers, 1.0)
        length = np.where(self._is_norm, self._lengths(residuals), 0.5)
        tangents = residuals * (weight / np.where(length > 0, length, 1))[self._owner]
        if slopes is not None:
            tangents[: len(slopes)] = slopes
        return np.nan_to_num(np.append(multipliers, tangents))

    def _lengths(self, slopes: Floats) -> Floats:
        return np.sqrt(np.bincount(self._owner, slopes**2, self._count + 1))

    def _evaluate(self, multipliers: Floats) -> _Minorant:
        piece, point, count = self._piece, self._point, self._count
        side = np.where(multipliers[:count] > 0, self._upper, self._lower)
        usable = np.isfinite(side)
        weights = multipliers[:count] * usable
        constants = [-weights[usable] * side[usable], [piece.constant]]
        multipliers, slopes = weights, multipliers[count:]
        if len(slopes):
            weights, length = np.append(weights, 1.0), self._lengths(slopes)
            over = self._is_norm & (length > weights)
            slopes = (
                slopes * np.divide(weights, length, 1.0 * (weights > 0), where=over)[self._owner]
            )
            squared = ~self._is_norm & (weights > 0)
            constants += [slopes * self._offset, -(length[squared] ** 2) / (4 * weights[squared])]
            multipliers = np.append(multipliers, slopes)
        residual, terms, first = piece.cost, np.abs(piece.cost), 0
        noise = NOISY_COST * np.minimum(terms.max(), (terms * self._scale).max() / self._scale)
        allowed = np.minimum(terms, noise)
        for each in self._terms:
            some = multipliers[first : (first := first + each.matrix.shape[0])]
            residual = residual + each.across @ some
            terms = terms + each.sizes_across @ np.abs(some)
        lower, upper, _ = self._core.bounds
        end = np.where(residual > 0, lower, upper)
        allowed = np.where(np.isinf(end), _RESIDUAL * terms + allowed, _BOUNDED_RESIDUAL * terms)
        pressed = np.flatnonzero(np.abs(residual) > allowed)
        # What is left of a vanished coefficient is charged for a move as large as the point.
        loss = np.abs(residual * point)
        loss[pressed] = residual[pressed] * (point - end)[pressed]
        parts = np.concatenate([*constants, residual * point])
        at_point, size = float(parts.sum()), float(np.abs(parts).sum() + terms @ np.abs(point))
        bound = at_point - float(loss.sum())
        bound = bound if math.isfinite(bound) else -math.inf
        return _Minorant(multipliers, bound, at_point, size, residual, terms, loss)

    def _open_columns(self, trial: _Minorant, spare: float) -> Mask:
        """Return the columns whose coefficient should be 0, as no near bound takes it up."""
        lower, upper, _ = self._core.bounds
        inside = np.minimum(self._point - lower, upper - self._point) > _RESIDUAL * self._scale
        costly = ~(trial.loss <= spare / len(lower)) | np.isinf(trial.loss)
        return costly | (inside & (np.abs(trial.residual) <= _CANCELLED * trial.terms))

    def _corrected(self, trial: _Minorant, columns: Mask) -> Floats:
        """Cancel some coefficients by the least relative change of the multipliers."""
        count, owner, old = self._count, self._owner, trial.multipliers
        weights, slopes = np.append(old[:count], 1.0), old[count:]
        length = self._lengths(slopes)
        typical = length / np.sqrt(np.maximum(1, np.bincount(owner, None, count + 1)))
        typical[count] = max(typical[count], math.sqrt(_RESIDUAL * trial.size))
        freedom = np.abs(old)
        freedom[count:] = np.maximum(freedom[count:], typical[owner])
        # A row's slopes move with its multiplier.
        along = slopes / np.where(weights > 0, weights, np.inf)[owner] * (owner < count)
        at_limit = self._is_norm & (length >= _AT_LIMIT * weights) & (length > 0)
        outward = slopes / np.where(at_limit, length, np.inf)[owner]

        def turned(change: Floats) -> Floats:
            return change - outward * np.bincount(owner, outward * change, count + 1)[owner]

        def change_of(steps: Floats) -> Floats:
            change = steps * freedom
            change[count:] = turned(change[count:]) + along * np.append(change[:count], 0)[owner]
            return change

        matrix, reach = self._stacked, freedom @ self._stacked_sizes
        scale = columns / np.where(reach > 0, reach, np.inf)

        def transposed(values: Floats) -> Floats:
            pull = matrix @ (values * scale)
            pull[:count] += np.bincount(owner, along * pull[count:], count + 1)[:count]
            pull[count:] = turned(pull[count:])
            return pull * freedom

        across = matrix.T
        effect = LinearOperator(
            (len(scale), len(old)),
            lambda s: scale * (across @ change_of(s)),
            transposed,
            dtype=float,
        )
        steps = lsmr(effect, -scale * trial.residual, _RESIDUAL, _AIM, _AIM, maxiter=_STEPS)[0]
        new = old + change_of(steps)
        return np.where(np.abs(new) > _CANCELLED * np.abs(old), new, 0.0)

    @property
    def _residuals(self) -> Floats:
        heights = np.cumsum([matrix.shape[0] for matrix in self._matrices])
        factors = [m for m, end in zip(self._matrices, heights, strict=True) if end > self._count]
        return np.concatenate([factor @ self._point for factor in factors]) + self._offset

    @cached_property
    def _stacked(self) -> Matrix:
        if all(map(is_dense, self._matrices)):
            return np.vstack([np.zeros((0, len(self._point))), *self._matrices])
        return operand(sparse.vstack(list(map(compressed, self._matrices)), "csr"))

    @cached_property
    def _stacked_sizes(self) -> Matrix:
        return abs(self._stacked)
