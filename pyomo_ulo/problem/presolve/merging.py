"""Find the minima and maxima that bend in the same place, however they were written.

``max(a, b)``, ``min(c * a + d, c * b + d)`` and ``abs(a - b)`` differ by a factor and by linear
terms. So do any two atoms whose members' differences are multiples of each other.
"""

from __future__ import annotations

import cmath
import heapq
from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from pyomo_ulo.problem.presolve.graph import ONE, AtomNode, Form, add

#: Fingerprints are compared to so many decimals. A match is then checked in full.
_DECIMALS = 7
#: The most atoms of one fingerprint that are checked, and the most terms that a check visits.
_MOST_CANDIDATES, _MOST_TERMS = 4, 5000


class KinkTable:
    """Looks atoms up by a fingerprint: their members' values at one point in general position,
    at which every definition holds."""

    def __init__(self, column_count: int) -> None:
        angles = np.random.default_rng(0).uniform(0, 2 * np.pi, column_count)
        self._point: list[complex] = np.exp(1j * angles).tolist()
        self._shift = [0.0] * column_count
        #: By column: its place in the order, and the affine form that it equals.
        self._definitions: dict[int, tuple[int, Form]] = {}
        self._known: dict[Hashable, list[tuple[int, int, list[Form]]]] = defaultdict(list)

    def define(self, column: int, form: Form) -> None:
        self._definitions[column] = len(self._definitions), form
        self._point[column], self._shift[column] = self._fingerprint(form)

    def find(self, column: int, atom: AtomNode) -> Form | None:
        """Return an atom with affine members in terms of an earlier one, or as the member
        that always wins; or else enter it."""
        sign, count = -1 if atom.least else 1, len(atom.members)
        values, shifts = zip(*map(self._fingerprint, atom.members), strict=True)
        centre, middle = sum(values) / count, sum(shifts) / count
        spread = sign * max(abs(value - centre) for value in values)
        if not cmath.isfinite(centre + middle):
            return None
        if abs(spread) <= 10**-_DECIMALS * max(map(abs, values)):
            best = atom.members[int(np.argmax(sign * np.array(shifts)))]
            gaps = [self.expanded(add(dict(best), other, -1)) for other in atom.members]
            if all(gap.keys() <= {ONE} and sign * gap.get(ONE, 0.0) >= 0 for gap in gaps):
                return dict(best)
        if not spread:
            return None
        marks = [
            tuple(round(part / spread, _DECIMALS) for part in (z.real, z.imag, shift - middle))
            for z, shift in zip([value - centre for value in values], shifts, strict=True)
        ]
        members = [atom.members[k] for k in sorted(range(count), key=marks.__getitem__)]
        same = self._known[tuple(sorted(marks))]
        for other, other_sign, theirs in same[-_MOST_CANDIDATES:]:
            base = min(range(count), key=lambda k: len(members[k]) + len(theirs[k]))
            if (ratio := self._ratio(members, theirs, base)) * sign * other_sign > 0:
                return add(add({other: ratio}, theirs[base], -ratio), members[base])
        same.append((column, sign, members))
        return None

    def _fingerprint(self, form: Form) -> tuple[complex, float]:
        value, shift = 0j, 0.0
        for key, weight in form.items():
            if key == ONE:
                shift += weight
            else:
                value += weight * self._point[key]
                shift += weight * self._shift[key]
        return value, shift

    def _ratio(self, ours: list[Form], theirs: list[Form], base: int) -> float:
        """Return the factor from their differences to ours, or 0 if there is none."""
        pairs = [
            (add(dict(one), ours[base], -1), add(dict(other), theirs[base], -1))
            for k, (one, other) in enumerate(zip(ours, theirs, strict=True))
            if k != base
        ]
        return _common_ratio(pairs) or _common_ratio(
            [(self.expanded(one), self.expanded(other)) for one, other in pairs]
        )

    def expanded(self, form: Form) -> Form:
        """Substitute the definitions in place, the outermost first, as far as that is cheap."""
        definitions, visited = self._definitions, 0
        pending = [(-definitions[key][0], key) for key in form if key in definitions]
        heapq.heapify(pending)
        while pending and visited < _MOST_TERMS:
            if (column := heapq.heappop(pending)[1]) in form:
                inner = definitions[column][1]
                add(form, inner, form.pop(column))
                visited += len(inner)
                for key in inner.keys() & definitions.keys():
                    heapq.heappush(pending, (-definitions[key][0], key))
        return form


def _common_ratio(pairs: list[tuple[Form, Form]]) -> float:
    one, other = max(pairs, key=lambda pair: len(pair[1].keys() - {ONE}))
    lead = max(other.keys() - {ONE}, key=lambda key: abs(other[key]), default=None)
    if lead is None or lead not in one:
        return 0.0
    ratio = one[lead] / other[lead]
    return 0.0 if any(add(dict(one), other, -ratio) for one, other in pairs) else ratio
