"""Models whose minima, maxima or Disjunctions need binaries."""

from __future__ import annotations

from itertools import combinations, pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from pyomo_ulo.arrays import Floats
from pyomo_ulo.bench.applications.application import Application, add_rows, dot
from pyomo_ulo.modeling.functions import maximum, minimum


def knapsack(random: np.random.Generator, items: int, limits: int, options: int) -> Application:
    """Fill a knapsack with several limits, and sell it by the best of a few price lists."""
    weights = random.integers(1, 1000, (limits, items))
    prices = weights.mean(0) + random.uniform(0, 500, (options, items))

    def packing() -> tuple[Any, list[Any]]:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(items), domain=pyo.Binary)
        m.room = pyo.Constraint(
            range(limits), rule=lambda m, j: dot(weights[j], m.x.values()) <= weights[j].sum() / 2
        )
        return m, [dot(row, m.x.values()) for row in prices]

    def stated() -> Any:
        m, sales = packing()
        m.objective = pyo.Objective(expr=maximum(sales), sense=pyo.maximize)
        return m

    def big_m() -> Any:
        m, sales = packing()
        m.uses, m.sale = pyo.Var(range(options), domain=pyo.Binary), pyo.Var()
        most = np.maximum(prices[None] - prices[:, None], 0).sum(2).max(1)
        add_rows(m, (m.sale <= s + most[k] * (1 - m.uses[k]) for k, s in enumerate(sales)))
        add_rows(m, [sum(m.uses.values()) == 1])
        m.objective = pyo.Objective(expr=m.sale, sense=pyo.maximize)
        return m

    return Application(stated, {"big-M": big_m}, has_choices=True)


def facilities(random: np.random.Generator, sites: int, customers: int) -> Application:
    places, homes = random.random((sites, 2)), random.random((customers, 1, 2))
    costs = random.uniform(5, 35, (customers, 1)) * np.linalg.norm(homes - places, axis=2)
    return _location(random.uniform(10, 25, sites), costs)


def cap71(path: Path) -> Application:
    """Beasley's OR-Library instance, with its capacities ignored."""
    numbers = np.array(path.read_text(encoding="utf-8").split(), float)
    sites, customers = numbers[:2].astype(int)
    costs = numbers[2 + 2 * sites :].reshape(customers, 1 + sites)[:, 1:]
    return _location(numbers[3 : 2 + 2 * sites : 2], costs, optimum=932615.75)


def _location(fixed: Floats, costs: Floats, optimum: float | None = None) -> Application:
    """At an optimum each customer has one site, so a site costs its fee if it serves anyone."""
    customers, sites = map(range, costs.shape)

    def shares() -> tuple[Any, Any]:
        m = pyo.ConcreteModel()
        m.share = pyo.Var(customers, sites, bounds=(0, 1))
        m.served = pyo.Constraint(customers, rule=lambda m, c: sum(m.share[c, :]) == 1)
        return m, dot(costs.ravel(), m.share.values())

    def stated() -> Any:
        m, carriage = shares()
        fees = sum(minimum(fee, fee * sum(m.share[:, s])) for s, fee in enumerate(fixed.tolist()))
        m.objective = pyo.Objective(expr=carriage + fees)
        return m

    def strong() -> Any:
        m, carriage = shares()
        m.open = pyo.Var(sites, domain=pyo.Binary)
        add_rows(m, (m.share[c, s] <= m.open[s] for c, s in m.share))
        m.objective = pyo.Objective(expr=carriage + dot(fixed, m.open.values()))
        return m

    return Application(stated, {"a row a pair": strong}, has_choices=True, optimum=optimum)


def discounts(random: np.random.Generator, plants: int, markets: int) -> Application:
    """Transport in which each link gets cheaper by the unit at two volumes."""
    demand = random.integers(20, 100, markets).astype(float)
    supply = np.full(plants, np.ceil(1.2 * demand.sum() / plants))
    places, homes = random.random((plants, 1, 2)), random.random((markets, 2))
    rate = 1 + 10 * np.linalg.norm(places - homes, axis=2)
    steps, factors = np.array([0.0, 15, 45]), np.array([1, 0.7, 0.45])
    fees = np.append(0, np.cumsum(-np.diff(factors) * steps[1:]))
    links, tiers = list(product(range(plants), range(markets))), range(len(steps))
    most = np.minimum(supply[:, None], demand)

    def network() -> Any:
        m = pyo.ConcreteModel()
        m.flow = pyo.Var(range(plants), range(markets), bounds=lambda _, *link: (0, most[link]))
        m.supply = pyo.Constraint(range(plants), rule=lambda m, p: sum(m.flow[p, :]) <= supply[p])
        m.demand = pyo.Constraint(range(markets), rule=lambda m, k: sum(m.flow[:, k]) == demand[k])
        return m

    def stated() -> Any:
        m = network()
        costs = (minimum(fees[t] + factors[t] * m.flow[link] for t in tiers) for link in links)
        m.objective = pyo.Objective(expr=dot(rate.ravel(), costs))
        return m

    def multiple_choice() -> Any:
        m, costs = network(), []
        m.part = pyo.Var(links, tiers, bounds=(0, None))
        m.tier = pyo.Var(links, tiers, domain=pyo.Binary)
        for link in links:
            part, tier = [m.part[link, t] for t in tiers], [m.tier[link, t] for t in tiers]
            ends = np.minimum(np.append(steps[1:], np.inf), most[link])
            add_rows(m, [sum(part) == m.flow[link], sum(tier) == 1])
            add_rows(m, (part[t] <= ends[t] * tier[t] for t in tiers))
            add_rows(m, (part[t] >= steps[t] * tier[t] for t in tiers[1:]))
            costs.append(dot(fees, tier) + dot(factors, part))
        m.objective = pyo.Objective(expr=dot(rate.ravel(), costs))
        return m

    def incremental() -> Any:
        m, costs = network(), []
        m.part = pyo.Var(links, tiers, bounds=(0, None))
        m.passed = pyo.Var(links, tiers[1:], domain=pyo.Binary)
        for link in links:
            part = [m.part[link, t] for t in tiers]
            lengths = np.diff(np.minimum(np.append(steps, np.inf), most[link]))
            add_rows(m, [sum(part) == m.flow[link], part[0] <= lengths[0]])
            for t in tiers[1:]:
                add_rows(m, [part[t - 1] >= lengths[t - 1] * m.passed[link, t]])
                add_rows(m, [part[t] <= lengths[t] * m.passed[link, t]])
            costs.append(dot(factors, part))
        m.objective = pyo.Objective(expr=dot(rate.ravel(), costs))
        return m

    by_hand = {"multiple choice": multiple_choice, "incremental": incremental}
    return Application(stated, by_hand, has_choices=True)


def job_shop(random: np.random.Generator, jobs: int, machines: int) -> Application:
    routes = [random.permutation(machines).tolist() for _ in range(jobs)]
    lengths = random.integers(1, 100, (jobs, machines)).astype(float)
    clashes = [(i, j, k) for i, j in combinations(range(jobs), 2) for k in range(machines)]
    horizon = float(lengths.sum())

    def shop() -> tuple[Any, list[Any]]:
        m = pyo.ConcreteModel()
        m.start = pyo.Var(range(jobs), range(machines), bounds=(0, horizon))
        for j, route in enumerate(routes):
            steps = pairwise(route)
            add_rows(m, (m.start[j, a] + lengths[j, a] <= m.start[j, b] for a, b in steps))
        return m, [m.start[j, route[-1]] + lengths[j, route[-1]] for j, route in enumerate(routes)]

    def overlap(m: Any, first: int, second: int, k: int) -> Any:
        return m.start[first, k] + lengths[first, k] - m.start[second, k]

    def stated() -> Any:
        m, ends = shop()
        m.apart = Disjunction(
            clashes, rule=lambda m, i, j, k: [overlap(m, i, j, k) <= 0, overlap(m, j, i, k) <= 0]
        )
        m.objective = pyo.Objective(expr=maximum(ends))
        return m

    def big_m() -> Any:
        m, ends = shop()
        m.before, m.span = pyo.Var(clashes, domain=pyo.Binary), pyo.Var()
        add_rows(m, (end <= m.span for end in ends))
        for i, j, k in clashes:
            add_rows(m, [overlap(m, i, j, k) <= horizon * (1 - m.before[i, j, k])])
            add_rows(m, [overlap(m, j, i, k) <= horizon * m.before[i, j, k]])
        m.objective = pyo.Objective(expr=m.span)
        return m

    return Application(stated, {"big-M": big_m}, has_choices=True)


def obstacles(random: np.random.Generator, steps: int, count: int) -> Application:
    """Fly across a square on the least fuel, outside some boxes at every step."""
    side, axes, times = 20.0, (0, 1), range(steps + 1)
    along = np.linspace(4, side - 4, count)[:, None]
    centres, halves = along + random.uniform(-2, 2, (count, 2)), random.uniform(1, 2, (count, 2))
    walls = list(product(axes, (1, -1)))

    def flight() -> Any:
        m = pyo.ConcreteModel()
        m.place = pyo.Var(times, axes, bounds=(0, side))
        m.speed = pyo.Var(times, axes, bounds=(-2, 2))
        m.push = pyo.Var(times[:-1], axes, bounds=(-1, 1))
        for t, a in m.push:
            moved = m.place[t, a] + m.speed[t, a] + m.push[t, a] / 2
            add_rows(m, [m.place[t + 1, a] == moved])
            add_rows(m, [m.speed[t + 1, a] == m.speed[t, a] + m.push[t, a]])
        for (t, end), a in product(((0, 0.0), (steps, side)), axes):
            m.place[t, a].fix(end)
            m.speed[t, a].fix(0)
        return m

    def clearances(m: Any, t: int, k: int) -> list[Any]:
        return [sign * (m.place[t, a] - centres[k, a]) - halves[k, a] for a, sign in walls]

    def stated() -> Any:
        m = flight()
        m.outside = pyo.Constraint(
            times[1:-1], range(count), rule=lambda m, t, k: maximum(clearances(m, t, k)) >= 0
        )
        m.objective = pyo.Objective(expr=sum(map(abs, m.push.values())))
        return m

    def big_m() -> Any:
        m = flight()
        m.fuel = pyo.Var(m.push.index_set(), bounds=(0, None))
        m.beyond = pyo.Var(times[1:-1], range(count), range(len(walls)), domain=pyo.Binary)
        add_rows(m, (sign * m.push[i] <= m.fuel[i] for i in m.push for sign in (1, -1)))
        for t, k in product(times[1:-1], range(count)):
            add_rows(m, [sum(m.beyond[t, k, :]) == 1])
            for w, ((a, sign), room) in enumerate(zip(walls, clearances(m, t, k), strict=True)):
                most = halves[k, a] + (centres[k, a] if sign > 0 else side - centres[k, a])
                add_rows(m, [room >= -most * (1 - m.beyond[t, k, w])])
        m.objective = pyo.Objective(expr=sum(m.fuel.values()))
        return m

    return Application(stated, {"big-M": big_m}, has_choices=True)


def relu_network(
    random: np.random.Generator, inputs: int, *hidden: int, nested: bool = False
) -> Application:
    """The largest output of a network of rectifiers over a box of inputs.

    It is stated by an equation for each unit, or as one ``nested`` expression.
    """
    layers = [
        (random.normal(size=(after, before)) / np.sqrt(before), random.normal(0, 0.2, after))
        for before, after in zip((inputs, *hidden), hidden, strict=False)
    ]
    output = random.normal(size=hidden[-1])
    units = [(k, j) for k, size in enumerate(hidden) for j in range(size)]
    low, high = -np.ones(inputs), np.ones(inputs)
    ranges: dict[tuple[int, ...], tuple[float, float]] = {}
    for k, (weights, bias) in enumerate(layers):
        middle, radius = weights @ (low + high) / 2 + bias, np.abs(weights) @ (high - low) / 2
        ranges |= {(k, j): (middle[j] - r, middle[j] + r) for j, r in enumerate(radius)}
        low, high = np.maximum(middle - radius, 0), np.maximum(middle + radius, 0)

    def network() -> tuple[Any, list[Any]]:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(inputs), bounds=(-1, 1))
        m.signal = pyo.Var(units, bounds=lambda _, *unit: (0, max(0, ranges[unit][1])))
        signals = [list(m.x.values()), *(list(m.signal[k, :]) for k in range(len(hidden)))]
        m.objective = pyo.Objective(expr=dot(output, signals[-1]), sense=pyo.maximize)
        return m, [dot(layers[k][0][j], signals[k]) + layers[k][1][j] for k, j in units]

    def stated() -> Any:
        m, sums = network()
        add_rows(m, (m.signal[u] == maximum(0, s) for u, s in zip(units, sums, strict=True)))
        return m

    def in_one() -> Any:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(inputs), bounds=(-1, 1))
        signals = list(m.x.values())
        for weights, bias in layers:
            signals = [maximum(dot(w, signals) + b, 0) for w, b in zip(weights, bias, strict=True)]
        m.objective = pyo.Objective(expr=dot(output, signals), sense=pyo.maximize)
        return m

    def big_m() -> Any:
        m, sums = network()
        m.on = pyo.Var(units, domain=pyo.Binary)
        for u, total in zip(units, sums, strict=True):
            signal, on, (least, most) = m.signal[u], m.on[u], ranges[u]
            add_rows(m, [total <= signal, signal <= total - least * (1 - on), signal <= most * on])
        return m

    return Application(in_one if nested else stated, {"big-M": big_m}, has_choices=True)
