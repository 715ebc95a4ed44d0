"""Find units for some columns in which every row is a bound on one or on the difference of two.

The matrix of those columns is then that of a network, which is totally unimodular. It stays so
with *slacks*: further columns that stand in only one of the rows that tie columns together, as
earliness and tardiness do in ``end + early - late == due``.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.presolve.intervals import entry_rows

#: Two coefficients this near each other, relatively, differ by rounding only.
_SAME = 1e-14


class Inexact(Exception):
    """A row or some columns rule out whole numbers. The reason has a gap for their name."""

    def __init__(self, reason: str, *, row: int | None = None, columns: Indices | None = None):
        super().__init__(reason)
        self.reason, self.row, self.columns = reason, row, columns


@dataclass(eq=False)
class Differences:
    """In ``column / scale``, the terms of a row have one size, and two have opposite signs."""

    scale: Floats
    #: The columns that rows tie together have one number.
    component: Indices
    slack: Mask
    #: For each row, how many of the columns it has, and one of them or -1.
    count: Indices
    lead: Indices
    #: For each row that has any, the size of their coefficients after scaling; else 1.
    unit: Floats


def differences(matrix: sparse.csr_array, among: Mask) -> Differences:
    """Look at the given columns only, or raise ``Inexact``."""
    height, width = matrix.shape
    used = among[matrix.indices] & (matrix.data != 0)
    row, column, slope = entry_rows(matrix)[used], matrix.indices[used], matrix.data[used]
    count = np.bincount(row, minlength=height)
    slack = np.bincount(column[count[row] > 1], minlength=width) == 1
    slack[column[count[row] == 2]] = False
    if (crowded := np.flatnonzero(np.bincount(row[~slack[column]], minlength=height) > 2)).size:
        raise Inexact("{} has more than two continuous variables", row=int(crowded[0]))

    # Each term is tied to the first of its row, which is no slack unless all are.
    order = np.lexsort((slack[column], row))
    row, column, slope = row[order], column[order], slope[order]
    first = np.searchsorted(row, row)
    tied = np.flatnonzero(first != np.arange(len(row)))
    tail, head, ratio = column[first[tied]], column[tied], -slope[first[tied]] / slope[tied]
    scale, component = _scales(tail, head, ratio, width)
    if (odd := np.flatnonzero(~is_same(scale[head], ratio * scale[tail]))).size:
        reason = "{} is no bound on the difference of its two continuous variables"
        raise Inexact(reason, row=int(row[tied[odd[0]]]))
    lead, unit = np.full(height, -1), np.ones(height)
    lead[row], unit[row] = column[first], np.abs(slope * scale[column])[first]
    return Differences(scale, component, slack, count, lead, unit)


def is_same(first: Floats, second: Floats) -> Mask:
    return np.abs(first - second) <= _SAME * np.abs(first)


def components(tail: Indices, head: Indices, count: int, connection: str = "weak") -> Indices:
    graph = sparse.csr_matrix((np.ones(len(tail)), (tail, head)), (count, count))
    labels: Indices = connected_components(graph, connection=connection)[1]
    return labels


def _scales(tail: Indices, head: Indices, ratio: Floats, width: int) -> tuple[Floats, Indices]:
    """Meet ``scale[head] == ratio * scale[tail]`` along a spanning forest.

    Plain differences come first, and the largest group of them keeps the scale 1. So the row that
    is left to disagree is the one that a modeller would call the odd one.
    """
    plain = is_same(ratio, np.ones(1))
    group = components(tail[plain], head[plain], width)
    neighbours: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for u, v, factor in zip(group[tail[~plain]], group[head[~plain]], ratio[~plain], strict=True):
        neighbours[u].append((v, factor))
        neighbours[v].append((u, 1 / factor))
    sizes = np.bincount(group)
    scale, root = np.ones(len(sizes)), np.arange(len(sizes))
    for start in sorted(neighbours, key=lambda each: -sizes[each]):
        reached = [start]
        for u in reached:
            for v, factor in neighbours.pop(u, ()):
                if v in neighbours and root[v] == v:
                    scale[v], root[v] = scale[u] * factor, start
                    reached.append(v)
    return scale[group], root[group]
