"""A good first schedule, by tabu search on the order of each machine's tasks.

Every column takes its earliest value, and a move takes a task of a longest path to an end of its
block on that path. The search sees only precedences, machines, bounds and rising costs. So what
it returns is a suggestion, whose choices are then tried on the real problem.
"""

from __future__ import annotations

import heapq
import math
import random
from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.exclusions import OrderBinaries
from pyomo_ulo.routes.mixed_integer.scheduling.precedence_graph import PrecedenceGraph
from pyomo_ulo.routes.mixed_integer.scheduling.resources import Axis, machines, resources

#: The columns that all schedules together may visit: a few seconds.
_MOST_VISITS = 4_000_000
#: The search ends after the cube of the number of pairs, times this, moves without a record. The
#: proof that follows grows faster still.
_PATIENCE = 1e-3
#: After so many moves without a better schedule, it goes back to the best.
_RESTART = 1500
#: A move may not be undone for a number of moves between these.
_TENURE = 4, 12
#: Where no estimate ranks the moves, at most so many are tried.
_MOST_TRIALS = 30
#: A missed deadline weighs so many times all costs together.
_PENALTY = 100


@dataclass(eq=False)
class _Machine:
    """An ``Axis`` as lists, which Python reads faster, and the present order of its tasks."""

    start: list[int]
    end: list[int]
    #: From each task's start column to its end column.
    length: list[float]
    gap: list[list[float]]
    order: list[int]


class _Move(NamedTuple):
    """A machine's tasks from the place ``first`` on get a new order."""

    machine: int
    first: int
    tasks: list[int]
    #: The place among them, 0 or -1, of the one task that has passed all the others.
    moved: int = 0

    @property
    def turned(self) -> list[tuple[int, int]]:
        """The pairs of tasks that it puts in this order, and that were in the other."""
        if self.moved == 0:
            return [(self.tasks[0], other) for other in self.tasks[1:]]
        return [(other, self.tasks[-1]) for other in self.tasks[:-1]]


def first_schedule(program: Program, lower: Floats, seed: int, budget: Budget) -> Floats | None:
    """Return a point whose choices are likely to be good, or None."""
    if not (axes := machines(program)):
        return None
    if (point := TabuSearch(program, axes, lower, seed).best(budget)) is not None:
        OrderBinaries(program, [p for each in resources(program) for p in each.pairs]).fill(point)
    return point


class TabuSearch:
    """The graph holds the fixed precedences, and one between each two neighbours on a machine."""

    def __init__(self, program: Program, axes: list[Axis], lower: Floats, seed: int) -> None:
        self._graph, self._random = PrecedenceGraph.of(program), random.Random(seed)
        self._fixed = PrecedenceGraph.of(program)
        self._lower = np.where(np.isfinite(lower), lower, np.minimum(0, program.upper)).tolist()
        costs = program.objective.linear
        self._costs = [
            (int(k), float(c)) for k, c in zip(costs.indices, costs.data, strict=True) if c > 0
        ]
        self._penalty = _PENALTY * (sum(cost for _, cost in self._costs) or 1)
        self._machines = [
            _Machine(
                axis.start.tolist(),
                axis.end.tolist(),
                (axis.size - axis.left - axis.right).tolist(),
                axis.gap.tolist(),
                [],
            )
            for axis in axes
        ]
        #: By a column, the machines and tasks that start with it.
        self._tasks: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for k, machine in enumerate(self._machines):
            for task, column in enumerate(machine.start):
                self._tasks[column].append((k, task))
        self._deadlines: list[tuple[int, float]] = []
        self._tabu: dict[tuple[int, int, int], int] = {}
        self._schedules = 0
        tails = self._fixed.tails_to([column for column, _ in self._costs])
        self._floor = self._least_value(axes, tails)
        self._dispatch(tails.tolist())
        self._evaluate()
        near = np.flatnonzero(program.upper < 2 * max(self._head) - min(self._head))
        self._deadlines = list(zip(near.tolist(), program.upper[near].tolist(), strict=True))

    def best(self, budget: Budget) -> Floats | None:
        if (value := self._evaluate()) == math.inf:
            return None
        pairs = sum(math.comb(len(machine.order), 2) for machine in self._machines)
        least, head, orders, idle, step = value, self._head, self._orders(), 0, 0
        while (
            least > self._floor
            and idle < _PATIENCE * pairs**3
            and self._schedules * len(head) < _MOST_VISITS
            and not budget.exhausted()
        ):
            step, idle = step + 1, idle + 1
            if (value := self._step(step, value, least)) < least:
                least, head, orders, idle = value, self._head, self._orders(), 0
            elif idle % _RESTART == 0:
                for k, order in enumerate(orders):
                    self._apply(_Move(k, 0, order))
                value = self._evaluate()
        return np.array(head)

    def _least_value(self, axes: list[Axis], tails: Floats) -> float:
        """No schedule beats the work of one machine, or the precedences alone."""
        head = np.array(self._fixed.heads(self._lower)[0])
        for axis in axes if len(self._costs) == 1 else ():
            ends = np.min(head[axis.start] - axis.left) + np.min(tails[axis.end] - axis.right)
            head[self._costs[0][0]] = max(head[self._costs[0][0]], ends + axis.size.sum())
        return sum(cost * head[column] for column, cost in self._costs)

    def _dispatch(self, tail: list[float]) -> None:
        """Start whichever task can start first, and of several the one with the longest tail."""
        head, waiting = self._lower.copy(), list(map(len, self._fixed.before))
        ready = [(head[u], -tail[u], u) for u, count in enumerate(waiting) if not count]
        heapq.heapify(ready)
        while ready:
            time, urgency, u = heapq.heappop(ready)
            tasks = [(self._machines[k], task) for k, task in self._tasks.get(u, ())]
            for machine, task in tasks:
                for last in machine.order[-1:]:
                    free = head[machine.start[last]] + machine.length[last]
                    head[u] = max(head[u], free + machine.gap[last][task])
            if head[u] > time:
                heapq.heappush(ready, (head[u], urgency, u))
                continue
            for machine, task in tasks:
                for last in machine.order[-1:]:
                    self._graph.link(machine.end[last], u, machine.gap[last][task])
                machine.order.append(task)
            for v, gap in self._fixed.after[u]:
                head[v], waiting[v] = max(head[v], time + gap), waiting[v] - 1
                if not waiting[v]:
                    heapq.heappush(ready, (head[v], -tail[v], v))

    def _evaluate(self) -> float:
        """Return the value of the present orders, which is infinite if they form a cycle."""
        self._schedules += 1
        head, self._order = self._graph.heads(self._lower)
        self._head = head
        if len(self._order) < len(head):
            return math.inf
        self._late = [(k, head[k] - limit) for k, limit in self._deadlines if head[k] > limit]
        value = sum(cost * head[column] for column, cost in self._costs)
        return value + self._penalty * sum(delay for _, delay in self._late)

    def _step(self, step: int, present: float, least: float) -> float:
        """Make the best move that is not tabu, or beats all schedules; return the new value."""
        head, lower = self._head, self._lower
        sinks = [k for k, _ in self._late] or [k for k, _ in self._costs if head[k] > lower[k]]
        moves = self._moves(self._random.choice(sinks)) if sinks else []
        self._random.shuffle(moves)
        if len(self._costs) == 1 and not self._late:
            tail, cost = self._graph.tails(sinks, self._order), self._costs[0][1]
            values = [cost * self._estimate(move, tail) for move in moves]
        else:
            values = []
            for move in moves[:_MOST_TRIALS]:  # each takes a whole schedule, so any gain will do
                values.append(self._trial(move))
                if values[-1] < present and not self._is_tabu(move, step):
                    break
        for k in sorted(range(len(values)), key=values.__getitem__):
            if values[k] < least or not self._is_tabu(moves[k], step):
                undo, until = self._apply(move := moves[k]), step + self._random.randint(*_TENURE)
                if (value := self._evaluate()) < math.inf:
                    self._tabu.update(((move.machine, b, a), until) for a, b in move.turned)
                    return value
                self._apply(undo)
        return self._evaluate()

    def _is_tabu(self, move: _Move, step: int) -> bool:
        return any(self._tabu.get((move.machine, *pair), 0) > step for pair in move.turned)

    def _moves(self, sink: int) -> list[_Move]:
        moves = []
        for k, first, last in self._blocks(sink):
            order = self._machines[k].order
            for p in range(first + 1, last + 1):
                moves.append(_Move(k, first, [order[p], *order[first:p]], 0))
            for p in range(first + (last - first == 1), last):
                moves.append(_Move(k, p, [*order[p + 1 : last + 1], order[p]], -1))
        return moves

    def _blocks(self, v: int) -> list[tuple[int, int, int]]:
        """Return the runs of one machine on a longest path to a column: it, and their two ends."""
        head, steps = self._head, list[tuple[int, int]]()
        while tight := [u for u, gap in self._graph.before[v] if head[u] + gap == head[v]]:
            u = tight[0] if len(tight) == 1 else self._random.choice(tight)
            for k, task in self._tasks.get(v, ()):
                machine = self._machines[k]
                if (place := machine.order.index(task)) and machine.end[
                    machine.order[place - 1]
                ] == u:
                    steps.append((k, place + len(steps)))
                    break
            v = u
        # Along a run the place falls by one a step, so place plus step is the same throughout.
        blocks, done = [], 0
        for (k, total), run in groupby(steps):
            count = len(list(run))
            blocks.append((k, total - done - count, total - done))
            done += count
        return blocks

    def _estimate(self, move: _Move, tail: list[float]) -> float:
        """Return the longest way through the moved tasks, if all other heads and tails stayed."""
        machine, head, fixed = self._machines[move.machine], self._head, self._fixed
        start, end, length, gap = machine.start, machine.end, machine.length, machine.gap
        last = machine.order[move.first - 1] if move.first else None
        reached, longest = -math.inf if last is None else head[end[last]], -math.inf
        for task in move.tasks:
            if last is not None:
                reached += gap[last][task]
            if self._lower[start[task]] > reached:
                reached = self._lower[start[task]]
            for u, wait in fixed.before[start[task]]:
                if head[u] + wait > reached:
                    reached = head[u] + wait
            reached, last = reached + length[task], task
            for v, wait in fixed.after[end[task]]:
                if reached + wait + tail[v] > longest:
                    longest = reached + wait + tail[v]
        for task in machine.order[move.first + len(move.tasks) :][:1]:
            longest = max(longest, reached + gap[move.tasks[-1]][task] + tail[start[task]])
        return longest

    def _trial(self, move: _Move) -> float:
        undo, value = self._apply(move), self._evaluate()
        self._apply(undo)
        return value

    def _apply(self, move: _Move) -> _Move:
        """Return the move that undoes it."""
        machine = self._machines[move.machine]
        moved = slice(move.first, move.first + len(move.tasks))
        around, old = slice(max(0, moved.start - 1), moved.stop + 1), machine.order[moved]
        for a, b in pairwise(machine.order[around]):
            self._graph.unlink(machine.end[a], machine.start[b], machine.gap[a][b])
        machine.order[moved] = move.tasks
        for a, b in pairwise(machine.order[around]):
            self._graph.link(machine.end[a], machine.start[b], machine.gap[a][b])
        return _Move(move.machine, move.first, old, move.moved)

    def _orders(self) -> list[list[int]]:
        return [machine.order.copy() for machine in self._machines]
