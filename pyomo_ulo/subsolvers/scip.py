"""SCIP, through PySCIPOpt: integers with cones or squares, and anything nonconvex."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_EVENTTYPE, SCIP_RESULT, Conshdlr, Expr, quicksum
from pyscipopt.scip import Term
from scipy import sparse

from pyomo_ulo import work
from pyomo_ulo.arrays import Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Piece
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.problem.tape import Tape
from pyomo_ulo.subsolvers.exclusive import Exclusive
from pyomo_ulo.subsolvers.subsolver import (
    Abilities,
    Monitor,
    Patience,
    Request,
    Subsolver,
    SubsolverRefusal,
    scaled_down,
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
#: Pyomo's functions that SCIP has, or that can be made of those that it has.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": pyscipopt.exp,
    "sqrt": pyscipopt.sqrt,
    "sin": pyscipopt.sin,
    "cos": pyscipopt.cos,
    "tan": lambda x: pyscipopt.sin(x) / pyscipopt.cos(x),
    "sinh": lambda x: (pyscipopt.exp(x) - pyscipopt.exp(-x)) / 2,
    "cosh": lambda x: (pyscipopt.exp(x) + pyscipopt.exp(-x)) / 2,
    "tanh": lambda x: 1 - 2 / (pyscipopt.exp(2 * x) + 1),
    "asinh": lambda x: pyscipopt.log(x + pyscipopt.sqrt(x * x + 1)),
    "acosh": lambda x: pyscipopt.log(x + pyscipopt.sqrt(x * x - 1)),
    "atanh": lambda x: (pyscipopt.log(1 + x) - pyscipopt.log(1 - x)) / 2,
}
#: Below this its LP solver runs into trouble, and says so on the console.
_FEASIBILITY = 1e-7
#: It branches for ever on a nonlinear problem whose gap must be smaller.
_LEAST_GAP = 5e-8
#: How far it keeps from a pole.
_CLEARANCE = 1e-9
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

    def __init__(
        self, core: Core, options: dict[str, Any], budget: Budget, *, careful: bool
    ) -> None:
        super().__init__(core, options, budget, careful=careful)
        self._patience = Patience(core)

    def solve(self, request: Request) -> Answer:
        with _ENGINE.held(self.budget):
            built = _ScipModel(self.core)
            try:
                built.state(request, self.budget)
                return self._optimise(built, request)
            finally:
                built.model.free()

    def _optimise(self, built: _ScipModel, request: Request) -> Answer:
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
            except (KeyError, LookupError, TypeError, ValueError):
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

    def __init__(self, built: _ScipModel, monitor: Monitor) -> None:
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


class _ScipModel:
    """One subproblem in SCIP's terms."""

    def __init__(self, core: Core) -> None:
        self.model = pyscipopt.Model()
        self.model.hideOutput()
        self._core = core
        self.columns = [self._variable(*each) for each in zip(*core.bounds, strict=True)]
        self._terms = [Term(column) for column in self.columns]

    def state(self, request: Request, budget: Budget) -> None:
        model, core = self.model, self._core
        for rows in (core.basic, core.lazy_rows(request.rows), request.piece.rows):
            if rows is not None:
                self.add(rows, budget)
        model.setObjective(self._objective(request.piece))
        if request.start is not None:
            whole = model.getNVars() == len(self.columns)
            start = model.createSol() if whole else model.createPartialSol()
            for column, value in zip(self.columns, request.start.tolist(), strict=True):
                model.setSolVal(start, column, value)
            model.addSol(start)

    def bound(self) -> float:
        bound: float = self.model.getDualbound()
        return -math.inf if self.model.isInfinity(abs(bound)) else bound

    def best(self) -> Floats | None:
        return self.point(self.model.getBestSol()) if self.model.getNSols() else None

    def point(self, solution: Any) -> Floats:
        """None stands for the solution of the current node."""
        return np.array([self.model.getSolVal(solution, column) for column in self.columns])

    def _objective(self, piece: Piece) -> Any:
        """It must be linear, so each curved term gets a variable that lies above it."""
        objective = self._affine(sparse.csr_array(piece.cost[None]), 0) + piece.constant
        curved = [weight * self._replay(tape) for weight, tape in piece.tapes]
        if piece.factor is not None:
            curved.append(self._squares(piece.factor, piece.offset))
        if curved:
            above = self._variable(-math.inf if piece.tapes else 0.0)
            self.model.addCons(quicksum(curved) - above <= 0)
            objective += above
        return objective

    def add(self, rows: Rows, budget: Budget) -> None:
        if self._core.kind == "MILP":
            # Large coefficients mislead its presolve, and its tolerance is relative anyway.
            rows = scaled_down(rows)
        functions = rows.functions
        for k, sides in enumerate(zip(rows.lower.tolist(), rows.upper.tolist(), strict=True)):
            budget.check()
            body = self._affine(functions.linear, k)
            if functions.starts[k] < functions.starts[k + 1]:
                squares = self._squares(*functions.squares(k))
                body = body + (pyscipopt.sqrt(squares) if functions.is_norm[k] else squares)
            if k in functions.tapes:
                body = body + self._replay(functions.tapes[k])
            lower, upper = (side if math.isfinite(side) else None for side in sides)
            if lower is not None or upper is not None:
                self.model.addCons(pyscipopt.ExprCons(body, lower, upper))

    def _squares(self, factor: sparse.csr_array, offset: Floats) -> Any:
        """Each residual is a variable, so that SCIP sees convexity and nothing cancels."""
        squares = []
        for k, shift in enumerate(offset.tolist()):
            residual = self._affine(factor, k)
            if shift or len(residual.terms) > 1:
                copy = self._variable()
                self.model.addCons(residual - copy == -shift)
                residual = copy
            squares.append(residual * residual)
        return quicksum(squares)

    def _replay(self, tape: Tape) -> Any:
        with_poles: dict[str, Callable[..., Any]] = {
            "log": self._log,
            "log10": lambda x: self._log(x) / math.log(10),
            "truediv": lambda x, y: x / self._off_pole(y),
            "pow": self._power,
        }
        return tape.replay(self.columns.__getitem__, _FUNCTIONS | with_poles)

    def _log(self, x: Any) -> Any:
        if isinstance(x, float):
            return math.log(x)
        return pyscipopt.log(self._off_pole(x, positive=True))

    def _power(self, base: Any, exponent: Any) -> Any:
        if not isinstance(exponent, float):
            return pyscipopt.exp(exponent * self._log(base))
        return (self._off_pole(base) if exponent < 0 else base) ** exponent

    def _off_pole(self, x: Any, *, positive: bool = False) -> Any:
        """Keep an affine divisor off 0 by a variable's bound. Left to keep its distance by
        itself, SCIP can call any feasible point optimal."""
        if not isinstance(x, Expr) or x.degree() != 1:
            return x
        terms = [(a, term[0]) for term, a in x.terms.items() if len(term) and a]
        ends = [sorted((a * v.getLbOriginal(), a * v.getUbOriginal())) for a, v in terms]
        constant = x.terms.get(Term(), 0.0)
        low, high = (constant + sum(end[side] for end in ends) for side in (0, 1))
        sign = 1 if positive or low >= 0 else -1 if high <= 0 else 0
        if not (sign and terms) or low > 0 or high < 0:
            return x
        if len(terms) == 1 and not constant:  # no copy, so that x * log(x) is recognised
            slope, variable = terms[0]
            change = self.model.chgVarLb if sign * slope > 0 else self.model.chgVarUb
            change(variable, math.copysign(_CLEARANCE, sign * slope))
            return x
        copy = self._variable(_CLEARANCE)
        self.model.addCons(x - sign * copy == 0)
        return sign * copy

    def _affine(self, matrix: sparse.csr_array, k: int) -> Any:
        entries = slice(matrix.indptr[k], matrix.indptr[k + 1])
        terms = map(self._terms.__getitem__, matrix.indices[entries].tolist())
        return Expr(dict(zip(terms, matrix.data[entries].tolist(), strict=True)))

    def _variable(
        self, lower: float = -math.inf, upper: float = math.inf, integer: bool = False
    ) -> Any:
        low, high = (float(side) if math.isfinite(side) else None for side in (lower, upper))
        return self.model.addVar(vtype="I" if integer else "C", lb=low, ub=high)
