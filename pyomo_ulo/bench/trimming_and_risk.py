"""The suite ``ranks``: trimmed fits against big-M in SCIP, and measures of risk against HiGHS."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ulo.arrays import Floats
from pyomo_ulo.bench import sums_of_minima
from pyomo_ulo.bench.applications import contest
from pyomo_ulo.bench.applications.application import Application
from pyomo_ulo.bench.fits_and_centres import TrimmedFit
from pyomo_ulo.modeling.affine import affine
from pyomo_ulo.modeling.ranks import kth_smallest, sum_largest
from pyomo_ulo.study.timing import warm_up

_LIMIT = 10.0
#: The least trimmed squares of Brownlee's stack loss data, 13 of 21, from trying every subset.
_STACK_LOSS = 2.932391246
#: The share of the scenarios that lie in the tail.
_TAIL = 0.05


@dataclass
class Portfolio:
    """Weights that add up to 1, and the assets' losses in equally likely scenarios."""

    losses: Floats

    @classmethod
    def random(cls, scenarios: int, assets: int, seed: int) -> Portfolio:
        """A market factor and noise, both with heavy tails."""
        random = np.random.default_rng(seed)
        market = random.standard_t(5, (scenarios, 1)) * random.uniform(1, 3, assets)
        noise = random.standard_t(5, (scenarios, assets)) * random.uniform(2, 5, assets)
        return cls(market + noise - random.uniform(0, 2, assets))

    @property
    def tail(self) -> int:
        return round(_TAIL * len(self.losses))

    def value_at_risk(self) -> Any:
        m = self._weights()
        kept = len(self.losses) - self.tail
        m.objective = pyo.Objective(expr=kth_smallest(affine(self.losses, m.x), kept))
        return m

    def value_at_risk_by_hand(self) -> Any:
        """Each M is a quantile of the most by which that scenario's loss can exceed the others'."""
        m, losses, tail = self._weights(), self.losses, self.tail
        big = np.sort((losses[:, None] - losses).max(2), axis=1)[:, tail].tolist()
        m.level = pyo.Var(bounds=(np.sort(losses.min(1))[-tail - 1], None))
        m.beyond, members = pyo.Var(range(len(losses)), domain=pyo.Binary), affine(losses, m.x)
        m.below = pyo.Constraint(
            range(len(losses)), rule=lambda m, s: members[s] <= m.level + big[s] * m.beyond[s]
        )
        m.few = pyo.Constraint(expr=sum(m.beyond.values()) <= tail)
        m.objective = pyo.Objective(expr=m.level)
        return m

    def shortfall(self) -> Any:
        m = self._weights()
        m.objective = pyo.Objective(expr=sum_largest(affine(self.losses, m.x), self.tail))
        return m

    def shortfall_by_hand(self) -> Any:
        """The linear program of Rockafellar and Uryasev."""
        m, scenarios = self._weights(), range(len(self.losses))
        m.level, m.excess = pyo.Var(), pyo.Var(scenarios, bounds=(0, None))
        members = affine(self.losses, m.x)
        m.below = pyo.Constraint(scenarios, rule=lambda m, s: members[s] <= m.level + m.excess[s])
        m.objective = pyo.Objective(expr=self.tail * m.level + sum(m.excess.values()))
        return m

    def _weights(self) -> Any:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.losses.shape[1]), bounds=(0, 1))
        m.invested = pyo.Constraint(expr=sum(m.x.values()) == 1)
        return m


def run(arguments: Namespace) -> tuple[list[dict[str, Any]], str]:
    warm_up()
    rows = [
        {"instance": name} | measure()
        for name, measure in (*_fits(arguments), *_portfolios(arguments))
        if arguments.only in name
    ]
    return rows, "One thread, reading included. For the stack loss data, give --data its folder."


def _fits(arguments: Namespace) -> Iterator[tuple[str, Callable[[], dict[str, Any]]]]:
    def entry(name: str, fit: TrimmedFit, **marks: Any) -> tuple[str, Any]:
        case = sums_of_minima.Contest(name, fit, kind="trimmed fits", **marks)
        return name, partial(sums_of_minima.measure, case, arguments.time_limit or _LIMIT)

    for path in [folder / "stackloss.csv" for folder in arguments.data]:
        if path.is_file():
            table = np.loadtxt(path, delimiter=",", skiprows=1)
            features = np.column_stack([np.ones(len(table)), table[:, :-1]])
            fit = TrimmedFit(features, table[:, -1], 13, is_sum=True, limit=100.0)
            yield entry("stack loss", fit, rival=True, published=_STACK_LOSS)
    few = 12 if arguments.quick else 40
    yield entry("trimmed squares", TrimmedFit.random(few, 3, is_sum=True), rival=True)
    yield entry("median of squares", TrimmedFit.random(few, 3, is_sum=False), rival=True)
    if not arguments.quick:
        yield entry("trimmed squares, no bounds", TrimmedFit.random(2000, 3, True, np.inf))
        yield entry("median of squares, no bounds", TrimmedFit.random(2000, 3, False, np.inf))


def _portfolios(arguments: Namespace) -> Iterator[tuple[str, Callable[[], dict[str, Any]]]]:
    def entry(name: str, stated: Any, by_hand: Any) -> tuple[str, Any]:
        case = Application(stated, {"by hand": by_hand}, kind="measures of risk")
        return name, partial(contest.measure, name, case, arguments)

    for seed, assets in enumerate((6,) if arguments.quick else (4, 6, 8, 10, 15)):
        each = Portfolio.random(40 if arguments.quick else 200, assets, seed)
        yield entry(
            f"value at risk, {assets} assets", each.value_at_risk, each.value_at_risk_by_hand
        )
    each = Portfolio.random(100 if arguments.quick else 5000, 30, 0)
    yield entry("expected shortfall", each.shortfall, each.shortfall_by_hand)
