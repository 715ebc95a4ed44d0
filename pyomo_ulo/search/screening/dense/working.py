"""Which faces the first-order method works with."""

from __future__ import annotations

import numpy as np

from pyomo_ulo import work
from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.matrices import is_dense, per_row
from pyomo_ulo.search.memory import Record
from pyomo_ulo.search.screening.dense.projections import TINY
from pyomo_ulo.search.screening.dense.region import Faces
from pyomo_ulo.threads import Threads, blocks

#: Iterates that are checked against all faces in a round.
_SAMPLE = 32
#: The most working faces: a few, and some for each column, within a number of dense entries.
_SPARE_FACES, _FACES_A_COLUMN, _MOST_ENTRIES = 50, 60, 4_000_000
#: A round adds a few faces and one for each column, or up to so many for each column.
_FEW_NEW, _NEW_A_COLUMN = 20, 5
#: A face with a higher score is the worst for some point, or nearly; this share of those is added.
_HIGH_SCORE, _HIGH_SHARE = 0.3, 0.6
_LEAST_SCORE = 0.02
#: What is left of a face's use after a round, the use of a new face, and the use that keeps one.
_DECAY, _NEW_USE, _LEAST_USE = 0.5, 0.5, 0.3
#: Rows that are evaluated together: few enough for their values to stay in the cache.
_SCANNED = 4096
#: Of a dense matrix with more entries, a scan takes every k-th row, and each scan other ones.
_MOST_SCANNED = 16_000_000
#: Costs that iterate together: enough for BLAS, few enough for the cache.
_BLOCK = 256
#: A matrix product with fewer multiplications is not cut up, as the Python around it would tell.
_LEAST_PRODUCT = 8_000_000


def most_faces(width: int) -> int:
    return _SPARE_FACES + min(_FACES_A_COLUMN * width, _MOST_ENTRIES // width)


class WorkingFaces:
    """Adds the faces that iterates violate, and drops those that none has used."""

    def __init__(self, faces: Faces, threads: Threads) -> None:
        self.faces, self._region, self._threads = faces, faces.region, threads
        #: How many iterates have pressed against each working face of late.
        self._use = np.zeros(len(faces.indices))
        self._matrix = matrix = faces.region.relaxation.matrix
        self._stride, self._turn = 1 + is_dense(matrix) * (matrix.size // _MOST_SCANNED), 0

    def blocks(self, count: int) -> list[slice]:
        """Cut so many costs into blocks that iterate together."""
        if count < 2 or count * len(self.faces.lengths) * self._region.width < _LEAST_PRODUCT:
            return [slice(0, count)]
        return blocks(count, min(_BLOCK, count))

    def note_use(self, iterates: Record) -> None:
        pressed = self._region.on_faces(iterates) > 0
        self._use = _DECAY * self._use + pressed.sum(axis=0, dtype=np.int32)

    def add(self, faces: Indices) -> None:
        if (new := np.setdiff1d(faces, self.faces.indices)).size:
            self._change(np.ones(len(self._use), bool), new)

    def refresh(self, points: Floats | None, random: np.random.Generator) -> float:
        """Change the faces for a sample of the points, if any are given; return the work."""
        region, matrix, new, effort = self._region, self._matrix, NO_ROWS, 0.0
        most = most_faces(region.width)
        if points is not None:
            violated, scores = self._violated(points[random.permutation(len(points))[:_SAMPLE]])
            # Pieces with unrelated costs violate different faces, and then many more are needed.
            many = min(_NEW_A_COLUMN * region.width, _HIGH_SHARE * np.sum(scores > _HIGH_SCORE))
            wanted = min(max(_FEW_NEW + region.width, int(many)), most // 2)
            order = np.argsort(-scores)
            new = self._unlike(violated[order[scores[order] > _LEAST_SCORE]], wanted)
            curved = region.tangents.entry_count if region.tangents else 0
            size = matrix.shape[0] // self._stride, matrix.size // self._stride + curved
            effort = work.face_scan(_SAMPLE, *size, dense=is_dense(matrix) or curved > 0)
        kept = self._use > _LEAST_USE
        kept[np.argsort(-self._use, kind="stable")[most - len(new) :]] = False
        self._change(kept, new)
        return effort

    def _change(self, kept: Mask, new: Indices) -> None:
        self.faces = self.faces.changed(kept, new)
        self._use = np.append(self._use[kept], np.full(len(new), _NEW_USE))

    def _violated(self, points: Floats) -> tuple[Indices, Floats]:
        """Return the other faces that some points violate, and a score for each.

        Each point adds up to 1 to a score, which it does for the face that it is furthest beyond.
        """
        region, matrix, relaxation = self._region, self._matrix, self._region.relaxation
        if relaxation.substitution is not None:
            points = relaxation.substitution.expand(points)
        lower, upper, lengths = relaxation.row_lower, relaxation.row_upper, region.row_lengths
        skipped = np.repeat(region.is_equation, 2)
        skipped[self.faces.indices[self.faces.indices < len(skipped)]] = True
        if is_dense(matrix):
            self._turn += 1
            share = slice(self._turn % self._stride, None, self._stride)
            chosen, matrix = np.arange(len(lower))[share], matrix[share]
        else:  # only the rows that some point in the least box around these violates
            low, high = points.min(axis=0), points.max(axis=0)
            middle, swing = matrix @ ((high + low) / 2), region.row_sizes @ ((high - low) / 2)
            chosen = np.flatnonzero((middle + swing > upper) | (middle - swing < lower))

        def scan(block: slice) -> tuple[Indices, Floats]:
            rows = chosen[block]
            values = points @ matrix[block].T if is_dense(matrix) else (matrix[rows] @ points.T).T
            faces, beyond = [NO_ROWS], [np.zeros((len(points), 0))]
            for side, limits in enumerate((upper[rows], lower[rows])):
                if np.isfinite(limits).any():
                    past = values.min(axis=0) < limits if side else values.max(axis=0) > limits
                    places = np.flatnonzero(past & ~skipped[2 * rows + side])
                    excess = values.take(places, axis=1) - limits[places]
                    faces.append(2 * rows[places] + side)
                    beyond.append(excess * ((-1) ** side / lengths[rows[places]]))
            return np.concatenate(faces), np.maximum(np.hstack(beyond, dtype=np.float32), 0)

        found = self._threads.map(scan, blocks(len(chosen), _SCANNED))
        furthest = np.max([beyond.max(axis=1, initial=TINY) for _, beyond in found], axis=0)
        with np.errstate(all="ignore"):
            scores = [np.sum((beyond / furthest[:, None]) ** 2, axis=0) for _, beyond in found]
        violated = [faces for faces, _ in found]
        if region.tangents:
            new, worth = region.tangents.violated(points)
            violated.append(region.first_tangent + new)
            scores.append(worth**2)
        return np.concatenate(violated), np.concatenate(scores)

    def _unlike(self, faces: Indices, count: int) -> Indices:
        """Return the first ``count`` faces at most, but of sparse ones only a few of a kind.

        Sparse faces with the same largest entry tend to be alike, so that one does for all.
        """
        if is_dense(self._matrix) or self._region.tangents or not faces.size:
            return faces[:count]
        rows = self._matrix[faces // 2]
        sizes = np.abs(rows.data)
        largest = np.repeat(per_row(np.maximum, rows, sizes, 0.0), np.diff(rows.indptr))
        entries = per_row(np.maximum, rows, (sizes == largest) * np.arange(rows.nnz), 0).astype(int)
        kinds = 2 * rows.indices[entries] + ((rows.data[entries] > 0) == (faces % 2 == 0))
        order = np.argsort(kinds, kind="stable")
        ranks = np.arange(len(faces)) - np.searchsorted(kinds[order], kinds[order])
        return faces[np.sort(order[ranks < count / rows.shape[1]])[:count]]
