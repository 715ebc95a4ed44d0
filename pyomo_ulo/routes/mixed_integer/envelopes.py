"""Where each member of a minimum in one column is the least: the breakpoints of its graph.

A member need only be chosen there. Its option then has narrow bounds, and options do not overlap.
"""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.presolve.intervals import ROUNDING
from pyomo_ulo.routes.mixed_integer.program import Program

#: Members are compared in pairs, so a minimum of more than this many is left alone.
_MOST_MEMBERS = 200


def least_intervals(program: Program) -> tuple[Floats, Floats]:
    """Return bounds for each of ``Program.cells``, which hold wherever its member is the least."""
    cells, tree, matrix = program.cells, program.tree, program.matrix
    lower, upper = np.full(len(cells.keys), -np.inf), np.full(len(cells.keys), np.inf)
    choice, sizes = program.choice[program.entry_row], np.diff(tree.option_starts)
    is_argument = matrix.indices != program.value_column[choice]
    pairs = np.unique(choice[is_argument] * program.width + matrix.indices[is_argument])
    suits = (np.bincount(pairs // program.width, minlength=len(tree)) == 1) & (sizes > 2)
    suits &= (program.value_column >= 0) & (sizes <= _MOST_MEMBERS)
    suits &= program.per_choice(np.logical_and, np.diff(program.condition_starts) == 1)
    suits[program.choice[program.conditions.functions.curved]] = False

    entries = np.flatnonzero(is_argument & suits[choice])
    slope, limit = np.zeros(len(program.conditions)), program.conditions.upper
    slope[program.entry_row[entries]] = matrix.data[entries]
    theirs = program.condition_starts[spans(tree.option_starts, choice[entries])]
    entries = np.repeat(entries, sizes[choice[entries]])
    ours, cell = program.entry_row[entries], cells.of_entry[entries]
    steeper = slope[ours] - slope[theirs]
    room = limit[ours] - limit[theirs] + ROUNDING * (np.abs(limit[ours]) + np.abs(limit[theirs]))
    for ends, narrow, used in ((upper, np.minimum, steeper > 0), (lower, np.maximum, steeper < 0)):
        narrow.at(ends, cell[used], room[used] / steeper[used])
    return lower, upper
