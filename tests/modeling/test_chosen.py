"""``chosen`` against the members' values, computed with NumPy."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from support import solve

from pyomo_ulo import (
    affine,
    chosen,
    kth_largest,
    kth_smallest,
    maximum,
    minimum,
    sum_largest,
    sum_smallest,
)


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 5), initialize=1), pyo.Var(bounds=(-5, 5), initialize=2)
    return m


@pytest.mark.parametrize("method", ["pieces", "mixed_integer", "boxes"])
def test_outliers_by_name_despite_a_zero_weight_and_a_fixed_variable(m, method):
    random = np.random.default_rng(3)
    data = pd.DataFrame({"t": random.uniform(-2, 2, 8), "w": 1.0}, [f"S{k:03}" for k in range(8)])
    data["v"] = 1 + 2 * data.t + random.normal(0, 0.05, 8) + [0, 4, 0, 0, 0, -3, 0, 0]
    data.loc["S000", "w"] = 0
    m.known = pyo.Var(initialize=0.1)
    m.known.fix()

    @m.Expression(list(data.index))
    def loss(m, s):
        error = m.known if s == "S002" else m.x + m.y * data.t[s] - data.v[s]
        return data.w[s] * minimum({"fit": abs(error), "outlier": 0.5})

    m.objective = pyo.Objective(expr=sum(m.loss.values()))
    details = solve(m, method=method).ulo
    assert details.history[-1].gap < 1e-5
    errors = (m.x.value + m.y.value * data.t - data.v).abs()
    errors["S002"] = 0.1
    assert chosen(m.loss) == {s: "fit" if e < 0.5 else "outlier" for s, e in errors.items()}
    assert [s for s, label in chosen(m.loss).items() if label == "outlier"] == ["S001", "S005"]
    assert "S002" not in details.choices["loss"]
    assert details.choices["loss"].items() <= chosen(m.loss).items()


def test_it_reads_the_current_values_wherever_the_choice_stands(m):
    node = maximum({"x": m.x, "y": m.y, "nested": minimum(m.x, m.y)})
    m.e, m.c = pyo.Expression(expr=3 - 2 * node), pyo.Constraint(expr=abs(node) + node <= 9)
    m.objective = pyo.Objective(expr=m.x + m.e)
    assert [chosen(each) for each in (node, 1 + node, m.e, m.c, m.objective)] == ["y"] * 5
    m.x.value = 4
    assert chosen([node, m.x + 1]) == ["x", None] and chosen({"k": m.c}) == {"k": "x"}
    m.y.value = 4
    assert chosen(node) == "x"  # the first of those that tie


def test_arrays(m):
    table = pd.DataFrame([[1, 0], [0, 1], [1, -1]], index=["east", "north", "across"])
    members = affine(table, [m.x, m.y])
    assert (chosen(minimum(members)), chosen(maximum(members))) == ("across", "north")


@pytest.mark.parametrize("as_arrays", [False, True])
def test_ranks(m, as_arrays):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 2)), list("abcdef"))
    members = affine(table, [m.x, m.y])
    members = members if as_arrays else dict(members.items())
    order = list((table @ [1, 2]).sort_values().index)
    assert chosen([kth_smallest(members, 2), kth_largest(members, 2)]) == [order[1], order[-2]]
    assert chosen([sum_smallest(members, 2), sum_largest(members, 3)]) == [order[:2], order[:2:-1]]


def test_a_member_without_a_choice_or_without_a_value(m):
    m.c = pyo.Constraint(range(2), rule=lambda m, t: (maximum(m.x, m.y) if t else m.x) <= 3)
    assert chosen(m.c) == {0: None, 1: 1}
    assert chosen(minimum(pyo.log(-m.x), pyo.sqrt(-m.x), m.y)) == 2


@pytest.mark.parametrize("method", ["pieces", "mixed_integer"])
def test_disjunctions(m, method):
    m.side = Disjunct(["left", "right"])
    m.side["left"].c = pyo.Constraint(expr=m.x <= -4)
    m.side["right"].c = pyo.Constraint(expr=m.x >= 1)
    m.side["left"].inner = Disjunction(expr=[m.y <= 0, m.y >= 1])
    m.either = Disjunction(expr=list(m.side.values()))
    m.low, m.high = Disjunct(), Disjunct()
    m.low.c, m.high.c = pyo.Constraint(expr=m.y <= -1), pyo.Constraint(expr=m.y >= 3)
    m.level = Disjunction(["only"], rule=lambda m, _: [m.low, m.high])
    m.objective = pyo.Objective(expr=abs(m.x) + abs(m.y))
    with pytest.raises(ValueError, match="'either' have no values"):
        chosen(m.either)
    details = solve(m, method=method).ulo
    assert (chosen(m.either), chosen(m.level)) == ("right", {"only": "low"})
    assert chosen(m.side["left"].inner) is None
    assert details.choices == {"either": "right", "level": {"only": "low"}}


def test_errors_and_their_remedies(m):
    terms = minimum(m.x, 3), minimum(m.y, 0)
    m.both, m.plain = pyo.Objective(expr=sum(terms)), pyo.Expression([1], initialize=m.x + 1)
    with pytest.raises(ValueError, match=r"'both' holds 2 choices .* an indexed Expression"):
        chosen(m.both)
    m.each = pyo.Expression(range(2), rule=lambda m, k: terms[k])
    assert chosen(m.each) == {0: 0, 1: 1}
    with pytest.raises(ValueError, match=r"'plain\[1\]' holds no minimum"):
        chosen(m.plain)
    with pytest.raises(TypeError, match="'x' is a Var"):
        chosen(m.x)
    m.y.value = None
    with pytest.raises(ValueError, match=r"'each\[1\]' has no value, as the variable 'y' has none"):
        chosen(m.each)
    solve(m)
    assert chosen(m.each) == {0: 0, 1: 0}
