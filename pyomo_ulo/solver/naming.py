"""Short names for many of a model's components: by family, and in runs."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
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
    lists: dict[int, list[Hashable]] = {}
    for holder, label in zip(holders, labels, strict=True):
        lists.setdefault(id(holder), []).append(label)
    distinct, named = list({id(holder): holder for holder in holders}.values()), {}
    for name, places in by_family(distinct).items():
        members = (distinct[place] for place in places)
        by_index = {_sole(_coordinates(each)): _sole(lists[id(each)]) for each in members}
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
    """Return the fewest runs that one of the indices gives."""
    indices, best = list(map(_coordinates, family)), [[member] for member in family]
    for axis, order in enumerate(_orders(family[0]) if len(set(map(len, indices))) == 1 else ()):
        lines: dict[Hashable, dict[int, Any]] = {}
        for place, (member, index) in enumerate(zip(family, indices, strict=True)):
            position = order.get(index[axis], -2 * place - 2)  # without one, it has no neighbour
            lines.setdefault(index[:axis] + index[axis + 1 :], {})[position] = member
        runs: list[list[Any]] = []
        for line in lines.values():
            for _, pairs in groupby(enumerate(sorted(line)), lambda pair: pair[1] - pair[0]):
                run = [line[position] for _, position in pairs]
                runs += [run] if len(run) >= _SHORTEST_RUN else [[member] for member in run]
        best = min(best, runs, key=len)
    return best


def _orders(member: Any) -> Iterator[dict[Hashable, int]]:
    """Yield for each of a member's indices the positions of its values, if they have an order."""
    for level in _path(member):
        component = level.parent_component()
        for axis in range(len(_parts(level.index()))):
            keys = map(_parts, component.keys())
            values = list(dict.fromkeys(key[axis] for key in keys if axis < len(key)))
            if all(isinstance(value, int) for value in values):
                values.sort()
            elif not getattr(component.index_set(), "isordered", lambda: True)():
                values = []
            yield {value: position for position, value in enumerate(values)}


def _path(member: Any) -> list[Any]:
    """Return the blocks around a member, outermost first and without the model, and the member."""
    path = [member]
    while (block := path[-1].parent_block()) is not None and block.parent_block() is not None:
        path.append(block)
    return path[::-1]


def _coordinates(member: Any) -> tuple[Any, ...]:
    return tuple(part for level in _path(member) for part in _parts(level.index()))


def _sole(items: Sequence[Any]) -> Any:
    return items[0] if len(items) == 1 else items


def _parts(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else () if index is None else (index,)
