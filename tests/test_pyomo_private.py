"""One test for each private name of Pyomo's that is used, and one for each way without it."""

import ast

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.constraint import ConstraintData
from pyomo.mpec import Complementarity, complements
from pyomo.opt import Solution, SolutionStatus, SolverResults
from support import ROOT, close_to, solve

from pyomo_ulo import AffineConstraint, affine, minimum, pyomo_private
from pyomo_ulo.modeling.affine_constraint import AffineRow


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], bounds=(0, 9), initialize=2)
    model.floor = AffineConstraint([[1, 0], [0, 2]], model.x, lower=[1, 6])
    model.obj = pyo.Objective(expr=3 * model.x[0] + 5 * model.x[1])
    return model


def test_l_arg_and_r_arg_of_a_monomial():
    assert pyomo_private.MONOMIAL_SLOTS, "reading still works, but is slower"


def test_reading_without_the_slots(m, monkeypatch):
    monkeypatch.setattr(pyomo_private, "MONOMIAL_SLOTS", False)
    assert solve(m).problem.upper_bound == close_to(3 * 1 + 5 * 3)


def test_apply_operation_of_an_expression(m):
    assert pyo.value(minimum(affine([[1, 2], [3, -1]], m.x))) == 4


def test_to_string_of_an_expression(m):
    assert str(minimum(affine(np.eye(2), m.x))) == "min(affine(2 rows in x[0], x[1]))"


def test_component_data_class_of_a_constraint(m):
    assert type(m.floor[0]) is AffineRow, "members still work, but are written out at once"


def test_members_without_a_class_of_their_own(m, monkeypatch):
    monkeypatch.setattr(AffineConstraint, "_ComponentDataClass", ConstraintData)
    assert str(m.floor[0].body) == "x[0]"
    m.floor[1].set_value(m.x[1] >= 4)
    assert solve(m).problem.upper_bound == close_to(3 * 1 + 5 * 4)


def test_smap_of_legacy_results(m):
    results, solution, symbols = SolverResults(), Solution(), pyo.SymbolMap()
    symbols.addSymbol(m.x[1], "no name of the model")
    solution.variable["no name of the model"] = {"Value": 7}
    results.solution.insert(solution)
    pyomo_private.attach_symbols(results, symbols)
    m.solutions.load_from(results)
    assert m.x[1].value == 7


def test_entry_of_a_stored_solution():
    entries = pyomo_private.ModelSolution()._entry
    assert {"variable", "constraint"} <= set(entries), "storing still works, but is slower"


@pytest.mark.parametrize("private", [True, False])
def test_storing_a_solution(m, private, monkeypatch):
    if not private:
        monkeypatch.setattr(pyomo_private, "ModelSolution", object)
    variables = {id(m.x[1]): (m.x[1], {"Value": 2, "Rc": 0.5})}
    constraints = {id(m.floor[0]): (m.floor[0], {"Dual": 3})}
    for _ in range(2):
        pyomo_private.store_solution(m.solutions, SolutionStatus.optimal, 0, variables, constraints)
    m.solutions.store_to(results := SolverResults())
    (solution,) = (results.solution(k) for k in range(len(results.solution)))
    assert solution.status == SolutionStatus.optimal
    assert (solution.variable["x[1]"]["Rc"], solution.constraint["floor[0]"]["Dual"]) == (0.5, 3)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_other_module_reads_or_imports_a_private_name():
    paths = [p for p in (ROOT / "pyomo_ulo").rglob("*.py") if p.name != "pyomo_private.py"]
    found = [(path.name, node) for path in paths for node in ast.walk(ast.parse(path.read_bytes()))]
    nodes = [node for _, node in found]
    private = [(f, n) for f, n in found if isinstance(n, ast.Attribute) and is_private(n.attr)]
    ours = {node.attr for _, node in private if isinstance(node.ctx, ast.Store)}
    ours |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    ours |= {node.id for node in nodes if isinstance(node, ast.Name)}
    assert {(file, node.attr) for file, node in private if node.attr not in ours} == set()
    imports = [n for n in nodes if isinstance(n, ast.ImportFrom) and n.module.startswith("pyomo.")]
    assert [a.name for node in imports for a in node.names if is_private(a.name)] == []


def test_args_of_a_complementarity(m):
    first, second = m.x[0] >= 0, m.x[1] >= 0
    m.apart = Complementarity(expr=complements(first, second))
    assert list(map(id, pyomo_private.complemented(m.apart))) == [id(first), id(second)]


def test_apply_operation_of_a_node(m):
    assert pyomo_private.apply_operation(m.x[0] ** m.x[1], [2, 3]) == 8
    assert hasattr(m.x[0] ** 2, "_apply_operation"), "evaluation still works, but is slower"


def test_ctypes_of_a_block(m):
    assert set(pyomo_private.component_types(m)) == m.collect_ctypes(descend_into=False)
    assert hasattr(m, "_ctypes"), "reading still works, but is slower"
