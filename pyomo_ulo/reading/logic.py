"""Logical constraints as linear rows on binary variables.

Pyomo's transformations for this add components to the model and tie its Boolean variables to
binaries for good, and a solve must leave the model alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import logical_expr as nodes
from pyomo.core.expr.numeric_expr import LinearExpression
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from pyomo_ulo.errors import StructureError
from pyomo_ulo.reading.components import tied_binary
from pyomo_ulo.reading.numbers import finite, rounded_if_fixed
from pyomo_ulo.reading.shapes import CONSTANT, Shapes
from pyomo_ulo.reading.structure import Choice, Part, Row, Structure

_RELATIONS = (EqualityExpression, InequalityExpression, RangedExpression)
_COUNTS = (nodes.AtLeastExpression, nodes.AtMostExpression, nodes.ExactlyExpression)
#: A relation of fixed variables may be missed by this much, plus this share of its sides.
_TOLERANCE, _SHARE = 1e-6, 1e-11


@dataclass(eq=False)
class Logic:
    """Translates one logical constraint into ``rows`` of a ``part``.

    A *flag* is 0, 1, a binary variable or one less such a variable.
    """

    structure: Structure
    shapes: Shapes
    source: Any
    part: Part
    rows: list[Row]
    new_binary: Callable[[], Any]
    #: Adds a relation such as ``x <= 3``, from a source, to a part and a list of its rows.
    add_relation: Callable[[Any, Any, Part, list[Row]], None]

    def __post_init__(self) -> None:
        self._flags: dict[tuple[int, bool], tuple[Any, Any]] = {}
        #: Propositions can nest too deeply for recursion.
        self._pending: list[tuple[Any, bool, Any]] = []

    def translate(self) -> None:
        self._pending.append((self.source.expr, True, 1))
        while self._pending:
            self._require(*self._pending.pop())

    def _flag(self, node: Any, truth: bool) -> Any:
        """Return a flag that can be 1 exactly when the proposition has this truth."""
        while isinstance(node, nodes.NotExpression):
            node, truth = node.arg(0), not truth
        if self._is_leaf(node):
            if isinstance(node, _RELATIONS):
                return int(_may_have(node, truth, self.source))
            value = self._binary(node)
            return value if truth else 1 - value
        if (id(node), truth) not in self._flags:
            self._flags[id(node), truth] = self.new_binary(), node
            self._pending.append((node, truth, self._flags[id(node), truth][0]))
        return self._flags[id(node), truth][0]

    def _require(self, node: Any, truth: bool, when: Any) -> None:
        """Give the proposition this truth wherever the flag ``when`` is 1."""
        if self._is_leaf(node):
            self._at_least(1, [self._flag(node, truth)], when)
        elif isinstance(node, nodes.NotExpression):
            self._pending.append((node.arg(0), not truth, when))
        elif isinstance(node, (nodes.AndExpression, nodes.OrExpression)):
            members = [(arg, truth) for arg in node.args]
            self._junction(members, isinstance(node, nodes.AndExpression) == truth, when)
        elif isinstance(node, nodes.ImplicationExpression):
            self._junction([(node.arg(0), not truth), (node.arg(1), truth)], not truth, when)
        elif isinstance(node, (nodes.EquivalenceExpression, nodes.XorExpression)):
            alike = isinstance(node, nodes.EquivalenceExpression) == truth
            for first in (True, False):
                self._junction([(node.arg(0), first), (node.arg(1), first != alike)], False, when)
        elif isinstance(node, _COUNTS):
            self._count(node, truth, when)
        elif isinstance(node, _RELATIONS) and truth and not _is_strict(node):
            self._conditionally(node, when)
        elif isinstance(node, InequalityExpression) and node.strict and not truth:
            self._conditionally(InequalityExpression(node.args[::-1], False), when)
        elif isinstance(node, _RELATIONS) and truth:
            raise StructureError(
                f"'{self.source.name}' needs the strict inequality '{node}' to hold, which may "
                "leave no optimum. Write it with <= or >= and a margin: x >= 4 in place of x > 3."
            )
        elif isinstance(node, _RELATIONS):
            raise StructureError(
                f"'{self.source.name}' needs the relation '{node}' to fail, which makes a strict "
                "inequality. Write the opposite relation with <= or >=: lor(x <= 3, b) in place "
                "of implies(x >= 3, b)."
            )
        else:
            raise StructureError(
                f"'{self.source.name}' uses '{node.getname()}', which ulo cannot read. Write it "
                "with land, lor, lnot, implies, equivalent, xor, atleast, atmost and exactly."
            )

    def _junction(self, members: list[tuple[Any, bool]], every: bool, when: Any) -> None:
        if every:
            self._pending += [(node, truth, when) for node, truth in members]
        else:
            self._at_least(1, [self._flag(*member) for member in members], when)

    def _count(self, node: Any, truth: bool, when: Any) -> None:
        number, *members = node.args
        if self.shapes.degree(number) == CONSTANT:
            number = finite(number, self.source)
            least, most = -(-number // 1), number // 1
        elif truth or getattr(number, "is_integer", bool)():
            least = most = number
        else:
            raise StructureError(
                f"'{self.source.name}' negates a count against '{number}', which may be "
                "fractional. Give that number an integer variable of its own."
            )
        # Each demand is that so many members, at least, have some truth.
        demands = []
        if not isinstance(node, nodes.AtMostExpression):
            demands.append((least, True) if truth else (len(members) - least + 1, False))
        if not isinstance(node, nodes.AtLeastExpression):
            demands.append((len(members) - most, False) if truth else (most + 1, True))
        conditions = [when] * len(demands)
        if len(demands) == 2 and not truth:
            conditions = [self.new_binary(), self.new_binary()]
            self._at_least(1, conditions, when)
        for (count, wanted), condition in zip(demands, conditions, strict=True):
            self._at_least(count, [self._flag(member, wanted) for member in members], condition)

    def _at_least(self, count: Any, flags: list[Any], when: Any) -> None:
        if count.__class__ in native_types:
            terms = [*((1, flag) for flag in flags), (-count, when)]
            self.rows.append(Row(terms, 0, None, self.source, 0))
        else:
            self._conditionally(count - sum(flags) <= 0, when)

    def _conditionally(self, relation: Any, when: Any) -> None:
        if when.__class__ in native_types:
            self.add_relation(relation, self.source, self.part, self.rows)
            return
        on = Part(self.source, rows=[Row([(1, when)], 1, None, self.source, 0)], indicator=when)
        off = Part(self.source, rows=[Row([(1, when)], None, 0, self.source, 0)])
        self.part.choices.append(Choice(self.source, [True, False], [on, off]))
        self.add_relation(relation, self.source, on, on.rows)

    def _binary(self, leaf: Any) -> Any:
        """Return the number or binary variable that stands for a Boolean."""
        if leaf.__class__ in native_types:
            return int(bool(leaf))
        if not leaf.is_variable_type():
            return int(bool(leaf()))
        if not leaf.is_logical_type():
            raise StructureError(
                f"'{self.source.name}' uses the numeric variable '{leaf.name}' as a proposition. "
                f"Write {leaf.name} >= 1 in its place."
            )
        tied = tied_binary(leaf)
        if leaf.fixed:
            if leaf.value is None:
                raise StructureError(
                    f"Variable '{leaf.name}', used in '{self.source.name}', is fixed but has no "
                    "value. Fix it at True or False, or unfix it."
                )
            if tied is not None and not tied.fixed:
                value, body = int(leaf.value), LinearExpression([tied])
                self.structure.basic.append(Row([(1, body)], value, value, self.source, 0))
            return int(leaf.value)
        booleans = self.structure.booleans
        if id(leaf) not in booleans:
            booleans[id(leaf)] = leaf, self.new_binary() if tied is None else tied
        return rounded_if_fixed(booleans[id(leaf)][1])

    def _is_leaf(self, node: Any) -> bool:
        if node.__class__ in native_types or not node.is_expression_type():
            return True
        return isinstance(node, _RELATIONS) and self.shapes.degree(node) == CONSTANT


def _may_have(relation: Any, truth: bool, source: Any) -> bool:
    """Return whether a relation of constants counts as having this truth. With variables in it,
    it gets the tolerance that it had while they were free."""
    sides = [finite(side, source) for side in relation.args]
    if bool(relation()) == truth or not relation.is_potentially_variable():
        return bool(relation()) == truth
    gaps = [left - right for left, right in pairwise(sides)]
    slack = _TOLERANCE + _SHARE * max(map(abs, sides))
    if isinstance(relation, EqualityExpression):
        return truth and abs(gaps[0]) <= slack
    strict = relation.strict if isinstance(relation.strict, tuple) else (relation.strict,)
    pairs = list(zip(gaps, strict, strict=True))
    if truth:
        return all(gap < 0 if is_strict else gap <= slack for gap, is_strict in pairs)
    return any(is_strict and gap >= -slack for gap, is_strict in pairs)


def _is_strict(relation: Any) -> bool:
    strict = getattr(relation, "strict", False)
    return any(strict) if isinstance(strict, tuple) else bool(strict)
