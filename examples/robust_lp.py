"""The optimistic robust LP (the paper's Example 1.1).

Choose the best of several linear costs, under a quadratic budget that must hold for each
sampled error in carrying the decision out: (u + error)' B (u + error) <= allowance.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo import minimum

random = np.random.default_rng(0)
size, allowance = range(6), 4
root = random.normal(size=(12, 6))
B = root.T @ root / 12
errors = 0.1 * random.choice([-1, 1], (200, 6))
beta, gamma = random.normal(size=(15, 6)), random.uniform(0, 1, 15)

model = m = pyo.ConcreteModel()
m.u = pyo.Var(size, bounds=(-2, 2))
m.eta = pyo.Var()
m.spend = pyo.Constraint(expr=sum(B[k, j] * m.u[k] * m.u[j] for k in size for j in size) <= m.eta)


@m.Constraint(range(len(errors)))
def budget(m, j):
    slope = 2 * B @ errors[j]
    return m.eta + sum(slope[k] * m.u[k] for k in size) + errors[j] @ B @ errors[j] <= allowance


@m.Expression(range(len(beta)))
def cost(m, i):
    return gamma[i] + sum(beta[i, k] * m.u[k] for k in size)


m.objective = pyo.Objective(expr=minimum(m.cost))

if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
