"""The choices of a problem as a tree, which stands for all its pieces without listing them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter
from math import prod

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices
from pyomo_ulo.problem.algebra import spans


@dataclass(eq=False)
class ChoiceTree:
    """Part 0 is in every piece. Each choice that a part of a piece holds adds one of its options.

    Every other part is an option of exactly one choice. Several parts may hold the same choice,
    and each then makes it for itself.
    """

    #: The options of choice c are the parts from ``option_starts[c]`` to the next entry.
    option_starts: Indices
    #: Part p holds the choices ``held[held_starts[p] : held_starts[p + 1]]``.
    held_starts: Indices
    held: Indices

    @classmethod
    def of_one_piece(cls, parts: Indices = NO_ROWS, part_count: int = 1) -> ChoiceTree:
        """Return the tree whose only piece is the root and the given parts."""
        held_starts = np.append(0, np.full(part_count, len(parts)))
        return cls(np.arange(1, part_count + 1), held_starts, np.asarray(parts, np.int64) - 1)

    def __len__(self) -> int:
        """The number of choices."""
        return len(self.option_starts) - 1

    @property
    def part_count(self) -> int:
        return len(self.held_starts) - 1

    @property
    def is_flat(self) -> bool:
        """Whether only the root holds choices."""
        return bool(self.held_starts[1] == len(self.held))

    def options(self, choice: int) -> range:
        return range(self.option_starts[choice], self.option_starts[choice + 1])

    def held_by(self, part: int) -> Indices:
        return self.held[self.held_starts[part] : self.held_starts[part + 1]]

    @cached_property
    def choice_of(self) -> Indices:
        """The choice of which each part is an option; -1 for the root."""
        return np.append(-1, np.repeat(np.arange(len(self)), np.diff(self.option_starts)))

    @cached_property
    def tiers(self) -> list[Indices]:
        """The choices, innermost first, in groups that do not depend on each other."""
        if self.is_flat:
            return [np.arange(len(self))] if len(self) else []
        height = np.zeros(len(self), np.int64)
        starts = self.held_starts[self.option_starts]
        inner = {
            c: self.held[starts[c] : starts[c + 1]].tolist()
            for c in np.flatnonzero(np.diff(starts)).tolist()
        }
        for choice in TopologicalSorter(inner).static_order():
            if choice in inner:
                height[choice] = 1 + height[inner[choice]].max()
        order = np.argsort(height, kind="stable")
        return np.split(order, np.cumsum(np.bincount(height))[:-1])

    @cached_property
    def piece_count(self) -> int:
        """It can be astronomical, and is a Python integer."""
        count = np.diff(self.option_starts).tolist()
        for tier in self.tiers[1:]:
            for choice in tier.tolist():
                count[choice] = sum(
                    prod(count[c] for c in self.held_by(part)) for part in self.options(choice)
                )
        return int(prod(count[c] for c in self.held_by(0).tolist()))

    def totals(self, values: Floats, best: np.ufunc = np.minimum) -> Floats:
        """Add to each part's value that of the best option of every choice that it holds."""
        totals, chosen = values.astype(float), np.zeros(len(self))

        def add_choices(parts: Indices) -> None:
            owner = np.repeat(np.arange(len(parts)), np.diff(self.held_starts)[parts])
            held = self.held[spans(self.held_starts, parts)]
            totals[parts] += np.bincount(owner, chosen[held], len(parts))

        for depth, tier in enumerate(self.tiers):
            parts, sizes = spans(self.option_starts, tier), np.diff(self.option_starts)[tier]
            if depth:
                add_choices(parts)
            chosen[tier] = best.reduceat(totals[parts], np.cumsum(sizes) - sizes)
        totals[0] += chosen[self.held_by(0)].sum()
        return totals

    def least_options(self, totals: Floats) -> Indices:
        """Return each choice's option with the least total; of equal ones, the first."""
        order = 1 + np.lexsort((totals[1:], self.choice_of[1:]))
        return order[self.option_starts[:-1] - 1]

    def follow(self, picks: Indices) -> Indices:
        """Return the parts of the piece that takes ``picks[c]`` in choice c, the root left out."""
        if self.is_flat:
            return picks[self.held]
        parts, pending = [], self.held_by(0)[::-1].tolist()
        while pending:
            parts.append(part := picks[pending.pop()])
            pending += self.held_by(part)[::-1].tolist()
        return np.array(parts, np.int64)

    def pieces(self) -> Iterator[tuple[int, ...]]:
        """Yield the parts of every piece, the root left out, in the order of their numbers."""
        held = [tuple(each.tolist()) for each in np.split(self.held, self.held_starts[1:-1])]
        starts = self.option_starts.tolist()
        stack: list[tuple[tuple[int, ...], tuple[int, ...]]] = [((), held[0])]
        while stack:
            parts, pending = stack.pop()
            if not pending:
                yield parts
                continue
            options = range(starts[pending[0] + 1] - 1, starts[pending[0]] - 1, -1)
            stack += [((*parts, part), (*held[part], *pending[1:])) for part in options]

    @cached_property
    def expansion(self) -> tuple[Indices, Indices]:
        """The parts of all pieces end to end, each led by the root, and where each begins."""
        if self.is_flat:  # a piece's number has a digit for each choice
            sizes = np.append(1, np.diff(self.option_starts)[self.held])
            digits = np.arange(self.piece_count)[:, None] // (self.piece_count // np.cumprod(sizes))
            parts = (np.append(0, self.option_starts[self.held]) + digits % sizes).ravel()
            return parts, np.arange(0, len(parts) + 1, len(sizes))
        listed, starts = [], [0]
        for piece in self.pieces():
            listed += [0, *piece]
            starts.append(len(listed))
        return np.array(listed), np.array(starts)

    def parts_of(self, piece: int) -> Indices:
        """Return the parts of a numbered piece, the root left out."""
        parts, starts = self.expansion
        return parts[starts[piece] + 1 : starts[piece + 1]]

    def selection(self) -> sparse.csr_array:
        """Return how often each piece contains each part."""
        parts, starts = self.expansion
        shape = len(starts) - 1, self.part_count
        matrix = sparse.csr_array((np.ones(len(parts)), parts, starts), shape=shape, copy=True)
        matrix.sum_duplicates()
        return matrix
