"""Guard a global solver's bound where it is known to fail with no sign of it: under huge Ms, and
next to poles."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_ulo.oracle.attempt import Attempt, witnesses
from pyomo_ulo.oracle.extremities import has_extremity
from pyomo_ulo.oracle.nonconvex import EXTREME, ROUGH_NODES, NonconvexSolver, needing_point
from pyomo_ulo.oracle.points import exceeds
from pyomo_ulo.oracle.poles import slivers
from pyomo_ulo.oracle.rounding import polished
from pyomo_ulo.oracle.shrinking import has_huge_m
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.scaling import Scaling
from pyomo_ulo.subsolvers.subsolver import Request

#: A solve that only needs a value by which to size the Ms gets this gap.
_SCOUTING_GAP = 0.5, 0.0
#: The Ms are sized for values up to this much above that one, relative to it or to 1.
_MARGIN = 1e-4


class GuardedSolver(NonconvexSolver):
    """Solves for a subsolver whose bounds are to count as proof."""

    def solve(self, request: Request, attained: float = math.inf) -> Answer:
        core = self._core
        if self._has_huge_m and (answer := self._with_small_ms(request, attained)) is not None:
            return answer
        if core.is_polynomial or not has_extremity(core, request):
            return super().solve(request, attained)
        answer = super().solve(_without_news_of_bounds(request), attained)
        return answer if answer.bound == -math.inf else self._beside_poles(request, answer)

    def _with_small_ms(self, request: Request, attained: float) -> Answer | None:
        """With huge Ms a subsolver can prune the optimum. So it first only finds a point, whose
        value shrinks the Ms for the solve that counts. Return None if that does not work out."""
        scout, limited = None, request
        if request.cutoff == math.inf:
            nodes = min(ROUGH_NODES, request.node_limit or ROUGH_NODES)
            rough = replace(_without_news_of_bounds(request), gap=_SCOUTING_GAP, node_limit=nodes)
            if (scout := super().solve(rough, attained)).point is None:
                scout = self._rounded_relaxation(request) or scout
            if scout.point is None:
                return None if scout.status is Status.NODE_LIMIT else scout
            value = request.piece(scout.point)
            cutoff = value + _MARGIN * max(1.0, abs(value))
            limited = replace(request, cutoff=cutoff, start=scout.point)
        answer, raw = self._within(self._core, limited := self._with_exact_news(limited))
        if raw is not None:
            answer = self._settled(self.first, limited, answer, raw)
        answer = needing_point(answer, limited)
        if answer.status is Status.SOLVED and self._core.kind == "MILP":
            answer = self._with_exact_rest(request, answer)
            if exceeds(answer.bound, request.piece(answer.point)):
                return None
        if answer.status is Status.FAILED or exceeds(answer.bound, attained):
            return None
        if scout is None:
            return answer
        if exceeds(answer.bound, value):
            return None
        best = scout if answer.point is None else answer
        work = scout.work + answer.work
        return replace(best, status=answer.status, bound=answer.bound, work=work)

    def _rounded_relaxation(self, request: Request) -> Answer | None:
        """Find a point with no branching, where a huge M made the subsolver see none."""
        lower, upper, integer = self._core.bounds
        relaxed = replace(self._core, bounds=(lower, upper, np.zeros_like(integer)))
        with closing(Attempt(witnesses(relaxed)[0], Scaling.of(relaxed), self._budget)) as attempt:
            point = attempt.solve(Request(request.piece, request.rows)).point
        if point is None or not np.isfinite(point).all():
            return None
        found = polished(self._core, request, point, self._within, hard=True)[-1]
        return None if found.point is None else replace(found, duals=None)

    def _beside_poles(self, request: Request, answer: Answer) -> Answer:
        """Lower the bound to what holds in the slivers too, which the subsolver stays out of."""
        core, bound = self._core, answer.bound
        points = [p for p in (answer.point, core.basic.column_units.sample) if p is not None]
        for sliver in (each for point in points for each in slivers(core, request, point)):
            self.first.close()
            with closing(Attempt(self._engine, Scaling.of(sliver.core), self._budget)) as attempt:
                claim = attempt.solve(sliver.request)
            if claim.status is not Status.INFEASIBLE:
                bound = -math.inf if sliver.falls else min(bound, claim.bound)
            if bound == -math.inf:
                break
        if not exceeds(answer.bound, bound):
            return answer
        status = Status.STOPPED if self._budget.exhausted() else Status.FAILED
        return replace(answer, status=status, bound=bound, message=EXTREME)

    @cached_property
    def _has_huge_m(self) -> bool:
        ratio = self._engine.abilities.largest_m
        return not self._core.is_general and has_huge_m(self._problem.rows, ratio)


def _without_news_of_bounds(request: Request) -> Request:
    """A bound that a run has been told cannot be taken back."""
    progress = request.progress
    return replace(request, progress=progress and (lambda _, point: progress(-math.inf, point)))
