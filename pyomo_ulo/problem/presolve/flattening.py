"""From the written problem, whose minima and maxima are rows and choices, to a graph of atoms."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions, spans
from pyomo_ulo.problem.choices import ChoiceTree
from pyomo_ulo.problem.presolve.graph import (
    ONE,
    AtomGraph,
    AtomNode,
    Curve,
    Form,
    Relation,
    add,
    without_common,
)
from pyomo_ulo.problem.problem import Problem


@dataclass(eq=False, slots=True)
class Equation:
    """``form == 0``, for each of its forms."""

    #: One; or, as curves cannot be negated, both sides as they were read.
    forms: list[Form]
    origin: int


class _Term(NamedTuple):
    """The excess of a row, or the least of those of a split."""

    form: Form
    origin: int
    nesting: tuple[int, ...]


def defining_rows(problem: Problem) -> Mask:
    """Return the rows that only define the column of a minimum or maximum."""
    defining = np.zeros(len(problem.rows), bool)
    for level in problem.levels:
        defining[level.places] = True
    return defining


def choices_between_rows(problem: Problem) -> Mask:
    """Return the choices that are no minimum, of the objective or with a column of its own."""
    tree = problem.choices
    found = np.zeros(len(tree), bool)
    found[tree.choice_of[problem.own_part[~defining_rows(problem)[problem.own_start[0] :]]]] = True
    holder = np.repeat(np.arange(tree.part_count), np.diff(tree.held_starts))
    for _ in tree.tiers[1:] if found.any() else ():
        found[tree.choice_of[holder[found[tree.held] & (holder > 0)]]] = True
    return found


def reached(tree: ChoiceTree, among: Mask) -> Mask:
    """Return the choices that the root holds, directly or not, if only the given ones count."""
    found = np.isin(np.arange(len(tree)), tree.held_by(0)) & among
    for tier in reversed(tree.tiers[1:]):
        inner = tree.held[spans(tree.held_starts, spans(tree.option_starts, tier[found[tier]]))]
        found[inner] = among[inner]
    return found


class Flattener:
    """Takes into a graph the rows and choices that hold atoms. All others stay as arrays."""

    def __init__(self, problem: Problem, splits: Mask, nesting: dict[int, tuple[int, ...]]) -> None:
        """``splits`` are the choices that state a row's minimum by one copy of the row each.
        ``nesting`` numbers, by row, the maxima whose members were written into it."""
        self._nesting = nesting
        self._problem, self._tree = problem, problem.choices
        self.graph = AtomGraph(problem.lower.tolist(), problem.upper.tolist())
        self.equations: list[Equation] = []
        #: The rows and the choices that the graph does not stand for.
        self.rows_left = ~defining_rows(problem)
        self.choices_left = choices_between_rows(problem)
        self._part = np.append(np.zeros(problem.own_start[0], np.int64), problem.own_part)
        self._add_levels()
        self._add_objective()
        self._add_equations(self._add_splits(splits))

    def add_rows_with(self, columns: set[int]) -> None:
        """Take the rows in which any of the columns occurs."""
        functions, marked = self._problem.rows.functions, np.zeros(len(self.graph.lower))
        marked[list(columns)] = 1
        marked = marked[: functions.width]
        used = abs(functions.matrix[:, np.flatnonzero(marked)]).sum(axis=1) > 0
        used[functions.owner[abs(functions.factor) @ marked > 0]] = True
        for row, tape in functions.tapes.items():
            used[row] |= not columns.isdisjoint(tape.columns.values())
        rows, used = self._problem.rows, used & self.rows_left
        self.rows_left[used] = False
        chosen = np.flatnonzero(used & (np.isfinite(rows.lower) | np.isfinite(rows.upper)))
        lower, upper, part = (a[chosen].tolist() for a in (rows.lower, rows.upper, self._part))
        forms = self._forms(functions.take(chosen), np.zeros(len(chosen)))
        lazy = (chosen < self._problem.lazy_count).tolist()
        self.graph.relations += map(Relation, forms, lower, upper, chosen.tolist(), part, lazy)

    def _add_levels(self) -> None:
        problem = self._problem
        if not problem.levels:
            return
        places = np.concatenate([level.places for level in problem.levels])
        terms, first = self._terms(places), 0
        for level in problem.levels:
            starts = (first + np.append(level.starts, len(level.places))).tolist()
            for column, (start, stop) in zip(level.columns.tolist(), pairwise(starts), strict=True):
                for term in terms[start:stop]:
                    del term.form[column]
                origin = int(places[start])
                own = [term.form for term in self._regrouped(terms[start:stop], 0)]
                own *= 1 if len(own) > 1 else 2  # as it is no definition
                atom = AtomNode(own, level.least, origin, origin < problem.lazy_count)
                self.graph.add_atom(atom, column)
            first = starts[-1]

    def _add_objective(self) -> None:
        problem, tree = self._problem, self._tree
        valued = ~self.choices_left
        for level in problem.levels:
            if level.least:
                valued[tree.choice_of[self._part[level.places]]] = False
        parts = np.append(0, spans(tree.option_starts, np.flatnonzero(valued)))
        forms = self._forms(problem.parts.take(parts), problem.constants[parts])
        form_of, value_of = dict(zip(parts.tolist(), forms, strict=True)), dict[int, Form]()

        def total(part: int) -> Form:
            for choice in tree.held_by(part).tolist() if part == 0 or not tree.is_flat else ():
                add(form_of[part], value_of.get(choice, {}))
            return form_of[part]

        for tier in tree.tiers:
            for choice in tier[valued[tier]].tolist():
                members = list(map(total, tree.options(choice)))
                value_of[choice] = members[0]
                if len(members) > 1:
                    value_of[choice] = {self.graph.add_atom(AtomNode(members, True)): 1.0}
        self.graph.objective = total(0)

    def _add_splits(self, splits: Mask) -> dict[int, list[_Term]]:
        """Turn the root's split rows back into one row each. Return, by side, those of equations.

        A split under a Disjunction, or one of members that may be undefined, stays a choice.
        """
        problem, tree, sides = self._problem, self._tree, self._problem.sides
        usable = splits & self.choices_left
        general = self._part[[*problem.rows.functions.tapes]]
        usable[tree.choice_of[general[general > 0]]] = False
        for tier in tree.tiers[1:]:
            for choice in tier[usable[tier]].tolist():
                inner = tree.held[spans(tree.held_starts, np.array(tree.options(choice)))]
                usable[choice] = np.all(usable[inner] | ~self.choices_left[inner])
        taken = reached(tree, usable)
        rows = spans(problem.own_start, spans(tree.option_starts, np.flatnonzero(taken)))
        rows = rows[self.rows_left[rows]]
        self.rows_left[rows], self.choices_left[taken] = False, False

        terms: dict[int, list[_Term]] = defaultdict(list)
        for term in self._terms(rows):
            terms[self._part[term.origin]].append(term)
        values: dict[int, _Term] = {}
        for tier in tree.tiers:
            for choice in tier[taken[tier]].tolist():
                options = [
                    self._largest(terms[p] + [values[c] for c in tree.held_by(p) if taken[c]])
                    for p in tree.options(choice)
                ]
                values[choice] = self._extremum(options, least=True)
        by_side: dict[int, list[_Term]] = defaultdict(list)
        for choice in tree.held_by(0)[taken[tree.held_by(0)]].tolist():
            by_side[sides.get(values[choice].origin, 0)].append(values[choice])
        return by_side

    def _add_equations(self, by_side: dict[int, list[_Term]]) -> None:
        problem, rows, left = self._problem, self._problem.rows, self.rows_left
        sided = np.array([row for row in problem.sides if left[row]], np.int64)
        unfinished = {0, *(abs(problem.sides[row]) for row in sided[self._part[sided] > 0])}
        whole = [abs(problem.sides[row]) not in unfinished for row in sided.tolist()]
        left[sided := sided[np.array(whole, bool)]] = False
        for term in self._terms(sided):
            by_side[problem.sides[term.origin]].append(term)
        for side, terms in by_side.items():
            if abs(side) in unfinished or -side not in by_side:
                self.graph.relations += [Relation(f, -math.inf, 0.0, row) for f, row, _ in terms]
            elif side > 0:
                other = self._largest(by_side[-side]).form
                form, origin, _ = self._largest(terms)
                sides = [form, other]
                # A side may have a variable of its own, which only bounds the function.
                if self._free_columns(form) != self._free_columns(other):
                    self.graph.relations += [Relation(f, -math.inf, 0.0, origin) for f in sides]
                elif any(map(self.graph.is_curved, sides)):
                    self.equations.append(Equation(sides, origin))
                else:
                    self.equations.append(Equation([min(sides, key=self._widest)], origin))
        plain = left & (rows.lower == rows.upper) & ~rows.functions.curved & (self._part == 0)
        chosen = np.flatnonzero(plain)
        self.equations += [Equation([term.form], term.origin) for term in self._terms(chosen)]

    def _widest(self, side: Form) -> int:
        """Reading writes out a maximum within a maximum on one side, and not on the other."""
        atoms = self.graph.atoms
        return max((len(atoms[key].members) for key in side if key in atoms), default=0)

    def _free_columns(self, form: Form) -> set[int]:
        """Return the columns that a form depends on, through its atoms too."""
        atoms = self.graph.atoms
        found = new = self.graph.columns([form])
        while inner := [member for key in new & atoms.keys() for member in atoms[key].members]:
            new = self.graph.columns(inner) - found
            found |= new
        return {column for column in found if column not in atoms}

    def _largest(self, terms: list[_Term]) -> _Term:
        shared = len(_shared_nesting(terms))
        return self._extremum(self._regrouped(terms, shared))

    def _regrouped(self, terms: list[_Term], depth: int) -> list[_Term]:
        """Put the members of each maximum that was written out below ``depth`` together again."""
        for place in reversed(range(depth, max(len(term.nesting) for term in terms))):
            groups: dict[int, list[_Term]] = defaultdict(list)
            for k, term in enumerate(terms):
                groups[term.nesting[place] if place < len(term.nesting) else -1 - k].append(term)
            terms = list(map(self._extremum, groups.values()))
        return terms

    def _extremum(self, terms: list[_Term], *, least: bool = False) -> _Term:
        if len(terms) == 1:
            return terms[0]
        origin, nesting = terms[0].origin, _shared_nesting(terms)
        common, members = without_common([term.form for term in terms])
        atom = AtomNode(members, least, origin, origin < self._problem.lazy_count)
        return _Term(common | {self.graph.add_atom(atom): 1.0}, origin, nesting)

    def _terms(self, rows: Indices) -> list[_Term]:
        given = self._problem.rows
        forms = self._forms(given.functions.take(rows), -given.upper[rows])
        pairs = zip(forms, rows.tolist(), strict=True)
        return [_Term(form, row, self._nesting.get(row, ())) for form, row in pairs]

    def _forms(self, functions: Functions, constants: Floats) -> list[Form]:
        forms = linear_forms(functions.linear, constants)
        residuals = linear_forms(functions.factor, functions.offset)
        for k in np.flatnonzero(functions.curved).tolist():
            own = residuals[functions.starts[k] : functions.starts[k + 1]]
            curve = Curve(own, bool(functions.is_norm[k]), functions.tapes.get(k))
            forms[k][self.graph.add_curve(curve)] = 1.0
        return forms


def _shared_nesting(terms: list[_Term]) -> tuple[int, ...]:
    places = zip(*(term.nesting for term in terms), strict=False)
    return tuple(same[0] for same in takewhile(lambda each: len(set(each)) == 1, places))


def linear_forms(matrix: sparse.csr_array, constants: Iterable[float] = ()) -> list[Form]:
    columns, values = matrix.indices.tolist(), matrix.data.tolist()
    forms = [
        dict(zip(columns[start:stop], values[start:stop], strict=True))
        for start, stop in pairwise(matrix.indptr.tolist())
    ]
    for form, constant in zip(forms, map(float, constants), strict=False):
        if constant:
            form[ONE] = constant
    return forms
