"""``Expr_if``: one of two branches, by the truth of a condition."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from pyomo.core.expr.numeric_expr import Expr_ifExpression
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_ulo.atoms.atom import Atom, Inspector, Interval, Values, Writer, union
from pyomo_ulo.atoms.extremum import UnlabelledMax, UnlabelledMin

#: Two branches meet if their difference is a multiple of the condition to this relative error.
_MEETING = 1e-13


class IfAtom(Atom):
    """It rises with both branches, so each stays convex if it is."""

    kinds = (Expr_ifExpression,)

    def range(self, of: Callable[[Any], Interval]) -> Interval:
        lows, highs = zip(*map(of, self.node.args[1:]), strict=True)
        return min(lows), max(highs)

    def values(self, of: Callable[[Any], Values]) -> Values:
        return union([of(branch) for branch in self.node.args[1:]])

    def state(self, sign: int, writer: Writer) -> Any:
        shapes, (condition, then, otherwise) = writer.shapes, self.node.args
        if (kink := writer.once(id(self.node), lambda: self._as_kink(shapes))) is not None:
            return kink
        varying, rise = shapes.coefficients([(1, then), (-1, otherwise)])
        if not varying:
            return otherwise + rise * writer.truth(condition, sign if rise >= 0 else -sign)
        if shapes.is_constant(flag := writer.truth(condition, 0)):
            # Pyomo evaluates both branches, so the variables of both need values.
            return flag * then + (1 - flag) * otherwise
        key = "if", writer.key(flag), writer.key(then), writer.key(otherwise)
        # Equations cost linear branches nothing, and bound the value on both sides.
        is_linear = shapes.is_linear(then) and shapes.is_linear(otherwise)
        value = writer.stand_in(key, self.node, bounded=not is_linear)
        if writer.is_new(key, 0 if is_linear else sign):
            for case, branch in zip(writer.switch(flag), (then, otherwise), strict=True):
                if is_linear:
                    case.equal(branch, value)
                else:
                    case.at_most(sign * branch, sign * value)
        return value

    def _as_kink(self, shapes: Inspector) -> Any:
        """If the branches differ by a multiple of the condition's own expression, the condition
        says which is the smaller. The node is then their minimum or maximum, and has no jump."""
        condition, then, otherwise = self.node.args
        if not isinstance(condition, InequalityExpression) or shapes.is_constant(condition):
            return None
        test, shift = shapes.coefficients([(1, condition.arg(0)), (-1, condition.arg(1))])
        rise, offset = shapes.coefficients([(1, then), (-1, otherwise)])
        slopes = {id(item): weight for weight, item in rise}
        if not test or slopes.keys() != {id(item) for _, item in test}:
            return None
        ratio = slopes[id(test[0][1])] / test[0][0]
        pairs = [(shift, offset), *((weight, slopes[id(item)]) for weight, item in test)]
        if not all(math.isclose(ratio * a, b, rel_tol=_MEETING) for a, b in pairs):
            return None
        return (UnlabelledMin if ratio > 0 else UnlabelledMax)((then, otherwise))
