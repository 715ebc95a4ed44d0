"""One subsolver, set up in one way, behind one scaling."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_ulo.arrays import Floats, Indices
from pyomo_ulo.budget import Budget, Exhausted
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.problem.scaling import PieceScaling, Scaling
from pyomo_ulo.subsolvers.condensed import condensed
from pyomo_ulo.subsolvers.highs import HighsSubsolver
from pyomo_ulo.subsolvers.registry import installed, suitable
from pyomo_ulo.subsolvers.subsolver import Abilities, Request, Subsolver, SubsolverRefusal

#: What a search in progress may have its bound wrong by, in the subsolver's units.
_UNRESOLVED = 1e-6
#: A global solver whose bound is below this has only reached its own infinity.
_BOTTOMLESS = -1e15


@dataclass(frozen=True)
class Engine:
    """A way to make subsolvers."""

    #: Its name in the registry; None for a solver of Pyomo's.
    name: str | None
    abilities: Abilities
    #: Takes a core, a budget and the keyword ``careful``.
    make: Callable[..., Subsolver]


def witnesses(core: Core) -> list[Engine]:
    """Return the subsolvers that come with the package and give evidence, best first."""
    found = []
    for name in suitable(core):
        if (kind := installed(name)) is not None and core.kind in kind.abilities.evidence:
            found.append(Engine(name, kind.abilities, partial(kind, options={})))
            if name == "clarabel":  # no need to load the optional ones
                break
    return found


class Attempt:
    """Its answers are in the problem's units, and not yet checked."""

    def __init__(
        self, engine: Engine, scaling: Scaling, budget: Budget, *, careful: bool = False
    ) -> None:
        self.engine = engine
        self.scaling = scaling
        self.careful = careful
        #: Whether the last solve raised an error.
        self.raised = False
        self.last: PieceScaling | None = None
        self._budget = budget
        self._subsolver: Subsolver | None = None

    def close(self) -> None:
        """It can be used again, and then starts from cold."""
        if self._subsolver is not None:
            self._subsolver.close()
            self._subsolver = None

    def subsolver(self) -> Subsolver:
        if self._subsolver is None:
            core = self.scaling.scaled_core()
            make = partial(self.engine.make, budget=self._budget, careful=self.careful)
            takes_it = self.engine.name is not None and "LP" in self.engine.abilities.evidence
            plain = self.careful or not takes_it
            self._subsolver = make(core) if plain else condensed(make, core, self._budget)
        return self._subsolver

    def solve(self, request: Request) -> Answer:
        if self._budget.exhausted():
            return Answer(Status.STOPPED)
        if self.last is None or self.last.piece is not request.piece:
            self.last = self.scaling.of_piece(request.piece)
        scaling, stopped = self.last, False
        columns, factor, progress = scaling.columns, scaling.objective, request.progress

        def report(bound: float, point: Floats | None) -> bool:
            nonlocal stopped
            assert progress is not None
            bound = self._meant(bound - _UNRESOLVED) / factor
            stopped = progress(bound, None if point is None else point * columns)
            return stopped

        scaled = replace(
            request,
            piece=scaling.scaled_piece,
            cutoff=request.cutoff * factor,
            gap=(request.gap[0], request.gap[1] * factor),
            start=None if request.start is None else request.start / columns,
            progress=progress and report,
        )
        if (separate := getattr(request, "cuts", None)) is not None:

            def cuts(point: Floats) -> Rows | None:
                rows = separate(point * columns)
                return None if rows is None else scaling.scaled(rows)

            scaled.cuts = cuts
        self.raised = False
        try:
            answer = self.subsolver().solve(scaled)
            answer.bound = self._meant(answer.bound)
            answer = scaling.restored(answer, request.rows)
        except SubsolverRefusal:
            raise
        except Exhausted:
            answer = Answer(Status.STOPPED)
        except Exception as error:  # any fault of the subsolver's is the piece's, not the run's
            answer = Answer(Status.FAILED, message=f"{type(error).__name__}: {error}")
            self.raised = True
        if answer.status in (Status.STOPPED, Status.FAILED):
            answer.status = Status.STOPPED if stopped or self._budget.exhausted() else Status.FAILED
            if answer.status is Status.FAILED:
                answer.bound = -math.inf
        return answer

    def sweep(self, costs: Floats, rows: Indices, cutoffs: Floats) -> tuple[Floats, Floats] | None:
        """See ``TunedOracle``. The costs are scaled as those of the last solve were."""
        if self.last is None or not isinstance(subsolver := self._subsolver, HighsSubsolver):
            return None
        factor = self.last.objective
        duals, effort = subsolver.sweep(
            costs * (self.last.columns * factor), rows, cutoffs * factor
        )
        return duals * (np.concatenate(self.scaling.factors(rows)) / factor), effort

    def _meant(self, bound: float) -> float:
        return -math.inf if bound < _BOTTOMLESS and self.scaling.core.is_general else bound
