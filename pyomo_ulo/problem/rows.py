"""Constraints as arrays, and how closely a point must meet them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.matrices import Matrix, extremes, freeze, row_lengths, sums, used_columns

#: A row may be missed by this times its unit plus the size of its continuous terms.
FEASIBILITY = 1e-7
#: The same for a row that no subsolver has seen. It is far less, since a heavily penalised
#: slack can magnify the difference.
_UNSEEN = 1e-9
#: The units of a curved row, which solvers meet less closely, count this many times.
_CURVED_UNITS = 10
#: Whatever its unit, a row with an integer gets no more than solvers give it by default.
PLAIN = 1e-6
#: A linear row gets no more than moving a variable by that much would mend, plus this share of its
#: terms. Large values, such as dates, can differ by little.
LARGE_TERMS = 1e-11
#: The share of its tolerance by which a row is widened.
WIDENING = 0.5
#: Of the size of all terms: what adding them up can lose.
_ROUNDING = 1e-14
#: A row's unit is its largest term, but at most this many times its least,
_SPREAD = 64
#: and yet at least this share of the largest.
_FINEST = 1e-7
#: A term below this share of the largest is noise in the data; the unit is then the next share.
_NOISE, _NOISY = 1e-12, 1e-3
#: Of the size of its curved term: the least unit of a row, if that is below 1.
_FINEST_CURVED = 1e-4
#: A row of integers alone is never scaled down, unless a coefficient is above this; or if it is a
#: norm, whose residuals a solver squares, above the next.
_LARGEST_WHOLE, _LARGEST_NORM = 2.0**30, 2.0**10


@dataclass(frozen=True, eq=False)
class Units:
    """The size that each column's values are expected to have."""

    size: Floats
    integer: Mask
    #: A point within the bounds, about one unit from the origin.
    sample: Floats

    def picked(self, source: Indices) -> Units:
        return Units(self.size[source], self.integer[source], self.sample[source])


@dataclass(frozen=True, eq=False)
class Gauge:
    """How large each row is when every column is one unit."""

    #: The size to which it must be resolved. It grows in proportion when the row is multiplied.
    unit: Floats
    #: The range in which the size that a subsolver sees as 1 should lie.
    finest: Floats
    coarsest: Floats
    #: By how much it may be missed, whatever the size of its terms at the point.
    tolerance: Floats
    has_integer: Mask
    #: The most that it may be missed by for the sake of large terms; infinite if it is curved.
    ceiling: Floats


class SizedMatrix:
    """A matrix with the sizes of its entries, in the forms that products with multipliers need."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.sizes = matrix, abs(matrix)
        self.across, self.sizes_across = matrix.T, self.sizes.T


@dataclass(eq=False)
class Rows:
    """Constraints ``lower <= functions(x) <= upper``. One with squares has no lower bound."""

    functions: Functions
    lower: Floats
    upper: Floats
    #: A ``Problem`` sets them. Without them every column is continuous, with the unit 1.
    units: Units | None = None

    def __post_init__(self) -> None:
        freeze(self, "lower", "upper")

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, chosen: Indices) -> Rows:
        rows = Rows(self.functions.take(chosen), self.lower[chosen], self.upper[chosen], self.units)
        if "gauge" in vars(self):
            rows.gauge = Gauge(*(each[chosen] for each in vars(self.gauge).values()))
        return rows

    def renumbered(self, target: Indices | None, width: int) -> Rows:
        units = self.units
        if units is not None and (target is not None or width != len(units.size)):
            source = np.minimum(np.arange(width), len(units.size) - 1)
            if target is not None:
                used = used_columns(self.functions.matrix)
                source[target[used]] = used
            units = units.picked(source) if len(units.size) else None
        return replace(self, functions=self.functions.renumbered(target, width), units=units)

    def excess(self, point: Floats) -> Floats:
        """Return by how much each row is violated: negative if slack, infinite if undefined."""
        with np.errstate(invalid="ignore", over="ignore"):
            values = self.functions(point)
            excess = np.maximum(values - self.upper, self.lower - values)
        excess[np.isnan(excess)] = np.inf
        return excess

    def broken(self, point: Floats, excess: Floats, among: Indices | None = None) -> Indices:
        """Return the rows that are violated by more than a subsolver's tolerance allows."""
        suspects = np.flatnonzero(excess > 0) if among is None else among[excess[among] > 0]
        if suspects.size:
            suspects = suspects[excess[suspects] > self.gauge.tolerance[suspects]]
        if not suspects.size:
            return suspects
        with np.errstate(invalid="ignore", over="ignore"):
            allowed = self.take(suspects).leeway(point) + self.gauge.tolerance[suspects]
        return suspects[~(excess[suspects] <= allowed) | np.isinf(excess[suspects])]

    def widened(self) -> Rows:
        """Return a relaxation whose points meet these rows to their tolerance, with room to spare.

        Only if that is infeasible may these rows be called so.
        """
        margin = WIDENING * self.gauge.tolerance
        rows = replace(self, lower=self.lower - margin, upper=self.upper + margin)
        rows.gauge = replace(self.gauge, tolerance=self.gauge.tolerance - margin)
        return rows

    def hopeless(self) -> Indices:
        """Return the rows whose bounds cross, and those that are constants outside them."""
        squared = np.diff(self.functions.starts) > 0
        empty = extremes(self.functions.matrix, np.ones(self.functions.width))[1] == 0
        empty[list(self.functions.tapes)] = False
        missed = np.maximum(np.where(squared, -np.inf, self.lower), -self.upper)
        missed = np.maximum(self.lower - self.upper, np.where(empty, missed, -np.inf))
        return np.flatnonzero(missed > self.gauge.tolerance)

    def leeway(self, point: Floats) -> Floats:
        """Return the part of each row's tolerance that grows with its terms at a point.

        Integers are exact, so a large term of theirs must not excuse a miss.
        """
        functions = self.functions
        point = point[: functions.width]
        weight = np.where(self.column_units.integer, _ROUNDING, FEASIBILITY)
        leeway = sums(functions.matrix, weight * np.abs(point))
        leeway = np.minimum(leeway, self.gauge.ceiling + leeway * (LARGE_TERMS / FEASIBILITY))
        leeway = np.maximum(leeway, _ROUNDING * sums(functions.matrix, np.abs(point)))
        if len(functions.offset):
            share = np.where(self._curved_in_integers, _ROUNDING, FEASIBILITY)
            leeway += share * _curve(functions, functions.factor @ point + functions.offset)
        for k, tape in functions.tapes.items():
            leeway[k] += weight[list(tape.columns.values())].max() * tape.sizes(point)[-1]
        return leeway

    @cached_property
    def column_units(self) -> Units:
        ones = np.ones(self.functions.width)
        return self.units or Units(ones, ones == 0, ones)

    @cached_property
    def terms(self) -> SizedMatrix:
        return SizedMatrix(self.functions.operand)

    @cached_property
    def gauge(self) -> Gauge:
        functions, units, bound = self.functions, self.column_units, self._bound
        continuous = 1.0 * ~units.integer
        least, most = extremes(functions.matrix, units.size * continuous)
        steepest = most if np.all(units.size == 1) else extremes(functions.matrix, continuous)[1]
        ceiling = np.where(functions.curved, np.inf, PLAIN * np.maximum(1.0, steepest))
        has_integer = whole = np.zeros(len(self), bool)
        if units.integer.any():
            fewest, largest = extremes(functions.matrix, 1.0 * units.integer)
            has_integer, whole = largest > 0, most < _NOISE * largest
            exact = self._curved_in_integers & (most == 0)
            least, most = np.where(whole, fewest, least), np.where(whole, largest, most)
        least = np.where(bound > _NOISE * most, np.minimum(least, bound), least)
        curved = functions.curved
        # Where a row is tight, its curved term is as large as its bound and its linear terms.
        most = np.where(curved | (most == 0), np.maximum(most, bound), most)
        unit = _unit(least, most)
        if curved.any():
            size = _curve(functions, extremes(functions.factor, units.size)[1])
            for k, tape in functions.tapes.items():
                size[k] += tape.sizes(units.sample)[-1]
            size = np.where(np.isfinite(size), size, 1.0)
            floor = np.minimum(1.0, np.where(most > 0, _FINEST_CURVED, 1) * size)
            # The tolerance must not swallow a small bound, as in x * y >= 1e-12.
            floor = np.where(
                bound > _ROUNDING * size, np.minimum(floor, bound / _FINEST_CURVED), floor
            )
            unit = np.maximum(unit, floor)
        unit[unit == 0] = 1.0
        finest, coarsest = unit, np.maximum(unit, most)
        tolerance = FEASIBILITY * unit * np.where(curved, _CURVED_UNITS, 1)
        if units.integer.any():
            has_integer = has_integer | exact
            # Beside an integer, a row is scaled down only as far as its least term stays above 1.
            strict = np.minimum(unit, np.maximum(np.maximum(1.0, least), _FINEST * most))
            finest = np.where(has_integer, strict, finest)
            whole = whole & ~curved | exact
            limit = np.where(functions.is_norm, _LARGEST_NORM, _LARGEST_WHOLE)
            plain = np.maximum(np.minimum(1.0, unit), most / limit)
            finest, coarsest = np.where(whole, plain, finest), np.where(whole, plain, coarsest)
            tolerance[has_integer] = np.minimum(tolerance[has_integer], PLAIN)
        return Gauge(unit, finest, coarsest, np.minimum(tolerance, ceiling), has_integer, ceiling)

    @cached_property
    def _curved_in_integers(self) -> Mask:
        """The rows with squares or a tape, and no continuous column in them."""
        functions, integer = self.functions, self.column_units.integer
        free = np.bincount(functions.owner, sums(functions.factor, 1.0 * ~integer), len(self)) > 0
        for k, tape in functions.tapes.items():
            free[k] |= not integer[list(tape.columns.values())].all()
        return functions.curved & ~free

    @cached_property
    def magnitude(self) -> Floats:
        """The size of each row's smaller bound, or its unit if that is more."""
        return np.maximum(self._bound, self.gauge.unit)

    @cached_property
    def unseen_tolerance(self) -> Floats:
        tolerance = np.minimum(
            _UNSEEN * self.magnitude, self.gauge.ceiling + LARGE_TERMS * self._bound
        )
        return np.where(self.gauge.has_integer, np.minimum(tolerance, PLAIN), tolerance)

    @cached_property
    def length(self) -> Floats:
        """The length of each linear row, which turns an excess into a distance; else 1."""
        length = row_lengths(self.functions.matrix)
        return np.where((length > 0) & ~self.functions.curved, length, 1.0)

    @cached_property
    def _bound(self) -> Floats:
        size = np.minimum(np.abs(self.lower), np.abs(self.upper))
        return np.where(np.isfinite(size), size, 0.0)


def _unit(least: Floats, most: Floats) -> Floats:
    """Going by the least term keeps a big M from loosening its row."""
    unit = np.minimum(np.maximum(_SPREAD * least, _FINEST * most), most)
    return np.where(least < _NOISE * most, _NOISY * most, unit)


def _curve(functions: Functions, residuals: Floats) -> Floats:
    squares = np.bincount(functions.owner, residuals**2, len(functions)).astype(float)
    return np.where(functions.is_norm, np.sqrt(squares), squares)
