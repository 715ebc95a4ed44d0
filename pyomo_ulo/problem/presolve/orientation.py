"""Turn a normalised graph into one whose every atom is pushed down, ready to be stated."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

from pyomo_ulo.problem.presolve.directions import BOTH, DOWN, UP
from pyomo_ulo.problem.presolve.graph import (
    ONE,
    AtomGraph,
    AtomNode,
    Form,
    Relation,
    add,
    scaled,
    substituted,
)

#: An ``abs`` of fewer terms keeps its two rows, which are no larger than one with two more columns.
_FEWEST_TERMS = 4
#: A definition with squares is substituted up to so many terms.
_MOST_TERMS = 200


class Orientation:
    """``graph`` has the atoms that matter, some negated, and the definitions as relations."""

    def __init__(
        self, normal: AtomGraph, directions: dict[int, int], bounded: set[int], *, one_row: bool
    ) -> None:
        """``bounded`` are the defined columns whose bounds restrict them. With ``one_row``, an
        ``abs`` or its like is stated as ``argument == plus - minus``."""
        self._normal, self.one_row = normal, one_row
        graph = AtomGraph(normal.lower.copy(), normal.upper.copy(), curves=normal.curves)
        self.graph = graph
        #: The minima that are pushed both ways, and the atoms that an equation states in full.
        self.two_sided: set[int] = set()
        self.rowless: set[int] = set()
        #: The defined columns that stay.
        self.defined: list[int] = []
        self._replaced: dict[int, Form] = {}
        live = {column: atom for column, atom in normal.atoms.items() if directions[column]}
        self._inlined = self._substitutable(live, directions) - bounded if normal.curves else set()
        for column, atom in live.items():
            if atom.is_definition:
                self._add_definition(column, atom, directions[column])
            else:
                self._add_atom(column, atom, directions[column])
        graph.objective = substituted(normal.objective, self._replaced)
        graph.relations += [
            replace(each, form=substituted(each.form, self._replaced)) for each in normal.relations
        ]

    def _substitutable(self, live: dict[int, AtomNode], directions: dict[int, int]) -> set[int]:
        """Return the definitions with squares that can go where they are used, as in a minimised
        ``loss == square``. A function has at most one norm, with no squares, and one tape."""
        normal = self._normal
        forms = [normal.objective, *(each.form for each in normal.relations)]
        forms += [f for c, atom in live.items() for f in _pushed_forms(atom, directions[c])]
        uses = Counter(key for form in forms for key in form)

        def is_special(form: Form) -> bool:
            curves = [normal.curve(key) for key in form if key < ONE]
            return any(curve.is_norm or curve.tape is not None for curve in curves)

        barred = {key for form in filter(is_special, forms) for key in form}
        barred.update(column for curve in normal.curves for column in curve.columns())
        return {
            column
            for column, atom in live.items()
            if atom.reverse is not None and directions[column] != BOTH and uses[column] == 1
            if column not in barred and not is_special(_pushed_forms(atom, directions[column])[0])
        }

    def _add_definition(self, column: int, atom: AtomNode, way: int) -> None:
        forms = [substituted(form, self._replaced) for form in _pushed_forms(atom, way)]
        if column in self._inlined and len(forms[0]) <= _MOST_TERMS:
            self._replaced[column] = forms[0]
            return
        self.defined.append(column)
        relations = self.graph.relations
        if way == BOTH and atom.reverse is None:
            relations.append(Relation(forms[0] | {column: -1.0}, 0.0, 0.0, atom.origin))
            return
        for sign, side, form in ((1, DOWN, forms[0]), (-1, UP, forms[-1])):
            if way & side:
                excess = scaled(form | {column: -1.0}, sign)
                relations.append(Relation(excess, -math.inf, 0.0, atom.origin))

    def _add_atom(self, column: int, atom: AtomNode, way: int) -> None:
        members = [substituted(member, self._replaced) for member in atom.members]
        members = members[:1] if members == members[:1] * 2 else members
        atom = replace(atom, members=members)
        sign = -1.0 if way == UP or (way == BOTH and not atom.least) else 1.0
        if sign < 0:
            atom.members, atom.least = [scaled(each, -1) for each in members], not atom.least
            self._replaced[column] = {column: -1.0}
        if way == BOTH:
            self.two_sided.add(column)
        elif self.one_row and not (atom.least or atom.lazy) and (form := self._in_one_row(atom)):
            self._replaced[column] = scaled(form, sign)
            return
        self.graph.atoms[column] = atom

    def _in_one_row(self, atom: AtomNode) -> Form | None:
        """``max(e + c, -r * e + c)`` is ``plus + r * minus + c``, where ``e == plus - minus``."""
        if len(atom.members) != 2 or len(atom.members[0]) < _FEWEST_TERMS:
            return None
        first, second = atom.members
        lead = max(first)
        if min(first) < ONE or (ratio := -second.get(lead, 0.0) / first[lead]) <= 0:
            return None
        if not (rest := add(dict(second), first, ratio)).keys() <= {ONE}:
            return None
        level = rest.get(ONE, 0.0) / (1 + ratio)
        argument = add(dict(first), {ONE: -level} if level else {})
        plus, minus = self.graph.new_column(), self.graph.new_column()
        for column, member in ((plus, argument), (minus, scaled(argument, -1))):
            self.graph.atoms[column] = replace(atom, members=[member, {}])
            self.rowless.add(column)
        equation = argument | {plus: -1.0, minus: 1.0}
        self.graph.relations.append(Relation(equation, 0.0, 0.0, atom.origin))
        return {plus: 1.0, minus: ratio} | ({ONE: level} if level else {})


def _pushed_forms(atom: AtomNode, way: int) -> list[Form]:
    if atom.reverse is None or way == DOWN:
        return atom.members
    return [atom.reverse] if way == UP else [*atom.members, atom.reverse]
