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
from pyomo_ulo.oracle.checked import CheckedOracle
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.reading.compiler import Compiled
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
            return None if name is None else replace(self, solver=name)
        return self if self.abilities.takes(problem) else None

    def oracle(self, problem: Problem, budget: Budget) -> CheckedOracle:
        engine = Engine(self.name if self.takes_matrices else None, self.abilities, self._subsolver)
        return CheckedOracle(problem, engine, budget, proves=self.proves, start=self.start)

    @property
    def _matrix(self) -> type[Subsolver] | None:
        return installed(self.solver) if isinstance(self.solver, str) else None

    def _subsolver(self, core: Core, budget: Budget, *, careful: bool) -> Subsolver:
        if self._matrix is None:
            return PyomoSubsolver(self.solver, core, self.options, budget, careful=careful)
        return self._matrix(core, self.options, budget, careful=careful)


def check_subsolver(solver: Any) -> None:
    """Refuse a name that is unknown or not installed, before the model is read."""
    if not isinstance(solver, str) or solver == "auto" or installed(solver):
        return
    # Without its package, a name of ours may still reach a program through Pyomo.
    if solver != "ulo" and is_available(solver):
        return
    names = ["auto", *MATRIX, *(n for n in SolverFactory if n != "ulo" and n[0] != "_")]
    if solver not in names:
        nearest = difflib.get_close_matches(solver, names, n=1, cutoff=0)[0]
        raise ValueError(f"Unknown subsolver '{solver}'. Did you mean '{nearest}'?")
    extra = dialect_of(solver).extra
    remedy = f"Install pyomo_ulo[{extra}]" if extra else "Install it"
    raise SubsolverRefusal(f"Subsolver '{solver}' is not available. {remedy}, or choose another.")


def select(
    compiled: Compiled, solver: Any, options: dict[str, Any], *, assume_convex: bool
) -> Selection:
    problem = compiled.problem
    automatic = isinstance(solver, str) and solver == "auto"
    if automatic and (solver := next(suitable(problem), None)) is None:
        raise StructureError(
            f"{_obstacle(compiled)}, and no installed subsolver can prove its minimum. Install "
            "pyomo_ulo[scip], or name a solver of your own with subsolver=."
        )
    selection = Selection(solver, options, automatic=automatic)
    if not selection.abilities.takes(problem):
        first = "" if any(suitable(problem)) else " after installing pyomo_ulo[scip]"
        raise StructureError(
            f"{_obstacle(compiled)}, which subsolver '{selection.name}' cannot solve. "
            f"Use subsolver='auto'{first}."
        )
    if problem.is_general and not selection.abilities.is_global:
        selection.proves = assume_convex
        shared = compiled.variables[: problem.shared_width]
        selection.start = np.array([variable.value for variable in shared], float)
    return selection


def _obstacle(compiled: Compiled) -> str:
    problem = compiled.problem
    if problem.is_general:
        what = "a nonconvex quadratic" if problem.is_polynomial else "nonlinear and maybe nonconvex"
        return f"'{compiled.nonconvex[0].name}' is {what}"
    if problem.has_cones:
        example = compiled.sources[problem.rows.functions.owner[0]]
    elif problem.has_squares:
        example = compiled.parts[problem.parts.owner[0]].source
    else:
        example = compiled.variables[int(np.argmax(problem.integer))]
    return f"The model has {_KINDS[problem.kind]} (see '{example.name}')"
