"""Merge the objective's kinks that lie in the same place.

With z the difference of its two members, a minimum is their mean less |z| / 2, and a maximum is
their mean plus that. So kinks in multiples of one z add up to a linear term and a single kink,
which needs no choice if it is convex.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ulo.problem.assembly import from_entries, stacked_rows
from pyomo_ulo.routes.mixed_integer.program import UNHELD, Program, columns_in

#: Two arguments are the same if their coefficients agree to so many bits, relatively.
_BITS = 44


def merged(program: Program) -> Program:
    cost = program.objective.linear.toarray()[0]
    found = []
    for level in program.levels:
        sizes = np.diff(np.append(level.starts, len(level.rows)))
        flat = ~np.logical_or.reduceat(level.rows.functions.curved, level.starts)
        if (kinks := np.flatnonzero((sizes == 2) & flat & (cost[level.columns] > 0))).size:
            found.append((level, kinks))
    if not any(level.least for level, _ in found):
        return program
    column = np.concatenate([level.columns[kinks] for level, kinks in found])
    sign = np.concatenate([np.full(len(kinks), 1 - 2.0 * level.least) for level, kinks in found])
    # Each row is a member less the kink's column, with the member's constant in a last column.
    pair = []
    for k in (0, 1):
        rows = stacked_rows([lv.rows.take(lv.starts[ks] + k) for lv, ks in found], program.width)
        pair.append(sparse.hstack([rows.functions.linear, -rows.upper[:, None]], "csr"))
    argument = pair[1] - pair[0]
    argument.sort_indices()

    groups: dict[bytes, list[int]] = defaultdict(list)
    lengths = np.diff(argument.indptr)
    lead = np.append(argument.data, 1.0)[argument.indptr[:-1]]
    fraction, exponent = np.frexp(argument.data / np.repeat(lead, lengths))
    rounded = np.ldexp(np.round(np.ldexp(fraction, _BITS)), exponent - _BITS)
    for k in np.flatnonzero(lengths).tolist():
        entries = slice(argument.indptr[k], argument.indptr[k + 1])
        groups[argument.indices[entries].tobytes() + rounded[entries].tobytes()].append(k)

    old, new = cost[column], cost[column]
    for group in map(np.array, groups.values()):
        if len(group) > 1 and sign[group].min() < 0:
            weights = sign[group] * old[group] * np.abs(lead[group])
            new[group] = 0
            if abs(total := weights.sum()) > 2.0**-_BITS * np.abs(weights).sum():
                keeper = group[np.argmax(sign[group] * total)]
                new[keeper] = abs(total / lead[keeper])
    if np.array_equal(old, new):
        return program
    # What a kink no longer costs goes to the mean of its members.
    moved = (old - new) @ (pair[0] + pair[1]) / 2
    places = np.arange(program.width)
    slopes = from_entries(0 * places, places, cost + moved[:-1], (1, program.width))
    return replace(
        program,
        objective=replace(program.objective, matrix=slopes),
        constant=program.constant + float(moved[-1]),
        parent=np.where(_is_idle(program, column[(new == 0) & (sign < 0)]), UNHELD, program.parent),
    )


def _is_idle(program: Program, costless: np.ndarray) -> np.ndarray:
    """Return the choices whose columns now cost nothing, and occur in no other choice or row."""
    uses = np.bincount(program.matrix.indices, minlength=program.width)
    column = program.value_column
    own = uses[column] == np.diff(program.tree.option_starts)
    return np.isin(column, costless) & own & ~columns_in(program.shared.functions)[column]
