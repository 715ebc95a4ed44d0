"""The labels of members, rows and columns: finding them, matching them, and naming them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent

#: The most labels that a message lists.
_SHOWN = 4


class Labels(Sequence[Hashable]):
    """The labels of a matrix's rows. They never change."""

    def __init__(self, labels: range | tuple[Hashable, ...]) -> None:
        self.all = labels

    def __len__(self) -> int:
        return len(self.all)

    def __getitem__(self, position: Any) -> Any:
        return self.all[position]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.all)

    def __contains__(self, label: object) -> bool:
        return self.find(label) is not None

    def __str__(self) -> str:
        return "{" + listed(self.all) + "}"

    def __deepcopy__(self, memo: dict[int, Any]) -> Labels:
        return self

    def find(self, label: Any) -> int | None:
        """Return the position of a label, or None."""
        if not isinstance(self.all, range):
            try:
                return self._positions.get(label)
            except TypeError:
                return None
        whole = type(label) is int or (isinstance(label, Real) and float(label).is_integer())
        return int(label) if whole and 0 <= label < len(self.all) else None

    def index(self, value: Any, start: int = 0, stop: int | None = None) -> int:
        if (position := self.find(value)) is None:
            raise ValueError(f"No row is labelled {value!r}.")
        return position

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return dict(zip(self.all, range(len(self.all)), strict=True))


def require_distinct(labels: Sequence[Hashable], what: str) -> None:
    if len(set(labels)) < len(labels):
        repeated = next(label for label, count in Counter(labels).items() if count > 1)
        raise ValueError(
            f"{what} the label {repeated!r} more than once, so results could not tell them "
            "apart. Give each a label of its own; in pandas, reset_index(drop=True) does."
        )


def is_default(index: Any) -> bool:
    """Return whether a pandas index is the 0, 1, 2, ... of data that was given no labels."""
    labels = np.asarray(index)
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def ordered_keys(collection: Any) -> tuple[list[Hashable], bool]:
    """Return the keys of a mapping or an indexed component, and whether their order is definite.

    That of a Python set or a pandas Index changes from run to run once Pyomo has made a Set of
    it. Whole numbers then count as sorted.
    """
    keys = list(collection.keys())
    if _is_ordered(collection):
        return keys, True
    parts = (part for key in keys for part in (key if isinstance(key, tuple) else (key,)))
    if all(isinstance(part, Integral) for part in parts):
        return sorted(keys, key=lambda key: key if isinstance(key, tuple) else (key,)), True
    return keys, len(keys) < 2


def _is_ordered(collection: Any) -> bool:
    if not isinstance(collection, IndexedComponent):
        return True
    index = collection.index_set()
    if index.isordered() or not index.isfinite():
        return True
    if not collection.is_reference():
        return False
    owners = {id(item.parent_component()): item.parent_component() for item in collection.values()}
    return all(map(_is_ordered, owners.values()))


def order_of(keys: Sequence[Hashable], wanted: Sequence[Hashable]) -> list[int] | None:
    """Return where each wanted label is among the keys, or None unless they are the same set."""
    place = dict(zip(keys, range(len(keys)), strict=True))
    if not len(keys) == len(place) == len(wanted) or place.keys() != set(wanted):
        return None
    return list(map(place.__getitem__, wanted))


def difference(given: Sequence[Hashable], expected: Sequence[Hashable], *names: str) -> str:
    """Say which labels only one side has. ``names`` are what the labels belong to on each."""
    found = []
    for name, own, others in zip(names, (given, expected), (expected, given), strict=True):
        present = set(own)
        if missing := [label for label in others if label not in present]:
            found.append(f"no {name} is labelled {listed(missing)}")
    return ", and ".join(reversed(found)) or "a label occurs twice"


def listed(labels: Sequence[Hashable]) -> str:
    if len(labels) <= _SHOWN:
        return ", ".join(map(repr, labels))
    return ", ".join([*map(repr, labels[: _SHOWN - 1]), "...", repr(labels[-1])])
