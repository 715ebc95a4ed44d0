"""A run takes a point only on its acceptors' word, and can go on from an earlier run."""

import math

import numpy as np
import pytest
from scipy import sparse

from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.assembly import at_most, linear_functions
from pyomo_ulo.search.run import Finished, Run, Settings, Termination

CUT = at_most(linear_functions(sparse.csr_array([[1.0, 0.0]])), np.zeros(1))


class Coordinates:
    """Each piece is one coordinate of the point."""

    piece_count, row_count, shared_domain = 2, 0, True

    def piece_values(self, point):
        return point


def run_with(*acceptors, **settings):
    return Run(Coordinates(), Settings(**settings), Budget(), acceptors=acceptors)


def test_a_refused_point_is_not_taken_and_the_search_goes_on():
    run = run_with(lambda point: None)
    assert run.offer(np.array([1.0, 2.0])) is None
    run.checkpoint()
    assert (run.point, run.upper_bound) == (None, math.inf)


def test_a_moved_point_is_valued_anew_and_goes_to_the_next_acceptor():
    seen = []
    run = run_with(lambda point: point + 0.5, lambda point: seen.append(point) or point)
    run.offer(np.array([3.0, 2.0]))
    assert (run.upper_bound, run.piece, seen[0].tolist()) == (2.5, 1, [3.5, 2.5])


def test_cuts_end_the_run_at_its_next_checkpoint():
    run = run_with(lambda point: CUT)
    assert run.offer(np.array([1.0, 2.0])) is CUT
    with pytest.raises(Finished) as finished:
        run.checkpoint()
    assert finished.value.termination is Termination.RESTART
    assert run.point is None


@pytest.mark.parametrize(("best", "asked"), [(1, [[1, 5]]), (2, [[1, 5], [2, 3]])])
def test_only_points_that_would_change_the_answer_are_judged(best, asked):
    seen = []
    run = run_with(lambda point: seen.append(point.tolist()) or point, best=best, cutoff=7)
    for point in ([8, 9], [1, 5], [2, 3], [2, 4]):
        run.offer(np.array(point, float))
    assert seen == asked


def test_a_piece_stays_settled_only_if_its_minimiser_was_accepted():
    first = run_with(lambda point: point, best=2)
    first.offer(np.array([1.0, 5.0]))
    first.bounds[:], first.settled[:], first.iterations = [1, 2], True, 3
    second = run_with(best=2)
    second.resume(first, first.point, same_pieces=True)
    assert second.open_pieces().tolist() == [1]
    assert (second.bounds.tolist(), second.upper_bound, second.iterations) == ([1, 2], 1, 3)
