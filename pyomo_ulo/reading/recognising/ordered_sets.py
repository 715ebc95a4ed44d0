"""A special ordered set is a choice of which of its variables may differ from zero."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core.expr.numeric_expr import LinearExpression

from pyomo_ulo.budget import Budget
from pyomo_ulo.reading.expressions.numbers import finite, stated_bounds
from pyomo_ulo.reading.structure import Choice, Part, Row, Structure

#: Naming its zeros in every option gives the tightest form, but its size is the square of the
#: set's. It is used up to so many terms, of which a row counts as the next number.
_MOST_TERMS, _ROW_TERMS = 2_000_000, 25


def add_ordered_set(constraint: Any, part: Part, structure: Structure, budget: Budget) -> None:
    """Each option is labelled by the position, by weight, of its first free variable."""
    items = sorted(constraint.get_items(), key=lambda item: finite(item[1], constraint))
    variables, window = [variable for variable, _ in items], constraint.level
    if variables:  # those that are free in every option still need values
        structure.basic.append(Row([(0, LinearExpression(variables))], None, 0, constraint, 0))
    if len(variables) <= window:
        return
    # Variables that cannot be negative are all zero if their sum is, which takes a single row.
    summed = [not v.fixed and stated_bounds(v)[0] >= 0 for v in variables]
    is_long = len(summed) * (len(summed) + _ROW_TERMS * summed.count(False)) > _MOST_TERMS
    if is_long:
        before = list(_running_sizes(constraint, variables, structure))
        after = list(_running_sizes(constraint, variables[::-1], structure))[::-1]
    choice = Choice(constraint, list(range(len(variables) - window + 1)), [])
    for first in range(len(choice.labels)):
        budget.check()
        stop, rows = first + window, []
        if is_long:
            together = before[max(0, first - 1) : first] + after[stop : stop + 1]
        else:
            zeros = [*range(first), *range(stop, len(variables))]
            rows = [Row([(1, variables[k])], 0, 0, constraint, 0) for k in zeros if not summed[k]]
            together = [variables[k] for k in zeros if summed[k]]
        if together:
            rows.append(Row([(1, LinearExpression(together))], None, 0, constraint, 0))
        choice.options.append(Part(constraint, rows=rows))
    part.choices.append(choice)


def _running_sizes(source: Any, variables: list[Any], structure: Structure) -> Iterator[Any]:
    """Yield for each variable one that is at least the sum of the absolute values up to it."""
    previous, most = 0, 0.0
    for variable in variables:
        size = structure.new_variable()
        ends = [finite(variable, source)] if variable.fixed else stated_bounds(variable)
        most += max(map(abs, ends))
        size.bounds = 0, most
        structure.premises.append((source, variable))
        structure.basic += [
            Row([(1, previous), (sign, variable), (-1, size)], None, 0, source, 0)
            for sign in (1, -1)
        ]
        yield (previous := size)
