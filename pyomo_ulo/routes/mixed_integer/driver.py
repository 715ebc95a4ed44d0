"""Hand a reformulation to the subsolver, and branch on the choices that it could not state.

Most problems take one solve. Each reformulation is a relaxation within its scope, so its bound
holds whatever was left out; and only points that meet the original choices become incumbents.
"""

from __future__ import annotations

import heapq
import math
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.problem.assembly import convex_relaxation
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.mixed_integer.polishing import Polisher
from pyomo_ulo.routes.mixed_integer.reformulation import Reformulation
from pyomo_ulo.routes.mixed_integer.splits import Split
from pyomo_ulo.routes.mixed_integer.stating import Stater, highest_value
from pyomo_ulo.routes.mixed_integer.tightening import Scope
from pyomo_ulo.search.integer_pieces import IntegerSearch
from pyomo_ulo.search.run import Finished, Run, Termination
from pyomo_ulo.search.subruns import OracleMaker, subrun
from pyomo_ulo.search.tuned import tuned
from pyomo_ulo.threads import Threads

#: A point of a reformulation is a solution as it stands if its value is met this closely.
_EXACT = 1e-9
#: Choices without a safe M are simply branched on, up to so many combinations.
_FEW = 256
#: Branching on more than ``max_pieces`` combinations is given up with so many nodes open, or after
#: the next number of nodes if there is still no bound.
_MOST_OPEN, _MOST_BLIND = 400, 200
#: After so many solves that prove too little, no more are branched on.
_MOST_FAULTS = 30


class NoFiniteM(Exception):
    """There are too many choices to branch on; ``args`` are these, and their unbounded columns."""


class MixedIntegerSearch:
    """The run has one piece, the whole objective."""

    def __init__(
        self,
        problem: Problem,
        stater: Stater,
        make_oracle: OracleMaker,
        threads: Threads,
        *,
        max_pieces: int,
        start: Floats | None = None,
    ) -> None:
        self._problem = problem
        self._stater, self._program = stater, stater.program
        self._make_oracle = make_oracle
        self._threads = threads
        self._max_pieces = max_pieces
        self._start = start
        self._polisher = Polisher(problem, stater.program, make_oracle, threads)
        self._faults = self._nodes = 0
        #: Whether choices that had been deferred are to be stated, from the root again.
        self._restate = False
        #: Open nodes: their place in the order, bound and scope.
        self._open: list[tuple[tuple[float, int], float, Scope]] = []
        self._serial = count()
        #: The least bound of the nodes that are done with.
        self._closed = math.inf

    def __call__(self, run: Run[Any], scope: Scope) -> None:
        """Some optimum must lie within the scope."""
        run.begin_iteration()
        if self._start is not None:
            self._polisher.polish(run, self._problem.complete(self._start))
        root = self._root(run, scope)
        has_cut = run.cutoff < math.inf
        self._solve(run, float(run.bounds[0]), root)
        while self._open:
            self._raise_bound(run)
            run.checkpoint()
            run.begin_iteration()
            if root is not None and (self._restate or (run.cutoff < math.inf and not has_cut)):
                # More choices need an M, or the first incumbent's value may give the missing ones.
                root, has_cut = self._root(run, root.scope), run.cutoff < math.inf
                if self._restate or root is None or not root.unbounded.any():
                    self._open, self._closed, self._restate = [], math.inf, False
                    self._solve(run, float(run.bounds[0]), root)
                    continue
                self._open = [((bound, key[1]), bound, scope) for key, bound, scope in self._open]
                heapq.heapify(self._open)
            self._check_size(run)
            _, bound, scope = heapq.heappop(self._open)
            if bound >= run.threshold:
                self._closed = min(self._closed, bound)
            else:
                self._solve(run, bound, self._stater.node(run, scope))
        self._raise_bound(run)

    def _root(self, run: Run[Any], scope: Scope) -> Reformulation | None:
        """Find a point first where that is cheap, or where its value may give the missing Ms."""
        stater = self._stater
        root = stater.root(run, scope)
        if root is None:
            return None
        cheap = bool(self._program.cardinalities) or not self._problem.is_integer
        cheap = cheap and not self._problem.is_general
        if not (root.unbounded.any() or (cheap and root.stated.any())):
            return root
        self._polisher.descend(run, centre := self._relax(run, root))
        run.checkpoint()
        if run.point is not None:
            root, centre = stater.root(run, root.scope), run.point
        if root is None or not self._exceed(root.unbounded, _FEW):
            return root
        if (box := stater.nearby(run, root, centre)) is not None:
            self._search(run, box, -math.inf)
            run.checkpoint()
            root = stater.root(run, root.scope)
        if root is None or not self._exceed(root.unbounded, _FEW):
            return root
        return stater.venture(root)

    def _relax(self, run: Run[Any], root: Reformulation) -> Floats:
        """Raise the bound to the continuous relaxation's, and return a point to start from."""
        relaxed, most = convex_relaxation(root.problem), highest_value(run)
        if relaxed is not None and (oracle := self._make_oracle(relaxed)) is not None:
            inner, _ = subrun(run, oracle, partial(tuned, team=None, threads=self._threads))
            run.raise_bounds(np.arange(1), np.minimum(inner.bounds, most))
            if inner.point is not None:
                return inner.point[: self._program.width]
        return np.clip(0.0, root.scope.lower, root.scope.upper)

    def _solve(self, run: Run[Any], bound: float, node: Reformulation | None) -> None:
        """Solve a node, and close it or open its children."""
        most, self._nodes = highest_value(run), self._nodes + 1
        if node is None:
            self._closed = min(self._closed, most)
            return
        floor = min([self._closed, most, *(entry[1] for entry in self._open)])
        inner, termination = self._search(run, node, floor)
        run.working_rows = inner.working_rows
        bound = max(bound, min(float(inner.bounds[0]), most))
        if bound >= run.threshold or termination is Termination.INFEASIBLE:
            self._closed = min(self._closed, bound)
            return
        if termination in (Termination.FAULT, Termination.UNPROVEN):
            run.failures |= inner.failures
            self._faults += 1
        point = None if inner.point is None else inner.point[: self._program.width]
        self._branch(run, bound, node, point, termination)

    def _search(
        self, run: Run[Any], node: Reformulation, floor: float
    ) -> tuple[Run[Any], Termination]:
        """Solve a reformulation, outside which no value lies below ``floor``."""
        latest: list[Floats] = []

        def forward(inner: Run[Any]) -> None:
            run.raise_bounds(np.arange(1), np.minimum(inner.bounds, floor))
            if inner.point is not None and not _leans_on_tolerance(node.problem, inner.point):
                run.offer(inner.point)
            latest[:] = [] if inner.point is None else [inner.point]

        search: Any = partial(tuned, team=None, threads=self._threads)
        if node.problem.is_integer:
            start, shared = None, self._problem.shared_width
            if run.point is not None:
                start = node.lift(self._program, run.point[:shared])
            search = IntegerSearch(node.problem, self._make_oracle, self._threads, start=start)
        before, oracle = run.upper_bound, self._make_oracle(node.problem)
        cutoff = min(run.cutoff, run.settings.cutoff)
        try:
            inner, termination = subrun(run, oracle, search, forward, cutoff=cutoff)
            if termination is Termination.UNBOUNDED and not node.left_out.any():
                raise Finished(termination)
            if inner.point is not None and inner.upper_bound < before:
                slack = _EXACT * max(1.0, abs(inner.upper_bound))
                if node.stated.any() or run.upper_bound > inner.upper_bound + slack:
                    self._polisher.polish(run, inner.point[: self._program.width])
            if inner.bounds[0] >= run.threshold:
                latest.clear()
        finally:
            for point in latest:
                run.offer(point)
        return inner, termination

    def _branch(
        self,
        run: Run[Any],
        bound: float,
        node: Reformulation,
        point: Floats | None,
        termination: Termination,
    ) -> None:
        split = Split(self._program, node, point, unbounded=termination is Termination.UNBOUNDED)
        few = not self._exceed(node.stated | node.left_out, self._max_pieces)
        # If all choices that matter were stated, the gap stems from the subsolver's tolerances.
        blurred = termination is not Termination.FAULT and bool(node.stated.any())
        blurred = blurred and not np.any(split.broken & node.left_out)
        stater = self._stater
        self._restate = stater.take_up(split.broken)
        if self._restate or stater.retreat() or (blurred and stater.refine()):
            children = [node.scope]
        elif termination is Termination.FAULT and node.stated.any() and few:
            # The Ms are the likeliest cause, and branching needs none.
            stater.renounce()
            children = [node.scope]
        elif split.broken.any() and self._faults < _MOST_FAULTS:
            children = split.children()
        else:
            self._closed, children = min(self._closed, bound), []
        # Nodes are taken depth first until there is a value to beat, and then lowest first.
        order = bound if run.cutoff < math.inf else -math.inf
        for scope in children:
            heapq.heappush(self._open, ((order, -next(self._serial)), bound, scope))

    def _raise_bound(self, run: Run[Any]) -> None:
        least = min([self._closed, *(entry[1] for entry in self._open)])
        run.raise_bounds(np.arange(1), np.array([least]))

    def _exceed(self, choices: Mask, combinations: int) -> bool:
        """Return whether some choices can be made in more than so many ways. One never is."""
        options = np.diff(self._program.tree.option_starts)[choices]
        return len(options) > 1 and bool(np.log(options).sum() > math.log(max(1, combinations)))

    def _check_size(self, run: Run[Any]) -> None:
        unbounded = self._stater.unbounded
        if unbounded is not None and self._exceed(unbounded[0], self._max_pieces):
            widest = np.diff(self._program.tree.option_starts)[unbounded[0]].max()
            blind = run.lower_bound == -math.inf and self._nodes > _MOST_BLIND + widest
            if blind or len(self._open) > _MOST_OPEN + widest:
                raise NoFiniteM(*unbounded)


def _leans_on_tolerance(problem: Problem, point: Floats) -> bool:
    """Such a point of a MILP, worth 653.999999 for 654, counts only if polishing it falls short."""
    rows = problem.basic
    return problem.kind == "MILP" and bool(np.any(rows.excess(point) > _EXACT * rows.gauge.unit))
