"""Find, among all faces, those that a sample of points violates most."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.problem.matrices import Matrix, is_dense, per_row, row_lengths
from pyomo_ulo.search.screening.dense.region import TINY, FeasibleRegion
from pyomo_ulo.threads import Threads, blocks

#: Rows that are evaluated together: few enough for their values to stay in the cache.
_SCANNED = 4096
#: Of a dense matrix with more entries, a scan takes every k-th row, and each scan other ones.
_MOST_SCANNED = 16_000_000


class Scanner:
    """Evaluates all rows at a few points."""

    def __init__(self, region: FeasibleRegion, threads: Threads) -> None:
        self._relaxation = relaxation = region.relaxation
        self._region, self._threads = region, threads
        self._lower, self._upper = relaxation.row_lower, relaxation.row_upper
        self._is_equation = region.is_equation
        matrix = relaxation.matrix
        self._stride = 1 + matrix.size // _MOST_SCANNED if is_dense(matrix) else 1
        self._turn = 0

    def work(self, points: int) -> float:
        matrix, stride = self._relaxation.matrix, self._stride
        size = matrix.shape[0] // stride, matrix.size // stride
        curved = self._region.tangents.entry_count if self._region.tangents else 0
        return work.face_scan(
            points, size[0], size[1] + curved, dense=is_dense(matrix) or curved > 0
        )

    def violated(self, points: Floats, known: Indices) -> tuple[Indices, Floats]:
        """Return the violated faces that are not known, and a score for each.

        Each point adds up to 1 to a score, which it does for the face that it is furthest beyond.
        """
        relaxation = self._relaxation
        if relaxation.substitution is not None:
            points = relaxation.substitution.expand(points)
        matrix, skipped = relaxation.matrix, self._is_equation
        is_known = np.zeros(2 * len(skipped), bool)
        is_known[known[known < len(is_known)]] = True
        if is_dense(matrix):
            self._turn += 1
            share = slice(self._turn % self._stride, None, self._stride)
            chosen: Indices = np.arange(len(skipped))[share]
            matrix = matrix[share]
        else:
            chosen = self._suspects(points)

        def scan(block: slice) -> tuple[Indices, Floats]:
            rows = chosen[block]
            values = points @ matrix[block].T if is_dense(matrix) else (matrix[rows] @ points.T).T
            faces, beyond = [NO_ROWS], [np.zeros((len(points), 0))]
            for side, limits in enumerate((self._upper[rows], self._lower[rows])):
                if np.isfinite(limits).any():
                    past = values.min(axis=0) < limits if side else values.max(axis=0) > limits
                    places = np.flatnonzero(past & ~is_known[2 * rows + side] & ~skipped[rows])
                    excess = values.take(places, axis=1) - limits[places]
                    faces.append(2 * rows[places] + side)
                    beyond.append(excess * ((-1) ** side / self._lengths[rows[places]]))
            return np.concatenate(faces), np.maximum(np.hstack(beyond, dtype=np.float32), 0)

        found = self._threads.map(scan, blocks(len(chosen), _SCANNED))
        furthest = np.max([beyond.max(axis=1, initial=TINY) for _, beyond in found], axis=0)
        with np.errstate(all="ignore"):
            scores = [np.sum((beyond / furthest[:, None]) ** 2, axis=0) for _, beyond in found]
        violated = [faces for faces, _ in found]
        if self._region.tangents:
            new, worth = self._region.tangents.violated(points)
            violated.append(self._region.first_tangent + new)
            scores.append(worth**2)
        return np.concatenate(violated), np.concatenate(scores)

    def unlike(self, faces: Indices, count: int) -> Indices:
        """Return the first ``count`` faces at most, but of sparse ones only a few of a kind.

        Sparse faces with the same largest entry tend to be alike, so that one does for all.
        """
        matrix = self._relaxation.matrix
        if is_dense(matrix) or self._region.tangents or not faces.size:
            return faces[:count]
        rows = matrix[faces // 2]
        sizes = np.abs(rows.data)
        largest = np.repeat(per_row(np.maximum, rows, sizes, 0.0), np.diff(rows.indptr))
        entries = per_row(np.maximum, rows, (sizes == largest) * np.arange(rows.nnz), 0).astype(int)
        kinds = 2 * rows.indices[entries] + ((rows.data[entries] > 0) == (faces % 2 == 0))
        order = np.argsort(kinds, kind="stable")
        ranks = np.arange(len(faces)) - np.searchsorted(kinds[order], kinds[order])
        return faces[np.sort(order[ranks < count / matrix.shape[1]])[:count]]

    def _suspects(self, points: Floats) -> Indices:
        """Return the rows that some point in the least box around the points violates."""
        low, high = points.min(axis=0), points.max(axis=0)
        middle = self._relaxation.matrix @ ((high + low) / 2)
        swing = self._sizes @ ((high - low) / 2)
        return np.flatnonzero((middle + swing > self._upper) | (middle - swing < self._lower))

    @cached_property
    def _sizes(self) -> Matrix:
        return abs(self._relaxation.matrix)

    @cached_property
    def _lengths(self) -> Floats:
        lengths = row_lengths(self._relaxation.matrix)
        return np.where(lengths > 0, lengths, np.inf)
