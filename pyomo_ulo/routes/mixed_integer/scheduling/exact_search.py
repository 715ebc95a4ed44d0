"""Solve a whole program with CP-SAT, and pass what it finds on to the run."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Indices
from pyomo_ulo.oracle.points import exceeds
from pyomo_ulo.routes.job import Job
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.constraint_model import (
    WholeCosts,
    constraint_model,
    implied_pairs,
    largest_terms,
)
from pyomo_ulo.routes.mixed_integer.scheduling.cost_columns import without_cost_columns
from pyomo_ulo.routes.mixed_integer.scheduling.differences import Inexact
from pyomo_ulo.routes.mixed_integer.scheduling.exclusions import OrderBinaries
from pyomo_ulo.routes.mixed_integer.scheduling.horizon import horizon
from pyomo_ulo.routes.mixed_integer.scheduling.lattice import (
    all_rows,
    lattice,
    on_lattice,
    own_steps,
)
from pyomo_ulo.routes.mixed_integer.scheduling.resources import cliques
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain, tightened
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
            raise Inexact("{} is not linear")
        if (curved := np.flatnonzero(all_rows(program).functions.curved)).size:
            raise Inexact("{} is not linear", row=int(curved[0]))
        domain, known = tightened(NodeDomain.of(program), np.inf, job.budget), own_steps(program)
        program, lower, upper, self._changes = without_cost_columns(
            program, domain.lower, domain.upper
        )
        self._grid = lattice(program, known)
        bounds = horizon(program, lower, upper, job.oracle)
        self._whole = whole = on_lattice(program, self._grid, *bounds)
        reach = np.maximum(-whole.lower, whole.upper)
        vast = largest_terms(self._grid.rows, whole.lower, whole.upper) >= cpsat.LARGEST
        if vast.any() or reach.max(initial=0) >= _MOST_STEPS or 2 * reach.sum() >= cpsat.LARGEST:
            widest = np.flatnonzero(2 * reach >= reach.max())
            raise Inexact("the bounds of {} are too wide for 64 bits", columns=widest)
        parts = self._changes[-1].least_costs if self._changes else None
        if parts is not None:
            parts = replace(parts, functions=self._grid.in_steps(parts.functions))
        self._costs, self._implied = WholeCosts(whole, parts), implied_pairs(whole)
        #: Whether the objective has the abs of a difference, as that of a layout does.
        self.has_distances = parts is not None and np.diff(parts.functions.linear.indptr).max() > 2

    def __call__(self, run: Run[Any]) -> bool:
        """Return whether the run is over. If not, its bounds are valid, and another must go on."""
        run.begin_iteration()
        run.working_rows, whole = np.arange(self._job.problem.lazy_count), self._whole
        if np.any(whole.lower > whole.upper):
            run.raise_bounds(np.arange(1), np.array([np.inf]))
            return True
        # Binaries that tell the order on a machine mostly do nothing else. So they are first cut
        # loose from their precedences, which is a relaxation, and read off each solution.
        loose = OrderBinaries(whole, self._implied)
        if loose.sources.size and self._solve(run, loose):
            return True
        return self._solve(run, OrderBinaries(whole, []))

    def _solve(self, run: Run[Any], loose: OrderBinaries) -> bool:
        whole, start = self._whole, None
        if run.point is not None:
            start = self._program.complete(run.point[: self._job.problem.shared_width])
            for change in self._changes:
                start -= change.shift(start)
            start = self._grid.steps(start)
        costs = self._costs
        most = costs.most(run.cutoff)
        # No solution that is worse than the cutoff is searched for.
        highest = costs.bound(most + 1) if run.cutoff < np.inf and not costs.is_constant else np.inf
        model = constraint_model(whole, costs, most, start, loose.sources)
        run.budget.check()
        run.upper_solves += 1
        with closing(cpsat.updates(model, self._settings(run), run.budget)) as updates:
            for update in updates:
                holds = update.values is None or self._offer(run, update.values, loose)
                if exceeds(bound := min(costs.bound(update.bound), highest), run.upper_bound):
                    return False
                run.raise_bounds(np.arange(1), np.array([bound]))
                run.checkpoint()
                if loose.sources.size and not holds:
                    return False
        run.budget.check()
        return update.gave_up or not run.is_open(0)

    def _offer(self, run: Run[Any], values: Indices, loose: OrderBinaries) -> bool:
        """Return whether a solution is feasible for the problem itself, at no higher cost."""
        problem, steps = self._job.problem, 1.0 * values[: self._whole.width]
        claimed = self._whole.objective(steps)[0] + self._whole.constant
        loose.fill(steps)
        point = self._grid.values(steps)
        for change in reversed(self._changes):
            point += change.shift(point)
        point = problem.complete(np.clip(point, self._program.lower, self._program.upper))
        # The run checks the choices, and takes the shared rows for granted.
        if np.any(problem.rows.broken(point, problem.rows.excess(point)) < problem.own_start[0]):
            return False
        run.offer(point)
        return not exceeds(run.oracle.piece_values(point)[0], claimed)

    def _settings(self, run: Run[Any]) -> Any:
        own: dict[str, Any] = {
            "num_workers": self._job.threads.count,
            "random_seed": run.settings.seed % _SEEDS,
        }
        if tasks := sum(map(len, cliques(self._whole))):
            # An LP pays only where each task has a cost, for the cuts on sums of completion times.
            with_lp = self._whole.objective.linear.nnz >= tasks
            own["linearization_level"] = 2 if with_lp else 0
            if self._job.threads.count > 1:
                own["extra_subsolvers"] = ["max_lp" if with_lp else "no_lp"]
        return cpsat.parameters(own | (self._job.config.subsolver_options or {}))
