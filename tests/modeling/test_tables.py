"""Tables are matched by their labels, by position only where that means something."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_ulo import AffineConstraint, affine

USAGE = pd.DataFrame({"chair": [1, 2], "table": [3, 1], "desk": [4, 5]}, index=["wood", "hours"])
AMOUNTS = {"chair": 100, "table": 10, "desk": 1}


def furniture(index=USAGE.columns):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(index, initialize=AMOUNTS)
    return m


def values(members):
    return [pyo.value(member) for member in members]


@pytest.mark.parametrize("plain", [USAGE.to_numpy(), pd.DataFrame(USAGE.to_numpy())])
@pytest.mark.parametrize("index", [USAGE.columns, set(AMOUNTS)])
def test_variables_without_an_order_are_not_matched_by_position(index, plain):
    m = furniture(index)
    for variables in (m.x, m.x[:]):
        with pytest.raises(ValueError, match=r"no order.*\[m\.x\[k\] for k in names\]"):
            affine(plain, variables)
    assert values(affine(USAGE, m.x)) == [134, 215]
    assert values(affine(plain, [m.x[k] for k in USAGE.columns])) == [134, 215]


def test_whole_numbers_count_as_sorted_unless_their_order_is_given():
    m = pyo.ConcreteModel()
    m.x = pyo.Var({2030, 2024, 2047}, initialize=lambda m, year: year - 2020)
    m.y = pyo.Var({(9, 1), (1, 64), (1, 8)}, initialize=lambda m, i, j: i * j)
    m.z = pyo.Var([3, 1, 2], initialize=lambda m, k: k)
    assert values(affine(np.eye(3), m.x)) == [4, 10, 27]
    assert values(affine(np.eye(3), m.y)) == [8, 64, 9]
    assert values(affine(np.eye(3), m.z)) == [3, 1, 2]


def test_a_slice_along_an_ordered_set_has_an_order():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["b", "a"], {"p", "q"}, initialize=lambda m, i, j: ord(i) - 96)
    m.y = pyo.Var([("b", 1), ("a", 1), ("a", 2)], initialize=lambda m, i, j: ord(i) - 96)
    assert values(affine(np.eye(2), m.x[:, "p"])) == values(affine(np.eye(2), m.y[:, 1])) == [2, 1]


def test_a_bound_without_an_order_is_not_matched_by_position():
    m = furniture(list(AMOUNTS))
    m.stock = pyo.Param(USAGE.index, initialize={"wood": 12, "hours": 14})
    with pytest.raises(ValueError, match=r"no order.*list in the order of the rows"):
        AffineConstraint(USAGE.to_numpy(), m.x, upper=m.stock)
    m.listed = AffineConstraint(USAGE.to_numpy(), m.x, upper=[m.stock[k] for k in USAGE.index])
    assert [row.ub for row in m.listed.values()] == [12, 14]


@pytest.mark.parametrize("columns", [None, [0, 1], pd.RangeIndex(2), np.arange(2)])
def test_how_pandas_stores_labels_does_not_matter(columns):
    m, frame = pyo.ConcreteModel(), pd.DataFrame([[1, 2]], columns=columns)
    m.x, m.y = pyo.Var([0, 1], initialize={0: 10, 1: 1}), pyo.Var(initialize=100)
    assert values(affine(frame, [m.x[1], m.x[0]])) == [12]
    assert values(affine(frame, [m.y, m.x[0]])) == [120]


def test_errors_name_the_cell():
    m = furniture()
    with pytest.raises(TypeError, match="'4,5' in row 'hours', column 'table'"):
        affine(USAGE.assign(table=["3", "4,5"]), m.x)
    with pytest.raises(TypeError, match="'n/a' in row 0, column 1"):
        affine([[1, "n/a", 3]], list(m.x.values()))
    with pytest.raises(TypeError, match="'many' in row 'hours'"):
        AffineConstraint(USAGE, m.x, upper=pd.Series({"hours": "many", "wood": "12"}))


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_errors_name_the_missing_label(kind):
    m = furniture()
    with pytest.raises(ValueError, match="no entry is labelled 'hours'"):
        AffineConstraint(USAGE, m.x, upper=kind({"wood": 12}))
    with pytest.raises(ValueError, match="no row is labelled 'glue'"):
        AffineConstraint(USAGE, m.x, upper=kind({"wood": 12, "hours": 14, "glue": 1}))


def test_the_remedy_for_other_column_labels_is_safe():
    m, renamed = furniture(), USAGE.rename(columns=str.title)
    with pytest.raises(
        ValueError, match=r"no column is labelled .*list the variables in the order"
    ):
        affine(renamed, m.x)
    assert values(affine(renamed.to_numpy(), [m.x[k.lower()] for k in renamed])) == [134, 215]
