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

#: Among the numbers of lazy rows: one of the piece's own, and one that the last piece had.
_OWN, _FREED = -1, -2


class HighsModel:
    """Its rows are the basic ones, and then the lazy ones with the piece's own among them."""

    def __init__(self, highs: highspy.Highs, core: Core) -> None:
        self._highs, self._core, self._first = highs, core, len(core.basic)
        lower, upper, integer = core.bounds
        self.columns = np.arange(core.width, dtype=np.int32)
        highs.addVars(core.width, lower, upper)
        if core.is_integer:
            highs.changeColsIntegrality(core.width, self.columns, integer.astype(np.uint8))
        self._add(core.basic)
        #: The rows after the basic ones; and each lazy row's place there, or -1, and two spare.
        self._held, self._places = NO_ROWS, np.full(core.lazy_count + 2, -1)
        self._own: Rows | None = None
        self._objective: int | None = None

    def load(self, piece: Piece, rows: Indices) -> None:
        """Any row that was added to HiGHS from outside goes too."""
        highs, held, own, places = self._highs, self._held, piece.rows, self._places[rows]
        stays, own_places = np.zeros(highs.getNumRow() - self._first, bool), self._own_places()
        stays[places[places >= 0]] = True
        # Deleting a row that binds spoils the basis. So own rows stay if only their sides differ,
        # and mere bounds stay without sides for one solve, which makes them slack.
        alike = _alike(own, self._own)
        if own is not None and alike:
            stays[own_places] = True
            if own is not self._own:
                self._set_sides(own_places, own.lower, own.upper)
        elif self._own is not None and self._core.kind == "LP":
            freed = own_places[np.diff(self._own.functions.linear.indptr) == 1]
            stays[freed], held[freed] = True, _FREED
            self._set_sides(freed, np.full(len(freed), -np.inf), np.full(len(freed), np.inf))
        if (doomed := self._first + np.flatnonzero(~stays)).size:
            highs.deleteRows(len(doomed), doomed.astype(np.int32))
        if (new := rows[places < 0]).size:
            self._add(self._core.lazy_rows(new))
        if own is not None and not alike:
            self._add(own)
            new = np.append(new, np.full(len(own), _OWN))
        self._own, self._held = own, np.concatenate([held[stays[: len(held)]], new])
        self._places[held] = -1
        self._places[self._held] = np.arange(len(self._held))
        if piece.index != self._objective or piece.index is None:
            self._set_objective(piece)

    def order(self, rows: Indices) -> Indices:
        """Return the places of some lazy rows, then of the basic ones, and then of the own."""
        first = self._first
        blocks = first + self._places[rows], np.arange(first), first + self._own_places()
        return np.concatenate(blocks)

    def start_from(self, rows: Indices, duals: Duals) -> None:
        """Guess a basis from the signs of the duals of a similar solve over some lazy rows."""
        values, order = np.concatenate([duals.lazy, duals.basic, duals.own]), self.order(rows)
        if len(values) != len(order) or len(duals.columns) != self._core.width:
            return
        signs, kinds = np.zeros(self._highs.getNumRow(), int), highspy.HighsBasisStatus
        signs[order] = np.sign(values)
        by_sign = np.array([kinds.kBasic, kinds.kLower, kinds.kUpper], object)
        basis = highspy.HighsBasis()
        basis.alien = basis.valid = True  # HiGHS completes or trims it
        basis.col_status = by_sign[np.sign(duals.columns).astype(int)].tolist()
        basis.row_status = by_sign[signs].tolist()
        self._highs.setBasis(basis)

    def set_costs(self, costs: Floats) -> None:
        """Replace a linear objective by one that is no piece's."""
        self._objective = None
        succeeded(self._highs.changeColsCost(len(costs), self.columns, costs))

    def _set_objective(self, piece: Piece) -> None:
        cost, width = piece.cost, self._core.width
        hessian = sparse.csc_array((width, width)) if self._core.has_squares else None
        if piece.factor is not None:
            cost = cost + 2 * (piece.offset @ piece.factor)
            hessian = sparse.tril(2 * piece.factor.T @ piece.factor, format="csc")
        self.set_costs(cost)
        if hessian is not None:
            content = hessian.indptr, hessian.indices, hessian.data
            triangular = highspy.HessianFormat.kTriangular
            succeeded(self._highs.passHessian(width, hessian.nnz, triangular, *content))
        self._objective = piece.index

    def _set_sides(self, places: Indices, lower: Floats, upper: Floats) -> None:
        rows = (self._first + places).astype(np.int32)
        self._highs.changeRowsBounds(len(rows), rows, lower, upper)

    def _own_places(self) -> Indices:
        return NO_ROWS if self._own is None else np.flatnonzero(self._held == _OWN)

    def _add(self, rows: Rows) -> None:
        matrix = rows.functions.linear
        content = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        succeeded(self._highs.addRows(len(rows), rows.lower, rows.upper, *content))


def _alike(first: Rows | None, second: Rows | None) -> bool:
    if first is second or first is None or second is None:
        return first is second
    one, other = first.functions.linear, second.functions.linear
    names = "indptr", "indices", "data"
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in names)


def succeeded(status: Any) -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS rejected the subproblem; its coefficients may be too large")
