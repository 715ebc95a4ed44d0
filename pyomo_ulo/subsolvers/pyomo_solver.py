"""Any Pyomo solver as the subsolver, through whichever of Pyomo's interfaces it has."""

from __future__ import annotations

import io
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.appsi.base import LegacySolverInterface
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import SolutionStatus, legacy_termination_condition_map
from pyomo.core import Suffix
from pyomo.environ import SolverFactory  # with its solvers registered, also on a worker
from pyomo.opt import SolverStatus, TerminationCondition
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_ulo import work
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.subsolvers.dialects import dialect_of
from pyomo_ulo.subsolvers.exclusive import Exclusive
from pyomo_ulo.subsolvers.submodel import Submodel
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
        self, solver: Any, core: Core, options: dict[str, Any], budget: Budget, *, careful: bool
    ) -> None:
        """``solver`` is a name or an object."""
        super().__init__(core, options, budget, careful)
        self._dialect = dialect_of(solver_name(solver))
        self._solver = SolverFactory(solver) if isinstance(solver, str) else solver
        self._submodel = Submodel(core, self._dialect)
        self._was_limited = False
        #: What a persistent solver has been given: so many variables, and this objective.
        self._told: tuple[int, Any] | None = None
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
                self._tell(*changes)
            run = self._run_modern if isinstance(solver, SolverBase) else self._run_legacy
            if isinstance(solver, appsi.Solver) and not isinstance(solver, LegacySolverInterface):
                run = self._run_appsi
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
        branches = self.core.is_integer or (self.core.is_general and dialect.abilities.is_global)
        solved = answer.status is Status.SOLVED and answer.point is not None
        if isinstance(reported, (int, float)) and not math.isinf(reported):
            if solved or answer.status is Status.NODE_LIMIT:
                answer.bound = reported + request.piece.constant
        elif solved and not branches:  # else its point may be a mere incumbent
            answer.bound = request.piece(answer.point)
        if solved and wants_duals and len(model.dual):
            duals = submodel.duals(request.piece, request.rows, answer.point)
            answer.duals = self._split(request, *duals)
        return answer

    def _tell(self, removed: list[Any], added: list[Any]) -> None:
        """Update a solver of the kind that does not notice changes by itself."""
        solver, model = self._solver, self._submodel.model
        if self._told is None:
            solver.set_instance(model)
        else:
            for constraint in removed:
                solver.remove_constraint(constraint)
            for variable in islice(model.x.values(), self._told[0], None):
                solver.add_var(variable)
            for constraint in added:
                solver.add_constraint(constraint)
            if model.objective.expr is not self._told[1]:
                solver.set_objective(model.objective)
        self._told = len(model.x), model.objective.expr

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
        solver = self._solver
        # Pyomo's legacy wrapper would keep this call's options, and the user's object must not.
        is_wrapped = isinstance(solver, LegacySolverWrapper)
        inner: Any = super(LegacySolverWrapper, solver) if is_wrapped else solver
        results = inner.solve(
            self._submodel.model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            time_limit=min(left, _NO_LIMIT),
            solver_options=solver.config.solver_options.value() | options,
        )
        loaded = results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible)
        if loaded:
            results.solution_loader.load_solution()
        condition = legacy_termination_condition_map.get(results.termination_condition)
        return condition, results.objective_bound, loaded

    def _run_appsi(self, options: dict[str, Any], left: float) -> tuple[Any, Any, bool]:
        solver, model = self._solver, self._submodel.model
        name = "_".join([*self._dialect.words, "options"])
        saved = solver.config, getattr(solver, name, None)
        solver.config = solver.config({"load_solution": False, "time_limit": min(left, _NO_LIMIT)})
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


@contextmanager
def _silence() -> Iterator[None]:
    """Some solvers print, and Pyomo logs, even without ``tee``."""
    with LoggingIntercept(io.StringIO(), "pyomo"), capture_output(capture_fd=True):
        yield
