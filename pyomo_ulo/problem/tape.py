"""A general nonlinear function of the columns, as a list of steps."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices

#: The relative step of a difference quotient.
_STEP = 1e-6
_STEEP_AT_ZERO = "truediv", "pow", "sqrt", "log", "log10"


@dataclass(eq=False)
class Tape:
    """Replayed on numbers it gives the value; on a subsolver's variables, an expression.

    It holds nothing of the user's model, so it can be shared by threads and sent to workers.
    """

    #: Each step is a constant, or an operation with the steps that are its arguments.
    steps: list[Any] = field(default_factory=list)
    #: The steps that are variables, and their columns.
    columns: dict[int, int] = field(default_factory=dict)
    #: Whether the function is a quadratic, though not a convex one.
    quadratic: bool = False

    def constant(self, value: float) -> int:
        self.steps.append(value)
        return len(self.steps) - 1

    def variable(self, column: int) -> int:
        self.columns[len(self.steps)] = column
        return self.constant(math.nan)

    def apply(self, operation: Callable[..., Any], arguments: list[int]) -> int:
        self.steps.append((operation, arguments))
        return len(self.steps) - 1

    def renumbered(self, target: Indices) -> Tape:
        return replace(self, columns={k: int(target[c]) for k, c in self.columns.items()})

    def rescaled(self, columns: Floats, weight: float) -> Tape:
        """Return the tape of ``weight * f(columns * x)``."""
        if weight == 1 and all(columns[column] == 1 for column in self.columns.values()):
            return self
        tape, place = Tape(quadratic=self.quadratic), []

        def times(factor: float, step: int) -> int:
            return step if factor == 1 else tape.apply(operator.mul, [tape.constant(factor), step])

        for k, step in enumerate(self.steps):
            if (column := self.columns.get(k)) is not None:
                place.append(times(float(columns[column]), tape.variable(column)))
            elif isinstance(step, tuple):
                place.append(tape.apply(step[0], [place[i] for i in step[1]]))
            else:
                place.append(tape.constant(step))
        times(float(weight), place[-1])
        return tape

    def of_step(self, last: int) -> Tape:
        """Return the tape of one step, with only the steps that it needs."""
        needed, waiting = {last}, [last]
        while waiting:
            if isinstance(step := self.steps[waiting.pop()], tuple):
                waiting += (new := set(step[1]) - needed)
                needed |= new
        place = {k: number for number, k in enumerate(sorted(needed))}
        steps = [self.steps[k] for k in place]
        steps = [(s[0], [place[i] for i in s[1]]) if isinstance(s, tuple) else s for s in steps]
        return Tape(steps, {place[k]: self.columns[k] for k in place if k in self.columns})

    def summands(self) -> list[Tape]:
        last = self.steps[-1]
        is_sum = isinstance(last, tuple) and last[0].__name__ == "_add"
        return list(map(self.of_step, last[1])) if is_sum else [self]

    def divisors(self) -> Iterator[tuple[int, int]]:
        """Yield each step that has a pole, with the step that is 0 there."""
        for k, name, arguments in self.operations():
            last = self.steps[arguments[-1]]
            if name == "truediv" or name in ("log", "log10"):
                yield k, arguments[-1]
            elif name == "pow" and not isinstance(last, tuple) and last < 0:
                yield k, arguments[0]

    def operations(self) -> Iterator[tuple[int, str, list[int]]]:
        """Yield the place, the name and the arguments of each step that is an operation."""
        for k, step in enumerate(self.steps):
            if isinstance(step, tuple):
                yield k, step[0].__name__, step[1]

    def replay(
        self, variable: Callable[[int], Any], own: Mapping[str, Callable[..., Any]] | None = None
    ) -> Any:
        """``own`` holds, by name, the operations that the variables need done in another way."""
        return self.trace(variable, own)[-1]

    def trace(
        self, variable: Callable[[int], Any], own: Mapping[str, Callable[..., Any]] | None = None
    ) -> list[Any]:
        """Replay, and return the result of every step."""
        results: list[Any] = []
        for k, step in enumerate(self.steps):
            if k in self.columns:
                results.append(variable(self.columns[k]))
            elif isinstance(step, tuple):
                operation = own.get(step[0].__name__, step[0]) if own else step[0]
                results.append(operation(*(results[i] for i in step[1])))
            else:
                results.append(step)
        return results

    def values(self, point: Floats) -> list[float]:
        """Return the value of every step; all NaN outside the function's domain."""
        try:
            return list(map(float, self.trace(lambda column: float(point[column]))))
        except (ArithmeticError, TypeError, ValueError):
            return [math.nan] * len(self.steps)

    def sizes(self, point: Floats) -> list[float]:
        """Return how large every step is at a point, before the terms of its sums cancel."""
        values = [abs(value) for value in self.values(point)]
        sizes = values.copy()
        for k, name, arguments in self.operations():
            first, last = arguments[0], arguments[-1]
            if name in ("_add", "neg", "abs"):
                sizes[k] = sum(sizes[i] for i in arguments)
            elif name == "mul":
                sizes[k] = max(sizes[first] * values[last], values[first] * sizes[last])
            elif name == "truediv":
                sizes[k] = sizes[first] / values[last]
        return sizes

    def __call__(self, point: Floats) -> float:
        """Return the value, or NaN outside the function's domain."""
        try:
            return float(self.replay(lambda column: float(point[column])))
        except (ArithmeticError, TypeError, ValueError):
            return math.nan

    def gradient(self, point: Floats) -> Floats:
        """Return the gradient in reverse mode. Each step's own slopes are central differences, so
        it never serves a bound."""
        values, adjoints = self.values(point), np.zeros(len(self.steps))
        adjoints[-1] = 1.0
        for k, name, arguments in reversed(list(self.operations())):
            at = [values[i] for i in arguments]
            for place, i in enumerate(arguments):
                if isinstance(self.steps[i], tuple) or i in self.columns:
                    slope = 1.0 if name == "_add" else _slope(self.steps[k][0], at, place)
                    adjoints[i] += adjoints[k] * slope
        columns = np.array(list(self.columns.values()), np.int64)
        return np.bincount(columns, adjoints[list(self.columns)], len(point)).astype(float)


def _slope(operation: Callable[..., Any], arguments: list[float], place: int) -> float:
    """Return a partial derivative, or NaN at the edge of the operation's domain."""
    before, (at, *after) = arguments[:place], arguments[place:]
    step = _STEP * max(abs(at), _STEP if operation.__name__ in _STEEP_AT_ZERO else 1.0)
    try:
        rise = operation(*before, at + step, *after) - operation(*before, at - step, *after)
        return float(rise) / (2 * step)
    except (ArithmeticError, TypeError, ValueError):
        return math.nan
