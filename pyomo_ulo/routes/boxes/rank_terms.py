"""Recognise a k-th smallest, or a sum of the k smallest, in the counted options that state it.

The boxes bound it as a function of its members, and so need none of its binary columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.assembly import one_sided
from pyomo_ulo.problem.presolve.cardinality import Cardinality, cardinalities_of
from pyomo_ulo.problem.presolve.intervals import entry_rows
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import Rows


@dataclass(eq=False)
class RankTerm:
    """A term of the objective. Each member that is kept has rows ``function <= column``.

    For the k-th smallest all share that column. For a sum each has its own, which need only reach
    0 if the member is dropped.
    """

    #: For each member, the option that keeps it; and in a second row, the one that drops it.
    options: Indices
    count: int
    is_sum: bool
    #: The rows of all members end to end, where each member's begin, and each member's column.
    rows: Rows
    starts: Indices
    columns: Indices
    #: The indicator of each option, or -1.
    switches: Indices

    @property
    def own_columns(self) -> Indices:
        return np.append(self.columns, self.switches[self.switches >= 0])

    def fill(self, point: Floats) -> None:
        """Keep the least members at a point that is complete but for this term's columns."""
        point[self.columns] = 0
        values = np.maximum.reduceat(self.rows.excess(point), self.starts)
        kept = np.argsort(np.argsort(values, kind="stable")) < self.count
        point[self.columns] = np.where(kept, values, 0) if self.is_sum else values[kept].max()
        point[self.switches[self.switches >= 0]] = np.array([kept, ~kept])[self.switches >= 0]


def find_ranks(problem: Problem) -> list[RankTerm]:
    """Return nothing unless ranks account for all integer columns and for all conditions."""
    if not (counted := cardinalities_of(problem)) or problem.is_general:
        return []
    indicator = np.full(len(problem.parts), -1)
    indicator[list(problem.indicators)] = list(problem.indicators.values())
    conditions = np.ones(len(problem.rows), bool)
    conditions[: problem.own_start[0]] = False
    for level in problem.levels:
        conditions[level.places] = False
    switching = abs(problem.rows.functions.matrix) @ (1.0 * problem.integer) > 0
    places = np.flatnonzero(conditions & ~switching)
    rows, origin = one_sided(problem.rows.take(places))
    part = problem.own_part[places[origin] - problem.own_start[0]]
    ranks = []
    for row, group in groupby(counted, lambda each: each.row):
        sides = list(group)
        spare = len(sides[0].kept) - sum(each.count for each in sides)
        tried = (_rank(problem, each, rows, part, indicator, is_exact=not spare) for each in sides)
        if spare < 0 or (rank := next(filter(None, tried), None)) is None:
            return []
        ranks.append(rank)
        switching[row] = False
    options = np.hstack([rank.options for rank in ranks])
    with_rows = problem.own_part[conditions[problem.own_start[0] :]]
    if len(np.unique(options)) < options.size or not np.isin(with_rows, options).all():
        return []
    return ranks if _only_switch(problem, ranks, switching) else []


def _rank(
    problem: Problem,
    counted: Cardinality,
    conditions: Rows,
    part: Indices,
    indicator: Indices,
    *,
    is_exact: bool,
) -> RankTerm | None:
    """``part`` has the option of each of the one-sided ``conditions``."""
    options = np.array([counted.kept, counted.dropped])[:, np.argsort(counted.kept)]
    rows, floors = (conditions.take(np.flatnonzero(np.isin(part, each))) for each in options)
    owners, starts, member = np.unique(part[np.isin(part, options[0])], True, True)
    terms = problem.parts.take(options.ravel())
    holding = np.diff(problem.choices.held_starts)[options].any()
    if len(owners) < len(counted.kept) or holding or terms.entry_count or terms.curved.any():
        return None
    cost, linear = problem.parts.take(np.arange(1)).linear.toarray()[0], rows.functions.linear
    # A column can stand for the rank if only these rows hold it up, and only its cost down.
    uses = sum(_uses(each) for each in (problem.rows.functions, problem.parts))
    alone = uses == 1 + _uses(rows.functions) + _uses(floors.functions)
    alone &= (cost > 0) & np.isinf(problem.lower) & np.isinf(problem.upper) & ~problem.integer
    for functions in (problem.rows.functions, problem.parts):
        alone[functions.factor.indices] = False
    alone[linear.indices[linear.data != -1]] = False
    entries = np.flatnonzero(alone[linear.indices])
    if not np.array_equal(entry_rows(linear)[entries], np.arange(len(rows))):
        return None
    columns, floor = linear.indices[entries][starts], floors.functions.linear
    if np.any(linear.indices[entries] != columns[member]) or np.ptp(cost[columns]):
        return None
    if is_sum := len(floors) > 0:
        fits = is_exact and len(set(columns)) == len(columns) == len(floors)
        fits = fits and np.array_equal(part[np.isin(part, options[1])], options[1])
        fits = fits and np.array_equal(floor.indptr, np.arange(len(floors) + 1))
        fits = fits and np.array_equal(floor.indices, columns) and bool(np.all(floor.data < 0))
        fits = fits and not (floors.upper.any() or floors.functions.curved.any())
    else:
        fits = len(set(columns)) == 1
    if not fits or problem.constants[options].any():
        return None
    return RankTerm(options, counted.count, is_sum, rows, starts, columns, indicator[options])


def _uses(functions: Functions) -> Indices:
    return np.asarray((functions.matrix != 0).sum(0))


def _only_switch(problem: Problem, ranks: list[RankTerm], switching: Mask) -> bool:
    """Return whether every integer column is a rank's, and any k members may be the kept ones."""
    tree, width = problem.choices, len(problem.lower)
    choice, points = np.full(width, -1), np.zeros((2, width))
    side = np.full(tree.part_count, -1)
    options, switches = (
        np.hstack([r.options for r in ranks]),
        np.hstack([r.switches for r in ranks]),
    )
    for k, exists in enumerate(switches >= 0):
        side[options[k]], points[k, switches[k, exists]] = k, 1
        choice[switches[k, exists]] = tree.choice_of[options[k, exists]]
    is_switch = choice >= 0
    free = np.all((problem.lower <= points) & (points <= problem.upper), axis=0)
    priced = _uses(problem.parts) > 0
    for functions in (problem.rows.functions, problem.parts):
        priced[functions.factor.indices] = True
    if np.any(is_switch != problem.integer) or np.any(is_switch & (priced | ~free)):
        return False
    places = np.flatnonzero(switching)
    rows = problem.rows.take(places)
    linear = rows.functions.linear
    part = np.append(np.zeros(problem.own_start[0], int), problem.own_part)[places]
    # Each such row is about one choice, and holds under each option that it applies to.
    about = np.where(part > 0, tree.choice_of[part], choice[linear.indices[linear.indptr[:-1]]])
    if np.any(choice[linear.indices] != about[entry_rows(linear)]) or rows.functions.curved.any():
        return False
    return not any(np.any((rows.excess(points[k]) > 0) & (side[part] != 1 - k)) for k in (0, 1))
