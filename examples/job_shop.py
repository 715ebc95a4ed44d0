"""Print, cut, fold, bind and pack six orders as early as possible, and draw the Gantt chart."""

import itertools

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from pyomo_ulo import maximum

# Each order's machines in turn, with the hours that it needs there.
hours = {
    "atlas": {"press": 5, "fold": 2, "bind": 4, "cut": 1.5, "pack": 1},
    "brochure": {"cut": 1, "press": 2, "fold": 3.5, "bind": 1, "pack": 2},
    "calendar": {"press": 3, "cut": 2.5, "bind": 3, "pack": 2.5},
    "diary": {"cut": 3, "fold": 4, "bind": 2.5, "press": 1, "pack": 1.5},
    "flyer": {"press": 1.5, "cut": 4, "fold": 2, "pack": 3},
    "guide": {"fold": 2.5, "cut": 2, "press": 4, "bind": 3.5, "pack": 1},
}
machines = ["press", "cut", "fold", "bind", "pack"]
tasks = [(order, machine) for order in hours for machine in hours[order]]
steps = [(order, *pair) for order in hours for pair in itertools.pairwise(hours[order])]
clashes = [(a, b, k) for (a, k), (b, other) in itertools.combinations(tasks, 2) if k == other]

model = m = pyo.ConcreteModel()
m.start = pyo.Var(tasks, bounds=(0, None))
m.end = pyo.Expression(tasks, rule=lambda m, order, k: m.start[order, k] + hours[order][k])
m.in_turn = pyo.Constraint(steps, rule=lambda m, order, a, b: m.end[order, a] <= m.start[order, b])
m.one_at_a_time = Disjunction(
    clashes, rule=lambda m, a, b, k: [m.end[a, k] <= m.start[b, k], m.end[b, k] <= m.start[a, k]]
)
m.objective = pyo.Objective(expr=maximum(m.end))


def gantt_chart():
    """It needs the extra ``plot``."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.set_yticks(range(len(machines)), machines)
    for order, route in hours.items():
        rows, starts = map(machines.index, route), [m.start[order, k].value for k in route]
        axes.barh(list(rows), list(route.values()), left=starts, label=order, edgecolor="white")
    axes.invert_yaxis()
    axes.set(xlabel="hours", title=f"All orders are done after {pyo.value(m.objective):g} hours")
    figure.legend(loc="outside right center", frameon=False)
    return figure


if __name__ == "__main__":
    pyo.SolverFactory("ulo").solve(m, tee=True)
    gantt_chart().savefig("job_shop.png", dpi=150)
    print("Wrote job_shop.png")
