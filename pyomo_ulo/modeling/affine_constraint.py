"""``AffineConstraint``: an indexed constraint that is kept as arrays."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint, SetOf, SortComponents
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint
from pyomo.core.base.indexed_component import normalize_index
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression

from pyomo_ulo.arrays import Indices
from pyomo_ulo.modeling.array_input import ArrayInput
from pyomo_ulo.pyomo_private import use_member_class
from pyomo_ulo.reading.batches import Batch, Bounded, KeptAsArrays
from pyomo_ulo.reading.vectors import Changeable


@dataclass(eq=False)
class _Statement:
    """The arrays from which the members are written. Pickles name it."""

    batch: Batch
    lower: Changeable
    upper: Changeable

    def relation(self, position: int) -> Any:
        body = self.batch.member(position)
        lower, upper = self.lower.entry(position), self.upper.entry(position)
        if lower is upper or (type(lower) is type(upper) is float and lower == upper):
            return EqualityExpression((body, upper))
        floored, capped = (type(b) is not float or math.isfinite(b) for b in (lower, upper))
        if floored and capped:
            return RangedExpression((lower, body, upper), False)
        if not (floored or capped):
            return Constraint.Feasible  # gdp.bigm would take an infinite bound for a number
        return InequalityExpression((lower, body) if floored else (body, upper), False)


class AffineRow(ConstraintData):
    """A member of an ``AffineConstraint``. Its expression is written on first use."""

    __slots__ = ("is_edited", "unwritten")
    is_edited: bool
    unwritten: tuple[_Statement, int] | None

    @property
    def expr(self) -> Any:
        self._write()
        return super().expr

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> Any:
        self._write()
        return super().to_bounded_expression(evaluate_bounds)

    def set_value(self, expr: Any) -> None:
        super().set_value(expr)
        self.is_edited, self.unwritten = True, None

    def _write(self) -> None:
        if self.unwritten is not None:
            statement, position = self.unwritten
            super().set_value(statement.relation(position))
            self.unwritten = None


class AffineConstraint(KeptAsArrays, IndexedConstraint):
    """The constraints ``lower <= matrix @ variables <= upper``, one member a row.

    The matrix is a NumPy array, a SciPy sparse array or a DataFrame, whose index gives the
    members' labels; else they count from 0. The variables are an indexed ``Var`` or a sequence
    of variables. A bound is None, one number or one for each row, and may hold mutable Params.
    All data is copied.

    It is an indexed ``Constraint`` whose members are made when they are asked for. ``ulo``
    reads the arrays instead.
    """

    def __init__(
        self, matrix: Any, variables: Any, lower: Any = None, upper: Any = None, **kwds: Any
    ) -> None:
        if unknown := kwds.keys() - {"name", "doc"}:
            raise TypeError(f"AffineConstraint() takes no argument '{min(unknown)}'.")
        if lower is None and upper is None:
            raise ValueError("AffineConstraint() needs 'lower', 'upper' or both.")
        given = ArrayInput("AffineConstraint()", matrix, variables)
        self._statement = _Statement(
            given.batch(np.zeros(len(given.labels))),
            given.vector("lower", lower, -math.inf),
            given.vector("upper", upper, math.inf),
        )
        self._labels = given.labels
        #: By position: the members that exist as objects, and whether a row was not deleted.
        self._made: dict[int, Any] = {}
        self._present = np.ones(len(given.labels), bool)
        self._unmade_are_active = True
        super().__init__(SetOf(given.labels), **kwds)

    def active_rows(self, apart: Container[int]) -> tuple[Bounded, list[Any]]:
        chosen, edited = self._present & self._unmade_are_active, []
        for position, member in self._made.items():
            plain = not getattr(member, "is_edited", True) and id(member) not in apart
            chosen[position] = member.active and plain
            if member.active and not chosen[position]:
                edited.append(member)
        statement, positions = self._statement, np.flatnonzero(chosen)
        lower, upper = statement.lower.now()[positions], statement.upper.now()[positions]
        members = _MadeOnDemand(self, positions)
        return Bounded(statement.batch.take(positions), lower, upper, members), edited

    def member_at(self, position: int) -> Any:
        if (member := self._made.get(position)) is None:
            member = super().__setitem__(self._labels[position], Constraint.Feasible)
            if isinstance(member, AffineRow):
                member.is_edited, member.unwritten = False, (self._statement, position)
            else:  # Pyomo no longer makes members of our class, so edits cannot be noticed
                member.set_value(self._statement.relation(position))
            if not self._unmade_are_active:
                member.deactivate()
            self._made[position] = member
        return member

    def __len__(self) -> int:
        return int(np.count_nonzero(self._present))

    def __contains__(self, index: Any) -> bool:
        position = self._labels.find(index)
        return position is not None and bool(self._present[position])

    def __getitem__(self, index: Any) -> Any:
        position = self._position(index)
        if position is not None and self._present[position] and self.is_constructed():
            return self.member_at(position)
        return super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> Any:
        position = self._position(index)
        if position is not None and self._present[position]:
            self.member_at(position)
        member = super().__setitem__(index, value)
        if position is not None and member is not None:
            self._made[position], self._present[position] = member, True
        return member

    def __delitem__(self, index: Any) -> None:
        position = self._position(index)
        if position is not None and self._present[position]:
            self.member_at(position)
        super().__delitem__(index)
        if position is not None:
            del self._made[position]
            self._present[position] = False

    def keys(self, sort: Any = SortComponents.UNSORTED, **_: Any) -> Iterator[Any]:
        in_order = SortComponents.SORTED_INDICES in SortComponents(sort)
        return filter(
            self.__contains__, self.index_set().sorted_iter() if in_order else self._labels
        )

    def activate(self) -> None:
        ActiveComponent.activate(self)
        self._unmade_are_active = True
        for member in self._made.values():
            member.activate()

    def deactivate(self) -> None:
        ActiveComponent.deactivate(self)
        self._unmade_are_active = False
        for member in self._made.values():
            member.deactivate()

    def clear(self) -> None:
        super().clear()
        self._made, self._present[:] = {}, False

    def to_dense_data(self) -> None:
        for position in np.flatnonzero(self._present).tolist():
            self.member_at(position)

    def display(self, prefix: str = "", ostream: Any = None) -> None:
        self.to_dense_data()
        super().display(prefix, ostream)

    def _position(self, index: Any) -> int | None:
        position = self._labels.find(index)
        return self._labels.find(normalize_index(index)) if position is None else position


use_member_class(AffineConstraint, AffineRow)


@dataclass(eq=False)
class _MadeOnDemand(Sequence[Any]):
    """Some members of an ``AffineConstraint``, each made when it is asked for."""

    component: AffineConstraint
    positions: Indices

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, (np.ndarray, slice)):
            return _MadeOnDemand(self.component, self.positions[k])
        return self.component.member_at(int(self.positions[k]))
