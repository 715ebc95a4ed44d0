"""Find a model's active components, refuse those that would be ignored, and sort its rows."""

from __future__ import annotations

import difflib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import (
    Block,
    BooleanVar,
    Constraint,
    LogicalConstraint,
    Objective,
    SOSConstraint,
    Suffix,
    Var,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    RangedExpression,
)
from pyomo.core.kernel.block import IBlock
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Port

from pyomo_ulo.errors import StructureError
from pyomo_ulo.pyomo_private import complemented, component_types
from pyomo_ulo.reading.batches import KeptAsArrays
from pyomo_ulo.reading.expressions.shapes import Shapes, variables_in
from pyomo_ulo.reading.structure import Row

#: A constraint or a ``Row`` with a batch of them, and whether a lower model may leave it out.
Stated = tuple[Any, bool]
#: Whether all of some constraints are lazy or none is; or None, if the inequalities among them are.
Mode = bool | None

#: Component types that are either read or have no bearing on the optimum.
_UNDERSTOOD = {
    Block,
    Complementarity,
    Constraint,
    Disjunct,
    Disjunction,
    LogicalConstraint,
    Port,
    SOSConstraint,
    Suffix,
}
_REMEDIES = {
    "Arc": "Apply the transformation 'network.expand_arcs' first",
    "DerivativeVar": "Apply the transformation 'dae.finite_difference' first",
    "Integral": "Apply the transformation 'dae.finite_difference' first",
    "Objective": "Move it out of the Disjunct, with a variable for the part that differs",
}


def check_model(model: Any) -> None:
    if isinstance(model, IBlock):
        raise TypeError(
            "ulo does not read pyomo.kernel models. Build the model with pyomo.environ's "
            "ConcreteModel, Var, Constraint and Objective."
        )
    if not isinstance(model, BlockData):
        raise TypeError(
            f"ulo solves a Pyomo model or one of its blocks, not a {type(model).__name__}."
        )
    if not model.parent_component().is_constructed():
        raise StructureError(
            f"Model '{model.name}' is abstract. Call create_instance() and solve the instance."
        )


def active_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        shown = ", ".join(f"'{o.name}'" for o in objectives[:4]) + ", ..." * (len(objectives) > 4)
        raise StructureError(
            f"The model has several active objectives ({shown}). Deactivate all but one."
        )
    return objectives[0] if objectives else None


def active(block: Any, ctype: type) -> list[Any]:
    """Return a block's active components of one type, without those inside its Disjuncts."""
    if ctype not in (kinds := component_types(block)) and Block not in kinds:
        return []  # as in most Disjuncts, of which there may be very many
    return list(block.component_data_objects(ctype, active=True, descend_into=Block))


def disjunctions_in(block: Any) -> list[Any]:
    return active(block, Disjunction) if block.active else []


def all_disjunctions(model: Any) -> tuple[list[Any], list[Any]]:
    """Return the Disjunctions, nested ones too, and the model with their active disjuncts.

    Anything in those blocks that would be ignored is refused.
    """
    disjunctions, blocks, listed = [], [model], {id(model)}
    for block in blocks:
        _refuse_others(block, _UNDERSTOOD | ({Objective} if block is model else set()))
        for disjunction in active(block, Disjunction):
            disjunctions.append(disjunction)
            for disjunct in disjunction.disjuncts:
                if disjunct.active and id(disjunct) not in listed:
                    listed.add(id(disjunct))
                    blocks.append(disjunct)
    for block in blocks:
        for disjunct in active(block, Disjunct):
            if id(disjunct) not in listed:
                raise StructureError(
                    f"Disjunct '{disjunct.name}' is in no active Disjunction. Add it to one; "
                    f"Disjunction(expr=[{disjunct.name}, []]) leaves it free to hold or not."
                )
    return disjunctions, blocks


def variable_uses(
    blocks: list[Any], stated: Callable[[Any], list[Stated]], among: set[int]
) -> Counter[int]:
    """Count, for some variables by their ids, the active components of the blocks that hold them.

    ``stated`` lists a block's constraints. A batch of them counts as one.
    """
    uses: Counter[int] = Counter()

    def note(variables: Iterable[Any]) -> None:
        if found := among.intersection(map(id, variables)):
            uses.update(found)

    for block in blocks:
        for item, _ in stated(block):
            in_bulk = isinstance(item, Row)
            note(item.terms[0][1].args if in_bulk else _numeric_variables(relation(item)))
        for item in active(block, LogicalConstraint) + active(block, Objective):
            note(_numeric_variables(item.expr))
        for condition in active(block, Complementarity):
            note(_numeric_variables(*complemented(condition)))
        for ordered_set in active(block, SOSConstraint):
            note(ordered_set.get_variables())
    return uses


def relation(constraint: Any) -> Any:
    """Return a constraint's expression. The members of Pyomo's matrix constraints have none."""
    if (expr := getattr(constraint, "expr", None)) is not None:
        return expr
    if constraint.equality:
        return EqualityExpression((constraint.body, constraint.upper))
    return RangedExpression((constraint.lower, constraint.body, constraint.upper), False)


def sides_of(expr: Any) -> tuple[Any, Any, Any, Any]:
    """Return a relation as ``lower <= plus - minus <= upper``, with None for what it lacks.

    These are Pyomo's own body and bounds, on which the duals' signs rest.
    """
    if (kind := expr.__class__) is RangedExpression:
        lower, body, upper = expr.args
        return lower, body, None, upper
    left, right = expr.args
    if right.__class__ in native_types or not right.is_potentially_variable():
        return right if kind is EqualityExpression else None, left, None, right
    if left.__class__ in native_types or not left.is_potentially_variable():
        return left, right, None, left if kind is EqualityExpression else None
    return 0 if kind is EqualityExpression else None, left, right, 0


def as_row(expr: Any, constraint: Any, shapes: Shapes) -> Row:
    lower, plus, minus, upper = sides_of(expr)
    if expr.__class__ is RangedExpression and (shapes.degree(lower) or shapes.degree(upper)):
        raise StructureError(
            f"Constraint '{constraint.name}' is a range with a variable bound. "
            "Write it as two inequalities."
        )
    return Row([(1, plus)] if minus is None else [(1, plus), (-1, minus)], lower, upper, constraint)


def tied_binary(boolean: Any) -> Any:
    """Return a Boolean's binary, or None. Older models tie it to a Disjunct's Boolean."""
    while boolean is not None and boolean.is_logical_type():
        boolean = boolean.get_associated_binary()
    return boolean


def _numeric_variables(*expressions: Any) -> Iterator[Any]:
    return map(tied_binary, variables_in(expressions))


def _refuse_others(model: Any, understood: set[type]) -> None:
    if {BooleanVar, Constraint, Var}.issuperset(component_types(model)):
        return
    for block in model.block_data_objects(active=True):
        for ctype in block.collect_ctypes(active=True, descend_into=False) - understood:
            if not (issubclass(ctype, ActiveComponent) or ctype.__name__ in _REMEDIES):
                continue
            for data in block.component_data_objects(ctype, active=True, descend_into=False):
                remedy = _REMEDIES.get(ctype.__name__, "State it with plain constraints")
                raise StructureError(
                    f"ulo cannot honour the {ctype.__name__} '{data.name}'. {remedy}."
                )


def constraints(model: Any, lazy: Sequence[Any] | None) -> Iterator[Stated]:
    """Yield each active constraint, and whether it may be left out of a lower model."""
    for _, members, mode in constraint_groups(model, lazy, arrays=False):
        yield from one_by_one(filter(attrgetter("active"), members), mode)


def one_by_one(members: Iterable[Any], mode: Mode) -> Iterator[Stated]:
    return ((member, not member.equality if mode is None else mode) for member in members)


def constraint_groups(
    model: Any, lazy: Sequence[Any] | None, *, arrays: bool
) -> Iterator[tuple[Any, Any, Mode]]:
    """Yield each active constraint component with its members, in lists that have one mode.

    With ``arrays``, the members that a component keeps as arrays come as one ``Bounded``.
    """
    whole: set[int] = set()
    singled_out: set[int] = set()
    for named in (c for item in lazy or () for c in _resolve(model, item)):
        if named.is_reference():
            singled_out.update(map(id, named.values()))
        else:
            (whole if named.parent_component() is named else singled_out).add(id(named))
    found = [
        (component, repeated or component.is_indexed())
        for block in model.block_data_objects(active=True)
        for repeated in [_in_indexed_block(block, model)]
        for component in block.component_objects(Constraint, active=True, descend_into=False)
    ]
    seen = {id(component) for component, _ in found}
    for component, repeated in found:
        mode = None if lazy is None and repeated else id(component) in whole
        members = component.values()
        if arrays and isinstance(component, KeptAsArrays):
            rows, members = component.active_rows(singled_out)
            yield component, rows, mode
        elif component.is_reference():  # it may show the same constraint a second time
            # A matrix constraint counts as a reference too, and its members are its own.
            seen.remove(id(component))
            unique = {id(c): c for c in members if id(c.parent_component()) not in seen}
            members = [c for key, c in unique.items() if key not in seen]
            seen.update(unique, [id(component)])
        if mode or not singled_out:
            yield component, list(members), mode
        else:
            for chosen, run in groupby(members, lambda member: id(member) in singled_out):
                yield component, list(run), chosen


def _in_indexed_block(block: Any, model: Any) -> bool:
    while block is not model and block is not None:
        if block.parent_component().is_indexed():
            return True
        block = block.parent_block()
    return False


def _resolve(model: Any, item: Any) -> list[Any]:
    """Return the constraints, single or indexed, that an entry of the option ``lazy`` names."""
    found = item
    if isinstance(item, str):
        try:
            found = model.find_component(item)
            if found is None:
                found = model.model().find_component(item)
        # What Pyomo's parser raises for a malformed name.
        except (AssertionError, OSError, ValueError):
            found = None
    ctype = getattr(found, "ctype", None)
    if ctype not in (Constraint, Block) or found.model() is not model.model():
        name = item if isinstance(item, str) else getattr(item, "name", repr(item))
        names = [c.name for c in model.component_objects(Constraint)]
        nearest = difflib.get_close_matches(name, names, n=1, cutoff=0)
        hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
        raise ValueError(f"Option 'lazy' names '{name}', which is no constraint here.{hint}")
    if ctype is Constraint:
        return [found]
    blocks = found.values() if found.is_indexed() else [found]
    return [c for block in blocks for c in block.component_objects(Constraint)]
