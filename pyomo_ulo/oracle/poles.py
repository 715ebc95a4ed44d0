"""State what a global solver has not searched: the slivers next to a subproblem's poles.

A sliver matters if the objective falls for ever towards its pole, or some rows slacken for ever,
and nothing pushes back. Poles are looked for by moving one column: to a bound, to 0, or to
the root of an affine divisor.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ulo.arrays import NO_ROWS, Floats
from pyomo_ulo.problem.assembly import stacked_rows
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.tape import Tape
from pyomo_ulo.subsolvers.subsolver import Request

#: Distances from a pole, in the column's units: where the solver still looks, and two beyond.
_EDGE, _NEAR, _NEARER = 1e-7, 1e-10, 1e-13
#: A divisor that has shrunk to this share is 0.
_AT_POLE = 1e-14
#: A function has no limit if it changes as much beyond as before, but for this factor.
_UNABATED = 0.9


@dataclass(frozen=True, eq=False)
class Sliver:
    """The subproblem at a sliver's edge, without the rows that slacken."""

    core: Core
    request: Request
    #: Whether the objective falls, so that any feasible point there voids the bound.
    falls: bool


def slivers(core: Core, request: Request, point: Floats) -> Iterator[Sliver]:
    """The other columns stay as they are at ``point``."""
    piece, (lower, upper, _) = request.piece, core.bounds
    blocks = core.blocks(piece, request.rows)
    rows, units = stacked_rows(blocks, core.width), core.units(piece)
    # By column, the summands that hold it: each with its row, or -1 for the objective, and weight.
    holders: dict[int, list[tuple[int, float, Tape]]] = defaultdict(list)
    poles: set[tuple[int, float, int]] = set()
    in_rows = ((k, 1.0, tape) for k, tape in rows.functions.tapes.items())
    for owner, weight, tape in (*((-1, *each) for each in piece.tapes), *in_rows):
        for summand in tape.summands():
            poles.update(_poles(core, summand, point))
            for column in set(summand.columns.values()):
                holders[column].append((owner, weight, summand))
    for column, pole, side in sorted(poles):
        path = np.tile(point, (3, 1))
        path[:, column] = pole + side * max(units[column], abs(pole)) * np.array(
            [_EDGE, _NEAR, _NEARER]
        )
        values = np.zeros((len(rows) + 1, 3))
        for owner, weight, summand in holders[column]:
            values[owner] += [weight * summand(each) for each in path]
        # A trend is the sign of the infinity that a function tends to, or 0.
        first, second = np.diff(values).T
        trends = np.where(first * second > _UNABATED * first**2, np.sign(second), 0)
        trends, slope = trends[:-1], trends[-1]
        loose = trends != 0
        resisted = (
            slope > 0 or np.isfinite(np.where(trends > 0, rows.upper, rows.lower)[loose]).any()
        )
        if not resisted and (slope < 0 or loose.any()):
            basic = replace(rows.take(np.flatnonzero(~loose)), units=blocks[-1].units)
            low, high = lower.copy(), upper.copy()
            low[column] = high[column] = path[0, column]
            edge = replace(core.within(low, high), basic=basic, lazy_rows=basic.take, lazy_count=0)
            asked = piece.without_objective() if slope < 0 else piece
            yield Sliver(edge, Request(replace(asked, rows=None), NO_ROWS), slope < 0)


def _poles(core: Core, tape: Tape, point: Floats) -> Iterator[tuple[int, float, int]]:
    """Yield a column, its value at a pole, and the side from which it can come."""
    lower, upper, integer = core.bounds
    point = point.copy()
    angles = [arguments[0] for _, name, arguments in tape.operations() if name == "tan"]
    for step in [*(step for _, step in tape.divisors()), *angles]:
        inner = tape.of_step(step)
        columns = set(inner.columns.values())
        for column in (column for column in columns if not integer[column]):
            low, high, held = float(lower[column]), float(upper[column]), float(point[column])

            def at(place: float, column: int = column, inner: Tape = inner) -> float:
                point[column] = place
                return inner(point)

            value, targets = at(held), [0.0]
            if step in angles and math.isfinite(value):
                targets = [math.pi * (round(value / math.pi) + half) for half in (-0.5, 0.5)]
            places = {low, high, min(max(0.0, low), high)}
            if len(columns) == 1 and (slope := at(held + 1) - value):  # it may be affine
                places.update(held + (target - value) / slope for target in targets)
            for place in (p for p in places if math.isfinite(p) and low <= p <= high):
                if any(abs(at(place) - t) <= _AT_POLE * abs(value - t) for t in targets):
                    sides = (1, high), (-1, low)
                    yield from ((column, place, side) for side, end in sides if end != place)
            point[column] = held
