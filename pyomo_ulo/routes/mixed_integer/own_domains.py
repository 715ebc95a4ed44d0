"""Give an M to a function that is defined only within the bounds of its own option.

With ``feed >= 0.5`` beside ``out == log(feed)``, the logarithm gets a copy of the column that keeps
to those bounds always, and equals the column where the option is chosen.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.assembly import at_most, from_entries, linear_functions, stacked_rows
from pyomo_ulo.problem.presolve.intervals import tape_range
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain, tightened


def with_own_domains(program: Program, budget: Budget) -> Program:
    tapes, width = dict(program.conditions.functions.tapes), program.width
    if not tapes:
        return program
    domain, cells = tightened(program, NodeDomain.of(program), np.inf, budget), program.cells
    #: By cell, the column of its copy.
    copies: dict[int, int] = {}
    for row, tape in tapes.items():
        is_member = program.value_column[program.choice[row]] >= 0
        if is_member or np.isfinite(tape_range(tape, domain.lower, domain.upper)).all():
            continue
        own = np.flatnonzero(cells.option == program.option[row])
        own = own[np.isin(cells.column[own], [*tape.columns.values()])]
        lower, upper, target = domain.lower.copy(), domain.upper.copy(), np.arange(width)
        lower[cells.column[own]], upper[cells.column[own]] = (
            domain.cell_lower[own],
            domain.cell_upper[own],
        )
        if np.isfinite(tape_range(tape, lower, upper)).all():
            target[cells.column[own]] = [
                copies.setdefault(k, width + len(copies)) for k in own.tolist()
            ]
            tapes[row] = tape.renumbered(target)
    if not copies:
        return program
    cell, count = np.array([*copies]), len(copies)
    pairs = np.tile(np.column_stack([cells.column[cell], [*copies.values()]]), (2, 1))
    slopes = np.repeat([[1.0, -1.0], [-1.0, 1.0]], count, axis=0)
    shape = 2 * count, width + count
    ties = from_entries(np.repeat(np.arange(2 * count), 2), pairs.ravel(), slopes.ravel(), shape)
    given = program.conditions
    blocks = [replace(given, functions=replace(given.functions, tapes=tapes))]
    conditions = stacked_rows(
        [*blocks, at_most(linear_functions(ties), np.zeros(2 * count))], shape[1]
    )
    option = np.append(program.option, np.tile(cells.option[cell], 2))
    order = np.argsort(option, kind="stable")
    return replace(
        program,
        lower=np.append(program.lower, domain.cell_lower[cell]),
        upper=np.append(program.upper, domain.cell_upper[cell]),
        integer=np.pad(program.integer, (0, count)),
        objective=program.objective.renumbered(None, shape[1]),
        basic=program.basic.renumbered(None, shape[1]),
        conditions=conditions.take(order),
        option=option[order],
        levels=[replace(x, rows=x.rows.renumbered(None, shape[1])) for x in program.levels],
        copied=cells.column[cell],
    )
