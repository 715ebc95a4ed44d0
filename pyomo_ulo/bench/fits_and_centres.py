"""Sums of many minima: each as a modeller writes it, and as an expert's big-M model in SCIP."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo.arrays import Floats
from pyomo_ulo.modeling.functions import minimum, norm
from pyomo_ulo.modeling.ranks import kth_smallest, sum_smallest


class SumOfMinima(Protocol):
    """An instance of the benchmark."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of terms and of variables."""

    def model(self) -> Any: ...

    def add_big_m(self, scip: Any) -> None:
        """State the problem in an empty ``pyscipopt.Model``, each M as small as the box allows."""


def _dot(coefficients: Floats, variables: Any) -> Any:
    return sum(c * variables[k] for k, c in enumerate(coefficients.tolist()))


def _minimise(scip: Any, linear: list[Any], squares: list[Any]) -> None:
    """SCIP's objective is linear. An epigraph for each square gives it its best cuts."""
    from pyscipopt import quicksum

    epigraphs = [scip.addVar() for _ in squares]
    for epigraph, base in zip(epigraphs, squares, strict=True):
        scip.addCons(base * base <= epigraph)
    scip.setObjective(quicksum(linear + epigraphs))


@dataclass
class _Regression:
    """Data to be fitted by a linear function."""

    features: Floats
    response: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.shape[0], self.features.shape[1]

    def _residuals(self, x: Any) -> list[Any]:
        return [_dot(a, x) - b for a, b in zip(self.features, self.response.tolist(), strict=True)]


@dataclass
class ClippedFit(_Regression):
    """Regression in which no residual's square, or absolute value, costs more than ``cap``."""

    power: int
    cap: float
    #: The bound on each coefficient's magnitude.
    limit: float

    @classmethod
    def random(cls, terms: int, variables: int, power: int, seed: int = 0) -> ClippedFit:
        """An intercept and normal features; three responses in ten are gross errors."""
        random = np.random.default_rng(seed)
        truth = random.uniform(-3, 3, variables)
        features = random.normal(size=(terms, variables))
        features[:, 0] = 1
        noise = np.where(random.random(terms) < 0.3, 10, 0.3) * random.normal(size=terms)
        return cls(features, features @ truth + noise, power, 1.0, 10.0)

    def model(self) -> Any:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.shape[1]), bounds=(-self.limit, self.limit))
        losses = (r**2 if self.power == 2 else abs(r) for r in self._residuals(m.x))
        m.objective = pyo.Objective(expr=sum(minimum(loss, self.cap) for loss in losses))
        return m

    def add_big_m(self, scip: Any) -> None:
        x = [scip.addVar(lb=-self.limit, ub=self.limit) for _ in range(self.shape[1])]
        largest = self.limit * np.abs(self.features).sum(1) + np.abs(self.response)
        errors, clipped = [], []
        for residual, big in zip(self._residuals(x), largest.tolist(), strict=True):
            error, outlier = scip.addVar(ub=self.cap ** (1 / self.power)), scip.addVar(vtype="B")
            scip.addCons(residual <= error + big * outlier)
            scip.addCons(-residual <= error + big * outlier)
            errors.append(error)
            clipped.append(self.cap * outlier)
        _minimise(scip, *((clipped, errors) if self.power == 2 else (clipped + errors, [])))


@dataclass
class TrimmedFit(_Regression):
    """Regression by the sum of the ``kept`` least squared residuals, or by the last of those."""

    kept: int
    is_sum: bool
    #: The bound on each coefficient's magnitude.
    limit: float

    @classmethod
    def random(cls, terms: int, variables: int, is_sum: bool, limit: float = 10.0) -> TrimmedFit:
        """The data of ``ClippedFit``, of which just over half are kept."""
        data = ClippedFit.random(terms, variables, 2)
        return cls(data.features, data.response, (terms + variables + 1) // 2, is_sum, limit)

    def model(self) -> Any:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.shape[1]), bounds=(-self.limit, self.limit))
        squares = [r**2 for r in self._residuals(m.x)]
        rank = sum_smallest if self.is_sum else kth_smallest
        m.objective = pyo.Objective(expr=rank(squares, self.kept))
        return m

    def add_big_m(self, scip: Any) -> None:
        x = [scip.addVar(lb=-self.limit, ub=self.limit) for _ in range(self.shape[1])]
        largest = self.limit * np.abs(self.features).sum(1) + np.abs(self.response)
        errors = [scip.addVar() for _ in range(len(largest) if self.is_sum else 1)]
        outliers = [scip.addVar(vtype="B") for _ in largest]
        for k, residual in enumerate(self._residuals(x)):
            room = errors[k % len(errors)] + float(largest[k]) * outliers[k]
            scip.addCons(residual <= room)
            scip.addCons(-residual <= room)
        scip.addCons(sum(outliers) <= len(outliers) - self.kept)
        _minimise(scip, [], errors)


@dataclass
class NearestCentre:
    """Place centres so that the distances to the nearest (Weber), or their squares, are least."""

    points: Floats
    centres: int
    power: int

    @classmethod
    def random(cls, terms: int, centres: int, power: int, seed: int = 0) -> NearestCentre:
        """Points spread evenly over a square, so that no clusters show the way."""
        return cls(np.random.default_rng(seed).uniform(0, 10, (terms, 2)), centres, power)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.points), self.centres * self.points.shape[1]

    def model(self) -> Any:
        m = pyo.ConcreteModel()
        m.centre = pyo.Var(range(self.centres), range(self.points.shape[1]))

        def cost(j: int, point: list[float]) -> Any:
            steps = [m.centre[j, k] - p for k, p in enumerate(point)]
            return sum(step**2 for step in steps) if self.power == 2 else norm(steps)

        terms = (minimum(cost(j, p) for j in range(self.centres)) for p in self.points.tolist())
        m.objective = pyo.Objective(expr=sum(terms))
        return m

    def add_big_m(self, scip: Any) -> None:
        from pyscipopt import quicksum, sqrt

        lower, upper = self.points.min(0), self.points.max(0)
        box = list(zip(lower.tolist(), upper.tolist(), strict=True))
        centres = [[scip.addVar(lb=a, ub=b) for a, b in box] for _ in range(self.centres)]
        for first, second in zip(centres, centres[1:], strict=False):  # noqa: RUF007
            scip.addCons(first[0] <= second[0])
        costs = []
        for point in self.points:
            big = float(np.linalg.norm(np.maximum(point - lower, upper - point)) ** self.power)
            cost, serves = scip.addVar(), [scip.addVar(vtype="B") for _ in centres]
            scip.addCons(quicksum(serves) == 1)
            for centre, chosen in zip(centres, serves, strict=True):
                square = quicksum((c - p) ** 2 for c, p in zip(centre, point.tolist(), strict=True))
                distance = square if self.power == 2 else sqrt(square)
                scip.addCons(distance <= cost + big * (1 - chosen))
            costs.append(cost)
        _minimise(scip, costs, [])


@dataclass
class VarianceLessNorm:
    """Minimise ``|risk @ x|**2 - |gains @ x|_1`` over weights that add up to 1."""

    risk: Floats
    gains: Floats

    @classmethod
    def random(cls, terms: int, variables: int, seed: int = 0) -> VarianceLessNorm:
        random = np.random.default_rng(seed)
        risk = np.linalg.cholesky(np.cov(random.normal(size=(variables, 4 * variables)))).T
        return cls(risk, random.normal(size=(terms, variables)) * 3 / terms)

    @property
    def shape(self) -> tuple[int, int]:
        return self.gains.shape[0], self.gains.shape[1]

    def model(self) -> Any:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.shape[1]), bounds=(-1, 1))
        m.invested = pyo.Constraint(expr=sum(m.x.values()) == 1)
        variance = sum(_dot(row, m.x) ** 2 for row in self.risk)
        m.objective = pyo.Objective(expr=variance - norm([_dot(g, m.x) for g in self.gains], 1))
        return m

    def add_big_m(self, scip: Any) -> None:
        x = [scip.addVar(lb=-1, ub=1) for _ in range(self.shape[1])]
        scip.addCons(sum(x) == 1)
        linear = []
        for row in self.gains:
            big, sign = float(np.abs(row).sum()), scip.addVar(vtype="B")
            above, below = scip.addVar(), scip.addVar()
            scip.addCons(_dot(row, x) == above - below)
            scip.addCons(above <= big * sign)
            scip.addCons(below <= big * (1 - sign))
            linear.append(-above - below)
        _minimise(scip, linear, [_dot(row, x) for row in self.risk])
