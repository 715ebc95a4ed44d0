"""The account that decides between screening and exact solves."""

from __future__ import annotations

#: The share of the subsolver's actual work that goes to trying screening again.
_RETRY = 0.1
#: The most credit, as a share of the work that the subsolver would need for the open pieces.
_MOST_CREDIT = 0.5
#: How much dearer the first solve is than later ones, if they too must find rows, and if not.
_COLD_WITH_ROWS, _COLD = 2, 10
#: The cost of a piece is a running mean over about so many solves.
_WINDOW = 8


class Account:
    """Screening runs on credit, counted in work and never by the clock, so a seed fixes the run.

    It earns the cost of a solve for each piece that it closes, and pays for what it does.
    """

    def __init__(self, trial_share: float) -> None:
        self._trial_share = trial_share
        self.solves = 0
        #: What the subsolver needs for a piece, on average.
        self.piece_work = 0.0
        self.credit = 0.0

    def expect(self, piece_work: float) -> None:
        """Take the cost of a piece from an earlier search, as a warm first solve tells little."""
        self.piece_work = piece_work

    def note_solve(self, work: float, *, found_rows: bool) -> None:
        self.solves += 1
        if self.solves == 1:
            self.piece_work = self.piece_work or work / (_COLD_WITH_ROWS if found_rows else _COLD)
        else:
            self.piece_work += (work - self.piece_work) / min(self.solves - 1, _WINDOW)
        self.credit += _RETRY * work

    def note_team(self, work: float) -> None:
        self.credit += _RETRY * work

    def note_round(self, closed: int, work: float) -> None:
        self.credit += closed * self.piece_work - work

    def trial(self, pieces: int) -> float:
        """Return what screening may spend on so many pieces before it has closed any."""
        return self._trial_share * pieces * self.piece_work

    def grant(self, credit: float) -> None:
        self.credit = credit

    def has_credit(self, pieces: int) -> bool:
        self.credit = min(self.credit, _MOST_CREDIT * pieces * self.piece_work)
        return self.credit > 0
