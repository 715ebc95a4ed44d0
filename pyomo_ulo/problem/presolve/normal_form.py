"""The presolve: from the problem as it was written to one that does not depend on the spelling."""

from __future__ import annotations

import math
from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.presolve.directions import BOTH, DOWN, UP, Directions
from pyomo_ulo.problem.presolve.flattening import Flattener
from pyomo_ulo.problem.presolve.graph import AtomGraph
from pyomo_ulo.problem.presolve.normalisation import Normaliser
from pyomo_ulo.problem.presolve.orientation import Orientation
from pyomo_ulo.problem.presolve.statement import ProblemWriter
from pyomo_ulo.problem.problem import Problem

#: A miss of one tolerance outweighs any value up to this.
_MISS = 1e30


@dataclass(eq=False)
class NormalForm:
    """A problem with the same optimum as the written one, and the ways between their points."""

    written: Problem
    problem: Problem
    #: The graph's column for each of the problem's. For a user's variable it is the written one.
    columns: Indices
    #: The written row that each row stems from; -1 for the objective.
    origins: Indices
    #: The choices that only the bounds of defined columns call for.
    unlikely: Mask
    _graph: AtomGraph
    #: The defined columns whose equations the problem has in full.
    _exact: set[int]

    def restore(self, point: Floats) -> Floats:
        """Return a point in the written columns that is feasible if this one is, and no worse."""
        return self.written.complete(self._evaluated(point, self._exact))

    def written_piece(self, point: Floats) -> Indices:
        """Return the parts of the written piece that is best at a restored point.

        The point met other rows, so it may miss the tolerance of every option of some choice.
        Then the option that it misses least is taken.
        """
        written, tree = self.written, self.written.choices
        value, parts = written.best_piece(point)
        if value < math.inf or not len(written.own):
            return parts
        own = written.own
        misses = np.clip(own.excess(point) / own.gauge.tolerance - 1, 0, _MISS) * _MISS
        values = np.nan_to_num(written.parts(point) + written.constants, nan=_MISS**2)
        totals = tree.totals(values + np.bincount(written.own_part, misses, len(values)))
        return tree.follow(tree.least_options(totals))

    def translate(self, point: Floats) -> Floats:
        """Return a point of the written problem in the columns of the normal one."""
        full, shared = np.zeros(self._width), self.written.shared_width
        full[:shared] = point[:shared]
        return self.problem.complete(full[self.columns])

    def complete(self, point: Floats) -> Floats:
        """Return the point with every atom and definition evaluated from the free columns."""
        return self.translate(self._evaluated(point, ()))

    @property
    def _width(self) -> int:
        return int(self.columns.max(initial=len(self._graph.lower))) + 1

    def _evaluated(self, point: Floats, but: Container[int]) -> Floats:
        graph, full = self._graph, np.zeros(self._width)
        full[self.columns] = point[: len(self.columns)]
        if not any(atom.is_definition for atom in graph.atoms.values()):
            return full
        values = full.tolist()
        for column, atom in graph.atoms.items():
            if column not in but:
                members = [graph.value(member, values) for member in atom.members]
                defined = [each for each in members if not math.isnan(each)] or members
                value = (min if atom.least else max)(defined)
                values[column] = min(max(value, graph.lower[column]), graph.upper[column])
        return np.array(values)


def normal_form(
    written: Problem,
    splits: Mask,
    nesting: dict[int, tuple[int, ...]],
    budget: Budget,
    *,
    one_row: bool,
) -> NormalForm:
    """The arguments are those of ``Flattener`` and ``Orientation``."""
    flat = Flattener(written, splits, nesting)
    graph, gone = flat.graph, set(flat.graph.atoms)
    budget.check()
    normaliser = Normaliser(written, flat)
    normaliser.run(budget)
    directions = Directions(graph, normaliser.ranges)
    bounded = {column for column, sides in normaliser.ranges.binding.items() if any(sides)}
    oriented = Orientation(graph, directions.of, bounded, one_row=one_row)
    budget.check()
    statement = ProblemWriter(written, flat, oriented, normaliser.table.expanded)
    problem, columns, origins = statement.problem((gone | set(graph.atoms)) - set(oriented.defined))
    unlikely = np.zeros(len(problem.choices), bool)
    for column in oriented.two_sided:
        concave = DOWN if graph.atoms[column].least else UP
        unlikely[statement.choice_of[column]] = not directions.likely[column] & concave
    exact = {column for column in oriented.defined if directions.of[column] == BOTH}
    return NormalForm(written, problem, columns, origins, unlikely, graph, exact)
