"""By how much each condition can be missed while another option is chosen: the M of big-M."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.assembly import combined
from pyomo_ulo.problem.matrices import rescaled
from pyomo_ulo.problem.presolve.intervals import curved_ranges, entry_rows, highest
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.quantiles import quantile_margins
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain

#: The entries of all pairs of conditions that are compared. Choices beyond get one M a row.
_MOST_ENTRIES = 2_000_000


@dataclass(eq=False)
class Margins:
    """The most by which the conditions can be missed."""

    #: For each condition, anywhere in the domain.
    anywhere: Floats
    #: For each condition, within the bounds of its own option.
    at_home: Floats
    #: Pairs of a condition and another option of its choice, with the margin under that option.
    condition: Indices
    option: Indices
    under_option: Floats


def margins(program: Program, domain: NodeDomain, choices: Mask) -> Margins:
    """Return the margins, with pairs for the live options of the given choices."""
    matrix, row, height = program.matrix, program.entry_row, len(program.conditions)
    low, high = curved_ranges(program.conditions.functions, domain.lower, domain.upper)
    # The condition is missed by its linear terms less ``least``, and holds them to ``most``.
    least, most = program.conditions.upper - high, program.conditions.upper - low
    lower, upper = domain.lower[matrix.indices], domain.upper[matrix.indices]
    anywhere = highest(row, matrix.data, lower, upper, height) - least
    at_home = _highest_under(program, domain, matrix, program.option) - least

    tree = program.tree
    rows = np.flatnonzero(
        domain.live[program.option] & _affordable(program, choices)[program.choice]
    )
    others = spans(tree.option_starts, program.choice[rows])
    rows = np.repeat(rows, np.diff(tree.option_starts)[program.choice[rows]])
    kept = domain.live[others] & (others != program.option[rows])
    rows, others = rows[kept], others[kept]
    under = _highest_under(program, domain, matrix[rows], others) - least[rows]
    under = np.minimum(under, quantile_margins(program, domain)[rows])

    # While the other option holds, any multiple of one of its conditions may be subtracted.
    pair = np.repeat(np.arange(len(rows)), np.diff(program.condition_starts)[others])
    theirs = spans(program.condition_starts, others)
    pair, theirs = pair[np.isfinite(most[theirs])], theirs[np.isfinite(most[theirs])]
    ours, subtracted = matrix[rows[pair]], matrix[theirs]
    for multiple in _multiples(ours, subtracted, domain.upper - domain.lower):
        used = np.flatnonzero(multiple)
        rest = combined(ours[used], rescaled(subtracted[used], -multiple[used]))
        bound = _highest_under(program, domain, rest, others[pair[used]])
        bound += multiple[used] * most[theirs[used]] - least[rows[pair[used]]]
        np.minimum.at(under, pair[used], bound)
    return Margins(anywhere, at_home, rows, others, np.minimum(under, anywhere[rows]))


def _affordable(program: Program, choices: Mask) -> Mask:
    count = len(choices)
    rows = np.bincount(program.choice, minlength=count) + np.diff(program.tree.option_starts)
    cost = choices * rows * np.bincount(program.choice[program.entry_row], minlength=count)
    order = np.argsort(cost, kind="stable")
    affordable = np.zeros(count, bool)
    affordable[order] = np.cumsum(cost[order]) <= _MOST_ENTRIES
    return affordable & choices


def _multiples(ours: sparse.csr_array, theirs: sparse.csr_array, lengths: Floats) -> list[Floats]:
    """Return the positive multiples of their rows that cancel a column of ours: the one with the
    widest range, and the last, which is the column of a minimum. A row without any gets 0."""
    inverse = sparse.csr_array((1 / theirs.data, theirs.indices, theirs.indptr), theirs.shape)
    ratios = ours.multiply(inverse).tocsr()
    ratios.data[ratios.data < 0] = 0
    ratios.eliminate_zeros()
    ratios.sort_indices()
    weights = abs(ours).multiply(ratios > 0).tocsr()
    weights.sort_indices()
    order = np.lexsort((weights.data * lengths[weights.indices], entry_rows(weights)))
    filled, ends = np.diff(ratios.indptr) > 0, ratios.indptr[1:] - 1
    last, widest = np.zeros(len(filled)), np.zeros(len(filled))
    last[filled], widest[filled] = ratios.data[ends[filled]], ratios.data[order[ends[filled]]]
    return [last, np.where(widest == last, 0, widest)]


def _highest_under(
    program: Program, domain: NodeDomain, matrix: sparse.csr_array, options: Indices
) -> Floats:
    """Bound each row from above, within the bounds of the option beside it."""
    row, keys = entry_rows(matrix), program.cells.keys
    lower, upper = domain.lower[matrix.indices], domain.upper[matrix.indices]
    wanted = options[row] * program.width + matrix.indices
    cell = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    own = keys[cell] == wanted
    lower[own], upper[own] = domain.cell_lower[cell[own]], domain.cell_upper[cell[own]]
    return highest(row, matrix.data, lower, upper, matrix.shape[0])
