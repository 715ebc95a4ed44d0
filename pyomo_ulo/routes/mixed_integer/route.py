"""The route ``mixed_integer``: state the choices with binaries, for a mixed-integer subsolver."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.errors import StructureError
from pyomo_ulo.oracle.whole import WholeObjective
from pyomo_ulo.problem.assembly import plain_problem, stacked_rows
from pyomo_ulo.problem.presolve.blocks import IndependentBlock
from pyomo_ulo.routes.job import Job, RouteResult
from pyomo_ulo.routes.mixed_integer.conversion import as_program
from pyomo_ulo.routes.mixed_integer.decomposition import Decomposition
from pyomo_ulo.routes.mixed_integer.driver import MixedIntegerSearch, NoFiniteM
from pyomo_ulo.routes.mixed_integer.own_domains import with_own_domains
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.handover import Handover, decide
from pyomo_ulo.routes.mixed_integer.scheduling.opening import opening
from pyomo_ulo.routes.mixed_integer.stating import Reformulator
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain
from pyomo_ulo.search.run import Run, Termination

#: How many variables a message names.
_NAMED = 4


def obstacle(job: Job) -> str | None:
    name = job.selection.name
    if not job.selection.proves:
        return f"Subsolver '{name}' is local, and one mixed-integer model needs a global one."
    program = _program(job)
    if _takes(job, program, integer=True) or (
        _takes(job, program, integer=False) and _unlikely(job).all()
    ):
        return None
    if job.selection.automatic:
        return (
            "With binaries for its choices the model is not linear, which needs SCIP. Install "
            "pyomo_ulo[scip]."
        )
    return (
        f"Subsolver '{name}' cannot solve the model with binaries for its choices. Use "
        "subsolver='auto'."
    )


def handover(job: Job) -> Handover:
    """Return whether CP-SAT gets the job."""
    with PauseGC():  # a collection would walk the whole model
        return job.once("handover", lambda _: decide(job, _program))


def run(job: Job, state: Run[Any] | None = None) -> RouteResult:
    """``state`` is a run that another route began."""
    problem, program = job.problem, _program(job)
    may_state = _takes(job, program, integer=True)
    reformulator = Reformulator(program, job.oracle, _unlikely(job), may_state=may_state)
    searching = partial(
        MixedIntegerSearch,
        make_oracle=job.oracle,
        threads=job.threads,
        max_pieces=job.config.max_pieces,
    )
    complete = None if job.normal is None else job.normal.complete
    search = searching(problem, reformulator, complete=complete)

    def solve_block(block: IndependentBlock, start: Floats | None, run: Run[Any]) -> None:
        inner = with_own_domains(as_program(block.problem), job.budget)
        unlikely = _unlikely(job)[block.choices]
        own = searching(
            block.problem, Reformulator(inner, job.oracle, unlikely, may_state=may_state)
        )
        if start is not None:
            run.offer(start)
        if without_m[block.choices].any():
            own.branch_first(run)
        try:
            own(run, NodeDomain.of(inner))
        except NoFiniteM as error:
            choices, columns = np.zeros_like(without_m), np.zeros(program.width, bool)
            choices[block.choices] = error.args[0]
            columns[block.columns] = error.args[1][: len(block.columns)]
            raise NoFiniteM(choices, columns) from None

    def solve(run: Run[Any]) -> None:
        if (domain := opening(job, program, handover(job), run)) is None:
            return
        if job.memory is not None and job.memory.point is not None:
            search.polisher.polish(run, problem.complete(job.memory.point))
        if (root := reformulator.node(run, domain)) is not None:
            without_m[:] = root.unbounded
            width = len(problem.lower)
            bounded = replace(problem, lower=domain.lower[:width], upper=domain.upper[:width])
            blocks = Decomposition(bounded, without_m)
            if blocks.count > 1:
                search.try_whole(run, root)
                # If the acceptors refuse the blocks' best point, the whole has no better one.
                if blocks.search(run, solve_block) and job.acceptors:
                    return
        search(run, domain, root)

    without_m = np.zeros(len(program.tree), bool)
    state = state or job.new_run(WholeObjective(problem))
    try:
        termination = state.execute(solve)
    except NoFiniteM as error:
        raise StructureError(
            "Nothing can be proven, as too many choices have no finite M. "
            + _remedy(job, *error.args)
        ) from None
    parts = None if state.point is None else problem.best_piece(state.point)[1]
    result = RouteResult(state, termination, state.point, parts, state.working_rows)
    if termination is Termination.TIME_LIMIT and reformulator.unbounded is not None:
        result.message = (
            "The time limit was reached, with huge Ms or with choices that have no finite M. "
            + _remedy(job, *reformulator.unbounded)
        )
    return result


def _program(job: Job) -> Program:
    return job.once(__name__, lambda problem: with_own_domains(as_program(problem), job.budget))


def _unlikely(job: Job) -> Mask:
    return np.zeros(len(job.problem.choices), bool) if job.normal is None else job.normal.unlikely


def _takes(job: Job, program: Program, *, integer: bool) -> bool:
    """Return whether a subsolver takes the class of problem that a reformulation is of."""
    flags = np.ones(program.width, bool) if integer else program.integer
    curved = (
        rows.take(np.flatnonzero(rows.functions.curved))
        for rows in (program.lazy, program.basic, program.conditions)
    )
    rows = stacked_rows(list(curved), program.width)
    bounds = program.lower, program.upper, flags
    sample = plain_problem(
        bounds, program.objective, 0.0, rows, rows.take(np.arange(0)), program.units
    )
    return job.selection.for_problem(sample) is not None


def _remedy(job: Job, choices: Mask, columns: Mask) -> str:
    if not columns.any():
        name = job.source(int(np.argmax(choices))).name
        return (
            f"A function in '{name}' is undefined or has no bound somewhere between its "
            "variables' bounds. Narrow those bounds."
        )
    names = job.names(np.flatnonzero(columns), _NAMED)
    return f"Give lower and upper bounds to {names}, as narrow as you can."
