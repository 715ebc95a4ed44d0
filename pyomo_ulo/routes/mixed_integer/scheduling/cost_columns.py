"""Rewrite the columns that only carry a cost, so that their rows are differences too.

``total == a + b + c`` goes into the objective. ``t >= e`` and ``t >= -e``, which is how an abs is
minimised, become ``t == e + p`` with ``p >= -2 e`` and ``p >= 0``, where p is a slack. In both
cases a column keeps its place and from then on counts from the limit that its first row sets.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.assembly import combined, from_entries, linear_functions, stacked_rows
from pyomo_ulo.problem.matrices import rescaled
from pyomo_ulo.problem.presolve.intervals import entry_rows, linear_ranges
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.routes.mixed_integer.program import Program, columns_in

#: A bound that is missed by no more than this share of itself, or of 1, counts as implied.
_ROUNDING = 1e-9


@dataclass(eq=False)
class ColumnShift:
    """The old value of each of some columns is its new one plus ``terms @ x + constants``."""

    columns: Indices
    terms: sparse.csr_array
    constants: Floats
    #: For kinks, the least that each adds to the objective, as rows in the new columns.
    least_costs: Rows | None = None

    def shift(self, point: Floats) -> Floats:
        """It is the same in old and new columns, as none of those that change is in a term."""
        return self.terms @ point + self.constants

    def applied(self, rows: Rows) -> Rows:
        matrix = rows.functions.renumbered(None, len(self.constants)).linear
        moved = matrix @ self.constants
        functions = linear_functions(combined(matrix, matrix @ self.terms))
        return Rows(functions, rows.lower - moved, rows.upper - moved)


def without_cost_columns(
    program: Program, lower: Floats, upper: Floats
) -> tuple[Program, Floats, Floats, list[ColumnShift]]:
    """Return the new program, the given bounds in its columns, and the substitutions in turn.

    The columns' own bounds are dropped. That is a relaxation, and where they are implied no more.
    """
    done = []
    for find in (_totals, _kinks):
        rows = stacked_rows([program.lazy, program.basic], program.width)
        row, column, least = find(program, rows, lower, upper)
        if not column.size:
            continue
        terms, limits = _solved(rows, row, column)
        places = from_entries(column, np.arange(len(row)), np.ones(len(row)), terms.shape[::-1])
        done.append(change := ColumnShift(column, places @ terms, places @ limits))
        if least is not None:
            cost = program.objective.linear.toarray()[0][column]
            own = linear_functions(rescaled(places.T.tocsr(), cost))
            change.least_costs = change.applied(Rows(own, cost * least, np.full(len(row), np.inf)))
        objective = change.applied(Rows(program.objective, np.zeros(1), np.zeros(1)))
        lower, upper, own_lower, own_upper = (
            each.copy() for each in (lower, upper, program.lower, program.upper)
        )
        lower[column] = own_lower[column] = 0
        upper[column] = own_upper[column] = 0 if least is None else np.inf
        program = replace(
            program,
            lower=own_lower,
            upper=own_upper,
            objective=objective.functions,
            constant=program.constant - float(objective.upper[0]),
            lazy=change.applied(program.lazy),
            basic=change.applied(program.basic),
        )
    return program, lower, upper, done


def _totals(
    program: Program, rows: Rows, lower: Floats, upper: Floats
) -> tuple[Indices, Indices, Floats | None]:
    """Find the columns that one long row defines, or limits on the side where their cost pushes."""
    row, column, slope = _entries(program, rows, 1)
    matrix, cost = rows.functions.linear, program.objective.linear.toarray()[0][column] * slope
    long = np.bincount(entry_rows(matrix), ~program.integer[matrix.indices], len(rows)) > 2
    least, most = rows.lower[row], rows.upper[row]
    fits = (least == most) | (np.isinf(least) & (cost < 0)) | (np.isinf(most) & (cost > 0))
    row, column = row[fits & long[row]], column[fits & long[row]]
    terms, limits = _solved(rows, row, column)
    low, high = linear_ranges(terms, lower, upper)
    implied = _within(program, column, low + limits, high + limits)
    row, first = np.unique(row[implied], return_index=True)
    return row, column[implied][first], None


def _kinks(
    program: Program, rows: Rows, lower: Floats, upper: Floats
) -> tuple[Indices, Indices, Floats | None]:
    """Find the columns that lie above two functions which slope exactly against each other, and
    their least values."""
    row, column, slope = _entries(program, rows, 2)
    row, column, slope = row.reshape(-1, 2).T, column.reshape(-1, 2).T, slope.reshape(-1, 2).T
    floors = np.all(np.isinf(np.where(slope < 0, rows.lower[row], rows.upper[row])), 0)
    floors &= np.all(np.isfinite(np.where(slope < 0, rows.upper[row], rows.lower[row])), 0)
    floors &= program.objective.linear.toarray()[0][column[0]] > 0
    row, column = row[:, floors], column[0, floors]
    (first, one), (second, other) = (_solved(rows, each, column) for each in row)
    weights = np.array([abs(second).sum(1), abs(first).sum(1)])
    weights /= np.maximum(weights.sum(0), np.finfo(float).tiny)
    opposed = (
        np.diff(combined(rescaled(first, weights[0]), rescaled(second, weights[1])).indptr) == 0
    )
    highest = np.maximum(
        linear_ranges(first, lower, upper)[1] + one, linear_ranges(second, lower, upper)[1] + other
    )
    least = weights[0] * one + weights[1] * other
    used = opposed & _within(program, column, least, highest)
    used &= (np.bincount(row.ravel(), minlength=len(rows))[row] == 1).all(0) & (weights > 0).all(0)
    return row[0, used], column[used], least[used]


def _entries(program: Program, rows: Rows, count: int) -> tuple[Indices, Indices, Floats]:
    """Return, by column, the entries of the continuous ones in so many shared rows and no other."""
    matrix = rows.functions.linear
    suits = np.bincount(matrix.indices, minlength=program.width) == count
    suits &= ~program.integer & ~columns_in(program.conditions.functions)
    entries = np.flatnonzero(suits[matrix.indices])
    entries = entries[np.argsort(matrix.indices[entries], kind="stable")]
    return entry_rows(matrix)[entries], matrix.indices[entries], matrix.data[entries]


def _solved(rows: Rows, row: Indices, column: Indices) -> tuple[sparse.csr_array, Floats]:
    """Return the terms and the constant of the value of each column at which its row is tight."""
    matrix, places = rows.take(row).functions.linear, np.arange(len(row))
    own = matrix.multiply(from_entries(places, column, np.ones(len(row)), matrix.shape))
    slope, limits = own.sum(1), np.where(np.isinf(rows.upper), rows.lower, rows.upper)[row]
    return rescaled((matrix - own).tocsr(), -1 / slope), limits / slope


def _within(program: Program, column: Indices, low: Floats, high: Floats) -> Mask:
    lower, upper = program.lower[column], program.upper[column]
    above = low >= lower - _ROUNDING * np.maximum(1, np.abs(lower))
    return above & (high <= upper + _ROUNDING * np.maximum(1, np.abs(upper)))
