"""Which instances each benchmark suite holds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pyomo_ulo.bench import conic, families, networks
from pyomo_ulo.bench.poplp import OPTIMA, poplp

#: The networks, each with the least multiple of 0.5 times its ratings that has a secure dispatch.
_NETWORKS = {"case118_ieee": 1, "case300_ieee": 3, "case500_goc": 1, "case1354_pegase": 2.5}
_LARGEST_NETWORK = "case1354_pegase"
#: The kinds of model, as the benchmark's summary names them.
TALL = "best of many, under many constraints"
CURVED = "best of many, quadratic or conic"
SPARSE = "best of many, sparse LPs"


@dataclass
class Case:
    """One row of a suite's table."""

    name: str
    #: Returns an ``Instance``, a ``Variation``, or a Pyomo model if it is conic.
    build: Callable[[], Any]
    kind: str = TALL
    #: The optimum, where one is published.
    optimum: float | None = None
    #: Whether ``--compare`` runs ``classic`` and a big-M model on it.
    compare: bool = False
    #: Whether it is small enough for a plain loop, and to be written out with ordinary components.
    plain: bool = True
    ordinary: bool = True
    #: Whether the expert's loop, with its lazy rows, runs on it.
    expert: bool = True


def cases(suite: str, *, quick: bool, seeds: int, mps: list[Path]) -> list[Case]:
    """``quick`` shrinks every instance, to try the benchmark out; its ratios mean little."""
    if suite == "mps":
        files = [
            f for path in mps for f in (sorted(path.glob("*.mps")) if path.is_dir() else [path])
        ]
        if not files:
            raise ValueError("The suite 'mps' needs model files: give --mps FILE_OR_FOLDER.")
        count = 10 if quick else 200
        return [Case(f.stem, partial(families.from_mps, f, 0, count), SPARSE) for f in files]
    return _SUITES[suite](quick, seeds)


def _published(quick: bool, _: int) -> list[Case]:
    if quick:
        return [
            Case("easy 1, reduced", partial(poplp, "easy", 1, pieces=40, rows=400), compare=True)
        ]
    return [
        Case(f"{name} {zeta:g}", partial(poplp, name, zeta), optimum=value, compare=True)
        for (name, zeta), value in OPTIMA.items()
    ]


def _families(quick: bool, seeds: int) -> list[Case]:
    builders: dict[str, Callable[..., Any]] = {
        "boxed polytope": partial(families.polytope, boxed=True),
        "free polytope": partial(families.polytope, boxed=False),
        "max minus max": families.difference_of_maxima,
        "packing": families.packing,
    }
    found = []
    for name, build in builders.items():
        for seed in range(1 if quick else seeds):
            size = (20, 200, 8) if quick else (200, 3000, (50, 40, 60)[seed % 3])
            for omega in (0.5,) if quick else (0, 0.5):
                label = f"{name}, seed {seed}, omega {omega:g}"
                found.append(
                    Case(
                        label,
                        partial(build, seed, omega, size=size),
                        compare=seed == 0 and omega > 0,
                    )
                )
    return found


def _variants(quick: bool, seeds: int) -> list[Case]:
    build = partial(poplp, pieces=40, rows=400) if quick else poplp
    found = [Case("easy 1, degenerate", partial(build, "easy", 1, degenerate=True))]
    for seed in range(1, 2 if quick else seeds):
        for name, omega in (("big_n", 0), ("easy", 0), ("easy", 0.5)):
            found.append(
                Case(
                    f"{name} 1, seed {seed}, omega {omega:g}",
                    partial(build, name, 1, seed=seed, omega=omega),
                )
            )
    return found


def _scaling(quick: bool, _: int) -> list[Case]:
    n, m, d = (20, 200, 1000) if quick else (500, 10_000, 50_000)
    found = [
        Case(
            f"easy 1, {pieces} by {rows}",
            partial(poplp, "easy", 1, pieces=pieces, rows=rows),
            plain=rows == m,
            ordinary=rows == m,
        )
        for pieces, rows in [(n, 10 * m), (10 * n, m), (20 * n, 10 * m), (20 * n, 100 * m)]
    ]
    return [
        *found,
        Case(
            "sparse packing",
            partial(families.packing, 0, 0, size=(20, d // 5, d), per_row=2),
            SPARSE,
        ),
    ]


def _conic(quick: bool, _: int) -> list[Case]:
    builders = [
        ("robust LP", conic.robust_lp, (200, 5000, 100)),
        ("disjunctive regression", conic.disjunctive_regression, (200, 5000, 50)),
        ("quadratic rows", conic.quadratic_rows, (200, 1000, 50)),
        ("regularised", conic.regularised, (200, 3000, 50)),
    ]
    return [
        Case(name, partial(build, 0, size=(10, 100, 6) if quick else size), CURVED)
        for name, build, size in builders
    ]


def _grid(quick: bool, _: int) -> list[Case]:
    return [
        Case(
            f"{case}, ratings times {ratings:g}",
            partial(networks.line_loading, case, ratings=ratings),
            plain=case != _LARGEST_NETWORK,
            ordinary=case != _LARGEST_NETWORK,
        )
        for case, ratings in ({"case24_ieee_rts": 1} if quick else _NETWORKS).items()
    ]


_SUITES = {
    "published": _published,
    "families": _families,
    "variants": _variants,
    "scaling": _scaling,
    "conic": _conic,
    "grid": _grid,
}
