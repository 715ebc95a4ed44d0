"""Gurobi, as one persistent model built through gurobipy's matrix interface."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB
from scipy import sparse

from pyomo_ulo import work
from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.answer import Answer, Duals, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Piece, Problem
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.subsolvers.subsolver import (
    CONIC,
    CONVEX,
    Abilities,
    Monitor,
    Request,
    Subsolver,
    SubsolverRefusal,
)

_STATUS = {
    GRB.OPTIMAL: Status.SOLVED,
    GRB.CUTOFF: Status.CUT_OFF,
    GRB.INFEASIBLE: Status.INFEASIBLE,
    GRB.UNBOUNDED: Status.UNBOUNDED,
    GRB.INF_OR_UNBD: Status.UNBOUNDED,
    GRB.TIME_LIMIT: Status.STOPPED,
    GRB.INTERRUPTED: Status.STOPPED,
    GRB.NODE_LIMIT: Status.NODE_LIMIT,
}
#: From this many nonzeros on, a solve is long enough to be worth polling.
_LONG_SOLVE = 100_000
_CONE_TOLERANCE = 1e-7
#: Parameters by whether the problem has integers and whether the attempt is careful. A MIP keeps
#: the default tolerances at first: near its least ones, Gurobi's presolve cuts off optima.
_PARAMETERS: dict[tuple[bool, bool], dict[str, float]] = {
    (False, False): {
        "FeasibilityTol": 1e-9,
        "OptimalityTol": 1e-9,
        "BarConvTol": 1e-10,
        "BarQCPConvTol": 1e-8,
    },
    (False, True): {
        "FeasibilityTol": 1e-7,
        "OptimalityTol": 1e-7,
        "BarQCPConvTol": 1e-7,
        "NumericFocus": 3,
        "BarHomogeneous": 1,
    },
    (True, False): {},
    (True, True): {"FeasibilityTol": 1e-7, "IntegralityFocus": 1, "NumericFocus": 3, "Presolve": 0},
}


@dataclass(slots=True)
class _Handles:
    """What one of our rows is in Gurobi: the constraints that carry its dual, and helpers."""

    carriers: list[Any] = field(default_factory=list)
    helpers: list[Any] = field(default_factory=list)
    #: The helpers that define its residuals.
    equations: list[Any] = field(default_factory=list)


class GurobiSubsolver(Subsolver):
    """Keeps its model from solve to solve, and changes only the rows and costs that differ."""

    abilities = Abilities(CONIC, evidence=CONVEX, finds_conflicts=True)

    @classmethod
    def suits(cls, problem: Problem | Core) -> bool:
        return False  # it needs a licence

    def __post_init__(self) -> None:
        core = self.core
        defaults = {"OutputFlag": 0, "Threads": 1} | _PARAMETERS[core.is_integer, self.careful]
        if core.kind == "MISOCP":  # the default's miss of a cone is more than the gap
            defaults |= {"FeasibilityTol": _CONE_TOLERANCE}
        # An environment must not be shared between threads.
        self._env = gurobipy.Env(empty=True)
        try:
            for name, value in (defaults | self.options).items():
                self._env.setParam(name, value)
            self._env.start()
        except (gurobipy.GurobiError, TypeError, ValueError) as error:
            self._env.dispose()
            raise SubsolverRefusal(f"Gurobi could not start: {error}") from None
        self._model = model = gurobipy.Model(env=self._env)
        self._own_limit = model.Params.TimeLimit
        self._is_lp = core.kind == "LP"
        if self._is_lp:
            model.Params.InfUnbdInfo = 1
        elif core.kind == "SOCP":
            model.Params.QCPDual = 1
        lower, upper, integer = core.bounds
        kinds = np.where(integer, GRB.INTEGER, GRB.CONTINUOUS)
        self._x = model.addMVar(core.width, lb=lower, ub=upper, vtype=kinds)
        self._basic = self._add(core.basic)
        self._lazy: dict[int, _Handles] = {}
        self._own: list[_Handles] = []
        self._objective: int | None = None
        self._objective_helpers = _Handles()

    def close(self) -> None:
        self._model.dispose()
        self._env.dispose()

    def solve(self, request: Request) -> Answer:
        model, integer = self._model, self.core.is_integer
        self._load(request)
        # An LP gets no cutoff: Gurobi before 13.0.2 can report an unbounded one as cut off.
        cutoff = request.cutoff if integer and not self.careful else math.inf
        model.Params.Cutoff = min(GRB.INFINITY, cutoff)
        if integer:
            self._prepare_search(request)
        monitor = Monitor(request, cutoff, self.budget)
        try:
            polled = integer or model.NumNZs > _LONG_SOLVE
            model.optimize((lambda _, where: self._poll(where, monitor)) if polled else None)
        except gurobipy.GurobiError as error:
            if error.errno != GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise
            raise SubsolverRefusal(
                f"A subproblem (variables: {model.NumVars}, constraints: "
                f"{model.NumConstrs + model.NumQConstrs}) is too large for Gurobi's "
                "size-limited licence (2000 of each; 200 variables once a term "
                "is quadratic). Use a full licence, or subsolver='auto', which needs none. Only "
                "algorithm='auto' keeps every subproblem small."
            ) from None
        if model.Status == GRB.INTERRUPTED and not monitor.must_stop:
            self.budget.interrupted = True  # Gurobi takes Ctrl-C for itself

        answer = Answer(
            _STATUS.get(model.Status, Status.FAILED), work=work.gurobi_solve(model.Work)
        )
        answer.message = f"Gurobi ended with status {model.Status}"
        if answer.status is Status.UNBOUNDED:
            if model.Status == GRB.UNBOUNDED and self._is_lp:
                answer.ray = self._x.UnbdRay
            return answer
        if model.SolCount:
            answer.point = self._x.X
        if integer:
            return monitor.concluded(answer, _bound(getattr(model, "ObjBound", -math.inf)))
        if answer.status is Status.SOLVED:
            answer.bound = model.ObjVal
            with suppress(AttributeError, gurobipy.GurobiError):  # it can fail to find them
                answer.duals = self._duals(request, "Pi", self._x.RC)
        elif answer.status is Status.INFEASIBLE and self._is_lp:
            with suppress(AttributeError, gurobipy.GurobiError):
                answer.duals = self._duals(request, "FarkasDual", np.zeros(self.core.width))
        return answer

    def conflict(self, request: Request) -> Indices | None:
        model = self._model
        self._load(request)
        try:
            model.computeIIS(lambda *_: self.budget.exhausted() and model.terminate())
            rows = self._lazy.items()
            return np.array([k for k, row in rows if any(c.IISConstr for c in row.carriers)], int)
        except (AttributeError, gurobipy.GurobiError):
            return None

    def _prepare_search(self, request: Request) -> None:
        settings = {
            "MIPGap": request.gap[0],
            "MIPGapAbs": request.gap[1],
            "NodeLimit": GRB.INFINITY if request.node_limit is None else request.node_limit,
        }
        given = {name.lower().replace("_", "") for name in self.options}
        for name, value in settings.items():
            if name.lower() not in given:
                self._model.setParam(name, value)
        self._model.Params.LazyConstraints = int(request.cuts is not None)
        self._x.Start = GRB.UNDEFINED if request.start is None else request.start

    def _poll(self, where: int, monitor: Monitor) -> None:
        model = self._model
        if where == GRB.Callback.MIP:
            monitor.report(_bound(model.cbGet(GRB.Callback.MIP_OBJBND)), None)
        elif where == GRB.Callback.MIPSOL:
            point = model.cbGetSolution(self._x)
            if (cuts := monitor.cuts(point)) is None:
                monitor.report(_bound(model.cbGet(GRB.Callback.MIPSOL_OBJBND)), point)
            else:
                self._add_lazily(cuts)
        if monitor.must_stop:
            model.terminate()

    def _add_lazily(self, cuts: Rows) -> None:
        matrix, columns = cuts.functions.linear, self._x.tolist()
        for sense, bounds, chosen in _linear_sides(cuts):
            for k in chosen.tolist():
                entries = slice(matrix.indptr[k], matrix.indptr[k + 1])
                variables = [columns[j] for j in matrix.indices[entries].tolist()]
                body = gurobipy.LinExpr(matrix.data[entries].tolist(), variables)
                self._model.cbLazy(body, sense, bounds[k])

    def _load(self, request: Request) -> None:
        piece, lazy, wanted = request.piece, self._lazy, request.rows.tolist()
        self._remove([lazy.pop(row) for row in lazy.keys() - wanted])
        if new := [row for row in wanted if row not in lazy]:
            lazy.update(zip(new, self._add(self.core.lazy_rows(np.array(new))), strict=True))
        if piece.index != self._objective or piece.index is None:
            self._remove([*self._own, self._objective_helpers])
            self._own = [] if piece.rows is None else self._add(piece.rows)
            self._set_objective(piece)
        self._model.update()
        self._model.Params.TimeLimit = min(self.budget.left(), self._own_limit)

    def _set_objective(self, piece: Piece) -> None:
        self._objective, self._objective_helpers = piece.index, _Handles()
        if piece.factor is None:
            self._model.setMObjective(None, piece.cost, piece.constant, xc=self._x)
        else:
            residual = self._define(piece.factor, piece.offset, self._objective_helpers)
            self._model.setObjective(piece.cost @ self._x + residual @ residual + piece.constant)

    def _define(self, factor: sparse.csr_array, offset: Floats, row: _Handles) -> Any:
        """Return variables equal to ``factor @ x + offset``, which keeps squares factored."""
        residual = self._model.addMVar(len(offset), lb=-GRB.INFINITY)
        equations = self._model.addConstr(factor @ self._x - residual == -offset)
        row.equations = equations.tolist()
        row.helpers += [*residual.tolist(), *row.equations]
        return residual

    def _add(self, rows: Rows) -> list[_Handles]:
        model, functions = self._model, rows.functions
        added = [_Handles() for _ in range(len(rows))]
        for sense, bounds, chosen in _linear_sides(rows):
            made = model.addMConstr(functions.linear[chosen], self._x, sense, bounds[chosen])
            for k, constraint in zip(chosen.tolist(), made.tolist(), strict=True):
                added[k].carriers.append(constraint)
        for k in np.flatnonzero(functions.curved & np.isfinite(rows.upper)).tolist():
            row = added[k]
            residual = self._define(*functions.squares(k), row)
            room = model.addMVar(1)
            row.carriers += model.addConstr(
                functions.linear[[k]] @ self._x + room <= rows.upper[k]
            ).tolist()
            cone = residual @ residual <= (room @ room if functions.is_norm[k] else room.sum())
            row.helpers += [*room.tolist(), model.addConstr(cone).item()]
        return added

    def _remove(self, rows: list[_Handles]) -> None:
        self._model.remove([item for row in rows for item in (*row.carriers, *row.helpers)])

    def _duals(self, request: Request, attribute: str, columns: Floats) -> Duals:
        rows = [*map(self._lazy.__getitem__, request.rows.tolist()), *self._basic, *self._own]
        owner = np.array([k for k, row in enumerate(rows) for _ in row.carriers], np.int64)
        values = self._model.getAttr(attribute, [c for row in rows for c in row.carriers])
        values = np.bincount(owner, values, len(rows)) * (1.0 if attribute == "Pi" else -1.0)
        duals = self._split(request, values, columns)
        if self.core.kind == "SOCP":
            equations = [c for row in rows for c in row.equations]
            duals.slopes = -np.array(self._model.getAttr("Pi", equations), float)
        return duals


def _linear_sides(rows: Rows) -> Iterator[tuple[str, Floats, Indices]]:
    """Yield each sense, the bounds that go with it, and the linear rows that have it."""
    equal, flat = rows.lower == rows.upper, ~rows.functions.curved
    for sense, bounds, side in (
        (GRB.EQUAL, rows.upper, equal),
        (GRB.LESS_EQUAL, rows.upper, ~equal),
        (GRB.GREATER_EQUAL, rows.lower, ~equal),
    ):
        if (chosen := np.flatnonzero(side & flat & np.isfinite(bounds))).size:
            yield sense, bounds, chosen


def _bound(value: float) -> float:
    return value if value > -GRB.INFINITY else -math.inf
