"""State an oriented graph as a problem: rows for each maximum, and a choice for each minimum."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain, product

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.assembly import stacked_rows
from pyomo_ulo.problem.choices import ChoiceTree
from pyomo_ulo.problem.presolve.flattening import Flattener
from pyomo_ulo.problem.presolve.graph import ONE, Form, Relation, add, scaled
from pyomo_ulo.problem.presolve.orientation import Orientation
from pyomo_ulo.problem.problem import Level, Problem
from pyomo_ulo.problem.rows import Rows

#: A row's only atom is replaced by one row a member: a maximum of up to so many members,
_INLINE_MEMBERS = 4
#: and a minimum, whose members become options, if that copies no more terms than this.
_MOST_COPIED_TERMS = 2000
#: A constant that misses its row by this share of itself, or of 1, does so beyond any tolerance.
_CLEAR = 1e-3


@dataclass(eq=False, slots=True)
class _Option:
    """A part of the new problem."""

    form: Form = field(default_factory=dict)
    held: list[int] = field(default_factory=list)


class ProblemWriter:
    """An atom that is used once is written into the row or the objective that uses it. Any other
    gets a column."""

    def __init__(
        self,
        written: Problem,
        flat: Flattener,
        oriented: Orientation,
        expand: Callable[[Form], Form],
    ) -> None:
        """``expand`` substitutes the definitions in a form."""
        self._expand = expand
        self._written, self._flat, self._oriented = written, flat, oriented
        self._graph = graph = oriented.graph
        forms = [graph.objective, *(each.form for each in graph.relations)]
        forms += [member for atom in graph.atoms.values() for member in atom.members]
        uses = Counter(key for form in forms for key in form.keys() & graph.atoms.keys())
        self._once = {key for key, count in uses.items() if count == 1} - oriented.two_sided
        #: The atoms that are still to be stated, in their order.
        self._atoms = dict(graph.atoms)
        self._parts, self._option_starts = [_Option()], [1]
        self._rows: list[Relation] = []
        #: By column of an atom: its rows' places in ``_rows``, and for a minimum its choice.
        self._places: dict[int, range] = {}
        self.choice_of: dict[int, int] = {}

        self._part_of = self._keep_choices()
        self._add_objective(graph.objective)
        for each in graph.relations:
            each.part = int(self._part_of[each.part])
            self._add_relation(each)
        for column in reversed(graph.atoms):
            self._join_maxima(column)
        for column in self._atoms:
            self._add_atom(column)

    def _new_choice(self, holder: int, count: int) -> range:
        self._parts[holder].held.append(len(self._option_starts) - 1)
        self._parts += [_Option() for _ in range(count)]
        self._option_starts.append(len(self._parts))
        return range(*self._option_starts[-2:])

    def _keep_choices(self) -> Indices:
        """Copy the choices that are no atoms, and return the new number of each of their parts."""
        tree, left = self._written.choices, self._flat.choices_left
        part_of, pending, copied = np.zeros(tree.part_count, np.int64), [0], dict[int, int]()
        for part in pending:
            for choice in (held := tree.held_by(part))[left[held]].tolist():
                if choice in copied:
                    self._parts[part_of[part]].held.append(copied[choice])
                    continue
                copied[choice], options = len(self._option_starts) - 1, tree.options(choice)
                part_of[options] = self._new_choice(part_of[part], len(options))
                pending += options
        return part_of

    def _add_objective(self, objective: Form) -> None:
        pending = [(0, dict(objective))]
        for part, form in pending:
            for key in [key for key in form if key in self._once and self._is_summand(key)]:
                weight, members = form.pop(key), self._atoms.pop(key).members
                options = self._new_choice(part, len(members))
                pending += zip(options, (scaled(each, weight) for each in members), strict=True)
            self._parts[part].form = form

    def _is_summand(self, column: int) -> bool:
        """Return whether an atom can be a choice of the objective, whose parts have no norms."""
        atom, curve = self._atoms[column], self._graph.curve
        return atom.least and not any(k < ONE and curve(k).is_norm for m in atom.members for k in m)

    def _add_relation(self, relation: Relation) -> None:
        pending = [relation]
        for row in pending:
            if row.upper == math.inf:
                row.form, row.lower, row.upper = scaled(row.form, -1), -math.inf, -row.lower
            if row.lower == -math.inf:
                self._join_minima(row)
            if row.lower > -math.inf or (key := self._written_in(row.form)) is None:
                self._rows.append(row)
                continue
            atom, rest = self._atoms.pop(key), {k: v for k, v in row.form.items() if k != key}
            self._once.difference_update(rest)
            count = len(atom.members)
            parts = self._new_choice(row.part, count) if atom.least else [row.part] * count
            for part, member in zip(parts, atom.members, strict=True):
                form, lazy = add(dict(rest), member, row.form[key]), row.lazy and not part
                pending.append(Relation(form, -math.inf, row.upper, row.origin, part, lazy))

    def _join_minima(self, row: Relation) -> None:
        """Make one minimum of a row's two, if most pairs of their members can never meet it.

        That is so in ``min(ends) - max(starts) <= 0``, as no task ends before its own start.
        """
        keys = [key for key in row.form if key in self._atoms]
        if len(keys) != 2 or not all(k in self._once and self._atoms[k].least for k in keys):
            return
        first, second = (self._atoms[key].members for key in keys)
        if (
            len(first) + len(second) > 2 * _INLINE_MEMBERS
            or min(row.form) < ONE
            or any(map(self._is_bent, first + second))
        ):
            return
        rest = {key: value for key, value in row.form.items() if key not in keys}
        sums = [
            add(add(dict(rest), one, row.form[keys[0]]), other, row.form[keys[1]])
            for one, other in product(first, second)
        ]
        kept = [each for each in sums if not self._misses(each, row.upper)]
        if 2 <= len(kept) < len(first) + len(second):
            self._atoms[keys[0]].members, row.form = kept, {keys[0]: 1.0}
            del self._atoms[keys[1]]

    def _misses(self, form: Form, limit: float) -> bool:
        form = self._expand(dict(form))
        return form.keys() == {ONE} and form[ONE] - limit > _CLEAR * max(1, form[ONE])

    def _is_bent(self, form: Form) -> bool:
        return any(key < ONE or key in self._atoms for key in form)

    def _join_maxima(self, column: int) -> None:
        """Write a maximum's members into the maximum around it."""
        if (atom := self._atoms.get(column)) is None or atom.least:
            return
        pending, atom.members = atom.members[::-1], []
        while pending:
            key = self._written_in(member := pending.pop())
            if key is None or self._atoms[key].least:
                atom.members.append(member)
                continue
            rest, inner = {k: v for k, v in member.items() if k != key}, self._atoms.pop(key)
            pending += [add(dict(rest), each, member[key]) for each in inner.members[::-1]]
            atom.lazy |= inner.lazy

    def _written_in(self, form: Form) -> int | None:
        """Return the atom of a row whose members are each to get a copy of the row."""
        atoms = [key for key in form if key in self._atoms]
        found = [key for key in atoms if self._atoms[key].least] or atoms
        if len(found) != 1 or found[0] not in self._once:
            return None
        members = self._atoms[found[0]].members
        if min(form) < ONE and any(min(member, default=0) < ONE for member in members):
            return None
        if self._atoms[found[0]].least:
            return found[0] if (len(form) - 1) * len(members) <= _MOST_COPIED_TERMS else None
        return found[0] if len(members) <= _INLINE_MEMBERS else None

    def _add_atom(self, column: int) -> None:
        graph, rows, atom = self._graph, self._rows, self._atoms[column]
        first, sign = len(rows), 1.0
        if atom.least:
            self.choice_of[column] = len(self._option_starts) - 1
            options = self._new_choice(0, len(atom.members))
            for part, member in zip(options, atom.members, strict=True):
                rows.append(Relation(member | {column: -1.0}, -math.inf, 0.0, atom.origin, part))
            self._places[column], sign = range(first, len(rows)), -1.0
            if column not in self._oriented.two_sided:
                return
        for member in atom.members:
            if member.keys() <= {ONE} and self._oriented.one_row:
                ends, best = (graph.upper, min) if atom.least else (graph.lower, max)
                ends[column] = best(ends[column], member.get(ONE, 0.0))
            elif column not in self._oriented.rowless:
                excess = scaled(member | {column: -1.0}, sign)
                rows.append(Relation(excess, -math.inf, 0.0, atom.origin, 0, atom.lazy))
        self._places.setdefault(column, range(first, len(rows)))

    def problem(self, gone: set[int]) -> tuple[Problem, Indices, Indices]:
        """Return the problem, the graph's column for each of its own, and each row's origin.

        ``gone`` are the written problem's columns that stand for atoms or were substituted.
        """
        written, graph, new = self._written, self._graph, self._rows
        stay = np.setdiff1d(np.arange(len(written.lower)), list(gone))
        columns = np.append(stay, list(self._atoms)).astype(np.int64)
        self._width, self._target = len(columns), np.zeros(len(graph.lower), np.int32)
        self._target[columns] = np.arange(len(columns))

        old = np.flatnonzero(self._flat.rows_left)
        part = np.append(np.zeros(written.own_start[0], np.int64), self._part_of[written.own_part])
        block = np.where(old < written.lazy_count, -1, part[old])
        block = np.append(block, [-1 if row.lazy else row.part for row in new])
        order = np.argsort(block, kind="stable")
        kept = written.rows.take(old)
        same = np.array_equal(stay, np.arange(len(stay)))
        functions = kept.functions.renumbered(None if same else self._target, len(stay))
        ends = (np.array([row.lower for row in new]), np.array([row.upper for row in new]))
        added = self._as_rows([row.form for row in new], *ends)
        rows = stacked_rows([Rows(functions, kept.lower, kept.upper), added], self._width)
        own_start = np.searchsorted(block[order], np.arange(len(self._parts) + 1))
        lazy_count, own_start[0] = int(own_start[0]), own_start[1]

        held = [part.held for part in self._parts]
        tree = ChoiceTree(
            np.array(self._option_starts),
            np.cumsum([0, *map(len, held)]),
            np.fromiter(chain.from_iterable(held), np.int64),
        )
        parts, constants = self._functions([part.form for part in self._parts])
        problem = Problem(
            np.array(graph.lower)[columns],
            np.array(graph.upper)[columns],
            np.append(written.integer[stay], np.zeros(len(self._atoms), bool)),
            shared_width=self._width,
            parts=parts,
            constants=constants,
            choices=tree,
            rows=rows.take(order),
            lazy_count=lazy_count,
            own_start=own_start,
            levels=self._levels(np.argsort(order)[len(old) :]),
            shared_domain=not np.any(block > 0),
            indicators={
                int(self._part_of[part]): int(self._target[column])
                for part, column in written.indicators.items()
            },
        )
        return problem, columns, np.append(old, [row.origin for row in new]).astype(int)[order]

    def _levels(self, place: Indices) -> list[Level]:
        depth: dict[int, int] = {}
        groups: dict[tuple[int, bool], list[int]] = defaultdict(list)
        for column, atom in self._atoms.items():
            inner = (depth[key] for member in atom.members for key in member if key in depth)
            depth[column] = 1 + max(inner, default=0)
            groups[depth[column], atom.least].append(column)
        levels = []
        for (_, least), group in sorted(groups.items()):
            forms = [m | {column: -1.0} for column in group for m in self._atoms[column].members]
            sizes = np.array([len(self._atoms[column].members) for column in group])
            rows = self._as_rows(forms, np.full(len(forms), -np.inf), np.zeros(len(forms)))
            places = place[list(chain.from_iterable(self._places[column] for column in group))]
            levels.append(Level(rows, np.cumsum(sizes) - sizes, self._target[group], places, least))
        return levels

    def _as_rows(self, forms: list[Form], lower: Floats, upper: Floats) -> Rows:
        functions, constants = self._functions(forms)
        return Rows(functions, lower - constants, upper - constants)

    def _functions(self, forms: list[Form]) -> tuple[Functions, Floats]:
        graph, residuals, tapes = self._graph, list[Form](), {}
        starts, is_norm = np.zeros(len(forms) + 1, np.int64), np.zeros(len(forms), bool)
        for k, form in enumerate(forms) if graph.curves else ():
            for key in [key for key in form if key < ONE]:
                curve, weight = graph.curve(key), form[key]
                if curve.tape is not None:
                    tape = curve.tape.renumbered(self._target)
                    tapes[k] = tape.rescaled(np.ones(self._width), weight)
                if curve.residuals:
                    assert weight > 0
                    is_norm[k], root = curve.is_norm, weight if curve.is_norm else weight**0.5
                    residuals += [scaled(each, root) for each in curve.residuals]
            starts[k + 1] = len(residuals)
        (matrix, constants), squares = self._linear(forms), self._linear(residuals)
        return Functions(matrix, *squares, starts, is_norm, tapes), constants

    def _linear(self, forms: list[Form]) -> tuple[sparse.csr_array, Floats]:
        keys = np.fromiter(chain.from_iterable(forms), np.int64)
        values = np.fromiter(chain.from_iterable(form.values() for form in forms), float)
        rows = np.repeat(np.arange(len(forms), dtype=np.int32), [len(form) for form in forms])
        constants = np.bincount(rows[keys == ONE], values[keys == ONE], len(forms)).astype(float)
        used = (keys >= 0) & (values != 0)
        content = values[used], (rows[used], self._target[keys[used]])
        return sparse.csr_array(content, (len(forms), self._width)), constants
