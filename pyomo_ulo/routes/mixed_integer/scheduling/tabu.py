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
from itertools import pairwise

import numpy as np

from pyomo_ulo.arrays import Floats
from pyomo_ulo.budget import Budget
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.precedence_graph import PrecedenceGraph
from pyomo_ulo.routes.mixed_integer.scheduling.resources import Axis

#: The columns that all schedules together may visit: a few seconds.
_MOST_VISITS = 4_000_000
#: The search ends after the cube of the number of pairs, times this, moves without a record. The
#: proof that follows grows faster still.
_PATIENCE = 1e-3
#: A move may not be undone for a number of moves between these.
_TENURE = 4, 12
#: Where no estimate ranks the moves, at most so many are tried.
_MOST_TRIALS = 30
#: A missed deadline weighs so many times all costs together.
_PENALTY = 100


class _Machine:
    """An ``Axis`` as lists, which Python reads faster, and the present order of its tasks."""

    def __init__(self, axis: Axis) -> None:
        self.start, self.end, self.gap = axis.start.tolist(), axis.end.tolist(), axis.gap.tolist()
        #: From each task's start column to its end column.
        self.length = (axis.size - axis.left - axis.right).tolist()
        self.order: list[int] = []
        #: Until which step the first of two tasks may not be put before the second.
        self.tabu: dict[tuple[int, int], int] = defaultdict(int)

    def turned(self, old: int, new: int) -> list[tuple[int, int]]:
        """Return the pairs of tasks that a move would put in this order."""
        order, task = self.order, self.order[old]
        return [(task, k) for k in order[new:old]] + [(k, task) for k in order[old + 1 : new + 1]]


#: The task at one place of a machine goes to another.
_Move = tuple[_Machine, int, int]


class TabuSearch:
    """The graph holds the fixed precedences, and one between each two neighbours on a machine."""

    def __init__(self, program: Program, axes: list[Axis], lower: Floats, seed: int) -> None:
        self._graph, self._fixed = PrecedenceGraph(program), PrecedenceGraph(program)
        self._machines, self._random = list(map(_Machine, axes)), random.Random(seed)
        self._lower = np.where(np.isfinite(lower), lower, np.minimum(0, program.upper)).tolist()
        costs = program.objective.linear.toarray()[0].tolist()
        self._costs = {column: cost for column, cost in enumerate(costs) if cost > 0}
        #: By a column, the machines and tasks that start with it.
        self._tasks: dict[int, list[tuple[_Machine, int]]] = defaultdict(list)
        for machine in self._machines:
            for task, column in enumerate(machine.start):
                self._tasks[column].append((machine, task))
        self._visits, tails = 0, self._fixed.tails_to([*self._costs])
        self._floor = self._least_value(axes, tails)
        self._dispatch(tails.tolist())
        head = self._graph.heads(self._lower)[0]
        near = np.flatnonzero(program.upper < 2 * max(head) - min(head))
        self._deadlines = list(zip(near.tolist(), program.upper[near].tolist(), strict=True))

    def best(self, budget: Budget) -> Floats | None:
        if (value := self._evaluate()) == math.inf:
            return None
        patience = _PATIENCE * sum(math.comb(len(each.order), 2) for each in self._machines) ** 3
        least, head, step, record = value, self._head, 0, 0
        while least > self._floor and step < record + patience and self._visits < _MOST_VISITS:
            if budget.exhausted():
                break
            if (value := self._step(step := step + 1, value, least)) < least:
                least, head, record = value, self._head, step
        return np.array(head)

    def _least_value(self, axes: list[Axis], tails: Floats) -> float:
        """No schedule beats the work of one machine, or the precedences alone."""
        head, costly = np.array(self._fixed.heads(self._lower)[0]), [*self._costs]
        for axis in axes if len(costly) == 1 else ():
            ends = np.min(head[axis.start] - axis.left) + np.min(tails[axis.end] - axis.right)
            head[costly] = np.maximum(head[costly], ends + axis.size.sum())
        return sum(cost * head[column] for column, cost in self._costs.items())

    def _dispatch(self, tail: list[float]) -> None:
        """Start whichever task can start first, and of several the one with the longest tail."""
        head, waiting = self._lower.copy(), list(map(len, self._fixed.before))
        ready = sorted((head[u], -tail[u], u) for u, count in enumerate(waiting) if not count)
        while ready:
            time, urgency, u = heapq.heappop(ready)
            tasks = self._tasks[u]
            lasts = [(m, last, m.gap[last][task]) for m, task in tasks for last in m.order[-1:]]
            head[u] = max([time, *(head[m.start[k]] + m.length[k] + gap for m, k, gap in lasts)])
            if head[u] > time:
                heapq.heappush(ready, (head[u], urgency, u))
                continue
            for machine, last, gap in lasts:
                self._graph.link(machine.end[last], u, gap)
            for machine, task in tasks:
                machine.order.append(task)
            for v, gap in self._fixed.after[u]:
                head[v], waiting[v] = max(head[v], time + gap), waiting[v] - 1
                if not waiting[v]:
                    heapq.heappush(ready, (head[v], -tail[v], v))

    def _evaluate(self) -> float:
        """Return the value of the present orders, which is infinite if they form a cycle."""
        head, self._order = self._graph.heads(self._lower)
        self._head, self._visits, costs = head, self._visits + len(head), self._costs
        if len(self._order) < len(head):
            return math.inf
        self._late = {k: head[k] - limit for k, limit in self._deadlines if head[k] > limit}
        penalty = _PENALTY * (sum(costs.values()) or 1) * sum(self._late.values())
        return penalty + sum(cost * head[column] for column, cost in costs.items())

    def _step(self, step: int, present: float, least: float) -> float:
        """Make the best move that is not tabu, or beats all schedules; return the new value."""
        sinks = [*self._late] or [k for k in self._costs if self._head[k] > self._lower[k]]
        moves = self._moves(self._random.choice(sinks)) if sinks else []
        self._random.shuffle(moves)

        def is_free(machine: _Machine, old: int, new: int) -> bool:
            return all(machine.tabu[pair] <= step for pair in machine.turned(old, new))

        if len(self._costs) == 1 and not self._late:
            tail, (cost,) = self._graph.tails(sinks, self._order), self._costs.values()
            values = [cost * self._estimate(*move, tail) for move in moves]
        else:
            values = []
            for machine, old, new in moves[:_MOST_TRIALS]:
                self._apply(machine, old, new)
                values.append(self._evaluate())
                self._apply(machine, new, old)
                if values[-1] < present and is_free(machine, old, new):
                    break  # each trial takes a whole schedule, so any gain will do
        for k in sorted(range(len(values)), key=values.__getitem__):
            machine, old, new = moves[k]
            if values[k] < least or is_free(machine, old, new):
                self._apply(machine, old, new)
                if (value := self._evaluate()) < math.inf:
                    until = step + self._random.randint(*_TENURE)
                    machine.tabu.update(dict.fromkeys(machine.turned(new, old), until))
                    return value
                self._apply(machine, new, old)
        return self._evaluate()

    def _moves(self, v: int) -> list[_Move]:
        """A block is a run of one machine on a longest path to the column."""
        head, blocks = self._head, list[_Move]()
        while tight := [u for u, gap in self._graph.before[v] if head[u] + gap == head[v]]:
            u = tight[0] if len(tight) == 1 else self._random.choice(tight)
            for machine, task in self._tasks[v]:
                place = machine.order.index(task)
                if place and machine.end[machine.order[place - 1]] == u:
                    goes_on = blocks and blocks[-1][:2] == (machine, place)
                    blocks.append((machine, place - 1, blocks.pop()[2] if goes_on else place))
                    break
            v = u
        moves = [(m, k, first) for m, first, last in blocks for k in range(first + 1, last + 1)]
        longer = [(m, first, last) for m, first, last in blocks if last - first > 1]
        return moves + [(m, k, last) for m, first, last in longer for k in range(first, last)]

    def _estimate(self, machine: _Machine, old: int, new: int, tail: list[float]) -> float:
        """Return the longest way through the moved tasks, if all other heads and tails stayed."""
        head, fixed, order, first = self._head, self._fixed, machine.order, min(old, new)
        start, end, length, gap = machine.start, machine.end, machine.length, machine.gap
        tasks = order[first : max(old, new) + 1]
        tasks.insert(new - first, tasks.pop(old - first))
        last = order[first - 1]
        reached, longest = head[end[last]] if first else -math.inf, -math.inf
        for task in tasks:
            reached = reached + gap[last][task] if reached > -math.inf else reached
            if self._lower[start[task]] > reached:
                reached = self._lower[start[task]]
            for u, wait in fixed.before[start[task]]:
                if head[u] + wait > reached:
                    reached = head[u] + wait
            reached, last = reached + length[task], task
            for v, wait in fixed.after[end[task]]:
                if reached + wait + tail[v] > longest:
                    longest = reached + wait + tail[v]
        for task in order[first + len(tasks) :][:1]:
            longest = max(longest, reached + gap[last][task] + tail[start[task]])
        return longest

    def _apply(self, machine: _Machine, old: int, new: int) -> None:
        around = slice(max(0, min(old, new) - 1), max(old, new) + 2)
        for a, b in pairwise(machine.order[around]):
            self._graph.unlink(machine.end[a], machine.start[b], machine.gap[a][b])
        machine.order.insert(new, machine.order.pop(old))
        for a, b in pairwise(machine.order[around]):
            self._graph.link(machine.end[a], machine.start[b], machine.gap[a][b])
