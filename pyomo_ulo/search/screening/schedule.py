"""When to screen, and what screening learns from the exact solves."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Indices
from pyomo_ulo.oracle.protocol import TunedOracle
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.relaxation import Relaxation
from pyomo_ulo.search.memory import Archive
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.screening.account import Account
from pyomo_ulo.search.screening.dense.region import FeasibleRegion
from pyomo_ulo.search.screening.screen import Screen
from pyomo_ulo.threads import Threads

#: With less work to spend, the problem is not even converted for screening.
_LEAST_TRIAL = 0.01
#: With more nonzeros and more pieces than these, screening is all but sure to run.
_MANY_ENTRIES, _MANY_PIECES = 200_000, 50
#: With more pieces than this, a solve is not too high a price for the chance to screen.
_SOME_PIECES = 10


class Schedule:
    """Makes the screen once it promises to pay, and runs its rounds while it has credit."""

    def __init__(self, oracle: TunedOracle, account: Account, threads: Threads) -> None:
        self._oracle = oracle
        self._account = account
        self._threads = threads
        self._screen: Screen | None = None
        self._region: Callable[[], FeasibleRegion] | None = None
        #: The solved subproblem with the least value, and the rows that it had.
        self._best: tuple[Answer, Indices] | None = None
        self._screened_at_last_solve = 0.0
        self._next_share = 0
        #: The multipliers of this search, if a later one may use them, and of the one before.
        self.archive: Archive | None = None
        self._recalled: Archive | None = None

    @property
    def is_alive(self) -> bool:
        return self._screen is not None and self._screen.useful

    def prepare(self) -> None:
        """Let an idle thread convert a large problem for screening during the first solve."""
        oracle = self._oracle
        large = oracle.row_count * oracle.row_size > _MANY_ENTRIES
        likely = large and oracle.piece_count > _MANY_PIECES
        if likely and self._threads.count > 1 and self._relaxation is not None:
            self._region = self._threads.start(partial(FeasibleRegion, self._relaxation))

    def recall(self, archive: Archive | None) -> None:
        """Begin with an earlier search's multipliers, if any, and keep those of this one."""
        self._recalled, self.archive = archive, Archive(self._oracle.piece_count)

    def wants_solution(self, run: Run[Any]) -> bool:
        """Return whether screening is likely to pay, and has no solution to start from."""
        if self._best is not None or not self._oracle.convex or run.cutoff == math.inf:
            return False
        return len(run.open_pieces()) > _SOME_PIECES and self._relaxation is not None

    def renew(self, run: Run[Any]) -> None:
        """Give the screen new credit for a worker's next task."""
        if self._screen is not None:
            self._account.grant(self._account.trial(len(run.open_pieces())))

    def round(self, run: Run[Any], waiting: Indices) -> bool:
        """Run a round if screening has credit; return whether it did."""
        if not self.admits(run, waiting):
            return False
        self.begin_round(run)()
        return True

    def admits(self, run: Run[Any], waiting: Indices) -> bool:
        """Fill the batch if screening has credit; return whether a round can begin."""
        screen = self._screen or self._start(run, len(waiting))
        if screen is None or not self._account.has_credit(len(waiting)) or not screen.useful:
            return False
        return screen.refill(run, waiting[run.bounds[waiting] < run.threshold])

    def begin_round(self, run: Run[Any], *, in_background: bool = False) -> Callable[[], None]:
        """Return the function that ends the round. Until then the screen must be left alone."""
        screen = self._screen
        assert screen is not None
        run.begin_iteration()
        spent = screen.work
        finish = screen.begin_round(run, credit=self._account.credit, in_background=in_background)

        def end() -> None:
            before = len(run.open_pieces())
            finish()
            self._account.note_round(before - len(run.open_pieces()), screen.work - spent)
            run.checkpoint()

        return end

    def candidate(self, run: Run[Any]) -> int | None:
        """Return the likeliest piece, once the rounds since the last solve have cost as much."""
        screen = self._screen
        assert screen is not None
        due = screen.work - self._screened_at_last_solve >= self._account.piece_work
        return screen.candidate(run) if due else None

    def hint(self, piece: int) -> Indices:
        """Return the lazy rows that are likely to be active for a piece."""
        return NO_ROWS if self._screen is None else self._screen.hint(piece)

    def learn(self, run: Run[Any], answer: Answer, *, amid_rounds: bool) -> None:
        """Let screening profit from the piece that was solved last."""
        screen, account = self._screen, self._account
        solved = answer.status is Status.SOLVED
        leads = not answer.violated.size and answer.bound <= run.upper_bound
        better = solved and (leads or self._best is None)
        if better:
            self._best = answer, run.working_rows
        if screen is None:
            return
        if better:
            screen.recentre(answer, run.working_rows)
        if solved and answer.duals is not None and account.solves >= self._next_share:
            spent, before = screen.work, len(run.open_pieces())
            # Pieces that have yet to join the batch will get a better bound there.
            screen.share(run, answer, run.working_rows, batch_only=amid_rounds)
            if (before - len(run.open_pieces())) * account.piece_work < screen.work - spent:
                self._next_share = 2 * account.solves
            run.checkpoint()
        # A ranking needs a solve for each place, so there one long round pays for several.
        paid = self._screened_at_last_solve + account.piece_work
        several = amid_rounds and run.leaders is not None
        self._screened_at_last_solve = paid if several else screen.work

    @cached_property
    def _relaxation(self) -> Relaxation | None:
        return self._oracle.relaxation()

    def _start(self, run: Run[Any], pieces: int) -> Screen | None:
        trial = self._account.trial(pieces)
        if self._best is None or trial < _LEAST_TRIAL or (relaxation := self._relaxation) is None:
            return None
        needed = work.screen_trial(relaxation.matrix.size, len(relaxation.lower))
        if min(trial, run.budget.left()) < needed:
            return None
        region = FeasibleRegion(relaxation) if self._region is None else self._region()
        self._screen = screen = Screen(region, *self._best, self._threads, self.archive)
        if self._recalled is not None:
            screen.recall(run, self._recalled)
        screen.bound_by_box(run)
        screen.share(run, *self._best)
        run.checkpoint()
        self._account.grant(trial - screen.work)
        return screen
