"""State conditions on the original columns, each relaxed by just what the other options need."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.assembly import combined
from pyomo_ulo.problem.matrices import rescaled
from pyomo_ulo.problem.presolve.intervals import curved_ranges, entry_rows, highest, linear_ranges
from pyomo_ulo.routes.mixed_integer.draft import Draft
from pyomo_ulo.routes.mixed_integer.program import Program, lookup, spread
from pyomo_ulo.routes.mixed_integer.quantiles import quantile_margins
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain

#: A margin this small beside its row's size is rounding.
NEGLIGIBLE = 1e-12
#: The entries of all pairs of conditions that are compared. Choices beyond get one M a row.
_MOST_ENTRIES = 2_000_000


class Margins:
    """The most by which the conditions can be missed, which gives their Ms."""

    def __init__(self, domain: NodeDomain, choices: Mask) -> None:
        """Only the conditions of the given choices get a margin under each other option."""
        self._program = program = domain.program
        matrix, conditions = program.matrix, program.conditions
        low, high = curved_ranges(conditions.functions, domain.lower, domain.upper)
        # The condition is missed by its linear terms less ``least``, and holds them to ``most``.
        least, most = conditions.upper - high, conditions.upper - low
        #: For each condition: anywhere in the domain, and within the bounds of its own option.
        self.anywhere = linear_ranges(matrix, domain.lower, domain.upper)[1] - least
        self.at_home = _highest_under(domain, matrix, program.option) - least

        paired = domain.live[program.option] & _affordable(program, choices)[program.choice]
        place, others = domain.options_of(program.choice[paired])
        rows = np.flatnonzero(paired)[place]
        rows, others = rows[others != program.option[rows]], others[others != program.option[rows]]
        under = _highest_under(domain, matrix[rows], others) - least[rows]
        under = np.minimum(under, np.minimum(quantile_margins(domain), self.anywhere)[rows])

        # While the other option holds, any multiple of one of its conditions may be subtracted.
        pair, theirs = spread(program.condition_starts, others)
        pair, theirs = pair[np.isfinite(most[theirs])], theirs[np.isfinite(most[theirs])]
        ours, subtracted = matrix[rows[pair]], matrix[theirs]
        for multiple in _multiples(ours, subtracted, domain.upper - domain.lower):
            used = np.flatnonzero(multiple)
            rest = combined(ours[used], rescaled(subtracted[used], -multiple[used]))
            bound = _highest_under(domain, rest, others[pair[used]])
            bound += multiple[used] * most[theirs[used]] - least[rows[pair[used]]]
            np.minimum.at(under, pair[used], bound)
        #: Pairs of a condition and another option of its choice, with the margin under that option.
        self._condition, self._option, self._under = rows, others, under

    def needless(self) -> Mask:
        """Return each member of a minimum that another member never exceeds."""
        program, count = self._program, self._program.tree.part_count
        beaten = program.is_member[self._condition] & (self._under <= 0)
        winner, loser = program.option[self._condition[beaten]], self._option[beaten]
        # Of equal members the first stays, and a member counts as a winner only if it stays.
        counts = ~np.isin(loser * count + winner, winner * count + loser) | (winner < loser)
        winner, loser = winner[counts], loser[counts]
        return np.bincount(loser[~np.isin(winner, loser)], minlength=count) > 0

    def largest(self, domain: NodeDomain) -> Floats:
        """Return each condition's M. If its choice has to be made, another live option holds."""
        program, alive, largest = self._program, domain.live[self._option], self.anywhere.copy()
        rows = self._condition[alive]
        largest[rows[domain.certain[program.choice[rows]]]] = -np.inf
        np.maximum.at(largest, rows, self._under[alive])
        return _rounded(largest, program.sizes)

    def write(self, draft: Draft, rows: Indices) -> None:
        """Write ``excess <= M * (1 - own) - sum((M - margin under k) * binary of k)``."""
        program, largest = self._program, self.largest(draft.domain)[rows]
        binary = draft.binary[self._option]
        pairs, place = lookup(rows, np.where(binary >= 0, self._condition, len(self.anywhere)))
        saved = _rounded(largest[place] - self._under[pairs], program.sizes[rows[place]])
        draft.add_rows(
            program.conditions.upper[rows] + largest,
            (np.arange(len(rows)), draft.binary[program.option[rows]], largest),
            (place, binary[pairs], saved),
            base=program.conditions.take(rows),
        )


def write_bounds(draft: Draft, rows: Indices) -> None:
    """State conditions that are mere bounds as ``x <= sum(bound under k * binary of k)``.

    That is the hull of a choice on one column, and takes one row however many options bound it.
    """
    domain, program = draft.domain, draft.domain.program
    matrix, cells, entries = program.matrix, program.cells, spans(program.matrix.indptr, rows)
    cell_keys = program.tree.choice_of[cells.option] * program.width + cells.column
    live = np.flatnonzero(domain.live[cells.option])
    for sign, overall, by_cell in (
        (1, domain.upper, domain.cell_upper),
        (-1, -domain.lower, -domain.cell_lower),
    ):
        keys = np.unique(cell_keys[cells.of_entry[entries[sign * matrix.data[entries] > 0]]])
        used, row = lookup(keys, cell_keys[live])
        column, bound = keys % program.width, by_cell[live[used]]
        gaps = _rounded(overall[column[row]] - bound, np.abs(bound))
        binaries = row, draft.binary[cells.option[live[used]]], gaps
        draft.add_rows(overall[column], (np.arange(len(keys)), column, sign), binaries)


def _affordable(program: Program, choices: Mask) -> Mask:
    count = len(choices)
    rows = np.bincount(program.choice, minlength=count) + np.diff(program.tree.option_starts)
    cost = choices * rows * np.bincount(program.choice[program.entry_row], minlength=count)
    order = np.argsort(cost, kind="stable")
    return choices & (np.cumsum(cost[order]) <= _MOST_ENTRIES)[np.argsort(order)]


def _multiples(ours: sparse.csr_array, theirs: sparse.csr_array, lengths: Floats) -> list[Floats]:
    """Return the positive multiples of their rows that cancel a column of ours: the one with the
    widest range, and the last, which is the column of a minimum. A row without any gets 0."""
    inverse = sparse.csr_array((1 / theirs.data, theirs.indices, theirs.indptr), theirs.shape)
    ratios = ours.multiply(inverse).tocsr().maximum(0).sorted_indices()
    weights = abs(ours).multiply(ratios > 0).tocsr().sorted_indices()
    order = np.lexsort((weights.data * lengths[weights.indices], entry_rows(weights)))
    filled, ends = np.diff(ratios.indptr) > 0, ratios.indptr[1:] - 1
    last, widest = np.zeros(len(filled)), np.zeros(len(filled))
    last[filled], widest[filled] = ratios.data[ends[filled]], ratios.data[order[ends[filled]]]
    return [last, np.where(widest == last, 0, widest)]


def _highest_under(domain: NodeDomain, matrix: sparse.csr_array, options: Indices) -> Floats:
    """Bound each row from above, within the bounds of the option beside it."""
    row = entry_rows(matrix)
    lower, upper = domain.bounds_under(options[row], matrix.indices)
    return highest(row, matrix.data, lower, upper, matrix.shape[0])


def _rounded(values: Floats, size: Floats) -> Floats:
    return np.where(np.abs(values) <= NEGLIGIBLE * size, 0.0, values)
