import numpy as np
import pytest
from support import close_to, example, needs, solve

from pyomo_ulo import plot_bounds, plot_pieces
from pyomo_ulo.budget import Budget
from pyomo_ulo.cli import SIMULATOR_OPTIONS
from pyomo_ulo.search.classic import classic, phase_a
from pyomo_ulo.search.run import Run, Settings, Termination
from pyomo_ulo.study.experiment import average
from pyomo_ulo.study.simulator import Graph, GraphOracle, Parameters, random_graph, simulate

#: The paper's nine-node example, numbered from 1.
EDGES = {2: [4], 4: [3, 5], 6: [4, 9], 7: [1, 2, 3]}
VALUES = [5 / 2, 16 / 5, 2, 3, 7 / 3, 6, 6, 5 / 2, 4]


def nine_nodes(start, seed):
    successors = [[k - 1 for k in EDGES.get(node, [])] for node in range(1, 10)]
    graph = Graph(successors, np.array(VALUES), np.arange(18).reshape(9, 2), np.full(9, 3.0))
    oracle = GraphOracle(graph, Parameters(pieces=9, rows=40))
    return Run(oracle, Settings(0, 0, rho=0, start_piece=start - 1, seed=seed), Budget())


def test_phase_a_walks_the_nine_node_graph_to_a_sink():
    walks = set()
    for seed in range(30):
        run = nine_nodes(6, seed)
        phase_a(run, 5)
        walks.add(tuple(k + 1 for k in run.visited))
    assert walks == {(6, 9), (6, 4, 3), (6, 4, 5)}


@pytest.mark.parametrize("start", range(1, 10))
def test_classic_finds_node_3_from_every_start(start):
    run = nine_nodes(start, 0)
    assert run.execute(classic) is Termination.OPTIMAL
    assert (run.piece + 1, run.upper_bound) == (3, close_to(2))


def test_random_graph():
    parameters = Parameters(pieces=60, rows=500, edge_density=0.1)
    graph = random_graph(parameters, np.random.default_rng(0))
    edges = [(a, b) for a, successors in enumerate(graph.successors) for b in successors]
    assert len(set(edges)) == 177
    assert all(graph.values[b] < graph.values[a] for a, b in edges)
    assert graph.values.min() == 1
    assert all(len(set(rows)) == 5 for rows in graph.active)
    assert set(SIMULATOR_OPTIONS) == set(vars(parameters))


@pytest.mark.parametrize(
    ("theta_bar", "density", "ratio"), [(5, 2e-4, 0.015), (20, 2e-3, 0.152), (20, 2e-2, 0.052)]
)
def test_the_authors_cost_ratios(theta_bar, density, ratio):
    result = simulate(Parameters(theta_bar, 0, density), instances=10, starts=4)
    assert ratio / 2 < result["cost_ratio"] < ratio * 2


def test_traces_are_averaged_once_every_run_has_a_value():
    runs = [np.array([[1, 3], [0, 0], [10, 4]]), np.array([[2, 3], [0, 0], [np.inf, 8]])]
    assert average(runs, 2, np.array([0.5, 1, 2.5, 9])) == pytest.approx(
        [np.nan, np.nan, np.nan, 6], nan_ok=True
    )


@needs("matplotlib")
@pytest.mark.parametrize(
    "options", [{}, {"time_limit": 0}, {"algorithm": "ram", "iteration_limit": 1}]
)
def test_pictures_of_any_result(options):
    results = solve(example("poplp")["model"], **options)
    upper, lower = plot_bounds(results).lines
    assert list(upper.get_ydata()) == [record.upper_bound for record in results.ulo.history]
    assert list(lower.get_xdata()) == [record.time for record in results.ulo.history]
    drawn = sum(len(points.get_offsets()) for points in plot_pieces(results).collections)
    assert drawn == np.isfinite(list(results.ulo.piece_bounds.values())).sum()
