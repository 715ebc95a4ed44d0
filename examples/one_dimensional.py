"""The paper's toy problem with a nonconvex constraint. Needs pyomo_ulo[scip].

The minimum is sqrt(3/2) - 3, at x = sqrt(3/2).
"""

import pyomo.environ as pyo

from pyomo_ulo import maximum, minimum

model = m = pyo.ConcreteModel()
m.x = pyo.Var()
m.domain = pyo.Constraint(expr=maximum(3 / 2 - m.x**2, m.x - 5, -m.x - 5) <= 0)
m.objective = pyo.Objective(
    expr=minimum(
        (m.x - 1) ** 2 / 10,
        maximum(m.x - 2, -2 * m.x) - 1,
        1 + pyo.exp(m.x / 5),
        10 * (m.x + 4) ** 2,
    )
)

if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
