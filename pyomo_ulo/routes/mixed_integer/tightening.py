"""Bounds on the columns, overall and under each option, by interval arithmetic through the rows.

They hold at every feasible point whose defined columns are at their functions' values, and some
optimum is such a point.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.assembly import at_most
from pyomo_ulo.problem.presolve.intervals import curved_ranges, ranges
from pyomo_ulo.problem.presolve.propagation import HOPELESS, intersect, propagate
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.routes.mixed_integer.envelopes import indicated_intervals, least_intervals
from pyomo_ulo.routes.mixed_integer.program import Program

#: An M below this many times the size of its row is safe. With larger ones, such as 1e9 beside 1,
#: branch and cut has been seen to prune the optimum.
SAFE_M = 2.0**22
#: Passes go on while a bound becomes finite. Otherwise a few go on while some range shrinks
#: to this share of its length.
_SHRINKING, _SHRINKING_PASSES = 0.9, 12
#: The entries that all passes together may visit.
_MOST_ENTRIES = 20_000_000
#: The fixed cost of a pass, in entries.
_PASS_ENTRIES = 20_000
#: A bound below this share of its column's unit is 0, which is far within any tolerance.
_DUST = 1e-11


@dataclass(eq=False)
class NodeDomain:
    """Where the solutions that still matter lie."""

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
        return cls(lower, upper, live, lower[column], upper[column])

    def choosing(self, program: Program, option: int) -> NodeDomain:
        live = self.live.copy()
        live[program.tree.options(program.tree.choice_of[option])] = False
        live[option] = True
        return replace(self, live=live)

    def is_vast(self, program: Program) -> Mask:
        """Return the columns whose ranges would make an M unsafe."""
        return self.upper - self.lower > SAFE_M * program.units.size

    def live_counts(self, program: Program) -> Indices:
        return program.per_choice(np.add, self.live.astype(np.int64))

    def possible(self, program: Program) -> Mask:
        """Return the choices that may have to be made."""
        return self.under(program, self.live)

    def certain(self, program: Program) -> Mask:
        """Return the choices that have to be made."""
        alone = np.append(True, self.live_counts(program)[program.tree.choice_of[1:]] == 1)
        return self.under(program, self.live & alone)

    def open_choices(self, program: Program) -> Mask:
        """Return the choices that may have to be made, and are not yet."""
        return self.possible(program) & ~(self.certain(program) & (self.live_counts(program) == 1))

    @staticmethod
    def under(program: Program, options: Mask) -> Mask:
        """Return the choices all of whose enclosing options are among the given ones."""
        found, parent = program.parent == 0, program.parent
        for tier in reversed(program.tree.tiers) if np.any(parent > 0) else ():
            inner = tier[parent[tier] > 0]
            found[inner] = options[parent[inner]] & found[program.tree.choice_of[parent[inner]]]
        return found


def objective_cut(program: Program, value: float) -> Rows:
    return at_most(program.objective, np.array([value - program.constant]))


def tightened(program: Program, domain: NodeDomain, most: float, budget: Budget) -> NodeDomain:
    """Return a smaller domain that still holds every point whose value is at most ``most``."""
    domain = replace(domain, lower=domain.lower.copy(), upper=domain.upper.copy())
    blocks = [program.shared] + ([objective_cut(program, most)] if most < np.inf else [])
    entries = _PASS_ENTRIES * (1 + len(program.levels) / 4) + 3 * program.matrix.nnz
    entries += sum(rows.functions.linear.nnz for rows in blocks)
    lows, highs = zip(least_intervals(program), indicated_intervals(program), strict=True)
    shrinking, intervals = 0, (np.maximum(*lows), np.minimum(*highs))
    for _ in range(2 + int(_MOST_ENTRIES / entries)):
        budget.check()
        lower, upper, live = domain.lower, domain.upper, domain.live
        open_ends, lengths = np.isinf(lower).sum() + np.isinf(upper).sum(), upper - lower
        for rows in blocks:
            limits = rows.upper - curved_ranges(rows.functions, lower, upper)[0]
            propagate(rows.functions.linear, limits, lower, upper, program.integer)
        _define(program, lower, upper)
        _split(program, domain, intervals)
        if np.isinf(lower).sum() + np.isinf(upper).sum() < open_ends:
            continue
        shrinking += 1
        moved = np.any(upper - lower < _SHRINKING * lengths) or np.any(live != domain.live)
        if not moved or shrinking == _SHRINKING_PASSES:
            break
    # The allowance for rounding turns a bound of 0 into dust, which would become a coefficient.
    dust, column = _DUST * program.units.size, program.cells.column
    for ends, columns in (
        (domain.lower, slice(None)),
        (domain.upper, slice(None)),
        (domain.cell_lower, column),
        (domain.cell_upper, column),
    ):
        zero = np.clip(0.0, program.lower[columns], program.upper[columns])
        np.copyto(ends, zero, where=np.abs(ends) < dust[columns])
    return domain


def _define(program: Program, lower: Floats, upper: Floats) -> None:
    for level, (pairs, blends) in zip(program.levels, program.blends, strict=True):
        columns, best = level.columns, np.minimum if level.least else np.maximum
        low, high = lower[columns], upper[columns]
        lower[columns] = upper[columns] = 0  # so that each row's range is that of its function
        ends = ranges(level.rows.functions, lower, upper)
        intersect(low, high, *(best.reduceat(e - level.rows.upper, level.starts) for e in ends))
        if pairs.size:
            least, most = np.full(len(low), -np.inf), np.full(len(low), np.inf)
            blended = ranges(blends.functions, lower, upper)[level.least] - blends.upper
            (most if level.least else least)[pairs] = blended
            intersect(low, high, least, most)
        lower[columns], upper[columns] = low, high


def _split(program: Program, domain: NodeDomain, intervals: tuple[Floats, Floats]) -> None:
    """Tighten each option's bounds, drop the options that cannot hold, and bound the columns
    that every option of a choice bounds."""
    cells, matrix, tree = program.cells, program.matrix, program.tree
    low, high = domain.lower[cells.column], domain.upper[cells.column]
    by_cell = sparse.csr_array(
        (matrix.data, cells.of_entry, matrix.indptr), (matrix.shape[0], len(low))
    )
    conditions = program.conditions
    limits = conditions.upper - curved_ranges(conditions.functions, domain.lower, domain.upper)[0]
    domain.live = domain.live.copy()
    domain.live[cells.option[np.maximum(low, intervals[0]) > np.minimum(high, intervals[1])]] = (
        False
    )
    intersect(low, high, *intervals)
    for _ in range(2):
        missed = propagate(by_cell, limits, low, high, program.integer[cells.column])
        domain.live[program.option[missed > HOPELESS * program.sizes]] = False
    counts = domain.live_counts(program)
    domain.live[program.parent[(counts == 0) & (program.parent > 0)]] = False

    choice = tree.choice_of[cells.option]
    used = np.flatnonzero(domain.live[cells.option] & domain.certain(program)[choice])
    keys, group = np.unique(choice[used] * program.width + cells.column[used], return_inverse=True)
    in_all = np.bincount(group) == counts[keys // program.width]
    ends = []
    for sign, bounds in ((-1, low), (1, high)):
        widest, overall = np.full(len(keys), -np.inf), np.full(program.width, np.inf)
        np.maximum.at(widest, group, sign * bounds[used])
        np.minimum.at(overall, keys[in_all] % program.width, widest[in_all])
        ends.append(sign * overall)
    intersect(domain.lower, domain.upper, *ends)
    intersect(low, high, domain.lower[cells.column], domain.upper[cells.column])
    domain.cell_lower, domain.cell_upper = low, high
