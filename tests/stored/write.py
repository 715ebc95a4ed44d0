"""Write the pickles of a release: run it in a checkout of that release, with a folder to fill."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo import AffineConstraint, affine, maximum, minimum


def limit(m, j):
    return m.x[0] + (1 + j / 10) * m.x[1] >= 6


def build():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 10))
    m.limit = pyo.Constraint(range(30))
    for j in range(30):
        m.limit[j] = limit(m, j)
    m.near = pyo.Constraint(expr=abs(m.x[0] - m.x[1]) <= 4)
    costs = {"north": 3 * m.x[0] + m.x[1], "south": m.x[0] + 4 * m.x[1]}
    m.objective = pyo.Objective(expr=maximum(m.x[1] - 4, 0) + minimum(costs))
    return m


def from_arrays():
    """The same model, with a mutable bound."""
    m = pyo.ConcreteModel()
    m.x, m.need = pyo.Var([0, 1], bounds=(0, 10)), pyo.Param(initialize=6, mutable=True)
    m.limit = AffineConstraint(np.array([[1, 1 + j / 10] for j in range(30)]), m.x, lower=m.need)
    m.near = pyo.Constraint(expr=abs(m.x[0] - m.x[1]) <= 4)
    costs = affine(np.array([[3, 1], [1, 4]]), m.x)
    m.objective = pyo.Objective(expr=maximum(m.x[1] - 4, 0) + minimum(costs))
    return m


def infeasible():
    m = build()
    m.cap = pyo.Constraint(expr=m.x[0] + m.x[1] <= 1)
    return m


if __name__ == "__main__":
    stored = {
        "raw": build(),
        "pieces": pyo.TransformationFactory("ulo.pieces").create_using(build()),
        "gdp": pyo.TransformationFactory("ulo.to_gdp").create_using(build()),
        "solved": build(),
    }
    stored["results"] = pyo.SolverFactory("ulo").solve(stored["solved"])
    stored["arrays"] = from_arrays()
    stored["ranking"] = pyo.SolverFactory("ulo").solve(build(), best=2)
    stored["conflict"] = pyo.SolverFactory("ulo").solve(infeasible(), conflict=True)
    for name, item in stored.items():
        Path(sys.argv[1], f"{name}.pickle").write_bytes(pickle.dumps(item))
