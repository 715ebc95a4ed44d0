"""A convex quadratic or norm row as a second-order cone."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats
from pyomo_ulo.oracles.functions import Rows


def cone(rows: Rows, k: int) -> tuple[sparse.csr_array, Floats, Floats]:
    """Return (G, h, w): row k holds exactly when ``s = h - G @ x`` has ``s[0] >= |s[1:]|``.

    For the cone's dual vector z, the row's dual value is ``-w @ z[:len(w)]``.
    """
    factor, offset = rows.functions.squares(k)
    slope, limit = rows.functions.linear[[k]], float(rows.upper[k])
    if math.isinf(limit):
        return sparse.csr_array((2, slope.shape[1])), np.array([1.0, 0.0]), np.zeros(1)
    if rows.functions.is_norm[k]:
        return sparse.vstack([slope, -factor], "csr"), np.append(limit, offset), np.ones(1)
    if not slope.nnz and limit > 0:
        radius = math.sqrt(limit)
        matrix = sparse.vstack([slope, -factor], "csr")
        return matrix, np.append(radius, offset), np.array([0.5 / radius])
    # |r|^2 <= t is |(t - c, 2 sqrt(c) r)| <= t + c, best conditioned for c near t.
    root = 2.0 ** round(math.log2(max(1.0, abs(limit))) / 2)
    matrix = sparse.vstack([slope, slope, -2 * root * factor], "csr")
    return matrix, np.concatenate([[limit + root**2, limit - root**2], 2 * root * offset]), np.ones(2)
