"""The normal form: constraints and an objective over a graph of minima, maxima and definitions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo_ulo.problem.tape import Tape

#: A sum, by the column of each term. The key ``ONE`` holds the constant, and a lower one a curve.
Form = dict[int, float]
ONE = -1
#: What is left of two terms that cancel to this share is rounding.
CANCELLED = 2.0**-44


def add(into: Form, form: Form, weight: float = 1.0) -> Form:
    """Add a multiple of a form in place."""
    for key, value in form.items():
        value *= weight
        if (old := into.get(key)) is None:
            into[key] = value
        elif abs(old + value) <= CANCELLED * abs(value):
            del into[key]
        else:
            into[key] = old + value
    return into


def scaled(form: Form, weight: float) -> Form:
    return {key: weight * value for key, value in form.items()}


def substituted(form: Form, replacements: dict[int, Form]) -> Form:
    if not (found := form.keys() & replacements.keys()):
        return form
    result = {key: value for key, value in form.items() if key not in found}
    for key in sorted(found):
        add(result, replacements[key], form[key])
    return result


def without_common(members: list[Form]) -> tuple[Form, list[Form]]:
    """Return the linear terms that all members share, and what is left of the members."""
    common = {key: value for key, value in members[0].items() if key >= 0}
    for member in members[1:]:
        common = {
            key: value
            for key, value in common.items()
            if abs(member.get(key, 0.0) - value) <= CANCELLED * abs(value)
        }
    if not common:
        return common, members
    return common, [{k: v for k, v in member.items() if k not in common} for member in members]


@dataclass(eq=False, slots=True)
class Curve:
    """A sum of squares or the root of one, plus a general function."""

    residuals: list[Form]
    is_norm: bool
    tape: Tape | None

    def columns(self) -> Iterator[int]:
        yield from (key for residual in self.residuals for key in residual if key >= 0)
        yield from () if self.tape is None else self.tape.columns.values()


@dataclass(eq=False, slots=True)
class AtomNode:
    """A column that equals the largest of some members, or the least.

    With one member it is a *definition*: a column of the model's that an equation gives.
    """

    members: list[Form]
    least: bool = False
    #: The row of the written problem that it stems from; -1 for the objective.
    origin: int = -1
    lazy: bool = False
    #: Squares can only be pushed down. So a definition that holds some has a second form of
    #: the same value, for when it is pushed up.
    reverse: Form | None = None

    @property
    def is_definition(self) -> bool:
        return len(self.members) == 1


@dataclass(eq=False, slots=True)
class Relation:
    """``lower <= form <= upper``, in the pieces that contain a part of the written problem."""

    form: Form
    lower: float
    upper: float
    origin: int
    part: int = 0
    lazy: bool = False


@dataclass(eq=False)
class AtomGraph:
    """Columns are numbered as in the written problem, and those of further atoms follow."""

    lower: list[float]
    upper: list[float]
    objective: Form = field(default_factory=dict)
    relations: list[Relation] = field(default_factory=list)
    #: By column. Once the graph is normalised, each depends only on those before it.
    atoms: dict[int, AtomNode] = field(default_factory=dict)
    curves: list[Curve] = field(default_factory=list)
    #: The atoms with a curve in or below their members. They must be pushed as they were written.
    curved: set[int] = field(default_factory=set)

    def new_column(self) -> int:
        self.lower.append(-math.inf)
        self.upper.append(math.inf)
        return len(self.lower) - 1

    def add_atom(self, atom: AtomNode, column: int | None = None) -> int:
        column = self.new_column() if column is None else column
        self.atoms[column] = atom
        if not atom.is_definition and any(map(self.is_curved, atom.members)):
            self.curved.add(column)
        return column

    def add_curve(self, curve: Curve) -> int:
        self.curves.append(curve)
        return ONE - len(self.curves)

    def curve(self, key: int) -> Curve:
        return self.curves[ONE - 1 - key]

    def is_curved(self, form: Form) -> bool:
        return bool(self.curves) and (
            min(form, default=0) < ONE or not self.curved.isdisjoint(form)
        )

    def has_tape(self, form: Form) -> bool:
        """Return whether a general function occurs in a form, or in its minima and maxima."""
        pending, seen = [form] if self.is_curved(form) else [], set[int]()
        for each in pending:
            for key in each.keys() - seen:
                seen.add(key)
                if key < ONE and self.curve(key).tape is not None:
                    return True
                pending += self.atoms[key].members if key in self.curved else []
        return False

    def columns(self, forms: Iterable[Form]) -> set[int]:
        """Return the columns of some forms, those inside their curves too."""
        found: set[int] = set().union(*forms)
        found.discard(ONE)
        for key in [key for key in found if key < ONE] if self.curves else ():
            found.remove(key)
            found.update(self.curve(key).columns())
        return found

    def value(self, form: Form, point: Any) -> float:
        total = 0.0
        for key, weight in form.items():
            if key >= ONE:
                total += weight if key == ONE else weight * point[key]
                continue
            curve = self.curve(key)
            squares = sum(self.value(residual, point) ** 2 for residual in curve.residuals)
            total += weight * (math.sqrt(squares) if curve.is_norm else squares)
            total += 0.0 if curve.tape is None else weight * curve.tape(point)
        return total
