"""Hand a reformulation to the subsolver, and branch on the choices that it could not state.

Most problems take one solve. Each reformulation is a relaxation within its domain, so its bound
holds whatever was left out; and only points that meet the original choices become incumbents.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.problem.assembly import convex_relaxation
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.mixed_integer.conditional_rows import branch, can_branch
from pyomo_ulo.routes.mixed_integer.polishing import Polisher
from pyomo_ulo.routes.mixed_integer.reformulation import Reformulation
from pyomo_ulo.routes.mixed_integer.splits import Split
from pyomo_ulo.routes.mixed_integer.stating import Reformulator, highest_value
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain
from pyomo_ulo.routes.mixed_integer.tree import Tree
from pyomo_ulo.search.integer_pieces import IntegerSearch
from pyomo_ulo.search.run import Finished, Run, Termination
from pyomo_ulo.search.subruns import OracleMaker, subrun
from pyomo_ulo.search.tuned import tuned
from pyomo_ulo.threads import Threads

#: A point of a reformulation is a solution as it stands if its value is met this closely.
_EXACT = 1e-9
#: Choices without a safe M are simply branched on, up to so many combinations.
_FEW = 256
#: Branching on more than ``max_pieces`` combinations is given up with so many nodes open: while
#: there is no point, and once there is; or after the last number of nodes if there is no bound.
_PATIENCE = 100, 400, 60
#: The same for nodes that are solved in one persistent problem.
_QUICK_PATIENCE = 1000, 1500, 500
#: If so many nodes have stated no choice, the rest are solved that way. A block gets the next
#: number of such nodes before any M is derived.
_TRIAL_NODES, _BLOCK_NODES = 6, 300
#: After so many solves that prove too little, no more are branched on.
_MOST_FAULTS = 30


class NoFiniteM(Exception):
    """There are too many choices to branch on; ``args`` are these, and their unbounded columns."""


class MixedIntegerSearch:
    """The search of one problem or block. The run has one piece, the whole objective."""

    def __init__(
        self,
        problem: Problem,
        reformulator: Reformulator,
        make_oracle: OracleMaker,
        threads: Threads,
        *,
        max_pieces: int,
        complete: Callable[[Floats], Floats] | None = None,
    ) -> None:
        """``complete`` is as for ``Polisher``."""
        self._problem = problem
        self._reformulator, self._program = reformulator, reformulator.program
        self._make_oracle = make_oracle
        self._threads = threads
        self._max_pieces = max_pieces
        self.polisher = Polisher(problem, self._program, make_oracle, threads, complete)
        self._faults = 0
        #: Whether choices that had been deferred are to be stated, from the root again.
        self._restate = False
        #: Whether binaries have been of no use so far, and nodes need no reformulation.
        self._is_plain = can_branch(self._program)
        self._tree = Tree(NodeDomain.of(self._program))

    def try_whole(self, run: Run[Any], root: Reformulation) -> None:
        """Get a bound and perhaps a point at little cost, which often end the search."""
        run.begin_iteration()
        found: Reformulation | None = root
        if root.unbounded.any():
            self.polisher.descend(run, self._relax(run, root))
            run.checkpoint()
            found = self._reformulator.node(run, root.domain)
        if found is not None and not found.unbounded.any():
            self._search(run, found, highest_value(run), brief=True)
            run.checkpoint()

    def branch_first(self, run: Run[Any]) -> None:
        """Try a few nodes with no M, which end the search of a small problem."""
        if self._is_plain:
            (tree := Tree(self._tree.root)).push(run, -math.inf, [tree.root])
            branch(run, self._program, tree, self._make_oracle, lambda: tree.nodes >= _BLOCK_NODES)
            tree.report(run)
            if run.bounds[0] == math.inf:
                raise Finished(Termination.INFEASIBLE)
            run.checkpoint()

    def __call__(
        self, run: Run[Any], domain: NodeDomain, known: Reformulation | None = None
    ) -> None:
        """Some optimum must lie within the domain. ``known`` is its reformulation as a node."""
        run.begin_iteration()
        root = self._root(run, domain, known)
        has_cut = run.cutoff < math.inf
        self._begin(run, root)

        def has_news() -> bool:
            """More choices need an M, or the first incumbent's value may give the missing ones."""
            return self._restate or (run.cutoff < math.inf and not has_cut)

        def stop() -> bool:
            self._check_size(run, _QUICK_PATIENCE)
            return has_news()

        while tree := self._tree:
            if root is not None and has_news():
                root, has_cut = self._root(run, root.domain), run.cutoff < math.inf
                if self._restate or root is None or not root.unbounded.any():
                    run.begin_iteration()
                    self._begin(run, root)
            elif self._is_plain and tree.nodes >= _TRIAL_NODES and not self._reformulator.defers:
                branch(run, self._program, tree, self._make_oracle, stop)
                self._is_plain = has_news()
            else:
                self._check_size(run, _PATIENCE)
                if (node := tree.pop(run)) is not None:
                    self._solve(run, node[0], self._reformulator.node(run, node[1]))
        self._tree.report(run)

    def _begin(self, run: Run[Any], root: Reformulation | None) -> None:
        self._tree, self._restate = Tree(self._tree.root if root is None else root.domain), False
        self._solve(run, float(run.bounds[0]), root)

    def _root(
        self, run: Run[Any], domain: NodeDomain, known: Reformulation | None = None
    ) -> Reformulation | None:
        """Find a point first where that is cheap, or where its value may give the missing Ms."""
        reformulator = self._reformulator
        root = reformulator.root(run, domain, known)
        if root is None:
            return None
        cheap = bool(self._program.cardinalities) or not self._problem.is_integer
        cheap = cheap and not self._problem.is_general
        if not (root.unbounded.any() or (cheap and root.stated.any())):
            return root
        self.polisher.descend(run, centre := self._relax(run, root))
        run.checkpoint()
        if run.point is not None:
            root, centre = reformulator.root(run, root.domain), run.point
        if root is None or not self._exceed(root.unbounded, _FEW):
            return root
        if (box := reformulator.nearby(run, root, centre)) is not None:
            self._search(run, box, -math.inf)
            run.checkpoint()
            root = reformulator.root(run, root.domain)
        if root is None or not self._exceed(root.unbounded, _FEW):
            return root
        return reformulator.with_large_ms(root)

    def _relax(self, run: Run[Any], root: Reformulation) -> Floats:
        """Raise the bound to the continuous relaxation's, and return a point to start from."""
        relaxed, most = convex_relaxation(root.problem), highest_value(run)
        if relaxed is not None and (oracle := self._make_oracle(relaxed)) is not None:
            inner, _ = subrun(run, oracle, partial(tuned, team=None, threads=self._threads))
            run.raise_bounds(np.arange(1), np.minimum(inner.bounds, most))
            if inner.point is not None:
                return inner.point[: self._program.width]
        return np.clip(0.0, root.domain.lower, root.domain.upper)

    def _solve(self, run: Run[Any], bound: float, node: Reformulation | None) -> None:
        """Solve a node, and close it or open its children."""
        if node is None:
            return
        most = highest_value(run)
        self._is_plain &= not node.stated.any()
        floor = min(self._tree.bound, most)
        inner, termination = self._search(run, node, floor)
        run.working_rows = inner.working_rows
        bound = max(bound, min(float(inner.bounds[0]), most))
        if bound >= run.threshold or termination is Termination.INFEASIBLE:
            self._tree.close(bound)
            return
        if termination in (Termination.FAULT, Termination.UNPROVEN):
            run.failures |= inner.failures
            self._faults += 1
        point = None if inner.point is None else inner.point[: self._program.width]
        self._branch(run, bound, node, point, termination)

    def _search(
        self, run: Run[Any], node: Reformulation, floor: float, *, brief: bool = False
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
            search = search.briefly if brief else search
        before, oracle = run.upper_bound, self._make_oracle(node.problem)
        cutoff = min(run.cutoff, run.settings.cutoff)
        try:
            inner, termination = subrun(run, oracle, search, forward, cutoff=cutoff)
            if termination is Termination.UNBOUNDED and not node.left_out.any():
                raise Finished(termination)
            if inner.point is not None and inner.upper_bound < before:
                slack = _EXACT * max(1.0, abs(inner.upper_bound))
                if node.stated.any() or run.upper_bound > inner.upper_bound + slack:
                    self.polisher.polish(run, inner.point[: self._program.width])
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
        suspects = node.left_out | (node.stated & (termination is not Termination.UNBOUNDED))
        split = Split(self._program, node.domain, suspects, point)
        few = not self._exceed(node.stated | node.left_out, self._max_pieces)
        # If all choices that matter were stated, the gap stems from the subsolver's tolerances.
        blurred = termination is not Termination.FAULT and bool(node.stated.any())
        blurred = blurred and not np.any(split.broken & node.left_out)
        reformulator = self._reformulator
        self._restate = reformulator.state_broken(split.broken)
        if (
            self._restate
            or reformulator.forbid_large_ms()
            or (blurred and reformulator.refine_units())
        ):
            children = [node.domain]
        elif termination is Termination.FAULT and node.stated.any() and few:
            # The Ms are the likeliest cause, and branching needs none.
            reformulator.state_nothing()
            children = [node.domain]
        elif split.broken.any() and self._faults < _MOST_FAULTS:
            children = split.children(node.left_out)
        else:
            self._tree.close(bound)
            return
        self._tree.push(run, bound, children)

    def _exceed(self, choices: Mask, combinations: int) -> bool:
        """Return whether some choices can be made in more than so many ways. One never is."""
        options = np.diff(self._program.tree.option_starts)[choices]
        return len(options) > 1 and bool(np.log(options).sum() > math.log(max(1, combinations)))

    def _check_size(self, run: Run[Any], patience: tuple[int, int, int]) -> None:
        unbounded, tree = self._reformulator.unbounded, self._tree
        if unbounded is not None and self._exceed(unbounded[0], self._max_pieces):
            widest = np.diff(self._program.tree.option_starts)[unbounded[0]].max()
            blind = run.lower_bound == -math.inf and tree.nodes > patience[2] + widest
            if blind or len(tree) > patience[run.point is not None] + widest:
                raise NoFiniteM(*unbounded)


def _leans_on_tolerance(problem: Problem, point: Floats) -> bool:
    """Such a point of a MILP, worth 653.999999 for 654, counts only if polishing it falls short."""
    rows = problem.basic
    return problem.kind == "MILP" and bool(np.any(rows.excess(point) > _EXACT * rows.gauge.unit))
