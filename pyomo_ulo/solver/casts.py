"""Turn what a user gave for an option, often as text, into its value; or say what was expected.

``help`` lists each option with the name of its function here.
"""

from __future__ import annotations

import ast
import math
import re
import shlex
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from pyomo.core.base.component import ComponentBase
from pyomo.opt import SolverFactory


def one_of(names: tuple[str, ...]) -> Callable[[Any], str]:
    def name(value: Any) -> str:
        if (plain := str(value).lower().replace("-", "_")) not in names:
            raise ValueError(f"expected one of {', '.join(names)}")
        return plain

    name.__name__ = " | ".join(names)
    return name


def non_negative(value: Any) -> float:
    if not float(value) >= 0:
        raise ValueError("expected a number that is not negative")
    return float(value)


def finite_non_negative(value: Any) -> float:
    if math.isinf(non_negative(value)):
        raise ValueError("expected a finite number")
    return float(value)


def whole_number(value: Any) -> int:
    if not non_negative(value).is_integer():
        raise ValueError("expected a whole number")
    return value if isinstance(value, int) else int(float(value))


def count_or_all(value: Any) -> int | str:
    if str(value).lower() == "all":
        return "all"
    with suppress(TypeError, ValueError):
        if whole_number(value) >= 1 and not isinstance(value, bool):
            return whole_number(value)
    raise ValueError("expected a whole number from 1 on, or 'all'")


def number(value: Any) -> float:
    if math.isnan(float(value)):
        raise ValueError("expected a number")
    return float(value)


def solver_or_name(value: Any) -> Any:
    if not isinstance(value, str) and not callable(getattr(value, "solve", None)):
        raise ValueError("expected the name of a solver, or an object with a solve() method")
    if isinstance(value, str) and value != value.lower() and value not in SolverFactory:
        from pyomo_ulo.subsolvers.registry import MATRIX  # slow, and seldom needed

        # Any other name may be that of a program, and keeps its capitals.
        if value.lower() in ("auto", "cpsat", *MATRIX, *SolverFactory):
            return value.lower()
    return value


def mapping(value: Any) -> dict[str, Any]:
    if isinstance(value, str):
        if value.lstrip().startswith("{"):
            return dict(ast.literal_eval(value))
        return {name: literal(text) for name, text in parse(value.replace(",", " ")).items()}
    return dict(value.items())


def components(value: Any) -> list[Any]:
    if isinstance(value, str):
        if value.lstrip().startswith("[") and isinstance(listed := literal(value), list):
            return listed
        # A comma inside an index does not separate names.
        return [name.strip() for name in re.split(r",(?![^\[]*\])", value) if name.strip()]
    if isinstance(value, ComponentBase) or not isinstance(value, Iterable):
        return [value]
    return list(value)


def function(value: Any) -> Any:
    if not callable(value):
        raise ValueError("expected a function of one argument")
    return value


def function_or_name(value: Any) -> Any:
    return value if isinstance(value, str) else function(value)


def literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return text


def parse(text: str) -> dict[str, Any]:
    """Read ``name=value name=value``, as given to ``--solver-options``."""
    pairs = {}
    for word in shlex.split(text):
        name, equals, value = word.partition("=")
        if not equals:
            raise ValueError(f"Solver option '{word}' has no value. Write it as {word}=VALUE.")
        pairs[name] = value
    return pairs
