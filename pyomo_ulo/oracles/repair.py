"""Make a point feasible without a solve, where the model has slack variables."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats
from pyomo_ulo.oracles.problem import Problem


class Repair:
    """Moves columns that no row or bound resists: epigraph and penalised slack variables.

    It gives a run a feasible point from its first relaxed solve.
    """

    def __init__(self, problem: Problem) -> None:
        self._lazy = problem.lazy
        lower, upper, integer = problem.bounds
        may_rise, may_fall = np.isinf(upper) & ~integer, np.isinf(lower) & ~integer
        for rows in (problem.lazy, problem.basic):
            functions = rows.functions
            linear = functions.linear
            capped, floored = np.isfinite(rows.upper), np.isfinite(rows.lower)
            up, down = (
                sparse.csr_array((side, linear.indices, linear.indptr), linear.shape)
                for side in (linear.data > 0, linear.data < 0)
            )
            may_rise &= ~(capped @ up | floored @ down)
            may_fall &= ~(floored @ up | capped @ down)
            curved = [c for tape in functions.tapes.values() for c in tape.columns.values()]
            for columns in (functions.factor.indices, curved):
                may_rise[columns] = may_fall[columns] = False
        self._direction = np.where(may_rise, 1.0, -1.0 * may_fall)
        linear = self._lazy.functions.linear
        entries = np.flatnonzero((may_rise | may_fall).take(linear.indices))
        row = np.searchsorted(linear.indptr, entries, side="right") - 1
        self._column = np.zeros(len(self._lazy), np.int64)
        self._slope = np.zeros(len(self._lazy))
        self._column[row], self._slope[row] = linear.indices[entries], np.abs(linear.data[entries])

    def __call__(self, point: Floats) -> Floats | None:
        """Return the point with its violated lazy rows mended, or None if one cannot be."""
        excess = self._lazy.excess(point)
        violated = np.flatnonzero(excess > 0)
        if not (self._slope[violated].all() and np.isfinite(excess[violated]).all()):
            return None
        step = np.zeros(len(point))
        np.maximum.at(step, self._column[violated], excess[violated] / self._slope[violated])
        return point + self._direction * step
