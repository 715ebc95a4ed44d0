"""A problem in which every choice is between sets of rows, and the objective is one function.

A minimum in the objective gets a column of its own that must lie above one member. Pyomo would
call the result a generalised disjunctive program.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions, spans
from pyomo_ulo.problem.assembly import at_most, combined, linear_functions, one_sided, stacked_rows
from pyomo_ulo.problem.choices import ChoiceTree
from pyomo_ulo.problem.matrices import extremes, rescaled
from pyomo_ulo.problem.presolve.blocks import incidence
from pyomo_ulo.problem.presolve.cardinality import Cardinality, cardinalities_of
from pyomo_ulo.problem.presolve.intervals import entry_rows
from pyomo_ulo.problem.problem import Level, Problem
from pyomo_ulo.problem.rows import Rows, Units

#: The parent of a choice that need not be made at all.
UNHELD = -1
#: A new column keeps the unit 1 unless its size is this many powers of two from that.
_ORDINARY_BITS = 10


@dataclass(eq=False)
class Program:
    """A generalised disjunctive program."""

    #: What it stands for. Its first columns, its options and its choices are numbered alike.
    problem: Problem
    lower: Floats
    upper: Floats
    integer: Mask
    objective: Functions
    constant: float
    lazy: Rows
    basic: Rows
    #: Rows with an upper bound only, each of which holds if its option is chosen; by option.
    conditions: Rows
    option: Indices
    #: The option under which each choice is made: 0 if it always is, or ``UNHELD``.
    parent: Indices
    #: For a choice between the members of a minimum, the column that lies above it; else -1.
    value_column: Indices
    #: For each option, a binary column that is 1 exactly when it is chosen, or -1.
    indicator: Indices
    #: The definitions of the columns that stand for minima and maxima, innermost first.
    levels: list[Level]
    #: The problem's row for each lazy row, basic row and condition; -1 for the objective.
    origins: Indices
    #: The last columns are copies of these, each held within bounds of its own.
    copied: Indices = field(default_factory=lambda: NO_ROWS)

    @property
    def tree(self) -> ChoiceTree:
        return self.problem.choices

    @property
    def width(self) -> int:
        return len(self.lower)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The linear terms of the conditions."""
        return self.conditions.functions.linear

    @cached_property
    def entry_row(self) -> Indices:
        return entry_rows(self.matrix)

    @cached_property
    def choice(self) -> Indices:
        """The choice that each condition belongs to."""
        return self.tree.choice_of[self.option]

    @cached_property
    def is_member(self) -> Mask:
        """The conditions that put the column of a minimum above one of its members."""
        return self.value_column[self.choice] >= 0

    @cached_property
    def marks_indicator(self) -> Mask:
        """The conditions that only set their option's indicator to 1."""
        matrix, marks = self.matrix, np.zeros(len(self.conditions), bool)
        alone = np.flatnonzero((np.diff(matrix.indptr) == 1) & ~self.conditions.functions.curved)
        entry = matrix.indptr[alone]
        marks[alone] = (matrix.indices[entry] == self.indicator[self.option[alone]]) & (
            (matrix.data[entry] < 0) & (matrix.data[entry] == self.conditions.upper[alone])
        )
        return marks

    @cached_property
    def cardinalities(self) -> list[Cardinality]:
        # A row that asks for one of many needs nothing beyond the Ms that any choice gets.
        return [each for each in cardinalities_of(self.problem) if each.count > 1]

    @cached_property
    def condition_starts(self) -> Indices:
        return np.searchsorted(self.option, np.arange(self.tree.part_count + 1))

    @cached_property
    def cells(self) -> Cells:
        keys = self.option[self.entry_row] * self.width + self.matrix.indices
        keys, of_entry = np.unique(keys, return_inverse=True)
        return Cells(keys, keys // self.width, keys % self.width, of_entry)

    @cached_property
    def shared(self) -> Rows:
        """The lazy and the basic rows, each side for itself."""
        return one_sided(stacked_rows([self.lazy, self.basic], self.width))[0]

    @cached_property
    def defined(self) -> Mask:
        """The columns that stand for a minimum or a maximum, or are copies."""
        defined = np.arange(self.width) >= self.width - len(self.copied)
        for level in self.levels:
            defined[level.columns] = True
        return defined

    @cached_property
    def units(self) -> Units:
        """A new column is as large as the terms of its members.

        Units are not estimated afresh, as derived bounds and Ms say little about the solution.
        """
        given = self.problem.rows.column_units
        size = np.pad(given.size, (0, self.width - len(given.size)))
        for level in self.levels[len(self.problem.levels) :]:
            terms = extremes(level.rows.functions.matrix, size)[1]
            largest = np.maximum.reduceat(terms, level.starts)
            bits = np.round(np.log2(np.where(largest > 0, largest, 1)))
            size[level.columns] = np.exp2(np.where(np.abs(bits) < _ORDINARY_BITS, 0, bits))
        size[self.width - len(self.copied) :] = size[self.copied]
        sample = np.append(given.sample, size[len(given.size) :])
        return Units(size, self.integer, np.clip(sample, self.lower, self.upper))

    @cached_property
    def sizes(self) -> Floats:
        """Each condition's limit or its largest term, in those units."""
        conditions = replace(self.conditions, units=self.units)
        return np.maximum(conditions.magnitude, extremes(self.matrix, self.units.size)[1])

    @cached_property
    def means(self) -> Rows:
        """A maximum of two members lies above any mean of them, and a minimum below it. These
        are the means in which opposed slopes cancel, which shows that abs is not negative."""
        found = []
        for level in self.levels:
            pairs = level.starts[np.diff(level.starts, append=len(level.rows)) == 2]
            curved, limits = level.rows.functions.curved, level.rows.upper
            pairs = pairs[~(curved[pairs] | curved[pairs + 1])]
            first, second = (level.rows.functions.linear[pairs + k] for k in (0, 1))
            others = np.full(self.width, -1.0 if level.least else 1.0)
            others[level.columns] = 0
            weights = abs(second) @ others, abs(first) @ others
            mean = combined(rescaled(first, weights[0]), rescaled(second, weights[1]))
            limit = weights[0] * limits[pairs] + weights[1] * limits[pairs + 1]
            found.append(at_most(linear_functions(mean), limit))
        return stacked_rows(found, self.width)

    def columns_of(self, choices: Mask) -> Mask:
        """Return the columns in the conditions of some choices."""
        return columns_in(self.conditions.functions.take(np.flatnonzero(choices[self.choice])))

    def roots_of(self, choices: Mask) -> Mask:
        """Return the columns of the user's on which the conditions of some choices depend."""
        used = self.columns_of(choices)
        for level in reversed(self.levels):
            starts = np.append(level.starts, len(level.rows))
            rows = spans(starts, np.flatnonzero(used[level.columns]))
            used |= columns_in(level.rows.functions.take(rows))
        return used & ~self.defined

    def complete(self, point: Floats) -> Floats:
        """Return the point with every defined column at its function's value."""
        full = np.zeros(self.width)
        full[: len(point)] = point[: self.width]
        for level in self.levels:
            level.fill(full)
        copies = slice(self.width - len(self.copied), None)
        full[copies] = np.clip(full[self.copied], self.lower[copies], self.upper[copies])
        return full

    def shortfalls(self, point: Floats) -> Floats:
        """Return how far a point is from meeting each option, with the choices inside it.

        For the members of a minimum it is negative where the column lies above them.
        """
        excess = self.conditions.excess(point)
        distance = np.where(self.is_member, excess, np.maximum(excess, 0) / self.conditions.length)
        worst = np.zeros(self.tree.part_count)
        worst[self.option] = -np.inf
        np.maximum.at(worst, self.option, distance)
        for tier in self.tree.tiers[:-1]:
            if (inner := tier[self.parent[tier] > 0]).size:
                np.maximum.at(worst, self.parent[inner], self.per_choice(np.minimum, worst)[inner])
        return worst

    def picks(self, point: Floats) -> Indices:
        """Return each choice's option that a point meets best."""
        return self.tree.least_options(self.shortfalls(self.complete(point)))

    def under(self, options: Mask) -> Mask:
        """Return the choices all of whose enclosing options are among the given ones."""
        found, parent = self.parent == 0, self.parent
        for tier in reversed(self.tree.tiers) if np.any(parent > 0) else ():
            inner = tier[parent[tier] > 0]
            found[inner] = options[parent[inner]] & found[self.tree.choice_of[parent[inner]]]
        return found

    def per_choice(self, reduce: np.ufunc, by_option: np.ndarray) -> np.ndarray:
        return reduce.reduceat(by_option, self.tree.option_starts[:-1])

    def per_option(self, by_choice: Mask) -> Mask:
        """The root, which is option 0, is always true."""
        return np.append(True, by_choice[self.tree.choice_of[1:]])


@dataclass(eq=False)
class Cells:
    """The pairs of an option and a column that occurs in its conditions, in the order of
    ``keys = option * width + column``."""

    keys: Indices
    option: Indices
    column: Indices
    #: The cell of each entry of the conditions' matrix.
    of_entry: Indices


def columns_in(functions: Functions) -> Mask:
    return np.bincount(incidence(functions)[1], minlength=functions.width) > 0


def spread(starts: Indices, chosen: Indices) -> tuple[Indices, Indices]:
    """Return ``spans``, led by the place in ``chosen`` that each of its items stems from."""
    lengths = starts[chosen + 1] - starts[chosen]
    return np.repeat(np.arange(len(chosen)), lengths), spans(starts, chosen)


def lookup(keys: Indices, wanted: Indices) -> tuple[Mask, Indices]:
    """Return which of the wanted are among some sorted keys, and the places of those."""
    place = np.searchsorted(keys, wanted)
    found = np.append(keys, -1)[place] == wanted
    return found, place[found]
