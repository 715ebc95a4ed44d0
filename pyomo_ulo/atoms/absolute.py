"""``abs``: the greater of an expression and its negative."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

from pyomo.core.expr.numeric_expr import AbsExpression

from pyomo_ulo.atoms.atom import Interval, Term
from pyomo_ulo.atoms.extremum import Extremum


class AbsAtom(Extremum):
    """Its branches are labelled by their signs."""

    kinds, curvature, is_known = (AbsExpression,), 1, True

    def branches(self) -> list[Term]:
        return [(1, self.node.arg(0)), (-1, self.node.arg(0))]

    def labels(self) -> Sequence[Hashable]:
        return "+", "-"

    def range(self, of: Callable[[Any], Interval]) -> Interval:
        low, high = of(self.node.arg(0))
        return max(0.0, low, -high), max(-low, high)
