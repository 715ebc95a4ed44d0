"""All that a search knows about a problem.

There are n pieces and m lazy rows, both numbered from 0. The oracle minimises one piece over
the basic set and some of the lazy rows: the paper's nu({i}, S).
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices


class Status(enum.Enum):
    SOLVED = enum.auto()
    #: The bound has reached the cutoff, and the solve ended there.
    CUT_OFF = enum.auto()
    INFEASIBLE = enum.auto()
    #: Over all rows: feasible, with no finite minimum. Over fewer: no finite bound was found.
    UNBOUNDED = enum.auto()
    #: The run's budget ended the solve.
    STOPPED = enum.auto()
    FAILED = enum.auto()


@dataclass(slots=True)
class Duals:
    """The rate at which the minimum changes with each bound."""

    #: In the order in which the rows were asked for.
    lazy: Floats
    basic: Floats
    own: Floats
    columns: Floats


@dataclass(slots=True)
class Answer:
    status: Status
    #: A proven lower bound on the piece over the rows asked for, and so over all rows.
    bound: float = -math.inf
    #: A point that satisfies the rows asked for. Searches only hand it back to the oracle.
    point: Any = None
    #: The other rows that the point violates, worst first; if unbounded, that stop the descent.
    violated: Indices = field(default_factory=lambda: NO_ROWS)
    #: The lazy rows that are tight at the point.
    active: Indices = field(default_factory=lambda: NO_ROWS)
    #: A direction of endless descent, where the subsolver gives one.
    ray: Floats | None = None
    duals: Duals | None = None
    #: An estimate of the effort in seconds, from counts alone, so that it repeats exactly.
    work: float = 0.0
    message: str = ""


@dataclass(eq=False)
class Cone:
    """A row stated as ``s[0] >= |s[1:]|``, with ``s = limits - normals @ x``."""

    row: int
    normals: Floats
    limits: Floats
    #: For the cone's multipliers z, the row's dual value is ``-weights @ z[: len(weights)]``.
    weights: Floats


@dataclass(eq=False)
class Relaxation:
    """Pieces ``cost @ x + constant + |factor @ x|**2``, all with one factor, over a convex set
    that contains every feasible point.

    The set is ``lower <= x <= upper``, ``row_lower <= matrix @ x <= row_upper``, and the cones.
    The lazy rows come first.
    """

    #: Maps pieces to their costs and constants, and to bounds on the rounding of both.
    costs: Callable[[Indices], tuple[Floats, Floats, Floats, Floats]]
    #: It has no rows if the pieces are linear.
    factor: Floats
    lower: Floats
    upper: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    lazy_count: int
    cones: list[Cone]


class Oracle(Protocol):
    """What ``classic``, ``ram`` and ``enumerate`` need."""

    piece_count: int
    row_count: int
    #: Whether all pieces have the same feasible set.
    shared_domain: bool

    def solve(
        self, piece: int, rows: Indices, *, cutoff: float = math.inf, resume: bool = False
    ) -> Answer:
        """Minimise a piece over the given lazy rows.

        The solve may end once its bound reaches ``cutoff``. With ``resume`` it starts from
        where the same piece's last such solve ended.
        """

    def piece_values(self, point: Any) -> Floats:
        """Return the value of every piece at a point."""

    def satisfies(self, point: Any, rows: Indices) -> bool:
        """Return whether a point satisfies the given lazy rows."""


class TunedOracle(Oracle, Protocol):
    """What ``auto`` needs besides."""

    column_count: int
    #: The average number of nonzeros in a lazy row.
    row_size: float
    #: Whether a row that is slack at a minimiser can be dropped without changing it.
    convex: bool

    def rows_to_add(self, answer: Answer, count: int) -> Indices:
        """Return as many of the rows that an answer's point violates, those that help most."""

    def origin(self) -> Any:
        """Return some point within the variables' bounds."""

    def repair(self, point: Any) -> Any:
        """Return a feasible point made from this one without a solve, or None."""

    def relaxation(self) -> Relaxation | None:
        """Return the problem in the form that screening takes, if it has one."""
