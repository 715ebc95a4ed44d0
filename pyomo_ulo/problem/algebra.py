"""Many functions of one point, stored and evaluated together."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.matrices import (
    Matrix,
    compressed,
    entry_count,
    freeze,
    frozen,
    is_dense,
    operand,
    rows_of,
)
from pyomo_ulo.problem.tape import Tape


def spans(starts: Indices, chosen: Indices) -> Indices:
    """Return ``range(starts[k], starts[k + 1])`` for each chosen k, end to end."""
    lengths = starts[chosen + 1] - starts[chosen]
    ends = np.cumsum(lengths)
    return np.repeat(starts[chosen] - ends + lengths, lengths) + np.arange(lengths.sum())


@dataclass(eq=False)
class Functions:
    """Function k is ``matrix[k] @ x + q + tapes[k](x)``.

    Its convex term q is the sum of squares of its own rows of ``factor @ x + offset``, those
    from ``starts[k]`` to ``starts[k + 1]``; or the root of that sum if ``is_norm[k]``.
    """

    #: Dense or sparse. Like the other arrays it may be shared, so it is read-only.
    matrix: Matrix
    factor: sparse.csr_array
    offset: Floats
    starts: Indices
    is_norm: Mask
    tapes: dict[int, Tape]

    def __post_init__(self) -> None:
        freeze(self, "matrix", "factor", "offset", "starts", "is_norm")

    def __len__(self) -> int:
        return len(self.is_norm)

    def __call__(self, point: Floats) -> Floats:
        point = point[: self.width]
        values = self.operand @ point
        if len(self.offset):
            squares = np.bincount(self.owner, (self._factor @ point + self.offset) ** 2, len(self))
            values += np.where(self.is_norm, np.sqrt(squares), squares)
        for k, tape in self.tapes.items():
            values[k] += tape(point)
        return values

    def jacobian(self, point: Floats) -> sparse.csr_array:
        """Return the gradients at a point, a row each."""
        residual = self.factor @ point + self.offset
        length = np.sqrt(np.bincount(self.owner, residual**2, len(self)))
        slope = residual / np.where(self.is_norm, np.maximum(length, 1e-300), 0.5)[self.owner]
        outer = (slope, np.arange(len(slope)), self.starts), (len(self), len(slope))
        general = sparse.lil_array((len(self), self.width))
        for k, tape in self.tapes.items():
            used = sorted(set(tape.columns.values()))
            general.rows[k], general.data[k] = used, tape.gradient(point)[used].tolist()
        return self.linear + sparse.csr_array(*outer) @ self.factor + general.tocsr()

    @property
    def width(self) -> int:
        return int(self.matrix.shape[1])

    @cached_property
    def linear(self) -> sparse.csr_array:
        """The matrix in sparse form. Of a large dense one, ``take`` the rows needed first."""
        return frozen(compressed(self.matrix))

    @cached_property
    def operand(self) -> Matrix:
        """The matrix in the form that multiplies fastest."""
        return frozen(operand(self.matrix))

    @cached_property
    def entry_count(self) -> int:
        return entry_count(self.matrix)

    @cached_property
    def _factor(self) -> Matrix:
        return operand(self.factor)

    @cached_property
    def owner(self) -> Indices:
        """The function that each row of ``factor`` belongs to."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def curved(self) -> Mask:
        result = np.diff(self.starts) > 0
        result[list(self.tapes)] = True
        return result

    def dense_rows(self, chosen: Indices) -> Floats | None:
        """Return a copy of some affine parts, or None if the functions are sparse."""
        return self.operand[chosen] if is_dense(self.operand) else None

    def squares(self, k: int) -> tuple[sparse.csr_array, Floats]:
        rows = np.arange(self.starts[k], self.starts[k + 1])
        return rows_of(self.factor, rows), self.offset[rows]

    def take(self, chosen: Indices) -> Functions:
        rows, starts, tapes = NO_ROWS, np.zeros(len(chosen) + 1, np.int64), {}
        if len(self.offset):
            rows = spans(self.starts, chosen)
            starts[1:] = np.cumsum(self.starts[chosen + 1] - self.starts[chosen])
        if self.tapes:
            tapes = {i: self.tapes[k] for i, k in enumerate(chosen.tolist()) if k in self.tapes}
        return Functions(
            rows_of(self.matrix, chosen),
            rows_of(self.factor, rows) if len(self.offset) else self.factor,
            self.offset[rows],
            starts,
            self.is_norm[chosen],
            tapes,
        )

    def renumbered(self, target: Indices | None, width: int) -> Functions:
        """Move column k to ``target[k]``, or keep it, in a space of another width."""

        def move(matrix: Matrix) -> Matrix:
            if target is None and is_dense(matrix) and width <= matrix.shape[1]:
                return matrix[:, :width]
            matrix = compressed(matrix)
            indices = matrix.indices if target is None else target[matrix.indices].astype(np.int32)
            return sparse.csr_array((matrix.data, indices, matrix.indptr), (matrix.shape[0], width))

        tapes = self.tapes
        if target is not None:
            tapes = {k: tape.renumbered(target) for k, tape in tapes.items()}
        return Functions(
            move(self.matrix), move(self.factor), self.offset, self.starts, self.is_norm, tapes
        )
