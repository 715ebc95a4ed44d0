"""The route 'boxes' through the solver's interface, against optima found by brute force."""

import itertools
import re

import numpy as np
import pyomo.environ as pyo
import pytest
import random_sums
from pyomo.gdp import Disjunction
from scipy.optimize import minimize
from scipy.spatial import HalfspaceIntersection
from support import close_to, fingerprint, needs, solve, status, worst_violation

from pyomo_ulo import AffineConstraint, StructureError, maximum, minimum, norm
from pyomo_ulo.bench.fits_and_centres import ClippedFit, NearestCentre, VarianceLessNorm


def dot(coefficients, x):
    return sum(float(c) * x[k] for k, c in enumerate(coefficients))


def check_history(results, optimum, tolerance=2e-6):
    slack = tolerance * max(1, abs(optimum))
    for record in [*results.ulo.history, results.problem]:
        assert record.lower_bound - slack <= optimum <= record.upper_bound + slack


def proves(model, optimum, **options):
    results = solve(model, time_limit=60, **options)
    assert (status(results), results.ulo.method) == ("optimal", "boxes")
    assert pyo.value(model.objective) == close_to(optimum)
    assert worst_violation(model) <= 1e-6
    check_history(results, optimum)
    return results


def least_clipped_abs(fit):
    """The loss is concave between the planes where a residual is zero, so a vertex is best."""
    rows = np.array(list(itertools.combinations(range(fit.shape[0]), fit.shape[1])))
    vertices = np.linalg.solve(fit.features[rows], fit.response[rows, None])[:, :, 0]
    return np.minimum(np.abs(vertices @ fit.features.T - fit.response), fit.cap).sum(1).min()


def least_clipped_squares(fit):
    count, width = fit.shape
    kept = np.array(list(itertools.product([0, 1], repeat=count)))
    kept = kept[kept.sum(1) >= width]
    gram = np.einsum("sn,ni,nj->sij", kept, fit.features, fit.features)
    fits = np.linalg.solve(gram, ((kept * fit.response) @ fit.features)[:, :, None])[:, :, 0]
    return np.minimum((fits @ fit.features.T - fit.response) ** 2, fit.cap).sum(1).min()


def least_k_means(points, k):
    labels = np.array(list(itertools.product(range(k), repeat=len(points))))
    members = 1.0 * (labels[:, None] == np.arange(k)[:, None])
    centred = points - points.mean(0)
    explained = ((members @ centred) ** 2).sum(2) / np.maximum(members.sum(2), 1)
    return (centred**2).sum() - explained.sum(1).max()


@pytest.fixture(params=[0, 1], ids=["as shipped", "without local search"])
def _also_blind(request):
    with random_sums.blinded(request.param):
        yield


also_blind = pytest.mark.usefixtures("_also_blind")


#: With 1253 the boxes' points just miss the rows at the best vertex; 506 folds every term.
@pytest.mark.parametrize("seed", [*range(18), 506, 1253])
def test_random_sums_agree_with_enumeration(seed):
    assert "no reference" not in random_sums.check(seed)


class TestShapes:
    @also_blind
    def test_clipped_squares(self):
        fit = ClippedFit.random(14, 3, 2)
        proves(fit.model(), least_clipped_squares(fit))

    @also_blind
    def test_clipped_abs(self):
        fit = ClippedFit.random(150, 2, 1)
        proves(fit.model(), least_clipped_abs(fit))

    @also_blind
    def test_thousands_of_terms(self):
        """In one variable the terms that are not clipped are neighbours."""
        y = np.sort(np.random.default_rng(0).uniform(0, 50, 2000))
        kinks = np.sort(np.append(y - 1, y + 1))
        inside = np.abs((kinks[1:] + kinks[:-1])[:, None] / 2 - y) < 1
        means = inside @ y / inside.sum(1)
        optimum = min(np.minimum((y - mean) ** 2, 1).sum() for mean in means)
        proves(ClippedFit(np.ones((2000, 1)), y, 2, 1, 100).model(), optimum)

    @also_blind
    @pytest.mark.parametrize(("count", "k", "width"), [(10, 3, 2), (14, 2, 3), (8, 4, 1)])
    def test_k_means(self, count, k, width):
        points = np.random.default_rng(k).random((count, width)) * 10
        proves(NearestCentre(points, k, 2).model(), least_k_means(points, k))

    @also_blind
    def test_weber(self):
        case = NearestCentre.random(10, 2, 1)
        sets = np.array(list(itertools.product([0, 1], repeat=10)))[1:-1]
        medians = sets @ case.points / sets.sum(1, keepdims=True) + 1e-3
        for _ in range(500):  # Weiszfeld's iteration
            weights = sets / (np.linalg.norm(medians[:, None] - case.points, axis=2) + 1e-14)
            medians = weights @ case.points / weights.sum(1, keepdims=True)
        costs = (sets * np.linalg.norm(medians[:, None] - case.points, axis=2)).sum(1)
        proves(case.model(), (costs + costs[::-1]).min())

    @also_blind
    def test_variance_less_a_norm_with_an_equality_and_no_bounds(self):
        case = VarianceLessNorm.random(12, 4)
        pulls = np.array(list(itertools.product([-1, 1], repeat=12))) @ case.gains
        system = np.block([[2 * case.risk.T @ case.risk, np.ones((4, 1))], [np.ones(4), 0]])
        x = np.linalg.solve(system, np.column_stack([pulls, np.ones(len(pulls))]).T).T[:, :4]
        model = case.model()
        model.x.setlb(None)
        model.x.setub(None)
        proves(model, (((x @ case.risk.T) ** 2).sum(1) - (x * pulls).sum(1)).min())

    @also_blind
    @pytest.mark.parametrize("as_arrays", [False, True])
    def test_maximising_maxima_in_a_box_that_only_lazy_rows_give(self, as_arrays):
        random = np.random.default_rng(1)
        rows, members = random.normal(size=(600, 3)), random.normal(size=(50, 3, 4))
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3))
        if as_arrays:
            m.limit = AffineConstraint(rows, m.x, upper=1)
        else:
            m.limit = pyo.Constraint(range(600), rule=lambda m, j: dot(rows[j], m.x) <= 1)
        terms = (maximum(dot(a[:3], m.x) + a[3] for a in term) for term in members)
        m.objective = pyo.Objective(expr=sum(terms), sense=pyo.maximize)
        vertices = HalfspaceIntersection(np.c_[rows, -np.ones(600)], np.zeros(3)).intersections
        values = members[:, :, :3] @ vertices.T + members[:, :, 3:]
        proves(m, values.max(1).sum(0).max(), lazy=[m.limit])

    @also_blind
    def test_a_convex_row(self):
        """The largest 1-norm of G x on the unit disc is the largest length of G' s, s signs."""
        gains = np.random.default_rng(2).normal(size=(12, 3))
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3))
        m.ball = pyo.Constraint(expr=norm(list(m.x.values())) <= 1)
        m.objective = pyo.Objective(expr=-sum(abs(dot(g, m.x)) for g in gains))
        signs = np.array(list(itertools.product([-1, 1], repeat=12)))
        proves(m, -np.linalg.norm(signs @ gains, axis=1).max())

    def test_a_variable_for_each_prediction_and_residual(self):
        fit = ClippedFit.random(200, 2, 1)
        m = pyo.ConcreteModel()
        m.x, m.guess, m.miss = pyo.Var(range(2)), pyo.Var(range(200)), pyo.Var(range(200))
        m.predict = pyo.Constraint(
            range(200), rule=lambda m, i: m.guess[i] == dot(fit.features[i], m.x)
        )
        m.compare = pyo.Constraint(
            range(200), rule=lambda m, i: 3 * m.miss[i] == m.guess[i] - fit.response[i]
        )
        m.objective = pyo.Objective(expr=sum(minimum(3 * abs(r), 1) for r in m.miss.values()))
        proves(m, least_clipped_abs(fit))

    @pytest.mark.parametrize("factor", [0.3, 2.5])
    def test_a_recursion_is_followed_the_way_it_is_stable(self, factor):
        steps = np.arange(41)
        decay = factor ** (steps - (40 if factor > 1 else 0))
        y = 1 + 7 * decay + np.random.default_rng(0).standard_cauchy(41) / 10
        m = pyo.ConcreteModel()
        m.input, m.state = pyo.Var(bounds=(-30, 30)), pyo.Var(range(41), bounds=(-30, 30))
        m.step = pyo.Constraint(
            range(40), rule=lambda m, t: m.state[t + 1] == factor * m.state[t] + m.input
        )
        m.objective = pyo.Objective(expr=sum(minimum(abs(m.state[t] - y[t]), 1) for t in m.state))
        # In the closed form, late steps are too alike to fix a vertex by themselves.
        basis = np.c_[np.ones(41), decay]
        pairs = [[s, t] for s in np.argsort(-decay)[:6] for t in steps if t != s]
        fits = np.linalg.solve(basis[pairs], y[pairs][:, :, None])[:, :, 0]
        proves(m, np.minimum(np.abs(fits @ basis.T - y), 1).sum(1).min())

    @also_blind
    @pytest.mark.parametrize("factor", [1 / 3, 0.7, -1.1])
    def test_a_constraint_that_the_equations_imply_cuts_nothing_off(self, factor):
        fit = ClippedFit.random(40, 2, 1)
        m = fit.model()
        m.y = pyo.Var()
        total = 0.3 * m.x[0] + 0.7 * m.x[1] + 1.1 * m.y
        m.once, m.again = (pyo.Constraint(expr=f * total == f * 0.1) for f in (1, factor))
        proves(m, least_clipped_abs(fit))

    def test_equations_that_amplify_rounding_either_way_are_declined(self):
        m = pyo.ConcreteModel()
        m.s = pyo.Var(range(40), bounds=(-1, 1))
        m.step = pyo.Constraint(range(38), rule=lambda m, t: m.s[t] + m.s[t + 2] == 5 * m.s[t + 1])
        m.objective = pyo.Objective(expr=-sum(abs(s) for s in m.s.values()))
        with pytest.raises(StructureError, match="amplify rounding"):
            solve(m, method="boxes")

    @also_blind
    @pytest.mark.parametrize("kind", ["fixed", "equation", "free", "curved"])
    def test_a_row_that_holds_only_up_to_rounding(self, kind):
        fit = ClippedFit.random(40, 2, 1)
        m, room = fit.model(), 0 if kind in ("fixed", "equation") else 1
        m.a, m.b = pyo.Var(bounds=(0.1, 0.1 + room)), pyo.Var(bounds=(0.2, 0.2 + room))
        total = m.a + m.b + (m.a - 0.1) ** 2 if kind == "curved" else m.a + m.b
        m.row = pyo.Constraint(expr=total == 0.3 if kind == "equation" else total <= 0.3 - 1e-11)
        proves(m, least_clipped_abs(fit))

    @also_blind
    @pytest.mark.parametrize("power", [1, 2])
    def test_members_that_are_listed_twice(self, power):
        fit = ClippedFit.random(14, 2, power)
        m = fit.model()
        residuals = [dot(a, m.x) - b for a, b in zip(fit.features, fit.response, strict=True)]
        twice = ([r**2 if power == 2 else abs(r) for _ in range(2)] for r in residuals)
        m.objective.expr = sum(minimum(1, *losses, 1) for losses in twice)
        least = least_clipped_squares if power == 2 else least_clipped_abs
        proves(m, least(fit), iteration_limit=60)

    def test_tight_clusters_far_apart(self):
        y = np.random.default_rng(0).normal([[0], [1e5], [2.5e5]], size=(3, 30))
        proves(NearestCentre(y.reshape(-1, 1), 3, 2).model(), 30 * y.var(1).sum())

    def test_many_clipped_terms_in_one_variable_are_not_handed_over(self):
        y = (np.random.default_rng(0).normal([[0], [1e4], [2.5e4]], size=(3, 100))).ravel()
        fit = ClippedFit(np.ones((300, 1)), y, 1, 1, np.inf)
        proves(fit.model(), least_clipped_abs(fit))

    def test_the_bounds_of_a_defined_variable_hold(self):
        y = np.append(np.linspace(-0.1, 0.1, 39), 9)
        m = pyo.ConcreteModel()
        m.level, m.miss = pyo.Var(), pyo.Var(range(40), bounds=(-8.5, None))
        m.compare = pyo.Constraint(range(40), rule=lambda m, i: m.miss[i] == m.level - y[i])
        m.objective = pyo.Objective(expr=sum(minimum(r**2, 1) for r in m.miss.values()))
        proves(m, 1 + ((0.5 - y[:-1]) ** 2).sum())

    @also_blind
    @pytest.mark.parametrize(("unit", "origin"), [(1e-3, 0), (1e6, 0), (100, 5e6)])
    def test_other_units(self, unit, origin):
        points = np.random.default_rng(0).random((10, 2)) * unit + origin
        model = NearestCentre(points, 3, 2).model()
        model.objective.expr *= 1e3 if unit < 1 else 1
        proves(model, least_k_means(points, 3) * (1e3 if unit < 1 else 1))

    def test_a_fit_over_years_with_no_bounds(self):
        """The good points lie in a valley that is thousands of times longer than wide."""
        random = np.random.default_rng(3)
        years = np.arange(1960.0, 2020)
        noise = np.where(random.random(60) < 0.3, 900, 20) * random.normal(size=60)
        fit = ClippedFit(np.c_[np.ones(60), years], 40 * years + noise, 1, 60, np.inf)
        proves(fit.model(), least_clipped_abs(fit))

    @also_blind
    @pytest.mark.parametrize("breaker", ["cost", "bound", "row"])
    @pytest.mark.parametrize("which", [0, 1])
    def test_centres_that_differ_are_not_ordered(self, breaker, which):
        y = np.append(np.linspace(0, 1, 6), np.linspace(9, 10, 6))
        m = NearestCentre(y[:, None], 2, 2).model()
        m.centre.setlb(-5)
        m.centre.setub(15)
        special, optimum = m.centre[which, 0], 1.4
        if breaker == "cost":
            m.objective.expr += special
            optimum += 0.5 - 1 / 24
        elif breaker == "bound":
            special.setub(5)
        else:
            m.row = pyo.Constraint(expr=special + 0.1 * m.centre[1 - which, 0] <= 5)
        proves(m, optimum)
        assert special.value < 1


class TestOutcomes:
    def test_infeasible(self):
        m = ClippedFit.random(30, 2, 2).model()
        m.clash = pyo.Constraint(expr=m.x[0] + m.x[1] >= 21)
        results = solve(m, conflict=True)
        assert (status(results), results.ulo.method) == ("infeasible", "boxes")
        assert {member.name for member in results.ulo.conflict} == {"clash", "x[0]", "x[1]"}

    def test_unbounded(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.objective = pyo.Objective(expr=sum(minimum(m.x - k, 0) for k in range(30)))
        assert status(solve(m)) == "unbounded"

    @pytest.mark.parametrize("sense", [1, -1])
    def test_cutoff(self, sense):
        fit = ClippedFit.random(40, 2, 1)
        m, optimum = fit.model(), least_clipped_abs(fit)
        m.objective.expr, m.objective.sense = sense * m.objective.expr, sense
        results = solve(m, cutoff=sense * (optimum - 1e-3))
        assert (status(results), m.x[0].value) == ("minFunctionValue", None)
        bound = results.problem.lower_bound if sense > 0 else -results.problem.upper_bound
        assert optimum - 1e-3 - 1e-6 <= bound <= optimum
        proves(m, sense * optimum, cutoff=sense * (optimum + 1e-3))

    def test_a_model_that_the_pieces_solve_keeps_its_labels_and_duals(self):
        m = ClippedFit.random(6, 2, 2).model()
        m.row = pyo.Constraint(expr=m.x[0] + m.x[1] == -0.3)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        listed = solve(m, algorithm="enumerate")
        dual = m.dual[m.row]
        results = proves(m, listed.problem.upper_bound, method="boxes")
        assert abs(dual) > 0.1
        assert m.dual[m.row] == close_to(dual, 1e-4)
        assert results.ulo.piece == listed.ulo.piece
        assert list(results.ulo.piece_bounds) == list(listed.ulo.piece_bounds)
        assert set(results.ulo.piece_bounds.values()) == {results.problem.lower_bound}

    @pytest.mark.parametrize("limit", [1, 3, 8])
    def test_an_iteration_limit_leaves_a_point_and_a_bound(self, limit):
        fit = ClippedFit.random(40, 3, 1)
        m = fit.model()
        results = solve(m, iteration_limit=limit)
        assert (status(results), results.ulo.iterations) == ("maxIterations", limit)
        assert pyo.value(m.objective) == close_to(results.problem.upper_bound)
        assert results.problem.lower_bound > -np.inf
        check_history(results, least_clipped_abs(fit))

    def test_a_time_limit_leaves_a_good_point_found_before_any_box(self):
        fit = ClippedFit.random(300, 12, 2)
        m = fit.model()
        results = solve(m, time_limit=1)
        assert (status(results), results.ulo.method) == ("maxTimeLimit", "boxes")
        assert pyo.value(m.objective) == close_to(results.problem.upper_bound)

        def smooth(x):
            return np.log1p(((fit.features @ x - fit.response) / 0.5) ** 2).sum()

        robust = fit.features @ minimize(smooth, np.zeros(12)).x - fit.response
        first = results.ulo.history[0]
        assert first.iteration == 0
        assert results.problem.lower_bound < first.upper_bound <= np.minimum(robust**2, 1).sum()

    def test_the_callback_can_stop_the_search(self):
        m = ClippedFit.random(100, 4, 2).model()
        results = solve(m, callback=lambda progress: progress.iteration >= 3)
        assert status(results) == "userInterrupt"
        assert pyo.value(m.objective) == close_to(results.problem.upper_bound)

    @pytest.mark.parametrize("threads", [1, 2])
    def test_a_run_repeats_on_the_same_threads(self, threads):
        fit = ClippedFit.random(60, 3, 1)
        optimum = least_clipped_abs(fit)
        runs = [proves(fit.model(), optimum, threads=threads).ulo.history for _ in range(2)]
        first, second = ([(r.lower_bound, r.upper_bound, r.iteration) for r in h] for h in runs)
        assert first == second

    def test_no_gap_at_all_still_ends(self):
        fit = ClippedFit.random(14, 2, 2)
        proves(fit.model(), least_clipped_squares(fit), rel_gap=0, abs_gap=0)

    def test_where_rounding_bars_a_proof_the_search_ends_with_a_remedy(self, monkeypatch):
        monkeypatch.setattr("pyomo_ulo.routes.boxes.branching._PATIENCE", 16)
        monkeypatch.setattr("pyomo_ulo.routes.boxes.branching._EXACT_SHARE", 0)
        features = ClippedFit.random(40, 2, 1).features
        m, optimum = ClippedFit(features, features @ [1e9, 2e9], 1, 1e8, 1e10).model(), 0
        results = solve(m, method="boxes", iteration_limit=1000)
        assert status(results) == "feasible"
        assert results.problem.lower_bound <= optimum
        gap = float(re.search(r"pass abs_gap=(.*)\.$", results.solver.termination_message)[1])
        assert status(solve(m, method="boxes", abs_gap=gap)) == "optimal"
        assert pyo.value(m.objective) <= optimum + gap

    def test_the_model_is_left_as_it_was(self):
        m = VarianceLessNorm.random(20, 3).model()
        before = fingerprint(m)
        assert solve(m).ulo.method == "boxes"
        assert fingerprint(m) == before


def without_a_box():
    """The minimisers fill a whole line, along which y = z. Also return the optimum."""
    fit = ClippedFit.random(10, 1, 1)
    m = fit.model()
    m.y, m.z = pyo.Var(), pyo.Var()
    m.objective.expr += abs(m.y - m.z)
    return m, least_clipped_abs(fit)


class TestRouting:
    def test_without_a_box_the_message_names_what_to_bound(self):
        m, optimum = without_a_box()
        with pytest.raises(StructureError, match=r"Give lower and upper bounds to 'y', 'z'\."):
            solve(m, method="boxes")
        m.y.bounds = m.z.bounds = -100, 100
        proves(m, optimum, method="boxes")

    def test_without_a_box_another_route_runs(self):
        m, optimum = without_a_box()
        results = solve(m)
        assert results.ulo.method != "boxes"
        assert (status(results), pyo.value(m.objective)) == ("optimal", close_to(optimum))

    @pytest.mark.parametrize(
        ("reason", "change"),
        [
            ("integer variables", lambda m: setattr(m.x[0], "domain", pyo.Integers)),
            ("either-or", lambda m: Disjunction(expr=[[m.x[0] <= -1], [m.x[0] >= 1]])),
            ("inside a constraint", lambda m: pyo.Constraint(expr=minimum(m.x) <= -1)),
            pytest.param(
                "not known to be convex",
                lambda m: pyo.Constraint(expr=m.x[0] * m.x[1] <= 1),
                marks=needs("pyscipopt"),
            ),
        ],
    )
    def test_it_says_why_it_cannot_take_a_model(self, reason, change):
        m = ClippedFit.random(4, 2, 1).model()
        m.extra = change(m)
        with pytest.raises(StructureError, match=f"'boxes' cannot take the model: .*{reason}"):
            solve(m, method="boxes")
        assert status(solve(m)) == "optimal"

    def test_many_variables_go_to_the_mixed_integer_route(self):
        m = ClippedFit.random(42, 40, 1).model()
        with pytest.raises(StructureError, match="it has 40 free variables"):
            solve(m, method="boxes")
        assert solve(m, iteration_limit=0).ulo.method == "mixed_integer"
        fewer = ClippedFit.random(30, 20, 1).model()
        assert solve(fewer, iteration_limit=0).ulo.method == "mixed_integer"

    def test_few_pieces_are_listed(self):
        assert solve(ClippedFit.random(6, 2, 2).model()).ulo.method == "pieces"

    @staticmethod
    def concave_costs():
        """Meet a demand from 14 sources. At a vertex all but one are at a bound."""
        random = np.random.default_rng(0)
        price, size, touch = random.uniform(1, 1.2, 14), random.uniform(4, 9, 14), [0.5, 2, 4, 7]
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(14), bounds=lambda _, k: (0, size[k]))
        m.demand = pyo.Constraint(expr=sum(m.x.values()) == 40)
        terms = (price[k] * minimum(m.x[k], t) for k in range(14) for t in touch * 2)
        m.objective = pyo.Objective(expr=sum(terms))
        corners = np.array(list(itertools.product([0, 1], repeat=14))) * size
        values = []
        for k in range(14):
            x = corners.copy()
            x[:, k] += 40 - x.sum(1)
            x = x[(x[:, k] >= 0) & (x[:, k] <= size[k])]
            values.append((2 * np.minimum(x[:, :, None], touch).sum(2) @ price).min())
        return m, min(values)

    def test_slow_boxes_hand_over_and_the_bounds_carry_on(self):
        m, optimum = self.concave_costs()
        results = solve(m)
        assert (status(results), results.ulo.method) == ("optimal", "mixed_integer")
        assert pyo.value(m.objective) == close_to(optimum)
        check_history(results, optimum)
        lower = [record.lower_bound for record in results.ulo.history]
        assert lower == sorted(lower)
        assert results.ulo.iterations > 5

    def test_boxes_that_were_asked_for_do_not_hand_over(self, monkeypatch):
        monkeypatch.setattr("pyomo_ulo.routes.boxes.forecast._LINEAR_SECONDS", 1e-12)
        fit = ClippedFit.random(12, 3, 1)
        assert solve(fit.model()).ulo.method == "mixed_integer"
        proves(fit.model(), least_clipped_abs(fit), method="boxes")

    def test_the_boxes_go_on_if_binaries_are_no_way_out(self, monkeypatch):
        monkeypatch.setattr("pyomo_ulo.routes.boxes.forecast._CURVED_SECONDS", 1e-12)
        fit = ClippedFit.random(14, 3, 2)
        proves(fit.model(), least_clipped_squares(fit), subsolver="clarabel")

    def test_the_boxes_go_on_if_there_is_no_finite_m(self, monkeypatch):
        def refuse(*_):
            raise StructureError("no finite M")

        monkeypatch.setattr("pyomo_ulo.routes.boxes.forecast._LINEAR_SECONDS", 1e-12)
        monkeypatch.setattr("pyomo_ulo.routes.mixed_integer.route.run", refuse)
        fit = ClippedFit.random(12, 3, 1)
        proves(fit.model(), least_clipped_abs(fit))
