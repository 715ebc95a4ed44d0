"""The suite ``applications``: ulo beside hand-written models and ``gdp.bigm``, all in HiGHS."""

from __future__ import annotations

import math
import statistics
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from tqdm import tqdm

from pyomo_ulo.bench.applications import as_written, either_or, with_choices, without_choices
from pyomo_ulo.bench.applications.application import Application
from pyomo_ulo.study.timing import timed_solve, warm_up

#: Name: the generator, its sizes, and those for ``--quick``.
FAMILIES: dict[str, tuple[Callable[..., Application], tuple[int, ...], tuple[int, ...]]] = {
    "CVaR": (without_choices.cvar, (5000, 20), (100, 5)),
    "L1 regression": (without_choices.l1_regression, (3000, 10), (60, 3)),
    "lot sizing": (without_choices.lot_sizing, (8, 12), (2, 4)),
    "set cover": (without_choices.set_cover, (400, 2000), (20, 60)),
    "slack rows": (without_choices.slack_rows, (100_000, 10), (500, 4)),
    "knapsack with options": (with_choices.knapsack, (50, 10, 5), (10, 2, 3)),
    "facility location": (with_choices.facilities, (25, 80), (5, 8)),
    "volume discounts": (with_choices.discounts, (8, 20), (2, 4)),
    "job shop": (with_choices.job_shop, (7, 7), (3, 3)),
    "obstacle avoidance": (with_choices.obstacles, (24, 5), (14, 1)),
    "ReLU network": (with_choices.relu_network, (8, 20, 20), (3, 4, 4)),
    "nested ReLU network": (
        partial(with_choices.relu_network, nested=True),
        (6, 18, 18),
        (3, 4, 4),
    ),
    "store with losses": (as_written.storage, (600,), (30,)),
    "running peak": (as_written.running_peak, (800, 25), (30, 3)),
    "cheapest bill": (as_written.bills, (168, 4), (12, 3)),
    "bulk price": (either_or.bulk_price, (40,), (5,)),
    "pallets": (either_or.pallets, (16,), (4,)),
    "carriers": (either_or.carriers, (52,), (4,)),
    "one source": (either_or.one_source, (150,), (6,)),
    "auctions": (either_or.auctions, (24, 5), (3, 3)),
}
#: ulo is on target within this multiple of the best hand-written model's time, plus the seconds.
_FACTOR, _ALLOWANCE = 1.5, 0.3
#: The gap of all solves, relative and absolute, which is ulo's default.
_GAP = 1e-6
#: Values agree if they are this close, relatively.
_AGREEMENT = 1e-5


def run(arguments: Namespace) -> tuple[list[dict[str, Any]], str]:
    warm_up()
    _in_highs(without_choices.set_cover(np.random.default_rng(0), 5, 10).stated(), 1)
    cases = [(name, make) for name, make in _cases(arguments) if arguments.only in name]
    if not cases:
        raise ValueError(f"No instance of 'applications' has '{arguments.only}' in its name.")
    rows = [
        {"instance": name} | measure(name, make(), arguments)
        for name, make in tqdm(cases, unit="instance", disable=None, leave=False)
    ]
    met = sum(row["on target"] == "yes" for row in rows)
    footer = (
        f"{met} of {len(rows)} are within {_FACTOR} times the hand-written model plus "
        f"{_ALLOWANCE} s. Speed-up as a geometric mean: {_mean(rows, 'by hand s')} over that model"
    )
    if any("gdp.bigm s" in row for row in rows):
        footer += f", and {_mean(rows, 'gdp.bigm s')} over gdp.bigm"
    return rows, footer + ". A rival that reaches the time limit counts with that time."


def measure(name: str, application: Application, arguments: Namespace) -> dict[str, Any]:
    """Building is not timed; reading, transforming and loading the solution are."""
    model, limit = application.stated(), arguments.time_limit or 60
    seconds, results = timed_solve(model, time_limit=limit)
    by_hand = application.by_hand or {"the same": application.stated}
    rivals = {form: _in_highs(build(), limit) for form, build in by_hand.items()}
    best = min(rivals, key=lambda form: rivals[form][0])
    row = {"method": results.ulo.method, "ulo s": seconds, "by hand s": rivals[best][0]}
    proven = pyo.check_optimal_termination(results)
    on_target = proven and seconds <= _FACTOR * rivals[best][0] + _ALLOWANCE
    kind = "everyday, with choices" if application.has_choices else "everyday, without choices"
    row |= {"kind": application.kind or kind, "rival": "by hand, in HiGHS"}
    limited = [] if proven else ["ulo"]
    limited += ["rival"] if rivals[best][1] is None else []
    row["speedup"] = None if len(limited) == 2 else rivals[best][0] / seconds
    row["limit"] = " and ".join(limited) or None
    row |= {"best form": best, "on target": "yes" if on_target else "no"}
    if application.has_choices and arguments.compare:
        rivals["gdp.bigm"] = _in_highs(application.stated(), limit, "ulo.to_gdp", "gdp.bigm")
        row["gdp.bigm s"] = rivals["gdp.bigm"][0]
    known = [application.optimum, *(value for _, value in rivals.values())]
    for value in known if proven else ():
        found = pyo.value(model.objective)
        if value is not None and not math.isclose(found, value, rel_tol=_AGREEMENT, abs_tol=_GAP):
            raise RuntimeError(f"On '{name}' ulo found {found}, and a rival {value}.")
    return row


def _cases(arguments: Namespace) -> Iterator[tuple[str, Callable[[], Application]]]:
    for family, (generator, full, quick) in FAMILIES.items():
        for seed in range(1 if arguments.quick else arguments.seeds):
            sizes = quick if arguments.quick else full
            yield f"{family} {seed}", partial(generator, np.random.default_rng(seed), *sizes)
    for folder in arguments.data:
        if (path := folder / "cap71.txt").is_file():
            yield "cap71", partial(with_choices.cap71, path)


def _in_highs(model: Any, limit: float, *transformations: str) -> tuple[float, float | None]:
    """Return the seconds, and the optimum if it was proven."""
    start = time.perf_counter()
    for name in transformations:
        pyo.TransformationFactory(name).apply_to(model)
    results = SolverFactory("highs").solve(
        model,
        threads=1,
        time_limit=limit,
        rel_gap=_GAP,
        abs_gap=_GAP,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    if results.termination_condition is not TerminationCondition.convergenceCriteriaSatisfied:
        return time.perf_counter() - start, None
    results.solution_loader.load_vars()
    return time.perf_counter() - start, results.incumbent_objective


def _mean(rows: list[dict[str, Any]], column: str) -> str:
    ratios = [row[column] / row["ulo s"] for row in rows if column in row]
    return f"{statistics.geometric_mean(ratios):.3g}x"
