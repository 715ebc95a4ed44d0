"""Restate a program in whole numbers, where that loses no optimum.

With the choices and the integers fixed, the continuous columns are left with an LP. If its rows
are differences (see ``differences``) and its limits are multiples of one step, then each of its
faces has a point on the grid of that step. The limits are such multiples, whatever the integers,
if the constants and the integers' coefficients are. This holds for any linear objective.

A minimum or maximum of integers is as good as an integer: some optimum has it at its value. So is
a column for which a choice lists the values.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.assembly import linear_functions, stacked_rows
from pyomo_ulo.problem.matrices import rescaled
from pyomo_ulo.problem.presolve.intervals import entry_rows
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.differences import Inexact, differences

#: A step divides 1, or the largest number if that is less, into at most so many parts.
_MOST_PARTS = 10**7
#: Any float is near some such fraction. So of those parts, no more than these are not decimal.
_MOST_ODD_PARTS = 1000
#: A number is whole if it is within this share of itself, which is its last two bits,
_LAST_BITS = 4e-16
#: plus what subtracting larger data leaves, as in 1000.1 - 999.8: this share, within these ends.
_CANCELLED, _LEAST_NOISE, _MOST_NOISE = 1e-11, 1e-13, 1e-9
_OFF_GRID = "{} has a number that shares no step, such as 1 or 0.001, with the others"


@dataclass(eq=False)
class Lattice:
    """Column j takes the multiples of ``numerator[j] / denominator[j]``.

    Dividing last gives the float nearest to 0.3, which ``3 * 0.1`` is not.
    """

    numerator: Floats
    denominator: Floats
    #: The given rows, with whole coefficients and limits, in the columns that count steps.
    rows: Rows

    def steps(self, values: Floats) -> Floats:
        return values * self.denominator / self.numerator

    def values(self, steps: Floats | Indices) -> Floats:
        return steps * self.numerator / self.denominator

    def in_steps(self, functions: Functions) -> Functions:
        return linear_functions(rescaled(functions.linear, None, self.numerator / self.denominator))


def own_steps(program: Program) -> tuple[Floats, Floats]:
    """Return the steps of the columns that are as good as integers, as numerators and
    denominators. Other columns have the numerator 0."""
    numerator, denominator = 1.0 * program.integer, np.ones(program.width)

    def take(numbers: Floats, column: Indices) -> None:
        """Give each of some columns the step of its numbers, if they have one."""
        top, bottom, failures = _steps(numbers, column, program.width)
        found = np.setdiff1d(column, column[failures])
        numerator[found], denominator[found] = top[found], bottom[found]

    take(*_listed_values(program))
    for level in program.levels if numerator.any() else ():
        matrix = level.rows.functions.linear
        owner = np.repeat(level.columns, np.diff(level.starts, append=len(level.rows)))
        of_term = owner[entry_rows(matrix)]
        inner = matrix.indices != of_term
        terms = (matrix.data * (numerator / denominator)[matrix.indices])[inner]
        numbers, owner = np.append(terms, level.rows.upper), np.append(of_term[inner], owner)
        whole = ~np.isin(owner, of_term[inner][terms == 0])
        take(numbers[whole], owner[whole])
    return numerator, denominator


def _listed_values(program: Program) -> tuple[Floats, Indices]:
    """Return the values of the continuous columns that every option of some choice fixes, as the
    modes of a task do its duration; and the column of each."""
    cells, matrix, tree = program.cells, program.matrix, program.tree
    alone = (np.diff(matrix.indptr) == 1) & ~program.conditions.functions.curved
    entries = np.flatnonzero(alone[program.entry_row] & ~program.integer[matrix.indices])
    slope, cell = matrix.data[entries], cells.of_entry[entries]
    ends = program.conditions.upper[program.entry_row[entries]] / slope
    low, high = np.full((2, len(cells.keys)), np.nan)
    low[cell[slope < 0]], high[cell[slope > 0]] = ends[slope < 0], ends[slope > 0]
    fixed = np.flatnonzero(low == high)
    choice = tree.choice_of[cells.option[fixed]]
    keys = choice * program.width + cells.column[fixed]
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    fixed = fixed[
        (counts[group] == np.diff(tree.option_starts)[choice]) & (program.parent[choice] == 0)
    ]
    return low[fixed], cells.column[fixed]


def lattice(program: Program, known: tuple[Floats, Floats]) -> Lattice:
    """Return the grid on which some optimum of a linear program lies, or raise ``Inexact``.

    The columns whose steps are ``known`` count as integers.
    """
    rows, lower, upper, integer = all_rows(program), program.lower, program.upper, known[0] > 0
    matrix, height = rows.functions.linear, len(rows)
    slopes = matrix.data * (known[0] / known[1])[matrix.indices]
    found, row = differences(matrix, ~integer), entry_rows(matrix)
    size, mixed = np.abs(found.scale), found.count > 0
    beside = np.flatnonzero(integer[matrix.indices] & mixed[row])
    continuous, sided = np.flatnonzero(~integer), np.flatnonzero(mixed)

    # The numbers that must be multiples of a component's step. Columns are numbered after rows.
    place = np.concatenate([sided, sided, row[beside], height + continuous, height + continuous])
    limits = rows.lower[sided], rows.upper[sided], slopes[beside]
    numbers = np.concatenate([*limits, lower[continuous], upper[continuous]])
    numbers /= np.append(found.unit, size)[place]
    owner = np.append(found.component[found.lead], found.component)[place]
    numerator, denominator, blamed = _steps(numbers, owner, len(lower))
    if blamed and place[blamed[0]] < height:
        raise Inexact(_OFF_GRID, row=int(place[blamed[0]]))
    if blamed:
        raise Inexact(_OFF_GRID.replace("number", "bound"), columns=place[blamed[:1]] - height)
    numerator, denominator = numerator[found.component], denominator[found.component]
    row_step = found.unit * (numerator / denominator)[found.lead]
    numerator, denominator = np.where(integer, known, (size * numerator, denominator))

    # A row of integers alone has a step of its own. Its limits may be rounded inwards.
    alone = np.flatnonzero(~mixed[row])
    top, bottom, blamed = _steps(slopes[alone], row[alone], height)
    if blamed:
        raise Inexact(_OFF_GRID, row=int(row[alone[blamed[0]]]))
    row_step = np.where(mixed, row_step, top / bottom)
    slopes = matrix.data * (numerator / denominator)[matrix.indices] / row_step[row]
    whole = sparse.csr_array((np.round(slopes), matrix.indices, matrix.indptr), matrix.shape)
    low, high = -floored(-rows.lower / row_step), floored(rows.upper / row_step)
    return Lattice(numerator, denominator, Rows(linear_functions(whole), low, high))


def all_rows(program: Program) -> Rows:
    return stacked_rows([program.lazy, program.basic, program.conditions], program.width)


def on_lattice(program: Program, grid: Lattice, lower: Floats, upper: Floats) -> Program:
    """Return the program in columns that count steps, within bounds that hold for some optimum.

    Its rows, bounds and objective are converted, and nothing else of it may be used.
    """
    cuts = np.cumsum([len(program.lazy), len(program.basic)])
    lazy, basic, conditions = map(grid.rows.take, np.split(np.arange(len(grid.rows)), cuts))
    # Derived bounds are rounded outwards, so that the grid's proof covers what is left.
    low = np.maximum(floored(grid.steps(lower)), -floored(-grid.steps(program.lower)))
    high = np.minimum(-floored(-grid.steps(upper)), floored(grid.steps(program.upper)))
    return replace(
        program,
        lower=low,
        upper=high,
        objective=grid.in_steps(program.objective),
        lazy=lazy,
        basic=basic,
        conditions=conditions,
    )


def floored(values: Floats) -> Floats:
    """Round down, but for what is whole up to rounding."""
    allowance = _MOST_NOISE + 4 * _LAST_BITS * np.abs(np.where(np.isinf(values), 0, values))
    return np.minimum(np.floor(values + allowance), np.ceil(values))


def common_step(numbers: Floats) -> tuple[float, float] | int:
    """Return the largest step of which all numbers are multiples, as a numerator and a
    denominator; or the place of a number that allows none."""
    sizes = np.abs(numbers)
    if (largest := sizes.max(initial=0)) <= _LEAST_NOISE * _CANCELLED:
        return 1, 1
    step = _divided(sizes, 10.0 ** min(0, math.floor(math.log10(largest))))
    # The numbers may also have any factor in common, such as a weight.
    other = _divided(sizes, float(largest)) if isinstance(step, int) else step
    return step if isinstance(other, int) else other


def _divided(sizes: Floats, unit: float) -> tuple[float, float] | int:
    """Do the same for steps that are simple fractions of a unit."""
    parts = 1
    while (off := np.flatnonzero(~_is_whole(counts := sizes * parts / unit))).size:
        finer = _denominator(float(counts[off[0]]), _MOST_PARTS // parts)
        if finer == 1:
            return int(off[0])
        parts *= finer
    whole = math.gcd(*map(int, np.unique(np.round(counts))))
    return (whole, parts / unit) if unit < 1 else (whole * unit, parts)


def _steps(numbers: Floats, owner: Indices, count: int) -> tuple[Floats, Floats, list[int]]:
    """Return each owner's step as a fraction, and the places of numbers that allow none."""
    numerator, denominator, failures = np.ones(count), np.ones(count), []
    order = np.argsort(owner, kind="stable")
    order = order[np.isfinite(numbers[order]) & (numbers[order] != 0)]
    # Whole numbers with a 1 among them, as in most rows of integers, need no closer look.
    fractional = np.bincount(owner[order], numbers[order] % 1 != 0, count) > 0
    has_one = np.bincount(owner[order], np.abs(numbers[order]) == 1, count) > 0
    order = order[(fractional | ~has_one)[owner[order]]]
    for places in np.split(order, 1 + np.flatnonzero(np.diff(owner[order]))) if order.size else ():
        if isinstance(step := common_step(numbers[places]), int):
            failures.append(int(places[step]))
        else:
            numerator[owner[places[0]]], denominator[owner[places[0]]] = step
    return numerator, denominator, failures


def _is_whole(counts: Floats) -> Mask:
    noise = np.clip(_CANCELLED * counts, _LEAST_NOISE, _MOST_NOISE)
    return np.abs(counts - np.round(counts)) <= noise + _LAST_BITS * counts


def _denominator(number: float, most: int) -> int:
    """Return a small factor that makes a number whole, or 1 if there is none up to ``most``."""
    for digits in range(1, len(str(most)) + 1):
        factor = Fraction(number).limit_denominator(min(10**digits, most)).denominator
        is_simple = factor <= _MOST_ODD_PARTS * math.gcd(factor, _MOST_PARTS)
        if is_simple and _is_whole(np.array(number * factor)):
            return factor
    return 1
