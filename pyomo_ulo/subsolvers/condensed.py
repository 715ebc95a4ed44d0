"""Keep dense defining equations, as in ``flow == transfer @ injection``, from a subsolver.

Few of them matter at a solution, yet each costs a pivot, and slows every other pivot. So the
subsolver gets only the columns that are not defined. Rows, and the bounds of defined columns, are
restated in those columns, and only once a point violates them. The answer is that of the whole
subproblem, and is checked like any other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Answer, Duals, Status
from pyomo_ulo.problem.assembly import linear_functions
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.matrices import Matrix
from pyomo_ulo.problem.presolve.definitions import Definitions, definitions_among
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.subsolvers.subsolver import Request, Subsolver

#: It pays from so many weights on, if the average definition has this share of the other columns.
_LEAST_ENTRIES, _LEAST_SHARE = 10_000, 0.2
#: A row is violated beyond this share of its value, or of 1.
_TOLERANCE = 1e-9
#: The rows that the first round of a solve adds, and the factor from one round to the next.
_FIRST_BATCH, _GROWTH = 10, 1.5
#: Slack rows are dropped once there are more than so many.
_SPARE = 40


def condensed(make: Callable[[Core], Subsolver], core: Core, budget: Budget) -> Subsolver:
    """Return a subsolver for a core, condensed if that pays. It must give multipliers for LPs."""
    if core.kind == "LP" and core.basic.functions.entry_count >= _LEAST_ENTRIES:
        definitions = definitions_among(core.basic, core.bounds)
        if definitions is not None:
            count = len(definitions.rows)
            enough = max(_LEAST_ENTRIES, _LEAST_SHARE * count * (core.width - count))
            if definitions.weights.nnz >= enough:
                return Condensed(make, core, budget, definitions)
    return make(core)


class Condensed(Subsolver):
    """The inner subsolver's lazy rows are the core's, and then one for each defined column."""

    def __init__(
        self,
        make: Callable[[Core], Subsolver],
        core: Core,
        budget: Budget,
        definitions: Definitions,
    ) -> None:
        super().__init__(core, {}, budget)
        self._make = make
        self._definitions = definitions
        self._kept, self._lift, self._origin = definitions.lift()
        self._others = np.delete(np.arange(len(core.basic)), definitions.rows)
        others = core.basic.take(self._others)
        (lower, upper, integer), kept = core.bounds, self._kept
        self._inner = make(
            replace(
                core,
                bounds=(lower[kept], upper[kept], integer[kept]),
                basic=self._restated(others.functions.linear, others.lower, others.upper),
                lazy_rows=lambda rows: self._restated(*self._written(rows)),
                lazy_count=core.lazy_count + len(definitions.rows),
            )
        )
        bounded = np.isfinite(core.bounds[0]) | np.isfinite(core.bounds[1])
        self._walls = core.lazy_count + np.flatnonzero(bounded[definitions.columns])
        self._loaded = NO_ROWS

    def solve(self, request: Request) -> Answer:
        piece = request.piece
        if piece.rows is not None or request.resume:
            return self._whole.solve(request)
        constant = piece.constant + float(piece.cost @ self._origin)
        piece = replace(piece, cost=piece.cost @ self._lift, constant=constant)
        wanted = np.append(request.rows, self._walls)
        matrix, lower, upper = self._written(wanted)
        loaded, batch, effort = np.isin(wanted, self._loaded), float(_FIRST_BATCH), 0.0
        while True:
            answer = self._inner.solve(Request(piece, wanted[loaded], request.cutoff))
            effort += answer.work + work.row_check(len(wanted), self._lift.nnz)
            if answer.point is not None:
                answer.point = self._lift @ answer.point + self._origin
            if answer.status is Status.UNBOUNDED and not loaded.all():
                loaded[:] = True
                continue
            if answer.status is not Status.SOLVED:
                break
            values = matrix @ answer.point
            excess = np.maximum(values - upper, lower - values) / np.maximum(1, np.abs(values))
            if not (violated := np.flatnonzero((excess > _TOLERANCE) & ~loaded)).size:
                break
            loaded[violated[np.argsort(-excess[violated])[: int(batch)]]] = True
            batch *= _GROWTH
        self._loaded, answer.work = wanted[loaded], effort
        if answer.ray is not None:
            answer.ray = self._lift @ answer.ray
        if answer.duals is not None:
            on_rows = np.zeros(len(wanted))
            on_rows[loaded] = answer.duals.lazy
            if np.count_nonzero(answer.duals.lazy == 0) > _SPARE:
                self._loaded = wanted[on_rows != 0]
            cost = request.piece.cost * (answer.status is not Status.INFEASIBLE)
            answer.duals = self._duals(answer.duals, on_rows, cost - on_rows @ matrix)
        return answer

    def conflict(self, request: Request) -> Indices | None:
        return self._whole.conflict(request)

    def close(self) -> None:
        self._inner.close()
        if "_whole" in vars(self):
            self._whole.close()

    @cached_property
    def _whole(self) -> Subsolver:
        return self._make(self.core)

    def _written(self, rows: Indices) -> tuple[Matrix, Floats, Floats]:
        """Return inner rows in all of the core's columns. The core's own must come first."""
        core = self.core
        lazy = core.lazy_rows(rows[rows < core.lazy_count])
        columns = self._definitions.columns[rows[len(lazy) :] - core.lazy_count]
        content = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
        walls = sparse.csr_array(content, (len(columns), core.width))
        return (
            sparse.vstack([lazy.functions.linear, walls], "csr"),
            np.append(lazy.lower, core.bounds[0][columns]),
            np.append(lazy.upper, core.bounds[1][columns]),
        )

    def _restated(self, matrix: Matrix, lower: Floats, upper: Floats) -> Rows:
        shift = matrix @ self._origin
        return Rows(linear_functions(matrix @ self._lift), lower - shift, upper - shift)

    def _duals(self, inner: Duals, on_rows: Floats, unbalanced: Floats) -> Duals:
        """Each definition's multiplier balances what the other rows leave of its column's cost."""
        definitions, asked = self._definitions, len(on_rows) - len(self._walls)
        basic, columns = np.zeros(len(self.core.basic)), np.zeros(self.core.width)
        basic[self._others] = inner.basic
        basic[definitions.rows] = unbalanced[definitions.columns] / definitions.pivots
        columns[self._kept] = inner.columns
        columns[definitions.columns[self._walls - self.core.lazy_count]] = on_rows[asked:]
        return Duals(on_rows[:asked], basic, inner.own, columns)
