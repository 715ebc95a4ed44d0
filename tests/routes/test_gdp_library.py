"""Pyomo's own GDP test models, against gdp.bigm with SCIP."""

import inspect

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, GDP_Error
from pyomo.gdp.tests import models
from support import close_to, fingerprint, needs, solve, status, worst_violation

pytestmark = needs("pyscipopt")

BUILDERS = [
    function
    for _, function in inspect.getmembers(models, inspect.isfunction)
    if function.__module__ == models.__name__
    and all(p.default is not p.empty for p in inspect.signature(function).parameters.values())
]


def built(builder, sense):
    """Without a sense it is the model as it stands. With one, it gets an objective of ours."""
    m = builder()
    if sense is not None:
        for objective in list(m.component_data_objects(pyo.Objective)):
            objective.deactivate()
        variables = m.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct), sort=True)
        terms = [(-1.1) ** k * v for k, v in enumerate(variables) if None not in v.bounds]
        m.ours = pyo.Objective(expr=sum(terms), sense=sense)
    return m


def reference(m):
    """Return the optimum, 0 without an objective, or None if none is proven."""
    try:
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
        results = pyo.SolverFactory("scip_direct").solve(m, load_solutions=False, timelimit=3)
    except (GDP_Error, ValueError):
        return None
    if status(results) != "optimal":
        return None
    has_objective = list(m.component_data_objects(pyo.Objective, active=True))
    return results.problem.upper_bound if has_objective else 0


@pytest.mark.parametrize("builder", BUILDERS, ids=lambda builder: builder.__name__)
def test_model(builder):
    for sense in (None, pyo.maximize):
        if (expected := reference(built(builder, sense))) is not None:
            before = fingerprint(m := built(builder, sense))
            results = solve(m, time_limit=30)
            assert status(results) == "optimal"
            # Where circles only touch, SCIP's point is off by the root of its tolerance.
            assert results.problem.upper_bound == close_to(expected, 1e-3)
            assert worst_violation(m) < 1e-5
            assert fingerprint(m) == before
