"""Hold many random models to brute force: python tests/fuzz.py [COUNT [FIRST_SEED]]"""

import itertools
import sys
from collections import Counter
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from support import ALGORITHMS, Linear, check_against, solve, status

from pyomo_ulo import minimum
from pyomo_ulo.search import tuned


def solve_screened(model, seed, **options):
    """Models this small would never be screened; every other one is made to be, and every
    fourth beside its solves."""
    trial = 1e4 if seed // 4 % 2 else tuned._TRIAL
    with mock.patch.multiple(tuned, _TRIAL=trial, _LONG_SOLVE=-1 if seed // 8 % 2 else np.inf):
        return solve(model, seed=seed, **options)


def check_linear(seed, algorithm, subsolver="auto"):
    rng = np.random.default_rng(seed)
    integer = subsolver != "clarabel" and rng.random() < 0.15
    data = Linear.random(seed, integer=integer, n=30 if rng.random() < 0.1 else None)
    model = data.model()
    results = solve_screened(model, seed, algorithm=algorithm, subsolver=subsolver)
    check_against(data.piece_minima(), model, results)
    return status(results)


def check_quadratic(seed, algorithm, subsolver="auto"):
    """The reference tries every active set of a strictly convex QP in two variables."""
    rng = np.random.default_rng(seed)
    matrix, limits = rng.normal(size=(14, 2)), rng.uniform(0.2, 2, 14)
    pieces = [(rng.normal(size=(3, 2)), 3 * rng.normal(size=3), rng.normal()) for _ in range(5)]
    if seed % 2:
        pieces = [(pieces[0][0], target, constant) for _, target, constant in pieces]
    minima = []
    for factor, target, constant in pieces:
        values = []
        for active in (list(c) for k in range(3) for c in itertools.combinations(range(14), k)):
            rows = matrix[active]
            system = np.block([[factor.T @ factor, rows.T], [rows, np.zeros((len(rows),) * 2)]])
            x = np.linalg.solve(system, np.append(factor.T @ target, limits[active]))[:2]
            if np.all(matrix @ x <= limits + 1e-9):
                values.append(np.sum((factor @ x - target) ** 2) + constant)
        minima.append(min(values))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    x = np.array(list(m.x.values()))
    m.limit = pyo.Constraint(range(14), rule=lambda m, j: matrix[j] @ x <= limits[j])
    if seed % 3:
        costs = [sum((f @ x - t) ** 2) + c for f, t, c in pieces]
    else:
        costs = [x @ (f.T @ f) @ x - 2 * (t @ f) @ x + t @ t + c for f, t, c in pieces]
    m.objective = pyo.Objective(expr=minimum(costs))
    results = solve_screened(m, seed, algorithm=algorithm, subsolver=subsolver)
    check_against(minima, m, results)
    return status(results)


if __name__ == "__main__":
    count, first = map(int, [*sys.argv[1:], *["5000", "0"][len(sys.argv) - 1 :]])
    tally = Counter()
    for seed in range(first, first + count):
        check = check_quadratic if seed % 7 == 0 else check_linear
        subsolver = ["auto", "auto", "auto", "clarabel", "gurobi"][seed % 5]
        try:
            tally[check(seed, ALGORITHMS[seed % 4] if seed % 3 == 0 else "auto", subsolver)] += 1
        except AssertionError as error:
            tally["WRONG"] += 1
            print(f"seed {seed}, {subsolver}: {error}", flush=True)
    print(dict(tally))
    sys.exit(tally["WRONG"] > 0)
