"""Hand a reformulation to the subsolver, and branch on the choices that it could not state.

Most problems take one solve. Each reformulation is a relaxation within its domain, so its bound
holds whatever was left out; and only points that meet the original choices become incumbents.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.assembly import convex_relaxation
from pyomo_ulo.problem.presolve.blocks import IndependentBlock
from pyomo_ulo.routes.job import Job
from pyomo_ulo.routes.mixed_integer.polishing import descend, polish
from pyomo_ulo.routes.mixed_integer.probing import probed
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.reformulation import Reformulation, reformulate
from pyomo_ulo.routes.mixed_integer.tightening import SAFE_M, NodeDomain, tightened
from pyomo_ulo.routes.mixed_integer.tree import Split, Tree, highest_value
from pyomo_ulo.search.run import Finished, Run, Termination

#: A point of a reformulation is a solution as it stands if its value is met this closely.
_EXACT = 1e-9
#: Choices without a safe M are simply branched on, up to so many combinations.
_FEW = 256
#: A box that is guessed reaches so many units from its centre.
_NEARBY = 2.0**13
#: Refined units are so many times smaller, and so in effect are the subsolver's tolerances.
_REFINEMENT = 64
#: Branching on more than ``max_pieces`` combinations is given up with so many nodes open: while
#: there is no point, and once there is; or after the last number of nodes if there is no bound.
#: The second numbers are for nodes that are solved in one persistent problem.
_PATIENCE, _QUICK_PATIENCE = (100, 400, 60), (1000, 1500, 500)
#: If so many nodes have stated no choice, the rest are solved that way. A block gets the next
#: number of such nodes before any M is derived.
_TRIAL_NODES, _BLOCK_NODES = 6, 300
#: With more lazy rows than this, a node needs row generation, and cannot be solved that way.
_MOST_LAZY_ROWS = 2000
#: After so many solves that prove too little, no more are branched on.
_MOST_FAULTS = 30


class MixedIntegerSearch:
    """The search of a block, or of a whole problem as one. The run has one piece, the objective."""

    def __init__(
        self, job: Job, run: Run[Any], block: IndependentBlock, program: Program, *, may_state: bool
    ) -> None:
        """Without ``may_state`` the subsolver gets no binaries of ours."""
        self._job, self._run, self._block = job, run, block
        self._program, self._tree, self._faults = program, Tree(run, NodeDomain.of(program)), 0
        #: The choices that get binaries, and those that get them once a solution breaks them.
        self._wanted = ~job.unlikely[block.choices] & may_state
        self._deferred = job.unlikely[block.choices] & may_state
        #: Whether choices that had been deferred are to be stated, from the root again, and
        #: whether any have been before.
        self._restate = self._has_restated = False
        self._most_m, self._refinement = SAFE_M, 1
        #: Whether binaries have been of no use so far, and nodes need no reformulation.
        self._is_plain = not (block.problem.is_integer or block.problem.is_general)
        self._is_plain &= block.problem.lazy_count <= _MOST_LAZY_ROWS
        #: The root, if some choices have no safe M there.
        self._lacking: Reformulation | None = None

    def node(self, domain: NodeDomain, most_m: float | None = None) -> Reformulation | None:
        """Derive the Ms through the rows, and from the incumbent's value. Return None, here and
        below, where no point that matters is left."""
        if len(self._program.tree):
            domain = tightened(domain, highest_value(self._run), self._run.budget)
        return reformulate(domain, self._wanted, most_m or self._most_m, self._refinement)

    def try_whole(self, root: Reformulation) -> None:
        """Get a bound and perhaps a point at little cost, which often end the search."""
        self._run.begin_iteration()
        found: Reformulation | None = root
        if root.unbounded.any():
            self._descend(root)
            found = self.node(root.domain)
        if found is not None and not found.unbounded.any():
            self._solve(found, highest_value(self._run), brief=True)
            self._run.checkpoint()

    def branch_first(self) -> None:
        """Try a few nodes with no M, which end the search of a small problem."""
        if self._is_plain:
            (tree := Tree(self._run, self._tree.root)).push(-math.inf, [tree.root])
            tree.branch_plainly(self._job, lambda: tree.nodes >= _BLOCK_NODES)
            tree.report()
            if tree.bound == math.inf:
                raise Finished(Termination.INFEASIBLE)
            self._run.checkpoint()

    def search(self, root: Reformulation | None) -> None:
        """``root`` is what ``node`` gives for a domain within which some optimum lies."""
        run = self._run
        run.begin_iteration()
        root, has_cut = self._prepared(root), run.cutoff < math.inf
        self._begin(root)

        def has_news() -> bool:
            """More choices need an M, or the first incumbent's value may give the missing ones."""
            return self._restate or (run.cutoff < math.inf and not has_cut)

        def stop() -> bool:
            self._check_size(_QUICK_PATIENCE)
            return has_news()

        while tree := self._tree:
            if root is not None and has_news():
                root, has_cut = self._prepared(self.node(root.domain)), run.cutoff < math.inf
                if self._restate or root is None or not root.unbounded.any():
                    run.begin_iteration()
                    self._begin(root)
            elif self._is_plain and tree.nodes >= _TRIAL_NODES and not self._deferred.any():
                tree.branch_plainly(self._job, stop)
                self._is_plain = has_news()
            else:
                self._check_size(_PATIENCE)
                if (node := tree.pop()) is not None:
                    self._visit(node[0], self.node(node[1]))
        self._tree.report()

    def remedy(self) -> str | None:
        """Return what would give a safe M to the choices that lack one, if any do."""
        if (root := self._lacking) is None:
            return None
        columns = np.flatnonzero(self._program.roots_of(root.unbounded) & root.domain.is_vast)
        if columns.size:
            names = self._job.names(self._block.columns[columns])
            return f"Give lower and upper bounds to {names}, as narrow as you can."
        problem = self._job.problem
        options = problem.choices.options(self._block.choices[np.argmax(root.unbounded)])
        first, last = problem.own_start[[options.start, options.stop]]
        return (
            f"A function in '{self._job.source(first if first < last else -1).name}' is undefined "
            "or has no bound somewhere between its variables' bounds. Narrow those bounds."
        )

    def _begin(self, root: Reformulation | None) -> None:
        self._tree = Tree(self._run, self._tree.root if root is None else root.domain)
        self._restate = False
        self._visit(float(self._run.bounds[0]), root)

    def _probed(self, root: Reformulation | None) -> Reformulation | None:
        """Derive the missing Ms by LPs."""
        if root is not None and root.unbounded.any():
            root = self.node(probed(self._job, self._run, root))
        self._lacking = root if root is not None and root.unbounded.any() else None
        return root

    def _prepared(self, root: Reformulation | None) -> Reformulation | None:
        """Find a point first where that is cheap, or where its value may give the missing Ms."""
        run, problem = self._run, self._block.problem
        if (root := self._probed(root)) is None:
            return None
        cheap = not problem.is_general and (self._program.cardinalities or not problem.is_integer)
        if not (root.unbounded.any() or (cheap and root.stated.any())):
            return root
        centre = self._descend(root)
        if run.point is not None:
            root, centre = self._probed(self.node(root.domain)), run.point
        if root is not None and self._exceed(root.unbounded, _FEW):
            root = self._after_nearby(root, centre)
        if root is not None and self._exceed(root.unbounded, _FEW):
            whole = self.node(root.domain, math.inf)
            if whole is not None and not whole.unbounded.any():
                root, self._most_m = whole, math.inf
        return root

    def _after_nearby(self, root: Reformulation, centre: Floats) -> Reformulation | None:
        """State all choices in a box around a point. It may yield a point, but proves nothing."""
        program, domain = self._program, root.domain
        centre = np.clip(program.complete(centre), domain.lower, domain.upper)
        centre = np.where(program.integer, np.round(centre), centre)
        reach = np.where(program.roots_of(root.unbounded), _NEARBY * program.units.size, np.inf)
        lower, upper = np.fmax(domain.lower, centre - reach), np.fmin(domain.upper, centre + reach)
        box = self.node(replace(domain, lower=lower, upper=upper), math.inf)
        if box is None or box.unbounded.any():
            return root
        self._solve(box, -math.inf)
        self._run.checkpoint()
        return self._probed(self.node(domain))

    def _descend(self, root: Reformulation) -> Floats:
        """Raise the bound to the continuous relaxation's, and search locally from its point,
        which is returned."""
        run, point = self._run, np.clip(0.0, root.domain.lower, root.domain.upper)
        if (relaxed := convex_relaxation(root.problem)) is not None:
            inner, _ = self._job.subrun(run, relaxed)
            run.raise_bounds(np.arange(1), np.minimum(inner.bounds, highest_value(run)))
            point = point if inner.point is None else inner.point[: len(point)]
        descend(self._job, run, self._program, point)
        run.checkpoint()
        return point

    def _solve(
        self, node: Reformulation, floor: float, *, brief: bool = False
    ) -> tuple[Run[Any], Termination]:
        """Solve a reformulation, outside which no value lies below ``floor``."""
        run, before, start = self._run, self._run.upper_bound, None

        def forward(inner: Run[Any]) -> None:
            run.raise_bounds(np.arange(1), np.minimum(inner.bounds, floor))
            if inner.point is not None:
                run.offer(inner.point)

        if run.point is not None and node.problem.is_integer:
            start = node.draft.lift(run.point[: self._block.problem.shared_width])
        cutoff = min(run.cutoff, run.settings.cutoff)
        inner, termination = self._job.subrun(
            run, node.problem, forward, start, brief=brief, cutoff=cutoff
        )
        if termination is Termination.UNBOUNDED and not node.left_out.any():
            raise Finished(termination)
        if inner.point is not None and inner.upper_bound < before:
            slack = _EXACT * max(1.0, abs(inner.upper_bound))
            if node.stated.any() or run.upper_bound > inner.upper_bound + slack:
                polish(self._job, run, self._program, inner.point[: self._program.width])
        return inner, termination

    def _visit(self, bound: float, node: Reformulation | None) -> None:
        """Solve a node, and close it or open its children."""
        if node is None:
            return
        run, tree, most = self._run, self._tree, highest_value(self._run)
        self._is_plain &= not node.stated.any()
        inner, termination = self._solve(node, tree.bound)
        run.working_rows = inner.working_rows
        bound = max(bound, min(float(inner.bounds[0]), most))
        if bound >= run.threshold or termination is Termination.INFEASIBLE:
            tree.close(bound)
            return
        if termination in (Termination.FAULT, Termination.UNPROVEN):
            run.failures |= inner.failures
            self._faults += 1
        suspects = node.left_out | (node.stated & (termination is not Termination.UNBOUNDED))
        split = Split(node.domain, suspects, inner.point)
        if self._states_otherwise(node, split.broken, failed=termination is Termination.FAULT):
            tree.push(bound, [node.domain])
        elif split.broken.any() and self._faults < _MOST_FAULTS:
            tree.push(bound, split.children(node.left_out))
        else:
            tree.close(bound)

    def _states_otherwise(self, node: Reformulation, broken: Mask, *, failed: bool) -> bool:
        """Change how the choices are stated from now on, if that may close a node that stayed
        open. Return whether it is to be solved again."""
        is_few = not self._exceed(node.stated | node.left_out, self._job.config.max_pieces)
        if np.any(broken & self._deferred):  # state those, and the second time all
            self._wanted = self._wanted | (self._deferred & (broken | self._has_restated))
            self._deferred = self._deferred & ~self._wanted
            self._restate = self._has_restated = True
        elif self._most_m > SAFE_M:
            self._most_m = SAFE_M
        elif not node.stated.any():
            return False
        elif failed and is_few:  # the Ms are the likeliest cause, and branching needs none
            self._wanted = self._deferred = np.zeros_like(broken)
        elif failed or np.any(broken & node.left_out) or self._refinement > 1:
            return False
        else:  # all choices that matter were stated, so the gap stems from the tolerances
            self._refinement = _REFINEMENT
        return True

    def _exceed(self, choices: Mask, combinations: int) -> bool:
        """Return whether some choices can be made in more than so many ways. One never is."""
        options = np.diff(self._program.tree.option_starts)[choices]
        return len(options) > 1 and bool(np.log(options).sum() > math.log(max(1, combinations)))

    def _check_size(self, patience: tuple[int, int, int]) -> None:
        run, tree, root = self._run, self._tree, self._lacking
        if root is not None and self._exceed(root.unbounded, self._job.config.max_pieces):
            widest = np.diff(self._program.tree.option_starts)[root.unbounded].max()
            blind = run.lower_bound == -math.inf and tree.nodes > patience[2] + widest
            if blind or len(tree) > patience[run.point is not None] + widest:
                raise StructureError(
                    f"Nothing can be proven, as too many choices have no finite M. {self.remedy()}"
                )
