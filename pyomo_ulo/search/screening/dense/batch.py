"""The open pieces that iterate together."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.search.memory import Record
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.screening.dense.certificate import Certifier
from pyomo_ulo.search.screening.dense.splitting import Splitting
from pyomo_ulo.threads import Threads

#: Iterations in a round. Most pieces are far from the best, so their first round is shorter.
ITERATIONS, _FIRST_ITERATIONS = 20, 8
#: Rounds after which a piece that is still open is left to the subsolver.
PATIENCE = 32
#: The batch starts small, while the faces and the incumbent are poor, and then grows.
_FIRST_SIZE, LARGEST_SIZE, _GROWTH = 48, 512, 3
#: It grows when a round has left less than this share of it open, or some have had so many rounds.
_GROWS_BELOW, _RIPE = 0.7, 2


class Batch:
    """Pieces join in the order of their promise, and leave when closed or out of patience."""

    def __init__(self, splitting: Splitting, start: tuple[Floats, Indices, Floats]) -> None:
        """New pieces start from a point, and some faces with their multipliers."""
        self.splitting = splitting
        self._relaxation = splitting.faces.region.relaxation
        self._start = start
        self.pieces: Indices = NO_ROWS
        self.costs = self._relaxation.costs(NO_ROWS)
        #: How many rounds each piece has had. The older ones come first.
        self.ages: Indices = NO_ROWS
        self._tried: Indices = NO_ROWS
        self._size, self._filled = _FIRST_SIZE, 0

    def __len__(self) -> int:
        return len(self.pieces)

    def refill(self, waiting: Indices) -> None:
        if len(self) < _GROWS_BELOW * self._filled or (len(self) and self.ages[0] >= _RIPE):
            self._size = min(_GROWTH * self._size, LARGEST_SIZE)
        untried = waiting[~np.isin(waiting, self._tried, kind="table")]
        if (new := untried[: max(0, self._size - len(self))]).size:
            point, faces, multipliers = self._start
            self._admit(new, point[None], self.splitting.faces.adopt(faces, multipliers[None]))
        self._filled = len(self)

    def resume(self, records: list[Record]) -> None:
        """Take in pieces where an earlier search left them."""
        adopt = self.splitting.faces.adopt
        parts = [(r.pieces, r.points, adopt(r.faces, r.multipliers), r.balances) for r in records]
        self._admit(*map(np.concatenate, zip(*parts, strict=True)))

    def record(self) -> Record:
        splitting = self.splitting
        state = splitting.dual.copy(), splitting.points.copy(), splitting.balance.copy()
        return Record(self.pieces, splitting.faces.indices, *state)

    def _admit(
        self, pieces: Indices, points: Floats, dual: Floats, balance: Floats | float = np.nan
    ) -> None:
        costs = self._relaxation.costs(pieces)
        self.splitting.add(costs.slopes, points, dual, balance)
        self.pieces, self._tried = np.append(self.pieces, pieces), np.append(self._tried, pieces)
        self.costs = self.costs.followed_by(costs)
        self.ages = np.append(self.ages, np.zeros(len(pieces), np.int64))

    def drop_closed(self, run: Run[Any]) -> None:
        kept = ~run.settled[self.pieces] & (run.bounds[self.pieces] < run.threshold)
        if not (kept := kept & (self.ages < PATIENCE)).all():
            self.splitting.keep(kept)
            self.pieces, self.costs, self.ages = (
                self.pieces[kept],
                self.costs[kept],
                self.ages[kept],
            )

    def estimates(self) -> Floats:
        return self.splitting.values() + self.costs.constants

    def plan(self) -> list[tuple[slice, int]]:
        """Return the blocks of the next round, with the iterations of each."""
        old, splitting = int(np.count_nonzero(self.ages)), self.splitting
        if old == len(self) or (not self.ages.any() and len(self._tried) <= _FIRST_SIZE):
            old = len(self)
        return [
            (slice(first + block.start, first + block.stop), iterations)
            for first, count, iterations in [
                (0, old, ITERATIONS),
                (old, len(self) - old, _FIRST_ITERATIONS),
            ]
            if count
            for block in splitting.blocks(count)
        ]

    def advance(self, certifier: Certifier, threads: Threads) -> Floats:
        """Iterate, and return the bounds that the multipliers then prove."""
        splitting = self.splitting
        axes = splitting.restart()

        def advance(step: tuple[slice, int]) -> Floats:
            block, costs = step[0], self.costs[step[0]]
            products = splitting.iterate(axes, *step)
            bounds = certifier.bounds(splitting.dual[block], costs, splitting.points[block])
            splitting.rebalance(block, products, bounds - costs.constants)
            return bounds

        bounds = np.concatenate(threads.map(advance, self.plan()))
        self.ages = self.ages + 1
        # The batch's mean is nearer to most pieces than any one piece's solution.
        point, dual = splitting.points.mean(axis=0), splitting.dual.mean(axis=0)
        if np.isfinite(point).all() and np.isfinite(dual).all():
            self._start = point, splitting.faces.indices, dual
        return bounds
