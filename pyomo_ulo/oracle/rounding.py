"""Settle an integer solve whose point does not survive rounding.

A solver counts a binary at 1e-7 as 0, and times a large M that buys something. Its bound then
still holds, as it has only searched too large a set, but its point is not feasible.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.oracle.points import VIOLATION
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.subsolvers.subsolver import Request

#: Solves after which a gap that is left stays open.
_MOST_BRANCHES = 200
#: No smaller gap is asked for, relative to the value or to 1.
_LEAST_GAP = 5e-8

#: Solves a request within other bounds. It returns the checked answer, without its point if
#: that is not feasible, and the point as the subsolver gave it.
SolveWithin = Callable[[Core, Request], tuple[Answer, Floats | None]]


def is_settled(answer: Answer, request: Request) -> bool:
    """Return whether the bound has reached the cutoff, or the value at the checked point."""
    value = math.inf if answer.point is None else request.piece(answer.point)
    return answer.bound >= _enough(value, request)


def settle(core: Core, request: Request, first: Answer, raw: Floats, solve: SolveWithin) -> Answer:
    """Fix the integers and solve for the rest. While a gap is left, branch on the integer whose
    rounding moves a row most, so that one branch holds it exactly at its rounded value."""
    best, value, effort = None, math.inf, first.work
    waiting: list[tuple[float, Core]] = []
    closed = math.inf  # the least bound of the branches that are done with
    node, answer, status = core, first, first.status
    point: Floats | None = raw
    for count in range(_MOST_BRANCHES + 1):
        found = [answer]
        if point is not None and not is_settled(answer, request):
            found += polished(node, request, point, solve, hard=best is None)
            effort += sum(each.work for each in found[1:])
            if not _is_free(node).any():
                answer = replace(answer, bound=max(answer.bound, found[1].bound))
        for each in found:
            if each.point is not None and request.piece(each.point) < value:
                best, value = each, request.piece(each.point)
        if answer.status in (Status.STOPPED, Status.NODE_LIMIT):
            status = answer.status
        halves = []
        if point is not None and answer.bound < _enough(value, request):
            halves = _halves(node, request, point)
        waiting += [(answer.bound, half) for half in halves]
        closed = closed if halves else min(closed, answer.bound)
        waiting.sort(key=lambda entry: -entry[0])
        done = not waiting or waiting[-1][0] >= _enough(value, request)
        if done or status is not Status.SOLVED or count == _MOST_BRANCHES:
            break
        inherited, node = waiting.pop()
        cutoff = min(request.cutoff, value)
        answer, point = solve(node, replace(request, cutoff=cutoff, start=None, progress=None))
        answer.bound, effort = max(answer.bound, inherited), effort + answer.work
    bound = min([closed, value, *(entry[0] for entry in waiting)])
    if best is not None:
        return replace(best, status=status, bound=bound, work=effort, duals=None)
    if status is Status.SOLVED:
        status = Status.CUT_OFF if bound >= request.cutoff else Status.FAILED
        status = Status.INFEASIBLE if bound == math.inf else status
    return Answer(status, bound, work=effort, message=VIOLATION)


def _enough(value: float, request: Request) -> float:
    if math.isinf(value):
        return request.cutoff
    relative, absolute = request.gap
    allowed = max(relative * abs(value), absolute) + _LEAST_GAP * max(1.0, abs(value))
    return min(request.cutoff, value - allowed)


def _is_free(core: Core) -> Mask:
    lower, upper, integer = core.bounds
    return integer & (lower < upper)


def polished(
    core: Core, request: Request, point: Floats, solve: SolveWithin, *, hard: bool
) -> list[Answer]:
    """Solve for the continuous columns. If that fails and a point is ``hard`` to come by, round
    the other way, which opens whatever a big M let through."""
    lower, upper, integer = core.bounds
    nearest, found = np.round(point), []
    for whole in (nearest, nearest + np.sign(point - nearest)):
        whole = np.clip(whole, lower, upper)
        bounds = np.where(integer, whole, lower), np.where(integer, whole, upper)
        fixed = replace(core, bounds=(*bounds, np.zeros_like(integer)))
        found.append(solve(fixed, Request(request.piece, request.rows))[0])
        if found[0].point is not None or not hard or np.all((point == nearest)[integer]):
            break
    return found


def _halves(core: Core, request: Request, point: Floats) -> list[Core]:
    lower, upper, integer = core.bounds
    rounded = np.clip(np.where(integer, np.round(point), point), lower, upper)
    weight, in_broken = np.abs(request.piece.cost) + 1, np.zeros(core.width)
    for rows in core.blocks(request.piece, request.rows):
        sizes, broken = abs(rows.functions.linear), rows.broken(rounded, rows.excess(rounded))
        weight = weight + (1 / rows.gauge.unit) @ sizes
        in_broken += (1 / rows.gauge.unit[broken]) @ sizes[broken]
        curves = rows.functions.take(broken)
        in_broken[curves.factor.indices] += 1
        in_broken[
            [column for tape in curves.tapes.values() for column in tape.columns.values()]
        ] += 1
    error = np.abs(point - rounded) * _is_free(core)
    # Even exact integers can miss a row by less than the subsolver's tolerance.
    measures = error * in_broken, in_broken * _is_free(core), error * weight
    if (harm := next((each for each in measures if each.any()), None)) is None:
        return []
    column = int(harm.argmax())
    below = np.clip(math.floor(point[column]), lower[column], upper[column] - 1)
    capped, floored = upper.copy(), lower.copy()
    capped[column], floored[column] = below, below + 1
    return [core.within(lower, capped), core.within(floored, upper)]
