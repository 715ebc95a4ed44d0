"""What users pickled with a release opens and solves. stored/write.py made the files."""

import pickle

import pyomo.environ as pyo
import pytest
from support import ROOT, close_to, solve, status

from pyomo_ulo import plot_bounds, plot_pieces

# By hand: 'north' is least where x0 + x1 = 6 and x1 - x0 = 4, so 3 + 5 + max(5 - 4, 0).
OPTIMUM = 9


RELEASES = pytest.mark.parametrize("release", ["54b8aed", "9be70bc"])


def stored(release, name):
    return pickle.loads((ROOT / "tests" / "stored" / release / f"{name}.pickle").read_bytes())


@RELEASES
@pytest.mark.parametrize("name", ["raw", "pieces", "gdp", "solved"])
def test_models(release, name):
    model = stored(release, name)
    results = solve(model)
    assert (status(results), pyo.value(model.objective)) == ("optimal", close_to(OPTIMUM))
    assert results.ulo.piece == ((0, 0) if name == "gdp" else "north")


@RELEASES
def test_legacy_results(release):
    pytest.importorskip("matplotlib")
    results = stored(release, "results")
    details = results.ulo
    assert (status(results), results.problem.upper_bound) == ("optimal", close_to(OPTIMUM))
    assert (details.piece, set(details.piece_bounds)) == ("north", {"north", "south"})
    assert details.history[-1].gap == close_to(0)
    assert "north" in str(details) and "north" in repr(details)
    assert plot_bounds(results).lines and plot_pieces(results).collections
    assert pickle.loads(pickle.dumps(results)).ulo == details


def test_array_components_keep_their_params():
    model = stored("9be70bc", "arrays")
    assert (solve(model).ulo.piece, pyo.value(model.objective)) == (0, close_to(OPTIMUM))
    model.need = 0
    assert (status(solve(model)), pyo.value(model.objective)) == ("optimal", close_to(0))


def test_rankings_and_conflicts():
    ranking = stored("9be70bc", "ranking").ulo.ranking
    # By hand: 'south' is least where x0 + x1 = 6 and x0 - x1 = 4, so 5 + 4.
    assert {entry.piece: entry.value for entry in ranking} == close_to({"north": 9, "south": 9})
    details = stored("9be70bc", "conflict").ulo
    assert "cap" in details.conflict and details.conflict.irreducible
    assert "cap" in str(details) and "cap" in details._repr_html_()
