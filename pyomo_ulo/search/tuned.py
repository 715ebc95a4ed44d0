"""The default search: keep a bound for each piece, generate rows, and screen where it pays."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from pyomo_ulo.arrays import Indices
from pyomo_ulo.oracle.protocol import TunedOracle
from pyomo_ulo.problem.answer import Answer, Duals
from pyomo_ulo.search.generation import RowGeneration, holds_all_rows
from pyomo_ulo.search.memory import Memory, WarmStart
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.screening.account import Account
from pyomo_ulo.search.screening.schedule import Schedule
from pyomo_ulo.threads import Threads

#: The pieces of the first sweep, which shows what they cost. A later one has at most so much
#: work and so many costs.
_FIRST_SWEEP, _SWEEP_WORK, _SWEEP_ENTRIES = 2, 0.1, 500_000
#: A solve with less work is mostly Python, and would only hold up a round beside it.
_LONG_SOLVE = 5e-3
#: Solves from which the cost of a piece is known well enough to hand pieces to threads.
_SOLVES_BEFORE_TEAM = 3
#: While screening may yet be of use, threads get this share of the pieces, or this many.
_TEAM_SHARE, _TEAM_LEAST = 0.25, 8
#: Ordering so many pieces costs about as much as a solve.
_PIECES_AN_ORDERING = 200


class Team(Protocol):
    """Workers to which the search may hand pieces."""

    #: Remote workers screen their batches themselves.
    is_remote: bool

    def takes(self, pieces: int, piece_work: float) -> bool:
        """Return whether handing out so many pieces is worth its overhead."""

    def settle(
        self, run: Run[Any], pieces: Indices, rows: RowGeneration, piece_work: float
    ) -> None:
        """Hand out the pieces in order, and merge what the workers prove into the run."""


def tuned(
    run: Run[TunedOracle], team: Team | None, threads: Threads, memory: Memory | None = None
) -> None:
    search = Tuned(run.oracle, team, threads)
    try:
        search.begin(run, memory)
        search.close_pieces(run)
    finally:
        if memory is not None and run.point is not None:
            memory.warm_start = search.warm_start(run)


class Tuned:
    """Closes each piece by the cheapest means: screening, a worker, or the subsolver."""

    def __init__(
        self, oracle: TunedOracle, team: Team | None = None, threads: Threads | None = None
    ) -> None:
        self.rows = RowGeneration(oracle)
        self.may_screen = True
        self._oracle = oracle
        self._team = team
        self._threads = threads or Threads()
        problem = oracle.problem
        self._may_sweep = problem.kind == "LP" and not len(problem.own) and holds_all_rows(oracle)
        self._was_refused = False
        self._account = Account(is_short=self._may_sweep)
        self._screening = Schedule(oracle, self._account, self._threads)
        self._shape = oracle.piece_count, oracle.row_count, oracle.column_count
        #: The rows and the duals of the solve that gave the incumbent.
        self._leader: tuple[Indices, Duals | None] | None = None

    def begin(self, run: Run[TunedOracle], memory: Memory | None = None) -> None:
        """Solve the first piece."""
        run.begin_iteration()
        oracle, piece, warm_start = self._oracle, run.settings.start_piece, WarmStart(self._shape)
        starts = []
        if memory is not None:
            if memory.warm_start is not None and memory.warm_start.shape == self._shape:
                warm_start = memory.warm_start
            starts = _starts(oracle, memory.point, warm_start.point)
            self._screening.recall(warm_start.archive)
            self._account.expect(warm_start.piece_work)
        for start in (starts := starts or [oracle.origin()]):
            if (point := oracle.repair(start)) is not None:
                run.offer(point)
        if piece is None and (piece := warm_start.piece) is None:
            piece = int(np.argmin(oracle.piece_values(starts[0])))
        if self._team is None or not self._team.is_remote:
            self._screening.prepare()
        answer = self._settle(run, piece, warm_start.rows, warm_start.duals)
        self._screening.learn(run, piece, answer, amid_rounds=False)

    def warm_start(self, run: Run[TunedOracle]) -> WarmStart:
        warm_start = WarmStart(self._shape, run.point, run.piece, self.rows.rows)
        warm_start.piece_work, warm_start.archive = (
            self._account.piece_work,
            self._screening.archive,
        )
        if self._leader is not None:
            warm_start.rows, warm_start.duals = self._leader
        return warm_start

    def close_pieces(self, run: Run[TunedOracle]) -> None:
        """Go on until no piece is open."""
        team, account = self._team, self._account
        self._screening.renew(run)
        while (waiting := _waiting(run)).size:
            is_first = account.solves == 1 and account.piece_work < _LONG_SOLVE
            if team is not None and team.is_remote and team.takes(len(waiting), account.piece_work):
                team.settle(run, waiting, self.rows, account.piece_work)
            elif is_first and self._sweep(run, waiting[:_FIRST_SWEEP]):
                continue
            elif self.may_screen and self._screening.round(run, waiting):
                while (piece := self._screening.candidate(run)) is not None:
                    self._solve_likeliest(run, piece)
            else:
                self._solve_some(run, waiting)

    def _solve_likeliest(self, run: Run[TunedOracle], piece: int) -> None:
        """A better incumbent helps every piece, so between rounds the likeliest gets its turn."""
        screening = self._screening
        overlap = self._threads.count > 1 and self._account.piece_work > _LONG_SOLVE
        if overlap and run.iterations_left >= 2 and screening.admits(run, _waiting(run)):
            # The two do not see each other's results until both have ended, so it does not
            # matter which is quicker.
            hint = screening.hint(piece)
            end_round = screening.begin_round(run, in_background=True)
            answer = self._settle(run, piece, hint)
            end_round()
        else:
            answer = self._settle(run, piece, screening.hint(piece))
        screening.learn(run, piece, answer, amid_rounds=True)

    def _solve_some(self, run: Run[TunedOracle], waiting: Indices) -> None:
        team, account = self._team, self._account
        if self._screening.is_alive:  # it gets another chance after a few
            waiting = waiting[: max(_TEAM_LEAST, int(_TEAM_SHARE * len(waiting)))]
        known = account.solves >= _SOLVES_BEFORE_TEAM
        if team is not None and known and team.takes(len(waiting), account.piece_work):
            before = run.work
            team.settle(run, waiting, self.rows, account.piece_work)
            account.note_work(run.work - before)
            return
        if self._sweep(run, waiting):
            return
        threshold = run.threshold
        for piece in waiting[: 1 + len(waiting) // _PIECES_AN_ORDERING].tolist():
            if run.is_open(piece) and run.threshold == threshold:
                self._solve(run, piece)

    def _sweep(self, run: Run[TunedOracle], waiting: Indices) -> bool:
        """Solve some linear pieces as a plain loop would, and check only their bounds, together.

        The first that may win gets a solve that is checked in full. Return whether that was done.
        """
        screening, account = self._screening, self._account
        if not (self._may_sweep and screening.has_solution and len(waiting) > 1):
            return False
        most = min(_SWEEP_WORK / account.piece_work, _SWEEP_ENTRIES / self._oracle.column_count)
        pieces = waiting[: 1 + int(most)]
        if (linear := screening.linear) is None or run.cutoff == np.inf:
            return False
        costs, constants = linear.costs(pieces)
        if (swept := self._oracle.sweep(costs, run.all_rows, run.cutoff - constants)) is None:
            # HiGHS refuses once after a solve that another attempt had to rescue.
            self._may_sweep, self._was_refused = not self._was_refused, True
            return False
        self._was_refused = False
        run.begin_iteration()
        multipliers, efforts = swept
        losers = pieces[: len(multipliers)]
        run.raise_bounds(losers, screening.certified(losers, multipliers))
        run.lower_solves, run.work = run.lower_solves + len(losers), run.work + efforts.sum()
        for effort in efforts.tolist():
            account.note_solve(effort, found_rows=False)
        run.checkpoint()
        unproven = losers[run.bounds[losers] < run.threshold]
        self._may_sweep = len(unproven) <= _FIRST_SWEEP + len(losers) / 2
        for piece in [*pieces[len(losers) :][:1].tolist(), *unproven.tolist()]:
            if run.is_open(piece):
                self._solve(run, piece)
        return True

    def _solve(self, run: Run[TunedOracle], piece: int) -> None:
        answer = self._settle(run, piece, self._screening.hint(piece))
        self._screening.learn(run, piece, answer, amid_rounds=False)

    def _settle(
        self, run: Run[TunedOracle], piece: int, hint: Indices, basis: Duals | None = None
    ) -> Answer:
        """Solve a piece and count its work, without touching the screen."""
        if self._account.solves:
            run.begin_iteration()
        before = run.work
        # Screening starts from a solution, which a cutoff would withhold.
        to_the_end = self.may_screen and self._screening.wants_solution(run)
        answer = self.rows.settle(run, piece, hint, to_the_end=to_the_end, basis=basis)
        if answer.point is not None and answer.point is run.point:
            self._leader = run.working_rows, answer.duals
        run.checkpoint()
        self._account.note_solve(run.work - before, found_rows=run.lower_solves > 0)
        return answer


def _starts(oracle: TunedOracle, *points: Any) -> list[Any]:
    """Return the distinct ones of some points, in the oracle's columns."""
    starts: list[Any] = []
    for point in points:
        if point is not None and len(point) <= oracle.column_count and np.isfinite(point).all():
            start = oracle.origin(np.pad(point, (0, oracle.column_count - len(point))))
            if not any(np.array_equal(start, other) for other in starts):
                starts.append(start)
    return starts


def _waiting(run: Run[TunedOracle]) -> Indices:
    """Return the open pieces, the best at the incumbent first: the paper's local search.

    Of those that the incumbent does not suit, the lowest bound is first.
    """
    pieces = run.open_pieces()
    if run.values is None:
        return pieces
    return pieces[np.lexsort((run.bounds[pieces], run.values[pieces]))]
