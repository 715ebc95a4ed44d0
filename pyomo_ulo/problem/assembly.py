"""Make new rows and problems out of existing ones."""

from __future__ import annotations

import operator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.choices import ChoiceTree
from pyomo_ulo.problem.matrices import dense, rescaled
from pyomo_ulo.problem.presolve.intervals import tape_range
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import Rows, Units

#: What is left of a coefficient that cancels, relative to it, is rounding.
_CANCELLED = 4 * np.finfo(float).eps
#: A matrix of up to so many entries, zeros included, is small.
_FEW_ENTRIES = 5000


def linear_functions(matrix: sparse.csr_array) -> Functions:
    height, width = matrix.shape
    starts, flat = np.zeros(height + 1, np.int64), np.zeros(height, bool)
    return Functions(matrix, sparse.csr_array((0, width)), np.zeros(0), starts, flat, {})


def from_entries(
    rows: Indices, columns: Indices, values: Floats, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return a matrix without repeats and zeros, with the indices that the solvers take."""
    matrix = sparse.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape)
    matrix.eliminate_zeros()
    return matrix


def combined(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """Return the sum, without the rounding that is left where two entries cancel."""
    total = first + second
    return total.multiply(abs(total) > _CANCELLED * abs(first)).tocsr()


def with_terms(functions: Functions, terms: sparse.csr_array) -> Functions:
    """Add linear terms, which may lie in further columns."""
    wide = functions.renumbered(None, terms.shape[1])
    return replace(wide, matrix=wide.linear + terms)


def stacked(blocks: list[Functions], width: int) -> Functions:
    blocks = [block for block in blocks if len(block)]
    if len(blocks) < 2:
        empty = linear_functions(sparse.csr_array((0, width)))
        return blocks[0].renumbered(None, width) if blocks else empty
    blocks = [block.renumbered(None, width) for block in blocks]
    firsts = np.cumsum([0, *map(len, blocks)]).tolist()
    return Functions(
        sparse.vstack([block.linear for block in blocks], "csr"),
        sparse.vstack([block.factor for block in blocks], "csr"),
        np.concatenate([block.offset for block in blocks]),
        np.cumsum(np.concatenate([[0], *(np.diff(block.starts) for block in blocks)])),
        np.concatenate([block.is_norm for block in blocks]),
        {
            first + k: tape
            for first, block in zip(firsts, blocks, strict=False)
            for k, tape in block.tapes.items()
        },
    )


def stacked_rows(blocks: list[Rows], width: int) -> Rows:
    return Rows(
        stacked([block.functions for block in blocks], width),
        np.concatenate([np.zeros(0), *(block.lower for block in blocks)]),
        np.concatenate([np.zeros(0), *(block.upper for block in blocks)]),
    )


def dense_if_small(rows: Rows) -> Rows:
    """Taking some of few rows is several times quicker in dense form."""
    if len(rows) * rows.functions.width > _FEW_ENTRIES:
        return rows
    return replace(rows, functions=replace(rows.functions, matrix=dense(rows.functions.matrix)))


def at_most(functions: Functions, limits: Floats) -> Rows:
    return Rows(functions, np.full(len(limits), -np.inf), limits)


def one_sided(rows: Rows) -> tuple[Rows, Indices]:
    """Return each finite side as a row with an upper bound, and the row that it came from."""
    capped, floored = (np.flatnonzero(np.isfinite(side)) for side in (rows.upper, rows.lower))
    origin = np.sort(np.append(2 * capped, 2 * floored + 1))
    origin, flipped = origin // 2, origin % 2 == 1
    functions = rows.functions.take(origin)
    tapes = dict(functions.tapes)
    for k, tape in tapes.items():
        if flipped[k]:
            tapes[k] = replace(tape, steps=[*tape.steps, (operator.neg, [len(tape.steps) - 1])])
    functions = replace(
        functions, matrix=rescaled(functions.linear, 1 - 2.0 * flipped), tapes=tapes
    )
    return at_most(functions, np.where(flipped, -rows.lower[origin], rows.upper[origin])), origin


def without_tapes(rows: Rows) -> Rows:
    """Return a relaxation with the same numbering, in which the general rows bind nothing."""
    if not rows.functions.tapes:
        return rows
    lower, upper, general = rows.lower.copy(), rows.upper.copy(), list(rows.functions.tapes)
    lower[general], upper[general] = -np.inf, np.inf
    return Rows(replace(rows.functions, tapes={}), lower, upper)


def plain_problem(
    bounds: tuple[Floats, Floats, Mask],
    objective: Functions,
    constant: float,
    lazy: Rows,
    basic: Rows,
    units: Units | None = None,
) -> Problem:
    """Return the problem of one piece."""
    width = len(bounds[0])
    rows = replace(stacked_rows([lazy, basic], width), units=units)
    return Problem(
        *bounds,
        shared_width=width,
        parts=objective.renumbered(None, width),
        constants=np.array([constant]),
        choices=ChoiceTree.of_one_piece(),
        rows=rows,
        lazy_count=len(lazy),
        own_start=np.full(2, len(rows)),
        levels=[],
        shared_domain=True,
    )


def convex_relaxation(problem: Problem) -> Problem | None:
    """Drop integrality, and put its range over the columns' bounds in place of each function that
    is not known to be convex. Return None if that leaves a part of the objective no bound."""
    parts, rows, constants = problem.parts, problem.rows, problem.constants.copy()
    for k, tape in parts.tapes.items():
        constants[k] += tape_range(tape, problem.lower, problem.upper)[0]
    if not np.isfinite(constants).all():
        return None
    if rows.functions.tapes:
        lower, upper = rows.lower.copy(), rows.upper.copy()
        # What is left of a row may be too small to keep the tolerance that the row had.
        margins = rows.take(np.array(list(rows.functions.tapes))).gauge.tolerance.tolist()
        for (k, tape), margin in zip(rows.functions.tapes.items(), margins, strict=True):
            low, high = tape_range(tape, problem.lower, problem.upper)
            lower[k], upper[k] = lower[k] - high - margin, upper[k] - low + margin
        rows = Rows(replace(rows.functions, tapes={}), lower, upper, rows.units)
    integer = np.zeros_like(problem.integer)
    parts = replace(parts, tapes={}) if parts.tapes else parts
    return replace(problem, integer=integer, parts=parts, constants=constants, rows=rows)
