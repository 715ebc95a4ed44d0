"""The functions that ulo states itself, one to a file. ``atom.py`` says how to add one."""

from pyomo_ulo.atoms import (  # noqa: F401 (importing an atom registers it)
    absolute,
    ceil_floor,
    count_if,
    extremum,
    if_then_else,
    norm,
    product,
    rank,
)
