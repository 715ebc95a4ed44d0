"""What a route is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.presolve.normal_form import NormalForm
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.routes.selection import Selection
from pyomo_ulo.search.integer_pieces import IntegerSearch
from pyomo_ulo.search.run import Acceptor, Run, Settings, Termination
from pyomo_ulo.search.subruns import subrun
from pyomo_ulo.search.tuned import tuned
from pyomo_ulo.threads import Threads

T = TypeVar("T")


@dataclass(eq=False)
class Job:
    """A problem to solve, with the options and the resources of the solve."""

    compiled: Compiled
    #: The subsolver for the pieces of ``problem``.
    selection: Selection
    config: Any
    settings: Settings
    budget: Budget
    threads: Threads
    #: Keeps the log and the history, and calls the user's callback.
    observer: Callable[[Run[Any]], bool]
    #: What an earlier search of this model left, for ``warmstart``.
    memory: Any = None
    #: A point counts only once each of them has passed it, in turn.
    acceptors: tuple[Acceptor, ...] = ()
    #: A run on a relaxation of the problem, and its best point, from which to go on.
    earlier: Run[Any] | None = None
    incumbent: Floats | None = None
    #: What the routes solve in place of the problem as it was written.
    normal: NormalForm | None = None
    _derived: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def problem(self) -> Problem:
        return self.compiled.problem if self.normal is None else self.normal.problem

    def oracle(self, problem: Problem) -> Any:
        """Return the oracle of a problem derived from ours, or None if no subsolver takes it."""
        selection = self.selection.for_problem(problem)
        return None if selection is None else selection.oracle(problem, self.budget)

    def once(self, name: str, derive: Callable[[Problem], T]) -> T:
        """Return what is derived from the problem, so that choosing a route and taking it share
        the work."""
        if name not in self._derived:
            self._derived[name] = derive(self.problem)
        return cast(T, self._derived[name])

    @property
    def unlikely(self) -> Mask:
        """The choices that only the bounds of defined columns call for."""
        normal = self.normal
        return np.zeros(len(self.problem.choices), bool) if normal is None else normal.unlikely

    def names(self, columns: Indices, most: int = 4) -> str:
        """Return the first variables of some columns for a message, and how many are left."""
        columns = columns if self.normal is None else self.normal.columns[columns]
        if not (columns := columns[np.isin(columns, self.compiled.user_columns)]).size:
            return "the value of a minimum, a maximum or another such function"
        shown = ", ".join(f"'{self.compiled.variables[k].name}'" for k in columns[:most])
        return shown + (f" and {len(columns) - most} more" if len(columns) > most else "")

    def source(self, row: int) -> Any:
        """Return the model's component that a row stems from. Row -1 is the objective."""
        row = row if row < 0 or self.normal is None else self.normal.origins[row]
        return self.compiled.sources[row] if row >= 0 else self.compiled.structure.objective

    def subrun(
        self,
        run: Run[Any],
        problem: Problem,
        forward: Callable[[Run[Any]], None] | None = None,
        start: Floats | None = None,
        *,
        brief: bool = False,
        **settings: Any,
    ) -> tuple[Run[Any], Termination]:
        """Solve a derived problem of one piece on a run's budget. If it has integers, it begins
        at ``start``, and may get only a ``brief`` solve."""
        search: Any = partial(tuned, team=None, threads=self.threads)
        if problem.is_integer:
            search = IntegerSearch(problem, self.oracle, self.threads, start=start)
            search = search.briefly if brief else search
        return subrun(run, self.oracle(problem), search, forward, **settings)

    def new_run(self, oracle: Any) -> Run[Any]:
        """A route that lists no pieces gives an oracle of one, the whole objective."""
        run = Run(oracle, self.settings, self.budget, self.observer, self.acceptors)
        if self.config.separate is not None:
            run.cuts = run.offer
        if self.earlier is not None:
            point, shared, width = self.incumbent, self.problem.shared_width, self.problem.width
            if point is not None and len(point) != width:
                point = np.pad(point[:shared], (0, width - shared))
            # The pieces of a normal form may change with the rows.
            same = self.normal is None and len(self.earlier.bounds) == len(run.bounds)
            run.resume(self.earlier, point, same_pieces=same)
        return run

    def after(self, result: RouteResult) -> Job:
        """Return the job whose run begins with the bounds, points and counts of a result."""
        return replace(self, earlier=result.run, incumbent=result.point)


@dataclass(eq=False)
class RouteResult:
    """How a route ended, in the columns, parts and rows of the job's problem."""

    run: Run[Any]
    termination: Termination
    #: The best feasible point; only its shared columns are read.
    point: Floats | None
    #: The parts of the best piece, the root left out.
    parts: Indices | None
    working_rows: Indices = field(default_factory=lambda: NO_ROWS)
    #: Whether the run's pieces are the problem's. If not, its one bound holds for them all.
    by_piece: bool = False
    #: Why nothing more was proven, where the termination alone does not say.
    message: str = ""
    #: The route that ended the run, if it was handed on.
    method: str = ""
    #: How many constraints the function ``separate`` gave.
    generated: int = 0


class Route(Protocol):
    """A module of this package."""

    def obstacle(self, job: Job) -> str | None:
        """Return why the route cannot take the job, as a sentence, or None if it can."""

    def run(self, job: Job) -> RouteResult: ...
