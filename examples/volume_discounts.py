"""Buy 12 goods from 6 suppliers, each of which charges less per unit on a larger order."""

import random

import pyomo.environ as pyo

from pyomo_ulo import chosen, minimum

random.seed(2)
goods, suppliers = range(12), ["Alder", "Birch", "Cedar", "Elm", "Fir", "Hazel"]
need = [random.randint(20, 90) for _ in goods]
stock = {(s, g): random.randint(15, 60) for s in suppliers for g in goods}
price = {(s, g): random.uniform(8, 12) for s in suppliers for g in goods}
# A tariff is a fee and the share of the list price to pay. A supplier bills by the cheapest.
tariffs = {"list": (0, 1.0), "trade": (120, 0.9), "bulk": (550, 0.72)}

model = m = pyo.ConcreteModel()
m.buy = pyo.Var(suppliers, goods, bounds=lambda m, s, g: (0, stock[s, g]))
m.demand = pyo.Constraint(goods, rule=lambda m, g: sum(m.buy[:, g]) == need[g])
m.order = pyo.Expression(suppliers, rule=lambda m, s: sum(price[s, g] * m.buy[s, g] for g in goods))
m.bill = pyo.Expression(
    suppliers,
    rule=lambda m, s: minimum({t: fee + share * m.order[s] for t, (fee, share) in tariffs.items()}),
)
m.objective = pyo.Objective(expr=sum(m.bill.values()))

if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
    for supplier, tariff in chosen(m.bill).items():
        print(f"{supplier:<6}{pyo.value(m.bill[supplier]):9.2f}  {tariff}")
