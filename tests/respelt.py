"""Random piecewise-linear models in many spellings. ``python tests/respelt.py COUNT FIRST``."""

import sys
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_ulo import ULO, maximum, minimum
from pyomo_ulo.budget import Budget
from pyomo_ulo.solver.pipeline import read
from pyomo_ulo.solver.presolving import presolve

REACH = 4


@dataclass
class Drawn:
    """Vectors run over the variables, the nodes and the constant 1."""

    width: int
    #: For each node, 1 for a maximum or -1 for a minimum, and its members.
    nodes: list
    objective: np.ndarray
    #: Each is at most 0.
    limits: list
    integer: bool


def draw(seed):
    random = np.random.default_rng(seed)
    width, count = int(random.integers(2, 5)), int(random.integers(2, 7))

    def vector(nodes, share):
        found = np.zeros(width + count + 1)
        found[:width] = random.integers(-3, 4, width) * (random.random(width) < 0.7)
        found[width : width + nodes] = random.integers(-2, 3, nodes) * (
            random.random(nodes) < share
        )
        found[-1] = random.integers(-30, 31) / 10
        return found

    nodes = []
    for k in range(count):
        members = [vector(k, 0.25) for _ in range(3 if random.random() < 0.15 else 2)]
        if random.random() < 0.4:
            members[-1] = 0 * members[0]
        if k and random.random() < 0.25:  # a second kink in the same place
            members = [2 * each + members[0] for each in nodes[int(random.integers(k))][1]]
        nodes.append((int(random.choice([1, -1])), members))
    limits = [vector(count, 0.3) for _ in range(int(random.integers(0, 3)))]
    return Drawn(width, nodes, vector(count, 0.9), limits, random.random() < 0.2)


def optimum(drawn):
    """Solve the textbook big-M model with SciPy. Return None if it is infeasible."""
    size, width = len(drawn.objective) - 1, drawn.width
    total = size + sum(len(members) for _, members in drawn.nodes)
    reach, rows, binary = np.append(np.full(size, float(REACH)), 1), [], size

    def padded(vector):
        return np.append(vector[:-1], np.zeros(total - size))

    for k, (sign, members) in enumerate(drawn.nodes):
        reach[width + k] = max(np.abs(member) @ reach for member in members)
        one = np.zeros(total)
        for member in members:
            gap, big = -sign * padded(member), 2 * reach[width + k]
            gap[width + k] += sign
            rows.append(LinearConstraint(gap.copy(), sign * member[-1], np.inf))
            gap[binary], one[binary] = big, 1
            rows.append(LinearConstraint(gap, -np.inf, big + sign * member[-1]))
            binary += 1
        rows.append(LinearConstraint(one, 1, 1))
    rows += [LinearConstraint(padded(limit), -np.inf, -limit[-1]) for limit in drawn.limits]
    integer = (np.arange(total) >= size) | ((np.arange(total) == 0) & drawn.integer)
    upper = np.append(reach[:-1], np.ones(total - size))
    bounds = Bounds(-upper * (np.arange(total) < size), upper)
    cost, options = padded(drawn.objective), {"mip_rel_gap": 0, "presolve": False}
    found = milp(cost, constraints=rows, integrality=integer, bounds=bounds, options=options)
    return found.fun + drawn.objective[-1] if found.success else None


class Speller:
    """Writes a drawn model in a random way; with the style None, just as it was drawn."""

    def __init__(self, drawn, style):
        self.drawn, self.random = drawn, np.random.default_rng(style)
        self.rate = 0 if style is None else 1
        self.m = m = pyo.ConcreteModel()
        m.x = pyo.Var(range(drawn.width), bounds=(-REACH, REACH))
        m.x[0].domain = pyo.Integers if drawn.integer else pyo.Reals
        m.names, m.rows, self.shared = pyo.VarList(), pyo.ConstraintList(), {}
        for limit in drawn.limits:
            body = self.expression(limit) + 0 * m.x[0]
            m.rows.add(-body >= 0 if self.happens(0.5) else body <= 0)
        value = self.expression(drawn.objective) + 0 * m.x[0]
        if self.happens(0.3):
            m.t = pyo.Var()
            m.link = pyo.Constraint(expr=m.t >= value if self.happens(0.5) else m.t == value)
            value = m.t
        m.used = pyo.Constraint(expr=sum(m.x.values()) <= REACH * drawn.width)
        m.objective = pyo.Objective(expr=value)

    def happens(self, chance):
        return self.random.random() < chance * self.rate

    def named(self, expr):
        name = self.m.names.add()
        if self.happens(0.3):
            name.bounds = -1e5, 1e5
        self.m.rows.add(2 * expr - 2 * name == 0 if self.happens(0.3) else name == expr)
        return name

    def expression(self, vector):
        width = self.drawn.width
        terms = [
            float(weight) * (self.m.x[k] if k < width else self.node(k - width))
            for k, weight in enumerate(vector[:-1])
            if weight
        ]
        return sum(terms) + float(vector[-1])

    def node(self, k):
        if k not in self.shared or self.happens(0.3):
            found = self.extremum(*self.drawn.nodes[k])
            self.shared[k] = self.named(found) if self.happens(0.4) else found
        return self.shared[k]

    def extremum(self, sign, vectors):
        members = list(map(self.expression, vectors))
        members = [self.named(each) if self.happens(0.15) else each for each in members]
        members = members[::-1] if self.happens(0.5) else members
        same, opposite = (maximum, minimum)[::sign]
        factor = float(self.random.choice([0.1, 0.5, 3, 7]))
        if len(members) == 2 and self.happens(0.5):
            a, b = members
            if self.happens(0.5):
                return (a + b + sign * abs(a - b)) / 2
            return b + same(factor * (a - b), 0) / factor
        if self.happens(0.4):
            return -opposite([-factor * each for each in members]) / factor
        return same(members)


def binaries(model):
    """Count the binaries that the choices of the normal form need."""
    config = ULO(method="mixed_integer").config
    compiled = read(model, config, Budget())[0]
    normal = presolve(compiled, config, Budget())
    tree = (compiled.problem if normal is None else normal.problem).choices
    return tree.part_count - 1 - len(tree)


def check(seed, spellings=3):
    """Assert the optimum of every spelling, and return whether all need as many binaries."""
    drawn = draw(seed)
    expected, counts = optimum(drawn), set()
    for k in range(spellings):
        m = Speller(drawn, (seed, k) if k else None).m
        counts.add(binaries(m))
        method = ("auto", "mixed_integer")[(seed + k) % 2]
        results = pyo.SolverFactory("ulo").solve(m, method=method, threads=1)
        status = str(results.solver.termination_condition)
        assert status == ("infeasible" if expected is None else "optimal"), (seed, k, status)
        if expected is not None:
            slack = 2e-5 * max(1, abs(expected))
            assert abs(pyo.value(m.objective) - expected) <= slack, (seed, k, expected)
            assert all(row.slack() >= -1e-6 for row in m.rows.values()), (seed, k)
            assert all(each.lower_bound <= expected + slack for each in results.ulo.history)
    return len(counts) == 1


if __name__ == "__main__":
    count, first = map(int, sys.argv[1:])
    differing = [seed for seed in range(first, first + count) if not check(seed)]
    print(f"The binaries differ in {len(differing)} of {count} models: {differing}")
