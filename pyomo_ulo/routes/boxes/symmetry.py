"""Find groups of variables that can trade places, as the centres of a clustering can.

Candidates are guessed from statistics of the coefficients. A swap counts only if the problem
that it makes is the same one but for the order of its terms, going by a 64-bit hash of every
coefficient's bits.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.routes.boxes.layers import LayeredFunction, Operator
from pyomo_ulo.routes.boxes.translation import ReducedProblem

#: The multipliers of the hash function SplitMix64.
_MIXERS = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_Prints = NDArray[np.uint64]


def interchangeable(reduced: ReducedProblem, budget: Budget) -> list[Indices]:
    """Return tables of variables. The rows of one table can be permuted at will."""
    tables: dict[tuple[int, ...], list[list[int]]] = {}
    marks, width = _marks(reduced), len(reduced.lower)
    for group in _groups(reduced.objective):
        group.sort(key=lambda k: marks[k])
        tables.setdefault(tuple(marks[k] for k in group), []).append(group)

    @cache
    def swapped(*columns: int) -> list[int]:
        order = np.arange(width)
        order[list(columns)] = np.roll(columns, len(columns) // 2)
        return _of_problem(reduced, order)

    found = []
    for candidates in tables.values():
        while len(candidates) > 1:
            budget.check()
            first, *others = candidates
            same = [group for group in others if swapped(*first, *group) == swapped()]
            candidates = [group for group in others if group not in same]
            if same:
                found.append(np.array([first, *same]))
    return found


def fingerprints(function: LayeredFunction, order: Any = slice(None)) -> list[_Prints]:
    """Return a number for each of ``all_members``. Equal members get equal numbers."""
    found, nodes = [], np.zeros(len(function.root_weights), np.uint64)
    for k, members in enumerate(function.all_members):
        squares, links = members.squares[:, order], members.links
        signs = np.sign(squares[np.arange(len(squares)), (squares != 0).argmax(1), None])
        terms = _mixed(nodes[links.indices] + _mixed(links.data.astype(float).view(np.uint64)))
        own = _mixed(_of_rows(members.linear[:, order])) + _sums(terms, links.indptr)
        found.append(_mixed(own + _sums(_of_rows(squares * signs), members.starts)))
        if k < len(function.layers):
            layer = function.layers[k]
            kind = layer.operator.value + len(Operator) * layer.count
            nodes[function.places[k]] = _mixed(layer.by_node(found[k]).sum(0)[:, 0] + kind)
    return found


def ordering_rows(tables: list[Indices], point: Floats) -> list[Floats]:
    """Return rows that sort each table by the column in which a good point varies most."""
    unit, rows = np.eye(len(point)), list[Floats]()
    for table in tables:
        column = table[:, point[table].std(0).argmax()]
        column = column[np.argsort(point[column], kind="stable")]
        rows.append(unit[column[:-1]] - unit[column[1:]])
    return rows


def _groups(function: LayeredFunction) -> list[list[int]]:
    """Return the sets of variables that occur together in a member of a minimum."""
    together = np.eye(function.width - 1)
    for layer, directions in zip(function.layers, function.directions, strict=True):
        if layer.operator is Operator.MINIMUM:
            used = 1.0 * (directions[:, :-1] > 0)
            together += used.T @ used
    count, group = connected_components(together, directed=False)
    return [np.flatnonzero(group == k).tolist() for k in range(count)]


def _marks(reduced: ReducedProblem) -> list[int]:
    """Return a number for each variable that does not depend on the order of terms or variables."""
    tables = [
        part for each in reduced.objective.all_members for part in (each.linear, each.squares)
    ]
    sizes = np.abs(np.vstack([*tables, reduced.constraints.rows])).view(np.uint64)
    bounds = _of_rows(np.column_stack([reduced.lower, reduced.upper]))
    return list((bounds + _mixed(sizes + _mixed(sizes[:, -1:])).sum(0)).tolist())


def _of_problem(reduced: ReducedProblem, order: Indices) -> list[int]:
    bounds = _of_rows(np.array([reduced.lower, reduced.upper])[:, order])
    rows = np.unique(_of_rows(reduced.constraints.rows[:, order]))
    roots = [fingerprints(function, order)[-1] for function in reduced.functions]
    return list(np.concatenate([bounds, rows, *roots]).tolist())


def _of_rows(rows: Floats) -> _Prints:
    places = _mixed(np.arange(1, rows.shape[1] + 1, dtype=np.uint64))
    return _mixed(_mixed((rows + 0.0).view(np.uint64) + places).sum(1))  # -0.0 becomes 0.0


def _sums(values: _Prints, starts: Indices) -> _Prints:
    return np.diff(np.append(np.uint64(0), np.cumsum(values))[starts])


def _mixed(values: _Prints) -> _Prints:
    for shift, mixer in zip((30, 27), _MIXERS, strict=True):
        values = (values ^ (values >> shift)) * np.uint64(mixer)
    return values ^ (values >> np.uint64(31))
