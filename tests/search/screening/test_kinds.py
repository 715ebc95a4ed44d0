"""Random models of each kind that screening takes, against ``enumerate`` in every recorded bound.

For a long run: ``PYTHONPATH=tests python tests/search/screening/test_kinds.py FIRST_SEED COUNT``.
"""

import sys
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import check_bounds, close_to, solve, status

from pyomo_ulo import ULO, maximum, minimum, norm
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.linear_pieces import linear_pieces
from pyomo_ulo.problem.relaxation import relax
from pyomo_ulo.search.run import Run, Settings
from pyomo_ulo.search.screening import schedule
from pyomo_ulo.search.screening.account import Account
from pyomo_ulo.search.screening.dense.box import below
from pyomo_ulo.search.screening.dense.dense_batch import DenseBatch
from pyomo_ulo.search.screening.dense.region import FeasibleRegion
from pyomo_ulo.search.screening.screen import Screen
from pyomo_ulo.search.screening.sparse.duality import SparseCertifier
from pyomo_ulo.search.screening.sparse.sparse_batch import SparseBatch
from pyomo_ulo.solver.pipeline import read
from pyomo_ulo.threads import Threads

PIECES, WIDTH, ROUNDS = 16, 5, 6


class Draft:
    """A polytope around the origin, in units that vary, with or without bounds and an equation."""

    def __init__(self, seed, rows):
        self.rng = rng = np.random.default_rng(seed)
        self.model = m = pyo.ConcreteModel()
        units = 10.0 ** rng.integers(-2, 3, WIDTH) if seed % 4 == 3 else np.ones(WIDTH)
        is_free = seed % 3 == 2 and rows > 20
        m.x = pyo.Var(
            range(WIDTH), bounds=lambda _, j: None if is_free else (-units[j], 2 * units[j])
        )
        self.x = [m.x[j] / units[j] for j in range(WIDTH)]
        m.limit = pyo.Constraint(range(rows), rule=lambda *_: self.form() <= rng.uniform(1, 3))
        if seed % 5 == 4:
            m.level = pyo.Constraint(expr=self.form() == 0.1)

    def form(self):
        return sum(a * x for a, x in zip(self.rng.normal(size=WIDTH).tolist(), self.x, strict=True))

    def shifted(self):
        return self.form() + self.rng.normal()

    def each(self, make):
        return [make() for _ in range(PIECES)]

    def either(self, make):
        self.model.either = Disjunction(expr=self.each(make))
        return self.form()

    def distance(self):
        return norm(x - self.rng.normal() for x in self.x)


def own_bounds(d):
    def some():
        chosen = d.rng.choice(WIDTH, d.rng.integers(1, 4), replace=False)
        return [d.rng.choice([-3, 1, 0.7]) * d.x[j] <= d.rng.uniform(-0.5, 0.5) for j in chosen]

    return d.either(some)


def right_sides(d):
    first, second = d.form(), d.form()
    return d.either(lambda: [first >= d.rng.normal(), second == d.rng.normal()])


def own_rows(d):
    return d.either(lambda: [d.shifted() >= 1 for _ in range(d.rng.integers(1, 4))])


def broken_limit(d):
    d.model.broken = pyo.Constraint(expr=maximum(d.each(lambda: d.shifted() - 2)) >= 0)
    return d.form()


def above_minimum(d):
    d.model.z = pyo.Var(bounds=(None, None) if d.rng.random() < 0.5 else (-1e4, 1e4))
    d.model.least = pyo.Constraint(expr=d.model.z >= minimum(d.each(d.shifted)))
    return 3 * d.model.z + d.form()


def named_costs(d):
    z = d.model.z = pyo.Var(bounds=(-3, None) if d.rng.random() < 0.3 else (None, None))
    kinds = [lambda: 3 * z >= d.shifted(), lambda: d.shifted() == z, lambda: d.shifted() <= z]
    d.either(lambda: [kinds[d.rng.integers(3)](), d.form() <= 1])
    return 0.7 * z


def own_maxima(d):
    return minimum(d.each(lambda: maximum(d.shifted(), d.shifted()) + abs(d.shifted()))) + d.form()


def two_choices(d):
    first, second = ([maximum(d.shifted(), d.shifted()) for _ in range(4)] for _ in range(2))
    return minimum(first) + 2 * minimum(second)


def own_hessians(d):
    def fit():
        return d.form() + sum(d.shifted() ** 2 for _ in range(d.rng.integers(0, 7)))

    return minimum(d.each(fit)) + d.rng.integers(2) * d.shifted() ** 2


def own_balls(d):
    kinds = [lambda: d.distance() <= 1.5, lambda: d.shifted() ** 2 + d.form() ** 2 <= d.shifted()]
    return d.either(lambda: [kinds[d.rng.integers(2)](), d.form() <= 1])


def nearest_fit(d):
    """Only the objective keeps the variables from running away."""
    m = d.model
    m.limit.deactivate()
    m.eta = pyo.Var()
    m.fit = pyo.Constraint(range(40), rule=lambda *_: abs(d.shifted()) <= m.eta)
    return m.eta + 10 * minimum(d.each(lambda: maximum(d.distance() - 1, 0)))


def many_cones(d):
    def risk(_, j):
        terms = [d.form() / 2 + 0.2 * d.rng.normal() for _ in range(2)]
        squares = sum(term**2 for term in terms)
        return [squares <= 1, norm(terms) <= 1 + d.form() / 4, squares <= 1 + d.form() / 4][j % 3]

    d.model.risk = pyo.Constraint(range(24), rule=risk)
    return minimum(d.each(d.shifted))


def own_costs(d):
    d.model.extra = pyo.Var(bounds=(0, None))
    d.model.need = pyo.Constraint(expr=d.model.extra + d.form() >= 1)
    return minimum(d.each(d.shifted)) + abs(d.shifted()) + d.model.extra


LINEAR = [own_bounds, right_sides, own_rows, broken_limit, above_minimum, own_maxima, two_choices]
#: With few rows a linear model is screened by sparse products, and with many by projection.
CASES = [(kind, rows) for kind in [*LINEAR, own_costs, named_costs] for rows in (4, 50)]
CASES += [(kind, 30) for kind in (own_hessians, own_balls, nearest_fit, many_cones)]


def build(kind, rows, seed):
    draft = Draft(seed, rows)
    draft.model.objective = pyo.Objective(expr=kind(draft))
    return draft.model


def eagerly(solver, model, **options):
    """Screen although it would not pay on so small a model."""
    generous = {name: lambda *_: 9.0 for name in ("trial", "has_credit", "is_cheaper")}
    with (
        mock.patch.multiple(Account, **generous),
        mock.patch.multiple(schedule, _WIDE=0, _SPARSE=2),
    ):
        return solver.solve(model, method="pieces", **options)


def pushed_bounds(model, piece, ceiling):
    """Yield each method's bounds after rounds with no incumbent, which push them all the way."""
    compiled, selection = read(model, ULO().config, Budget())
    oracle = selection.oracle(problem := compiled.problem, Budget())
    rows = np.arange(oracle.row_count)
    solved = piece, oracle.solve(piece, rows), rows
    batches = [DenseBatch(FeasibleRegion(below(relax(problem), ceiling)), solved, Threads())]
    if (linear := linear_pieces(problem)) is not None:
        certifier = SparseCertifier(linear, problem.complete(solved[1].point))
        batches.append(SparseBatch(certifier, solved, Threads()))
    for screen in map(Screen, batches):
        screen.share(run := Run(oracle, Settings(), Budget()), *solved)
        for _ in range(ROUNDS):
            screen.refill(run, run.open_pieces())
            screen.begin_round(run)()
        yield run.bounds


def agree(kind, rows, seed):
    """Return how many subsolves the search took, and how many pieces there are."""
    model, solver = build(kind, rows, seed), pyo.SolverFactory("ulo")
    truth = solve(build(kind, rows, seed), algorithm="enumerate", best="all", threads=1)
    assert status(truth) in ("optimal", "infeasible", "unbounded")
    minima = np.array(list(truth.ulo.piece_bounds.values()))
    found = eagerly(solver, model, warmstart=True, threads=1 + seed % 2)
    assert status(found) == status(truth)
    if status(truth) == "optimal":
        variants = [{"warmstart": True}, {"best": 3}, {"cutoff": minima.min() - 0.01}]
        again = eagerly(solver, model, threads=1, **(options := variants[seed % 3]))
        assert status(again) == ("minFunctionValue" if "cutoff" in options else "optimal")
        assert found.problem.upper_bound == close_to(minima.min())
        check_bounds(minima, found)
        check_bounds(minima, again)
        for bounds in pushed_bounds(model, int(minima.argmin()), minima.min() + 2):
            assert np.all(bounds <= minima + 1e-6 * (1 + np.abs(minima)))
        if "best" in options:
            ranked = [place.value for place in again.ulo.ranking]
            assert ranked == close_to([value for value in np.sort(minima)[:3] if value < np.inf])
    return found.ulo.upper_solves + found.ulo.lower_solves, len(minima)


@pytest.mark.parametrize(("kind", "rows"), CASES)
def test_bounds_agree_with_enumeration_and_spare_solves(kind, rows):
    solves, pieces = agree(kind, rows, seed=CASES.index((kind, rows)))
    assert solves < pieces


if __name__ == "__main__":
    first, count, ROUNDS = *map(int, sys.argv[1:]), 20
    for case in CASES:
        counts = []
        for seed in range(first, first + count):
            try:
                counts.append(agree(*case, seed)[0])
            except AssertionError as error:
                print("FAULT", case[0].__name__, case[1], seed, error)
        print(case[0].__name__, case[1], "solves:", counts)
