"""Fit a line with each squared error capped, so that outliers cannot drag it away.

A sum of eight minima has 2**8 pieces, and ``chosen`` says which points are outliers.
"""

import pyomo.environ as pyo

from pyomo_ulo import chosen, minimum

points = [(0, 1.1), (1, 2.9), (2, 5.2), (3, 0.0), (4, 8.8), (5, 11.1), (6, 20.0), (7, 15.0)]
cap = 1

model = m = pyo.ConcreteModel()
m.slope = pyo.Var()
m.intercept = pyo.Var()
m.loss = pyo.Expression(
    points,
    rule=lambda m, x, y: minimum({"fit": (m.slope * x + m.intercept - y) ** 2, "outlier": cap}),
)
m.objective = pyo.Objective(expr=sum(m.loss.values()))

if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
    outliers = [point for point, label in chosen(m.loss).items() if label == "outlier"]
    print(f"y = {m.slope.value:.3f} x + {m.intercept.value:.3f}, without {outliers}")
