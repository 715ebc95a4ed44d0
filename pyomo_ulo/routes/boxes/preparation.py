"""All that comes before branching: a good point, the coordinates, and the first box."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.boxes.bounding import OpenBoxes
from pyomo_ulo.routes.boxes.coordinates import Coordinates
from pyomo_ulo.routes.boxes.feasible_set import FeasibleSet
from pyomo_ulo.routes.boxes.first_box import around_origin, enclosing_box, with_dominance_bounds
from pyomo_ulo.routes.boxes.incumbent import Incumbent
from pyomo_ulo.routes.boxes.layers import Operator
from pyomo_ulo.routes.boxes.local_search import descend, starting_points
from pyomo_ulo.routes.boxes.quadratics import Boxes
from pyomo_ulo.routes.boxes.rank_terms import find_ranks
from pyomo_ulo.routes.boxes.rewrites import (
    with_minima_centred,
    with_repeats_marked,
    with_squares_completed,
)
from pyomo_ulo.routes.boxes.symmetry import interchangeable, ordering_rows, with_equal_bounds
from pyomo_ulo.routes.boxes.translation import translate
from pyomo_ulo.search.run import Finished, Termination
from pyomo_ulo.search.subruns import OracleMaker

#: Exact solves that are expected to take less are made without second thought.
CHEAP_SECONDS = 0.2
#: The best suggestions of the local search that are tested against the rows.
_SUGGESTIONS = 4
#: After a relative gain this large, the search for a box begins again.
_WORTH_RETRYING = 0.01


class NoBox(Exception):
    """Nothing bounds these columns."""

    def __init__(self, columns: Indices) -> None:
        super().__init__(columns)
        self.columns = columns


class Preparation:
    """Made in stages, so that a run that a limit ends early still has the incumbent."""

    def __init__(self, problem: Problem, make_oracle: OracleMaker, budget: Budget) -> None:
        self._budget = budget
        ranks = find_ranks(problem)
        #: The problem as the user wrote it, and the parts that make each layer of choices.
        self.written, self._space, self.parts = translate(problem, ranks)
        self.incumbent = Incumbent(problem, self.written, self._space, ranks, make_oracle, budget)
        objective, *excess = map(with_squares_completed, self.written.functions)
        completed = replace(self.written, objective=objective, excess=next(iter(excess), None))
        self._reduced = with_dominance_bounds(completed)

    def find_point(self, start: Floats | None, random: np.random.Generator) -> None:
        """``start`` is a point in the problem's columns."""
        incumbent, reduced = self.incumbent, self.written
        if np.any(incumbent.problem.lower > incumbent.problem.upper):
            raise Finished(Termination.INFEASIBLE)
        origin = self._inside(0 if start is None else self._space.position(start))
        coordinates = Coordinates(self._reduced, origin, turn=False)
        box = coordinates.box()
        function = coordinates.relaxed(box).objective
        points = descend(function, box, starting_points(function, box, random), self._budget)
        suggestions = points[:_SUGGESTIONS] @ coordinates.matrix.T
        feasible = [incumbent.consider(point) for point in suggestions]
        incumbent.consider(coordinates.origin)
        if incumbent.point is None:
            incumbent.find_feasible()
        # The local search sees no rows, and takes a maximum for one of its members.
        blind = not feasible[0] or any(
            x.operator is Operator.MAXIMUM for x in reduced.objective.layers
        )
        needed = incumbent.point is None or not np.isfinite(box.reach).all()
        if blind and (needed or incumbent.solve_seconds < CHEAP_SECONDS):
            incumbent.descend(suggestions[0])
            if incumbent.point is not None:
                incumbent.polish()

    def first_box(self) -> tuple[Coordinates, OpenBoxes]:
        """Return the coordinates and the box in which a global minimiser lies."""
        tables = interchangeable(self.written, self._budget)
        self._reduced = with_equal_bounds(self._reduced, tables)
        coordinates, box = self._enclosed()
        # Sorting a point does not change its value, so the box holds the sorted minimiser too.
        ordering = coordinates.rows(ordering_rows(tables, coordinates.origin), box)
        moved = coordinates.relaxed(box)
        constraints = FeasibleSet(moved.inequalities, moved.excess, ordering)
        if self.incumbent.point is not None:
            # Rows that hold only within a tolerance would otherwise empty every box.
            constraints = replace(around_origin(moved), ordering=ordering)
        function = with_repeats_marked(with_minima_centred(moved.objective), self.written.objective)
        sides = box.half.argmax(1)
        return coordinates, OpenBoxes(function, constraints, box, np.array([-np.inf]), sides)

    def _enclosed(self) -> tuple[Coordinates, Boxes]:
        incumbent, reduced = self.incumbent, self._reduced
        while incumbent.point is not None:
            value = incumbent.value
            coordinates = Coordinates(reduced, self._inside(incumbent.position), turn=True)
            box, escapes = enclosing_box(reduced, coordinates, value, self._budget)
            if np.isfinite(box.reach).all():
                return coordinates, box
            # A far point may be better, or lie in a piece that is unbounded.
            if incumbent.solve_seconds < CHEAP_SECONDS:
                for escape in escapes:
                    incumbent.descend(self._inside(escape))
            if not incumbent.value < value - _WORTH_RETRYING * max(1.0, abs(value)):
                break
        origin = self._inside(0 if incumbent.point is None else incumbent.position)
        coordinates = Coordinates(reduced, origin, turn=False)
        if np.isfinite((box := coordinates.box()).reach).all():
            return coordinates, box
        unbounded = ~np.isfinite(reduced.upper - reduced.lower)[:-1]
        raise NoBox(self._space.free[unbounded])

    def _inside(self, position: Floats | float) -> Floats:
        return np.clip(position, self._reduced.lower, self._reduced.upper)
