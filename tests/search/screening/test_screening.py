"""Every screened bound against the piece's exact minimum."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp, minimize
from support import Linear, close_to, solve, status

from pyomo_ulo import ULO, minimum, norm
from pyomo_ulo.bench import families, rivals
from pyomo_ulo.bench.instance import Instance
from pyomo_ulo.bench.poplp import poplp
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.own_terms import OwnTerms
from pyomo_ulo.problem.relaxation import Costs, Relaxation, relax
from pyomo_ulo.search.run import Run, Settings
from pyomo_ulo.search.screening.dense.box import BoundingBox
from pyomo_ulo.search.screening.dense.certificate import Certifier
from pyomo_ulo.search.screening.dense.dense_batch import DenseBatch
from pyomo_ulo.search.screening.dense.region import Faces, FeasibleRegion
from pyomo_ulo.search.screening.screen import Screen
from pyomo_ulo.solver.pipeline import read
from pyomo_ulo.threads import Threads


def screened_bounds(model, rounds=12):
    """Screen with no incumbent, so that every bound is pushed as far as it will go."""
    compiled, selection = read(model, ULO().config, Budget())
    oracle = selection.oracle(compiled.problem, Budget())
    run = Run(oracle, Settings(), Budget())
    answer = oracle.solve(0, run.all_rows)
    solved = 0, answer, run.all_rows
    screen = Screen(DenseBatch(FeasibleRegion(relax(compiled.problem)), solved, Threads()))
    screen.share(run, *solved)
    for _ in range(rounds):
        assert screen.refill(run, run.open_pieces())
        screen.begin_round(run)()
    return run.bounds


def free(data, _):
    return replace(data, lower=data.lower - np.inf, upper=data.upper + np.inf)


def badly_scaled(data, rng):
    rows, columns = (
        10 ** rng.uniform(-6, 6, len(data.matrix)),
        10 ** rng.uniform(-3, 3, len(data.shared)),
    )
    table = np.append(columns, 1)
    return Linear(
        data.shared * columns,
        data.pieces * table,
        data.worst * table,
        data.matrix * columns * rows[:, None],
        data.row_lower * rows,
        data.row_upper * rows,
        data.lower / columns,
        data.upper / columns,
        data.integer,
    )


def near_ties(data, rng):
    return replace(data, pieces=data.pieces[0] + 1e-7 * rng.normal(size=data.pieces.shape))


def with_equations(data, _):
    lower, upper = data.row_lower.copy(), data.row_upper.copy()
    rows, box = LinearConstraint(data.matrix, lower, upper), Bounds(data.lower, data.upper)
    inside = sum(milp(sign * data.shared, constraints=rows, bounds=box).x for sign in (1, -1)) / 2
    lower[:2] = upper[:2] = data.matrix[:2] @ inside
    return replace(data, row_lower=lower, row_upper=upper)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", [free, near_ties, with_equations, None])
@pytest.mark.parametrize("rescaled", [False, True])
def test_bounds_are_valid_and_tight(seed, change, rescaled):
    rng = np.random.default_rng(seed)
    data = Linear.random(seed, tame=True, n=12, m=120, d=7)
    data = change(data, rng) if change else data
    minima = data.piece_minima()
    bounds = screened_bounds((badly_scaled(data, rng) if rescaled else data).model())
    assert np.all(bounds <= minima + 1e-9)
    assert np.median(minima - bounds) < (0.5 if rescaled else 0.1)


def test_cones():
    rng = np.random.default_rng(0)
    costs = rng.normal(size=(10, 5))
    for row in (lambda x: norm(x) <= 2, lambda x: sum(v**2 for v in x.values()) <= 4):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(5))
        m.ball = pyo.Constraint(expr=row(m.x))
        m.objective = pyo.Objective(expr=minimum(costs @ np.array(list(m.x.values()))))
        slack = -2 * np.linalg.norm(costs, axis=1) - screened_bounds(m)
        assert slack.min() >= 0
        assert slack.max() < 0.05


def least_squares(seed, shape, count=12):
    """Return a model whose piece k is costs[k] @ x + |F x + g|^2, and the pieces' minima."""
    rng, d = np.random.default_rng(seed), 6
    rows, costs = rng.normal(size=(80, d)), 3 * rng.normal(size=(count, d))
    shared = rng.normal(size=({"own": 0, "flat": 2, "tall": 30}.get(shape, d), d + 1))
    own = np.tile(rng.normal(size=(3 * (shape not in ("flat", "tall")), d + 1)), (count, 1, 1))
    own[:, :, -1] = rng.normal(size=own.shape[:2])
    if shape == "one differs":
        own[-1, 0, 0] /= 2
    if shape == "one has none":
        own[-1] = 0
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(d), bounds=(-2, 2))
    x = np.array(list(m.x.values()))
    m.rows = pyo.Constraint(range(80), rule=lambda _, j: rows[j] @ x <= 1)
    m.level = pyo.Constraint(expr=sum(x) == 0.1)

    def squares(table):
        return sum((row[:-1] @ x + row[-1]) ** 2 for row in table if row.any())

    pieces = [cost @ x + squares(table) for cost, table in zip(costs, own, strict=True)]
    m.objective = pyo.Objective(expr=squares(shared) + minimum(pieces))

    def least(cost, table):
        factor, offset = table[:, :-1], table[:, -1]
        return minimize(
            lambda x: cost @ x + np.sum((factor @ x + offset) ** 2),
            np.zeros(d),
            jac=lambda x: cost + 2 * (factor @ x + offset) @ factor,
            method="SLSQP",
            bounds=Bounds(-2, 2),
            constraints=[LinearConstraint(rows, ub=1), LinearConstraint(np.ones(d), 0.1, 0.1)],
            tol=1e-11,
        ).fun

    return m, np.array([least(c, np.vstack([shared, t])) for c, t in zip(costs, own, strict=True)])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shape", ["flat", "tall", "own", "both", "one differs", "one has none"])
def test_quadratic_pieces(seed, shape):
    model, minima = least_squares(seed, shape)
    slack = minima - screened_bounds(model)
    assert slack.min() >= -1e-7
    assert slack.max() < 0.02


@pytest.mark.parametrize("shape", ["both", "one differs"])
def test_most_quadratic_pieces_need_no_solve(shape):
    model, minima = least_squares(0, shape, count=150)
    results = solve(model, threads=1)
    assert (status(results), results.problem.upper_bound) == ("optimal", close_to(minima.min()))
    assert np.all(np.array(list(results.ulo.piece_bounds.values())) <= minima + 1e-6)
    assert results.ulo.iterations < 50


@pytest.mark.parametrize("distance", [1e2, 1e5, 1e8])
def test_squares_that_cancel_when_expanded(distance):
    """The box lies far from the origin, and piece k is (k / 4)^2 at its nearest corner."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(distance, distance + 1))
    m.objective = pyo.Objective(
        expr=minimum(
            (m.x[0] - distance + k / 4) ** 2 + sum((m.x[j] - distance - 0.5) ** 2 for j in (1, 2))
            for k in range(10)
        )
    )
    slack = (np.arange(10) / 4) ** 2 - screened_bounds(m)
    assert slack.min() >= 0
    assert slack.max() < 0.01 + 1e-12 * distance**2


@pytest.mark.parametrize("seed", range(10))
def test_rounding_never_raises_a_bound(seed):
    """Multipliers of 1e12 that nearly cancel, against the same bound in exact arithmetic."""
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(4, 3))
    matrix, limits = np.vstack([half, -half]), np.append(half.sum(axis=1), -half.sum(axis=1))
    box = np.zeros(3), np.full(3, 2.0)
    rows = sparse.csr_array(matrix), np.full(8, -np.inf), limits
    region = FeasibleRegion(
        Relaxation(None, 0.0, np.zeros((0, 3)), *box, *rows, 8, [], OwnTerms(3))
    )
    certifier = Certifier(Faces.of(region, 2 * np.arange(8)), BoundingBox(region))
    dual, cost = np.tile(1e12 * rng.random(4), 2) + rng.random(8), rng.normal(size=3)
    costs = Costs(cost[None], abs(cost)[None], np.zeros(1), *OwnTerms(3).take([0]))
    bound = certifier.bounds(costs, dual[None], None, None)[0]
    exact = np.vectorize(Fraction, otypes=[object])
    slope = exact(cost) + exact(dual) @ exact(matrix)
    assert -math.inf < bound <= sum(min(0, 2 * s) for s in slope) - exact(dual) @ exact(limits)


SIZE = 120, 600, 15


@pytest.mark.parametrize("omega", [0, 0.5])
@pytest.mark.parametrize(
    "build",
    [
        lambda omega: families.polytope(1, omega, boxed=True, size=SIZE),
        lambda omega: families.polytope(1, omega, boxed=False, size=SIZE),
        lambda omega: families.difference_of_maxima(1, omega, size=SIZE),
        lambda omega: families.packing(1, omega, size=SIZE),
        lambda omega: poplp("easy", 1, omega=omega, pieces=60, rows=300, degenerate=True),
    ],
)
def test_auto_prunes_most_pieces_and_none_wrongly(build, omega):
    instance = build(omega)
    lp = rivals.PlainLP(instance)
    minima = np.array([lp.piece(k) for k in range(instance.shape[0])])
    results = solve(instance.array_model(), threads=1)
    assert (status(results), results.problem.upper_bound) == ("optimal", close_to(minima.min()))
    assert np.all(
        np.array(list(results.ulo.piece_bounds.values())) <= minima + 1e-8 * np.abs(minima) + 1e-8
    )
    assert results.ulo.iterations < len(minima) / 2


def test_columns_that_equations_define_do_not_count_against_screening():
    """2,000 readings of 20 inputs; the pieces are the first 150 readings."""
    random, inputs, readings = np.random.default_rng(0), 20, 2000
    weights, width = random.normal(size=(readings, inputs)), inputs + readings
    unit, sides = sparse.eye_array(width, format="csr"), np.append(np.ones(inputs), [6] * readings)
    pairs = inputs + random.integers(readings, size=(2, 10_000))
    rows, limits = unit[pairs[0]] + unit[pairs[1]], np.full(10_000, 7.0)
    costs, constants = unit[inputs : inputs + 150], random.normal(size=150)
    instance = Instance("wide", -sides, sides, 0 * sides, costs, constants, rows, -limits, limits)
    instance.equations = (
        sparse.hstack([weights, -sparse.eye_array(readings)], "csr"),
        np.zeros(readings),
    )
    results = solve(instance.array_model(), threads=1)
    assert results.ulo.iterations < 50
    # The same problem in the inputs alone, for the winner and the pieces with the lowest bounds.
    matrix = np.vstack([weights, weights[pairs[0] - inputs] + weights[pairs[1] - inputs]])
    limits, box = np.append(sides[inputs:], limits), np.ones(inputs)
    lp = rivals.PlainLP(
        Instance("", -box, box, 0 * box, weights[:150], constants, matrix, -limits, limits)
    )
    bounds = np.array(list(results.ulo.piece_bounds.values()))
    assert results.problem.upper_bound == close_to(lp.piece(results.ulo.piece))
    assert all(bounds[k] <= lp.piece(k) + 1e-8 for k in np.argsort(bounds)[:10])
