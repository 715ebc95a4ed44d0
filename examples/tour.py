"""The shortest tour of 100 cities.

    pyomo solve tour.py --solver=ulo --solver-options="separate=subtours"

Two roads meet in each city. That still allows several short tours, and there is a constraint
against one for every set of cities. So a function gives those that a candidate breaks.
"""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from scipy.sparse.csgraph import connected_components

places = np.random.default_rng(0).uniform(0, 1000, (100, 2)).tolist()
cities = range(len(places))
roads = list(itertools.combinations(cities, 2))

model = m = pyo.ConcreteModel()
m.use = pyo.Var(roads, domain=pyo.Binary)
m.visit = pyo.Constraint(
    cities, rule=lambda m, a: sum(m.use[min(a, b), max(a, b)] for b in cities if b != a) == 2
)
m.objective = pyo.Objective(
    expr=sum(round(math.dist(places[a], places[b])) * m.use[a, b] for a, b in roads)
)


def subtours(m):
    linked = np.zeros((len(cities), len(cities)))
    for road in roads:
        linked[road] = m.use[road].value > 0.5
    count, tour_of = connected_components(linked, directed=False)
    for tour in range(count) if count > 1 else ():
        inside = np.flatnonzero(tour_of == tour).tolist()
        yield sum(m.use[road] for road in itertools.combinations(inside, 2)) <= len(inside) - 1


if __name__ == "__main__":
    results = pyo.SolverFactory("ulo").solve(m, separate=subtours, tee=True)
    print(f"The shortest tour has the length {pyo.value(m.objective):g}.")
    print(f"That took {results.ulo.generated} constraints against short tours.")
