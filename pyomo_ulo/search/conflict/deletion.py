"""The deletion filter: drop members of an infeasible set for as long as it stays infeasible."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices


@dataclass(frozen=True)
class Trial:
    """What a solve has shown of a set of members."""

    #: None if it proved neither.
    feasible: bool | None
    point: Floats | None = None
    #: The members that the proof of infeasibility seems to rest on. Only a hint.
    core: Indices | None = None


Judge = Callable[[Indices], Trial]


class DeletionFilter:
    """A shrinking set of members. It is always proven infeasible, so a limit may come anywhere."""

    def __init__(self, members: Indices) -> None:
        self.members = members
        #: Those without which the rest is proven feasible. That holds for every subset too.
        self._needed = NO_ROWS

    @property
    def irreducible(self) -> bool:
        return len(self._needed) == len(self.members)

    def try_hint(self, core: Indices | None, judge: Judge) -> None:
        """Keep only the hinted members, if they prove to be infeasible."""
        while core is not None:
            core = self.members[np.isin(self.members, np.append(core, self._needed))]
            if len(core) == len(self.members) or (trial := judge(core)).feasible is not False:
                return
            self.members, core = core, trial.core

    def reduce(self, judge: Judge, *, exact: bool = True) -> None:
        """Try to drop each member once, in order.

        They go in blocks that grow after a success and shrink after a failure, so k needed
        members among n cost about k log(n / k) trials, and k if all are needed. A judge that is
        not ``exact`` solves a relaxation, whose feasibility proves nothing.
        """
        tried, size = self._needed, 1
        while (pending := self.members[~np.isin(self.members, tried)]).size:
            block = pending[:size]
            rest = self.members[~np.isin(self.members, block)]
            trial = judge(rest)
            if trial.feasible is False:
                self.members, size = rest, 2 * len(block)
                self.try_hint(trial.core, judge)
            elif len(block) > 1:
                size = len(block) // 2
            else:
                tried = np.append(tried, block)
                if trial.feasible and exact:
                    self._needed = np.append(self._needed, block)
