"""Solve a whole program with CP-SAT, and pass what it finds on to the run."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.oracle.points import exceeds
from pyomo_ulo.routes.job import Job
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.constraint_model import (
    WholeCosts,
    constraint_model,
    largest_terms,
)
from pyomo_ulo.routes.mixed_integer.scheduling.differences import Inexact
from pyomo_ulo.routes.mixed_integer.scheduling.horizon import horizon
from pyomo_ulo.routes.mixed_integer.scheduling.lattice import all_rows, lattice, on_lattice
from pyomo_ulo.routes.mixed_integer.scheduling.resources import FEWEST_ITEMS, resources
from pyomo_ulo.routes.mixed_integer.tightening import Scope, tightened
from pyomo_ulo.search.run import Run
from pyomo_ulo.subsolvers import cpsat

#: A column takes fewer steps than this, so that a float holds each of its values.
_MOST_STEPS = 2.0**52
#: CP-SAT's seed has 31 bits.
_SEEDS = 2**31


class ExactSearch:
    """It can be made only where whole numbers lose no optimum, and otherwise raises ``Inexact``."""

    def __init__(self, job: Job, program: Program) -> None:
        self._job, self._program = job, program
        if program.objective.curved.any():
            raise Inexact("is not linear")
        self._grid = lattice(all_rows(program), program.lower, program.upper, program.integer)
        scope = tightened(program, Scope.of(program), np.inf, job.budget)
        bounds = horizon(program, scope.lower, scope.upper, job.oracle)
        self._whole = whole = on_lattice(program, self._grid, *bounds)
        reach = np.maximum(-whole.lower, whole.upper)
        vast = largest_terms(self._grid.rows, whole.lower, whole.upper) >= cpsat.LARGEST
        if vast.any() or reach.max(initial=0) >= _MOST_STEPS or 2 * reach.sum() >= cpsat.LARGEST:
            widest = np.argmax(np.where(program.defined, 0, reach))
            raise Inexact("has bounds too wide for 64 bits", columns=np.array([widest]))

    def __call__(self, run: Run[Any]) -> bool:
        """Return whether the run is over. If not, its bounds are valid, and another must go on."""
        run.begin_iteration()
        whole, problem = self._whole, self._job.problem
        run.working_rows = np.arange(problem.lazy_count)
        if np.any(whole.lower > whole.upper):
            run.raise_bounds(np.arange(1), np.array([np.inf]))
            return True
        costs, start = WholeCosts(whole), None
        if run.point is not None:
            start = self._grid.steps(self._program.complete(run.point[: problem.shared_width]))
        most = costs.most(run.cutoff)
        model, settings = constraint_model(whole, costs, most, start), self._settings(run)
        run.budget.check()
        run.upper_solves += 1
        with closing(cpsat.updates(model, settings, run.budget)) as updates:
            for update in updates:
                if update.values is not None:
                    self._offer(run, self._grid.values(update.values[: whole.width]))
                bound = costs.bound(update.bound)
                if run.cutoff < np.inf and len(costs.columns):  # nothing worse was searched
                    bound = min(bound, costs.bound(most + 1))
                if exceeds(bound, run.upper_bound):
                    return False
                run.raise_bounds(np.arange(1), np.array([bound]))
                run.checkpoint()
        run.budget.check()
        return update.gave_up or not run.is_open(0)

    def _offer(self, run: Run[Any], point: Floats) -> None:
        """The run checks the choices, and takes the shared rows and the bounds for granted."""
        problem = self._job.problem
        point = problem.complete(np.clip(point, self._program.lower, self._program.upper))
        broken = problem.rows.broken(point, problem.rows.excess(point))
        if not np.any(broken < problem.own_start[0]):
            run.offer(point)

    def _settings(self, run: Run[Any]) -> Any:
        own: dict[str, Any] = {
            "num_workers": self._job.threads.count,
            "random_seed": run.settings.seed % _SEEDS,
        }
        if len(self._whole.objective.linear.data) <= 1 and any(
            len(each) >= FEWEST_ITEMS for each in resources(self._whole)
        ):
            own["linearization_level"] = 0  # an LP bounds a sum, but no makespan
        return cpsat.parameters(own | (self._job.config.subsolver_options or {}))
