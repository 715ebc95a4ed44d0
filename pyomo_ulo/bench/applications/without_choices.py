"""Models that are one LP or MILP, on which ulo can do no more than stay out of the way."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo.bench.applications.application import Application, add_rows, dot
from pyomo_ulo.modeling.functions import maximum


def cvar(random: np.random.Generator, samples: int, assets: int) -> Application:
    """The portfolio with the least mean loss in the worst 5% of the scenarios."""
    market = random.normal(0, 0.015, (samples, 1)) * random.uniform(0.4, 1.4, assets)
    returns = market + random.normal(0, 0.02, (samples, assets)) + random.uniform(0, 0.004, assets)

    def portfolio() -> tuple[Any, list[Any]]:
        m = pyo.ConcreteModel()
        m.share, m.level = pyo.Var(range(assets), bounds=(0, 1)), pyo.Var()
        m.invested = pyo.Constraint(expr=sum(m.share.values()) == 1)
        return m, [dot(-row, m.share.values()) - m.level for row in returns]

    def stated() -> Any:
        m, losses = portfolio()
        tail = sum(maximum(0, loss) for loss in losses)
        m.objective = pyo.Objective(expr=m.level + tail / (0.05 * samples))
        return m

    def with_excess() -> Any:
        m, losses = portfolio()
        m.excess = pyo.Var(range(samples), bounds=(0, None))
        add_rows(m, (loss <= m.excess[s] for s, loss in enumerate(losses)))
        m.objective = pyo.Objective(expr=m.level + sum(m.excess.values()) / (0.05 * samples))
        return m

    return Application(stated, {"excess": with_excess})


def l1_regression(random: np.random.Generator, samples: int, features: int) -> Application:
    inputs = random.normal(size=(samples, features))
    outputs = inputs @ random.normal(size=features) + random.standard_t(2, samples)

    def fit() -> tuple[Any, list[Any]]:
        m = pyo.ConcreteModel()
        m.slope = pyo.Var(range(features))
        return m, [dot(x, m.slope.values()) - y for x, y in zip(inputs, outputs, strict=True)]

    def stated() -> Any:
        m, errors = fit()
        m.objective = pyo.Objective(expr=sum(map(abs, errors)))
        return m

    def two_rows() -> Any:
        m, errors = fit()
        m.size = pyo.Var(range(samples), bounds=(0, None))
        add_rows(m, (sign * e <= m.size[s] for s, e in enumerate(errors) for sign in (1, -1)))
        m.objective = pyo.Objective(expr=sum(m.size.values()))
        return m

    def two_columns() -> Any:
        m, errors = fit()
        m.part = pyo.Var(range(samples), (0, 1), bounds=(0, None))
        add_rows(m, (e == m.part[s, 0] - m.part[s, 1] for s, e in enumerate(errors)))
        m.objective = pyo.Objective(expr=sum(m.part.values()))
        return m

    return Application(stated, {"two rows": two_rows, "two columns": two_columns})


def lot_sizing(random: np.random.Generator, items: int, periods: int) -> Application:
    """Items share one machine, and each period of making one costs a set-up."""
    demand = random.integers(20, 120, (items, periods))
    set_up, holding = random.integers(200, 600, items), random.integers(1, 4, items)
    capacity = float(np.ceil(1.3 * np.max(demand.sum(0).cumsum() / np.arange(1, periods + 1))))

    def stated() -> Any:
        m = pyo.ConcreteModel()
        m.item, m.period = pyo.RangeSet(0, items - 1), pyo.RangeSet(0, periods - 1)
        m.made = pyo.Var(m.item, m.period, bounds=(0, None))
        m.stock = pyo.Var(m.item, m.period, bounds=(0, None))
        m.runs = pyo.Var(m.item, m.period, domain=pyo.Binary)

        def balance(m: Any, i: int, t: int) -> Any:
            before = m.stock[i, t - 1] if t else 0
            return before + m.made[i, t] == float(demand[i, t]) + m.stock[i, t]

        def needs_set_up(m: Any, i: int, t: int) -> Any:
            return m.made[i, t] <= min(capacity, float(demand[i, t:].sum())) * m.runs[i, t]

        m.balance = pyo.Constraint(m.item, m.period, rule=balance)
        m.needs_set_up = pyo.Constraint(m.item, m.period, rule=needs_set_up)
        m.machine = pyo.Constraint(m.period, rule=lambda m, t: sum(m.made[:, t]) <= capacity)
        cost = dot(np.repeat(set_up, periods), m.runs.values())
        m.objective = pyo.Objective(expr=cost + dot(np.repeat(holding, periods), m.stock.values()))
        return m

    return Application(stated)


def set_cover(random: np.random.Generator, elements: int, sets: int) -> Application:
    covers = [random.choice(sets, max(3, sets // 40), replace=False) for _ in range(elements)]
    costs = random.integers(1, 101, sets)

    def stated() -> Any:
        m = pyo.ConcreteModel()
        m.taken = pyo.Var(range(sets), domain=pyo.Binary)
        m.covered = pyo.Constraint(
            range(elements), rule=lambda m, e: sum(m.taken[k] for k in covers[e].tolist()) >= 1
        )
        m.objective = pyo.Objective(expr=dot(costs, m.taken.values()))
        return m

    return Application(stated)


def slack_rows(random: np.random.Generator, rows: int, columns: int) -> Application:
    """An integer plan that must fit in each of very many scenarios, of which few are tight."""
    usage = random.uniform(0, 1, (rows, columns))
    room = usage.sum(1) * random.uniform(4, 9, rows)
    gains = random.uniform(1, 2, columns)

    def stated() -> Any:
        m = pyo.ConcreteModel()
        m.count = pyo.Var(range(columns), domain=pyo.Integers, bounds=(0, 10))
        m.fits = pyo.Constraint(
            range(rows), rule=lambda m, s: dot(usage[s], m.count.values()) <= room[s]
        )
        m.objective = pyo.Objective(expr=dot(gains, m.count.values()), sense=pyo.maximize)
        return m

    return Application(stated, kind="integers under many constraints")
