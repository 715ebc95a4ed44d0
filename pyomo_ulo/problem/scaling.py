"""State a subproblem in units that suit a subsolver, and its answer in the problem's again.

Solvers' tolerances are absolute. All factors are powers of two, so nothing is rounded, and rows
are scaled only as the subsolver asks for them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.answer import Answer, Duals
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.matrices import extremes, rescaled
from pyomo_ulo.problem.problem import Piece
from pyomo_ulo.problem.rows import FEASIBILITY, Rows

#: A row whose size lies in this range is left as it is.
_ORDINARY = 0.25, 16.0
#: The largest cost is brought to at least 1. It is brought down to this, as far as the least
#: cost stays above 1, and to the next in any case.
_LARGE_COST, _LARGEST_COST = 2.0**10, 2.0**30
#: A cost below this share of the largest does not count as the least.
_DUST = 1e-13
#: One this far below the largest, in the user's units and in the columns', is noise in the data.
NOISY_COST = 1e-15
#: Where bounds rest on the subsolver's word, the least cost is brought up to this.
_SMALL_COST = 2.0**-14
#: Around a point, a linear row is scaled up to at most this size,
_LARGEST_ROW = 2.0**14
#: the linear costs likewise,
_LARGEST_SLOPE = 2.0**20
#: and a unit shrinks to no less than this share of the problem's or the user's own.
_SMALLEST_SHARE = 2.0**-20
#: A column is far from 0, as a year is, beyond this many times its range or the user's unit.
_FAR = 16
#: A column whose range is below this many units is fixed. Else the presolve of a mixed-integer
#: solver, which resolves nothing so fine, can cut off the optimum.
_HAIR = 1e-11


@dataclass(frozen=True, eq=False)
class Scaling:
    """The subsolver's column j is ``(x[j] - shift[j]) / columns[j]``.

    By default everything goes by the problem's units. Given a point near the solution, it goes
    by the sizes that rows and objective have there.
    """

    core: Core
    columns: Floats
    point: Floats | None = None
    is_plain: bool = False
    #: Only for convex problems. Unlike the factors it rounds, which the checks would notice.
    shift: Floats | None = None
    #: The rows are resolved so many times more finely than the checks ask for. A power of four.
    zoom: float = 1.0

    @classmethod
    def of(cls, core: Core) -> Scaling:
        return cls(core, core.basic.column_units.size)

    @classmethod
    def around(cls, core: Core, piece: Piece, point: Floats) -> Scaling:
        """A column near 0 says little of its unit, so it follows the others."""
        continuous, units = ~core.bounds[2], np.minimum(core.units(piece), 1.0)
        share = (np.abs(point) / units)[continuous].max(initial=0.0) or 1.0
        size = np.maximum(np.abs(point), units * min(1.0, max(share, _SMALLEST_SHARE)))
        return cls(core, np.where(continuous, np.exp2(np.round(np.log2(size))), 1.0), point)

    @classmethod
    def plain(cls, core: Core, piece: Piece, rows: Indices) -> Scaling | None:
        """Resolve large values as finely as the user's units do: a column grows only as far as
        its coefficients are small. Return None if rows are curved, or that changes nothing."""
        units, steepest = core.units(piece), np.zeros(core.width)
        if core.relaxed_kind not in ("LP", "QP") or units.max() <= 1:
            return None
        for block in core.blocks(piece, rows):
            matrix = block.functions.linear
            np.maximum.at(steepest, matrix.indices, np.abs(matrix.data))
        bits = np.round(-np.log2(np.where(steepest > 0, np.minimum(1.0, steepest), 1.0)))
        columns = np.minimum(units, np.exp2(bits))
        return None if np.array_equal(columns, units) else cls(core, columns, is_plain=True)

    @classmethod
    def centred(cls, core: Core, piece: Piece, point: Floats | None = None) -> Scaling | None:
        """Measure columns that lie far from 0 from a point, by default the one nearest to 0 within
        the bounds. Return None if there is no such column."""
        lower, upper, _ = core.bounds
        centre, span = core.origin() if point is None else point, upper - lower
        units = np.minimum(core.units(piece), 1.0)
        size = np.where((span > 0) & np.isfinite(span) & (point is None), span, units)
        if not (far := np.abs(centre) > _FAR * size).any():
            return None
        columns = np.where(far, np.exp2(np.round(np.log2(size))), units)
        return cls(core, columns, is_plain=True, shift=centre * far)

    def scaled_core(self) -> Core:
        core, columns = self.core, self.columns
        lower, upper, integer = core.bounds

        def lazy_rows(chosen: Indices) -> Rows:
            rows = core.lazy_rows(chosen)
            self._lazy_factors[chosen] = factors = self.row_factors(rows, columns)
            return _scaled_rows(self.shifted(rows), factors, columns)

        basic = _scaled_rows(self.shifted(core.basic), self._basic_factors, columns)
        if self.shift is not None:
            lower, upper = lower - self.shift, upper - self.shift
        if core.is_integer:
            is_hair, value = np.abs(upper - lower) < _HAIR * columns, core.origin()
            lower, upper = np.where(is_hair, value, lower), np.where(is_hair, value, upper)
        bounds = lower / columns, upper / columns, integer
        return replace(core, bounds=bounds, basic=basic, lazy_rows=lazy_rows)

    def shifted(self, rows: Rows) -> Rows:
        if self.shift is None:
            return rows
        functions, moved = rows.functions, rows.functions.matrix @ self.shift
        functions = replace(functions, offset=functions.offset + functions.factor @ self.shift)
        return Rows(functions, rows.lower - moved, rows.upper - moved)

    def row_factors(self, rows: Rows, columns: Floats) -> Floats:
        """They are powers of four, which is exact also for squares."""
        if not len(rows):
            return np.zeros(0)
        gauge = rows.gauge
        if self.is_plain:
            least, most = extremes(rows.functions.matrix, columns)
            size = np.clip(1.0, np.minimum(least, gauge.finest), np.where(most > 0, most, 1.0))
        elif self.point is None:
            size = np.clip(1.0, gauge.finest, gauge.coarsest)
            size[(size >= _ORDINARY[0]) & (size <= _ORDINARY[1])] = 1.0
        else:
            # The subsolver's tolerance should be what the checks will allow.
            with np.errstate(invalid="ignore", over="ignore"):
                size = (gauge.tolerance + np.nan_to_num(rows.leeway(self.point))) / FEASIBILITY
            largest = extremes(rows.functions.matrix, columns * ~self.core.bounds[2])[1]
            flat = ~rows.functions.curved & (largest > 0)
            size[flat] = np.clip(size, largest / _LARGEST_ROW, largest)[flat]
            size = np.where(flat | rows.functions.curved, size, gauge.finest)
        return self.zoom * np.exp2(-2 * np.round(np.log2(size) / 2))

    def of_piece(self, piece: Piece) -> PieceScaling:
        columns = self.columns
        own: Floats = np.zeros(0)
        if piece.rows is not None:
            columns = (
                self.core.units(piece) if self.point is None and not self.is_plain else columns
            )
            own = self.row_factors(piece.rows, columns)
        return PieceScaling(self, piece, columns, own, self._objective_factor(piece, columns))

    def _objective_factor(self, piece: Piece, columns: Floats) -> float:
        slopes = np.abs(piece.cost) * columns
        sizes = [slopes]
        if piece.factor is not None:
            sizes.append(extremes(piece.factor, columns)[1] ** 2)
        if piece.tapes:
            sample = self.core.basic.column_units.sample
            sizes.append(np.nan_to_num([w * tape.sizes(sample)[-1] for w, tape in piece.tapes]))
        size = np.concatenate(sizes)
        if not (most := float(size.max())):
            return 1.0
        counted = np.append(self.counted_costs(piece), size[len(slopes) :] > _DUST * most)
        least = float(size[counted].min(initial=most))
        if self.point is not None and math.isfinite(value := piece(self.point)):
            factor = max(1 / most, 1 / max(1.0, abs(value)))
            factor = min(factor, _LARGEST_SLOPE / (slopes.max() or math.ulp(most)))
        elif most <= _LARGE_COST:
            factor = max(1.0, 1 / most)
        else:
            factor = max(_LARGE_COST / most, min(1.0, 1 / least))
            factor = min(factor, _LARGEST_COST / most)
        if self.core.is_integer or self.core.is_general:  # no check would notice a lost cost
            factor = max(factor, min(_SMALL_COST / least, _LARGEST_SLOPE / most))
        return float(4.0 ** math.ceil(math.log2(factor) / 2))

    def counted_costs(self, piece: Piece) -> Mask:
        """Return the columns whose cost is no dust, going by how far they can move."""
        (lower, upper, _), cost, units = (
            self.core.bounds,
            np.abs(piece.cost),
            self.core.units(piece),
        )
        scaled = cost * units
        real = (cost > NOISY_COST * cost.max()) | (scaled > NOISY_COST * scaled.max())
        return real & (cost * np.where(real, upper - lower, 0.0) > _DUST * scaled.max())

    @cached_property
    def _basic_factors(self) -> Floats:
        return self.row_factors(self.core.basic, self.columns)

    @cached_property
    def _lazy_factors(self) -> Floats:
        """Filled in as the subsolver asks for rows."""
        return np.zeros(self.core.lazy_count)

    def factors(self, rows: Indices) -> tuple[Floats, Floats]:
        """Return the factors of some lazy rows that the subsolver has, and of the basic rows."""
        return self._lazy_factors[rows], self._basic_factors


@dataclass(frozen=True, eq=False)
class PieceScaling:
    """A scaling, completed for one piece's objective, own rows and spare columns."""

    shared: Scaling
    piece: Piece
    columns: Floats
    #: The factors of the piece's own rows, and of its objective.
    own: Floats
    objective: float

    @cached_property
    def scaled_piece(self) -> Piece:
        piece, columns, factor, root = self.piece, self.columns, self.objective, self.objective**0.5
        if (shift := self.shared.shift) is not None:
            piece = replace(
                piece,
                constant=piece.constant + float(piece.cost @ shift),
                offset=piece.offset + (0 if piece.factor is None else piece.factor @ shift),
                rows=None if piece.rows is None else self.shared.shifted(piece.rows),
            )
        return replace(
            piece,
            cost=piece.cost * columns * factor,
            constant=piece.constant * factor,
            factor=None if piece.factor is None else rescaled(piece.factor, None, columns * root),
            offset=piece.offset * root,
            tapes=[(weight * factor, tape.rescaled(columns, 1.0)) for weight, tape in piece.tapes],
            rows=None if piece.rows is None else _scaled_rows(piece.rows, self.own, columns),
        )

    def scaled(self, rows: Rows) -> Rows:
        """Return further rows, such as cuts, in the subsolver's units."""
        factors = self.shared.row_factors(rows, self.columns)
        return _scaled_rows(self.shared.shifted(rows), factors, self.columns)

    def restored(self, answer: Answer, rows: Indices) -> Answer:
        """The inverse: put the subsolver's answer into the problem's units."""
        columns, duals = self.columns, answer.duals
        if duals is not None:
            factors = [*self.shared.factors(rows), self.own]
            slopes = duals.slopes
            if slopes is not None:
                blocks = zip(self.shared.core.blocks(self.piece, rows), factors, strict=False)
                roots = np.concatenate([_roots(block.functions, each) for block, each in blocks])
                slopes = slopes * roots / self.objective
            lazy, basic, own = (
                values * each / self.objective
                for values, each in zip((duals.lazy, duals.basic, duals.own), factors, strict=True)
            )
            duals = Duals(lazy, basic, own, duals.columns / (columns * self.objective), slopes)
        shift = 0.0 if self.shared.shift is None else self.shared.shift
        return replace(
            answer,
            bound=answer.bound / self.objective,
            point=None if answer.point is None else answer.point * columns + shift,
            ray=None if answer.ray is None else answer.ray * columns,
            duals=duals,
        )


def _roots(functions: Functions, factors: Floats) -> Floats:
    """Return the factors of the residuals of functions that are multiplied by ``factors``."""
    return np.where(functions.is_norm, factors, np.sqrt(factors))[functions.owner]


def _scaled_rows(rows: Rows, factors: Floats, columns: Floats) -> Rows:
    if np.all(factors == 1) and np.all(columns == 1):
        return rows
    functions = rows.functions
    roots = _roots(functions, factors)
    functions = replace(
        functions,
        matrix=rescaled(functions.matrix, factors, columns),
        factor=rescaled(functions.factor, roots, columns) if len(roots) else functions.factor,
        offset=functions.offset * roots,
        tapes={k: tape.rescaled(columns, factors[k]) for k, tape in functions.tapes.items()},
    )
    return Rows(functions, rows.lower * factors, rows.upper * factors)
