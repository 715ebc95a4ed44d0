"""Any piecewise-linear function is a difference of two maxima (the paper's Example 2.1)."""

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo import maximum

random = np.random.default_rng(0)
first, second = random.normal(size=(300, 6)), random.normal(size=(40, 6))

model = m = pyo.ConcreteModel()
m.u = pyo.Var(range(5), bounds=(-1, 1))


def planes(table):
    return [row[5] + sum(row[k] * m.u[k] for k in m.u) for row in table]


m.objective = pyo.Objective(expr=maximum(planes(first)) - maximum(planes(second)))

if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
