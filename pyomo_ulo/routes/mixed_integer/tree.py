"""Branch on choices: the open nodes, the choice to split, and nodes that need no M."""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.problem.answer import Status
from pyomo_ulo.problem.assembly import dense_if_small, plain_problem, stacked_rows
from pyomo_ulo.routes.job import Job
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain
from pyomo_ulo.search.run import Run

#: Bounds are derived for values up to this much above the cutoff, relatively.
_CUT_MARGIN = 1e-6


def highest_value(run: Run[Any]) -> float:
    """Return a value above which no point matters. It never rises."""
    # With a relative gap above 1, the run's cutoff would rise as the incumbent falls.
    value = run.cutoff if run.settings.rel_gap <= 1 else min(run.best_value, run.settings.cutoff)
    return value + _CUT_MARGIN * max(1.0, abs(value))


class Split:
    """What a node's point, if it has one, says of the choices that are still open."""

    def __init__(self, domain: NodeDomain, suspects: Mask, point: Floats | None) -> None:
        self._domain, program = domain, domain.program
        #: Those of the suspects that the point breaks; without a point, all of them.
        self.broken = suspects
        self._shortfalls: Floats = np.zeros(program.tree.part_count)
        # A minimum that is left out can be the reason why there is no bound at all.
        self._urgency = 1.0 * (program.value_column >= 0)
        if point is not None:
            self._shortfalls, chosen = domain.nearest(point)
            self._urgency = program.per_choice(np.minimum, self._shortfalls)
            self.broken = suspects & program.under(chosen) & (self._urgency > 0)

    def children(self, preferred: Mask) -> list[NodeDomain]:
        """Return a domain for each option of the most broken choice, the nearest option last."""
        domain, tree, broken = self._domain, self._domain.program.tree, self.broken
        broken = broken & preferred if np.any(broken & preferred) else broken
        choice = int(np.argmax(np.where(broken, self._urgency, -1)))
        while not domain.certain[choice]:
            choice = tree.choice_of[domain.program.parent[choice]]
        options = [k for k in tree.options(choice) if domain.live[k]]
        options.sort(key=lambda k: -self._shortfalls[k])
        others, numbers = domain.live & (tree.choice_of != choice), np.arange(tree.part_count)
        return [replace(domain, live=others | (numbers == k)) for k in options]


class Tree:
    """The open nodes. They are taken depth first until there is a value to beat, and then lowest
    first."""

    def __init__(self, run: Run[Any], root: NodeDomain) -> None:
        self._run, self.root = run, root
        self.nodes = 0
        #: The bound, the serial number and the domain of each, sorted. Newer ones count lower.
        self._open: list[tuple[float, int, NodeDomain]] = []
        self._serial = count(0, -1)
        #: The least bound of the nodes that are done with.
        self._closed = math.inf

    def __len__(self) -> int:
        return len(self._open)

    @property
    def bound(self) -> float:
        """The domains leave out the points that do not matter, so no more than this is proven."""
        return min(self._closed, highest_value(self._run), *(node[0] for node in self._open[:1]))

    def push(self, bound: float, domains: list[NodeDomain]) -> None:
        for domain in domains:
            insort(self._open, (bound, next(self._serial), domain))

    def close(self, bound: float) -> None:
        self._closed = min(self._closed, bound)

    def report(self) -> None:
        self._run.raise_bounds(np.arange(1), np.array([self.bound]))

    def pop(self) -> tuple[float, NodeDomain] | None:
        """Report to the run, and return the next node's bound and domain unless it cannot win."""
        run, nodes = self._run, self._open
        self.report()
        run.checkpoint()
        run.begin_iteration()
        place = 0 if run.cutoff < math.inf else min(range(len(nodes)), key=lambda k: nodes[k][1])
        bound, _, domain = nodes.pop(place)
        if bound >= run.threshold:
            self.close(bound)
            return None
        self.nodes += 1
        return bound, domain

    def branch_plainly(self, job: Job, stop: Callable[[], bool]) -> None:
        """Search a convex program until the tree is empty, it is time to stop, or a node needs a
        reformulation, which takes thirty times as long.

        All nodes are solved in one persistent problem. Each holds the conditions of the options
        that it has chosen, and so is a relaxation of all pieces that have those.
        """
        run, program = self._run, self.root.program
        basic = stacked_rows([program.lazy, program.basic], program.width)
        bounds = self.root.lower, self.root.upper, program.integer
        problem = plain_problem(
            bounds, program.objective, program.constant, program.conditions, basic, program.units
        )
        with closing(job.oracle(replace(problem, rows=dense_if_small(problem.rows)))) as oracle:
            while self and not stop():
                if (node := self.pop()) is None:
                    continue
                bound, domain = node
                answer = oracle.solve(0, domain.holding, cutoff=run.cutoff)
                run.lower_solves += 1
                endless = answer.status is Status.UNBOUNDED and not domain.undecided.any()
                if endless or answer.status in (Status.FAILED, Status.STOPPED):
                    self.push(bound, [domain])
                    return
                bound, point = max(bound, answer.bound), answer.point
                if point is not None and bound < run.threshold:
                    run.offer(point)
                if bound >= run.threshold or answer.status not in (Status.SOLVED, Status.UNBOUNDED):
                    self.close(math.inf if answer.status is Status.INFEASIBLE else bound)
                elif (split := Split(domain, domain.undecided, point)).broken.any():
                    self.push(bound, split.children(domain.undecided))
                else:
                    self.close(bound)
