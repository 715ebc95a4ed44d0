"""Move a point by a hair, so that Pyomo finds it on the side of each jump that the solve took."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.reading.expressions.evaluator import Evaluator
from pyomo_ulo.reading.expressions.shapes import variables_in
from pyomo_ulo.reading.structure import Jump

#: The longest move, relative to the value or to 1: a solver's tolerance for a continuous variable,
#: and rounding for an integer. Pyomo finds ``n / 49`` to be below 1 at 49.
_CONTINUOUS, _INTEGER = 1e-7, 1e-14
#: A move is tried at these multiples of its estimate, after rounding to so many decimals.
_MULTIPLES, _DECIMALS = (1, 2, 16, 1024), 8
#: Without a witness, a strict inequality that holds by less than this share of its margin may do
#: so by a solver's rounding alone.
_CLEAR = 1e-3
#: Products are of other atoms' variables, and come right a round after those.
_ROUNDS = 4
#: A value is a short decimal if it misses one by this share of its size.
_ROUNDING = 1e-13


def without_noise(problem: Problem, point: Floats) -> Floats:
    """Make 0.6 of 0.599999999999988, which may lie across a jump by a solver's rounding alone."""
    shared, tidy = slice(problem.shared_width), point.copy()
    short = np.clip(point[shared].round(_DECIMALS), problem.lower[shared], problem.upper[shared])
    size = np.maximum(np.abs(short), problem.rows.column_units.size[shared])
    tidy[shared] = np.where(np.abs(short - point[shared]) <= _ROUNDING * size, short, point[shared])
    return tidy + 0.0  # and no -0.0


class Landing:
    """The values of a point by the ids of their variables, which it changes in place."""

    def __init__(self, compiled: Compiled, point: Floats) -> None:
        self._problem, self._structure = compiled.problem, compiled.structure
        self._compiled, self._point = compiled, point
        shared = compiled.variables[: self._problem.shared_width]
        self._values = dict(zip(map(id, shared), point.tolist(), strict=False))
        self._shared = list(self._values)
        self._needed: list[Jump] = []
        self._clear = _CLEAR

    @property
    def point(self) -> Floats:
        point = self._point.copy()
        point[: len(self._shared)] = [self._values[key] for key in self._shared]
        return point

    def complete(self) -> None:
        """Give the variables of the atoms their true values."""
        for _ in range(_ROUNDS):
            at, changes = self._evaluator(self._values), {}
            for variable, node in self._structure.stand_ins:
                value = float(at(node))
                if value != self._values.get(id(variable), value) and math.isfinite(value):
                    changes[id(variable)] = value
            if changes.items() <= self._values.items():
                return
            self._values.update(changes)

    def land(self, *, has_inside: bool) -> bool:
        """Make all jumps hold that must; return whether they do.

        Only if the piece ``has_inside`` may the point move off the boundary of an open side.
        """
        at = self._evaluator(self._values)
        self._needed = [jump for jump in self._structure.jumps if at(jump.flag) > 0.5]
        self._clear = 0.0 if has_inside else _CLEAR
        missed = [jump for jump in self._needed if not self._holds(jump, at)]
        if not has_inside and any(jump.margin for jump in missed):
            return False
        return all(self._holds(jump) or self._mend(jump) for jump in missed)

    def _mend(self, jump: Jump) -> bool:
        """Move one variable so that a jump holds, and no other stops holding."""
        values, columns = self._values, self._columns
        movable = [key for key in self._keys(jump) if key in columns]
        for key in sorted(movable, key=lambda key: bool(self._problem.integer[columns[key]])):
            start, others = values[key], [each for each in self._users[key] if self._holds(each)]
            for value in list(self._moves(jump, key)):
                values[key] = value
                if all(map(self._holds, [jump, *others])):
                    return True
            values[key] = start
        return False

    def _moves(self, jump: Jump, key: int) -> Iterator[float]:
        problem, column, start = self._problem, self._columns[key], self._values[key]
        reach = (_INTEGER if problem.integer[column] else _CONTINUOUS) * max(1.0, abs(start))
        excess, probe = self._excess(jump), _CONTINUOUS * max(1.0, abs(start))
        self._values[key] = start + probe
        slope = (self._excess(jump) - excess) / probe
        self._values[key] = start
        if slope:
            step = math.copysign(max(abs(excess / slope), math.ulp(start), 1e-16), -slope)
            for value in [round(start, _DECIMALS), *(start + k * step for k in _MULTIPLES)]:
                value = float(min(max(value, problem.lower[column]), problem.upper[column]))
                if abs(value - start) <= reach:
                    yield value

    def _holds(self, jump: Jump, at: Evaluator | None = None) -> bool:
        excess = self._excess(jump, at)
        return excess < -self._clear * jump.margin if jump.strict else excess <= 0

    def _excess(self, jump: Jump, at: Evaluator | None = None) -> float:
        if at is None:
            at = self._evaluator({key: self._values[key] for key in self._keys(jump)})
        return float(at(jump.left) - at(jump.right))

    def _evaluator(self, values: dict[int, Any]) -> Evaluator:
        return Evaluator(self._truths | values)

    def _keys(self, jump: Jump) -> list[int]:
        found = dict.fromkeys(map(id, variables_in([jump.left, jump.right])))
        return [key for key in found if key in self._values]

    @cached_property
    def _truths(self) -> dict[int, Any]:
        found = {}
        for boolean, binary in self._structure.booleans.values():
            found[id(binary)] = value = self._values.get(id(binary), binary.value or 0)
            found[id(boolean)] = value > 0.5
        return found

    @cached_property
    def _columns(self) -> dict[int, int]:
        """By its id, the column of each of the user's variables."""
        return {id(self._compiled.variables[k]): k for k in self._compiled.user_columns}

    @cached_property
    def _users(self) -> dict[int, list[Jump]]:
        """By the id of a variable, the jumps with it that must hold."""
        found: dict[int, list[Jump]] = {}
        for jump in self._needed:
            for key in self._keys(jump):
                found.setdefault(key, []).append(jump)
        return found
