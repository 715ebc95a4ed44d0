"""What a solver must offer to stand behind the oracle."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from pyomo.common.errors import ApplicationError

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Answer, Duals, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.matrices import rescaled
from pyomo_ulo.problem.problem import Piece, Problem
from pyomo_ulo.problem.rows import Rows

LINEAR = frozenset({"LP", "MILP"})
CONVEX = frozenset({"LP", "QP", "SOCP"})
CONIC = LINEAR | {"QP", "MIQP", "SOCP", "MISOCP"}
#: The largest unit of a row, for a solver that wants small ones.
_SMALL_UNIT = 64
#: A solver may keep a candidate that misses a cut by less than this share of its bound or of 1.
_CLEAR_MISS = 1e-5


@dataclass(frozen=True)
class Abilities:
    """What a solver takes, and what it proves."""

    #: The classes of problem that it takes; None if any may be tried.
    kinds: frozenset[str] | None = None
    #: Whether it also takes nonconvex quadratics.
    any_quadratic: bool = False
    #: Whether it proves global minima of nonconvex problems.
    is_global: bool = False
    #: The classes for which it gives multipliers. There its bound counts as far as they prove it.
    evidence: frozenset[str] = frozenset()
    #: Whether it fails so often on a quadratic objective that another should try next.
    weak_on_squares: bool = False
    #: Whether it implements ``conflict``.
    finds_conflicts: bool = False
    #: An M beyond this many times the rest of its row lets all of that through its tolerance.
    largest_m: float = 2.0**20
    #: The names of the functions that it does not know.
    lacks: frozenset[str] = frozenset()

    def takes(self, problem: Problem | Core) -> bool:
        if self.lacks and isinstance(problem, Problem):
            tapes = [*problem.parts.tapes.values(), *problem.rows.functions.tapes.values()]
            if any(name in self.lacks for tape in tapes for _, name, _ in tape.operations()):
                return False
        if self.kinds is None or problem.kind in self.kinds:
            return True
        return self.any_quadratic and problem.is_polynomial


class SubsolverRefusal(ApplicationError):
    """The subsolver will not take the job, and a second attempt would not help."""


@dataclass(slots=True)
class Request:
    """One subproblem, and how far to solve it."""

    piece: Piece
    rows: Indices
    cutoff: float = math.inf
    resume: bool = False
    #: Duals are required. A subsolver that has them for nothing always returns them.
    duals: bool = False
    #: The rest concerns branch and bound. It may end as solved at this relative or absolute gap.
    gap: tuple[float, float] = (0.0, 0.0)
    #: A point that is likely to be feasible.
    start: Floats | None = None
    #: Told the bound, and any new incumbent, as the solve goes on. A true return stops it.
    progress: Callable[[float, Floats | None], bool] | None = None
    #: For a lazy callback: given a candidate, it returns rows that exclude it, or None. The bound
    #: then holds for the points that meet all rows which it could ever give.
    cuts: Callable[[Floats], Rows | None] | None = None
    node_limit: int | None = None
    #: A relaxation has shown that the piece is bounded over all rows.
    is_bounded: bool = False
    #: The subproblem may be unbounded. If the solve does not end soon, it says ``UNBOUNDED``.
    tentative: bool = False
    #: The duals of a similar LP over the same rows. Their signs suggest where to start.
    basis: Duals | None = None


@dataclass(eq=False)
class Subsolver(ABC):
    """Solves one piece over the basic set and some lazy rows, and is not taken at its word.

    It fills in ``status``, ``bound``, ``point``, and where it can ``ray``, ``duals`` and
    ``work``. With ``INFEASIBLE`` the duals are a Farkas certificate, and with ``FAILED`` the
    point is a hint. ``UNBOUNDED`` may stand for "infeasible or unbounded". It may raise.
    """

    abilities: ClassVar[Abilities]

    core: Core
    options: dict[str, Any]
    budget: Budget
    #: Marks the second attempt after a fault: take another, safer route.
    careful: bool = False

    @classmethod
    def suits(cls, problem: Problem | Core) -> bool:
        """Return whether ``subsolver="auto"`` may choose it."""
        return cls.abilities.takes(problem)

    def __post_init__(self) -> None:  # noqa: B027
        """Set up what lasts from one solve to the next."""

    @abstractmethod
    def solve(self, request: Request) -> Answer: ...

    def conflict(self, request: Request) -> Indices | None:
        """Return the lazy rows of an irreducible infeasible subsystem, or None."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release a licence or the like."""

    def _split(self, request: Request, rows: Floats, columns: Floats) -> Duals:
        """Return the duals, given those of the rows in the order of ``Core.blocks``."""
        basic = len(request.rows)
        own = basic + len(self.core.basic)
        return Duals(rows[:basic], rows[basic:own], rows[own:], columns)


class Monitor:
    """What the callbacks of a branch-and-bound solve ask of its request."""

    def __init__(self, request: Request, cutoff: float, budget: Budget) -> None:
        """``cutoff`` is the one that the solver prunes by."""
        self._request, self.cutoff, self._budget = request, cutoff, budget
        self._told_to_stop = False

    @property
    def must_stop(self) -> bool:
        return self._told_to_stop or self._budget.exhausted()

    def report(self, bound: float, point: Floats | None) -> None:
        if self._request.progress is not None and not self._told_to_stop:
            self._told_to_stop = self._request.progress(min(self.cutoff, bound), point)

    def cuts(self, point: Floats) -> Rows | None:
        """Return the cuts that a candidate clearly misses. With others it would come again.

        To let a candidate pass only relaxes the subproblem.
        """
        if self._request.cuts is None or (rows := self._request.cuts(point)) is None:
            return None
        missed = rows.excess(point) > _CLEAR_MISS * np.maximum(1.0, rows.magnitude)
        return rows.take(np.flatnonzero(missed)) if missed.any() else None

    def concluded(self, answer: Answer, bound: float) -> Answer:
        """Give an answer its bound. What the cutoff pruned is only known to be no better."""
        if answer.status in (Status.INFEASIBLE, Status.CUT_OFF) and self.cutoff < math.inf:
            return replace(answer, status=Status.CUT_OFF, bound=self.cutoff, point=None)
        if answer.status in (Status.SOLVED, Status.STOPPED, Status.NODE_LIMIT):
            return replace(answer, bound=min(self.cutoff, bound))
        return answer


class Patience:
    """On a nonlinear lower model that is unbounded, a global solver can work for ever and a
    local one wanders off. So such a solve gets little time, and if it does not end well it only
    asks for more rows."""

    _LEAST_SECONDS = 0.5
    #: Times the longest solve that ended well.
    _FACTOR = 4

    def __init__(self, core: Core) -> None:
        self._may_run_away = not core.is_boxed and core.kind not in LINEAR
        self._row_count = core.lazy_count
        self._seconds = self._LEAST_SECONDS

    def limit(self, request: Request) -> float:
        tentative = request.tentative or len(request.rows) < self._row_count
        return self._seconds if tentative and self._may_run_away else math.inf

    def note(self, answer: Answer, seconds: float) -> None:
        if answer.status is Status.SOLVED:
            self._seconds = max(self._seconds, self._FACTOR * seconds)


def scaled_down(rows: Rows) -> Rows:
    """A point that this lets through fails the oracle's check, and is branched away."""
    factors = np.exp2(-np.floor(np.log2(np.maximum(1.0, rows.gauge.unit / _SMALL_UNIT))))
    functions = replace(rows.functions, matrix=rescaled(rows.functions.matrix, factors))
    return Rows(functions, rows.lower * factors, rows.upper * factors)
