"""The recogniser: from a Pyomo model, raw or transformed, to its ``Structure``.

It reads the model and never changes or clones it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import Any as AnyIndex
from pyomo.core import Binary, Block, LogicalConstraint, SOSConstraint, Var
from pyomo.core.expr.numeric_expr import LinearExpression
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
)

from pyomo_ulo.budget import Budget
from pyomo_ulo.errors import StructureError
from pyomo_ulo.reading import components
from pyomo_ulo.reading.bulk import BulkReader
from pyomo_ulo.reading.changes import Digests
from pyomo_ulo.reading.components import Stated
from pyomo_ulo.reading.disjunctions import DisjunctionReader
from pyomo_ulo.reading.kinks import KinkRemover
from pyomo_ulo.reading.lifting import Lifter
from pyomo_ulo.reading.links import Linker
from pyomo_ulo.reading.logic import Logic
from pyomo_ulo.reading.numbers import INFINITE, number
from pyomo_ulo.reading.ordered_sets import add_ordered_set
from pyomo_ulo.reading.shapes import CONSTANT, EXTREMUM, KINKED, Shapes
from pyomo_ulo.reading.structure import Part, Row, Structure, counted, negated

#: One row of every epigraph is active, so with few rows there is nothing to leave out.
_FEW_BRANCHES = 8


def recognise(
    model: Any,
    *,
    lazy: Sequence[Any] | None = None,
    max_pieces: float = math.inf,
    shapes: Shapes | None = None,
    budget: Budget | None = None,
    new_variable: Callable[[], Any] | None = None,
    every_disjunct: bool = False,
    digests: Digests | None = None,
    ranked: bool = False,
    kept: Sequence[Any] = (),
) -> Structure:
    """Return the structure of a model or block, or raise ``StructureError``.

    A transformation gives ``new_variable``, which makes its epigraph variables. No variable
    of the model is then substituted out, and nothing is read as a batch. With ``every_disjunct``,
    those that the indicators rule out are read too. ``digests`` spares the reading of what is
    unchanged since the last call with them. ``ranked`` says that every piece's own optimum counts.
    ``kept`` are variables that constraints yet unseen may use.
    """
    components.check_model(model)
    budget = budget or Budget()
    bulk = BulkReader(budget, digests) if new_variable is None else None
    recogniser = _Recogniser(
        model, shapes or Shapes(), budget, new_variable, bulk, kept, ranked=ranked
    )
    return recogniser.run(lazy, max_pieces, every_disjunct=every_disjunct)


def transformed_block(model: Any) -> Any:
    """Return the block that ``ulo.pieces`` added to the model, or None."""
    block = model.component("ulo")
    ours = block is not None and block.ctype is Block and hasattr(block, "_stands_for")
    return block if ours else None


class _Recogniser:
    def __init__(
        self,
        model: Any,
        shapes: Shapes,
        budget: Budget,
        new_variable: Callable[[], Any] | None,
        bulk: BulkReader | None,
        kept: Sequence[Any],
        *,
        ranked: bool,
    ) -> None:
        self._model = model
        self._ranked = ranked
        self._shapes = shapes
        self._budget = budget
        self._substitute = new_variable is None
        self._block = transformed_block(model)
        existing = {}
        if self._block is not None and self._block.active:
            # An epigraph that is already in the model is used, as long as it is whole.
            for node, sign, variable, rows in self._block._stands_for:
                if not variable.fixed and all(row.active for row in rows):
                    existing[id(node), sign] = variable
        self._make_variable = new_variable or self._free_variable
        lifter = Lifter(shapes, self._define)
        self._remover = KinkRemover(shapes, self._new_variable, existing, budget, bulk, lifter)
        self._list = components.constraints if bulk is None else bulk.constraints
        self._listed: dict[int, list[Stated]] = {}
        self._disjunctions, blocks = components.all_disjunctions(model)
        self._uses = cache(
            lambda: components.variable_uses(blocks, self._stated) + Counter(map(id, kept))
        )
        objective = components.active_objective(model)
        sense = 1 if objective is None or objective.is_minimizing() else -1
        self._structure = Structure(objective, sense, Part(objective), kept=list(kept))

    def run(
        self, lazy: Sequence[Any] | None, max_pieces: float, *, every_disjunct: bool
    ) -> Structure:
        structure, root, remover = self._structure, self._structure.root, self._remover
        if structure.objective is not None:
            remover.fill(root, [(structure.sense, structure.objective.expr)], is_root=True)
        remover.finish()
        self._check_size(max_pieces)  # now, so that a refusal need not wait for the rows

        if lazy is None and self._block is not None and self._block._lazy_was_given:
            lazy = self._block.lazy
        nonconvex: list[tuple[list[Row], list[Row]]] = []
        relaxable: set[int] = set()
        for place, (constraint, is_lazy) in enumerate(self._stated(self._model, lazy)):
            if not place % 256:
                self._budget.check()
            rows = structure.lazy if is_lazy else structure.basic
            if isinstance(constraint, Row):
                rows.append(constraint)
            elif sides := self._add_if_smooth(components.relation(constraint), constraint, rows):
                relaxable.update([id(constraint)] if is_lazy else [])
                kinks = [k for side in sides for k in remover.separate(side.terms, constraint)[1]]
                if concave := remover.choices_among(kinks):
                    remover.foresee(concave)
                    nonconvex.append((sides, rows))
                    continue
                for side in sides:
                    remover.constrain(side, root, rows)
        # The order of the root's choices is that of the labels.
        if self._disjunctions:
            reader = DisjunctionReader(
                structure,
                self._disjunctions,
                self._uses(),
                self._fill,
                every_disjunct=every_disjunct,
            )
            for disjunction in components.disjunctions_in(self._model):
                reader.add(disjunction, root)
        self._add_nonconvex(nonconvex)
        self._add_discrete(self._model, root, structure.basic)
        self._finish_epigraphs(relaxable, any_lazy=lazy is None or len(lazy) > 0)
        self._check_size(max_pieces)
        return structure

    def _stated(self, block: Any, lazy: Sequence[Any] | None = None) -> list[Stated]:
        """Return a block's constraints. Only the first call for a block heeds ``lazy``."""
        if id(block) not in self._listed:
            self._listed[id(block)] = list(self._list(block, lazy))
        return self._listed[id(block)]

    def _add_nonconvex(self, constraints: list[tuple[list[Row], list[Row]]]) -> None:
        """Add constraints that hold a choice, each given by its sides and where its rows go."""
        linker = None
        if constraints and self._substitute:
            linker = Linker(
                self._structure, self._shapes, self._remover, self._uses, ranked=self._ranked
            )
        for sides, rows in constraints:
            self._budget.check()
            if linker is None or not linker.substitute(sides):
                for side in sides:
                    self._remover.constrain(side, self._structure.root, rows)

    def _fill(self, disjunct: Any, part: Part) -> None:
        self._budget.check()
        for constraint, _ in self._stated(disjunct):
            if isinstance(constraint, Row):
                part.rows.append(constraint)
            else:
                self._add_relation(components.relation(constraint), constraint, part, part.rows)
        self._add_discrete(disjunct, part, part.rows)

    def _add_discrete(self, block: Any, part: Part, rows: list[Row]) -> None:
        structure = self._structure
        for constraint in components.active(block, SOSConstraint):
            self._budget.check()
            structure.rewritten.append(constraint)
            add_ordered_set(constraint, part, structure, self._new_variable, self._budget)
        for constraint in components.active(block, LogicalConstraint):
            self._budget.check()
            structure.rewritten.append(constraint)
            new_binary = partial(self._new_variable, Binary)
            Logic(
                structure, self._shapes, constraint, part, rows, new_binary, self._add_relation
            ).translate()

    def _add_relation(self, relation: Any, source: Any, part: Part, rows: list[Row]) -> None:
        for side in self._add_if_smooth(relation, source, rows):
            self._remover.constrain(side, part, rows)

    def _define(self, node: Any, source: Any) -> Any:
        structure, variable, equation = (
            self._structure,
            self._new_variable(),
            next(self._structure.equations),
        )
        structure.lifted.append((source, node, variable))
        for sign in (1, -1):
            row = Row([(sign, node), (-sign, variable)], None, 0, source, 0, side=sign * equation)
            self._remover.constrain_later(row, structure.root, structure.basic)
        return variable

    def _finish_epigraphs(self, relaxable: set[int], *, any_lazy: bool) -> None:
        """``relaxable`` has the ids of the lazy constraints with kinks."""
        structure = self._structure
        structure.epigraphs = self._remover.finish()
        for epigraph in structure.epigraphs:
            rows = epigraph.rows
            many = len(rows) > _FEW_BRANCHES or sum(row.count for row in rows) > _FEW_BRANCHES
            slack = many or (bool(rows) and id(rows[0].source) in relaxable)
            epigraph.lazy = any_lazy and slack
        if concave := [epigraph for epigraph in structure.epigraphs if epigraph.choice]:
            owner = structure.place_epigraphs()[0]
            for epigraph in concave:
                assert epigraph.choice is not None
                owner[epigraph].choices.append(epigraph.choice)

    def _free_variable(self) -> Any:
        structure = self._structure
        if structure.auxiliary_component is None:
            structure.auxiliary_component = Var(AnyIndex, dense=False, name="epigraph")
            structure.auxiliary_component.construct()
        return structure.auxiliary_component[len(structure.auxiliary)]

    def _new_variable(self, domain: Any = None) -> Any:
        variable = self._make_variable()
        if domain is not None:
            variable.domain = domain
        self._structure.auxiliary.append(variable)
        return variable

    def _add_if_smooth(self, relation: Any, source: Any, rows: list[Row]) -> list[Row]:
        """Append a smooth relation to ``rows``; of any other, return its sides as ``<=``."""
        row = self._row(relation, source)
        for _, expr in row.terms:
            if expr.__class__ is not LinearExpression and self._shapes.of(expr) & (
                KINKED | EXTREMUM
            ):
                break
        else:
            rows.append(row)
            return []
        if all(self._shapes.degree(expr) == CONSTANT for _, expr in row.terms):
            rows.append(row)
            return []
        self._structure.rewritten.append(source)
        sides, side = [], next(self._structure.equations) if row.lower is row.upper else 0
        if row.upper is not None and not number(row.upper) >= INFINITE:
            sides.append(Row(row.terms, None, row.upper, source, side=side))
        if row.lower is not None and not number(row.lower) <= -INFINITE:
            sides.append(Row(negated(row.terms), None, -row.lower, source, -1, side=-side))
        return sides

    def _row(self, expr: Any, constraint: Any) -> Row:
        """State a constraint with Pyomo's own body and bounds, on which the duals' signs rest."""
        if expr.__class__ is RangedExpression:
            lower, body, upper = expr.args
            if self._shapes.degree(lower) or self._shapes.degree(upper):
                raise StructureError(
                    f"Constraint '{constraint.name}' is a range with a variable bound. "
                    "Write it as two inequalities."
                )
            return Row([(1, body)], lower, upper, constraint)
        if expr.__class__ not in (InequalityExpression, EqualityExpression):
            lower, body, upper = constraint.to_bounded_expression()
            return Row([(1, 0 if body is None else body)], lower, upper, constraint)
        left, right = expr.args
        equality = expr.__class__ is EqualityExpression
        if right.__class__ in native_types or not right.is_potentially_variable():
            return Row([(1, left)], right if equality else None, right, constraint)
        if left.__class__ in native_types or not left.is_potentially_variable():
            return Row([(1, right)], left, left if equality else None, constraint)
        return Row([(1, left), (-1, right)], 0 if equality else None, 0, constraint)

    def _check_size(self, max_pieces: float) -> None:
        choices = self._structure.root.choices
        if len(choices) <= 1 and not any(p.choices for c in choices for p in c.options):
            return  # a plain minimum is already as large as it will get
        if max_pieces < math.inf and (pieces := self._structure.count_pieces()) > max_pieces:
            raise StructureError(
                f"{too_many(self._structure, pieces, max_pieces)} Raise max_pieces; or leave "
                "max_pieces and algorithm at their defaults, and ulo will not list the pieces."
            )


def too_many(structure: Structure, pieces: int, max_pieces: float) -> str:
    first = structure.root.choices[0].source
    others = any(choice.source is not first for choice in structure.root.choices)
    return (
        f"The choices in '{first.name}'{' and elsewhere' if others else ''} expand to "
        f"{counted(pieces)} pieces, more than max_pieces={max_pieces}."
    )
