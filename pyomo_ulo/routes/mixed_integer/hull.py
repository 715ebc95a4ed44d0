"""State a choice by its convex hull: each option has a copy of the columns, which is 0 unless the
option is chosen. It is the tightest form, and pays where few choices share those columns."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Indices, Mask
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.presolve.intervals import entry_rows
from pyomo_ulo.routes.mixed_integer.draft import Draft, Entries
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain

#: In how many choices, on average, the columns of a choice may occur.
_MOST_SHARING = 2.5
#: The most copies for one choice.
_MOST_COPIES = 1000
#: The most shared rows on a choice's own columns that are repeated for each of its options.
_MOST_REPEATED = 8


def hull_choices(program: Program, domain: NodeDomain, stated: Mask, relaxed: Indices) -> Mask:
    """Return which of the stated choices suit the hull; ``relaxed`` would else need an M."""
    choice, column = _footprint(program, domain, stated)
    count, options = len(stated), domain.live_counts(program)
    columns = np.bincount(choice, minlength=count)
    sharing = np.bincount(choice, np.bincount(column)[column], count)
    suits = (np.bincount(program.choice[relaxed], minlength=count) > 0) & (columns > 0)
    # Options that only set bounds gain through the shared rows, as a piecewise function does.
    tied = program.tree.choice_of[_rows_within(program, domain, choice, column)[1]]
    suits[tied[options[tied] > 2]] = True
    zero = program.cells.option[(domain.cell_lower == 0) & (domain.cell_upper == 0)]
    copies = options * columns - np.bincount(
        program.tree.choice_of[zero[domain.live[zero]]], minlength=count
    )
    suits &= (sharing <= _MOST_SHARING * columns) & (copies <= _MOST_COPIES)
    # Between two members in one column, big-M is the hull already.
    suits &= (program.value_column < 0) | (options > 2) | (columns > 1)
    suits[choice[domain.is_vast(program)[column]]] = False
    suits[program.choice[program.conditions.functions.curved]] = False
    return suits & stated & domain.certain(program)


def write_hull(draft: Draft, program: Program, domain: NodeDomain, choices: Mask) -> None:
    tree, cells, width = program.tree, program.cells, program.width
    choice, column = _footprint(program, domain, choices)
    options = spans(tree.option_starts, choice)
    whole = np.repeat(np.arange(len(choice)), np.diff(tree.option_starts)[choice])
    options, whole = options[domain.live[options]], whole[domain.live[options]]
    order = np.lexsort((whole, options))
    options, whole = options[order], whole[order]
    keys = options * width + column[whole]

    lower, upper = domain.lower[column[whole]], domain.upper[column[whole]]
    _, own, cell = np.intersect1d(keys, cells.keys, assume_unique=True, return_indices=True)
    lower[own], upper[own] = domain.cell_lower[cell], domain.cell_upper[cell]
    needed = (lower != 0) | (upper != 0)
    options, whole, keys, lower, upper = (a[needed] for a in (options, whole, keys, lower, upper))
    copies = draft.add_columns(np.minimum(lower, 0), np.maximum(upper, 0))
    draft.copies, draft.copied, draft.copy_option = copies, column[whole], options
    sums = (whole, copies, 1), (np.arange(len(choice)), column, -1)
    draft.add_rows(np.zeros(len(choice)), *sums, equal=True)
    for sign, bound in ((1, upper), (-1, lower)):
        used, row = np.flatnonzero(bound), np.arange(np.count_nonzero(bound))
        scaled = row, draft.binary[options[used]], -sign * bound[used]
        draft.add_rows(np.zeros(len(used)), (row, copies[used], sign), scaled)

    def on_copies(
        matrix: sparse.csr_array, limits: np.ndarray, option: Indices, row: Indices
    ) -> list:
        entry = entry_rows(matrix)
        wanted = option[entry] * width + matrix.indices
        place = np.searchsorted(keys, wanted)
        copied = np.append(keys, -1)[place] == wanted
        terms = row[entry[copied]], copies[place[copied]], matrix.data[copied]
        return [terms, (row, draft.binary[option], -limits)]

    is_member = program.value_column[program.choice] >= 0
    taken = choices[program.choice] & domain.live[program.option]
    rows = np.flatnonzero(taken & ~is_member & ~program.marks_indicator)
    limits = program.conditions.upper
    if rows.size:
        terms = on_copies(
            program.matrix[rows], limits[rows], program.option[rows], np.arange(len(rows))
        )
        draft.add_rows(np.zeros(len(rows)), *terms)
    # The members of a minimum add up to one row, in which its own column needs no copy.
    if (rows := np.flatnonzero(taken & is_member)).size:
        minima, row = np.unique(program.choice[rows], return_inverse=True)
        terms = on_copies(program.matrix[rows], limits[rows], program.option[rows], row)
        _write_values(draft, program, minima, terms)
    within, option = _rows_within(program, domain, choice, column)
    if within.size:
        shared = program.shared.take(within)
        terms = on_copies(shared.functions.linear, shared.upper, option, np.arange(len(within)))
        draft.add_rows(np.zeros(len(within)), *terms)


def _write_values(draft: Draft, program: Program, minima: Indices, terms: list[Entries]) -> None:
    """Equate the columns of some minima with their terms, and move their costs onto those.

    Branch and cut fixes binaries by their reduced costs, and does so far sooner if they carry a
    cost themselves. Presolve then removes a column that is free and in no other row.
    """
    column = program.value_column[minima]
    draft.add_rows(np.zeros(len(minima)), *terms, (np.arange(len(minima)), column, -1), equal=True)
    cost = program.objective.linear.toarray()[0][column]
    draft.add_costs(cost @ draft.blocks[-1].functions.linear)
    foreign = program.matrix.indices != program.value_column[program.choice[program.entry_row]]
    idle = np.setdiff1d(column, program.matrix.indices[foreign])
    draft.lower[idle], draft.upper[idle] = program.lower[idle], program.upper[idle]


def _footprint(program: Program, domain: NodeDomain, choices: Mask) -> tuple[Indices, Indices]:
    """Return the pairs of a choice and a column that its hull copies."""
    row = program.entry_row
    choice, column = program.choice[row], program.matrix.indices
    used = choices[choice] & domain.live[program.option[row]] & ~program.marks_indicator[row]
    used &= column != program.value_column[choice]
    return np.divmod(np.unique(choice[used] * program.width + column[used]), program.width)


def _rows_within(
    program: Program, domain: NodeDomain, choice: Indices, column: Indices
) -> tuple[Indices, Indices]:
    """Return pairs of a shared row that lies within a choice's columns, and an option of it."""
    functions, tree = program.shared.functions, program.tree
    matrix, lengths = functions.linear, np.diff(functions.linear.indptr)
    pattern = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    spread = sparse.csr_array((np.ones(len(choice)), (column, choice)), (program.width, len(tree)))
    common = (pattern @ spread).tocoo()
    inside = (
        (common.data == lengths[common.row]) & (common.data > 1) & ~functions.curved[common.row]
    )
    rows, owner = common.row[inside], common.col[inside]
    few = np.bincount(owner)[owner] <= _MOST_REPEATED
    rows, owner = rows[few], owner[few]
    options = spans(tree.option_starts, owner)
    rows = np.repeat(rows, np.diff(tree.option_starts)[owner])
    return rows[domain.live[options]], options[domain.live[options]]
