"""Branch and bound over the integer columns: depth first to a point, then least bound first."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.subsolvers.subsolver import Request

#: No smaller gap is asked for, relative to the value or to 1.
_LEAST_GAP = 5e-8

#: Solves a node, given the best value so far. It returns the checked answer, with a point only if
#: that is feasible, and the point to branch at.
Relaxation = Callable[[Core, float], tuple[Answer, Floats | None]]
#: Weighs the columns for branching at a point.
Scores = Callable[[Core, Floats], Floats]


def is_settled(answer: Answer, request: Request) -> bool:
    """Return whether the bound has reached the cutoff, or the value at the checked point."""
    if answer.point is None:
        return answer.bound >= request.cutoff
    value, (relative, absolute) = request.piece(answer.point), request.gap
    allowed = max(relative * abs(value), absolute) + _LEAST_GAP * max(1.0, abs(value))
    return answer.bound >= min(request.cutoff, value - allowed)


def free_integers(core: Core) -> Mask:
    lower, upper, integer = core.bounds
    return integer & (lower < upper)


def branch_and_bound(
    root: Core, request: Request, relaxation: Relaxation, scores: Scores, nodes: int, status: Status
) -> Answer:
    """``status`` is how it ends if so many nodes are not enough. A node whose scores are all 0 is
    not split, and keeps the bound that it has."""
    best, value, work = Answer(Status.SOLVED), math.inf, 0.0
    # The open nodes with their bounds, and the least bound of those that are done with.
    waiting, closed, complaint = [(-math.inf, root)], math.inf, ""
    for _ in range(nodes):
        bound, node = waiting.pop()
        answer, point = relaxation(node, value)
        if answer.status is Status.UNBOUNDED:
            return answer
        work, bound = work + answer.work, max(bound, answer.bound)
        if improved := answer.point is not None and request.piece(answer.point) < value:
            best, value = answer, request.piece(answer.point)
        halves = []
        if point is not None and not is_settled(replace(best, bound=bound), request):
            halves = _halves(node, point, scores(node, point))
        waiting += [(bound, half) for half in halves]
        if best.point is not None:
            waiting.sort(key=lambda entry: -entry[0])
        closed = closed if halves else min(closed, bound)
        complaint = answer.message if answer.status is Status.FAILED else complaint
        lowest = min((entry[0] for entry in waiting), default=math.inf)
        least = min(lowest, closed, value)
        if answer.status in (Status.STOPPED, Status.NODE_LIMIT):
            status = answer.status
        elif request.progress and request.progress(least, best.point if improved else None):
            status = Status.STOPPED
        elif is_settled(replace(best, bound=lowest), request):
            status = Status.SOLVED
        else:
            continue
        break
    if status is Status.SOLVED and best.point is None:
        status = Status.CUT_OFF if least >= request.cutoff else Status.FAILED
        status = Status.INFEASIBLE if least == math.inf else status
    return replace(best, status=status, bound=least, duals=None, work=work, message=complaint)


def _halves(node: Core, point: Floats, scores: Floats) -> list[Core]:
    """The half that is nearer to the point comes last."""
    lower, upper, _ = node.bounds
    if not (scores := scores * free_integers(node)).any():
        return []
    k = int(scores.argmax())
    below = np.clip(math.floor(point[k]), lower[k], upper[k] - 1)
    capped, floored = upper.copy(), lower.copy()
    capped[k], floored[k] = below, below + 1
    halves = [node.within(lower, capped), node.within(floored, upper)]
    return halves if point[k] - below > 0.5 else halves[::-1]
