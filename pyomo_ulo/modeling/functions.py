"""``minimum``, ``maximum`` and ``norm``: what a modeller writes."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any

from pyomo.common.numeric_types import check_if_numeric_type, native_numeric_types
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.reference import Reference
from pyomo.core.expr import sqrt
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression, NumericValue

from pyomo_ulo.errors import StructureError
from pyomo_ulo.modeling.affine import AffineArray
from pyomo_ulo.modeling.labels import require_distinct
from pyomo_ulo.pyomo_private import OwnOperation


class _Labelled:
    """Keeps the labels when Pyomo rebuilds the node, as ``replace_expressions`` does."""

    __slots__ = ()
    labels: Sequence[Hashable]

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return _labelled(type(self), self.labels, args)


class Minimum(_Labelled, MinExpression):
    """What ``minimum`` returns: Pyomo's node, with the labels of its members."""

    __slots__ = ("labels",)


class Maximum(_Labelled, MaxExpression):
    """What ``maximum`` returns: Pyomo's node, with the labels of its members."""

    __slots__ = ("labels",)


class _OfBatch(OwnOperation):
    """A minimum or maximum whose one argument is a ``Batch`` of all its members."""

    __slots__ = ()
    labels: Sequence[Hashable]
    written_out: type

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        batch = args[0]
        distinct = {id(a) for a in batch.args if getattr(a, "is_variable_type", bool)()}
        if len(distinct) == batch.nargs():
            return _labelled(type(self), self.labels, args)
        if all(arg.__class__ in native_numeric_types for arg in batch.args):
            return _labelled(self.written_out, self.labels, batch.operate(batch.args).tolist())
        members = [
            sum(a * x for a, x in batch.entries(k)) + constant
            for k, constant in enumerate(batch.constants.tolist())
        ]
        return _labelled(self.written_out, self.labels, members)


class BatchMinimum(_OfBatch, Minimum):
    """The minimum of what ``affine`` returns."""

    __slots__ = ()
    written_out = Minimum

    def operate(self, values: Sequence[Any]) -> float:
        return float(values[0].min())


class BatchMaximum(_OfBatch, Maximum):
    """The maximum of what ``affine`` returns."""

    __slots__ = ()
    written_out = Maximum

    def operate(self, values: Sequence[Any]) -> float:
        return float(values[0].max())


def minimum(*args: Any) -> Any:
    """Return the smallest of several expressions, as a Pyomo expression.

    Takes an indexed component or a slice (its members, never its indices), a mapping, an
    iterable, what ``affine`` returns, or several arguments. Each member is labelled by its index,
    its key, or its position from 0; ``results.ulo.piece`` reports the winner by that label.
    """
    if _is_array(args):
        return _labelled(BatchMinimum, args[0].keys().all, [args[0].batch])
    return _labelled(Minimum, *labelled_members("minimum", args))


def maximum(*args: Any) -> Any:
    """Return the largest of several expressions. The arguments are those of ``minimum``."""
    if _is_array(args):
        return _labelled(BatchMaximum, args[0].keys().all, [args[0].batch])
    return _labelled(Maximum, *labelled_members("maximum", args))


def norm(exprs: Any, p: float | str = 2) -> Any:
    """Return the ``p``-norm of a collection of expressions, for ``p`` of 1, 2 or infinity."""
    if p in (math.inf, "inf") and _is_array((exprs,)):
        return _labelled(Maximum, ("+", "-"), [maximum(exprs), -minimum(exprs)])
    labels, members = labelled_members("norm", (exprs,))
    if p == 1:
        return sum(abs(member) for member in members)
    if p == 2:
        return sqrt(sum(member**2 for member in members))
    if p in (math.inf, "inf"):
        labels = labels if len(set(labels)) == len(labels) else list(range(len(labels)))
        return _labelled(Maximum, labels, [abs(member) for member in members])
    raise ValueError(f"norm() takes p=1, p=2 or p=math.inf, not p={p!r}.")


def _is_array(args: tuple[Any, ...]) -> bool:
    return len(args) == 1 and isinstance(args[0], AffineArray) and len(args[0]) > 0


def _labelled(kind: Any, labels: Sequence[Hashable], members: Sequence[Any]) -> Any:
    node = kind(members)
    node.labels = labels if isinstance(labels, range) else tuple(labels)
    return node


def labelled_members(function: str, args: tuple[Any, ...]) -> tuple[list[Hashable], list[Any]]:
    """Return the labels and the members that the arguments of a function stand for."""
    source: Any = args[0] if len(args) == 1 and not _is_scalar(args[0]) else args
    if isinstance(source, IndexedComponent_slice):
        source = Reference(source)
    if hasattr(source, "items"):
        items = list(source.items())
        if function != "norm":
            require_distinct([label for label, _ in items], f"The members of {function}() have")
    elif isinstance(source, Iterable) and not isinstance(source, str):
        items = list(enumerate(source))
    else:
        items = [(0, source)]
    if not items:
        name = f" '{source.name}'" if isinstance(source, IndexedComponent) else ""
        raise StructureError(
            f"{function}() was given the empty collection{name}; it needs at least one member."
        )
    for label, member in items:
        if not _is_scalar(member):
            raise TypeError(
                f"Member {label!r} of {function}() is of type {type(member).__name__}, not a "
                "number or a numeric expression. Pass one collection, or scalar arguments."
            )
    return [label for label, _ in items], [_native(member) for _, member in items]


def _is_scalar(item: Any) -> bool:
    if isinstance(item, NumericValue):
        return not item.is_indexed()
    return isinstance(item, Real) or getattr(item, "shape", None) == ()


def _native(member: Any) -> Any:
    if isinstance(member, NumericValue) or member.__class__ in native_numeric_types:
        return member
    return member if isinstance(member, Real) and check_if_numeric_type(member) else float(member)
