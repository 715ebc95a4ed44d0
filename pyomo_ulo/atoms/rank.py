"""The k-th smallest or largest of some members, and the sum of the k smallest or largest."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar

import numpy as np
from pyomo.common.numeric_types import native_types, value
from pyomo.core.expr.numeric_expr import NumericExpression, SumExpression

from pyomo_ulo.arrays import Floats
from pyomo_ulo.atoms.atom import Atom, Interval, Writer
from pyomo_ulo.atoms.extremum import UnlabelledMax, UnlabelledMin
from pyomo_ulo.errors import StructureError
from pyomo_ulo.pyomo_private import OwnOperation, OwnText


class RankExpression(OwnOperation, OwnText, NumericExpression):
    """A node whose arguments are its members, and then k."""

    __slots__ = ("arguments", "is_sum", "labels", "order")
    PRECEDENCE: ClassVar[Any] = None

    def __init__(
        self, arguments: Sequence[Any], labels: Sequence[Hashable], order: int, *, is_sum: bool
    ) -> None:
        """``order`` is 1 to count from the smallest, and -1 to count from the largest."""
        self.arguments, self.labels = tuple(arguments), labels
        self.order, self.is_sum = order, is_sum

    @property
    def args(self) -> tuple[Any, ...]:
        return self.arguments

    def nargs(self) -> int:
        return len(self.arguments)

    def getname(self, *args: Any, **kwds: Any) -> str:
        return ("sum" if self.is_sum else "kth") + ("_smallest" if self.order > 0 else "_largest")

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return RankExpression(args, self.labels, self.order, is_sum=self.is_sum)

    def text(self, arguments: Sequence[str]) -> str:
        return f"{self.getname()}([{', '.join(arguments[:-1])}], {arguments[-1]})"

    def operate(self, values: Sequence[Any]) -> float:
        numbers = np.array(list(map(float, values)))
        return float(np.sum(numbers[self.deciding(numbers)]))

    def deciding(self, values: Floats) -> int | list[int]:
        """Return the place of the k-th member, or those of the k, given the arguments' values."""
        places = np.argsort(self.order * values[:-1], kind="stable")[: self.checked(values[-1])]
        return list(places.tolist()) if self.is_sum else int(places[-1])

    def checked(self, k: Any) -> int:
        """Return the value of k as an integer, or say what is wrong with it."""
        count, given = len(self.labels), self.arguments[-1]
        if k is not None and 1 <= k <= count and k == int(k):
            return int(k)
        shown = "has no value" if k is None or k != k else f"is {k:g}"
        raise StructureError(
            f"The k of {self.getname()}(){'' if given.__class__ in native_types else f', {given},'}"
            f" {shown}. It must be a whole number from 1 to {count}, the number of members."
        )


class RankAtom(Atom):
    """It rises with every member. A sum of the k largest is convex, and the others need a binary
    for each member, which says whether that is among the k least."""

    kinds, is_linked = (RankExpression,), True

    def range(self, of: Callable[[Any], Interval]) -> Interval:
        node = self.node
        ends = node.order * np.sort(node.order * np.array([of(x) for x in node.args[:-1]]), axis=0)
        with np.errstate(invalid="ignore"):
            ends = np.cumsum(ends, axis=0) if node.is_sum else ends
        if node.args[-1].__class__ in native_types:  # else it holds for any value of the Param
            ends = ends[[self._count() - 1]]
        return float(ends[:, 0].min()), float(ends[:, 1].max())

    def state(self, sign: int, writer: Writer) -> Any:
        node, count = self.node, self._count()
        k = node.args[-1] if writer.keeps_params else count
        members, total = node.args[:-1], len(node.labels)
        # Times the sign, it counts from the smallest of the members times the sign, or not.
        from_smallest = node.order == sign
        if k.__class__ in native_types and k in (1, total):
            kind: Any = UnlabelledMin if (k == 1) == (node.order > 0) else UnlabelledMax
            kind = SumExpression if node.is_sum and k == total else kind
            return writer.once(("plain", id(node)), lambda: kind(list(members)))
        if not node.is_sum:
            return self._kth(sign, k if from_smallest else total + 1 - k, writer)
        own = self._least_sum(sign, k, writer) if from_smallest else self._greatest_sum(k, writer)
        # Both sides of an equation must be about one expression. The boxes need a summand bare.
        shared = writer.once(
            ("sum", id(node)),
            lambda: (
                own if writer.is_summand(node) else writer.stand_in(id(node), node, bounded=True)
            ),
        )
        if shared is not own:
            writer.at_most(sign * own, sign * shared)
        return shared

    def _count(self) -> int:
        return int(self.node.checked(value(self.node.args[-1], exception=False)))

    def _greatest_sum(self, k: Any, writer: Writer) -> Any:
        """``k * t + sum(max(member - t, 0))`` is least where t is the k-th largest."""
        node = self.node
        kth = RankExpression(node.args, node.labels, node.order, is_sum=False)
        level = writer.stand_in(("level", id(node)), kth, bounded=True)
        excess = UnlabelledMax if node.order < 0 else UnlabelledMin
        return SumExpression([k * level, *(excess((x - level, 0)) for x in node.args[:-1])])

    def _kth(self, sign: int, k: Any, writer: Writer) -> Any:
        """A level is at least the k-th smallest if at least k members are not above it."""
        node = self.node
        level = writer.stand_in(id(node), node, bounded=not writer.is_summand(node))
        switches = [writer.variable(0, 1, integer=True) for _ in node.labels]
        for switch, member in zip(switches, node.args, strict=False):
            writer.switch(switch)[0].at_most(sign * member, sign * level)
        writer.at_most(k, sum(switches))
        return level

    def _least_sum(self, sign: int, k: Any, writer: Writer) -> Any:
        """No k members add up to less than the k smallest."""
        node, terms, switches = self.node, [], []
        bounded = not writer.is_summand(node)
        for member in node.args[:-1]:
            switches.append(switch := writer.variable(0, 1, integer=True))
            terms.append(term := writer.stand_in(id(switch), switch * member, bounded=bounded))
            kept, dropped = writer.switch(switch)
            kept.at_most(sign * member, sign * term)
            dropped.at_most(0, sign * term)
        writer.equal(sum(switches), k)
        return sum(terms)
