"""The Euclidean norm, which is written as the square root of a sum of squares."""

from __future__ import annotations

from typing import Any

from pyomo.core.expr.numeric_expr import PowExpression, UnaryFunctionExpression

from pyomo_ulo.atoms.atom import Atom, Inspector


class NormAtom(Atom):
    """Pushed down it is a cone. Pushed up it is left to a global nonlinear subsolver."""

    kinds, curvature = (UnaryFunctionExpression, PowExpression), 1
    is_known, is_piecewise_linear = True, False

    @classmethod
    def matches(cls, node: Any, shapes: Inspector) -> bool:
        return shapes.radicand(node) is not None
