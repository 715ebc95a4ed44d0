"""The option ``separate`` against the loops that people write around the same function."""

from __future__ import annotations

import itertools
import math
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_ulo.arrays import NO_ROWS
from pyomo_ulo.bench.instance import Instance
from pyomo_ulo.bench.networks import line_loading
from pyomo_ulo.bench.rivals import PlainLP
from pyomo_ulo.modeling.affine_constraint import AffineConstraint
from pyomo_ulo.study.grid import PairsOfOutages, read_network
from pyomo_ulo.study.timing import timed_solve, warm_up

#: Networks, each with a factor on its ratings under which it can be secured.
_NETWORKS = {"case300_ieee": 9}
_SMALL_NETWORKS = {"case39_epri": 2}
#: The loading from which a line counts as overloaded.
_LIMIT = 1 + 1e-6
#: The relative gap of both sides, and how far their optima may differ.
_GAP, _AGREEMENT = 1e-6, 1e-5


def run(arguments: Namespace) -> tuple[list[dict[str, Any]], str]:
    warm_up()
    cities, networks = (20, _SMALL_NETWORKS) if arguments.quick else (100, _NETWORKS)
    contests: dict[str, Callable[[], dict[str, Any]]] = {
        f"{case}, pairs of outages": partial(_pairs_of_outages, case, ratings)
        for case, ratings in networks.items()
    }
    for seed in range(1 if arguments.quick else arguments.seeds):
        contests[f"tour of {cities} cities, seed {seed}"] = partial(_tour, cities, seed)
    rows = [
        {"instance": name, "kind": "generated constraints"} | contest()
        for name, contest in contests.items()
        if arguments.only in name
    ]
    return rows, "Seconds on one thread, from the model or the arrays to the proven optimum."


def _pairs_of_outages(case: str, ratings: float) -> dict[str, Any]:
    instance = line_loading(case, ratings=ratings).with_rows(NO_ROWS)
    outages = PairsOfOutages(read_network(case))

    def separate(model: Any) -> Iterator[Any]:
        loadings = list(model.x.values())[-outages.lines :]
        matrix = outages.overloads(np.array([each.value for each in loadings]), _LIMIT)
        if matrix.shape[0]:
            yield AffineConstraint(matrix, loadings, upper=1)

    rival = partial(expert_loop, instance, outages)
    return _contest(instance.array_model(), separate, "warm loop in HiGHS", rival)


def expert_loop(instance: Instance, outages: PairsOfOutages) -> float:
    """One HiGHS model keeps its basis and its cuts. The piece that is best at the incumbent is
    next, and is given up once it cannot win, so the function sees only points that would."""
    lp, best, values = PlainLP(instance, presolve="off"), math.inf, instance.constants
    waiting, width = np.ones(len(values), bool), len(instance.lower)
    first = width - outages.lines
    while waiting.any():
        waiting[piece := int(np.argmin(np.where(waiting, values, np.inf)))] = False
        lp.highs.setOptionValue("objective_bound", best - instance.constant(piece))
        while (value := lp.piece(piece)) < best:
            point = np.array(lp.highs.getSolution().col_value)
            cuts = outages.overloads(point[first:], _LIMIT)
            if not (count := cuts.shape[0]):
                best, values = value, instance.costs @ point + instance.constants
                break
            matrix = csr_array((cuts.data, cuts.indices + first, cuts.indptr), (count, width))
            lp.add_rows(matrix, np.full(count, -math.inf), np.ones(count))
    return best


def _tour(cities: int, seed: int) -> dict[str, Any]:
    places = np.random.default_rng(seed).uniform(0, 1000, (cities, 2)).tolist()
    rival = partial(_solve_and_add, tour_model(places), subtours)
    return _contest(tour_model(places), subtours, "solve and add, Pyomo's HiGHS", rival)


def tour_model(places: list[list[float]]) -> Any:
    m = pyo.ConcreteModel()
    m.cities = pyo.RangeSet(0, len(places) - 1)
    m.use = pyo.Var(list(itertools.combinations(m.cities, 2)), domain=pyo.Binary)
    m.visit = pyo.Constraint(
        m.cities,
        rule=lambda m, a: sum(m.use[min(a, b), max(a, b)] for b in m.cities if b != a) == 2,
    )
    m.objective = pyo.Objective(
        expr=sum(round(math.dist(places[a], places[b])) * x for (a, b), x in m.use.items())
    )
    return m


def subtours(m: Any) -> Iterator[Any]:
    linked = np.zeros((len(m.cities), len(m.cities)))
    for road, use in m.use.items():
        linked[road] = use.value > 0.5
    count, tour_of = connected_components(linked, directed=False)
    for tour in range(count) if count > 1 else ():
        inside = np.flatnonzero(tour_of == tour).tolist()
        yield sum(m.use[road] for road in itertools.combinations(inside, 2)) <= len(inside) - 1


def _solve_and_add(model: Any, separate: Callable[[Any], Iterator[Any]]) -> float:
    """The solver object is persistent, so it is told only of the new constraints."""
    solver, model.cuts = pyo.SolverFactory("highs"), pyo.ConstraintList()
    while True:
        solver.solve(model, options={"mip_rel_gap": _GAP, "parallel": "off"})
        if not [model.cuts.add(cut) for cut in list(separate(model))]:
            return float(pyo.value(model.objective))


def _contest(model: Any, separate: Any, name: str, rival: Callable[[], float]) -> dict[str, Any]:
    ours, results = timed_solve(model, separate=separate, rel_gap=_GAP)
    pyo.assert_optimal_termination(results)
    start = time.perf_counter()
    optimum = rival()
    theirs = time.perf_counter() - start
    if not math.isclose(optimum, pyo.value(model.objective), rel_tol=_AGREEMENT):
        raise ValueError(f"The rival finds {optimum}, and ulo {pyo.value(model.objective)}.")
    return {
        "optimum": optimum,
        "generated": results.ulo.generated,
        "ulo, s": ours,
        "rival": name,
        "rival, s": theirs,
        "speedup": theirs / ours,
    }
