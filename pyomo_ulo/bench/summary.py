"""The suite ``summary``: one table and one picture from the CSV files of the other suites.

A line of a file counts if it has a ``kind`` of model and a ``speedup``, which is the time of its
strongest ``rival`` over ours. Its ``limit`` says who was stopped by the time limit, if anyone.
"""

from __future__ import annotations

import csv
import math
import statistics
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo_ulo.solver.plots import new_axes
from pyomo_ulo.study import charts


@dataclass
class _Ratio:
    """How many times faster ulo was than its strongest rival, on one instance."""

    speedup: float
    rival: str
    limit: str
    #: The speed-up if the model is built from arrays, where that was timed.
    as_arrays: float | None


def run(arguments: Namespace) -> tuple[list[dict[str, Any]], str]:
    folder = arguments.output or Path()
    if not (kinds := _read(folder, arguments.only)):
        raise ValueError(
            f"No CSV file in '{folder}' has a speed-up to sum up. Run other suites with --output "
            "first, and give the same folder here."
        )
    kinds = dict(sorted(kinds.items(), key=lambda item: -_median(item[1])))
    rows = [
        {
            "kind of model": kind,
            "instances": len(ratios),
            "strongest rival": Counter(each.rival for each in ratios).most_common(1)[0][0],
            "median": _text(ratios, statistics.median),
            "worst": _text(ratios, min),
            "median as arrays": _rounded(statistics.median(arrays)) if arrays else None,
        }
        for kind, ratios in kinds.items()
        for arrays in [[each.as_arrays for each in ratios if each.as_arrays]]
    ]
    return rows, f"Wrote {_draw(kinds, folder / 'speedups.png')}." if charts.can_draw() else ""


def _read(folder: Path, only: str) -> dict[str, list[_Ratio]]:
    """An instance that several suites hold counts once, as the first file has it."""
    kinds: dict[str, list[_Ratio]] = {}
    counted: set[tuple[str, str | None]] = set()
    for path in sorted(folder.glob("*.csv")):
        with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
            lines = [line for line in csv.DictReader(file) if line.get("kind")]
        keys = [(line["kind"], line.get("instance")) for line in lines]
        lines = [line for line, key in zip(lines, keys, strict=True) if key not in counted]
        counted.update(key for key in keys if key[1])
        for line in lines:
            if line.get("speedup") and only in line["kind"]:
                arrays = line.get("arrays speedup")
                ratio = _Ratio(
                    _speedup(line["speedup"], path),
                    line.get("rival") or "",
                    line.get("limit") or "",
                    _speedup(arrays, path) if arrays else None,
                )
                kinds.setdefault(line["kind"], []).append(ratio)
    return kinds


def _speedup(text: str, path: Path) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ValueError(f"'{path}' has the speed-up '{text}', which is not a number above 0.")


def _median(ratios: list[_Ratio]) -> float:
    return statistics.median(each.speedup for each in ratios)


def _text(ratios: list[_Ratio], measure: Callable[[list[float]], float]) -> str:
    """A run that the limit stopped would have taken longer, which may move the figure."""
    figure = measure([each.speedup for each in ratios])
    higher = measure([math.inf if r.limit == "rival" else r.speedup for r in ratios]) > figure
    lower = measure([0 if r.limit == "ulo" else r.speedup for r in ratios]) < figure
    word = "about " if higher and lower else "over " if higher else "under " if lower else ""
    return word + _rounded(figure)


def _rounded(figure: float) -> str:
    return f"{float(f'{figure:.2g}'):g}"


def _draw(kinds: dict[str, list[_Ratio]], path: Path) -> Path:
    ax = new_axes()
    ax.figure.set_size_inches(9, 1.5 + 0.33 * len(kinds))
    for limit, marker, label in (
        ("", "o", "an instance"),
        ("rival", ">", "the rival was stopped"),
        ("ulo", "<", "ulo was stopped"),
    ):
        places = enumerate(kinds.values())
        points = [
            (each.speedup, k) for k, ratios in places for each in ratios if each.limit == limit
        ]
        if points:
            speedups, heights = zip(*points, strict=True)
            ax.scatter(speedups, heights, s=28, c="C0", marker=marker, alpha=0.55, label=label)
    medians = list(map(_median, kinds.values()))
    ax.scatter(medians, range(len(kinds)), s=220, c="C1", marker="|", lw=2.5, label="median")
    ax.axvline(1, color="black", linewidth=1, zorder=0)
    ax.set_yticks(range(len(kinds)), list(kinds))
    ax.set(xscale="log", ylim=(len(kinds) - 0.5, -0.5))
    ax.set_xlabel("times faster than the strongest rival; left of the line, ulo loses")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.grid(axis="y", color="0.9")
    ax.set_axisbelow(True)
    ax.figure.legend(loc="outside upper right", ncols=4, frameon=False)
    return charts.save(ax, path)
