"""Solve a subproblem with integers or nonconvex functions.

No evidence short of the whole search proves its bound, so that is taken on the subsolver's word,
unless the solve shows one of the signs under which that word is known to fail.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.oracle import rounding
from pyomo_ulo.oracle.attempt import Attempt, Engine, witnesses
from pyomo_ulo.oracle.convex import ConvexSolver
from pyomo_ulo.oracle.curves import falls_along_curve
from pyomo_ulo.oracle.extremities import at_extremity, range_bound
from pyomo_ulo.oracle.points import VIOLATION, examined, exceeds, leans_on_tolerance
from pyomo_ulo.oracle.projection import projected
from pyomo_ulo.oracle.rays import find_ray
from pyomo_ulo.oracle.shrinking import shrunk
from pyomo_ulo.oracle.tree_search import is_settled
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.scaling import Scaling
from pyomo_ulo.subsolvers.subsolver import Request

#: The subsolver resolves values to about 1e-6 of its own units. So it has not resolved the
#: objective if the value, or 1, is less than this in them; nor the point if all of it is.
_FAINT_VALUE, _FAINT_POINT = 0.1, 1e-3
#: It may take a smaller cost for 0.
_FAINT_COST = 1e-6
#: A solve that only needs a good point gets this gap and so many nodes.
_ROUGH_GAP, ROUGH_NODES = (1e-7, 0.0), 200
#: Where an exact point misses the gap, the rows are resolved so many times more finely.
_ZOOM = 64.0
#: That solve is a short one if the value has profited by less than this share of it, or of 1.
_SLIGHT = 2e-6
_NO_PROOF = "it found no finite bound, and no ray or curve proves that there is none"
EXTREME = "the minimum may lie beyond its infinity or next to a pole, where its bound is no proof"
_NARROW = "it called a subproblem infeasible that has a point within the tolerance"
_TOO_COARSE = "its tolerances are too coarse for the size of the solution"


class NonconvexSolver:
    """Gives a subsolver that branches a second attempt where its first is suspect."""

    def __init__(
        self, problem: Problem, core: Core, engine: Engine, budget: Budget, *, proves: bool
    ) -> None:
        self._problem = problem
        self._core = core
        self._engine = engine
        self._budget = budget
        self._proves = proves
        self.first = Attempt(engine, Scaling.of(core), budget)
        #: The point of the last solve, as the subsolver gave it.
        self._hint: Floats | None = None
        #: Whether the current subproblem is known to have no ray or curve that we can find.
        self._lacks_descent = False

    def close(self) -> None:
        self.first.close()

    def solve(self, request: Request, attained: float = math.inf) -> Answer:
        """``attained`` is a value that the piece is known to take."""
        self._hint, self._lacks_descent = None, False
        answer = self._in_two_attempts(request := self._with_exact_news(request), attained)
        if self._core.kind == "MILP" or not self._proves or answer.status is not Status.SOLVED:
            return answer
        return self._with_exact_point(request, answer, attained)

    def _in_two_attempts(self, request: Request, attained: float) -> Answer:
        core, first = self._core, self._first_attempt(request, attained)
        is_open = first.status is Status.SOLVED and not is_settled(first, request)
        if first.status is not Status.FAILED and not is_open:
            return first
        if (scaling := Scaling.plain(core, request.piece, request.rows)) is None:
            if is_open:
                return first
            scaling = Scaling.of(core)
            if first.message == _NARROW:
                scaling, request = Scaling.of(core.widened()), _widened(request)
            elif self._hint is not None:
                scaling = Scaling.around(core, request.piece, self._hint)
        self.first.close()
        if first.point is not None:
            attained = min(attained, request.piece(first.point))
        # Presolve is a suspect, unless only the tolerances were at fault.
        careful = first.message not in (_TOO_COARSE, _NARROW) and not scaling.is_plain
        with closing(Attempt(self._engine, scaling, self._budget, careful=careful)) as attempt:
            second = self._judge(attempt, request, attained)
        second.work += first.work
        if is_open and second.status is Status.FAILED:
            return first
        if second.point is None and second.status in (Status.FAILED, Status.STOPPED):
            return replace(first, status=second.status, message=second.message, work=second.work)
        return second

    def _with_exact_point(self, request: Request, answer: Answer, attained: float) -> Answer:
        """The bound has profited from the tolerance as the point has. So if the exact point beside
        it misses the gap, another solve looks closer. Failing that, the point stays as it is."""
        if answer.violated.size or (exact := self._exact(request, answer)) is None:
            return answer
        if not is_settled(exact, request):
            value, leaning = request.piece(exact.point), request.piece(answer.point)
            is_slight = value - leaning < _SLIGHT * max(1.0, abs(value))
            gap = request.gap[0] / 2, request.gap[1] / 2
            nodes = ROUGH_NODES if is_slight else None
            closer = replace(request, start=exact.point, gap=gap, node_limit=nodes)
            finer = replace(Scaling.around(self._core, request.piece, exact.point), zoom=_ZOOM)
            self.first.close()
            with closing(Attempt(self._engine, finer, self._budget)) as attempt:
                second = self._judge(attempt, closer, min(attained, value))
            if second.point is not None and exceeds(exact.bound, request.piece(second.point)):
                return replace(second, status=Status.SOLVED)
            if second.status in (Status.SOLVED, Status.NODE_LIMIT):
                other = None if second.point is None else self._exact(request, second)
                if other is not None and request.piece(other.point) < value:
                    exact = other
                exact = replace(exact, status=Status.SOLVED, bound=max(answer.bound, second.bound))
        if is_settled(answer, request) and not is_settled(exact, request):
            return answer
        return replace(exact, bound=min(exact.bound, request.piece(exact.point)))

    def _exact(self, request: Request, answer: Answer) -> Answer | None:
        """Return the answer with a point that does not lean on the tolerance, if one is at hand."""
        core, point = self._core, answer.point
        if core.kind != "MILP" and (point := projected(core, request, point)) is None:
            return None
        exact = examined(self._problem, request, replace(answer, point=point))
        is_exact = exact.point is not None and not leans_on_tolerance(core, request, exact.point)
        return exact if is_exact else None

    def _with_exact_news(self, request: Request) -> Request:
        """Withhold the points that lean on the tolerance. Once a run has one, the exact point
        beside it could not take its place."""
        if (progress := request.progress) is None:
            return request

        def report(bound: float, point: Floats | None) -> bool:
            answer = Answer(Status.SOLVED, point=point)
            exact = None if point is None else self._exact(request, answer)
            return progress(bound, None if exact is None else exact.point)

        return replace(request, progress=report)

    def _first_attempt(self, request: Request, attained: float) -> Answer:
        """On a nonlinear subproblem that is unbounded, a global solver can work for ever. So where
        that may be, it gets little time before a proof of it is sought."""
        core = self._core
        is_doubtful = core.is_general and self._proves and not request.is_bounded
        if is_doubtful and range_bound(core, request.piece) == -math.inf:
            answer = self._judge(self.first, replace(request, tentative=True), attained)
            if answer.message != _NO_PROOF:
                return answer
        return self._judge(self.first, request, attained)

    def _judge(self, attempt: Attempt, request: Request, attained: float) -> Answer:
        claim = attempt.solve(request)
        if claim.status is Status.INFEASIBLE:
            return replace(self._judge_infeasible(attempt, request, attained), work=claim.work)
        if claim.status is Status.UNBOUNDED:
            return replace(self._judge_unbounded(attempt, request), work=claim.work)
        answer = self._checked(request, claim)
        if claim.point is not None and np.isfinite(claim.point).all():
            self._hint = np.clip(claim.point, *self._core.bounds[:2])
        if answer.status is Status.FAILED or not self._proves:
            return needing_point(answer, request)
        if self._core.is_general and self._is_extreme(attempt, request, claim):
            answer = self._judge_extreme(attempt, request, answer)
        elif answer.status is Status.SOLVED and attempt is self.first and self._is_faint(claim):
            return replace(answer, status=Status.FAILED, bound=-math.inf, message=_TOO_COARSE)
        elif self._core.is_integer and claim.point is not None:
            answer = self._settled(attempt, request, answer, claim.point)
        answer = needing_point(answer, request)
        if answer.status is Status.SOLVED and not self._core.is_general:
            answer = self._with_exact_rest(request, answer)
        value = attained if answer.point is None else min(attained, request.piece(answer.point))
        if exceeds(answer.bound, value):
            complaint = "its bound is above a known feasible value"
            return replace(answer, status=Status.FAILED, bound=-math.inf, message=complaint)
        return answer

    def _with_exact_rest(self, request: Request, answer: Answer) -> Answer:
        """Solve again with the integers fixed, which has evidence.

        A solver can take a faint slope of a square for none, and a far better point then belies
        its bound. And a point that leans on the tolerance is best replaced by an exact one.
        """
        core = self._core
        leans = core.kind == "MILP" and leans_on_tolerance(core, request, answer.point)
        if core.bounds[2].all() or (core.kind == "MILP" and not leans):
            return answer
        (rest,) = rounding.polished(core, request, answer.point, self._within, hard=False)
        if rest.point is None:
            return answer
        rest = replace(rest, bound=answer.bound, work=answer.work + rest.work, duals=None)
        if exceeds(answer.bound, value := request.piece(rest.point)):
            self._hint = rest.point
            return rest
        exact = leans and not rest.violated.size and is_settled(rest, request)
        return replace(rest, bound=min(rest.bound, value)) if exact else answer

    def _checked(self, request: Request, claim: Answer) -> Answer:
        """Check the point, and the bound against it. The status stays if only rows are broken."""
        answer, complaint = examined(self._problem, request, claim), None
        # A solver's tolerance grows with a row's bound, and ours hardly does.
        if answer.message == VIOLATION and self._core.is_general:
            answer = self._exact(request, claim) or answer
        if math.isnan(claim.bound):
            complaint = "its bound is NaN"
        elif answer.point is not None:
            if exceeds(claim.bound, value := request.piece(answer.point)):
                complaint = "its bound is above the value at its own point"
            answer.bound = min(claim.bound, value)
        elif answer.message != VIOLATION and (
            claim.point is not None or claim.status is Status.SOLVED
        ):
            complaint = answer.message
        if complaint is None:
            return answer
        status = Status.STOPPED if claim.status is Status.STOPPED else Status.FAILED
        return replace(answer, status=status, bound=-math.inf, message=complaint)

    def _judge_infeasible(self, attempt: Attempt, request: Request, attained: float) -> Answer:
        if self._core.relaxed_kind in ("LP", "QP") or attempt is not self.first:
            probe = self._probe(attempt, request)
        else:
            # A solver resolves curved rows too finely for a point that it has found itself.
            attempt.close()
            wide = Attempt(self._engine, Scaling.of(self._core.widened()), self._budget)
            with closing(wide):
                if (probe := self._probe(wide, _widened(request))).status is Status.SOLVED:
                    return Answer(Status.FAILED, message=_NARROW)
        if probe.status is Status.SOLVED or (self._proves and attained < math.inf):
            return Answer(Status.FAILED, message="it called a feasible subproblem infeasible")
        return probe

    def _probe(self, attempt: Attempt, request: Request) -> Answer:
        """Solve without the objective, where "infeasible or unbounded" has only one meaning."""
        plain = Request(request.piece.without_objective(), request.rows, start=request.start)
        claim = attempt.solve(plain)
        if claim.status is Status.INFEASIBLE:
            return Answer(Status.INFEASIBLE, math.inf)
        answer = self._checked(plain, claim)
        if answer.status is Status.SOLVED and self._core.is_integer and answer.point is None:
            answer = self._settled(attempt, plain, answer, claim.point)
        answer = needing_point(answer, plain)
        if answer.status in (Status.SOLVED, Status.INFEASIBLE):
            return answer
        stopped = answer.status is Status.STOPPED
        return Answer(Status.STOPPED if stopped else Status.FAILED, message=answer.message)

    def _judge_unbounded(self, attempt: Attempt, request: Request) -> Answer:
        if (proof := self._descent(attempt, request)) is not None:
            return proof
        # The verdict may stand for "infeasible", unless the solve only ran out of patience.
        if not request.tentative:
            probe = self._probe(attempt, request)
            if probe.status is not Status.SOLVED:
                return probe
        if self._budget.exhausted():
            return Answer(Status.STOPPED)
        return Answer(Status.FAILED, message=_NO_PROOF)

    def _descent(self, attempt: Attempt, request: Request) -> Answer | None:
        """Seek a ray or a curve that proves the subproblem unbounded, if it is feasible."""
        core = self._core
        if len(request.rows) < core.lazy_count and not core.is_boxed:
            return Answer(Status.UNBOUNDED)  # it only asks for more rows
        if self._lacks_descent:
            return None
        if (ray := find_ray(core, request, self._budget)) is not None:
            probe = self._probe(attempt, request)
            return Answer(Status.UNBOUNDED, ray=ray) if probe.status is Status.SOLVED else probe
        self._lacks_descent = not self._falls_along_curve(request)
        return None if self._lacks_descent else Answer(Status.UNBOUNDED)

    def _falls_along_curve(self, request: Request) -> bool:
        core = self._core
        if core.relaxed_kind in ("LP", "QP") or core.is_boxed or not self._proves:
            return False
        rough = Request(request.piece, request.rows, gap=_ROUGH_GAP, node_limit=ROUGH_NODES)

        def minimiser(box: Core) -> Floats | None:
            point: Floats | None = self._within(box, rough)[0].point
            return point

        return falls_along_curve(core, request, minimiser)

    def _is_extreme(self, attempt: Attempt, request: Request, claim: Answer) -> bool:
        if claim.point is None or attempt.last is None or claim.bound == -math.inf:
            return False
        return at_extremity(self._core, request, claim.point, attempt.last.columns)

    def _judge_extreme(self, attempt: Attempt, request: Request, answer: Answer) -> Answer:
        """The subsolver has stopped at its infinity or at a pole, and may not have seen all."""
        bound = min(answer.bound, range_bound(self._core, request.piece))
        if answer.status is not Status.SOLVED or not exceeds(answer.bound, bound):
            return replace(answer, bound=bound)
        proof = self._descent(attempt, request)
        if proof is not None and proof.status is Status.UNBOUNDED:
            return proof
        return replace(answer, status=Status.FAILED, bound=bound, message=EXTREME)

    def _is_faint(self, claim: Answer) -> bool:
        scaling = self.first.last
        assert scaling is not None
        if scaling.objective * max(1.0, abs(claim.bound)) < _FAINT_VALUE:
            return True
        costs = np.abs(scaling.scaled_piece.cost)[scaling.shared.counted_costs(scaling.piece)]
        if costs.min(initial=math.inf) < _FAINT_COST:
            return True
        sizes = np.abs(claim.point / scaling.columns)[~self._core.bounds[2]]
        return bool(_FAINT_POINT**3 < sizes.max(initial=0.0) < _FAINT_POINT)

    def _settled(self, attempt: Attempt, request: Request, answer: Answer, raw: Floats) -> Answer:
        if answer.status is Status.FAILED or is_settled(answer, request):
            return answer
        attempt.close()  # the user's solver object can hold only one model
        within = partial(self._within, careful=attempt.careful)
        return rounding.settle(self._core, request, answer, raw, within)

    def _within(
        self, core: Core, request: Request, *, careful: bool = False
    ) -> tuple[Answer, Floats | None]:
        """Solve within narrower bounds. Return the checked answer, and the point as it came."""
        self.first.close()
        if not (core.is_integer or core.is_general):
            engine = self._engine
            if engine.name is not None and core.kind not in engine.abilities.evidence:
                engine = witnesses(core)[0]  # quicker than SCIP, and more exact
            with closing(ConvexSolver(self._problem, core, engine, self._budget)) as solver:
                return solver.solve(request), None
        stated, asked = shrunk(core, request)
        with closing(
            Attempt(self._engine, Scaling.of(stated), self._budget, careful=careful)
        ) as one:
            claim = one.solve(asked)
        if claim.status is Status.INFEASIBLE:
            return Answer(Status.CUT_OFF, request.cutoff, work=claim.work), None
        if claim.status is Status.UNBOUNDED:
            return Answer(Status.FAILED, work=claim.work, message=_NO_PROOF), None
        answer = self._checked(request, replace(claim, bound=min(claim.bound, request.cutoff)))
        return answer, None if answer.status is Status.FAILED else claim.point


def _widened(request: Request) -> Request:
    return replace(request, piece=request.piece.widened())


def needing_point(answer: Answer, request: Request) -> Answer:
    """A solve whose point is no good has failed, unless its bound has reached the cutoff."""
    if answer.status is not Status.SOLVED or answer.point is not None:
        return answer
    if request.cutoff <= answer.bound < math.inf:
        return replace(answer, status=Status.CUT_OFF, bound=request.cutoff)
    return replace(answer, status=Status.FAILED, bound=-math.inf)
