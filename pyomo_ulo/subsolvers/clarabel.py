"""Clarabel, an interior-point solver for convex quadratic and second-order-cone problems."""

from __future__ import annotations

import math
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pyomo_ulo import work
from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.answer import Answer, Duals, Status
from pyomo_ulo.problem.cones import Cones
from pyomo_ulo.problem.matrices import DENSE_SHARE
from pyomo_ulo.problem.problem import Piece
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.subsolvers.subsolver import CONVEX, Abilities, Request, Subsolver, SubsolverRefusal

_STATUS = {
    "Solved": Status.SOLVED,
    # Whether "almost" is good enough shows when the evidence is checked.
    "AlmostSolved": Status.SOLVED,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "AlmostDualInfeasible": Status.UNBOUNDED,
    "DualInfeasible": Status.UNBOUNDED,
    "MaxTime": Status.STOPPED,
    "CallbackTerminated": Status.STOPPED,
}
#: The tolerance that a first and a careful attempt aim at, and the one that counts as "almost".
_AIM, _CAREFUL_AIM, _ENOUGH = 1e-10, 1e-11, 1e-6
#: Shorter steps and less regularisation.
_CAREFUL = {"max_step_fraction": 0.9, "static_regularization_constant": 1e-10}
#: Squares are compressed if there are this many times more than columns, and they are dense.
_TALL = 2
#: An inequality with a larger limit is scaled down to it.
_FAR_LIMIT = 1e3


class ClarabelSubsolver(Subsolver):
    """An interior-point method has no warm start, so each solve builds its own matrices."""

    abilities = Abilities(CONVEX, evidence=CONVEX)

    def solve(self, request: Request) -> Answer:
        core, piece, width = self.core, request.piece, self.core.width
        lower, upper, _ = core.bounds
        form = _ConicForm(core.blocks(piece, request.rows), lower, upper)

        # Each square gets a variable r = F x + g. Forming F.T @ F would square the condition
        # number, and bury a small minimum under the constant g @ g.
        factor, offset, rest = _squares(piece, width)
        extra = len(offset)
        matrix = sparse.block_array([[factor, -sparse.eye_array(extra)], [form.matrix, None]])
        solver = clarabel.DefaultSolver(
            sparse.csc_matrix(sparse.diags_array(np.append(np.zeros(width), np.full(extra, 2.0)))),
            np.append(piece.cost, np.zeros(extra)),
            sparse.csc_matrix(matrix),
            np.append(-offset, form.limit),
            [clarabel.ZeroConeT(extra), *form.cones],
            self._settings(),
        )
        solver.set_termination_callback(lambda _: self.budget.exhausted())
        solution = solver.solve()

        status = str(solution.status)
        effort = work.clarabel_solve(matrix.nnz, matrix.shape[0], width, solution.iterations)
        answer = Answer(_STATUS.get(status, Status.FAILED), work=effort)
        answer.message = f"Clarabel ended with '{status}'"
        if answer.status is Status.UNBOUNDED:
            answer.ray = np.array(solution.x[:width])
            return answer
        if answer.status is not Status.INFEASIBLE:
            answer.point = np.array(solution.x[:width])
        if answer.status is Status.SOLVED:
            answer.bound = min(solution.obj_val, solution.obj_val_dual) + piece.constant + rest
        if answer.status in (Status.SOLVED, Status.INFEASIBLE):
            answer.duals = form.duals(np.array(solution.z[extra:]))
        return answer

    def _settings(self) -> Any:
        settings = clarabel.DefaultSettings()
        aim = _CAREFUL_AIM if self.careful else _AIM
        defaults: dict[str, Any] = {"verbose": False, "max_threads": 1}
        for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
            defaults |= {name: aim, f"reduced_{name}": _ENOUGH}
        if self.careful:
            defaults |= _CAREFUL
        for name, value in (defaults | self.options).items():
            try:
                setattr(settings, name, value)
            except (AttributeError, TypeError, OverflowError):
                raise SubsolverRefusal(
                    f"Clarabel does not accept the subsolver option {name}={value!r}."
                ) from None
        return settings


def _squares(piece: Piece, width: int) -> tuple[sparse.csr_array, Floats, float]:
    """Return the piece's squares, no more of them than columns, and a constant left over."""
    if piece.factor is None:
        return sparse.csr_array((0, width)), np.zeros(0), 0.0
    height = len(piece.offset)
    if height <= _TALL * width or piece.factor.nnz < DENSE_SHARE * height * width:
        return piece.factor, piece.offset, 0.0
    triangle: Any = np.linalg.qr(np.column_stack([piece.factor.toarray(), piece.offset]), mode="r")
    return sparse.csr_array(triangle[:-1, :-1]), triangle[:-1, -1], float(triangle[-1, -1] ** 2)


class _ConicForm:
    """Rows and bounds as ``limit - matrix @ x`` in a product of cones."""

    def __init__(self, blocks: list[Rows], lower: Floats, upper: Floats) -> None:
        linear = [rows.functions.linear for rows in blocks] + [sparse.eye_array(len(lower))]
        stacked = sparse.vstack(linear, "csr")
        low = np.concatenate([*(rows.lower for rows in blocks), lower])
        high = np.concatenate([*(rows.upper for rows in blocks), upper])
        self._ends = np.cumsum([len(rows) for rows in blocks])
        self._count = len(low)
        #: The cones of each block that has any, and the block's first row.
        self._curved = []
        for rows, end in zip(blocks, self._ends, strict=True):
            if rows.functions.curved.any():
                high[end - len(rows) : end][rows.functions.curved] = math.inf
                self._curved.append((Cones(rows), end - len(rows)))
        sizes = [size for each, _ in self._curved for size in np.diff(each.starts).tolist()]
        equal = low == high
        sides = [equal, np.isfinite(high) & ~equal, np.isfinite(low) & ~equal]
        self._rows = np.concatenate([np.flatnonzero(side) for side in sides])
        self._factor = np.repeat([1.0, 1.0, -1.0], [side.sum() for side in sides])
        bound = np.where(self._factor > 0, high[self._rows], -low[self._rows])
        # Its tests are relative to the largest limit, so one that is far off would blunt them.
        shrink = _FAR_LIMIT / np.maximum(_FAR_LIMIT, bound * ~equal[self._rows])
        self._factor, bound = self._factor * shrink, bound * shrink
        flat = sparse.diags_array(self._factor) @ stacked[self._rows]
        self.matrix = sparse.vstack([flat, *(each.normals for each, _ in self._curved)], "csr")
        self.limit = np.concatenate([bound, *(each.limits for each, _ in self._curved)])
        self.cones = [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(len(self._rows) - int(equal.sum())),
            *map(clarabel.SecondOrderConeT, sizes),
        ]

    def duals(self, multipliers: Floats) -> Duals:
        start = len(self._rows)
        duals, slopes = np.zeros(self._count), []
        np.subtract.at(duals, self._rows, self._factor * multipliers[:start])
        for each, first in self._curved:
            duals[first + each.rows] = each.duals(multipliers[start:])
            slopes.append(each.slopes(multipliers[start:]))
            start += len(each.limits)
        lazy, basic, *own, columns = np.split(duals, self._ends)
        own_duals = own[0] if own else np.zeros(0)
        return Duals(lazy, basic, own_duals, columns, np.concatenate(slopes) if slopes else None)
