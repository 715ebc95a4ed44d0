"""``kth_smallest``, ``kth_largest``, ``sum_smallest`` and ``sum_largest``."""

from __future__ import annotations

from numbers import Real
from typing import Any

from pyomo.core.expr.numeric_expr import NumericValue

from pyomo_ulo.atoms.rank import RankExpression
from pyomo_ulo.modeling.functions import labelled_members


def kth_smallest(members: Any, k: Any) -> Any:
    """Return the k-th smallest of a collection of expressions, counting from 1.

    The members are one collection, labelled as for ``minimum``. ``k`` is a whole number, or an
    expression of mutable Params that has such a value when the model is solved.
    """
    return _rank(members, k, 1, is_sum=False)


def kth_largest(members: Any, k: Any) -> Any:
    """Return the k-th largest of a collection. The arguments are those of ``kth_smallest``."""
    return _rank(members, k, -1, is_sum=False)


def sum_smallest(members: Any, k: Any) -> Any:
    """Return the sum of the k smallest members. The arguments are those of ``kth_smallest``."""
    return _rank(members, k, 1, is_sum=True)


def sum_largest(members: Any, k: Any) -> Any:
    """Return the sum of the k largest members. The arguments are those of ``kth_smallest``."""
    return _rank(members, k, -1, is_sum=True)


def _rank(members: Any, k: Any, order: int, *, is_sum: bool) -> RankExpression:
    name = RankExpression((), (), order, is_sum=is_sum).getname()
    if isinstance(k, NumericValue) and not (k.is_indexed() or k.is_potentially_variable()):
        k = k() if k.is_constant() else k
    elif isinstance(k, bool) or not isinstance(k, Real):
        what = f"'{k}'" if hasattr(k, "ctype") else f"of type {type(k).__name__}"
        raise TypeError(
            f"The k of {name}() is {what}, and must be a whole number or a scalar Param. Pass the "
            f"members as one collection, as in {name}([a, b, c], 2)."
        )
    labels, listed = labelled_members(name, (members,))
    if not isinstance(k, NumericValue):
        k = RankExpression([0], labels, order, is_sum=is_sum).checked(float(k))
    return RankExpression([*listed, k], tuple(labels), order, is_sum=is_sum)
