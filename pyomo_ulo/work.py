"""The cost model: what each step of a search costs, in *work*, estimated from counts alone.

The search weighs screening, exact solves and workers against each other by these estimates and
never by the clock, so that one seed gives one run on any machine. A poor estimate costs time,
and can never make a bound invalid.

A unit of work is about a second on one core of an AMD EPYC with AVX-512, and only ratios matter.
The constants for HiGHS, for checking rows and for screening are a non-negative least-squares fit,
in relative error, to the CPU times of some 740 steps on POPLP, the random families, three power
networks and five Netlib models. Four in five of the steps took between 0.7 and 1.6 times their
estimate. The other constants are round figures, set by comparing counts with timings; expect them
to be off by a factor of two or three.
"""

from __future__ import annotations

#: A multiplication with addition in a dense matrix product, with the passes that go with it.
_FLOP = 4e-11

#: A solve through one of Pyomo's interfaces, which report no counts.
PYOMO_SOLVE = 0.02
#: A solve with less work is mostly Python, which runs on one thread at a time.
SHORT_SOLVE = 2e-3
#: The least work that is worth starting threads for.
THREAD_TEAM = 0.2
#: What a task should hold to outweigh its round trip, to a thread and to a Dask worker.
THREAD_TASK = 0.05
REMOTE_TASK = 2.0


def highs_solve(nonzeros: int, rows: int, columns: int, pivots: int, *, integer: bool) -> float:
    size = nonzeros + 5 * (rows + columns)
    return (2e-2 if integer else 7e-4) + 1.1e-7 * size + pivots * _pivot(size, nonzeros, columns)


def _pivot(size: int, nonzeros: int, columns: int) -> float:
    """Where the columns are short, a pivot touches little of the matrix."""
    return 1.1e-5 + 1.5e-9 * size * min(1, max(0.1, nonzeros / (20 * columns)))


def highs_sweep(nonzeros: int, rows: int, columns: int, pivots: int) -> float:
    """One solve in a loop that changes only the costs."""
    size = nonzeros + 5 * (rows + columns)
    return 4e-5 + 3e-8 * size + pivots * _pivot(size, nonzeros, columns)


def clarabel_solve(nonzeros: int, rows: int, columns: int, iterations: int) -> float:
    fill = nonzeros * min(columns, 1 + nonzeros / max(1, rows))
    return 3e-3 + (iterations + 2) * (1e-7 * nonzeros + 8e-10 * fill)


def gurobi_solve(units: float) -> float:
    """``units`` is Gurobi's own deterministic measure, its attribute ``Work``."""
    return 1.5e-3 + 2 * units


def row_check(rows: int, entries: float) -> float:
    """Evaluating rows at a point, and picking the violated ones."""
    return 3.5e-9 * rows + 1e-9 * entries


def answer_check(entries: int) -> float:
    """Checking a point and its multipliers against basic rows with so many entries."""
    return 1e-8 * entries


def screen_setup(entries: int) -> float:
    return 1e-3 + 1e-9 * entries


def screen_trial(entries: int, columns: int) -> tuple[float, float]:
    """Making a screen that shares multipliers; and that with its first rounds."""
    making = 4e-3 + 5 * screen_setup(entries) + 2e-8 * columns**2
    return making, making + _FLOP * (20 * columns**3 + 2e4 * columns**2)


def screen_round(
    pieces: int, faces: int, columns: int, iterations: float, squares: int | None
) -> float:
    """``squares`` counts the entries of the pieces' common quadratic term, if they have one."""
    each = faces * iterations * (2 * _FLOP * columns + 8e-10) + 7e-9 * (faces + columns)
    if squares is not None:
        each += 6 * _FLOP * squares + 30 * _FLOP * columns**3 / max(1, pieces)
    return 1.1e-3 + pieces * each + 2.3 * _FLOP * columns**2 * faces


def own_terms(pieces: int, rows: int, columns: int, steps: int) -> float:
    """What a round costs more if each piece has so many rows of its own."""
    each = rows * (1e-8 * columns + _FLOP * (2 * columns**2 + 2 * rows * columns + 12 * rows**2))
    return (
        1e-3 + pieces * each + steps * (4e-7 + 2e-10 * rows * (2 * columns + rows)) if rows else 0
    )


def gradient_steps(steps: int, entries: int, rows: int, columns: int) -> float:
    """Iterations of the primal-dual gradient method, counted over all pieces."""
    return 1.5e-3 + steps * (2e-9 * entries + 2e-9 * (rows + columns))


def sparse_trial(entries: int, columns: int) -> tuple[float, float]:
    """The same as ``screen_trial``, for that method."""
    return 4e-3 + 2e-7 * (entries + columns), 2e-2 + 5e-7 * (entries + columns)


def sparse_bounds(pieces: int, changing: int, multipliers: int, entries: int) -> float:
    """Bounding pieces that differ in so many numbers, by so many sets of multipliers."""
    return 3e-4 + 6e-9 * pieces * changing + 4e-9 * multipliers * entries


def face_scan(points: int, faces: int, entries: int, *, dense: bool) -> float:
    """Checking some points against all faces, whose matrix stores so many entries."""
    if not dense:
        return 8e-4 + 7e-9 * entries
    return 8e-4 + 8e-10 * entries + points * (_FLOP * entries + 3e-9 * faces)


def shared_bounds(pieces: int, columns: float, multipliers: int) -> float:
    """Bounding pieces by multipliers that are at hand."""
    return 5e-4 + columns * (1.6e-8 * pieces + 4e-9 * multipliers)
