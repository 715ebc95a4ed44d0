"""The account that decides between screening and exact solves."""

from __future__ import annotations

#: The share of the subsolver's expected work that screening may spend before it has pruned.
_TRIAL = 0.3
#: Where a plain loop is as good as the subsolver gets, no more than this share and so much work.
_SHORT_TRIAL, _SHORT_EXTRA = 0.07, 0.025
#: The subsolver's actual work earns screening another try, at this share; and in that case.
_RETRY, _SHORT_RETRY = 0.1, 0.03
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

    def __init__(self, *, is_short: bool) -> None:
        self._is_short, self._retry = is_short, _SHORT_RETRY if is_short else _RETRY
        self.solves = 0
        #: What the subsolver needs for a piece, on average.
        self.piece_work = 0.0
        self.credit = 0.0
        self._spent = 0.0

    def expect(self, piece_work: float) -> None:
        """Take the cost of a piece from an earlier search, as a warm first solve tells little."""
        self.piece_work = piece_work

    def note_solve(self, work: float, *, found_rows: bool) -> None:
        self.solves += 1
        if self.solves == 1:
            self.piece_work = self.piece_work or work / (_COLD_WITH_ROWS if found_rows else _COLD)
        else:
            self.piece_work += (work - self.piece_work) / min(self.solves - 1, _WINDOW)
        self.note_work(work)

    def note_work(self, work: float) -> None:
        self.credit, self._spent = self.credit + self._retry * work, self._spent + work

    def note_round(self, closed: int, work: float) -> None:
        self.credit += closed * self.piece_work - work

    def trial(self, pieces: int) -> float:
        """Return what screening may spend on so many pieces before it has closed any."""
        expected = pieces * self.piece_work
        most = _SHORT_TRIAL * expected + _SHORT_EXTRA if self._is_short else expected
        return min(_TRIAL * expected, most)

    def allowance(self, pieces: int) -> float:
        """Return what a start may cost. It grows with what the solves have cost without it."""
        earned = self._spent * (self._retry if self._is_short else 1)
        return max(self.trial(pieces), min(earned, _MOST_CREDIT * pieces * self.piece_work))

    def is_cheaper(self, work: float, pieces: int) -> bool:
        """Return whether some work is less than that of solving so many pieces."""
        return work < pieces * self.piece_work

    def grant(self, credit: float) -> None:
        self.credit = credit

    def has_credit(self, pieces: int) -> bool:
        self.credit = min(self.credit, _MOST_CREDIT * pieces * self.piece_work)
        return self.credit > 0
