"""``chosen``: which member decides a minimum, a maximum or a Disjunction."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Objective
from pyomo.core.expr import identify_variables
from pyomo.core.expr.numeric_expr import LinearExpression, MaxExpression, MinExpression
from pyomo.gdp import Disjunction

from pyomo_ulo.arrays import Floats
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.expressions.numbers import number
from pyomo_ulo.reading.recognising.disjunctions import disjunct_labels

_TAKES = (
    "chosen() takes a minimum or maximum, an Expression, Constraint or Objective that holds one, "
    "or a Disjunction"
)


class _NoChoice(ValueError):
    """In a collection, a member without a choice is no error."""


def chosen(x: Any) -> Any:
    """Return the label that decides a minimum or maximum at the variables' current values.

    ``x`` is what ``minimum`` or one of its kin returned; an expression, Expression, Constraint or
    Objective whose outermost choice is one such node; or a Disjunction. An indexed component or a
    mapping gives a dictionary and a list gives a list, with None for a member that has no choice.
    Of members that tie, the first counts. ``sum_smallest`` and ``sum_largest`` give a list.
    """
    if getattr(x, "ctype", None) not in (None, Constraint, Expression, Objective, Disjunction):
        raise TypeError(f"{_TAKES}, and '{x.name}' is a {x.ctype.__name__}.")
    if isinstance(x, Mapping) or getattr(x, "is_indexed", bool)():
        return _of_each(dict(x.items()))
    if isinstance(x, list | tuple):
        return list(_of_each(dict(enumerate(x))).values())
    if getattr(x, "ctype", None) is Disjunction:
        return _true_disjunct(x)
    name = f"'{x.name}'" if hasattr(x, "ctype") else "The expression"
    nodes = [node for node, _ in outermost_choices(x)]
    if not nodes:
        raise _NoChoice(f"{name} holds no minimum or maximum. {_TAKES}.")
    if len(nodes) > 1:
        raise ValueError(
            f"{name} holds {len(nodes)} choices side by side, and chosen() reads one. Make them "
            "the members of an indexed Expression, and pass that."
        )
    return _deciding_label(nodes[0], name)


def outermost_choices(x: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each choice that lies inside no other, once, with the nearest component around it."""
    pending, seen = [(x.expr if hasattr(x, "ctype") else x, x)], set()
    while pending:
        node, holder = pending.pop()
        if node.__class__ is LinearExpression or id(node) in seen:
            continue
        if getattr(node, "is_expression_type", bool)():
            seen.add(id(node))
            if isinstance(node, MinExpression | MaxExpression) or hasattr(node, "deciding"):
                yield node, holder
                continue
            if node.is_named_expression_type() and hasattr(node, "ctype"):
                holder = node
            pending += [(argument, holder) for argument in reversed(node.args)]


def _of_each(members: dict[Hashable, Any]) -> dict[Hashable, Any]:
    labels, lacking = dict.fromkeys(members), []
    for index, member in members.items():
        try:
            labels[index] = chosen(member)
        except _NoChoice as error:
            lacking.append(error)
    if lacking and len(lacking) == len(members):
        raise lacking[0]
    return labels


def _deciding_label(node: Any, name: str) -> Any:
    values = _member_values(node)
    if np.isnan(values).any():
        for variable in identify_variables(node):
            if variable.value is None:
                raise ValueError(
                    f"{name} has no value, as the variable '{variable.name}' has none. Call "
                    "chosen() after a solve that loaded a solution, or give the variable a value."
                )
        if np.isnan(values).all():
            raise ValueError(f"{name} is undefined at the variables' current values.")
    labels = getattr(node, "labels", range(len(values)))
    if hasattr(node, "deciding"):
        places = node.deciding(values)
        return [labels[k] for k in places] if isinstance(places, list) else labels[places]
    # As in the solve, a member does not count where it is undefined.
    return labels[int(np.nanargmin(values if isinstance(node, MinExpression) else -values))]


def _member_values(node: Any) -> Floats:
    if isinstance(batch := node.arg(0), Batch):
        return batch.operate(list(map(number, batch.args)))
    return np.array(list(map(number, node.args)))


def _true_disjunct(disjunction: Any) -> Hashable:
    """None if no disjunct holds, as inside a disjunct that was not chosen."""
    states = [disjunct.indicator_var.value for disjunct in disjunction.disjuncts]
    if True in states:
        return disjunct_labels(disjunction)[states.index(True)]
    if None in states and disjunction.active:
        raise ValueError(
            f"The indicators of '{disjunction.name}' have no values. Call chosen() after a solve "
            "that loaded a solution."
        )
    return None
