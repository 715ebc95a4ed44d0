"""What one reading of a model leaves for the next, and how to tell that it still holds.

A Pyomo expression never changes, but for the named expressions, mutable Params and variables in
it. So a run of expressions that are the very same objects as last time, and whose named
expressions hold the same objects, has the same terms. Params are evaluated at every reading, and
variables are looked at only later, when the problem is compiled.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress, count
from operator import is_
from typing import Any

from pyomo_ulo.reading.in_bulk.affine_sums import Sums
from pyomo_ulo.reading.vectors import Changeable

_NO_BOUNDS = Changeable.of([])


@dataclass(eq=False, slots=True)
class Digest:
    """A run of expressions or relations, in numbers."""

    #: Holding them keeps their addresses from being used again.
    expressions: Sequence[Any]
    #: What the sums were read from: of relations, their sides that hold variables.
    bodies: Sequence[Any]
    sums: Sums
    lower: Changeable = _NO_BOUNDS
    upper: Changeable = _NO_BOUNDS

    def is_of(self, expressions: Sequence[Any]) -> bool:
        return _same(expressions, self.expressions) and self._names_hold()

    def has_bodies(self, bodies: Sequence[Any]) -> bool:
        return _same(bodies, self.bodies) and self._names_hold()

    def _names_hold(self) -> bool:
        return all(named.expr is held for named, held in self.sums.named)


#: Reads a run, given the digest that stood in its place last time, if one did.
Digester = Callable[[Sequence[Any], Digest | None], Digest]


class Digests:
    """The digests of the last reading. Those that the next one does not ask for are dropped."""

    def __init__(self) -> None:
        self._old: dict[tuple[int, int], Digest] = {}
        self._new: dict[tuple[int, int], Digest] = {}
        #: The ids of the items with which runs began. They are only hints, so none is held.
        self._old_heads: set[int] = set()
        self._new_heads: set[int] = set()

    def begin(self) -> None:
        self._old, self._new = self._new, {}
        self._old_heads, self._new_heads = self._new_heads, set()

    def end(self) -> None:
        self._old = {}

    def former_starts(self, items: Sequence[Any]) -> list[int]:
        """Return where runs began last time: cut there, an insertion shifts no later run."""
        return list(compress(count(), map(self._old_heads.__contains__, map(id, items))))

    def note_heads(self, items: Iterable[Any]) -> None:
        self._new_heads.update(map(id, items))

    def of(self, items: Sequence[Any], expressions: Sequence[Any], make: Digester) -> Digest:
        """``items`` are the run's constraints, or else the expressions themselves."""
        key = id(items[0]), id(items[-1])
        digest = self._new.get(key) or self._old.pop(key, None)
        if digest is None or not digest.is_of(expressions):
            digest = make(expressions, digest)
        self._new[key] = digest
        return digest


def _same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and all(map(is_, first, second))
