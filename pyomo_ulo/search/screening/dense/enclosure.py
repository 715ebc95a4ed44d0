"""Prove bounds for columns that have none, or far too wide ones, and so shrink the box.

Minimising plus and minus each such column, roughly, gives inequalities

    |x[k] - centre[k]|  <=  reach[k] + sum over j of leak[k, j] * |x[j] - centre[j]|.

If the leaks are small, these bound every column at once: with M the largest distance in
suitable units, M <= max(reach) + theta * M for some theta < 1.
"""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.search.screening.dense.box import BoundingBox
from pyomo_ulo.search.screening.dense.certificate import Certifier
from pyomo_ulo.search.screening.dense.region import Faces

#: The share of a sum's terms that covers its rounding.
_ROUNDING = 1e-12
#: No unit is less than this share of the largest.
_LEAST_UNIT = 1e-6
#: From this theta on, the box would be too wide to be of use.
_MOST_THETA = 0.99


def directions(columns: Indices, width: int) -> Floats:
    unit = np.eye(width)[columns]
    return np.vstack([unit, -unit])


def enclose(
    box: BoundingBox, columns: Indices, centre: Floats, faces: Faces, dual: Floats
) -> float:
    """Shrink the box, given a row of multipliers for each of ``directions(columns)``.

    Return theta; the box has changed only if it is below 1.
    """
    region, count = faces.region, len(columns)
    costs, inside = directions(columns, region.width), np.zeros(region.width, bool)
    inside[columns] = True
    # These columns keep their walls' multipliers, since the box cannot stand in for them.
    pressure = region.pressure(dual[:, len(faces) :]) * inside
    sides = np.where(pressure > 0, region.upper, region.lower)
    pressure[np.isinf(sides)] = 0
    held = pressure * np.where(pressure != 0, sides, 0)
    dual = dual * np.append(np.ones(len(faces)), ~inside[region.walled])
    with np.errstate(all="ignore"):
        constant, slope, error = Certifier(faces, box, np.arange(region.width)).minorants(
            dual, costs + pressure, np.abs(costs) + np.abs(pressure), polish=False
        )
        leak = np.abs(slope) + error
        # The other columns are bounded already, or have no leak because no multiplier meets them.
        radius = np.maximum(box.upper - centre, centre - box.lower)
        radius[inside | ~leak.any(axis=0)] = 0
        terms = [costs @ centre, -constant, held.sum(axis=1), -slope @ centre, leak @ radius]
        size = np.abs(terms).sum(axis=0) + leak @ np.abs(centre) + np.abs(held).sum(axis=1)
        reach = np.sum(terms, axis=0) + error @ np.abs(centre) + _ROUNDING * size
    if not np.isfinite(reach).all():
        return np.inf
    unit = np.maximum(reach[:count], reach[count:])
    unit = np.maximum(unit, _LEAST_UNIT * max(unit.max(), _LEAST_UNIT))
    spill = leak[:, columns] @ unit * (1 + _ROUNDING)
    theta = float(np.max(spill / np.tile(unit, 2)))
    if theta < _MOST_THETA:
        reach += spill / (1 - theta) * (1 + _ROUNDING) + _ROUNDING * size
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[columns] = centre[columns] - reach[:count]
        upper[columns] = centre[columns] + reach[count:]
        box.shrink(lower, upper)
    return theta
