"""Read the constraints that the function ``separate`` gives, as rows over a problem's columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var
from pyomo.gdp import Disjunct
from pyomo.repn import generate_standard_repn

from pyomo_ulo.arrays import Floats
from pyomo_ulo.errors import StructureError
from pyomo_ulo.problem.assembly import from_entries, linear_functions
from pyomo_ulo.problem.matrices import compressed
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.reading.batches import Bounded, KeptAsArrays
from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.reading.expressions.numbers import INFINITE

#: The most letters of a constraint that a message shows.
_SHOWN = 120


def free_variables(model: Any) -> list[Any]:
    """Return the variables that get a column, as a generated constraint may use them.

    The indicators of disjuncts do not: they would turn every piece into an integer problem.
    """
    found = model.component_data_objects(Var, active=True, descend_into=(Block, Disjunct))
    return [variable for variable in found if not (variable.fixed or _is_indicator(variable))]


class Generated:
    """The constraints that the function has given. They belong to no model. The k-th is named
    ``generated_k``, counting from 1, and is made when it is first asked for."""

    def __init__(self, model: Any, compiled: Compiled) -> None:
        self._model = model.model()
        self._columns = {id(compiled.variables[k]): k for k in compiled.user_columns}
        self._width, self._units = len(compiled.variables), compiled.problem.rows.units
        #: Each constraint; or until it is asked for, what gives its relation.
        self._constraints: list[Any] = []
        #: For each item that has no rows yet: its entries and its bounds.
        self._blocks: list[tuple[Any, ...]] = []

    def __len__(self) -> int:
        return len(self._constraints)

    def __getitem__(self, number: int) -> Any:
        if isinstance(pending := self._constraints[number], partial):
            self._constraints[number] = _constraint(pending(), number)
        return self._constraints[number]

    def read(self, item: Any) -> None:
        """Take what the function yielded, with the values that Params have now."""
        if isinstance(item, KeptAsArrays):
            arrays, edited = item.active_rows(())
            batch = arrays.batch
            entries = compressed(batch.matrix).tocoo()
            sides = arrays.lower - batch.constants, arrays.upper - batch.constants
            self._add((entries.row, entries.col, entries.data), batch.variables, *sides)
            self._constraints += [partial(_relation, arrays, k) for k in range(batch.count)]
            for member in edited:
                self.read(member)
        elif getattr(item, "ctype", None) is Constraint:
            for member in item.values() if item.is_indexed() else [item]:
                self._read_relation(member.expr)
        elif item is not Constraint.Skip:
            self._read_relation(item)

    def new_rows(self) -> Rows | None:
        """Return a row for each constraint that was read since the last call, if any was."""
        blocks, self._blocks = self._blocks, []
        if not sum(len(block[-1]) for block in blocks):
            return None
        numbers, columns, values, lower, upper = map(np.concatenate, zip(*blocks, strict=True))
        first = len(self) - len(lower)
        sound = (lower < INFINITE) & (upper > -INFINITE)
        sound[numbers[~(np.abs(values) < INFINITE)] - first] = False
        if not sound.all():
            raise StructureError(
                f"The function 'separate' gave {self.shown(first + int(sound.argmin()))}, which "
                "has a number that is NaN or infinite."
            )
        lower[lower <= -INFINITE], upper[upper >= INFINITE] = -np.inf, np.inf
        matrix = from_entries(numbers - first, columns, values, (len(lower), self._width))
        return Rows(linear_functions(matrix), lower, upper, self._units)

    def shown(self, number: int) -> str:
        return _shown(self[number].expr)

    def _read_relation(self, relation: Any) -> None:
        constraint = _constraint(relation, len(self))
        try:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        except ValueError as error:
            raise StructureError(
                f"The function 'separate' gave {_shown(relation)}, whose bounds are not numbers. "
                f"{error}"
            ) from None
        form = generate_standard_repn(0 if body is None else body, quadratic=False)
        if not form.is_linear():
            raise StructureError(
                f"The function 'separate' gave {_shown(constraint.expr)}, which is not linear. "
                "Give a linear constraint, such as a tangent, or state this one in the model."
            )
        places = np.arange(len(form.linear_vars))
        entries = 0 * places, places, np.array(form.linear_coefs, float)
        sides = -math.inf if lower is None else lower, math.inf if upper is None else upper
        self._add(entries, form.linear_vars, *np.array(sides, float)[:, None] - form.constant)
        self._constraints.append(constraint)

    def _add(self, entries: Any, variables: Sequence[Any], lower: Floats, upper: Floats) -> None:
        """``entries`` are rows, places among the variables, and coefficients."""
        rows, places, values = entries
        columns = np.array([self._columns.get(id(v), -1) for v in variables], np.int64)
        fixed = np.zeros(len(variables))
        for k in np.flatnonzero(columns < 0).tolist():
            if not variables[k].fixed:
                raise StructureError(self._stranger(variables[k]))
            fixed[k] = variables[k].value
        free = columns[places] >= 0
        shift = np.bincount(rows[~free], (values * fixed[places])[~free], len(lower))
        entries = len(self) + rows[free], columns[places[free]], values[free]
        self._blocks.append((*entries, lower - shift, upper - shift))

    def _stranger(self, variable: Any) -> str:
        start = f"The function 'separate' gave a constraint with the variable '{variable.name}'"
        if variable.model() is not self._model:
            return (
                f"{start} of another model. Use the variables of the model that the function is "
                "given as its argument."
            )
        return (
            f"{start}, which is no part of the problem: it is the indicator of a disjunct, lies "
            "outside the active blocks, or was made or unfixed during the solve. Mention it in "
            f"the model, if only in Constraint(expr=(None, {variable.name}, 1e20))."
        )


@dataclass(eq=False)
class SomeGenerated(Sequence[Any]):
    """The generated constraints with the given numbers."""

    generated: Generated
    numbers: list[int]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, k: Any) -> Any:
        return self.generated[self.numbers[k]]


def _constraint(relation: Any, number: int) -> Any:
    constraint = Constraint(name=f"generated_{number + 1}")
    constraint.construct()
    try:
        constraint.set_value(relation)
    except (AttributeError, TypeError, ValueError):
        advice = ""
        if isinstance(relation, (bool, np.bool_)):
            advice = " A relation between numbers is a truth value: use the variables themselves."
        raise StructureError(
            f"The function 'separate' gave {_shown(relation)}, which is no constraint. It "
            f"must yield relations with <=, >= or ==, or AffineConstraints.{advice}"
        ) from None
    return constraint


def _shown(relation: Any) -> str:
    text = " ".join(str(relation).split())
    return f"'{text}'" if len(text) <= _SHOWN else f"'{text[:_SHOWN]} ...'"


def _relation(arrays: Bounded, k: int) -> Any:
    body, lower, upper = arrays.batch.member(k), float(arrays.lower[k]), float(arrays.upper[k])
    if lower == upper:
        return body == upper
    return (None if lower == -math.inf else lower), body, (None if upper == math.inf else upper)


def _is_indicator(variable: Any) -> bool:
    block = variable.parent_block()
    return getattr(block, "ctype", None) is Disjunct and variable is block.binary_indicator_var
