"""Screening by the primal-dual hybrid gradient method, with reflection and Halpern's anchor.

An iteration is two sparse products and needs no factorisation, so the columns may be many. It
runs in single precision and proves nothing; ``duality`` does.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.answer import Answer
from pyomo_ulo.problem.matrices import per_row, rescaled, row_lengths
from pyomo_ulo.search.memory import Archive, Record
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.screening.batch import PieceBatch
from pyomo_ulo.search.screening.sparse.duality import SparseCertifier
from pyomo_ulo.threads import Threads, blocks

_SINGLE = np.float32
_ITERATIONS = 24
#: The sizes of the batch. A block that iterates together has about so many entries, for the cache.
_FIRST_SIZE, _LARGEST_SIZE, _BLOCK_ENTRIES, _LEAST_BLOCK = 8, 32, 60_000, 4
#: A round moves only the likeliest columns, a few and so many for each row, if that is under half.
_FEW_COLUMNS, _COLUMNS_A_ROW = 200, 6
#: The entries of the slopes that are bounded together.
_BOUNDED_ENTRIES = 500_000
#: Passes that bring the largest entry of each row and column near 1.
_EQUILIBRATIONS = 3
#: The share of the longest step that is safe.
_STEP = 0.99
#: A piece's balance moves by this power of what its last round suggests, up to the next factor.
_DAMPING, _MOST_CHANGE = 0.5, 4.0

#: A scaled matrix, and the factors of its rows and of its columns.
_Scaled = tuple[sparse.csr_array, Floats, Floats]


class SparseBatch(PieceBatch):
    """Linear pieces over all rows, which may differ in their costs and in their limits."""

    def __init__(
        self, certifier: SparseCertifier, solved: tuple[int, Answer, Indices], threads: Threads
    ) -> None:
        """Pieces start from one that was ``solved``, with its answer and its lazy rows."""
        super().__init__(threads, _FIRST_SIZE, _LARGEST_SIZE)
        self._certifier, self._lp = certifier, certifier.pieces
        self.recentre(*solved)
        height, width = self._lp.height, self._lp.width
        #: A row for each piece. The balance is the size of multiplier that is worth a unit of x.
        self._state = Record(
            NO_ROWS,
            NO_ROWS,
            np.zeros((0, height), _SINGLE),
            np.zeros((0, width), _SINGLE),
            np.zeros((0, 0)),
            np.zeros(0),
        )
        self._values = np.zeros(0)
        self._resumed: dict[int, Record] = {}
        self._balance = np.nan
        likeliest = _FEW_COLUMNS + _COLUMNS_A_ROW * height
        self._moving = likeliest if 2 * likeliest < width else width

    def recentre(self, piece: int, answer: Answer, rows: Indices) -> None:
        self._origin = self.record_of(piece, answer, rows, np.array([piece]))
        self._origin.points = self._lp.problem.complete(answer.point)[None]

    def record(self) -> Record:
        return self._state.take(np.ones(len(self), bool))

    def record_of(self, piece: int, answer: Answer, rows: Indices, pieces: Indices) -> Record:
        multipliers = self._lp.multipliers(piece, answer.duals, rows)
        return Record(pieces, NO_ROWS, multipliers[None], np.zeros((1, 0)), np.zeros((1, 0)))

    def bounds(self, record: Record, run: Run[Any]) -> Floats:
        certifier, pieces = self._certifier, record.pieces

        def bound(block: slice) -> Floats:
            run.budget.check()
            own = slice(None) if record.is_shared else block
            return certifier.bounds(pieces[block], record.multipliers[own])

        self.work += certifier.work(len(pieces), len(record.multipliers))
        size = 1 + _BOUNDED_ENTRIES // (certifier.changing if record.is_shared else self._lp.width)
        return np.concatenate(self.threads.map(bound, blocks(len(pieces), size + 1)))

    def recall(self, archive: Archive) -> list[Record]:
        height, width = self._lp.height, self._lp.width
        fitting = [record for record in archive.records() if record.multipliers.shape[1] == height]
        return [each for each in fitting if each.is_shared or each.points.shape[1] == width]

    def resume(self, records: list[Record]) -> None:
        self._resumed = {piece: record for record in records for piece in record.pieces.tolist()}

    def advance(self) -> Floats:
        size = max(_LEAST_BLOCK, _BLOCK_ENTRIES // (self._moving + self._lp.height))
        iterate = partial(self._iterate, self._scaled)
        bounds = np.concatenate(self.threads.map(iterate, blocks(len(self), size)))
        self._balance = float(np.median(self._state.balances))
        self.useful = bool(np.isfinite(bounds).any() or not self.ages.any())
        return bounds

    def round_work(self) -> float:
        lp, count = self._lp, len(self)
        entries = lp.matrix.nnz * self._moving // lp.width
        iterating = work.gradient_steps(
            (count + 1) * (_ITERATIONS + 4), entries, lp.height, self._moving
        )
        return iterating + 2 * self._certifier.work(count, count)

    def estimates(self) -> Floats:
        return self._values

    def _start(self, pieces: Indices) -> None:
        state, origin = self._state, self._origin
        starts = [
            self._resumed[k].take(self._resumed[k].pieces == k) if k in self._resumed else origin
            for k in pieces.tolist()
        ]
        balances = [self._balance if each is origin else each.balances[0] for each in starts]
        self._state = Record(
            np.append(state.pieces, pieces),
            NO_ROWS,
            np.vstack([state.multipliers, *(each.multipliers for each in starts)], dtype=_SINGLE),
            np.vstack([state.points, *(each.points for each in starts)], dtype=_SINGLE),
            np.zeros((len(state.pieces) + len(pieces), 0)),
            np.append(state.balances, balances),
        )
        self._values = np.append(self._values, np.full(len(pieces), np.inf))

    def _keep(self, kept: Mask) -> None:
        self._state, self._values = self._state.take(kept), self._values[kept]

    @cached_property
    def _scaled(self) -> _Scaled:
        return _scaled(self._lp.matrix)

    def _iterate(self, whole: _Scaled, block: slice) -> Floats:
        """Advance some pieces by a round, and return their bounds."""
        state, lp = self._state, self._lp
        pieces, points, balance = state.pieces[block], state.points[block], state.balances[block]
        slopes, constants = lp.costs(pieces)
        with np.errstate(all="ignore"):
            moving: Indices | slice = slice(None)
            matrix, rows, columns = whole
            values = (matrix @ _across(points, 1 / columns)).T / rows
            if self._moving < lp.width:
                moving = self._likeliest(whole, block, slopes)
                matrix, rows, columns = _scaled(lp.matrix[:, moving])
            lower, upper = (
                (
                    _across(on_rows - values, rows),
                    _across(on_columns - points[:, moving], 1 / columns),
                )
                for on_rows, on_columns in self._limits(pieces, moving)
            )
            start = _across(state.multipliers[block], 1 / rows)
            if (fresh := np.isnan(balance)).any():
                ratio = row_lengths(start.T) / row_lengths(points[:, moving] / columns)
                balance[fresh] = np.where(np.isfinite(ratio) & (ratio > 0), ratio, 1)[fresh]
            share = (1 / balance).astype(_SINGLE)
            cost, start = _across(slopes[:, moving], columns) * share, start * share
            step, dual = _halpern(matrix, cost, start, lower, upper)
            points[:, moving] += step.T * columns.astype(_SINGLE)
            state.multipliers[block] = (dual / share).T * rows
            misfit = np.nan_to_num(row_lengths((dual - start).T) / row_lengths(step.T), nan=1)
            balance *= np.clip(misfit**_DAMPING, 1 / _MOST_CHANGE, _MOST_CHANGE)
            self._values[block] = np.einsum("ij,ij->i", slopes, points) + constants
        return self._certifier.bounds(pieces, state.multipliers[block])

    def _likeliest(self, whole: _Scaled, block: slice, slopes: Floats) -> Indices:
        """Return the columns that are off their bounds, or whose slopes hold them there least."""
        certifier, points = self._certifier, self._state.points[block]
        matrix, rows, columns = whole
        reduced = np.multiply(slopes, columns, dtype=_SINGLE)
        reduced -= (matrix.T @ _across(self._state.multipliers[block], 1 / rows)).T
        low, high = certifier.lower.astype(_SINGLE), certifier.upper.astype(_SINGLE)
        hold = np.where(points.max(axis=0) <= low, reduced.min(axis=0), -np.inf)
        hold = np.where(points.min(axis=0) >= high, -reduced.max(axis=0), hold)
        hold[low == high], hold[certifier.bounded] = np.inf, -np.inf
        count = max(self._moving, int(np.sum(hold < 0)))
        return np.sort(np.argpartition(hold, count - 1)[:count])

    def _limits(self, pieces: Indices, moving: Indices | slice) -> Iterator[tuple[Floats, Floats]]:
        """Yield the lower limits of the rows and of the moving columns, and then the upper ones."""
        certifier, lp, own = self._certifier, self._lp, self._certifier.own_rows
        places = np.searchsorted(np.arange(lp.width)[moving], certifier.bounded)
        sides = (
            (lp.lower, certifier.lower, certifier.low),
            (lp.upper, certifier.upper, certifier.high),
        )
        for shared, box, varying in sides:
            on_rows = np.tile(shared[: lp.height], (len(pieces), 1))
            on_columns = np.tile(box[moving].astype(_SINGLE), (len(pieces), 1))
            on_rows[:, lp.height - own :], on_columns[:, places] = np.hsplit(varying[pieces], [own])
            yield on_rows, on_columns


def _scaled(matrix: sparse.csr_array) -> _Scaled:
    """Dividing by the roots of the rows' and columns' sums, which is Pock and Chambolle's rule,
    leaves a norm of at most 1."""
    rows, columns = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for reduce in [np.maximum] * _EQUILIBRATIONS + [np.add]:
        sizes, of_columns = np.abs(rescaled(matrix, rows, columns).data), 0 * columns
        of_rows = per_row(reduce, matrix, sizes, 0.0)
        reduce.at(of_columns, matrix.indices, sizes)
        rows = rows / np.sqrt(np.where(of_rows > 0, of_rows, 1))
        columns = columns / np.sqrt(np.where(of_columns > 0, of_columns, 1))
    return rescaled(matrix, _STEP * rows, columns).astype(_SINGLE), _STEP * rows, columns


def _across(values: Floats, factors: Floats) -> Floats:
    """Return scaled values with a column for each piece, as sparse products want them."""
    return np.multiply(values.T, factors[:, None], dtype=_SINGLE, order="C")


def _halpern(
    matrix: sparse.csr_array,
    cost: Floats,
    anchor: Floats,
    lower: tuple[Floats, Floats],
    upper: tuple[Floats, Floats],
) -> tuple[Floats, Floats]:
    """Return the step and the multipliers, given the limits of the rows and of the columns.

    Those are measured from the start, so that anchoring the step there is one product.
    """
    across, x, y = matrix.T, np.zeros_like(cost), anchor
    for k in range(1, _ITERATIONS + 1):
        step = across @ y
        step -= cost
        step += x
        np.minimum(np.maximum(step, lower[1], out=step), upper[1], out=step)
        np.subtract(step, x, out=x)
        x += step
        slack = matrix @ x
        slack -= y
        dual = np.minimum(np.maximum(slack, lower[0]), upper[0])
        dual -= slack
        x *= (weight := k / (k + 1))
        y = weight * (dual + dual - y - anchor) + anchor
    return step, dual
