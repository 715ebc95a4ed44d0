"""Group 600 customers around four depots, and prove that no other grouping is tighter.

This is k-means: each customer costs the squared distance to the nearest depot. The usual
algorithm stops at a local optimum; here one of 4**600 groupings is proven best.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo import chosen, minimum

random = np.random.default_rng(1)
towns = np.array([[12, 14], [30, 11], [21, 29], [44, 27], [38, 42], [9, 40]])
sizes, spreads = [170, 110, 90, 100, 80, 50], [3.5, 3, 2.5, 3, 3, 2.5]
customers = np.vstack(
    [random.normal(*each, (size, 2)) for *each, size in zip(towns, spreads, sizes, strict=True)]
)

model = m = pyo.ConcreteModel()
m.depots = pyo.RangeSet(0, 3)
m.east, m.north = pyo.Var(m.depots), pyo.Var(m.depots)


@m.Expression(range(len(customers)))
def distance(m, k):
    x, y = customers[k].tolist()
    return minimum({d: (m.east[d] - x) ** 2 + (m.north[d] - y) ** 2 for d in m.depots})


m.objective = pyo.Objective(expr=sum(m.distance.values()))


def draw(path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 5.4), layout="constrained")
    served_by = np.array(list(chosen(m.distance).values()))
    for d in m.depots:
        mine = customers[served_by == d]
        axes.scatter(*mine.T, s=10, alpha=0.7, label=f"{len(mine)} customers")
    sites = [(m.east[d].value, m.north[d].value) for d in m.depots]
    axes.scatter(*np.transpose(sites), s=130, c="black", marker="X", ec="white", label="depot")
    title = f"The best four depots: {pyo.value(m.objective):,.0f} km² in all"
    axes.set(title=title, xlabel="east, km", ylabel="north, km", aspect="equal")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
    draw("clustering.png")
    print("Wrote clustering.png.")
