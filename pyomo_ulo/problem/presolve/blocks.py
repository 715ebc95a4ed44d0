"""Split a problem into independent blocks, which share no column, row or choice."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ulo.arrays import NO_ROWS, Indices
from pyomo_ulo.problem.algebra import Functions, spans
from pyomo_ulo.problem.assembly import stacked
from pyomo_ulo.problem.choices import ChoiceTree
from pyomo_ulo.problem.presolve.intervals import entry_rows
from pyomo_ulo.problem.problem import Level, Problem
from pyomo_ulo.problem.rows import Rows


@dataclass(eq=False)
class IndependentBlock:
    """One of several problems whose optima add up to that of the whole."""

    problem: Problem
    #: The whole's number for each of its columns and choices.
    columns: Indices
    choices: Indices


@dataclass(eq=False)
class Partition:
    """The number of the block that each column, row and choice of a problem lies in."""

    columns: Indices
    rows: Indices
    choices: Indices

    @classmethod
    def of(cls, problem: Problem) -> Partition:
        """Return the finest one."""
        tree, width, height = problem.choices, len(problem.lower), len(problem.rows)
        # The vertices are the columns, the rows, the choices, and then the root's curved terms.
        of_part = width + height + tree.choice_of
        first = width + height + len(tree)
        root, options = (problem.parts.take(k) for k in np.split(np.arange(tree.part_count), [1]))
        holder = np.repeat(np.arange(tree.part_count), np.diff(tree.held_starts))
        edges = [
            (width + np.arange(problem.own_start[0], height), of_part[problem.own_part]),
            (of_part[holder[holder > 0]], width + height + tree.held[holder > 0]),
            (first + 1 + entry_rows(root.factor), root.factor.indices),
        ]
        for tape in root.tapes.values():
            edges.append((np.full(len(tape.columns), first), np.array([*tape.columns.values()])))
        owners = [(problem.rows.functions, width + np.arange(height)), (options, of_part[1:])]
        for level in problem.levels:
            sizes = np.diff(level.starts, append=len(level.rows))
            owners.append((level.rows.functions, np.repeat(level.columns, sizes)))
        for functions, vertices in owners:
            owner, column = incidence(functions)
            edges.append((vertices[owner], column))
        ends, order = np.hstack(edges), first + 1 + len(root.offset)
        graph = sparse.coo_array((np.ones(len(ends[0]), bool), tuple(ends)), (order, order))
        labels = connected_components(graph, directed=False)[1]
        return cls(*np.split(labels[:first], [width, width + height]))

    def block(self, problem: Problem, number: int) -> IndependentBlock:
        """Block 0 gets the objective's constant terms."""
        tree, columns = problem.choices, np.flatnonzero(self.columns == number)
        choices, rows = np.flatnonzero(self.choices == number), np.flatnonzero(self.rows == number)
        parts = np.append(0, spans(tree.option_starts, choices))
        target = np.zeros(len(problem.lower), np.int64)
        target[columns] = np.arange(len(columns))

        def moved(some: Rows) -> Rows:
            return Rows(some.functions.renumbered(target, len(columns)), some.lower, some.upper)

        held = tree.held[spans(tree.held_starts, parts)]
        counts = np.diff(tree.held_starts)[parts]
        counts[0] -= np.count_nonzero(self.choices[held] != number)
        own_tree = ChoiceTree(
            np.cumsum(np.append(1, np.diff(tree.option_starts)[choices])),
            np.append(0, np.cumsum(counts)),
            np.searchsorted(choices, held[self.choices[held] == number]),
        )
        levels = []
        for level in problem.levels:
            if (kept := np.flatnonzero(self.columns[level.columns] == number)).size:
                starts = np.append(level.starts, len(level.rows))
                sizes, members = np.diff(starts)[kept], moved(level.rows.take(spans(starts, kept)))
                places = np.searchsorted(rows, level.places[self.rows[level.places] == number])
                own = target[level.columns[kept]]
                levels.append(Level(members, np.cumsum(sizes) - sizes, own, places, level.least))
        terms = [self._root(problem, number), problem.parts.take(parts[1:])]
        own_start = np.searchsorted(rows, np.append(problem.own_start[parts], len(problem.rows)))
        part_of = dict(zip(parts.tolist(), range(len(parts)), strict=True))
        units = problem.rows.column_units.picked(columns)
        inner = Problem(
            problem.lower[columns],
            problem.upper[columns],
            problem.integer[columns],
            shared_width=int(np.count_nonzero(columns < problem.shared_width)),
            parts=stacked(terms, len(target)).renumbered(target, len(columns)),
            constants=problem.constants[parts] * ((parts > 0) | (number == 0)),
            choices=own_tree,
            rows=replace(moved(problem.rows.take(rows)), units=units),
            lazy_count=int(np.count_nonzero(rows < problem.lazy_count)),
            own_start=own_start,
            levels=levels,
            shared_domain=problem.shared_domain,
            indicators={
                part_of[part]: int(target[column])
                for part, column in problem.indicators.items()
                if part in part_of
            },
        )
        return IndependentBlock(inner, columns, choices)

    def _root(self, problem: Problem, number: int) -> Functions:
        """Return a block's share of the terms that all pieces have."""
        root = problem.parts.take(np.arange(1))
        matrix = sparse.csr_array(root.linear.multiply(self.columns == number))
        matrix.eliminate_zeros()
        owner = np.zeros(len(root.offset), np.int64)
        owner[entry_rows(root.factor)] = self.columns[root.factor.indices]
        squares = np.flatnonzero(owner == number) if len(owner) else NO_ROWS
        tapes = root.tapes
        if tapes and self.columns[next(iter(tapes[0].columns.values()))] != number:
            tapes = {}
        starts = np.array([0, len(squares)])
        return Functions(
            matrix, root.factor[squares], root.offset[squares], starts, root.is_norm, tapes
        )


def incidence(functions: Functions) -> tuple[Indices, Indices]:
    """Return the pairs of a function and a column that occurs in it."""
    owners = [entry_rows(functions.linear), functions.owner[entry_rows(functions.factor)]]
    columns = [functions.linear.indices, functions.factor.indices]
    for k, tape in functions.tapes.items():
        owners.append(np.full(len(tape.columns), k))
        columns.append(np.array([*tape.columns.values()], np.int64))
    return np.concatenate(owners), np.concatenate(columns)
