"""A problem's constraints without its objective, in groups that can be left out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions, spans
from pyomo_ulo.problem.assembly import from_entries, linear_functions, plain_problem, stacked_rows
from pyomo_ulo.problem.choices import ChoiceTree
from pyomo_ulo.problem.matrices import used_columns
from pyomo_ulo.problem.problem import Level, Problem
from pyomo_ulo.problem.rows import Rows

#: In place of a member: the row or bound always holds; the row only defines an epigraph column.
ALWAYS, DEFINING = -1, -2
#: From here on down, numbers stand for groups of rows that define auxiliary columns. Such a group
#: excludes no point, and is kept only while a row that is kept uses one of its columns.
_FIRST_GROUP = -3


@dataclass(eq=False)
class System:
    """Constraints in groups, or *members*: each is a number for some rows or a column's bounds."""

    problem: Problem
    row_members: Indices
    column_members: Indices
    #: The rows that mean "each of these columns is zero", and say so only within their bounds.
    zeroing: Mask
    #: The number that each column has in the user's problem.
    columns: Indices
    #: The group that defines each column, or 0.
    column_groups: Indices

    @property
    def members(self) -> Indices:
        members = np.union1d(self.row_members, self.column_members)
        return members[members >= 0]

    @property
    def is_convex(self) -> bool:
        problem = self.problem
        return not (problem.is_integer or problem.is_general or len(problem.choices))

    def crossed(self) -> Indices:
        """Return the members with a lower bound above the upper one."""
        problem, shared = self.problem, slice(self.problem.own_start[1])
        rows = self.row_members[shared][(problem.rows.lower > problem.rows.upper)[shared]]
        members = np.append(self.column_members[problem.lower > problem.upper], rows)
        return members[members >= 0]

    def violated(self, part: System, point: Floats) -> Indices:
        """Return the members of the lazy rows that a part's point violates, worst first."""
        problem = self.problem
        full = np.clip(0.0, problem.lower, problem.upper)
        full[part.columns] = point[: len(part.columns)]
        excess = problem.lazy.excess(np.resize(problem.complete(full), problem.width))
        rows = np.flatnonzero((excess > 0) & (self.row_members[: len(excess)] >= 0))
        return self.row_members[rows[np.argsort(-excess[rows] / problem.lazy.length[rows])]]

    def restricted(self, members: Indices) -> System:
        """Return the system of some members, with only the columns and choices that they need.

        Its problem has the objective zero, and all its columns are shared.
        """
        problem = self.problem
        kept = np.isin(self.row_members, np.append(members, ALWAYS))
        while True:
            _add_definitions(problem, kept)
            if not self.column_groups.any():
                break
            groups = self.column_groups[_columns_in(problem.rows.take(kept.nonzero()[0]).functions)]
            if not (new := np.isin(self.row_members, groups[groups < 0]) & ~kept).any():
                break
            kept |= new
        owner = np.append(np.zeros(problem.own_start[0], np.int64), problem.own_part)
        choices, parts = _binding(
            problem.choices, np.bincount(owner[kept], minlength=len(problem.parts))
        )
        chosen = np.flatnonzero(kept & np.isin(owner, parts))
        rows = problem.rows.take(chosen)

        # Without their bounds, columns whose sum is zero need a row each.
        sums = np.flatnonzero(self.zeroing[chosen])
        entries = rows.take(sums).functions.linear.tocoo()
        zero = np.zeros(entries.nnz)
        rows = _with_unit_rows(rows, entries.col, zero, zero)
        origin = np.append(chosen, chosen[sums[entries.row]])
        order = np.argsort(origin, kind="stable")
        rows, origin = rows.take(order), origin[order]

        columns = _columns_in(rows.functions)
        target = _numbering(columns, len(problem.lower))
        rows = rows.renumbered(target, len(columns))
        column_members = self.column_members[columns]
        bounded = np.isin(column_members, np.append(members, ALWAYS))
        number = _numbering(parts, len(problem.parts))
        levels = (_level_of(level, rows, origin, target) for level in problem.levels)
        part = replace(
            problem,
            lower=np.where(bounded, problem.lower[columns], -np.inf),
            upper=np.where(bounded, problem.upper[columns], np.inf),
            integer=problem.integer[columns],
            shared_width=len(columns),
            parts=linear_functions(sparse.csr_array((len(parts), len(columns)))),
            constants=np.zeros(len(parts)),
            choices=choices,
            rows=rows,
            lazy_count=int(np.searchsorted(origin, problem.lazy_count)),
            own_start=np.searchsorted(origin, np.append(problem.own_start[parts], len(owner))),
            levels=[level for level in levels if len(level.columns)],
            shared_domain=len(parts) == 1,
            indicators={
                int(number[k]): int(target[column])
                for k, column in problem.indicators.items()
                if number[k] >= 0 and target[column] >= 0
            },
            sides={},
        )
        return System(
            part,
            self.row_members[origin],
            np.where(bounded, column_members, ALWAYS),
            np.zeros(len(origin), bool),
            self.columns[columns],
            self.column_groups[columns],
        )

    def as_lazy_rows(self, *, integer: bool, bounds: bool = True) -> tuple[Problem, Indices]:
        """Relax a restricted system to one piece whose convex rows, and ``bounds``, are all lazy.

        One persistent subsolver can then try any subset. Return each lazy row's member too.
        """
        problem, free = self.problem, (self.column_members >= 0) & bounds
        shared = np.setdiff1d(np.arange(problem.own_start[0]), list(problem.rows.functions.tapes))
        sides = problem.lower[free], problem.upper[free]
        rows = _with_unit_rows(problem.rows.take(shared), np.flatnonzero(free), *sides)
        members = np.append(self.row_members[shared], self.column_members[free])
        lower, upper = np.where(free, -np.inf, problem.lower), np.where(free, np.inf, problem.upper)
        lazy, basic = (rows.take(np.flatnonzero(each)) for each in (members >= 0, members < 0))
        zero = problem.parts.take(np.arange(1))
        relaxed = plain_problem((lower, upper, problem.integer & integer), zero, 0.0, lazy, basic)
        return relaxed, members[members >= 0]


def defining_groups(
    problem: Problem, rows: Indices, sources: Indices, auxiliary: Mask
) -> tuple[Indices, Indices]:
    """Join rows that have one source or share an auxiliary column. Return the group of each of
    them, and of each column."""
    entries = problem.rows.take(rows).functions.linear.tocoo()
    used, width = auxiliary[entries.col], len(auxiliary)
    nodes = width + np.unique(sources, return_inverse=True)[1]
    edges = entries.col[used], nodes[entries.row[used]]
    graph = sparse.coo_array((np.ones(used.sum()), edges), shape=(width + len(rows),) * 2)
    groups = _FIRST_GROUP - connected_components(graph, directed=False)[1].astype(np.int64)
    return groups[nodes], np.where(np.isin(np.arange(width), edges[0]), groups[:width], 0)


def _add_definitions(problem: Problem, kept: Mask) -> None:
    """Also keep the rows that define the epigraph columns of the kept rows."""
    used = np.zeros(len(problem.lower), bool)
    new: Indices = np.flatnonzero(kept)
    for level in reversed(problem.levels):
        used[used_columns(problem.rows.take(new).functions.matrix)] = True
        starts = np.append(level.starts, len(level.places))
        new = level.places[spans(starts, np.flatnonzero(used[level.columns]))]
        kept[new] = True


def _binding(tree: ChoiceTree, row_counts: Indices) -> tuple[ChoiceTree, Indices]:
    """Return the tree without the choices that have a way out free of rows, and its parts."""
    totals = tree.totals(row_counts.astype(float))
    binds = totals[tree.least_options(totals)] > 0
    live = np.zeros(len(tree), bool)
    parts: Indices = np.zeros(1, np.int64)
    while (held := tree.held[spans(tree.held_starts, parts)]).size:
        new = np.unique(held[binds[held] & ~live[held]])
        live[new], parts = True, spans(tree.option_starts, new)
    choices = np.flatnonzero(live)
    parts = np.append(0, spans(tree.option_starts, choices))
    held = tree.held[spans(tree.held_starts, parts)]
    holder = np.repeat(np.arange(len(parts)), np.diff(tree.held_starts)[parts])[live[held]]
    pruned = ChoiceTree(
        np.cumsum(np.append(1, np.diff(tree.option_starts)[choices])),
        np.searchsorted(holder, np.arange(len(parts) + 1)),
        np.searchsorted(choices, held[live[held]]),
    )
    return pruned, parts


def _level_of(level: Level, rows: Rows, origin: Indices, target: Indices) -> Level:
    """Return what is left of a level. An epigraph's rows are kept or dropped together."""
    sizes = np.diff(level.starts, append=len(level.places))
    kept = np.isin(level.places[level.starts], origin)
    places = np.searchsorted(origin, level.places[np.repeat(kept, sizes)])
    starts, columns = np.cumsum(sizes[kept]) - sizes[kept], target[level.columns[kept]]
    return replace(level, rows=rows.take(places), starts=starts, columns=columns, places=places)


def _columns_in(functions: Functions) -> Indices:
    taped = [column for tape in functions.tapes.values() for column in tape.columns.values()]
    lists = used_columns(functions.matrix), used_columns(functions.factor), taped
    return np.unique(np.concatenate(lists)).astype(np.int64)


def _numbering(chosen: Indices, count: int) -> Indices:
    """Return each item's place among the chosen; -1 for the others."""
    places = np.full(count, -1)
    places[chosen] = np.arange(len(chosen))
    return places


def _with_unit_rows(rows: Rows, columns: Indices, lower: Floats, upper: Floats) -> Rows:
    """Append ``lower <= x[columns] <= upper``."""
    count, width = len(columns), rows.functions.width
    units = from_entries(np.arange(count), columns, np.ones(count), (count, width))
    return stacked_rows([rows, Rows(linear_functions(units), lower, upper)], width)
