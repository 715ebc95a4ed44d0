"""The transformations as Pyomo knows them.

Every ``pyomo`` command imports this module. The reader, and with it SciPy, is loaded only when
a transformation is applied.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo.core import Transformation, TransformationFactory

#: The default of ``max_pieces``, here and in the solver.
MAX_PIECES = 100_000


@TransformationFactory.register("ulo.pieces", doc="State a minimum's pieces on the block 'ulo'.")
class Pieces(Transformation):
    """Adds the block ``model.ulo``, which has a deactivated Objective for each piece."""

    def _apply_to(
        self, model: Any, lazy: Sequence[Any] | None = None, max_pieces: int = MAX_PIECES
    ) -> None:
        from pyomo_ulo.modeling.pieces import state_pieces

        state_pieces(model, lazy, max_pieces)


@TransformationFactory.register("ulo.to_gdp", doc="Rewrite minima as pyomo.gdp Disjunctions.")
class ToGDP(Transformation):
    """Rewrites the model with Disjunctions, which ``gdp.bigm`` or ``gdp.hull`` then take."""

    def _apply_to(self, model: Any, margin: float = 1e-4) -> None:
        from pyomo_ulo.modeling.to_gdp import rewrite_as_gdp

        rewrite_as_gdp(model, margin)
