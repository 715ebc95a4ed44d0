"""Branch on choices that have no M, in one persistent convex problem.

A node holds the conditions of the options that it has chosen, and is a relaxation of all pieces
that have those. It takes about a millisecond, where a reformulation of its own takes thirty.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.problem.answer import Status
from pyomo_ulo.problem.assembly import dense_if_small, plain_problem, stacked_rows
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.splits import Split
from pyomo_ulo.routes.mixed_integer.tree import Tree
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.subruns import OracleMaker

#: With more lazy rows than this, a node needs row generation.
_MOST_LAZY_ROWS = 2000


def can_branch(program: Program) -> bool:
    return program.is_convex and len(program.lazy) <= _MOST_LAZY_ROWS


def branch(
    run: Run[Any], program: Program, tree: Tree, make_oracle: OracleMaker, stop: Callable[[], bool]
) -> None:
    """Search until the tree is empty, it is time to stop, or a node needs a reformulation."""
    basic = stacked_rows([program.lazy, program.basic], program.width)
    bounds = tree.root.lower, tree.root.upper, program.integer
    problem = plain_problem(
        bounds, program.objective, program.constant, program.conditions, basic, program.units
    )
    if (oracle := make_oracle(replace(problem, rows=dense_if_small(problem.rows)))) is None:
        return
    with closing(oracle):
        while tree and not stop():
            if (node := tree.pop(run)) is None:
                continue
            bound, domain = node
            undecided = domain.open_choices(program)
            holds = (
                domain.live[program.option] & (domain.certain(program) & ~undecided)[program.choice]
            )
            answer = oracle.solve(0, np.flatnonzero(holds), cutoff=run.cutoff)
            run.lower_solves += 1
            unbounded = answer.status is Status.UNBOUNDED
            if answer.status in (Status.FAILED, Status.STOPPED) or (
                unbounded and not undecided.any()
            ):
                tree.push(run, bound, [domain])
                return
            bound, point = max(bound, answer.bound), answer.point
            if point is not None and bound < run.threshold:
                run.offer(point)
            if bound >= run.threshold or answer.status not in (Status.SOLVED, Status.UNBOUNDED):
                tree.close(math.inf if answer.status is Status.INFEASIBLE else bound)
                continue
            split = Split(program, domain, undecided, point)
            if split.broken.any():
                tree.push(run, bound, split.children())
            else:
                tree.close(bound)
