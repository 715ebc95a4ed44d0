"""The current values of many constant expressions at once."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from operator import attrgetter
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.param import ParamData, ScalarParam
from pyomo.core.expr import numeric_expr as nodes
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.reading.expressions.numbers import INFINITE, bad_number, is_data, number

#: Fewer expressions than this, and deeper ones, are evaluated one by one.
_FEW = 8
_DEEPEST = 6
#: What is left of a sum is rounding if it is below this share of its terms.
_CANCELLED = 1e-14


def _divide(above: Floats, below: Floats) -> Floats:
    return np.where(below == 0, math.nan, above / below)


_OPERATIONS: dict[type, Any] = {
    nodes.NPV_NegationExpression: np.negative,
    nodes.NPV_ProductExpression: np.multiply,
    nodes.NPV_DivisionExpression: _divide,
    nodes.NPV_SumExpression: lambda *summands: sum(summands),
}


def packed(items: Sequence[Any]) -> Floats | None:
    """Return plain numbers as an array, or None if one of them is anything else."""
    try:
        return np.frombuffer(struct.Struct(f"{len(items)}d").pack(*items)).copy()
    except (struct.error, TypeError, OverflowError, ValueError):
        return None


def numbers(items: Sequence[Any], depth: int = 0) -> Floats:
    """Return what ``number`` returns for each."""
    kinds = set(map(type, items))
    result = None
    if kinds <= native_numeric_types:
        result = packed(items)
    elif len(items) < _FEW or depth > _DEEPEST:
        pass
    elif items[0] is items[-1] and len(set(map(id, items))) == 1:
        result = np.full(len(items), number(items[0]))
    elif len(kinds) > 1:
        result = np.zeros(len(items))
        for kind in kinds:
            places = [k for k, item in enumerate(items) if type(item) is kind]
            result[places] = numbers([items[k] for k in places], depth + 1)
    elif kinds <= {ParamData, ScalarParam}:
        try:
            result = packed([item(exception=False) for item in items])
        except (TypeError, ValueError):
            result = None
    elif (operation := _OPERATIONS.get(kinds.pop())) is not None:
        arguments = list(map(attrgetter("args"), items))
        if len(set(map(len, arguments))) == 1 and arguments[0]:
            with np.errstate(all="ignore"):
                columns = zip(*arguments, strict=True)
                result = operation(*(numbers(column, depth + 1) for column in columns))
    return np.fromiter(map(number, items), float, len(items)) if result is None else result


@dataclass(eq=False, slots=True)
class Changeable:
    """A vector, some of whose entries depend on mutable Params."""

    values: Floats
    places: Indices
    expressions: list[Any]

    @classmethod
    def of(cls, items: Sequence[Any]) -> Changeable:
        if (values := packed(items)) is not None:
            return cls(values, NO_ROWS, [])
        plain = np.fromiter(map(native_numeric_types.__contains__, map(type, items)), bool)
        objects, values = np.fromiter(items, object, len(items)), np.zeros(len(items))
        values[plain] = numbers(objects[plain].tolist())
        return cls(values, np.flatnonzero(~plain), objects[~plain].tolist())

    def now(self) -> Floats:
        return self.given(self.changeable())

    def changeable(self) -> Floats:
        """Return the current values of the entries that can change."""
        return numbers(self.expressions)

    def given(self, changeable: Floats) -> Floats:
        if not self.expressions:
            return self.values
        values = self.values.copy()
        values[self.places] = changeable
        return values

    def with_variables(self) -> list[int]:
        """Return the places of the entries that are no data after all."""
        varies = (not is_data(expr) for expr in self.expressions)
        return list(compress(self.places.tolist(), varies))

    def entry(self, k: int) -> Any:
        at = int(np.searchsorted(self.places, k)) if self.expressions else 0
        mutable = at < len(self.places) and self.places[at] == k
        return self.expressions[at] if mutable else float(self.values[k])


def without_residue(sums: Floats, sizes: Floats) -> Floats:
    """Make 0 of each sum whose terms cancel. ``sizes`` are the sums of their absolute values."""
    return np.where(np.abs(sums) < _CANCELLED * sizes, 0.0, sums)


def added_up(places: Indices, terms: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the sum of the terms in each place, and its size."""
    sizes = np.bincount(places, np.abs(terms), count).astype(float)
    return without_residue(np.bincount(places, terms, count).astype(float), sizes), sizes


def from_terms(rows: Indices, columns: Indices, terms: Floats, shape: tuple[int, int]) -> Any:
    """Return the sparse matrix in which like terms are added up, and none is 0."""
    matrix = sparse.csr_array((terms, (rows, columns)), shape)
    if matrix.nnz < len(terms):
        sizes = sparse.csr_array((np.abs(terms), (rows, columns)), shape)
        matrix.data = without_residue(matrix.data, sizes.data)
    matrix.eliminate_zeros()
    return matrix


def widened(lower: Any, upper: Any, sources: Sequence[Any]) -> tuple[Floats, Floats]:
    """Return bounds as arrays, the huge ones made infinite, or blame a meaningless one."""
    low, high = np.array(lower, float), np.array(upper, float)
    bad = np.flatnonzero(~((low < INFINITE) & (high > -INFINITE)))
    if bad.size:
        raise bad_number(sources[bad[0]])
    low[low <= -INFINITE], high[high >= INFINITE] = -np.inf, np.inf
    return low, high
