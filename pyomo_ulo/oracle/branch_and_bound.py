"""Solve a subproblem with a few integer variables, for a subsolver that takes only the relaxation.

Every node is a convex solve with evidence, so nothing is taken on the subsolver's word.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.oracle.attempt import Attempt, Engine
from pyomo_ulo.oracle.convex import ConvexSolver
from pyomo_ulo.oracle.points import examined
from pyomo_ulo.oracle.rays import find_ray
from pyomo_ulo.oracle.tree_search import branch_and_bound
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


class BranchAndBound:
    """Solves a convex subproblem with integers, by branching on the most fractional."""

    def __init__(self, problem: Problem, core: Core, engine: Engine, budget: Budget) -> None:
        self._problem, self._core, self._engine, self._budget = problem, core, engine, budget
        self._relaxed = replace(problem, integer=np.zeros_like(problem.integer))
        self._relaxed_core = Core.of(self._relaxed)
        self.first = Attempt(engine, Scaling.of(self._relaxed_core), budget)

    def close(self) -> None:
        self.first.close()

    def solve(self, request: Request, attained: float = math.inf) -> Answer:
        lower, upper, integer = self._core.bounds
        lower = np.where(integer, np.ceil(lower - _WHOLE), lower)
        upper = np.where(integer, np.floor(upper + _WHOLE), upper)
        if np.any(lower > upper):
            return Answer(Status.INFEASIBLE, math.inf)

        def relaxation(node: Core, _: float) -> tuple[Answer, Floats | None]:
            core = self._relaxed_core.within(*node.bounds[:2])
            with closing(ConvexSolver(self._relaxed, core, self._engine, self._budget)) as solver:
                relaxed = solver.solve(Request(request.piece, request.rows))
            return examined(self._problem, request, relaxed), relaxed.point

        root, nodes = self._core.within(lower, upper), request.node_limit or _MOST_NODES
        answer = branch_and_bound(root, request, relaxation, _fractions, nodes, Status.NODE_LIMIT)
        if answer.status is Status.NODE_LIMIT and not request.node_limit:
            complaint = f"{_MOST_NODES} nodes were not enough; install pyomo_ulo[scip]"
            return replace(answer, status=Status.FAILED, message=complaint)
        return self._unbounded(request) if answer.status is Status.UNBOUNDED else answer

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


def _fractions(_: Core, point: Floats) -> Floats:
    """None is 0, as a whole value is worth branching on while the gap is open."""
    return np.abs(point - np.round(point)) + _WHOLE
