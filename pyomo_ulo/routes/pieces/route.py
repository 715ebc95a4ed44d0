"""The route ``pieces``: list the pieces, and search them by one of the four algorithms."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.reading.recognising.recogniser import too_many
from pyomo_ulo.routes.job import Job, RouteResult
from pyomo_ulo.search.baselines import enumeration, ram
from pyomo_ulo.search.classic import classic
from pyomo_ulo.search.integer_pieces import IntegerSearch
from pyomo_ulo.search.reduced_costs import with_reduced_costs
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.tuned import tuned
from pyomo_ulo.search.workers.coordinator import Coordinator, ThreadTeam

_SEARCHES: dict[str, Callable[[Run[Any]], None]] = {
    "classic": classic,
    "ram": ram,
    "enumerate": enumeration,
}


def obstacle(job: Job) -> str | None:
    tree, most = job.problem.choices, job.config.max_pieces
    count = tree.piece_count
    if len(tree.held) <= 1 or count <= most:  # a plain minimum is as large as it will get
        return None
    return too_many(job.compiled.structure, count, most)


def run(job: Job) -> RouteResult:
    job = replace(job, settings=replace(job.settings, start_piece=_start_piece(job)))
    with (
        closing(job.selection.oracle(job.problem, job.budget)) as oracle,
        closing(_team(job)) as team,
    ):
        state = job.new_run(oracle)
        termination = state.execute(_SEARCHES.get(job.config.algorithm) or _auto(job, team))
    parts = None if state.piece is None else job.problem.choices.parts_of(state.piece)
    return RouteResult(state, termination, state.point, parts, state.working_rows, by_piece=True)


def _auto(job: Job, team: Coordinator) -> Callable[[Run[Any]], None]:
    problem = job.problem
    if not (problem.is_integer or (problem.is_general and job.selection.proves)):
        return partial(tuned, team=team, threads=job.threads, memory=job.memory)

    def search(part: Problem, start: Floats | None) -> IntegerSearch:
        memory = job.memory if start is None else None
        return IntegerSearch(part, job.oracle, job.threads, team, start, memory)

    is_plain = problem.kind == "MILP" and problem.piece_count == 1 and not len(problem.own)
    if job.config.separate is not None and is_plain:
        return partial(
            with_reduced_costs, problem=problem, make_oracle=job.oracle, make_search=search
        )
    return search(problem, None)


def _team(job: Job) -> Coordinator:
    make_oracle = partial(job.selection.oracle, job.problem)
    if job.config.client is not None:
        from pyomo_ulo.search.workers.cluster import DaskTeam

        serial = not job.selection.takes_matrices
        return DaskTeam(job.config.client, make_oracle, job.settings, job.budget, serial=serial)
    size = job.threads.count if job.selection.takes_matrices else 1
    return ThreadTeam(size, make_oracle, job.settings, job.budget)


def _start_piece(job: Job) -> int | None:
    if (wanted := job.config.start_piece) is None:
        return None
    labels = job.compiled.labels
    if isinstance(wanted, Hashable) and wanted in labels:
        return labels.index(wanted)
    # From a command line or a configuration file, a label arrives as text or as a list.
    texts = [_plain(label) for label in labels]
    if isinstance(wanted, (str, list)) and _plain(wanted) in texts:
        return texts.index(_plain(wanted))
    shown = ", ".join(map(repr, labels[:4])) + (", ..." if len(labels) > 4 else "")
    raise ValueError(
        f"Option 'start_piece' is {wanted!r}, which labels no piece. The labels are {shown}."
    )


def _plain(label: Any) -> str:
    return "".join(letter for letter in str(label) if letter not in "()[]'\" ")
