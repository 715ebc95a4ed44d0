"""Global optima, with proof, of Pyomo models with minima, maxima, abs and either-ors.

Importing the package registers the solver ``ulo`` and the transformations ``ulo.pieces``
and ``ulo.to_gdp``. The names in ``__all__`` are the public interface, together with
``pyomo_ulo.study.grid.read_network``; all else is internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from pyomo_ulo._version import __version__
from pyomo_ulo.errors import StructureError
from pyomo_ulo.modeling import transformations as _transformations  # noqa: F401
from pyomo_ulo.solver import legacy as _legacy  # noqa: F401
from pyomo_ulo.solver.interface import ULO
from pyomo_ulo.solver.plots import plot_bounds, plot_pieces

__all__ = [
    "ULO",
    "AffineConstraint",
    "StructureError",
    "__version__",
    "affine",
    "chosen",
    "kth_largest",
    "kth_smallest",
    "maximum",
    "minimum",
    "norm",
    "plot_bounds",
    "plot_pieces",
    "sum_largest",
    "sum_smallest",
]

_LATE = {
    "AffineConstraint": "affine_constraint",
    "affine": "affine",
    "chosen": "chosen",
    "maximum": "functions",
    "minimum": "functions",
    "norm": "functions",
    **dict.fromkeys(("kth_largest", "kth_smallest", "sum_largest", "sum_smallest"), "ranks"),
}

if _TYPE_CHECKING:
    from pyomo_ulo.modeling.affine import affine
    from pyomo_ulo.modeling.affine_constraint import AffineConstraint
    from pyomo_ulo.modeling.chosen import chosen
    from pyomo_ulo.modeling.functions import maximum, minimum, norm
    from pyomo_ulo.modeling.ranks import kth_largest, kth_smallest, sum_largest, sum_smallest
else:

    def __getattr__(name: str) -> object:
        # SciPy and the subsolvers take over a second to load. Every ``pyomo`` command imports
        # this package and must not wait for them, and neither must a solve under a time limit.
        # So they load when a script asks for a modelling function or makes the solver.
        if name not in _LATE:
            raise AttributeError(f"module 'pyomo_ulo' has no attribute '{name}'")
        _import_module("pyomo_ulo.solver.pipeline")
        globals()[name] = getattr(_import_module(f"pyomo_ulo.modeling.{_LATE[name]}"), name)
        return globals()[name]
