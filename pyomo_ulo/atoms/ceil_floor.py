"""``ceil`` and ``floor``: an integer variable within 1 of the argument."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import UnaryFunctionExpression

from pyomo_ulo.atoms.atom import Atom, Inspector, Interval, Writer

#: Which way each function rounds.
_WAYS = {"ceil": 1, "floor": -1}


class RoundingAtom(Atom):
    """``ceil(e)`` is the n with ``e <= n < e + 1``, and ``floor(e)`` is ``-ceil(-e)``."""

    kinds, is_integer = (UnaryFunctionExpression,), True

    @classmethod
    def matches(cls, node: Any, shapes: Inspector) -> bool:
        return node.getname() in _WAYS

    def range(self, of: Callable[[Any], Interval]) -> Interval:
        way = _WAYS[self.node.getname()]
        low, high = way * np.ceil(way * np.array(of(self.node.arg(0)), float))
        return float(low), float(high)

    def state(self, sign: int, writer: Writer) -> Any:
        way, argument = _WAYS[self.node.getname()], self.node.arg(0)
        key = self.node.getname(), writer.key(argument)
        is_plain = writer.shapes.is_affine(argument)
        whole = writer.stand_in(key, self.node, integer=True, bounded=not is_plain)
        if sign == way:
            writer.jump(way * argument, way * whole, strict=False)
        else:
            writer.jump(way * whole - 1, way * argument, strict=True)
        if is_plain and writer.is_new(key):
            # The closure of the other side costs nothing, and passes on the argument's bounds.
            writer.at_most(sign * whole - (sign == way), sign * argument)
        return whole
