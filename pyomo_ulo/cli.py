"""The arguments of ``pyomo ulo``.

Every ``pyomo`` command loads this module through an entry point, which is also how
``pyomo solve`` finds the solver. So it imports nothing heavy; ``commands`` does the work.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyomo.common.errors import ApplicationError
from pyomo.scripting.pyomo_parser import add_subparser

#: Name: the function in ``bench`` that runs it (see ``bench.runners``), and what it holds.
SUITES = {
    "published": ("runners.of_cases", "the paper's seven instances"),
    "families": ("runners.of_cases", "random polytopes, differences of maxima and packing"),
    "variants": ("runners.of_cases", "the paper's generator with other seeds and weights"),
    "scaling": ("runners.of_cases", "more pieces, constraints and variables"),
    "conic": ("runners.of_cases", "quadratic and cone models"),
    "grid": ("runners.of_cases", "the loading of lines in four power networks"),
    "mps": ("runners.of_cases", "your own LPs, given with --mps"),
    "screening": ("screening.run", "pieces with constraints of their own, and large sparse ones"),
    "warm": ("resolving.run", "solving again after a small change, warm and cold"),
    "reading": ("short_rows.run", "reading many short constraints, however they are written"),
    "applications": ("applications.contest.run", "everyday models beside hand-written ones"),
    "boxes": ("sums_of_minima.run", "sums of many minima; --data for Ruspini and Iris"),
    "ranks": ("trimming_and_risk.run", "trimmed fits and risk; --data for the stack loss"),
    "generated": (
        "generated_constraints.run",
        "tours and outages, with constraints from a function",
    ),
    "schedules": (
        "schedules.interval_rivals.run",
        "job shops and packings; --data for job-shop files",
    ),
    "questions": ("questions.run", "rankings and cutoffs against one solve"),
    "parallel": ("runners.of_workers", "one and two threads, and Dask workers"),
    "protocol": ("runners.of_protocol", "the paper's curves of bounds against time"),
    "summary": ("summary.run", "a table and a picture of the speed-ups in the folder --output"),
}
#: The fields of ``simulator.Parameters``: type, and meaning.
SIMULATOR_OPTIONS = {
    "pieces": (int, "the number of pieces (500)"),
    "rows": (int, "the number of constraints (10000)"),
    "active_fraction": (
        float,
        "the share of the constraints that are active at a minimiser (0.01)",
    ),
    "theta": (
        float,
        "by how much a step to a neighbouring piece improves the value, on average (10)",
    ),
    "fixed_cost": (float, "the cost of a solve without constraints (1118)"),
    "exponent": (float, "the power of the number of constraints that is added to that cost (1.5)"),
    "rel_gap": (float, "the relative gap at which to stop (0.05)"),
    "abs_gap": (float, "the absolute gap at which to stop (0.001)"),
    "theta_bar": (float, "how far a bound without constraints falls short, on average (20)"),
    "upsilon": (float, "how strongly the same constraints tend to be active for all pieces (0)"),
    "edge_density": (float, "the share of the pairs of pieces that are neighbours (0.002)"),
}
_KINDS = {int: "a whole number", float: "a number"}


def _run(arguments: argparse.Namespace) -> int:
    from pyomo_ulo import commands

    try:
        getattr(commands, arguments.command)(arguments)
    except (ApplicationError, ImportError, OSError, ValueError) as error:
        print(f"pyomo ulo {arguments.command}: {error}", file=sys.stderr)
        return 1
    return 0


def _checked(kind: Callable[[str], Any], holds: Callable[[Any], Any], complaint: str) -> Any:
    """Return a type for argparse, which says ``complaint`` of a text that it cannot take."""

    def read(text: str) -> Any:
        with suppress(ValueError):
            if holds(value := kind(text)):
                return value
        raise argparse.ArgumentTypeError(complaint.format(text))

    return read


def _numbers(kind: type) -> Any:
    complaint = f"'{{}}' is not {_KINDS[kind]}, or several with commas between them"
    return _checked(lambda text: list(map(kind, text.split(","))), bool, complaint)


def _positive(kind: type) -> Any:
    return _checked(kind, lambda number: number > 0, f"'{{}}' is not {_KINDS[kind]} above 0")


def _declare(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(dest="command", required=True)

    inspect = commands.add_parser("inspect", help="show what is recognised in a model")
    inspect.add_argument("model", type=Path, help="a Python file or a configuration file")
    inspect.add_argument("data", type=Path, nargs="*", help="data files of an AbstractModel")
    inspect.add_argument("--model-name", help="the model's name, if the file has several")
    inspect.add_argument("--solver-options", default="", help="options, such as 'lazy=limit'")

    listed = "".join(f"\n  {name:<14}{meaning}" for name, (_, meaning) in SUITES.items())
    bench = commands.add_parser(
        "bench",
        help="time the solver beside its rivals",
        description=f"suites:{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    bench.set_defaults(runners={name: runner for name, (runner, _) in SUITES.items()})
    add, count, seconds = bench.add_argument, _positive(int), _positive(float)
    suite = _checked(str, SUITES.get, f"'{{}}' is not one of {', '.join(SUITES)}")
    existing = _checked(Path, Path.exists, "there is no file or folder '{}'")
    folder = _checked(Path, Path.is_dir, "there is no folder '{}'")
    add("suites", type=suite, nargs="*", metavar="SUITE", help="default: published")
    add("--quick", action="store_true", help="use small instances, to try the benchmark out")
    add("--only", default="", metavar="TEXT", help="keep the instances whose name has this text")
    add("--compare", action="store_true", help="also run 'classic' and a big-M MILP")
    add("--time-limit", type=seconds, help="seconds for each run; each suite has its default")
    add(
        "--sample",
        type=seconds,
        default=1,
        help="seconds for which each plain loop is timed; the expert's gets six times as many (1)",
    )
    add("--seeds", type=count, default=3, help="seeds for each random family (3)")
    add("--mps", type=existing, nargs="+", default=[], help="files or folders for the suite 'mps'")
    add("--data", type=folder, nargs="+", default=[], help="folders with public data sets")
    add("--output", type=Path, help="a folder for CSV files and figures")
    add = bench.add_argument_group("the suite 'protocol'").add_argument
    add("--instance", choices=("big_n", "easy", "hard"), default="easy", help="its size (easy)")
    add("--zeta", type=float, default=1, help="how loose the limits are (1)")
    add("--omega", type=float, default=0.5, help="the weight of the worst market (0.5)")
    add("--repeats", type=int, help="common starting pieces (15)")
    add("--permutations", type=int, default=1000, help="orders of enumeration (1000)")
    add("--seed", type=int, default=0)

    simulate = commands.add_parser(
        "simulate", help="run the paper's simulator", description="Several values make a sweep."
    )
    add = simulate.add_argument
    for name, (kind, meaning) in SIMULATOR_OPTIONS.items():
        flag = f"--{name.replace('_', '-')}"
        add(flag, type=_numbers(kind), nargs="+", metavar="VALUE", help=meaning)
    add("--instances", type=int, default=10, help="random graphs (10)")
    add("--starts", type=int, default=250, help="starting pieces in each (250)")
    add("--seed", type=int, default=0)
    add("--json", action="store_true", help="print JSON: an object, or a list for a sweep")
    add("--output", type=Path, help="a folder for a CSV file and the figures of a sweep")


_declare(add_subparser("ulo", func=_run, help="Inspect a model, or benchmark the ulo solver"))
