"""The model that HiGHS holds, changed as little as possible from one solve to the next."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.problem.answer import Duals
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Piece
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.subsolvers.own_bounds import OwnBounds
from pyomo_ulo.subsolvers.subsolver import (
    LoadedRows,
    Request,
)

#: The steps that its QP solver gets, and how many more for each column.
_QP_STEPS = 200, 20


class HighsModel:
    """Its rows are the basic ones, and then the lazy ones with the piece's own among them."""

    def __init__(self, highs: highspy.Highs, core: Core, options: dict[str, Any]) -> None:
        self._highs, self.core, self.options = highs, core, options
        lower, upper, integer = core.bounds
        self.columns = np.arange(core.width, dtype=np.int32)
        highs.addVars(core.width, lower, upper)
        if core.is_integer:
            highs.changeColsIntegrality(core.width, self.columns, integer.astype(np.uint8))
        self._add(core.basic)
        self._loaded = LoadedRows(core.lazy_count)
        #: The own rows that it holds as rows, after so many lazy ones, and those that are bounds.
        self._own: Rows | None = None
        self._own_at, self._bounds = 0, OwnBounds(None, *core.bounds[:2])
        self._objective: int | None = None
        self._starts: dict[int | None, tuple[Indices, Any]] = {}

    def load(self, request: Request) -> None:
        highs, piece, first = self._highs, request.piece, len(self.core.basic)
        before, bounds = self._bounds, self._bounds
        if piece.rows is not before.given:
            bounds = OwnBounds(
                piece.rows, *self.core.bounds[:2], as_bounds=not self.core.is_integer
            )
        changed = np.flatnonzero((bounds.lower != before.lower) | (bounds.upper != before.upper))
        if changed.size:
            sides = bounds.lower[changed], bounds.upper[changed]
            highs.changeColsBounds(len(changed), changed.astype(np.int32), *sides)
        # Deleting a row that binds spoils the basis, so own rows stay if only their sides differ.
        self._bounds, held, own = bounds, 0 if self._own is None else len(self._own), bounds.rows
        stay = own is not None and self._own is not None and _alike(own, self._own)
        places = first + self._own_at + np.arange(held)
        if own is not None and stay and own is not self._own:
            highs.changeRowsBounds(held, places.astype(np.int32), own.lower, own.upper)
        cut = np.arange(first + len(self._loaded.rows) + held, highs.getNumRow())
        stale, new = self._loaded.change_to(request.rows)
        lazy = first + stale + held * (stale >= self._own_at)
        if (doomed := np.sort(np.concatenate([lazy, NO_ROWS if stay else places, cut]))).size:
            highs.deleteRows(len(doomed), doomed.astype(np.int32))
        self._own, self._own_at = own, self._own_at - int(np.sum(stale < self._own_at))
        if new.size:
            self._add(self.core.lazy_rows(new))
        if own is not None and not stay:
            self._own_at = len(self._loaded.rows)
            self._add(own)
        if piece.index != self._objective or piece.index is None:
            self._set_objective(piece)
        if request.resume and piece.index in self._starts:
            self._restore(*self._starts[piece.index])
        elif request.basis is not None and self.core.kind == "LP":
            self._start_from(request.basis, request.rows)

    def _start_from(self, duals: Duals, rows: Indices) -> None:
        highs, kinds = self._highs, highspy.HighsBasisStatus
        if len(duals.lazy) != len(rows) or len(duals.columns) != self.core.width:
            return
        lazy = np.zeros(len(rows))
        lazy[self._loaded.positions(rows)] = duals.lazy
        own = duals.own[self._bounds.others] if len(duals.own) == self._bounds.count else duals.own
        values = np.concatenate([duals.basic, lazy[: self._own_at], own, lazy[self._own_at :]])
        if len(values) == highs.getNumRow():
            by_sign = np.array([kinds.kBasic, kinds.kLower, kinds.kUpper], object)
            basis = highspy.HighsBasis()
            basis.alien = basis.valid = True  # HiGHS completes or trims it
            basis.col_status = by_sign[np.sign(duals.columns).astype(int)].tolist()
            basis.row_status = by_sign[np.sign(values).astype(int)].tolist()
            highs.setBasis(basis)

    def _set_objective(self, piece: Piece) -> None:
        highs, cost, width = self._highs, piece.cost, self.core.width
        hessian = sparse.csc_array((width, width)) if self.core.has_squares else None
        if piece.factor is not None:
            cost = cost + 2 * (piece.offset @ piece.factor)
            hessian = sparse.tril(2 * piece.factor.T @ piece.factor, format="csc")
        succeeded(highs.changeColsCost(width, self.columns, cost))
        if hessian is not None:
            content = hessian.indptr, hessian.indices, hessian.data
            triangular = highspy.HessianFormat.kTriangular
            succeeded(highs.passHessian(width, hessian.nnz, triangular, *content))
            # The QP solver can cycle.
            if "qp_iteration_limit" not in self.options:
                highs.setOptionValue("qp_iteration_limit", _QP_STEPS[0] + _QP_STEPS[1] * width)
        self._objective = piece.index

    def _restore(self, rows: Indices, basis: Any) -> None:
        """Start from a basis of fewer lazy rows; the slacks of the new ones are basic."""
        first, status = len(self.core.basic), basis.row_status
        known = dict(zip(rows.tolist(), status[first:], strict=False))
        slack = highspy.HighsBasisStatus.kBasic
        lazy = [known.pop(row, slack) for row in self._loaded.rows.tolist()]
        if not known:
            basis.row_status = status[:first] + lazy
            self._highs.setBasis(basis)

    def _add(self, rows: Rows) -> None:
        matrix = rows.functions.linear
        content = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        succeeded(self._highs.addRows(len(rows), rows.lower, rows.upper, *content))

    def set_costs(self, costs: Floats) -> None:
        """Replace a linear objective by one that is no piece's."""
        self._objective = None
        self._highs.changeColsCost(len(costs), self.columns, costs)

    def keep_basis(self, piece: Piece) -> None:
        """Let a later solve of the piece resume from here."""
        if self._own is None:
            self._starts[piece.index] = self._loaded.rows, self._highs.getBasis()

    def order(self, rows: Indices) -> Indices:
        """Return the places of some lazy rows and then of the basic ones, if it has no own."""
        basic = len(self.core.basic)
        return np.append(basic + self._loaded.positions(rows), np.arange(basic))

    def duals(self, request: Request, rows: Any, columns: Any) -> Duals:
        basic, values = len(self.core.basic), np.array(rows)
        if self._own is not None:
            own = basic + self._own_at + np.arange(len(self._own))
            values = np.append(np.delete(values, own), values[own])
        return self._bounds.restored(
            self._loaded.duals(values, basic, request.rows, np.array(columns))
        )

    def certificate(self, request: Request, ray: Any) -> Duals:
        """The bounds of the columns take up what the rows of a dual ray leave."""
        duals = self.duals(request, ray, np.zeros(self.core.width))
        if not self._bounds.places.size:
            return duals
        blocks = self.core.blocks(request.piece, request.rows)
        pairs = zip((duals.lazy, duals.basic, duals.own), blocks, strict=True)
        return self.duals(request, ray, -sum(y @ rows.functions.matrix for y, rows in pairs))


def _alike(first: Rows, second: Rows) -> bool:
    one, other = first.functions.linear, second.functions.linear
    names = "indptr", "indices", "data"
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in names)


def succeeded(status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS rejected the subproblem; its coefficients may be too large")
