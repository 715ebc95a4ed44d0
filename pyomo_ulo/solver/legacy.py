"""The solver in the form that ``pyomo.environ.SolverFactory`` and ``pyomo solve`` use.

Pyomo's stock wrapper rejects solver keywords, keeps one call's options for the next, raises
on infeasible models and stores no solution, so its ``solve`` and option handling are replaced.
"""

from __future__ import annotations

import sys
import weakref
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import Bunch
from pyomo.common.config import document_kwargs_from_configdict
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core import Suffix, SymbolMap, Var, maximize, minimize
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import SolutionSet

from pyomo_ulo.pyomo_private import attach_symbols, store_solution
from pyomo_ulo.solver.interface import ENDINGS, ULO
from pyomo_ulo.solver.options import as_dict, resolve

if TYPE_CHECKING:
    from pyomo_ulo.solver.reporting import Report

#: Pyomo passes these to every solver; they concern files that ulo does not write.
_ABOUT_FILES = ("solver_io", "keepfiles", "solnfile", "file_determinism", "io_options")
_LIMITS = "TIME_LIMIT", "ITERATION_LIMIT", "CUTOFF"
_DEFAULTS = {"raise_exception_on_nonoptimal_result": False}


class LegacyULO(LegacySolverWrapper, ULO):
    """What ``pyomo.environ.SolverFactory("ulo")`` returns."""

    def __init__(self, **kwds: Any) -> None:
        # Only the ``pyomo`` command passes solver_io=None.
        self._under_command = kwds.pop("solver_io", "") is None
        ULO.__init__(self, name=kwds.pop("name", "ulo"))
        # The factory turns an error here into an "unknown solver", so solve() checks these.
        nested = as_dict(kwds.pop("solver_options", None)) | as_dict(kwds.pop("options", None))
        self.options = Bunch(**(nested | kwds))

    def __setattr__(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, Bunch(**as_dict(value)) if name == "options" else value)

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: Any) -> None:
        for name, value in as_dict(options).items():
            self.options[name] = value

    @document_kwargs_from_configdict(resolve(ULO.CONFIG, _DEFAULTS)())
    def solve(self, model: Any, **kwds: Any) -> Any:
        """Find the proven global optimum of a model, and load it into the model's variables.

        The results' member ``ulo`` has the winning piece, the ranking and the conflict. Besides
        the keywords below it takes Pyomo's ``options``, ``logfile`` and ``report_timing``.
        No other file is written, so ``working_dir`` and ``symbolic_solver_labels`` have no effect.
        """
        for name in _ABOUT_FILES:
            kwds.pop(name, None)
        suffixes, logfile = kwds.pop("suffixes", None) or (), kwds.pop("logfile", None)
        report_timing = kwds.pop("report_timing", False)
        if self._under_command and kwds.get("tee") is False:
            del kwds["tee"]  # the command's default, which must not hide an option
        written = as_dict(kwds.pop("options_string", None))
        config = resolve(self.config, _DEFAULTS, dict(self.options), written, kwds)
        with ExitStack() as files:
            if logfile is not None:
                file = files.enter_context(open(logfile, "w", encoding="utf-8"))
                config.tee = [*config.tee, file]
            report, timing = self._solve(model, config)
        legacy = _translate(report, Bunch(**timing))
        if report.loader.get_number_of_solutions():
            with PauseGC():  # a record for each variable would set off a full collection
                self._deliver(model, legacy, report, suffixes, load=config.load_solutions)
        elif config.load_solutions and hasattr(model, "solutions"):
            model.solutions.clear(clear_symbol_maps=False)
        if self._under_command:
            legacy.solution.__class__ = _SolutionsOrBlank
            if report.findings and sys.stdout not in config.tee:  # no results file holds these
                sys.stdout.write(report.findings + "\n")
        if report_timing:
            sys.stdout.write(f"{timing['wall_time']:8.2f} seconds required for ulo\n")
        return legacy

    def _deliver(self, model: Any, legacy: Any, report: Report, suffixes: Any, load: bool) -> None:
        loader, solution = report.loader, Solution()
        short = "stoppedByLimit" if report.ending in _LIMITS else "feasible"
        solution.status = SolutionStatus["optimal" if report.ending == "OPTIMAL" else short]
        if report.has_objective:
            solution.gap = abs(report.bounds[1] - report.bounds[0])
        if load:
            loader.load_solution()
            if not hasattr(model, "solutions"):  # a sub-block
                return
        imported = [s for s in model.component_objects(Suffix, active=True) if s.import_enabled()]
        extras = loader.available_suffixes([*suffixes, *(s.local_name for s in imported)])
        variables = {id(v): (v, {"Value": value}) for v, value in loader.get_vars().items()}
        for variable, cost in extras.get("rc", {}).items():
            variables[id(variable)][1]["Rc"] = cost
        constraints = {id(c): (c, {"Dual": dual}) for c, dual in extras.get("dual", {}).items()}
        if load:
            if self._under_command:
                model.solutions = _ForgivingSolutions(model)
            store_solution(model.solutions, solution.status, solution.gap, variables, constraints)
            return
        attach_symbols(legacy, symbols := SymbolMap())
        for entries, section in (
            (variables, solution.variable),
            (constraints, solution.constraint),
        ):
            for component, entry in entries.values():
                section[symbols.getSymbol(component, lambda c: c.name)] = entry
        legacy.solution.insert(solution)


def _translate(report: Report, timing: Any) -> Any:
    legacy, (_, condition, status) = SolverResults(), ENDINGS[report.ending]
    solver, problem = legacy.solver, legacy.problem
    solver.name, solver.status = "ulo", SolverStatus[status]
    solver.termination_condition = TerminationCondition[condition]
    solver.termination_message = report.details.message
    solver.wallclock_time = timing.wall_time
    problem.sense = minimize if report.details.sense > 0 else maximize
    problem.lower_bound, problem.upper_bound = report.bounds
    if (compiled := report.compiled) is not None:
        objective = compiled.structure.objective
        problem.number_of_objectives = int(report.has_objective)
        problem.number_of_variables = len(compiled.user_columns)
        problem.number_of_constraints = compiled.sources.count_distinct(but=objective)
    # Set past SolverResults' own __setattr__, which would try to write them to results files.
    vars(legacy).update(ulo=report.details, timing_info=timing)
    attach_symbols(legacy, None)
    return legacy


class _ForgivingSolutions(ModelSolutions):
    """``pyomo solve`` stores every variable's value, and fails on an unused one that has none."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._model = weakref.ref(model)

    def store_to(self, results: Any, cuid: bool = False, skip_stale_vars: bool = False) -> None:
        model: Any = self._model()
        unset = [v for v in model.component_data_objects(Var) if v.value is None]
        for variable in unset:
            variable.set_value(0, skip_validation=True)
        try:
            super().store_to(results, cuid, skip_stale_vars)
        finally:
            for variable in unset:
                variable.set_value(None)
        for solution in results.solution:
            for variable in unset:
                solution.variable.pop(variable.name, None)


class _SolutionsOrBlank(SolutionSet):
    """``pyomo solve --summary`` asks for the first solution even when there is none."""

    def __call__(self, i: int = 1) -> Any:
        return super().__call__(i) if len(self) else Solution()


SolverFactory.register("ulo", doc="Global optima with minima, maxima and either-ors")(
    ULO, LegacyULO
)
