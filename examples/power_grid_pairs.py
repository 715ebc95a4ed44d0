"""Which line can be loaded most, in a network that survives the loss of any two lines?

    pyomo solve power_grid_pairs.py --solver=ulo --solver-options="separate=overloads"

This is power_grid.py on the IEEE 300-bus case, and needs pyomo_ulo[pglib]. There are 51,881 ways
to lose one or two lines and stay connected, and each limits 411 lines in both directions: 43
million constraints. So a function gives those that a candidate breaks. The network was not built
for this: its ratings are raised ninefold, as eightfold leaves no secure dispatch.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo import AffineConstraint, maximum
from pyomo_ulo.study.grid import PairsOfOutages, read_network

net, band, raised = read_network("case300_ieee"), 0.3, 9
outages = PairsOfOutages(net)
buses, lines = range(len(net.demand)), range(len(net.rating))

model = m = pyo.ConcreteModel()
m.output = pyo.Var(buses, bounds=lambda m, b: (0, net.capacity[b]))
m.demand = pyo.Var(
    buses, bounds=lambda m, b: sorted([(1 - band) * net.demand[b], (1 + band) * net.demand[b]])
)
m.loading = pyo.Var(lines, bounds=(-1, 1))  # the flow over the line's raised rating
m.balance = pyo.Constraint(expr=sum(m.output.values()) == sum(m.demand.values()))
effect = net.transfer / (raised * net.rating[:, None])
m.flow = AffineConstraint(
    np.hstack([effect, -effect, -np.eye(len(lines))]),
    [*m.output.values(), *m.demand.values(), *m.loading.values()],
    lower=0,
    upper=0,
)
flows = {(line, sign): sign * m.loading[line] for line in net.outages.tolist() for sign in (1, -1)}
m.objective = pyo.Objective(expr=maximum(flows), sense=pyo.maximize)


def overloads(m):
    """For each line that some outage overloads, yield the constraint of its worst outage."""
    loading = np.array([each.value for each in m.loading.values()])
    matrix = outages.overloads(loading, limit=1 + 1e-6)
    if matrix.shape[0]:
        yield AffineConstraint(matrix, m.loading, upper=1)


if __name__ == "__main__":
    results = pyo.SolverFactory("ulo").solve(m, separate=overloads)
    pyo.assert_optimal_termination(results)
    line, sign = results.ulo.piece
    print("The flow from bus {} to bus {} can be the heaviest:".format(*net.ends[line][::sign]))
    print(f"{pyo.value(m.objective):.1%} of its line's rating.")
    print(f"That took {results.ulo.generated} constraints, for {outages.count} outages.")
