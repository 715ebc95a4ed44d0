"""Tell when a global solver has stopped at the end of its numbers rather than at a minimum.

SCIP takes 1e20 as infinite and keeps 1e-9 away from a pole, and calls what it finds there optimal.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.presolve.intervals import tape_range
from pyomo_ulo.problem.problem import Piece
from pyomo_ulo.problem.tape import Tape
from pyomo_ulo.subsolvers.subsolver import Request

#: So many of the subsolver's units out, its cuts have lost their slopes.
_FAR = 1e9
#: An argument or a value of an elementary function, whatever the units.
_HUGE = 1e15
#: An argument this small, or this share of its usual size, is at the pole.
_NEAR_POLE = 1e-8
#: A pole matters if coming this much nearer changes the function by the next share.
_NEARER, _CHANGE = 1e-3, 1e-6
_ARITHMETIC = ("_add", "mul", "neg", "truediv", "pow", "abs")


def range_bound(core: Core, piece: Piece) -> float:
    """Return a lower bound on a piece from the columns' bounds alone."""
    lower, upper, _ = core.bounds
    used = np.flatnonzero(piece.cost)
    bound = piece.cost[used] @ np.where(piece.cost > 0, lower, upper)[used] + piece.constant
    return float(bound + sum(w * tape_range(tape, lower, upper)[0] for w, tape in piece.tapes))


def at_extremity(core: Core, request: Request, point: Floats, columns: Floats) -> bool:
    """``columns`` are the units in which the subsolver saw the point."""
    lower, upper, _ = core.bounds
    open_ended = np.isinf(np.where(point > 0, upper, lower))
    if np.any(open_ended & (np.abs(point) > _FAR * columns)):
        return True
    return any(_is_extreme(core, tape, point) for tape in _tapes(core, request))


def has_extremity(core: Core, request: Request) -> bool:
    """Return whether a function that is not quadratic has no limit within the columns' bounds."""
    ranges = (tape_range(tape, *core.bounds[:2]) for tape in _tapes(core, request))
    return not all(math.isfinite(high - low) for low, high in ranges)


def _tapes(core: Core, request: Request) -> list[Tape]:
    tapes = [tape for _, tape in request.piece.tapes]
    for rows in core.blocks(request.piece, request.rows):
        tapes += rows.functions.tapes.values()
    return [tape for tape in tapes if not tape.quadratic]


def _is_extreme(core: Core, tape: Tape, point: Floats) -> bool:
    values, usual = tape.values(point), tape.sizes(core.basic.column_units.sample)
    for k, name, arguments in tape.operations():
        if name not in _ARITHMETIC and max(abs(values[k]), abs(values[arguments[0]])) > _HUGE:
            ends = tape_range(tape.of_step(k), *core.bounds[:2])
            if not math.isfinite(ends[1] - ends[0]):
                return True
    for k, inner in tape.divisors():
        if abs(values[inner]) <= _NEAR_POLE * max(1.0, usual[inner]):
            low, high = tape_range(tape.of_step(inner), *core.bounds[:2])
            reachable = low < values[inner] / 2 < high
            if reachable and _matters(tape, k, inner, point, values):
                return True
    return False


def _matters(tape: Tape, step: int, inner: int, point: Floats, values: list[float]) -> bool:
    """In ``x * log(x)`` the pole does not."""
    operation, arguments = tape.steps[step]
    steps = tape.steps.copy()
    steps[step] = operation(*(values[i] * (_NEARER if i == inner else 1) for i in arguments))
    change = abs(replace(tape, steps=steps)(point) - values[-1])
    return not change <= _CHANGE * max(1.0, abs(values[-1]))
