"""The last check of a solve: the user's own objective, at the point, against the bounds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.reading.compiler import Compiled
from pyomo_ulo.reading.evaluation import evaluate
from pyomo_ulo.routes.job import RouteResult
from pyomo_ulo.search.run import Termination

#: The objective may lie this far outside the bounds, relative to itself or to 1,
_AGREEMENT = 1e-6
#: and this share of its terms further, which is what rounding can lose.
_ROUNDING = 1e-14
#: Evaluating all of so many members can take longer than the solve.
_MANY_MEMBERS = 64
_PROOFS = Termination.OPTIMAL, Termination.CUTOFF


def audited(compiled: Compiled, result: RouteResult) -> RouteResult:
    """If the objective disagrees, the problem that was solved is not the user's. Then the point
    keeps its true value, and no lower bound stands."""
    run, structure = result.run, compiled.structure
    if structure.objective is None or result.point is None or result.parts is None:
        return result
    point = compiled.problem.complete(result.point)
    values = dict(zip(map(id, compiled.variables), point.tolist(), strict=True))
    for members in (_Deciding(compiled, point, result.parts), None):
        linked = {
            id(link.variable): -evaluate(link.surplus, values, members)[0]
            for link in structure.links
        }
        value, size = evaluate(structure.objective.expr, values | linked, members)
        value *= structure.sense
        slack = _AGREEMENT * max(1.0, abs(value)) + _ROUNDING * size
        if not (value < run.lower_bound - slack or value > run.upper_bound + slack):
            return result
    message = (
        f"Objective '{structure.objective.name}' is {structure.sense * value:.9g} at the point "
        f"found, where the solve has {structure.sense * run.upper_bound:.9g}, so nothing is "
        "proven. Its terms may cancel: write squares as squares, and centre large variables."
    )
    run.bounds[:] = run.lower_bound = -math.inf
    run.upper_bound = value
    termination = Termination.UNPROVEN if result.termination in _PROOFS else result.termination
    return replace(result, termination=termination, message=message)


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
