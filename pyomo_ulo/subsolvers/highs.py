"""HiGHS, as one persistent model whose costs and rows change between solves."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Answer, Duals, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Piece, Problem
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.subsolvers.own_bounds import OwnBounds
from pyomo_ulo.subsolvers.subsolver import (
    LINEAR,
    Abilities,
    LoadedRows,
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
#: Presolve discards the basis, and on fewer columns than this it costs more than it saves.
_PRESOLVED_WIDTH = 1000
#: It helps only the first of the solves of an LP, and is left out if there are more than these.
_MANY_PIECES = 10
#: Its default tolerance for an LP, which a MILP keeps, and the one for continuous problems.
_USUAL, _TIGHT = 1e-7, 1e-9
#: For rows and integrality in a MILP's second attempt. Below it, HiGHS cuts off optima.
_TIGHT_INTEGER = 1e-8
#: The steps that its QP solver gets, and how many more for each column.
_QP_STEPS = 200, 20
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
    """Its rows are the basic ones, and then the lazy ones with the piece's own among them."""

    abilities = Abilities(LINEAR | {"QP"}, evidence=frozenset({"LP", "QP"}), weak_on_squares=True)

    @classmethod
    def suits(cls, problem: Problem | Core) -> bool:
        return super().suits(problem) and not (problem.has_squares and problem.width > _SMALL_QP)

    def __init__(
        self, core: Core, options: dict[str, Any], budget: Budget, *, careful: bool
    ) -> None:
        super().__init__(core, options, budget, careful=careful)
        self._highs = highs = highspy.Highs()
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
        }
        if not core.is_integer:
            defaults["small_matrix_value"] = _SMALLEST_ENTRY
        elif careful:
            defaults["mip_feasibility_tolerance"] = _TIGHT_INTEGER
        for name, value in (defaults | options).items():
            self._set_option(name, value)
        lower, upper, integer = core.bounds
        self._columns = np.arange(core.width, dtype=np.int32)
        highs.addVars(core.width, lower, upper)
        if core.is_integer:
            highs.changeColsIntegrality(core.width, self._columns, integer.astype(np.uint8))
        self._add(core.basic)
        self._loaded = LoadedRows(core.lazy_count)
        #: The own rows that it holds as rows, after so many lazy ones, and those that are bounds.
        self._own: Rows | None = None
        self._own_at, self._bounds = 0, OwnBounds(None, *core.bounds[:2])
        self._objective: int | None = None
        self._starts: dict[int | None, tuple[Indices, Any]] = {}
        self._polling = False
        self._continuous = not core.is_integer

    @own_scheduler()
    def solve(self, request: Request) -> Answer:
        highs, piece = self._highs, request.piece
        self._load(request)
        self._limit_time()
        cutoff = request.cutoff if piece.factor is None and not self.careful else math.inf
        if self._continuous:
            highs.setOptionValue("objective_bound", cutoff - piece.constant)
            if not self._polling and highs.getNumNz() > _LONG_SOLVE:
                self._poll_for_interrupt()
            highs.run()
        else:
            self._branch_and_bound(request, cutoff)

        model_status, info = highs.getModelStatus(), highs.getInfo()
        answer = Answer(_STATUS.get(model_status, Status.FAILED), work=self._work(info))
        answer.message = f"HiGHS ended with '{highs.modelStatusToString(model_status)}'"
        if answer.status is Status.UNBOUNDED:
            if model_status == _Model.kUnbounded and piece.factor is None and self._continuous:
                _, exists, ray = highs.getPrimalRay()
                answer.ray = np.array(ray) if exists else None
            return answer
        solution = highs.getSolution()
        feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        if (
            answer.status is Status.SOLVED
            or feasible
            or (answer.status is Status.CUT_OFF and self._continuous)
        ):
            answer.point = np.array(solution.col_value)
        if not self._continuous:
            # What the cutoff pruned is only known to be no better than the cutoff.
            reached = answer.status is Status.STOPPED and info.mip_dual_bound >= cutoff
            if cutoff < math.inf and (reached or answer.status is Status.INFEASIBLE):
                answer.status, answer.bound = Status.CUT_OFF, cutoff
            elif answer.status in (Status.SOLVED, Status.STOPPED, Status.NODE_LIMIT):
                answer.bound = min(cutoff, info.mip_dual_bound)
        elif answer.status is Status.INFEASIBLE and piece.factor is None:
            _, exists, ray = highs.getDualRay()
            answer.duals = self._certificate(request, ray) if exists else None
        elif answer.status in (Status.SOLVED, Status.CUT_OFF):
            value = info.objective_function_value + piece.constant
            answer.bound = value if answer.status is Status.SOLVED else cutoff
            answer.duals = self._duals(request, solution.row_dual, solution.col_dual)
            if request.resume and piece.factor is None and self._own is None:
                self._starts[piece.index] = self._loaded.rows, highs.getBasis()
        return answer

    @own_scheduler()
    def sweep(self, costs: Floats, rows: Indices, cutoffs: Floats) -> tuple[Floats, Floats]:
        """See ``TunedOracle``. The rows are those of the last solve, which had no own ones."""
        highs, duals, efforts = self._highs, [], []
        shape, self._objective = (highs.getNumNz(), highs.getNumRow(), self.core.width), None
        self._limit_time()
        for cost, cutoff in zip(costs, cutoffs.tolist(), strict=True):
            highs.changeColsCost(len(cost), self._columns, cost)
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
        basic = len(self.core.basic)
        order = np.append(basic + self._loaded.positions(rows), np.arange(basic))
        return np.array(duals).reshape(len(duals), shape[1])[:, order], np.array(efforts)

    def _limit_time(self) -> None:
        # HiGHS compares its limit with a clock that runs on over all solves, but not for a MIP.
        spent = 0.0 if self.core.is_integer else self._highs.getRunTime()
        limit = min(self.budget.left(), float(self.options.get("time_limit", math.inf)))
        self._highs.setOptionValue("time_limit", spent + limit)

    def _duals(self, request: Request, rows: Any, columns: Any) -> Duals:
        basic, values = len(self.core.basic), np.array(rows)
        if self._own is not None:
            own = basic + self._own_at + np.arange(len(self._own))
            values = np.append(np.delete(values, own), values[own])
        return self._bounds.restored(
            self._loaded.duals(values, basic, request.rows, np.array(columns))
        )

    def _certificate(self, request: Request, ray: Any) -> Duals:
        """The bounds of the columns take up what the rows of a dual ray leave."""
        duals = self._duals(request, ray, np.zeros(self.core.width))
        if not self._bounds.places.size:
            return duals
        blocks = self.core.blocks(request.piece, request.rows)
        pairs = zip((duals.lazy, duals.basic, duals.own), blocks, strict=True)
        return self._duals(request, ray, -sum(y @ rows.functions.matrix for y, rows in pairs))

    def _branch_and_bound(self, request: Request, cutoff: float) -> None:
        highs, progress = self._highs, request.progress
        highs.changeObjectiveOffset(request.piece.constant)  # the relative gap counts it
        nodes = request.node_limit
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
            highs.setSolution(len(self._columns), self._columns, request.start)
        stop = False

        def report(event: Any, point: Any = None) -> None:
            nonlocal stop
            if progress is not None and not stop:
                stop = progress(min(cutoff, event.data_out.mip_dual_bound), point)

        def poll(event: Any) -> None:
            report(event)
            reached = event.data_out.mip_dual_bound >= cutoff and cutoff < math.inf
            event.interrupt(stop or reached or self.budget.exhausted())

        def improved(event: Any) -> None:
            report(event, np.array(event.data_out.mip_solution))

        highs.cbMipInterrupt.subscribe(poll)
        highs.cbMipImprovingSolution.subscribe(improved)
        try:
            highs.run()
        finally:
            highs.cbMipInterrupt.unsubscribe(poll)
            highs.cbMipImprovingSolution.unsubscribe(improved)

    def _add_cutoff_row(self, request: Request, cutoff: float) -> None:
        """HiGHS ignores ``objective_bound`` in a MILP. The row goes when the own rows do.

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
        _succeeded(self._highs.addRow(-math.inf, cutoff - piece.constant, *row))

    def _load(self, request: Request) -> None:
        highs, piece, first = self._highs, request.piece, len(self.core.basic)
        before, bounds = self._bounds, self._bounds
        if piece.rows is not before.given:
            bounds = OwnBounds(piece.rows, *self.core.bounds[:2], as_bounds=self._continuous)
        changed = np.flatnonzero((bounds.lower != before.lower) | (bounds.upper != before.upper))
        if changed.size:
            sides = bounds.lower[changed], bounds.upper[changed]
            highs.changeColsBounds(len(changed), changed.astype(np.int32), *sides)
        # Deleting a row that binds spoils the basis, so own rows stay if only their sides differ.
        self._bounds, held, own = bounds, 0 if self._own is None else len(self._own), bounds.rows
        stay = own is not None and self._own is not None and _alike(own, self._own)
        places = first + self._own_at + np.arange(held)
        if own is not None and stay and own is not self._own:
            highs.changeRowsBounds(held, places.astype(np.int32), own.lower, own.upper)
        cut = np.arange(first + len(self._loaded.rows) + held, highs.getNumRow())
        stale, new = self._loaded.change_to(request.rows)
        lazy = first + stale + held * (stale >= self._own_at)
        if (doomed := np.sort(np.concatenate([lazy, NO_ROWS if stay else places, cut]))).size:
            highs.deleteRows(len(doomed), doomed.astype(np.int32))
        self._own, self._own_at = own, self._own_at - int(np.sum(stale < self._own_at))
        if new.size:
            self._add(self.core.lazy_rows(new))
        if own is not None and not stay:
            self._own_at = len(self._loaded.rows)
            self._add(own)
        if piece.index != self._objective or piece.index is None:
            self._set_objective(piece)
        if request.resume and piece.index in self._starts:
            self._restore(*self._starts[piece.index])
        elif request.basis is not None and self.core.kind == "LP":
            self._start_from(request.basis, request.rows)

    def _start_from(self, duals: Duals, rows: Indices) -> None:
        highs, kinds = self._highs, highspy.HighsBasisStatus
        if len(duals.lazy) != len(rows) or len(duals.columns) != self.core.width:
            return
        lazy = np.zeros(len(rows))
        lazy[self._loaded.positions(rows)] = duals.lazy
        own = duals.own[self._bounds.others] if len(duals.own) == self._bounds.count else duals.own
        values = np.concatenate([duals.basic, lazy[: self._own_at], own, lazy[self._own_at :]])
        if len(values) == highs.getNumRow():
            by_sign = np.array([kinds.kBasic, kinds.kLower, kinds.kUpper], object)
            basis = highspy.HighsBasis()
            basis.alien = basis.valid = True  # HiGHS completes or trims it
            basis.col_status = by_sign[np.sign(duals.columns).astype(int)].tolist()
            basis.row_status = by_sign[np.sign(values).astype(int)].tolist()
            highs.setBasis(basis)

    def _set_objective(self, piece: Piece) -> None:
        highs, cost, width = self._highs, piece.cost, self.core.width
        hessian = sparse.csc_array((width, width)) if self.core.has_squares else None
        if piece.factor is not None:
            cost = cost + 2 * (piece.offset @ piece.factor)
            hessian = sparse.tril(2 * piece.factor.T @ piece.factor, format="csc")
        _succeeded(highs.changeColsCost(width, self._columns, cost))
        if hessian is not None:
            content = hessian.indptr, hessian.indices, hessian.data
            triangular = highspy.HessianFormat.kTriangular
            _succeeded(highs.passHessian(width, hessian.nnz, triangular, *content))
            # The QP solver can cycle.
            if "qp_iteration_limit" not in self.options:
                highs.setOptionValue("qp_iteration_limit", _QP_STEPS[0] + _QP_STEPS[1] * width)
        self._objective = piece.index

    def _restore(self, rows: Indices, basis: Any) -> None:
        """Start from a basis of fewer lazy rows; the slacks of the new ones are basic."""
        first, status = len(self.core.basic), basis.row_status
        known = dict(zip(rows.tolist(), status[first:], strict=False))
        slack = highspy.HighsBasisStatus.kBasic
        lazy = [known.pop(row, slack) for row in self._loaded.rows.tolist()]
        if not known:
            basis.row_status = status[:first] + lazy
            self._highs.setBasis(basis)

    def _add(self, rows: Rows) -> None:
        matrix = rows.functions.linear
        content = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        _succeeded(self._highs.addRows(len(rows), rows.lower, rows.upper, *content))

    def _set_option(self, name: str, value: Any) -> None:
        if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise SubsolverRefusal(f"HiGHS does not accept the subsolver option {name}={value!r}.")

    def _poll_for_interrupt(self) -> None:
        budget = self.budget

        def poll(event: Any) -> None:
            if budget.exhausted():
                event.interrupt()

        self._highs.cbSimplexInterrupt.subscribe(poll)
        self._polling = True

    def _work(self, info: Any) -> float:
        highs = self._highs
        steps = max(0, info.simplex_iteration_count) + max(0, info.qp_iteration_count)
        shape = highs.getNumNz(), highs.getNumRow(), self.core.width
        return work.highs_solve(*shape, steps, integer=not self._continuous)


def _alike(first: Rows, second: Rows) -> bool:
    one, other = first.functions.linear, second.functions.linear
    names = "indptr", "indices", "data"
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in names)


def _succeeded(status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS rejected the subproblem; its coefficients may be too large")
