"""Each piece's own rows and squares in the splitting method.

They make the projection differ from piece to piece, but only by a few rows B, so it follows from
the shared one by Woodbury's identity. A square is a row whose slack is drawn to 0, with a weight
that makes its reflection vanish.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.own_terms import OwnTerms, slacks
from pyomo_ulo.problem.relaxation import Costs

#: The weighted length of a linear row, and of a cone's rows on average. A shared face has about 1.
_ROW_WEIGHT, _CONE_WEIGHT = 2.0, 1.0
#: A row weighs more by the root of how far its multiplier outweighs the shared ones, up to this.
_MOST_FORCE = 1e3
#: The share of the own rows' Gram diagonal that holds each column near where the round began.
_PROXIMAL = 1e-3


@dataclass(eq=False)
class OwnAxes:
    """The own rows of a block of pieces, weighted and in the coordinates of the round."""

    layout: OwnTerms
    weights: Floats
    normals: Floats
    room: Floats
    #: Maps what the shared projection leaves of the rows to the correction of their slacks.
    inverse: Floats
    #: The slacks minus the multipliers.
    state: Floats


class OwnIterates:
    """The own terms of a splitting's costs, with their slacks and multipliers, a row each."""

    def __init__(self, layout: OwnTerms, width: int) -> None:
        self.layout = layout
        self.normals, self.limits = (
            np.zeros((0, layout.height, width)),
            np.zeros((0, layout.height)),
        )
        self.slack, self.dual = self.limits, self.limits
        #: The size of the shared faces' multipliers, against which a row's is measured.
        self.typical = np.inf

    def __bool__(self) -> bool:
        return self.limits.size > 0

    def add(self, costs: Costs, points: Floats, dual: Floats) -> None:
        slack, linear = slacks(costs.normals, costs.limits, points), self.layout.linear
        dual = self.layout.with_tangents(dual, slack)
        slack[:, linear] = np.maximum(slack[:, linear], 0)
        self.normals = np.concatenate([self.normals, costs.normals])
        self.limits = np.vstack([self.limits, costs.limits])
        self.slack, self.dual = np.vstack([self.slack, slack]), np.vstack([self.dual, dual])

    def keep(self, kept: Mask) -> None:
        self.normals, self.limits = self.normals[kept], self.limits[kept]
        self.slack, self.dual = self.slack[kept], self.dual[kept]

    def pressure(self, chosen: slice | Indices) -> Floats:
        """Return what the multipliers add to the slopes."""
        return (self.dual[chosen, None] @ self.normals[chosen])[:, 0]

    def squares(self, block: slice, points: Floats) -> Floats:
        rows = self.layout.squares
        residuals = slacks(self.normals[block, rows], self.limits[block, rows], points)
        return np.einsum("ij,ij->i", residuals, residuals)

    def ridge(self, typical: float) -> Floats:
        """Begin a round. Return a weight for each column, since some may be in no shared row."""
        self.typical = typical or np.inf
        weights = self._weights(slice(None)) ** 2
        return _PROXIMAL * np.einsum("ij,ijk,ijk->k", weights, *[self.normals] * 2) / len(weights)

    def axes(
        self,
        block: slice,
        centre: Floats,
        to_steps: Floats,
        balance: Floats,
        damping: Floats | None,
    ) -> OwnAxes:
        layout, weights, normals = self.layout, self._weights(block), self.normals[block]
        weights[:, layout.squares] = np.sqrt(2 * balance)
        room = weights * (self.limits[block] - normals @ centre)
        turned = (normals.reshape(-1, len(centre)) @ to_steps).reshape(*weights.shape, -1)
        turned *= weights[:, :, None]
        gram = (turned if damping is None else turned * damping[:, None]) @ turned.swapaxes(1, 2)
        gram += np.eye(layout.height)
        state = self.slack[block] * weights - balance * self.dual[block] / weights
        parts = turned, room, np.linalg.inv(np.nan_to_num(gram)), state
        return OwnAxes(layout, weights, *(each.astype(np.float32) for each in parts))

    def _weights(self, block: slice) -> Floats:
        normals = self.normals[block]
        lengths = np.sqrt(np.einsum("ijk,ijk->ij", normals, normals))
        force = np.abs(self.dual[block]) * lengths
        for cone in self.layout.cones:
            force[:, cone] = force[:, cone].max(axis=1, keepdims=True)
            lengths[:, cone] = lengths[:, cone].mean(axis=1, keepdims=True) / _CONE_WEIGHT
        lengths[:, self.layout.linear] /= _ROW_WEIGHT
        return np.sqrt(np.clip(np.nan_to_num(force / self.typical), 1, _MOST_FORCE)) / np.where(
            lengths > 0, lengths, 1
        )
