"""Benchmark families with squares: the paper's Examples 1.1 and 2.2, and two of our own."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo.bench.instance import written_out
from pyomo_ulo.modeling.functions import maximum, minimum, norm


def robust_lp(seed: int, *, size: tuple[int, int, int]) -> Any:
    """The optimistic robust LP: a quadratic budget under sampled implementation errors."""
    n, m, d = size
    random = np.random.default_rng(seed)
    root = np.linalg.cholesky(np.cov(random.normal(size=(d, 3 * d)))).T
    errors = 0.02 * random.choice([-1, 1], (m, d)) @ root.T
    costs = random.normal(size=d) + 0.5 * random.normal(size=(n, d))
    model = pyo.ConcreteModel(name="robust LP")
    model.u, model.eta = pyo.Var(range(d), bounds=(-1, 1)), pyo.Var()
    u = list(model.u.values())
    model.spend = pyo.Constraint(expr=sum(term**2 for term in written_out(root, u)) <= model.eta)
    rows = written_out(2 * errors @ root, u, (errors**2).sum(axis=1))
    model.budget = pyo.Constraint(range(m), rule=lambda _, j: rows[j] + model.eta <= 4)
    model.objective = pyo.Objective(expr=minimum(written_out(costs, u, random.uniform(0, 1, n))))
    return model


def disjunctive_regression(seed: int, *, size: tuple[int, int, int]) -> Any:
    """A minimax fit, penalised for its distance from the nearest of n earlier fits."""
    n, m, d = size
    random = np.random.default_rng(seed)
    truth, data = random.normal(size=d), random.normal(size=(m, d))
    observed = data @ truth + random.uniform(-0.5, 0.5, m)
    earlier = (truth + 0.3 * random.normal(size=(n, d))).tolist()
    model = pyo.ConcreteModel(name="disjunctive regression")
    model.u, model.eta = pyo.Var(range(d)), pyo.Var()
    u = list(model.u.values())
    residuals = written_out(data, u, -observed)
    model.fit = pyo.Constraint(range(m), rule=lambda _, j: abs(residuals[j]) <= model.eta)
    distances = [norm(x - c for x, c in zip(u, centre, strict=True)) for centre in earlier]
    excess = minimum(maximum(distance - 1, 0) for distance in distances)
    model.objective = pyo.Objective(expr=model.eta + 100 * excess)
    return model


def quadratic_rows(seed: int, *, size: tuple[int, int, int], distances: int = 0) -> Any:
    """Linear pieces over many convex quadratic rows, each of five squares.

    Each piece may also pay for some ``distances`` in the plane of the first two variables.
    """
    n, m, d = size
    random = np.random.default_rng(seed)
    model, x = _in_box("quadratic rows", d, 1)

    def risk(_: Any, j: int) -> Any:
        terms = written_out(random.normal(size=(5, d)) / np.sqrt(d), x, 0.2 * random.normal(size=5))
        return sum(term**2 for term in terms) <= 1

    model.risk = pyo.Constraint(range(m), rule=risk)
    costs = random.normal(size=d) + 0.5 * random.normal(size=(n, d))
    pieces = written_out(costs, x, random.uniform(0, 1, n))
    for k, places in enumerate(random.uniform(-1, 1, (n, distances, 2)).tolist()):
        pieces[k] = sum((0.1 * norm([x[0] - a, x[1] - b]) for a, b in places), pieces[k])
    model.objective = pyo.Objective(expr=minimum(pieces))
    return model


def regularised(seed: int, *, size: tuple[int, int, int]) -> Any:
    """Unrelated linear pieces plus a Tikhonov term, over a round polytope in a loose box."""
    n, m, d = size
    random = np.random.default_rng(seed)
    model, x = _in_box("regularised", d, 5)
    rows = written_out(random.normal(size=(m, d)), x)
    model.limit = pyo.Constraint(range(m), rule=lambda _, j: rows[j] <= 1)
    pieces = written_out(random.normal(size=(n, d)), x)
    model.objective = pyo.Objective(expr=sum(v**2 for v in x) + minimum(pieces))
    return model


def _in_box(name: str, width: int, reach: float) -> tuple[Any, list[Any]]:
    model = pyo.ConcreteModel(name=name)
    model.x = pyo.Var(range(width), bounds=(-reach, reach))
    return model, list(model.x.values())
