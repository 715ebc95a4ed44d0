"""The parts of the search over boxes: bounds, folding, symmetry, memory and threads."""

import itertools
import threading
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from random_sums import RandomSum, blinded
from support import close_to, solve, status

from pyomo_ulo import minimum
from pyomo_ulo.bench.fits_and_centres import ClippedFit, NearestCentre
from pyomo_ulo.budget import Budget
from pyomo_ulo.routes.boxes import bounding, box_queue, branching
from pyomo_ulo.routes.boxes.forecast import Forecast
from pyomo_ulo.routes.boxes.minorants import BoxRelaxation
from pyomo_ulo.routes.boxes.quadratics import Boxes
from pyomo_ulo.routes.boxes.symmetry import interchangeable
from pyomo_ulo.routes.boxes.translation import translate
from pyomo_ulo.solver.pipeline import read
from pyomo_ulo.threads import Threads


def reduced_problem(model):
    """Return the model's reduced problem, its variables, and a function that loads a point."""
    compiled = read(model, pyo.SolverFactory("ulo").config, Budget())[0]
    reduced, space = translate(compiled.problem, [])

    def load(point):
        for variable, value in zip(compiled.variables, space.matrix @ [*point, 1], strict=True):
            variable.set_value(float(value), skip_validation=True)

    return reduced, [compiled.variables[k] for k in space.free], load


def bounds_on(function, boxes):
    minorants = BoxRelaxation(function, boxes).minorants()
    points = minorants.minimisers(boxes, boxes.centre)
    return minorants, points, minorants.bounds(boxes, points, function.rounding)


def homogeneous(points):
    return np.column_stack([points, np.ones(len(points))])


@pytest.mark.parametrize("seed", range(40))
def test_no_point_of_a_box_is_below_its_bound_or_lost_by_shrinking_or_folding(seed):
    case, random = RandomSum(seed), np.random.default_rng(seed)
    reduced, variables, load = reduced_problem(case.model)
    function, shape = reduced.objective, (20, len(variables))
    points = case.centre[[v.index() for v in variables]] + random.normal(size=shape)
    values = []
    for point in points.tolist():
        load(point)
        values.append(case.sense * pyo.value(case.model.objective))
    values = np.array(values) + 1e-12 * (1 + np.abs(values))
    below, above = random.random((2, *shape)) * 10.0 ** random.uniform(-4, 1, (20, 1))
    boxes, points = Boxes(*map(homogeneous, (points - below, points + above))), homogeneous(points)

    minorants, at, bounds = bounds_on(function, boxes)
    assert np.all(bounds <= values)
    kept = minorants.contracted(boxes, at, values - bounds, function.rounding)
    assert np.all((kept.lower <= points) & (points <= kept.upper))
    for k in range(5):
        folded = function.restricted(BoxRelaxation(function, boxes).winners(np.array([k])))
        assert folded.values(points[[k]])[0] == close_to(values[k], 1e-8)


def test_bounds_allow_for_their_own_rounding():
    """Far from the origin, the expanded squares cancel to a small part of their size."""
    random = np.random.default_rng(0)
    y = 1e7 + random.normal(size=50)
    function = reduced_problem(ClippedFit(np.ones((50, 1)), y, 2, 1, 1e8).model())[0].objective
    points = homogeneous(1e7 + random.normal(size=200))
    bounds = bounds_on(function, Boxes(points, points))[2]
    for (x, _), bound in zip(points.tolist(), bounds.tolist(), strict=True):
        assert Fraction(bound) <= sum(min((Fraction(x) - Fraction(v)) ** 2, 1) for v in y.tolist())


def test_the_bound_tightens_quadratically():
    function = reduced_problem(ClippedFit.random(2000, 2, 2).model())[0].objective
    centre, errors = np.array([[0.3, -1.0]]), []
    for half in (0.1, 0.01):
        boxes = Boxes(homogeneous(centre - half), homogeneous(centre + half))
        _, at, bound = bounds_on(function, boxes)
        errors.append(function.values(at)[0] - bound[0])
    assert 0 < errors[1] < errors[0] / 30


def test_decided_terms_are_not_carried_into_small_boxes(monkeypatch):
    sizes = []

    def spy(batch, **limits):
        sizes.append(batch.function.size)
        return bounding.halve(batch, **limits)

    monkeypatch.setattr(branching, "halve", spy)
    assert status(solve(ClippedFit.random(4000, 2, 2).model(), threads=1)) == "optimal"
    assert min(sizes) < sizes[0] / 10


class TestSymmetry:
    @staticmethod
    def groups(model):
        reduced, variables, _ = reduced_problem(model)
        tables = interchangeable(reduced, Budget())
        return [sorted(sorted(variables[k].index() for k in row) for row in t) for t in tables]

    def test_centres_can_trade_places(self):
        model = NearestCentre.random(20, 3, 1).model()
        model.room = pyo.Constraint(range(3), rule=lambda m, j: sum(m.centre[j, :]) <= 9)
        assert self.groups(model) == [[[(j, 0), (j, 1)] for j in range(3)]]

    def test_so_can_those_whose_squares_are_multiplied_out(self):
        m, data = pyo.ConcreteModel(), np.random.default_rng(0).uniform(1, 2, (20, 4)).tolist()
        m.centre = pyo.Var(range(3), range(2))
        centres = [list(m.centre[j, :]) for j in range(3)]
        m.objective = pyo.Objective(
            expr=sum(
                minimum(a * x * x + x * y + b * y * y - c * x - d * y for x, y in centres)
                for a, b, c, d in data
            )
        )
        assert self.groups(m) == [[[(j, 0), (j, 1)] for j in range(3)]]

    @pytest.mark.parametrize(
        "change",
        [
            lambda m: m.centre[0, 1].setub(50),
            lambda m: pyo.Constraint(expr=m.centre[0, 0] + m.centre[0, 1] <= 90),
            lambda m: pyo.Constraint(expr=m.centre[0, 0] ** 2 + m.centre[0, 1] ** 2 <= 900),
            lambda m: m.objective.set_value(m.objective.expr + 1e-9 * m.centre[0, 0]),
        ],
    )
    def test_a_centre_that_differs_at_all_is_left_out(self, change):
        model = NearestCentre.random(20, 3, 2).model()
        model.extra = change(model)
        assert self.groups(model) == [[[(j, 0), (j, 1)] for j in (1, 2)]]

    def test_equal_statistics_are_no_proof(self):
        """Each variable meets the same numbers, and only a rotation keeps the objective."""
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), bounds=(0, 5))
        terms = (minimum((m.x[k] - 1) ** 2, (m.x[(k + 1) % 3] - 4) ** 2) for k in range(3))
        m.objective = pyo.Objective(expr=sum(terms))
        assert self.groups(m) == []


def test_the_open_boxes_stay_within_their_memory(monkeypatch):
    peaks, push = [], box_queue.BoxQueue.push

    def spy(self, batch):
        push(self, batch)
        held = sum(len(entry[2]) for entry in self._heap + self._stack)
        peaks[-1] = max(peaks[-1], held)

    monkeypatch.setattr(box_queue.BoxQueue, "push", spy)
    monkeypatch.setattr(box_queue, "BATCH_WORK", 20_000)
    for memory, rounds in ((box_queue.MEMORY, 300), (25_000, 120), (25_000, 240)):
        monkeypatch.setattr(box_queue, "MEMORY", memory)
        peaks.append(0)
        model = ClippedFit.random(30, 10, 2).model()
        solve(model, method="boxes", threads=1, iteration_limit=rounds)
    assert peaks[2] < 1.2 * peaks[1] < peaks[0] / 3


def test_the_answer_is_the_same_when_the_memory_is_full(monkeypatch):
    model = ClippedFit.random(25, 4, 2).model()
    optimum = solve(model).problem.upper_bound
    monkeypatch.setattr(box_queue, "BATCH_WORK", 5000)
    monkeypatch.setattr(box_queue, "MEMORY", 10_000)
    with blinded(1):
        results = solve(model)
    assert (status(results), results.problem.upper_bound) == ("optimal", close_to(optimum))
    assert max(record.lower_bound for record in results.ulo.history) <= optimum + 1e-6


def test_batches_run_on_several_threads_at_once(monkeypatch):
    names, barrier, turn = set(), threading.Barrier(2), itertools.count()
    spread = Threads.map

    def meeting(self, function, batches):
        """The first two batches of one round wait for each other."""
        if len(batches := list(batches)) < 2 or next(turn):
            return spread(self, function, batches)

        def step(batch):
            names.add(threading.get_ident())
            barrier.wait(timeout=30)
            return function(batch)

        return spread(self, step, batches)

    monkeypatch.setattr(Threads, "map", meeting)
    monkeypatch.setattr(box_queue, "BATCH_WORK", 20_000)
    monkeypatch.setattr("pyomo_ulo.solver.pipeline._cores", lambda: 2)
    assert status(solve(ClippedFit.random(150, 4, 2).model(), threads=2)) == "optimal"
    assert len(names) == 2


@pytest.mark.parametrize(
    ("rival", "gaps", "verdict"),
    [(1, (9, 8.9), True), (1, (9, 1), False), (1e9, (9, 8), False), (1e9, (9, 9), True)],
)
def test_the_forecast_weighs_the_headway_against_the_rival(rival, gaps, verdict):
    forecast = Forecast(rival)
    assert not forecast.favours_rival(2, gaps[0])
    assert forecast.favours_rival(4, gaps[1]) is verdict
    assert not any(Forecast().favours_rival(spent, 9) for spent in (1, 1e9))
