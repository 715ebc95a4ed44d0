"""From a problem, whose choices may be between terms of the objective, to a program."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.assembly import (
    at_most,
    from_entries,
    linear_functions,
    one_sided,
    stacked_rows,
    with_terms,
)
from pyomo_ulo.problem.choices import ChoiceTree
from pyomo_ulo.problem.presolve.flattening import choices_between_rows, defining_rows, reached
from pyomo_ulo.problem.presolve.intervals import tape_range
from pyomo_ulo.problem.problem import Level, Problem
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.routes.mixed_integer.program import UNHELD, Program
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain, tightened


def as_program(problem: Problem, budget: Budget) -> Program:
    tree, first = problem.choices, problem.own_start[0]
    own_part, own_choice = problem.own_part, tree.choice_of[problem.own_part]
    defining, between_rows = defining_rows(problem), choices_between_rows(problem)
    value_column = np.full(len(tree), -1)
    # An epigraph can always be met, so its rows need no condition.
    always = defining[first:]
    for level in problem.levels:
        if level.least:
            value_column[own_choice[level.places[level.starts] - first]] = level.columns
            always[level.places - first] = False

    holder = np.repeat(np.arange(tree.part_count), np.diff(tree.held_starts))
    valued = ~between_rows & (value_column < 0)
    always |= valued[own_choice]
    width = len(problem.lower) + int(valued.sum())
    value_column[valued] = np.arange(len(problem.lower), width)

    # Some member of a minimum can always be chosen, so a minimum needs no parent either.
    parent = np.full(len(tree), UNHELD)
    parent[tree.held] = holder
    parent[(parent > 0) & (~between_rows | (np.bincount(tree.held, minlength=len(tree)) > 1))] = 0
    parent[~reached(tree, np.ones(len(tree), bool))] = UNHELD

    # A part's value is its own terms and the columns of the minima that it holds.
    counted = valued[tree.held]
    members = spans(tree.option_starts, np.flatnonzero(valued))
    terms = from_entries(
        np.append(holder[counted], members),
        value_column[np.append(tree.held[counted], tree.choice_of[members])],
        np.repeat([1.0, -1.0], [counted.sum(), len(members)]),
        (tree.part_count, width),
    )
    values = at_most(with_terms(problem.parts, terms), -problem.constants)

    kept = np.flatnonzero(~always)
    own, origin = one_sided(problem.own.take(kept))
    option = np.append(own_part[kept[origin]], members)
    order = np.argsort(option, kind="stable")
    shared = np.append(np.arange(problem.lazy_count, first), first + np.flatnonzero(always))
    places = np.append(first + kept[origin], np.full(len(members), -1))
    indicator = np.full(tree.part_count, -1)
    indicator[list(problem.indicators)] = list(problem.indicators.values())
    spare = 0, width - len(problem.lower)
    program = Program(
        problem,
        np.pad(problem.lower, spare, constant_values=-np.inf),
        np.pad(problem.upper, spare, constant_values=np.inf),
        np.pad(problem.integer, spare),
        values.functions.take(np.arange(1)),
        float(problem.constants[0]),
        problem.rows.take(np.arange(problem.lazy_count)),
        problem.rows.take(shared).renumbered(None, width),
        stacked_rows([own, values.take(members)], width).take(order),
        option[order],
        parent,
        value_column,
        indicator,
        [replace(level, rows=level.rows.renumbered(None, width)) for level in problem.levels]
        + _value_levels(tree, values, np.where(valued, value_column, -1)),
        np.concatenate([np.arange(problem.lazy_count), shared, places[order]]),
    )
    return _with_own_domains(program, budget) if program.conditions.functions.tapes else program


def _value_levels(tree: ChoiceTree, values: Rows, value_column: Indices) -> list[Level]:
    levels = []
    for tier in tree.tiers:
        if (tier := tier[value_column[tier] >= 0]).size:
            sizes = np.diff(tree.option_starts)[tier]
            rows = values.take(spans(tree.option_starts, tier))
            levels.append(Level(rows, np.cumsum(sizes) - sizes, value_column[tier], NO_ROWS, True))
    return levels


def _with_own_domains(program: Program, budget: Budget) -> Program:
    """Give an M to a function that is defined only within the bounds of its own option.

    With ``feed >= 0.5`` beside ``out == log(feed)``, the logarithm gets a copy of the column that
    keeps to those bounds always, and equals the column where the option is chosen.
    """
    given, cells, width = program.conditions, program.cells, program.width
    domain, tapes = tightened(NodeDomain.of(program), np.inf, budget), dict(given.functions.tapes)
    #: By cell, the column of its copy.
    copies: dict[int, int] = {}
    for row, tape in tapes.items():
        if (
            program.is_member[row]
            or np.isfinite(tape_range(tape, domain.lower, domain.upper)).all()
        ):
            continue
        home, target = program.option[row], np.arange(width)
        if np.isfinite(tape_range(tape, *domain.bounds_under(home, target))).all():
            own = (cells.option == home) & np.isin(cells.column, [*tape.columns.values()])
            for k in np.flatnonzero(own).tolist():
                target[cells.column[k]] = copies.setdefault(k, width + len(copies))
            tapes[row] = tape.renumbered(target)
    if not copies:
        return program
    cell, count, width = np.array([*copies]), len(copies), width + len(copies)
    columns, slopes = np.append(cells.column[cell], [*copies.values()]), np.repeat([1.0, -1], count)
    ties = from_entries(np.tile(np.arange(count), 2), columns, slopes, (count, width))
    blocks = [replace(given, functions=replace(given.functions, tapes=tapes))]
    blocks += [at_most(linear_functions(side), np.zeros(count)) for side in (ties, -ties)]
    option = np.append(program.option, np.tile(cells.option[cell], 2))
    order, first = np.argsort(option, kind="stable"), len(program.origins) - len(given)
    origins = np.append(program.origins, np.full(2 * count, -1))
    return replace(
        program,
        lower=np.append(program.lower, domain.cell_lower[cell]),
        upper=np.append(program.upper, domain.cell_upper[cell]),
        integer=np.pad(program.integer, (0, count)),
        objective=program.objective.renumbered(None, width),
        basic=program.basic.renumbered(None, width),
        conditions=stacked_rows(blocks, width).take(order),
        option=option[order],
        levels=[replace(x, rows=x.rows.renumbered(None, width)) for x in program.levels],
        origins=np.append(origins[:first], origins[first:][order]),
        copied=cells.column[cell],
    )
