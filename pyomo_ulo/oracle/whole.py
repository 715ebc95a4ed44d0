"""The oracle of the routes that list no pieces."""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.problem import Problem


class WholeObjective:
    """Its only piece is the least of all the problem's pieces."""

    piece_count, row_count, shared_domain = 1, 0, True

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # A relaxation may put the column of a minimum below its value, and so relieve a shared row.
        self._shared = None
        if any(level.least for level in problem.levels):
            self._shared = problem.rows.take(np.arange(problem.own_start[0]))

    def piece_values(self, point: Floats) -> Floats:
        """The point must meet the shared rows, with any values for the columns of kinks."""
        problem, shared = self._problem, self._shared
        if shared is not None:
            full = problem.complete(point)
            if shared.broken(full, shared.excess(full)).size:
                return np.full(1, np.inf)
        return problem.choices.totals(problem.part_values(point))[:1]

    def close(self) -> None:
        """It holds no subsolver."""
