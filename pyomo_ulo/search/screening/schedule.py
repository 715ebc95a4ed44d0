"""When and how to screen, and what screening learns from the exact solves."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

from pyomo_ulo import work
from pyomo_ulo.arrays import Indices
from pyomo_ulo.oracle.protocol import TunedOracle
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.search.generation import holds_all_rows
from pyomo_ulo.search.memory import Archive
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.screening.account import Account
from pyomo_ulo.search.screening.dense.dense_screen import DenseScreen
from pyomo_ulo.search.screening.dense.region import FeasibleRegion
from pyomo_ulo.search.screening.dense.relaxation import Relaxation, relax
from pyomo_ulo.search.screening.screen import OVERRUN, Screen, Solved
from pyomo_ulo.search.screening.sparse.duality import SparseCertifier
from pyomo_ulo.search.screening.sparse.linear_pieces import LinearPieces, linear_pieces
from pyomo_ulo.search.screening.sparse.sparse_screen import SparseScreen
from pyomo_ulo.threads import Threads

#: With less work to spend, the problem is not even converted for screening.
_LEAST_TRIAL = 0.01
#: With more pieces than this, a solve is not too high a price for the chance to screen.
_SOME_PIECES = 10
#: Beyond so many columns, an LP whose rows are few and this sparse is screened by sparse products.
_WIDE, _SPARSE = 250, 0.1
#: Multipliers are always shared if that costs less than this share of a solve.
_CHEAP_SHARE = 0.15


class Schedule:
    """Makes the screen once it promises to pay, and runs its rounds while it has credit."""

    def __init__(self, oracle: TunedOracle, account: Account, threads: Threads) -> None:
        self._oracle, self._problem = oracle, oracle.problem
        self._account = account
        self._threads = threads
        self.screen: Screen | None = None
        #: The solved subproblem with the least value.
        self.best: Solved | None = None
        #: The multipliers of this search, if a later one may use them, and of the one before.
        self.archive: Archive | None = None
        self.recalled: Archive | None = None
        #: The screen's work that solves have matched, and the solve whose multipliers are next.
        self._matched, self._next_share = 0.0, 0

    def wants_solution(self, run: Run[Any]) -> bool:
        """Return whether screening is likely to pay, and has no solution to start from."""
        if self.best is not None or not self._oracle.convex or run.cutoff == math.inf:
            return False
        return len(run.open_pieces()) > _SOME_PIECES and self._form is not None

    def round(self, run: Run[Any], waiting: Indices) -> bool:
        """Run a round if screening has credit; return whether it did."""
        account, screen = self._account, self.screen or self._start(run, len(waiting))
        if screen is None or not screen.useful or not account.has_credit(len(waiting)):
            return False
        screen.refill(run, waiting)
        effort = screen.round_work() if screen.batch else math.inf
        if effort > run.budget.left() + OVERRUN or not account.is_cheaper(
            effort, len(screen.batch)
        ):
            return False
        run.begin_iteration()
        spent, before = screen.work, len(run.open_pieces())
        screen.round(run, account.credit)
        closed = before - len(run.open_pieces())
        account.credit += closed * account.piece_work - (screen.work - spent)
        run.checkpoint()
        return True

    def candidate(self, run: Run[Any]) -> int | None:
        """Return the likeliest piece, once the rounds since the last solve have cost as much."""
        screen, due = self.screen, self._matched + self._account.piece_work
        if screen is None or screen.work < due or (piece := screen.candidate(run)) is None:
            return None
        # A ranking needs a solve for each place, so there one long round pays for several.
        self._matched = screen.work if run.leaders is None else due
        return piece

    def learn(self, run: Run[Any], piece: int, answer: Answer) -> None:
        """Let screening profit from the piece that was solved last."""
        screen, account, solved = self.screen, self._account, (piece, answer, run.working_rows)
        leads = not answer.violated.size and answer.bound <= run.upper_bound
        if answer.status is Status.SOLVED and (leads or self.best is None):
            self.best = solved
        # An LP that was cut off has multipliers too, which prove at least the cutoff.
        usable = answer.status is Status.SOLVED or isinstance(screen, SparseScreen)
        if screen and usable and answer.duals is not None and account.solves >= self._next_share:
            spent, before = screen.work, len(run.open_pieces())
            screen.share(run, solved)
            self._matched += screen.work - spent
            closed = before - len(run.open_pieces()) + _CHEAP_SHARE * bool(len(self._problem.own))
            if closed * account.piece_work < screen.work - spent:
                self._next_share = 2 * account.solves
            run.checkpoint()

    @cached_property
    def linear(self) -> LinearPieces | None:
        return linear_pieces(self._problem)

    @cached_property
    def certifier(self) -> SparseCertifier:
        assert self.best is not None
        assert self.linear is not None
        return SparseCertifier(self.linear, self._problem.complete(self.best[1].point))

    @cached_property
    def _form(self) -> Relaxation | LinearPieces | None:
        """The problem as the better of the methods that can take it wants it."""
        problem, oracle = self._problem, self._oracle
        entries = problem.basic.functions.entry_count + oracle.row_count * oracle.row_size
        is_sparse = problem.width > _WIDE and entries < _SPARSE * len(problem.rows) * problem.width
        if holds_all_rows(oracle) and (is_sparse or len(problem.own)):
            return self.linear or relax(problem)
        return relax(problem) or self.linear

    def _start(self, run: Run[Any], waiting: int) -> Screen | None:
        credit = min(self._account.credit + self._account.trial(waiting), run.budget.left())
        if self.best is None or credit < _LEAST_TRIAL or (form := self._form) is None:
            return None
        if isinstance(form, LinearPieces):
            if credit < work.sparse_setup(form.matrix.nnz, form.width):
                return None
            self.screen = SparseScreen(self.certifier, self.best, self._threads)
        else:
            lacks_ceiling = len(self._problem.own) and run.cutoff == math.inf
            if lacks_ceiling or credit < work.dense_setup(form.matrix.size, len(form.lower)):
                return None
            self.screen = DenseScreen(FeasibleRegion(form, run.cutoff), self.best, self._threads)
        self.screen.archive = self.archive
        self.screen.begin(run, self.best, self.recalled)
        run.checkpoint()
        self._account.credit = self._account.trial(waiting) - self.screen.work
        return self.screen
