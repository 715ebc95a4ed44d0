"""What one reading of a model leaves for the next, and how to tell that it still holds.

A Pyomo expression never changes, but for the named expressions, mutable Params and variables in
it. So a run of expressions that are the very same objects as last time, and whose named
expressions hold the same objects, has the same terms. Params are evaluated at every reading, and
variables are looked at only later, when the problem is compiled.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import is_
from typing import Any

from pyomo_ulo.reading.compiling.columns import Columns
from pyomo_ulo.reading.components import sides_of
from pyomo_ulo.reading.in_bulk.affine_sums import Sums
from pyomo_ulo.reading.vectors import Changeable


class Digest:
    """A run of expressions or relations in numbers, which are read again only after an edit."""

    def __init__(self) -> None:
        # What the numbers were read from. Holding it keeps its addresses from being used again.
        self._bodies: Sequence[Any] = ()
        self._relations: Sequence[Any] = ()

    def read_sums(self, plus: Sequence[Any], minus: Sequence[Any], columns: Columns) -> Sums:
        if not self._holds(self._bodies, bodies := (*plus, *minus)):
            self.sums, self._bodies, self._relations = Sums(plus, minus, columns), bodies, ()
        return self.sums

    def read_relations(self, relations: Sequence[Any], columns: Columns) -> None:
        if not self._holds(self._relations, relations):
            lower, plus, minus, upper = zip(*map(sides_of, relations), strict=True)
            self._relations = ()
            self.is_affine = self.read_sums(plus, minus, columns).is_affine.copy()
            self.lower = Changeable.of([-math.inf if each is None else each for each in lower])
            self.upper = Changeable.of([math.inf if each is None else each for each in upper])
            self.is_affine[self.lower.with_variables() + self.upper.with_variables()] = False
            self._relations = relations

    def _holds(self, former: Sequence[Any], given: Sequence[Any]) -> bool:
        is_same = len(former) == len(given) and all(map(is_, former, given))
        return is_same and all(named.expr is held for named, held in self.sums.named)


class Digests:
    """The digests of the last reading. Those that the next one does not ask for are dropped."""

    def __init__(self) -> None:
        # By the ids of a run's first and last item. These are only hints, so neither is held.
        self._old: dict[tuple[int, int], Digest] = {}
        self._new: dict[tuple[int, int], Digest] = {}

    def begin(self) -> set[int]:
        """Return the ids of the items with which runs began in the last reading."""
        self._old, self._new = self._new, {}
        return {first for first, _ in self._old}

    def end(self) -> None:
        self._old = {}

    def of(self, run: Sequence[Any]) -> Digest:
        key = id(run[0]), id(run[-1])
        return self._new.setdefault(key, self._old.pop(key, Digest()))
