"""The rows and squares that single pieces have, laid out alike for all pieces."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.problem.answer import Duals
from pyomo_ulo.problem.cones import Cones, cone_multipliers
from pyomo_ulo.problem.linear_pieces import tighten
from pyomo_ulo.problem.matrices import compressed
from pyomo_ulo.problem.presolve.intervals import entry_rows
from pyomo_ulo.problem.problem import Problem

#: The most slots and cones of a piece, and the most entries of all terms, which are held dense.
_MOST_SLOTS, _MOST_CONES, _MOST_ENTRIES = 400, 8, 20_000_000


class Unsuitable(Exception):
    """The pieces' own terms are too many, or too unlike each other."""


class OwnTerms:
    """Each piece has the slacks ``s = limits - normals @ x``, one a slot. Those in ``linear`` are
    at least 0, each of ``cones`` has ``s[0] >= |s[1:]|``, and the ``squares`` add ``s @ s`` to the
    cost. A slot that a piece has no use for is 0.
    """

    def __init__(self, width: int) -> None:
        """Make the terms of pieces that have none."""
        self.height = self.piece_count = 0
        self.linear = self.squares = slice(0, 0)
        self.cones: list[slice] = []
        #: The columns that only bound own rows from one side, as an epigraph variable does.
        self.is_loose: Mask = np.zeros(width, bool)
        self._spare = self.is_loose
        #: All terms, after a first that is 0, and the term in each slot of each piece.
        self._normals, self._limits = np.zeros((1, width)), np.zeros(1)
        self._slots: Indices | None = None
        #: The own row of each term, and the weight of its multiplier in that row's dual value.
        self._rows, self._weights = NO_ROWS, np.zeros(0)

    @classmethod
    def of(cls, problem: Problem, columns: Indices, *, with_squares: bool) -> OwnTerms:
        """The terms are stated in some of a subsolver's columns; they must use no others."""
        terms, own, parts = cls(len(columns)), problem.own, problem.parts
        if not (len(own) or with_squares):
            return terms
        capped = np.isfinite(own.upper) & ~own.functions.curved
        sides = np.flatnonzero(np.column_stack([capped, np.isfinite(own.lower)]))
        rows, signs, cones = sides // 2, 1.0 - 2 * (sides % 2), Cones(own)
        first = parts.starts[1] if with_squares else len(parts.offset)
        blocks = [
            sparse.csr_array((1, len(problem.lower))),
            sparse.diags_array(signs) @ own.functions.linear[rows] if rows.size else None,
            cones.normals if cones.rows.size else None,
            -parts.factor[first:] if with_squares else None,
        ]
        matrix = sparse.vstack([block for block in blocks if block is not None], "csr")
        if matrix.shape[0] * len(columns) > _MOST_ENTRIES:
            raise Unsuitable
        limits = signs * np.where(signs > 0, own.upper[rows], own.lower[rows])
        terms._limits = np.concatenate([[0], limits, cones.limits, parts.offset[first:]])
        sizes = np.diff(cones.starts)
        terms._rows = np.concatenate([[-1], rows, np.repeat(cones.rows, sizes)])
        terms._weights = np.concatenate([[0], signs, cones.weights])
        owners = problem.own_part[rows], problem.own_part[cones.rows], parts.owner[first:]
        terms._lay_out(problem, owners, cones.starts)
        content = matrix.data, spare_columns(problem)[matrix.indices], matrix.indptr
        normals = sparse.csr_array(content, (matrix.shape[0], problem.width)).toarray()
        terms._normals = normals[:, columns]
        heads = terms._normals[terms._weights.nonzero()[0]]
        loose = (heads > 0).any(axis=0) != (heads < 0).any(axis=0)
        loose &= ~np.delete(terms._normals, terms._weights.nonzero()[0], axis=0).any(axis=0)
        terms._spare = columns >= problem.shared_width
        terms.is_loose = loose | terms._spare
        return terms

    def _lay_out(self, problem: Problem, owners: tuple[Indices, ...], cones: Indices) -> None:
        """``owners`` has the part of each linear row, of each cone and of each square."""
        selection, count, found = problem.selection, problem.piece_count, []
        piece_of = np.repeat(np.arange(count), np.diff(selection.indptr))
        for owner in owners:
            starts = np.searchsorted(owner, np.arange(len(problem.parts) + 1))
            lengths = np.diff(starts)[selection.indices]
            if np.any(selection.data[lengths > 0] != 1) or lengths.sum() > count * _MOST_SLOTS:
                raise Unsuitable
            pieces = np.repeat(piece_of, lengths)
            ranks = np.arange(len(pieces)) - np.searchsorted(pieces, pieces)
            found.append((pieces, ranks, spans(starts, selection.indices)))
        linear, curved, squares = (int(ranks.max(initial=-1)) + 1 for _, ranks, _ in found)
        size = int(np.diff(cones).max(initial=0))
        self.height = linear + curved * size + squares
        if curved > _MOST_CONES or self.height > _MOST_SLOTS or count * self.height > _MOST_ENTRIES:
            raise Unsuitable
        self.linear, self.squares = slice(0, linear), slice(self.height - squares, self.height)
        self.cones = [slice(linear + k * size, linear + (k + 1) * size) for k in range(curved)]
        self.piece_count = count
        self._slots = slots = np.zeros((count, self.height), np.int64)
        (pieces, ranks, items), first = found[0], 1 + len(owners[0])
        slots[pieces, ranks] = 1 + items
        pieces, ranks, items = found[1]
        lengths, entries = np.diff(cones)[items], spans(cones, items)
        places = entries + np.repeat(linear + ranks * size - cones[items], lengths)
        slots[np.repeat(pieces, lengths), places] = first + entries
        pieces, ranks, items = found[2]
        slots[pieces, self.squares.start + ranks] = first + cones[-1] + items

    def take(self, pieces: Indices) -> tuple[Floats, Floats]:
        """Return the normals and the limits of some pieces."""
        slots = np.zeros((len(pieces), 0), int) if self._slots is None else self._slots[pieces]
        return self._normals[slots], self._limits[slots]

    def hull(
        self, lower: Floats, upper: Floats, costs: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Floats]:
        """Return a box around what each piece's linear rows and cones' heads leave of one.

        ``costs`` has one more row for each piece, ``slopes @ x <= limit``.
        """
        assert self._slots is not None
        chosen = [*range(self.linear.stop), *(cone.start for cone in self.cones)]
        slots, count, width = self._slots[:, chosen], len(self._slots), len(lower)
        rows, limits = compressed(self._normals)[slots.ravel()], self._limits[slots.ravel()]
        pieces = np.repeat(np.arange(count), len(chosen))
        if costs is not None:
            rows, limits = (
                sparse.vstack([rows, compressed(costs[0])], "csr"),
                np.append(limits, costs[1]),
            )
            pieces = np.append(pieces, np.arange(count))
        # Each piece gets its own copy of the columns, and puts a spare one that it lacks at 0.
        content = rows.data, rows.indices + width * pieces[entry_rows(rows)], rows.indptr
        low, high = np.tile(lower, (count, 1)), np.tile(upper, (count, 1))
        lacking = np.zeros((count, width), bool)
        lacking[:, self._spare] = ~(self._normals[:, self._spare] != 0)[self._slots].any(axis=1)
        low[lacking] = high[lacking] = 0
        matrix = sparse.csr_array(content, (len(limits), count * width))
        low, high = tighten(matrix, limits, low.ravel(), high.ravel())
        return low.reshape(count, -1).min(axis=0), high.reshape(count, -1).max(axis=0)

    def multipliers(self, piece: int, duals: Duals | None, point: Floats) -> Floats:
        """Return the multipliers of a piece's rows at its solution, a slot each."""
        result = np.zeros(self.height)
        if self._slots is None or duals is None or not duals.own.size:
            return result
        slots = self._slots[piece, : self.squares.start]
        # A row that binds nothing would shift these. That costs tightness, never validity.
        rows = self._rows[slots]
        values = duals.own[np.searchsorted(np.unique(rows[rows >= 0]), rows)]
        weights, slack = self._weights[slots], self._limits[slots] - self._normals[slots] @ point
        result[self.linear] = np.maximum(-values * weights, 0)[self.linear]
        for cone in self.cones:
            result[cone] = cone_multipliers(slack[cone], weights[cone], values[cone.start])
        return result

    def with_tangents(self, multipliers: Floats, slack: Floats) -> Floats:
        """Return a row of multipliers for each of slacks, with the squares' tangents there."""
        return np.hstack(
            [
                np.broadcast_to(multipliers, slack.shape)[:, : self.squares.start],
                -2 * slack[:, self.squares],
            ]
        )


def slacks(normals: Floats, limits: Floats, points: Floats) -> Floats:
    """Return each piece's slacks at its point, or at one point."""
    return limits - (normals @ points[:, :, None])[:, :, 0]


def spare_columns(problem: Problem) -> Indices:
    """Return each column's place among a subsolver's, such that no piece has two in one place."""
    target, shared, tree = np.arange(len(problem.lower)), problem.shared_width, problem.choices
    if len(target) == shared:
        return target
    linear, part = problem.own.functions.linear, np.zeros(len(target), np.int64)
    entry_parts = np.repeat(problem.own_part, np.diff(linear.indptr))
    part[linear.indices] = entry_parts
    is_private = np.all((part[linear.indices] == entry_parts) | (linear.indices < shared))
    if not (is_private and tree.is_flat and len(set(tree.held.tolist())) == len(tree.held)):
        raise Unsuitable
    used = shared + np.flatnonzero(part[shared:])
    used = used[np.argsort(part[used], kind="stable")]
    ranks = np.arange(len(used)) - np.searchsorted(part[used], part[used])
    choices, most = tree.choice_of[part[used]], np.zeros(len(tree), np.int64)
    np.maximum.at(most, choices, ranks + 1)
    if len(used) < len(target) - shared or shared + most.sum() != problem.width:
        raise Unsuitable
    target[used] = shared + (np.cumsum(most) - most)[choices] + ranks
    return target
