"""Small random schedules and packings in many spellings, against trying every combination.

For a long run: python tests/random_schedules.py FIRST_SEED COUNT
"""

import itertools
import math
import sys
from collections import Counter

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from support import check_bounds, close_to, linear_minimum, solve, status, worst_violation

from pyomo_ulo import maximum, minimum
from pyomo_ulo.errors import StructureError


class RandomSchedule:
    """Rows are ``(terms, limit)`` for ``sum(terms[k] * x[k]) <= limit``."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.step = random.choice([1, 1, 0.1, 1 / 3, 2.5, 60])
        self.bounds, self.integer, self.cost = [], [], Counter()
        self.rows, self.equations, self.choices, self.maxima, self.totals = [], [], [], [], []
        self.spelling = random.choice(["disjunction"] * 3 + ["minimum", "logic", "indicator"])
        self.sense = random.choice([1, -1])
        whole, count = random.choice([0, 0, 0, 0.4, 1]), 3 + self.chance(0.2)
        bounds = [(0, math.inf)] * 3 + [(0, self.amount(8, 25)), (-math.inf, math.inf)]
        bounds = bounds[random.integers(5)]
        tasks = [self.task(bounds, self.chance(whole)) for _ in range(count)]
        if self.chance(0.15):
            across = [self.task((0, self.amount(2, 6)), self.chance(whole)) for _ in range(3)]
            self.keep_apart(tasks[:3], across)
        else:
            self.keep_apart(tasks)
        for _ in range(random.integers(4)):
            self.rows.append(self.any_row([task[0] for task in tasks]))
        if len(self.choices[0]) == 2 and count == 3 and self.chance(0.4):
            self.choices.append([self.any_row([t[0] for t in tasks]) for _ in range(2)])
        self.add_objective(tasks)

    def chance(self, share):
        return bool(self.random.random() < share)

    def amount(self, low, high):
        return float(self.step * self.random.integers(low, high))

    def column(self, lower, upper, integer=False):
        self.bounds.append((lower, upper))
        self.integer.append(integer)
        return len(self.bounds) - 1

    def task(self, bounds, integer):
        """Return the columns of its start and its end, and how far it reaches beyond each."""
        length, kind = self.amount(0 if self.chance(0.2) else 1, 7), self.random.integers(6)
        start = self.column(bounds[0] + self.amount(0, 2), bounds[1], integer)
        if kind > 1:
            left = length * self.random.choice([0, 0, 1, 0.5])
            return start, start, left, length - left
        end = self.column(-math.inf, math.inf)
        (self.equations if kind else self.rows).append(({start: 1, end: -1}, -length))
        return start, end, 0, 0

    def keep_apart(self, *axes):
        setups = self.chance(0.25)
        for i, j in itertools.combinations(range(len(axes[0])), 2):
            ordered = [(axis[a], axis[b]) for axis in axes for a, b in ((i, j), (j, i))]
            self.choices.append(
                [
                    ({a[1]: 1, b[0]: -1}, -a[3] - b[2] - setups * self.amount(0, 4))
                    for a, b in ordered
                ]
            )

    def any_row(self, columns):
        first, second, third = self.random.permutation(columns)[:3].tolist()
        limit = self.amount(-7, 12)
        match self.random.integers(8):
            case 0:
                return {first: 1}, limit + self.amount(5, 12)
            case 1:
                return {first: -1}, -limit
            case 2:  # neither of these two is a difference
                return {first: -1, second: -self.random.choice([1, 2])}, -limit
            case 3 if self.chance(0.3):
                return {first: 1, second: -1, third: -1}, limit
            case 4:
                extra = self.column(0, self.random.choice([1, 3]), True)
                self.cost[extra] = self.random.normal()
                return {first: 1, second: -1, extra: self.amount(-5, 5)}, limit
        return {first: 1, second: -1}, limit

    def add_objective(self, tasks):
        kind, real = self.random.integers(7), self.chance(0.3)
        weights = self.random.uniform(0.5, 3, 4) if real else self.random.integers(1, 4, 4)
        if kind < 2:
            self.maxima.append((1, [({end: 1}, -right) for _, end, _, right in tasks]))
        if kind == 1:
            self.maxima.append((1, [({start: -1}, -left) for start, _, left, _ in tasks]))
        for (_, end, _, _), weight in zip(tasks, weights.tolist(), strict=False):
            due = self.amount(0, 12)
            if kind == 2:
                self.maxima.append((1, [({end: weight}, weight * due), ({}, 0)]))
            elif kind == 3:
                self.maxima.append((weight, [({end: 1}, due), ({end: -2}, -2 * due)]))
            elif kind == 4:
                early, late = self.column(0, math.inf), self.column(0, math.inf)
                self.equations.append(({end: 1, early: 1, late: -1}, due))
                self.cost.update({early: 1, late: weight})
            elif kind == 5:
                self.cost[end] = weight * self.random.choice([1, 1, 1, -1])
        if kind == 6:
            total = self.column(*self.random.choice([(0, math.inf), (-math.inf, 30 * self.step)]))
            terms = {task[1]: w for task, w in zip(tasks, weights.tolist(), strict=False)}
            (self.equations if self.chance(0.5) else self.rows).append((terms | {total: -1}, 0))
            self.cost[total] = 1

    def optimum(self):
        first = len(self.bounds)
        width = first + len(self.maxima)
        cost = np.array([self.cost[k] for k in range(first)] + [w for w, _ in self.maxima], float)
        lower, upper = np.array(self.bounds + [(-math.inf, math.inf)] * len(self.maxima)).T
        integer = np.array(self.integer + [False] * len(self.maxima))
        lower[integer], upper[integer] = np.ceil(lower[integer]), np.floor(upper[integer])
        fixed = self.equations + self.rows
        for k, (_, members) in enumerate(self.maxima):
            fixed += [(terms | {first + k: -1}, limit) for terms, limit in members]
        least = math.inf
        for chosen in itertools.product(*self.choices):
            rows = fixed + list(chosen)
            matrix = np.array([[terms.get(k, 0) for k in range(width)] for terms, _ in rows], float)
            limits = np.array([limit for _, limit in rows], float)
            floors = np.where(np.arange(len(rows)) < len(self.equations), limits, -np.inf)
            data = cost, matrix, floors, limits, lower, upper
            if (value := linear_minimum(*data, 0 * integer)) < least and integer.any():
                # Branching on integers without bounds need not end. No optimum is this far out.
                box = np.maximum(lower, -1e4 * self.step), np.minimum(upper, 1e4 * self.step)
                boxed = linear_minimum(*data[:4], *box, integer)
                value = value if value == -math.inf and boxed < math.inf else boxed
            least = min(least, value)
        return least

    def model(self):
        m, random = pyo.ConcreteModel(), np.random.default_rng(0)
        m.x = pyo.Var(
            range(len(self.bounds)),
            bounds=lambda _, k: self.bounds[k],
            domain=lambda _, k: pyo.Integers if self.integer[k] else pyo.Reals,
        )

        def excess(row, factors=(1, 1, 3, 0.1)):
            factor = float(random.choice(factors))
            return sum(factor * float(c) * m.x[k] for k, c in row[0].items()) - factor * row[1]

        m.rows, m.logic = pyo.ConstraintList(), pyo.LogicalConstraintList()
        for row in self.rows:
            m.rows.add(excess(row) <= 0)
        for row in self.equations:
            m.rows.add(excess(row) == 0)
        for k, rows in enumerate(self.choices):
            if self.spelling == "minimum":
                m.rows.add(minimum(map(excess, rows)) <= 0)
            elif self.spelling == "logic":
                m.logic.add(pyo.lor(*(excess(row) <= 0 for row in rows)))
            else:
                either = Disjunction(expr=[excess(row) <= 0 for row in rows])
                m.add_component(f"either{k}", either)
                if self.spelling == "indicator":
                    m.rows.add(either.disjuncts[0].binary_indicator_var <= 1)
        total = sum(float(c) * m.x[k] for k, c in self.cost.items())
        total += sum(w * maximum(excess(row, [1]) for row in rows) for w, rows in self.maxima)
        sense = pyo.minimize if self.sense > 0 else pyo.maximize
        m.objective = pyo.Objective(expr=int(self.sense) * total, sense=sense)
        return m


def check(seed, subsolvers=("cpsat", "highs")):
    """Return the status that CP-SAT gave, or that it refused."""
    instance, outcome = RandomSchedule(seed), None
    optimum = instance.optimum()
    expected = {math.inf: "infeasible", -math.inf: "unbounded"}.get(optimum, "optimal")
    for subsolver in subsolvers:
        model = instance.model()
        try:
            results = solve(model, subsolver=subsolver, method="mixed_integer", threads=1)
        except StructureError as error:
            assert "whole numbers" in str(error), seed
            outcome = "refused"
            continue
        assert status(results) == expected, (seed, subsolver)
        if instance.sense > 0:
            check_bounds([optimum], results, 1e-5)
        if expected == "optimal":
            assert instance.sense * pyo.value(model.objective) == close_to(optimum, 1e-5), seed
            assert worst_violation(model) <= 1e-5, seed
        if subsolver == "cpsat":
            outcome = expected if results.ulo.iterations == 1 else "helped"
    return outcome


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    outcomes = Counter()
    for seed in range(first, first + count):
        try:
            outcomes[check(seed)] += 1
        except Exception as error:
            print(f"Seed {seed} failed: {error!r}", flush=True)
    print(dict(outcomes))
