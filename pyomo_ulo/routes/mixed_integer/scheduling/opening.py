"""What the mixed-integer route does for a schedule before it states any choice with binaries."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.routes.job import Job
from pyomo_ulo.routes.mixed_integer.polishing import descend
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.cost_columns import without_cost_columns
from pyomo_ulo.routes.mixed_integer.scheduling.differences import Inexact
from pyomo_ulo.routes.mixed_integer.scheduling.exclusions import OrderBinaries
from pyomo_ulo.routes.mixed_integer.scheduling.horizon import horizon
from pyomo_ulo.routes.mixed_integer.scheduling.resources import resources
from pyomo_ulo.routes.mixed_integer.scheduling.tabu import TabuSearch
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain, tightened
from pyomo_ulo.search.run import Run
from pyomo_ulo.subsolvers.subsolver import LINEAR

#: The share of the time left that the first schedule may take.
_TIME_SHARE = 0.3


def opening(job: Job, run: Run[Any], program: Program) -> NodeDomain:
    """Seek a first schedule, and return a domain within which some optimum lies."""
    domain = NodeDomain.of(program)
    if not (found := resources(program)):
        return domain
    known = tightened(domain, np.inf, run.budget)
    budget = run.budget.part(_TIME_SHARE * run.budget.left())
    machines = [each.axes[0] for each in found if len(each.axes) == 1]
    search = TabuSearch(program, machines, known.lower, run.settings.seed) if machines else None
    if search is not None and (point := search.best(budget)) is not None:
        OrderBinaries(program, [pair for each in found for pair in each.pairs]).fill(point)
        descend(job, run, program, point)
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
