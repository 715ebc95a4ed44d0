"""The current value of a constant expression, and what to say when it has none."""

from __future__ import annotations

import math
from typing import Any

from pyomo.common.numeric_types import native_numeric_types, native_types, value
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_ulo.errors import StructureError

#: Solvers take numbers from here on as infinite, and modellers write them to mean that.
INFINITE = 1e20
#: Pyomo takes a binary for True or False if it is this near to 1 or 0.
_NEARLY_BINARY = 1e-3


def is_data(expr: Any) -> bool:
    """Return whether no variable occurs in an expression, fixed or not."""
    return expr.__class__ in native_types or not expr.is_potentially_variable()


def number(expr: Any) -> float:
    """Return the value, or NaN if there is none; the caller knows whom to blame."""
    try:
        if expr.__class__ in native_numeric_types:
            return float(expr)
        return float(value(expr, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def finite(expr: Any, source: Any) -> float:
    result = number(expr)
    if not math.isfinite(result):
        raise bad_number(source)
    return result


def rounded_if_fixed(binary: Any) -> Any:
    """Return a binary that stands for a truth value, or 0 or 1 if it is fixed beside one of them,
    as it may be at a solver's solution."""
    if not binary.fixed or (held := finite(binary, binary)) in (0, 1):
        return binary
    if min(abs(held), abs(held - 1)) > _NEARLY_BINARY:
        raise StructureError(
            f"'{binary.name}' stands for True or False, but is fixed at {held:g}. Fix it at 0 "
            "or 1, or unfix it."
        )
    return round(held)


def stated_bounds(variable: Any) -> tuple[float, float]:
    """Return a variable's bounds: infinite where it has none, NaN where one has no value."""
    lower, upper = variable.lower, variable.upper
    return (
        -math.inf if lower is None or number(lower) <= -INFINITE else number(lower),
        math.inf if upper is None or number(upper) >= INFINITE else number(upper),
    )


def bad_number(source: Any) -> StructureError:
    """Explain why a component holds a number that is not finite."""
    if source.is_variable_type():
        expressions = [source.lower, source.upper, source]
    elif hasattr(source, "get_items"):  # a special ordered set
        expressions = list(source.get_variables())
    else:
        expressions = [source.expr] if hasattr(source, "expr") else []
    for expr in expressions:
        for param in identify_mutable_parameters(expr):
            if param.is_component_type() or hasattr(param, "parent_component"):
                held = param(exception=False)
                if held is None or math.isnan(held):
                    what = "no value" if held is None else "the value NaN"
                    return StructureError(
                        f"Param '{param.name}', used in '{source.name}', has {what}. "
                        "Give it a finite value before solving."
                    )
        for var in identify_variables(expr):
            if var.fixed and var.value is None:
                return StructureError(
                    f"Variable '{var.name}', used in '{source.name}', is fixed but has no "
                    "value. Fix it at a number, or unfix it."
                )
    return StructureError(
        f"{_culprit(expressions, source)} has a coefficient, constant or bound that is NaN or "
        "infinite (1e20 and above counts as infinite). Check its data, and any division by zero."
    )


def _culprit(expressions: list[Any], source: Any) -> str:
    """Name the innermost Expression, or else the member, that holds a number that is not finite."""
    whole, seen = f"'{source.name}'", set()
    pending: list[tuple[Any, Any, Any]] = [(expr, source, None) for expr in expressions]
    while pending:
        expr, holder, member = pending.pop()
        if expr.__class__ in native_numeric_types:
            if not abs(expr) < INFINITE and (holder is not source or member is not None):
                name = whole if holder is source else f"'{holder.name}', used in {whole},"
                return name if member is None else f"Member {member!r} in {name}"
        elif getattr(expr, "is_expression_type", bool)() and id(expr) not in seen:
            seen.add(id(expr))
            if expr.is_named_expression_type():
                holder, member = expr, None
            labels = getattr(expr, "labels", None) or ()
            if len(labels) != expr.nargs():
                labels = [member] * expr.nargs()
            pending += [(a, holder, k) for a, k in zip(expr.args, labels, strict=True)][::-1]
    return whole
