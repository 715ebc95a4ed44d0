"""Find the column that each equation defines, and an order in which the graph can be evaluated."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.problem.presolve.flattening import Equation
from pyomo_ulo.problem.presolve.graph import ONE, AtomGraph, Form

#: A column's coefficient must be this share of its equation's largest, for division to be safe.
_LEAST_PIVOT = 1e-6


def evaluation_order(
    graph: AtomGraph, equations: list[Equation], integer: Mask, uses: Floats
) -> tuple[list[tuple[int, Equation | None]], list[Equation]]:
    """Return the atoms' and the defined columns, inner ones first, and the equations left over.

    The order is found backwards. An equation is taken away once it has a continuous column that
    no other equation and no atom holds any more. Any such column would do; the likeliest to be the
    one that the modeller meant has the fewest bounds, and the fewest ``uses`` in inequalities.
    """
    held: dict[int | Equation, set[int]] = {
        column: graph.columns(atom.members) for column, atom in graph.atoms.items()
    }
    held |= {each: graph.columns(each.forms) for each in equations}
    holders: dict[int, set[int | Equation]] = defaultdict(set)
    for item, columns in held.items():
        for column in columns:
            holders[column].add(item)
    pivots = {each: _pivots(graph, each) for each in equations}
    free = [column for column in graph.atoms if not holders[column]]
    ready: list[tuple[int, float, int]] = []

    def notice(column: int) -> None:
        if column in graph.atoms:
            free.extend(() if holders[column] else [column])
        elif len(holders[column]) == 1 and not integer[column]:
            (item,) = holders[column]
            if isinstance(item, Equation) and column in pivots[item]:
                bounds = math.isfinite(graph.lower[column]) + math.isfinite(graph.upper[column])
                heapq.heappush(ready, (bounds, uses[column], -column))

    def release(item: int | Equation) -> None:
        for column in held.pop(item):
            holders[column].remove(item)
            notice(column)

    for column in [column for column in holders if column not in graph.atoms]:
        notice(column)
    order: list[tuple[int, Equation | None]] = []
    left: list[Equation] = []
    # Where equations are coupled, the last are given up first, which are those without atoms.
    coupled = equations.copy()
    while held:
        if free:
            order.append((free[-1], None))
            release(free.pop())
        elif ready:
            column = -heapq.heappop(ready)[2]
            for item in list(holders[column]):
                assert isinstance(item, Equation)
                order.append((column, item))
                release(item)
        elif (equation := coupled.pop()) in held:
            left.append(equation)
            release(equation)
    return order[::-1], left


def _pivots(graph: AtomGraph, equation: Equation) -> set[int]:
    """Return the columns that the equation could be solved for."""
    form, other = equation.forms[0], equation.forms[-1]
    least = _LEAST_PIVOT * max((abs(v) for key, v in form.items() if key >= 0), default=0.0)
    found = {key for key, value in form.items() if key >= 0 and abs(value) >= least}
    if other is form:
        return found
    # A general function can be undefined, and then it constrains its own variables too.
    if has_tape(graph, form) and has_tape(graph, other):
        return set()
    inside = graph.columns({key: 1.0} for key in (*form, *other) if key < 0)
    return {key for key in found - inside if other.get(key) == -form[key]}


def has_tape(graph: AtomGraph, form: Form) -> bool:
    """Return whether a general function occurs in a form, or in its minima and maxima."""
    pending, seen = [form] if graph.is_curved(form) else [], set[int]()
    for each in pending:
        for key in each.keys() - seen:
            seen.add(key)
            if key < ONE and graph.curve(key).tape is not None:
                return True
            pending += graph.atoms[key].members if key in graph.curved else []
    return False
