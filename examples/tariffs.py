"""An AbstractModel: pyomo solve --solver=ulo tariffs.py tariffs.dat

Choose an electricity tariff, and when to charge a vehicle that must be ready by each deadline.
"""

import pyomo.environ as pyo

from pyomo_ulo import minimum

model = m = pyo.AbstractModel()
m.tariffs = pyo.Set()
m.periods = pyo.Set(ordered=True)
m.fee = pyo.Param(m.tariffs)
m.price = pyo.Param(m.tariffs, m.periods)
m.needed = pyo.Param(m.periods)
m.charge = pyo.Var(m.periods, bounds=(0, 30))


@m.Constraint(m.periods)
def ready(m, deadline):
    return sum(m.charge[t] for t in m.periods if t <= deadline) >= m.needed[deadline]


@m.Expression(m.tariffs)
def bill(m, tariff):
    return m.fee[tariff] + sum(m.price[tariff, t] * m.charge[t] for t in m.periods)


m.objective = pyo.Objective(rule=lambda m: minimum(m.bill))
