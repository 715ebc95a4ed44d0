"""Short names for many of a model's components: by family, and in runs."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

#: Fewer neighbours than this are listed one by one.
_SHORTEST_RUN = 3


def family_name(component: Any) -> str:
    """Return a name that all members share, also across an indexed block: ``plant[*].limit``."""
    name, block = component.parent_component().local_name, component.parent_block()
    while block is not None and block.parent_block() is not None:
        outer = block.parent_component()
        name = f"{outer.local_name}{'[*]' if outer.is_indexed() else ''}.{name}"
        block = block.parent_block()
    return str(name)


def by_family(members: Iterable[Any]) -> dict[str, list[int]]:
    """Return the places of the members of each family."""
    names: dict[int, str] = {}
    families: dict[str, list[int]] = {}
    for place, member in enumerate(members):
        if (key := id(member.parent_component())) not in names:
            names[key] = family_name(member)
        families.setdefault(names[key], []).append(place)
    return families


def named_labels(holders: Sequence[Any], labels: Sequence[Hashable]) -> dict[str, Any]:
    """Group labels by the family of the component that holds each.

    An indexed family gets a dictionary, and a member that holds several labels a list.
    """
    named = {}
    for name, places in by_family(holders).items():
        lists: dict[Hashable, list[Hashable]] = {}
        for place in places:
            index = _coordinates(holders[place])
            lists.setdefault(index[0] if len(index) == 1 else index, []).append(labels[place])
        by_index = {index: each[0] if len(each) == 1 else each for index, each in lists.items()}
        named[name] = by_index.get((), by_index)
    return named


@dataclass
class Group:
    """Members of one family that are shown together."""

    members: list[Any]
    #: Whether one index goes from each of its values to the next, and the others stay.
    is_run: bool = True

    def __str__(self) -> str:
        first, last = self.members[0], self.members[-1]
        if first is last:
            return str(first)
        return f"{first} to {last}" if self.is_run else f"{first}, ..., {last}"


def grouped(members: Sequence[Any], most: int) -> list[Group]:
    """Return runs. While they are more than ``most``, the most scattered family is one group."""
    families = [[members[place] for place in places] for places in by_family(members).values()]
    groups = [list(map(Group, _runs(family))) for family in families]
    count = sum(map(len, groups))
    for k in sorted(range(len(groups)), key=lambda k: -len(groups[k])):
        if count > most and len(groups[k]) >= _SHORTEST_RUN:
            count -= len(groups[k]) - 1
            groups[k] = [Group(families[k], is_run=False)]
    return list(chain.from_iterable(groups))


def _runs(family: list[Any]) -> list[list[Any]]:
    indices = list(map(_coordinates, family))
    axes = range(len(indices[0])) if len(set(map(len, indices))) == 1 else ()
    groupings = (_runs_along(axis, family, indices) for axis in axes)
    return min([[[member] for member in family], *groupings], key=len)


def _runs_along(axis: int, family: list[Any], indices: list[tuple[Any, ...]]) -> list[list[Any]]:
    if (order := _order(family[0], axis)) is None:
        return [[member] for member in family]
    lines: dict[Hashable, dict[int, Any]] = {}
    for place, (member, index) in enumerate(zip(family, indices, strict=True)):
        # A value that the first member's component lacks has no neighbour.
        position = order.get(index[axis], -2 * place - 2)
        lines.setdefault(index[:axis] + index[axis + 1 :], {})[position] = member
    found: list[list[Any]] = []
    for line in lines.values():
        for position in sorted(line):
            if position - 1 not in line:
                found.append([])
            found[-1].append(line[position])
    split = ([run] if len(run) >= _SHORTEST_RUN else [[each] for each in run] for run in found)
    return list(chain.from_iterable(split))


def _order(member: Any, axis: int) -> dict[Hashable, int] | None:
    """Return the position of each value of one index; None if its values have no order."""
    for level in _path(member):
        if axis < len(_parts(level.index())):
            keys = map(_parts, level.parent_component().keys())
            values = list(dict.fromkeys(key[axis] for key in keys if axis < len(key)))
            if all(isinstance(value, int) for value in values):
                values.sort()
            elif not getattr(level.parent_component().index_set(), "isordered", lambda: True)():
                return None
            return dict(zip(values, range(len(values)), strict=True))
        axis -= len(_parts(level.index()))
    return None


def _path(member: Any) -> list[Any]:
    """Return the blocks around a member, outermost first and without the model, and the member."""
    path = [member]
    while (block := path[-1].parent_block()) is not None and block.parent_block() is not None:
        path.append(block)
    return path[::-1]


def _coordinates(member: Any) -> tuple[Any, ...]:
    return tuple(part for level in _path(member) for part in _parts(level.index()))


def _parts(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else () if index is None else (index,)
