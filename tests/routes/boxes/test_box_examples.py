"""The examples of sums of minima against many local searches, and the benchmark's suite."""

from argparse import Namespace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.cluster.vq import kmeans
from support import close_to, example, needs, solve, status

from pyomo_ulo.bench import sums_of_minima


def solved_and_drawn(name, folder):
    found = example(name)
    results = solve(found["model"], time_limit=60)
    assert (status(results), results.ulo.method) == ("optimal", "boxes")
    found["draw"](folder / "picture.png")
    assert (folder / "picture.png").read_bytes().startswith(b"\x89PNG")
    return found, np.array(results.ulo.piece), pyo.value(found["model"].objective)


@needs("matplotlib")
def test_clustering(tmp_path):
    e, depots, value = solved_and_drawn("clustering", tmp_path)
    points = e["customers"]
    centres = (kmeans(points, 4, iter=1, thresh=1e-12, seed=seed)[0] for seed in range(25))
    assert value == close_to(min(((points[:, None] - c) ** 2).sum(2).min(1).sum() for c in centres))
    assert value == close_to(
        sum(points[depots == d].var(0).sum() * sum(depots == d) for d in range(4))
    )


@needs("matplotlib")
def test_robust_fit(tmp_path):
    e, labels, value = solved_and_drawn("robust_fit", tmp_path)
    x, y, cap = e["pressure"], e["voltage"], e["cap"]

    def refit(curve):
        for _ in range(50):
            near = (np.polyval(curve, x) - y) ** 2 < cap
            curve = np.polyfit(x[near], y[near], 2)
        return np.minimum((np.polyval(curve, x) - y) ** 2, cap)

    from_the_truth = refit([-0.045, 0.9, 1])
    assert value == close_to(from_the_truth.sum(), 1e-4)
    assert value <= from_the_truth.sum() + 1e-6
    assert np.mean((labels == "fit") == (from_the_truth < cap)) > 0.99


def suite(**given):
    defaults = {"data": [], "quick": True, "only": "", "time_limit": None}
    return sums_of_minima.run(Namespace(**defaults | given))


@needs("pyscipopt")
def test_the_quick_suite_agrees_with_scip():
    rows, _ = suite(time_limit=0.5)
    assert [(row["method"], row["gap"]) for row in rows] == [("boxes", None)] * 4
    assert all(row["speedup"] > 0 for row in rows)
    assert rows[0]["MB"] > 0


def test_the_suite_stops_if_a_published_optimum_is_not_met(tmp_path):
    (tmp_path / "ruspini.txt").write_text("4 2\n0 0\n0 1\n5 0\n5 1\n")
    with pytest.raises(RuntimeError, match=r"Ruspini, k = 2.*contradict"):
        suite(data=[tmp_path], only="Ruspini")
