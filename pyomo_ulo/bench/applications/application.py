"""One instance in its several forms."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo


@dataclass
class Application:
    """A model as it is stated for ulo, and as an expert would write it."""

    #: Builds the model for ulo.
    stated: Callable[[], Any]
    #: By name, what builds an equivalent model for HiGHS. If none is given, it is ``stated``.
    by_hand: dict[str, Callable[[], Any]] = field(default_factory=dict)
    has_choices: bool = False
    #: A published optimum.
    optimum: float | None = None
    #: Its line in the summary, if it is no everyday model.
    kind: str = ""


def dot(coefficients: Iterable[float], variables: Iterable[Any]) -> Any:
    return pyo.quicksum(float(c) * v for c, v in zip(coefficients, variables, strict=True) if c)


def add_rows(model: Any, rows: Iterable[Any]) -> None:
    if model.component("rows") is None:
        model.rows = pyo.ConstraintList()
    for row in rows:
        model.rows.add(row)
