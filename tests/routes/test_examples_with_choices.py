"""The examples with many choices, against answers found another way."""

import itertools

import numpy as np
import pyomo.environ as pyo
from support import close_to, example, solve, status, worst_violation


def test_volume_discounts():
    e = example("volume_discounts")
    price, stock = (np.reshape(list(e[name].values()), (6, 12)) for name in ("price", "stock"))
    totals = []
    for tariffs in itertools.product(e["tariffs"].values(), repeat=6):
        fees, shares = np.array(tariffs).T
        order = np.argsort(shares[:, None] * price, 0)  # each good comes from the cheapest first
        filled = np.minimum(np.take_along_axis(stock, order, 0).cumsum(0), e["need"])
        paid = np.take_along_axis(shares[:, None] * price, order, 0)
        totals.append(fees.sum() + np.sum(np.diff(filled, axis=0, prepend=0) * paid))
    assert status(solve(e["model"])) == "optimal"
    assert pyo.value(e["model"].objective) == close_to(min(totals))


def test_depots():
    e = example("depots")
    assert status(solve(e["model"])) == "optimal"
    assert worst_violation(e["model"]) < 1e-6
    # All limits run along the axes or the diagonals, so the optimum lies on a grid of halves.
    grid = np.array(list(itertools.product(np.arange(0, 20.5, 0.5), repeat=2)))
    covers = (np.abs(grid[:, None] - e["shops"]).sum(2) <= e["reach"]) @ 2 ** np.arange(9)
    far = np.abs(grid[:, None] - grid).sum(2) >= e["spacing"]
    costs, best = grid.sum(1), np.inf
    # No depot reaches both the first shop and the fifth.
    for a, b in zip(*np.nonzero(far & np.outer(covers & 1 > 0, covers & 16 > 0)), strict=True):
        fits = far[a] & far[b] & (covers | covers[a] | covers[b] == 511)
        best = min(best, costs[a] + costs[b] + costs[fits].min(initial=np.inf))
    assert pyo.value(e["model"].objective) == close_to(best)
