"""Rankings and thresholds agree with an enumeration by SciPy."""

import copy
import dataclasses
import io
import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.gdp import Disjunction
from support import (
    ALGORITHMS,
    Linear,
    close_to,
    linear_minimum,
    needs,
    solve,
    status,
    worst_violation,
)

from pyomo_ulo import ULO, AffineConstraint, StructureError, affine, minimum, plot_pieces
from pyomo_ulo.bench import rivals
from pyomo_ulo.bench.poplp import poplp
from pyomo_ulo.search.workers import coordinator
from pyomo_ulo.solver import pipeline


def check(results, minima, best=1, cutoff=math.inf, sense=1):
    """``minima`` and ``cutoff`` are those of the minimisation."""
    counted = sorted(v for v in minima if v < cutoff - 1e-7)
    expected = counted if best == "all" else counted[:best]
    ranking = results.ulo.ranking
    assert [sense * entry.value for entry in ranking] == close_to(expected)
    assert [minima[entry.piece] for entry in ranking] == close_to(expected)
    assert [entry.rank for entry in ranking] == list(range(1, len(expected) + 1))
    assert len({entry.piece for entry in ranking}) == len(ranking)
    assert all(entry.proven and entry.bound == close_to(entry.value, 4e-6) for entry in ranking)
    for piece, bound in results.ulo.piece_bounds.items():
        assert sense * bound <= minima[piece] + 2e-6 * max(1, abs(minima[piece]))
    proven, attained = (results.problem.lower_bound, results.problem.upper_bound)[::sense]
    if expected:
        assert (status(results), ranking[0].piece) == ("optimal", results.ulo.piece)
        assert attained == ranking[0].value
    else:
        assert status(results) == "minFunctionValue" or min(minima) == math.inf
        assert sense * proven >= cutoff - 1e-6 * max(1, abs(cutoff))
        assert (sense * attained, results.ulo.piece) == (math.inf, None)


@pytest.mark.parametrize("seed", range(32))
def test_random_models(seed):
    """They have ties, integers and either sense; a cutoff may equal a piece's value."""
    rng = np.random.default_rng(seed)
    data = Linear.random(seed, integer=seed % 5 == 0, n=rng.integers(2, 9), m=rng.integers(1, 30))
    data.pieces[-1] = data.pieces[rng.integers(len(data.pieces))]
    minima, sense = data.piece_minima(), (1, -1)[seed % 2]
    model = data.model(pyo.minimize if sense > 0 else pyo.maximize)
    if not np.isfinite(minima).all():
        results = solve(model, best=3)
        assert status(results) == ("infeasible" if minima.min() > 0 else "unbounded")
        assert results.ulo.ranking == []
        return
    level = rng.choice(minima)
    for best, cutoff in [
        (int(rng.integers(2, 11)), math.inf),
        ("all", level + rng.choice([0, 0.01])),
        (int(rng.integers(1, 4)), minima.min() + rng.choice([-0.01, 0, 0.01, 2])),
    ]:
        algorithm = ALGORITHMS[seed // 2 % 4] if seed % 3 == 0 else "auto"
        results = solve(model, best=best, cutoff=sense * cutoff, algorithm=algorithm)
        check(results, minima, best, cutoff, sense)
        for entry in results.ulo.ranking:
            entry.load()
            others = pyo.value(sense * model.objective - minimum(model.cost))
            assert others + pyo.value(model.cost[entry.piece]) == close_to(sense * entry.value)
            assert worst_violation(model) <= 1e-5


def sum_of_minima(seed, kind, sense):
    """Return a model, and the minimum of each of its pieces by SciPy."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    terms, sides = rng.normal(size=(3, 2, 3)), rng.normal(size=(2, 3))
    matrix, limits = rng.normal(size=(9, 2)), rng.uniform(0.5, 2, 9)
    integer = np.array([kind == "integer", False])
    m.x = pyo.Var(
        range(2), bounds=(-3, 3), domain=lambda m, k: (pyo.Reals, pyo.Integers)[int(integer[k])]
    )
    m.limit = AffineConstraint(matrix, m.x, upper=limits)
    total = sum(minimum(affine(term[:, :2], m.x, term[:, 2])) for term in terms)
    m.objective = pyo.Objective(expr=sense * total, sense=sense)
    if kind == "disjunction":
        sides[:, 2] = -abs(sides[:, 2])  # so that the origin is in every piece
        m.side = Disjunction(expr=[[side <= 0] for side in affine(sides[:, :2], m.x, sides[:, 2])])
    else:
        sides = np.zeros((1, 3))
    minima = []
    for *members, side in itertools.product(*terms, sides):
        rows = np.vstack([matrix, side[:2]]), np.full(10, -np.inf), np.append(limits, -side[2])
        cost = sum(members)
        minima.append(cost[2] + linear_minimum(cost[:2], *rows, [-3, -3], [3, 3], integer))
    return m, np.sort(minima)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["continuous", "integer", "disjunction"])
def test_sums_of_minima_on_every_route(kind, seed):
    sense = (1, -1)[seed % 2]
    model, minima = sum_of_minima(seed, kind, sense)
    for best, cutoff in ((4, math.inf), ("all", minima[5] - 1e-4)):
        ranking = solve(model, best=best, cutoff=sense * cutoff).ulo.ranking
        expected = minima[minima < cutoff] if best == "all" else minima[:best]
        assert [sense * entry.value for entry in ranking] == close_to(expected.tolist())
    for method in ["pieces", "mixed_integer", "boxes"][: 3 if kind == "continuous" else 2]:
        cutoff = minima[0] - 1e-4
        results = solve(model, method=method, cutoff=sense * cutoff)
        bound = sense * (results.problem.lower_bound, results.problem.upper_bound)[sense < 0]
        assert status(results) == "minFunctionValue" and cutoff - 1e-5 <= bound <= minima[0] + 1e-5
        # No gap, however wide, may hide the one value that beats the cutoff.
        results = solve(model, method=method, cutoff=sense * (minima[0] + 1e-4), rel_gap=0.5)
        assert (status(results), results.ulo.method) == ("optimal", method)
        assert sense * pyo.value(model.objective) == pytest.approx(minima[0], abs=1e-4)


@pytest.mark.parametrize("method", ["mixed_integer", "boxes"])
def test_a_route_that_cannot_rank_says_so_before_it_starts(method):
    model, records = sum_of_minima(0, "continuous", 1)[0], []
    with pytest.raises(StructureError, match=r"cannot rank pieces\. Use method='pieces'"):
        solve(model, best=2, method=method, callback=records.append)
    assert records == [] and len(solve(model, best=2, method="pieces").ulo.ranking) == 2


def shops():
    """Shop k sells from ``least[k]`` units on, and at most 10 are wanted: so 1 and 4 are out."""
    least, m = [7, 12, 2, 5, 11, 2], pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 20))
    m.wanted = pyo.Constraint(expr=m.x <= 10)
    m.shop = Disjunction(expr=[[m.x >= amount] for amount in least])
    m.objective = pyo.Objective(expr=m.x)
    return m


@pytest.mark.parametrize("best", [5, 99, "all"])
def test_infeasible_pieces_are_left_out(best):
    m = shops()
    results = solve(m, best=best)
    assert [entry.value for entry in results.ulo.ranking] == close_to([2, 2, 5, 7])
    assert "All pieces that are feasible are ranked: 4." in results.ulo.message
    assert pyo.value(m.x) == close_to(2)
    results.ulo.ranking[2].load()
    assert [d.indicator_var.value for d in m.shop.disjuncts] == [k == 3 for k in range(6)]


def test_each_entry_has_its_own_duals():
    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var(bounds=(0, 9)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.demand = pyo.Constraint(expr=m.x >= 2)
    m.objective = pyo.Objective(expr=minimum({price: price * m.x for price in (5, 3, 4)}))
    for entry in solve(m, best=3).ulo.ranking:
        entry.load()
        assert m.dual[m.demand] == close_to(entry.piece)


def test_nothing_beats_the_cutoff():
    m = shops()
    results = solve(m, cutoff=2)
    assert (status(results), str(results.solver.status)) == ("minFunctionValue", "aborted")
    assert "No feasible point has a value below the cutoff, 2." in results.ulo.message
    assert m.x.value is None
    assert all(record.upper_bound == math.inf for record in results.ulo.history)
    results = ULO().solve(
        m, cutoff=1.5, raise_exception_on_nonoptimal_result=False, load_solutions=False
    )
    assert results.termination_condition is TerminationCondition.objectiveLimit
    assert results.solution_status is SolutionStatus.noSolution
    assert results.incumbent_objective is None and 1.5 <= results.objective_bound <= 2


@pytest.fixture(scope="module")
def screened():
    instance = poplp("big_n", 0.1, pieces=150, rows=500)
    lp = rivals.PlainLP(instance)
    return instance.model(), np.array([lp.piece(k) for k in range(150)])


def questions(minima):
    values = np.sort(minima)
    return [(10, math.inf), ("all", values[5:7].mean()), (1, values[0] - 0.05)]


def test_screening_closes_most_pieces(screened):
    model, minima = screened
    for best, cutoff in questions(minima):
        results = solve(model, best=best, cutoff=cutoff, threads=1)
        check(results, minima, best, cutoff)
        assert results.ulo.upper_solves + results.ulo.lower_solves < len(minima) / 2


def test_a_wide_gap_does_not_hide_what_beats_the_cutoff(screened):
    model, minima = screened
    cutoff = minima.min() + 1e-4
    results = solve(model, cutoff=cutoff, rel_gap=0.5)
    assert status(results) == "optimal" and results.problem.upper_bound < cutoff


def test_after_a_limit_each_entry_says_whether_it_is_proven():
    data = Linear.random(5, tame=True, n=12, m=40, d=4)
    model, minima, seen = data.model(), data.piece_minima(), set()
    for algorithm in ("auto", "classic"):
        for limit in range(1, 13):
            results = solve(model, best=6, iteration_limit=limit, algorithm=algorithm)
            for entry, true in zip(results.ulo.ranking, np.sort(minima), strict=False):
                assert entry.bound - 1e-6 <= minima[entry.piece] <= entry.value + 1e-6
                assert not entry.proven or entry.value == close_to(true)
                seen.add((status(results), entry.proven))
    assert seen == {("maxIterations", False), ("maxIterations", True), ("optimal", True)}


@pytest.fixture
def shared_out(monkeypatch):
    """A model whose pieces all go to workers, and the tasks that they did."""
    done, do = [], coordinator.Worker.do
    monkeypatch.setattr(pipeline, "_cores", lambda: 4)
    monkeypatch.setattr(coordinator.ThreadTeam, "takes", lambda *_: True)
    monkeypatch.setattr("pyomo_ulo.search.screening.schedule.Schedule.round", lambda *_: False)
    monkeypatch.setattr(coordinator.Worker, "do", lambda *a: done.append(a[1]) or do(*a))
    data = Linear.random(3, tame=True, n=30, m=40, d=4)
    data.pieces[10:13] = data.pieces[data.piece_minima().argsort()[4]]
    return data.model(), data.piece_minima(), done


def test_on_threads(shared_out):
    model, minima, done = shared_out
    for best, cutoff in [*questions(minima), (6, math.inf)]:
        check(solve(model, best=best, cutoff=cutoff, threads=3), minima, best, cutoff)
        assert done
        done.clear()


@needs("distributed")
def test_on_dask(shared_out):
    from distributed import Client

    model, minima, done = shared_out
    with Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None) as dask:
        for best, cutoff in questions(minima):
            check(solve(model, best=best, cutoff=cutoff, client=dask), minima, best, cutoff)
            assert done
            done.clear()


def test_a_pickle_keeps_the_entries_and_not_the_model():
    results = solve(shops(), best=3)
    stored = pickle.dumps(results)
    assert b"ConcreteModel" not in stored and b"wanted" not in pickle.dumps(results.ulo.ranking)
    for ranking in (pickle.loads(stored).ulo.ranking, copy.deepcopy(results.ulo.ranking)):
        assert ranking == results.ulo.ranking
        with pytest.raises(ValueError, match="pickled or copied"):
            ranking[0].load()


def test_printing():
    m, log = pyo.ConcreteModel(), io.StringIO()
    m.x = pyo.Var(bounds=(1, 2))
    m.objective = pyo.Objective(expr=minimum({f"<{k}>": k * m.x for k in range(1, 15)}))
    details = solve(m, best=12, tee=log).ulo
    assert "12 <12> 12 12 yes" in " ".join(log.getvalue().split())
    summary = " ".join(str(details).split())
    for text in ("The best 12 are ranked.", "upper bound 1 ", "first 10 of 12", "10 <10> 10 10"):
        assert text in summary
    assert "<11>" not in summary and "&lt;10&gt;</td>" in details._repr_html_()
    assert details.ranking._repr_html_().count("<tr>") == 13
    second = {"rank": 2, "piece": "<2>", "value": 2, "bound": close_to(2), "proven": True}
    assert details.ranking.records()[1] == dataclasses.asdict(details.ranking[1]) == second


def test_pandas_takes_the_ranking():
    ranking = solve(shops(), best=3).ulo.ranking
    assert pd.DataFrame(ranking).to_dict("records") == ranking.records()


@needs("matplotlib")
def test_the_picture_tells_values_from_bounds(screened):
    model, minima = screened
    results = solve(model, best=4, cutoff=0)
    ax = plot_pieces(results)
    values, bounds = (points.get_offsets()[:, 1].tolist() for points in ax.collections)
    assert values == close_to(sorted(minima[list({*results.ulo.visited})]))
    assert values[:4] == close_to(np.sort(minima)[:4]) and len(values + bounds) == 150
    assert ax.get_legend_handles_labels()[1][-1] == "cutoff"


@pytest.mark.parametrize(
    "options", [{"best": 0}, {"best": 2.5}, {"best": "some"}, {"best": True}, {"cutoff": math.nan}]
)
def test_bad_values(options):
    with pytest.raises(ValueError, match=f"Option '{next(iter(options))}' cannot be .*expected"):
        solve(shops(), **options)
