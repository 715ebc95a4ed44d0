"""A convex quadratic or norm row as a second-order cone."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pyomo_ulo.oracles.functions import Rows
from pyomo_ulo.oracles.protocol import Cone


def cone(rows: Rows, k: int) -> Cone:
    """Return row k as a cone with sparse normals."""
    factor, offset = rows.functions.squares(k)
    slope, limit = rows.functions.linear[[k]], float(rows.upper[k])
    if math.isinf(limit):
        return Cone(k, sparse.csr_array((2, slope.shape[1])), np.array([1.0, 0.0]), np.zeros(1))
    if rows.functions.is_norm[k]:
        return Cone(k, sparse.vstack([slope, -factor], "csr"), np.append(limit, offset), np.ones(1))
    if not slope.nnz and limit > 0:
        radius = math.sqrt(limit)
        matrix = sparse.vstack([slope, -factor], "csr")
        return Cone(k, matrix, np.append(radius, offset), np.array([0.5 / radius]))
    # |r|^2 <= t is |(t - c, 2 sqrt(c) r)| <= t + c, best conditioned for c near t.
    root = 2.0 ** round(math.log2(max(1.0, abs(limit))) / 2)
    matrix = sparse.vstack([slope, slope, -2 * root * factor], "csr")
    limits = np.concatenate([[limit + root**2, limit - root**2], 2 * root * offset])
    return Cone(k, matrix, limits, np.ones(2))
