"""A range holds the function's value at every point of the box."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_ulo import norm
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.presolve.intervals import ranges
from pyomo_ulo.reading.compiling.compiler import compile_structure
from pyomo_ulo.reading.expressions.shapes import Shapes
from pyomo_ulo.reading.recognising.recogniser import recognise

FUNCTIONS = [
    lambda x, y: 2 * x - y,
    lambda x, y: (x - y + 1) ** 2 + y**2 - x,
    lambda x, y: -norm([x, y - 1]),
    lambda x, y: x * y - x**3 + y**4,
    lambda x, y: pyo.exp(x) / (5 + y) - pyo.cosh(y),
    lambda x, y: pyo.sin(x) * pyo.atan(y) + abs(x * y) * x,
    lambda x, y: (x + 4) ** y + pyo.log(x + 4) * (y + 5) ** -1.5,
]


def objective_of(build):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.objective = pyo.Objective(expr=build(m.x, m.y))
    shapes = Shapes()
    return compile_structure(recognise(m, shapes=shapes), shapes, Budget()).problem.parts


@pytest.mark.parametrize("build", FUNCTIONS)
def test_ranges(build):
    functions, rng = objective_of(build), np.random.default_rng(0)
    for _ in range(30):
        lower, upper = np.sort(rng.uniform(-3, 3, (2, functions.width)), 0)
        low, high = ranges(functions, lower, upper)
        assert np.isfinite([low, high]).all()
        for share in np.clip(rng.uniform(-0.5, 1.5, (20, functions.width)), 0, 1):
            assert low - 1e-12 <= functions(lower + share * (upper - lower)) <= high + 1e-12


@pytest.mark.parametrize(
    "build", [lambda x, y: pyo.log(x), lambda x, y: y / x, lambda x, y: x**0.5]
)
def test_a_function_that_is_undefined_somewhere_has_no_range(build):
    functions = objective_of(build)
    ends = ranges(functions, -np.ones(functions.width), np.ones(functions.width))
    assert np.ravel(ends).tolist() == [-np.inf, np.inf]
