"""The solver in the form of ``pyomo.contrib.solver``."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING, Any

from pyomo.common.config import ConfigValue, document_kwargs_from_configdict
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_ulo._version import __version__
from pyomo_ulo.budget import Budget
from pyomo_ulo.solver.options import ULOConfig, resolve

if TYPE_CHECKING:
    from pyomo_ulo.solver.reporting import Report

#: By the name of a termination: its condition here, and its legacy condition and status.
ENDINGS = {
    "OPTIMAL": ("convergenceCriteriaSatisfied", "optimal", "ok"),
    "INFEASIBLE": ("provenInfeasible", "infeasible", "warning"),
    "UNBOUNDED": ("unbounded", "unbounded", "warning"),
    "CUTOFF": ("objectiveLimit", "minFunctionValue", "aborted"),
    "TIME_LIMIT": ("maxTimeLimit", "maxTimeLimit", "aborted"),
    "ITERATION_LIMIT": ("iterationLimit", "maxIterations", "aborted"),
    "INTERRUPTED": ("interrupted", "userInterrupt", "aborted"),
    "FAULT": ("error", "error", "error"),
    # Neither convergenceCriteriaSatisfied nor locallyOptimal, which Pyomo reads as optimal.
    "UNPROVEN": ("unknown", "feasible", "warning"),
    "NOTHING_FOUND": ("locallyInfeasible", "noSolution", "warning"),
}


class ULO(SolverBase):
    """The solver for models with minima, maxima, abs and either-ors.

    This is what ``pyomo.contrib.solver``'s factory returns for ``"ulo"``. It takes the
    same options as ``solve``, as defaults for every call.
    """

    CONFIG = ULOConfig()
    config: Any

    def __init__(self, **kwds: Any) -> None:
        super().__init__(name=kwds.pop("name", "ulo"))
        self.config = resolve(self.config, kwds)
        from pyomo_ulo.solver import pipeline  # slow, so neither at import nor on the clock

        self._run = pipeline.solve

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    @document_kwargs_from_configdict(CONFIG)
    def solve(self, model: Any, **kwds: Any) -> Any:
        """Find the proven global optimum of a model, and load it into the model's variables.

        The results' member ``ulo`` has the winning piece, the ranking and the conflict. No files
        are written, so ``working_dir`` and ``symbolic_solver_labels`` have no effect.
        """
        config = resolve(self.config, kwds)
        report, timing = self._solve(model, config)
        results, found = Results(), report.loader.get_number_of_solutions() > 0
        results.termination_condition = TerminationCondition[ENDINGS[report.ending][0]]
        if found:
            optimal = report.ending == "OPTIMAL"
            results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        if report.has_objective:
            bound, value = report.bounds[:: report.details.sense]
            results.objective_bound = bound
            results.incumbent_objective = value if found else None
        results.solution_loader = report.loader
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, report.log
        results.timing_info.set_value(timing)
        results.declare("ulo", ConfigValue(description="What the search found and did."))
        results.ulo = report.details
        if config.load_solutions:
            if not found:
                raise NoFeasibleSolutionError
            report.loader.load_solution()
        return results

    def _solve(self, model: Any, config: Any) -> tuple[Report, dict[str, Any]]:
        """Return the report, and the entries of ``results.timing_info``."""
        started, budget = datetime.datetime.now(datetime.UTC), Budget(config.time_limit)
        timer = HierarchicalTimer() if config.timer is None else config.timer
        timer.start(self.name)
        try:
            report = self._run(model, config, budget, self)
        finally:
            timer.stop(self.name)
        StaleFlagManager.mark_all_as_stale()
        if config.raise_exception_on_nonoptimal_result and report.ending != "OPTIMAL":
            raise NoOptimalSolutionError(
                f"{report.details.message} Pass raise_exception_on_nonoptimal_result=False "
                "to get the results all the same."
            )
        return report, {"start_timestamp": started, "wall_time": budget.elapsed(), "timer": timer}
