"""A benchmark instance as arrays, from which both the model and the baselines are built."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import LinearExpression
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.modeling.affine import affine
from pyomo_ulo.modeling.affine_constraint import AffineConstraint
from pyomo_ulo.modeling.functions import maximum, minimum
from pyomo_ulo.problem.matrices import Matrix, dense


@dataclass(eq=False)
class Instance:
    """Minimise ``shared @ x + w * max(A @ x + b) + weight * min(costs @ x + constants)``.

    (w, A, b) is ``worst``. The rows are indexed constraints, and ``budget`` is one equation.
    ``equations`` are more: ``matrix @ x == right side``. Each matrix is dense or sparse.
    """

    name: str
    lower: Floats
    upper: Floats
    shared: Floats
    costs: Matrix
    constants: Floats
    matrix: Matrix
    row_lower: Floats
    row_upper: Floats
    budget: tuple[Floats, float] | None = None
    weight: float = 1.0
    worst: tuple[float, Floats, Floats] | None = None
    equations: tuple[Matrix, Floats] | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of pieces, rows and variables."""
        return len(self.constants), len(self.row_lower), len(self.lower)

    def cost(self, piece: int) -> Floats:
        return self.shared + self.weight * dense(self.costs[piece : piece + 1])[0]

    def constant(self, piece: int) -> float:
        return self.weight * float(self.constants[piece])

    def with_rows(self, rows: Indices) -> Instance:
        lower, upper = self.row_lower[rows], self.row_upper[rows]
        return replace(self, matrix=self.matrix[rows], row_lower=lower, row_upper=upper)

    def model(self) -> Any:
        """Return the model, with the expressions that ``sum(a * x ...)`` would build."""
        model, x = self._start()
        model.limit = _constraint(self.matrix, x, self.row_lower, self.row_upper)
        if self.equations is not None:
            matrix, right = self.equations
            model.equation = _constraint(matrix, x, right, right)
        costs = written_out(self.costs, x, self.constants)
        model.cost = pyo.Expression(range(len(costs)), rule=lambda _, i: costs[i])
        return self._finish(model, x, model.cost, written_out)

    def array_model(self) -> Any:
        """Return the same model, stated with ``affine`` and ``AffineConstraint``."""
        model, x = self._start()
        model.limit = AffineConstraint(self.matrix, x, self.row_lower, self.row_upper)
        if self.equations is not None:
            matrix, right = self.equations
            model.equation = AffineConstraint(matrix, x, right, right)
        return self._finish(model, x, affine(self.costs, x, self.constants), affine)

    def _start(self) -> tuple[Any, list[Any]]:
        model = pyo.ConcreteModel(name=self.name)
        bounds = list(map(_bounds, self.lower.tolist(), self.upper.tolist()))
        model.x = pyo.Var(range(len(bounds)), bounds=lambda _, k: bounds[k])
        return model, list(model.x.values())

    def _finish(self, model: Any, x: list[Any], costs: Any, state: Callable[..., Any]) -> Any:
        if self.budget is not None:
            model.budget = pyo.Constraint(expr=_sum(self.budget[0], x) == self.budget[1])
        objective = _sum(self.shared, x) + self.weight * minimum(costs)
        if self.worst is not None:
            objective += self.worst[0] * maximum(state(self.worst[1], x, self.worst[2]))
        model.objective = pyo.Objective(expr=objective)
        return model


@dataclass(eq=False)
class Variation:
    """An instance of one cost, in which piece k has ``lower[k] <= limited @ x <= upper[k]``."""

    base: Instance
    #: Adds the choice to a model, given its variables.
    choose: Callable[[Any, list[Any]], None]
    #: A matrix, or the numbers of some variables.
    limited: Matrix
    lower: Floats
    upper: Floats

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.lower), *self.base.shape[1:]

    def array_model(self) -> Any:
        base = self.base
        model, x = base._start()
        model.limit = AffineConstraint(base.matrix, x, base.row_lower, base.row_upper)
        model.objective = pyo.Objective(expr=_sum(base.shared, x))
        self.choose(model, x)
        return model


def _sum(coefficients: Floats, variables: list[Any]) -> Any:
    pairs = zip(coefficients.tolist(), variables, strict=True)
    return LinearExpression([value * variable for value, variable in pairs if value])


def _constraint(matrix: Matrix, variables: list[Any], lower: Floats, upper: Floats) -> Any:
    rows = written_out(matrix, variables)

    def rule(_: Any, j: int) -> Any:
        low, high = _bounds(lower[j], upper[j])
        return rows[j] == high if low == high else (low, rows[j], high)

    return pyo.Constraint(range(len(rows)), rule=rule)


def written_out(matrix: Any, variables: list[Any], constants: Floats | None = None) -> list[Any]:
    """Return ``matrix @ variables + constants``, one expression a row."""
    rows = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix))
    expressions = []
    for k in range(rows.shape[0]):
        entries = slice(rows.indptr[k], rows.indptr[k + 1])
        pairs = zip(rows.data[entries].tolist(), rows.indices[entries].tolist(), strict=True)
        terms = [value * variables[column] for value, column in pairs]
        expressions.append(
            LinearExpression(terms + ([] if constants is None else [float(constants[k])]))
        )
    return expressions


def _bounds(lower: Any, upper: Any) -> tuple[float | None, float | None]:
    return float(lower) if lower > -np.inf else None, float(upper) if upper < np.inf else None
