"""A condensed subsolver against plain HiGHS on the whole subproblem."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from support import close_to, solve, status

from pyomo_ulo import ULO
from pyomo_ulo.bench.instance import Instance
from pyomo_ulo.bench.rivals import PlainLP
from pyomo_ulo.budget import Budget
from pyomo_ulo.oracle.lagrangian import Lagrangian
from pyomo_ulo.problem.answer import Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.solver.pipeline import read
from pyomo_ulo.subsolvers.condensed import Condensed, condensed
from pyomo_ulo.subsolvers.highs import HighsSubsolver
from pyomo_ulo.subsolvers.subsolver import Request


def flows(seed, *, inputs=50, defined=250, pieces=6, reach=1.0, limit=1.0):
    """Inputs, then columns that dense equations define, under rows of two terms."""
    random, width = np.random.default_rng(seed), inputs + defined
    pivots = random.choice([-3, -1, 0.5, 2], defined)
    weights = random.normal(size=(defined, inputs)) / np.sqrt(inputs)
    unit = sparse.eye_array(width, format="csr")
    first, second = inputs + random.integers(defined, size=(2, 6 * width))
    sides = np.append(np.full(inputs, reach), random.choice([0.8, 2, np.inf], defined))
    return Instance(
        name="flows",
        lower=-sides,
        upper=sides,
        shared=np.zeros(width),
        costs=random.normal(size=(pieces, width)) * (random.random((pieces, width)) < 0.05),
        constants=random.normal(size=pieces),
        matrix=unit[first] + 0.5 * unit[second],
        row_lower=np.full(len(first), -limit),
        row_upper=np.full(len(first), limit),
        budget=(np.append(np.ones(inputs), np.zeros(defined)), 1.0),
        equations=(np.hstack([weights, np.diag(pivots)]), 0.1 * random.normal(size=defined)),
    )


def subsolver_of(instance):
    problem = read(instance.array_model(), ULO().config, Budget())[0].problem
    subsolver = condensed(
        lambda core: HighsSubsolver(core, {}, Budget()),
        Core.of(problem),
        Budget(),
    )
    assert isinstance(subsolver, Condensed)
    return problem, subsolver


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("reach", [1.0, np.inf])
def test_points_and_multipliers_are_those_of_the_whole(seed, reach):
    instance = flows(seed, reach=reach)
    problem, subsolver = subsolver_of(instance)
    for index in range(4):
        rows, piece = np.arange(index % 2, problem.lazy_count, 2), problem.piece(index)
        least = PlainLP(instance.with_rows(rows)).piece(index)
        answer = subsolver.solve(Request(piece, rows))
        assert (answer.bound, piece(answer.point)) == (close_to(least), close_to(least))
        assert problem.lazy.excess(answer.point)[rows].max() < 1e-7
        assert problem.basic.excess(answer.point).max() < 1e-7
        proof = Lagrangian(subsolver.core, piece, rows, answer.duals, answer.point)
        assert proof.lower_bound(-np.inf, least) == close_to(least)
        assert subsolver.solve(Request(piece, rows, least - 1)).bound <= least + 1e-7


def test_infeasibility_comes_with_its_proof():
    problem, subsolver = subsolver_of(flows(0, limit=0.01))
    rows, piece, core = np.arange(problem.lazy_count), problem.piece(0), subsolver.core
    answer = subsolver.solve(Request(piece, rows))
    assert answer.status is Status.INFEASIBLE
    proof = Lagrangian(core, piece.without_objective(), rows, answer.duals, core.origin())
    assert proof.contradiction(0.0).size


@pytest.mark.parametrize(
    ("changes", "ending"),
    [({}, "optimal"), ({"reach": np.inf}, "optimal"), ({"limit": 0.01}, "infeasible")],
)
def test_whole_solves(changes, ending):
    instance = flows(1, **changes)
    results = solve(instance.array_model())
    assert status(results) == ending
    assert results.problem.upper_bound == close_to(min(map(PlainLP(instance).piece, range(6))))


def test_an_unbounded_model():
    instance = flows(1).with_rows(np.arange(5))
    free = replace(instance, lower=instance.lower - np.inf, upper=instance.upper + np.inf)
    assert status(solve(free.array_model())) == "unbounded"
