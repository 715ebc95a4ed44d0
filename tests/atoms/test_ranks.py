"""kth_smallest, kth_largest, sum_smallest and sum_largest, against sorting and brute force."""

import itertools
import pickle
from argparse import Namespace

import numpy as np
import pyomo.environ as pyo
import pytest
import random_ranks
from pyomo.core.expr import replace_expressions
from pyomo.gdp import Disjunct, Disjunction
from support import close_to, linear_minimum, needs, solve, status

from pyomo_ulo import (
    StructureError,
    affine,
    chosen,
    kth_largest,
    kth_smallest,
    minimum,
    sum_largest,
    sum_smallest,
)
from pyomo_ulo.bench import trimming_and_risk
from pyomo_ulo.bench.fits_and_centres import TrimmedFit
from pyomo_ulo.bench.trimming_and_risk import Portfolio
from pyomo_ulo.routes.mixed_integer import big_m, quantiles
from pyomo_ulo.subsolvers import registry

BY_HAND = [
    (kth_smallest, 3, "c"),
    (kth_largest, 5, "a"),
    (sum_smallest, 2, ["b", "c"]),
    (sum_largest, 13, ["d", "a"]),
]


@pytest.fixture(autouse=True)
def _default_install(monkeypatch):
    for name in set(registry.MATRIX) - {"highs", "clarabel"}:
        monkeypatch.delitem(registry.MATRIX, name)


def four_values():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list("abcd"), initialize={"a": 5, "b": -1, "c": 3, "d": 8}, bounds=(-9, 9))
    m.k = pyo.Param(initialize=2, mutable=True, within=pyo.Any)
    return m


class TestNodes:
    @pytest.mark.parametrize(("function", "value", "label"), BY_HAND)
    def test_values_and_labels_survive_copying(self, function, value, label):
        m = four_values()
        m.e = pyo.Expression(expr=function(m.x, m.k))
        assert str(m.e.expr) == f"{function.__name__}([x[a], x[b], x[c], x[d]], k)"
        for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
            assert (pyo.value(copy.e), chosen(copy.e)) == (value, label)
            copy.k = 1
            assert pyo.value(copy.e) == (8 if "largest" in function.__name__ else -1)
        rebuilt = replace_expressions(m.e.expr, {id(m.x["d"]): 8})
        assert (pyo.value(m.e), pyo.value(rebuilt), chosen(rebuilt)) == (value, value, label)

    def test_arrays_as_members(self):
        m = four_values()
        node = sum_largest(affine(np.eye(4)[::-1], m.x, [0, 10, 0, 0]), np.int64(2))
        assert (pyo.value(node), chosen(node)) == (21, [1, 0])

    @pytest.mark.parametrize("k", [0, 5, -1, 1.5, np.nan, np.inf])
    def test_a_bad_k_is_refused_at_once_or_when_the_param_is_read(self, k):
        m = four_values()
        with pytest.raises(StructureError, match=r"k of sum_smallest.*whole number from 1 to 4"):
            sum_smallest(m.x, k)
        m.objective, m.k = pyo.Objective(expr=sum_smallest(m.x, m.k)), k
        with pytest.raises(StructureError, match=r"k of sum_smallest\(\), k, .* from 1 to 4"):
            solve(m)

    def test_other_bad_arguments(self):
        m = four_values()
        for k in (m.x["a"], "2", None, True):
            with pytest.raises(
                TypeError, match=r"k of kth_largest.*whole number or a scalar Param"
            ):
                kth_largest(m.x, k)
        with pytest.raises(StructureError, match=r"kth_largest\(\) was given the empty"):
            kth_largest([], 1)


@pytest.mark.parametrize("seed", [*range(6), 11, 12, 16, 24, 25, 27])
def test_random_models_agree_with_brute_force(seed):
    random_ranks.check(seed)


@pytest.mark.parametrize("transformed", [False, True])
def test_k_follows_its_param(transformed):
    m, costs = four_values(), np.array([4, 1, 3, 2])
    m.k = 1
    m.objective = pyo.Objective(expr=sum_smallest(affine(np.diag(costs), m.x), m.k))
    if transformed:
        pyo.TransformationFactory("ulo.to_gdp").apply_to(m)
    for m.k in (1, 2, 4):
        assert solve(m).problem.upper_bound == close_to(-9 * np.sort(costs)[-m.k() :].sum())


@pytest.mark.parametrize("function", [kth_smallest, kth_largest, sum_smallest, sum_largest])
@pytest.mark.parametrize("sense", [1, -1])
def test_an_equation_holds_both_ways(function, sense):
    m = four_values()
    m.x.setlb(1)
    m.y, node = pyo.Var(), function(m.x, 2)
    m.define, m.cap = pyo.Constraint(expr=m.y == node), pyo.Constraint(expr=m.y + m.x["a"] <= 99)
    m.objective = pyo.Objective(expr=m.y, sense=sense)
    assert status(solve(m)) == "optimal"
    count = 2 if function.__name__.startswith("sum") else 1
    assert (m.y(), pyo.value(node)) == close_to([count * (1 if sense > 0 else 9)] * 2)


def test_the_choices_of_a_rank_are_no_part_of_a_label():
    m = four_values()
    m.total = pyo.Constraint(expr=sum(m.x.values()) == 0)
    m.objective = pyo.Objective(expr=minimum({"third": kth_smallest(m.x, 3), "flat": -2.5}))
    results = solve(m, best=2)
    assert [(p.piece, p.value) for p in results.ulo.ranking] == [
        ("third", close_to(-3)),
        ("flat", -2.5),
    ]
    assert solve(m).ulo.piece == "third"


def test_a_convex_sum_needs_no_binary():
    case = Portfolio.random(60, 5, 0)
    m, by_hand = case.shortfall(), case.shortfall_by_hand()
    pyo.SolverFactory("highs").solve(by_hand)
    assert status(solve(m, subsolver="clarabel")) == "optimal"  # it takes no integers
    assert pyo.value(m.objective) == close_to(pyo.value(by_hand.objective))


def test_weights_without_bounds_are_named_and_bounding_them_is_enough():
    case = Portfolio.random(60, 6, 0)
    m, by_hand = case.value_at_risk(), case.value_at_risk_by_hand()
    m.x.setlb(None)
    m.x.setub(None)
    with pytest.raises(StructureError, match=r"Give lower and upper bounds to 'x\[0\]'"):
        solve(m)
    m.x.setlb(0)
    m.x.setub(1)
    pyo.SolverFactory("highs").solve(by_hand)
    assert (status(solve(m)), m.objective()) == ("optimal", close_to(by_hand.objective(), 1e-4))


def test_a_second_largest_has_its_ms_and_so_takes_one_solve():
    case = Portfolio.random(20, 6, 0)
    m = case.value_at_risk()
    m.objective.expr = kth_largest(affine(case.losses, m.x), 2)
    results = solve(m)
    assert (status(results), results.ulo.iterations) == ("optimal", 1)
    assert m.objective() == close_to(least_kth(case.losses, itertools.combinations(range(20), 19)))


class TestOnBoxes:
    @staticmethod
    def proves(m, optimum):
        results = solve(m, iteration_limit=500)
        assert (status(results), results.ulo.method) == ("optimal", "boxes")
        assert pyo.value(m.objective) == close_to(optimum)
        random_ranks.check_history(results, 1, optimum)

    @pytest.mark.parametrize("is_sum", [True, False])
    @pytest.mark.parametrize("repeats", [1, 25])
    def test_a_location_without_bounds(self, is_sum, repeats):
        """In one variable the kept values are neighbours."""
        y = np.sort(np.random.default_rng(0).standard_cauchy(600 // repeats)).repeat(repeats)
        windows = np.lib.stride_tricks.sliding_window_view(y, 310)
        optimum = 310 * windows.var(1) if is_sum else np.ptp(windows, axis=1) ** 2 / 4
        self.proves(TrimmedFit(np.ones((600, 1)), y, 310, is_sum, np.inf).model(), optimum.min())

    def test_a_trimmed_fit_under_an_equation(self):
        fit = TrimmedFit.random(11, 3, is_sum=True, limit=np.inf)
        m = fit.model()
        m.tie = pyo.Constraint(expr=m.x[2] == 1)
        a, b = fit.features[:, :2], fit.response - fit.features[:, 2]
        subsets = map(list, itertools.combinations(range(11), fit.kept))
        optimum, kept = min((np.linalg.lstsq(a[s], b[s], rcond=None)[1][0], s) for s in subsets)
        self.proves(m, optimum)
        assert sorted(chosen(m.objective)) == kept

    def test_a_variable_that_names_the_rank_changes_nothing(self):
        y = np.sort(np.random.default_rng(0).standard_cauchy(100))
        m = TrimmedFit(np.ones((100, 1)), y, 60, True, np.inf).model()
        m.loss = pyo.Var(domain=pyo.NonNegativeReals)
        m.define, m.objective.expr = pyo.Constraint(expr=m.loss == m.objective.expr), m.loss
        self.proves(m, 60 * np.lib.stride_tricks.sliding_window_view(y, 60).var(1).min())

    def test_an_infeasible_fit(self):
        m = TrimmedFit.random(70, 2, is_sum=True).model()
        m.clash = pyo.Constraint(expr=m.x[0] + m.x[1] >= 21)
        assert status(solve(m)) == "infeasible"

    def test_a_large_fit_that_the_boxes_cannot_take_asks_for_scip(self):
        m = TrimmedFit.random(70, 2, is_sum=True).model()
        m.x[0].domain = pyo.Integers
        with pytest.raises(StructureError, match=r"Install pyomo_ulo\[scip\].*integer variables"):
            solve(m)


@needs("pyscipopt")
def test_the_quick_suite_agrees_with_its_rivals():
    arguments = Namespace(data=[], quick=True, only="", time_limit=None, compare=False)
    rows = trimming_and_risk.run(arguments)[0]
    assert [row["method"] for row in rows] == ["boxes", "boxes", "mixed_integer", "pieces"]
    assert all(row["speedup"] > 0 for row in rows)


def with_disjunctions(losses, kept):
    """The k-th smallest loss, as a modeller writes it without our functions."""
    m, scenarios = Portfolio(losses)._weights(), range(len(losses))
    m.level, m.on, m.off = pyo.Var(), Disjunct(scenarios), Disjunct(scenarios)
    for s, loss in enumerate(affine(losses, m.x)):
        m.on[s].below = pyo.Constraint(expr=loss <= m.level)
    m.either = Disjunction(scenarios, rule=lambda m, s: [m.on[s], m.off[s]])
    m.most = pyo.Constraint(expr=sum(d.binary_indicator_var for d in m.on.values()) >= kept)
    m.objective = pyo.Objective(expr=m.level)
    return m


def least_kth(losses, subsets):
    width = losses.shape[1]
    box = np.append(np.zeros(width), -np.inf), np.append(np.ones(width), np.inf)
    values = []
    for kept in map(list, subsets):
        rows = np.block([[losses[kept], -np.ones((len(kept), 1))], [np.ones(width), 0]])
        sides = np.append(np.full(len(kept), -np.inf), 1), np.append(np.zeros(len(kept)), 1)
        values.append(linear_minimum(np.eye(width + 1)[-1], rows, *sides, *box))
    return min(values)


class TestCountedOptions:
    losses = Portfolio.random(9, 3, 1).losses

    @pytest.mark.parametrize("method", ["boxes", "mixed_integer"])
    def test_disjunctions_and_a_count_are_the_same_rank(self, method):
        m = with_disjunctions(self.losses, 8)
        assert status(solve(m, method=method)) == "optimal"
        assert m.level() == close_to(least_kth(self.losses, itertools.combinations(range(9), 8)))

    @pytest.mark.parametrize(
        "change",
        [
            lambda m: m.level.setlb(0),
            lambda m: pyo.Constraint(expr=m.level >= m.x[0]),
            lambda m: pyo.LogicalConstraint(
                expr=m.on[0].indicator_var.implies(m.on[1].indicator_var)
            ),
            lambda m: m.objective.set_value(m.level + m.off[2].binary_indicator_var),
            lambda m: m.off[3].add_component("cap", pyo.Constraint(expr=m.x[0] <= 0.1)),
            lambda m: m.on[4].below.set_value(m.x[1] <= 2 * m.level),
        ],
    )
    def test_anything_else_that_hangs_on_them_is_left_to_the_binaries(self, change):
        m = with_disjunctions(self.losses, 7)
        m.extra = change(m)
        with pytest.raises(StructureError, match="'boxes' cannot take the model"):
            solve(m, method="boxes")

    @pytest.mark.parametrize("most_entries", [10**6, 100])
    def test_the_ms_are_quantiles_over_the_budget(self, monkeypatch, most_entries):
        found, losses = [], self.losses

        def spy(*arguments):
            found.append(quantiles.quantile_margins(*arguments))
            return found[-1]

        monkeypatch.setattr(big_m, "quantile_margins", spy)
        monkeypatch.setattr(quantiles, "_MOST_ENTRIES", most_entries)
        solve(with_disjunctions(losses, 6), method="mixed_integer")
        # Over the weights a linear function is greatest where one of them is 1.
        gaps = (losses[:, None] - losses).max(2) + np.diag(np.full(9, np.inf))
        expected = np.sort(gaps)[:, 2]
        if most_entries == 100:
            expected = losses.max(1) - np.sort(losses.min(1))[5]
        assert found[0][np.isfinite(found[0])] == pytest.approx(expected)
