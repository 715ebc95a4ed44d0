"""Solve a convex continuous subproblem until the verdict comes with its evidence."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.oracle.attempt import Attempt, Engine, witnesses
from pyomo_ulo.oracle.curves import falls_along_curve
from pyomo_ulo.oracle.lagrangian import Lagrangian
from pyomo_ulo.oracle.points import VIOLATION, examined, exceeds
from pyomo_ulo.oracle.rays import find_ray, proven_ray
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import WIDENING
from pyomo_ulo.problem.scaling import Scaling
from pyomo_ulo.subsolvers.subsolver import Request

#: The proven bound should come this near the value, relative to the value or to 1.
_GAP = 5e-8
#: If it is further above the value than this, the point profits from its tolerance.
_OVERSHOOT = 5e-7
#: After this many rescues, the way that rescued the last solve is tried first.
_PATIENCE = 3
#: Further attempts by the last subsolver, each around the point of the one before.
_REFINEMENTS = 2
#: A false ray suggests that the solution lies this many units out along it.
_ALONG_RAY = 1e4


@dataclass(eq=False)
class _Findings:
    """What the attempts at one subproblem have shown so far."""

    #: The best answer with a feasible point, and the best proven bound.
    best: Answer | None = None
    bound: float = -math.inf
    #: Where the solution may lie.
    hint: Floats | None = None
    complaint: str = ""
    sought_ray: bool = False
    sought_certificate: bool = False
    was_cut_off: bool = False
    #: Whether a subsolver's "infeasible" or "unbounded" wants evidence.
    has_verdict: bool = False
    #: Whether that verdict came with none at all, as it would again.
    is_bare: bool = False


class ConvexSolver:
    """Tries one subsolver after another on a subproblem, and checks what each claims."""

    def __init__(self, problem: Problem, core: Core, engine: Engine, budget: Budget) -> None:
        """The core is the problem's, or has narrower bounds."""
        self._problem = problem
        self._core = core
        self._engine = engine
        self._budget = budget
        self.first = Attempt(engine, Scaling.of(core), budget)
        self._rescues = 0
        self._is_wide = False

    def close(self) -> None:
        self.first.close()

    def solve(self, request: Request, attained: float = math.inf) -> Answer:
        """``attained`` is a value that the piece is known to take."""
        found, effort, failed = _Findings(), 0.0, False
        for attempt in self._attempts(request, found):
            try:
                claim = attempt.solve(request)
                answer = self._judge(attempt, request, claim, found, attained)
            finally:
                if attempt is not self.first:
                    attempt.close()
            effort += claim.work + work.answer_check(self._core.basic.functions.entry_count)
            failed |= attempt is self.first and claim.status is Status.FAILED
            if answer is not None:
                self._rescues += attempt is not self.first and (failed or not found.has_verdict)
                if self._rescues >= _PATIENCE and attempt.engine != self.first.engine:
                    self.first = Attempt(attempt.engine, self.first.scaling, self._budget)
                    self._rescues = 0
                break
            request = replace(request, cutoff=math.inf)
        else:
            answer = self._give_up(request, found)
            # Rows that clash by a hair have no interior, and multipliers that prove any bound.
            is_lost = answer.status is Status.FAILED and answer.point is None
            if is_lost and not (self._is_wide or self.first.raised):
                wide = self._solve_widened(request)
                effort += wide.work
                answer = answer if wide.status is Status.FAILED else wide
        answer.work = effort
        return answer

    def _attempts(self, request: Request, found: _Findings) -> Iterator[Attempt]:
        """Yield ever more different ways to solve it, around the latest point."""

        def another(engine: Engine, *, careful: bool) -> Attempt:
            scaling = Scaling.of(self._core)
            if found.hint is not None:
                scaling = Scaling.around(self._core, request.piece, found.hint)
            return Attempt(engine, scaling, self._budget, careful=careful)

        yield self.first
        engine = self.first.engine
        if found.was_cut_off:
            yield self.first
        self.first.close()
        if found.complaint == VIOLATION and (
            plain := Scaling.plain(self._core, request.piece, request.rows)
        ):
            yield Attempt(self._witnesses[0], plain, self._budget)
        if (centred := Scaling.centred(self._core, request.piece)) is not None:
            yield Attempt(engine, centred, self._budget)
        weak = engine.abilities.weak_on_squares and request.piece.factor is not None
        if not (weak or found.is_bare):
            second = another(engine, careful=True)
            yield second
            if second.raised and self.first.raised:  # it is broken, which the user should hear
                return
        for other in self._witnesses:
            if other.name != engine.name:
                yield Attempt(other, Scaling.of(self._core), self._budget)
        if (centred := Scaling.centred(self._core, request.piece, found.hint)) is not None:
            yield Attempt(self._witnesses[-1], centred, self._budget)
        if found.hint is None and self._core.relaxed_kind == "SOCP":
            found.hint = _mended_origin(self._core, request)
        for count in range(_REFINEMENTS):
            yield another(self._witnesses[-1], careful=count % 2 == 1)

    @cached_property
    def _witnesses(self) -> list[Engine]:
        return witnesses(self._core)

    def _judge(
        self, attempt: Attempt, request: Request, claim: Answer, found: _Findings, attained: float
    ) -> Answer | None:
        """Return the answer if the claim is borne out; else note what can be learnt from it."""
        if claim.point is not None and np.isfinite(claim.point).all():
            found.hint = np.clip(claim.point, *self._core.bounds[:2])
        if claim.status is Status.INFEASIBLE:
            return self._judge_infeasible(request, claim, found)
        if claim.status is Status.UNBOUNDED:
            return self._judge_unbounded(attempt, request, claim, found)
        if claim.status is Status.CUT_OFF:
            wanted = request.cutoff - _GAP * max(1.0, abs(request.cutoff)) / 100
            if self._bound(request, claim, found.hint, wanted, request.cutoff) >= wanted:
                return Answer(Status.CUT_OFF, request.cutoff, duals=claim.duals)
            found.was_cut_off = True
            return None
        answer = examined(self._problem, request, claim)
        if claim.status is Status.STOPPED:
            return replace(answer, bound=found.bound)
        found.complaint = answer.message
        if answer.point is None:
            return None
        value = request.piece(answer.point)
        scale = max(1.0, abs(value))
        enough = value - _OVERSHOOT * scale
        if claim.status is not Status.SOLVED:
            bound = -math.inf
        elif self._core.kind in attempt.engine.abilities.evidence:
            enough, found.complaint = value - _GAP * scale, "its multipliers do not prove its bound"
            bound = self._bound(request, claim, answer.point, enough, value)
        elif math.isnan(claim.bound) or exceeds(claim.bound, min(value, attained)):
            bound, found.complaint = -math.inf, "its bound is above a known feasible value"
        else:
            bound, found.complaint = min(claim.bound, value), "its bound is below its point's value"
        found.bound = max(found.bound, bound)
        if found.best is not None and _overshoots(found.bound, request.piece(found.best.point)):
            found.best = None
        if _overshoots(found.bound, value):
            found.complaint = "its point is inexact"
            return None
        if found.bound >= enough:
            return replace(answer, bound=min(found.bound, value))
        if found.best is None or value < request.piece(found.best.point):
            found.best = answer
        return None

    def _bound(
        self, request: Request, claim: Answer, point: Floats | None, wanted: float, value: float
    ) -> float:
        piece = request.piece
        if piece.factor is None and not piece.cost.any():
            return piece.constant
        if claim.duals is None:
            return -math.inf
        point = self._core.origin() if point is None else point
        lagrangian = Lagrangian(self._core, piece, request.rows, claim.duals, point)
        return lagrangian.lower_bound(wanted, value)

    def _judge_infeasible(self, request: Request, claim: Answer, found: _Findings) -> Answer | None:
        core, zero = self._core, request.piece.without_objective()
        found.has_verdict, found.complaint = True, "it gave no proof of infeasibility"
        found.is_bare = claim.duals is None
        for number, rows in enumerate(core.blocks(zero, request.rows)):
            if (hopeless := rows.hopeless()).size:
                lazy = request.rows[hopeless[:1]] if number == 0 else NO_ROWS
                return Answer(Status.INFEASIBLE, math.inf, active=lazy)
        if claim.duals is not None:
            lagrangian = Lagrangian(core, zero, request.rows, claim.duals, core.origin())
            if (involved := lagrangian.contradiction(WIDENING * (not self._is_wide))) is not None:
                return Answer(Status.INFEASIBLE, math.inf, active=involved)
            if not self._is_wide and lagrangian.contradiction(0.0) is not None:
                return self._solve_widened(request)
        if request.piece.factor is not None and not found.sought_certificate:
            found.sought_certificate = True  # without the squares there may be one
            plain = self.solve(Request(zero, request.rows))
            if plain.status is Status.INFEASIBLE:
                return plain
            if plain.point is not None:  # the verdict was false, and the solution lies near here
                found.hint, found.complaint = plain.point, "it called a feasible piece infeasible"
        return None

    def _solve_widened(self, request: Request) -> Answer:
        """The rows contradict each other by less than their tolerance, as rounded data do."""
        self.first.close()
        wide = ConvexSolver(self._problem, self._core.widened(), self._engine, self._budget)
        wide._is_wide = True
        with closing(wide):
            return wide.solve(replace(request, piece=request.piece.widened(), basis=None))

    def _judge_unbounded(
        self, attempt: Attempt, request: Request, claim: Answer, found: _Findings
    ) -> Answer | None:
        core = self._core
        found.has_verdict, found.complaint = True, "it gave no proof of unboundedness"
        found.is_bare = claim.ray is None
        if len(request.rows) < core.lazy_count and not core.is_boxed:
            # It only asks for more rows, which needs no proof.
            doubtful = attempt.engine.abilities.weak_on_squares and request.piece.factor is not None
            return None if doubtful else Answer(Status.UNBOUNDED, ray=claim.ray)
        ray = proven_ray(core, request, claim.ray)
        if ray is None and claim.ray is not None and np.any(claim.ray) and attempt.last is not None:
            step = _ALONG_RAY * claim.ray / np.abs(claim.ray / attempt.last.columns).max()
            start = core.origin() if found.hint is None else found.hint
            found.hint = np.clip(start + np.nan_to_num(step), *core.bounds[:2])
        return self._unbounded(request, ray, found)

    def _unbounded(self, request: Request, ray: Floats | None, found: _Findings) -> Answer | None:
        """A ray proves it once the subproblem is known to be feasible."""
        if ray is None and not found.sought_ray:
            found.sought_ray, ray = True, find_ray(self._core, request, self._budget)
        if ray is None:
            return None
        if found.best is None:
            probe = self.solve(Request(request.piece.without_objective(), request.rows))
            if probe.status is not Status.SOLVED:
                return replace(probe, point=None)
        return Answer(Status.UNBOUNDED, ray=ray)

    def _give_up(self, request: Request, found: _Findings) -> Answer:
        core, best = self._core, found.best
        has_evidence = core.kind in self._engine.abilities.evidence and not self.first.raised
        if found.bound == -math.inf and not core.is_boxed and (has_evidence or found.has_verdict):
            if len(request.rows) < core.lazy_count:
                # A lower model on the edge of unboundedness defeats a solver; rows are the cure.
                return Answer(Status.UNBOUNDED)
            if (answer := self._unbounded(request, None, found)) is not None:
                return answer
            if core.relaxed_kind == "SOCP" and self._falls_along_curve(request):
                return Answer(Status.UNBOUNDED)
        if self._budget.exhausted():
            return Answer(Status.STOPPED, found.bound)
        if best is None:
            return Answer(Status.FAILED, found.bound, message=found.complaint)
        status = Status.FAILED if found.bound == -math.inf else Status.SOLVED
        bound = min(found.bound, request.piece(best.point))
        return replace(best, status=status, bound=bound, message=found.complaint)

    def _falls_along_curve(self, request: Request) -> bool:
        def minimiser(box: Core) -> Floats | None:
            with closing(ConvexSolver(self._problem, box, self._engine, self._budget)) as solver:
                point: Floats | None = solver.solve(request).point
            return point

        return falls_along_curve(self._core, request, minimiser)


def _overshoots(bound: float, value: float) -> bool:
    return bound > value + _OVERSHOOT * max(1.0, abs(value))


def _mended_origin(core: Core, request: Request) -> Floats:
    """Guess where the feasible points lie: as far out as each column would have to go to mend
    the curved rows alone."""
    origin, reach = core.origin(), np.zeros(core.width)
    for rows in core.blocks(request.piece, request.rows):
        excess = rows.excess(origin)
        broken = np.flatnonzero(rows.functions.curved & (excess > 0) & np.isfinite(excess))
        entries = rows.take(broken).functions.linear.tocoo()
        used = entries.data != 0
        steps = excess[broken][entries.row[used]] / np.abs(entries.data[used])
        np.maximum.at(reach, entries.col[used], steps)
    lower, upper, _ = core.bounds
    return np.clip(origin + np.where(upper - origin >= origin - lower, reach, -reach), lower, upper)
