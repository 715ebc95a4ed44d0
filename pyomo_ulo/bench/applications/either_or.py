"""Models with if-then-else, rounding, binary products and complementarity, each beside a MILP."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import ComplementarityList, complements

from pyomo_ulo.bench.applications.application import Application, add_rows, dot

_KIND = "if-then, rounding and products"


def _purchases(need: list[int], most: float, holding: float, cost: Any) -> Any:
    """Meet a demand from orders and stock. ``cost`` takes the model, a week and its order."""
    m, weeks = pyo.ConcreteModel(), range(len(need))
    m.order, m.stock = pyo.Var(weeks, bounds=(0, most)), pyo.Var(weeks, bounds=(0, None))
    m.switches, m.amounts = pyo.VarList(domain=pyo.Binary), pyo.VarList(bounds=(0, None))
    add_rows(m, (m.stock[t] == (t and m.stock[t - 1]) + m.order[t] - need[t] for t in weeks))
    paid = sum(cost(m, t, order) for t, order in m.order.items())
    m.objective = pyo.Objective(expr=paid + holding * sum(m.stock.values()))
    return m


def _contest(
    need: list[int], most: float, holding: float, stated: Any, by_hand: Any
) -> Application:
    return Application(
        lambda: _purchases(need, most, holding, stated),
        {"MILP": lambda: _purchases(need, most, holding, by_hand)},
        has_choices=True,
        kind=_KIND,
    )


def bulk_price(random: np.random.Generator, weeks: int) -> Application:
    """From 120 units on, the whole order is a tenth cheaper."""
    need, price = random.integers(20, 100, weeks).tolist(), random.uniform(8, 11, weeks).round(2)

    def stated(_: Any, t: int, order: Any) -> Any:
        return float(price[t]) * pyo.Expr_if(order >= 120, 0.9 * order, order)

    def by_hand(m: Any, t: int, order: Any) -> Any:
        on, large = m.switches.add(), m.amounts.add()
        add_rows(
            m,
            [large >= 120 * on, large <= 250 * on, large <= order, order - large <= 120 * (1 - on)],
        )
        return float(price[t]) * (order - 0.1 * large)

    return _contest(need, 250, 0.6, stated, by_hand)


def pallets(random: np.random.Generator, weeks: int) -> Application:
    """Each pallet that is begun is paid in full."""

    def by_hand(m: Any, _: int, order: Any) -> Any:
        (count := m.amounts.add()).domain = pyo.NonNegativeIntegers
        add_rows(m, [order <= 18 * count])
        return 70 * count

    need = random.integers(8, 60, weeks).tolist()
    return _contest(need, 108, 2, lambda m, t, order: 70 * pyo.ceil(order / 18), by_hand)


def carriers(random: np.random.Generator, weeks: int) -> Application:
    """One of three carriers takes each order, and the larger ones charge more a unit."""
    need, price = random.integers(25, 140, weeks).tolist(), random.uniform(8, 11, weeks).round(2)
    sizes, markup = [60, 110, 220], [1, 1.04, 1.09]

    def picked(m: Any) -> list[Any]:
        add_rows(m, [sum(ones := [m.switches.add() for _ in sizes]) == 1])
        return ones

    def stated(m: Any, t: int, order: Any) -> Any:
        add_rows(m, [order <= dot(sizes, ones := picked(m))])
        return float(price[t]) * dot(markup, ones) * order

    def by_hand(m: Any, t: int, order: Any) -> Any:
        loads = [m.amounts.add() for _ in sizes]
        add_rows(m, (x <= size * on for x, size, on in zip(loads, sizes, picked(m), strict=True)))
        add_rows(m, [sum(loads) == order])
        return float(price[t]) * dot(markup, loads)

    return _contest(need, 220, 0.5, stated, by_hand)


def one_source(random: np.random.Generator, weeks: int) -> Application:
    """An order comes from one supplier or from the other."""
    need, prices = (
        random.integers(10, 45, weeks).tolist(),
        random.uniform(2, 5, (weeks, 2)).round(2),
    )

    def stated(m: Any, t: int, order: Any) -> Any:
        near, far = m.amounts.add(), m.amounts.add()
        add_rows(m, [near + far == order, far <= 32, near * far == 0])
        return dot(prices[t], [near, far])

    def by_hand(m: Any, t: int, order: Any) -> Any:
        near, far, on = m.amounts.add(), m.amounts.add(), m.switches.add()
        add_rows(m, [near + far == order, near <= 50 * on, far <= 32 * (1 - on)])
        return dot(prices[t], [near, far])

    return _contest(need, 50, 0.3, stated, by_hand)


def auctions(random: np.random.Generator, hours: int, rivals: int) -> Application:
    """Bid into one market after another, each cleared by its optimality conditions.

    The multipliers have no bounds. The MILP guesses some.
    """
    sizes = [100, *random.integers(35, 85, rivals).tolist()]
    costs = [20, *random.integers(12, 90, rivals).tolist()]
    demands = (random.uniform(0.4, 0.95, hours) * sum(sizes[1:])).round().tolist()

    def model(guess: float | None) -> Any:
        m, earned = pyo.ConcreteModel(), 0
        m.free, m.amounts = pyo.VarList(), pyo.VarList(bounds=(0, None))
        m.switches, m.pairs = pyo.VarList(domain=pyo.Binary), ComplementarityList()
        for demand in demands:
            price, bid, outputs = m.free.add(), m.amounts.add(), [m.amounts.add() for _ in sizes]
            add_rows(m, [bid <= 120, sum(outputs) == demand])
            earned += demand * price - dot(costs, outputs)
            for k, (size, output) in enumerate(zip(sizes, outputs, strict=True)):
                rent, loss = m.amounts.add(), m.amounts.add()
                add_rows(m, [output <= size, price == (costs[k] if k else bid) + rent - loss])
                earned -= size * rent if k else 0
                for multiplier, slack in ((rent, size - output), (loss, output)):
                    if guess is None:
                        m.pairs.add(complements(multiplier >= 0, slack >= 0))
                    else:
                        on = m.switches.add()
                        add_rows(m, [multiplier <= guess * on, slack <= size * (1 - on)])
        m.objective = pyo.Objective(expr=earned, sense=pyo.maximize)
        return m

    return Application(lambda: model(None), {"guessed M": lambda: model(120)}, kind=_KIND)
