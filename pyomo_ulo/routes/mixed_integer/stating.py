"""Decide which choices get binaries, and derive their Ms."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Mask
from pyomo_ulo.routes.mixed_integer.probing import probed
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.reformulation import Reformulation, reformulate
from pyomo_ulo.routes.mixed_integer.tightening import SAFE_M, NodeDomain, tightened
from pyomo_ulo.search.run import Run
from pyomo_ulo.search.subruns import OracleMaker

#: Bounds are derived for values up to this much above the cutoff, relatively.
_CUT_MARGIN = 1e-6
#: A box that is guessed reaches so many units from its centre.
_NEARBY = 2.0**13
#: Refined units are so many times smaller, and so in effect are the subsolver's tolerances.
_REFINEMENT = 64


def highest_value(run: Run[Any]) -> float:
    """Return a value above which no point matters. It never rises."""
    # With a relative gap above 1, the run's cutoff would rise as the incumbent falls.
    value = run.cutoff if run.settings.rel_gap <= 1 else min(run.best_value, run.settings.cutoff)
    return value + _CUT_MARGIN * max(1.0, abs(value))


class Reformulator:
    """Makes the reformulation of each node; None where no point that matters is left."""

    def __init__(
        self, program: Program, make_oracle: OracleMaker, unlikely: Mask, *, may_state: bool
    ) -> None:
        """Without ``may_state`` the subsolver gets no binaries of ours."""
        self.program = program
        self._make_oracle = make_oracle
        self._may_state = may_state
        #: The choices that are left out until a solution breaks them, and how often one has.
        self._deferred, self._surprises = unlikely & may_state, 0
        self._most_m, self._fine = SAFE_M, False
        #: The choices that have no M at the root, and their columns without useful bounds.
        self.unbounded: tuple[Mask, Mask] | None = None

    @property
    def defers(self) -> bool:
        return bool(self._deferred.any())

    def node(self, run: Run[Any], domain: NodeDomain) -> Reformulation | None:
        """Derive the Ms through the rows, and from the incumbent's value."""
        return self._stated(self._tightened(run, domain), self._most_m)

    def root(
        self, run: Run[Any], domain: NodeDomain, known: Reformulation | None = None
    ) -> Reformulation | None:
        """Derive the Ms by LPs as well. ``known`` is what ``node`` has just given."""
        program, found = self.program, known or self.node(run, domain)
        if found is not None and found.unbounded.any():
            domain = probed(run, program, found, highest_value(run), self._make_oracle)
            found = self._stated(domain, self._most_m)
        self.unbounded = None
        if found is not None and found.unbounded.any():
            columns = program.roots_of(found.unbounded) & found.domain.is_vast(program)
            self.unbounded = found.unbounded, columns
        return found

    def nearby(self, run: Run[Any], root: Reformulation, centre: Floats) -> Reformulation | None:
        """State all choices in a box around a point. It may yield a point, but proves nothing."""
        program, domain = self.program, root.domain
        centre = np.clip(program.complete(centre), domain.lower, domain.upper)
        centre = np.where(program.integer, np.round(centre), centre)
        reach = np.where(program.roots_of(root.unbounded), _NEARBY * program.units.size, np.inf)
        lower, upper = np.fmax(domain.lower, centre - reach), np.fmin(domain.upper, centre + reach)
        return self._whole(self._tightened(run, replace(domain, lower=lower, upper=upper)))

    def with_large_ms(self, root: Reformulation) -> Reformulation:
        """Allow Ms of any size from now on, if that gives every choice one."""
        if (whole := self._whole(root.domain)) is None:
            return root
        self._most_m = math.inf
        return whole

    def forbid_large_ms(self) -> bool:
        """Go back to safe Ms; return whether that is a change."""
        was_large, self._most_m = self._most_m > SAFE_M, SAFE_M
        return was_large

    def refine_units(self) -> bool:
        """Use finer units from now on; return whether that is a change."""
        was_fine, self._fine = self._fine, True
        return not was_fine

    def state_nothing(self) -> None:
        """State no choice from now on."""
        self._may_state, self._deferred = False, np.zeros_like(self._deferred)

    def state_broken(self, broken: Mask) -> bool:
        """State the deferred choices that a solution broke, and the second time all; return
        whether there are any."""
        if found := bool(np.any(broken & self._deferred)):
            self._surprises += 1
            self._deferred = self._deferred & ~broken & (self._surprises == 1)
        return found

    def _tightened(self, run: Run[Any], domain: NodeDomain) -> NodeDomain:
        if not len(self.program.tree):
            return domain
        return tightened(self.program, domain, highest_value(run), run.budget)

    def _whole(self, domain: NodeDomain) -> Reformulation | None:
        found = self._stated(domain, math.inf)
        return None if found is None or found.unbounded.any() else found

    def _stated(self, domain: NodeDomain, most_m: float) -> Reformulation | None:
        found = reformulate(self.program, domain, ~self._deferred & self._may_state, most_m)
        if found is not None and self._fine and found.stated.any():
            rows, units = found.problem.rows, found.problem.rows.column_units
            units = replace(units, size=np.where(units.integer, 1, units.size / _REFINEMENT))
            found.problem = replace(found.problem, rows=replace(rows, units=units))
        return found
