"""Place 3 depots on a street grid, near their harbour, so that one is in reach of each shop."""

import itertools

import pyomo.environ as pyo

from pyomo_ulo import chosen, minimum

shops = [(2, 14), (4, 18), (7, 15), (15, 17), (18, 13), (17, 19), (16, 3), (19, 6), (12, 5)]
harbour, reach, spacing = (0, 0), 6, 9
depots, axes = range(3), (0, 1)


def blocks(a, b):
    return sum(abs(a[k] - b[k]) for k in axes)


model = m = pyo.ConcreteModel()
m.place = pyo.Var(depots, axes, bounds=(0, 20))
site = [list(m.place[d, :]) for d in depots]
m.served = pyo.Constraint(
    shops, rule=lambda m, *shop: minimum(blocks(s, shop) for s in site) <= reach
)
m.apart = pyo.Constraint(
    expr=minimum(blocks(*two) for two in itertools.combinations(site, 2)) >= spacing
)
m.objective = pyo.Objective(expr=sum(blocks(s, harbour) for s in site))

if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
    for d in depots:
        near = [shop for shop, depot in chosen(m.served).items() if depot == d]
        print("A depot at ({:g}, {:g}) serves".format(*(x.value for x in site[d])), near)
