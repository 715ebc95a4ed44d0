"""All that comes before branching: a good point, the coordinates, and the first box."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.budget import Exhausted
from pyomo_ulo.routes.boxes.bounding import OpenBoxes
from pyomo_ulo.routes.boxes.coordinates import Coordinates
from pyomo_ulo.routes.boxes.first_box import enclosing_box, with_dominance_bounds
from pyomo_ulo.routes.boxes.incumbent import Incumbent
from pyomo_ulo.routes.boxes.layers import Operator
from pyomo_ulo.routes.boxes.local_search import descend, starting_points
from pyomo_ulo.routes.boxes.quadratics import Boxes
from pyomo_ulo.routes.boxes.rank_terms import find_ranks
from pyomo_ulo.routes.boxes.rewrites import with_minima_centred, with_repeats_marked
from pyomo_ulo.routes.boxes.symmetry import fingerprints, interchangeable, ordering_rows
from pyomo_ulo.routes.boxes.translation import translate
from pyomo_ulo.routes.job import Job
from pyomo_ulo.search.run import Finished, Termination, cut_short

#: Exact solves that are expected to take less are made without second thought.
CHEAP_SECONDS = 0.2
#: The best suggestions of the local search that are tested against the rows.
_SUGGESTIONS = 4
#: After a relative gain this large, the search for a box begins again.
_WORTH_RETRYING = 0.01


class NoBox(Exception):
    """Nothing bounds the columns that are its argument."""


class Preparation:
    """Whether there is a box shows only after a local search, whose point the run takes over."""

    def __init__(self, job: Job) -> None:
        self._budget, ranks = job.budget, find_ranks(job.problem)
        reduced, self._space = translate(job.problem, ranks)
        self.reduced = with_dominance_bounds(reduced)
        self.incumbent = Incumbent(job, reduced, self._space, ranks)
        #: Where branching begins, or what ended the run before that.
        self.start: tuple[Coordinates, OpenBoxes] | Termination
        try:
            self._find_point(job)
            self.start = self._first_box()
        except Finished as finished:
            self.start = finished.termination
        except Exhausted:
            self.start = cut_short(job.budget)

    def _find_point(self, job: Job) -> None:
        incumbent, known = self.incumbent, None if job.memory is None else job.memory.point
        if np.any(job.problem.lower > job.problem.upper):
            raise Finished(Termination.INFEASIBLE)
        coordinates = Coordinates(self.reduced, self._inside(known), turn=False)
        function, box = coordinates.objective, coordinates.box
        points = starting_points(function, box, np.random.default_rng(job.settings.seed))
        points = descend(function, box, points, self._budget)[:_SUGGESTIONS] @ coordinates.matrix.T
        feasible = [incumbent.consider(point) for point in [*points, coordinates.origin]]
        if incumbent.point is None:
            incumbent.find_feasible()
        # The local search sees no rows, and takes a maximum for one of its members.
        blind = not feasible[0] or any(x.operator is Operator.MAXIMUM for x in function.layers)
        needed = incumbent.point is None or not np.isfinite(box.reach).all()
        if blind and (needed or incumbent.solve_seconds < CHEAP_SECONDS):
            incumbent.descend(points[0])
            incumbent.polish()

    def _first_box(self) -> tuple[Coordinates, OpenBoxes]:
        """Return the coordinates and the box in which a global minimiser lies."""
        tables = interchangeable(self.reduced, self._budget)
        coordinates, box = self._enclosed()
        # Sorting a point does not change its value, so the box holds the sorted minimiser too.
        ordering = tuple(map(coordinates.below, ordering_rows(tables, coordinates.origin)))
        constraints = replace(coordinates.constraints, ordering=ordering)
        if self.incumbent.point is not None:
            # Rows that hold only within a tolerance would otherwise empty every box.
            constraints = constraints.around_origin()
        function, sides = with_minima_centred(coordinates.objective), box.half.argmax(1)
        function = with_repeats_marked(function, fingerprints(self.reduced.objective))
        return coordinates, OpenBoxes(function, constraints, box, np.array([-np.inf]), sides)

    def _enclosed(self) -> tuple[Coordinates, Boxes]:
        incumbent, reduced = self.incumbent, self.reduced
        while (value := incumbent.value) < math.inf:
            coordinates = Coordinates(reduced, self._inside(incumbent.point), turn=True)
            box, escapes = enclosing_box(reduced, coordinates, value, self._budget)
            if np.isfinite(box.reach).all():
                return coordinates, box
            # A far point may be better, or lie in a piece that is unbounded.
            for escape in escapes if incumbent.solve_seconds < CHEAP_SECONDS else []:
                incumbent.descend(np.clip(escape, reduced.lower, reduced.upper))
            if not incumbent.value < value - _WORTH_RETRYING * max(1.0, abs(value)):
                break
        if (unbounded := ~np.isfinite(reduced.upper - reduced.lower)[:-1]).any():
            raise NoBox(self._space.free[unbounded])
        coordinates = Coordinates(reduced, self._inside(incumbent.point), turn=False)
        return coordinates, coordinates.box

    def _inside(self, point: Floats | None) -> Floats:
        """Return the position within the bounds that is nearest to a point, or else to 0."""
        position = 0 if point is None else self._space.position(point)
        return np.clip(position, self.reduced.lower, self.reduced.upper)
