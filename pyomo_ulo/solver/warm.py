"""What ``warmstart=True`` keeps from one solve of a model to the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.reading.components import check_model
from pyomo_ulo.reading.in_bulk.digests import Digests
from pyomo_ulo.reading.vectors import numbers
from pyomo_ulo.search.memory import Memory


@dataclass(eq=False)
class Kept:
    """What one solver has learnt on one model. It holds no bound."""

    digests: Digests = field(default_factory=Digests)
    _memory: Memory = field(default_factory=Memory)

    def memory_for(self, compiled: Compiled) -> Memory:
        """End a reading. Return the last search's lessons, and the variables' values."""
        self.digests.end()
        self._memory.point = _current_values(compiled)
        return self._memory


class _Shelf:
    """By solver, what it keeps on a model. A clone or a pickle of the model gets none of it."""

    def __init__(self) -> None:
        self.kept: WeakKeyDictionary[Any, Kept] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()


def kept_by(solver: Any, model: Any) -> Kept:
    """Return what a solver keeps on a model, for as long as both of them live."""
    check_model(model)
    # Digests hold expressions, and through a component's rule these may hold their model.
    # A strong reference from the solver, even under a weak key, would then keep it alive.
    data = model.private_data()
    if data.get("shelf") is None:
        data["shelf"] = _Shelf()
    kept: Kept = data["shelf"].kept.setdefault(solver, Kept())
    return kept


def _current_values(compiled: Compiled) -> Floats | None:
    """Return the shared columns' values. A variable without one is as near to 0 as it may be."""
    problem = compiled.problem
    width = problem.shared_width
    values = list(map(attrgetter("value"), compiled.variables[:width]))
    point = numbers([np.nan if value is None else value for value in values])
    if not (given := np.isfinite(point)).any():
        return None
    point = np.clip(np.where(given, point, 0.0), problem.lower[:width], problem.upper[:width])
    point = np.where(problem.integer[:width], np.round(point), point)
    with np.errstate(all="ignore"):
        point = problem.complete(point)[:width]
    return point if np.isfinite(point).all() else None
