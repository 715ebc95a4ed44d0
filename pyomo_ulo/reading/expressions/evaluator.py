"""Evaluate the user's expressions at a point, without touching the model's variables.

Each node applies its own operation, as in Pyomo's ``value()``. Unlike there, a shared expression
is evaluated once, and any depth will do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import pairwise, product
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types, value
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr as relations

from pyomo_ulo.pyomo_private import apply_operation, term_values
from pyomo_ulo.reading.batches import Batch

#: What any closed relation may be missed by.
ABSOLUTE = 2e-6
#: The error of a number that is taken as exact, as a share of it.
_ROUNDING = 3e-15
_JUMPS = "ceil", "floor"


class Evaluator:
    """The values of expressions at one point: NaN where they are undefined."""

    def __init__(
        self, values: dict[int, Any], members: Callable[[Any], Sequence[Any]] | None = None
    ) -> None:
        """``values`` holds those of variables, by id; any other keeps its own, or is 0.

        ``members`` names those members of a minimum or maximum that can decide it.
        """
        self._given, self._members = values, members
        self._known = {key: each for key, each in values.items() if each.__class__ is not bool}
        #: An id must not be used again while its value is known.
        self._alive: list[Any] = []

    def __call__(self, expr: Any) -> Any:
        known, linear = self._known, nodes.LinearExpression
        self._alive.append(expr)
        stack: list[tuple[Any, Iterator[Any], list[Any]]] = [(None, iter([expr]), [])]
        while True:
            node, arguments, values = stack[-1]
            for argument in arguments:
                if (kind := argument.__class__) in native_types:
                    found = math.nan if argument is None else argument
                elif (found := known.get(id(argument))) is not None:
                    pass
                elif kind is linear:  # nearly all of a large model, so it takes a shorter way
                    terms = term_values(argument.args, known.get, self)
                    found = known[id(argument)] = apply_operation(argument, terms)
                elif argument.is_expression_type():
                    inner = args if len(args := argument.args) <= 2 else self.arguments(argument)
                    stack.append((argument, iter(inner), []))
                    break
                else:
                    found = self._leaf(argument)
                values.append(found)
            else:
                if node is None:
                    return values[0]
                found = _applied(node, values)
                stack.pop()
                stack[-1][2].append(found)
                known[id(node)] = found

    def arguments(self, node: Any) -> Sequence[Any]:
        arguments: Sequence[Any] = node.args
        if len(arguments) > 2:
            if isinstance(node, relations.RangedExpression):
                low, body, high = arguments
                return -math.inf if low is None else low, body, math.inf if high is None else high
            if self._members is not None and _is_extreme(node.__class__):
                return self._members(node)
        return arguments

    def _leaf(self, leaf: Any) -> Any:
        if not leaf.is_variable_type():
            return math.nan if (number := value(leaf, exception=False)) is None else number
        if not leaf.is_logical_type():
            return leaf.value or 0.0
        # A Boolean that is tied to another variable goes by that, as the constraints on that do.
        tied = None if leaf.fixed else leaf.get_associated_binary()
        if tied is not None and (id(tied) in self._given or tied.fixed or tied.is_logical_type()):
            return bool(round(self(tied)))
        return bool(self._given.get(id(leaf), leaf.value))


class Tolerance:
    """How far the values of expressions may be off, and so whether propositions hold.

    A closed relation that is missed by less than its error counts as true or as false, whichever
    a proposition needs. A strict relation, and the condition of an ``Expr_if``, are exact.
    """

    def __init__(
        self, at: Evaluator, errors: Callable[[Any], float] | None = None, share: float = 0.0
    ) -> None:
        """``errors`` gives that of a variable. A function's result is off by a further ``share``
        of itself or of 1. Without them, there is only rounding."""
        self.at, self._of_variable, self._share = at, errors, share
        #: By the id of a node: its error, and all its values where the tolerance allows several.
        self._errors: dict[int, float] = {}
        self._readings: dict[int, list[Any]] = {}

    def holds(self, proposition: Any) -> bool:
        if self.at(proposition) == 1:
            return True
        if isinstance(proposition, relations.RelationalExpression):  # most are missed by a hair
            sides = list(map(self.at, self.at.arguments(proposition)))
            if _leniently(proposition, sides, [0.0] * len(sides), exact=False):
                return True
        self.error(proposition)
        return 1 in self._readings.get(id(proposition), [])

    def error(self, expr: Any) -> float:
        at, errors, stack = self.at, self._errors, [expr]
        at(expr)
        while stack:
            node = stack[-1]
            if node.__class__ in native_types or not node.is_expression_type():
                errors[id(node)] = self._of_leaf(node)
            elif id(node) not in errors:
                arguments = at.arguments(node)
                if waiting := [each for each in arguments if id(each) not in errors]:
                    stack += waiting
                    continue
                values, own = list(map(at, arguments)), [errors[id(each)] for each in arguments]
                errors[id(node)] = self._of_node(node, values, own)
                self._note_readings(node, arguments, values, own)
            stack.pop()
        return errors[id(expr)]

    def _of_leaf(self, leaf: Any) -> float:
        number = self.at(leaf)
        if isinstance(number, bool | str) or not math.isfinite(number):
            return 0.0
        is_variable = leaf.__class__ not in native_types and leaf.is_variable_type()
        own = self._of_variable(leaf) if is_variable and self._of_variable else 0.0
        return float(own + _ROUNDING * abs(number))

    def _of_node(self, node: Any, values: list[Any], errors: list[float]) -> float:
        result = self.at(node)
        if isinstance(node, Batch):
            ends = [int(np.argmin(result)), int(np.argmax(result))]
            rounding = _ROUNDING * np.abs(node.constants[ends])
            return float(np.max(abs(node.matrix[ends]) @ np.array(errors) + rounding))
        if isinstance(result, bool | np.bool_) or not math.isfinite(result):
            return 0.0
        if isinstance(node, nodes.SumExpression | nodes.NegationExpression):
            return sum(errors)
        if isinstance(node, nodes.ProductExpression):
            return float(errors[0] * (abs(values[1]) + errors[1]) + errors[1] * abs(values[0]))
        if node.is_named_expression_type():
            return errors[0]
        own = self._share * max(1.0, abs(result)) + _ROUNDING * abs(result)
        return float(own + _passed_on(node, values, errors, result))

    def _note_readings(
        self, node: Any, arguments: Sequence[Any], values: list[Any], errors: list[float]
    ) -> None:
        is_relation = isinstance(node, relations.RelationalExpression)
        options = [self._readings.get(id(a), [v]) for a, v in zip(arguments, values, strict=True)]
        is_open = is_relation or any(len(each) > 1 for each in options)
        if is_open and not isinstance(node, nodes.Expr_ifExpression):
            found = {self.at(node)}
            for trial in _trials(options):
                found.add(exact := _applied(node, trial))
                found.add(_leniently(node, trial, errors, exact) if is_relation else exact)
            self._readings[id(node)] = sorted(found)


@cache
def _is_extreme(kind: type) -> bool:
    return issubclass(kind, nodes.MinExpression | nodes.MaxExpression)


def _applied(node: Any, values: list[Any]) -> Any:
    if _is_extreme(node.__class__) and not isinstance(values[0], np.ndarray):
        values = [each for each in values if not math.isnan(each)]  # such members do not count
    try:
        result = apply_operation(node, values)
    except (ArithmeticError, TypeError, ValueError):
        return math.nan
    return math.nan if result.__class__ is complex else result


def _passed_on(node: Any, values: list[Any], errors: list[float], result: float) -> float:
    """Return how far its arguments' errors can move a function's value."""
    if _is_extreme(node.__class__):
        return max(errors)
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _JUMPS:
        return 0.0
    if len(values) > 2 or any(isinstance(each, np.ndarray | bool) for each in values):
        return sum(error * np.size(each) for each, error in zip(values, errors, strict=True))
    total = 0.0
    for k, error in enumerate(errors):
        moved = ([*values[:k], values[k] + step, *values[k + 1 :]] for step in (-error, error))
        changes = [abs(_applied(node, each) - result) for each in moved]
        total += max(filter(math.isfinite, changes), default=0.0)
    return total


def _trials(options: list[list[Any]]) -> Iterator[list[Any]]:
    """Yield values for the arguments. Of more than three, only the number that hold matters."""
    if len(options) <= 3:
        yield from map(list, product(*options))
        return
    trial = [each[0] for each in options]
    yield trial
    for k, each in enumerate(options):
        for trial[k] in each[1:]:
            yield trial


def _leniently(relation: Any, values: list[Any], errors: list[float], exact: Any) -> Any:
    """Return the truth of a relation, if the closed side of each boundary is the wider one."""
    sides = [
        (left - right if left != right else 0.0, ABSOLUTE + first + second)
        for (left, first), (right, second) in pairwise(zip(values, errors, strict=True))
    ]
    if isinstance(relation, relations.EqualityExpression):
        return abs(sides[0][0]) <= sides[0][1]
    if isinstance(relation, relations.NotEqualExpression):
        return abs(sides[0][0]) > sides[0][1]
    if (strict := getattr(relation, "strict", None)) is None:
        return exact
    limits = zip(strict if isinstance(strict, tuple) else (strict,), sides, strict=True)
    if exact:
        return not any(is_strict and miss >= -room for is_strict, (miss, room) in limits)
    return all(miss < 0 if is_strict else miss <= room for is_strict, (miss, room) in limits)
