"""The option ``separate``: search, add the cuts as lazy rows, and go on.

The problem of each round is a relaxation of the user's. So its bounds stay proven in all later
rounds, and no route needs to know that constraints are missing.
"""

from __future__ import annotations

import inspect
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Model

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Exhausted
from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.assembly import stacked_rows
from pyomo_ulo.problem.matrices import used_columns
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.reading.generated import Generated, SomeGenerated
from pyomo_ulo.routes.job import Job, RouteResult
from pyomo_ulo.search.memory import Memory, WarmStart
from pyomo_ulo.search.run import Run, Termination, cut_short
from pyomo_ulo.solver.solution import solution

#: How many variables a message names.
_NAMED = 4
#: A round loads so many cuts at once, and one for each column. It generates the others.
_FIRST_CUTS = 50
_REMEDY = (
    "Yield a constraint only if the variables' values break it by more than a tolerance, such "
    "as 1e-6 of its terms."
)


def cut_loop(model: Any, job: Job, search: Callable[[Job], RouteResult]) -> tuple[Job, RouteResult]:
    """Return the job with the cuts among its rows, and its result."""
    separator, written = Separator(model, job), job

    def observe(run: Run[Any]) -> bool:
        return run.upper_bound > -math.inf and written.observer(run)

    job = replace(job, acceptors=(separator,), observer=observe)
    result = search(job)
    while result.termination is Termination.RESTART:
        job = _next_round(job, result, separator)
        try:
            result = search(job)
        except (Exhausted, KeyboardInterrupt):  # before the route had begun its run
            result = replace(result, termination=cut_short(job.budget))
    if result.termination is Termination.UNBOUNDED:
        raise StructureError(_of_unbounded(written))
    if result.termination is Termination.UNPROVEN and separator.impasse:
        raise StructureError(separator.impasse)
    if result.termination is Termination.INFEASIBLE and separator.has_new_cuts:
        job = _next_round(job, result, separator)  # a lazy callback may have used them
    if written.memory is not None and job.memory is not written.memory:
        # A later solve starts without the cuts, as the function may have changed.
        written.memory.warm_start = _warm_start(written.problem, result.working_rows)
        written.memory.warm_start.piece = result.run.piece if result.by_piece else None
    result.generated = len(separator.generated)
    return replace(written, compiled=job.compiled), result


def with_lazy_rows(problem: Problem, rows: Rows) -> Problem:
    """Return the problem with more lazy rows, after those that it has."""
    first, count = problem.lazy_count, len(rows)
    lazy, rest = map(problem.rows.take, np.split(np.arange(len(problem.rows)), [first]))
    # Units are costly to estimate, so that is done again only for a column's first row.
    met = np.isin(used_columns(rows.functions.matrix), used_columns(problem.rows.functions.matrix))
    units = problem.rows.units if met.all() else None
    grown = replace(
        problem,
        rows=replace(stacked_rows([lazy, rows, rest], len(problem.lower)), units=units),
        lazy_count=first + count,
        own_start=problem.own_start + count,
        levels=[replace(x, places=x.places + count * (x.places >= first)) for x in problem.levels],
        sides=_moved(problem.sides, first, count),
    )
    if units is not None:
        grown.basic = problem.basic  # with all that has been worked out about those rows
    return grown


def _next_round(job: Job, result: RouteResult, separator: Separator) -> Job:
    compiled, first, (cuts, sources) = job.compiled, job.problem.lazy_count, separator.hand_over()
    signs = np.full(len(cuts), compiled.structure.sense)
    compiled = replace(
        compiled,
        problem=with_lazy_rows(job.problem, cuts),
        sources=compiled.sources.inserted(first, sources),
        nesting=_moved(compiled.nesting, first, len(cuts)),
        dual_factor=np.insert(compiled.dual_factor, first, signs),
    )
    new = first + np.arange(min(len(cuts), _FIRST_CUTS + compiled.problem.width))
    warm_start = _warm_start(compiled.problem, np.append(result.working_rows, new))
    if (duals := result.run.cut_duals) is not None:
        warm_start.duals = replace(duals, lazy=np.pad(duals.lazy, (0, len(new))))
    return replace(job.after(result), compiled=compiled, memory=Memory(warm_start=warm_start))


def _warm_start(problem: Problem, rows: Indices) -> WarmStart:
    shape = problem.piece_count, problem.lazy_count, problem.width
    return WarmStart(shape, rows=rows[rows < problem.lazy_count])


def _moved(by_row: dict[int, Any], first: int, count: int) -> dict[int, Any]:
    return {row + count * (row >= first): entry for row, entry in by_row.items()}


def _of_unbounded(job: Job) -> str:
    problem, columns = job.problem, np.array(job.compiled.user_columns, np.int64)
    columns = columns[np.isinf(problem.upper[columns] - problem.lower[columns])]
    which = job.names(columns, _NAMED) if columns.size else "the variables"
    return (
        "The objective is unbounded under the constraints that are known so far, so there is no "
        "best candidate to show to the function 'separate'. Give lower and upper bounds to "
        f"{which}, or state some of the function's constraints in the model."
    )


def function_for(model: Any, option: Any) -> Callable[[Any], Any]:
    """Return the option's function. Text, as from a command line, names one in the model's file."""
    if not isinstance(option, str):
        return option
    # Pyomo has imported that file, but tells a solver only of the model or its instance.
    modules = (getattr(module, "__dict__", {}) for module in list(sys.modules.values()))
    files = [each for each in modules if inspect.isfunction(each.get(option)) and _has_model(each)]
    own = [names for names in files if any(item is model.model() for item in names.values())]
    if len(found := {names[option] for names in own or files}) != 1:
        raise ValueError(
            f"Option 'separate' is '{option}', but "
            + ("several files with a model have a" if found else "the model's file has no")
            + " function of that name. Define it there, or in Python pass the function itself."
        )
    return found.pop()


def _has_model(names: dict[str, Any]) -> bool:
    return "pyomo_create_model" in names or any(issubclass(type(x), Model) for x in names.values())


class Separator:
    """The acceptor that asks the user's function. The cuts that it keeps are distinct, and each is
    one of the ``generated`` constraints."""

    def __init__(self, model: Any, job: Job) -> None:
        self._model, self._job = model, job
        self._function = function_for(model, job.config.separate)
        self.generated = Generated(model, job.compiled)
        #: For each cut, its number among the generated constraints.
        self._numbers: list[int] = []
        #: The cuts that the problem has yet to be given, and by content the places of all.
        self._new: list[Rows] = []
        self._places: dict[bytes, int] = {}
        self._handed_over = 0
        #: The last candidate, which a route may offer again, and its cuts.
        self._last: tuple[Floats, Rows | None] | None = None
        #: Why a point was refused without a cut since the last handover, if one was.
        self.impasse = ""

    def __call__(self, point: Floats) -> Floats | Rows | None:
        full = self._job.problem.complete(point)
        if self._last is None or not np.array_equal(self._last[0], full):
            if (rows := self._ask(full)) is None:
                return point
            self._last = full, self._cuts(rows, full)
        return self._last[1]

    @property
    def has_new_cuts(self) -> bool:
        return len(self._numbers) > self._handed_over

    def hand_over(self) -> tuple[Rows, SomeGenerated]:
        """Return the new cuts and their sources. They count as part of the problem from now on."""
        rows = stacked_rows(self._new, len(self._job.problem.lower))
        sources = SomeGenerated(self.generated, self._numbers[self._handed_over :])
        self._new, self._handed_over, self._last, self.impasse = [], len(self._numbers), None, ""
        return rows, sources

    def _ask(self, point: Floats) -> Rows | None:
        job = self._job
        parts = job.problem.best_piece(point)[1]
        with _holding(*solution(job.compiled, point, parts)):
            for item in _items(self._function(self._model)):
                self.generated.read(item)
                job.budget.check()
        return self.generated.new_rows()

    def _cuts(self, rows: Rows, point: Floats) -> Rows | None:
        """Return the rows if they will keep the point from coming back, so that the search ends.

        The function has not accepted the point even if they do not: it may have stopped at the
        first constraint that is missed by a hair.
        """
        places = self._enter(rows, first := len(self.generated) - len(rows))
        excess = rows.excess(point)
        if np.any((excess > rows.unseen_tolerance) & (places >= self._handed_over)):
            return rows
        worst = int(np.argmax(excess / rows.length))
        start = f"The function 'separate' gave {self.generated.shown(first + worst)}, which the"
        self.impasse = f"{start} candidate does not break. {_REMEDY}"
        if np.all(excess < -rows.gauge.tolerance - rows.leeway(point)):
            raise StructureError(self.impasse)
        if excess[worst] > 0:
            self.impasse = f"{start} candidate misses by only {excess[worst]:.1g}. {_REMEDY}"
        return None

    def _enter(self, rows: Rows, first: int) -> Indices:
        """Keep the rows that are not known yet, and return each row's place among the cuts."""
        matrix, known = rows.functions.linear, len(self._numbers)
        sides, places = np.column_stack([rows.lower, rows.upper]), []
        for k, (start, stop) in enumerate(zip(matrix.indptr, matrix.indptr[1:], strict=False)):
            arrays = sides[k], matrix.indices[start:stop], matrix.data[start:stop]
            key = b"".join(array.tobytes() for array in arrays)
            places.append(self._places.setdefault(key, len(self._numbers)))
            if places[-1] == len(self._numbers):
                self._numbers.append(first + k)
        self._new.append(rows.take(np.array(self._numbers[known:], np.int64) - first))
        return np.array(places)


@contextmanager
def _holding(variables: list[Any], values: list[Any]) -> Iterator[None]:
    """Give variables other values for a while."""
    before = [(variable, variable.value) for variable in variables]
    try:
        for variable, value in zip(variables, values, strict=True):
            variable.set_value(value, skip_validation=True)
        yield
    finally:
        for variable, value in before:
            variable.set_value(value, skip_validation=True)


def _items(returned: Any) -> Iterable[Any]:
    """The function may also return a list, one constraint, or None."""
    if returned is None:
        return ()
    if isinstance(returned, tuple):  # a range, unless it holds only constraints
        return returned if all(map(_is_relation, returned)) else [returned]
    is_one = _is_relation(returned) or not isinstance(returned, Iterable)
    return [returned] if is_one else returned


def _is_relation(item: Any) -> bool:
    if hasattr(item, "ctype"):
        return hasattr(item, "deactivate")
    return getattr(item, "is_relational", bool)() if not isinstance(item, tuple) else True
