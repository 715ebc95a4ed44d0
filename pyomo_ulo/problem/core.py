"""What all subproblems of a problem share: all that a subsolver is given when it is made."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.problem import Piece, Problem
from pyomo_ulo.problem.rows import Rows


@dataclass(frozen=True, eq=False)
class Core:
    """The columns and rows that every piece has, as in the core model of a stochastic program."""

    #: The lower bounds, upper bounds and integrality of the columns.
    bounds: tuple[Floats, Floats, Mask]
    basic: Rows
    #: Returns some of the lazy rows.
    lazy_rows: Callable[[Indices], Rows]
    lazy_count: int
    #: The class of the subproblems if integrality is left out: LP, QP, SOCP or NLP.
    relaxed_kind: str
    has_squares: bool
    is_polynomial: bool
    #: How many pieces one subsolver may be given in turn.
    piece_count: int = 1

    @classmethod
    def of(cls, problem: Problem) -> Core:
        @lru_cache(1)  # one piece after another is checked on the same rows
        def take(chosen: bytes) -> Rows:
            return problem.lazy.take(np.frombuffer(chosen, np.int64))

        return cls(
            problem.bounds,
            problem.basic,
            lambda chosen: take(chosen.astype(np.int64).tobytes()),
            problem.lazy_count,
            problem.kind.removeprefix("MI"),
            problem.has_squares,
            problem.is_polynomial,
            problem.piece_count,
        )

    @property
    def width(self) -> int:
        return len(self.bounds[0])

    @property
    def is_integer(self) -> bool:
        return bool(self.bounds[2].any())

    @property
    def is_general(self) -> bool:
        return self.relaxed_kind == "NLP"

    @property
    def is_boxed(self) -> bool:
        return bool(np.isfinite(self.bounds[1] - self.bounds[0]).all())

    @property
    def kind(self) -> str:
        return "MI" * self.is_integer + self.relaxed_kind

    def origin(self) -> Floats:
        return np.clip(0.0, *self.bounds[:2])

    def within(self, lower: Floats, upper: Floats) -> Core:
        return replace(self, bounds=(lower, upper, self.bounds[2]))

    def widened(self) -> Core:
        return replace(
            self, basic=self.basic.widened(), lazy_rows=lambda rows: self.lazy_rows(rows).widened()
        )

    def blocks(self, piece: Piece, rows: Indices) -> list[Rows]:
        """Return a subproblem's lazy rows, basic rows and, if it has any, own rows."""
        return [self.lazy_rows(rows), self.basic, *([] if piece.rows is None else [piece.rows])]

    def units(self, piece: Piece) -> Floats:
        """Return the columns' units; those of the spare ones depend on the piece."""
        return (self.basic if piece.rows is None else piece.rows).column_units.size
