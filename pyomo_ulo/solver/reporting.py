"""From a route's result to the report of a solve, in the model's own sense and names."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.core.expr import identify_variables

from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.routes.job import Job, RouteResult
from pyomo_ulo.search.run import Run, Termination
from pyomo_ulo.solver.display import as_text
from pyomo_ulo.solver.explanation import explain
from pyomo_ulo.solver.log import Log, holders
from pyomo_ulo.solver.naming import grouped, named_labels
from pyomo_ulo.solver.results import Conflict, Details, Progress, RankedPiece, Ranking, choice_rows
from pyomo_ulo.solver.solution import Loader, PointLoader

_MESSAGES = {
    Termination.OPTIMAL: "The optimum is proven.",
    Termination.INFEASIBLE: "No point satisfies the constraints.",
    Termination.UNBOUNDED: "The objective is unbounded.",
    Termination.TIME_LIMIT: "The time limit was reached.",
    Termination.ITERATION_LIMIT: "The iteration limit was reached.",
    Termination.INTERRUPTED: "The run was interrupted.",
    Termination.UNPROVEN: "Every piece was solved, but the subsolver's bounds leave a gap.",
}
_LOCAL = (
    "The subsolver is local and the model is not known to be convex, so nothing is proven. "
    "Use a global subsolver, or pass assume_convex=True if the model is convex."
)
_CONSTANT = (
    "Objective '{}' is the constant {:.9g}, so every feasible point is optimal. Python's min() and "
    "max() of an indexed component return an index: for its least or largest member write "
    "pyomo_ulo.minimum() or maximum(). To ask only for a feasible point, leave out the objective."
)
#: A label with more letters, as that of a long sum of minima, stays out of the message.
_LONGEST_LABEL = 60
#: How many members, or groups of them, of a conflict the message names.
_NAMED = 6


@dataclass
class Report:
    """A finished solve, in the model's own sense and not yet in either of Pyomo's formats."""

    #: The name of the termination, or "NOTHING_FOUND" if it is unproven and has no point.
    ending: str
    details: Details
    loader: Loader
    bounds: tuple[float, float] = -math.inf, math.inf
    #: None if the run ended before a route began.
    compiled: Compiled | None = None
    log: str = ""
    #: The ranking or the conflict as text, if one was asked for; else several choices.
    findings: str = ""

    @property
    def has_objective(self) -> bool:
        return self.compiled is not None and self.compiled.structure.objective is not None


def unstarted(model: Any, termination: Termination) -> Report:
    """Report a run that a limit ended before a route began."""
    return Report(termination.name, Details(message=_MESSAGES[termination]), Loader(model))


class Reporter:
    """Observes a run, and reports on it at the end."""

    def __init__(self, model: Any, compiled: Compiled, config: Any, log: Log) -> None:
        self._model, self._compiled, self._config, self._log = model, compiled, config, log
        self._sense = compiled.structure.sense
        self._history: list[Progress] = []
        self._is_constant = _has_constant_objective(compiled)
        if self._is_constant:
            objective = compiled.structure.objective
            warning = _CONSTANT.format(objective.name, objective())
            logging.getLogger("pyomo.ulo").warning(warning)

    def observe(self, run: Run[Any]) -> bool:
        record = Progress(run.budget.elapsed(), *self._bounds(run), run.iterations)
        self._history.append(record)
        self._log.progress(record, self._sense, _open_count(run))
        return self._config.callback is not None and bool(self._config.callback(record))

    def report(self, job: Job, result: RouteResult, method: str) -> Report:
        # The job's problem also has the constraints that were generated during the run.
        compiled = self._compiled = job.compiled
        run, termination = result.run, result.termination
        if run.best_value == math.inf:  # a point that does not beat the cutoff is no answer
            result = replace(result, point=None, parts=None)
        if self._history:
            self._log.progress(self._history[-1], self._sense, _open_count(run), last=True)
        sources = (compiled.sources[row] for row in result.working_rows.tolist())
        details = Details(
            piece=None if result.parts is None else compiled.label(result.parts),
            iterations=run.iterations,
            upper_solves=run.upper_solves,
            lower_solves=run.lower_solves,
            working_constraints=list(dict.fromkeys(s for s in sources if s.ctype is Constraint)),
            locally_optimal=result.point is not None and run.locally_optimal,
            history=self._history,
            sense=self._sense,
            method=method,
            cutoff=self._config.cutoff,
            generated=result.generated,
        )
        if result.by_piece:
            details.piece_bounds, details.visited = self._by_label(run)
        else:
            winner = [] if result.parts is None else [details.piece]
            labels = compiled.distinct_labels(job.config.max_pieces) or winner
            details.visited = winner if termination is Termination.OPTIMAL else []
            details.piece_bounds = dict.fromkeys(labels, self._sense * run.lower_bound)
        loader, ending = Loader(self._model), termination.name
        if result.point is not None and result.parts is not None:
            loaders = partial(PointLoader, self._model, compiled, job.selection, job.budget.left())
            is_minimiser = termination in (Termination.OPTIMAL, Termination.UNPROVEN)
            rows = result.working_rows if is_minimiser else None
            loader = loaders(result.point, result.parts, rows)
            details.ranking = self._ranking(result, details.piece, loader, loaders)
            entries = compiled.labelled(result.parts)
            components = holders([choice for choice, _ in entries])
            details.choices = named_labels(components, [label for _, label in entries])
        elif termination is Termination.UNPROVEN:
            ending = "NOTHING_FOUND"
        details.message = result.message or self._message(job, result, details)
        if termination is Termination.INFEASIBLE:
            if self._config.conflict:
                details.conflict = explain(job, result.working_rows)
            details.message += " " + self._of_conflict(details.conflict)
        report = Report(ending, details, loader, self._bounds(run), compiled)
        if details.conflict:
            report.findings = f"Conflict:\n{details.conflict}"
        elif self._config.best != 1 and details.ranking:
            report.findings = f"Ranking:\n{details.ranking}"
        elif isinstance(details.piece, tuple) and details.choices:
            report.findings = f"Choices:\n{as_text(choice_rows(details.choices))}"
        if report.findings:
            self._log.write("\n" + report.findings)
        return report

    def _by_label(self, run: Run[Any]) -> tuple[dict[Hashable, float], list[Hashable]]:
        """Return each label's bound, and the labels that were solved.

        Pieces that differ only in choices without a label share one. It has the least of their
        bounds, and counts as solved if the piece with that bound was.
        """
        labels, bounds = self._compiled.labels, run.bounds.tolist()
        least: dict[Hashable, float] = {}
        for label, bound in zip(labels, bounds, strict=True):
            least[label] = min(bound, least.get(label, math.inf))
        solved = (labels[piece] for piece in run.visited if bounds[piece] == least[labels[piece]])
        return {k: self._sense * bound for k, bound in least.items()}, list(dict.fromkeys(solved))

    def _ranking(
        self, result: RouteResult, label: Hashable, winner: Loader, loaders: Callable[..., Loader]
    ) -> Ranking:
        compiled, run, ranking = self._compiled, result.run, Ranking()
        loader: Callable[[], Loader] = lambda: winner  # noqa: E731
        for rank, place in enumerate(run.ranking(), 1):
            proven = place.proven or result.termination is Termination.OPTIMAL
            if rank > 1:
                parts = compiled.problem.choices.parts_of(place.piece)
                label, rows = compiled.label(parts), result.working_rows if proven else None
                loader = partial(loaders, place.point, parts, rows)
            bound = min(float(run.bounds[place.piece]), place.value)
            value, bound = self._sense * place.value + 0.0, self._sense * bound + 0.0
            ranking.append(RankedPiece(rank, label, value, bound, proven, loader))
        return ranking

    def _bounds(self, run: Run[Any]) -> tuple[float, float]:
        if self._sense > 0:
            return run.lower_bound, run.best_value
        return 0.0 - run.best_value, 0.0 - run.lower_bound

    def _message(self, job: Job, result: RouteResult, details: Details) -> str:
        run, termination = result.run, result.termination
        if termination is Termination.FAULT:
            piece, reason = next(iter(run.failures.items()))
            if not result.by_piece:
                return f"The subsolver failed twice ({reason}), so the optimum is not proven."
            labels = self._compiled.labels
            return (
                f"Subsolver '{job.selection.name}' failed twice on piece {labels[piece]!r} "
                f"({reason}), which leaves {len(run.failures)} of {len(labels)} pieces unproven."
            )
        if not job.selection.proves and termination is Termination.UNPROVEN:
            return _LOCAL
        if termination is Termination.CUTOFF:
            side = "below" if self._sense > 0 else "above"
            return f"No feasible point has a value {side} the cutoff, {self._config.cutoff:.9g}."
        if termination is Termination.OPTIMAL and self._is_constant:
            return "The objective is constant, so any feasible point is optimal. One was found."
        if result.point is None or details.piece is None:
            return _MESSAGES[termination]
        label = repr(details.piece)
        winner = f" The best piece is {label}." if len(label) <= _LONGEST_LABEL else ""
        return _MESSAGES[termination] + winner + self._of_ranking(termination, details)

    def _of_ranking(self, termination: Termination, details: Details) -> str:
        wanted, count = self._config.best, len(details.ranking)
        if wanted == 1:
            return ""
        proven = sum(entry.proven for entry in details.ranking)
        if termination is Termination.OPTIMAL:
            if wanted != "all" and count == wanted:
                return f" The best {count} are ranked."
            which = "are feasible" if self._config.cutoff is None else "beat the cutoff"
            return f" All pieces that {which} are ranked: {count}."
        return f" The ranking is unfinished; its entries proven so far: {proven} of {count}."

    def _of_conflict(self, conflict: Conflict) -> str:
        if not self._config.conflict:
            return "Pass conflict=True to learn which of them clash."
        if not conflict:
            if self._compiled.margins:
                return "No conflict was proven: a strict inequality or a jump may be the cause."
            return "No conflict was proven, for lack of time or of accuracy."
        named = grouped(conflict, _NAMED)[:_NAMED]
        names = ", ".join(
            f"the bounds of '{group}'" if group.members[0].is_variable_type() else f"'{group}'"
            for group in named
        )
        left = len(conflict) - sum(len(group.members) for group in named)
        more = f" and {left} more" if left else ""
        caveat = "" if conflict.irreducible else " It is not proven that each of them is needed."
        return f"These cannot hold together: {names}{more}.{caveat}"


def _has_constant_objective(compiled: Compiled) -> bool:
    """A fixed variable counts as a variable: whoever fixed it meant to."""
    objective, problem = compiled.structure.objective, compiled.problem
    if objective is None or problem.parts.take(np.arange(1)).entry_count:
        return False
    if any(choice.source is objective for choice in compiled.structure.root.choices):
        return False
    return next(identify_variables(objective.expr), None) is None


def _open_count(run: Run[Any]) -> int | None:
    """A route that bounds the whole objective has one piece in its run, whatever the model has."""
    return len(run.open_pieces()) if len(run.bounds) > 1 else None
