"""Shapes from modellers' questions, with optima found by hand or by a hand-written model."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import close_to, fingerprint, needs, solve, status, worst_violation

from pyomo_ulo import maximum, minimum, norm
from pyomo_ulo.bench.applications import contest


def check(m, optimum, tolerance=2e-6, **options):
    before = fingerprint(m)
    results = solve(m, time_limit=60, **options)
    assert status(results) == "optimal", results.solver.termination_message
    assert pyo.value(m.objective) == close_to(optimum, tolerance)
    assert worst_violation(m) < 1e-5
    assert fingerprint(m) == before
    return results


def test_a_least_spread():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30), bounds=(1, 15))
    m.spread = pyo.Constraint(expr=maximum(m.x) - minimum(m.x) >= 6)
    m.objective = pyo.Objective(expr=sum((2 + k % 7) * m.x[k] for k in m.x))
    check(m, sum(2 + k % 7 for k in range(30)) + 2 * 6)


@pytest.mark.parametrize("most", [11, None])
@pytest.mark.parametrize("method", ["auto", "pieces", "mixed_integer"])
def test_orders_that_are_zero_or_large(most, method):
    price, use = [6, 2, 7, 8, 3], np.cumsum([3, 2, 7, 6, 4])
    m = pyo.ConcreteModel()
    m.order = pyo.Var(range(5), bounds=(0, most))
    m.stock = pyo.Constraint(
        range(5), rule=lambda m, t: sum(m.order[s] for s in range(t + 1)) >= use[t]
    )
    m.lot = Disjunction(range(5), rule=lambda m, t: [m.order[t] == 0, m.order[t] >= 8])
    m.objective = pyo.Objective(expr=sum(p * m.order[t] for t, p in enumerate(price)))
    sizes = np.array([0, *range(8, (most or 22) + 1)], np.int8)
    plans = np.stack(np.meshgrid(*[sizes] * 5), -1).reshape(-1, 5)
    results = check(m, (plans[(plans.cumsum(1) >= use).all(1)] @ price).min(), method=method)
    for t, label in enumerate(results.ulo.piece):
        held = [disjunct.indicator_var.value for disjunct in m.lot[t].disjuncts]
        assert held == [m.order[t].value < 4, m.order[t].value > 4]
        assert label == m.lot[t].disjuncts[held.index(True)].index()


def test_kinks_in_one_place_merge_into_a_linear_program():
    """An LP solver takes it, although the 200 maxima are on the wrong side each by itself."""
    own = 1 + np.sin(np.arange(200)) / 2
    m = pyo.ConcreteModel()
    m.made = pyo.Var(range(200), bounds=(0, 3))
    m.total = pyo.Constraint(expr=sum(m.made.values()) <= own.sum() + 10)
    earned = (0.3 * minimum(own[t], x) + 0.1 * maximum(0, x - own[t]) for t, x in m.made.items())
    m.objective = pyo.Objective(expr=sum(earned), sense=pyo.maximize)
    check(m, 0.3 * own.sum() + 0.1 * 10, subsolver="clarabel")


def test_a_direction_is_followed_through_equations():
    m = pyo.ConcreteModel()
    m.sent, m.short, m.total = pyo.Var(range(60), bounds=(0, 9)), pyo.Var(range(60)), pyo.Var()
    m.stock = pyo.Constraint(expr=sum(m.sent.values()) <= 5 * 57)
    m.define = pyo.Constraint(range(60), rule=lambda m, k: m.short[k] == maximum(0, 5 - m.sent[k]))
    m.add_up = pyo.Constraint(expr=m.total == sum((1 + k) * m.short[k] for k in m.short))
    m.objective = pyo.Objective(expr=m.total)
    check(m, 5 * (1 + 2 + 3), subsolver="clarabel")


@pytest.mark.parametrize("form", ["SOS2", "INC", "DCC"])
def test_piecewise(form):
    points, values = [0, 1, 3, 6, 10], [5, 2, 6, 1, 9]
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(6), bounds=(0, 10)), pyo.Var(range(6))
    m.curve = pyo.Piecewise(
        range(6), m.y, m.x, pw_pts=points, f_rule=values, pw_constr_type="EQ", pw_repn=form
    )
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 19)
    m.objective = pyo.Objective(expr=sum(m.y.values()))
    # At an optimum, all but one lie at breakpoints.
    rests = np.array(list(itertools.combinations_with_replacement(points, 5)))
    plans = np.column_stack([rests, 19 - rests.sum(1)])
    plans = plans[(plans[:, -1] >= 0) & (plans[:, -1] <= 10)]
    check(m, np.interp(plans, points, values).sum(1).min())


@pytest.mark.parametrize("family", contest.FAMILIES)
def test_applications_agree_with_hand_written_models(family):
    generator, _, sizes = contest.FAMILIES[family]
    application = generator(np.random.default_rng(7), *sizes)
    by_hand = next(iter(application.by_hand.values()), application.stated)()
    pyo.SolverFactory("highs").solve(by_hand, options={"mip_rel_gap": 0})
    for method in ("auto", "mixed_integer"):
        check(application.stated(), pyo.value(by_hand.objective), method=method)


CURVED = {
    "squares": lambda x, y, k: (x - k) ** 2 + (y + k) ** 2 / 2 + k / 4,
    "norms": lambda x, y, k: norm([x - k, y - 1]) - k / 3,
    "general": lambda x, y, k: pyo.exp(x + k) / 9 - x * y / 5 + (y - k / 2) ** 2,
}


@needs("pyscipopt")
@pytest.mark.parametrize("kind", CURVED)
def test_curved_members_agree_with_enumeration(kind):
    def model():
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(bounds=(-3, 3)), pyo.Var(bounds=(-3, 3))
        m.far = pyo.Constraint(expr=abs(m.x - m.y) >= 1)
        m.low = pyo.Constraint(expr=minimum(CURVED[kind](m.y, m.x, k) for k in (-1, 2)) <= 2)
        cost = minimum(CURVED[kind](m.x, m.y, k) for k in (-2, 0, 1))
        m.objective = pyo.Objective(expr=cost + m.x / 3)
        return m

    listed = solve(model(), algorithm="enumerate")
    assert status(listed) == "optimal"
    check(model(), listed.problem.upper_bound, 1e-5, method="mixed_integer")


def test_duals_and_piece_bounds_do_not_depend_on_the_route():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 10))
    m.need = pyo.Constraint(expr=sum(m.x.values()) >= 11)
    costs = (minimum({"dear": (3 + k) * x, "bulk": 4 + (1 + k) * x}) for k, x in m.x.items())
    m.objective = pyo.Objective(expr=sum(costs) + 3 * m.x[2])
    check(m, 14 + 4)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, method="mixed_integer")
    assert m.dual[m.need] == close_to(4)
    assert results.ulo.piece == ("bulk", "dear", "dear")
    assert set(results.ulo.piece_bounds) == set(itertools.product(["dear", "bulk"], repeat=3))
    assert all(bound == close_to(18) for bound in results.ulo.piece_bounds.values())
