"""Disjunctive regression: a minimax fit within a radius of at least one earlier fit."""

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

from pyomo_ulo import chosen, norm

random = np.random.default_rng(0)
truth, data = random.normal(size=4), random.normal(size=(150, 4))
observed = data @ truth + random.uniform(-0.2, 0.2, 150)
earlier, radius = truth + random.normal(size=(12, 4)), 0.5

model = m = pyo.ConcreteModel()
m.u = pyo.Var(range(4))
m.eta = pyo.Var()
m.near = Disjunct(range(len(earlier)))
for i, fit in enumerate(earlier):
    m.near[i].ball = pyo.Constraint(expr=norm(m.u[k] - fit[k] for k in m.u) <= radius)
m.somewhere = Disjunction(expr=list(m.near.values()))
m.fit = pyo.Constraint(
    range(len(data)),
    rule=lambda m, j: abs(sum(data[j, k] * m.u[k] for k in m.u) - observed[j]) <= m.eta,
)
m.objective = pyo.Objective(expr=m.eta)

if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
    print("The fit lies near the earlier fit", chosen(m.somewhere))
