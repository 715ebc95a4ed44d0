"""Constraints ``t >= minimum(...)`` or ``t == minimum(...)`` that only name the objective."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from pyomo_ulo.atoms.atom import Term
from pyomo_ulo.reading.expressions.numbers import finite, stated_bounds
from pyomo_ulo.reading.expressions.ranges import StatedRanges
from pyomo_ulo.reading.expressions.shapes import Shapes, variables_in
from pyomo_ulo.reading.structure import Link, Row, Structure, total


@dataclass(eq=False)
class Linker:
    """A ``t`` that the objective pushes against one constraint, that occurs nowhere else, and
    that its bounds cannot stop, meets that constraint at any optimum. So it is substituted, and
    the pieces differ in cost alone."""

    structure: Structure
    shapes: Shapes
    #: Counts the components in which each of some variables occurs, by its id.
    count_uses: Callable[[set[int]], Counter[int]]
    #: If pieces are ranked, any bound may stop t in one that does not win.
    ranked: bool

    def __post_init__(self) -> None:
        objective, self._ranges = self.structure.objective, StatedRanges(self.shapes)
        terms = [] if objective is None else [(self.structure.sense, objective.expr)]
        self._costs = {key: cost for key, (_, cost) in self._slopes(terms, objective).items()}
        among = self._costs.keys() - set(map(id, self.structure.kept))
        self._uses = cache(lambda: self.count_uses(among))

    def substituted(self, sides: list[Row]) -> list[Term]:
        """Return the terms that take a constraint's place in the objective, if any can. ``sides``
        are its rows as ``<=``."""
        source = sides[0].source
        if not self._costs or (len(sides) > 1 and not source.equality):
            return []
        slopes = self._slopes(sides[0].terms, source)
        for row, way in zip(sides, (1, -1), strict=False):
            for key, (variable, first) in slopes.items():
                cost, slope = self._costs.get(key, 0.0), way * first
                # It occurs in the objective and in this constraint.
                if slope * cost < 0 and self._uses()[key] == 2:
                    gap, weight = [*row.terms, (-1, row.upper)], -cost / slope
                    if self._is_free(variable, [(-f / slope, e) for f, e in gap]):
                        link = Link(source, variable, total(gap) / slope, -weight * row.sign)
                        self.structure.links.append(link)
                        # This multiple of the row, which is tight, cancels t in the objective.
                        return [(weight * f, e) for f, e in gap]
        return []

    def _is_free(self, variable: Any, terms: list[Term]) -> bool:
        """Return whether the other terms, to which it is equal, keep a variable in its bounds."""
        lower, upper = stated_bounds(variable)
        if (lower, upper) == (-math.inf, math.inf):
            return True
        others = [term for term in self.shapes.opened(terms) if term[1] is not variable]
        low, high = self._ranges.of_sum(others)
        return not self.ranked and lower <= low and high <= upper

    def _slopes(self, terms: list[Term], source: Any) -> dict[int, tuple[Any, float]]:
        """Return the coefficient, by id, of each continuous variable that occurs only linearly."""
        varying = [term for term in self.shapes.opened(terms) if self.shapes.degree(term[1])]
        slopes = {
            id(item): (item, finite(factor, source))
            for factor, item in varying
            if item.is_variable_type() and item.is_continuous()
        }
        functions = (item for _, item in varying if not item.is_variable_type())
        for variable in variables_in(functions) if slopes else ():
            slopes.pop(id(variable), None)
        return slopes
