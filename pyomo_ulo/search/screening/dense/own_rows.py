"""Each piece's own rows and squares in the splitting method.

They make the projection differ from piece to piece, but only by a few rows B, so it follows from
the shared one by Woodbury's identity. A square is a row whose slack is drawn to 0, with a weight
that makes its reflection vanish.
"""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.search.memory import Record
from pyomo_ulo.search.screening.dense.own_terms import OwnTerms
from pyomo_ulo.search.screening.dense.projections import SINGLE, project, reflect
from pyomo_ulo.search.screening.dense.relaxation import Costs

#: The weighted length of a linear row, and of a cone's rows on average. A shared face has about 1.
_ROW_WEIGHT, _CONE_WEIGHT = 2.0, 1.0
#: A row weighs more by the root of how far its multiplier outweighs the shared ones, up to this.
_MOST_FORCE = 1e3


def own_weights(layout: OwnTerms, normals: Floats, dual: Floats, typical: float) -> Floats:
    """Weigh the own rows, given the ``typical`` size of the shared faces' multipliers."""
    lengths = np.sqrt(np.einsum("ijk,ijk->ij", normals, normals))
    force = np.abs(dual) * lengths
    for cone in layout.cones:
        force[:, cone] = force[:, cone].max(axis=1, keepdims=True)
        lengths[:, cone] = lengths[:, cone].mean(axis=1, keepdims=True) / _CONE_WEIGHT
    lengths[:, layout.linear] /= _ROW_WEIGHT
    force = np.clip(np.nan_to_num(force / (typical or np.inf)), 1, _MOST_FORCE)
    return np.sqrt(force) / np.where(lengths > 0, lengths, 1)


class OwnRows:
    """The own rows of a block of pieces, weighted and in the coordinates of a round."""

    def __init__(
        self,
        layout: OwnTerms,
        costs: Costs,
        iterates: Record,
        weights: Floats,
        centre: Floats,
        to_steps: Floats,
        damping: Floats | None,
    ) -> None:
        self._layout, self._costs, self._iterates, self._weights = layout, costs, iterates, weights
        self._damping, balance = damping, iterates.balances[:, None]
        weights[:, layout.squares] = np.sqrt(2 * balance)
        turned = (costs.normals.reshape(-1, len(centre)) @ to_steps).reshape(*weights.shape, -1)
        turned *= weights[:, :, None]
        gram = (turned if damping is None else turned * damping[:, None]) @ turned.swapaxes(1, 2)
        gram += np.eye(layout.height)
        self._normals = turned.astype(SINGLE)
        self._room = (weights * costs.slacks(centre[None])).astype(SINGLE)
        #: Maps what the shared projection leaves of the rows to the correction of their slacks.
        self._inverse = np.linalg.inv(np.nan_to_num(gram)).astype(SINGLE)
        slack = costs.slacks(iterates.points)
        slack[:, layout.linear] = np.maximum(slack[:, layout.linear], 0)
        slack = np.where(np.isnan(iterates.own_slacks), slack, iterates.own_slacks)
        #: The slacks minus the multipliers.
        self._state: Floats = (slack * weights - balance * iterates.own / weights).astype(SINGLE)
        self._anchor = self._state

    def correct(self, steps: Floats, k: int, count: int) -> None:
        """Make the k-th shared projection one that counts the own rows too, and advance those."""
        reflected = reflect(self._state, self._layout.cones)
        reflected[:, self._layout.squares] = 0
        left = (k * self._room - reflected)[:, :, None] - self._normals @ steps[:, :, None]
        correction = (self._inverse @ left)[:, :, 0]
        move = (correction[:, None] @ self._normals)[:, 0]
        steps += move if self._damping is None else move * self._damping
        if k < count:
            self._state = reflected + 2 * correction + self._anchor
        else:
            self._state = ((self._state + reflected) / 2 + correction) / count

    def finish(self) -> Floats:
        """Keep the slacks and multipliers; return their products, one for each cone."""
        layout, iterates = self._layout, self._iterates
        state = np.nan_to_num(self._state, posinf=0, neginf=0)
        slack = project(state, np.full(layout.height, np.inf, SINGLE), layout.cones)
        iterates.own_slacks[:] = slack / self._weights
        dual = (slack - state) * self._weights / iterates.balances[:, None]
        iterates.own[:] = layout.with_tangents(dual, slack := self._costs.slacks(iterates.points))
        products = iterates.own * slack
        on_cones = (products[:, cone].sum(axis=1) for cone in layout.cones)
        return np.column_stack([products[:, layout.linear], *on_cones])
