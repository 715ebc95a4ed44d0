"""The columns and rows that state some choices, while they are being written."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.assembly import (
    from_entries,
    linear_functions,
    plain_problem,
    stacked_rows,
    with_terms,
)
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import Rows, Units
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain

#: Terms as three arrays, or numbers that stand for arrays: row, column and coefficient.
Entries = tuple[Any, Any, Any]


class Draft:
    """A mixed-integer model under construction, whose first columns are the program's.

    It begins with a binary for each live option of the stated choices. Those of a choice add up to
    that of its parent.
    """

    def __init__(self, domain: NodeDomain, stated: Mask) -> None:
        self.domain, program = domain, domain.program
        # Rows are dropped and relaxed on the strength of the domain's bounds, so those must hold.
        used, indicator = program.columns_of(stated) | program.defined, program.indicator
        self.lower = np.where(used, domain.lower, program.lower)
        self.upper = np.where(used, domain.upper, program.upper)
        possible = domain.live & program.per_option(program.under(domain.live))
        self.upper[indicator[(indicator >= 0) & ~possible]] = 0
        self.integer, self.objective = program.integer, program.objective
        self.blocks = [program.basic, program.conditions.take(domain.holding)]
        #: Columns that equal an original column under one option, and 0 under the others.
        self.copies, self.copied, self.copy_option = NO_ROWS, NO_ROWS, NO_ROWS

        place, options = domain.options_of(choices := np.flatnonzero(stated))
        new, inner = options[indicator[options] < 0], np.flatnonzero(~domain.certain[choices])
        #: The binary column of each option, or -1.
        self.binary = np.full(len(indicator), -1)
        self.binary[options] = indicator[options]
        self.binary[new] = self.add_columns(np.zeros(len(new)), np.ones(len(new)), integer=True)
        parents = inner, self.binary[program.parent[choices[inner]]], -1
        own = place, self.binary[options], 1
        self.add_rows(1.0 * domain.certain[choices], own, parents, equal=True)

    def add_columns(self, lower: Floats, upper: Floats, *, integer: bool = False) -> Indices:
        first = len(self.lower)
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        self.integer = np.append(self.integer, np.full(len(lower), integer))
        return np.arange(first, len(self.lower))

    def add_rows(
        self, limits: Floats, *terms: Entries, equal: bool = False, base: Rows | None = None
    ) -> None:
        """Add ``base + terms <= limits``, or equations."""
        if not len(limits):
            return
        rows, columns, values = map(
            np.concatenate, zip(*(np.broadcast_arrays(*each) for each in terms), strict=True)
        )
        matrix = from_entries(rows, columns, values.astype(float), (len(limits), len(self.lower)))
        functions = linear_functions(matrix) if base is None else with_terms(base.functions, matrix)
        self.blocks.append(Rows(functions, np.where(equal, limits, -np.inf), limits))

    def problem(self, refinement: float) -> Problem:
        """A binary has the unit 1. Other columns have that of their original, refined."""
        program, width = self.domain.program, len(self.lower)
        given = program.units.size, program.units.sample
        size, sample = (np.pad(each, (0, width - program.width)) for each in given)
        size[self.copies], sample = size[self.copied], np.clip(sample, self.lower, self.upper)
        units = Units(np.where(self.integer, 1, size / refinement), self.integer, sample)
        bounds, basic = (self.lower, self.upper, self.integer), stacked_rows(self.blocks, width)
        return plain_problem(bounds, self.objective, program.constant, program.lazy, basic, units)

    def lift(self, point: Floats) -> Floats:
        """Return a feasible point of the program in all the columns."""
        point = self.domain.program.complete(point)
        chosen, own = self.domain.nearest(point)[1], self.binary >= len(point)
        lifted = np.pad(point, (0, len(self.lower) - len(point)))
        lifted[self.binary[own]] = chosen[own]
        lifted[self.copies] = point[self.copied] * chosen[self.copy_option]
        return lifted
