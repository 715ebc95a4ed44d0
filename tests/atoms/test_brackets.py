"""Nests of thresholds on one expression, as tariffs are written."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import close_to, solve, status

from pyomo_ulo import maximum
from pyomo_ulo.budget import Budget
from pyomo_ulo.reading.read import read_model


def random_nest(rng, x, depth):
    """Thresholds come in any order, also twice, and are spelt in every way."""
    if not depth:
        return int(rng.integers(-9, 10)) + int(rng.integers(-2, 3)) * x
    at, scale = int(rng.integers(1, 10)), int(rng.choice([1, 1, 4, -2]))
    left, right = [scale * x, scale * at][:: rng.choice([1, -1])]
    branches = (random_nest(rng, x, rng.choice([0, depth - 1])) for _ in range(2))
    return pyo.Expr_if(left <= right if rng.random() < 0.5 else left < right, *branches)


@pytest.mark.parametrize("seed", range(30))
def test_the_optimum_is_at_a_threshold_or_beside_one(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), domain=pyo.Integers if seed % 5 == 0 else pyo.Reals)
    m.first = pyo.Expression(expr=random_nest(rng, m.x, 4))
    cost = pyo.Expr_if(m.x >= 5, m.first, random_nest(rng, m.x, 3))
    m.objective = pyo.Objective(expr=cost - random_nest(rng, m.x, 4), sense=(-1) ** seed)
    values = []
    for side in [0] if seed % 5 == 0 else [-1e-9, 0, 1e-9]:
        for m.x.value in np.clip(np.arange(11) + side, 0, 10).tolist():
            values.append((-1) ** seed * m.objective())
    assert status(solve(m)) == "optimal"
    assert (-1) ** seed * m.objective() == pytest.approx(min(values), rel=1e-5, abs=1e-5)


def test_a_progressive_tax_needs_no_choice():
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(bounds=(0, 100))
    upper = pyo.Expr_if(x <= 40, 1 + 0.25 * (x - 10), 8.5 + 0.5 * (x - 40))
    m.objective = pyo.Objective(expr=pyo.Expr_if(x <= 10, 0.1 * x, upper) - 0.3 * x)
    problem = read_model(m, Budget()).problem
    assert (problem.piece_count, problem.is_integer) == (1, False)
    assert (status(solve(m)), m.objective()) == ("optimal", close_to(-3.5))


def test_many_nests_on_different_variables_have_finite_ms():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(12), bounds=(0, 10)), pyo.Var(range(12), bounds=(0, 10))
    m.total = pyo.Constraint(expr=sum(m.x.values()) + sum(m.y.values()) >= 12 * 18)
    inner = [pyo.Expr_if(y <= 5, 3 * y, 10 + y) for y in m.y.values()]
    costs = [pyo.Expr_if(x <= 4, 30, each) for x, each in zip(m.x.values(), inner, strict=True)]
    m.objective = pyo.Objective(expr=sum(costs) + maximum(0, sum(m.x.values()) - 120))
    # With every x at 10, the ys add up to 96: two at 0, and ten on the flatter part.
    assert (status(solve(m)), m.objective()) == ("optimal", close_to(10 * 10 + 96))
