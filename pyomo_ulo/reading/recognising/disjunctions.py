"""Disjunctions as choices, and their indicator variables as rows where something uses them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Container, Hashable
from dataclasses import dataclass
from typing import Any

from pyomo_ulo.errors import StructureError
from pyomo_ulo.reading.components import disjunctions_in
from pyomo_ulo.reading.expressions.numbers import finite, rounded_if_fixed
from pyomo_ulo.reading.structure import Choice, Part, Row, Structure


@dataclass(eq=False)
class DisjunctionReader:
    """A Disjunction whose indicators nothing uses needs no integer variable.

    Otherwise its indicators are variables that add up to 1. As in Pyomo's transformations, a nested
    Disjunction counts only while the disjunct around it holds: otherwise its indicators are free.
    """

    structure: Structure
    #: All that are in the model.
    disjunctions: list[Any]
    #: Returns those among some ids of variables that occur in the model's expressions.
    used_among: Callable[[set[int]], Container[int]]
    #: Reads a disjunct's constraints into a part.
    fill: Callable[[Any, Part], None]
    #: Whether to read the disjuncts that the indicators rule out, too.
    every_disjunct: bool

    def __post_init__(self) -> None:
        disjuncts = [disjunct for each in self.disjunctions for disjunct in each.disjuncts]
        self._listings = Counter(map(id, disjuncts))
        indicators = {id(disjunct.binary_indicator_var) for disjunct in disjuncts}
        self._used = self.used_among(indicators) if indicators else ()
        self._switched: set[tuple[int, Part]] = set()

    def add(self, disjunction: Any, part: Part) -> None:
        """Add a Disjunction to the part of the disjunct around it, or to the root."""
        disjuncts = list(disjunction.disjuncts)
        self.structure.disjuncts += disjuncts
        states = [self._state(disjunct) for disjunct in disjuncts]
        needs_variables = self._needs_variables(disjunction, part)
        if needs_variables:
            terms = [(1, self._flag(disjunct)) for disjunct in disjuncts]
            self._add_row(part, Row(terms, 1, 1 if disjunction.xor else None, disjunction, 0))
            shared = any(self._listings[id(disjunct)] > 1 for disjunct in disjuncts)
            if shared or not disjunction.xor or any(map(_was_transformed, disjuncts)):
                for disjunct in disjuncts:
                    self._add_switch(disjunct, part)
                return
        choice = Choice(disjunction, [], [])
        part.choices.append(choice)
        forced = states.count(True)
        for disjunct, state, label in zip(
            disjuncts, states, disjunct_labels(disjunction), strict=True
        ):
            if state is False or forced > bool(state):
                self._exclude(disjunct, part, with_row=needs_variables)
                continue
            choice.labels.append(label)
            choice.options.append(self._option(disjunct, part, with_row=needs_variables))
        if not choice.options:
            choice.labels.append(None)
            choice.options.append(Part(disjunction, rows=[Row([(1, 0)], 1, None, disjunction, 0)]))

    def _add_row(self, part: Part, row: Row) -> None:
        (self.structure.basic if part is self.structure.root else part.rows).append(row)

    def _option(self, disjunct: Any, holder: Part, *, with_row: bool) -> Part:
        part, indicator = Part(disjunct), disjunct.binary_indicator_var
        if with_row:
            part.rows.append(Row([(1, self._flag(disjunct))], 1, None, disjunct, 0))
            if holder is self.structure.root and not indicator.fixed:
                part.indicator = indicator
        for inner in disjunctions_in(disjunct):
            self.add(inner, part)
        self.fill(disjunct, part)
        return part

    def _exclude(self, disjunct: Any, holder: Part, *, with_row: bool) -> None:
        if with_row:
            self._add_row(holder, Row([(1, self._flag(disjunct))], None, 0, disjunct, 0))
        inside = [disjunct]
        for block in inside:
            inside += [each for inner in disjunctions_in(block) for each in inner.disjuncts]
        self.structure.disjuncts += [each for each in inside[1:] if not self._state(each)]

    def _add_switch(self, disjunct: Any, holder: Part) -> None:
        """Let a disjunct be on or off by itself; the rows on the indicators say which must be."""
        if (id(disjunct), holder) in self._switched or _was_transformed(disjunct):
            return
        self._switched.add((id(disjunct), holder))
        if self._state(disjunct) is False:
            self._exclude(disjunct, holder, with_row=True)
            return
        off = Part(disjunct.binary_indicator_var)
        off.rows.append(Row([(1, self._flag(disjunct))], None, 0, disjunct, 0))
        choice = Choice(disjunct, [True, False], [])
        holder.choices.append(choice)
        choice.options += [self._option(disjunct, holder, with_row=True), off]

    def _needs_variables(self, disjunction: Any, holder: Part) -> bool:
        forced = [self._state(disjunct) for disjunct in disjunction.disjuncts].count(True)
        # An inner indicator keeps to its bounds even where its Disjunction does not count.
        return forced > (holder is self.structure.root) or any(
            self._is_used(disjunct)
            or self._listings[id(disjunct)] > 1
            or _was_transformed(disjunct)
            for disjunct in disjunction.disjuncts
        )

    def _state(self, disjunct: Any) -> bool | None:
        return None if self.every_disjunct and disjunct.active else _indicated(disjunct)

    def _flag(self, disjunct: Any) -> Any:
        binary = disjunct.binary_indicator_var
        return binary if self.every_disjunct else rounded_if_fixed(binary)

    def _is_used(self, disjunct: Any) -> bool:
        binary = disjunct.binary_indicator_var
        return id(binary) in self._used and not binary.fixed


def disjunct_labels(disjunction: Any) -> list[Hashable]:
    """Return their indices if the disjuncts stem from one indexed component; else their names."""
    owners = [disjunct.parent_component() for disjunct in disjunction.disjuncts]
    indexed = all(owner is owners[0] and owner.is_indexed() for owner in owners)
    return [each.index() if indexed else each.name for each in disjunction.disjuncts]


def _was_transformed(disjunct: Any) -> bool:
    """Its constraints are then in the model already, tied to its indicator."""
    return not disjunct.active and disjunct.transformation_block is not None


def _indicated(disjunct: Any) -> bool | None:
    """Return whether a disjunct must hold or must not, by its indicator; None if it is open."""
    indicator = disjunct.binary_indicator_var
    if indicator.fixed:
        lower = upper = finite(rounded_if_fixed(indicator), indicator)
    else:
        lower, upper = (finite(b, indicator) for b in (indicator.lower, indicator.upper))
    if not (disjunct.active or _was_transformed(disjunct)):
        if lower > 0:
            raise StructureError(
                f"Disjunct '{disjunct.name}' is deactivated, but its indicator must be true. "
                "Activate the Disjunct, or fix its indicator_var at False."
            )
        return False
    return True if lower > 0 else False if upper < 1 else None
