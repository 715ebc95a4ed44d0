"""``affine`` and ``AffineConstraint`` as Pyomo objects, and what they say to bad input."""

import copy
import io
import math
import pickle
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables, replace_expressions
from scipy import sparse
from support import close_to, needs, solve, status

from pyomo_ulo import AffineConstraint, StructureError, affine, maximum, minimum, norm
from pyomo_ulo.budget import Budget
from pyomo_ulo.modeling.affine_constraint import AffineRow
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.solver.pipeline import read

A = np.array([[1.0, 0], [0, 1], [1, 1]])
FRAME = pd.DataFrame(A, ["first", "second", "both"], ["a", "b"])


@pytest.fixture
def m():
    """The optimum of 2a + b is 7, at a = 3, b = 1; without 'first' it is 8."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(["a", "b"], bounds=(0, 10))
    model.limit = AffineConstraint(FRAME, model.x, upper=[3, 2, 4])
    model.obj = pyo.Objective(expr=2 * model.x["a"] + model.x["b"], sense=pyo.maximize)
    return model


def optimum(model):
    """The value that ulo finds, which Pyomo's highs finds too."""
    value = solve(model).problem.lower_bound
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.obj) == close_to(value)
    return value


def test_it_is_an_indexed_constraint(m):
    assert m.limit.ctype is pyo.Constraint
    assert (len(m.limit), list(m.limit)) == (3, ["first", "second", "both"])
    assert ("both" in m.limit, "none" in m.limit, 0 in m.limit) == (True, False, False)
    assert m.limit["both"] is m.limit[("both",)] is m.find_component("limit[both]")
    assert (m.limit["both"].name, m.limit["both"].ub, m.limit["both"].lb) == (
        "limit[both]",
        4,
        None,
    )
    assert str(m.limit["both"].body) == "x[a] + x[b]"
    assert not m.limit["both"].is_edited
    assert [c.index() for c in m.limit[:]] == list(m.limit)
    assert list(m.limit.keys(pyo.SortComponents.SORTED_INDICES)) == ["both", "first", "second"]
    assert m.nconstraints() == 3
    with pytest.raises(KeyError, match="none"):
        m.limit["none"]


@pytest.mark.parametrize("method", ["pprint", "display"])
def test_printing(m, method):
    m.x.set_values({"a": 1, "b": 2})
    getattr(m, method)(ostream=(text := io.StringIO()))
    assert all(label in text.getvalue() for label in FRAME.index)


@pytest.mark.parametrize("suffix", ["lp", "nl", "mps", "gms", "bar"])
def test_writers_write_what_they_would_for_ordinary_rows(m, suffix, tmp_path):
    def written():
        m.write(str(tmp_path / f"model.{suffix}"), io_options={"symbolic_solver_labels": True})
        return (tmp_path / f"model.{suffix}").read_text()

    text = written()
    a, b = m.x.values()
    rows = {"first": (None, a, 3.0), "second": (None, b, 2.0), "both": (None, a + b, 4.0)}
    m.del_component(m.limit)
    m.limit = pyo.Constraint(list(rows), rule=rows)
    assert text.replace(".0", "") == written().replace(".0", "")


@pytest.mark.parametrize(
    "copied", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_is_a_model_of_its_own(m, copied):
    m.loss = affine(-A, m.x)
    m.least = pyo.Expression(expr=minimum(m.loss))
    m.limit["second"].deactivate()
    assert m.limit["both"].active
    twin = copied(m)
    twin.limit["first"].deactivate()
    assert (optimum(twin), optimum(m)) == (close_to(8), close_to(7))
    assert [v.value for v in identify_variables(twin.limit["both"].body)] == close_to([4, 0])
    assert (pyo.value(twin.least), pyo.value(twin.loss[0])) == (close_to(-4), close_to(-4))


def test_activation(m):
    m.limit["first"].deactivate()
    assert optimum(m) == close_to(8)
    m.limit.activate()
    assert optimum(m) == close_to(7)


def test_members_made_after_deactivation_are_inactive(m):
    m.limit.deactivate()
    m.limit["second"].activate()
    assert optimum(m) == close_to(22)
    assert [member.active for member in m.limit.values()] == [False, True, False]


def test_members_can_be_edited_deleted_and_put_back(m):
    m.limit["first"] = m.x["a"] <= 2.5
    assert optimum(m) == close_to(6.5)
    del m.limit["both"]
    assert (len(m.limit), list(m.limit), optimum(m)) == (2, ["first", "second"], close_to(7))
    m.limit["second"] = pyo.Constraint.Skip
    assert optimum(m) == close_to(15)
    m.limit["both"] = m.x["b"] <= m.x["a"]
    assert optimum(m) == close_to(7.5)
    m.limit.clear()
    assert (len(m.limit), optimum(m)) == (0, close_to(30))


def test_duals(m):
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert [m.dual[member] for member in m.limit.values()] == close_to([1, 0, 1])


def test_a_reference_does_not_count_twice(m):
    m.again = pyo.Reference(m.limit[:])
    assert solve(m).problem.number_of_constraints == 3


@pytest.mark.parametrize(("lazy", "count"), [(["limit"], 3), (["limit[both]"], 1), ([], 0)])
def test_the_option_lazy(m, lazy, count, capsys):
    assert solve(m, lazy=lazy, tee=True).problem.lower_bound == close_to(7)
    log = capsys.readouterr().out
    assert f"{count} lazy" in log if count else "lazy" not in log


def test_bounds_may_be_mutable_params(m):
    m.cap = pyo.Param(["both", "second", "first"], initialize={"first": 3}, default=4, mutable=True)
    m.share = pyo.Param(initialize=0, mutable=True)
    m.del_component(m.limit)
    m.limit = AffineConstraint(FRAME, m.x, lower=2 * m.share, upper=m.cap)
    assert optimum(m) == close_to(7)
    m.cap["both"], m.share = 5, 1.25
    assert optimum(m) == close_to(7.5)
    m.cap["first"] = math.nan
    with pytest.raises(StructureError, match=r"cap\[first\]"):
        solve(m)


@pytest.mark.parametrize(
    "form", [np.array, np.asfortranarray, sparse.csr_array, sparse.csc_matrix, pd.DataFrame]
)
def test_later_changes_to_the_data_do_not_reach_the_model(m, form):
    matrix, upper = form(A), np.array([3.0, 2, 4])
    m.del_component(m.limit)
    m.limit, loss = AffineConstraint(matrix, m.x, upper=upper), affine(matrix, m.x, upper)
    matrix *= 2
    upper[:] = 0
    assert (optimum(m), pyo.value(maximum(loss))) == (close_to(7), close_to(8))


def test_only_working_rows_become_members_and_only_a_sample_is_written_out(monkeypatch):
    random = np.random.default_rng(0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-5, 5))
    m.limit = AffineConstraint(random.normal(size=(50_000, 4)), m.x, upper=1)
    loss = affine(random.normal(size=(300, 4)), m.x)
    m.obj = pyo.Objective(expr=maximum(loss) / 2 + minimum(loss))
    made, make = [], AffineRow.__init__
    monkeypatch.setattr(AffineRow, "__init__", lambda *a, **k: made.append(make(*a, **k)))
    written, write = [], Batch.member
    monkeypatch.setattr(Batch, "member", lambda *a: written.append(a) or write(*a))
    results = solve(m, tee=True)
    assert len(written) == 2  # the sample of the last check
    assert pyo.value(m.obj) == close_to(results.problem.upper_bound)
    assert results.problem.number_of_constraints == 50_000
    assert len(made) <= len(results.ulo.working_constraints) + 3 < 500


def stated_and_read(matrix):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(matrix.shape[1]), bounds=(-5, 5))
    m.limit = AffineConstraint(matrix, m.x, upper=np.ones(matrix.shape[0]))
    loss = affine(matrix[: matrix.shape[0] // 50], m.x)
    m.obj = pyo.Objective(expr=maximum(loss) / 2 + minimum(loss))
    return read(m, pyo.SolverFactory("ulo").config, Budget())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_no_python_work_for_each_row(form):
    def calls(height):
        matrix, made = form(np.random.default_rng(0).normal(size=(height, 4))), []
        sys.setprofile(lambda *_: made.append(None))
        try:
            stated_and_read(matrix)
        finally:
            sys.setprofile(None)
        return len(made)

    calls(1000)
    assert calls(101_000) - calls(1000) < 1000


def peak_bytes(matrix):
    stated_and_read(matrix[:100])
    tracemalloc.start()
    try:
        stated_and_read(matrix)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("empty", [[], [7], [3, 7, 20, 50]])
def test_a_dense_matrix_is_copied_into_the_model_and_into_the_problem(order, empty):
    matrix = np.random.default_rng(0).uniform(0, 2, (20_000, 100)).copy(order)
    matrix[:, empty] = 0
    assert peak_bytes(matrix) < 2.5 * matrix.nbytes


def test_sparse_stays_sparse():
    random = np.random.default_rng(0)  # with a plain seed, SciPy would shuffle all 1e8 places
    matrix = sparse.random_array((50_000, 2000), density=0.001, format="csr", random_state=random)
    assert peak_bytes(matrix) < 200 * matrix.nnz


def test_a_ranking_and_a_conflict_name_rows_by_their_labels(m):
    m.obj.set_value(maximum(affine(FRAME, m.x, [0, 0.5, -3])))
    ranking = [(entry.piece, entry.value) for entry in solve(m, best="all").ulo.ranking]
    assert ranking == [("first", close_to(3)), ("second", close_to(2.5)), ("both", close_to(1))]
    m.floor = AffineConstraint(FRAME, m.x, lower=[2.5, 1.75, 0])
    names = {member.name for member in solve(m, conflict=True).ulo.conflict}
    assert names == {"limit[both]", "floor[first]", "floor[second]"}


@pytest.mark.parametrize(
    "name",
    [
        "appsi_highs",
        pytest.param("gurobi_direct", marks=needs("gurobipy")),
        pytest.param("gurobi_persistent_v2", marks=needs("gurobipy")),
        pytest.param("scip_direct", marks=needs("pyscipopt")),
    ],
)
def test_other_solvers(m, name):
    pyo.SolverFactory(name).solve(m)
    assert pyo.value(m.obj) == close_to(7)


def test_pyomos_transformations(m):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x["a"]], m.scaling_factor[m.limit["both"]] = 10, 3
    for rename in (True, False):
        scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=rename)
        assert solve(scaled).problem.lower_bound == close_to(7)
    m.floor = AffineConstraint([[1, 1]], m.x, lower=6)
    pyo.TransformationFactory("core.add_slack_variables").apply_to(m)
    assert solve(m).problem.upper_bound == close_to(2)


def test_affine_is_indexed_by_label_and_yields_its_members(m):
    loss = affine(FRAME[["b", "a"]], m.x, pd.Series({"both": 30, "first": 10, "second": 20}))
    m.x.set_values({"a": 1, "b": 2})
    assert [pyo.value(member) for member in loss] == [11, 22, 33]
    assert (len(loss), pyo.value(loss["second"]), pyo.value(sum(loss))) == (3, 22, 66)
    assert list(loss.keys()) == [label for label, _ in loss.items()] == list(FRAME.index)
    assert pyo.value(np.array([1, 0, 2]) @ np.asarray(loss)) == 77
    norms = [pyo.value(norm(affine(-A, m.x), p)) for p in (1, 2, math.inf)]
    assert norms == close_to([6, math.sqrt(14), 3])
    m.obj.set_value(maximum(loss))
    assert solve(m).ulo.piece == "both"
    with pytest.raises(KeyError, match="no member 0"):
        loss[0]


def test_a_minimum_of_arrays_is_an_expression(m):
    least = minimum(affine([[1, 0], [-1, 3]], m.x, [5, 0]))
    a, b = m.x.values()
    assert pyo.value(least, exception=False) is None
    assert ([v.name for v in identify_variables(least)], least.is_fixed()) == (
        ["x[a]", "x[b]"],
        False,
    )
    a.value, b.value = 1, 2
    for changes, value in [((b, a), 1), ((4, 0), -4), ((b, b), 4), ((2 * a, 9), 7)]:
        replaced = replace_expressions(least, dict(zip((id(a), id(b)), changes, strict=True)))
        assert pyo.value(replaced) == value
    m.obj.set_value(-replace_expressions(least, {id(b): a}))
    assert solve(m).problem.lower_bound == close_to(0)


def test_a_variable_without_entries_is_not_in_the_model(m):
    m.idle = pyo.Var()
    m.idle.fix(None)
    m.more = AffineConstraint([[0, 1, 1]], [m.idle, m.x["b"], m.x["b"]], upper=1)
    assert optimum(m) == close_to(6.5)


def test_no_rows_and_empty_rows(m):
    m.none = AffineConstraint(np.zeros((0, 2)), m.x, upper=1)
    m.empty = AffineConstraint(np.zeros((2, 2)), m.x, upper=1)
    assert (len(m.none), optimum(m)) == (0, close_to(7))
    m.impossible = AffineConstraint(sparse.csr_array((1, 2)), m.x, lower=1)
    assert status(solve(m)) == "infeasible"


def test_a_fixed_variable_without_a_value_is_named(m):
    m.x["b"].fix(None)
    m.obj.set_value(m.x["a"])
    with pytest.raises(StructureError, match=r"'x\[b\]', used in 'limit\[second\]'"):
        solve(m)


def test_inside_the_rule_of_a_block_of_an_abstract_model():
    abstract = pyo.AbstractModel()
    abstract.x = pyo.Var([0, 1], bounds=(0, 9))
    with pytest.raises(ValueError, match="inside the rule of a Block"):
        AffineConstraint(A, abstract.x, upper=1)

    def rule(block):
        block.limit = AffineConstraint(A, block.model().x, upper=[3, 2, 4])

    abstract.rows = pyo.Block(rule=rule)
    abstract.obj = pyo.Objective(rule=lambda m: -2 * m.x[0] - m.x[1])
    assert solve(abstract.create_instance()).problem.upper_bound == close_to(-7)


MATCHES = {
    "by index": lambda x: (FRAME[["b", "a"]], x),
    "by name": lambda x: (FRAME.set_axis(["x[a]", "x[b]"], axis=1), [x["b"], x["a"]]),
    "by position": lambda x: (pd.DataFrame(A), x),
    "a slice": lambda x: (FRAME, x[:]),
    "nullable": lambda x: (FRAME.astype("Int64"), x),
    "sparse frame": lambda x: (FRAME.astype(pd.SparseDtype(float, 0)), x),
    "two levels": lambda x: (FRAME.set_axis(pd.MultiIndex.from_arrays([[1, 1, 2], [1, 2, 1]])), x),
    "Booleans": lambda x: (A > 0, np.array(list(x.values()))),
    "repeated entries": lambda x: (
        sparse.coo_array(([2, -1, 1, 1, 1], ([0, 0, 1, 2, 2], [0, 0, 1, 1, 0]))),
        x.values(),
    ),
}


@pytest.mark.parametrize("arguments", MATCHES.values(), ids=MATCHES)
def test_columns_find_their_variables(m, arguments):
    m.del_component(m.limit)
    m.limit = AffineConstraint(*arguments(m.x), upper=(3, 2, 4))
    assert optimum(m) == close_to(7)


BAD = [
    (lambda x: (A.T, x, 1), ValueError, r"shape \(2, 3\).* 2 variables.*transposing"),
    (lambda x: (A[0], x, 1), ValueError, "two dimensions"),
    (lambda x: ([[1, 2], [3]], x, 1), ValueError, "different lengths"),
    (lambda x: (A, x, [1, 2]), ValueError, r"shape \(2,\).*each of the 3 rows"),
    (lambda x: (A, x, np.ones((3, 1))), ValueError, r"shape \(3, 1\)"),
    (lambda x: (FRAME.where(FRAME > 0), x, 1), ValueError, r"nan in row 'first'.*'x\[b\]'"),
    (lambda x: (FRAME.astype("Int64").where(FRAME > 0), x, 1), ValueError, "nan in row 'first'"),
    (lambda x: (sparse.csr_array([[0, 1], [0, math.inf]]), x, 1), ValueError, "inf in row 1"),
    (lambda x: (np.ma.masked_equal(A, 0), x, 1), ValueError, "nan in row 0"),
    (lambda x: (A, x, [1, math.nan, 1]), ValueError, "is nan in row 1"),
    (lambda x: (A, x, math.inf), ValueError, "is inf in row 0"),
    (lambda x: (A * 1j, x, 1), TypeError, "real numbers"),
    (lambda x: (FRAME.assign(b="text"), x, 1), TypeError, "holds 'text'"),
    (lambda x: (A, x, "1"), TypeError, "real numbers"),
    (lambda x: (A, x, x["a"]), TypeError, r"holds 'x\[a\]'.*columns of their own"),
    (lambda x: (A, [x["a"], 2 * x["b"]], 1), TypeError, r"was given '2\*x\[b\]'"),
    (lambda x: (A, [x, x], 1), TypeError, "Join several Vars"),
    (
        lambda x: (FRAME.rename(columns={"b": "c"}), x, 1),
        ValueError,
        "no variable is labelled 'c', and no column is labelled 'b'",
    ),
    (lambda x: (FRAME.set_axis(list("pqp")), x, 1), ValueError, "label 'p' more than once"),
    (lambda x: (FRAME, x, pd.Series(1, list("pqr"))), ValueError, "is labelled 'p', 'q', 'r'"),
]


@pytest.mark.parametrize("make", [affine, AffineConstraint])
@pytest.mark.parametrize(("arguments", "error", "message"), BAD)
def test_bad_input(m, make, arguments, error, message):
    with pytest.raises(error, match=message):
        make(*arguments(m.x))


def test_the_remedies(m):
    unmatched, repeated = FRAME.rename(columns={"b": "c"}), FRAME.set_axis(list("pqp"))
    m.x.set_values({"a": 1, "b": 2})
    for matrix in (unmatched.to_numpy(), repeated.reset_index(drop=True)):
        assert [pyo.value(member) for member in affine(matrix, m.x)] == [1, 2, 3]
    m.p = pyo.Param(initialize=5, mutable=True)
    with pytest.raises(TypeError, match="Pass its value"):
        affine(A, m.x, m.p)
    assert pyo.value(minimum(affine(A, m.x, pyo.value(m.p)))) == 6


@pytest.mark.parametrize(
    "misuse", [abs, lambda a: 2 * a, lambda a: a <= 1, lambda a: a[0] + a, lambda a: -a]
)
def test_arithmetic_is_refused_with_a_remedy(m, misuse):
    with pytest.raises(TypeError, match="on its arguments"):
        misuse(affine(A, m.x))
    m.x.set_values({"a": 1, "b": -2})
    assert [pyo.value(abs(e)) for e in affine(2 * A, m.x, 2 * np.ones(3) + 1)] == [5, 1, 1]


def test_a_constraint_needs_a_bound_and_a_minimum_a_member(m):
    with pytest.raises(ValueError, match="'lower', 'upper' or both"):
        AffineConstraint(A, m.x)
    with pytest.raises(TypeError, match="no argument 'ub'"):
        AffineConstraint(A, m.x, ub=1)
    with pytest.raises(StructureError, match="empty"):
        minimum(affine(np.zeros((0, 2)), m.x))


@pytest.mark.parametrize("function", [minimum, maximum])
def test_members_cannot_share_a_label(m, function):
    with pytest.raises(ValueError, match="label 'p' more than once"):
        function(pd.Series([m.x["a"], 1, m.x["b"]], list("pqp")))
