"""One solve, from the model to the results: structure, arrays, oracle, search."""

from __future__ import annotations

import math
import os
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_ulo._version import __version__
from pyomo_ulo.blas import single_threaded_blas
from pyomo_ulo.budget import Budget, Exhausted
from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.presolve.intervals import ranges
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.witness import ranges_with_levels
from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.reading.components import check_model
from pyomo_ulo.reading.generated import free_variables
from pyomo_ulo.reading.in_bulk.digests import Digests
from pyomo_ulo.reading.read import read_model
from pyomo_ulo.routes.job import Job, RouteResult
from pyomo_ulo.routes.selection import Selection, check_subsolver, select
from pyomo_ulo.search.run import Settings, Termination, cut_short
from pyomo_ulo.solver.audit import audited
from pyomo_ulo.solver.cut_loop import cut_loop, function_for
from pyomo_ulo.solver.jumps import across_jumps
from pyomo_ulo.solver.log import Log, describe
from pyomo_ulo.solver.presolving import presolve, presolved, route_of, take_route
from pyomo_ulo.solver.reporting import Report, Reporter, unstarted
from pyomo_ulo.solver.routing import describe_route, lists_pieces
from pyomo_ulo.solver.warm import kept_by
from pyomo_ulo.subsolvers.registry import installed
from pyomo_ulo.threads import Threads

_CUT_SHORT = Termination.TIME_LIMIT, Termination.ITERATION_LIMIT, Termination.INTERRUPTED


def read(
    model: Any, config: Any, budget: Budget, digests: Digests | None = None
) -> tuple[Compiled, Selection]:
    check_subsolver(config.subsolver)
    if config.separate is not None:
        check_model(model)
        function_for(model, config.separate)
    # A collection in mid-read would walk the millions of objects of a large model.
    with PauseGC():
        compiled = read_model(
            model,
            budget,
            products=not _is_local(config.subsolver),
            dense_products=not _is_global(config.subsolver),
            lazy=config.lazy,
            max_pieces=_most_pieces(config),
            digests=digests,
            listed=lists_pieces(config),
            ranked=config.best != 1,
            kept=() if config.separate is None else free_variables(model),
        )
    options = config.subsolver_options or {}
    choose = partial(
        select, solver=config.subsolver, options=options, assume_convex=config.assume_convex
    )
    try:
        return compiled, choose(compiled)
    except StructureError:
        # Only the normal form shows that a minimised ``loss == square`` is convex.
        normal = presolve(compiled, config, budget) if compiled.problem.is_general else None
        if normal is not None and not normal.problem.is_general:
            with suppress(StructureError):
                return compiled, choose(replace(compiled, problem=normal.problem))
        raise


def solve(model: Any, config: Any, budget: Budget, solver: Any = None) -> Report:
    """``solver`` is whoever keeps what ``warmstart`` needs."""
    if config.client is not None and config.algorithm != "auto":
        raise ValueError(
            f"Option 'client' needs algorithm='auto'; '{config.algorithm}' is sequential."
        )
    log, threads = Log(config.tee), Threads(min(config.threads or _cores(), _cores()))
    log.write(f"ulo {__version__}")
    with budget.catching_ctrl_c(), single_threaded_blas(), closing(threads):
        try:
            kept = kept_by(solver, model) if config.warmstart and solver is not None else None
            compiled, selection = read(model, config, budget, kept.digests if kept else None)
            reporter = Reporter(model, compiled, config, log)
            job = Job(
                compiled,
                selection,
                config,
                _settings(config, compiled.structure.sense),
                budget,
                threads,
                reporter.observe,
                kept.memory_for(compiled) if kept else None,
            )
            search = partial(across_jumps, search=(route := _LoggedRoute(log)))
            if config.separate is None:
                result = search(job)
            else:
                job, result = cut_loop(model, job, search)
        except (Exhausted, KeyboardInterrupt):  # before a run had begun, which would catch it
            report = unstarted(model, cut_short(budget))
        else:
            if (method := route.first) == "boxes" and result.method != method:
                log.write(f"\nThe method '{method}' was slow, so '{result.method}' took over.")
            if result.termination in _CUT_SHORT and result.run.lower_bound == -math.inf:
                _bound_by_ranges(job.problem, result)
            with PauseGC():
                result = audited(job.compiled, result, model)
                report = reporter.report(job, result, result.method or method)
    log.write("\n" + report.details.message)
    report.log = log.text
    return report


def heading(job: Job) -> str:
    """Return the head of the log: what was recognised, and how it will be solved."""
    method = route_of(job)
    entries = [*describe(job.compiled, method), *describe_route(presolved(job), method)]
    return "\n".join(f"  {title:<12} {text}" for title, text in entries)


@dataclass(eq=False)
class _LoggedRoute:
    """Takes a job's route, and writes the head of the log before the first search."""

    log: Log
    first: str = ""

    def __call__(self, job: Job) -> RouteResult:
        if not self.first:
            self.log.write(heading(job))
            self.first = route_of(job)
        return take_route(job)


def _bound_by_ranges(problem: Problem, result: RouteResult) -> None:
    """Give a run without a bound the objective's least value within the variables' bounds."""
    run, parts = result.run, ranges(problem.parts, *ranges_with_levels(problem))[0]
    parts = parts + problem.constants
    bounds = problem.selection @ parts if result.by_piece else problem.choices.totals(parts)[0]
    run.raise_bounds(np.arange(len(run.bounds)), bounds)
    run.lower_bound = min(float(run.bounds.min()), run.upper_bound)


def _settings(config: Any, sense: int) -> Settings:
    return Settings(
        config.rel_gap,
        config.abs_gap,
        config.iteration_limit,
        config.rho,
        seed=config.seed,
        best=math.inf if config.best == "all" else config.best,
        cutoff=math.inf if config.cutoff is None else sense * config.cutoff,
    )


def _is_global(solver: Any) -> bool:
    """Return whether nonconvex quadratics would get a solver that proves their minima."""
    if isinstance(solver, str) and solver == "auto":
        return installed("scip") is not None
    return isinstance(solver, str) and solver in ("scip", "gurobi")


def _is_local(solver: Any) -> bool:
    """Such a subsolver was named for the products as they are written."""
    if isinstance(solver, str) and solver in ("auto", "cpsat"):
        return False
    abilities = Selection(solver, {}).abilities
    return abilities.kinds is None and not abilities.is_global


def _most_pieces(config: Any) -> float:
    """Return beyond how many pieces the model is refused, whatever the route."""
    given = any(option.name() == "max_pieces" for option in config.user_values())
    return config.max_pieces if given or config.algorithm != "auto" else math.inf


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
