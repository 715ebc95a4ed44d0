"""Find the constraints that let at most one of some binaries be 1."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ulo.problem.matrices import compressed, per_row
from pyomo_ulo.reading.expressions.numbers import number
from pyomo_ulo.reading.expressions.shapes import Shapes
from pyomo_ulo.reading.structure import Definition, Row, Structure, is_batch


@dataclass(eq=False)
class ExclusiveSet:
    """Binaries that add up to at most 1 by the constraint ``source``."""

    source: Any
    binaries: list[Any]
    is_equation: bool


def exclusive_sets(structure: Structure, shapes: Shapes) -> dict[int, list[ExclusiveSet]]:
    """Return, by the id of each binary, its sets among the rows of all pieces."""
    found: dict[int, list[ExclusiveSet]] = {}
    for row in structure.basic + structure.lazy:
        for source, terms, lower, upper in _candidates(row, shapes):
            weights = {weight for weight, _ in terms}
            if len(weights) == 1 and all(v.is_variable_type() and v.is_binary() for _, v in terms):
                weight = weights.pop()
                least, most = sorted((lower / weight, upper / weight))
                if most == 1:
                    each = ExclusiveSet(source, [binary for _, binary in terms], least == 1)
                    for binary in each.binaries:
                        found.setdefault(id(binary), []).append(each)
    return found


def _candidates(row: Row, shapes: Shapes) -> Iterator[tuple[Any, list[Any], float, float]]:
    """Yield a row's constraints that may be such sets: the source, the terms and their bounds."""
    if isinstance(row.source, Definition) or row.norm is not None:
        return
    lower, upper = row.lower, row.upper
    if not is_batch(row.terms):
        terms, shift = shapes.coefficients(row.terms)
        lower = -math.inf if lower is None else number(lower)
        yield row.source, terms, lower - shift, math.inf if upper is None else number(upper) - shift
    elif row.members is not None:
        batch = row.terms[0][1]
        matrix = compressed(batch.matrix)
        others = np.array([not variable.is_binary() for variable in batch.variables], float)
        for k in np.flatnonzero(per_row(np.add, matrix, others[matrix.indices], 1.0) == 0).tolist():
            terms, shift = shapes.coefficients([*batch.entries(k), (1, batch.constants[k].item())])
            yield row.members[k], terms, lower[k] - shift, upper[k] - shift
