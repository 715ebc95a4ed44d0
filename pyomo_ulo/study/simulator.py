"""The paper's simulator: the real ``classic`` search on a random directed acyclic graph.

A node is a piece. Its edges lead to the pieces that are active at its minimiser.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.search.classic import classic
from pyomo_ulo.search.run import Run, Settings, Termination

#: The paper's Lambda and xi: the cap on the values, and the least strict decrease.
_CAP, _STRICT = 10.0, 1e-7


@dataclass(frozen=True)
class Parameters:
    """The simulator's settings. The defaults are the paper's nominal values."""

    theta_bar: float = 20.0
    upsilon: float = 0.0
    edge_density: float = 2e-3
    pieces: int = 500
    rows: int = 10_000
    active_fraction: float = 1e-2
    theta: float = 10.0
    fixed_cost: float = 1118.0
    exponent: float = 1.5
    rel_gap: float = 5e-2
    abs_gap: float = 1e-3

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least, most = (1, math.inf) if name in ("pieces", "rows") else (0, math.inf)
            most = 1 if name in ("edge_density", "active_fraction") else most
            if not least <= value <= most or math.isinf(value):
                limits = f"between {least} and {most}" if most == 1 else f"at least {least}"
                raise ValueError(f"{name.replace('_', '-')} is {value}; it must be {limits}.")

    def cost(self, rows: int) -> float:
        """The time of one solve over so many rows: C + |S|^r."""
        return float(self.fixed_cost + rows**self.exponent)


@dataclass(eq=False)
class Graph:
    """The pieces of a simulated problem."""

    successors: list[list[int]]
    #: Each piece's minimum, its active rows, and how far its bound falls with no rows at all.
    values: Floats
    active: Indices
    looseness: Floats


def random_graph(parameters: Parameters, random: np.random.Generator) -> Graph:
    n, m = parameters.pieces, parameters.rows
    successors = random_edges(n, round(parameters.edge_density * n * (n - 1) / 2), random)
    # The paper's linear program has a greatest solution, which one pass from the sources finds.
    values = np.full(n, _CAP)
    for node in reversed(list(TopologicalSorter(dict(enumerate(successors))).static_order())):
        for successor in successors[node]:
            step = max(_STRICT, random.exponential(parameters.theta))
            values[successor] = min(values[successor], values[node] - step)
    capped = values == _CAP
    values[capped] += random.uniform(0, parameters.theta, capped.sum())
    # The largest keys of log-weight plus Gumbel noise are a weighted draw without replacement.
    size = min(m, max(1, round(parameters.active_fraction * m)))
    log_weight = parameters.upsilon * np.log(np.arange(1, m + 1))
    active = [np.argpartition(log_weight + random.gumbel(size=m), -size)[-size:] for _ in range(n)]
    looseness = random.exponential(parameters.theta_bar, n)
    return Graph(successors, values - values.min() + 1, np.array(active), looseness)


def random_edges(nodes: int, count: int, random: np.random.Generator) -> list[list[int]]:
    """Draw edges uniformly, and keep those that close no cycle."""
    successors: list[list[int]] = [[] for _ in range(nodes)]
    reaches = np.eye(nodes, dtype=bool)
    for pair in random.permutation(nodes * nodes):
        if count == 0:
            break
        start, end = divmod(int(pair), nodes)
        if not reaches[end, start]:
            successors[start].append(end)
            if not reaches[start, end]:
                reaches[reaches[:, start]] |= reaches[end]
            count -= 1
    return successors


class GraphOracle:
    """Implements ``Oracle``. A point is the number of the piece that it minimises."""

    shared_domain = True

    def __init__(self, graph: Graph, parameters: Parameters) -> None:
        self.piece_count, self.row_count = len(graph.values), parameters.rows
        #: The simulated time spent so far.
        self.cost = 0.0
        self._graph = graph
        self._parameters = parameters
        self._rows: Indices | None = None
        self._bounds: list[float] = []
        self._each = 0.0

    def solve(self, piece: int, rows: Indices, **hints: Any) -> Answer:
        graph = self._graph
        if rows is not self._rows:  # a lower model asks about the same rows for every piece
            present = np.zeros(self.row_count, bool)
            present[rows] = True
            missing = 1 - present[graph.active].mean(axis=1)
            share = np.minimum(missing, (1 - len(rows) / self.row_count) ** 1.5)
            self._rows, self._bounds = rows, (graph.values - share * graph.looseness).tolist()
            self._each = self._parameters.cost(len(rows))
        self.cost += self._each
        if len(rows) < self.row_count:
            return Answer(Status.SOLVED, self._bounds[piece])
        return Answer(Status.SOLVED, self._bounds[piece], piece, active=graph.active[piece])

    def piece_values(self, point: Any) -> Floats:
        """Successors are active at a piece's minimiser, just below its minimum."""
        graph, values = self._graph, np.full(self.piece_count, np.inf)
        values[point] = graph.values[point]
        values[graph.successors[point]] = graph.values[point] - _STRICT / 2
        return values

    def satisfies(self, point: Any, rows: Indices) -> bool:
        return False  # the paper's cost model pays for every solve


def simulate(
    parameters: Parameters, *, instances: int, starts: int, seed: int = 0
) -> dict[str, Any]:
    """Return means over random graphs, and over random starting pieces in each."""
    if instances < 1 or starts < 1:
        raise ValueError("A simulation needs at least one instance and one start.")
    random = np.random.default_rng(seed)
    enumeration = parameters.pieces * parameters.cost(parameters.rows)
    ratios, iterations, unions = [], [], []
    for _ in range(instances):
        graph, costs = random_graph(parameters, random), []
        unions.append(len(np.unique(graph.active)))
        for start in random.permutation(parameters.pieces)[:starts].tolist():
            oracle = GraphOracle(graph, parameters)
            settings = Settings(
                parameters.rel_gap,
                parameters.abs_gap,
                rho=0.0,
                start_piece=start,
                seed=int(random.integers(2**32)),
            )
            run = Run(oracle, settings, Budget())
            if run.execute(classic) is Termination.INTERRUPTED:
                raise KeyboardInterrupt
            costs.append(oracle.cost / enumeration)
            iterations.append(run.iterations)
        ratios.append(float(np.mean(costs)))
    return vars(parameters) | {
        "cost_ratio": float(np.mean(ratios)),
        "iterations": float(np.mean(iterations)),
        "active_union": float(np.mean(unions)),
        "instance_ratios": ratios,
    }
