"""``count_if``: the sum of the truths of some propositions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.core.expr.logical_expr import CountIfExpression

from pyomo_ulo.atoms.atom import Atom, Interval, Writer


class CountAtom(Atom):
    """It rises with each truth."""

    kinds, is_integer = (CountIfExpression,), True

    def range(self, of: Callable[[Any], Interval]) -> Interval:
        return 0, self.node.nargs()

    def state(self, sign: int, writer: Writer) -> Any:
        return sum(writer.truth(proposition, sign) for proposition in self.node.args)
