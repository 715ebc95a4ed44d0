"""Search independent blocks one by one, so that their efforts add up and do not multiply."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.oracle.whole import WholeObjective
from pyomo_ulo.problem.presolve.blocks import IndependentBlock, Partition
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.search.run import ACCURACY, Finished, Run, Termination
from pyomo_ulo.search.subruns import subrun

#: A block with fewer choices and integers costs the subsolver less than a search of its own would.
_LARGE = 25


class Decomposition:
    """The blocks that are worth a search each, and one more for all the rest."""

    def __init__(self, problem: Problem, without_m: Mask) -> None:
        """``without_m`` are the choices that would have to be branched on."""
        self._problem, partition = problem, Partition.of(problem)
        count = 1 + max(each.max(initial=0) for each in vars(partition).values())
        decisions = np.bincount(partition.choices, minlength=count)
        decisions += np.bincount(partition.columns[problem.integer], minlength=count)
        branched = np.bincount(partition.choices[without_m], minlength=count) > 0
        apart = ((decisions >= _LARGE) | branched) & (
            np.bincount(partition.columns, None, count) > 0
        )
        #: How many of the blocks have a decision to make.
        self.count = int(apart.sum()) + bool(branched.any() and decisions[~apart].any())
        group = np.where(apart, np.cumsum(apart), 0)
        if not np.any(group[partition.columns] == 0):
            group = np.maximum(group - 1, 0)
        self._partition = partition.merged(group)

    def search(
        self, run: Run[Any], solve: Callable[[IndependentBlock, Floats | None, Run[Any]], None]
    ) -> bool:
        """Leave the run with the sum of the blocks' bounds, and the point that theirs make.

        ``solve`` takes a block, a feasible point of it if one is known, and its run. Return whether
        every block was solved.
        """
        problem, partition = self._problem, self._partition
        count = 1 + int(partition.columns.max())
        bounds, values = np.full(count, -np.inf), np.full(count, np.inf)
        blocks: dict[int, IndependentBlock] = {}
        point: Floats = np.zeros(len(problem.lower))
        if has_point := run.point is not None:
            point = problem.complete(run.point)

        def forward(number: int, inner: Run[Any]) -> None:
            bounds[number] = max(bounds[number], inner.bounds[0])
            if bounds.min() > -math.inf:
                run.raise_bounds(np.arange(1), np.array([math.fsum(bounds)]))
            if inner.point is not None and inner.upper_bound < values[number]:
                values[number], block = inner.upper_bound, blocks[number]
                point[block.columns] = block.problem.complete(inner.point)
                if has_point or np.isfinite(values).all():
                    run.offer(point.copy())

        # Values of both signs can leave the sum with a wider gap than any block has.
        for gap in dict.fromkeys([run.settings.rel_gap, 0.0]):
            run.begin_iteration()
            for number in np.flatnonzero(_is_open(bounds, values, gap)).tolist():
                run.budget.check()
                if number not in blocks:
                    blocks[number] = partition.block(problem, number)
                oracle, news = WholeObjective(blocks[number].problem), partial(forward, number)
                settings: dict[str, Any] = {"rel_gap": gap, "abs_gap": run.settings.abs_gap / count}
                known = has_point or values[number] < math.inf
                search = partial(
                    solve, blocks[number], point[blocks[number].columns] if known else None
                )
                ending = subrun(run, oracle, search, news, **settings)[1]
                if ending is Termination.INFEASIBLE:
                    run.raise_bounds(np.arange(1), np.array([np.inf]))
                    raise Finished(ending)
                if ending is Termination.UNBOUNDED:
                    values[number] = -math.inf
                run.checkpoint()
            if values.max() < math.inf and values.min() == -math.inf:
                raise Finished(Termination.UNBOUNDED)
        return not _is_open(bounds, values, ACCURACY).any()


def _is_open(bounds: Floats, values: Floats, gap: float) -> Mask:
    with np.errstate(invalid="ignore"):
        return (values == np.inf) | (
            values - bounds > gap * np.maximum(np.abs(values), 1 / len(values))
        )
