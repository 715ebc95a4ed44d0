"""Gather tasks that exclude each other in pairs into machines, and rectangles into packings."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, compress
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.differences import components
from pyomo_ulo.routes.mixed_integer.scheduling.exclusions import (
    Exclusion,
    Task,
    exclusions,
    least_lengths,
    tasks_of,
)

#: Fewer items are kept apart as well by their own choice.
_FEWEST_ITEMS = 3
#: A gap is met if it is missed by no more than this share of the largest, which is rounding.
_ROUNDING = 1e-15
#: What must be kept apart: a task, or the two tasks that are the sides of a rectangle.
_Item = tuple[Task, ...]
#: On each axis of an edge, the first item's precedence comes first.
_Graph = dict[tuple[_Item, _Item], Exclusion]
_FOUND: WeakKeyDictionary[Program, list[Resource]] = WeakKeyDictionary()


@dataclass(eq=False)
class Axis:
    """Task i takes up the stretch from ``x[start[i]] - left[i]`` to ``x[end[i]] + right[i]``."""

    start: Indices
    end: Indices
    left: Floats
    right: Floats
    #: The least length of that stretch.
    size: Floats
    #: If ``literal[i, j]`` holds, ``x[start[j]] - x[end[i]] >= gap[i, j]``. That gap is at least
    #: ``right[i] + left[j]``, and more if there is a setup time.
    gap: Floats
    literal: Indices


@dataclass(eq=False)
class Resource:
    """A machine if it has one axis, and a packing if two. No two of its items overlap."""

    axes: list[Axis]
    #: In the order of ``combinations(items, 2)``.
    pairs: list[Exclusion]

    def __len__(self) -> int:
        return len(self.axes[0].size)

    @property
    def implied(self) -> list[Exclusion]:
        """The pairs that ask for no more than that their items do not overlap."""
        tight = np.all([axis.gap <= axis.right[:, None] + axis.left for axis in self.axes], 0)
        return list(compress(self.pairs, (tight & tight.T)[np.triu_indices(len(self), 1)]))


def resources(program: Program) -> list[Resource]:
    """Return cliques that cover the exclusions. They are kept for as long as the program."""
    if program not in _FOUND:
        lengths = least_lengths(program)
        found = exclusions(program, lengths)
        edges = [each for each in found if len(each.axes) == 1]
        edges += _as_rectangles([each for each in found if len(each.axes) == 2], program.width)
        fitted = (
            _resource(items, layer, lengths) for layer in _layers(edges) for items in _cover(layer)
        )
        _FOUND[program] = [resource for resource in fitted if resource is not None]
    return _FOUND[program]


def cliques(program: Program) -> list[Resource]:
    """Return the resources that say more than their pairs do."""
    return [resource for resource in resources(program) if len(resource) >= _FEWEST_ITEMS]


def _as_rectangles(found: list[Exclusion], width: int) -> list[Exclusion]:
    """Order the axes alike, and tell which side along goes with which side across.

    An exclusion does not say, and any way is valid. The sides of one rectangle meet most often.
    """
    sides = [[tasks_of(*axis) for axis in each.axes] for each in found]
    links = np.array([(a[0], b[0]) for each in sides for a, b in each], int).reshape(-1, 2)
    direction = components(links[:, 0], links[:, 1], width).tolist()
    met = Counter(frozenset((a, b)) for along, across in sides for a in along for b in across)
    edges = []
    for each, ((a, b), (c, d)) in zip(found, sides, strict=True):
        along, across = each.axes
        straight, crossed = (
            met[frozenset((a, one))] + met[frozenset((b, other))] for one, other in ((c, d), (d, c))
        )
        axes = [along, across if straight >= crossed else (across[1], across[0])]
        edges.append(replace(each, axes=axes if direction[a[0]] <= direction[c[0]] else axes[::-1]))
    return edges


def _layers(edges: list[Exclusion]) -> list[_Graph]:
    """Return graphs without repeated edges, as two items may be kept apart in several ways."""
    layers: list[_Graph] = []
    repeats: Counter[tuple[_Item, _Item]] = Counter()
    for edge in edges:
        first, second = zip(*(tasks_of(*axis) for axis in edge.axes), strict=True)
        if second < first:
            first, second = second, first
            edge = replace(edge, axes=[(back, forth) for forth, back in edge.axes])
        if repeats[first, second] == len(layers):
            layers.append({})
        layers[repeats[first, second]][first, second] = edge
        repeats[first, second] += 1
    return layers


def _cover(edges: _Graph) -> Iterator[list[_Item]]:
    """Grow each edge that is in no clique yet into one. Sets of items are the bits of a number."""
    items = sorted({item for pair in edges for item in pair})
    number = {item: k for k, item in enumerate(items)}
    near: dict[int, int] = defaultdict(int)
    for first, second in edges:
        near[number[first]] |= 1 << number[second]
        near[number[second]] |= 1 << number[first]
    uncovered = dict(near)
    for k in range(len(items)):
        while uncovered[k]:
            members, candidates = [k], near[k]
            while candidates:
                members.append(((candidates & uncovered[k]) or candidates).bit_length() - 1)
                candidates &= near[members[-1]]
            inside = sum(1 << member for member in members)
            for member in members:
                uncovered[member] &= ~inside
            yield [items[member] for member in sorted(members)]


def _resource(items: list[_Item], edges: _Graph, lengths: dict[Task, float]) -> Resource | None:
    count, axes = len(items), []
    pairs = [edges[pair] for pair in combinations(items, 2)]
    above = np.triu_indices(count, 1)
    for k, tasks in enumerate(zip(*items, strict=True)):
        gap, literal = np.full((count, count), np.inf), np.full((count, count), -1)
        for way, places in enumerate((above, above[::-1])):
            gap[places] = [pair.axes[k][way].gap for pair in pairs]
            literal[places] = [pair.axes[k][way].literal for pair in pairs]
        length = np.array([0 if task[0] == task[1] else lengths[task] for task in tasks])
        fits = [(left, right, length + left + right) for left, right in _fits(gap)]
        # Where a rectangle without area may lie is a matter of convention.
        least = 0.0 if len(items[0]) == 1 else np.finfo(float).tiny
        if not (fits := [fit for fit in fits if fit[2].min() >= least]):
            return None
        start, end = np.array(tasks).T
        axes.append(Axis(start, end, *max(fits, key=lambda fit: fit[2].sum()), gap, literal))
    return Resource(axes, pairs)


def _fits(gap: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield margins with ``right[i] + left[j] <= gap[i, j]``, which are whole if the gaps are.

    The columns may be starts or ends. Or they lie anywhere else in their tasks, as centres do, and
    three tasks tell the length of the first.
    """
    right = gap.min(1)
    yield (gap - right[:, None]).min(0), right
    left = gap.min(0)
    yield left, (gap - left).min(1)
    if len(gap) > 2:
        first = gap[0, 1] + gap[2, 0] - gap[2, 1]
        left, right = np.append(0, gap[0, 1:] - first), np.append(first, gap[1:, 0])
        if np.all(right[:, None] + left <= gap + _ROUNDING * np.abs([left, right]).max()):
            yield left, right
