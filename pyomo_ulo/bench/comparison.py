"""Time the way from arrays to the optimum, beside its rivals, on one thread."""

from __future__ import annotations

import gc
import math
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pyomo_ulo.arrays import Floats
from pyomo_ulo.bench import rivals
from pyomo_ulo.bench.expert import time_expert
from pyomo_ulo.bench.instance import Instance, Variation
from pyomo_ulo.bench.suites import Case
from pyomo_ulo.budget import Budget
from pyomo_ulo.solver.interface import ULO
from pyomo_ulo.solver.pipeline import read
from pyomo_ulo.study.timing import timed_solve, warm_up

#: A time is the median of so many turns, or of as many as begin within a sample's seconds.
_TURNS = 7
#: The expert's loop is timed for so many times as long as a plain one.
_EXPERT_SAMPLES = 6
#: The ratios of the summary, and what each compares.
_RATIOS = {
    "vs expert": "Building with arrays and solving, against the expert's loop",
    "vs plain": "Building with arrays and solving, against the fastest plain loop",
    "ordinary vs expert": "The same with ordinary components, against the expert's loop",
    "solve vs plain": "Solving a model of ordinary components, against the fastest plain loop",
}


@dataclass
class _Timing:
    """The seconds that a model takes to build and to solve."""

    building: float
    solving: float
    model: Any
    results: Any

    @property
    def total(self) -> float:
        return self.building + self.solving


def measure_all(
    cases: list[Case], sample_seconds: float, compare_limit: float | None
) -> list[dict[str, Any]]:
    """Measure each case in a new process, one at a time, so that its memory is its own."""
    rows = []
    for case in tqdm(cases, unit="instance", disable=None, leave=False):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows.append(process.submit(measure, case, sample_seconds, compare_limit).result())
    return rows


def summary(rows: list[dict[str, Any]]) -> str:
    return "\n".join(
        f"- {meaning}: geometric mean {statistics.geometric_mean(ratios):.3g}x, "
        f"least {min(ratios):.3g}x."
        for name, meaning in _RATIOS.items()
        if (ratios := [row[name] for row in rows if name in row])
    )


def measure(case: Case, sample_seconds: float, compare_limit: float | None) -> dict[str, Any]:
    """Return a row of the table, or raise if a rival that ran to its end found another optimum."""
    with threadpool_limits(1):
        warm_up()
        built = case.build()
        if isinstance(built, Instance | Variation):
            return _measure_linear(case, built, sample_seconds, compare_limit)
        timing = _timed(case.build, sample_seconds, rebuild=False)
        problem = read(built, ULO().config, Budget())[0].problem
        row = _heading(case, (problem.piece_count, problem.lazy_count, problem.width), timing)
        row |= {"ordinary build s": timing.building, "ordinary solve s": timing.solving}
        row |= _plain(case, timing, rivals.conic_enumeration(problem, sample_seconds))
        return row | {"solve vs plain": row["plain s"] / timing.solving} | _speedup(row, timing)


def _measure_linear(
    case: Case, instance: Any, seconds: float, compare_limit: float | None
) -> dict[str, Any]:
    arrays = _timed(instance.array_model, seconds, rebuild=True)
    row = _heading(case, instance.shape, arrays)
    row |= {"peak MB": _peak_megabytes(), "build s": arrays.building, "solve s": arrays.solving}
    optimum = arrays.results.problem.upper_bound
    if case.expert:
        expert = time_expert(instance, _EXPERT_SAMPLES * seconds, optimum)
        _require_agreement(case, arrays, expert.value)
        row |= {"expert s": expert.seconds, "expert timed": expert.basis}
        row["vs expert"] = expert.seconds / arrays.total
    if case.plain:
        row |= _plain(case, arrays, rivals.enumerations(instance, seconds, _solution(arrays)))
        row["vs plain"] = row["plain s"] / arrays.total
    row |= _speedup(row, arrays)
    if case.ordinary:
        ordinary = _timed(instance.model, seconds, rebuild=False)
        _require_agreement(case, ordinary, optimum)
        row |= {"ordinary build s": ordinary.building, "ordinary solve s": ordinary.solving}
        row["ordinary vs expert"] = expert.seconds / ordinary.total
        row |= {"arrays speedup": row["speedup"]} | _speedup(row, ordinary)
    if case.plain:
        row["solve vs plain"] = row["plain s"] / (ordinary if case.ordinary else arrays).solving
    if compare_limit is not None and case.compare:
        row |= _compare(instance, arrays.model, compare_limit)
    return row


def _speedup(row: dict[str, Any], timing: _Timing) -> dict[str, Any]:
    """Set building and solving against the faster of the loops."""
    seconds, rival = min((row.get(f"{name} s", math.inf), name) for name in ("expert", "plain"))
    return {"rival": f"{rival} loop", "speedup": seconds / timing.total}


def _timed(build: Callable[[], Any], seconds: float, *, rebuild: bool) -> _Timing:
    building: list[float] = []
    solving: list[float] = []
    while len(solving) < _TURNS and sum(solving) < seconds:
        if rebuild or not building:
            model = results = None
            gc.collect()
            start = time.perf_counter()
            model = build()
            building.append(time.perf_counter() - start)
        spent, results = timed_solve(model)
        solving.append(spent)
    return _Timing(statistics.median(building), statistics.median(solving), model, results)


def _heading(case: Case, shape: tuple[int, int, int], timing: _Timing) -> dict[str, Any]:
    _require_agreement(case, timing, case.optimum)
    return {
        "instance": case.name,
        "kind": case.kind,
        "n, m, d": ", ".join(map(str, shape)),
        "status": str(timing.results.solver.termination_condition),
    }


def _plain(case: Case, timing: _Timing, loops: list[rivals.Enumeration]) -> dict[str, Any]:
    for loop in loops:
        _require_agreement(case, timing, loop.value)
    return {"plain s": loops[0].seconds, "plain timed": f"{loops[0].method}, {loops[0].basis}"}


def _solution(timing: _Timing) -> Floats | None:
    if not pyo.check_optimal_termination(timing.results):
        return None
    return np.array([variable.value or 0.0 for variable in timing.model.x.values()])


def _require_agreement(case: Case, timing: _Timing, known: float | None) -> None:
    value = timing.results.problem.upper_bound
    if known is not None and not math.isclose(value, known, rel_tol=1e-6, abs_tol=1e-6):
        raise RuntimeError(f"On '{case.name}' ulo found {value}, and the optimum is {known}.")


def _compare(instance: Instance, model: Any, limit: float) -> dict[str, str]:
    seconds, results = timed_solve(model, algorithm="classic", time_limit=limit)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    gap = 0 if pyo.check_optimal_termination(results) else (high - low) / max(1, abs(high))
    milp = rivals.big_m(instance, limit)
    return {"classic": _ending(seconds, gap), "big-M": _ending(*milp) if milp else "no finite M"}


def _ending(seconds: float, gap: float) -> str:
    if gap == 0:
        return f"{seconds:.3g} s"
    return f"limit, gap {gap:.0%}" if gap < 1000 else "limit, no useful gap"


def _peak_megabytes() -> float | None:
    """Return the most memory that the process has held. Only Linux reports it."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text()):
            return int(found[1]) / 1024
    return None
