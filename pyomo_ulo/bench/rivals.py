"""What people do today, done as well as plain HiGHS or Clarabel allows, on one thread."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats
from pyomo_ulo.bench.instance import Instance, Variation
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.matrices import compressed, dense
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.subsolvers.clarabel import ClarabelSubsolver
from pyomo_ulo.subsolvers.highs import HighsSubsolver
from pyomo_ulo.subsolvers.subsolver import Request, Subsolver

_Status = highspy.HighsModelStatus
#: Whether each plain loop keeps its basis, and its options.
_METHODS: dict[str, tuple[bool, dict[str, Any]]] = {
    "warm primal simplex": (True, {"solver": "simplex", "simplex_strategy": 4}),
    "warm dual simplex": (True, {"solver": "simplex", "simplex_strategy": 1}),
    "cold simplex": (False, {"solver": "simplex"}),
    "interior point": (False, {"solver": "ipm", "run_crossover": "off"}),
}
#: A piece may take so many times a sample's seconds; from cold, so many times the best average.
_LONGEST_PIECE, _FAR_BEHIND = 10, 3
#: The value of a piece whose own constraints cannot hold. An infinite one would end the loop.
_NO_POINT = 1e300


@dataclass
class Enumeration:
    """The time that a loop over the pieces takes."""

    method: str
    seconds: float
    #: How many pieces were timed; the rest is extrapolated.
    sample: int
    #: The minimum, if every piece was solved.
    value: float | None = None
    #: Whether the last piece that was timed had not ended.
    cut_short: bool = False

    @property
    def basis(self) -> str:
        """What the time rests on."""
        if self.value is not None:
            return "in full"
        return f"from {self.sample}" + (", unfinished" if self.cut_short else "")


class PlainLP:
    """An instance in highspy, with all of its rows and an epigraph for its maximum."""

    def __init__(self, instance: Instance, **options: Any) -> None:
        self._instance = instance
        self.highs = highs = highspy.Highs()
        for name, value in {"output_flag": False, **options}.items():
            highs.setOptionValue(name, value)
        highs.addVars(len(instance.lower), instance.lower, instance.upper)
        self.add_rows(instance.matrix, instance.row_lower, instance.row_upper)
        if instance.budget is not None:
            self.add_rows([instance.budget[0]], [instance.budget[1]], [instance.budget[1]])
        if instance.equations is not None:
            self.add_rows(*instance.equations, instance.equations[1])
        if instance.worst is not None:
            weight, slopes, constants = instance.worst
            highs.addCol(weight, -math.inf, math.inf, 0, [], [])
            below = np.column_stack([slopes, -np.ones(len(slopes))])
            self.add_rows(below, np.full(len(slopes), -math.inf), -constants)

    def add_rows(self, matrix: Any, lower: Any, upper: Any) -> None:
        rows = compressed(matrix.tocsr() if sparse.issparse(matrix) else np.asarray(matrix))
        content = rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        self.highs.addRows(rows.shape[0], np.asarray(lower), np.asarray(upper), *content)

    def start_from(self, point: Floats) -> None:
        """Solve the piece that is best at a point, from there, to have its basis."""
        instance = self._instance
        best = int(np.argmin(instance.costs @ point + instance.constants))
        self._set_cost(instance.cost(best))
        if (worst := instance.worst) is not None:
            point = np.append(point, np.max(worst[1] @ point + worst[2]))
        solution = highspy.HighsSolution()
        solution.col_value = point.tolist()
        self.highs.setSolution(solution)
        self.highs.run()

    def _set_cost(self, cost: Floats) -> None:
        self.highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def minimise(self, cost: Floats, time_limit: float = math.inf) -> float:
        """Return the minimum: infinite if there is none, NaN if the solve did not end."""
        self._set_cost(cost)
        return self._run(time_limit)

    def _run(self, time_limit: float) -> float:
        highs = self.highs
        highs.setOptionValue("time_limit", highs.getRunTime() + time_limit)
        highs.run()
        value = highs.getInfo().objective_function_value
        ends = {
            _Status.kOptimal: value,
            _Status.kInfeasible: math.inf,
            _Status.kUnbounded: -math.inf,
        }
        return float(ends.get(highs.getModelStatus(), math.nan))

    def piece(self, index: int, time_limit: float = math.inf) -> float:
        instance = self._instance
        return self.minimise(instance.cost(index), time_limit) + instance.constant(index)


class VariedLP(PlainLP):
    """All pieces of a variation in one model, in which only bounds change."""

    def __init__(self, variation: Variation, **options: Any) -> None:
        super().__init__(variation.base, **options)
        self._variation, limited = variation, variation.limited
        self._set_cost(variation.base.shared)
        self._places, self._change = limited, self.highs.changeColsBounds
        if limited.ndim == 2:
            self._places = self.highs.getNumRow() + np.arange(limited.shape[0])
            self._change = self.highs.changeRowsBounds
            self.add_rows(limited, variation.lower[0], variation.upper[0])

    def start_from(self, point: Floats) -> None:
        self.piece(0)

    def piece(self, index: int, time_limit: float = math.inf) -> float:
        sides = self._variation.lower[index], self._variation.upper[index]
        self._change(len(self._places), self._places.astype(np.int32), *sides)
        return min(self._run(time_limit), _NO_POINT)


def enumerations(
    instance: Instance | Variation, seconds: float, solution: Floats | None
) -> list[Enumeration]:
    """Time a loop over the pieces by each method, the fastest first.

    The warm loops are handed the basis of the ``solution`` for nothing, and a piece that takes
    far too long is counted as done. Both favour the loop.
    """
    count, found, each = instance.shape[0], [], math.inf
    for method, (warm, options) in _METHODS.items():
        varies = isinstance(instance, Variation)
        lp: PlainLP = (VariedLP if varies else PlainLP)(instance, **options)  # type: ignore[arg-type]
        limit = min(_LONGEST_PIECE * seconds, math.inf if warm else _FAR_BEHIND * each)
        if warm and solution is not None:
            lp.start_from(solution)

        def solve(piece: int, lp: PlainLP = lp, warm: bool = warm, limit: float = limit) -> float:
            if not warm:
                lp.highs.clearSolver()
            value = lp.piece(piece, limit)
            if lp.highs.getModelStatus() == _Status.kTimeLimit:
                raise TimeoutError
            return value

        if (timing := _time_loop(method, solve, count, seconds)) is not None:
            found.append(timing)
            each = min(each, timing.seconds / count)
    return sorted(found, key=lambda loop: loop.seconds)


def conic_enumeration(problem: Problem, sample_seconds: float) -> list[Enumeration]:
    """Time a loop with Clarabel at its own tolerances, by either of its linear solvers, and
    with one HiGHS model if there are no cones."""
    found, rows = [], np.arange(problem.lazy_count)
    usual = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-8)
    methods: dict[str, tuple[type[Subsolver], dict[str, Any]]] = {
        f"Clarabel {name}": (ClarabelSubsolver, usual | {"direct_solve_method": name})
        for name in ("qdldl", "faer")
    }
    if not problem.has_cones:
        methods["HiGHS"] = HighsSubsolver, {"time_limit": float(_LONGEST_PIECE * sample_seconds)}
    for method, (kind, options) in methods.items():
        solver = kind(Core.of(problem), options, Budget(), careful=False)

        def solve(piece: int, solver: Subsolver = solver) -> float:
            bound = solver.solve(Request(problem.piece(piece), rows)).bound
            return bound if math.isfinite(bound) else math.nan

        found.append(_time_loop(method, solve, problem.piece_count, sample_seconds))
    return sorted((each for each in found if each), key=lambda each: each.seconds)


def _time_loop(
    method: str, solve: Callable[[int], float], count: int, seconds: float
) -> Enumeration | None:
    """Solve pieces in a random order for so many seconds, and extrapolate to the rest.

    An unbounded or infeasible piece ends the loop, as it would for a user.
    """
    start, least = time.perf_counter(), math.inf
    for done, piece in enumerate(np.random.default_rng(0).permutation(count).tolist(), 1):
        try:
            value, finished = solve(piece), True
        except TimeoutError:
            value, finished = math.inf, False
        if math.isnan(value):
            return None
        elapsed, least = time.perf_counter() - start, min(least, value)
        if finished and (done == count or math.isinf(value)):
            return Enumeration(method, elapsed, done, least)
        if elapsed > seconds or not finished:
            return Enumeration(method, elapsed * count / done, done, cut_short=not finished)
    return None


def big_m(instance: Instance, time_limit: float) -> tuple[float, float] | None:
    """Return the seconds and the relative gap of a big-M MILP, or None if no M is finite."""
    ranges = _piece_ranges(instance)
    if ranges is None:
        return None
    (n, _, d), (low, high) = instance.shape, ranges
    lp = PlainLP(instance, time_limit=float(time_limit), mip_rel_gap=1e-6, parallel="off")
    highs, before = lp.highs, lp.highs.getNumCol()
    highs.changeColsCost(d, np.arange(d, dtype=np.int32), instance.shared)
    highs.addCol(instance.weight, low.min(), math.inf, 0, [], [])
    highs.addVars(n, np.zeros(n), np.ones(n))
    chosen = np.arange(before + 1, before + 1 + n, dtype=np.int32)
    highs.changeColsIntegrality(n, chosen, np.ones(n, np.uint8))
    big = high - low.min()
    padded = np.pad(dense(instance.costs), ((0, 0), (0, before - d)))
    rows = sparse.hstack([sparse.csr_array(padded), -np.ones((n, 1)), sparse.diags_array(big)])
    lp.add_rows(rows, np.full(n, -math.inf), big - instance.constants)
    highs.addRow(1, 1, n, chosen, np.ones(n))
    start = time.perf_counter()
    highs.run()
    closed = highs.getModelStatus() == _Status.kOptimal
    return time.perf_counter() - start, 0.0 if closed else highs.getInfo().mip_gap


def _piece_ranges(instance: Instance) -> tuple[Floats, Floats] | None:
    """Bound each piece from a simplex or a box around the feasible set; this is not timed."""
    costs, lower, upper = dense(instance.costs), instance.lower.copy(), instance.upper.copy()
    used = np.flatnonzero(np.any(costs, axis=0))
    if instance.budget is not None and np.all(instance.budget[0][used] == 1) and not lower.any():
        corners = instance.budget[1] * costs[:, used]
        return corners.min(axis=1) + instance.constants, corners.max(axis=1) + instance.constants
    lp = PlainLP(replace(instance, worst=None))
    for sign, bound in ((1, lower), (-1, upper)):
        for column in used[np.isinf(bound[used])]:
            bound[column] = sign * lp.minimise(sign * np.eye(1, len(bound), column)[0])
    if not np.isfinite(upper[used] - lower[used]).all():
        return None
    ends = np.array([costs[:, used] * lower[used], costs[:, used] * upper[used]])
    return ends.min(axis=0).sum(axis=1) + instance.constants, ends.max(axis=0).sum(
        axis=1
    ) + instance.constants
