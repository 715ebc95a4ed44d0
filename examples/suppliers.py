"""Pick one supplier and a blend that meets a demand in each of 2000 scenarios."""

import random

import pyomo.environ as pyo

from pyomo_ulo import chosen, minimum

random.seed(1)
goods, suppliers, scenarios = range(10), range(100), range(2000)
price = [[random.uniform(1, 2) for _ in goods] for _ in suppliers]
output = [[random.uniform(0.5, 1.5) for _ in goods] for _ in scenarios]

model = m = pyo.ConcreteModel()
m.buy = pyo.Var(goods, bounds=(0, 50))
m.cost = pyo.Expression(suppliers, rule=lambda m, i: sum(price[i][k] * m.buy[k] for k in goods))
m.demand = pyo.Constraint(
    scenarios, rule=lambda m, j: sum(output[j][k] * m.buy[k] for k in goods) >= 100
)
m.objective = pyo.Objective(expr=minimum(m.cost))

if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
    print(f"Supplier {chosen(m.objective)} is cheapest, at {pyo.value(m.objective):.2f}.")
