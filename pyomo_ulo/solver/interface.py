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

_CONDITIONS = {
    "OPTIMAL": TerminationCondition.convergenceCriteriaSatisfied,
    "INFEASIBLE": TerminationCondition.provenInfeasible,
    "UNBOUNDED": TerminationCondition.unbounded,
    "CUTOFF": TerminationCondition.objectiveLimit,
    "TIME_LIMIT": TerminationCondition.maxTimeLimit,
    "ITERATION_LIMIT": TerminationCondition.iterationLimit,
    "INTERRUPTED": TerminationCondition.interrupted,
    "FAULT": TerminationCondition.error,
    # Not convergenceCriteriaSatisfied, which Pyomo reads as optimal.
    "UNPROVEN": TerminationCondition.unknown,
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
        results, _ = self._solve(model, config)
        if config.load_solutions:
            if results.solution_status is SolutionStatus.noSolution:
                raise NoFeasibleSolutionError
            results.solution_loader.load_solution()
        return results

    def _solve(self, model: Any, config: Any) -> tuple[Any, Report]:
        started, budget = datetime.datetime.now(datetime.UTC), Budget(config.time_limit)
        timer = HierarchicalTimer() if config.timer is None else config.timer
        timer.start(self.name)
        try:
            report = self._run(model, config, budget, self)
        finally:
            timer.stop(self.name)
        results = Results()
        results.termination_condition = _CONDITIONS[report.termination.name]
        optimal = report.termination.name == "OPTIMAL"
        found = report.loader.get_number_of_solutions() > 0
        if found:
            results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        elif report.termination.name == "UNPROVEN":
            results.termination_condition = TerminationCondition.locallyInfeasible
        if report.compiled is not None and report.compiled.structure.objective is not None:
            bound, value = (report.lower_bound, report.upper_bound)[:: report.details.sense]
            results.objective_bound = bound
            results.incumbent_objective = value if found else None
        results.solution_loader = report.loader
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, report.log
        results.timing_info.start_timestamp = started
        results.timing_info.wall_time = budget.elapsed()
        results.timing_info.timer = timer
        results.declare("ulo", ConfigValue(description="What the search found and did."))
        results.ulo = report.details
        StaleFlagManager.mark_all_as_stale()
        if config.raise_exception_on_nonoptimal_result and not optimal:
            raise NoOptimalSolutionError(
                f"{report.details.message} Pass raise_exception_on_nonoptimal_result=False "
                "to get the results all the same."
            )
        return results, report
