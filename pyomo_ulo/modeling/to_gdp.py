"""The transformation ``ulo.to_gdp``: each choice as a Disjunction, for big-M or hull."""

from __future__ import annotations

import math
from graphlib import TopologicalSorter
from numbers import Real
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, ConstraintList, LogicalConstraint, VarList
from pyomo.core.expr.visitor import replace_expressions
from pyomo.gdp import Disjunct, Disjunction

from pyomo_ulo.atoms.extremum import Extremum
from pyomo_ulo.errors import StructureError
from pyomo_ulo.modeling.rewriting import add_rows, restate_rows
from pyomo_ulo.reading.components import check_model
from pyomo_ulo.reading.expressions.numbers import number
from pyomo_ulo.reading.expressions.ranges import StatedRanges
from pyomo_ulo.reading.expressions.shapes import Shapes
from pyomo_ulo.reading.recognising.recogniser import recognise, transformed_block
from pyomo_ulo.reading.structure import Choice, Part, Structure, total


def rewrite_as_gdp(model: Any, margin: float) -> None:
    """Adds the block ``model.ulo_gdp``, and rewrites the objective and constraints in terms of it.

    Sums of minima are not expanded, so there is no limit on the number of pieces. New
    variables get the bounds that interval arithmetic gives at the Params' current values.
    A strict inequality must hold by ``margin``.
    """
    check_model(model)
    if not (isinstance(margin, Real) and 0 <= margin < math.inf):
        raise ValueError(f"'margin' of ulo.to_gdp must be a number of at least 0, not {margin!r}.")
    if transformed_block(model) is not None:
        raise StructureError(
            f"'{model.name}' was transformed by ulo.pieces. Apply ulo.to_gdp to the original."
        )
    block = Block(concrete=True)
    block.epigraph, block.least = VarList(), VarList()
    shapes = Shapes(states_optional=True)
    structure = recognise(model, shapes=shapes, variables=block.epigraph, margin=margin)
    block.epigraph_rows = ConstraintList()
    ranges = StatedRanges(shapes)
    for _, node, variable in structure.lifted:
        variable.bounds = ranges.of(node)
    _remove_idle_extrema(structure, shapes)
    ranges = StatedRanges(shapes)
    for epigraph in structure.epigraphs:
        epigraph.variable.bounds = ranges.of_sum([(epigraph.sign, epigraph.node)])
        add_rows(block.epigraph_rows, epigraph.rows)
    writer = _ChoiceWriter(block, structure, shapes)
    objective = writer.write_minima()
    restate_rows(block, structure)
    model.add_component(unique_component_name(model, "ulo_gdp"), block)
    writer.write_conditions()
    if structure.objective is not None:
        structure.objective.set_value(structure.sense * objective)
    for constraint in structure.rewritten:
        constraint.deactivate()
    # Pyomo's transformations read all members of an active LogicalConstraint.
    for whole in ComponentSet(each.parent_component() for each in structure.rewritten):
        if whole.ctype is LogicalConstraint and not any(each.active for each in whole.values()):
            whole.deactivate()
    for boolean, binary in structure.booleans.values():
        if boolean.get_associated_binary() is None:
            boolean.associate_binary_var(binary)


def _remove_idle_extrema(structure: Structure, shapes: Shapes) -> None:
    """Those of fixed variables and those with no weight are left, and Pyomo cannot bound them."""
    parts, restated = structure.parts(), structure.restated()
    rows = [row for part in parts for row in part.rows]
    rows += [row for epigraph in structure.epigraphs for row in epigraph.rows]
    rows += [row for row in structure.lazy + structure.basic if id(row.source) in restated]
    for terms in (*(part.terms for part in parts), *(row.terms for row in rows)):
        terms[:] = [(_by_abs(factor, shapes), _by_abs(expr, shapes)) for factor, expr in terms]


def _by_abs(expr: Any, shapes: Shapes) -> Any:
    def folded(members: list[Any], sign: int) -> Any:
        if not (half := len(members) // 2):
            return _by_abs(members[0], shapes)
        first, second = folded(members[:half], sign), folded(members[half:], sign)
        return (first + second + sign * abs(first - second)) / 2

    forms = {
        id(atom.node): folded([member for _, member in atom.branches()], atom.curvature)
        if isinstance(atom, Extremum)
        else number(atom.node)
        if shapes.is_constant(atom.node)
        else 0
        for atom in shapes.unknown_atoms(expr)
    }
    return replace_expressions(expr, forms) if forms else expr


class _ChoiceWriter:
    """Writes the choices of a structure as Disjunctions."""

    def __init__(self, block: Any, structure: Structure, shapes: Shapes) -> None:
        self._ranges = StatedRanges(shapes)
        self._block = block
        self._structure = structure
        self._rewritten = structure.restated()
        self._least: dict[Choice, Any] = {}
        self._written: set[Choice] = set()

    def write_minima(self) -> Any:
        """Give each minimum that has a value a variable and a Disjunction; return the objective.

        A nested one gets a Disjunction of its own beside the others: its variable matters
        only where the outer choice selects it.
        """
        structure, block = self._structure, self._block
        held = {c: None for part in structure.parts() for c in part.choices if c.in_objective}
        inner = {c: [n for o in c.options for n in o.choices if n.in_objective] for c in held}
        order = list(TopologicalSorter(inner).static_order())
        order += [e.choice for e in structure.epigraphs if e.choice is not None]
        block.option = Disjunct(
            [(k, j) for k, c in enumerate(order) for j in range(len(c.options))]
        )
        block.choice = Disjunction(range(len(order)))
        for k, choice in enumerate(order):
            values = [self._value(part) for part in choice.options]
            if choice.in_objective:
                self._least[choice] = block.least.add()
                lows, highs = zip(*map(self._ranges.of, values), strict=True)
                self._least[choice].bounds = min(lows), min(highs)
            for j, part in enumerate(choice.options):
                rows = block.option[k, j].rows = ConstraintList()
                add_rows(rows, part.rows)
                if choice.in_objective:
                    rows.add(values[j] <= self._least[choice])
            block.choice[k] = [block.option[k, j] for j in range(len(choice.options))]
        self._written.update(order)
        return self._value(structure.root)

    def write_conditions(self) -> None:
        """Write the choices between constraints.

        None is nested in another, since ``gdp.bigm`` tightens a nested row that always holds.
        """
        # Each part comes with its block, and with the indicators that are 1 where it holds.
        pending: list[tuple[Part, Any, list[Any]]] = [(self._structure.root, self._block, [])]
        for part, target, guards in pending:
            if rows := [row for row in part.rows if id(row.source) in self._rewritten]:
                target = self._options(1, guards)[0] if len(guards) > 1 else target
                add_rows(_add(target, "ulo_rows", ConstraintList()), rows)
            for choice in part.choices:
                if choice.source.ctype in (Disjunction, Disjunct):
                    theirs = [(o, o.source) for o in choice.options if o.source.ctype is Disjunct]
                    pending += [(o, d, [*guards, d.binary_indicator_var]) for o, d in theirs]
                elif choice not in self._written:
                    ours = zip(
                        choice.options, self._options(len(choice.options), guards), strict=True
                    )
                    pending += [(o, d, [d.binary_indicator_var]) for o, d in ours]

    def _options(self, count: int, guards: list[Any]) -> list[Any]:
        """Return so many new Disjuncts, of which one must hold wherever all guards are 1."""
        options = _add(self._block, "ulo_option", Disjunct(range(count + bool(guards))))
        _add(self._block, "ulo_choice", Disjunction(expr=list(options.values())))
        if guards:
            options[count].idle = Constraint(expr=sum(guards) <= len(guards) - 1)
        return [options[k] for k in range(count)]

    def _value(self, part: Part) -> Any:
        return total(part.terms) + sum(self._least.get(choice, 0) for choice in part.choices)


def _add(block: Any, name: str, component: Any) -> Any:
    count = len(block.component_map())
    block.add_component(unique_component_name(block, f"{name}_{count}"), component)
    return component
