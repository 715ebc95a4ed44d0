"""Rewrite a graph so that equal atoms are one, and the names that equations give do not matter."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.presolve.flattening import Equation, Flattener
from pyomo_ulo.problem.presolve.graph import (
    ONE,
    AtomGraph,
    AtomNode,
    Form,
    Relation,
    add,
    scaled,
    substituted,
    without_common,
)
from pyomo_ulo.problem.presolve.merging import KinkTable
from pyomo_ulo.problem.presolve.ordering import triangular_order
from pyomo_ulo.problem.problem import Problem

#: A definition is substituted if it has no more terms than this; or, if it is used only once
#: beside its own equation, this many times those that it was written with;
_SHORT = 16
#: unless atoms would then be nested deeper than this.
_DEEPEST = 12
#: A bound that a range misses by this share of its size is implied all the same.
_ROUNDING = 1e-12
#: A column's coefficient must be this share of its equation's largest, for division to be safe.
_LEAST_PIVOT = 1e-6


@dataclass(eq=False)
class Ranges:
    """Where each column lies at any feasible point, by interval arithmetic through the graph."""

    graph: AtomGraph
    low: list[float]
    high: list[float]
    #: By defined column, whether its lower and its upper bound restrict its definition.
    binding: dict[int, tuple[bool, bool]] = field(default_factory=dict)

    def of(self, form: Form) -> tuple[float, float]:
        low = high = 0.0
        for key, weight in form.items():
            if key >= ONE:
                least, most = (1.0, 1.0) if key == ONE else (self.low[key], self.high[key])
            else:
                least, most = 0.0 if self.graph.curve(key).tape is None else -math.inf, math.inf
            low += weight * (least if weight > 0 else most)
            high += weight * (most if weight > 0 else least)
        return low, high

    def enter(self, column: int, atom: AtomNode) -> None:
        low, high = map(min if atom.least else max, zip(*map(self.of, atom.members), strict=True))
        if len(atom.members) == 2:
            # A maximum lies above any mean of its members, which shows that abs is not negative.
            sizes = [sum(abs(v) for key, v in each.items() if key >= 0) for each in atom.members]
            if min(sizes) > 0:
                first, second = atom.members
                mean = add(scaled(first, sizes[1] / sum(sizes)), second, sizes[0] / sum(sizes))
                least, most = self.of(mean)
                low, high = (low, min(high, most)) if atom.least else (max(low, least), high)
        lower, upper = self.graph.lower[column], self.graph.upper[column]
        if atom.is_definition and (low < lower or high > upper):
            low, high = self._by_members(atom.members[0], low, high)
        is_floored = low < lower - _ROUNDING * abs(lower)
        self.binding[column] = is_floored, high > upper + _ROUNDING * abs(upper)
        self.narrow(column, low, high)

    def _by_members(self, form: Form, low: float, high: float) -> tuple[float, float]:
        """A maximum is at least each member, which shows that ``max(a, b) - a`` is not negative."""
        atoms = self.graph.atoms
        if len(form) > _SHORT:
            return low, high
        names = {k: atoms[k].members[0] for k in form if k in atoms and atoms[k].is_definition}
        form = substituted(form, names)
        for key in form.keys() & atoms.keys():
            for member in atoms[key].members[:_SHORT]:
                least, most = self.of(substituted(form, {key: member}))
                if atoms[key].least != (form[key] > 0):
                    low = max(low, least)
                else:
                    high = min(high, most)
        return low, high

    def narrow(self, column: int, low: float, high: float) -> None:
        self.low[column] = max(low, self.low[column])
        self.high[column] = min(high, self.high[column])


class Normaliser:
    """Goes through the atoms and the definitions once, from the inside out."""

    def __init__(self, problem: Problem, flat: Flattener) -> None:
        self._flat, self._graph = flat, flat.graph
        graph, self._written = flat.graph, flat.graph.atoms
        self._order, left = _evaluation_order(problem, flat)

        #: The columns that depend on an atom or a curve.
        self._bent = bent = set(graph.atoms)
        for column, equation in self._order:
            if equation is not None and self._takes(equation):
                bent.add(column)
        for each in filter(self._takes, left):
            lower = 0.0 if len(each.forms) == 1 else -math.inf
            lazy = each.origin < problem.lazy_count
            graph.relations += [Relation(f, lower, 0.0, each.origin, 0, lazy) for f in each.forms]
        flat.add_rows_with(bent)

        forms = [graph.objective, *(relation.form for relation in graph.relations)]
        forms += [form for _, each in self._order if each is not None for form in each.forms[:1]]
        # Of an equation's two sides, one has left its atoms unused.
        others = [form for each in flat.equations for form in each.forms[1:]]
        self._needed = graph.columns(forms + others)
        for column, equation in reversed(self._order):
            if equation is None and column in self._needed:
                forms += graph.atoms[column].members
                self._needed |= graph.columns(graph.atoms[column].members)
        self._uses = Counter(key for form in forms for key in form.keys() & bent)
        self._in_curves = {column for curve in graph.curves for column in curve.columns()}
        self.table = KinkTable(len(graph.lower))
        self._depth: dict[int, int] = {}
        #: What stands for the columns that are gone.
        self._replaced: dict[int, Form] = {}
        self._needs_ranges = len(bent) > len(graph.atoms)
        self.ranges = Ranges(graph, graph.lower.copy(), graph.upper.copy())

    def run(self, budget: Budget) -> None:
        graph, replaced = self._graph, self._replaced
        graph.atoms = {}
        for place, (column, equation) in enumerate(self._order):
            if not place % 256:
                budget.check()
            if equation is None:
                if column in self._needed:
                    self._add_atom(column, self._written[column])
            elif column in self._bent:
                self._add_definition(column, _solved(column, equation))
            else:
                self.table.define(column, form := _solved(column, equation).members[0])
                if self._needs_ranges:
                    self.ranges.narrow(column, *self.ranges.of(form))
        graph.objective = substituted(graph.objective, replaced)
        for relation in graph.relations:
            relation.form = substituted(relation.form, replaced)

    def _takes(self, equation: Equation) -> bool:
        """Take an equation out of the arrays, unless it is linear in the free columns."""
        left = self._flat.rows_left
        if left[equation.origin] and self._bent.isdisjoint(equation.forms[0]):
            return False
        left[equation.origin] = False
        return True

    def _add_atom(self, column: int, atom: AtomNode) -> None:
        members = [substituted(member, self._replaced) for member in atom.members]
        common, rest = without_common(members)
        if all(member.keys() <= {ONE} for member in rest):
            best = (min if atom.least else max)(member.get(ONE, 0.0) for member in rest)
            self._replaced[column] = common | ({ONE: best} if best else {})
            return
        if self._uses[column] > 1:
            common, rest = {}, members
        atom.members = rest
        is_affine = column not in self._graph.curved
        if is_affine and (found := self.table.find(column, atom)) is not None:
            self._replaced[column] = add(found, common)
            return
        if common:
            self._replaced[column] = common | {column: 1.0}
        self._enter(column, atom, 1 + self._depth_of(rest))

    def _add_definition(self, column: int, atom: AtomNode) -> None:
        room = _SHORT * (len(atom.members[0]) if self._uses[column] <= 2 else 1)
        atom.members = [form := substituted(atom.members[0], self._replaced)]
        if atom.reverse is not None:
            atom.reverse = substituted(atom.reverse, self._replaced)
        self._enter(column, atom, 0)
        if atom.reverse is not None:
            return
        self.table.define(column, form)
        if column in self._in_curves or len(form) > room or self._depth_of([form]) >= _DEEPEST:
            return
        binding, graph = self.ranges.binding[column], self._graph
        if any(binding):
            if len(form.keys() - {ONE}) != 1:
                return
            lower = graph.lower[column] if binding[0] else -math.inf
            upper = graph.upper[column] if binding[1] else math.inf
            graph.relations.append(Relation({column: 1.0}, lower, upper, atom.origin))
            self.ranges.binding[column] = False, False
        self._replaced[column] = form

    def _enter(self, column: int, atom: AtomNode, depth: int) -> None:
        self._graph.atoms[column], self._depth[column] = atom, depth
        if self._needs_ranges:
            shown = atom
            if atom.reverse is not None and self._graph.has_tape(atom.members[0]):
                shown = AtomNode([atom.reverse])
            self.ranges.enter(column, shown)

    def _depth_of(self, forms: list[Form]) -> int:
        depth = self._depth
        return max((depth[key] for form in forms for key in form if key in depth), default=0)


def _evaluation_order(
    problem: Problem, flat: Flattener
) -> tuple[list[tuple[int, Equation | None]], list[Equation]]:
    """Return the atoms' and the defined columns, inner ones first, and the equations left over.

    Any continuous column of an equation would do. The likeliest to be the one that the modeller
    meant has the fewest bounds, and the fewest uses in inequalities.
    """
    graph, rows, atoms = flat.graph, problem.rows, [*flat.graph.atoms]
    inequalities = flat.rows_left & (rows.lower != rows.upper) & bool(flat.equations)
    uses = (rows.functions.take(np.flatnonzero(inequalities)).matrix != 0).sum(axis=0)
    equations = dict(enumerate(flat.equations, len(atoms)))
    pivots = {item: _pivots(graph, each) for item, each in equations.items()}

    def rank(item: int, column: int) -> tuple[int, float, int] | None:
        if item < len(atoms):
            return (-1, 0, -column) if column == atoms[item] else None
        if column not in pivots[item] or column in graph.atoms or problem.integer[column]:
            return None
        bounds = math.isfinite(graph.lower[column]) + math.isfinite(graph.upper[column])
        return bounds, uses[column], -column

    # An atom is an equation for its own column. Those without atoms come last, to be given up.
    held = [graph.columns(atom.members) | {column} for column, atom in graph.atoms.items()]
    held += [graph.columns(each.forms) for each in flat.equations]
    order = triangular_order(held, rank, give_up=True)
    left = [each for item, each in equations.items() if item not in order]
    return [(order[item], equations.get(item)) for item in reversed(order)], left


def _pivots(graph: AtomGraph, equation: Equation) -> set[int]:
    """Return the columns that the equation could be solved for."""
    form, other = equation.forms[0], equation.forms[-1]
    least = _LEAST_PIVOT * max((abs(v) for key, v in form.items() if key >= 0), default=0.0)
    found = {key for key, value in form.items() if key >= 0 and abs(value) >= least}
    if other is form:
        return found
    # A general function can be undefined, and then it constrains its own variables too.
    if graph.has_tape(form) and graph.has_tape(other):
        return set()
    inside = graph.columns({key: 1.0} for key in (*form, *other) if key < 0)
    return {key for key in found - inside if other.get(key) == -form[key]}


def _solved(column: int, equation: Equation) -> AtomNode:
    """Solve an equation for a column. In the first form, squares have positive weights."""
    forms = [
        {key: -value / side[column] for key, value in side.items() if key != column}
        for side in sorted(equation.forms, key=lambda side: side[column])
    ]
    return AtomNode(forms[:1], origin=equation.origin, reverse=forms[1] if forms[1:] else None)
