"""What each of Pyomo's solvers takes, and its quirks. The adapter knows none of them by name."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo.opt import TerminationCondition

from pyomo_ulo.problem.answer import Status
from pyomo_ulo.subsolvers.highs import HighsSubsolver, own_scheduler
from pyomo_ulo.subsolvers.subsolver import CONIC, LINEAR, Abilities, Request

#: The largest node limit that all solvers take.
_ALL_NODES = 2**31 - 1


@dataclass(frozen=True)
class Dialect:
    """What is known of one of Pyomo's solvers."""

    #: The words that the solver's name contains.
    words: tuple[str, ...] = ()
    abilities: Abilities = field(default_factory=Abilities)
    #: Options that tighten its tolerances, or keep it from hanging.
    options: dict[str, Any] = field(default_factory=dict)
    #: Its options for the relative and the absolute gap, and the least gap that it can close.
    gap_options: tuple[str, str] | None = None
    least_gap: float = 0.0
    node_option: str | None = None
    #: Its option for a time limit, where Pyomo's ``timelimit`` does not reach it.
    time_option: str | None = None
    whole_seconds: bool = False
    #: Whether it goes wrong on a MILP's row whose coefficients are all large.
    wants_small_rows: bool = False
    #: Whether a norm must be squared, as it takes no square root.
    quadratic_cones: bool = True
    #: Termination conditions to which it gives a meaning of its own.
    statuses: dict[Any, Status] = field(default_factory=dict)
    #: The extra of this package that installs it.
    extra: str | None = None
    surrounding: Callable[[], AbstractContextManager[Any]] = nullcontext

    def settings(self, request: Request) -> dict[str, Any]:
        """Return the options of one solve: always the same ones, as a solver may keep the last."""
        options = dict(self.options)
        if self.gap_options is not None:
            # The solver is not given the constant, without which a relative gap means another.
            gaps = 0.0 if request.piece.constant else request.gap[0], request.gap[1]
            for name, gap in zip(self.gap_options, gaps, strict=True):
                options[name] = max(gap, self.least_gap)
        if self.node_option is not None:
            nodes = request.node_limit
            options[self.node_option] = _ALL_NODES if nodes is None else nodes
        return options


_GLOBAL = Abilities(is_global=True)
_GUROBI = Dialect(
    ("gurobi",),
    Abilities(CONIC, any_quadratic=True, is_global=True, evidence=frozenset({"LP", "QP"})),
    {"FeasibilityTol": 1e-7, "BarQCPConvTol": 1e-8},
    gap_options=("MIPGap", "MIPGapAbs"),
    node_option="NodeLimit",
    time_option="TimeLimit",
    extra="gurobi",
)
#: The first that matches counts.
_DIALECTS = [
    replace(_GUROBI, words=("gurobi", "minlp"), abilities=_GLOBAL),
    _GUROBI,
    Dialect(
        ("highs",),
        HighsSubsolver.abilities,
        {"qp_iteration_limit": 10_000},
        gap_options=("mip_rel_gap", "mip_abs_gap"),
        node_option="mip_max_nodes",
        surrounding=own_scheduler,
    ),
    Dialect(
        ("scip",),
        _GLOBAL,
        {
            # It holds the GIL, so a log that fills Pyomo's capturing pipe would block it for ever.
            "display/verblevel": 0,
            "numerics/feastol": 1e-7,
            "constraints/linear/dualpresolving": False,  # it can cut off the optimum
        },
        gap_options=("limits/gap", "limits/absgap"),
        least_gap=5e-8,
        node_option="limits/totalnodes",
        quadratic_cones=False,
        extra="scip",
    ),
    Dialect(
        ("glpk",),
        Abilities(LINEAR, evidence=frozenset({"LP"})),
        whole_seconds=True,
        wants_small_rows=True,
        statuses={TerminationCondition.other: Status.UNBOUNDED},  # "infeasible or unbounded"
    ),
    Dialect(("cbc",), Abilities(LINEAR, largest_m=2.0**16), wants_small_rows=True),
    Dialect(("cplex",), Abilities(CONIC)),
    Dialect(("mosek",), Abilities(CONIC)),
    Dialect(("baron",), _GLOBAL, quadratic_cones=False),
    Dialect(("couenne",), _GLOBAL, quadratic_cones=False),
    Dialect(("maingo",), _GLOBAL, quadratic_cones=False),
]


def dialect_of(name: str) -> Dialect:
    """A solver that is not known is taken to be local."""
    matches = (d for d in _DIALECTS if all(word in name.lower() for word in d.words))
    return next(matches, Dialect(quadratic_cones=False))
