"""The route ``mixed_integer``: state the choices with binaries, for a mixed-integer subsolver."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_ulo.arrays import Floats
from pyomo_ulo.oracle.whole import WholeObjective
from pyomo_ulo.problem.assembly import plain_problem, stacked_rows
from pyomo_ulo.problem.presolve.blocks import IndependentBlock
from pyomo_ulo.routes.job import Job, RouteResult
from pyomo_ulo.routes.mixed_integer.conversion import as_program
from pyomo_ulo.routes.mixed_integer.decomposition import search_blocks, worthwhile_blocks
from pyomo_ulo.routes.mixed_integer.driver import MixedIntegerSearch
from pyomo_ulo.routes.mixed_integer.polishing import polish
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.handover import Handover, decide
from pyomo_ulo.routes.mixed_integer.scheduling.opening import opening
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain
from pyomo_ulo.search.run import Run, Termination


def obstacle(job: Job) -> str | None:
    name = job.selection.name
    if not job.selection.proves:
        return f"Subsolver '{name}' is local, and one mixed-integer model needs a global one."
    if _takes(job, integer=True) or (_takes(job, integer=False) and job.unlikely.all()):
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
    problem, program, may_state = job.problem, _program(job), _takes(job, integer=True)
    state = state or job.new_run(WholeObjective(problem))
    whole = IndependentBlock(problem, np.arange(len(problem.lower)), np.arange(len(program.tree)))
    search = MixedIntegerSearch(job, state, whole, program, may_state=may_state)

    def solve(run: Run[Any]) -> None:
        if job.memory is not None and job.memory.point is not None:
            polish(job, run, program, problem.complete(job.memory.point))
        if (exact := handover(job).search) is not None and exact(run):
            return
        root = search.node(domain := opening(job, run, program))

        def solve_block(block: IndependentBlock, start: Floats | None, inner: Run[Any]) -> None:
            own = as_program(block.problem, job.budget)
            part = MixedIntegerSearch(job, inner, block, own, may_state=may_state)
            if start is not None:
                inner.offer(start)
            if root is not None and root.unbounded[block.choices].any():
                part.branch_first()
            part.search(part.node(NodeDomain.of(own)))

        if root is not None and (partition := worthwhile_blocks(problem, root.unbounded)):
            search.try_whole(root)
            lower, upper = domain.lower[whole.columns], domain.upper[whole.columns]
            bounded = replace(problem, lower=lower, upper=upper)
            # If the acceptors refuse the blocks' best point, the whole has no better one.
            if search_blocks(run, bounded, partition, solve_block) and job.acceptors:
                return
        search.search(root)

    termination = state.execute(solve)
    parts = None if state.point is None else problem.best_piece(state.point)[1]
    result = RouteResult(state, termination, state.point, parts, state.working_rows)
    if termination is Termination.TIME_LIMIT and (remedy := search.remedy()) is not None:
        result.message = (
            "The time limit was reached, with huge Ms or with choices that have no finite M. "
            + remedy
        )
    return result


def _program(job: Job) -> Program:
    return job.once(__name__, lambda problem: as_program(problem, job.budget))


def _takes(job: Job, *, integer: bool) -> bool:
    """Return whether a subsolver takes the class of problem that a reformulation is of."""
    program = _program(job)
    blocks = program.lazy, program.basic, program.conditions
    curved = [rows.take(np.flatnonzero(rows.functions.curved)) for rows in blocks]
    rows = stacked_rows(curved, program.width)
    bounds = program.lower, program.upper, program.integer | integer
    sample = plain_problem(
        bounds, program.objective, 0.0, rows, rows.take(np.arange(0)), program.units
    )
    return job.selection.for_problem(sample) is not None
