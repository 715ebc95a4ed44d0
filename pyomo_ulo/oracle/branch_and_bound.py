"""Branch and bound over a few integer variables, for a subsolver that takes only the relaxation.

Every node is a convex solve with evidence, so nothing is taken on the subsolver's word.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.oracle.attempt import Attempt, Engine
from pyomo_ulo.oracle.convex import ConvexSolver
from pyomo_ulo.oracle.points import examined
from pyomo_ulo.oracle.rays import find_ray
from pyomo_ulo.oracle.rounding import is_settled
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.scaling import Scaling
from pyomo_ulo.subsolvers.subsolver import Request

#: With more integer variables and choices than this, a mixed-integer solver is asked for.
MOST_DISCRETE = 60
#: Integers without bounds can be branched on for ever, so a search ends after so many nodes.
_MOST_NODES = 20_000
#: A bound this near a whole number counts as that number.
_WHOLE = 1e-6


def is_small(problem: Problem) -> bool:
    """Return whether a problem is convex but for so few decisions that they can be branched on."""
    count = int(np.count_nonzero(problem.integer & (problem.lower < problem.upper)))
    return not problem.is_general and count + len(problem.choices) <= MOST_DISCRETE


@dataclass(eq=False)
class _Subdomain:
    """Narrower bounds on the integers, and a lower bound on the objective within them."""

    bound: float
    lower: Floats
    upper: Floats

    def halves(self, point: Floats, integer: Mask, bound: float) -> list[_Subdomain]:
        """Cut at the most fractional value. The half that is nearer to the point comes last."""
        if not (free := integer & (self.lower < self.upper)).any():
            return []
        k = int(np.where(free, np.abs(point - np.round(point)), -1).argmax())
        below = np.clip(math.floor(point[k]), self.lower[k], self.upper[k] - 1)
        capped, floored = self.upper.copy(), self.lower.copy()
        capped[k], floored[k] = below, below + 1
        halves = [_Subdomain(bound, self.lower, capped), _Subdomain(bound, floored, self.upper)]
        return halves if point[k] - below > 0.5 else halves[::-1]


class BranchAndBound:
    """Solves a convex subproblem with integers: depth first to a point, then least bound first."""

    def __init__(self, problem: Problem, core: Core, engine: Engine, budget: Budget) -> None:
        self._problem, self._core, self._engine, self._budget = problem, core, engine, budget
        self._relaxed = replace(problem, integer=np.zeros_like(problem.integer))
        self._relaxed_core = Core.of(self._relaxed)
        self.first = Attempt(engine, Scaling.of(self._relaxed_core), budget)

    def close(self) -> None:
        self.first.close()

    def solve(self, request: Request, attained: float = math.inf) -> Answer:
        best, value, work = Answer(Status.SOLVED), math.inf, 0.0
        # The open subdomains, and the least bound of those that are done with.
        waiting, closed = self._whole_domain(), math.inf
        status, complaint = Status.SOLVED, ""

        def least() -> float:
            return min([closed, value, *(each.bound for each in waiting)])

        for _ in range(request.node_limit or _MOST_NODES):
            bound = min((each.bound for each in waiting), default=math.inf)
            if is_settled(replace(best, bound=bound), request):
                break
            node = waiting.pop()
            relaxed = self._relaxation(request, node)
            if relaxed.status is Status.UNBOUNDED:
                return self._unbounded(request)
            work, bound = work + relaxed.work, max(node.bound, relaxed.bound)
            rounded = examined(self._problem, request, relaxed)
            if improved := rounded.point is not None and request.piece(rounded.point) < value:
                best, value = rounded, request.piece(rounded.point)
            halves = []
            if relaxed.point is not None and not is_settled(replace(best, bound=bound), request):
                halves = node.halves(relaxed.point, self._core.bounds[2], bound)
            waiting += halves
            if best.point is not None:
                waiting.sort(key=lambda each: -each.bound)
            closed = closed if halves else min(closed, bound)
            complaint = relaxed.message if relaxed.status is Status.FAILED else complaint
            if relaxed.status is Status.STOPPED or (
                request.progress and request.progress(least(), best.point if improved else None)
            ):
                status = Status.STOPPED
                break
        else:
            status = Status.NODE_LIMIT if request.node_limit else Status.FAILED
            complaint = f"{_MOST_NODES} nodes were not enough; install pyomo_ulo[scip]"
        if status is Status.SOLVED and best.point is None:
            status = Status.CUT_OFF if least() >= request.cutoff else Status.FAILED
            status = Status.INFEASIBLE if least() == math.inf else status
        return replace(best, status=status, bound=least(), duals=None, work=work, message=complaint)

    def _whole_domain(self) -> list[_Subdomain]:
        lower, upper, integer = self._core.bounds
        lower = np.where(integer, np.ceil(lower - _WHOLE), lower)
        upper = np.where(integer, np.floor(upper + _WHOLE), upper)
        return [_Subdomain(-math.inf, lower, upper)] if np.all(lower <= upper) else []

    def _relaxation(self, request: Request, node: _Subdomain) -> Answer:
        core = self._relaxed_core.within(node.lower, node.upper)
        with closing(ConvexSolver(self._relaxed, core, self._engine, self._budget)) as solver:
            return solver.solve(Request(request.piece, request.rows))

    def _unbounded(self, request: Request) -> Answer:
        """A ray of the relaxation counts only once some point is known to have whole values."""
        if len(request.rows) < self._core.lazy_count:
            return Answer(Status.UNBOUNDED)  # it only asks for more rows
        probe = self.solve(Request(request.piece.without_objective(), request.rows))
        if probe.status is Status.INFEASIBLE:
            return probe
        ray = None if probe.point is None else find_ray(self._core, request, self._budget)
        if ray is not None:
            return Answer(Status.UNBOUNDED, ray=ray)
        stopped = self._budget.exhausted()
        return Answer(Status.STOPPED if stopped else Status.FAILED, message="it found no bound")
