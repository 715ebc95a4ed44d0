"""From the search's point back to the model's variables, duals and reduced costs."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core import Constraint, Suffix, TraversalStrategy

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.oracle.points import ACTIVE
from pyomo_ulo.problem.answer import Status
from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.reading.expressions.evaluator import Evaluator
from pyomo_ulo.routes.selection import Selection

#: In seconds: the duals get at least this long, so that a solve that ends just in time has them.
_GRACE = 0.5


@dataclass(eq=False, repr=False)
class Loader(SolutionLoader):
    """The loader of a run that found no point; ``PointLoader`` extends it."""

    _model: Any

    def get_number_of_solutions(self) -> int:
        return 0

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        raise NoSolutionError

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        raise NoDualsError

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        raise NoReducedCostsError

    def available_suffixes(self, names: Sequence[str]) -> dict[str, Any]:
        """Return the values of those of the suffixes ``dual`` and ``rc`` that exist."""

        def own_duals() -> dict[Any, float]:
            # What ``separate`` generated belongs to no block.
            return {c: y for c, y in self.get_duals().items() if c.parent_block() is not None}

        getters: dict[str, Callable[[], Any]] = {"dual": own_duals, "rc": self.get_reduced_costs}
        try:
            return {name: getters[name]() for name in names if name in getters}
        except (NoDualsError, NoReducedCostsError):
            return {}

    def load_import_suffixes(self) -> None:
        # A model with a suffix but no duals, such as a MILP, still gets its solution.
        suffixes: dict[str, Any] = {}
        order = TraversalStrategy.BreadthFirstSearch  # of several, the one nearest the root counts
        for suffix in self._model.component_objects(Suffix, active=True, descent_order=order):
            if suffix.import_enabled():
                suffix.clear()
                suffixes.setdefault(suffix.local_name, suffix)
        for name, values in self.available_suffixes(list(suffixes)).items():
            suffixes[name].update(values)


@dataclass(eq=False, repr=False)
class PointLoader(Loader):
    """The loader of one point of one piece."""

    _compiled: Compiled
    _selection: Selection
    #: What the solve has left of its time limit, for the duals.
    _seconds: float
    _point: Floats
    _parts: Indices
    #: The working rows, or None if the point is no minimiser and has no duals.
    _rows: Indices | None

    def __post_init__(self) -> None:
        self._point = self._compiled.problem.complete(self._point)
        found = solution(self._compiled, self._point, self._parts)
        self._values = ComponentMap(zip(*found, strict=True))

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if vars_to_load is None:
            return ComponentMap(self._values)
        return ComponentMap((v, self._values.get(v, v.value)) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        if self._sensitivities is None:
            raise NoDualsError
        duals = self._sensitivities[0]
        return dict(duals) if cons_to_load is None else {c: duals[c] for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if self._sensitivities is None:
            raise NoReducedCostsError
        costs = self._sensitivities[1]
        return ComponentMap((v, costs.get(v, 0.0)) for v in vars_to_load or costs)

    @cached_property
    def _sensitivities(self) -> tuple[dict[Any, float], Any] | None:
        """Solve the winning piece once more for its duals, so that only those who ask pay."""
        compiled, rows = self._compiled, self._rows
        problem = compiled.problem.with_only(self._parts)
        # Of the subsolvers that take matrices, none has duals for a nonconvex problem.
        general = problem.is_general and self._selection.takes_matrices
        if rows is None or problem.is_integer or general:
            return None
        lazy, start = problem.lazy, np.zeros(problem.width)
        start[: problem.shared_width] = self._point[: problem.shared_width]
        rows = np.union1d(rows, np.flatnonzero(lazy.excess(start) > -ACTIVE * lazy.magnitude))
        budget = Budget(max(self._seconds, _GRACE))
        with budget.catching_ctrl_c(), closing(self._selection.oracle(problem, budget)) as oracle:
            while (answer := oracle.solve(0, rows, duals=True, start=start)).violated.size:
                rows = np.union1d(rows, answer.violated)
        if answer.status is Status.STOPPED:
            reason = "Ctrl-C" if budget.interrupted else "time_limit"
            logging.getLogger("pyomo.ulo").warning(f"There are no duals: {reason} came first.")
        if answer.status is not Status.SOLVED or answer.duals is None:
            return None
        values = np.zeros(len(problem.rows))
        values[rows] = answer.duals.lazy
        values[problem.lazy_count : problem.own_start[0]] = answer.duals.basic
        values[problem.piece(0).row_indices] = answer.duals.own
        structure = compiled.structure
        duals: dict[Any, float] = {}
        for source, value in zip(compiled.sources, values * compiled.dual_factor, strict=True):
            if source.ctype is Constraint:
                duals[source] = duals.get(source, 0.0) + float(value)
        for link in structure.links:
            duals[link.constraint] = link.dual * structure.sense
        costs = (answer.duals.columns * structure.sense + 0.0).tolist()
        return duals, ComponentMap((compiled.variables[k], costs[k]) for k in compiled.user_columns)


def solution(
    compiled: Compiled,
    point: Floats,
    parts: Indices,
    members: Callable[[Any], Sequence[Any]] | None = None,
) -> tuple[list[Any], list[Any]]:
    """Return the user's variables, and their values at a point that has all columns."""
    structure, columns = compiled.structure, compiled.user_columns
    variables = list(map(compiled.variables.__getitem__, columns))
    values = (point[columns] + 0.0).tolist()
    if not (structure.disjuncts or structure.booleans or structure.links):
        return variables, values
    found = ComponentMap(zip(variables, values, strict=True))
    winners = {id(compiled.parts[k].source) for k in parts.tolist() if structure.disjuncts}
    for disjunct in structure.disjuncts:
        if not disjunct.binary_indicator_var.fixed:
            found.setdefault(disjunct.binary_indicator_var, int(id(disjunct) in winners))
    by_id = dict(zip(map(id, compiled.variables), point.tolist(), strict=True))
    for boolean, binary in structure.booleans.values():
        found[boolean] = bool(round(by_id.get(id(binary), binary.value or 0)))
    if structure.links:
        at = Evaluator({id(variable): value for variable, value in found.items()}, members)
        for link in structure.links:
            found[link.variable] -= at(link.surplus)
    return list(found), list(found.values())
