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
from pyomo_ulo.routes.boxes.best_point import BestPoint
from pyomo_ulo.routes.boxes.bounding import Cluster, Examined, bound_at, halve
from pyomo_ulo.routes.boxes.coordinates import Chart
from pyomo_ulo.routes.boxes.descent import descend
from pyomo_ulo.routes.boxes.forecast import Forecast
from pyomo_ulo.routes.boxes.frontier import BATCH_WORK, Frontier
from pyomo_ulo.routes.boxes.landscape import Gate
from pyomo_ulo.routes.boxes.paraboloids import Boxes
from pyomo_ulo.routes.boxes.preparation import CHEAP_SECONDS
from pyomo_ulo.routes.boxes.survey import Survey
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


class Outpaced(Exception):
    """Another method is likely to end sooner."""


class Branching:
    def __init__(
        self,
        run: Run[Any],
        incumbent: BestPoint,
        chart: Chart,
        first: Cluster,
        parts: list[Indices],
        threads: Threads,
    ) -> None:
        """``parts`` are the problem's, for the members of each layer of minima."""
        self._run, self._incumbent, self._threads = run, incumbent, threads
        self._chart, self._first, self._parts = chart, first, parts
        self._frontier = Frontier()
        #: The least bound of all that has left the frontier.
        self._closed = math.inf
        #: The most that rounding lets the boxes prove.
        self._provable = math.inf
        #: Estimated seconds: those spent on boxes, and those that exact solves may still take.
        self._spent = self._credit = 0.0
        self._frontier.push(first)

    def search(self, forecast: Forecast) -> None:
        """Raise ``Outpaced`` if the forecast says so; a further call goes on from there."""
        run, frontier, incumbent = self._run, self._frontier, self._incumbent
        bound = -math.inf
        try:
            while frontier and bound < self._threshold:
                if not bound < run.lower_bound + _NEWS * (self._threshold - run.lower_bound):
                    run.raise_bounds(_WHOLE, np.array([bound]))
                run.checkpoint()
                if forecast.favours_rival(self._spent, self._threshold - bound):
                    raise Outpaced
                run.begin_iteration()
                self._round()
                bound = min(frontier.bound, self._closed) if frontier else self._closed
            if incumbent.point is not None and incumbent.solve_seconds < CHEAP_SECONDS:
                self._polish()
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
        frontier, threshold = self._frontier, self._threshold
        ceiling = self._run.upper_bound
        if threshold < math.inf:
            ceiling = min(ceiling, threshold + _NEW_BASIN * max(1.0, abs(threshold)))
        self._closed = min(self._closed, ceiling)
        batches: list[Cluster] = []
        while frontier and len(batches) < self._threads.count:
            batch = frontier.pop()
            batch = self._without(batch, (batch.bounds >= threshold) | self._too_narrow(batch))
            batches += [batch] if len(batch) else []
        step = partial(halve, threshold=threshold, ceiling=ceiling)
        for examined in self._threads.map(step, batches):
            seconds = _BATCH_SECONDS + _UNIT_SECONDS * examined.work
            self._spent += seconds
            self._credit += _EXACT_SHARE * seconds
            self._closed = min(self._closed, examined.pruned)
            self._improve(examined)
            if self._run.iterations % _PATIENCE == 0:
                self._allow_for_rounding(examined)
            frontier.push(self._after_exact_solves(examined))

    def _too_narrow(self, cluster: Cluster) -> Mask:
        scale = np.maximum(cluster.boxes.reach, _RESOLUTION * self._first.boxes.reach)
        return (cluster.boxes.half <= _RESOLUTION * scale).all(1) & (cluster.bounds > -math.inf)

    def _without(self, cluster: Cluster, closed: Mask) -> Cluster:
        self._closed = min(self._closed, cluster.bounds[closed].min(initial=math.inf))
        return cluster[~closed]

    def _improve(self, examined: Examined) -> None:
        incumbent, first, matrix = self._incumbent, self._first, self._chart.matrix
        gain = (incumbent.value - examined.value) / max(1.0, abs(examined.value))
        if examined.candidate is None or not gain > _LEAST_GAP:
            return
        if not incumbent.consider(matrix @ examined.candidate):  # it just misses a row
            self._solve_from(examined.candidate)
        if gain > _NEW_BASIN:
            found = descend(
                first.landscape, first.boxes, examined.candidate[None], self._run.budget
            )
            incumbent.consider(matrix @ found[0])
        incumbent.tell(self._run)

    def _allow_for_rounding(self, examined: Examined) -> None:
        """Boxes around a point whose own bound falls short would be halved without end."""
        point, incumbent = examined.candidate, self._incumbent
        if point is not None and incumbent.consider(self._chart.matrix @ point):
            shortfall = incumbent.value - bound_at(examined.cluster.landscape, point)
            if shortfall > 0:
                self._provable = min(self._provable, incumbent.value - 2 * shortfall)
            incumbent.tell(self._run)

    def _after_exact_solves(self, examined: Examined) -> Cluster:
        """Close the boxes in which few pieces can win, by solving those over the whole domain.

        This ends the search where bounds alone would be slow to: around a minimum that is not
        unique, or that lies on many kinks and rows.
        """
        cluster, incumbent = examined.cluster, self._incumbent
        if self._credit < incumbent.solve_seconds or not len(cluster):
            return cluster
        chosen = np.flatnonzero(examined.undecided <= math.log2(_FEW_PIECES))
        chosen = chosen[np.argsort(examined.undecided[chosen], kind="stable")]
        chosen = chosen[: max(2, BATCH_WORK // self._first.size)]
        closed = np.zeros(len(cluster), bool)
        if chosen.size:
            bounds = self._piece_bounds(cluster.boxes[chosen])
            self._credit -= _BATCH_SECONDS + _UNIT_SECONDS * len(chosen) * self._first.size
            cluster.bounds[chosen] = np.maximum(cluster.bounds[chosen], bounds)
            closed[chosen] = bounds > -math.inf
        elif examined.candidate is None:  # the rows keep the boxes' own points out
            self._solve_from(examined.points[cluster.bounds.argmin()])
        incumbent.tell(self._run)
        return self._without(cluster, closed)

    def _solve_from(self, point: Floats) -> None:
        incumbent, solves = self._incumbent, self._incumbent.solves
        if self._credit >= incumbent.solve_seconds:
            incumbent.descend(self._chart.matrix @ point)
            self._credit -= incumbent.solve_seconds * max(1, incumbent.solves - solves)

    def _piece_bounds(self, boxes: Boxes) -> Floats:
        """Return the least bound of the pieces that can win in each box, or -inf."""
        incumbent, tree = self._incumbent, self._incumbent.problem.choices
        survey = Survey(self._first.landscape, boxes)
        alive = np.zeros((tree.part_count, len(boxes)), bool)
        layers = [k for k, x in enumerate(survey.landscape.layers) if x.gate is Gate.MINIMUM]
        for k, parts in zip(layers, self._parts, strict=True):
            alive[parts] = survey.contenders(k)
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
            pieces.append(tree.follow(picks))
        return pieces

    def _polish(self) -> None:
        with suppress(Exhausted):  # the proof stands without it
            self._incumbent.polish()
