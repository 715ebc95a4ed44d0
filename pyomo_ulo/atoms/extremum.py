"""Minimum and maximum: the value of one of several branches."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_ulo.atoms.atom import Atom, Interval, Term, Values, Writer, union


class Extremum(Atom):
    """Pushed the convex way it is a row for each branch, and the other way a choice of one.

    It rises with every branch, so the direction passes on to the atoms in them.
    """

    @property
    def batch(self) -> Any:
        """The ``Batch`` of the members, if they were given as arrays; else None."""
        first = self.node.arg(0)
        return first if hasattr(first, "members") else None

    def branches(self) -> list[Term]:
        members = self.node.args if self.batch is None else self.batch.members()
        return [(1, member) for member in members]

    def labels(self) -> Sequence[Hashable]:
        return getattr(self.node, "labels", range(self.node.nargs()))

    def range(self, of: Callable[[Any], Interval]) -> Interval:
        best = np.max if self.curvature > 0 else np.min
        lows, highs = zip(*map(of, self.node.args), strict=True)
        return float(best(lows)), float(best(highs))

    def values(self, of: Callable[[Any], Values]) -> Values:
        return union([of(factor * member) for factor, member in self.branches()])

    def state(self, sign: int, writer: Writer) -> Any:
        """State it as a choice with no label. It is asked only the way that is not convex."""
        value = writer.stand_in(id(self.node), self.node, bounded=True)
        branches = self.branches()
        for case, (factor, member) in zip(writer.cases(len(branches)), branches, strict=True):
            case.at_most(sign * factor * member, sign * value)
        return value


class MinAtom(Extremum):
    """The least of its members."""

    kinds, curvature = (MinExpression,), -1


class MaxAtom(Extremum):
    """The greatest of its members."""

    kinds, curvature = (MaxExpression,), 1


class Unlabelled:
    """Marks a minimum or maximum that an atom wrote, and whose choice is no part of a label."""

    __slots__ = ()


class UnlabelledMin(Unlabelled, MinExpression):
    """A minimum that the user did not write."""

    __slots__ = ()


class UnlabelledMax(Unlabelled, MaxExpression):
    """A maximum that the user did not write."""

    __slots__ = ()
