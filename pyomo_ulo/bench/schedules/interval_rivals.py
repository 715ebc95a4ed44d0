"""The suite ``schedules``: ulo beside CP-SAT's own interval model, and in HiGHS beside big-M."""

from __future__ import annotations

import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from tqdm import tqdm

from pyomo_ulo.bench.schedules import shops
from pyomo_ulo.bench.schedules.shops import Shop
from pyomo_ulo.study.timing import timed_solve, warm_up

#: Name: the generator, its sizes, and those for ``--quick``.
FAMILIES: dict[str, tuple[Callable[..., Shop], tuple[int, int], tuple[int, int]]] = {
    "job shop": (shops.random_job_shop, (10, 8), (4, 3)),
    "tardiness": (shops.tardiness, (10, 5), (4, 3)),
    "strip packing": (shops.strip_packing, (11, 10), (4, 10)),
}
#: ulo is on target within this multiple of the interval model's time, plus the seconds.
_FACTOR, _ALLOWANCE = 3, 1.0
#: The seconds that each solve gets by default.
_LIMIT = 20
#: CP-SAT's ``linearization_level``: without an LP, and its default. The faster counts.
_LEVELS = 0, 1


def run(arguments: Namespace) -> tuple[list[dict[str, Any]], str]:
    """With ``--compare``, the job shops of ``--data`` are also solved without CP-SAT."""
    warm_up()
    limit, rows = arguments.time_limit or _LIMIT, []
    _with_cpsat(shops.random_job_shop(np.random.default_rng(0), 7, 2), limit)  # pays for imports
    cases = [case for case in _cases(arguments) if arguments.only in case[0]]
    for name, shop, is_public in tqdm(cases, unit="instance", disable=None, leave=False):
        rows.append({"instance": name} | _with_cpsat(shop, limit))
        if arguments.compare and is_public:
            rows.append({"instance": f"{name}, in HiGHS"} | _with_highs(shop, limit))
    met = sum(row["on target"] == "yes" for row in rows)
    return rows, (
        f"{met} of {len(rows)} are on target: proven within {_FACTOR} times CP-SAT's interval "
        f"model plus {_ALLOWANCE:g} s, or in HiGHS with a point no worse than that of gdp.bigm."
    )


def _cases(arguments: Namespace) -> Iterator[tuple[str, Shop, bool]]:
    for folder in arguments.data:
        for path in sorted([*folder.glob("*"), *folder.glob("jobshop/*")]):
            if path.is_file() and (shop := shops.read_job_shop(path)) is not None:
                yield path.stem, shop, True
    for family, (generator, full, quick) in FAMILIES.items():
        for seed in range(1 if arguments.quick else arguments.seeds):
            sizes = quick if arguments.quick else full
            yield f"{family} {seed}", generator(np.random.default_rng(seed), *sizes), False


def _with_cpsat(shop: Shop, limit: float) -> dict[str, Any]:
    """Building the Pyomo model is not timed; reading it and loading the solution are."""
    ours, rival = _ulo(shop.stated(False), limit), (limit, math.inf, False)
    for level in _LEVELS:
        rival = min(rival, _by_hand(shop, level, rival[0]), key=lambda r: (not r[2], r[1], r[0]))
    on_target = ours[2] and ours[0] <= _FACTOR * rival[0] + _ALLOWANCE
    return _row("schedules and packings", "CP-SAT by hand", ours, rival, on_target)


def _with_highs(shop: Shop, limit: float) -> dict[str, Any]:
    ours, rival = _ulo(shop.stated(False), limit, subsolver="highs"), _big_m(shop, limit)
    on_target = round(ours[1], 4) <= round(rival[1], 4)
    return _row("job shops, without the extra cpsat", "gdp.bigm in HiGHS", ours, rival, on_target)


#: The seconds, the best value, and whether it is proven.
_Result = tuple[float, float, bool]


def _row(kind: str, name: str, ours: _Result, rival: _Result, on_target: bool) -> dict[str, Any]:
    for (_, optimum, proven), (_, value, _) in ((ours, rival), (rival, ours)):
        if proven and value < optimum - 1e-5 * max(1, abs(optimum)):
            raise RuntimeError(f"ulo found {ours[1]}, and {name} {rival[1]}.")
    return {
        "kind": kind,
        "rival": name,
        "ulo s": ours[0],
        "rival s": rival[0],
        "ulo value": ours[1],
        "rival value": rival[1],
        "speedup": rival[0] / ours[0] if ours[2] or rival[2] else None,
        "limit": None if ours[2] == rival[2] else "rival" if ours[2] else "ulo",
        "on target": "yes" if on_target else "no",
    }


def _ulo(model: Any, limit: float, **options: Any) -> _Result:
    seconds, results = timed_solve(model, time_limit=limit, **options)
    return seconds, results.problem.upper_bound, pyo.check_optimal_termination(results)


def _by_hand(shop: Shop, level: int, limit: float) -> _Result:
    from ortools.sat.python import cp_model

    start, model, solver = time.perf_counter(), cp_model.CpModel(), cp_model.CpSolver()
    shop.by_hand(model)
    solver.parameters.num_workers, solver.parameters.linearization_level = 1, level
    solver.parameters.max_time_in_seconds = limit
    status = solver.solve(model)
    value = solver.objective_value if status in (cp_model.OPTIMAL, cp_model.FEASIBLE) else math.inf
    return time.perf_counter() - start, value, status == cp_model.OPTIMAL


def _big_m(shop: Shop, limit: float) -> _Result:
    model, start = shop.stated(True), time.perf_counter()
    for name in ("ulo.to_gdp", "gdp.bigm"):
        pyo.TransformationFactory(name).apply_to(model)
    results = SolverFactory("highs").solve(
        model,
        threads=1,
        time_limit=limit,
        rel_gap=1e-6,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    value, ending = results.incumbent_objective, results.termination_condition.name
    proven = ending == "convergenceCriteriaSatisfied"
    return time.perf_counter() - start, math.inf if value is None else value, proven
