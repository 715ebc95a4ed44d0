"""The rows and the unlabelled choices that atoms write. ``atoms.atom.Writer`` says what each
method is for."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from pyomo.common.numeric_types import native_types
from pyomo.core import Binary, Integers

from pyomo_ulo.atoms.atom import Interval, Term, Values
from pyomo_ulo.errors import StructureError
from pyomo_ulo.reading.expressions.shapes import ATOM, Shapes
from pyomo_ulo.reading.recognising.flattener import AtomFlattener
from pyomo_ulo.reading.recognising.logic import Conditions
from pyomo_ulo.reading.recognising.one_of_many import exclusive_sets
from pyomo_ulo.reading.recognising.strictness import side_of_jump
from pyomo_ulo.reading.structure import Choice, Jump, Part, Row, negated

T = TypeVar("T")
#: Coefficients that agree to so many digits are the same in a key, once it has been scaled.
_DIGITS = 14


@dataclass(eq=False)
class _Cases:
    """A choice with no label. It is added only when a row needs it."""

    #: For each case the flag that is 1 exactly there, or None.
    flags: list[Any]
    options: list[Part] | None = None


@dataclass(eq=False)
class ModelWriter:
    """Writes into ``rows`` of a part; with ``under``, into one case of a choice of that part."""

    flattener: AtomFlattener
    source: Any
    part: Part
    rows: list[Row]
    under: tuple[_Cases, int] | None = None

    @property
    def shapes(self) -> Shapes:
        return self.flattener.shapes

    @property
    def keeps_params(self) -> bool:
        return self.flattener.margin is not None

    def is_summand(self, node: Any) -> bool:
        structure = self.flattener.structure
        terms: list[Term] = [(1, link.surplus) for link in structure.links]
        terms += [] if structure.objective is None else [(1, structure.objective.expr)]
        return id(node) in self.once(
            ("summands", len(terms)), lambda: {id(x) for _, x in self.shapes.opened(terms, ATOM)}
        )

    def range(self, expr: Any) -> Interval:
        self.flattener.rely_on(expr, self.source)
        return self.flattener.ranges.of(expr)

    def values(self, expr: Any) -> Values:
        if (values := self.flattener.ranges.values(expr)) is not None:
            self.flattener.rely_on(expr, self.source)
        return values

    def can_switch(self, expr: Any) -> bool:
        flattener = self.flattener
        found = not flattener.needs_bounds or all(map(math.isfinite, flattener.ranges.of(expr)))
        if not found and self.keeps_params and self.is_new("warned"):
            logging.getLogger("pyomo.ulo").warning(
                f"ulo.to_gdp leaves a product in '{self.source.name}' as it is, and any others "
                f"like it. To have it rewritten, give bounds to the variables in '{expr}'."
            )
        return found

    def key(self, expr: Any, *, scaled: bool = False) -> Hashable:
        self.flattener.shared["keyed", id(expr)] = expr  # so that no id is used again
        terms, constant = self.shapes.coefficients([(1, expr)])
        weights = {id(item): weight for weight, item in terms} | {0: constant}
        if scaled and terms:
            size = max(abs(weight) for weight, _ in terms)
            weights = {k: float(f"{weight / size:.{_DIGITS}e}") for k, weight in weights.items()}
        return frozenset(weights.items())

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        shared: dict[Hashable, T] = self.flattener.shared
        if ("once", key) not in shared:
            shared["once", key] = make()
        return shared["once", key]

    def is_new(self, *key: Hashable) -> bool:
        mark = object()
        return self.flattener.shared.setdefault(("seen", key), mark) is mark

    def later(self, step: Callable[[], None]) -> None:
        self.flattener.postponed.append(step)

    def variable(
        self, lower: float = -math.inf, upper: float = math.inf, *, integer: bool = False
    ) -> Any:
        variable = self.flattener.structure.new_variable()
        if integer:
            variable.domain = Binary if (lower, upper) == (0, 1) else Integers
        if (lower, upper) != (-math.inf, math.inf):
            variable.bounds = lower, upper
        return variable

    def stand_in(
        self, key: Hashable, node: Any, *, integer: bool = False, bounded: bool = False
    ) -> Any:
        def make() -> Any:
            if not node.is_numeric_type():
                return self.variable(0, 1, integer=True)
            ends = self.range(node) if bounded or self.flattener.needs_bounds else ()
            self.flattener.ranges.origins[id(new := self.variable(*ends, integer=integer))] = node
            return new

        variable = self.once(("stand-in", key), make)
        if self.is_new("stand-in", id(variable), id(node)):
            self.flattener.structure.stand_ins.append((variable, node))
        return variable

    def affine(self, expr: Any) -> Any:
        if not self.shapes.is_affine(expr):
            expr = self.flattener.lifted(expr, self.source)
        if self.shapes.is_affine(expr):
            return expr
        return sum(factor * self._plain(item) for factor, item in self.shapes.opened([(1, expr)]))

    def named(self, expr: Any) -> Any:
        if (expr := self.affine(expr)).__class__ not in native_types and expr.is_variable_type():
            return expr
        return self._defined(expr)

    def truth(self, proposition: Any, sign: int) -> Any:
        if not self.shapes.states_atoms:
            raise StructureError(
                f"'{self.source.name}' needs a strict inequality to hold, which ulo.pieces cannot "
                "state. Solve the model as it is, or use ulo.to_gdp."
            )
        writer = self.definitions()
        return Conditions(writer, self.flattener.structure, writer.source).truth(proposition, sign)

    def at_most(self, left: Any, right: Any) -> None:
        self._add([(1, left), (-1, right)])

    def equal(self, left: Any, right: Any) -> None:
        terms: list[Term] = [(1, left), (-1, right)]
        if self._has_atoms(terms) or (self.under and self.flattener.listed):
            self._add(terms)
            self._add(negated(terms))
        else:
            self._place()[1].append(Row(terms, 0, 0, self.source, 0))

    def jump(self, left: Any, right: Any, *, strict: bool) -> None:
        flattener, flag = self.flattener, self.under[0].flags[self.under[1]] if self.under else 1
        terms, margin, scale = side_of_jump(left - right, self.shapes, flattener.ranges, strict)
        flattener.structure.jumps.append(Jump(left, right, strict, flag, margin * scale))
        if self.is_new("jump", self.key(left - right, scaled=True), strict, id(flag)):
            if margin and flattener.margin is not None:
                terms, margin = [*terms, (1, flattener.margin)], 0.0
            elif margin and flattener.ranges.of_sum(self.shapes.opened(terms))[0] >= 0:
                flattener.rely_on(left - right, self.source)
                terms, margin = [(1, 1), (0, left - right)], 0.0  # the bounds leave it no inside
            self._add(terms, margin)

    def cases(self, flags: int | list[Any]) -> Sequence[ModelWriter]:
        if isinstance(flags, int) and self.flattener.listed:
            flags = [self.variable(0, 1, integer=True) for _ in range(flags)]
            self.equal(sum(flags), 1)
        return self._writers(_Cases([None] * flags if isinstance(flags, int) else flags))

    def switch(self, flag: Any) -> Sequence[ModelWriter]:
        ((weight, binary),), _ = self.shapes.coefficients([(1, flag)])
        cases = self.once(("switch", id(binary)), partial(_Cases, [binary, 1 - binary]))
        return self._writers(cases)[:: 1 if weight > 0 else -1]

    def exclusive(self, binaries: list[Any]) -> list[tuple[Any, list[Any]]]:
        if self.keeps_params:  # it only helps a solve of ours
            return []
        sets = self.once(
            "exclusive", partial(exclusive_sets, self.flattener.structure, self.shapes)
        )
        found: dict[int, tuple[Any, list[Any]]] = {}
        for binary in binaries:
            for each in sets.get(id(binary), ()):
                found.setdefault(id(each), (each, []))[1].append(binary)
        results = []
        for each, some in (pair for pair in found.values() if len(pair[1]) > 1):
            writer, given = replace(self, source=each.source), set(map(id, some))
            others = [binary for binary in each.binaries if id(binary) not in given]
            if len(others) > 1 or not each.is_equation:
                others = [self.variable(0, 1, integer=True)]
                writer.equal(sum(some + others), 1)
            results.append((writer, some + others))
        return results

    def definitions(self) -> Any:
        """Return the writer of the rows that define the atoms of the source."""
        return self.flattener.writer(self.flattener.structure.definition_of(self.source))

    def _writers(self, cases: _Cases) -> list[ModelWriter]:
        assert self.under is None, "cases do not nest"
        return [replace(self, under=(cases, k)) for k in range(len(cases.flags))]

    def _plain(self, item: Any) -> Any:
        if self.shapes.is_affine(item):
            return item
        atom = self.shapes.atom(item)
        if atom is None or atom.curvature or self.flattener.state(atom, 1, self.source) is None:
            return self._defined(item)
        return self.flattener.equal_to(atom, self.source)

    def _defined(self, expr: Any) -> Any:
        variable = self.stand_in(key := ("named", self.key(expr)), expr)
        if self.is_new(key):
            self.definitions().equal(expr, variable)
        return variable

    def _has_atoms(self, terms: list[Term]) -> bool:
        return any(self.shapes.has_atoms(expr) for _, expr in terms)

    def _add(self, terms: list[Term], margin: float = 0.0) -> None:
        """Require that a sum is at most 0."""
        writer = self
        if self.under is not None and self.flattener.listed:
            most = self.flattener.ranges.of_sum(self.shapes.opened(terms))[1] + margin
            if most < math.inf:
                for _, expr in terms:
                    self.flattener.rely_on(expr, self.source)
                flag = self.under[0].flags[self.under[1]]
                terms, writer = [*terms, (-max(0, most), 1 - flag)], replace(self, under=None)
        part, rows = writer._place()
        row = Row(terms, None, 0, self.source, 0, margin=margin)
        if self._has_atoms(terms):
            self.flattener.constrain(row, part, rows)
        else:
            rows.append(row)

    def _place(self) -> tuple[Part, list[Row]]:
        if self.under is None:
            return self.part, self.rows
        cases, number = self.under
        if cases.options is None:
            if self.flattener.ranked:
                raise StructureError(
                    f"To rank the pieces, the variables in '{self.source.name}' need lower and "
                    "upper bounds, within which it is defined. Give them some, or leave best at 1."
                )
            cases.options = [self._option(flag) for flag in cases.flags]
            labels: list[Hashable] = list(range(len(cases.flags)))
            self.part.choices.append(Choice(self.source, labels, cases.options, is_labelled=False))
        return cases.options[number], cases.options[number].rows

    def _option(self, flag: Any) -> Part:
        if flag is None:
            return Part(self.source)
        is_own = flag.is_variable_type() and self.part is self.flattener.structure.root
        rows = [Row([(1, flag)], 1, None, self.source, 0)]
        return Part(self.source, rows=rows, indicator=flag if is_own else None)
