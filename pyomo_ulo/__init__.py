"""Proven global minima of a minimum of many functions under very many constraints.

Importing the package registers the solver ``ulo`` and the transformations ``ulo.pieces``
and ``ulo.to_gdp``. The names in ``__all__`` are the public interface; every submodule is
internal.

Every ``pyomo`` command imports this package, so SciPy and the subsolvers load only when a
model is solved.
"""

from pyomo_ulo._version import __version__
from pyomo_ulo.errors import StructureError
from pyomo_ulo.modeling import pieces as _pieces  # noqa: F401
from pyomo_ulo.modeling import to_gdp as _to_gdp  # noqa: F401
from pyomo_ulo.modeling.functions import maximum, minimum, norm
from pyomo_ulo.solver import legacy as _legacy  # noqa: F401
from pyomo_ulo.solver.interface import ULO
from pyomo_ulo.study.plots import plot_bounds, plot_pieces

__all__ = [
    "ULO",
    "StructureError",
    "__version__",
    "maximum",
    "minimum",
    "norm",
    "plot_bounds",
    "plot_pieces",
]
