"""Settle an integer solve whose point does not survive rounding.

A solver counts a binary at 1e-7 as 0, and times a large M that buys something. Its bound then
still holds, as it has only searched too large a set, but its point is not feasible.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.oracle.points import VIOLATION
from pyomo_ulo.oracle.tree_search import branch_and_bound, free_integers, is_settled
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.subsolvers.subsolver import Request

#: Solves after which a gap that is left stays open.
_MOST_BRANCHES = 200

#: Solves a request within other bounds. It returns the checked answer, without its point if
#: that is not feasible, and the point as the subsolver gave it.
SolveWithin = Callable[[Core, Request], tuple[Answer, Floats | None]]


def settle(core: Core, request: Request, first: Answer, raw: Floats, solve: SolveWithin) -> Answer:
    """Fix the integers and solve for the rest. While a gap is left, branch on the integer whose
    rounding moves a row most, so that one branch holds it exactly at its rounded value."""
    request = replace(request, start=None, progress=None)

    def relaxation(node: Core, value: float) -> tuple[Answer, Floats | None]:
        below = replace(request, cutoff=min(request.cutoff, value))
        answer, point = (first, raw) if node is core else solve(node, below)
        if point is None or is_settled(answer, request):
            return answer, point
        found = [answer, *polished(node, request, point, solve, hard=value == math.inf)]
        bound = answer.bound if free_integers(node).any() else max(answer.bound, found[1].bound)
        best = min(found, key=lambda a: math.inf if a.point is None else request.piece(a.point))
        work = sum(each.work for each in found)
        return replace(best, status=answer.status, bound=bound, work=work), point

    harm = partial(_harm, request)
    answer = branch_and_bound(core, request, relaxation, harm, _MOST_BRANCHES, Status.SOLVED)
    return replace(answer, message=VIOLATION if answer.point is None else "")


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


def _harm(request: Request, core: Core, point: Floats) -> Floats:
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
    error = np.abs(point - rounded) * (free := free_integers(core))
    # Even exact integers can miss a row by less than the subsolver's tolerance.
    return next((m for m in (error * in_broken, in_broken * free) if m.any()), error * weight)
