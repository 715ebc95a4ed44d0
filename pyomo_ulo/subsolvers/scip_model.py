"""State a subproblem as a model of SCIP's."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import Expr, quicksum
from pyscipopt.scip import Term
from scipy import sparse

from pyomo_ulo.arrays import Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Piece
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.problem.tape import Tape
from pyomo_ulo.subsolvers.subsolver import Request, scaled_down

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
#: How far it keeps from a pole.
_CLEARANCE = 1e-9
#: Its bound tightening has no tolerance, and drops an isolated point that rounded data miss by a
#: hair. So a nonconvex inequality gets this much room, unless its bound of 0 settles a sign.
_ROOM = 1e-8


class ScipModel:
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
            room = _ROOM * (k in functions.tapes and sides[0] < sides[1])
            widened = sides[0] - room * bool(sides[0]), sides[1] + room * bool(sides[1])
            lower, upper = (side if math.isfinite(side) else None for side in widened)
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
