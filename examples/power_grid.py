"""Which lines of a power network can be loaded past a threshold? Needs pyomo_ulo[pglib].

    python power_grid.py 0.8

lists every line that can pass 80% of its rating, or proves that none can. Under
``pyomo solve`` the model gives the line that can be loaded most.

Generators may be dispatched freely, and each demand may move within a band, but the network
must stay within its ratings after the loss of any one line. Lines whose loss would
split the network are neither lost nor asked about. The data is the IEEE 118-bus case of the
IEEE PES Power Grid Library (PGLib-OPF, CC BY 4.0), in the DC approximation.
power_grid_pairs.py secures a larger network against the loss of any two lines.
"""

import sys

import pyomo.environ as pyo

from pyomo_ulo import maximum
from pyomo_ulo.study.grid import read_network

net, band = read_network("case118_ieee"), 0.3
buses, lines, outages = range(len(net.demand)), range(len(net.rating)), net.outages.tolist()

model = m = pyo.ConcreteModel()
m.output = pyo.Var(buses, bounds=lambda m, b: (0, net.capacity[b]))
m.demand = pyo.Var(
    buses, bounds=lambda m, b: ((1 - band) * net.demand[b], (1 + band) * net.demand[b])
)
m.loading = pyo.Var(lines, bounds=(-1, 1))  # the flow over the line's rating
m.balance = pyo.Constraint(expr=sum(m.output.values()) == sum(m.demand.values()))


@m.Constraint(lines)
def flow(m, line):
    injected = sum(net.transfer[line, b] * (m.output[b] - m.demand[b]) for b in buses)
    return net.rating[line] * m.loading[line] == injected


@m.Constraint(lines, outages)
def secure(m, line, lost):
    share = net.shift[line, lost] * net.rating[lost] / net.rating[line]
    if line == lost or share == 0:
        return pyo.Constraint.Skip
    return -1, m.loading[line] + share * m.loading[lost], 1


m.objective = pyo.Objective(
    expr=maximum({(line, sign): sign * m.loading[line] for line in outages for sign in (1, -1)}),
    sense=pyo.maximize,
)


def report(threshold):
    results = pyo.SolverFactory("ulo").solve(m, best="all", cutoff=threshold)
    if results.solver.termination_condition == pyo.TerminationCondition.minFunctionValue:
        print(f"It is proven that no line can pass {threshold:.1%} of its rating.")
        return
    pyo.assert_optimal_termination(results)
    print(f"These flows, and no others, can pass {threshold:.1%} of their line's rating:")
    for entry in results.ulo.ranking:
        line, sign = entry.piece
        start, end = net.ends[line][::sign]
        entry.load()  # the demands and the dispatch that cause it
        demand = sum(each.value for each in m.demand.values())
        print(
            f"  line {line:3}, bus {start:3} to bus {end:3}: {entry.value:.1%},"
            f" at a total demand of {demand:.0f} MW"
        )


if __name__ == "__main__":
    for threshold in map(float, sys.argv[1:] or (0.9, 0.8)):
        report(threshold)
