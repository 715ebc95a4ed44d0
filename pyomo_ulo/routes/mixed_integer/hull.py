"""State a choice by its convex hull: each option has a copy of the columns, which is 0 unless the
option is chosen. It is the tightest form, and pays where few choices share those columns."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Indices, Mask
from pyomo_ulo.problem.assembly import stacked_rows, with_terms
from pyomo_ulo.problem.presolve.intervals import entry_rows
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.routes.mixed_integer.draft import Draft, Entries
from pyomo_ulo.routes.mixed_integer.program import lookup
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain

#: In how many choices, on average, the columns of a choice may occur.
_MOST_SHARING = 2.5
#: The most copies for one choice.
_MOST_COPIES = 1000
#: The most shared rows on a choice's own columns that are repeated for each of its options.
_MOST_REPEATED = 8


def hull_choices(domain: NodeDomain, stated: Mask, relaxed: Mask) -> Mask:
    """Return which of the stated choices suit the hull; ``relaxed`` would else need an M."""
    program, count, options = domain.program, len(stated), domain.counts
    choice, column = _footprint(domain, stated)
    columns = np.bincount(choice, minlength=count)
    sharing = np.bincount(choice, np.bincount(column)[column], count)
    suits = (np.bincount(program.choice[relaxed], minlength=count) > 0) & (columns > 0)
    # Options that only set bounds gain through the shared rows, as a piecewise function does.
    tied = program.tree.choice_of[_rows_within(domain, choice, column)[1]]
    suits[tied[options[tied] > 2]] = True
    zero = program.cells.option[(domain.cell_lower == 0) & (domain.cell_upper == 0)]
    spared = np.bincount(program.tree.choice_of[zero[domain.live[zero]]], minlength=count)
    suits &= (sharing <= _MOST_SHARING * columns) & (options * columns - spared <= _MOST_COPIES)
    # Between two members in one column, big-M is the hull already.
    suits &= (program.value_column < 0) | (options > 2) | (columns > 1)
    suits[choice[domain.is_vast[column]]] = False
    suits[program.choice[program.conditions.functions.curved]] = False
    return suits & stated & domain.certain


def write_hull(draft: Draft, choices: Mask) -> None:
    domain, program = draft.domain, draft.domain.program
    choice, column = _footprint(domain, choices)
    whole, options = domain.options_of(choice)
    keys = options * program.width + column[whole]
    lower, upper = domain.bounds_under(options, column[whole])
    order = np.argsort(keys)
    order = order[(lower[order] != 0) | (upper[order] != 0)]
    options, whole, keys, lower, upper = (a[order] for a in (options, whole, keys, lower, upper))
    copies = draft.add_columns(np.minimum(lower, 0), np.maximum(upper, 0))
    draft.copies, draft.copied, draft.copy_option = copies, column[whole], options
    sums = (whole, copies, 1), (np.arange(len(choice)), column, -1)
    draft.add_rows(np.zeros(len(choice)), *sums, equal=True)
    for sign, bound in ((1, upper), (-1, lower)):
        used, row = np.flatnonzero(bound), np.arange(np.count_nonzero(bound))
        scaled = row, draft.binary[options[used]], -sign * bound[used]
        draft.add_rows(np.zeros(len(used)), (row, copies[used], sign), scaled)

    def on_copies(given: Rows, option: Indices, row: Indices) -> list[Entries]:
        matrix, entry = given.functions.linear, entry_rows(given.functions.linear)
        copied, place = lookup(keys, option[entry] * program.width + matrix.indices)
        terms = row[entry[copied]], copies[place], matrix.data[copied]
        return [terms, (row, draft.binary[option], -given.upper)]

    taken = choices[program.choice] & domain.live[program.option]
    rows = np.flatnonzero(taken & ~program.is_member & ~program.marks_indicator)
    within, option = _rows_within(domain, choice, column)
    each = stacked_rows([program.conditions.take(rows), program.shared.take(within)], program.width)
    option = np.append(program.option[rows], option)
    draft.add_rows(np.zeros(len(each)), *on_copies(each, option, np.arange(len(each))))
    # The members of a minimum add up to one row, in which its own column needs no copy.
    if (rows := np.flatnonzero(taken & program.is_member)).size:
        minima, row = np.unique(program.choice[rows], return_inverse=True)
        terms = on_copies(program.conditions.take(rows), program.option[rows], row)
        _write_values(draft, program.value_column[minima], terms)


def _write_values(draft: Draft, column: Indices, terms: list[Entries]) -> None:
    """Equate the columns of some minima with their terms, and move their costs onto those.

    Branch and cut fixes binaries by their reduced costs, and does so far sooner if they carry a
    cost themselves. Presolve then removes a column that is free and in no other row.
    """
    program = draft.domain.program
    draft.add_rows(np.zeros(len(column)), *terms, (np.arange(len(column)), column, -1), equal=True)
    moved = program.objective.linear.toarray()[:, column] @ draft.blocks[-1].functions.linear
    draft.objective = with_terms(draft.objective, sparse.csr_array(moved))
    foreign = program.matrix.indices != program.value_column[program.choice[program.entry_row]]
    idle = np.setdiff1d(column, program.matrix.indices[foreign])
    draft.lower[idle], draft.upper[idle] = program.lower[idle], program.upper[idle]


def _footprint(domain: NodeDomain, choices: Mask) -> tuple[Indices, Indices]:
    """Return the pairs of a choice and a column that its hull copies."""
    program, row = domain.program, domain.program.entry_row
    choice, column = program.choice[row], program.matrix.indices
    used = choices[choice] & domain.live[program.option[row]] & ~program.marks_indicator[row]
    used &= column != program.value_column[choice]
    return np.divmod(np.unique(choice[used] * program.width + column[used]), program.width)


def _rows_within(domain: NodeDomain, choice: Indices, column: Indices) -> tuple[Indices, Indices]:
    """Return pairs of a shared row that lies within a choice's columns, and an option of it."""
    program, functions = domain.program, domain.program.shared.functions
    shape, lengths = (program.width, len(program.tree)), np.diff(functions.linear.indptr)
    footprint = sparse.csr_array((np.ones(len(choice)), (column, choice)), shape)
    common = ((functions.linear != 0) @ footprint).tocoo()
    inside = (common.data == lengths[common.row]) & (common.data > 1)
    inside &= ~functions.curved[common.row]
    rows, owner = common.row[inside], common.col[inside]
    few = np.bincount(owner)[owner] <= _MOST_REPEATED
    place, options = domain.options_of(owner[few])
    return rows[few][place], options
