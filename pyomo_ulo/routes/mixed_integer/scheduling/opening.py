"""What the mixed-integer route does for a schedule before it states any choice with binaries."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.routes.job import Job
from pyomo_ulo.routes.mixed_integer.polishing import Polisher
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.cost_columns import without_cost_columns
from pyomo_ulo.routes.mixed_integer.scheduling.differences import Inexact
from pyomo_ulo.routes.mixed_integer.scheduling.handover import Handover
from pyomo_ulo.routes.mixed_integer.scheduling.horizon import horizon
from pyomo_ulo.routes.mixed_integer.scheduling.resources import resources
from pyomo_ulo.routes.mixed_integer.scheduling.tabu import first_schedule
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain, tightened
from pyomo_ulo.search.run import Run
from pyomo_ulo.subsolvers.subsolver import LINEAR

#: The share of the time left that the first schedule may take.
_TIME_SHARE = 0.3


def opening(job: Job, program: Program, handover: Handover, run: Run[Any]) -> NodeDomain | None:
    """Return where the search is to go on, or None if CP-SAT has left it nothing to do."""
    polisher = Polisher(job.problem, program, job.oracle, job.threads)
    if handover.search is not None:
        if job.memory is not None and job.memory.point is not None:
            polisher.polish(run, job.problem.complete(job.memory.point))
        if handover.search(run):
            return None
    domain = NodeDomain.of(program)
    if not resources(program):
        return domain
    known = tightened(program, domain, np.inf, run.budget)
    budget = run.budget.part(_TIME_SHARE * run.budget.left())
    if (point := first_schedule(program, known.lower, run.settings.seed, budget)) is not None:
        polisher.descend(run, point)
        run.checkpoint()
    # A horizon holds an optimum of this problem, which need not be one that an acceptor takes.
    if job.acceptors or job.problem.kind not in LINEAR:
        return domain
    plain, lower, upper, changes = without_cost_columns(program, known.lower, known.upper)
    try:
        lower, upper = horizon(plain, lower, upper, job.oracle)
    except Inexact:
        return domain
    # The bounds of a minimum, a maximum or a total are left to follow from its terms.
    derived = program.defined.copy()
    for change in changes:
        derived[change.columns] = True
    lower, upper = np.where(derived, domain.lower, lower), np.where(derived, domain.upper, upper)
    return replace(domain, lower=lower, upper=upper)
