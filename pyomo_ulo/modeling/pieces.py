"""The transformation ``ulo.pieces``: the recognised structure, as components of the model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.core import (
    Block,
    Constraint,
    ConstraintList,
    Objective,
    Set,
    VarList,
    maximize,
    minimize,
)
from pyomo.core.base.expression import Expression

from pyomo_ulo.errors import StructureError
from pyomo_ulo.modeling.rewriting import add_rows, restate_rows
from pyomo_ulo.reading.components import check_model, constraints
from pyomo_ulo.reading.expressions.shapes import Shapes
from pyomo_ulo.reading.recognising.recogniser import recognise, transformed_block
from pyomo_ulo.reading.structure import Structure, total


def state_pieces(model: Any, lazy: Sequence[Any] | None, max_pieces: int) -> None:
    """Adds the block ``model.ulo``, whose members docs/modelling.md lists.

    The objective stays as it is, so the model means what it meant. A second application
    changes nothing.
    """
    check_model(model)
    if transformed_block(model) is not None:
        return
    if hasattr(model, "ulo"):
        raise StructureError(
            f"'{model.name}' already has a member 'ulo', which ulo.pieces needs. Rename it."
        )
    # The block is attached last, so an error leaves the model as it was.
    block = Block(concrete=True)
    block.epigraph = VarList()
    shapes = Shapes(states_atoms=False)
    structure = recognise(
        model, lazy=lazy, max_pieces=max_pieces, shapes=shapes, variables=block.epigraph
    )
    _add_pieces(block, structure)
    relaxable = [c for c, is_lazy in constraints(model, lazy) if is_lazy]
    block.epigraph_rows = ConstraintList()
    block._stands_for = []
    # A variable that stands for a minimum is defined only in the pieces' own rows. Whatever
    # may rest on one leaves the model's meaning to the original constraints.
    complete = not (structure.lifted or any(epigraph.choice for epigraph in structure.epigraphs))
    for epigraph in structure.epigraphs:
        rows = add_rows(block.epigraph_rows, epigraph.rows)
        relaxable += rows if epigraph.lazy else []
        if complete:
            block._stands_for.append((epigraph.node, epigraph.sign, epigraph.variable, rows))
    restate_rows(block, structure)
    if complete:
        _deactivate_restated(structure)
    relaxable = [c for c in relaxable if c.active] + list(block.rows.values())
    block.lazy = _whole_components(relaxable)
    block._lazy_was_given = lazy is not None
    model.ulo = block


def _deactivate_restated(structure: Structure) -> None:
    """Deactivate the constraints that the rows of all pieces now state in full."""
    stated = {id(row.source) for row in (*structure.lazy, *structure.basic)}
    stated -= {id(choice.source) for choice in structure.root.choices}
    for constraint in structure.rewritten:
        if constraint.ctype is Constraint and id(constraint) in stated:
            constraint.deactivate()


def _add_pieces(block: Any, structure: Structure) -> None:
    sense, pieces = structure.sense, dict(structure.pieces())
    block.shared = Expression(expr=sense * total(structure.root.terms))
    direction = minimize if sense > 0 else maximize
    if not structure.root.choices:
        block.piece = Objective(expr=block.shared, sense=direction)
    else:
        block.labels = Set(initialize=list(pieces), dimen=None)
        block.piece = Objective(block.labels, sense=direction)
        sums = {part: sense * total(part.terms) for part in structure.parts()[1:]}
        for label, parts in pieces.items():
            block.piece[label] = block.shared + sum(sums[part] for part in parts)
            block.piece[label].sense = direction
        if any(part.rows for part in sums):
            block.own = Block(block.labels)
            for label, parts in pieces.items():
                block.own[label].rows = ConstraintList()
                add_rows(block.own[label].rows, [row for part in parts for row in part.rows])
            block.own.deactivate()
    block.piece.deactivate()


def _whole_components(members: list[Any]) -> list[Any]:
    """Name an indexed constraint once where all of its active members are listed."""
    groups: dict[int, list[Any]] = {}
    for member in members:
        groups.setdefault(id(member.parent_component()), []).append(member)
    result = []
    for group in groups.values():
        component = group[0].parent_component()
        whole = len(group) == sum(member.active for member in component.values())
        result += [component] if whole else group
    return result
