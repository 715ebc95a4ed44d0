"""All that a search knows about a problem.

There are n pieces and m lazy rows, both numbered from 0. The oracle minimises one piece over
the basic set and some of the lazy rows: the paper's nu({i}, S).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.answer import Answer, Duals
from pyomo_ulo.problem.problem import Problem


class Oracle(Protocol):
    """What ``classic``, ``ram`` and ``enumerate`` need."""

    piece_count: int
    row_count: int
    #: Whether all pieces have the same feasible set.
    shared_domain: bool

    def solve(
        self,
        piece: int,
        rows: Indices,
        *,
        cutoff: float = math.inf,
        resume: bool = False,
        gap: tuple[float, float] = (0.0, 0.0),
        start: Any = None,
        progress: Callable[[float, Any], bool] | None = None,
        node_limit: int | None = None,
        is_bounded: bool = False,
        basis: Duals | None = None,
    ) -> Answer:
        """Minimise a piece over the given lazy rows.

        The solve may end once its bound reaches ``cutoff``. With ``resume`` it starts from
        where the same piece's last such solve ended, and with ``basis`` from the rows and
        bounds that have a dual value there.

        The rest concerns a subsolver that branches. It may end as solved at the relative or the
        absolute ``gap``, and with ``NODE_LIMIT`` after so many nodes. ``start`` is a point that
        is likely to be feasible. ``progress`` is given the bound when that rises, and each better
        point that satisfies all rows (else None); a true return stops the solve. A piece that
        ``is_bounded`` has a finite bound over all rows.
        """

    def piece_values(self, point: Any) -> Floats:
        """Return the value of every piece at a point."""

    def satisfies(self, point: Any, rows: Indices) -> bool:
        """Return whether a point satisfies the given lazy rows."""


class TunedOracle(Oracle, Protocol):
    """What ``auto`` needs besides."""

    #: Screening works on its data.
    problem: Problem
    column_count: int
    #: The average number of nonzeros in a lazy row.
    row_size: float
    #: Whether a row that is slack at a minimiser can be dropped without changing it.
    convex: bool

    def rows_to_add(self, answer: Answer, count: int) -> Indices:
        """Return as many of the rows that an answer's point violates, those that help most."""

    def origin(self, near: Any = None) -> Any:
        """Return the point within the bounds, and with whole integers, that is nearest to one."""

    def repair(self, point: Any) -> Any:
        """Return a feasible point made from this one without a solve, or None."""

    def sweep(self, costs: Floats, rows: Indices, cutoffs: Floats) -> tuple[Floats, Floats] | None:
        """Minimise linear costs in turn, up to the first that may beat its cutoff.

        For those before it, return unchecked multipliers of the lazy rows and then the basic ones,
        a row each; and the work for each, that one included. None if the subsolver cannot.
        """
