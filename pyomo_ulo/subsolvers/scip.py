"""SCIP, through PySCIPOpt: integers with cones or squares, and anything nonconvex."""

from __future__ import annotations

import math
import time
from typing import Any

import pyscipopt
from pyscipopt import SCIP_EVENTTYPE, SCIP_RESULT, Conshdlr

from pyomo_ulo import work
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.subsolvers.exclusive import Exclusive
from pyomo_ulo.subsolvers.scip_model import ScipModel
from pyomo_ulo.subsolvers.subsolver import (
    Abilities,
    Monitor,
    Patience,
    Request,
    Subsolver,
    SubsolverRefusal,
)

_STATUS = {
    "optimal": Status.SOLVED,
    "gaplimit": Status.SOLVED,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.UNBOUNDED,
    "timelimit": Status.STOPPED,
    "userinterrupt": Status.STOPPED,
    "totalnodelimit": Status.NODE_LIMIT,
}
#: Below this its LP solver runs into trouble, and says so on the console.
_FEASIBILITY = 1e-7
#: It branches for ever on a nonlinear problem whose gap must be smaller.
_LEAST_GAP = 5e-8
_EVENTS = (
    SCIP_EVENTTYPE.BESTSOLFOUND,
    SCIP_EVENTTYPE.NODESOLVED,
    SCIP_EVENTTYPE.LPSOLVED,
    SCIP_EVENTTYPE.PRESOLVEROUND,
)
#: Its reductions that keep only some optimum are wrong while constraints are missing.
_WITH_CUTS = {
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "misc/usesymmetry": 0,
}
#: Candidates come to us after all of its own constraint handlers have passed them.
_LAST = -(10**7)
#: The nonlinear solver and the differentiation inside it are not safe in two threads.
_ENGINE = Exclusive()


class ScipSubsolver(Subsolver):
    """SCIP keeps nothing of use from one solve to the next, so each builds its own model."""

    abilities = Abilities(is_global=True, lacks=frozenset({"asin", "acos", "atan"}))

    def __post_init__(self) -> None:
        self._patience = Patience(self.core)

    def solve(self, request: Request) -> Answer:
        with _ENGINE.held(self.budget):
            built = ScipModel(self.core)
            try:
                built.state(request, self.budget)
                return self._optimise(built, request)
            finally:
                built.model.free()

    def _optimise(self, built: ScipModel, request: Request) -> Answer:
        model, patience = built.model, self._patience.limit(request)
        cutoff = math.inf if self.careful or self.core.kind == "LP" else request.cutoff
        self._configure(model, request, min(self.budget.left(), patience))
        if cutoff < model.infinity():
            model.setObjlimit(cutoff)
        monitor, stall = Monitor(request, cutoff, self.budget), _Stall(self.core)
        if request.cuts is not None:
            model.setParams(_WITH_CUTS)
            handler = _LazyCuts(built, monitor), "cuts", ""
            model.includeConshdlr(
                *handler, enfopriority=_LAST, chckpriority=_LAST, sepafreq=1, needscons=False
            )

        def poll(_: Any, event: Any) -> None:
            found = event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND
            monitor.report(built.bound(), built.best() if found else None)
            if monitor.must_stop or stall.check(model):
                model.setParam("limits/time", 0.0)  # unlike an interrupt, allowed at any stage

        model.attachEventHandlerCallback(poll, _EVENTS)
        began = time.perf_counter()
        model.optimizeNogil()

        ending = model.getStatus()
        answer = Answer(_STATUS.get(ending, Status.FAILED), work=work.PYOMO_SOLVE)
        answer.message = f"SCIP ended with '{ending}'"
        self._patience.note(answer, time.perf_counter() - began)
        if ending == "timelimit" and not monitor.must_stop:
            if stall.found:
                answer.status = Status.SOLVED
            elif patience < math.inf:
                answer.status = Status.UNBOUNDED
        if answer.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
            answer.point = built.best()
        return monitor.concluded(answer, built.bound())

    def _configure(self, model: Any, request: Request, seconds: float) -> None:
        least = 0.0 if self.core.kind in ("LP", "MILP") else _LEAST_GAP
        defaults: dict[str, Any] = {
            "misc/catchctrlc": False,
            "numerics/feastol": _FEASIBILITY,
            "constraints/linear/dualpresolving": False,  # it can cut off the optimum
            "limits/gap": max(least, request.gap[0]),
            "limits/absgap": max(least, request.gap[1]),
            "limits/totalnodes": -1 if request.node_limit is None else request.node_limit,
        }
        if self.careful:
            model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
        for name, value in (defaults | self.options).items():
            try:
                model.setParam(name, value)
            except (LookupError, TypeError, ValueError):
                raise SubsolverRefusal(
                    f"SCIP does not accept the subsolver option {name}={value!r}."
                ) from None
        model.setParam("limits/time", min(seconds, model.getParam("limits/time")))


class _Stall:
    """Branching on a nonconvex function can leave a small gap open for ever. The solve then ends
    with the bound that it has. It goes by nodes, so that a run repeats."""

    _FIRST_NODES = 1000
    #: A relative gap has stalled if it is this small, and this share is left after twice the nodes.
    _CREEPING = 1e-4, 0.5
    #: A wider one too, unless there are integers, with which a long plateau is usual.
    _STUCK = 1e-3, 0.9

    def __init__(self, core: Core) -> None:
        self._nodes = self._FIRST_NODES if core.is_general else math.inf
        self._signs = [self._CREEPING] if core.is_integer else [self._CREEPING, self._STUCK]
        self._gap = math.inf
        self.found = False

    def check(self, model: Any) -> bool:
        if self._nodes < math.inf and model.getNTotalNodes() >= self._nodes and not self.found:
            value = model.getPrimalbound()
            gap = (value - model.getDualbound()) / max(1.0, abs(value))
            self.found = any(left * self._gap <= gap <= small for small, left in self._signs)
            self._nodes, self._gap = 2 * self._nodes, gap
        return self.found


class _LazyCuts(Conshdlr):
    """The constraint handler that stands for all cuts."""

    def __init__(self, built: ScipModel, monitor: Monitor) -> None:
        self._built, self._monitor = built, monitor
        #: No constraint may be added while a heuristic's point is checked, so these wait.
        self._waiting: list[Rows] = []

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        is_cut = self._separate(solution)
        return {"result": SCIP_RESULT.INFEASIBLE if is_cut else SCIP_RESULT.FEASIBLE}

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        self._separate(None)
        return self._add_waiting(otherwise=SCIP_RESULT.FEASIBLE)

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return self.consenfolp()

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        return self._add_waiting(otherwise=SCIP_RESULT.DIDNOTFIND)

    def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
        for column in self._built.columns:  # a cut may resist a move of any column, either way
            self.model.addVarLocksType(column, kind, up + down, up + down)

    def _add_waiting(self, otherwise: Any) -> dict[str, Any]:
        result = SCIP_RESULT.CONSADDED if self._waiting else otherwise
        while self._waiting:
            self._built.add(self._waiting.pop(), Budget())  # no error may be raised here
        return {"result": result}

    def _separate(self, solution: Any) -> bool:
        rows = self._monitor.cuts(self._built.point(solution))
        self._waiting += [] if rows is None else [rows]
        return rows is not None
