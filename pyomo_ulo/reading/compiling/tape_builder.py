"""Record a general nonlinear expression on a tape, with its Params at today's values."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import pyomo.core.expr as functions
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr as relations

from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.tape import Tape
from pyomo_ulo.reading.compiling.columns import Columns
from pyomo_ulo.reading.expressions.numbers import bad_number, number
from pyomo_ulo.reading.expressions.shapes import CONSTANT, Shapes

_OPERATORS: list[tuple[type, Callable[..., Any]]] = [
    (nodes.NegationExpression, operator.neg),
    (nodes.ProductExpression, operator.mul),
    (nodes.DivisionExpression, operator.truediv),
    (nodes.PowExpression, operator.pow),
    (nodes.AbsExpression, abs),
    (nodes.Expr_ifExpression, functions.Expr_if),
    (relations.EqualityExpression, operator.eq),
]


def record(terms: list[tuple[float, Any]], source: Any, shapes: Shapes, columns: Columns) -> Tape:
    """Return a tape of the weighted sum of the expressions."""
    tape = Tape()
    step: dict[int, int] = {}
    stack = [(expr, False) for _, expr in terms]
    while stack:
        node, ready = stack.pop()
        if id(node) in step:
            continue
        if ready:
            if (operation := operation_of(node)) is None:
                raise StructureError(
                    f"'{source.name}' uses '{node.getname()}' ({type(node).__name__}), which ulo "
                    "cannot evaluate. Write it with Pyomo's arithmetic and built-in functions."
                )
            step[id(node)] = tape.apply(operation, [step[id(a)] for a in node.args])
        elif shapes.degree(node) == CONSTANT:
            if not math.isfinite(number(node)):
                raise bad_number(source)
            step[id(node)] = tape.constant(number(node))
        elif node.is_variable_type():
            step[id(node)] = tape.variable(columns.of(node))
        else:
            stack.append((node, True))
            stack.extend((arg, False) for arg in node.args)
    weighted = [tape.apply(operator.mul, [tape.constant(w), step[id(e)]]) for w, e in terms]
    tape.apply(_add, weighted)
    return tape


def _add(*summands: Any) -> Any:
    return sum(summands)


def operation_of(node: Any) -> Callable[..., Any] | None:
    """Return a function that applies the node to numbers and to expressions alike, if any does."""
    if isinstance(node, nodes.SumExpression) or node.is_named_expression_type():
        return _add
    for kind, operation in _OPERATORS:
        if isinstance(node, kind):
            return operation
    if isinstance(node, nodes.UnaryFunctionExpression):
        return getattr(functions, node.getname(), None)
    if isinstance(node, relations.InequalityExpression):
        return operator.lt if node.strict else operator.le
    return None
