"""A variable with a narrow range far from 0, such as a year, is solved like any other."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import close_to, solve, status

from pyomo_ulo import maximum, minimum


def plan(seed, start, bounded):
    """The variable ``year`` counts from ``start``, which cannot change the optimum."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x, m.total = pyo.Var(range(4), bounds=(-5, 5)), pyo.Var(bounds=(-1e4, 1e4))
    m.year = pyo.Var(bounds=(start, start + 8) if bounded else (None, None))
    if not bounded:
        m.horizon = pyo.Constraint(expr=(start - 5, m.year + m.x[0], start + 8))
    terms = [*m.x.values(), m.year - start]

    def form():
        return sum(int(a) * term for a, term in zip(rng.integers(-9, 10, 5), terms, strict=True))

    kinks = 3 * maximum(4 * terms[-1] + 1, 3 * form()) + sum(
        2 * minimum(abs(form()), cap) for cap in (1, 2)
    )
    m.link = pyo.Constraint(expr=m.total == kinks)
    miss = terms[-1] - 3 * m.x[0] - m.x[1] - 4
    m.objective = pyo.Objective(expr=miss**2 + 0.4 * (1 - m.x[0]) ** 2 + 2 * m.total)
    return m


@pytest.mark.parametrize(
    ("seed", "start", "bounded"), [(0, 738_000, True), (2, 2020, False), (6, 2020, False)]
)
def test_the_origin_of_a_variable_does_not_matter(seed, start, bounded):
    near, far = (solve(plan(seed, each, bounded), method="pieces") for each in (0, start))
    assert status(far) == status(near) == "optimal"
    assert far.problem.upper_bound == close_to(near.problem.upper_bound, 1e-5)
