"""The columns and rows that state some choices, while they are being written."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.problem.assembly import from_entries, linear_functions, with_terms
from pyomo_ulo.problem.rows import Rows, Units
from pyomo_ulo.routes.mixed_integer.program import Program

#: Terms as three arrays, or numbers that stand for arrays: row, column and coefficient.
Entries = tuple[Any, Any, Any]


class Draft:
    """A mixed-integer model under construction, whose first columns are the program's."""

    def __init__(self, program: Program, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper, self.integer = lower, upper, program.integer
        self.objective, self._units = program.objective, program.units
        self.blocks: list[Rows] = []
        #: The binary column of each option, or -1.
        self.binary = np.full(program.tree.part_count, -1)
        #: Columns that equal an original column under one option, and 0 under the others.
        self.copies, self.copied, self.copy_option = NO_ROWS, NO_ROWS, NO_ROWS
        #: Binary columns that are 1 if an option, or a later one of its choice, is chosen.
        self.steps, self.step_option = NO_ROWS, NO_ROWS

    def add_columns(self, lower: Floats, upper: Floats, *, integer: bool = False) -> Indices:
        first = len(self.lower)
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        self.integer = np.append(self.integer, np.full(len(lower), integer))
        return np.arange(first, len(self.lower))

    @property
    def units(self) -> Units:
        """A copy has the unit of its original, and a binary the unit 1."""
        spare = 0, len(self.lower) - len(self._units.size)
        size = np.pad(self._units.size, spare, constant_values=1)
        size[self.copies] = size[self.copied]
        sample = np.clip(np.pad(self._units.sample, spare), self.lower, self.upper)
        return Units(size, self.integer, sample)

    def add_costs(self, costs: Floats) -> None:
        self.objective = with_terms(self.objective, sparse.csr_array(costs[None]))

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
        self.blocks.append(
            Rows(functions, limits if equal else np.full(len(limits), -np.inf), limits)
        )
