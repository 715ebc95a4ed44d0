"""Linear pieces as one sparse LP, in which each piece has its own costs and limits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.answer import Duals
from pyomo_ulo.problem.matrices import compressed, dense, rescaled, rows_of, used_columns
from pyomo_ulo.problem.presolve.intervals import ROUNDING, entry_rows, linear_ranges
from pyomo_ulo.problem.presolve.propagation import propagate
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import Rows

#: Passes of propagation; it ends sooner once a pass closes no open side.
_MOST_PASSES = 10
#: The depth to which epigraph columns get bounds from each other.
_NESTING = 3
#: The most limits that differ, summed over the pieces; they are held dense.
_MOST_LIMITS = 20_000_000


def tighten(
    matrix: sparse.csr_array, limits: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Return the box that ``matrix @ x <= limits`` leaves of one, with few open sides."""
    lower, upper, continuous = lower.copy(), upper.copy(), np.zeros(len(lower), bool)
    for _ in range(_MOST_PASSES):
        before = np.isinf(lower).sum() + np.isinf(upper).sum()
        propagate(matrix, limits, lower, upper, continuous)
        if np.isinf(lower).sum() + np.isinf(upper).sum() in (0, before):
            break
    return lower, upper


def linear_pieces(problem: Problem) -> LinearPieces | None:
    """Drop integrality, and return None unless the rest is linear and small enough."""
    if problem.kind not in ("LP", "MILP") or not len(problem.lower):
        return None
    pieces = LinearPieces(_with_named_costs(problem))
    return pieces if problem.piece_count * len(pieces.varying) <= _MOST_LIMITS else None


def _with_named_costs(problem: Problem) -> Problem:
    """Where each alternative names its cost by a row such as ``z >= cost``, put that row into its
    objective, with the multiplier that cancels z. Whatever the model, that is a relaxation."""
    own, parts, shared = problem.own, problem.parts, int(problem.own_start[0])
    if not len(own) or len(problem.choices.held) != 1 or parts.linear[1:].nnz:
        return problem
    matrix, cost = own.functions.linear, dense(parts.matrix[:1])[0]
    named = (cost != 0) & (np.bincount(matrix.indices, minlength=len(cost)) == len(parts) - 1)
    named &= np.isinf(np.where(cost > 0, problem.lower, problem.upper)) | (np.sum(cost != 0) == 1)
    named[used_columns(rows_of(problem.rows.functions.matrix, np.arange(shared)))] = False
    if named.sum() != 1:
        return problem
    entries = np.flatnonzero(named[matrix.indices])
    rows, weights = entry_rows(matrix)[entries], -cost[named] / matrix.data[entries]
    limits = np.where(weights > 0, own.upper[rows], own.lower[rows])
    if np.isinf(limits).any() or np.any(problem.own_part[rows] != np.arange(1, len(parts))):
        return problem
    moved, kept = rescaled(matrix[rows], weights), np.ones(len(problem.rows))
    kept[shared + rows] = 0
    rest = rescaled(problem.rows.functions.linear, kept).copy()
    rest.eliminate_zeros()
    sides = np.where(kept, problem.rows.lower, -np.inf), np.where(kept, problem.rows.upper, np.inf)
    terms = np.append(0, weights * limits)
    return replace(
        problem,
        parts=replace(parts, matrix=sparse.vstack([parts.linear[:1], moved], "csr")),
        constants=problem.constants - terms - ROUNDING * np.abs(terms),
        rows=Rows(replace(problem.rows.functions, matrix=rest), *sides, problem.rows.units),
    )


class LinearPieces:
    """Minimise a piece's cost over ``lower <= [matrix @ x, x] <= upper``, in all columns.

    An own row is a limit on a column if it has one entry, and otherwise on a row of the matrix,
    which it shares with all own rows that have the same entries.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, rows, shared = problem, problem.rows, int(problem.own_start[0])
        own, width = problem.own.functions.linear, len(problem.lower)
        single = np.diff(own.indptr) == 1
        distinct, places = _distinct(own[np.flatnonzero(~single)])
        self.matrix = compressed(rows_of(rows.functions.matrix, np.arange(shared)))
        if distinct.shape[0]:
            self.matrix = sparse.vstack([self.matrix, distinct], "csr")
        self.height, free = self.matrix.shape[0], np.full(distinct.shape[0], np.inf)
        self.lower = np.concatenate([rows.lower[:shared], -free, problem.lower])
        self.upper = np.concatenate([rows.upper[:shared], free, problem.upper])
        self.width, costs = width, problem.parts.operand
        self._root, self._options = dense(costs[:1]), costs[1:]

        #: What each own row limits, and its limits.
        self._places, entries = np.zeros(len(single), np.int64), own.indptr[:-1][single]
        self._places[~single], self._places[single] = (
            shared + places,
            self.height + own.indices[entries],
        )
        slopes = np.ones(len(single))
        slopes[single] = own.data[entries]
        ends = np.sort([problem.own.lower / slopes, problem.own.upper / slopes], axis=0)
        rounded = np.abs(slopes) != 1
        ends[:, rounded] = np.nextafter(ends[:, rounded], [[-np.inf], [np.inf]])
        self._ends = ends
        #: The rows, and then the columns, whose limits differ between pieces.
        self.varying, self._slots = np.unique(self._places, return_inverse=True)

    def limits(self, pieces: Indices) -> tuple[Floats, Floats]:
        """Return the lower and upper limits of what is ``varying``, a row for each piece."""
        low, high = (np.tile(side[self.varying], len(pieces)) for side in (self.lower, self.upper))
        if self.varying.size:
            chosen, starts = self.problem.selection[pieces], self.problem.own_start
            own = spans(starts, chosen.indices) - starts[0]
            piece = np.repeat(entry_rows(chosen), np.diff(starts)[chosen.indices])
            places = piece * len(self.varying) + self._slots[own]
            np.maximum.at(low, places, self._ends[0][own])
            np.minimum.at(high, places, self._ends[1][own])
        shape = len(pieces), len(self.varying)
        return low.reshape(shape), high.reshape(shape)

    def costs(self, pieces: Indices) -> tuple[Floats, Floats]:
        """Return the pieces' slopes, a row each, and their constants."""
        chosen = self.problem.selection[pieces]
        slopes = dense(chosen[:, 1:] @ self._options)
        slopes += self._root
        return slopes, chosen @ self.problem.constants

    def multipliers(self, piece: int, duals: Duals | None, rows: Indices) -> Floats:
        """Return the dual value of each row, given those of a solve over some lazy rows."""
        problem, result = self.problem, np.zeros(self.height + self.width)
        if duals is not None:
            result[rows], result[problem.lazy_count : problem.own_start[0]] = (
                duals.lazy,
                duals.basic,
            )
            if duals.own.size:
                parts = problem.selection[[piece]].indices
                own = spans(problem.own_start, parts) - problem.own_start[0]
                np.add.at(result, self._places[own], duals.own)
        return result[: self.height]

    def box(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return bounds on the columns within which every piece has its minimum, given the
        ``limits`` of all pieces."""
        loosest, tightest = ([side.copy() for side in (self.lower, self.upper)] for _ in range(2))
        loosest[0][self.varying], loosest[1][self.varying] = low.min(axis=0), high.max(axis=0)
        tightest[0][self.varying], tightest[1][self.varying] = low.max(axis=0), high.min(axis=0)
        columns = slice(self.height, None)
        lower, upper = tighten(*self._one_sided(*loosest), *(side[columns] for side in loosest))
        matrix, limits = self._one_sided(*tightest)
        if (private := self.problem.shared_width) < self.width:
            # Such a column is in the rows of one part, and other pieces may put it anywhere.
            for _ in range(_NESTING):
                implied = lower.copy(), upper.copy()
                propagate(matrix, limits, *implied, np.zeros(self.width, bool))
                lower[private:], upper[private:] = implied[0][private:], implied[1][private:]
        parts = self.problem.parts.matrix
        cheap = dense(parts.min(axis=0)).ravel() >= 0, dense(parts.max(axis=0)).ravel() <= 0
        reach = _needed(matrix, limits, lower, upper, tightest[0][columns])
        upper = np.where(cheap[0], np.fmin(upper, reach), upper)
        reach = _needed(-matrix, limits, -upper, -lower, -tightest[1][columns])
        return np.where(cheap[1], np.fmax(lower, -reach), lower), upper

    def _one_sided(self, lower: Floats, upper: Floats) -> tuple[sparse.csr_array, Floats]:
        capped, floored = (np.flatnonzero(np.isfinite(s[: self.height])) for s in (upper, lower))
        matrix = sparse.vstack([self.matrix[capped], -self.matrix[floored]], "csr")
        return matrix, np.append(upper[capped], -lower[floored])


def _needed(
    matrix: sparse.csr_array, limits: Floats, lower: Floats, upper: Floats, floor: Floats
) -> Floats:
    """Return the value of each column from which every row that it helps holds throughout the box.

    If the column never earns anything, lowering it to there costs nothing and breaks nothing.
    """
    helps = matrix.data < 0
    excess = linear_ranges(matrix, lower, upper)[1] - limits + ROUNDING * np.abs(limits)
    steps = np.zeros(len(lower))
    np.maximum.at(
        steps, matrix.indices[helps], excess[entry_rows(matrix)[helps]] / -matrix.data[helps]
    )
    with np.errstate(invalid="ignore"):
        needed = np.maximum(lower + steps + ROUNDING * (np.abs(lower) + steps), floor)
    return np.where(np.isnan(needed), np.inf, needed)


def _distinct(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Indices]:
    """Return rows of a matrix, few of them equal, and the place of each of its own among them."""
    if not matrix.shape[0]:
        return matrix, NO_ROWS
    keys = matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    if (matrix[first[places]] != matrix).nnz:
        return matrix, np.arange(matrix.shape[0])
    return matrix[first], places
