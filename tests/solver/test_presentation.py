"""The summary, the log and the pictures, as a modeller reads them."""

import io
import pickle

import pyomo.environ as pyo
import pytest
from support import needs, solve

from pyomo_ulo import minimum, plot_pieces
from pyomo_ulo.solver.log import Log
from pyomo_ulo.solver.results import Conflict, Progress


def purchases(count):
    """By hand: an order of k costs 2 k at the list price and 3.5 + k in bulk, so bulk from 4 on."""
    m = pyo.ConcreteModel()
    m.order = pyo.Var(range(count), bounds=lambda m, k: (k, k + 9))
    m.bill = pyo.Constraint(
        range(count),
        rule=lambda m, k: (
            minimum({"list": 2 * m.order[k], "bulk": 3.5 + m.order[k]}) <= min(2 * k, 3.5 + k) + 0.1
        ),
    )
    m.objective = pyo.Objective(expr=sum(m.order.values()))
    return m


def words(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize("method", ["pieces", "mixed_integer"])
def test_the_summary_names_the_choices(method):
    results = solve(purchases(5), method=method, tee=(log := io.StringIO()))
    assert results.ulo.choices == {"bill": dict(enumerate(["list"] * 4 + ["bulk"]))}
    restored = pickle.loads(pickle.dumps(results)).ulo
    for text in (results.ulo, restored, log.getvalue()):
        assert "Choices: bill 0: list, 1: list, 2: list, 3: list, 4: bulk" in words(text)


def test_many_choices_are_counted():
    details = solve(purchases(60), tee=(log := io.StringIO())).ulo
    assert "bulk (56 of 60), list (4 of 60)" in details._repr_html_()
    assert len(details._repr_html_()) < 1000
    assert "bill (60): about 1e18 pieces" in log.getvalue()


@pytest.mark.parametrize(
    ("bounds", "gap"),
    [((1, 2), "50.00%"), ((-10, 2), ">100%"), ((float("inf"),) * 2, "-"), ((-1e999, 2), "-")],
)
def test_the_gap_in_the_log(bounds, gap):
    log = Log([])
    log.progress(Progress(0.0, *bounds, 1), 1, None)
    assert log.text.split()[-2] == gap


def test_runs_of_a_conflict():
    m = pyo.ConcreteModel()
    m.month = pyo.Set(initialize=["May", "Jun", "Jul", "Aug", "Sep"])
    m.x = pyo.Var(m.month, ["a", "b"], bounds=(0, 1))
    m.hour = pyo.Block(range(0, 50, 5))
    for block in m.hour.values():
        block.cap = pyo.Constraint(expr=m.x["May", "a"] <= 2)
    caps = [m.hour[t].cap for t in (45, 5, 10, 15, 25, 30)]
    lines = str(Conflict([*caps, *(m.x[k, "b"] for k in ("Jun", "Jul", "Aug"))])).splitlines()
    assert list(map(words, lines)) == [
        "hour[5].cap to hour[15].cap x[May,a] <= 2, and 2 more",
        *(f"hour[{t}].cap x[May,a] <= 2" for t in (25, 30, 45)),
        "x[Jun,b] to x[Aug,b] 0 <= x[Jun,b] <= 1, and 2 more",
    ]


def test_a_scattered_conflict_is_cut_short():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(1200), bounds=(0, 1))
    scattered = Conflict(m.x[k] for k in range(0, 1200, 2))
    assert words(scattered) == "x[0], ..., x[1198] 0 <= x[0] <= 1, and 599 more"
    for k in range(70):
        m.add_component(f"c{k}", pyo.Constraint(expr=m.x[k] <= 1))
    assert words(Conflict(m.component_objects(pyo.Constraint))).endswith("x[59] <= 1 and 10 more")


def texts(ticks):
    return [tick.get_text() for tick in ticks]


@needs("matplotlib")
def test_a_method_without_pieces_draws_the_choices():
    ax = plot_pieces(solve(purchases(5), method="mixed_integer"))
    assert ax.collections[0].get_offsets().tolist() == [[1, 0], [2, 0], [3, 0], [4, 0], [5, 1]]
    assert texts(ax.get_yticklabels()) == ["list (4)", "bulk (1)"]
    assert texts(ax.get_xticklabels()) == [f"bill[{k}]" for k in range(5)]
    assert not plot_pieces(solve(purchases(5), method="mixed_integer", cutoff=-1)).collections


@needs("matplotlib")
def test_a_few_pieces_are_named_in_the_picture():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 2))
    m.objective = pyo.Objective(expr=minimum({"dear": 3 * m.x, "cheap": m.x, "fair": 2 * m.x}))
    assert texts(plot_pieces(solve(m, best=3)).get_xticklabels()) == ["cheap", "fair", "dear"]


@pytest.mark.parametrize("named", [True, False])
def test_a_nan_is_blamed_on_its_member(named):
    m, data = pyo.ConcreteModel(), {"S004": 1.0, "S005": float("nan")}
    m.x = pyo.Var(bounds=(0, 1))
    m.loss = pyo.Expression(list(data), rule=lambda m, s: minimum(abs(m.x - data[s]), 1))
    terms = sum(m.loss.values()) if named else minimum({s: m.x - v for s, v in data.items()})
    m.obj = pyo.Objective(expr=terms)
    with pytest.raises(ValueError, match=r"'loss\[S005\]'" if named else "Member 'S005' in 'obj'"):
        solve(m)
