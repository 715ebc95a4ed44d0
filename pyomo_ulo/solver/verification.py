"""Hold points to the model's own components. Nothing here relies on how the model was read."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from itertools import chain, repeat
from operator import attrgetter
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, LogicalConstraint, SOSConstraint
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.reading.batches import KeptAsArrays
from pyomo_ulo.reading.components import relation
from pyomo_ulo.reading.expressions.evaluator import ABSOLUTE, Tolerance
from pyomo_ulo.reading.recognising.complementarity import sides

#: An integer may be this far off a whole number, where Pyomo's rounding at a jump needs that.
_WHOLE = 1e-14
#: So many are evaluated of each run of linear constraints that was read in bulk,
_SAMPLES = 2
#: and so many of all these at each point after the first.
_LATER_SAMPLES = 2


class Verifier:
    """Finds a component of a model that does not hold at a point."""

    def __init__(self, model: Any, in_bulk: list[tuple[Any, Sequence[Any]]]) -> None:
        """``in_bulk`` has runs of plain linear constraints, each with the component that all of
        them belong to, or else with one of them. Those are counted and sampled."""
        self._model, self._in_bulk = model, in_bulk
        self._counts = Counter[int]()
        for component, members in in_bulk:
            self._counts[id(component)] += len(members)
        self._bulk_ids: set[int] | None = None
        self._samples = [
            members[(2 * k + 1) * len(members) // (2 * _SAMPLES)]
            for component, members in in_bulk
            for k in range(_SAMPLES)
        ]
        self._contents: dict[int, list[Any]] = {}
        self._domains: tuple[Floats, Floats, Mask] | None = None
        self._points = 0

    def violated(self, variables: list[Any], values: list[Any], within: Tolerance) -> str | None:
        """Say which component does not hold, or which variable is out of its bounds.

        The variables are the same at every point.
        """
        if self._domains is None:
            self._domains = _domains(variables)
        (lower, upper, integer), point = self._domains, np.array(values, float)
        fractional = integer & ~np.isclose(point, np.round(point), _WHOLE, _WHOLE)
        for k in np.flatnonzero(~((lower <= point) & (point <= upper)) | fractional).tolist():
            bounds = RangedExpression((float(lower[k]), variables[k], float(upper[k])), False)
            if fractional[k] or not within.holds(bounds):
                return f"Variable '{variables[k].name}' is outside its bounds or its domain"
        step = max(1, len(self._samples) // _LATER_SAMPLES) if self._points else 1
        waiting = self._samples[self._points % step :: step] + self._within(self._model)
        self._points += 1
        for component in waiting:
            if not _TESTS[component.ctype](component, within):
                return f"{component.ctype.__name__} '{component.name}' does not hold"
            if component.ctype is Disjunction:
                for disjunct in component.disjuncts:
                    if disjunct.active and within.holds(disjunct.indicator_var):
                        waiting += self._within(disjunct)
        return None

    def _within(self, block: Any) -> list[Any]:
        """Return what must hold if a block does, but for the constraints that are sampled."""
        if id(block) not in self._contents:
            found, blocks = [], [block]
            for each in blocks:
                # On many small blocks, this is ten times faster than Pyomo's generators.
                for component in vars(each).values():
                    if not isinstance(component, ActiveComponent) or not component.active:
                        continue
                    if (kind := component.ctype) in _TESTS or kind is Block:
                        members = list(filter(attrgetter("active"), self._unsampled(component)))
                        found += members if kind is not Block else []
                        blocks += members if kind in (Block, Complementarity) else []
            self._contents[id(block)] = found
        return self._contents[id(block)]

    def _unsampled(self, component: Any) -> Any:
        if component.ctype is not Constraint or not self._in_bulk:
            return component.values()
        count = self._counts.get(id(component), 0)
        if component.is_indexed() and count == len(component):
            return []
        if isinstance(component, KeptAsArrays):
            rows, edited = component.active_rows(())
            if count == len(rows.members):
                return edited
        if self._bulk_ids is None:
            runs = (run for whole, run in self._in_bulk if not isinstance(whole, KeptAsArrays))
            self._bulk_ids = set(map(id, chain.from_iterable(runs)))
        members = component.values() if component.is_indexed() else [component] * len(component)
        return [member for member in members if id(member) not in self._bulk_ids]


def _domains(variables: list[Any]) -> tuple[Floats, Floats, Mask]:
    bounds = map(getattr, variables, repeat("bounds"), repeat((0, 1)))  # Booleans have none
    lower, upper = np.fromiter(chain.from_iterable(bounds), float).reshape(-1, 2).T
    domains = list(map(attrgetter("domain"), variables))
    examples = dict(zip(map(id, domains), variables, strict=True))
    whole = {key for key, x in examples.items() if x.is_logical_type() or x.is_integer()}
    integer = np.fromiter(map(whole.__contains__, map(id, domains)), bool, len(domains))
    return np.fmax(lower, -np.inf), np.fmin(upper, np.inf), integer


def _is_zero(expr: Any, within: Tolerance) -> bool:
    return within.holds(EqualityExpression((expr, 0)))


def _constraint_holds(constraint: Any, within: Tolerance) -> bool:
    """Tight inequalities are missed by a hair, which this sees sooner than the general test."""
    if type(expr := relation(constraint)) is InequalityExpression and not expr.strict:
        small, large = map(within.at, expr.args)
        if small - large <= ABSOLUTE:
            return True
    return within.holds(expr)


def _disjunction_holds(disjunction: Any, within: Tolerance) -> bool:
    count = sum(within.holds(disjunct.indicator_var) for disjunct in disjunction.disjuncts)
    return bool(count == 1 if disjunction.xor else count >= 1)


def _ordered_set_holds(ordered_set: Any, within: Tolerance) -> bool:
    items = sorted(ordered_set.get_items(), key=lambda item: within.at(item[1]))
    used = [k for k, (x, _) in enumerate(items) if within.at(x) and not _is_zero(x, within)]
    return not used or used[-1] - used[0] < ordered_set.level


def _complementarity_holds(condition: Any, within: Tolerance) -> bool:
    lower, x, upper, force = sides(condition)
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper

    def at_most(small: Any, large: Any) -> bool:
        return within.holds(InequalityExpression((small, large), False))

    def rests_on(bound: Any) -> bool:
        return math.isfinite(within.at(bound)) and within.holds(EqualityExpression((x, bound)))

    return (
        within.holds(RangedExpression((lower, x, upper), False))
        and (at_most(force, 0) or rests_on(lower))
        and (at_most(0, force) or rests_on(upper))
    )


_TESTS = {
    Constraint: _constraint_holds,
    LogicalConstraint: lambda constraint, within: within.holds(constraint.expr),
    Disjunction: _disjunction_holds,
    SOSConstraint: _ordered_set_holds,
    Complementarity: _complementarity_holds,
}
