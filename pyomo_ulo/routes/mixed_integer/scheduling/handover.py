"""Decide whether CP-SAT gets a model, and say what stands in the way if it was asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.matrices import is_dense
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.job import Job
from pyomo_ulo.routes.mixed_integer.program import Program, columns_in
from pyomo_ulo.routes.mixed_integer.scheduling.differences import Inexact
from pyomo_ulo.routes.mixed_integer.scheduling.exact_search import ExactSearch
from pyomo_ulo.routes.mixed_integer.scheduling.exclusions import arcs, binaries_of
from pyomo_ulo.routes.mixed_integer.scheduling.lattice import own_steps
from pyomo_ulo.routes.mixed_integer.scheduling.resources import cliques, resources
from pyomo_ulo.subsolvers import cpsat
from pyomo_ulo.subsolvers.subsolver import LINEAR, SubsolverRefusal

#: With fewer pairs to order, and no machine or packing of so many items, HiGHS is done before
#: OR-Tools has loaded.
_MANY_PAIRS, _MANY_ITEMS = 40, 7
#: On integers with more values than this, branch and cut is as good.
_SMALL_RANGE = 100


@dataclass(eq=False)
class Handover:
    """What was decided for a job."""

    #: None if CP-SAT is not to run.
    search: ExactSearch | None = None
    #: Headings for the log, and their text.
    notes: list[tuple[str, str]] = field(default_factory=list)


def is_named(job: Job) -> bool:
    return isinstance(job.config.subsolver, str) and job.config.subsolver == "cpsat"


def decide(job: Job, program_of: Callable[[Job], Program]) -> Handover:
    """``auto`` takes CP-SAT where Ms relax the choices so weakly that an LP is of little use.
    Elsewhere the LP is what makes a mixed-integer solver fast."""
    if is_named(job):
        return _by_name(job, program_of(job))
    # The user's options would be meant for another subsolver.
    if not job.selection.automatic or job.selection.options or not _may_order(job.problem):
        return Handover()
    if not (_is_hard_to_order(program := program_of(job)) or _is_puzzle(program)):
        return Handover()
    notes = _structure(program)
    try:
        search = ExactSearch(job, program)
    except Inexact as error:
        return Handover(None, [*notes, ("cpsat", f"not used, as {_blame(job, program, error)}")])
    if search.has_distances:  # only an LP bounds their sum
        return Handover(None, notes)
    if (absence := _absence()) is not None:
        return Handover(None, [*notes, ("cpsat", f"is likely to be much faster, but {absence}")])
    return Handover(search, notes)


def _absence() -> str | None:
    if cpsat.is_installed() and cpsat.load_error() is None:
        return None
    why = f"cannot be loaded ({cpsat.load_error()})" if cpsat.is_installed() else "is not available"
    return f"{why}. Install pyomo_ulo[cpsat]"


def _by_name(job: Job, program: Program) -> Handover:
    if (absence := _absence()) is not None:
        raise SubsolverRefusal(f"Subsolver 'cpsat' {absence}, or choose another.")
    cpsat.parameters(job.config.subsolver_options or {})
    try:
        return Handover(ExactSearch(job, program), _structure(program))
    except Inexact as error:
        if job.earlier is not None:  # constraints were generated, and the solve must go on
            return Handover()
        remedy = "Use" if error.columns is None else "Change the bounds, or use"
        raise StructureError(
            f"Subsolver 'cpsat' works in whole numbers, and cannot solve this model exactly: "
            f"{_blame(job, program, error)}. {remedy} subsolver='auto'."
        ) from None


def _may_order(problem: Problem) -> bool:
    """A look that costs other models next to nothing: a pair takes two options with rows that
    define no column, or two rows of two columns and binaries."""
    matrix, fewest = problem.rows.functions.matrix, math.comb(_MANY_ITEMS, 2)
    if problem.kind not in LINEAR:
        return False
    first = problem.own_start[0]
    defining = sum(int(np.sum(level.places >= first)) for level in problem.levels)
    if len(problem.choices) >= fewest and len(problem.own) - defining >= 2 * fewest:
        return True
    if not problem.is_integer or is_dense(matrix):
        return False
    is_binary = problem.integer & (problem.lower >= 0) & (problem.upper <= 1)
    binaries = np.diff(np.append(0, np.cumsum(is_binary[matrix.indices]))[matrix.indptr])
    return bool(np.sum((binaries > 0) & (np.diff(matrix.indptr) == binaries + 2)) >= 2 * fewest)


def _is_hard_to_order(program: Program) -> bool:
    """Beside machines and packings, any columns count that are kept apart either way: those of
    boxes in space, of rectangles that may turn, or of tasks that may share a machine."""
    found = resources(program)
    pairs = sum(len(each.pairs) for each in found)
    if pairs >= _MANY_PAIRS or any(len(each) >= _MANY_ITEMS for each in found):
        return True
    is_binary, rows = binaries_of(program), program.shared
    listed = (own_steps(program)[0] > 0) & ~program.integer & ~program.defined
    own, shared = arcs(program.conditions, is_binary | listed), arcs(rows, is_binary)
    # Where a row's binaries all have costs, as on the roads of a tour, the LP has a guide.
    free = abs(rows.functions.linear) @ (is_binary & ~columns_in(program.objective)) > 0
    gaps: dict[tuple[int, int], float] = {}
    for each, chosen in ((own, slice(None)), (shared, free[shared.row])):
        for u, v, gap in each.listed(each.strictest, chosen=chosen):
            gaps[u, v] = min(gap, gaps.get((u, v), math.inf))
    apart = sum(gap + gaps.get((v, u), -math.inf) > 0 for (u, v), gap in gaps.items())
    return apart >= 2 * _MANY_PAIRS


def _is_puzzle(program: Program) -> bool:
    """Return whether all variables are small integers, and many choices are between constraints
    on several of them. A choice between bounds, or between a bound and a constraint, has a small
    hull."""
    own = ~program.defined
    if not np.all((program.integer & (program.upper - program.lower <= _SMALL_RANGE))[own]):
        return False
    several = np.bincount(program.entry_row, own[program.matrix.indices], len(program.option)) > 1
    options = np.unique(program.option[several & ~program.is_member])
    return bool(np.sum(np.bincount(program.tree.choice_of[options]) > 1) >= _MANY_PAIRS)


def _structure(program: Program) -> list[tuple[str, str]]:
    notes = []
    for axes, heading, items in ((1, "machines", "tasks"), (2, "packings", "rectangles")):
        if sizes := [len(each) for each in cliques(program) if len(each.axes) == axes]:
            notes.append((heading, f"{len(sizes)}, of up to {max(sizes)} {items}"))
    return notes


def _blame(job: Job, program: Program, error: Inexact) -> str:
    if (columns := error.columns) is not None:
        return error.reason.format(job.names(columns[columns < len(job.problem.lower)]))
    source = job.source(-1 if error.row is None else program.origins[error.row])
    return error.reason.format(f"'{source.name}'")
