"""Solve a model whose values jump: ``Expr_if``, ``ceil``, ``floor`` and strict inequalities.

The problem is the model's closure, so its bounds hold. A point counts only once Pyomo's own
evaluation agrees with it. If the best one lies on a boundary with nothing behind it, the search is
repeated over the pieces that have a witness.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.budget import Exhausted
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.problem.witness import attainable, deepest, tightened, with_witness
from pyomo_ulo.routes.job import Job, RouteResult
from pyomo_ulo.search.run import Termination, cut_short
from pyomo_ulo.solver.landing import Landing, without_noise
from pyomo_ulo.solver.presolving import relayed
from pyomo_ulo.solver.routing import ROUTES, choose_route, lists_pieces

#: The share of its value that a point may lose, well within the smallest gap.
_LOSS = 2e-8
#: If a step towards the witness is too short to cross a boundary, it grows by this factor.
_GROWTH = 30
#: Points that differ by no more than this are one.
_NOISE = 1e-9
_OPEN = Termination.UNPROVEN, Termination.FAULT, Termination.UNBOUNDED
_DISAGREES = (
    "The best point found lies on a jump, on whose other side Pyomo evaluates it, and no point "
    "beside it would do. Move the threshold of the Expr_if, ceil, floor or relation a little."
)

Search = Callable[[Job], RouteResult]


def across_jumps(job: Job, search: Search) -> RouteResult:
    if not job.compiled.structure.jumps:
        return search(job)
    judge = _Judge(job)
    # That the closure is unbounded says nothing yet.
    observer = job.observer
    quiet = replace(job, observer=lambda run: run.upper_bound > -math.inf and observer(run))
    first = quiet if judge.margins.any() else job
    result = search(replace(first, acceptors=(judge.accept_or_end, *job.acceptors)))
    is_stuck = judge.is_stuck and result.termination is Termination.RESTART
    if is_stuck or (result.termination in _OPEN and judge.margins.any()):
        result = _with_witnesses(job, judge, result)
    if result.point is not None:
        result = replace(result, point=judge.as_accepted(result.point))
    if result.termination is Termination.UNPROVEN and judge.has_refused:
        result = replace(result, message=result.message or _DISAGREES)
    return result


class _Judge:
    """Turns points of the closure into points of the model."""

    def __init__(self, job: Job) -> None:
        self._job, self._problem = job, job.problem
        self._shared = job.problem.rows.take(np.arange(job.problem.own_start[0]))
        self.margins = np.zeros(len(job.problem.rows))
        for row, margin in job.compiled.margins.items():
            self.margins[row + job.problem.lazy_count] = margin
        self.has_refused = self.is_stuck = False
        self._accepted: list[Floats] = []
        self._judged: dict[bytes, tuple[Floats | None, bool, Floats | None]] = {}
        self._substitutes: set[bytes] = set()
        #: The witness towards which the last point was moved.
        self._inside: Floats | None = None

    def accept_or_end(self, point: Floats) -> Floats | Rows | None:
        """Once there is nothing new to take in the place of a point, end the run, as an empty set
        of cuts does. Branching would never get rid of a boundary with nothing behind it."""
        # A point that was moved has lost a little, and so seems an improvement when it comes again.
        if (key := without_noise(self._problem, point).tobytes()) not in self._judged:
            self.has_refused = False
            self._judged[key] = self.accept(point), self.has_refused, self._inside
        found, self.has_refused, self._inside = self._judged[key]
        if (cuts := self._cuts_inside()) is not None:
            return cuts
        if self.has_refused and self.margins.any():
            if found is None or found.tobytes() in self._substitutes:
                self.is_stuck = True
                return self._shared.take(NO_ROWS)
            self._substitutes.add(found.tobytes())
        return point if found is not None and np.array_equal(found, point) else found

    def accept(
        self, point: Floats, witness: Floats | None = None, pieces: Mask | None = None
    ) -> Floats | None:
        """Return the best point of the model that is found beside a point of the closure.

        In a ranking, the ``pieces`` that hold the point and its witness should keep their values.
        """
        values = self._values(point)
        pieces = np.isfinite(values) & (True if pieces is None else pieces)
        limits = values[pieces] + 2 * _LOSS * np.maximum(1.0, np.abs(values[pieces]))
        best, least = None, math.inf
        for candidate in self._candidates(point, witness, pieces):
            full = self._problem.complete(candidate)
            if not self._shared.broken(full, self._shared.excess(full)).size:
                if np.all((found := self._values(candidate))[pieces] <= limits):
                    self._accepted.append(candidate)
                    return candidate
                if found.min() < least:
                    best, least = candidate, found.min()
        self.has_refused = True
        self._accepted += [] if best is None else [best]
        return best

    def as_accepted(self, point: Floats) -> Floats:
        """Undo the rounding on presolve's way there and back, which may have crossed a jump."""
        shared = self._problem.shared_width
        for accepted in reversed(self._accepted):
            if np.allclose(accepted[:shared], point[:shared], _NOISE, _NOISE):
                return accepted
        landing = Landing(self._job.compiled, point)
        return landing.point if landing.land(has_inside=True) else point

    def accept_pair(self, doubled: Problem, witness: Indices, pair: Floats) -> Floats | Rows | None:
        """Do the same for a point of the problem with witnesses."""
        count = len(witness)
        pieces = np.isfinite(doubled.piece_values(pair)) if self._job.settings.best > 1 else None
        if (point := self.accept(pair[:count], pair[witness], pieces)) is None:
            return None
        if (cuts := self._cuts_inside()) is not None:
            return cuts
        # A piece of a ranking may take a member of a minimum that is not the least.
        tight, loose = (
            np.append(self._problem.complete(point, tight=way), pair[count:])
            for way in (True, False)
        )
        if pieces is not None and np.isinf(doubled.piece_values(tight)[pieces]).any():
            return loose
        return tight

    def _cuts_inside(self) -> Rows | None:
        """The step across a boundary is within the tolerance of the user's function, which would
        not notice that it forbids the whole side. So it is shown the witness too."""
        witness, self._inside = self._inside, None
        verdicts = () if witness is None else (each(witness) for each in self._job.acceptors)
        return next((each for each in verdicts if isinstance(each, Rows)), None)

    def _values(self, point: Floats) -> Floats:
        if self._job.settings.best > 1:
            return self._problem.piece_values(point)
        return np.array([self._problem.best_piece(point)[0]])

    def _candidates(self, point: Floats, witness: Floats | None, pieces: Mask) -> Iterator[Floats]:
        yield from self._landed(without_noise(self._problem, point), has_inside=False)
        if (meant := Landing(self._job.compiled, point)).land(has_inside=False):
            yield meant.point
        witness = self.witness(point) if witness is None and self.margins.any() else witness
        if witness is None:
            return
        self._inside = witness
        here, there = self._values(point)[pieces], self._values(witness)[pieces]
        rises = (there - here) / np.maximum(1.0, np.abs(here))
        share = _LOSS / rises[np.isfinite(rises)].max(initial=_LOSS)
        shared = self._problem.shared_width
        for step in np.unique(np.minimum(1.0, share * _GROWTH ** np.arange(8.0))):
            between = point.copy()
            between[:shared] += step * (witness[:shared] - point[:shared])
            yield from self._landed(between, has_inside=True)

    def _landed(self, point: Floats, *, has_inside: bool) -> Iterator[Floats]:
        """Yield the point on the sides that it was meant for, and on those that it is on."""
        meant = Landing(self._job.compiled, point)
        if has_landed := meant.land(has_inside=has_inside):
            point = meant.point
        found = Landing(self._job.compiled, point)
        found.complete()
        if found.land(has_inside=has_inside):
            yield found.point
        if has_landed:
            yield point

    def witness(self, point: Floats) -> Floats | None:
        """Return the best point with the same integers and choices that keeps the margins, or
        else one that is inside by less."""
        problem = self._problem
        full, held = problem.complete(point), problem.integer
        problem = replace(
            tightened(problem, self.margins).with_only(problem.best_piece(point)[1]),
            lower=np.where(held, full, problem.lower),
            upper=np.where(held, full, problem.upper),
            integer=np.zeros_like(held),
        )
        if (witness := self._minimiser(problem)) is None:
            witness = deepest(self._problem, self.margins, point, self._minimiser)
        return witness

    def _minimiser(self, problem: Problem) -> Floats | None:
        if problem.is_general or (oracle := self._job.oracle(problem)) is None:
            return None
        with closing(oracle):
            point: Floats | None = oracle.solve(0, np.arange(problem.lazy_count)).point
        return point


def _with_witnesses(job: Job, judge: _Judge, first: RouteResult) -> RouteResult:
    problem, margins, pair = job.problem, attainable(job.problem, judge.margins), None
    if first.point is not None:
        inside = judge.witness(first.point)
        pair = list(map(problem.complete, (first.point, first.point if inside is None else inside)))
        slack = -problem.rows.excess(pair[1])
        margins = np.where(slack > 0, np.minimum(margins, slack), margins)
    doubled, witness, origin = with_witness(problem, margins, same_pieces=lists_pieces(job.config))
    source = np.append(np.arange(len(witness)), copied := np.flatnonzero(~problem.integer))
    variables = [job.compiled.variables[k] for k in source.tolist()]
    accept = partial(judge.accept_pair, doubled, witness)
    second = replace(
        job,
        compiled=replace(job.compiled, problem=doubled, variables=variables),
        memory=None,
        acceptors=(relayed(accept), *map(relayed, job.acceptors)),
        earlier=None if first.termination is Termination.UNBOUNDED else first.run,
        incumbent=None if pair is None else np.append(pair[0], pair[1][copied]),
    )
    if (start := job.selection.start) is not None:
        start = np.pad(start, (0, len(witness) - len(start)), constant_values=np.nan)[source]
        second = replace(second, selection=replace(job.selection, start=start))
    judge.has_refused = False
    try:
        method = choose_route(second)  # presolve knows only problems as they are written
        result = ROUTES[method].run(second)
    except (Exhausted, KeyboardInterrupt):  # before its run had begun
        if first.termination is Termination.UNBOUNDED:
            first.run.upper_bound = math.inf
        return replace(first, termination=cut_short(job.budget))
    point = None if result.point is None else result.point[: problem.shared_width]
    if not lists_pieces(job.config):
        parts = None if point is None else problem.best_piece(point)[1]
        result = replace(result, parts=parts, by_piece=False)
    return replace(
        result, point=point, working_rows=np.unique(origin[result.working_rows]), method=method
    )
