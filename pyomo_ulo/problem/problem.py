"""A model as arrays: the one thing that subsolvers and workers are given."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions, spans
from pyomo_ulo.problem.choices import ChoiceTree
from pyomo_ulo.problem.matrices import compressed, freeze, frozen, rows_of
from pyomo_ulo.problem.residues import held_at_zero, uncrossed
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.problem.tape import Tape
from pyomo_ulo.problem.units import measured


@dataclass(eq=False)
class Level:
    """Epigraph columns that do not depend on each other, with their rows end to end."""

    rows: Rows
    starts: Indices
    columns: Indices
    #: Where the rows stand in ``Problem.rows``.
    places: Indices
    #: Whether each column lies above just one of its rows, which a choice picks.
    least: bool

    def fill(self, point: Floats) -> None:
        """Put the columns of a point at their functions' values."""
        point[self.columns] = 0
        best = np.minimum if self.least else np.maximum
        point[self.columns] = best.reduceat(self.rows.excess(point), self.starts)


@dataclass(eq=False)
class Piece:
    """One piece in a subsolver's columns.

    It minimises ``cost @ x + constant + |factor @ x + offset|**2`` plus the weighted tapes.
    """

    #: None for the objective zero, which only asks for a feasible point.
    index: int | None
    cost: Floats
    constant: float
    factor: sparse.csr_array | None
    offset: Floats
    tapes: list[tuple[float, Tape]]
    #: The constraints that this piece alone has, and their places in ``Problem.rows``.
    rows: Rows | None
    row_indices: Indices

    def __post_init__(self) -> None:
        freeze(self, "cost", "offset", *([] if self.factor is None else ["factor"]))

    def __call__(self, point: Floats) -> float:
        value = self.cost @ point + self.constant + sum(w * tape(point) for w, tape in self.tapes)
        if self.factor is not None:
            value += np.sum((self.factor @ point + self.offset) ** 2)
        return float(value)

    def gradient(self, point: Floats) -> Floats:
        gradient = self.cost + sum(w * tape.gradient(point) for w, tape in self.tapes)
        if self.factor is not None:
            gradient = gradient + 2 * ((self.factor @ point + self.offset) @ self.factor)
        return gradient

    def widened(self) -> Piece:
        return self if self.rows is None else replace(self, rows=self.rows.widened())

    def without_objective(self) -> Piece:
        zero = np.zeros_like(self.cost)
        return Piece(None, zero, 0.0, None, np.zeros(0), [], self.rows, self.row_indices)


@dataclass(eq=False)
class Problem:
    """Minimise, over the pieces and the point, the sum of the piece's parts.

    Columns from ``shared_width`` on are epigraph variables that belong to one part. A
    subsolver sees only those of its current piece, renumbered into a few spare columns, so
    its model does not grow with the number of pieces.
    """

    lower: Floats
    upper: Floats
    integer: Mask
    shared_width: int
    #: The parts of the objective; the first is shared by all pieces.
    parts: Functions
    constants: Floats
    choices: ChoiceTree
    #: The lazy rows, then the basic rows, then the own rows of each part from ``own_start``.
    rows: Rows
    lazy_count: int
    own_start: Indices
    #: Innermost first.
    levels: list[Level]
    #: Whether a point that is feasible for one piece is feasible for all.
    shared_domain: bool
    #: By part, a binary column that is 1 exactly in the pieces that contain it.
    indicators: dict[int, int] = field(default_factory=dict)
    #: By row, k or -k if it stems from a side of the k-th equation with a kink. Only a hint.
    sides: dict[int, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.rows.units is None:
            self.lower, self.upper = uncrossed(self.lower, self.upper)
            bounds = self.lower, self.upper, self.integer
            self.rows = measured(self.rows, self.lazy_count, self.parts, bounds)
            self.lower, self.upper = held_at_zero(*bounds[:2], self.rows.column_units.size)
        freeze(self, "lower", "upper", "integer", "constants", "own_start")

    @property
    def piece_count(self) -> int:
        return self.choices.piece_count

    @cached_property
    def selection(self) -> sparse.csr_array:
        """How often each piece contains each part. Asking for it lists all pieces."""
        return self.choices.selection()

    def with_only(self, parts: Indices) -> Problem:
        """Return the problem whose one piece, number 0, is the root and the given parts."""
        return replace(self, choices=ChoiceTree.of_one_piece(parts, len(self.parts)))

    @cached_property
    def lazy(self) -> Rows:
        return self.rows.take(np.arange(self.lazy_count)).renumbered(None, self.width)

    @cached_property
    def basic(self) -> Rows:
        chosen = np.arange(self.lazy_count, self.own_start[0])
        return self.rows.take(chosen).renumbered(None, self.width)

    @cached_property
    def own(self) -> Rows:
        return self.rows.take(np.arange(self.own_start[0], len(self.rows)))

    @cached_property
    def own_part(self) -> Indices:
        """The part that each of the ``own`` rows belongs to."""
        return np.repeat(np.arange(len(self.parts)), np.diff(self.own_start))

    @cached_property
    def width(self) -> int:
        """The number of a subsolver's columns: at least one, as not all take an empty model."""
        part = np.zeros(len(self.lower), np.int64)
        linear = self.own.functions.linear
        part[linear.indices] = np.repeat(self.own_part, np.diff(linear.indptr))
        private = np.bincount(part[self.shared_width :], minlength=len(self.parts))
        return max(1, self.shared_width + int(self.choices.totals(1.0 * private, np.maximum)[0]))

    @cached_property
    def bounds(self) -> tuple[Floats, Floats, Mask]:
        """The lower bounds, upper bounds and integrality of a subsolver's columns."""
        shared, spare = slice(self.shared_width), (0, self.width - self.shared_width)
        return (
            frozen(np.pad(self.lower[shared], spare, constant_values=-np.inf)),
            frozen(np.pad(self.upper[shared], spare, constant_values=np.inf)),
            frozen(np.pad(self.integer[shared], spare)),
        )

    @property
    def is_integer(self) -> bool:
        return bool(self.integer.any())

    @property
    def is_general(self) -> bool:
        """Whether some function is not known to be convex."""
        return bool(self.parts.tapes or self.rows.functions.tapes)

    @property
    def is_polynomial(self) -> bool:
        """Whether every function is at most quadratic, or a norm."""
        tapes = [*self.parts.tapes.values(), *self.rows.functions.tapes.values()]
        return all(tape.quadratic for tape in tapes)

    @property
    def has_cones(self) -> bool:
        return len(self.rows.functions.offset) > 0

    @property
    def has_squares(self) -> bool:
        return len(self.parts.offset) > 0

    @property
    def kind(self) -> str:
        """The class of the subproblems, by its usual initials."""
        kinds = [(self.is_general, "NLP"), (self.has_cones, "SOCP"), (self.has_squares, "QP")]
        name = next((name for present, name in kinds if present), "LP")
        return "MI" + name if self.is_integer else name

    def piece(self, index: int) -> Piece:
        members = slice(*self.selection.indptr[index : index + 2])
        parts, weights = self.selection.indices[members], self.selection.data[members]
        linear = compressed(rows_of(self.parts.matrix, parts))
        columns, values = linear.indices, linear.data * np.repeat(weights, np.diff(linear.indptr))

        rows, own = None, spans(self.own_start, parts) if len(self.own) else NO_ROWS
        if own.size:
            rows = self.rows.take(own)
            private = np.unique(rows.functions.linear.indices)
            private = private[private >= self.shared_width]
            target = np.arange(len(self.lower))
            target[private] = self.shared_width + np.arange(len(private))
            rows, columns = rows.renumbered(target, self.width), target[columns]

        factor, offset, tapes = None, np.zeros(0), []
        if self.parts.curved[parts].any():
            curved = self.parts.take(parts).renumbered(None, self.width)
            tapes = [(float(weights[k]), tape) for k, tape in curved.tapes.items()]
            if len(curved.offset):
                root = np.sqrt(weights)[curved.owner]
                factor, offset = sparse.diags_array(root) @ curved.factor, root * curved.offset
        cost = np.bincount(columns, values, self.width).astype(float)
        constant = float(weights @ self.constants[parts])
        return Piece(index, cost, constant, factor, offset, tapes, rows, own)

    def complete(self, point: Floats, *, tight: bool = True) -> Floats:
        """Extend a subsolver's point to all columns, each epigraph at its function's value.

        Without ``tight``, one that stands for a minimum stays where the point has it.
        """
        full = np.zeros(len(self.lower))
        full[: self.shared_width] = point[: self.shared_width]
        for level in self.levels:
            if tight or not level.least:
                level.fill(full)
        return full

    def piece_values(self, point: Floats) -> Floats:
        """Return every piece's value at a point: infinite where its own rows do not hold."""
        values = self.selection @ self._part_values(self.complete(point))
        if any(level.least for level in self.levels):
            # A piece that takes a member which is not the least is feasible all the same.
            loose = self.selection @ self._part_values(self.complete(point, tight=False))
            return np.minimum(values, loose)
        return values

    def best_piece(self, point: Floats) -> tuple[float, Indices]:
        """Return the least value at a point and that piece's parts, without listing pieces."""
        totals = self.choices.totals(self.part_values(point))
        return float(totals[0]), self.choices.follow(self.choices.least_options(totals))

    def part_values(self, point: Floats) -> Floats:
        return self._part_values(self.complete(point))

    def _part_values(self, full: Floats) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            values = self.parts(full) + self.constants
        values[~np.isfinite(values)] = np.inf
        if not self.shared_domain:
            values[self.own_part[self.own.broken(full, self.own.excess(full))]] = np.inf
        return values
