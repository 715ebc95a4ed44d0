"""Choose the choice to branch on."""

from __future__ import annotations

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain


class Split:
    """What a node's point, if it has one, says of the choices that are still open."""

    def __init__(
        self, program: Program, domain: NodeDomain, suspects: Mask, point: Floats | None
    ) -> None:
        self._program, self._scope, self._has_point = program, domain, point is not None
        self._shortfalls = np.zeros(program.tree.part_count)
        #: Those of the suspects that the point breaks; without a point, all of them.
        self.broken = suspects
        if point is not None:
            self._shortfalls = np.where(domain.live, program.shortfalls(point), np.inf)
            chosen = np.zeros(program.tree.part_count, bool)
            chosen[program.tree.least_options(self._shortfalls)] = True
            self.broken = self.broken & NodeDomain.under(program, chosen) & (self._misses() > 0)

    def children(self, preferred: Mask | None = None) -> list[NodeDomain]:
        """Return a domain for each option of the most broken choice, the nearest option last."""
        program, domain, broken = self._program, self._scope, self.broken
        # A minimum that is left out can be the reason why there is no bound at all.
        urgency = 1 + self._misses() + (program.value_column >= 0) * (not self._has_point)
        if preferred is not None and np.any(broken & preferred):
            broken = broken & preferred
        choice, certain = int(np.argmax(np.where(broken, urgency, 0))), domain.certain(program)
        while not certain[choice]:
            choice = program.tree.choice_of[program.parent[choice]]
        options = [k for k in program.tree.options(choice) if domain.live[k]]
        options.sort(key=lambda k: -self._shortfalls[k])
        return [domain.choosing(program, option) for option in options]

    def _misses(self) -> Floats:
        return self._program.per_choice(np.minimum, self._shortfalls)
