"""Choose the route for a job, from the model's structure and from counts."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.boxes import route as boxes
from pyomo_ulo.routes.job import Job, Route
from pyomo_ulo.routes.mixed_integer import route as mixed_integer
from pyomo_ulo.routes.mixed_integer.scheduling.handover import is_named
from pyomo_ulo.routes.pieces import route as pieces

ROUTES: dict[str, Route] = {"pieces": pieces, "mixed_integer": mixed_integer, "boxes": boxes}

#: So few continuous pieces are solved sooner than a mixed-integer solver has started.
HANDFUL = 16
#: Pieces that share one feasible set are listed if they are no more than the options squared,
#: as when two large minima are added: binaries relax a choice among many options very weakly.
_POWER = 2
#: With so many lazy rows for each column, screening beats a mixed-integer solver.
_MANY_ROWS = 20
#: Convex pieces with squares are listed up to here, as their binaries would need SCIP.
_CURVED_PIECES = 256
#: Listing more pieces than this takes gigabytes, so it is not advised.
_LISTABLE = 10**7


def choose_route(job: Job) -> str:
    config = job.config
    only_pieces = _needs_pieces(job)
    if (refusal := job.selection.refusal) is not None:
        if only_pieces is not None or config.method not in ("auto", "boxes"):
            raise StructureError(refusal)
        if (obstacle := boxes.obstacle(job)) is not None:
            raise StructureError(f"{refusal} {obstacle}")
        return "boxes"
    if only_pieces is not None and config.method not in ("auto", "pieces"):
        raise StructureError(f"method='{config.method}' {only_pieces}")
    if _is_for_cpsat(job):
        return "mixed_integer"
    if config.method != "auto" or only_pieces is not None:
        method = "pieces" if config.method == "auto" else config.method
        if (obstacle := ROUTES[method].obstacle(job)) is not None:
            raise StructureError(obstacle + (_remedy(job) if method == "pieces" else ""))
        return method
    obstacles = {}
    for method in _preferences(job):
        if (obstacle := ROUTES[method].obstacle(job)) is None:
            return method
        obstacles[method] = obstacle
    raise StructureError(" ".join(obstacles[method] for method in ROUTES))


def describe_route(job: Job, method: str) -> list[tuple[str, str]]:
    """Return who solves the job and how, as headings of the log and their text."""
    caveat = "" if job.selection.proves else " (local: it will prove no bound)"
    name, notes = job.selection.name, []
    if _may_hand_over(job):
        handover = mixed_integer.handover(job)
        name, notes = name if handover.search is None else "cpsat", handover.notes
    algorithm = job.config.algorithm
    return [("subsolver", name + caveat), ("algorithm", algorithm), ("method", method), *notes]


def _may_hand_over(job: Job) -> bool:
    config = job.config
    return config.method in ("auto", "mixed_integer") and not lists_pieces(config)


def _is_for_cpsat(job: Job) -> bool:
    if _may_hand_over(job):
        return mixed_integer.handover(job).search is not None
    if is_named(job):
        raise StructureError(
            "Subsolver 'cpsat' takes a model whole, with method='mixed_integer', and lists no "
            "pieces. Use subsolver='auto', or leave out the options algorithm, method, best, "
            "start_piece and client."
        )
    return False


def _remedy(job: Job) -> str:
    count = job.problem.piece_count
    more = "That is too many to list, so"
    if count <= _LISTABLE:
        more = f"Raise max_pieces to {count}, or"
    if job.config.best != 1:
        return f" Only method='pieces' ranks. {more} leave best at 1."
    return f" {more} leave method at 'auto'."


def lists_pieces(config: Any) -> bool:
    """Return whether the options ask for the pieces as they were written."""
    asked = config.start_piece is not None or config.client is not None
    return asked or config.method == "pieces" or config.algorithm != "auto" or config.best != 1


def _needs_pieces(job: Job) -> str | None:
    """Return what another route would not do, to follow its name."""
    config = job.config
    if config.algorithm != "auto":
        return (
            f"is a method of algorithm='auto', not of '{config.algorithm}'. Leave one of them out."
        )
    if config.best != 1:
        return (
            "finds one best point and cannot rank pieces. Use method='pieces', or leave best at 1."
        )
    for option in ("client", "start_piece"):
        if config.method not in ("auto", "pieces") and config[option] is not None:
            return f"lists no pieces, so '{option}' means nothing to it. Leave one of them out."
    return None


def _preferences(job: Job) -> list[str]:
    normal = job.normal
    if normal is not None and normal.unlikely.all() and job.problem.piece_count > HANDFUL:
        return ["mixed_integer", "pieces"]  # it states none of them until a solution breaks one
    if suits_pieces(job.problem, job.config) and pieces.obstacle(job) is None:
        return ["pieces"]
    if boxes.suits(job.problem):
        return ["boxes", "mixed_integer", "pieces"]
    return ["mixed_integer", "pieces", "boxes"]


def suits_pieces(problem: Problem, config: Any) -> bool:
    tree, count = problem.choices, problem.piece_count
    if count == 1 or config.start_piece is not None or config.client is not None:
        return True
    if count < tree.part_count:  # no choices multiply
        return True
    if problem.is_integer:
        return False
    if problem.kind in ("QP", "SOCP") and count <= _CURVED_PIECES:
        return True
    if not problem.shared_domain or problem.is_general:
        return count <= HANDFUL
    if problem.lazy_count >= _MANY_ROWS * problem.width:
        return True
    return count <= max(HANDFUL, int(np.sum(np.diff(tree.option_starts) - 1)) ** _POWER)
