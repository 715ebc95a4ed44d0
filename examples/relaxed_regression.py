"""Relaxed disjunctive regression (the paper's Example 2.2).

A minimax fit pays a penalty for being further than a radius from all of some earlier fits.
exact_regression.py makes that a constraint.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo import maximum, minimum, norm

random = np.random.default_rng(0)
truth, data = random.normal(size=4), random.normal(size=(150, 4))
observed = data @ truth + random.uniform(-0.2, 0.2, 150)
earlier, radius, penalty = truth + random.normal(size=(12, 4)), 0.5, 100

model = m = pyo.ConcreteModel()
m.u = pyo.Var(range(4))
residuals = [sum(x[k] * m.u[k] for k in m.u) - y for x, y in zip(data, observed, strict=True)]
distances = [norm(m.u[k] - fit[k] for k in m.u) for fit in earlier]
m.objective = pyo.Objective(
    expr=norm(residuals, p=np.inf) + penalty * minimum(maximum(d - radius, 0) for d in distances)
)

if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
