"""Rows that show an LP the work on each machine, which the Ms of single pairs hide from it.

The tasks that are ordered before one do not overlap, and all lie between the machine's earliest
start and that task. So it starts no sooner than that plus their lengths. The mirror image holds
for the tasks after it, and the makespan or the machine's latest end.
"""

from __future__ import annotations

import numpy as np

from pyomo_ulo.routes.mixed_integer.draft import Draft
from pyomo_ulo.routes.mixed_integer.scheduling.exclusions import binaries_behind
from pyomo_ulo.routes.mixed_integer.scheduling.precedence_graph import PrecedenceGraph
from pyomo_ulo.routes.mixed_integer.scheduling.resources import cliques


def write_clique_rows(draft: Draft) -> None:
    """The rows hold within the draft's domain. A pair without a binary adds nothing to them."""
    program, lower, upper = draft.domain.program, draft.domain.lower, draft.domain.upper
    if not (found := [each.axes[0] for each in cliques(program) if len(each.axes) == 1]):
        return
    graph, costs = PrecedenceGraph(program), program.objective.linear
    costly = costs.indices[costs.data > 0].tolist()
    makespan = sorted(costly, key=lambda column: len(graph.before[column]))[-1:]
    tails = graph.tails_to(makespan)
    for machine in found:
        # ``factor * binary + constant`` is 1 only if the first task is before the second.
        pairs = np.argwhere(machine.literal >= 0).T
        binary, value = binaries_behind(machine.literal[*pairs], draft.binary)
        first, second, binary, value = (a[binary >= 0] for a in (*pairs, binary, value))
        tasks, factor, constant = np.arange(len(machine.size)), 2.0 * value - 1, 1.0 - value
        if np.isfinite(earliest := np.min(lower[machine.start] - machine.left)):
            before = second, binary, machine.size[first] * factor
            done = np.bincount(second, machine.size[first] * constant, len(tasks))
            draft.add_rows(-earliest - machine.left - done, (tasks, machine.start, -1), before)
        own, after = (tasks, machine.end, 1), (first, binary, machine.size[second] * factor)
        known = machine.right + np.bincount(first, machine.size[second] * constant, len(tasks))
        if np.isfinite(tail := np.min(tails[machine.end] - machine.right)):
            draft.add_rows(-tail - known, own, after, (tasks, makespan[0], -1))
        elif np.isfinite(latest := np.max(upper[machine.end] + machine.right)):
            draft.add_rows(latest - known, own, after)
