"""Work that a run hands down, and that reports back while it lasts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Indices
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.search.run import ACCURACY, Finished, Run, Termination

#: Makes the oracle of a problem, or returns None if the subsolver does not take it.
OracleMaker = Callable[[Problem], Any]

#: The share of the user's gap that a subsolver gets. The rest is for rounding its point.
_GAP_SHARE = 0.9


def report(run: Run[Any]) -> bool:
    """Report a run's bounds from inside a solve; return whether the user wants it to stop.

    A closed gap does not end the run here, as the solve is about to end by itself.
    """
    try:
        run.checkpoint()
    except Finished as finished:
        run.budget.interrupted |= finished.termination is Termination.INTERRUPTED
    return run.budget.interrupted


def long_solve(run: Run[Any], piece: int, rows: Indices, **hints: Any) -> Answer:
    """Solve with a subsolver that branches. It gets the run's gap, and the run gets its news."""

    def progress(bound: float, point: Any) -> bool:
        run.raise_bounds(np.array([piece]), np.array([bound]))
        if point is not None:
            run.offer(point, piece)
        return report(run)

    if run.cuts is not None:
        hints["cuts"] = run.cuts
    hints["is_bounded"] = run.bounds[piece] > -np.inf
    solve = partial(run.solve, piece, rows, upper=True, progress=progress, **hints)
    relative, absolute = run.settings.rel_gap, max(run.settings.abs_gap, run.settings.rel_gap)
    # Beyond 1, a worse value would be allowed a lower bound than the incumbent is.
    answer = solve(cutoff=run.cutoff, gap=(_GAP_SHARE * min(relative, 1), _GAP_SHARE * absolute))
    if answer.status is Status.SOLVED and run.settled[piece] and _straddles(run, piece, answer):
        run.settled[piece] = False
        answer = solve(cutoff=run.cutoff)
    return answer


def _straddles(run: Run[Any], piece: int, answer: Answer) -> bool:
    """Return whether the gap leaves it open if a piece beats the user's cutoff."""
    limit = run.threshold
    if run.settings.cutoff == math.inf or answer.point is None:
        return False
    short = run.bounds[piece] < limit - ACCURACY * max(1.0, abs(limit))
    return bool(short and run.oracle.piece_values(answer.point)[piece] >= limit)


def subrun(
    run: Run[Any],
    oracle: Any,
    search: Callable[[Run[Any]], None],
    forward: Callable[[Run[Any]], None] | None = None,
    cuts: Any = None,
    **settings: Any,
) -> tuple[Run[Any], Termination]:
    """Search another problem on a run's budget, and close its oracle.

    ``forward`` passes on what the inner run has found, whenever its bounds move. ``cuts``
    is as in ``Run``, for a problem whose first columns are the run's.
    """

    def observe(inner: Run[Any]) -> bool:
        if forward is not None:
            forward(inner)
        return report(run)

    plain: dict[str, Any] = {
        "iteration_limit": None,
        "start_piece": None,
        "best": 1,
        "cutoff": math.inf,
    }
    inner = Run(oracle, replace(run.settings, **plain | settings), run.budget, observe)
    inner.cuts = cuts
    try:
        termination = inner.execute(search)
    finally:
        oracle.close()
    run.work += inner.work
    run.upper_solves += inner.upper_solves
    run.lower_solves += inner.lower_solves
    if termination is not Termination.UNBOUNDED and forward is not None:
        forward(inner)
    if termination in (Termination.TIME_LIMIT, Termination.INTERRUPTED):
        raise Finished(termination)
    return inner, termination
