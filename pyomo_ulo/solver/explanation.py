"""Why a model is infeasible: a conflict among the user's constraints and variable bounds."""

from __future__ import annotations

from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import SOSConstraint
from pyomo.gdp import Disjunct, Disjunction

from pyomo_ulo.arrays import NO_ROWS, Indices
from pyomo_ulo.budget import Budget, Exhausted
from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.answer import Status
from pyomo_ulo.problem.presolve.flattening import defining_rows
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.reading.structure import Definition
from pyomo_ulo.routes.job import Job
from pyomo_ulo.routes.selection import Selection
from pyomo_ulo.search.conflict.deletion import DeletionFilter, Trial
from pyomo_ulo.search.conflict.system import ALWAYS, DEFINING, System, defining_groups
from pyomo_ulo.search.run import Settings, Termination
from pyomo_ulo.solver.options import ULOConfig
from pyomo_ulo.solver.results import Conflict
from pyomo_ulo.solver.routing import ROUTES, choose_route
from pyomo_ulo.subsolvers.subsolver import SubsolverRefusal

#: Integer or nonconvex rows without bounds can keep a solver busy for ever. So a trial gets
#: this many seconds, or this many times the solve's own time if that is more.
_TRIAL_SECONDS = _TRIAL_FACTOR = 10
#: The violated constraints that are added first, if the working rows are not enough.
_FIRST_BATCH = 32


def explain(job: Job, working_rows: Indices) -> Conflict:
    """Return a conflict of an infeasible job; an empty one if none could be proven."""
    conflict = _Explainer(job, of_disjunctions=False).run(working_rows)
    if conflict.irreducible and not conflict:
        # No constraint is to blame, so the indicators that are fixed leave no way out.
        conflict = _Explainer(job, of_disjunctions=True).run(NO_ROWS)
        # Leaving out a Disjunction frees more than the rows that were tried here.
        conflict.irreducible = False
    return conflict


def _system_of(compiled: Compiled, *, of_disjunctions: bool) -> tuple[System, Indices]:
    """Return the system, and the member that each row stems from even if it is an epigraph's."""
    problem, structure = compiled.problem, compiled.structure
    rows, defining = compiled.sources.numbers(), defining_rows(problem)
    rows = np.unique(rows, return_index=True)[1][rows]  # a source goes by its first row
    zeroing, of_atoms = np.zeros((2, len(rows)), bool)
    # Only a row that has no dual can stem from something other than a Constraint.
    others = (compiled.dual_factor == 0) & (~defining | bool(structure.definitions))
    for row in np.flatnonzero(others).tolist():
        kind = compiled.sources[row].ctype
        zeroing[row] = kind is SOSConstraint and row >= problem.own_start[0]
        of_atoms[row] = kind is Definition
        if kind in (Disjunct, Disjunction) and not of_disjunctions:
            rows[row] = ALWAYS
    auxiliary = np.isin(np.arange(len(problem.lower)), compiled.user_columns, invert=True)
    places = np.flatnonzero(of_atoms)
    rows[places], groups = defining_groups(problem, places, rows[places], auxiliary)

    # A binary that stands for a truth value keeps its bounds, which are part of its meaning.
    truths = {id(disjunct.binary_indicator_var) for disjunct in structure.disjuncts}
    truths.update(id(binary) for _, binary in structure.booleans.values())
    own = np.array(
        [k for k in compiled.user_columns if id(compiled.variables[k]) not in truths], int
    )
    own = own[np.isfinite(problem.lower[own]) | np.isfinite(problem.upper[own])]
    columns = np.full(len(problem.lower), ALWAYS)
    columns[own] = len(rows) + own
    members = np.where(defining & ~of_atoms, DEFINING, rows)
    return System(problem, members, columns, zeroing, np.arange(len(columns)), groups), rows


def _bounded(compiled: Compiled) -> list[Any]:
    """Return the columns' variables, and then those of which reading kept nothing but a bound."""
    structure = compiled.structure
    known = set(map(id, [*compiled.variables, *structure.auxiliary]))
    others = {id(v): v for _, v in structure.premises if id(v) not in known and not v.fixed}
    return [*compiled.variables, *(v for v in others.values() if v.has_lb() or v.has_ub())]


def _premises(compiled: Compiled, system: System, sourced: Indices) -> Indices:
    """Return pairs of a member or a group, and of a bound without which its rows say too much."""
    pairs = []
    if premises := compiled.structure.premises:
        variables, bounds = _bounded(compiled), system.column_members
        bounds = np.append(bounds, len(sourced) + np.arange(len(bounds), len(variables)))
        bound_of = dict(zip(map(id, variables), bounds.tolist(), strict=True))
        members_of: dict[int, set[int]] = {}
        for source, member in zip(compiled.sources, sourced.tolist(), strict=True):
            members_of.setdefault(id(_user_of(source)), set()).add(member)
        for source, variable in premises:
            if (bound := bound_of.get(id(variable), ALWAYS)) >= 0:
                pairs += [(member, bound) for member in members_of.get(id(_user_of(source)), ())]
    # An atom takes a binary for a truth value, which it is only within its bounds.
    problem, rows = system.problem, np.flatnonzero(sourced < DEFINING)
    entries = problem.rows.take(rows).functions.linear.tocoo()
    binary = problem.integer & (problem.lower == 0) & (problem.upper == 1)
    used = (binary & (system.column_members >= 0))[entries.col]
    bounds = system.column_members[entries.col[used]]
    pairs += zip(sourced[rows[entries.row[used]]].tolist(), bounds.tolist(), strict=True)
    return np.array(pairs, np.int64).reshape(-1, 2)


def _user_of(source: Any) -> Any:
    return source.user if isinstance(source, Definition) else source


class _Explainer:
    """Seeks one conflict. Members are numbered: first the rows' sources, and then the columns."""

    def __init__(self, job: Job, *, of_disjunctions: bool) -> None:
        self._job = job
        self._seconds = max(_TRIAL_SECONDS, _TRIAL_FACTOR * job.budget.elapsed())
        self._filter: DeletionFilter | None = None
        self._system, sourced = _system_of(job.compiled, of_disjunctions=of_disjunctions)
        self._premises = _premises(job.compiled, self._system, sourced)

    def run(self, working_rows: Indices) -> Conflict:
        with suppress(Exhausted, KeyboardInterrupt, SubsolverRefusal):
            self._find(working_rows)
        if self._filter is None:
            return Conflict()
        compiled, first = self._job.compiled, len(self._system.row_members)
        variables = _bounded(compiled)
        conflict = Conflict(
            compiled.sources[k] if k < first else variables[k - first]
            for k in self._filter.members.tolist()
        )
        conflict.irreducible = self._filter.irreducible
        if conflict.irreducible and compiled.margins:
            # Trials solve the closure, whose points may all break a strict inequality.
            system, rows = self._system, compiled.problem.lazy_count + np.array([*compiled.margins])
            kept = system.restricted(self._filter.members).row_members
            conflict.irreducible = not np.isin(system.row_members[rows], kept).any()
        return conflict

    def _find(self, working_rows: Indices) -> None:
        system = self._system
        if (crossed := system.crossed()).size:
            first = crossed[:1]
            self._filter = DeletionFilter(self._with_premises(system.restricted(first), first))
            self._filter.reduce(partial(self._by_route, system))
            return
        if (infeasible := self._infeasible_part(working_rows)) is None:
            return
        part, core = infeasible
        self._filter = found = DeletionFilter(self._with_premises(part, part.members))
        if core is not None:
            core = self._with_premises(part.restricted(core), core)
            found.try_hint(core, partial(self._by_route, part))
        part = part.restricted(found.members)
        found.try_hint(self._subsolvers_iis(part), partial(self._by_route, part))
        # The continuous relaxation is cheap, restarts warm, and has Farkas certificates.
        problem, owners = part.as_lazy_rows(integer=False)
        with self._oracle(part, problem, self._job.budget) as oracle:
            judge = partial(self._by_relaxation, part, oracle, owners)
            if (trial := judge(found.members)).feasible is False:
                found.try_hint(trial.core, judge)
                found.reduce(judge, exact=part.is_convex)
        for _ in range(2):  # a trial that proved nothing may succeed among fewer members
            found.reduce(partial(self._by_route, part.restricted(found.members)))

    def _infeasible_part(self, working_rows: Indices) -> tuple[System, Indices | None] | None:
        """Add lazy constraints to the working rows until they are proven infeasible.

        Return them, and the members that the proof rests on if it has a certificate.
        """
        system, batch = self._system, _FIRST_BATCH
        rows, lazy_count = system.row_members, system.problem.lazy_count
        members = np.concatenate([rows[working_rows], rows[lazy_count:], system.column_members])
        members = np.unique(members[members >= 0])
        while True:
            part = system.restricted(members)
            if (trial := self._by_certificate(part)).feasible is None:
                trial = self._solve(part)
            if trial.feasible is False:
                return part, trial.core
            new = NO_ROWS if trial.point is None else system.violated(part, trial.point)
            new = new[~np.isin(new, members)][:batch]
            if not new.size and not (new := np.setdiff1d(system.members, members)).size:
                return None
            members, batch = np.union1d(members, new), 2 * batch

    def _by_certificate(self, part: System) -> Trial:
        """Solve the continuous relaxation, whose Farkas certificate narrows a year to its bad week.

        The bounds stay bounds: as rows they would cost a large model its presolve and many pivots.
        """
        problem, owners = part.as_lazy_rows(integer=False, bounds=False)
        if not len(problem.rows):
            return Trial(None)
        with self._oracle(part, problem, self._job.budget) as oracle:
            answer = oracle.solve(0, np.arange(len(owners)))
        if answer.status is Status.INFEASIBLE:
            support = np.append(owners[answer.active], part.column_members)
            return Trial(False, core=part.restricted(support).members)
        solved = answer.status is Status.SOLVED and part.is_convex
        return Trial(True, answer.point) if solved else Trial(None)

    def _subsolvers_iis(self, part: System) -> Indices | None:
        """Return the members in the subsolver's own conflict, which is only a hint."""
        if not self._job.selection.abilities.finds_conflicts:
            return None
        problem, owners = part.as_lazy_rows(integer=True)
        budget, rows = self._job.budget.part(self._seconds), None
        with self._oracle(part, problem, budget) as oracle, suppress(Exhausted, SubsolverRefusal):
            rows = oracle.iis(np.arange(len(owners)))
        return None if rows is None else owners[rows]

    def _by_route(self, system: System, members: Indices) -> Trial:
        part = system.restricted(members)
        return self._qualified(part, members, self._solve(part))

    def _solve(self, part: System) -> Trial:
        if not len(part.problem.rows):
            return Trial(True, np.zeros(0))
        whole = self._job
        whole.budget.check()
        try:
            # It is built anew, as the user's options and warm start belong to the user's problem.
            job = Job(
                compiled=replace(whole.compiled, problem=part.problem),
                selection=self._selection(part, part.problem),
                config=ULOConfig(),
                settings=Settings(seed=whole.settings.seed),
                budget=whole.budget.part(self._seconds),
                threads=whole.threads,
                observer=lambda run: run.point is not None,  # any feasible point settles it
            )
            result = ROUTES[choose_route(job)].run(job)
        except (Exhausted, StructureError, SubsolverRefusal):
            return Trial(None)
        if result.point is not None:
            return Trial(True, result.point)
        return Trial(False if result.termination is Termination.INFEASIBLE else None)

    def _by_relaxation(self, part: System, oracle: Any, owners: Indices, members: Indices) -> Trial:
        self._job.budget.check()
        answer = oracle.solve(0, np.flatnonzero(np.isin(owners, members)))
        if answer.status is not Status.INFEASIBLE:
            return Trial(True if answer.status is Status.SOLVED else None)
        core = owners[answer.active] if answer.active.size else None
        return self._qualified(part, members, Trial(False, core=core))

    def _qualified(self, part: System, members: Indices, trial: Trial) -> Trial:
        """``x**2 <= t**2`` was read as a cone because ``t >= 0``, and an M comes from bounds too.
        Without such a bound the rows say more than the model, and infeasibility proves nothing."""
        if trial.feasible is not False:
            return trial
        if not np.isin(self._with_premises(part, members), members).all():
            return Trial(None)
        if trial.core is None:
            return trial
        return Trial(False, core=self._with_premises(part, trial.core))

    def _with_premises(self, part: System, members: Indices) -> Indices:
        """Add the bounds that some members rest on, which need not be of any column in them."""
        source, bound = self._premises.T
        sources = np.append(members, part.row_members[part.row_members < 0])
        return np.union1d(members, bound[np.isin(source, sources)])

    def _oracle(self, part: System, problem: Problem, budget: Budget) -> closing[Any]:
        return closing(self._selection(part, problem).oracle(problem, budget))

    def _selection(self, part: System, problem: Problem) -> Selection:
        selection = self._job.selection
        if selection.start is not None:
            start = np.full(len(self._system.columns), np.nan)
            start[: len(selection.start)] = selection.start
            selection = replace(selection, start=start[part.columns])
        # Without the objective a model can be nonconvex, as ``loss == x**2`` is, and so be beyond
        # the subsolver of the solve.
        others = replace(selection, automatic=True, addressee=selection.addressee or selection.name)
        if (found := selection.for_problem(problem) or others.for_problem(problem)) is None:
            raise SubsolverRefusal("No subsolver takes these constraints by themselves.")
        return found
