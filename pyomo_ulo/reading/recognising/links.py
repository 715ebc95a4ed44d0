"""Constraints ``t >= minimum(...)`` or ``t == minimum(...)`` that only name the objective."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

from pyomo_ulo.atoms.atom import Term
from pyomo_ulo.reading.expressions.numbers import finite, stated_bounds
from pyomo_ulo.reading.expressions.ranges import StatedRanges
from pyomo_ulo.reading.expressions.shapes import Shapes, variables_in
from pyomo_ulo.reading.recognising.kinks import KinkRemover
from pyomo_ulo.reading.structure import Link, Row, Structure, total


class Linker:
    """A ``t`` that the objective pushes against one constraint, that occurs nowhere else, and
    that its bounds cannot stop, meets that constraint at any optimum. So it is substituted, and
    the pieces differ in cost alone."""

    def __init__(
        self,
        structure: Structure,
        shapes: Shapes,
        remover: KinkRemover,
        uses: Callable[[], Counter[int]],
        *,
        ranked: bool,
    ) -> None:
        """``uses`` counts the components in which each variable occurs, by its id. If pieces are
        ``ranked``, any bound may stop t in one that does not win."""
        self._ranked = ranked
        self._structure = structure
        self._shapes, self._ranges = shapes, StatedRanges(shapes)
        self._remover = remover
        self._uses = uses
        objective = structure.objective
        terms = [] if objective is None else [(structure.sense, objective.expr)]
        self._costs = self._slopes(terms, objective)

    def substitute(self, sides: list[Row]) -> bool:
        """Move a constraint into the objective if it can be; ``sides`` are its rows as ``<=``."""
        source = sides[0].source
        if not self._costs or (len(sides) > 1 and not source.equality):
            return False
        for row in sides:
            for key, (variable, slope) in self._slopes(row.terms, source).items():
                cost = self._costs.get(key, (variable, 0.0))[1]
                # It occurs in the objective and in this constraint.
                if slope * cost < 0 and self._uses()[key] == 2:
                    gap, weight = [*row.terms, (-1, row.upper)], -cost / slope
                    if not self._is_free(variable, [(-f / slope, e) for f, e in gap]):
                        continue
                    link = Link(source, variable, total(gap) / slope, -weight * row.sign)
                    self._structure.links.append(link)
                    # Adding this multiple of the row, which is tight, cancels t in the objective.
                    self._remover.fill(self._structure.root, [(weight * f, e) for f, e in gap])
                    return True
        return False

    def _is_free(self, variable: Any, terms: list[Term]) -> bool:
        """Return whether the other terms, to which it is equal, keep a variable in its bounds."""
        lower, upper = stated_bounds(variable)
        if (lower, upper) == (-math.inf, math.inf):
            return True
        others = [term for term in self._shapes.opened(terms) if term[1] is not variable]
        low, high = self._ranges.of_sum(others)
        return not self._ranked and lower <= low and high <= upper

    def _slopes(self, terms: list[Term], source: Any) -> dict[int, tuple[Any, float]]:
        """Return the coefficient, by id, of each continuous variable that occurs only linearly."""
        varying = [term for term in self._shapes.opened(terms) if self._shapes.degree(term[1])]
        slopes = {
            id(item): (item, finite(factor, source))
            for factor, item in varying
            if item.is_variable_type() and item.is_continuous()
        }
        functions = (item for _, item in varying if not item.is_variable_type())
        for variable in variables_in(functions) if slopes else ():
            slopes.pop(id(variable), None)
        return slopes
