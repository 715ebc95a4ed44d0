"""Hand the routes the normal form of a problem, and put what they find in the model's terms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_ulo.arrays import NO_ROWS, Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.presolve.flattening import choices_between_rows
from pyomo_ulo.problem.presolve.normal_form import NormalForm, normal_form
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.routes.boxes import route as boxes
from pyomo_ulo.routes.job import Job, RouteResult
from pyomo_ulo.search.run import Acceptor
from pyomo_ulo.solver.routing import HANDFUL, ROUTES, choose_route, lists_pieces, suits_pieces

#: The graph is built term by term, which takes about a second for so many.
_MOST_TERMS = 1_000_000
#: In a convex problem, fewer absolute values and their like are not worth stating in one row each.
_FEWEST_KINKS = 100
#: With more free variables than this the boxes are out of the question.
_FEW_VARIABLES = 30


def presolve(compiled: Compiled, config: Any, budget: Budget) -> NormalForm | None:
    """Return the normal form, unless the pieces are wanted as written or nothing would change."""
    written = compiled.problem
    if lists_pieces(config):
        return None
    count, equations = written.piece_count, len({abs(side) for side in written.sides.values()})
    listed = config.method == "auto" and suits_pieces(written, config)
    if count == 1 and not equations:
        wanted = _has_many_kinks(written)
    elif listed:
        wanted = equations > 0 and (count > HANDFUL or written.is_general)
    elif config.method != "mixed_integer" and not equations and boxes.suits(written):
        wanted = _has_convex_summand(written)
    else:
        wanted = bool(written.levels or equations or compiled.kink_choices.any())
        wanted = wanted or not choices_between_rows(written).all()
    if not wanted or _term_count(written) > _MOST_TERMS:
        return None
    # The boxes bound an abs better as it is, and go by the columns that are left.
    free = np.count_nonzero(written.lower != written.upper) - equations
    free -= np.count_nonzero(written.rows.lower == written.rows.upper)
    free -= sum(len(level.columns) for level in written.levels)
    for_boxes = count > 1 and not written.is_integer and free <= _FEW_VARIABLES
    one_row = not (for_boxes or config.method == "boxes")
    with PauseGC():  # a collection would walk the whole model
        normal = normal_form(
            written, compiled.kink_choices, compiled.nesting, budget, one_row=one_row
        )
    # A kink that a minimum shares with a maximum becomes one that the boxes cannot take.
    boxed = config.method == "boxes" or (config.method == "auto" and boxes.suits(written))
    if boxed and boxes.has_the_form(written) and not boxes.has_the_form(normal.problem):
        return None
    if not len(normal.columns):  # nothing is left to solve for
        return None
    if listed and count > 1 and normal.problem.kind == written.kind:
        # Only the written pieces have labels, and so bounds of their own in the results.
        needed = normal.problem.piece_count > 1 and not normal.unlikely.all()
        return None if needed and normal.problem.piece_count >= count else normal
    return normal


def presolved(job: Job) -> Job:
    """Return the job that the routes get."""
    return job.once(__name__, lambda _: _on_normal_form(job))


def route_of(job: Job) -> str:
    return job.once("route", lambda _: choose_route(presolved(job)))


def take_route(job: Job) -> RouteResult:
    """Solve a job, and return the result in its own columns, parts and rows."""
    result = ROUTES[route_of(job)].run(inner := presolved(job))
    result.method = result.method or route_of(job)
    if (normal := inner.normal) is None:
        return result
    if job.memory is not None:
        job.memory.warm_start = inner.memory.warm_start
    run, written = result.run, job.problem
    if len(run.bounds) > 1:  # these pieces are not the model's, so one bound stands for all
        run.bounds[:], run.settled[:], run.visited = run.bounds.min(), False, []
    point = None if result.point is None else normal.restore(result.point)
    rows = np.unique(normal.origins[result.working_rows])
    return replace(
        result,
        point=point,
        parts=None if point is None else normal.written_piece(point),
        working_rows=rows[(rows >= 0) & (rows < written.lazy_count)],
        by_piece=result.by_piece and len(run.bounds) == written.piece_count == 1,
    )


def _on_normal_form(job: Job) -> Job:
    # A local subsolver starts from the values of the model's own variables.
    if job.selection.start is not None or not job.selection.proves:
        return job
    normal = presolve(job.compiled, job.config, job.budget)
    if normal is None or (selection := job.selection.for_problem(normal.problem)) is None:
        return job
    memory = job.memory
    if memory is not None and memory.point is not None:
        memory = replace(memory, point=normal.translate(memory.point))
    return replace(
        job,
        normal=normal,
        selection=selection,
        memory=memory,
        acceptors=tuple(relayed(each, normal) for each in job.acceptors),
        incumbent=None if job.incumbent is None else normal.translate(job.incumbent),
    )


def relayed(acceptor: Acceptor, normal: NormalForm | None = None) -> Acceptor:
    """Return an acceptor for a problem with other columns than the model's: those of a normal
    form, or else further ones. Cuts are in the model's columns, and wait for the next round."""

    def accept(point: Floats) -> Floats | Rows | None:
        verdict = acceptor(written := point if normal is None else normal.restore(point))
        if isinstance(verdict, Rows):
            return verdict.take(NO_ROWS)
        if verdict is written:
            return point
        return verdict if verdict is None or normal is None else normal.translate(verdict)

    return accept


def _term_count(problem: Problem) -> int:
    """Count the terms that may go into the graph."""
    blocks = [problem.parts, problem.own.functions, *(x.rows.functions for x in problem.levels)]
    return sum(block.entry_count + block.factor.nnz for block in blocks)


def _has_many_kinks(problem: Problem) -> bool:
    if problem.kind not in ("LP", "MILP"):
        return False
    found = 0
    for level in problem.levels:
        pairs = np.diff(level.starts, append=len(level.places)) == 2
        first = level.starts[pairs & (level.places[level.starts] >= problem.lazy_count)]
        if first.size:  # a member that is a constant is a bound to the subsolver already
            matrix = level.rows.functions.linear
            lengths = np.diff(matrix.indptr)
            found += int(np.count_nonzero(np.minimum(lengths[first], lengths[first + 1]) > 1))
    return found >= _FEWEST_KINKS


def _has_convex_summand(problem: Problem) -> bool:
    """Only such a one could cancel a minimum of the objective."""
    used = problem.parts.take(np.arange(1)).linear.indices
    return any(np.isin(level.columns, used).any() for level in problem.levels)
