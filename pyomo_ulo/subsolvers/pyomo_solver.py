"""Any Pyomo solver as the subsolver, through whichever of Pyomo's interfaces it has."""

from __future__ import annotations

import io
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import SolutionStatus, legacy_termination_condition_map
from pyomo.core import Suffix
from pyomo.environ import SolverFactory  # with its solvers registered, also on a worker
from pyomo.opt import SolverStatus, TerminationCondition
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_ulo import work
from pyomo_ulo.arrays import Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Answer, Duals, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.subsolvers.dialects import dialect_of
from pyomo_ulo.subsolvers.exclusive import Exclusive
from pyomo_ulo.subsolvers.submodel import Changes, Submodel
from pyomo_ulo.subsolvers.subsolver import Patience, Request, Subsolver

_STATUS = {
    TerminationCondition.optimal: Status.SOLVED,
    TerminationCondition.globallyOptimal: Status.SOLVED,
    TerminationCondition.locallyOptimal: Status.SOLVED,
    TerminationCondition.infeasible: Status.INFEASIBLE,
    TerminationCondition.unbounded: Status.UNBOUNDED,
    TerminationCondition.infeasibleOrUnbounded: Status.UNBOUNDED,
    TerminationCondition.maxTimeLimit: Status.STOPPED,
    TerminationCondition.userInterrupt: Status.STOPPED,
}
_GAVE_UP = (
    TerminationCondition.maxTimeLimit,
    TerminationCondition.maxIterations,
    TerminationCondition.maxEvaluations,
    TerminationCondition.minStepLength,
    TerminationCondition.unknown,
    TerminationCondition.other,
)
_OUT_OF_NODES = (TerminationCondition.maxIterations, TerminationCondition.maxEvaluations)
#: For an interface that keeps its last time limit unless it is given another.
_NO_LIMIT = 1e9
#: Pyomo redirects the whole process's output during a solve, and two redirections deadlock.
_OUTPUT = Exclusive()


def solver_name(solver: Any) -> str:
    if isinstance(solver, str):
        return solver
    name = getattr(solver, "name", None)
    return name if isinstance(name, str) and name else type(solver).__name__


def is_available(name: str) -> bool:
    """Return whether Pyomo has a working solver of that name, without the warning if not."""
    with _OUTPUT.held(Budget()), LoggingIntercept(io.StringIO(), "pyomo"):
        return bool(SolverFactory(name).available(exception_flag=False))


class PyomoSubsolver(Subsolver):
    """Solves a submodel with one of Pyomo's solvers."""

    def __init__(
        self,
        solver: Any,
        core: Core,
        options: dict[str, Any],
        budget: Budget,
        *,
        careful: bool,
    ) -> None:
        """``solver`` is a name or an object."""
        super().__init__(core, options, budget, careful=careful)
        self._dialect = dialect_of(solver_name(solver))
        self._solver = SolverFactory(solver) if isinstance(solver, str) else solver
        self._submodel = Submodel(core, self._dialect)
        self._attached = self._was_limited = False
        self._patience = Patience(core)

    def solve(self, request: Request) -> Answer:
        submodel, model, solver = self._submodel, self._submodel.model, self._solver
        with self.budget.enforced():
            changes = submodel.change_to(request.piece, request.rows)
        for variable in model.x.values():
            variable.set_value(None)
        if request.start is not None:
            for variable, value in zip(submodel.columns, request.start.tolist(), strict=True):
                variable.set_value(None if math.isnan(value) else value, skip_validation=True)
                variable.stale = True
        wants_duals = request.duals or self.core.kind in self._dialect.abilities.evidence
        if wants_duals and model.component("dual") is None:
            model.dual = Suffix(direction=Suffix.IMPORT)
        dialect, patience = self._dialect, self._patience.limit(request)
        options = dialect.settings(request) | self.options
        with _OUTPUT.held(self.budget), dialect.surrounding(), _silence(), self.budget.enforced():
            limit, began = min(self.budget.left(), patience), time.perf_counter()
            if isinstance(solver, PersistentSolver):
                self._tell(changes)
            modern = isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper)
            modern = modern or (
                isinstance(solver, appsi.Solver)
                and not isinstance(solver, appsi.LegacySolverInterface)
            )
            run = self._run_modern if modern else self._run_legacy
            condition, reported, loaded = run(options, limit)

        status = (_STATUS | dialect.statuses).get(condition, Status.FAILED)
        answer = Answer(status, work=work.PYOMO_SOLVE)
        answer.message = f"{solver_name(solver)} ended with '{condition}'"
        if request.node_limit is not None and condition in _OUT_OF_NODES:
            answer.status = Status.NODE_LIMIT
        elif patience < math.inf and condition in _GAVE_UP and not self.budget.exhausted():
            answer.status = Status.UNBOUNDED
        self._patience.note(answer, time.perf_counter() - began)
        if condition == TerminationCondition.userInterrupt and dialect.words:
            self.budget.interrupted = True  # the solver took Ctrl-C for itself
        if loaded and answer.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
            # A variable that no active row holds is not sent to the solver; any value will do.
            default = self.core.origin()
            values = zip(submodel.columns, default, strict=True)
            answer.point = np.array([d if x.value is None else x.value for x, d in values], float)
        known = isinstance(reported, (int, float)) and not math.isinf(reported)
        if known and answer.status is Status.NODE_LIMIT:
            answer.bound = reported + request.piece.constant
        elif answer.status is Status.SOLVED and answer.point is not None:
            if known:
                answer.bound = reported + request.piece.constant
            elif not (self.core.is_integer or self._needs_global_proof):
                answer.bound = request.piece(answer.point)
            if wants_duals:
                answer.duals = self._duals(request, answer.point)
        return answer

    @property
    def _needs_global_proof(self) -> bool:
        return self.core.is_general and self._dialect.abilities.is_global

    def _tell(self, changes: Changes) -> None:
        """Update a solver of the kind that does not notice changes by itself."""
        solver, model = self._solver, self._submodel.model
        if not self._attached:
            solver.set_instance(model)
            self._attached = True
            return
        for constraint in changes.removed:
            solver.remove_constraint(constraint)
        for variable in changes.variables:
            solver.add_var(variable)
        for constraint in changes.added:
            solver.add_constraint(constraint)
        if changes.objective:
            solver.set_objective(model.objective)

    def _run_legacy(self, options: dict[str, Any], left: float) -> tuple[Any, Any, bool]:
        solver, model = self._solver, self._submodel.model
        keywords: dict[str, Any] = {"load_solutions": False}
        if self._dialect.time_option is not None:  # always, as the solver may keep the last one
            options = {self._dialect.time_option: min(left, _NO_LIMIT)} | options
        elif left < math.inf or self._was_limited:
            left = min(left, _NO_LIMIT)
            keywords["timelimit"] = math.ceil(left) if self._dialect.whole_seconds else left
            self._was_limited = True
        if options:
            keywords["options"] = options
        with _restoring(solver):
            results = solver.solve(model, **keywords)
        condition = results.solver.termination_condition
        # Some solvers write their solution into the model, whatever they are told.
        loaded = any(not x.stale and x.value is not None for x in model.x.values())
        if len(results.solution):
            results.solver.status = SolverStatus.ok  # the point is checked, whatever the status
            model.solutions.load_from(results)
            loaded = (
                len(results.solution[0].variable) > 0 or _STATUS.get(condition) is Status.SOLVED
            )
        return condition, results.problem.lower_bound, loaded

    def _run_modern(self, options: dict[str, Any], left: float) -> tuple[Any, Any, bool]:
        solver, model = self._solver, self._submodel.model
        limit = min(left, _NO_LIMIT)
        if isinstance(solver, appsi.Solver):
            return self._run_appsi(limit, options)
        results = solver.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            time_limit=limit,
            solver_options=options,
        )
        loaded = results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible)
        if loaded:
            results.solution_loader.load_solution()
        condition = legacy_termination_condition_map.get(results.termination_condition)
        return condition, results.objective_bound, loaded

    def _run_appsi(self, limit: float, options: dict[str, Any]) -> tuple[Any, Any, bool]:
        solver, model = self._solver, self._submodel.model
        name = "_".join([*self._dialect.words, "options"])
        saved = solver.config, getattr(solver, name, None)
        solver.config = solver.config({"load_solution": False, "time_limit": limit})
        try:
            if saved[1] is not None:
                setattr(solver, name, options | saved[1])
            results = solver.solve(model)
        finally:
            solver.config = saved[0]
            if saved[1] is not None:
                setattr(solver, name, saved[1])
        loaded = results.best_feasible_objective is not None
        if loaded:
            results.solution_loader.load_vars()
            if model.component("dual") is not None:
                model.dual.update(results.solution_loader.get_duals())
        condition = appsi.legacy_termination_condition_map[results.termination_condition]
        return condition, results.best_objective_bound, loaded

    def _duals(self, request: Request, point: Floats) -> Duals | None:
        """Read the rows' duals, and derive the reduced costs, which few solvers report."""
        submodel, core, piece = self._submodel, self.core, request.piece
        suffix = submodel.model.dual
        if not len(suffix):
            return None
        gradient, found = piece.gradient(point), []
        for rows, built in (
            (core.lazy_rows(request.rows), [submodel.lazy[k] for k in request.rows.tolist()]),
            (core.basic, submodel.basic),
            (piece.rows, submodel.own),
        ):
            duals = np.zeros(len(built))
            if rows is not None:
                sides = np.isfinite(rows.lower) * 1 + np.isfinite(rows.upper)
                sides[rows.lower == rows.upper] = 1
                for k, constraints in enumerate(built):
                    duals[k] = sum(suffix.get(c, 0.0) for c in constraints[: sides[k]])
                gradient = gradient - rows.functions.gradient(point, duals)
            found.append(duals)
        return Duals(found[0], found[1], found[2], gradient)


@contextmanager
def _silence() -> Iterator[None]:
    """Some solvers print, and Pyomo logs, even without ``tee``."""
    with LoggingIntercept(io.StringIO(), "pyomo"), capture_output(capture_fd=True):
        yield


@contextmanager
def _restoring(solver: Any) -> Iterator[None]:
    """Pyomo's legacy wrapper keeps one call's options; the user's object must not."""
    if not isinstance(solver, LegacySolverWrapper):
        yield
        return
    config = solver.config
    saved = config.time_limit, config.load_solutions, config.solver_options.value()
    try:
        yield
    finally:
        config.time_limit, config.load_solutions = saved[:2]
        config.solver_options.reset()
        config.solver_options.set_value(saved[2])
