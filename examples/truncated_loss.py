"""Fit a line with each squared error capped, so that outliers cannot drag it away.

A sum of eight minima has 2**8 pieces; the winner's label says which points are outliers.
"""

import pyomo.environ as pyo

from pyomo_ulo import minimum

points = [(0, 1.1), (1, 2.9), (2, 5.2), (3, 0.0), (4, 8.8), (5, 11.1), (6, 20.0), (7, 15.0)]
cap = 1

model = m = pyo.ConcreteModel()
m.slope = pyo.Var()
m.intercept = pyo.Var()
m.objective = pyo.Objective(
    expr=sum(
        minimum({"fit": (m.slope * x + m.intercept - y) ** 2, "outlier": cap}) for x, y in points
    )
)

if __name__ == "__main__":
    results = pyo.SolverFactory("ulo").solve(m, tee=True)
    print(f"y = {m.slope.value:.3f} x + {m.intercept.value:.3f}", results.ulo.piece)
