"""Guess which choices need not be stated, as the model itself pushes their kinks the convex way.

``y == maximum(a, b)`` is the convex ``y >= maximum(a, b)`` and the choice ``y <= a or y <= b``. If
nothing gains from a larger y, the choice holds at an optimum without being stated. Equations
pass such a pull on: with ``total == sum(y)`` minimised, each y is pulled down.

Nothing rests on the guess. A choice that is left out only relaxes the problem, and the search
states it once a solution breaks it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Indices, Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.assembly import stacked, stacked_rows
from pyomo_ulo.problem.presolve.intervals import entry_rows, linear_ranges
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.tightening import Scope, tightened

#: The longest chain of equations that is followed.
_LONGEST_CHAIN = 2000


def unneeded_choices(program: Program, budget: Budget) -> Mask:
    first = len(program.lazy) + len(program.basic)
    if not program.sides[first:].any():
        return np.zeros(len(program.tree), bool)
    rows = stacked_rows([program.lazy, program.basic, program.conditions], program.width)
    matrix = rows.functions.linear
    # Side 2k of equation k is its function at most a limit, and side 2k + 1 the reverse.
    side = np.where(program.sides, 2 * np.abs(program.sides) + (program.sides < 0), -1)
    plain = np.flatnonzero((rows.lower == rows.upper) & (side < 0))
    side[plain] = 2 * (np.abs(program.sides).max() + 1 + np.arange(len(plain)))
    count = int(side.max()) // 2 + 1

    # A row pulls each column the way that relieves it. Pull 2j is down, and 2j + 1 up.
    row = entry_rows(matrix)
    pull = 2 * matrix.indices + (matrix.data < 0)
    capped, floored = np.isfinite(rows.upper)[row], np.isfinite(rows.lower)[row]
    pulls = np.append(pull[capped], pull[floored] ^ 1)
    by = np.append(side[row][capped], np.where(side[row] < 0, -1, side[row] ^ 1)[floored])
    pulled = np.zeros(2 * program.width, bool)
    pulled[pulls[by < 0]] = True
    cost = program.objective.linear
    pulled[2 * cost.indices + (cost.data < 0)] = True
    pulled[
        _curved_pulls(program, stacked([rows.functions, program.objective], program.width), budget)
    ] = True
    by_side = _pattern(by[by >= 0], pulls[by >= 0], (2 * count, 2 * program.width))
    touches = _pattern(by[by >= 0] // 2, pulls[by >= 0] // 2, (count, program.width))

    # An equation may define a continuous column that stands outside its kinks.
    direct = (side >= 0) & (side % 2 == 0) & ~program.defining
    entries = direct[row] & ~(program.integer | program.defined)[matrix.indices]
    keys, times = np.unique(
        side[row][entries] // 2 * 2 * program.width + pull[entries], return_counts=True
    )
    equation, candidate = np.divmod(keys, 2 * program.width)
    outside = times == np.bincount(side[direct] // 2, minlength=count)[equation]
    equation, candidate = equation[outside], candidate[outside]

    # An equation is judged once all others that hold its column have passed on their pulls.
    slack, waiting = np.zeros(2 * count, bool), np.ones(count, bool)
    for _ in range(_LONGEST_CHAIN):
        ready = waiting[equation] & ((waiting @ touches)[candidate // 2] == 1)
        if not ready.any():
            break
        slack[2 * equation[ready & ~pulled[candidate ^ 1]]] = True
        slack[2 * equation[ready & ~pulled[candidate]] + 1] = True
        waiting[equation[ready]] = False
        pulled |= (np.repeat(~waiting, 2) & ~slack) @ by_side > 0
    needed = np.zeros(len(program.tree), bool)
    needed[program.choice[(side[first:] < 0) | ~slack[side[first:]]]] = True
    has_conditions = np.bincount(program.choice, minlength=len(needed)) > 0
    for tier in program.tree.tiers:
        inner = tier[(program.parent[tier] > 0) & (needed[tier] | ~has_conditions[tier])]
        needed[program.tree.choice_of[program.parent[inner]]] = True
    return ~needed & has_conditions


def _curved_pulls(program: Program, functions: Functions, budget: Budget) -> Indices:
    """A square pulls its base towards 0, and any other function may pull either way."""
    general = [column for tape in functions.tapes.values() for column in tape.columns.values()]
    pulls = [2 * np.array(general, np.int64) + way for way in (0, 1)]
    if (factor := functions.factor).nnz:
        scope = tightened(program, Scope.of(program), np.inf, budget)
        low, high = (e + functions.offset for e in linear_ranges(factor, scope.lower, scope.upper))
        lowering, base = 2 * factor.indices + (factor.data < 0), entry_rows(factor)
        pulls += [lowering[high[base] > 0], lowering[low[base] < 0] ^ 1]
    return np.concatenate(pulls)


def _pattern(rows: Indices, columns: Indices, shape: tuple[int, int]) -> sparse.csr_array:
    pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
    pattern.data[:] = 1
    return pattern
