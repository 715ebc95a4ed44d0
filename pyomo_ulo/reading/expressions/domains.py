"""Find functions that would impose their domain where their constraint need not hold.

A variable that stands for an atom is normally defined at every point. With ``log(x)`` in the atom
and the atom in a Disjunct, that would keep x positive under the other Disjuncts too.
"""

from __future__ import annotations

import math
from typing import Any

from pyomo.core import LogicalConstraint
from pyomo.core.expr.numeric_expr import DivisionExpression, PowExpression, UnaryFunctionExpression
from pyomo.gdp import Disjunct

from pyomo_ulo.reading.expressions.numbers import number
from pyomo_ulo.reading.expressions.ranges import StatedRanges
from pyomo_ulo.reading.expressions.shapes import GENERAL, Shapes, nodes_in, variables_in
from pyomo_ulo.reading.structure import Definition

_PARTIAL = DivisionExpression, PowExpression, UnaryFunctionExpression
_EVERYWHERE = {"abs", "exp", "sin", "cos", "atan", "sinh", "cosh", "tanh", "asinh", "ceil", "floor"}


def restricts_others(node: Any, source: Any, shapes: Shapes) -> bool:
    """Return whether the source need not hold, and the node may be undefined within the bounds."""
    source = source.user if isinstance(source, Definition) else source
    while source is not None and source.ctype not in (Disjunct, LogicalConstraint):
        source = source.parent_block()
    if source is None:
        return False
    ranges = StatedRanges(shapes)
    return not all(_is_defined(each, shapes, ranges) for each in nodes_in(node))


def is_undefined(expr: Any, shapes: Shapes) -> bool:
    """Return whether fixed variables lie outside the domain of a function in an expression."""
    for node in nodes_in(expr, shapes.is_unknown):  # a minimum needs only some of its members
        if isinstance(node, _PARTIAL):
            given = node.args[isinstance(node, DivisionExpression) :]
            if not all(shapes.is_constant(arg) and math.isfinite(number(arg)) for arg in given):
                continue
            fails = (
                number(given[0]) == 0
                if isinstance(node, DivisionExpression)
                else math.isnan(number(node))
            )
            if fails and list(variables_in(given)):
                return True
    return False


def _is_defined(node: Any, shapes: Shapes, ranges: StatedRanges) -> bool:
    if not isinstance(node, _PARTIAL):
        return True
    if shapes.degree(node) != GENERAL or shapes.summands(node) or shapes.radicand(node) is not None:
        return True
    if node.getname() in _EVERYWHERE:
        return True
    power = {"division": -1, "sqrt": 0.5}.get(node.getname(), math.nan)
    if isinstance(node, PowExpression) and shapes.is_constant(node.arg(1)):
        power = number(node.arg(1))
    low, high = ranges.of(node.arg(isinstance(node, DivisionExpression)))
    if power % 1 == 0:
        return power >= 0 or low > 0 or high < 0
    if isinstance(node, PowExpression) or node.getname() in ("log", "log10", "sqrt"):
        return low > 0 or (low == 0 and power > 0)
    return False
