"""The instances, each with plain Disjunctions and with CP-SAT's intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from pyomo_ulo.arrays import Indices
from pyomo_ulo.modeling.functions import maximum


@dataclass
class Shop:
    """One instance in its two forms."""

    #: Builds the Pyomo model. Its starts have upper bounds only if asked for, as big-M needs them.
    stated: Callable[[bool], Any]
    #: Fills in an empty ``CpModel`` of OR-Tools.
    by_hand: Callable[[Any], None]


def read_job_shop(path: Path) -> Shop | None:
    """Read the OR-Library's format: the numbers of jobs and machines, and then each job's machines
    and durations in turn. Return None for any other file."""
    try:
        lines = path.read_text(encoding="utf-8").splitlines()
        jobs, machines, *rest = (int(w) for line in lines for w in line.partition("#")[0].split())
        tasks = np.array(rest).reshape(jobs, machines, 2)
    except ValueError:
        return None
    return job_shop(tasks[..., 0], tasks[..., 1])


def random_job_shop(random: np.random.Generator, jobs: int, machines: int) -> Shop:
    return job_shop(*_tasks(random, jobs, machines))


def tardiness(random: np.random.Generator, jobs: int, machines: int) -> Shop:
    """Weighted tardiness, where each job is due after 1.3 to 2.5 times its own work."""
    routes, lengths = _tasks(random, jobs, machines)
    crowding = max(1, jobs / machines / 4)
    due = (lengths.sum(1) * random.uniform(1.3, 2.5, jobs) * crowding).astype(int)
    return job_shop(
        routes, lengths, list(zip(due.tolist(), random.integers(1, 6, jobs).tolist(), strict=True))
    )


def job_shop(routes: Indices, lengths: Indices, dues: list[tuple[int, int]] | None = None) -> Shop:
    """Minimise the makespan, or the tardiness if each job has a due date and a weight."""
    length = {task: int(lengths[task]) for task in np.ndindex(lengths.shape)}
    jobs = [[task for task in length if task[0] == job] for job in range(len(lengths))]
    machines = [[task for task in length if routes[task] == k] for k in np.unique(routes)]
    steps, horizon = [pair for job in jobs for pair in pairwise(job)], sum(length.values())

    def stated(bounded: bool) -> Any:
        m = pyo.ConcreteModel()
        m.start = pyo.Var(list(length), bounds=(0, horizon if bounded else None))
        end = {task: m.start[task] + length[task] for task in length}
        m.order = pyo.Constraint(
            range(len(steps)), rule=lambda m, k: end[steps[k][0]] <= m.start[steps[k][1]]
        )
        either = [
            [end[a] <= m.start[b], end[b] <= m.start[a]]
            for tasks in machines
            for a, b in combinations(tasks, 2)
        ]
        m.apart = Disjunction(range(len(either)), rule=lambda _, k: either[k])
        done = [end[job[-1]] for job in jobs]
        late = (w * maximum(0, c - due) for c, (due, w) in zip(done, dues or (), strict=False))
        m.objective = pyo.Objective(expr=sum(late) if dues else maximum(done))
        return m

    def by_hand(model: Any) -> None:
        start = {task: model.new_int_var(0, horizon, "") for task in length}
        for a, b in steps:
            model.add(start[a] + length[a] <= start[b])
        for tasks in machines:
            model.add_no_overlap(
                model.new_fixed_size_interval_var(start[task], length[task], "") for task in tasks
            )
        done = [start[job[-1]] + length[job[-1]] for job in jobs]
        late = [model.new_int_var(0, horizon, "") for _ in range(len(dues or ()) or 1)]
        for column, end, (due, _) in zip(late, done, dues or (), strict=False):
            model.add_max_equality(column, [0, end - due])
        if dues is None:
            model.add_max_equality(late[0], done)
        model.minimize(sum(w * t for t, (_, w) in zip(late, dues or [(0, 1)], strict=True)))

    return Shop(stated, by_hand)


def strip_packing(random: np.random.Generator, count: int, width: int) -> Shop:
    """Rectangles, which may not be turned, on the shortest piece of a strip."""
    sides = random.integers(1, [13, 3 * width // 4], (count, 2)).tolist()
    pairs, longest = list(combinations(range(count), 2)), sum(along for along, _ in sides)
    room = [(longest - along, width - across) for along, across in sides]

    def stated(bounded: bool) -> Any:
        m = pyo.ConcreteModel()
        m.corner = pyo.Var(
            range(count),
            (0, 1),
            bounds=lambda _, k, axis: (0, room[k][axis] if axis or bounded else None),
        )
        far = {(k, axis): m.corner[k, axis] + sides[k][axis] for k, axis in m.corner}
        m.apart = Disjunction(
            pairs,
            rule=lambda m, i, j: [
                far[a, axis] <= m.corner[b, axis] for axis in (0, 1) for a, b in ((i, j), (j, i))
            ],
        )
        m.objective = pyo.Objective(expr=maximum(far[k, 0] for k in range(count)))
        return m

    def by_hand(model: Any) -> None:
        along, across = (
            [
                model.new_fixed_size_interval_var(
                    model.new_int_var(0, most[axis], ""), side[axis], ""
                )
                for most, side in zip(room, sides, strict=True)
            ]
            for axis in (0, 1)
        )
        model.add_no_overlap_2d(along, across)
        length = model.new_int_var(0, longest, "")
        model.add_max_equality(length, [interval.end_expr() for interval in along])
        model.minimize(length)

    return Shop(stated, by_hand)


def _tasks(random: np.random.Generator, jobs: int, machines: int) -> tuple[Indices, Indices]:
    routes = np.array([random.permutation(machines) for _ in range(jobs)])
    return routes, random.integers(1, 100, (jobs, machines))
