"""Bounds on the columns, overall and under each option, by interval arithmetic through the rows.

They hold at every feasible point whose defined columns are at their functions' values, and some
optimum is such a point.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.assembly import at_most
from pyomo_ulo.problem.matrices import per_row
from pyomo_ulo.problem.presolve.intervals import ROUNDING, curved_ranges, entry_rows, ranges
from pyomo_ulo.problem.presolve.propagation import HOPELESS, intersect, propagate
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.routes.mixed_integer.program import Program, lookup, spread

#: An M below this many times the size of its row is safe. With larger ones, such as 1e9 beside 1,
#: branch and cut has been seen to prune the optimum.
SAFE_M = 2.0**22
#: Passes go on while a bound becomes finite. Otherwise a few go on while some range shrinks
#: to this share of its length.
_SHRINKING, _SHRINKING_PASSES = 0.9, 12
#: The entries that all passes together may visit, and the fixed cost of a pass in entries.
_MOST_ENTRIES, _PASS_ENTRIES = 20_000_000, 20_000
#: A bound below this share of its column's unit is 0, which is far within any tolerance.
_DUST = 1e-11


@dataclass(eq=False)
class NodeDomain:
    """Where the solutions of a program that still matter lie."""

    program: Program
    lower: Floats
    upper: Floats
    #: The options that can still be chosen.
    live: Mask
    #: For each of ``Program.cells``, the column's bounds under the option.
    cell_lower: Floats
    cell_upper: Floats

    @classmethod
    def of(cls, program: Program) -> NodeDomain:
        lower, upper, column = program.lower, program.upper, program.cells.column
        live = np.ones(program.tree.part_count, bool)
        return cls(program, lower, upper, live, lower[column], upper[column])

    @property
    def is_vast(self) -> Mask:
        """The columns whose ranges would make an M unsafe."""
        return self.upper - self.lower > SAFE_M * self.program.units.size

    @cached_property
    def counts(self) -> Indices:
        """How many live options each choice has."""
        return self.program.per_choice(np.add, self.live.astype(np.int64))

    @cached_property
    def certain(self) -> Mask:
        """The choices that have to be made."""
        return self.program.under(self.live & self.program.per_option(self.counts == 1))

    @cached_property
    def settled(self) -> Mask:
        """The choices that have been made."""
        return self.certain & (self.counts == 1)

    @cached_property
    def undecided(self) -> Mask:
        """The choices that may have to be made, and are not yet."""
        return self.program.under(self.live) & ~self.settled

    @property
    def holding(self) -> Indices:
        """The conditions of the options that have been chosen."""
        return np.flatnonzero(self.live[self.program.option] & self.settled[self.program.choice])

    def options_of(self, choices: Indices) -> tuple[Indices, Indices]:
        """Return pairs of a place among the choices, and a live option of that choice."""
        place, option = spread(self.program.tree.option_starts, choices)
        return place[self.live[option]], option[self.live[option]]

    def bounds_under(self, options: Indices | int, columns: Indices) -> tuple[Floats, Floats]:
        """Return the bounds of each column under the option beside it."""
        own, cell = lookup(self.program.cells.keys, options * self.program.width + columns)
        lower, upper = self.lower[columns], self.upper[columns]
        lower[own], upper[own] = self.cell_lower[cell], self.cell_upper[cell]
        return lower, upper

    def nearest(self, point: Floats) -> tuple[Floats, Mask]:
        """Return the live options' shortfalls at a point, and the options of the best piece."""
        program = self.program
        shortfalls = np.where(self.live, program.shortfalls(point), np.inf)
        chosen = np.zeros(len(shortfalls), bool)
        chosen[program.tree.least_options(shortfalls)] = True
        return shortfalls, chosen & program.per_option(program.under(chosen))


def objective_cuts(program: Program, most: float) -> list[Rows]:
    """Return the row that keeps the objective to a value, if that is finite."""
    return [at_most(program.objective, np.array([most - program.constant]))] * (most < np.inf)


def tightened(domain: NodeDomain, most: float, budget: Budget) -> NodeDomain:
    """Return a smaller domain that still holds every point whose value is at most ``most``."""
    program, lower, upper = domain.program, domain.lower.copy(), domain.upper.copy()
    domain = replace(domain, lower=lower, upper=upper)
    blocks = [program.shared, *objective_cuts(program, most), program.means]
    entries = _PASS_ENTRIES * (1 + len(program.levels) / 4) + 3 * program.matrix.nnz
    entries += sum(rows.functions.linear.nnz for rows in blocks)
    shrinking, indicated = 0, _indicated_bounds(program)
    for _ in range(2 + int(_MOST_ENTRIES / entries)):
        budget.check()
        open_ends, lengths, live = np.isinf([lower, upper]).sum(), upper - lower, domain.live
        for rows in blocks:
            limits = rows.upper - curved_ranges(rows.functions, lower, upper)[0]
            propagate(rows.functions.linear, limits, lower, upper, program.integer)
        _define(program, lower, upper)
        domain = _by_options(domain, *indicated)
        if np.isinf([lower, upper]).sum() < open_ends:
            continue
        shrinking += 1
        moved = np.any(upper - lower < _SHRINKING * lengths) or np.any(live != domain.live)
        if not moved or shrinking == _SHRINKING_PASSES:
            break
    # The allowance for rounding turns a bound of 0 into dust, which would become a coefficient.
    dust, zero = _DUST * program.units.size, np.clip(0.0, program.lower, program.upper)
    for ends, by_cell in ((lower, domain.cell_lower), (upper, domain.cell_upper)):
        for each, columns in ((ends, slice(None)), (by_cell, program.cells.column)):
            np.copyto(each, zero[columns], where=np.abs(each) < dust[columns])
    return domain


def _define(program: Program, lower: Floats, upper: Floats) -> None:
    """Bound the column of each minimum and maximum by the ranges of its members."""
    for level in program.levels:
        columns, best = level.columns, np.minimum if level.least else np.maximum
        low, high = lower[columns], upper[columns]
        lower[columns] = upper[columns] = 0  # so that each row's range is that of its function
        ends = ranges(level.rows.functions, lower, upper)
        intersect(low, high, *(best.reduceat(e - level.rows.upper, level.starts) for e in ends))
        lower[columns], upper[columns] = low, high


def _by_options(domain: NodeDomain, least: Floats, most: Floats) -> NodeDomain:
    """Tighten each option's bounds, beginning with those given, and drop the options that cannot
    hold. Bound in place the columns that every option of a choice bounds."""
    program, live = domain.program, domain.live.copy()
    cells, matrix, conditions = program.cells, program.matrix, program.conditions
    low, high = domain.lower[cells.column], domain.upper[cells.column]
    live[cells.option[np.maximum(low, least) > np.minimum(high, most)]] = False
    intersect(low, high, least, most)
    shape = len(conditions), len(low)
    by_cell = sparse.csr_array((matrix.data, cells.of_entry, matrix.indptr), shape)
    limits = conditions.upper - curved_ranges(conditions.functions, domain.lower, domain.upper)[0]
    for _ in range(2):
        missed = propagate(by_cell, limits, low, high, program.integer[cells.column])
        live[program.option[missed > HOPELESS * program.sizes]] = False
    live[program.parent[~program.per_choice(np.logical_or, live) & (program.parent > 0)]] = False
    domain = replace(domain, live=live, cell_lower=low, cell_upper=high)

    choice = program.tree.choice_of[cells.option]
    used = np.flatnonzero(live[cells.option] & domain.certain[choice])
    keys, group = np.unique(choice[used] * program.width + cells.column[used], return_inverse=True)
    in_all = np.bincount(group) == domain.counts[keys // program.width]
    ends = []
    for sign, bounds in ((-1, low), (1, high)):
        widest, overall = np.full(len(keys), -np.inf), np.full(program.width, np.inf)
        np.maximum.at(widest, group, sign * bounds[used])
        np.minimum.at(overall, keys[in_all] % program.width, widest[in_all])
        ends.append(sign * overall)
    intersect(domain.lower, domain.upper, *ends)
    intersect(low, high, domain.lower[cells.column], domain.upper[cells.column])
    return domain


def _indicated_bounds(program: Program) -> tuple[Floats, Floats]:
    """Return bounds for each cell from the shared rows in its column and its choice's indicators,
    as ``order <= 50 * small + 200 * large`` gives."""
    cells, rows, matrix = program.cells, program.shared, program.shared.functions.linear
    lower, upper = np.full(len(cells.keys), -np.inf), np.full(len(cells.keys), np.inf)
    if not (options := np.flatnonzero(program.indicator >= 0)).size:
        return lower, upper
    owner = np.full(program.width, -1)
    owner[program.indicator[options]] = program.tree.choice_of[options]
    choices, row = owner[matrix.indices], entry_rows(matrix)
    choice = per_row(np.maximum, matrix, 1.0 * choices, -1.0).astype(np.int64)
    others = choices != choice[row]
    suits = (np.bincount(row, others, len(rows)) == 1) & (choice >= 0) & ~rows.functions.curved
    entries = np.flatnonzero(others & suits[row])
    place, option = spread(program.tree.option_starts, choice[row[entries]])
    kept, cell = lookup(cells.keys, option * program.width + matrix.indices[entries[place]])
    if cell.size:
        entries, own = entries[place[kept]], program.indicator[option[kept]]
        slope, limit = matrix.data[entries], rows.upper[row[entries]]
        taken = matrix[row[entries], np.maximum(own, 0)] * (own >= 0)
        ends = (limit - taken + ROUNDING * np.minimum(np.abs(limit), np.abs(taken))) / slope
        np.minimum.at(upper, cell[slope > 0], ends[slope > 0])
        np.maximum.at(lower, cell[slope < 0], ends[slope < 0])
    return lower, upper
