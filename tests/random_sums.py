"""Hold the route 'boxes' to enumeration on small random sums of minima.

    python tests/random_sums.py FIRST_SEED LAST_SEED

The local search mostly finds the optimum at once, which would hide a box that is wrongly pruned.
So two seeds in three run without it, and one of those without early exact solves too.
"""

import math
import sys
from collections import Counter
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from support import close_to, solve, status, worst_violation

from pyomo_ulo import StructureError, maximum, minimum, norm
from pyomo_ulo.problem.presolve import reduced_space
from pyomo_ulo.routes.boxes import bounding, branching, preparation

MOST_PIECES = 48


class RandomSum:
    def __init__(self, seed, most_pieces=MOST_PIECES):
        self.most_pieces = most_pieces
        self.rng = rng = np.random.default_rng(seed)
        self.whole = rng.random() < 0.25  # whole numbers make ties and flat minima
        self.mirrored = rng.random() < 0.2
        self.count = 2 * rng.integers(1, 3) if self.mirrored else rng.integers(1, 5)
        self.centre = rng.choice([0, 0, 30]) * self.draw(self.count)
        self.slanted = rng.random() < 0.15
        if self.mirrored:
            self.centre = np.tile(self.centre[: self.count // 2], 2)
        self.model = m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.count))
        m.rows = pyo.ConstraintList()
        self.x = [m.x[k] - float(c) for k, c in enumerate(self.centre)]
        self.add_bounds()
        total = self.mirrored_terms() if self.mirrored else self.terms()
        if not self.mirrored or rng.random() < 0.3:  # these mostly break the symmetry
            total += self.convex(self.x) if rng.random() < 0.5 else 0
            self.add_rows()
        self.sense = rng.choice([1, -1])
        m.objective = pyo.Objective(expr=int(self.sense) * total, sense=self.sense)

    def draw(self, *shape):
        rng = self.rng
        return rng.integers(-2, 3, shape).astype(float) if self.whole else rng.normal(size=shape)

    def affine(self, x):
        slopes = self.draw(len(x)) * (self.rng.random(len(x)) < 0.8) + 20 * self.slanted
        if self.rng.random() < 0.25 or not slopes.any():
            slopes = np.eye(len(x))[self.rng.integers(len(x))]
        return sum(float(a) * v for a, v in zip(slopes, x, strict=True) if a) + float(self.draw())

    def convex(self, x):
        def some(most):
            return [self.affine(x) for _ in range(self.rng.integers(1, most + 1))]

        def expanded():
            p = self.draw(len(x)).tolist()
            return sum(v * v - 2 * a * v + a * a for a, v in zip(p, x, strict=True))

        kinds = [
            lambda: self.affine(x),
            lambda: sum(r**2 for r in some(3)),
            lambda: self.affine(x) ** 2 + self.affine(x),
            expanded,
            lambda: abs(self.affine(x)),
            lambda: norm(some(3), 1),
            lambda: norm(some(3)),
            lambda: maximum(0, *some(3)),
            lambda: maximum(self.affine(x) ** 2, abs(self.affine(x)) + abs(self.affine(x))),
            lambda: maximum(0, norm(some(2)) - 1),
        ]
        return self.rng.choice(kinds)() + float(self.draw())

    def terms(self):
        rng, x, total, pieces = self.rng, self.x, 0, 1
        shared = abs(self.affine(x))
        kinds = [
            lambda: (minimum(self.convex(x), self.convex(x)), 2),
            lambda: (minimum(self.convex(x) for _ in range(3)), 3),
            lambda: (minimum(self.affine(x) ** 2, 1), 2),
            lambda: (minimum(abs(self.affine(x)), 1), 2),
            lambda: (minimum(self.affine(x), self.affine(x)), 2),
            lambda: (-abs(self.affine(x)), 2),
            lambda: (minimum(shared + self.affine(x), 2 * shared, 1), 3),
            lambda: (minimum(self.convex(x) - abs(self.affine(x)), self.convex(x)), 3),
        ]
        kinds = [kinds[k] for k in rng.choice(len(kinds), rng.integers(1, 4))]
        while pieces * 2 <= self.most_pieces:
            term, options = rng.choice(kinds)()
            total, pieces = total + float(rng.choice([1, 1, 0.1, 7])) * term, pieces * options
        return total

    def mirrored_terms(self):
        """Each term is the same function of either half of the variables."""
        total, half = 0, self.count // 2
        for seed in self.rng.integers(1 << 30, size=5):
            members = []
            for x in (self.x[:half], self.x[half:]):
                self.rng = np.random.default_rng(seed)
                members.append(self.convex(x))
            total += minimum(members)
        return total

    def add_bounds(self):
        rng = self.rng
        radii = rng.choice([1, 3, 100], (self.count, 2)).astype(float)
        radii[rng.random(radii.shape) < rng.choice([0, 0, 0.3, 1])] = np.inf
        if self.mirrored and rng.random() < 0.8:
            radii = np.tile(radii[: self.count // 2], (2, 1))
        for v, centre, radius in zip(self.model.x.values(), self.centre, radii, strict=True):
            v.bounds = centre - radius[0], centre + radius[1]

    def add_rows(self):
        rng, rows, x = self.rng, self.model.rows, self.x
        for _ in range(rng.choice([0, 0, 2, 25])):
            body = self.affine(x)
            at_centre = self.at_centre(body)
            rows.add(body <= at_centre + abs(float(self.draw())) - 3 * (rng.random() < 0.01))
        for _ in range(rng.choice([0, 0, 0, 1, 2])):
            body = self.affine(x)
            rows.add(body == self.at_centre(body))
        if rng.random() < 0.2:
            body = self.convex(x)
            rows.add(body <= self.at_centre(body) + 1)

    def at_centre(self, body):
        self.model.x.set_values(dict(enumerate(self.centre.tolist())), skip_validation=True)
        return pyo.value(body)


def blinded(level):
    """From level 1 there is no local search. Level 2 also acts as it would on a large model."""
    stack = ExitStack()
    if level >= 1:
        for module in (preparation, branching):
            stack.enter_context(mock.patch.object(module, "descend", lambda _, b, p, __: p[-1:]))
        stack.enter_context(mock.patch.object(preparation, "CHEAP_SECONDS", 0))
    if level >= 2:
        stack.enter_context(mock.patch.object(branching, "_EXACT_SHARE", 0.05))
        stack.enter_context(mock.patch.object(bounding, "_SMALL_FUNCTION", 0))
        stack.enter_context(mock.patch.object(reduced_space, "_FEW_COLUMNS", 0))
    return stack


def check(seed):
    """Return how the solve ended; raise AssertionError if it disagrees with enumeration."""
    case = RandomSum(seed)
    model = case.model
    try:
        return compare(model, case.sense, seed)
    except StructureError as error:
        named = [k for k, v in model.x.items() if f"'{v.name}'" in str(error)]
        assert "Give lower and upper bounds" in str(error), error
    for k in named:
        lower, upper = model.x[k].bounds
        model.x[k].setlb(case.centre[k] - 100 if lower is None else lower)
        model.x[k].setub(case.centre[k] + 100 if upper is None else upper)
    return compare(model, case.sense, seed) + " once bounded"


def compare(model, sense, seed):
    with blinded(seed % 3):
        results = solve(model, method="boxes", threads=1 + seed % 2, iteration_limit=5000)
    reference = solve(model, algorithm="enumerate", load_solutions=False)
    if status(reference) not in ("optimal", "infeasible", "unbounded"):
        return "no reference"
    optimum = {"infeasible": math.inf, "unbounded": -math.inf}.get(status(reference))
    if optimum is None:
        optimum = reference.problem.upper_bound if sense > 0 else -reference.problem.lower_bound
    assert status(results) == status(reference), results.solver.termination_message
    for record in [*results.ulo.history, results.problem]:
        lower, upper = sorted([sense * record.lower_bound, sense * record.upper_bound])
        assert lower <= optimum or lower == close_to(optimum), (record, optimum)
        assert upper >= optimum or upper == close_to(optimum), (record, optimum)
    if status(results) == "optimal":
        assert sense * pyo.value(model.objective) == close_to(optimum, 3e-6)
        assert worst_violation(model) <= 1e-5
    return status(results)


if __name__ == "__main__":
    endings = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            endings[check(seed)] += 1
        except Exception as error:
            endings["WRONG"] += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(dict(endings))
    sys.exit(bool(endings["WRONG"]))
