"""Random models with ranks, against brute force. ``python tests/random_ranks.py COUNT FIRST``.

Every kink lies where two of a few lines cross, so a minimum over the square lies at a crossing of
two such kinks. With squares as members, every subset is tried instead.
"""

import itertools
import sys
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import random_sums
from pyomo.gdp import Disjunction
from scipy.optimize import lsq_linear
from support import close_to, fingerprint, solve, status, worst_violation

import pyomo_ulo as ulo

WAYS = ["auto", "mixed_integer", "ranking", "to_gdp", "boxes", "squares"]
IN_NUMPY = SimpleNamespace(
    kth_smallest=lambda members, k: np.sort(members, axis=0)[k - 1],
    kth_largest=lambda members, k: np.sort(members, axis=0)[-k],
    sum_smallest=lambda members, k: np.sort(members, axis=0)[:k].sum(0),
    sum_largest=lambda members, k: np.sort(members, axis=0)[-k:].sum(0),
    minimum=np.minimum,
    maximum=np.maximum,
)


def formulas(seed, f, x, *, summands_only):
    """Return the objective, and constraints that each hold if one of their expressions is not
    positive. All are functions of one variable."""
    rng = np.random.default_rng(seed)

    def line():
        return int(rng.choice([-2, -1, 1, 2])) * x + int(rng.integers(-3, 4))

    def member(depth):
        forms = [line, line, lambda: abs(line()), lambda: f.maximum(line(), line())]
        if depth and not summands_only:
            forms += [lambda: f.minimum(line(), line()), lambda: rank(0)]
        return forms[rng.integers(len(forms))]()

    def rank(depth=1):
        count = int(rng.integers(3, 6))
        name = rng.choice(list(vars(IN_NUMPY))[:4])
        return getattr(f, name)([member(depth) for _ in range(count)], int(rng.integers(count)) + 1)

    if summands_only:
        names = rng.choice(["kth_smallest", "kth_largest", "sum_smallest", "sum_largest"], 2)
        terms = (
            getattr(f, n)([member(0) for _ in range(7)], int(rng.integers(1, 8))) for n in names
        )
        return 2 * next(terms) + next(terms) + f.minimum(line(), line()), [[line() - 2]]
    forms = rank, lambda: -rank(), lambda: f.minimum(rank(0), line()), lambda: abs(rank(0))
    objective = forms[rng.integers(4)]() + int(rng.integers(-2, 3)) * rank(0) + x / 2
    demands = [
        [int(rng.choice([-1, 1])) * rank(0) - 1 for _ in range(rng.integers(1, 3))]
        for _ in range(rng.integers(3))
    ]
    return objective, demands


def check_lines(seed, way):
    # All slopes and their differences are at most 16, so this grid holds every crossing.
    grid = np.unique([k / d for d in range(1, 17) for k in range(-3 * d, 3 * d + 1)])
    values, demands = formulas(seed, IN_NUMPY, grid, summands_only=way == "boxes")
    for either in demands:
        values = np.where(np.min(either, axis=0) <= 1e-12, values, np.inf)
    optimum, m = values.min(), pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-3, 3))
    objective, demands = formulas(seed, ulo, m.x, summands_only=way == "boxes")
    sense = (1, -1)[seed // len(WAYS) % 2]
    stated = objective
    if way != "boxes" and (naming := seed // (2 * len(WAYS)) % 3):
        m.cost = pyo.Var(bounds=(-999, 999))
        m.define, stated = pyo.Constraint(expr=m.cost == objective), m.cost
        if naming == 2:  # a second use keeps it from being substituted out
            m.cap = pyo.Constraint(expr=m.cost + m.x <= 900)
    m.objective = pyo.Objective(expr=sense * stated, sense=sense)
    for k, either in enumerate(demands):
        rows = [[each <= 0] for each in either]
        demand = Disjunction(expr=rows) if len(rows) > 1 else pyo.Constraint(expr=rows[0][0])
        m.add_component(f"demand_{k}", demand)
    if way == "to_gdp":
        for name in ("ulo.to_gdp", "gdp.bigm"):
            pyo.TransformationFactory(name).apply_to(m)
        results = pyo.SolverFactory("highs").solve(m, load_solutions=optimum < np.inf)
    else:
        before = fingerprint(m)
        with random_sums.blinded(seed // len(WAYS) % 3):
            options = {"best": 2} if way == "ranking" else {"method": way}
            results = solve(m, threads=1, time_limit=20, **options)
        assert fingerprint(m) == before
        check_history(results, sense, optimum)
    assert status(results) == ("optimal" if optimum < np.inf else "infeasible"), status(results)
    assert optimum == np.inf or pyo.value(objective) == close_to(optimum, 1e-4)


def check_squares(seed):
    """A trimmed fit with a ridge. Whole numbers make members that repeat, and exact fits."""
    rng = np.random.default_rng(seed)
    count, width, whole = int(rng.integers(6, 10)), int(rng.integers(1, 4)), rng.random() < 0.4
    data = rng.integers(-1, 2, (count, width + 1)) if whole else rng.normal(size=(count, width + 1))
    a, b, k = 1.0 * data[:, 1:], 3.0 * data[:, 0], int(rng.integers(width + 1, count))
    a[:, 0], ridge, limit = 1, float(rng.choice([0.1, 1])), rng.choice([0.5, 10, np.inf])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(width), bounds=(-limit, limit))
    squares = [r**2 for r in ulo.affine(a, m.x, -b)]
    penalty = sum((ridge * x) ** 2 for x in m.x.values())
    m.objective = pyo.Objective(expr=ulo.sum_smallest(squares, k) + penalty)
    systems = (
        (np.vstack([a[kept], ridge * np.eye(width)]), np.append(b[kept], np.zeros(width)))
        for kept in map(list, itertools.combinations(range(count), k))
    )
    optimum = min(2 * lsq_linear(*each, (-limit, limit), "bvls").cost for each in systems)
    with random_sums.blinded(seed // len(WAYS) % 3):
        results = solve(m, method="boxes", threads=1, iteration_limit=2000)
    assert (status(results), pyo.value(m.objective)) == ("optimal", close_to(optimum, 3e-6))
    assert worst_violation(m) <= 1e-9
    check_history(results, 1, optimum)


def check_history(results, sense, optimum):
    for record in results.ulo.history:
        lower, upper = sorted([sense * record.lower_bound, sense * record.upper_bound])
        assert lower <= optimum or lower == close_to(optimum), (record, optimum)
        assert upper >= optimum or upper == close_to(optimum), (record, optimum)


def check(seed):
    way = WAYS[seed % len(WAYS)]
    return check_squares(seed) if way == "squares" else check_lines(seed, way)


if __name__ == "__main__":
    count, first = map(int, sys.argv[1:3])
    for seed in range(first, first + count):
        try:
            check(seed)
        except Exception as error:
            print(seed, WAYS[seed % len(WAYS)], type(error).__name__, str(error)[:300], flush=True)
