"""Choose the subsolver for a problem, or say why there is none."""

from __future__ import annotations

import difflib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.opt import SolverFactory

from pyomo_ulo.arrays import Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.errors import StructureError
from pyomo_ulo.oracle.attempt import Engine
from pyomo_ulo.oracle.branch_and_bound import is_small
from pyomo_ulo.oracle.checked import CheckedOracle
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.presolve.cardinality import cardinalities_of
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.subsolvers.dialects import dialect_of
from pyomo_ulo.subsolvers.pyomo_solver import PyomoSubsolver, is_available, solver_name
from pyomo_ulo.subsolvers.registry import MATRIX, installed, suitable
from pyomo_ulo.subsolvers.subsolver import Abilities, Subsolver, SubsolverRefusal

_KINDS = {
    "QP": "a quadratic objective",
    "SOCP": "quadratic or norm constraints",
    "MILP": "integer variables",
    "MIQP": "integer variables and a quadratic objective",
    "MISOCP": "integer variables and quadratic or norm constraints",
}


@dataclass(eq=False)
class Selection:
    """A subsolver and its options: a recipe from which each thread or worker makes an oracle."""

    #: A name, or the user's solver object.
    solver: Any
    options: dict[str, Any]
    #: Whether its minima are global.
    proves: bool = True
    start: Floats | None = None
    #: Whether the user left the choice to us.
    automatic: bool = False
    #: Whether, as a last resort, we branch on integers ourselves over a convex subsolver.
    branches: bool = False
    #: Why it cannot solve the problem with its integers. The method 'boxes' may do without.
    refusal: str | None = None
    #: The subsolver that the options are meant for, where ``auto`` takes others beside it.
    addressee: str | None = None

    @property
    def name(self) -> str:
        return solver_name(self.solver)

    @property
    def takes_matrices(self) -> bool:
        """Such a subsolver is thread-safe; Pyomo's interfaces redirect the process's output."""
        return self._matrix is not None

    @property
    def abilities(self) -> Abilities:
        return (self._matrix or dialect_of(self.name)).abilities

    def for_problem(self, problem: Problem) -> Selection | None:
        """Return the subsolver for a reformulation, or None if the user's cannot take it."""
        if self.automatic:
            name = next(suitable(problem), None)
            if name is None and self.branches:
                name = next(suitable(_continuous(problem)), None)
            addressee = self.addressee or name
            return None if name is None else replace(self, solver=name, addressee=addressee)
        return self if self.abilities.takes(problem) else None

    def oracle(self, problem: Problem, budget: Budget) -> CheckedOracle:
        engine = Engine(self.name if self.takes_matrices else None, self.abilities, self._subsolver)
        return CheckedOracle(problem, engine, budget, proves=self.proves, start=self.start)

    @property
    def _matrix(self) -> type[Subsolver] | None:
        return installed(self.solver) if isinstance(self.solver, str) else None

    def _subsolver(self, core: Core, budget: Budget, *, careful: bool) -> Subsolver:
        options = self.options if self.addressee in (None, self.solver) else {}
        if self._matrix is None:
            return PyomoSubsolver(self.solver, core, options, budget, careful=careful)
        return self._matrix(core, options, budget, careful=careful)


def check_subsolver(solver: Any) -> None:
    """Refuse a name that is unknown or not installed, before the model is read."""
    if not isinstance(solver, str) or solver in ("auto", "cpsat") or installed(solver):
        return
    # Without its package, a name of ours may still reach a program through Pyomo.
    if solver != "ulo" and is_available(solver):
        return
    names = ["auto", "cpsat", *MATRIX, *(n for n in SolverFactory if n != "ulo" and n[0] != "_")]
    if solver not in names:
        nearest = difflib.get_close_matches(solver, names, n=1, cutoff=0)[0]
        raise ValueError(f"Unknown subsolver '{solver}'. Did you mean '{nearest}'?")
    extra = dialect_of(solver).extra
    remedy = f"Install pyomo_ulo[{extra}]" if extra else "Install it"
    raise SubsolverRefusal(f"Subsolver '{solver}' is not available. {remedy}, or choose another.")


def select(
    compiled: Compiled, solver: Any, options: dict[str, Any], *, assume_convex: bool
) -> Selection:
    if isinstance(solver, str) and solver == "cpsat":
        # It takes a whole model, in the mixed-integer route. What else is solved is not for it.
        solver, options = "auto", {}
    problem = compiled.problem
    automatic = isinstance(solver, str) and solver == "auto"
    # Without integers, pieces that share their feasible set are better listed or searched in boxes.
    branches = is_small(problem) and (problem.is_integer or not problem.shared_domain)
    wanted = Selection(solver, options, automatic=automatic, branches=branches)
    if (selection := wanted.for_problem(problem)) is None:
        refusal = _refusal(compiled, wanted)
        if not cardinalities_of(problem) or not (
            relaxed := wanted.for_problem(_continuous(problem))
        ):
            raise StructureError(refusal)
        return replace(relaxed, refusal=refusal)
    if problem.is_general and not selection.abilities.is_global:
        selection.proves = assume_convex
        shared = compiled.variables[: problem.shared_width]
        selection.start = np.array([variable.value for variable in shared], float)
    return selection


def _continuous(problem: Problem) -> Problem:
    return replace(problem, integer=np.zeros_like(problem.integer))


def _refusal(compiled: Compiled, wanted: Selection) -> str:
    problem, last = compiled.problem, Selection("scip", {}) if wanted.automatic else wanted
    tapes = [*problem.parts.tapes.values(), *problem.rows.functions.tapes.values()]
    for source, tape in zip(compiled.nonconvex, tapes, strict=False):
        for name in (name for _, name, _ in tape.operations()):
            if name in getattr(last.abilities, "lacks", ()):
                return (
                    f"'{source.name}' uses {name}(), which subsolver '{last.name}' does not know. "
                    "Give it a variable y with bounds and state the inverse, as in x == sin(y), "
                    "or name a solver of your own with subsolver=."
                )
    if wanted.automatic:
        return (
            f"{_obstacle(compiled)}, and no installed subsolver can prove its minimum. Install "
            "pyomo_ulo[scip], or name a solver of your own with subsolver=."
        )
    taken = wanted.branches or any(suitable(compiled.problem))
    return (
        f"{_obstacle(compiled)}, which subsolver '{wanted.name}' cannot solve. "
        f"Use subsolver='auto'{'' if taken else ' after installing pyomo_ulo[scip]'}."
    )


def _obstacle(compiled: Compiled) -> str:
    problem = compiled.problem
    if problem.is_general:
        what = "a nonconvex quadratic" if problem.is_polynomial else "nonlinear and maybe nonconvex"
        return f"'{compiled.nonconvex[0].name}' is {what}"
    if (len(compiled.sources), len(compiled.variables)) != (len(problem.rows), len(problem.lower)):
        return f"The model has {_KINDS[problem.kind]}"  # a normal form's numbers name nothing
    if problem.has_cones:
        example = compiled.sources[problem.rows.functions.owner[0]]
    elif problem.has_squares:
        example = compiled.parts[problem.parts.owner[0]].source
    else:
        example = compiled.variables[int(np.argmax(problem.integer))]
    return f"The model has {_KINDS[problem.kind]} (see '{example.name}')"
