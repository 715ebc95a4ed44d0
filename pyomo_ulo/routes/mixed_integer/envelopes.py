"""Bounds that hold under an option although its own conditions do not state them."""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.matrices import per_row
from pyomo_ulo.problem.presolve.intervals import ROUNDING, entry_rows
from pyomo_ulo.routes.mixed_integer.program import Program

#: Members are compared in pairs, so a minimum of more than this many is left alone.
_MOST_MEMBERS = 200


def least_intervals(program: Program) -> tuple[Floats, Floats]:
    """Return bounds for each of ``Program.cells``, which hold wherever its member is the least.

    These are the breakpoints of a minimum in one column. A member need only be chosen between
    its own, so that its option has narrow bounds, and options do not overlap.
    """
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


def indicated_intervals(program: Program) -> tuple[Floats, Floats]:
    """Return bounds for each cell from the shared rows in its column and its choice's indicators,
    as ``order <= 50 * small + 200 * large`` gives."""
    cells, width, choice_of = program.cells, program.width, program.tree.choice_of
    lower, upper = np.full(len(cells.keys), -np.inf), np.full(len(cells.keys), np.inf)
    if not (options := np.flatnonzero(program.indicator >= 0)).size:
        return lower, upper
    rows, owner = program.shared, np.full(width, -1)
    owner[program.indicator[options]] = choice_of[options]
    matrix = rows.functions.linear
    choices, row = owner[matrix.indices], entry_rows(matrix)
    choice = per_row(np.maximum, matrix, 1.0 * choices, -1.0).astype(np.int64)
    others = choices != choice[row]
    suits = (np.bincount(row, others, len(rows)) == 1) & (choice >= 0) & ~rows.functions.curved
    entries = np.flatnonzero(others & suits[row])
    option = spans(program.tree.option_starts, choice[row[entries]])
    entries = np.repeat(entries, np.diff(program.tree.option_starts)[choice[row[entries]]])
    keys = option * width + matrix.indices[entries]
    kept = np.isin(keys, cells.keys)
    if not kept.any():
        return lower, upper
    entries, own = entries[kept], program.indicator[option[kept]]
    cell, slope = np.searchsorted(cells.keys, keys[kept]), matrix.data[entries]
    limit, taken = rows.upper[row[entries]], matrix[row[entries], np.maximum(own, 0)] * (own >= 0)
    room = limit - taken + ROUNDING * np.minimum(np.abs(limit), np.abs(taken))
    for ends, narrow, used in ((upper, np.minimum, slope > 0), (lower, np.maximum, slope < 0)):
        narrow.at(ends, cell[used], room[used] / slope[used])
    return lower, upper
