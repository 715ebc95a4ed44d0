"""Write a program in whole numbers for CP-SAT: machines and packings as such, and no M."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.assembly import one_sided, stacked_rows
from pyomo_ulo.problem.presolve.intervals import linear_ranges
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.routes.mixed_integer.program import UNHELD, Program
from pyomo_ulo.routes.mixed_integer.scheduling.exclusions import Exclusion
from pyomo_ulo.routes.mixed_integer.scheduling.lattice import common_step
from pyomo_ulo.routes.mixed_integer.scheduling.resources import Axis, cliques
from pyomo_ulo.subsolvers.cpsat import LARGEST, CpModel

#: The objective stays below this, so that a float holds each of its values.
_LARGEST_OBJECTIVE = 2.0**52
#: A cost this near a whole number, relatively, is that number.
_ROUNDING = 1e-15


class WholeCosts:
    """Whole costs that, divided by ``factor``, are the true ones or nearly so.

    What the rounding can amount to within the bounds is taken off every bound.
    """

    def __init__(self, program: Program, parts: Rows | None) -> None:
        """``parts`` are sums of terms within the objective, each with a lower bound."""
        self._program, self._parts = program, parts
        costs, lower, upper = program.objective.linear.toarray()[0], program.lower, program.upper
        reach = np.abs(costs) @ np.maximum(1, np.maximum(-lower, upper))
        self._factor = _LARGEST_OBJECTIVE / reach / 4 if reach else 1.0
        if not isinstance(step := common_step(costs), int):
            self._factor = min(self._factor, step[1] / step[0])
        self._slopes = np.round(costs * self._factor)
        errors = costs - self._slopes / self._factor
        self._constant = program.constant + float(np.minimum(errors * lower, errors * upper).sum())

    @property
    def is_constant(self) -> bool:
        return not self._slopes.any()

    def write(self, model: CpModel, most: int) -> None:
        """Each part gets a variable, as without an LP CP-SAT bounds a sum term by term."""
        slopes, variables = self._slopes, []
        if self._parts is not None:
            terms = self._parts.functions.linear * self._factor
            terms.data = np.round(exact := terms.data)
            if np.allclose(terms.data, exact, rtol=_ROUNDING, atol=0):
                highest = linear_ranges(terms, self._program.lower, self._program.upper)[1]
                least = np.minimum(np.floor(self._parts.lower * self._factor), highest)
                for k, ends in enumerate(zip(_whole(least), _whole(np.ceil(highest)), strict=True)):
                    row, own = terms[[k]], model.variable(*ends)
                    model.linear([*row.indices.tolist(), own], [*_whole(row.data), -1], 0, 0, ())
                    variables.append(own)
                slopes = slopes - terms.sum(0)
        used = np.flatnonzero(slopes)
        model.minimise(used.tolist() + variables, _whole(slopes[used]) + [1] * len(variables), most)

    def bound(self, whole: float) -> float:
        """Return a bound on the objective, given one on the whole costs."""
        return whole / self._factor + self._constant

    def most(self, value: float) -> int:
        """Return the whole costs beyond which the objective is above a value."""
        whole = (value - self._constant) * self._factor
        return math.floor(np.clip(whole, -_LARGEST_OBJECTIVE, _LARGEST_OBJECTIVE))


def implied_pairs(program: Program) -> list[Exclusion]:
    return [pair for resource in cliques(program) for pair in resource.implied]


def constraint_model(
    program: Program, costs: WholeCosts, most: int, start: Floats | None, left_out: Indices
) -> CpModel:
    """The model's first variables are the program's columns.

    ``left_out`` are rows that it is to do without, numbered as the sources of precedences.
    """
    model = CpModel()
    for lower, upper in zip(_whole(program.lower), _whole(program.upper), strict=True):
        model.variable(lower, upper)
    shared = stacked_rows([program.lazy, program.basic], program.width)
    dropped = one_sided(shared)[1][~left_out[left_out < 0]]
    _add_rows(model, shared.take(np.delete(np.arange(len(shared)), dropped)), None)
    for resource in cliques(program):
        model.no_overlap(*(_intervals(model, program, axis) for axis in resource.axes))
    # Literals beside a machine can slow the search a hundredfold.
    stated = program.parent != UNHELD
    stated[[pair.choice for pair in implied_pairs(program) if pair.choice >= 0]] = False
    literals = _add_choices(model, program, np.flatnonzero(stated))
    kept = np.setdiff1d(np.flatnonzero(stated[program.choice]), left_out)
    _add_rows(model, program.conditions.take(kept), [literals[k] for k in program.option[kept]])
    if not costs.is_constant:
        costs.write(model, most)
    if start is not None:
        model.hint(dict(enumerate(_whole(np.clip(np.round(start), program.lower, program.upper)))))
    return model


def largest_terms(rows: Rows, lower: Floats, upper: Floats) -> Floats:
    """Return the most that the sizes of each row's terms add up to."""
    reach = np.maximum(-lower, upper)
    return linear_ranges(abs(rows.functions.linear), reach, reach)[1]


def _add_choices(model: CpModel, program: Program, choices: Indices) -> dict[int, int]:
    """Return each option's literal."""
    literals: dict[int, int] = {}
    for choice in choices.tolist():
        options = program.tree.options(choice)
        if len(options) == 2 and program.parent[choice] == 0:
            literals[options[0]] = model.variable(0, 1)
            literals[options[1]] = ~literals[options[0]]
        else:
            literals.update((option, model.variable(0, 1)) for option in options)
    for choice, parent in zip(choices.tolist(), program.parent[choices].tolist(), strict=True):
        own = [literals[option] for option in program.tree.options(choice)]
        if parent or len(own) != 2:
            model.exactly_one([*own, ~literals[parent]] if parent else own)
    return literals


def _add_rows(model: CpModel, rows: Rows, literals: list[int] | None) -> None:
    matrix = rows.functions.linear
    columns, slopes, starts = matrix.indices.tolist(), _whole(matrix.data), matrix.indptr.tolist()
    for k, limits in enumerate(zip(_whole(rows.lower), _whole(rows.upper), strict=True)):
        terms, when = slice(starts[k], starts[k + 1]), () if literals is None else (literals[k],)
        model.linear(columns[terms], slopes[terms], *limits, when)


def _intervals(model: CpModel, program: Program, axis: Axis) -> list[int]:
    longest = program.upper[axis.end] - program.lower[axis.start] + axis.left + axis.right
    fields = axis.start, -axis.left, axis.end, axis.right, axis.size, np.maximum(longest, axis.size)
    return [
        model.interval((start, before), (end, after), (least, most))
        for start, before, end, after, least, most in zip(*map(_whole, fields), strict=True)
    ]


def _whole(values: Floats | Indices) -> list[int]:
    whole: list[int] = np.clip(values, -LARGEST, LARGEST).astype(np.int64).tolist()
    return whole
