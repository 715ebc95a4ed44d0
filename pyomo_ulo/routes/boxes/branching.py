"""The search: halve the open boxes, round by round, until none can hold a better point."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.budget import Exhausted
from pyomo_ulo.routes.boxes.bounding import Children, OpenBoxes, bound_at, halve
from pyomo_ulo.routes.boxes.box_queue import BATCH_WORK, BoxQueue
from pyomo_ulo.routes.boxes.forecast import Forecast
from pyomo_ulo.routes.boxes.incumbent import Incumbent
from pyomo_ulo.routes.boxes.local_search import descend
from pyomo_ulo.routes.boxes.minorants import BoxRelaxation
from pyomo_ulo.routes.boxes.preparation import CHEAP_SECONDS
from pyomo_ulo.routes.boxes.quadratics import Boxes
from pyomo_ulo.search.run import Run
from pyomo_ulo.threads import Threads

_WHOLE = np.zeros(1, np.int64)
#: Rounding keeps boxes from closing a smaller relative gap.
_LEAST_GAP = 1e-9
#: A box this narrow, beside the magnitude of its coordinates, is not cut again.
_RESOLUTION = 1e-13
#: The run hears of a better bound once that closes this share of the gap, which keeps the
#: history short however long the search is.
_NEWS = 0.02
#: Estimated seconds of a batch, and of a unit of its work.
_BATCH_SECONDS, _UNIT_SECONDS = 1e-3, 2e-8
#: Exact solves may take this share of the time that the boxes take.
_EXACT_SHARE = 0.3
#: A box in which at most so many pieces can win is closed by solving them.
_FEW_PIECES = 8
#: A gain this large, relatively, suggests a new basin, and starts a local search.
_NEW_BASIN = 1e-5
#: Once in so many rounds the search checks whether rounding is all that keeps it going.
_PATIENCE = 64


class HandOver(Exception):
    """Another method is likely to end sooner."""


class SpatialSearch:
    """Branch and bound over boxes, with exact solves of pieces as far as they are cheap."""

    def __init__(
        self,
        run: Run[Any],
        incumbent: Incumbent,
        matrix: Floats,
        first: OpenBoxes,
        threads: Threads,
    ) -> None:
        """The matrix turns a point of the boxes into a position."""
        self._run, self._incumbent, self._threads = run, incumbent, threads
        self._matrix, self._first = matrix, first
        self._queue = BoxQueue()
        #: The least bound of all that has left the queue.
        self._closed = math.inf
        #: The most that rounding lets the boxes prove.
        self._provable = math.inf
        #: Estimated seconds: those spent on boxes, and those that exact solves may still take.
        self._spent = self._credit = 0.0
        #: Whether solved pieces closed most of the boxes that were last held against them.
        self._is_closing = False
        self._queue.push(first)

    def search(self, forecast: Forecast) -> None:
        """Raise ``HandOver`` if the forecast says so; a further call goes on from there."""
        run, queue, incumbent = self._run, self._queue, self._incumbent
        bound = -math.inf
        try:
            while queue and bound < self._threshold:
                if not bound < run.lower_bound + _NEWS * (self._threshold - run.lower_bound):
                    run.raise_bounds(_WHOLE, np.array([bound]))
                run.checkpoint()
                if forecast.favours_rival(self._spent, self._threshold - bound):
                    raise HandOver
                run.begin_iteration()
                self._round()
                bound = min(queue.bound, self._closed) if queue else self._closed
            if incumbent.solve_seconds < CHEAP_SECONDS:
                with suppress(Exhausted):  # the proof stands without it
                    incumbent.polish()
        finally:
            incumbent.tell(run)
            run.raise_bounds(_WHOLE, np.array([bound]))
        run.checkpoint()

    @property
    def _threshold(self) -> float:
        value = self._run.upper_bound
        least = value - _LEAST_GAP * max(1.0, abs(value)) if value < math.inf else value
        return min(self._run.threshold, least, self._provable)

    def _round(self) -> None:
        queue, threshold = self._queue, self._threshold
        ceiling = self._run.upper_bound
        if threshold < math.inf:
            ceiling = min(ceiling, threshold + _NEW_BASIN * max(1.0, abs(threshold)))
        self._closed = min(self._closed, ceiling)
        batches: list[OpenBoxes] = []
        while queue and len(batches) < self._threads.count:
            batch = queue.pop()
            batch = self._without(batch, (batch.bounds >= threshold) | self._too_narrow(batch))
            batches += [batch] if len(batch) else []
        step = partial(halve, threshold=threshold, ceiling=ceiling)
        for children in self._threads.map(step, batches):
            seconds = _seconds(children.work)
            self._spent += seconds
            self._credit += _EXACT_SHARE * seconds
            self._closed = min(self._closed, children.pruned)
            self._improve(children)
            if self._run.iterations % _PATIENCE == 0:
                self._allow_for_rounding(children)
            queue.push(self._after_exact_solves(children))

    def _too_narrow(self, batch: OpenBoxes) -> Mask:
        scale = np.maximum(batch.boxes.reach, _RESOLUTION * self._first.boxes.reach)
        return (batch.boxes.half <= _RESOLUTION * scale).all(1) & (batch.bounds > -math.inf)

    def _without(self, batch: OpenBoxes, closed: Mask) -> OpenBoxes:
        self._closed = min(self._closed, batch.bounds[closed].min(initial=math.inf))
        return batch[~closed]

    def _improve(self, children: Children) -> None:
        incumbent, first, matrix = self._incumbent, self._first, self._matrix
        gain = (incumbent.value - children.value) / max(1.0, abs(children.value))
        if children.candidate is None or not gain > _LEAST_GAP:
            return
        if not incumbent.consider(matrix @ children.candidate):  # it just misses a row
            self._solve_from(children.candidate)
        if gain > _NEW_BASIN:
            found = descend(first.function, first.boxes, children.candidate[None], self._run.budget)
            incumbent.consider(matrix @ found[0])
        incumbent.tell(self._run)

    def _allow_for_rounding(self, children: Children) -> None:
        """Boxes around a point whose own bound falls short would be halved without end."""
        point, incumbent = children.candidate, self._incumbent
        if point is not None and incumbent.consider(self._matrix @ point):
            shortfall = incumbent.value - bound_at(children.batch.function, point)
            if shortfall > 0:
                self._provable = min(self._provable, incumbent.value - 2 * shortfall)
            incumbent.tell(self._run)

    def _after_exact_solves(self, children: Children) -> OpenBoxes:
        """Close the boxes in which few pieces can win, by solving those without the box.

        This ends the search where bounds alone would be slow to: around a minimum that is not
        unique, or that lies on many kinks and rows.
        """
        batch, incumbent = children.batch, self._incumbent
        if not len(batch) or not (self._is_closing or self._credit >= incumbent.solve_seconds):
            return batch
        chosen = np.flatnonzero(children.undecided <= math.log2(_FEW_PIECES))
        chosen = chosen[np.argsort(children.undecided[chosen], kind="stable")]
        chosen = chosen[: max(2, BATCH_WORK // self._first.size)]
        bounds = np.full(len(batch), -np.inf)
        if chosen.size:
            bounds[chosen] = self._piece_bounds(batch.boxes[chosen])
            self._is_closing = bool(np.isfinite(bounds[chosen]).mean() > 0.5)
            self._credit -= 0 if self._is_closing else _seconds(len(chosen) * self._first.size)
            np.maximum(batch.bounds, bounds, out=batch.bounds)
        elif children.candidate is None:  # the rows keep the boxes' own points out
            self._solve_from(children.points[batch.bounds.argmin()])
        incumbent.tell(self._run)
        return self._without(batch, bounds > -math.inf)

    def _solve_from(self, point: Floats) -> None:
        incumbent, solves = self._incumbent, self._incumbent.solves
        if self._credit >= incumbent.solve_seconds:
            incumbent.descend(self._matrix @ point)
            self._credit -= incumbent.solve_seconds * max(1, incumbent.solves - solves)

    def _piece_bounds(self, boxes: Boxes) -> Floats:
        """Return the least bound of the pieces that can win in each box, or -inf."""
        incumbent, tree = self._incumbent, self._incumbent.problem.choices
        relaxation = BoxRelaxation(self._first.function, boxes)
        alive = np.zeros((tree.part_count, len(boxes)), bool)
        for k, layer in enumerate(relaxation.function.layers):
            if layer.is_choice:
                alive[layer.parts] = relaxation.contenders(k)
        patterns: dict[bytes, list[int]] = {}
        for box, column in enumerate(np.packbits(alive, axis=0).T):
            patterns.setdefault(column.tobytes(), []).append(box)
        bounds = np.full(len(boxes), -np.inf)
        for same in sorted(patterns.values(), key=len, reverse=True):
            pieces = self._pieces(np.flatnonzero(alive[:, same[0]]))
            new = sum(not incumbent.knows(piece) for piece in pieces)
            if pieces and (not new or self._credit > 0):
                self._credit -= new * incumbent.solve_seconds
                bounds[same] = min(incumbent.piece_bound(piece) for piece in pieces)
        return bounds

    def _pieces(self, parts: Indices) -> list[Indices]:
        """Return the pieces that these parts make, or none if they are many."""
        tree = self._incumbent.problem.choices
        counts = np.bincount(tree.choice_of[parts], minlength=len(tree))
        starts, undecided = np.cumsum(counts) - counts, np.flatnonzero(counts > 1)
        if not counts.all() or np.log2(counts[undecided]).sum() > math.log2(_FEW_PIECES):
            return []
        picks, pieces = parts[starts], []
        for options in itertools.product(*map(range, counts[undecided])):
            picks[undecided] = parts[starts[undecided] + np.array(options, int)]
            if all(np.isin(r.options[0], picks).sum() == r.count for r in self._incumbent.ranks):
                pieces.append(tree.follow(picks))
        return pieces


def _seconds(work: int) -> float:
    return _BATCH_SECONDS + _UNIT_SECONDS * work
