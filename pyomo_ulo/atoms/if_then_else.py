"""``Expr_if``: one of two branches, by the truth of a condition."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from pyomo.core.expr.numeric_expr import Expr_ifExpression
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_ulo.atoms.atom import Atom, Inspector, Interval, Term, Values, Writer, union
from pyomo_ulo.atoms.extremum import UnlabelledMax, UnlabelledMin

#: Two branches meet if their difference is a multiple of the condition to this relative error.
_MEETING = 1e-13
#: One threshold lies beyond another if they differ by more than this share of their terms.
_APART = 1e-9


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
        for rewrite in (self._as_kink, self._as_sum):
            equal = writer.once((id(self.node), rewrite.__name__), partial(rewrite, shapes))
            if equal is not None:
                return equal
        varying, rise = shapes.coefficients([(1, then), (-1, otherwise)])
        if not varying:
            return otherwise + rise * writer.truth(condition, sign if rise >= 0 else -sign)
        if shapes.is_constant(flag := writer.truth(condition, 0)):
            # Pyomo evaluates both branches, so the variables of both need values.
            return flag * then + (1 - flag) * otherwise
        key = "if", writer.key(flag), writer.key(then), writer.key(otherwise)
        # Equations cost linear branches nothing, and affine ones bound the value on both sides.
        is_linear = shapes.is_linear(then) and shapes.is_linear(otherwise)
        is_affine = shapes.is_affine(then) and shapes.is_affine(otherwise)
        value = writer.stand_in(key, self.node, bounded=not is_affine)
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
        found = _as_multiple([(1, then), (-1, otherwise)], _test(condition), shapes)
        if found is None or not math.isclose(found[1], found[2], rel_tol=_MEETING):
            return None
        return (UnlabelledMin if found[0] > 0 else UnlabelledMax)((then, otherwise))

    def _as_sum(self, shapes: Inspector) -> Any:
        """Take apart a nest of thresholds on one expression, as in a tariff with brackets.

        Where a branch is not taken, it is one of its own affine leaves. So the node is both
        branches less that leaf, and each threshold becomes a kink or a jump of its own.
        """
        condition, then, otherwise = self.node.args
        test = _test(condition)
        leaves = _leaf(otherwise, test, shapes), _leaf(then, [(-w, x) for w, x in test], shapes)
        if (leaves[0] is otherwise and leaves[1] is then) or not all(map(shapes.is_affine, leaves)):
            return None
        return then + otherwise - Expr_ifExpression((condition, *leaves))


def _test(condition: Any) -> list[Term]:
    """Return terms whose sum is negative where an inequality holds; none for another condition."""
    is_inequality = isinstance(condition, InequalityExpression)
    return [(1, condition.arg(0)), (-1, condition.arg(1))] if is_inequality else []


def _as_multiple(
    terms: list[Term], other: list[Term], shapes: Inspector
) -> tuple[float, float, float] | None:
    """If one sum is a multiple of another but for its constant, return the ratio, that constant,
    and the constant of the multiple."""
    base, shift = shapes.coefficients(other)
    varying, offset = shapes.coefficients(terms if base else [])
    slopes = {id(item): weight for weight, item in varying}
    if not base or slopes.keys() != {id(item) for _, item in base}:
        return None
    ratio = slopes[id(base[0][1])] / base[0][0]
    if not all(math.isclose(ratio * w, slopes[id(item)], rel_tol=_MEETING) for w, item in base):
        return None
    return ratio, offset, ratio * shift


def _leaf(branch: Any, known: list[Term], shapes: Inspector) -> Any:
    """Return what a branch comes to where the ``known`` sum is at most 0."""
    node = branch
    while getattr(node, "is_named_expression_type", bool)():
        node = node.expr
    if isinstance(node, Expr_ifExpression) and (
        found := _as_multiple(_test(node.arg(0)), known, shapes)
    ):
        # With a positive ratio its test is at most own - other, and else at least that.
        ratio, own, other = found
        if ratio * (own - other) < 0 and not math.isclose(own, other, rel_tol=_APART):
            return _leaf(node.arg(1 if ratio > 0 else 2), known, shapes)
    return branch
