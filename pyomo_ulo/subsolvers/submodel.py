"""The Pyomo model on which any Pyomo solver works.

It is private to the subsolver, so the user's model is never touched, whatever happens. A
lazy row is built when it is first needed, and from then on activated and deactivated.
"""

from __future__ import annotations

import math
from itertools import chain
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList, Integers, Objective, VarList, sqrt
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Piece
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.subsolvers.dialects import Dialect
from pyomo_ulo.subsolvers.subsolver import scaled_down


class Submodel:
    """A Pyomo model that is changed from one subproblem to the next."""

    def __init__(self, core: Core, dialect: Dialect) -> None:
        self._core = core
        self._dialect = dialect
        self.model = model = ConcreteModel(name="ulo_subproblem")
        model.x, model.rows = VarList(), ConstraintList()
        self.columns = [self._variable(*bounds) for bounds in zip(*core.bounds, strict=True)]
        # Some interfaces fail on a model, row or objective that has no variable.
        self._anchor = self._variable(0, 0)
        model.rows.add(self._anchor <= 1)
        model.objective = Objective(expr=self._anchor)
        #: The constraints of each row.
        self._basic, self._own = self._build(core.basic), list[list[Any]]()
        self._lazy: dict[int, list[Any]] = {}
        #: The constraints of the lazy and own rows that are active, as a set that keeps its order.
        self._active: dict[Any, None] = {}
        self._piece: int | None = None

    def change_to(self, piece: Piece, rows: Indices) -> tuple[list[Any], list[Any]]:
        """Return the constraints that this deactivates, and those that it activates."""
        if new := sorted(set(rows.tolist()) - self._lazy.keys()):
            built = self._build(self._core.lazy_rows(np.array(new)))
            self._lazy.update(zip(new, built, strict=True))
        if piece.index != self._piece or piece.index is None:
            self._own = [] if piece.rows is None else self._build(piece.rows)
            self.model.objective.set_value(self._objective(piece))
            self._piece = piece.index
        before, lazy = self._active, map(self._lazy.__getitem__, rows.tolist())
        self._active = dict.fromkeys(chain(*lazy, *self._own))
        removed = [constraint for constraint in before if constraint not in self._active]
        added = [constraint for constraint in self._active if constraint not in before]
        for constraint in removed:
            constraint.deactivate()
        for constraint in added:
            constraint.activate()
        return removed, added

    def duals(self, piece: Piece, rows: Indices, point: Floats) -> tuple[Floats, Floats]:
        """Read the rows' duals, and derive the reduced costs, which few solvers report."""
        built = [self._lazy[k] for k in rows.tolist()], self._basic, self._own
        gradient, found, suffix = piece.gradient(point), [], self.model.dual
        for block, constraints in zip(self._core.blocks(piece, rows), built, strict=False):
            sides = np.isfinite(block.lower) * 1 + np.isfinite(block.upper)
            sides[block.lower == block.upper] = 1
            carriers = (each[:count] for each, count in zip(constraints, sides, strict=True))
            found.append(np.array([sum(suffix.get(c, 0.0) for c in each) for each in carriers]))
            functions = block.functions
            slopes = functions.jacobian(point) if functions.curved.any() else functions.matrix
            gradient = gradient - found[-1] @ slopes
        return np.concatenate(found), gradient

    def _variable(self, lower: float, upper: float, integer: bool = False) -> Any:
        variable = self.model.x.add()
        if integer:
            variable.domain = Integers
        variable.bounds = _finite(lower), _finite(upper)
        return variable

    def _objective(self, piece: Piece) -> Any:
        """The piece without its constant, which solvers' reported bounds treat in various ways."""
        expr = self._affine(sparse.csr_array(piece.cost[None]), 0) + self._anchor
        if piece.factor is not None:
            expr += sum(term**2 for term in self._residuals(piece.factor, piece.offset))
        return expr + sum(w * tape.replay(self.columns.__getitem__) for w, tape in piece.tapes)

    def _build(self, rows: Rows) -> list[list[Any]]:
        """Return each row's constraints, first those that carry its dual."""
        if self._dialect.wants_small_rows and self._core.kind == "MILP":
            rows = scaled_down(rows)
        built, functions = [], rows.functions
        for k, (lower, upper) in enumerate(zip(rows.lower, rows.upper, strict=True)):
            body, helpers = self._affine(functions.linear, k), []
            if k in functions.tapes:
                body += functions.tapes[k].replay(self.columns.__getitem__)
            if functions.starts[k] < functions.starts[k + 1]:
                residuals = self._residuals(*functions.squares(k))
                if not functions.is_norm[k]:
                    body += sum(term**2 for term in residuals)
                elif self._dialect.quadratic_cones:
                    length = self._variable(0, math.inf)
                    copies = [self._variable(-math.inf, math.inf) for _ in residuals]
                    helpers = [c == term for c, term in zip(copies, residuals, strict=True)]
                    helpers.append(sum(c**2 for c in copies) <= length**2)
                    body += length
                else:
                    body += sqrt(sum(term**2 for term in residuals))
            sides: list[Any] = [body == float(upper)]
            if lower != upper:
                # Not every interface takes a range, least of all a nonlinear one.
                sides = [body <= float(upper)] if upper < math.inf else []
                sides += [body >= float(lower)] if lower > -math.inf else []
            built.append([self.model.rows.add(relation) for relation in sides + helpers])
        return built

    def _residuals(self, factor: sparse.csr_array, offset: Floats) -> list[Any]:
        return [self._affine(factor, k) + float(shift) for k, shift in enumerate(offset)]

    def _affine(self, matrix: sparse.csr_array, k: int) -> Any:
        entries = slice(matrix.indptr[k], matrix.indptr[k + 1])
        pairs = zip(matrix.data[entries].tolist(), matrix.indices[entries].tolist(), strict=True)
        terms = [MonomialTermExpression((value, self.columns[j])) for value, j in pairs]
        return LinearExpression(terms) if terms else self._anchor


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None
