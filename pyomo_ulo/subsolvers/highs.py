"""HiGHS, as one persistent model whose costs and rows change between solves."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from pyomo_ulo import work
from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.answer import Answer, Duals, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.subsolvers.highs_model import HighsModel, succeeded
from pyomo_ulo.subsolvers.subsolver import (
    LINEAR,
    Abilities,
    Monitor,
    Request,
    Subsolver,
    SubsolverRefusal,
)

_Model = highspy.HighsModelStatus
_STATUS = {
    _Model.kOptimal: Status.SOLVED,
    _Model.kObjectiveBound: Status.CUT_OFF,
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
    _Model.kUnboundedOrInfeasible: Status.UNBOUNDED,
    _Model.kTimeLimit: Status.STOPPED,
    _Model.kInterrupt: Status.STOPPED,
    _Model.kSolutionLimit: Status.NODE_LIMIT,
}
#: From this many nonzeros on, a solve is long enough to be worth polling for Ctrl-C.
_LONG_SOLVE = 100_000
#: Up to this many columns its active-set method beats Clarabel on a QP; its factors are dense.
_SMALL_QP = 150
#: The QP solver can cycle. It gets so many steps, and so many more for each column.
_QP_STEPS = 200, 20
#: Presolve discards the basis, and on fewer columns than this it costs more than it saves.
_PRESOLVED_WIDTH = 1000
#: It helps only the first of the solves of an LP, and is left out if there are more than these.
_MANY_PIECES = 10
#: Its default tolerance for an LP, which a MILP keeps, and the one for continuous problems.
_USUAL, _TIGHT = 1e-7, 1e-9
#: For rows and integrality in a MILP's second attempt. Below it, HiGHS cuts off optima.
_TIGHT_INTEGER = 1e-8
#: The least that it allows. It drops smaller coefficients.
_SMALLEST_ENTRY = 1e-12
#: A cost outside this range would be dropped from a MILP's row, or would spoil it.
_ROW_ENTRIES = 1e-8, 1e10

_running = threading.local()


@contextmanager
def own_scheduler() -> Iterator[None]:
    """Let a solve size HiGHS's scheduler for itself, and leave none behind.

    A thread's first solve sizes it. A later one that asks for another size fails, and in a
    forked child the scheduler waits for workers that do not exist.
    """
    if getattr(_running, "solve", False):  # called back from a solve that is using it
        yield
        return
    highspy.Highs.resetGlobalScheduler(False)
    _running.solve = True
    try:
        yield
    finally:
        _running.solve = False
        highspy.Highs.resetGlobalScheduler(False)


class HighsSubsolver(Subsolver):
    """Solves LPs, MILPs and small QPs, each from where the last one ended."""

    abilities = Abilities(LINEAR | {"QP"}, evidence=frozenset({"LP", "QP"}), weak_on_squares=True)

    @classmethod
    def suits(cls, problem: Problem | Core) -> bool:
        return super().suits(problem) and not (problem.has_squares and problem.width > _SMALL_QP)

    def __post_init__(self) -> None:
        core, careful, self._highs = self.core, self.careful, highspy.Highs()
        is_rerun = core.kind == "LP" and core.piece_count > _MANY_PIECES
        presolve = core.is_integer or (core.width > _PRESOLVED_WIDTH and not is_rerun)
        tolerance = _USUAL if core.is_integer else _TIGHT
        defaults = {
            "output_flag": False,
            "threads": 1,
            "parallel": "off",
            "presolve": "choose" if presolve != careful else "off",
            "primal_feasibility_tolerance": tolerance,
            "dual_feasibility_tolerance": tolerance,
            "qp_regularization_value": 0.0,
            "qp_iteration_limit": _QP_STEPS[0] + _QP_STEPS[1] * core.width,
        }
        if not core.is_integer:
            defaults["small_matrix_value"] = _SMALLEST_ENTRY
        elif careful:
            defaults["mip_feasibility_tolerance"] = _TIGHT_INTEGER
        for name, value in (defaults | self.options).items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise SubsolverRefusal(
                    f"HiGHS does not accept the subsolver option {name}={value!r}."
                )
        self._model, self._is_integer = HighsModel(self._highs, core), core.is_integer
        self._polling = False
        #: By piece, the lazy rows and the duals from which a solve resumes.
        self._starts: dict[int | None, tuple[Indices, Duals]] = {}

    @own_scheduler()
    def solve(self, request: Request) -> Answer:
        self._model.load(request.piece, request.rows)
        self._limit_time()
        cutoff = request.cutoff if request.piece.factor is None and not self.careful else math.inf
        return (self._branch_and_bound if self._is_integer else self._continuous)(request, cutoff)

    @own_scheduler()
    def sweep(self, costs: Floats, rows: Indices, cutoffs: Floats) -> tuple[Floats, Floats]:
        """See ``TunedOracle``. The rows are those of the last solve, which had no own ones."""
        highs, duals, efforts = self._highs, [], []
        shape = highs.getNumNz(), highs.getNumRow(), self.core.width
        self._limit_time()
        for cost, cutoff in zip(costs, cutoffs.tolist(), strict=True):
            self._model.set_costs(cost)
            highs.setOptionValue("objective_bound", cutoff)
            highs.run()
            efforts.append(
                work.highs_sweep(*shape, highs.getInfoValue("simplex_iteration_count")[1])
            )
            status = highs.getModelStatus()
            loses = status == _Model.kOptimal and highs.getObjectiveValue() >= cutoff
            if not (loses or status == _Model.kObjectiveBound):
                break
            duals.append(highs.getSolution().row_dual)
        order = self._model.order(rows)
        return np.array(duals).reshape(len(duals), shape[1])[:, order], np.array(efforts)

    def _limit_time(self) -> None:
        # HiGHS compares its limit with a clock that runs on over all solves, but not for a MIP.
        spent = 0.0 if self._is_integer else self._highs.getRunTime()
        limit = min(self.budget.left(), float(self.options.get("time_limit", math.inf)))
        self._highs.setOptionValue("time_limit", spent + limit)

    def _continuous(self, request: Request, cutoff: float) -> Answer:
        highs, piece, budget = self._highs, request.piece, self.budget
        if request.resume and piece.index in self._starts:
            self._model.start_from(*self._starts[piece.index])
        elif request.basis is not None and not self.core.has_squares:
            self._model.start_from(request.rows, request.basis)
        highs.setOptionValue("objective_bound", cutoff - piece.constant)
        if not self._polling and highs.getNumNz() > _LONG_SOLVE:
            highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(budget.exhausted()))
            self._polling = True
        answer, info, solution = self._run()
        if answer.status in (Status.SOLVED, Status.CUT_OFF):
            value = info.objective_function_value + piece.constant + piece.offset @ piece.offset
            answer.bound = value if answer.status is Status.SOLVED else cutoff
            answer.duals = self._duals(request, solution.row_dual, np.array(solution.col_dual))
            if request.resume and piece.factor is None:
                self._starts[piece.index] = request.rows, answer.duals
        elif piece.factor is None and answer.status is Status.INFEASIBLE:
            _, exists, ray = highs.getDualRay()
            answer.duals = self._duals(request, ray, np.zeros(self.core.width)) if exists else None
        elif piece.factor is None and highs.getModelStatus() == _Model.kUnbounded:
            _, exists, ray = highs.getPrimalRay()
            answer.ray = np.array(ray) if exists else None
        return answer

    def _branch_and_bound(self, request: Request, cutoff: float) -> Answer:
        highs, nodes = self._highs, request.node_limit
        highs.changeObjectiveOffset(request.piece.constant)  # the relative gap counts it
        settings = {
            "mip_rel_gap": float(request.gap[0]),
            "mip_abs_gap": float(request.gap[1]),
            "mip_max_nodes": highspy.kHighsIInf if nodes is None else nodes,
            # These build a point from nothing, again after every restart. A start needs only RINS.
            "mip_heuristic_run_rens": request.start is None,
            "mip_heuristic_run_root_reduced_cost": request.start is None,
        }
        for name in settings.keys() - self.options.keys():
            highs.setOptionValue(name, settings[name])
        self._add_cutoff_row(request, cutoff)
        if request.start is not None:
            highs.setSolution(len(self._model.columns), self._model.columns, request.start)
        monitor = Monitor(request, cutoff, self.budget)

        def poll(event: Any) -> None:
            monitor.report(bound := event.data_out.mip_dual_bound, None)
            event.interrupt(monitor.must_stop or (bound >= cutoff and cutoff < math.inf))

        def improved(event: Any) -> None:
            monitor.report(event.data_out.mip_dual_bound, np.array(event.data_out.mip_solution))

        highs.cbMipInterrupt.subscribe(poll)
        highs.cbMipImprovingSolution.subscribe(improved)
        try:
            answer, info, _ = self._run()
        finally:
            highs.cbMipInterrupt.unsubscribe(poll)
            highs.cbMipImprovingSolution.unsubscribe(improved)
        if answer.status is Status.STOPPED and math.inf > cutoff <= info.mip_dual_bound:
            return replace(answer, status=Status.CUT_OFF, bound=cutoff)
        return monitor.concluded(answer, info.mip_dual_bound)

    def _run(self) -> tuple[Answer, Any, Any]:
        """Solve. Return the status, point and work, and HiGHS's own records of the solve."""
        highs = self._highs
        highs.run()
        ending, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
        steps = max(0, info.simplex_iteration_count) + max(0, info.qp_iteration_count)
        shape = highs.getNumNz(), highs.getNumRow(), self.core.width
        answer = Answer(_STATUS.get(ending, Status.FAILED))
        answer.work = work.highs_solve(*shape, steps, integer=self._is_integer)
        answer.message = f"HiGHS ended with '{highs.modelStatusToString(ending)}'"
        feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        ended_well = answer.status in (Status.SOLVED, Status.CUT_OFF)
        if ended_well or (feasible and answer.status is not Status.UNBOUNDED):
            answer.point = np.array(solution.col_value)
        return answer, info, solution

    def _duals(self, request: Request, rows: Any, columns: Floats) -> Duals:
        return self._split(request, np.array(rows)[self._model.order(request.rows)], columns)

    def _add_cutoff_row(self, request: Request, cutoff: float) -> None:
        """HiGHS ignores ``objective_bound`` in a MILP. The row goes with the next load.

        A feasible start that meets the cutoff prunes as well, and keeps the LPs sparse.
        """
        piece, start = request.piece, request.start
        columns = np.flatnonzero(piece.cost).astype(np.int32)
        sizes = np.abs(piece.cost[columns])
        if cutoff == math.inf or not columns.size:
            return
        if sizes.min() < _ROW_ENTRIES[0] or sizes.max() > _ROW_ENTRIES[1]:
            return
        if start is not None and piece(start) <= cutoff + _USUAL * max(1.0, abs(cutoff)):
            blocks = self.core.blocks(piece, request.rows)
            if all(np.all(rows.excess(start) <= _USUAL) for rows in blocks):
                return
        row = len(columns), columns, piece.cost[columns]
        succeeded(self._highs.addRow(-math.inf, cutoff - piece.constant, *row))
