"""Find the sets of options of which at least a given number must be chosen.

``kth_smallest`` and ``sum_smallest`` are stated in this way, and so is a chance constraint that a
modeller writes with Disjunctions: one row counts the indicators of choices between two options.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_ulo.arrays import Indices
from pyomo_ulo.problem.problem import Problem

#: A row may miss its count by this much, as any row of integers may.
_TOLERANCE = 1e-6


@dataclass(eq=False)
class Cardinality:
    """At least ``count`` of the options ``kept`` are chosen; ``dropped`` are their alternatives."""

    kept: Indices
    dropped: Indices
    count: int
    #: The place of the row that counts them.
    row: int


def cardinalities_of(problem: Problem) -> list[Cardinality]:
    """An equation gives two of them."""
    if not problem.indicators:
        return []
    tree, options = problem.choices, np.array([*problem.indicators], np.int64)
    eligible = np.isin(np.arange(len(tree)), tree.held_by(0)) & (np.diff(tree.option_starts) == 2)
    eligible &= np.bincount(tree.held, None, len(tree)) == 1
    if not (options := options[eligible[tree.choice_of[options]]]).size:
        return []
    rows = problem.rows.take(np.arange(problem.own_start[0]))
    functions, found = rows.functions, []
    option_of = np.full(functions.width, -1)
    option_of[[problem.indicators[k] for k in options.tolist()]] = options
    sizes = abs(functions.matrix)
    counting = (sizes @ (1.0 * (option_of < 0)) == 0) & ~functions.curved
    # The row that ties a Disjunction's two indicators together is no count.
    counting &= (sizes > 0) @ np.ones(functions.width) > 2
    matrix = functions.take(np.flatnonzero(counting)).linear
    for k, row in enumerate(np.flatnonzero(counting).tolist()):
        entries = slice(*matrix.indptr[k : k + 2])
        counted, factor = option_of[matrix.indices[entries]], matrix.data[entries][0]
        choices = tree.choice_of[counted]
        if np.any(matrix.data[entries] != factor) or len(np.unique(choices)) < len(choices):
            continue
        others = 2 * tree.option_starts[choices] + 1 - counted
        ends = np.array([rows.lower[row] - _TOLERANCE, rows.upper[row] + _TOLERANCE]) / factor
        sides = (counted, others, ends.min()), (others, counted, len(counted) - ends.max())
        found += [
            Cardinality(kept, dropped, math.ceil(least), row)
            for kept, dropped, least in sides
            if 0 < least <= len(counted) - 1
        ]
    return found
