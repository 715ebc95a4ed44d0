"""The state of a search: the one place that moves the bounds and decides to stop."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.budget import Budget, Exhausted
from pyomo_ulo.oracle.protocol import Oracle
from pyomo_ulo.problem.answer import Answer, Duals, Status
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.search.leaders import Leaders

#: Subsolvers do not resolve a relative gap below this, so none is demanded of them.
PRECISION = 1e-7
#: The relative accuracy of a solved piece's bound.
ACCURACY = 1e-6
#: A value this near the user's cutoff, relatively, ties with it and so does not beat it.
_TIE = 1e-9

OracleT = TypeVar("OracleT", bound=Oracle)
#: Has the last word on a feasible point. It returns the point, or another feasible one to take in
#: its place; or None to refuse it; or cuts: rows that the point breaks and the problem lacks.
Acceptor = Callable[[Floats], Floats | Rows | None]


class Termination(enum.Enum):
    """Why a run ended."""

    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    #: No feasible point beats the user's cutoff.
    CUTOFF = enum.auto()
    TIME_LIMIT = enum.auto()
    ITERATION_LIMIT = enum.auto()
    INTERRUPTED = enum.auto()
    #: The subsolver failed on a piece that could still win.
    FAULT = enum.auto()
    #: Every piece was solved, but the subsolver's bounds do not close the gap.
    UNPROVEN = enum.auto()
    #: An acceptor gave cuts, so the search begins again with them. No user sees this.
    RESTART = enum.auto()


#: What a run may say of a problem that lacks cuts, and need not hold with them.
_INCONCLUSIVE = Termination.UNBOUNDED, Termination.UNPROVEN, Termination.FAULT


def cut_short(budget: Budget) -> Termination:
    """Return the termination of work that ``Exhausted`` or ``KeyboardInterrupt`` has ended."""
    timed_out = budget.left() == 0 and not budget.interrupted
    return Termination.TIME_LIMIT if timed_out else Termination.INTERRUPTED


class Finished(Exception):
    """Ends a run from any depth of its search."""

    def __init__(self, termination: Termination) -> None:
        super().__init__(termination)
        self.termination = termination


@dataclass(frozen=True)
class Settings:
    """The options that a search reads, for a problem that is minimised."""

    rel_gap: float = 1e-6
    abs_gap: float = 1e-6
    iteration_limit: int | None = None
    rho: float = 1e-3
    start_piece: int | None = None
    seed: int = 0
    #: How many pieces to rank; infinite for all that beat ``cutoff``.
    best: float = 1
    #: Only values below this count.
    cutoff: float = math.inf


@dataclass(frozen=True)
class Place:
    """A piece in a run's ranking."""

    piece: int
    value: float
    point: Any
    #: Whether neither this piece nor any that is not ranked before it can beat the value.
    proven: bool


class Run(Generic[OracleT]):
    """``upper_bound`` and ``lower_bound`` are the paper's F-hat and F-check, ``visited`` its H.

    A search closes pieces by ``threshold`` and ``cutoff`` alone. They stand for the incumbent,
    for the last of several ranked pieces, or for the user's cutoff, whichever decides.

    Acceptors only shrink the feasible set. So a bound on the problem holds for what they accept,
    however it was proven, even by pruning with a point that they refuse.
    """

    def __init__(
        self,
        oracle: OracleT,
        settings: Settings,
        budget: Budget,
        observer: Callable[[Run[Any]], bool] | None = None,
        acceptors: Sequence[Acceptor] = (),
    ) -> None:
        """The observer is called whenever a bound has moved; a true return ends the run."""
        self.oracle = oracle
        self.settings = settings
        self.budget = budget
        self.random = np.random.default_rng(settings.seed)
        self.all_rows = np.arange(oracle.row_count)
        self.lower_bound, self.upper_bound = -math.inf, math.inf
        #: A proven lower bound on each piece.
        self.bounds = np.full(oracle.piece_count, -np.inf)
        #: The pieces of which nothing more can be learnt: solved over all rows, or failed.
        self.settled = np.zeros(oracle.piece_count, bool)
        self.visited: list[int] = []
        self.failures: dict[int, str] = {}
        #: The best feasible point, the piece that is least there, and all pieces' values.
        self.point: Any = None
        self.piece: int | None = None
        self.values: Floats | None = None
        self.working_rows: Indices = NO_ROWS
        self.iterations = self.upper_solves = self.lower_solves = 0
        self.work = 0.0
        self._ceiling = settings.cutoff
        if self._ceiling < math.inf:
            self._ceiling -= _TIE * _scale(settings.cutoff)
        #: None unless several pieces are ranked.
        self.leaders: Leaders | None = None
        if settings.best > 1:
            self.leaders = Leaders(oracle.piece_count, settings.best, self._ceiling)
        self.acceptors = acceptors
        #: For an engine's lazy callback: it offers a point, and returns the cuts that exclude it.
        self.cuts: Callable[[Floats], Rows | None] | None = None
        #: The piece that is least at the last point for which there were cuts; None until then.
        self.cut_piece: int | None = None
        #: The duals of the last solve whose point had cuts. They mark a basis to go on from.
        self.cut_duals: Duals | None = None
        self._observer = observer
        self._reported = self.lower_bound, self.upper_bound, self.threshold

    def resume(self, earlier: Run[Any], incumbent: Any, *, same_pieces: bool) -> None:
        """Go on from a run on a relaxation of this problem, whose accepted points are feasible."""
        self.iterations, self.work = earlier.iterations, earlier.work
        self.upper_solves, self.lower_solves = earlier.upper_solves, earlier.lower_solves
        self.leaders, self.random = earlier.leaders, earlier.random
        self._reported = earlier._reported
        self.bounds[:] = earlier.bounds if same_pieces else earlier.bounds.min()
        if incumbent is not None:
            values = self.oracle.piece_values(incumbent)
            self._take(incumbent, values, earlier.piece if same_pieces else None)
        if same_pieces:
            if earlier.cut_piece is not None:
                self.settings = replace(self.settings, start_piece=earlier.cut_piece)
            # The others were solved to a point that was not accepted.
            self.settled = earlier.settled & (self._is_attained() | (self.bounds >= self.threshold))
            self.visited = [piece for piece in earlier.visited if self.settled[piece]]

    def execute(self, search: Callable[[Run[OracleT]], None]) -> Termination:
        """Run a search to its end, whatever ends it."""
        try:
            search(self)
            termination = self._verdict()
        except Finished as finished:
            termination = finished.termination
        except Exhausted:
            termination = cut_short(self.budget)
        except KeyboardInterrupt:
            termination = Termination.INTERRUPTED
        if self.cut_piece is not None and termination in _INCONCLUSIVE:
            termination = Termination.RESTART
            if self.values is not None:  # not the piece that seemed to be unbounded
                self.piece = int(np.argmin(self.values))
        elif termination is Termination.UNBOUNDED:
            self.upper_bound, self.point = -math.inf, None
        elif termination is Termination.INFEASIBLE and self.acceptors:
            # Cuts can leave no point, although one was accepted within a tolerance.
            self.bounds[:] = math.inf
            termination = self._proven_termination()
        if self._report() and termination is Termination.RESTART:
            return Termination.INTERRUPTED
        return termination

    def begin_iteration(self) -> None:
        self.budget.check()
        if self.iterations_left <= 0:
            raise Finished(Termination.ITERATION_LIMIT)
        self.iterations += 1

    def solve(self, piece: int, rows: Indices, *, upper: bool, **hints: Any) -> Answer:
        """Ask the oracle: every subsolve passes through here.

        With ``upper``, an answer that holds for all rows visits the piece, and its point may
        become the incumbent. Otherwise the answer only gives a bound.
        """
        self.budget.check()
        answer = self.oracle.solve(piece, rows, **hints)
        self.work += answer.work
        if answer.bound > self.bounds[piece]:
            self.bounds[piece] = answer.bound
        status = answer.status
        feasible = upper and answer.point is not None and not answer.violated.size
        whole = upper and len(rows) == self.oracle.row_count
        visited = whole or (feasible and status is Status.SOLVED)
        self.upper_solves += visited
        self.lower_solves += not visited
        if feasible and self.offer(answer.point, piece) is not None:
            self.cut_duals = answer.duals
        if status is Status.STOPPED:
            raise Exhausted
        if upper and status is Status.FAILED:
            self.failures[piece] = answer.message
            self.settled[piece] = True
        elif visited and status not in (Status.CUT_OFF, Status.NODE_LIMIT):
            self.visited.append(piece)
            self.settled[piece] = True
        elif upper and status is Status.INFEASIBLE:
            self.settled[piece] = True
        if status is Status.UNBOUNDED and whole:
            self.piece = piece
            raise Finished(Termination.UNBOUNDED)
        if status is Status.INFEASIBLE and self.oracle.shared_domain:
            self.bounds[:] = math.inf
            raise Finished(Termination.INFEASIBLE)
        return answer

    def offer(self, point: Any, piece: int | None = None) -> Rows | None:
        """Take a feasible point, if the acceptors do; else return their cuts, if they give any.

        Among pieces that tie at the point, ``piece`` is the winner.
        """
        values = self.oracle.piece_values(point)
        for acceptor in self.acceptors:
            if not self._improves(values) or (verdict := acceptor(point)) is None:
                return None
            if isinstance(verdict, Rows):
                self.cut_piece = int(np.argmin(values))
                return verdict
            if verdict is not point:
                point, values = verdict, self.oracle.piece_values(verdict)
        self._take(point, values, piece)
        return None

    def raise_bounds(self, pieces: Indices, bounds: Floats) -> None:
        self.bounds[pieces] = np.fmax(self.bounds[pieces], bounds)

    def checkpoint(self) -> None:
        """Report the bounds if they have moved, and end the run if the gap is closed or there
        are cuts."""
        stop = self._report()
        if self.threshold <= self.lower_bound < math.inf:
            raise Finished(self._proven_termination())
        if stop:
            raise Finished(Termination.INTERRUPTED)
        if self.cut_piece is not None:
            raise Finished(Termination.RESTART)

    @property
    def iterations_left(self) -> float:
        limit = self.settings.iteration_limit
        return math.inf if limit is None else limit - self.iterations

    @property
    def best_value(self) -> float:
        """The incumbent's value if it beats the user's cutoff, and otherwise infinite."""
        return self.upper_bound if self.upper_bound < self._ceiling else math.inf

    @property
    def threshold(self) -> float:
        """A piece whose bound reaches this cannot improve the answer by more than the gap.

        No gap applies to the user's cutoff: that nothing beats it is proven in full.
        """
        if math.isinf(last := self._last_value):
            return min(last, self._ceiling)
        return last - self._gap(last)

    @property
    def cutoff(self) -> float:
        """Where a subsolver may stop. It is above the threshold, so as not to waste a small gap."""
        if math.isinf(threshold := self.threshold):
            return threshold
        last = self._last_value
        return min(last, threshold + ACCURACY * _scale(min(last, self._ceiling)))

    def is_open(self, piece: int) -> bool:
        return not self.settled[piece] and self.bounds[piece] < self.threshold

    def open_pieces(self) -> Indices:
        return np.flatnonzero(~self.settled & (self.bounds < self.threshold))

    def active_pieces(self, values: Floats) -> Indices:
        """The paper's rho-active set, given all pieces' values at a point."""
        return np.flatnonzero(values <= values.min() + self.settings.rho)

    @property
    def locally_optimal(self) -> bool:
        """The paper's lemma: no piece that is active at the incumbent can do better."""
        if self.point is None or self.values is None:
            return False
        least = self.bounds[self.active_pieces(self.values)].min()
        return bool(least >= self.upper_bound - ACCURACY * _scale(self.upper_bound))

    def ranking(self) -> list[Place]:
        """Return the best pieces that are known, best first."""
        if self.piece is None or math.isinf(self.best_value):
            return []
        pieces, values, points = np.array([self.piece]), [self.upper_bound], [self.point]
        if (leaders := self.leaders) is not None:
            pieces = leaders.in_order(self.piece)
            values, points = leaders.values[pieces].tolist(), leaders.points[pieces].tolist()
        unranked = np.delete(self.bounds, pieces).min(initial=np.inf)
        least = np.minimum(np.minimum.accumulate(self.bounds[pieces][::-1])[::-1], unranked)
        return [
            Place(piece, value, point, bound >= self._proof_of(value))
            for piece, value, point, bound in zip(
                pieces.tolist(), values, points, least.tolist(), strict=True
            )
        ]

    @property
    def _last_value(self) -> float:
        """The value that a piece must beat to be ranked; infinite while a place is free."""
        return self.best_value if self.leaders is None else self.leaders.last

    def _take(self, point: Any, values: Floats, piece: int | None) -> None:
        best = int(np.argmin(values))
        value = float(values[best])
        if value < self.upper_bound:
            self.piece = piece if piece is not None and values[piece] == value else best
            self.upper_bound, self.point, self.values = value, point, values
        if self.leaders is not None:
            self.leaders.enter(values, point)

    def _improves(self, values: Floats) -> bool:
        """Return whether a point with these values of the pieces would change the answer."""
        limit = min(self._last_value, self._ceiling)
        if self.leaders is None:
            return bool(values.min() < limit)
        return bool(np.any(values < np.minimum(self.leaders.values, limit)))

    def _is_attained(self) -> Mask:
        """Return the pieces whose bounds prove a value that they take at a known point."""
        values = self.values if self.leaders is None else self.leaders.values
        attained = np.zeros(len(self.bounds), bool)
        if values is not None:
            for piece in np.flatnonzero(values < np.inf).tolist():
                attained[piece] = self.bounds[piece] >= self._proof_of(values[piece])
        return attained

    def _gap(self, value: float) -> float:
        return max(self.settings.abs_gap, _scale(value) * self.settings.rel_gap)

    def _proof_of(self, value: float) -> float:
        """Return the bound that proves an attained value."""
        return value - max(self._gap(value), PRECISION * _scale(value))

    def _report(self) -> bool:
        # A subsolver's rounding can leave a bound a hair above a value that is attained.
        self.lower_bound = min(float(self.bounds.min()), self.upper_bound)
        if (state := (self.lower_bound, self.best_value, self.threshold)) == self._reported:
            return False
        self._reported = state
        return self._observer is not None and self._observer(self)

    def _verdict(self) -> Termination:
        """Judge a search that has no piece left to try."""
        enough, last, cutoff = math.inf, self._last_value, self.settings.cutoff
        if last < math.inf:
            enough = self._proof_of(last)
        elif cutoff < math.inf:
            enough = max(self._proof_of(cutoff), cutoff - ACCURACY * _scale(cutoff))
        short = self.bounds < enough
        if self.leaders is not None:
            short &= ~self._is_attained()
        if not (unproven := np.flatnonzero(short)).size:
            return self._proven_termination()
        self.failures = {k: self.failures[k] for k in unproven.tolist() if k in self.failures}
        return Termination.FAULT if self.failures else Termination.UNPROVEN

    def _proven_termination(self) -> Termination:
        if self.best_value < math.inf:
            return Termination.OPTIMAL
        infeasible = self.point is None and self.bounds.min() == math.inf
        return Termination.INFEASIBLE if infeasible else Termination.CUTOFF


def _scale(value: float) -> float:
    return max(1.0, abs(value))
