"""Find the way in which the objective and the constraints push each atom.

An atom that is only pushed down needs to be stated only as "at least its function": lowering it
to the function's value then keeps a point feasible, and makes it no worse.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator

from pyomo_ulo.problem.presolve.graph import CANCELLED, ONE, AtomGraph, Form
from pyomo_ulo.problem.presolve.normalisation import Ranges

DOWN, UP = 1, 2
BOTH = DOWN | UP
_REVERSED = {DOWN: UP, UP: DOWN, BOTH: BOTH}

#: By atom, the least and the largest rate at which something changes with it.
_Slopes = dict[int, tuple[float, float]]


class Directions:
    """``of`` holds ``DOWN``, ``UP`` or ``BOTH`` for each atom that matters, and 0 for the rest."""

    def __init__(self, graph: AtomGraph, ranges: Ranges) -> None:
        self._graph, self._ranges = graph, ranges
        self._place = {column: k for k, column in enumerate(graph.atoms)}
        self._inner: dict[int, _Slopes] = {}
        self._passed_on: dict[int, int] = defaultdict(int)
        self.of: dict[int, int] = defaultdict(int)
        pushes = [(graph.objective, DOWN)]
        pushes += [(r.form, _way(r.lower > -math.inf, r.upper < math.inf)) for r in graph.relations]
        self._push(pushes)
        #: The same if the bounds of defined columns are ignored, as they seldom hold a solution.
        self.likely = self.of.copy()
        self._push([({column: 1.0}, _way(*sides)) for column, sides in ranges.binding.items()])

    def _push(self, pending: list[tuple[Form, int]]) -> None:
        graph = self._graph
        while pending:
            form, way = pending.pop()
            if not way:
                continue
            for key in [key for key in form if key < ONE] if graph.curves else ():
                pending += self._through_curve(key, way if form[key] > 0 else _REVERSED[way])
            for column, (low, high), is_followed in self._slopes(form):
                own = way if low >= 0 else _REVERSED[way] if high <= 0 else BOTH
                self.of[column] |= own
                if not is_followed and (new := own & ~self._passed_on[column]):
                    self._passed_on[column] |= new
                    if (atom := graph.atoms[column]).reverse is None:
                        pending += [(member, new) for member in atom.members]
                    else:
                        pending += [(atom.members[0], new & DOWN), (atom.reverse, new & UP)]

    def _slopes(self, form: Form) -> Iterator[tuple[int, tuple[float, float], bool]]:
        """Yield the atoms of a form with their slopes, and whether their members were followed.

        They are where the same atom stands both inside and beside one. So ``q + max(c - q, 0)``
        is seen to rise with q, as ``max(q, c)`` does.
        """
        place = self._place
        slopes: _Slopes = {key: (form[key], form[key]) for key in form.keys() & place.keys()}
        pending = [(-place[column], column) for column in slopes]
        heapq.heapify(pending)
        while pending:
            column = heapq.heappop(pending)[1]
            slope = slopes.pop(column)
            inner = self._inside(column) if slopes else {}
            is_followed = not inner.keys().isdisjoint(slopes.keys())
            yield column, slope, is_followed
            for key, rates in inner.items() if is_followed else ():
                if key not in slopes:
                    heapq.heappush(pending, (-place[key], key))
                corners = [a * b for a in slope for b in rates]
                low, high = slopes.get(key, (0.0, 0.0))
                slopes[key] = _sum(low, min(corners)), _sum(high, max(corners))

    def _inside(self, column: int) -> _Slopes:
        if column not in self._inner:
            atom, found = self._graph.atoms[column], defaultdict(list)
            if not (atom.is_definition or column in self._graph.curved):
                for member in atom.members:
                    for key in member.keys() & self._place.keys():
                        found[key].append(member[key])
            for rates in found.values():
                rates += [0.0] * (len(rates) < len(atom.members))
            self._inner[column] = {key: (min(rates), max(rates)) for key, rates in found.items()}
        return self._inner[column]

    def _through_curve(self, key: int, way: int) -> Iterator[tuple[Form, int]]:
        """A square pushes its base towards 0, and a general function may push either way."""
        curve = self._graph.curve(key)
        for residual in curve.residuals:
            if not self._place.keys().isdisjoint(residual):
                low, high = self._ranges.of(residual)
                yield residual, way if low >= 0 else _REVERSED[way] if high <= 0 else BOTH
        if curve.tape is not None:
            yield from (({column: 1.0}, BOTH) for column in curve.tape.columns.values())


def _way(floored: bool, capped: bool) -> int:
    return UP * floored + DOWN * capped


def _sum(first: float, second: float) -> float:
    return 0.0 if abs(first + second) <= CANCELLED * abs(first) else first + second
