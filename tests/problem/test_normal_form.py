"""What the presolve makes of a model, and that the answer is the written model's."""

import numpy as np
import pyomo.environ as pyo
import pytest
from respelt import binaries
from scipy.optimize import linprog
from support import close_to, solve, status, worst_violation

from pyomo_ulo import maximum, minimum


def on_a_line(objective):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-3, 5)), pyo.Var(bounds=(-3, 5))
    m.objective = pyo.Objective(expr=objective(m.x, m.y))
    return m


@pytest.mark.parametrize(
    ("objective", "count"),
    [
        (lambda x, y: 2 * maximum(x, y) + minimum(x, y), 0),
        (lambda x, y: maximum(x, y) + 2 * minimum(3 * x, 3 * y) - abs(y - x), 1),
        (lambda x, y: abs(x - y) + minimum(2 * x - 2 * y, 0), 0),
        (lambda x, y: abs(x) + maximum(1 - abs(x), 0), 0),
        (lambda x, y: minimum(x, y, 1) + maximum(1 - 2 * x, 1 - 2 * y, -1), 0),
        # These bend in places that are near each other, and no more.
        (lambda x, y: 2 * abs(x - 1) - abs(x - 1 - 1e-9), 1),
        (lambda x, y: 2 * abs(x + y) - abs(x + (1 + 1e-10) * y), 1),
    ],
)
def test_atoms_that_bend_in_one_place_are_one(objective, count):
    grid = np.arange(-3, 5.5, 0.5).tolist()
    m = on_a_line(objective)
    assert binaries(m) == count
    assert status(solve(m, method="mixed_integer")) == "optimal"
    least = min(pyo.value(objective(x, y)) for x in grid for y in grid)
    assert pyo.value(m.objective) == close_to(least)


def test_a_bound_on_a_name_pushes_it_only_if_it_restricts():
    def named(lower):
        m = on_a_line(lambda x, y: 0.1 * x + y)
        m.size = pyo.Var(bounds=(lower, None))
        m.named = pyo.Constraint(expr=m.size == abs(m.x - 1))
        m.objective.expr += m.size
        return m

    assert (binaries(named(0)), binaries(m := named(2))) == (0, 1)
    assert status(solve(m, method="mixed_integer")) == "optimal"
    assert (m.x.value, m.size.value) == close_to((-1, 2))


def test_labels_and_duals_are_those_of_the_written_model():
    m = pyo.ConcreteModel()
    m.x, m.cost = pyo.Var(range(6), bounds=(-1, 1)), pyo.Var(range(6))
    m.paid = pyo.Constraint(
        range(6),
        rule=lambda m, t: (
            m.cost[t] == (3 + t) * maximum(m.x[t], 0) + minimum({"sell": m.x[t], "idle": 0})
        ),
    )
    m.need = pyo.Constraint(expr=sum(m.x.values()) >= 1.5)
    m.objective = pyo.Objective(expr=sum(m.cost.values()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert binaries(m) == 0
    results = solve(m)
    # By hand: buy 1 at 3 and a half at 4.
    assert (pyo.value(m.objective), m.dual[m.need]) == close_to((5, 4))
    assert results.ulo.piece.count("idle") >= 2 and worst_violation(m) < 1e-9


@pytest.mark.parametrize("subsolver", ["highs", "clarabel"])
def test_a_minimised_name_of_a_square_is_convex(subsolver):
    random = np.random.default_rng(0)
    data, target = random.normal(size=(8, 3)), random.normal(size=8)
    m = pyo.ConcreteModel()
    m.w, m.loss = pyo.Var(range(3)), pyo.Var(range(8), domain=pyo.NonNegativeReals)
    m.fit = pyo.Constraint(
        range(8),
        rule=lambda m, j: m.loss[j] == (sum(data[j, k] * m.w[k] for k in m.w) - target[j]) ** 2,
    )
    m.objective = pyo.Objective(expr=sum(m.loss.values()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert status(solve(m, subsolver=subsolver)) == "optimal"
    assert pyo.value(m.objective) == close_to(np.linalg.lstsq(data, target)[1][0])
    assert worst_violation(m) < 1e-9


def test_minima_that_equations_name_still_get_the_boxes():
    points = np.append(np.linspace(-0.2, 0.2, 41), [3, 4, 5])
    m = pyo.ConcreteModel()
    m.centre, m.square, m.loss = pyo.Var(bounds=(-6, 6)), pyo.Var(range(44)), pyo.Var(range(44))
    m.rows = pyo.ConstraintList()
    for k, point in enumerate(points):
        m.rows.add(m.square[k] == (m.centre - point) ** 2)
        m.rows.add(m.loss[k] == minimum(m.square[k], 1))
    m.objective = pyo.Objective(expr=sum(m.loss.values()))
    results = solve(m)
    assert (status(results), results.ulo.method) == ("optimal", "boxes")
    assert pyo.value(m.objective) == close_to(3 + np.sum(points[:41] ** 2))


def test_a_quantile_fit_in_one_row_a_point():
    random, n = np.random.default_rng(1), 120
    data, target = random.normal(size=(n, 4)), random.normal(size=n)
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(4))
    misses = [target[j] - sum(data[j, k] * m.w[k] for k in m.w) for j in range(n)]
    m.objective = pyo.Objective(expr=sum(maximum(0.8 * e + 1, 1 - 0.2 * e) for e in misses))
    cost = np.repeat([0, 0.8, 0.2], [4, n, n])
    bounds = [(None, None)] * 4 + [(0, None)] * (2 * n)
    split = linprog(cost, A_eq=np.hstack([data, np.eye(n), -np.eye(n)]), b_eq=target, bounds=bounds)
    assert status(solve(m)) == "optimal"
    assert pyo.value(m.objective) == close_to(n + split.fun)


def test_a_named_minimum_of_distances_keeps_its_roots():
    m = on_a_line(lambda x, y: 0.5 * x)
    m.far = pyo.Var()
    distances = [pyo.sqrt((m.x - p) ** 2 + (m.y - 6) ** 2) for p in (-3, 4)]
    m.nearest = pyo.Constraint(expr=m.far == minimum(distances))
    m.cap = pyo.Constraint(expr=m.y <= 3)
    m.objective.expr += m.far
    m.twice = pyo.Constraint(expr=m.far + m.x <= 50)
    for _ in range(2):
        assert status(solve(m, method="mixed_integer")) == "optimal"
        assert pyo.value(m.objective) == close_to(3 - 1.5)
        m.twice.deactivate()


def test_a_model_with_every_variable_fixed():
    m = on_a_line(lambda x, y: 3 * x - maximum(0, x - 2))
    m.named = pyo.Constraint(expr=m.y == minimum(2 - m.x, -3))
    m.x.fix(4), m.y.fix(-3)
    assert (status(solve(m, method="mixed_integer")), pyo.value(m.objective)) == ("optimal", 10)


def test_the_fall_from_a_running_peak_is_never_negative():
    m, days = pyo.ConcreteModel(), range(30)
    m.worth, m.peak = pyo.Var(days, bounds=(-5, 5)), pyo.Var(days)
    m.fall, m.rows = pyo.Var(days, domain=pyo.NonNegativeReals), pyo.ConstraintList()
    for t in days:
        m.rows.add(m.peak[t] == maximum(m.peak[t - 1] if t else 0, m.worth[t]))
        m.rows.add(m.fall[t] == m.peak[t] - m.worth[t])
    m.worth[3].fix(4), m.worth[20].fix(1)
    m.objective = pyo.Objective(expr=maximum(m.fall))
    assert (status(solve(m)), pyo.value(m.objective)) == ("optimal", close_to(3))
    m.worth.unfix()
    assert binaries(m) == 0


def test_tasks_that_do_not_overlap_take_one_binary_a_pair():
    m, hours = pyo.ConcreteModel(), [3, 1, 2]
    m.start = s = pyo.Var(range(3), bounds=(0, 9))
    m.apart = pyo.Constraint(
        [(0, 1), (0, 2), (1, 2)],
        rule=lambda m, i, j: minimum(s[i] + hours[i], s[j] + hours[j]) <= maximum(s[i], s[j]),
    )
    m.objective = pyo.Objective(expr=sum(s.values()))
    assert binaries(m) == 3
    # The shortest goes first.
    assert (status(solve(m)), pyo.value(m.objective)) == ("optimal", close_to(0 + 1 + 3))
