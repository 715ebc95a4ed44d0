"""Small Ms and a first guess for options of which at least k of n must be chosen.

While a condition ``g <= 0`` is dropped, k others hold. For each of those, ``g <= g - other``. So g
is at most the k-th largest, over all others, of the most that this difference can be. What the
conditions share cancels, as the level of a value at risk does, and so needs no bounds.
"""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.presolve.cardinality import Cardinality
from pyomo_ulo.problem.presolve.intervals import ROUNDING, curved_ranges
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain

#: The entries of the differences that are bounded in all, and at a time.
_MOST_ENTRIES, _BATCH_ENTRIES = 20_000_000, 200_000


def counted_picks(program: Program, point: Floats) -> Indices:
    """Return ``Program.picks``, but where options are counted, just those that cost least."""
    picks, tree = program.picks(point), program.tree
    for each in program.cardinalities:
        worst, rows = np.full(tree.part_count, -np.inf), _without_indicators(program)
        excess = program.conditions.excess(program.complete(point))
        np.maximum.at(worst, program.option[rows], excess[rows])
        worst[np.isneginf(worst)] = 0
        kept = each.kept[np.argsort(worst[each.kept] - worst[each.dropped])[: each.count]]
        picks[tree.choice_of[each.dropped]] = each.dropped
        picks[tree.choice_of[kept]] = kept
    return picks


def quantile_margins(domain: NodeDomain) -> Floats:
    """Return by how much each condition can be missed while its option is not chosen."""
    program, found = domain.program, np.full(len(domain.program.conditions), np.inf)
    for each in program.cardinalities:
        rows = spans(program.condition_starts, np.sort(each.kept))
        if (rows := rows[_without_indicators(program)[rows]]).size:
            found[rows] = np.fmin(found[rows], _margins(domain, each, rows))
    return found


def _without_indicators(program: Program) -> Mask:
    return abs(program.matrix) @ np.isin(np.arange(program.width), program.indicator) == 0


def _margins(domain: NodeDomain, cardinality: Cardinality, rows: Indices) -> Floats:
    program, conditions = domain.program, domain.program.conditions.take(rows)
    matrix = conditions.functions.linear
    _, starts, member = np.unique(program.option[rows], return_index=True, return_inverse=True)
    differs = (matrix.max(0) != matrix.min(0)).toarray().ravel()
    lower, upper = domain.lower[differs], domain.upper[differs]
    # In the worst case the members that have no conditions are among those that hold.
    place = len(cardinality.kept) - cardinality.count - 1
    too_large = len(rows) * len(lower) > _MOST_ENTRIES
    if too_large or place >= len(starts) - 1 or not np.isfinite(upper - lower).all():
        return np.full(len(rows), np.inf)
    slopes, budget = matrix[:, differs].toarray(), _budget(program, differs)
    low, high = curved_ranges(conditions.functions, domain.lower, domain.upper)
    low, high = low - conditions.upper, high - conditions.upper
    if len(rows) * slopes.size > _MOST_ENTRIES:
        floors = np.maximum.reduceat(low - _highest(-slopes, lower, upper, budget), starts)
        return high + _highest(slopes, lower, upper, budget) - np.sort(floors)[-place - 2]
    margins, batches = np.zeros(len(rows)), 1 + len(rows) * slopes.size // _BATCH_ENTRIES
    for batch in np.array_split(np.arange(len(rows)), batches):
        gaps = _highest(slopes[batch, None] - slopes, lower, upper, budget)
        gaps = np.minimum.reduceat(gaps + high[batch, None] - low, starts, axis=1)
        gaps[np.arange(len(batch)), member[batch]] = np.inf
        margins[batch] = np.partition(gaps, place, axis=1)[:, place]
    return margins


def _budget(program: Program, columns: Mask) -> tuple[Floats, float, float]:
    """Return the row that has most of some columns and no others, with the range of its value."""
    best = np.zeros(np.count_nonzero(columns)), 0.0, 0.0
    for rows in (program.basic, program.lazy):
        used, width = rows.functions.matrix != 0, rows.functions.width
        counts = used @ (1.0 * columns[:width])
        counts[(used @ (1.0 * ~columns[:width]) > 0) | rows.functions.curved] = 0
        if counts.max(initial=0) > np.count_nonzero(best[0]):
            row = rows.take(np.array([np.argmax(2 * counts + (rows.lower == rows.upper))]))
            weights = row.renumbered(None, len(columns)).functions.linear.toarray()[0]
            best = weights[columns], row.lower[0], row.upper[0]
    return best


def _highest(
    slopes: Floats, lower: Floats, upper: Floats, budget: tuple[Floats, float, float]
) -> Floats:
    """Bound linear functions, along the last axis, over a box and one row.

    Any multiplier of the row gives a bound. The best is found as in a continuous knapsack.
    """
    weights, least, most = budget
    multipliers = [np.zeros(slopes.shape[:-1])]
    if (used := weights != 0).any():
        ratios = slopes[..., used] / weights[used]
        order = np.argsort(-ratios, axis=-1)
        filled = np.cumsum((np.abs(weights) * (upper - lower))[used][order], axis=-1)
        filled += np.minimum(weights * lower, weights * upper).sum()
        for limit in {least, most} - {-np.inf, np.inf}:
            last = np.minimum((filled < limit).sum(-1, keepdims=True), used.sum() - 1)
            best = np.take_along_axis(ratios, np.take_along_axis(order, last, -1), -1)[..., 0]
            multipliers.append(best * np.isfinite(np.where(best > 0, most, least)))
    bounds, reach = [], np.maximum(-lower, upper)
    for each in multipliers:
        rest = slopes - each[..., None] * weights
        priced = each * np.where(each > 0, most, np.where(each < 0, least, 0))
        size = np.abs(slopes) @ reach + np.abs(each) * (np.abs(weights) @ reach) + np.abs(priced)
        bounds.append(np.maximum(rest * lower, rest * upper).sum(-1) + priced + ROUNDING * size)
    return np.min(bounds, axis=0)
