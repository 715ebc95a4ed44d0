"""The best of many pieces that are not dense linear ones over one feasible set."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from scipy import sparse

from pyomo_ulo.arrays import Floats
from pyomo_ulo.bench import comparison, conic, families, suites
from pyomo_ulo.bench.instance import Instance, Variation, written_out
from pyomo_ulo.bench.suites import Case
from pyomo_ulo.modeling.affine import affine
from pyomo_ulo.modeling.affine_constraint import AffineConstraint
from pyomo_ulo.modeling.functions import maximum, minimum

_OWN = "best of many, with constraints of their own"
_ONE = "best of many, each with its own limit"
#: Seconds for which each plain loop is timed, as a share of ``--sample``.
_SAMPLE_SHARE = 0.7


def run(arguments: Namespace) -> tuple[list[dict[str, Any]], str]:
    found = cases(quick=arguments.quick)
    if arguments.mps:
        found += suites.cases("mps", quick=arguments.quick, seeds=1, mps=arguments.mps)
    seconds = 0.2 if arguments.quick else _SAMPLE_SHARE * arguments.sample
    chosen = [replace(c, expert=False, ordinary=False) for c in found if arguments.only in c.name]
    rows = [comparison.measure(case, seconds, None) for case in chosen]
    return [{k: v for k, v in row.items() if k != "peak MB"} for row in rows], ""


def cases(*, quick: bool, seed: int = 0) -> list[Case]:
    curved, wide = suites.CURVED, suites.SPARSE
    table: list[tuple[str, str, Callable[..., Any], tuple[int, int, int]]] = [
        ("open a warehouse", _OWN, warehouses, (200, 20, 150)),
        ("demand scenarios", _OWN, demand_scenarios, (200, 50, 150)),
        ("break a limit", _ONE, broken_limit, (300, 4000, 60)),
        ("break a limit, Disjunction", _ONE, partial(broken_limit, gdp=True), (300, 4000, 60)),
        ("z >= minimum", _ONE, above_minimum, (300, 4000, 60)),
        ("own Hessians", curved, own_hessians, (200, 3000, 40)),
        ("disjunctive regression", curved, conic.disjunctive_regression, (200, 5000, 50)),
        ("quadratic rows", curved, conic.quadratic_rows, (200, 1000, 50)),
        ("battery tariffs", wide, battery, (60, 4380, 24)),
        ("price lists", wide, price_lists, (150, 100, 200)),
        (
            "sparse packing",
            wide,
            partial(families.packing, omega=0, per_row=2),
            (20, 10**4, 50_000),
        ),
    ]
    return [
        Case(name, partial(build, seed, size=(10, 40, 6) if quick else size), kind)
        for name, kind, build, size in table
    ]


def _transport(random: np.random.Generator, sources: int, sinks: int) -> Instance:
    """Ship to random places in a square. The rows are the supplies, and then the demands."""
    here, there = random.random((sources, 1, 2)), random.random((sinks, 2))
    distances = 1 + 10 * np.linalg.norm(here - there, axis=2).ravel()
    demand = random.uniform(5, 15, sinks)
    supply = random.uniform(1, 1.6, sources) * demand.sum() / sources
    leaving = sparse.kron(sparse.eye_array(sources), np.ones((1, sinks)))
    arriving = sparse.kron(np.ones((1, sources)), sparse.eye_array(sinks))
    return Instance(
        name="transport",
        lower=np.zeros(len(distances)),
        upper=np.full(len(distances), np.inf),
        shared=distances,
        costs=sparse.csr_array((1, len(distances))),
        constants=np.zeros(1),
        matrix=sparse.csr_array(sparse.vstack([leaving, arriving])),
        row_lower=np.append(np.full(sources, -np.inf), demand),
        row_upper=np.append(supply, np.full(sinks, np.inf)),
    )


def price_lists(seed: int, *, size: tuple[int, int, int]) -> Instance:
    """Each carrier's price for a link is within 20% of its length."""
    random, (n, sources, sinks) = np.random.default_rng(seed), size
    base = _transport(random, sources, sinks)
    costs = base.shared * random.uniform(0.8, 1.2, (n, len(base.shared)))
    return replace(base, shared=0 * base.shared, costs=costs, constants=np.zeros(n))


def warehouses(seed: int, *, size: tuple[int, int, int]) -> Variation:
    """Open one of n new warehouses beside the old ones. The last variables are their outputs."""
    random, (n, old, sinks) = np.random.default_rng(seed), size
    base = _transport(random, n + old, sinks)
    links, capacity = len(base.lower), base.row_upper[: n + old] * (n + old) / old
    base = replace(
        base,
        lower=np.zeros(links + n),
        upper=np.full(links + n, np.inf),
        shared=np.append(base.shared, random.uniform(0, 0.2, n)),
        costs=sparse.csr_array((1, links + n)),
        matrix=sparse.hstack([base.matrix, -sparse.eye_array(n + old + sinks, n)], "csr"),
        row_upper=np.concatenate([np.zeros(n), capacity[n:], base.row_upper[n + old :]]),
    )
    outputs, limits = links + np.arange(n), np.diag(capacity[:n])

    def choose(model: Any, x: list[Any]) -> None:
        sites = [[x[j] <= b for j, b in zip(outputs, row.tolist(), strict=True)] for row in limits]
        model.site = Disjunction(expr=sites)

    return Variation(base, choose, outputs, 0 * limits, limits)


def demand_scenarios(seed: int, *, size: tuple[int, int, int]) -> Variation:
    """The cheapest of n demands, which differ in the right sides of the same constraints."""
    random, (n, sources, sinks) = np.random.default_rng(seed), size
    base = _transport(random, sources, sinks)
    demands = base.row_lower[sources:] * random.uniform(0.7, 1.3, (n, sinks))

    def choose(model: Any, x: list[Any]) -> None:
        model.served = Disjunct(range(n))
        for served, demand in zip(model.served.values(), demands, strict=True):
            served.demand = AffineConstraint(base.matrix[sources:], x, lower=demand)
        model.scenario = Disjunction(expr=list(model.served.values()))

    shared = base.with_rows(np.arange(sources))
    return Variation(shared, choose, base.matrix[sources:], demands, np.full(demands.shape, np.inf))


def _polytope(seed: int, size: tuple[int, int, int]) -> tuple[Instance, Floats, Floats]:
    """Return a polytope with one cost, and n further affine functions."""
    whole = families.polytope(seed, 0, boxed=True, size=(size[0] + 1, *size[1:]))
    one = replace(whole, shared=whole.costs[0], costs=0 * whole.costs[:1], constants=np.zeros(1))
    return one, whole.costs[1:], whole.constants[1:]


def broken_limit(seed: int, *, size: tuple[int, int, int], gdp: bool = False) -> Variation:
    """The cheapest point that breaks one of n limits, none of which the cheapest of all does."""
    base, normals, spread = _polytope(seed, size)
    normals *= np.sign(normals @ base.shared)[:, None]
    limits = np.linalg.norm(normals, axis=1) * size[2] ** 0.5 * (0.32 + 0.025 * spread)

    def choose(model: Any, x: list[Any]) -> None:
        excess = affine(normals, x, -limits)
        if gdp:
            model.broken = Disjunction(expr=[[excess[k] >= 0] for k in range(len(limits))])
        else:
            model.broken = pyo.Constraint(expr=maximum(excess) >= 0)

    lower = np.where(np.eye(len(limits), dtype=bool), limits, -np.inf)
    return Variation(base, choose, normals, lower, np.full(lower.shape, np.inf))


def above_minimum(seed: int, *, size: tuple[int, int, int]) -> Variation:
    """The least of n costs, named by the last variable, which is also limited."""
    base, slopes, constants = _polytope(seed, size)
    n, column = len(constants), ((0, 0), (0, 1))
    base = replace(
        base,
        lower=np.append(base.lower, -1e3),
        upper=np.append(base.upper, 1e3),
        shared=np.append(base.shared, 1),
        costs=np.pad(base.costs, column),
        matrix=np.pad(base.matrix, column),
    )

    def choose(model: Any, x: list[Any]) -> None:
        model.least = pyo.Constraint(expr=x[-1] >= minimum(affine(slopes, x[:-1], constants)))

    lower = np.where(np.eye(n, dtype=bool), constants, -np.inf)
    rows = np.pad(-slopes, column, constant_values=1)
    return Variation(base, choose, rows, lower, np.full(lower.shape, np.inf))


def own_hessians(seed: int, *, size: tuple[int, int, int]) -> Any:
    """Each piece is a least-squares fit to data of its own, over a polytope that excludes it."""
    random, (n, _, d) = np.random.default_rng(seed), size
    base, model = families.polytope(seed, 0, boxed=True, size=size), pyo.ConcreteModel()
    model.x = pyo.Var(range(d), bounds=(-1, 1))
    model.limit = AffineConstraint(base.matrix, model.x, upper=base.row_upper)
    x, fits = list(model.x.values()), []
    for _ in range(n):
        data = random.normal(size=(d, d)) / np.sqrt(d)
        fits.append(sum(miss**2 for miss in written_out(data, x, -data @ random.normal(size=d))))
    model.objective = pyo.Objective(expr=minimum(fits))
    return model


def battery(seed: int, *, size: tuple[int, int, int]) -> Instance:
    """A house with a battery picks a tariff. Each hour has a purchase, a charge, a discharge
    and a level."""
    random, (n, hours, day) = np.random.default_rng(seed), size
    angle = 2 * np.pi * np.arange(hours) / day
    load = 1.2 + 0.6 * np.sin(angle) + random.uniform(-0.4, 0.4, hours)
    swing, phase = random.uniform(0.03, 0.1, (n, 1)), random.uniform(0, 2 * np.pi, (n, 1))
    prices = random.uniform(0.24, 0.26, (n, 1)) + swing * np.sin(angle + phase)
    prices += random.uniform(-0.03, 0.03, (n, hours))
    one, rise = sparse.eye_array(hours), sparse.eye_array(hours) - sparse.eye_array(hours, k=-1)
    matrix = sparse.block_array([[one, -one, one, None], [None, -0.95 * one, one / 0.95, rise]])
    right = np.append(load, np.zeros(hours))
    return Instance(
        name="battery",
        lower=np.zeros(4 * hours),
        upper=np.repeat([np.inf, 2, 2, 8], hours),
        shared=np.zeros(4 * hours),
        costs=np.pad(prices, ((0, 0), (0, 3 * hours))),
        constants=random.uniform(0, 0.005 * hours, n),
        matrix=sparse.csr_array(matrix),
        row_lower=right,
        row_upper=right,
    )
