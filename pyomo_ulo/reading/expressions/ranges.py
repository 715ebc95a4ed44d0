"""What the stated bounds of its variables say about an expression's values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import LinearExpression

from pyomo_ulo.atoms.atom import UNBOUNDED, Interval, Term, Values
from pyomo_ulo.problem.matrices import compressed
from pyomo_ulo.problem.presolve.intervals import linear_ranges, tape_range
from pyomo_ulo.problem.tape import Tape
from pyomo_ulo.pyomo_private import split_monomials
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.compiling.tape_builder import operation_of
from pyomo_ulo.reading.expressions.numbers import number, stated_bounds
from pyomo_ulo.reading.expressions.shapes import Shapes, inner_first

#: The most values that count as few.
_FEW = 32


class StatedRanges:
    """Walks expressions, and leaves the arithmetic to the atoms and to presolve's intervals."""

    def __init__(self, shapes: Shapes) -> None:
        self._shapes = shapes
        #: By the id of a variable of ours, the node whose value it stands for.
        self.origins: dict[int, Any] = {}
        # Each node is held beside what is known of it, so that its id cannot be reused.
        self._known: dict[int, tuple[Interval, Any]] = {}
        self._values: dict[int, tuple[Values, Any]] = {}

    def of(self, expr: Any) -> Interval:
        """Return bounds, both infinite if it is not always defined; of a ``Batch``, two arrays."""
        if self._shapes.is_constant(expr) and not isinstance(expr, Batch):
            return (value := number(expr)), value
        for node in inner_first([expr], self._inputs) if id(expr) not in self._known else ():
            self._known[id(node)] = self._combined(node), node
        return self._known[id(expr)][0]

    def of_sum(self, terms: list[Term]) -> Interval:
        low = high = 0.0
        for factor, expr in terms:
            if weight := number(factor):
                least, most = self.of(expr)[:: 1 if weight > 0 else -1]
                low, high = low + weight * least, high + weight * most
        return (low, high) if low <= high else UNBOUNDED

    def values(self, expr: Any) -> Values:
        if id(expr) not in self._values:
            terms, constant = self._shapes.coefficients([(1, expr)])
            found: Values = frozenset([constant])
            for weight, item in terms:
                if found and (own := self._own_values(item)) and len(found) <= _FEW:
                    found = frozenset(a + weight * b for a in found for b in own)
                else:
                    found = None
            self._values[id(expr)] = found if found and len(found) <= _FEW else None, expr
        return self._values[id(expr)][0]

    def _own_values(self, item: Any) -> Values:
        if (origin := self.origins.get(id(item))) is not None:
            return self.values(origin)
        atom = self._shapes.atom(item)
        if atom.is_integer if atom else item.is_variable_type() and item.is_integer():
            low, high = self.of(item)
            if not high - low < _FEW:
                return None
            return frozenset(map(float, range(math.ceil(low), math.floor(high) + 1)))
        return atom.values(self.values) if atom else None

    def _inputs(self, node: Any) -> list[Any]:
        if not node.is_numeric_type() or node.__class__ is LinearExpression:
            return []
        inputs = [self.origins[id(node)]] if id(node) in self.origins else getattr(node, "args", ())
        return [x for x in inputs if id(x) not in self._known and self._shapes.degree(x)]

    def _combined(self, node: Any) -> Any:
        if not node.is_numeric_type():
            return 0.0, 1.0
        if node.is_variable_type():
            origin = self.origins.get(id(node))
            return stated_bounds(node) if origin is None else self.of(origin)
        if node.__class__ is LinearExpression:
            return self.of_sum(list(zip(*split_monomials(node.args), strict=True)))
        if (terms := self._shapes.summands(node)) is not None:
            return self.of_sum(terms)
        if (atom := self._shapes.atom(node)) and (ends := atom.range(self.of)) is not None:
            return ends
        lower, upper = np.array([self.of(arg) for arg in node.args], float).reshape(-1, 2).T
        if isinstance(node, Batch):
            return [
                e + node.constants for e in linear_ranges(compressed(node.matrix), lower, upper)
            ]
        if (operation := operation_of(node)) is None:
            return UNBOUNDED
        tape = Tape()
        steps = {id(arg): tape.variable(k) for k, arg in enumerate(node.args)}
        tape.apply(operation, [steps[id(arg)] for arg in node.args])
        return tuple(map(float, tape_range(tape, lower, upper)))
