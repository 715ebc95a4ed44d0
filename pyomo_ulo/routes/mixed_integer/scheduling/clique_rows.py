"""Rows that show an LP the work on each machine, which the Ms of single pairs hide from it.

The tasks that are ordered before one do not overlap, and all lie between the machine's earliest
start and that task. So it starts no sooner than that plus their lengths. The mirror image holds
for the tasks after it, and the makespan or the machine's latest end.
"""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.routes.mixed_integer.draft import Draft
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.exclusions import binaries_behind
from pyomo_ulo.routes.mixed_integer.scheduling.precedence_graph import PrecedenceGraph
from pyomo_ulo.routes.mixed_integer.scheduling.resources import Axis, cliques


def write_clique_rows(draft: Draft, program: Program, lower: Floats, upper: Floats) -> None:
    """The rows hold within the given bounds. A pair without a binary adds nothing to them."""
    if not (found := [each.axes[0] for each in cliques(program) if len(each.axes) == 1]):
        return
    graph, costs = PrecedenceGraph.of(program), program.objective.linear
    costly = costs.indices[costs.data > 0].tolist()
    makespan = sorted(costly, key=lambda column: len(graph.before[column]))[-1:]
    tails = graph.tails_to(makespan)
    for machine in found:
        tasks, (first, second, terms) = np.arange(len(machine.size)), _orders(draft, machine)
        if np.isfinite(earliest := np.min(lower[machine.start] - machine.left)):
            before = second, terms[0], machine.size[first] * terms[1]
            done = np.bincount(second, machine.size[first] * terms[2], len(tasks))
            draft.add_rows(-earliest - machine.left - done, (tasks, machine.start, -1), before)
        after = first, terms[0], machine.size[second] * terms[1]
        known = machine.right + np.bincount(first, machine.size[second] * terms[2], len(tasks))
        own = tasks, machine.end, 1
        if np.isfinite(tail := np.min(tails[machine.end] - machine.right)):
            draft.add_rows(-tail - known, own, after, (tasks, makespan[0], -1))
        elif np.isfinite(latest := np.max(upper[machine.end] + machine.right)):
            draft.add_rows(latest - known, own, after)


def _orders(draft: Draft, machine: Axis) -> tuple[Indices, Indices, tuple[Indices, Floats, Floats]]:
    """Return pairs of tasks, each with a column, a factor and a constant that give 1 only if the
    first task is before the second."""
    first, second = np.nonzero(machine.literal >= 0)
    column, value = binaries_behind(machine.literal[first, second], draft.binary)
    has = column >= 0
    return first[has], second[has], (column[has], 2.0 * value[has] - 1, 1.0 - value[has])
