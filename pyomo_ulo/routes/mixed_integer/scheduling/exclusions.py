"""Find the pairs of tasks that may not overlap, however that was written.

A *literal* is an option of a choice, or a value of a binary column. Some literals imply a
precedence: an option through its condition, and a binary through its option or a big M. If one of
two literals must hold, and their precedences are each other's reverse, two tasks exclude each
other. With four literals, two rectangles do.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.presolve.intervals import entry_rows
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.differences import is_same

#: The columns of a task's start and end, which are often the same.
Task = tuple[int, int]
#: The ways to split two or four precedences into pairs, one pair for each axis.
_PAIRINGS = {2: [[(0, 1)]], 4: [[(0, 1), (2, 3)], [(0, 2), (1, 3)], [(0, 3), (1, 2)]]}
#: Binaries whose sum is above this are not all 0, whatever the tolerance.
_SOME = 1e-3


class Precedence(NamedTuple):
    """``x[later] - x[earlier] >= gap``, if the literal holds."""

    earlier: int
    later: int
    gap: float
    literal: int
    #: The condition that says so, or ``~row`` for a row of ``Program.shared``.
    source: int


@dataclass(eq=False, slots=True)
class Exclusion:
    """One of some precedences holds: for each axis, one task before the other, or the reverse."""

    axes: list[tuple[Precedence, Precedence]]
    #: The choice that says just this and nothing more, or -1.
    choice: int


class OrderBinaries:
    """The binary columns that tell the orders of some pairs, where the model has any."""

    def __init__(self, program: Program, pairs: list[Exclusion]) -> None:
        table = np.array([axis for pair in pairs for axis in pair.axes]).reshape(-1, 5)
        pair = np.repeat(np.arange(len(pairs)), [2 * len(each.axes) for each in pairs])
        column, value = binaries_behind(table[:, 3].astype(int), program.indicator)
        used = np.bincount(pair, column < 0, len(pairs))[pair] == 0
        self._pair, self._column, self._value = pair[used], column[used], value[used]
        self._earlier, self._later, _, _, self.sources = table[used].T.astype(int)
        self._gap = table[used, 2]

    def fill(self, point: Floats) -> None:
        """Set them to the order that each pair has in a point."""
        misses = point[self._earlier] + self._gap - point[self._later]
        order = np.lexsort((misses, self._pair))
        holds = order[np.unique(self._pair[order], return_index=True)[1]]
        point[self._column] = 1 - self._value
        point[self._column[holds]] = self._value[holds]


@dataclass(eq=False)
class Arcs:
    """The rows that bound a difference of two columns, whatever other terms of binaries."""

    row: Indices
    earlier: Indices
    later: Indices
    #: The least gap, at the binaries' most lenient values, and the gap at their strictest.
    gap: Floats
    strictest: Floats
    #: How many binaries the row has; if one, its column, and its strictest value.
    binaries: Indices
    binary: Indices
    value: Mask

    def listed(self, *fields: np.ndarray, chosen: Any = slice(None)) -> Iterator[tuple[Any, ...]]:
        """Yield each arc's earlier and later column, and its entries in the given arrays."""
        fields = self.earlier, self.later, *fields
        return zip(*(field[chosen].tolist() for field in fields), strict=True)


def binaries_of(program: Program) -> Mask:
    return program.integer & (program.lower >= 0) & (program.upper <= 1)


def binary_literal(program: Program, column: Any, value: Any) -> Any:
    """These are numbered after the options. The arguments may be arrays."""
    return program.tree.part_count + 2 * column + value


def binaries_behind(literals: Indices, of_option: Indices) -> tuple[Indices, Indices]:
    """Return each literal's column and value, given each option's binary column or -1."""
    column, value = np.divmod(literals - len(of_option), 2)
    options = literals < len(of_option)
    column[options], value[options] = of_option[literals[options]], 1
    return column, value


def tasks_of(forward: Precedence, backward: Precedence) -> tuple[Task, Task]:
    return (backward.later, forward.earlier), (forward.later, backward.earlier)


def arcs(rows: Rows, is_binary: Mask) -> Arcs:
    """The rows have upper limits only."""
    matrix, height = rows.functions.linear, len(rows)
    row, column, slope = entry_rows(matrix), matrix.indices, matrix.data
    switch = is_binary[column]
    two = (np.bincount(row[~switch], minlength=height) == 2) & ~rows.functions.curved
    first, second = np.flatnonzero(two[row] & ~switch).reshape(-1, 2).T
    opposed = is_same(slope[first], -slope[second])
    up, down = np.where(slope[first] > 0, [first, second], [second, first])[:, opposed]
    at, size = row[up], slope[up]
    least = np.bincount(row, np.minimum(slope, 0) * switch, height)[at]
    most = np.bincount(row, np.maximum(slope, 0) * switch, height)[at]
    binary = np.full(height, -1)
    binary[row[switch]] = column[switch]
    gaps = (least - rows.upper[at]) / size, (most - rows.upper[at]) / size
    count = np.diff(matrix.indptr)[at] - 2
    return Arcs(at, column[up], column[down], *gaps, count, binary[at], most > 0)


def least_lengths(program: Program) -> dict[Task, float]:
    """Return how far one column always lies after another, where a shared row says so."""
    found = arcs(program.shared, binaries_of(program))
    return {(u, v): gap for u, v, gap in found.listed(found.gap, chosen=np.argsort(found.gap))}


def exclusions(program: Program, lengths: dict[Task, float]) -> list[Exclusion]:
    implied, found = _precedences(program), []
    for literals, choice in _clauses(program, implied) if implied else ():
        if not all(len(implied.get(literal, ())) == 1 for literal in literals):
            continue
        for pairing in _PAIRINGS[len(literals)]:
            axes = [(implied[literals[a]][0], implied[literals[b]][0]) for a, b in pairing]
            tasks = [task for axis in axes for task in tasks_of(*axis)]
            if len(set(tasks)) == len(tasks) and all(t[0] == t[1] or t in lengths for t in tasks):
                found.append(Exclusion(axes, choice))
                break
    return found


def _precedences(program: Program) -> dict[int, list[Precedence]]:
    """Return what each literal implies."""
    implied: dict[int, list[Precedence]] = defaultdict(list)
    is_binary = binaries_of(program)
    found = arcs(program.conditions, is_binary)
    plain = (found.binaries == 0) & ~program.is_member[found.row]
    fields = found.gap, program.option[found.row], found.row
    for each in starmap(Precedence, found.listed(*fields, chosen=plain)):
        implied[each.literal].append(each)
        # The indicator of a top-level option may stand for it in a row of logic.
        if (column := int(program.indicator[each.literal])) >= 0:
            implied[binary_literal(program, column, True)].append(each)
    found = arcs(program.shared, is_binary)
    fields = found.strictest, binary_literal(program, found.binary, found.value), ~found.row
    for each in starmap(Precedence, found.listed(*fields, chosen=found.binaries == 1)):
        implied[each.literal].append(each)
    return implied


def _clauses(
    program: Program, implied: dict[int, list[Precedence]]
) -> Iterator[tuple[list[int], int]]:
    """Yield literals of which one must hold, and the choice if they are all that it says."""
    tree, first = program.tree, program.tree.part_count
    bare = np.diff(program.condition_starts) == 1
    bare[program.parent[program.parent > 0]] = False
    is_bare = program.per_choice(np.logical_and, bare).tolist() if len(tree) else []
    small = np.isin(np.diff(tree.option_starts), list(_PAIRINGS))
    stated = set()
    for choice in np.flatnonzero(small & (program.parent == 0)).tolist():
        options = tree.options(choice)
        stated.add(frozenset(program.indicator[options.start : options.stop].tolist()))
        yield list(options), choice if is_bare[choice] else -1

    rows, is_binary = program.shared, binaries_of(program)
    matrix = rows.functions.linear
    row, sizes = entry_rows(matrix), np.diff(matrix.indptr)
    # The row is broken where all its literals fail: binaries of a negative coefficient are 0.
    failing = np.bincount(row, np.maximum(matrix.data, 0), len(rows)) - rows.upper
    suits = is_binary[matrix.indices] & (failing[row] > _SOME * np.abs(matrix.data))
    suits = (np.bincount(row, suits, len(rows)) == sizes) & np.isin(sizes, list(_PAIRINGS))
    literals = binary_literal(program, matrix.indices, matrix.data < 0)
    for k in np.flatnonzero(suits & ~rows.functions.curved).tolist():
        clause = literals[matrix.indptr[k] : matrix.indptr[k + 1]].tolist()
        columns = frozenset((literal - first) // 2 for literal in clause)
        if columns not in stated and all(literal in implied for literal in clause):
            stated.add(columns)
            yield clause, -1
    for literal in implied:
        if literal >= first and (literal - first) % 2 == 0:
            yield [literal, literal + 1], -1
