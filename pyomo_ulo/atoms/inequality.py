"""The truth of an inequality as a binary variable, of which all conditions are made."""

from __future__ import annotations

from typing import Any

from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_ulo.atoms.atom import Writer


def step(left: Any, right: Any, sign: int, writer: Writer) -> Any:
    """Return a binary that is at least (1), at most (-1) or exactly (0) ``left <= right``."""
    key = "step", writer.key(left - right, scaled=True)
    holds = writer.stand_in(key, InequalityExpression((left, right), False), integer=True)
    if sign <= 0:
        writer.switch(holds)[0].jump(left, right, strict=False)
    if sign >= 0:
        writer.switch(holds)[1].jump(right, left, strict=True)
    return holds
