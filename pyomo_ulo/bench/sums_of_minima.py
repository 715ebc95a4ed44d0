"""The suite ``boxes``: sums of many minima, against big-M in SCIP and at growing sizes."""

from __future__ import annotations

import math
import time
import tracemalloc
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_ulo.bench.fits_and_centres import (
    ClippedFit,
    NearestCentre,
    SumOfMinima,
    VarianceLessNorm,
)
from pyomo_ulo.study.timing import timed_solve

#: Seconds for each run of ours and of SCIP, unless the user gives a limit.
_LIMIT = 8.0
#: A solve that takes less is repeated, and the median counts.
_SHORT_SECONDS, _TURNS = 1.5, 3
#: How closely values must agree, relatively: SCIP meets each of its rows only to 1e-6.
_AGREEMENT = 1e-4
#: File: its name in the table, the delimiter, the columns, and the published optima of k-means.
_DATA_SETS = {
    "ruspini.txt": ("Ruspini", None, 2, {2: 89337.83214, 3: 51063.47505, 4: 12881.05124}),
    "iris.csv": ("Iris", ",", 4, {2: 152.3479518, 3: 78.85144143}),
}


@dataclass
class Contest:
    """An instance, and what is measured on it."""

    name: str
    instance: SumOfMinima
    #: Whether big-M in SCIP runs too, and whether the memory is measured, with no time limit.
    rival: bool = False
    memory: bool = False
    #: The method that is asked for; a series that seeks the route's limit insists on it.
    method: str = "auto"
    published: float | None = None
    kind: str = "sums of many minima"


def run(arguments: Namespace) -> tuple[list[dict[str, Any]], str]:
    contests = [*_published(arguments.data), *(_quick() if arguments.quick else _generated())]
    contests = [contest for contest in contests if arguments.only in contest.name]
    limit = arguments.time_limit or (1.0 if arguments.quick else _LIMIT)
    timed_solve(ClippedFit.random(20, 2, 2).model())  # pay for imports
    notes = [
        f"One thread, reading included, with a limit of {limit:g} s. A gap is shown where no proof "
        "came in that time. SCIP's time leaves out the building of its model, and a time-out "
        "counts as its limit. Memory is the most that Python and NumPy held during the solve."
    ]
    if not find_spec("pyscipopt"):
        notes.append("Install pyomo_ulo[scip] to compare with SCIP.")
    if not arguments.data:
        notes.append(f"For k-means, give --data a folder with {' or '.join(_DATA_SETS)}.")
    return [measure(contest, limit) for contest in contests], " ".join(notes)


def _published(folders: list[Path]) -> list[Contest]:
    contests = []
    for file, (name, delimiter, columns, optima) in _DATA_SETS.items():
        for path in [folder / file for folder in folders if (folder / file).is_file()][:1]:
            points = np.loadtxt(path, delimiter=delimiter, skiprows=1, usecols=range(columns))
            contests += [
                Contest(f"{name}, k = {k}", NearestCentre(points, k, 2), published=value)
                for k, value in optima.items()
            ]
    return contests


def _quick() -> Iterator[Contest]:
    yield Contest("clipped squares", ClippedFit.random(12, 2, 2), rival=True, memory=True)
    yield Contest("clipped abs", ClippedFit.random(12, 2, 1), rival=True)
    yield Contest("Weber", NearestCentre.random(10, 2, 1), rival=True)
    yield Contest("variance less a 1-norm", VarianceLessNorm.random(12, 3), rival=True)


def _generated() -> Iterator[Contest]:
    yield Contest("clipped squares", ClippedFit.random(60, 3, 2), rival=True)
    for terms in (1000, 10_000, 100_000):
        yield Contest("clipped squares", ClippedFit.random(terms, 3, 2), memory=True)
    yield Contest("clipped abs", ClippedFit.random(60, 3, 1), rival=True)
    yield Contest("clipped abs", ClippedFit.random(10_000, 3, 1))
    yield Contest("Weber", NearestCentre.random(30, 2, 1), rival=True)
    yield Contest("Weber", NearestCentre.random(1000, 2, 1))
    yield Contest("Weber", NearestCentre.random(100, 3, 1))
    yield Contest("variance less a 1-norm", VarianceLessNorm.random(60, 4), rival=True)
    yield Contest("variance less a 1-norm", VarianceLessNorm.random(10_000, 4))
    for count in (4, 6, 7, 8, 10):
        yield Contest("variables: squares", ClippedFit.random(200, count, 2), method="boxes")
    for count in (4, 6, 8, 10):
        instance = ClippedFit.random(20, count, 1)
        yield Contest("variables: abs", instance, rival=True, method="boxes")


def measure(contest: Contest, limit: float) -> dict[str, Any]:
    model = contest.instance.model()
    options = {"time_limit": None if contest.memory else limit, "method": contest.method}
    seconds, results = timed_solve(model, **options)
    if seconds < _SHORT_SECONDS:
        others = [timed_solve(model, **options)[0] for _ in range(_TURNS - 1)]
        seconds = float(np.median([seconds, *others]))
    bounds = results.problem.lower_bound, results.problem.upper_bound
    proven = str(results.solver.termination_condition) == "optimal"
    terms, variables = contest.instance.shape
    row: dict[str, Any] = {"instance": contest.name, "terms": terms, "variables": variables}
    row |= {"method": results.ulo.method, "value": f"{bounds[1]:.8g}"}
    row |= {"ulo s": seconds, "gap": None if proven else _gap(*bounds)}
    row["MB"] = _megabytes(model, options) if contest.memory else None
    if contest.published is not None:
        _check(contest, bounds, (contest.published, contest.published))
    if contest.rival and find_spec("pyscipopt"):
        taken, theirs, finished = _big_m(contest.instance, limit)
        _check(contest, bounds, theirs)
        row |= {"SCIP s": taken, "SCIP's gap": None if finished else _gap(*theirs)}
        row |= {"kind": contest.kind, "rival": "big-M in SCIP"}
        row["speedup"] = taken / seconds if proven or finished else None
        row["limit"] = None if proven == finished else "rival" if proven else "ulo"
    return row


def _megabytes(model: Any, options: dict[str, Any]) -> float:
    """Tracing slows a solve, so it has a run of its own."""
    tracemalloc.start()
    try:
        timed_solve(model, **options)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _big_m(instance: SumOfMinima, limit: float) -> tuple[float, tuple[float, float], bool]:
    from pyscipopt import Model

    scip = Model()
    scip.hideOutput()
    instance.add_big_m(scip)
    scip.setParams({"limits/time": limit, "limits/gap": 1e-6, "limits/absgap": 1e-6})
    start = time.perf_counter()
    scip.optimize()
    seconds = min(limit, time.perf_counter() - start)
    upper = scip.getPrimalbound() if scip.getNSols() else math.inf
    return seconds, (scip.getDualbound(), upper), scip.getStatus() != "timelimit"


def _check(contest: Contest, ours: tuple[float, float], theirs: tuple[float, float]) -> None:
    lower, upper = max(ours[0], theirs[0]), min(ours[1], theirs[1])
    if lower > upper + _AGREEMENT * max(1.0, abs(upper)):
        raise RuntimeError(f"On '{contest.name}' the bounds {ours} and {theirs} contradict.")


def _gap(lower: float, upper: float) -> str:
    return (
        f"{100 * (upper - lower) / max(1.0, abs(upper)):.3g}%" if upper < math.inf else "no point"
    )
