"""The paper's figures, from the benchmark protocol and from simulator sweeps."""

from __future__ import annotations

import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_ulo.solver.plots import new_axes
from pyomo_ulo.study.experiment import Curves

#: Gaps below this are drawn on a linear scale, so that a closed gap has a place.
_SMALL_GAP = 1e-4


def can_draw() -> bool:
    if find_spec("matplotlib") is None:
        print("No figures were drawn: install pyomo_ulo[plot] for them.", file=sys.stderr)
        return False
    return True


def protocol_figures(curves: Curves, title: str, folder: Path) -> list[Path]:
    scale = max(1.0, abs(curves.optimum))
    gaps: dict[str, tuple[str, dict[str, Any]]] = {
        "primal_gap": (
            "(best value - optimum) / |optimum|",
            {k: v - curves.optimum for k, v in curves.upper.items()},
        ),
        "certificate": (
            "(upper - lower bound) / |optimum|",
            {k: v - curves.lower[k] for k, v in curves.upper.items()},
        ),
    }
    paths = []
    for name, (label, series) in gaps.items():
        ax = new_axes()
        for algorithm, gap in series.items():
            # A dot shows where a curve begins: from there on every run has such a gap.
            first = np.flatnonzero(np.isfinite(gap))[:1].tolist()
            style = {"where": "post", "marker": "o", "markevery": first, "label": algorithm}
            ax.step(curves.timestamps, np.maximum(gap / scale, 0), **style)
        ax.set_yscale("symlog", linthresh=_SMALL_GAP)
        largest = np.nanmax([_SMALL_GAP, *np.concatenate(list(series.values())) / scale])
        ax.set(xscale="log", xlabel="seconds", ylabel=label, title=title)
        ax.set_ylim(-0.3 * _SMALL_GAP, 3 * largest)
        ax.legend()
        paths.append(save(ax, folder / f"{name}.png"))
    return paths


def sweep_figures(results: list[dict[str, Any]], swept: list[str], folder: Path) -> list[Path]:
    """Draw each measure against the last swept parameter, a line for each of the others' values."""
    across, others = swept[-1], swept[:-1]
    lines: dict[str, list[dict[str, Any]]] = {}
    for result in sorted(results, key=lambda result: result[across]):
        label = ", ".join(f"{name.replace('_', '-')} {result[name]:g}" for name in others)
        lines.setdefault(label, []).append(result)
    paths = []
    for measure, label in (
        ("cost_ratio", "cost of ULO / cost of enumeration"),
        ("iterations", "iterations"),
        ("active_union", "constraints in the union of active sets"),
    ):
        ax = new_axes()
        for name, line in lines.items():
            xs = [result[across] for result in line]
            (drawn,) = ax.plot(xs, [result[measure] for result in line], "o-", label=name)
            for result in line if measure == "cost_ratio" else ():
                ratios = result["instance_ratios"]
                ax.plot(
                    [result[across]] * len(ratios), ratios, ".", color=drawn.get_color(), alpha=0.3
                )
        if measure == "cost_ratio":
            ax.set_yscale("log")
            ax.axhline(1, color="black", linewidth=1)
        else:
            ax.set_ylim(0, 1.08 * ax.get_ylim()[1])
        if xs[0] > 0 and xs[-1] >= 30 * xs[0]:
            ax.set_xscale("log")
        ax.set(xlabel=across.replace("_", "-"), ylabel=label)
        if others:
            ax.legend()
        paths.append(save(ax, folder / f"{measure}.png"))
    return paths


def save(ax: Any, path: Path) -> Path:
    from matplotlib import pyplot

    ax.figure.savefig(path, dpi=110)
    pyplot.close(ax.figure)
    return path
