"""What comes back from solving one piece over some of the rows."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field
from typing import Any

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices


class Status(enum.Enum):
    """How the solve of one subproblem ended."""

    SOLVED = enum.auto()
    #: The bound has reached the cutoff, and the solve ended there.
    CUT_OFF = enum.auto()
    INFEASIBLE = enum.auto()
    #: Over all rows: feasible, with no finite minimum. Over fewer: no finite bound was found.
    UNBOUNDED = enum.auto()
    #: The run's budget, or the caller's ``progress``, ended the solve.
    STOPPED = enum.auto()
    #: The solve used the nodes that it was allowed. Its bound and point hold.
    NODE_LIMIT = enum.auto()
    FAILED = enum.auto()


@dataclass(slots=True)
class Duals:
    """The rate at which the minimum changes with each bound."""

    #: In the order in which the rows were asked for.
    lazy: Floats
    basic: Floats
    own: Floats
    columns: Floats
    #: The multipliers of the residuals in curved rows, in the same order, if they are known.
    slopes: Floats | None = None


@dataclass(slots=True)
class Answer:
    """The result of one subproblem: from a subsolver a claim, from an oracle checked."""

    status: Status
    #: A proven lower bound on the piece over the rows asked for, and so over all rows.
    bound: float = -math.inf
    #: A point that satisfies the rows asked for. Searches only hand it back to the oracle.
    point: Any = None
    #: The other rows that the point violates, worst first; if unbounded, that stop the descent.
    violated: Indices = field(default_factory=lambda: NO_ROWS)
    #: The lazy rows that are tight at the point; if infeasible, those in the proof, if any.
    active: Indices = field(default_factory=lambda: NO_ROWS)
    #: A direction of endless descent, where the subsolver gives one.
    ray: Floats | None = None
    duals: Duals | None = None
    #: An estimate of the effort in seconds, from counts alone, so that it repeats exactly.
    work: float = 0.0
    message: str = ""
