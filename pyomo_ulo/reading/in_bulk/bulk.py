"""Read runs of linear constraints, and the affine members of a long minimum, as batches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, compress, count, groupby, pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.reading.batches import Batch, Bounded
from pyomo_ulo.reading.compiling.columns import Columns
from pyomo_ulo.reading.components import Mode, Stated, constraint_groups, one_by_one, relation
from pyomo_ulo.reading.in_bulk.digests import Digest, Digests
from pyomo_ulo.reading.structure import Row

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
        self._budget, self._digests, self._columns = budget, digests, Columns()
        self._heads = set() if digests is None else digests.begin()

    def members(self, expressions: Sequence[Any]) -> list[Batch]:
        """Return the members of a minimum or maximum as batches, if they are many and affine."""
        batches = []
        for run, digest in self._runs(expressions) if len(expressions) >= FEWEST else ():
            if not (sums := digest.read_sums(run, (), self._columns)).is_affine.all():
                return []
            batches.append(sums.batch())
        return batches

    def constraints(self, block: Any, lazy: Sequence[Any] | None) -> Iterator[Stated]:
        """Yield a block's active constraints: the linear ones as batches, where that pays."""
        for (alone, mode), groups in groupby(constraint_groups(block, lazy, arrays=True), _pool):
            components, lists, _ = zip(*groups, strict=True)
            if isinstance(lists[0], Bounded):
                yield from _as_rows(lists[0], True, components[0], mode)
            elif members := list(chain.from_iterable(lists)):
                yield from self._written(members, components[0] if alone else None, mode)

    def _written(self, members: list[Any], component: Any, mode: Mode) -> Iterator[Stated]:
        """``component`` is the one that all the members belong to, if that is known."""
        # Runs are cut before the inactive are left out, so that deactivating disturbs only one.
        for run, digest in self._runs(members):
            if len(run := list(filter(attrgetter("active"), run))) >= FEWEST:
                digest.read_relations(_relations(run), self._columns)
                if digest.is_affine.any():
                    rows = Bounded(digest.sums.batch(), digest.lower.now(), digest.upper.now(), run)
                    yield from _as_rows(rows, digest.is_affine, component, mode)
                    run = list(compress(run, ~digest.is_affine))
            yield from one_by_one(run, mode)

    def _runs(self, items: Sequence[Any]) -> Iterator[tuple[Sequence[Any], Digest]]:
        """Cut a sequence into runs. What is too short for a run joins the one before."""
        starts, heads = [0], self._heads
        if len(items) >= 2 * FEWEST:
            # Cut where runs began last time, an insertion shifts no later run.
            former = compress(count(), map(heads.__contains__, map(id, items))) if heads else ()
            step = _run_length(items[0])
            for stop in [*former, len(items)]:
                starts += range(starts[-1] + step, stop - FEWEST + 1, step)
                if starts[-1] + FEWEST <= stop <= len(items) - FEWEST:
                    starts.append(stop)
        for start, stop in pairwise([*starts, len(items)]):
            self._budget.check()
            run = items[start:stop]
            yield run, Digest() if self._digests is None else self._digests.of(run)


def _pool(group: tuple[Any, Any, Mode]) -> tuple[object, Mode]:
    """Return what neighbouring groups share if they are read together, as in many small blocks."""
    component, members, mode = group
    is_large = isinstance(members, Bounded) or len(members) >= _ALONE
    return object() if is_large and not component.is_reference() else None, mode


def _relations(constraints: Sequence[Any]) -> list[Any]:
    try:
        return list(map(attrgetter("expr"), constraints))
    except AttributeError:
        return list(map(relation, constraints))


def _run_length(example: Any) -> int:
    """The more terms an example of the expressions has, the fewer of them make a run."""
    example = getattr(example, "expr", example)  # of a constraint, or of a named expression
    nodes = [example, *getattr(example, "args", ())[:3]] if hasattr(example, "nargs") else []
    terms = max([1] + [node.nargs() for node in nodes if hasattr(node, "nargs")])
    return min(_RUN, max(8 * FEWEST, _RUN_TERMS >> terms.bit_length()))


def _as_rows(rows: Bounded, mask: Mask | bool, component: Any, mode: Mode) -> Iterator[Stated]:
    """Yield the lazy ones among the rows of a mask as one batch, and the others as another."""
    is_lazy = rows.lower != rows.upper if mode is None else np.full(len(rows.lower), mode)
    for lazy in (True, False):
        if (chosen := np.flatnonzero(mask & (is_lazy == lazy))).size:
            lower, upper, members = rows.lower, rows.upper, rows.members
            if len(chosen) < len(members):
                lower, upper, is_list = lower[chosen], upper[chosen], isinstance(members, list)
                members = [members[k] for k in chosen.tolist()] if is_list else members[chosen]
            source = members[0] if component is None else component
            yield Row([(1, rows.batch.take(chosen))], lower, upper, source, members=members), lazy
