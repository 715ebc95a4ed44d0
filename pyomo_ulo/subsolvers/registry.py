"""The subsolvers that are given matrices. Any other name is Pyomo's; see ``dialects``."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pkgutil import resolve_name

from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.subsolvers.subsolver import Subsolver

#: Each one's class and the package that it needs, in the order in which ``auto`` prefers them.
MATRIX = {
    "highs": ("highs:HighsSubsolver", "highspy"),
    "clarabel": ("clarabel:ClarabelSubsolver", "clarabel"),
    "scip": ("scip:ScipSubsolver", "pyscipopt"),
    "gurobi": ("gurobi:GurobiSubsolver", "gurobipy"),
}


def installed(name: str) -> type[Subsolver] | None:
    """Return the subsolver of that name, if there is one and its package is installed."""
    return _load(*MATRIX[name]) if name in MATRIX else None


def suitable(problem: Problem | Core) -> Iterator[str]:
    """Yield the names that ``auto`` may choose, best first."""
    for name in MATRIX:
        if (subsolver := installed(name)) is not None and subsolver.suits(problem):
            yield name


@cache
def _load(place: str, package: str) -> type[Subsolver] | None:
    return None if find_spec(package) is None else resolve_name(f"{__package__}.{place}")
