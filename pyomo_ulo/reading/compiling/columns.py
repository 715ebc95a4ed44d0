"""Number the variables while a model is read, and give them their final order and bounds."""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import MonomialTermExpression

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.residues import doubt
from pyomo_ulo.reading.expressions.numbers import bad_number, number
from pyomo_ulo.reading.expressions.shapes import variables_in
from pyomo_ulo.reading.vectors import widened

#: The column that holds constants.
ONE = 0
#: The items that are looked up at first.
_FIRST_STEP = 256
#: An integer variable's bound may miss a whole number by this much.
_NEARLY_WHOLE = 1e-6


class Fold(NamedTuple):
    """The final numbering of the columns. Constants and fixed variables go to ``width``."""

    target: Indices
    #: What each of those stands for.
    value: Floats
    width: int
    #: How far off that may be: 0 unless it is a fixed continuous variable.
    doubt: Floats


class Columns:
    """Numbers the variables, fixed ones too, in the order in which they are met."""

    def __init__(self) -> None:
        self.variables: list[Any] = [None]
        self._index: dict[int, int] = {}
        #: The ids in rising order, and their columns. They lag behind ``_index``.
        self._ids, self._columns = np.zeros(1, np.intp), np.zeros(1, np.int32)
        self._misses = self._found = 0

    def of(self, variable: Any) -> int:
        column = self._index.get(id(variable))
        if column is None:
            column = self._index[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def find(self, items: Sequence[Any]) -> Indices:
        """Return each item's column: ``ONE`` for whatever is no variable."""
        columns = np.zeros(len(items), np.int32)
        start = 0
        while start < len(items):
            # Variables are found in bulk only once they have been met, so the steps start small.
            stop = start + max(_FIRST_STEP, 4 * self._found)
            self._find_some(items[start:stop], columns[start:stop])
            self._found, start = self._found + len(columns[start:stop]), stop
        return columns

    def _find_some(self, items: Sequence[Any], columns: Indices) -> None:
        if self._misses > len(self._index) / 8 and len(self._index) >= len(self._ids):
            ids = np.array([0, *self._index], np.intp)
            self._columns = np.argsort(ids).astype(np.int32)
            self._ids, self._misses = ids[self._columns], 0
        # An object array holds addresses, which is what id() gives, with no call for each item.
        # Asking ``_index`` for each instead makes the whole solve of a dense model a fifth slower.
        ids = np.frombuffer(np.fromiter(items, object, len(items)).tobytes(), np.intp)
        places = np.searchsorted(self._ids, ids, side="right") - 1
        columns[:] = self._columns.take(places)
        unknown = np.flatnonzero(self._ids.take(places) != ids)
        self._misses += len(unknown)
        columns[unknown] = [
            self.of(item)
            if type(item) is VarData or (type(item) not in native_types and item.is_variable_type())
            else ONE
            for item in map(items.__getitem__, unknown.tolist())
        ]

    def renumbered(self, items: Sequence[Any]) -> tuple[list[Any], Indices]:
        """Return the variables among some items, and each item's column among ``ONE`` and them."""
        found = np.append(self.find(items), ONE)
        # Only the entries that are used are touched, so the other variables cost nothing.
        place, steps = np.empty(len(self.variables), np.int32), np.arange(len(found))
        place[found] = steps
        used = np.sort(found[place[found] == steps])
        place[used] = steps[: len(used)]
        return list(map(self.variables.__getitem__, used[1:].tolist())), place[found[:-1]]

    def locate(self, item: Any) -> tuple[int, float]:
        """Return the column and coefficient of one argument of a ``LinearExpression``."""
        if item.__class__ is MonomialTermExpression:
            column, coefficient = self.locate(item.arg(1))
            return column, coefficient * number(item.arg(0))
        if item.__class__ in native_types or not item.is_potentially_variable():
            return ONE, number(item)
        if item.is_variable_type():
            return self.of(item), 1.0
        if all(variable.fixed for variable in variables_in([item])):
            return ONE, number(item)
        raise StructureError(
            f"A LinearExpression was built with the term '{item}', which is not a variable "
            "or a multiple of one. Build that expression with sum() instead."
        )

    def order(self, private: list[Any]) -> tuple[list[Any], int, Fold]:
        """Return the free variables, private ones last; how many are shared; and the map
        from these columns to theirs."""
        found = self.variables
        last = {id(variable) for variable in private}
        free = [k for k in range(1, len(found)) if not found[k].fixed]
        # Sums mostly run over a Var in its own order, and their entries then need no sorting.
        owners = {id(c): c for k in free if (c := found[k].parent_component()) is not None}
        rank = {id(v): k for k, v in enumerate(chain(*(c.values() for c in owners.values())))}
        free.sort(key=lambda k: (id(found[k]) in last, rank.get(id(found[k]), len(rank))))
        target = np.full(len(found), len(free), np.int32)
        target[free] = np.arange(len(free))
        scale = np.array([1.0] + [number(v) if v.fixed else 1.0 for v in found[1:]])
        inexact = np.array([False] + [v.fixed and v.is_continuous() for v in found[1:]])
        fold = Fold(target, scale, len(free), inexact * doubt(scale))
        return [found[k] for k in free], len(free) - len(private), fold


def column_bounds(variables: list[Any], held: Container[int]) -> tuple[Floats, Floats, Mask]:
    """Return the bounds and the integrality. Variables whose ids are ``held`` stay at 0."""
    lower, upper, integer = [], [], []
    for variable in variables:
        try:
            low, high = (0, 0) if id(variable) in held else variable.bounds
        except (ArithmeticError, TypeError, ValueError):
            raise bad_number(variable) from None
        continuous = variable.is_continuous()
        if not (continuous or variable.is_integer()):
            raise StructureError(
                f"The domain of variable '{variable.name}' is no interval of reals or of "
                "integers. Model it with binary variables."
            )
        lower.append(-math.inf if low is None else low)
        upper.append(math.inf if high is None else high)
        integer.append(not continuous)
    low, high = widened(lower, upper, variables)
    whole = np.array(integer, bool)
    low[whole], high[whole] = (
        np.ceil(low[whole] - _NEARLY_WHOLE),
        np.floor(high[whole] + _NEARLY_WHOLE),
    )
    return low, high, whole
