"""State conditions on the original columns, each relaxed by just what the other options need."""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.routes.mixed_integer.draft import Draft
from pyomo_ulo.routes.mixed_integer.margins import Margins
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain

#: A margin this small beside its row's size is rounding.
NEGLIGIBLE = 1e-12


def largest_margins(program: Program, margins: Margins, certain: Mask) -> Floats:
    """Return each condition's M. If its choice has to be made, one of the other options holds."""
    paired = np.zeros(len(program.conditions), bool)
    paired[margins.condition] = True
    largest = np.where(paired & certain[program.choice], -np.inf, margins.anywhere)
    np.maximum.at(largest, margins.condition, margins.under_option)
    return _rounded(largest, program.sizes)


def write_big_m(
    draft: Draft, program: Program, margins: Margins, largest: Floats, rows: Indices
) -> None:
    """Write ``excess <= M * (1 - own) - sum((M - margin under k) * binary of k)``."""
    place = np.full(len(largest), -1)
    place[rows] = np.arange(len(rows))
    pairs = np.flatnonzero((place[margins.condition] >= 0) & (draft.binary[margins.option] >= 0))
    condition = margins.condition[pairs]
    saved = _rounded(largest[condition] - margins.under_option[pairs], program.sizes[condition])
    draft.add_rows(
        program.conditions.upper[rows] + largest[rows],
        (place[rows], draft.binary[program.option[rows]], largest[rows]),
        (place[condition], draft.binary[margins.option[pairs]], saved),
        base=program.conditions.take(rows),
    )


def write_bounds(
    draft: Draft, program: Program, domain: NodeDomain, certain: Mask, rows: Indices
) -> None:
    """State conditions that are mere bounds as ``x <= sum(bound under k * binary of k)``.

    That is the hull of a choice on one column, and takes one row however many options bound it.
    """
    matrix, cells, tree, width = program.matrix, program.cells, program.tree, program.width
    entries = spans(matrix.indptr, rows)
    cell_choice = tree.choice_of[cells.option]
    cell_keys, counts = cell_choice * width + cells.column, domain.live_counts(program)
    for sign, overall, by_cell in (
        (1, domain.upper, domain.cell_upper),
        (-1, -domain.lower, -domain.cell_lower),
    ):
        keys = np.unique(cell_keys[cells.of_entry[entries[sign * matrix.data[entries] > 0]]])
        choice, column = np.divmod(keys, width)
        used = np.flatnonzero(np.isin(cell_keys, keys) & (draft.binary[cells.option] >= 0))
        row, option, bound = (
            np.searchsorted(keys, cell_keys[used]),
            cells.option[used],
            by_cell[used],
        )
        # As the binaries add up to 1, any number may be taken out of the sum. Where most options
        # share the least bound, as in an ordered set, taking that out leaves the fewest terms.
        base, least = overall[column], np.full(len(keys), np.inf)
        np.minimum.at(least, row, bound)
        most = 2 * np.bincount(row, bound == least[row], len(keys)) > counts[choice]
        turned = np.flatnonzero(most & certain[choice])
        every = spans(tree.option_starts, choice[turned])
        every_row = np.repeat(turned, np.diff(tree.option_starts)[choice[turned]])
        rest = draft.binary[every] >= 0
        rest &= ~np.isin(every * width + column[every_row], cells.keys[used])
        row, option = np.append(row, every_row[rest]), np.append(option, every[rest])
        bound = np.append(bound, base[every_row[rest]])
        base[turned] = least[turned]
        gaps = _rounded(base[row] - bound, np.abs(bound))
        draft.add_rows(
            base, (np.arange(len(keys)), column, sign), (row, draft.binary[option], gaps)
        )


def _rounded(values: Floats, size: Floats) -> Floats:
    return np.where(np.abs(values) <= NEGLIGIBLE * size, 0.0, values)
