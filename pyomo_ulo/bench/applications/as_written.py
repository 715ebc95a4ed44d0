"""Models in the spelling that comes first to a modeller, each beside an expert's rewriting."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo.bench.applications.application import Application, add_rows, dot
from pyomo_ulo.modeling.functions import maximum, minimum


def _daily(random: np.random.Generator, hours: int, mean: float, swing: float) -> list[float]:
    wave = np.cos(2 * np.pi * np.arange(hours) / 24) + 0.7 * random.normal(size=hours)
    return list((mean + swing * wave).round(2).tolist())


def storage(random: np.random.Generator, hours: int) -> Application:
    """A store with losses, run by one signed power against prices that are sometimes negative."""
    price, rate, size, kept = _daily(random, hours, 45, 22), 4, 14, 0.9

    def model(flows: Any) -> Any:
        m = pyo.ConcreteModel()
        m.content = pyo.Var(range(hours + 1), bounds=(0, size))
        drawn, stored = zip(*flows(m), strict=True)
        add_rows(m, (m.content[t + 1] == m.content[t] + stored[t] for t in range(hours)))
        m.content[0].fix(0)
        m.objective = pyo.Objective(expr=dot(price, drawn))
        return m

    def signed(m: Any) -> list[Any]:
        m.power = pyo.Var(range(hours), bounds=(-rate, rate))
        return [(p, kept * maximum(0, p) - maximum(0, -p) / kept) for p in m.power.values()]

    def split(m: Any) -> list[Any]:
        m.fill, m.drain = (pyo.Var(range(hours), domain=pyo.NonNegativeReals) for _ in range(2))
        m.fills = pyo.Var(range(hours), domain=pyo.Binary)
        for t, on in m.fills.items():
            add_rows(m, [m.fill[t] <= rate * on, m.drain[t] <= rate * (1 - on)])
        return [(m.fill[t] - m.drain[t], kept * m.fill[t] - m.drain[t] / kept) for t in m.fills]

    return Application(lambda: model(signed), {"split": lambda: model(split)}, has_choices=True)


def running_peak(random: np.random.Generator, days: int, funds: int) -> Application:
    """Earn most while never falling far below the highest worth so far, which equations define."""
    trend = random.normal(size=(days, 1)) * random.uniform(0, 0.6, funds)
    paths = (trend + random.normal(0.05, 1.2, (days, funds))).round(3).cumsum(0)

    def model(exact: bool) -> Any:
        m = pyo.ConcreteModel()
        m.share = pyo.Var(range(funds), domain=pyo.NonNegativeReals)
        m.worth, m.peak = pyo.Var(range(days)), pyo.Var(range(days))
        add_rows(m, [sum(m.share.values()) <= 1])
        for t, worth in m.worth.items():
            before = m.peak[t - 1] if t else 0
            add_rows(m, [worth == dot(paths[t], m.share.values()), worth >= m.peak[t] - 7])
            above = [m.peak[t] >= before, m.peak[t] >= worth]
            add_rows(m, [m.peak[t] == maximum(before, worth)] if exact else above)
        m.objective = pyo.Objective(expr=m.worth[days - 1], sense=pyo.maximize)
        return m

    return Application(lambda: model(True), {"inequalities": lambda: model(False)}, True)


def bills(random: np.random.Generator, hours: int, offers: int) -> Application:
    """The cheapest of some bills for a site with a store, each as imports plus exports."""
    load = _daily(random, hours, 0.3, 0.8)
    buy = [np.clip(_daily(random, hours, 0.3, 0.05), 0.12, None) for _ in range(offers)]
    sell, fee = random.uniform(0.02, 0.1, offers), random.uniform(0.01, 0.03, offers) * hours

    def site(m: Any, name: str, on: Any) -> list[Any]:
        m.add_component(name, v := pyo.Var(["in", "out", "held"], range(hours), bounds=(0, 4)))
        for t in range(hours):
            held = v["held", (t - 1) % hours] + 0.9 * v["in", t] - v["out", t]
            add_rows(
                m,
                [v["held", t] == held, v["held", t] <= 4 * on, v["in", t] + v["out", t] <= 2 * on],
            )
        return [load[t] * on + v["in", t] - 0.9 * v["out", t] for t in range(hours)]

    def stated() -> Any:
        net = site(m := pyo.ConcreteModel(), "store", 1)
        imports, exports = [maximum(e, 0) for e in net], sum(minimum(e, 0) for e in net)
        totals = (fee[k] + dot(buy[k], imports) + sell[k] * exports for k in range(offers))
        m.objective = pyo.Objective(expr=minimum(totals))
        return m

    def hull() -> Any:
        m = pyo.ConcreteModel()
        m.signed, m.paid = pyo.Var(range(offers), domain=pyo.Binary), pyo.VarList()
        add_rows(m, [sum(m.signed.values()) == 1])
        for k, on in m.signed.items():
            for t, net in enumerate(site(m, f"store_{k}", on)):
                paid = m.paid.add()
                add_rows(m, [paid >= buy[k][t] * net, paid >= sell[k] * net])
        m.objective = pyo.Objective(expr=dot(fee, m.signed.values()) + sum(m.paid.values()))
        return m

    return Application(stated, {"hull": hull}, has_choices=True)
