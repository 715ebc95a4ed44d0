"""Pictures of a result. They need matplotlib, which is imported only when one is drawn."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

from pyomo_ulo.solver.display import shortened

#: The most names along an axis, and the most letters of each.
_MOST_TICKS, _TICK_WIDTH = 25, 24


def new_axes(columns: int = 1) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Pictures need matplotlib. Install pyomo_ulo[plot].") from None
    return pyplot.subplots(1, columns, figsize=(6.4 * columns, 4.2), layout="constrained")[1]


def plot_bounds(results: Any, ax: Any = None) -> Any:
    """Draw the lower and upper bound of a solve against time, and return the axes."""
    history, ax = results.ulo.history, new_axes() if ax is None else ax
    times = [record.time for record in history]
    known = []
    for name in ("upper_bound", "lower_bound"):
        values = [getattr(record, name) for record in history]
        known += [value for value in values if math.isfinite(value)]
        ax.step(times, values, ".-", where="post", label=name.replace("_", " "))
    if known:
        _focus(
            ax, known, [v for v in (history[-1].lower_bound, history[-1].upper_bound) if v in known]
        )
    ax.set(xlabel="seconds", ylabel="objective", xlim=(0, None), title="Bounds on the optimum")
    ax.legend()
    return ax


def plot_pieces(results: Any, ax: Any = None) -> Any:
    """Draw what is proven of each piece, and return the axes.

    Dots are pieces' own optima, best first. Arrowheads are mere bounds: such a piece's optimum
    lies somewhere in the direction of the arrow, so their order is no ranking. A method that lists
    no pieces knows only the best one, so the picture then shows how that makes each choice.
    """
    details, ax = results.ulo, new_axes() if ax is None else ax
    if details.method != "pieces" or (details.choices and len(details.piece_bounds) == 1):
        return _plot_choices(details, ax)
    bounds = {k: bound for k, bound in details.piece_bounds.items() if math.isfinite(bound)}
    values = {k: bounds[k] for k in details.visited if k in bounds}
    values |= {entry.piece: entry.value for entry in details.ranking[::-1] if entry.proven}
    rest = {k: bound for k, bound in bounds.items() if k not in values}
    side, arrow = ("at least", "^") if details.sense > 0 else ("at most", "v")
    drawn: list[Any] = []
    for heights, label, style in (
        (values, "proven value", {"s": 32, "color": "C1", "zorder": 3}),
        (rest, f"bound only: {side} this", {"s": 14, "color": "C0", "marker": arrow, "zorder": 2}),
    ):
        if heights:
            ordered = sorted(heights, key=heights.__getitem__, reverse=details.sense < 0)
            places = range(len(drawn) + 1, len(drawn) + 1 + len(ordered))
            label += f" ({len(ordered)})"
            ax.scatter(places, [heights[k] for k in ordered], label=label, **style)
            drawn += ordered
    if details.history:
        last = details.history[-1]
        best = last.upper_bound if details.sense > 0 else last.lower_bound
        if math.isfinite(best):
            name = str(details.piece)
            label = f"best value, piece {name}" if len(name) <= _TICK_WIDTH else "best value"
            ax.axhline(best, color="black", linewidth=1, zorder=1, label=label)
    if details.cutoff is not None and math.isfinite(details.cutoff):
        ax.axhline(details.cutoff, color="black", linewidth=1, linestyle="--", label="cutoff")
    hidden = len(details.piece_bounds.keys() - bounds.keys() - values.keys())
    across = "piece" if _name_places(ax, drawn) else "place in the order of values, then of bounds"
    ax.set(
        xlabel=across + (f" ({hidden} more have no finite bound)" if hidden else ""),
        ylabel="objective",
        title="What is proven of each piece",
    )
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _plot_choices(details: Any, ax: Any) -> Any:
    """Draw a dot for each choice, at the height of its label. Components differ in colour."""
    names: list[str] = []
    counts: Counter[Any] = Counter()
    series = {}
    for component, held in details.choices.items():
        labels: list[Any] = []
        for index, each in held.items() if isinstance(held, dict) else [(None, held)]:
            name = component if index is None else f"{component}[{str(index).strip('()')}]"
            several = isinstance(each, list)
            names += [f"{name} #{k + 1}" for k in range(len(each))] if several else [name]
            labels += each if several else [each]
        counts.update(labels)
        series[component] = range(len(names) - len(labels) + 1, len(names) + 1), labels
    numeric = all(isinstance(label, int) for label in counts)
    levels = {label: k for k, label in enumerate(sorted(counts) if numeric else counts)}
    for component, (places, labels) in series.items():
        size = 32 if len(names) <= 10 * _MOST_TICKS else 6
        ax.scatter(places, [levels[label] for label in labels], s=size, label=component)
    shown = list(levels)[:: 1 + len(levels) // _MOST_TICKS]
    ticks = [f"{shortened(str(label), _TICK_WIDTH)} ({counts[label]})" for label in shown]
    ax.set_yticks([levels[label] for label in shown], ticks)
    ax.set(
        xlabel="choice" if _name_places(ax, names) else "choice, in the order of the model",
        ylabel="label (times chosen)",
        ylim=(-0.6, max(len(levels), 1) - 0.4),
        title="The choices of the best piece" if names else "There is no best piece to show",
    )
    ax.grid(axis="y", color="0.9")
    ax.set_axisbelow(True)
    if 0 < len(series) <= _MOST_TICKS // 3:
        ax.legend()
    return ax


def _name_places(ax: Any, names: list[Any]) -> bool:
    """Write the names under the places from 1 on, if they fit, and return whether they did."""
    if len(names) > _MOST_TICKS:
        ax.xaxis.get_major_locator().set_params(integer=True)
        return False
    texts = [shortened(str(name), _TICK_WIDTH) for name in names]
    slanted = {"rotation": 45, "ha": "right"} if sum(len(t) + 2 for t in texts) > 60 else {}
    ax.set_xticks(range(1, len(texts) + 1), texts, **slanted)
    return True


def _focus(ax: Any, values: list[float], final: list[float]) -> None:
    """Let early bounds that are wildly off leave the picture, or they would flatten the rest."""
    centre = sum(final) / len(final) if final else values[-1]
    reach = 10 * max(abs(centre), 1.0)
    shown = [value for value in values if abs(value - centre) <= reach] + final
    if len(shown) < len(values) + len(final) and max(shown) > min(shown):
        margin = 0.08 * (max(shown) - min(shown))
        ax.set_ylim(min(shown) - margin, max(shown) + margin)
