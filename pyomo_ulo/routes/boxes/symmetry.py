"""Find groups of variables that can trade places, as the centres of a clustering can.

Candidates are guessed from statistics of the coefficients. A swap counts only if the problem
that it makes is the same one, coefficient for coefficient, but for the order of its terms.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.routes.boxes.layers import LayeredFunction, MemberTable, Operator
from pyomo_ulo.routes.boxes.translation import ReducedProblem

#: Members whose values at some point are this close, relatively, may be the same.
_ALIKE = 1e-12


def interchangeable(reduced: ReducedProblem, budget: Budget) -> list[Indices]:
    """Return tables of variables. The rows of one table can be permuted at will."""
    tables: dict[Hashable, list[list[int]]] = {}
    marks = _marks(reduced)
    for group in _groups(reduced.objective):
        group.sort(key=lambda k: marks[k])
        tables.setdefault(tuple(marks[k] for k in group), []).append(group)
    names, found = _Names(), []
    for candidates in tables.values():
        while len(candidates) > 1:
            budget.check()
            first, *others = candidates
            same = [group for group in others if names.may_swap(reduced, first, group)]
            candidates = [group for group in others if group not in same]
            if same:
                found.append(np.array([first, *same]))
    return found


def repeated_members(function: LayeredFunction) -> dict[int, Indices]:
    """Return, by layer, the members of minima that are the same function as an earlier one."""
    probe = np.append(np.sqrt(np.arange(2, function.width + 1) + np.pi), 1)[None]
    values = [layer.members.values(probe) for layer in function.layers]
    function.upwards(values)
    suspects = []
    for k, layer in enumerate(function.layers):
        ranked = np.sort(layer.by_node(values[k]), axis=0)
        if (
            layer.operator is Operator.MINIMUM
            and np.isclose(ranked[1:], ranked[:-1], _ALIKE, 0).any()
        ):
            suspects.append(k)
    if not suspects:
        return {}
    names = _Names().of_layers(function, np.arange(function.width))[0]
    found: dict[int, Indices] = {}
    for k in suspects:
        nodes = len(function.layers[k])
        pairs = names[k] * nodes + np.arange(len(names[k])) % nodes
        found[k] = np.delete(np.arange(len(pairs)), np.unique(pairs, return_index=True)[1])
    return found


def with_equal_bounds(reduced: ReducedProblem, tables: list[Indices]) -> ReducedProblem:
    """Keep the symmetry whole where rounding has derived bounds that differ."""
    lower, upper = reduced.lower.copy(), reduced.upper.copy()
    for table in tables:
        lower[table], upper[table] = lower[table].min(0), upper[table].max(0)
    return replace(reduced, lower=lower, upper=upper)


def ordering_rows(tables: list[Indices], point: Floats) -> Floats:
    """Return rows that sort each table by the column in which a good point varies most."""
    unit, rows = np.eye(len(point)), [np.zeros((0, len(point)))]
    for table in tables:
        column = table[:, point[table].std(0).argmax()]
        column = column[np.argsort(point[column], kind="stable")]
        rows.append(unit[column[:-1]] - unit[column[1:]])
    return np.vstack(rows)


def _groups(function: LayeredFunction) -> list[list[int]]:
    """Return the sets of variables that occur together in a member of a minimum."""
    together = np.eye(function.width - 1)
    for layer, directions in zip(function.layers, function.directions, strict=True):
        if layer.operator is Operator.MINIMUM:
            used = 1.0 * (directions[:, :-1] > 0)
            together += used.T @ used
    count, group = connected_components(together, directed=False)
    return [np.flatnonzero(group == k).tolist() for k in range(count)]


def _marks(reduced: ReducedProblem) -> list[tuple[float, ...]]:
    """Return numbers for each variable that do not depend on the order of terms or variables."""
    members = reduced.objective.all_members
    tables = [part for each in members for part in (each.linear, each.squares)]
    rows = np.vstack([*tables, reduced.inequalities, reduced.equalities])
    sums = [
        np.sort(np.abs(rows[:, :-1]) * scale, axis=0).sum(0) for scale in (1, rows[:, -1:] ** 2)
    ]
    return list(zip(reduced.lower.tolist(), reduced.upper.tolist(), *sums, strict=False))


class _Names:
    """Numbers every distinct row, member and node, so that equal problems get equal names."""

    def __init__(self) -> None:
        self._known: dict[Hashable, int] = {}
        self._original: Hashable = None

    def may_swap(self, reduced: ReducedProblem, first: list[int], second: list[int]) -> bool:
        order = np.arange(len(reduced.lower))
        self._original = self._original or self._of_problem(reduced, order)
        order[first + second] = second + first
        return self._of_problem(reduced, order) == self._original

    def _of_problem(self, reduced: ReducedProblem, order: Indices) -> Hashable:
        return (
            *self._of_rows(np.array([reduced.lower, reduced.upper])[:, order]),
            frozenset(self._of_rows(reduced.inequalities[:, order])),
            frozenset(self._of_rows(_unsigned(reduced.equalities[:, order]))),
            *(self._of_function(function, order) for function in reduced.functions),
        )

    def of_layers(self, function: LayeredFunction, order: Indices) -> tuple[list[Indices], Indices]:
        """Return the names of each layer's members, and those of all nodes."""
        members, nodes = [], np.zeros(len(function.root_weights), int)
        for layer, place in zip(function.layers, function.places, strict=True):
            members.append(np.array(self._of_members(layer.members, order, nodes)))
            options = np.sort(members[-1].reshape(layer.arity, -1), axis=0).T.tolist()
            nodes[place] = [self._of((layer.operator.name, *each)) for each in options]
        return members, nodes

    def _of_function(self, function: LayeredFunction, order: Indices) -> int:
        return self._of_members(function.root, order, self.of_layers(function, order)[1])[0]

    def _of_members(self, members: MemberTable, order: Indices, nodes: Indices) -> list[int]:
        squares, starts = (
            self._of_rows(_unsigned(members.squares[:, order])),
            members.starts.tolist(),
        )
        links = list(zip(nodes[members.links.indices].tolist(), members.links.data, strict=True))
        ends = members.links.indptr.tolist()
        return [
            self._of(
                (
                    linear,
                    tuple(sorted(squares[starts[k] : starts[k + 1]])),
                    tuple(sorted(links[ends[k] : ends[k + 1]])),
                )
            )
            for k, linear in enumerate(self._of_rows(members.linear[:, order]))
        ]

    def _of_rows(self, rows: Floats) -> list[int]:
        return [self._of(row.tobytes()) for row in rows + 0.0]  # the sum turns -0.0 into 0.0

    def _of(self, key: Hashable) -> int:
        return self._known.setdefault(key, len(self._known))


def _unsigned(rows: Floats) -> Floats:
    """Make the first nonzero of each row positive."""
    return rows * np.sign(rows[np.arange(len(rows)), (rows != 0).argmax(1), None])
