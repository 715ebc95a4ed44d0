"""The options: declared once, and accepted in every way that Pyomo has to pass them."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Any

from pyomo.common.config import Bool, ConfigDict, ConfigValue
from pyomo.contrib.solver.common.config import BranchAndBoundConfig

from pyomo_ulo.modeling.transformations import MAX_PIECES
from pyomo_ulo.solver import casts

ALGORITHMS = ("auto", "classic", "ram", "enumerate")
METHODS = ("auto", "pieces", "mixed_integer", "boxes")
#: ``solver`` is what Pyomo passes for ``--solver=ulo:NAME``.
_ALIASES = {"timelimit": "time_limit", "solver": "subsolver"}
_NESTED = "subsolver_options."


#: Name: domain, default, meaning. docs/options.md is tested against this table.
OPTIONS: dict[str, tuple[Any, Any, str]] = {
    "best": (
        casts.count_or_all,
        1,
        "How many pieces `results.ulo.ranking` holds, best first, each with its proven value "
        "and its own point. `'all'` lists every piece that beats `cutoff`.",
    ),
    "cutoff": (
        casts.number,
        None,
        "Only values better than this count: lower ones when minimising, higher ones when "
        "maximising. If there is none, the status is `minFunctionValue`.",
    ),
    "conflict": (
        Bool,
        False,
        "On an infeasible model, list in `results.ulo.conflict` constraints and variable bounds "
        "that are infeasible together, and feasible without any one.",
    ),
    "warmstart": (
        Bool,
        False,
        "Start from the variables' values, and from what this solver object learnt on this "
        "model last time.",
    ),
    "separate": (
        casts.function_or_name,
        None,
        "A function of the model that yields the linear constraints which the variables' values "
        "break, for constraints that are too many to list; or its name in the model's file.",
    ),
    "algorithm": (
        casts.one_of(ALGORITHMS),
        "auto",
        "`auto` is the fastest. The others are the paper's, for comparison: `classic` is its "
        "method, `enumerate` solves every piece in turn, and `ram` (restart alternating "
        "minimisation) does so in the order of a local search.",
    ),
    "method": (
        casts.one_of(METHODS),
        "auto",
        "How `algorithm='auto'` searches: `pieces` lists the pieces, `mixed_integer` states the "
        "choices with binaries, `boxes` branches on the variables, and `auto` picks by the "
        "model's structure.",
    ),
    "subsolver": (
        casts.solver_or_name,
        "auto",
        "The solver that does the single solves: `highs`, `clarabel`, `gurobi`, `scip` or "
        "`cpsat`; any other Pyomo solver, by name or as an object; or `auto`, which picks by "
        "problem class.",
    ),
    "subsolver_options": (casts.mapping, None, "A mapping that is passed on to the subsolver."),
    "rel_gap": (
        casts.finite_non_negative,
        1e-6,
        "Stop when the bounds differ by at most this times the size of the best value so far, "
        "or times 1 if that is more.",
    ),
    "abs_gap": (casts.finite_non_negative, 1e-6, "Stop when the bounds differ by at most this."),
    "time_limit": (
        casts.non_negative,
        None,
        "Seconds for the whole call, reading the model included. Also spelt `timelimit`.",
    ),
    "iteration_limit": (casts.whole_number, None, "The number of iterations after which to stop."),
    "rho": (
        casts.finite_non_negative,
        1e-3,
        "A piece within this of the minimum at a point counts as tied there, for the local "
        "search of `classic` and `ram` and for `results.ulo.locally_optimal`.",
    ),
    "start_piece": (None, None, "The label of the piece to solve first."),
    "seed": (casts.whole_number, 0, "Seeds every random choice."),
    "lazy": (
        casts.components,
        None,
        "The constraints that are loaded only once they are violated, as components, blocks or "
        "names. By default they are all indexed inequalities.",
    ),
    "max_pieces": (
        casts.whole_number,
        MAX_PIECES,
        "The most pieces that are listed. A model with more takes another method; if this option "
        "is given, or `algorithm` is not `auto`, it is refused.",
    ),
    "assume_convex": (
        Bool,
        False,
        "Your word that every piece and constraint is convex, so that a local solver's minima "
        "count as bounds.",
    ),
    "threads": (
        casts.whole_number,
        None,
        "The most threads to use, BLAS included; by default one a core.",
    ),
    "client": (None, None, "A `dask.distributed` Client, or a scheduler's address."),
    "callback": (
        casts.function,
        None,
        "Called with a progress record at each new bound; a true return stops the run.",
    ),
}


class ULOConfig(BranchAndBoundConfig):
    """Options of the ``ulo`` solver."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for name, (domain, default, meaning) in OPTIONS.items():
            if name in self:
                del self[name]
            self.declare(name, ConfigValue(default, domain, meaning))


def as_dict(options: Any) -> dict[str, Any]:
    if options is None:
        return {}
    if isinstance(options, str):
        return casts.parse(options)
    return dict(options.value() if isinstance(options, ConfigDict) else options)


def resolve(base: ULOConfig, *layers: Mapping[str, Any]) -> ULOConfig:
    """Return a copy of ``base`` with the layers applied in turn, and the original untouched.

    In each, ``solver_options`` or ``options`` may hold further options, which yield to
    those given directly.
    """
    config = base(preserve_implicit=True)
    # A copy forgets which values were given, and ``max_pieces`` means more when it was.
    for option in base.user_values():
        if option.name(fully_qualified=True) in OPTIONS:
            config[option.name()] = option.value()
    for layer in ({"options": base.solver_options}, *layers):
        direct = dict(layer)
        nested = as_dict(direct.pop("solver_options", None)) | as_dict(direct.pop("options", None))
        for name, value in [*nested.items(), *direct.items()]:
            _set(config, name, value)
    return config


def _set(config: ULOConfig, spelt: str, value: Any) -> None:
    name = _ALIASES.get(spelt, spelt)
    if name.startswith(_NESTED):
        inner = name.removeprefix(_NESTED)
        entry = casts.literal(value) if isinstance(value, str) else value
        name, value = "subsolver_options", (config.subsolver_options or {}) | {inner: entry}
    if name not in config:
        known = [key.replace(" ", "_") for key in config]
        nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
        raise ValueError(
            f"ulo has no option '{spelt}'. Did you mean '{nearest}'? "
            "Options for the subsolver go in subsolver_options."
        )
    if value is None and name in OPTIONS:
        if spelt not in _ALIASES:  # timelimit=None is how Pyomo says that none was given
            config.get(name).set_default_value(OPTIONS[name][1])
            config.get(name).reset()
        return
    try:
        config[name] = Bool(value) if name == "tee" and isinstance(value, str) else value
    except ValueError as error:
        # ConfigDict wraps the domain's reason in four lines about casting.
        reason = error.__context__ or error
        raise ValueError(f"Option '{spelt}' cannot be {value!r}: {reason}.") from None
