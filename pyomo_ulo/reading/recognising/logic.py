"""Logical constraints and conditions as linear rows on binary variables.

Pyomo's transformations for this add components to the model and tie its Boolean variables to
binaries for good, and a solve must leave the model alone.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import logical_expr as nodes
from pyomo.core.expr.numeric_expr import LinearExpression
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    NotEqualExpression,
    RangedExpression,
)

from pyomo_ulo.atoms.atom import Writer
from pyomo_ulo.errors import StructureError
from pyomo_ulo.reading.components import tied_binary
from pyomo_ulo.reading.expressions.numbers import finite, rounded_if_fixed
from pyomo_ulo.reading.structure import Choice, Part, Row, Structure

_RELATIONS = (EqualityExpression, InequalityExpression, RangedExpression)
_COUNTS = (nodes.AtLeastExpression, nodes.AtMostExpression, nodes.ExactlyExpression)
#: A relation of fixed variables may be missed by this much, plus this share of its sides.
_TOLERANCE, _SHARE = 1e-6, 1e-11


class _Logic:
    """Takes propositions apart, down to their Booleans and their relations.

    A *flag* is 0, 1, a binary variable or one less such a variable.
    """

    def __init__(self, writer: Writer, structure: Structure, source: Any) -> None:
        self._writer, self._structure, self._source = writer, structure, source
        #: Propositions can nest too deeply for recursion.
        self._pending: list[tuple[Any, bool, Any]] = []

    def _compound_flag(self, node: Any, truth: bool) -> Any:
        raise NotImplementedError

    def _relation(self, node: Any, truth: bool, when: Any) -> None:
        raise NotImplementedError

    def _may_have(self, relation: Any, truth: bool) -> bool:
        """Return whether a relation of constants counts as having this truth."""
        for side in relation.args:
            finite(side, self._source)
        return bool(relation()) == truth

    def _finish(self) -> None:
        while self._pending:
            self._require(*self._pending.pop())

    def _flag(self, node: Any, truth: bool) -> Any:
        """Return a flag that can be 1 exactly when the proposition has this truth."""
        while isinstance(node, nodes.NotExpression):
            node, truth = node.arg(0), not truth
        if not self._is_leaf(node):
            return self._compound_flag(node, truth)
        if isinstance(node, _RELATIONS):
            return int(self._may_have(node, truth))
        return self._binary(node) if truth else 1 - self._binary(node)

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
        elif isinstance(node, _RELATIONS):
            self._relation(node, truth, when)
        elif isinstance(node, (NotEqualExpression, nodes.AllDifferentExpression)) and all(
            arg.__class__ in native_types or arg.is_numeric_type() for arg in node.args
        ):
            pairs = map(EqualityExpression, combinations(node.args, 2))
            self._junction([(pair, not truth) for pair in pairs], truth, when)
        else:
            raise StructureError(
                f"'{self._source.name}' uses '{node.getname()}', which ulo cannot read. Write it "
                "with land, lor, lnot, implies, equivalent, xor, atleast, atmost and exactly."
            )

    def _junction(self, members: list[tuple[Any, bool]], every: bool, when: Any) -> None:
        if every:
            self._pending += [(node, truth, when) for node, truth in members]
        else:
            self._at_least(1, [self._flag(*member) for member in members], when)

    def _count(self, node: Any, truth: bool, when: Any) -> None:
        number, *members = node.args
        if self._writer.shapes.is_constant(number):
            number = finite(number, self._source)
            least, most = -(-number // 1), number // 1
        elif truth or getattr(number, "is_integer", bool)():
            least = most = number
        else:
            raise StructureError(
                f"'{self._source.name}' negates a count against '{number}', which may be "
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
            conditions = [self._new_binary(), self._new_binary()]
            self._at_least(1, conditions, when)
        for (count, wanted), condition in zip(demands, conditions, strict=True):
            self._at_least(count, [self._flag(member, wanted) for member in members], condition)

    def _at_least(self, count: Any, flags: list[Any], when: Any) -> None:
        if count.__class__ in native_types:
            self._writer.at_most(count * when, sum(flags))
        else:
            self._relation(InequalityExpression((count - sum(flags), 0), False), True, when)

    def _new_binary(self) -> Any:
        return self._writer.variable(0, 1, integer=True)

    def _is_leaf(self, node: Any) -> bool:
        if node.__class__ in native_types or not node.is_expression_type():
            return True
        return isinstance(node, _RELATIONS) and self._writer.shapes.is_constant(node)

    def _binary(self, leaf: Any) -> Any:
        """Return the number or binary variable that stands for a Boolean."""
        if leaf.__class__ in native_types or not leaf.is_variable_type():
            return int(bool(leaf if leaf.__class__ in native_types else leaf()))
        if not leaf.is_logical_type():
            raise StructureError(
                f"'{self._source.name}' uses the numeric variable '{leaf.name}' as a proposition. "
                f"Write {leaf.name} >= 1 in its place."
            )
        tied = tied_binary(leaf)
        if leaf.fixed:
            if leaf.value is None:
                raise StructureError(
                    f"Variable '{leaf.name}', used in '{self._source.name}', is fixed but has no "
                    "value. Fix it at True or False, or unfix it."
                )
            if tied is not None and not tied.fixed:
                value, body = int(leaf.value), LinearExpression([tied])
                self._structure.basic.append(Row([(1, body)], value, value, self._source, 0))
            return int(leaf.value)
        booleans = self._structure.booleans
        if id(leaf) not in booleans:
            booleans[id(leaf)] = leaf, self._new_binary() if tied is None else tied
        return rounded_if_fixed(booleans[id(leaf)][1])


class Conditions(_Logic):
    """The truths of the conditions in ``Expr_if`` and ``count_if``, which have no tolerance."""

    def truth(self, node: Any, sign: int) -> Any:
        """Return a flag that is at least (1), at most (-1) or exactly (0) a node's truth."""
        if node.__class__ not in native_types and node.is_numeric_type():
            if node.is_variable_type() and node.is_binary() and not node.fixed:
                return node
            node = nodes.NotExpression((EqualityExpression((node, 0)),))
        flags = [self._flag(node, True)] if sign <= 0 else []
        flags += [1 - self._flag(node, False)] if sign >= 0 else []
        self._finish()
        return flags[0]

    def _compound_flag(self, node: Any, truth: bool) -> Any:
        writer = self._writer
        if isinstance(node, InequalityExpression):
            left, right = node.args[:: -1 if node.strict else 1]
            is_closed = truth != bool(node.strict)
            key = "step", writer.key(left - right, scaled=True)
            holds = writer.stand_in(key, InequalityExpression((left, right), False))
            if is_closed:
                writer.switch(holds)[0].jump(left, right, strict=False)
            else:
                writer.switch(holds)[1].jump(right, left, strict=True)
            return holds if is_closed else 1 - holds
        holds = writer.stand_in(("truth", id(node)), node)
        flag = holds if truth else 1 - holds
        if writer.is_new("truth", id(node), truth):
            self._pending.append((node, truth, flag))
        return flag

    def _relation(self, node: Any, truth: bool, when: Any) -> None:
        if isinstance(node, InequalityExpression):
            self._at_least(1, [self._flag(node, truth)], when)
        else:
            self._junction([(each, truth) for each in _inequalities(node)], truth, when)


class Rule(_Logic):
    """One logical constraint. A relation that it only needs to hold is a constraint under a
    labelled choice. If it needs an open side of any, all of its relations are conditions."""

    def __init__(self, writer: Writer, structure: Structure, source: Any) -> None:
        super().__init__(writer, structure, source)
        self._flags: dict[tuple[int, bool], tuple[Any, Any]] = {}
        self._relations: list[tuple[Any, bool, Any]] = []

    def add(self, part: Part, rows: list[Row], add_relation: Callable[..., None]) -> None:
        """``add_relation`` takes a relation, its source, a part and a list of the part's rows."""
        source = self._source
        self._pending.append((source.expr, True, 1))
        self._finish()
        closed = [_closed(node, truth) for node, truth, _ in self._relations]
        is_open = any(relation is None for relation in closed)
        for (node, truth, when), relation in zip(self._relations, closed, strict=True):
            if is_open:
                flag = self._writer.truth(node, -1 if truth else 1)
                self._at_least(1, [flag if truth else 1 - flag], when)
            elif when.__class__ in native_types:
                add_relation(relation, source, part, rows)
            else:
                on = Part(source, rows=[Row([(1, when)], 1, None, source, 0)], indicator=when)
                off = Part(source, rows=[Row([(1, when)], None, 0, source, 0)])
                part.choices.append(Choice(source, [True, False], [on, off]))
                add_relation(relation, source, on, on.rows)

    def _compound_flag(self, node: Any, truth: bool) -> Any:
        if (id(node), truth) not in self._flags:
            self._flags[id(node), truth] = self._new_binary(), node
            self._pending.append((node, truth, self._flags[id(node), truth][0]))
        return self._flags[id(node), truth][0]

    def _relation(self, node: Any, truth: bool, when: Any) -> None:
        self._relations.append((node, truth, when))

    def _may_have(self, relation: Any, truth: bool) -> bool:
        """With variables in it, a closed side keeps the tolerance that it had while they were
        free."""
        if (
            exactly := super()._may_have(relation, truth)
        ) or not relation.is_potentially_variable():
            return exactly
        found = []
        for each in _inequalities(relation):
            left, right = (finite(side, self._source) for side in each.args)
            is_near = abs(left - right) <= _TOLERANCE + _SHARE * abs(left)
            found.append(each() == truth or (is_near and each.strict != truth))
        return all(found) if truth else any(found)


def _inequalities(relation: Any) -> list[Any]:
    """Return the inequalities that make up a relation."""
    if isinstance(relation, EqualityExpression):
        return [InequalityExpression(relation.args[::way], False) for way in (1, -1)]
    strict = relation.strict if isinstance(relation.strict, tuple) else [relation.strict]
    return list(map(InequalityExpression, pairwise(relation.args), map(bool, strict)))


def _closed(relation: Any, truth: bool) -> Any:
    """Return a relation with no open side that holds where one has this truth, or None."""
    if truth:
        return None if any(each.strict for each in _inequalities(relation)) else relation
    is_strict = isinstance(relation, InequalityExpression) and relation.strict
    return InequalityExpression(relation.args[::-1], False) if is_strict else None
