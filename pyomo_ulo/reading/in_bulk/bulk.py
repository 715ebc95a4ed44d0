"""Read runs of linear constraints, and the affine members of a long minimum, as batches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress, pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.reading.batches import Batch, Bounded, KeptAsArrays
from pyomo_ulo.reading.compiling.columns import Columns
from pyomo_ulo.reading.components import Laziness, Stated, constraint_groups, relation
from pyomo_ulo.reading.in_bulk.affine_sums import Sums, Terms, sides_of
from pyomo_ulo.reading.in_bulk.digests import Digest, Digester, Digests
from pyomo_ulo.reading.structure import Row
from pyomo_ulo.reading.vectors import Changeable

#: With fewer expressions, the fixed cost of a batch outweighs what it saves.
FEWEST = 16
#: The constraints of one batch. After an edit, all of them are read again.
_RUN = 2048
#: A component with this many members shares no batch with another.
_ALONE = 256
#: The terms of one batch, roughly: few enough to stay in the cache over the passes.
_RUN_TERMS = 1 << 15


class BulkReader:
    """Cuts constraints and members into runs, and reads each run as one batch."""

    def __init__(self, budget: Budget, digests: Digests | None = None) -> None:
        self._budget = budget
        self._digests = digests
        self._columns = Columns()
        if digests is not None:
            digests.begin()

    def members(self, expressions: Sequence[Any]) -> list[Batch]:
        """Return the members of a minimum or maximum as batches, if they are many and affine."""
        if len(expressions) < FEWEST:
            return []
        batches = []
        for run in self._runs(expressions, expressions[0]):
            sums = self._digest(run, run, self._of_functions).sums
            if not sums.is_affine.all():
                return []
            batches.append(sums.batch())
        return batches

    def constraints(self, block: Any, lazy: Sequence[Any] | None) -> list[Stated]:
        """Return a block's active constraints: the linear ones as batches, where that pays."""
        laziness = Laziness(block, lazy)
        found: list[Stated] = []
        # Small components are pooled, as in a model of many small blocks.
        pool: list[Any] = []
        pool_mode: bool | None = None
        for component, members, repeated in constraint_groups(block):
            if isinstance(component, KeptAsArrays):
                rows, members = component.active_rows(laziness.singled_out)
                found += _as_rows(rows, component, laziness.mode(component, repeated))
            for mode, some in laziness.split(component, members, repeated):
                alone = len(some) >= _ALONE and not component.is_reference()
                if pool and (alone or mode is not pool_mode):
                    found += self._written(pool, None, pool_mode)
                    pool = []
                if alone:
                    found += self._written(some, component, mode)
                else:
                    pool += some
                    pool_mode = mode
        return [*found, *self._written(pool, None, pool_mode)]

    def _written(self, members: list[Any], component: Any, mode: bool | None) -> Iterator[Stated]:
        """``component`` is the one that all the members belong to, if that is known."""
        if not members:
            return
        # Runs are cut before the inactive are left out, so that deactivating disturbs only one.
        for run in self._runs(members, relation(members[0])):
            run = list(filter(attrgetter("active"), run))
            if len(run) >= FEWEST:
                digest = self._digest(run, _relations(run), self._of_relations)
                if (is_affine := digest.sums.is_affine).any():
                    rows = Bounded(digest.sums.batch(), digest.lower.now(), digest.upper.now(), run)
                    yield from _as_rows(_some(rows, is_affine), component, mode)
                    run = list(compress(run, ~is_affine))
            for member in run:
                yield member, not member.equality if mode is None else mode

    def _runs(self, items: Sequence[Any], example: Any) -> Iterator[Sequence[Any]]:
        """Cut a sequence into runs. What is too short for a run joins the one before."""
        former = [] if self._digests is None else self._digests.former_starts(items)
        starts, step = [0], _run_length(example)
        for stop in [*former, len(items)]:
            starts += range(starts[-1] + step, stop - FEWEST + 1, step)
            if starts[-1] + FEWEST <= stop <= len(items) - FEWEST:
                starts.append(stop)
        if self._digests is not None:
            self._digests.note_heads(map(items.__getitem__, starts))
        return (items[start:stop] for start, stop in pairwise([*starts, len(items)]))

    def _digest(self, items: Sequence[Any], expressions: Sequence[Any], make: Digester) -> Digest:
        self._budget.check()
        if self._digests is None:
            return make(expressions, None)
        return self._digests.of(items, expressions, make)

    def _of_functions(self, expressions: Sequence[Any], _: Digest | None) -> Digest:
        terms = Terms(len(expressions))
        terms.add(range(len(expressions)), expressions, 1.0)
        return Digest(expressions, expressions, Sums(terms, self._columns))

    def _of_relations(self, relations: Sequence[Any], former: Digest | None) -> Digest:
        lower, plus, minus, upper = zip(*sides_of(relations), strict=True)
        if former is not None and former.has_bodies(plus + minus):
            sums = former.sums  # only bounds were edited
        else:
            terms = Terms(len(relations))
            terms.add(range(len(relations)), plus, 1.0)
            rows = [k for k, side in enumerate(minus) if side is not None]
            terms.add(rows, [minus[k] for k in rows], -1.0)
            sums = Sums(terms, self._columns)
        return Digest(relations, plus + minus, sums, Changeable.of(lower), Changeable.of(upper))


def _relations(constraints: Sequence[Any]) -> list[Any]:
    try:
        return list(map(attrgetter("expr"), constraints))
    except AttributeError:
        return list(map(relation, constraints))


def _run_length(example: Any) -> int:
    """The more terms an example of the expressions has, the fewer of them make a run."""
    if getattr(example, "is_named_expression_type", bool)():
        example = example.expr
    nodes = [example, *getattr(example, "args", ())[:3]] if hasattr(example, "nargs") else []
    terms = max([1] + [node.nargs() for node in nodes if hasattr(node, "nargs")])
    return min(_RUN, max(8 * FEWEST, _RUN_TERMS >> terms.bit_length()))


def _some(rows: Bounded, mask: Mask) -> Bounded:
    if mask.all():
        return rows
    chosen = np.flatnonzero(mask)
    members = rows.members
    members = list(compress(members, mask)) if isinstance(members, list) else members[chosen]
    return Bounded(rows.batch.take(chosen), rows.lower[chosen], rows.upper[chosen], members)


def _as_rows(rows: Bounded, component: Any, mode: bool | None) -> Iterator[Stated]:
    """``mode`` says whether the rows are lazy; None, that the inequalities among them are."""
    is_lazy = rows.lower != rows.upper if mode is None else np.full(len(rows.lower), mode)
    for lazy in (True, False):
        if (mask := is_lazy == lazy).any():
            some = _some(rows, mask)
            source = some.members[0] if component is None else component
            yield Row([(1, some.batch)], some.lower, some.upper, source, members=some.members), lazy
