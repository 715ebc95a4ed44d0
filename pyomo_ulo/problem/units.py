"""Estimate from a problem's data how large each column's values will be.

Terms of one degree that are added up should be about equally large, which fixes the sizes of
linked columns relative to each other (Curtis and Reid's scaling). Where a term meets one of
another degree, such as a row's bound, that suggests an absolute size: an *anchor*.

Real data holds noise, big Ms and bounds that stand for infinity. So a column keeps the user's
unit unless the data clearly speak against it, and an estimate errs on the small side, where it
makes tolerances stricter. All sizes here are in bits: logarithms to base 2.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.centring import centred
from pyomo_ulo.problem.monomials import Monomials, sample
from pyomo_ulo.problem.residues import cleaned, without_residues
from pyomo_ulo.problem.rows import Rows, Units

#: Of the lazy rows, and of the rest, so many entries are looked at: at least, and for each column.
_SAMPLE, _SAMPLE_PER_COLUMN = 2000, 20
#: And so many of the curved ones, and of the objective's curved parts.
_CURVED_SAMPLE = 50
#: A relative size counts if it exceeds this plus the next times the scatter of its terms.
_SIGNIFICANT, _SCATTERS = 3.0, 2.0
#: Solvers cope with values this far from 1, so the user's unit stays.
_HARMLESS = 7.0
#: A term this far below the largest of its sum, for each degree, is noise.
_NOISE = 43.0
#: Beside larger ones, an anchor below this is what rounding has left of a 0.
_DUST = -30.0
#: Steps of the conjugate-gradient method, and the change below which it has converged.
_STEPS, _SETTLED = 30, 0.25
#: No column is scaled so that its bounds lie further out than this.
_WIDEST = 30.0
#: No unit is further than this from the user's.
_FURTHEST = 60.0


def measured(
    rows: Rows, lazy_count: int, parts: Functions, bounds: tuple[Floats, Floats, Mask]
) -> Rows:
    """Return the rows, centred, with the units of their columns, which are powers of two."""
    rows, (lower, upper, integer) = centred(rows), bounds
    terms, most = Monomials(), max(_SAMPLE, _SAMPLE_PER_COLUMN * len(lower))
    chosen = []
    for kind in np.split(np.arange(len(rows)), [lazy_count]):
        functions = rows.functions.take(kind)
        if len(picked := sample(functions.matrix, most)) < len(kind):
            picked = np.union1d(picked, np.flatnonzero(functions.curved)[:_CURVED_SAMPLE])
        chosen.append(kind[picked])
    some = rows.take(np.concatenate(chosen))
    terms.add(some.functions, [without_residues(some.lower), without_residues(some.upper)], most)
    if (curved := np.flatnonzero(parts.curved)[:_CURVED_SAMPLE]).size:
        terms.add(parts.take(curved), [], most)
    ends = without_residues(lower), without_residues(upper)
    size = np.exp2(_Estimate(terms, *ends, integer).bits())
    # Distinct fractions, so that the terms of a difference do not cancel.
    step = size * (0.5 + 0.5 * (np.arange(1, len(size) + 1) * np.pi % 1))
    step = np.minimum(step, np.maximum(0.0, upper - lower) * step / size)
    origin = np.clip(0.0, lower, upper)
    point = np.clip(np.where(origin + step <= upper, origin + step, origin - step), lower, upper)
    return cleaned(replace(rows, units=Units(size, integer, point)))


class _Estimate:
    """A *group* is the terms of one degree in one sum. Integers count as constants."""

    def __init__(self, terms: Monomials, lower: Floats, upper: Floats, integer: Mask) -> None:
        self._owner, self._bits, term, column, power = terms.finish()
        self._width, self._count = len(lower), len(self._owner)
        self._continuous = ~integer
        ends = np.abs([lower, upper])
        ends[(ends == 0) | integer] = np.inf
        self._bound_bits = np.log2(ends)
        self._boxed = np.isfinite(upper - lower) & ~integer & (lower < upper)
        self._reach = np.log2(np.where(self._boxed, np.maximum(-lower, upper), np.inf))
        #: A date between two near bounds moves by their distance, however large it is.
        self._span = np.log2(np.where(self._boxed, np.maximum(1.0, upper - lower), np.inf))
        free = ~integer[column]
        self._term, self._column, self._power = term[free], column[free], power[free]
        self._sum_count = int(self._owner.max(initial=0)) + 1
        #: The sums with an integer, whose constants may be big Ms.
        self._doubtful = np.bincount(self._owner[term[~free]], None, self._sum_count) > 0
        self._degree = np.bincount(self._term, self._power, self._count)
        degrees = np.unique(self._degree)
        key = self._owner * len(degrees) + np.searchsorted(degrees, self._degree)
        used = np.bincount(key) > 0
        self._group = (np.cumsum(used) - 1)[key]
        self._group_sum, place = np.divmod(np.flatnonzero(used), max(1, len(degrees)))
        self._group_degree = degrees[place]

    def bits(self) -> Floats:
        relative, labels = self._relative(), None
        if relative is None:
            bits: Floats = np.zeros(self._width)
        else:
            (bits, scatter), labels = relative, self._components()
            component = labels[: self._width]
            bits -= _medians(component, bits, len(labels))[component]
            bits[np.abs(bits) < _SIGNIFICANT + _SCATTERS * scatter] = 0
        sums, anchors = self._anchors(bits)
        side, bounded = np.nonzero(np.isfinite(self._bound_bits))
        places = np.append(self._width + sums, bounded)
        anchors = np.append(anchors, self._bound_bits[side, bounded] - bits[bounded])
        if not bits.any() and np.all(np.abs(anchors) < _HARMLESS):
            return bits
        labels = self._components() if labels is None else labels
        real = anchors > _DUST
        has_real = np.bincount(labels[places], real, len(labels)) > 0
        kept = real | ~has_real[labels[places]]
        # A column whose whole range is dust beside its neighbours stands for 0, in their units.
        dusty = has_real[labels[: self._width]] & (self._reach - bits < _DUST)
        places, anchors = places[kept], anchors[kept]
        # The user's unit stays if it lies between the least anchor and the median one.
        least = _least(labels[places], anchors, len(labels))
        shift = np.clip(0.0, least, _medians(labels[places], anchors, len(labels)))
        shift[np.abs(shift) < _HARMLESS] = 0
        bits += shift[labels[: self._width]]
        bits = np.where(dusty, np.minimum(0, bits), self._within_own_anchors(bits))
        return np.round(np.clip(bits, -_FURTHEST, _FURTHEST))

    def _sizes(self, bits: Floats) -> Floats:
        return _totals(self._term, self._power * bits[self._column], self._count)

    def _relative(self) -> tuple[Floats, Floats] | None:
        """Return the sizes that even out the groups best, and the scatter that is left in each
        column; or None if the user's do well enough."""
        group, term, column, count = self._group, self._term, self._column, len(self._group_sum)
        # A term is no noise if all of its column's terms are that small.
        degree = np.maximum(1, np.abs(self._degree))
        tops = -_least(column, -(self._bits / degree)[term], self._width)
        kept = np.zeros(self._count, bool)
        for sizes in (self._bits, self._bits - self._sizes(tops)):
            kept |= sizes > -_least(group, -sizes, count)[group] - _NOISE * degree
        members = np.bincount(group, kept, count)
        weight = 1.0 * (kept & (members[group] > 1))

        def deviations(sizes: Floats) -> Floats:
            return weight * (sizes - (np.bincount(group, kept * sizes, count) / members)[group])

        def pull(sizes: Floats) -> Floats:
            return _totals(column, self._power * deviations(sizes)[term], self._width)

        diagonal = np.maximum(1.0, np.bincount(column, self._power**2 * weight[term], self._width))
        residual = -pull(self._bits)
        direction = step = residual / diagonal
        if np.all(np.abs(step) < _SIGNIFICANT - 1):
            return None
        bits, product = np.zeros(self._width), residual @ step
        for _ in range(_STEPS):
            image = pull(self._sizes(direction))
            if np.abs(step).max() < _SETTLED or (curvature := direction @ image) <= 0:
                break
            bits += product / curvature * direction
            residual = residual - product / curvature * image
            step, previous = residual / diagonal, product
            product = residual @ step
            direction = step + product / previous * direction
        left = deviations(self._bits + self._sizes(bits))[term]
        return bits, np.sqrt(np.bincount(column, left**2, self._width) / diagonal)

    def _components(self) -> Indices:
        """Label the columns, and after them the sums, by the part of the problem they link."""
        order = self._width + self._sum_count
        edges = self._column, self._width + self._owner[self._term]
        graph = sparse.csr_array((np.ones(len(self._term), bool), edges), (order, order))
        labels: Indices = connected_components(graph, directed=False)[1]
        return labels

    def _anchors(self, bits: Floats) -> tuple[Indices, Floats]:
        """Return sums, and the common factor of their columns at which two groups are equal."""
        count, sizes = len(self._group_sum), self._bits + self._sizes(bits)
        largest = -_least(self._group, -sizes, count)
        size = np.where(self._group_degree == 0, _least(self._group, sizes, count), largest)
        pairs = np.flatnonzero(np.diff(self._group_sum) == 0)
        return self._group_sum[pairs], -np.diff(size)[pairs] / np.diff(self._group_degree)[pairs]

    def _within_own_anchors(self, bits: Floats) -> Floats:
        """A tiny coefficient passes for a unit. So a column does not move far beyond the least
        size at which it alone reaches a constant."""
        constant = self._degree == 0
        constants = _least(self._owner[constant], self._bits[constant], self._sum_count)
        alone = (np.bincount(self._term, None, self._count)[self._term] == 1) & (self._power > 0)
        term, column = self._term[alone], self._column[alone]
        anchors = (constants[self._owner[term]] - self._bits[term]) / self._power[alone]
        least = np.minimum(_least(column, anchors, self._width), self._bound_bits.min(axis=0))
        firm = ~self._doubtful[self._owner[term]] & np.isfinite(anchors)
        floor = _least(column[firm], anchors[firm], self._width) - _HARMLESS
        bits = np.maximum(bits, np.where(np.isinf(floor), -np.inf, np.minimum(0, floor)))
        bits = np.minimum(bits, np.maximum(0, least + _HARMLESS))
        bits = np.maximum(bits, np.where(self._boxed, np.minimum(0, self._reach - _WIDEST), bits))
        reach = np.where(self._reach < -_HARMLESS, self._reach, np.maximum(0, self._reach))
        return np.minimum(bits, np.minimum(reach, self._span)) * self._continuous


def _totals(labels: Indices, values: Floats, count: int) -> Floats:
    return np.bincount(labels, values, count).astype(float, copy=False)


def _least(labels: Indices, values: Floats, count: int) -> Floats:
    least = np.full(count, np.inf)
    np.minimum.at(least, labels, values)
    return least


def _medians(labels: Indices, values: Floats, count: int) -> Floats:
    """Return the lower median of each label's values; 0 if it has none."""
    sizes = np.bincount(labels, None, count)
    ordered = np.append(values[np.lexsort((values, labels))], 0.0)
    return ordered[np.where(sizes > 0, np.cumsum(sizes) - 1 - sizes // 2, -1)]
