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


class _Labelled:
    """Keeps the labels when Pyomo rebuilds the node, as ``replace_expressions`` does."""

    __slots__ = ()
    labels: tuple[Hashable, ...]

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return _labelled(type(self), self.labels, args)


class Minimum(_Labelled, MinExpression):
    __slots__ = ("labels",)


class Maximum(_Labelled, MaxExpression):
    __slots__ = ("labels",)


def minimum(*args: Any) -> Any:
    """Return the smallest of several expressions, as a Pyomo expression.

    Takes an indexed component or a slice (its members, never its indices), a mapping, an
    iterable, or several arguments. Each member is labelled by its index, its key, or its
    position from 0; ``results.ulo.piece`` reports the winner by that label.
    """
    return _labelled(Minimum, *_members("minimum", args))


def maximum(*args: Any) -> Any:
    """Return the largest of several expressions. The arguments are those of ``minimum``."""
    return _labelled(Maximum, *_members("maximum", args))


def norm(exprs: Any, p: float | str = 2) -> Any:
    """Return the ``p``-norm of a collection of expressions, for ``p`` of 1, 2 or infinity."""
    labels, members = _members("norm", (exprs,))
    if p == 1:
        return sum(abs(member) for member in members)
    if p == 2:
        return sqrt(sum(member**2 for member in members))
    if p in (math.inf, "inf"):
        return _labelled(Maximum, labels, [abs(member) for member in members])
    raise ValueError(f"norm() takes p=1, p=2 or p=math.inf, not p={p!r}.")


def _labelled(kind: Any, labels: Iterable[Hashable], members: Sequence[Any]) -> Any:
    node = kind(members)
    node.labels = tuple(labels)
    return node


def _members(function: str, args: tuple[Any, ...]) -> tuple[list[Hashable], list[Any]]:
    source: Any = args[0] if len(args) == 1 and not _is_scalar(args[0]) else args
    if isinstance(source, IndexedComponent_slice):
        source = Reference(source)
    if hasattr(source, "items"):
        items = list(source.items())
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
