"""The recogniser: from a Pyomo model, raw or transformed, to its ``Structure``.

It reads the model and never changes or clones it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from pyomo.core import Block, LogicalConstraint, SOSConstraint, VarList
from pyomo.core.expr.numeric_expr import LinearExpression
from pyomo.mpec import Complementarity

from pyomo_ulo.budget import Budget
from pyomo_ulo.errors import StructureError
from pyomo_ulo.reading import components
from pyomo_ulo.reading.components import Stated
from pyomo_ulo.reading.expressions.domains import is_undefined
from pyomo_ulo.reading.expressions.numbers import INFINITE, number
from pyomo_ulo.reading.expressions.shapes import ATOM, Shapes
from pyomo_ulo.reading.in_bulk.bulk import BulkReader
from pyomo_ulo.reading.in_bulk.digests import Digests
from pyomo_ulo.reading.recognising.complementarity import add_complementarity, add_signed_product
from pyomo_ulo.reading.recognising.disjunctions import DisjunctionReader
from pyomo_ulo.reading.recognising.flattener import AtomFlattener
from pyomo_ulo.reading.recognising.kinks import KinkRemover, Separated
from pyomo_ulo.reading.recognising.links import Linker
from pyomo_ulo.reading.recognising.logic import Rule
from pyomo_ulo.reading.recognising.ordered_sets import add_ordered_set
from pyomo_ulo.reading.recognising.writer import ModelWriter
from pyomo_ulo.reading.structure import Part, Row, Structure, counted, negated

#: One row of every epigraph is active, so with few rows there is nothing to leave out.
_FEW_BRANCHES = 8


def recognise(model: Any, **options: Any) -> Structure:
    """Return the structure of a model or block, or raise ``StructureError``.

    The options are the fields of ``_Recogniser``.
    """
    components.check_model(model)
    return _Recogniser(model, **options).run()


def transformed_block(model: Any) -> Any:
    """Return the block that ``ulo.pieces`` added to the model, or None."""
    block = model.component("ulo")
    ours = block is not None and block.ctype is Block and hasattr(block, "_stands_for")
    return block if ours else None


@dataclass(eq=False)
class _Recogniser:
    """One reading of a model."""

    model: Any
    shapes: Shapes = field(default_factory=Shapes)
    budget: Budget = field(default_factory=Budget)
    lazy: Sequence[Any] | None = None
    max_pieces: float = math.inf
    #: Spares the reading of what is unchanged since the last reading with them.
    digests: Digests | None = None
    #: Whether the pieces are listed on request, and whether every piece's own optimum counts.
    listed: bool = False
    ranked: bool = False
    #: Variables that constraints yet unseen may use.
    kept: Sequence[Any] = ()
    #: The ``VarList`` of a transformation. None of the model's variables is then substituted out,
    #: and nothing is read as a batch.
    variables: Any = None
    #: For ``ulo.to_gdp``: by how much strict inequalities are to hold, in the place of their
    #: closure. The disjuncts that the indicators rule out are then read too.
    margin: float | None = None

    def __post_init__(self) -> None:
        model, block = self.model, transformed_block(self.model)
        existing = {}
        if block is not None and block.active:
            # An epigraph that is already in the model is used, as long as it is whole.
            for node, sign, variable, rows in block._stands_for:
                if not variable.fixed and all(row.active for row in rows):
                    existing[id(node), sign] = variable
        if self.lazy is None and block is not None and block._lazy_was_given:
            self.lazy = block.lazy
        self._disjunctions, self._blocks = components.all_disjunctions(model)
        objective = components.active_objective(model)
        sense = 1 if objective is None or objective.is_minimizing() else -1
        self._solves, variables = self.variables is None, self.variables
        if self._solves:
            (variables := VarList(name="epigraph", starting_index=0)).construct()
        self._structure = Structure(objective, sense, Part(objective), variables, list(self.kept))
        self._flattener = AtomFlattener(
            self._structure,
            self.shapes,
            lambda *place: self._remover.constrain_later(*place),
            lambda source: self._writer(source, self._structure.root, self._structure.basic),
            self.listed or self.ranked,
            self.ranked,
            self.margin,
        )
        bulk = BulkReader(self.budget, self.digests) if self._solves else None
        self._remover: KinkRemover = KinkRemover(self._flattener, existing, self.budget, bulk)
        self._list = components.constraints if bulk is None else bulk.constraints
        self._constraints: dict[int, list[Stated]] = {}
        self._uses = partial(components.variable_uses, self._blocks, self._stated)

    def run(self) -> Structure:
        structure, root, remover = self._structure, self._structure.root, self._remover
        if structure.objective is not None:
            remover.fill(root, [(structure.sense, structure.objective.expr)], is_root=True)
        remover.finish()
        self._check_size()  # now, so that a refusal need not wait for the rows

        nonconvex: list[tuple[list[Row], list[Separated], list[Row]]] = []
        relaxable: set[int] = set()
        for place, (constraint, is_lazy) in enumerate(self._stated(self.model)):
            if not place % 256:
                self.budget.check()
            rows = structure.lazy if is_lazy else structure.basic
            if isinstance(constraint, Row):
                rows.append(constraint)
            elif sides := self._add_if_smooth(
                components.relation(constraint), constraint, root, rows
            ):
                atoms = (self.shapes.atom(x) for _, x in self.shapes.opened(sides[0].terms, ATOM))
                if any(atom and atom.is_linked for atom in atoms) and self._substituted(sides):
                    continue
                relaxable.update([id(constraint)] if is_lazy else [])
                separated = list(map(remover.varying, sides))
                if concave := [k for _, kinks in separated for k in kinks if not k.is_convex]:
                    remover.foresee(concave)
                    nonconvex.append((sides, separated, rows))
                    continue
                for side, each in zip(sides, separated, strict=True):
                    remover.constrain(side, root, rows, each)
        # The order of the root's choices is that of the labels.
        reader = DisjunctionReader(
            structure, self._disjunctions, self._uses, self._fill, self.margin is not None
        )
        for disjunction in components.disjunctions_in(self.model) if self._disjunctions else ():
            reader.add(disjunction, root)
        for sides, separated, rows in nonconvex:
            self.budget.check()
            if not self._substituted(sides):
                for side, each in zip(sides, separated, strict=True):
                    remover.constrain(side, root, rows, each)
        self._add_discrete(self.model, root, structure.basic)
        remover.finish()
        while self._flattener.postponed:
            self._flattener.postponed.popleft()()
        self._finish_epigraphs(relaxable, any_lazy=self.lazy is None or len(self.lazy) > 0)
        self._check_size()
        return structure

    def _stated(self, block: Any) -> list[Stated]:
        if id(block) not in self._constraints:
            lazy = self.lazy if block is self.model else None
            self._constraints[id(block)] = list(self._list(block, lazy))
        return self._constraints[id(block)]

    def _writer(self, source: Any, part: Part, rows: list[Row]) -> ModelWriter:
        return ModelWriter(self._flattener, source, part, rows)

    @cached_property
    def _linker(self) -> Linker:
        return Linker(self._structure, self.shapes, self._uses, self.ranked)

    def _substituted(self, sides: list[Row]) -> bool:
        if terms := self._linker.substituted(sides) if self._solves else []:
            self._remover.fill(self._structure.root, terms)
        return bool(terms)

    def _fill(self, disjunct: Any, part: Part) -> None:
        self.budget.check()
        for constraint, _ in self._stated(disjunct):
            if isinstance(constraint, Row):
                part.rows.append(constraint)
            else:
                self._add_relation(components.relation(constraint), constraint, part, part.rows)
        self._add_discrete(disjunct, part, part.rows)

    def _add_discrete(self, block: Any, part: Part, rows: list[Row]) -> None:
        structure = self._structure
        for constraint in components.active(block, SOSConstraint):
            self.budget.check()
            structure.rewritten.append(constraint)
            add_ordered_set(constraint, part, structure, self.budget)
        for constraint in components.active(block, LogicalConstraint):
            self.budget.check()
            structure.rewritten.append(constraint)
            rule = Rule(self._writer(constraint, part, rows), structure, constraint)
            rule.add(part, rows, self._add_relation)
        for condition in components.active(block, Complementarity) * self.shapes.states_atoms:
            self.budget.check()
            structure.rewritten.append(condition)
            writer = self._writer(condition, part, rows)
            add_complementarity(condition, writer, writer.definitions())

    def _add_relation(self, relation: Any, source: Any, part: Part, rows: list[Row]) -> None:
        is_optional = part is not self._structure.root and self._solves
        if is_optional and is_undefined(relation, self.shapes):
            # It rules out its option, as it would if bounds held the variables at those values.
            rows.append(Row(self._flattener.weightless(relation, source), 1, None, source, 0))
            return
        for side in self._add_if_smooth(relation, source, part, rows):
            self._remover.constrain(side, part, rows)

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

    def _add_if_smooth(self, relation: Any, source: Any, part: Part, rows: list[Row]) -> list[Row]:
        """Add a relation that holds no atom; of any other, return its sides as ``<=``."""
        row, shapes = components.as_row(relation, source, self.shapes), self.shapes
        expressions = [expr for _, expr in row.terms if expr.__class__ is not LinearExpression]
        if not any(map(shapes.has_atoms, expressions)) or all(
            shapes.is_constant(expr) for _, expr in row.terms
        ):
            rows.append(row)
            return []
        self._structure.rewritten.append(source)
        writer = self._writer(source, part, rows)
        if shapes.states_optional and add_signed_product(row, writer, shapes):
            self._structure.has_optional_atoms = True
            return []
        sides, side = [], next(self._structure.equations) if row.lower is row.upper else 0
        if row.upper is not None and not number(row.upper) >= INFINITE:
            sides.append(Row(row.terms, None, row.upper, source, side=side))
        if row.lower is not None and not number(row.lower) <= -INFINITE:
            sides.append(Row(negated(row.terms), None, -row.lower, source, -1, side=-side))
        return sides

    def _check_size(self) -> None:
        max_pieces = self.max_pieces
        choices = [choice for choice in self._structure.root.choices if choice.is_labelled]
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
