"""Models whose size or shape makes a solver say what is not so. The optima are by hand."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from restated import draw
from support import Linear, check_against, close_to, needs, needs_program, solve, status

from pyomo_ulo import StructureError, minimum, norm

FREE = None, None
CONIC = ["auto", pytest.param("gurobi", marks=needs("gurobipy"))]


def plane(objective, *rows, x=FREE, y=FREE):
    m = pyo.ConcreteModel()
    m.x, m.y, m.rows = pyo.Var(bounds=x), pyo.Var(bounds=y), pyo.ConstraintList()
    for row in rows:
        m.rows.add(row(m.x, m.y))
    m.objective = pyo.Objective(expr=objective(m.x, m.y))
    return m


def proves(model, optimum, **options):
    results = solve(model, **options)
    expected = {math.inf: "infeasible", -math.inf: "unbounded"}.get(optimum, "optimal")
    assert status(results) == expected, results.solver.termination_message
    assert [results.problem.lower_bound, results.problem.upper_bound] == close_to([optimum] * 2)


@pytest.mark.parametrize("subsolver", CONIC)
@pytest.mark.parametrize("slope", [1, 1e6])
@pytest.mark.parametrize("radius", [1e-3, 1e3, 1e6, 1e8])
def test_a_disc_of_any_size(radius, slope, subsolver):
    m = plane(lambda x, y: -slope * x, lambda x, y: x**2 + y**2 <= radius**2)
    proves(m, -slope * radius, subsolver=subsolver)


@pytest.mark.parametrize("subsolver", CONIC)
@pytest.mark.parametrize(
    ("width", "slope", "bounds", "optimum"),
    [
        (1, 6e4, (0, 6e4), -9e8),
        (1, 2e6, FREE, -1e12),
        (1e6, 10, (0, None), -2.5e7),
        (1e-6, 2e3, FREE, -1),
        (1, 0, (1e3, None), 1e6),
        (1e-6, 0, (1e3, None), 1e12),
    ],
)
def test_a_parabola_far_from_the_origin(width, slope, bounds, optimum, subsolver):
    m = plane(lambda x, y: y - slope * x, lambda x, y: x**2 / width <= y, x=bounds)
    proves(m, optimum, subsolver=subsolver)


def test_unbounded_along_a_parabola_which_holds_no_ray():
    proves(plane(lambda x, y: -x, lambda x, y: x**2 <= y), -math.inf)


@pytest.mark.parametrize("size", [1e-4, 1, 1e7])
def test_two_discs_that_just_miss_each_other(size):
    rows = lambda x, y: norm([x, y]) <= size, lambda x, y: (x - 2.01 * size) ** 2 + y**2 <= size**2
    proves(plane(lambda x, y: x + y, *rows), math.inf)


@needs("pyscipopt")
@pytest.mark.parametrize(
    ("objective", "bounds"),
    [
        (lambda x, y: -pyo.log(x), (1, None)),
        (lambda x, y: pyo.log(x), (0, 1)),
        (lambda x, y: -1 / x, (0, 1)),
        (lambda x, y: -pyo.sqrt(x), (0, None)),
        (lambda x, y: pyo.log(x) / 100 - x, (0, 1)),
        (lambda x, y: -1 / (x - y), (1, 2)),
        (lambda x, y: pyo.log(x - 1) / 1000 + (x - 2) ** 2, (0, 3)),
        (lambda x, y: pyo.tan(x), (0, 3)),
    ],
)
def test_scips_infinity_or_a_pole_is_no_minimum(objective, bounds):
    results = solve(plane(objective, x=bounds, y=(0, 1)), time_limit=20)
    assert results.problem.lower_bound == -math.inf
    assert status(results) in ("error", "feasible", "unbounded")


@needs("pyscipopt")
@pytest.mark.parametrize(
    ("row", "optimum"),
    [(lambda x, y: y >= pyo.log(x), -math.inf), (lambda x, y: pyo.log(x) <= -25 - y**2, -5)],
)
def test_a_row_that_slackens_at_a_pole_hides_no_points(row, optimum):
    results = solve(plane(lambda x, y: y, row, x=(0, 1), y=(optimum, None)), time_limit=20)
    assert results.problem.lower_bound <= optimum


@needs("pyscipopt")
@pytest.mark.parametrize(
    ("objective", "row", "optimum"),
    [
        (lambda x, y: x * pyo.log(x), lambda x, y: x <= y, -1 / math.e),
        (lambda x, y: x + 1 / x, lambda x, y: x <= y, 2),
        (lambda x, y: x * pyo.log(x / y) - x + y**2, lambda x, y: x <= 8, -0.25),
        (lambda x, y: x + y, lambda x, y: pyo.log(x) + pyo.log(y) >= 0, 2),
        (lambda x, y: -x - y, lambda x, y: pyo.log(x) + pyo.log(y) <= 0, -9 - 1 / 9),
        (lambda x, y: pyo.log(x) + y, lambda x, y: x - y >= 2, math.log(2)),
    ],
)
def test_a_pole_that_repels_or_is_out_of_reach_does_no_harm(objective, row, optimum):
    proves(plane(objective, row, x=(0, 9), y=(0, 9)), optimum)


@needs("pyscipopt")
def test_a_gap_that_scip_cannot_close_ends_the_solve():
    m = plane(lambda x, y: pyo.sin(x - 2) + (y + 1) ** 2 + x / 3, x=(-3, 3), y=(-3, 3))
    m.rows.add(m.x - m.y >= 1)
    angle = -math.acos(-1 / 3)
    optimum, results = math.sin(angle) + (angle + 2) / 3, solve(m, time_limit=100)
    assert status(results) in ("optimal", "feasible")
    assert optimum - 1e-3 <= results.problem.lower_bound <= optimum + 1e-6
    assert results.problem.upper_bound == close_to(optimum)


@needs("pyscipopt")
@pytest.mark.parametrize("subsolver", ["scip", "scip_direct"])
def test_scips_presolve_keeps_the_optimum(subsolver):
    """At best x is -1, and then one step costs less than opening."""
    m = plane(lambda x, y: y, lambda x, y: x**2 <= 1, x=(-2, 1), y=(1, 3))
    m.opened, m.this, m.that = (pyo.Var(domain=pyo.Binary) for _ in range(3))
    m.steps = pyo.Var(bounds=(0, 2), domain=pyo.Integers)
    m.rows.add(2 * m.opened + 1 <= m.y), m.rows.add(m.opened + m.steps - m.x >= 2)
    m.rows.add(m.this + m.that == 1), m.rows.add(m.opened + m.that <= 1)
    m.rows.add(m.steps + 2 * m.this <= 2)
    m.objective.expr += (m.opened + m.steps) / 10
    proves(m, 1.1, subsolver=subsolver, algorithm="enumerate")


@needs("pyscipopt")
@pytest.mark.parametrize("factor", [1e-8, 1, 1e8])
def test_a_nonconvex_row_times_any_factor(factor):
    row = lambda x, y: factor * x * y >= 9 * factor  # noqa: E731
    proves(plane(lambda x, y: x + y, row, x=(0, 20), y=(0, 20)), 6)


@pytest.mark.parametrize("subsolver", CONIC)
@pytest.mark.parametrize("big", [1e7, 1e9])
def test_two_fixed_charges(big, subsolver):
    m = plane(lambda x, y: 0 * x, lambda x, y: 5 * x + 3 * y >= 1, x=(0, None), y=(0, None))
    m.a, m.b = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.Binary)
    m.rows.add(m.x <= big * m.a), m.rows.add(m.y <= big * m.b)
    m.objective.expr = 7 * m.x + 8 * m.y + 2 * m.a + 5 * m.b
    proves(m, 7 / 5 + 2, subsolver=subsolver)


@pytest.mark.parametrize("seed", [149, 426, 467, 4317])
def test_fixed_charges_on_which_highs_prunes_the_optimum(seed):
    assert draw("fixed charge", seed).judge() == "optimal"


@pytest.mark.parametrize(
    ("subsolver", "family", "seed"),
    [
        pytest.param("cbc", "fixed charge", 1, marks=needs_program("cbc")),
        pytest.param("cbc", "sequencing", 23, marks=needs_program("cbc")),
        pytest.param("cbc", "budget", 24, marks=needs_program("cbc")),
        pytest.param("scip", "budget", 213297, marks=needs("pyscipopt")),
        pytest.param("glpk", "budget", 4, marks=needs_program("glpsol")),
    ],
)
def test_large_coefficients_that_mislead_a_solver(subsolver, family, seed):
    assert draw(family, seed).judge(subsolver=subsolver) == "optimal"


@pytest.mark.parametrize("slope", [1e-6, 1, 1e6])
def test_a_thin_wedge_holds_no_ray_and_its_tolerance_buys_nothing(slope):
    rows = lambda x, y: x <= y, lambda x, y: y - (1 - 2.0**-31) * x <= 1
    results, optimum = solve(plane(lambda x, y: -slope * x, *rows)), -slope * 2**31
    assert results.problem.lower_bound <= optimum * (1 - 1e-6)
    assert results.problem.upper_bound >= optimum * (1 + 1e-6)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_same_linear_model_in_other_units(seed, integer):
    """Some of them are infeasible or unbounded."""
    data, rng = Linear.random(seed + 40, n=2, m=24, d=4, integer=integer), np.random.default_rng(0)
    data.worst = data.worst[:0]
    minima, cost = data.piece_minima(), 1e9 if seed % 2 else 1
    units = np.where(data.integer, 1, rng.permutation([1e-3, 1e6, 1e3, 1]))
    data.matrix, data.lower, data.upper = (
        data.matrix / units,
        data.lower * units,
        data.upper * units,
    )
    data.shared, data.pieces = cost * data.shared / units, cost * data.pieces / [*units, 1]
    model = data.model()
    check_against(cost * minima, model, solve(model))


def with_binary(m):
    m.z = pyo.Var(domain=pyo.Binary)
    return m


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.UnitInterval])
@pytest.mark.parametrize("latest", [3600, math.inf])
@pytest.mark.parametrize("now", [1e7, 1.7e9])
def test_dates_that_differ_by_a_minute(now, latest, domain):
    span = now, now + latest
    m = plane(lambda x, y: y - now, lambda x, y: x >= now + 60, lambda x, y: y >= x, x=span, y=span)
    m.z = pyo.Var(domain=domain)
    m.objective.expr += 100 * m.z
    proves(m, 60)
    m.y.setub(now + 59)
    proves(m, math.inf)


def test_a_budget_through_a_continuous_variable_is_exact():
    m = with_binary(plane(lambda x, y: 0 * x, x=(0, 50e6 - 1), y=(0, 1)))
    m.y.domain, m.objective.expr = pyo.Binary, -m.y - m.z
    m.rows.add(30e6 * m.y + 20e6 * m.z == m.x)
    proves(m, -1)


def test_a_small_excess_over_a_large_capacity_pays_the_charge():
    m = with_binary(plane(lambda x, y: x, lambda x, y: x + y >= 1e8 + 5, x=(0, 1e8), y=(0, None)))
    m.rows.add(m.y <= 1e8 * m.z)
    m.objective.expr = 1000 * m.z
    proves(m, 1000)


@needs("pyscipopt")
@pytest.mark.parametrize("row", [lambda x, y: x * y >= 1e8 + 1, lambda x, y: x * x >= 1e8 + 1])
def test_a_curved_row_of_integers_is_exact(row):
    m = plane(lambda x, y: x + y - 2e4, row, x=(1e4, 1e4 + 5), y=(1e4, 1e4 + 5))
    m.x.domain = m.y.domain = pyo.Integers
    proves(m, 1)


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.UnitInterval])
@pytest.mark.parametrize(("slope", "reach", "penalty"), [(1e-2, 1e4, 1e3), (1e-8, 1e9, 1e-9)])
def test_a_small_cost_beside_a_large_one_counts(slope, reach, penalty, domain):
    m = plane(lambda x, y: penalty * y - slope * x, x=(0, reach), y=(0, 1e9))
    m.z = pyo.Var(domain=domain)
    m.rows.add(m.x - m.z >= 1)
    m.objective.expr += m.z
    proves(m, -slope * reach)


@pytest.mark.parametrize("bounds", [FREE, (1e4 - 5, 1e4 + 5)])
def test_an_ellipse_multiplied_out_far_from_the_origin(bounds):
    m = plane(lambda x, y: x + y - 2e4, x=bounds, y=bounds)
    a, b = m.x - 1e4, m.y - 1e4
    m.rows.add(a * a + a * b + b * b <= 3)
    proves(m, -2)


@needs("pyscipopt")
def test_a_curved_rows_tolerance_does_not_swallow_its_bound():
    m = plane(lambda x, y: 1e6 * (x + y), lambda x, y: x * y >= 1e-12, x=(0, 1), y=(0, 1))
    results = solve(m)
    assert results.problem.lower_bound - 1e-5 <= 2 <= results.problem.upper_bound + 0.05


@pytest.mark.parametrize("free", [0, 1])
@pytest.mark.parametrize("place", ["model", "disjunct"])
@pytest.mark.parametrize("size", [1, 1e13 / 3])
def test_a_row_that_fixed_variables_miss_by_rounding_holds(size, place, free):
    m = plane(lambda x, y: x + y, x=(0, 9), y=(1, 2))
    m.a, m.b = pyo.Var(), pyo.Var()
    m.a.fix(0.1 * size), m.b.fix(0.2 * size)
    row = m.a + m.b + free * m.x <= 0.3 * size
    m.held = pyo.Constraint(expr=row) if place == "model" else Disjunction(expr=[[row], [m.y >= 2]])
    proves(m, 1)


@pytest.mark.parametrize(("miss", "optimum"), [(1e-7, 1), (1e-5, math.inf)])
def test_a_row_of_fixed_variables_has_a_plain_solvers_tolerance(miss, optimum):
    m = plane(lambda x, y: y, lambda x, y: x == 3, y=(1, 2))
    m.x.fix(3 + miss)
    proves(m, optimum)


def test_large_costs_do_not_hide_a_ray():
    rows = lambda x, y: 3 * x - 7 * y <= 2, lambda x, y: 5 * y - 4 * x <= 9
    proves(plane(lambda x, y: 1e9 * (x - 3 * y), *rows), -math.inf)


def test_a_singular_sparse_hessian_far_from_the_origin():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(200), bounds=(1e4, 2e4))
    steps = (x[k] ** 2 - 2 * x[k] * x[k - 1] + x[k - 1] ** 2 for k in range(1, 200))
    m.objective = pyo.Objective(expr=sum(steps))
    proves(m, 0)


def test_an_indicators_bound_counts():
    m = plane(lambda x, y: x, x=(0, 9))
    m.either = Disjunction(expr=[[m.x >= 2], [m.x >= 6]])
    m.either.disjuncts[0].binary_indicator_var.setub(0)
    proves(m, 6)


def test_a_disjunct_outside_the_solved_block_is_not_dropped():
    m = pyo.ConcreteModel()
    m.x, m.side, m.part = pyo.Var(bounds=(0, 9)), Disjunct("ab"), pyo.Block()
    m.side["a"].nested = Disjunction(expr=[[m.x >= 7], [m.x >= 8]])
    m.side["b"].row = pyo.Constraint(expr=m.x >= 6)
    m.part.either = Disjunction(expr=list(m.side.values()))
    m.part.objective = pyo.Objective(expr=m.x)
    proves(m.part, 6)


def test_a_weight_of_zero_in_a_norm():
    m = plane(lambda x, y: y, x=(1, 2), y=(3, 4))
    m.weight = pyo.Param(initialize=0, mutable=True)
    m.objective.expr = pyo.sqrt(m.weight * m.x**2 + m.y**2)
    proves(m, 3)


def test_a_bound_of_minus_1e20_on_abs_is_none():
    proves(plane(lambda x, y: x, lambda x, y: (-1e20, abs(x - 5), 1)), 4)


def test_repeated_labels_are_refused():
    m = plane(lambda x, y: x)
    with pytest.raises((StructureError, ValueError), match="'a'"):
        minimum(pd.Series([m.x, m.y, 2 * m.x], list("aba")))


@needs("gurobipy")
def test_a_faint_square_beside_an_integer():
    m = plane(
        lambda x, y: (y - 1) ** 2 + (1e-8 * x - 5) ** 2,
        lambda x, y: x + y >= 2,
        x=(1, 1e9),
        y=(0, 3),
    )
    m.y.domain = pyo.Integers
    proves(m, 0, subsolver="gurobi")


@pytest.mark.parametrize("held", [0, 0.5, 3, -4])
def test_a_disc_that_a_fixed_coordinate_puts_out_of_reach(held):
    discs = [(3.1, 0.4, 1), (0, 4, 1), (-4.2, 2.3, 1.5)]
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.x.fix(held)
    m.inside = pyo.Constraint(expr=minimum(norm([m.x - a, m.y - b]) - r for a, b, r in discs) <= 0)
    m.objective = pyo.Objective(expr=norm([m.x, m.y + 1]))
    ((a, b, r),) = (disc for disc in discs if abs(held - disc[0]) < disc[2])
    assert status(solve(m)) == "optimal"
    assert m.objective() == close_to(math.hypot(held, b - math.sqrt(r**2 - (held - a) ** 2) + 1))
