"""Hold many random models to known answers: python tests/fuzz.py [COUNT [FIRST_SEED]]

A seed decides the family, the model, the algorithm and the subsolver, so a run can be resumed or
split by seeds. It prints each model that is wrong or unsolved, and a tally now and then.
"""

import itertools
import sys
from collections import Counter
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from restated import FAMILIES, draw
from support import ALGORITHMS, Linear, check_against, solve, status

from pyomo_ulo import minimum
from pyomo_ulo.search import tuned
from pyomo_ulo.search.screening import account


def solve_screened(model, seed, **options):
    """Models this small would never be screened; every other one is made to be, and every
    fourth beside its solves."""
    trial = {"_TRIAL": 1e4, "_SHORT_TRIAL": 1e4} if seed // 4 % 2 else {"_TRIAL": account._TRIAL}
    with (
        mock.patch.multiple(account, **trial),
        mock.patch.object(tuned, "_LONG_SOLVE", -1 if seed // 8 % 2 else np.inf),
    ):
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


#: The families in the user's own units, and those of ``restated``, each as often as its share.
PLAIN = {"plain LP": check_linear, "plain QP": check_quadratic}
ROTA = ["plain LP", "plain LP", "plain QP", "LP"] + [
    family for family, (_, share) in FAMILIES.items() for _ in range(share)
]
OTHER_SUBSOLVERS = {
    "LP": ["clarabel", "gurobi"],
    "QP": ["clarabel", "gurobi"],
    "SOCP": ["gurobi"],
    "MILP": ["scip", "gurobi"],
    "MIQP": ["gurobi"],
    "GDP": ["clarabel", "gurobi"],
    "NLP": [],
}
OTHER_METHODS = {"disjunctive": ["mixed_integer"], "kinked": ["mixed_integer"] * 2 + ["boxes"]}
PACKAGES = {"clarabel": "clarabel", "gurobi": "gurobipy", "scip": "pyscipopt"}


def plan(seed):
    """Return a seed's family, its model if that is a restated one, and the options."""
    family, rng = ROTA[seed % len(ROTA)], np.random.default_rng([seed, 1])
    case = None if family in PLAIN else draw(family, seed)
    others = OTHER_SUBSOLVERS["QP" if case is None else case.kind]
    subsolver = str(rng.choice(others)) if others and rng.random() < 0.3 else "auto"
    if subsolver != "auto" and find_spec(PACKAGES[subsolver]) is None:
        subsolver = "auto"
    algorithm = str(rng.choice(ALGORITHMS[1:])) if rng.random() < 0.25 else "auto"
    options = {"algorithm": algorithm, "subsolver": subsolver}
    if family in OTHER_METHODS and subsolver != "clarabel" and rng.random() < 0.6:
        options |= {"algorithm": "auto", "method": str(rng.choice(OTHER_METHODS[family]))}
    return family, case, options


def check(seed):
    """Return the status, or "unsolved". Raise AssertionError if anything said is untrue."""
    family, case, options = plan(seed)
    return PLAIN[family](seed, **options) if case is None else case.judge(**options)


def main(count=5000, first=0):
    tally = Counter()
    for seed in range(first, first + count):
        try:
            ending, complaint = check(seed), ""
        except AssertionError as error:
            ending, complaint = "WRONG", str(error)
        tally[ending] += 1
        if ending in ("WRONG", "unsolved"):
            family, _, options = plan(seed)
            print(f"seed {seed}, {family}, {options}: {ending} {complaint}", flush=True)
        if (seed + 1) % 500 == 0 or seed + 1 == first + count:
            print(f"seeds {first} to {seed}: {dict(tally)}", flush=True)
    return tally["WRONG"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
