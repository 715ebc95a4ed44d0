"""When and how to screen, and what screening learns from the exact solves."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.oracle.protocol import TunedOracle
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.linear_pieces import LinearPieces, linear_pieces
from pyomo_ulo.problem.relaxation import Relaxation, relax
from pyomo_ulo.search.generation import holds_all_rows
from pyomo_ulo.search.memory import Archive
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.screening.account import Account
from pyomo_ulo.search.screening.batch import PieceBatch
from pyomo_ulo.search.screening.dense.box import below
from pyomo_ulo.search.screening.dense.dense_batch import DenseBatch
from pyomo_ulo.search.screening.dense.region import FeasibleRegion
from pyomo_ulo.search.screening.screen import Screen
from pyomo_ulo.search.screening.sparse.duality import SparseCertifier
from pyomo_ulo.search.screening.sparse.sparse_batch import SparseBatch
from pyomo_ulo.threads import Threads

#: With less work to spend, the problem is not even converted for screening.
_LEAST_TRIAL = 0.01
#: With more nonzeros and more pieces than these, screening is all but sure to run.
_MANY_ENTRIES, _MANY_PIECES = 200_000, 50
#: With more pieces than this, a solve is not too high a price for the chance to screen.
_SOME_PIECES = 10
#: Beyond so many columns, an LP whose rows are few and this sparse is screened by sparse products.
_WIDE, _SPARSE = 250, 0.1
#: Multipliers are always shared if that costs less than this share of a solve.
_CHEAP_SHARE = 0.15


class Schedule:
    """Makes the screen once it promises to pay, and runs its rounds while it has credit."""

    def __init__(self, oracle: TunedOracle, account: Account, threads: Threads) -> None:
        self._oracle = oracle
        self._problem = oracle.problem
        self._account = account
        self._threads = threads
        self._screen: Screen | None = None
        self._relaxed: Callable[[], Relaxation | None] = lambda: relax(self._problem)
        #: The solved subproblem with the least value: its piece, its answer and its rows.
        self._best: tuple[int, Answer, Indices] | None = None
        self._screened_at_last_solve = 0.0
        self._next_share = 0
        #: What the first rounds will cost, until they have been allowed.
        self._entry = 0.0
        #: The multipliers of this search, if a later one may use them, and of the one before.
        self.archive: Archive | None = None
        self._recalled: Archive | None = None

    @property
    def is_alive(self) -> bool:
        return self._screen is not None and self._screen.batch.useful

    def prepare(self) -> None:
        """Let an idle thread convert a large problem for screening during the first solve."""
        oracle = self._oracle
        large = oracle.row_count * oracle.row_size > _MANY_ENTRIES
        likely = large and oracle.piece_count > _MANY_PIECES
        if likely and self._threads.count > 1 and not holds_all_rows(oracle):
            self._relaxed = self._threads.start(self._relaxed)

    def recall(self, archive: Archive | None) -> None:
        """Begin with an earlier search's multipliers, if any, and keep those of this one."""
        self._recalled, self.archive = archive, Archive(self._oracle.piece_count)

    def wants_solution(self, run: Run[Any]) -> bool:
        """Return whether screening is likely to pay, and has no solution to start from."""
        if self._best is not None or not self._oracle.convex or run.cutoff == math.inf:
            return False
        return len(run.open_pieces()) > _SOME_PIECES and self._form is not None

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
        screen, account = self._screen or self._start(run, len(waiting)), self._account
        if screen is None or not screen.batch.useful:
            return False
        if self._entry:
            if account.allowance(len(waiting)) < self._entry:
                return False
            account.grant(max(account.credit, self._entry))
            self._entry = 0.0
        if not account.has_credit(len(waiting)):
            return False
        filled = screen.refill(run, waiting[run.bounds[waiting] < run.threshold])
        return filled and account.is_cheaper(screen.batch.round_work(), len(screen.batch))

    def begin_round(self, run: Run[Any], *, in_background: bool = False) -> Callable[[], None]:
        """Return the function that ends the round. Until then the screen must be left alone."""
        screen = self._screen
        assert screen is not None
        run.begin_iteration()
        spent = screen.batch.work
        finish = screen.begin_round(run, credit=self._account.credit, in_background=in_background)

        def end() -> None:
            before = len(run.open_pieces())
            finish()
            self._account.note_round(before - len(run.open_pieces()), screen.batch.work - spent)
            run.checkpoint()

        return end

    def candidate(self, run: Run[Any]) -> int | None:
        """Return the likeliest piece, once the rounds since the last solve have cost as much."""
        screen = self._screen
        assert screen is not None
        due = screen.batch.work - self._screened_at_last_solve >= self._account.piece_work
        return screen.candidate(run) if due else None

    def hint(self, piece: int) -> Indices:
        """Return the lazy rows that are likely to be active for a piece."""
        return NO_ROWS if self._screen is None else self._screen.batch.hint(piece)

    def learn(self, run: Run[Any], piece: int, answer: Answer, *, amid_rounds: bool) -> None:
        """Let screening profit from the piece that was solved last."""
        screen, account = self._screen, self._account
        solved, solution = answer.status is Status.SOLVED, (piece, answer, run.working_rows)
        leads = not answer.violated.size and answer.bound <= run.upper_bound
        better = solved and (leads or self._best is None)
        if better:
            self._best = solution
        if screen is None:
            return
        batch = screen.batch
        if better:
            batch.recentre(*solution)
        # An LP that was cut off has multipliers too, which prove at least the cutoff.
        usable = solved or isinstance(batch, SparseBatch)
        if usable and answer.duals is not None and account.solves >= self._next_share:
            spent, before = batch.work, len(run.open_pieces())
            # Pieces that have yet to join the batch will get a better bound there.
            screen.share(run, *solution, batch_only=amid_rounds and self._problem.shared_domain)
            closed = before - len(run.open_pieces())
            if (
                closed + _CHEAP_SHARE * bool(len(self._problem.own))
            ) * account.piece_work < batch.work - spent:
                self._next_share = 2 * account.solves
            run.checkpoint()
        # A ranking needs a solve for each place, so there one long round pays for several.
        paid = self._screened_at_last_solve + account.piece_work
        several = amid_rounds and run.leaders is not None
        self._screened_at_last_solve = paid if several else batch.work

    def certified(self, pieces: Indices, multipliers: Floats) -> Floats:
        """Return what the multipliers of all rows prove of some linear pieces."""
        return self._certifier.bounds(pieces, multipliers)

    @cached_property
    def linear(self) -> LinearPieces | None:
        return linear_pieces(self._problem)

    @property
    def has_solution(self) -> bool:
        return self._best is not None

    @cached_property
    def _certifier(self) -> SparseCertifier:
        assert self._best is not None
        assert self.linear is not None
        return SparseCertifier(self.linear, self._problem.complete(self._best[1].point))

    @cached_property
    def _form(self) -> Relaxation | LinearPieces | None:
        """The problem as the better of the methods that can take it wants it."""
        problem = self._problem
        entries = (
            problem.basic.functions.entry_count + self._oracle.row_count * self._oracle.row_size
        )
        is_sparse = entries < _SPARSE * len(problem.rows) * problem.width
        if holds_all_rows(self._oracle) and (
            (problem.width > _WIDE and is_sparse) or len(problem.own)
        ):
            return self.linear or self._relaxed()
        return self._relaxed() or self.linear

    def _start(self, run: Run[Any], pieces: int) -> Screen | None:
        allowance = min(self._account.allowance(pieces), run.budget.left())
        if self._best is None or allowance < _LEAST_TRIAL or (form := self._form) is None:
            return None
        batch: PieceBatch
        if isinstance(form, LinearPieces):
            making, self._entry = work.sparse_trial(form.matrix.nnz, form.width)
            if allowance < making:
                return None
            batch = SparseBatch(self._certifier, self._best, self._threads)
        else:
            making, self._entry = work.screen_trial(form.matrix.size, len(form.lower))
            if allowance < making or (len(self._problem.own) and run.cutoff == math.inf):
                return None
            region = FeasibleRegion(below(form, run.cutoff))
            batch = DenseBatch(region, self._best, self._threads, self.archive)
        self._screen = screen = Screen(batch, self.archive)
        if self._recalled is not None:
            screen.recall(run, self._recalled)
        if isinstance(batch, DenseBatch):
            batch.bound_by_box(run)
        screen.share(run, *self._best)
        run.checkpoint()
        self._account.grant(self._account.trial(pieces) - batch.work)
        return screen
