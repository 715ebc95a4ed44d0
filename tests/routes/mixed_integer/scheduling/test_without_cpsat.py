"""What a mixed-integer subsolver gets for a schedule: a horizon, clique rows and a first point."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from support import close_to, solve, status

from pyomo_ulo import maximum, minimum
from pyomo_ulo.bench.schedules import shops
from pyomo_ulo.routes.mixed_integer.scheduling.lattice import common_step

LENGTHS = [3.1, 1.4, 4.1, 5.9, 2.6, 5.3, 5.8, 9.7, 9.3, 2.3, 8.4, 6.2]


def one_machine(lengths, **variables):
    m = pyo.ConcreteModel()
    m.start = s = pyo.Var(range(len(lengths)), **variables)
    m.apart = Disjunction(
        list(itertools.combinations(s, 2)),
        rule=lambda m, i, j: [s[i] + lengths[i] <= s[j], s[j] + lengths[j] <= s[i]],
    )
    return m, [s[k] + length for k, length in enumerate(lengths)]


def without_branching(model):
    options = {"mip_max_nodes": 1}
    return solve(model, subsolver="highs", subsolver_options=options, iteration_limit=1)


def test_clique_rows_prove_smiths_rule_at_the_root():
    m, ends = one_machine(LENGTHS, bounds=(0, None))
    weights = np.arange(1, 13) % 5 + 1
    m.objective = pyo.Objective(
        expr=sum(w * e for w, e in zip(weights.tolist(), ends, strict=True))
    )
    order = np.argsort(LENGTHS / weights)
    results = without_branching(m)
    assert status(results) == "optimal"
    assert results.problem.lower_bound == close_to(
        weights[order] @ np.cumsum(np.take(LENGTHS, order))
    )


def test_starts_that_may_all_slide_get_a_horizon():
    lengths = np.sqrt(LENGTHS[:7]).tolist()
    m, ends = one_machine(lengths)
    m.objective = pyo.Objective(expr=maximum(ends) - minimum(m.start))
    assert status(solve(m, subsolver="highs")) == "optimal"
    assert pyo.value(m.objective) == close_to(sum(lengths))


def test_the_first_schedule_of_a_two_machine_flow_shop_is_as_good_as_johnsons():
    lengths = np.random.default_rng(3).integers(1, 99, (12, 2))
    first, second = 0, 0
    for a, b in sorted(lengths.tolist(), key=lambda p: (0, p[0]) if p[0] < p[1] else (1, -p[1])):
        first += a
        second = max(first, second) + b
    m = shops.job_shop(np.tile([0, 1], (12, 1)), lengths).stated(False)
    results = solve(m, subsolver="highs", iteration_limit=0)
    assert results.problem.upper_bound == close_to(second)


@pytest.mark.parametrize(
    ("numbers", "step"),
    [
        ([6, -15, 0], 3),
        ([0.1 + 0.2, 1000.1 - 999.9, 7], 0.1),
        ([1 / 3, 0.25], 1 / 12),
        ([2e-9, 3e-9], 1e-9),
        ([1.7e9 + 0.5, 1], 0.5),
        ([2 * np.pi, 7 * np.pi], np.pi),
    ],
)
def test_common_step(numbers, step):
    numerator, denominator = common_step(np.array(numbers))
    assert numerator / denominator == pytest.approx(step, rel=1e-15)


@pytest.mark.parametrize("odd", [2**0.5, 1 + 1e-9, 1e-9, 0.33333333])
def test_a_number_near_the_grid_is_not_on_it(odd):
    assert common_step(np.array([1, 5, odd])) == 2


def test_job_shop_files_are_read_and_others_are_not(tmp_path):
    (tmp_path / "shop").write_text("# two jobs\n2 2\n0 3 1 2\n1 4 0 1\n")
    (tmp_path / "notes").write_text("2 2\n0 3 1 2\n")
    assert shops.read_job_shop(tmp_path / "notes") is None
    assert solve(shops.read_job_shop(tmp_path / "shop").stated(True)).problem.upper_bound == 6
