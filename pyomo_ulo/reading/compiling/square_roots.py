"""Write a quadratic form as a sum of squares, which exists exactly when it is convex."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from pyomo_ulo.arrays import Floats

#: Curvature this small, relative to the diagonal, is rounding in the user's data.
_ROUNDING = 1e-12
#: A block is factored densely up to this order, if this share of its entries is nonzero.
_LARGEST_DENSE, _DENSE_SHARE = 1500, 0.05
#: A column with a smaller pivot may depend on those before it.
_SMALL_PIVOT = 1e-5
#: Up to so many flat directions are worked out in full.
_FEW_FLAT = 50


def factor(hessian: Floats | sparse.csr_array) -> sparse.coo_array | None:
    """Return F with ``F.T @ F == hessian``, or None if the symmetric matrix is indefinite."""
    diagonal = hessian.diagonal()
    empty = np.asarray(abs(hessian).sum(axis=1)).ravel() == 0
    if np.any((diagonal <= 0) & ~empty):
        return None
    # With a unit diagonal, a small negative curvature cannot hide behind a large positive one.
    root = np.sqrt(np.where(empty, 1.0, diagonal))
    if isinstance(hessian, np.ndarray):
        block = _dense_factor(hessian / root / root[:, None])
        return None if block is None else sparse.coo_array(block * root)
    shrink = sparse.diags_array(1 / root)
    unit = sparse.csr_array(shrink @ hessian @ shrink)
    _, group = connected_components(unit, directed=False)
    sizes = np.bincount(group)
    alone = np.flatnonzero((sizes[group] == 1) & ~empty)
    identity = sparse.eye_array(len(root), format="csr")
    blocks = [identity[alone]]
    for members in np.split(np.argsort(group, kind="stable"), np.cumsum(sizes)[:-1]):
        if len(members) > 1:
            inner = unit[members][:, members]
            small = len(members) <= _LARGEST_DENSE and inner.nnz > _DENSE_SHARE * len(members) ** 2
            block = _dense_factor(inner.toarray()) if small else _sparse_factor(inner)
            if block is None:
                return None
            blocks.append(sparse.csr_array(block) @ identity[members])
    return sparse.coo_array(sparse.vstack(blocks) @ sparse.diags_array(root))


def _dense_factor(unit: Floats) -> Floats | None:
    values, vectors = np.linalg.eigh(unit)
    noise = _ROUNDING * max(1.0, values[-1])
    if values[0] < -noise:
        return None
    if values[0] > noise:
        return np.linalg.cholesky(unit).T  # half the entries
    kept = values > noise
    return np.sqrt(values[kept, None]) * vectors[:, kept].T


def _sparse_factor(unit: sparse.csr_array) -> sparse.csr_array | None:
    """A shift by the rounding decides convexity, and shows which columns depend on others. It
    must not stay in the factor, so the matrix is factored again with those columns last."""
    shifted = _cholesky(unit + _ROUNDING * sparse.eye_array(unit.shape[0]), "MMD_AT_PLUS_A")
    if shifted is None:
        return None
    small = shifted.U.diagonal() < _SMALL_PIVOT
    if 0 < (count := int(small.sum())) <= _FEW_FLAT:
        # Rounding grows least if the last columns are those that the flat directions move most.
        columns = np.argsort(shifted.perm_c)
        pushes = sparse.eye_array(len(small), format="csc")[:, columns[small]].toarray()
        flat = qr(shifted.solve(pushes), mode="economic")[0]
        small = np.isin(columns, qr(flat.T, mode="r", pivoting=True)[1][:count])
    order, rank = np.argsort(shifted.perm_c)[np.argsort(small, kind="stable")], int(sum(~small))
    ordered = unit[order][:, order]
    # What is added to the last columns' diagonal changes only their own rows, which are not used.
    exact = _cholesky(ordered + sparse.diags_array(1.0 * np.sort(small)), "NATURAL")
    if exact is None:
        return None
    rows = sparse.csr_array(sparse.diags_array(exact.U.diagonal() ** -0.5) @ exact.U)
    head = rows[exact.perm_c[:rank]][:, exact.perm_c]
    rest = sparse.csr_array(ordered[rank:, rank:] - head[:, rank:].T @ head[:, rank:])
    if (curved := np.flatnonzero(rest.diagonal() > _ROUNDING)).size:
        values, vectors = np.linalg.eigh(rest[curved][:, curved].toarray())
        kept = values > _ROUNDING
        tail = sparse.csr_array(np.sqrt(values[kept, None]) * vectors[:, kept].T)
        place = sparse.eye_array(len(order), format="csr")[rank + curved]
        head = sparse.vstack([head, tail @ place], "csr")
    return head[:, np.argsort(order)]


def _cholesky(matrix: sparse.csr_array, ordering: str) -> SuperLU | None:
    """Return the factors of a positive definite matrix, of which U is a scaled Cholesky factor."""
    try:
        lu = splu(sparse.csc_array(matrix), ordering, 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return None if np.any(lu.perm_r != lu.perm_c) or np.any(lu.U.diagonal() <= 0) else lu
