"""The last check of a solve: every point that is reported, against the user's own model."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.reading.expressions.evaluator import Evaluator, Tolerance
from pyomo_ulo.routes.job import RouteResult
from pyomo_ulo.search.run import Termination
from pyomo_ulo.solver.solution import solution
from pyomo_ulo.solver.verification import Verifier

#: The objective may lie this far outside the bounds, relative to itself or to 1.
_AGREEMENT = 1e-6
#: A constraint may be missed by what moving each continuous variable would mend: by this share of
#: its unit, plus the next of its value. That is well beyond the search's tolerance.
_OF_UNIT, _OF_VALUE = 1e-5, 1e-6
#: Evaluating all of so many members can take longer than the solve.
_MANY_MEMBERS = 16
_PROOFS = Termination.OPTIMAL, Termination.CUTOFF
_MISREAD = (
    "Either the model was misread, which is a fault of ulo's, or its terms cancel: write squares "
    "as squares, and centre large variables."
)


def audited(compiled: Compiled, result: RouteResult, model: Any) -> RouteResult:
    """If a point fails, the problem that was solved is not the user's, so no lower bound stands.

    The best point is kept, at its true value, only if it is feasible.
    """
    run = result.run
    if result.point is None or result.parts is None:
        return result
    audit = _Audit(model, compiled)
    complaint, value = audit(result.point, result.parts, run.lower_bound, run.upper_bound)
    checked = {id(result.point)}
    for rank, place in enumerate(run.ranking()[1:], 2) if run.leaders is not None else ():
        # Whichever piece a point is ranked for, the objective there is at most that piece's value.
        if complaint is None and (id(place.point) not in checked or compiled.structure.disjuncts):
            checked.add(id(place.point))
            parts = compiled.problem.choices.parts_of(place.piece)
            complaint = audit(place.point, parts, -math.inf, place.value, f"ranked {rank}")[0]
    if complaint is None:
        return result
    run.bounds[:] = run.lower_bound = -math.inf
    run.upper_bound, run.leaders = value, None
    result = replace(result, message=f"{complaint}, so nothing is proven. {_MISREAD}")
    if value == math.inf:
        return replace(result, termination=Termination.FAULT, point=None, parts=None)
    if result.termination in _PROOFS:
        return replace(result, termination=Termination.UNPROVEN)
    return result


class _Audit:
    """Checks points of one model."""

    def __init__(self, model: Any, compiled: Compiled) -> None:
        self._compiled, structure = compiled, compiled.structure
        rows = (*structure.lazy, *structure.basic)
        self._verifier = Verifier(model, [(r.source, r.members) for r in rows if r.members])

    def __call__(
        self, point: Floats, parts: Indices, lower: float, upper: float, which: str = "found"
    ) -> tuple[str | None, float]:
        """Return what is wrong, if anything, and the objective's value: infinite if the point is
        not feasible. It should lie between ``lower`` and ``upper``."""
        compiled, structure = self._compiled, self._compiled.structure
        point, objective = compiled.problem.complete(point), structure.objective
        members: Callable[[Any], Sequence[Any]] | None
        for members in (_Deciding(compiled, point, parts), None):
            variables, numbers = solution(compiled, point, parts, members)
            at = Evaluator(dict(zip(map(id, variables), numbers, strict=True)), members)
            tolerance = Tolerance(at, partial(self._error, at), _OF_VALUE)
            if (culprit := self._verifier.violated(variables, numbers, tolerance)) is not None:
                complaint, value = f"{culprit} at the point {which}", math.inf
                continue
            if objective is None:
                return None, upper
            value = structure.sense * (stated := at(objective.expr))
            miss = max(lower - value, value - upper) - _AGREEMENT * max(1.0, abs(value))
            complaint = f"Objective '{objective.name}' is "
            if not math.isfinite(value):
                complaint, value = f"{complaint}undefined at the point {which}", math.inf
            elif miss <= 0 or miss <= Tolerance(at).error(objective.expr):
                return None, value
            else:
                complaint += f"{stated:.9g} at the point {which}, where the solve has "
                complaint += f"{structure.sense * upper:.9g}"
        return complaint, value

    def _error(self, at: Evaluator, variable: Any) -> float:
        if not variable.is_continuous():
            return 0.0
        return float(_OF_UNIT * self._units.get(id(variable), 1.0) + _OF_VALUE * abs(at(variable)))

    @cached_property
    def _units(self) -> dict[int, float]:
        units = self._compiled.problem.rows.column_units.size.tolist()
        return dict(zip(map(id, self._compiled.variables), units, strict=False))


class _Deciding:
    """Names the member that decides a large minimum or maximum, going by the problem's arrays."""

    def __init__(self, compiled: Compiled, point: Floats, parts: Indices) -> None:
        self._labels = {compiled.part_labels[part] for part in parts.tolist()}
        self._places: dict[int, int] = {}
        large = {
            id(epigraph.variable): epigraph.node
            for epigraph in compiled.structure.epigraphs
            if epigraph.node.nargs() > _MANY_MEMBERS
        }
        for level in compiled.problem.levels if large else ():
            excess = np.split(level.rows.excess(point), level.starts[1:])
            for column, each in zip(level.columns.tolist(), excess, strict=True):
                node = large.get(id(compiled.variables[column]))
                if node is not None and node.nargs() == len(each):
                    self._places[id(node)] = int(each.argmin() if level.least else each.argmax())

    def __call__(self, node: Any) -> Sequence[Any]:
        members: Sequence[Any] = node.args
        if len(members) <= _MANY_MEMBERS:
            return members
        if (place := self._places.get(id(node))) is not None:
            return [members[place]]
        labelled = zip(getattr(node, "labels", range(len(members))), members, strict=False)
        return [member for label, member in labelled if label in self._labels] or members
