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


def worthwhile_blocks(problem: Problem, without_m: Mask) -> Partition | None:
    """Return the blocks that are worth a search each and one more for all the rest, if several
    have a decision to make. ``without_m`` are the choices that would have to be branched on."""
    partition = Partition.of(problem)
    count = 1 + max(each.max(initial=0) for each in vars(partition).values())
    decisions = np.bincount(partition.choices, minlength=count)
    decisions += np.bincount(partition.columns[problem.integer], minlength=count)
    branched = np.bincount(partition.choices[without_m], minlength=count) > 0
    apart = ((decisions >= _LARGE) | branched) & (np.bincount(partition.columns, None, count) > 0)
    if apart.sum() + (branched.any() and decisions[~apart].any()) < 2:
        return None
    group = np.where(apart, np.cumsum(apart), 0)
    group = np.maximum(group - group[partition.columns].min(), 0)
    return Partition(group[partition.columns], group[partition.rows], group[partition.choices])


def search_blocks(
    run: Run[Any],
    problem: Problem,
    partition: Partition,
    solve: Callable[[IndependentBlock, Floats | None, Run[Any]], None],
) -> bool:
    """Leave the run with the sum of the blocks' bounds, and the point that theirs make.

    ``solve`` takes a block, a feasible point of it if one is known, and its run. Return whether
    every block was solved.
    """
    count, has_point = 1 + int(partition.columns.max()), run.point is not None
    bounds, values = np.full(count, -np.inf), np.full(count, np.inf)
    point = problem.complete(run.point) if has_point else np.zeros(len(problem.lower))

    def forward(number: int, block: IndependentBlock, inner: Run[Any]) -> None:
        bounds[number] = max(bounds[number], inner.bounds[0])
        if bounds.min() > -math.inf:
            run.raise_bounds(np.arange(1), np.array([math.fsum(bounds)]))
        if inner.point is not None and inner.upper_bound < values[number]:
            values[number] = inner.upper_bound
            point[block.columns] = block.problem.complete(inner.point)
            if has_point or np.isfinite(values).all():
                run.offer(point.copy())

    def is_open(gap: float) -> Mask:
        with np.errstate(invalid="ignore"):
            return (values == np.inf) | (values - bounds > gap * np.fmax(abs(values), 1 / count))

    # Values of both signs can leave the sum with a wider gap than any block has.
    for gap in dict.fromkeys([run.settings.rel_gap, 0.0]):
        run.begin_iteration()
        settings: dict[str, Any] = {"rel_gap": gap, "abs_gap": run.settings.abs_gap / count}
        for number in np.flatnonzero(is_open(gap)).tolist():
            run.budget.check()
            block = partition.block(problem, number)
            start = point[block.columns] if has_point or values[number] < math.inf else None
            search, news = partial(solve, block, start), partial(forward, number, block)
            ending = subrun(run, WholeObjective(block.problem), search, news, **settings)[1]
            if ending is Termination.INFEASIBLE:
                run.raise_bounds(np.arange(1), np.array([np.inf]))
                raise Finished(ending)
            if ending is Termination.UNBOUNDED:
                values[number] = -math.inf
            run.checkpoint()
        if values.max() < math.inf and values.min() == -math.inf:
            raise Finished(Termination.UNBOUNDED)
    return not is_open(ACCURACY).any()
