"""State a problem with linear pieces in the form that screening takes."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.oracles.cones import Cones
from pyomo_ulo.oracles.problem import Problem
from pyomo_ulo.oracles.protocol import Relaxation

#: Screening holds its working rows dense, and factorises a matrix of this order.
_MOST_COLUMNS = 1500
#: Rows of all cones together, in units of the number of columns.
_MOST_CONE_ROWS = 8


def relax(problem: Problem) -> Relaxation | None:
    """Drop integrality, and return None unless the rest is polyhedral but for a few cones."""
    width, rows = problem.width, problem.rows
    functions = rows.functions
    if (
        problem.has_squares
        or problem.is_general
        or len(problem.own)
        or not 0 < len(problem.lower) <= _MOST_COLUMNS
        or len(functions.offset) > _MOST_CONE_ROWS * width
    ):
        return None
    linear, sizes = problem.parts.linear, abs(problem.parts.linear)

    def costs(pieces: Indices) -> tuple[Floats, Floats, Floats, Floats]:
        chosen: sparse.csr_array = problem.selection[pieces]
        unit = np.finfo(float).eps * np.diff(chosen.indptr)
        return (
            (chosen @ linear).toarray(),
            chosen @ problem.constants,
            (chosen @ sizes).toarray() * unit[:, None],
            (chosen @ np.abs(problem.constants)) * unit,
        )

    return Relaxation(
        costs,
        problem.lower,
        problem.upper,
        functions.linear,
        rows.lower,
        np.where(functions.curved, np.inf, rows.upper),
        problem.lazy_count,
        Cones(rows).separately() if problem.has_cones else [],
    )
