"""Which faces the first-order method works with."""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Indices
from pyomo_ulo.search.screening.dense.scan import Scanner
from pyomo_ulo.search.screening.dense.splitting import Splitting

#: Iterates that are checked against all faces in a round.
SAMPLE = 32
#: The most working faces: a few, and some for each column, within a number of dense entries.
_SPARE_FACES, _FACES_A_COLUMN, _MOST_ENTRIES = 50, 60, 4_000_000
#: A round adds a few faces and one for each column, or up to so many for each column.
_FEW_NEW, _NEW_A_COLUMN = 20, 5
#: A face with a higher score is the worst for some point, or nearly; this share of those is added.
_HIGH_SCORE, _HIGH_SHARE = 0.3, 0.6
_LEAST_SCORE = 0.02
#: What is left of a face's use after a round, the use of a new face, and the use that keeps one.
_DECAY, _NEW_USE, _LEAST_USE = 0.5, 0.5, 0.3


def most_faces(width: int) -> int:
    return _SPARE_FACES + min(_FACES_A_COLUMN * width, _MOST_ENTRIES // width)


class WorkingFaces:
    """Adds the faces that a splitting's iterates violate, and drops those that none has used."""

    def __init__(self, splitting: Splitting, scanner: Scanner) -> None:
        self._splitting = splitting
        self._scanner = scanner
        #: The faces that hold the best solution; they stay.
        self.pinned: Indices = NO_ROWS
        #: How many iterates have pressed against each working face of late.
        self._use = np.zeros(len(splitting.faces.indices))

    def note_use(self) -> None:
        faces = self._splitting.faces
        pressed = self._splitting.dual[:, faces.region.first : len(faces)] > 0
        self._use = _DECAY * self._use + pressed.sum(axis=0, dtype=np.int32)

    def add(self, faces: Indices) -> None:
        if (new := np.setdiff1d(faces, self._splitting.faces.indices)).size:
            self._change(np.ones(len(self._use), bool), new)

    def refresh(self, random: np.random.Generator, *, scan: bool = True) -> None:
        splitting, new = self._splitting, NO_ROWS
        present, width = splitting.faces.indices, splitting.faces.region.width
        most = most_faces(width)
        if scan:
            sample = splitting.points[random.permutation(len(splitting))[:SAMPLE]]
            violated, scores = self._scanner.violated(sample, present)
            # Pieces with unrelated costs violate different faces, and then many more are needed.
            many = min(_NEW_A_COLUMN * width, int(_HIGH_SHARE * np.sum(scores > _HIGH_SCORE)))
            wanted = min(max(_FEW_NEW + width, many), most // 2)
            order = np.argsort(-scores)
            new = self._scanner.unlike(violated[order[scores[order] > _LEAST_SCORE]], wanted)
        use = np.where(np.isin(present, self.pinned), np.inf, self._use)
        kept = use > _LEAST_USE
        kept[np.argsort(-use, kind="stable")[most - len(new) :]] = False
        self._change(kept, new)

    def _change(self, kept: np.ndarray, new: Indices) -> None:
        self._splitting.change_faces(kept, new)
        self._use = np.append(self._use[kept], np.full(len(new), _NEW_USE))
