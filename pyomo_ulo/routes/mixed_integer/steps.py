"""Let the subsolver branch on "this option or a later one" where options lie in a row.

A branch on one option's binary rules out only that option on one side. These halve the choice, as
the incremental form of a piecewise function does.
"""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.routes.mixed_integer.draft import Draft
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain

#: With fewer options, a branch on one of them is as good.
_FEWEST_OPTIONS = 4
#: The ranges of two options do not overlap if they share less than this of their column's unit.
_TOUCHING = 1e-9


def write_steps(
    draft: Draft, program: Program, domain: NodeDomain, choices: Mask, listed: Mask
) -> None:
    """Give steps to the choices that one column orders, or that are ``listed`` in order."""
    tree, counts = program.tree, domain.live_counts(program)
    choices = choices & (counts >= _FEWEST_OPTIONS)
    choices &= program.per_choice(np.logical_and, program.indicator < 0)
    if not choices.any():
        return
    ordered, place = _along_a_column(program, domain, choices)
    options = spans(tree.option_starts, np.flatnonzero(choices & (ordered | listed)))
    options = options[domain.live[options]]
    options = options[np.lexsort((place[options], tree.choice_of[options]))]
    row, later = np.arange(len(options)), np.flatnonzero(np.diff(tree.choice_of[options]) == 0)
    steps = draft.add_columns(np.zeros(len(row)), np.ones(len(row)), integer=True)
    terms = (row, steps, 1), (later, steps[later + 1], -1), (row, draft.binary[options], -1)
    draft.add_rows(np.zeros(len(row)), *terms, equal=True)
    draft.integer[draft.binary[options]] = False  # they are differences of binaries
    draft.steps, draft.step_option = steps, options


def _along_a_column(program: Program, domain: NodeDomain, choices: Mask) -> tuple[Mask, Floats]:
    """Return the choices whose options divide up one column's range, and where each option lies."""
    cells, tree, width = program.cells, program.tree, program.width
    keys = tree.choice_of[cells.option] * width + cells.column
    used = np.flatnonzero(choices[keys // width] & domain.live[cells.option])
    used = used[np.lexsort((domain.cell_upper[used], domain.cell_lower[used], keys[used]))]
    keys, group = np.unique(keys[used], return_inverse=True)
    lower, upper = domain.cell_lower[used], domain.cell_upper[used]
    slack = _TOUCHING * program.units.size[cells.column[used[1:]]]
    beyond = (np.diff(group) == 0) & (upper[:-1] <= lower[1:] + slack) & (upper[1:] > lower[:-1])
    gaps = np.bincount(group[1:], beyond, len(keys))
    divided = np.flatnonzero(gaps == domain.live_counts(program)[keys // width] - 1)
    found, first = np.unique(keys[divided] // width, return_index=True)
    place, along = np.zeros(tree.part_count), np.flatnonzero(np.isin(group, divided[first]))
    place[cells.option[used[along]]] = along
    return np.isin(np.arange(len(choices)), found), place
