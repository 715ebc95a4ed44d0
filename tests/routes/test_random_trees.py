"""A slice of tests/trees.py, through each way in which a model with choices can be solved."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
import trees
from support import close_to, needs, needs_program, solve, status


@pytest.mark.parametrize("first", range(0, 160, 20))
def test_brute_force(first):
    for seed in range(first, first + 20):
        trees.check(seed, **trees.options_for(seed))


@pytest.mark.parametrize("seed", [1443, 2548, 3721])
def test_rare_kinds(seed):
    """A choice left out of a shared row; a gap of one tolerance; a limit that is only rounding."""
    trees.check(seed, method="mixed_integer")


def small(count, accepts):
    """Yield trees that pass a test, with their seeds."""
    found = ((seed, trees.Trees(seed)) for seed in range(10_000, 20_000))
    found = (each for each in found if 1 < each[1].cases <= 12 and accepts(each[1]))
    return [next(found) for _ in range(count)]


def is_continuous(data):
    return not (data.integer.any() or data.eithers)


def is_bounded(data):
    return np.isfinite(data.upper - data.lower).all()


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "classic"},
        {"algorithm": "ram"},
        {"algorithm": "enumerate"},
        {"subsolver": "clarabel"},
        pytest.param({"subsolver": "scip", "method": "mixed_integer"}, marks=needs("pyscipopt")),
        pytest.param({"subsolver": "gurobi", "method": "mixed_integer"}, marks=needs("gurobipy")),
        pytest.param(
            {"subsolver": "glpk", "method": "mixed_integer"}, marks=needs_program("glpsol")
        ),
    ],
    ids=str,
)
def test_other_algorithms_and_subsolvers(options):
    for seed, data in small(6, is_continuous):
        trees.check(seed, data, **options)


@pytest.mark.parametrize("method", ["gdp.bigm", "gdp.hull"])
def test_to_gdp(method):
    for _, data in small(10, is_bounded):
        m, optimum = data.model(), data.minimum()
        for name in ("ulo.to_gdp", method):
            pyo.TransformationFactory(name).apply_to(m)
        results = pyo.SolverFactory("highs").solve(
            m, options={"mip_rel_gap": 0}, load_solutions=optimum < math.inf
        )
        assert status(results) == ("optimal" if optimum < math.inf else "infeasible")
        assert optimum == math.inf or data.sense * pyo.value(m.objective) == close_to(optimum, 1e-5)


@pytest.mark.parametrize("name", ["ulo.pieces", "ulo.to_gdp"])
def test_a_transformed_model_means_what_it_meant(name):
    for _, data in small(10, lambda data: data.minimum() not in (math.inf, -math.inf)):
        m = data.model()
        pyo.TransformationFactory(name).apply_to(m)
        assert status(solve(m)) == "optimal"
        assert data.sense * pyo.value(m.objective) == close_to(data.minimum(), 1e-5)
