"""Each message that the troubleshooting page quotes is provoked here, and each remedy followed.

The page's own code, which holds the other remedies, runs in ``test_docs``.
"""

import re
import subprocess
import sys
from pathlib import Path

import forked
import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from pyomo.common.errors import ApplicationError
from support import ROOT, close_to, needs, solve, status

from pyomo_ulo import ULO, minimum

PAGE = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
QUOTES = {
    section.splitlines()[0]: [
        " ".join(quote.split())
        for block in re.findall(r"```text\n(.*?)```", section, re.DOTALL)
        for quote in block.split("\n...\n")
    ]
    for section in PAGE.split("\n## ")[1:]
}
TARIFFS = ROOT / "examples" / "tariffs.py"
DATA = TARIFFS.with_suffix(".dat").read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(*arguments):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    return done.stdout + done.stderr


def pyomo(*arguments):
    done = forked.pyomo(*arguments, cwd=Path.cwd())
    return done.stdout + done.stderr


def error_of(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except Exception as error:
        return str(error)
    pytest.fail("Nothing was raised.")


def small():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 4))
    m.cost = pyo.Expression([1, 2], initialize={1: 3 + m.x, 2: 11 - 2 * m.x})
    m.obj = pyo.Objective(expr=minimum(m.cost))
    return m


def check(section, *outputs):
    text = " ".join(" ".join(outputs).split())
    assert QUOTES[section] and [quote for quote in QUOTES[section] if quote not in text] == []


def test_every_section_is_tested():
    with open(__file__, encoding="utf-8") as file:
        source = file.read()
    assert [section for section in QUOTES if f'"{section}"' not in source] == []


def test_no_import():
    script = "import pyomo.environ as p; p.SolverFactory('ulo').solve(p.ConcreteModel())"
    check("Pyomo does not know the solver", python("-c", script))


def test_pythons_min(caplog):
    m = small()
    m.obj.expr = min(m.cost)
    solve(m)
    check("Python's `min` and `max`", caplog.text, error_of(min, m.cost.values()))


@needs("pyscipopt")
def test_other_solvers():
    m = small()
    errors = [error_of(pyo.SolverFactory(name).solve, m) for name in ("highs", "scip_direct")]
    check("Another solver or a file writer fails on `minimum`", error_of(m.write, "m.lp"), *errors)
    assert solve(m, subsolver="scip_direct").problem.upper_bound == close_to(3)


def test_data_files(tmp_path):
    """``reading/test_model_files`` follows the remedies."""
    outputs = []
    for encoding in ("utf-16", "utf-8-sig"):
        (tmp_path / "tariffs.dat").write_text(DATA, encoding=encoding)
        outputs.append(pyomo("solve", "--solver=ulo", TARIFFS, "tariffs.dat"))
    check("A data file is refused", *outputs, pyomo("ulo", "inspect", TARIFFS, "tariffs.dat"))
    check("A data file is missing", pyomo("solve", "--solver=ulo", TARIFFS))


def test_configuration_files(tmp_path):
    (tmp_path / "first.YAML").write_text("solvers:\n- solver name: ulo\n")
    (tmp_path / "second.yaml").write_text("solvers:\n\t- solver name: ulo\n")
    text = f"model:\n  filename: {TARIFFS}\ndata:\n  files: [{TARIFFS.with_suffix('.dat')}]\n"
    text += "solvers:\n- solver name: ulo\n"
    (tmp_path / "third.yaml").write_text(text, encoding="utf-16")
    outputs = (pyomo("solve", name) for name in ("first.YAML", "second.yaml", "third.yaml"))
    check("A configuration file is refused", *outputs)
    assert "it is in UTF-16. Save it as UTF-8" in pyomo("ulo", "inspect", "third.yaml")
    (tmp_path / "third.yaml").write_text(text, encoding="utf-8")
    assert "3 pieces" in pyomo("ulo", "inspect", "third.yaml")
    assert "Status: optimal" in pyomo("solve", "third.yaml")


@needs("gurobipy")
def test_options_and_subsolvers():
    m = small()
    m.y = pyo.Var(range(3000), bounds=(0, 1))
    m.wide = pyo.Constraint(expr=sum(m.y.values()) >= m.x)
    assert solve(m, subsolver="auto").problem.upper_bound == close_to(3)
    try:
        solve(m, subsolver="gurobi")
    except ApplicationError as error:
        check("An option or a subsolver is refused", error_of(solve, m, mip_rel_gap=1), str(error))
    else:
        pytest.skip("Gurobi has a full licence here.")


def test_refused_models():
    m = small()
    m.obj.expr = sum(minimum(abs(m.x - k), 1) for k in range(100))
    check("The model is refused", error_of(solve, m, best=4), error_of(solve, kernel.block()))
    assert solve(m, best=1).problem.upper_bound == close_to(99)


def test_no_solution():
    m = small()
    m.far = pyo.Constraint(expr=m.x >= 5)
    check("There is no solution", solve(m).ulo.message, error_of(ULO().solve, m))
    options = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    assert str(ULO().solve(m, conflict=True, **options).ulo.conflict).split()[0] == "far"


def test_no_finite_m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    terms = (minimum(abs(m.x[0] + k * m.x[1] - k % 3), 1) for k in range(20))
    m.obj = pyo.Objective(expr=sum(terms))
    check("It is slow", solve(m, method="mixed_integer", time_limit=1).ulo.message)
    for x in m.x.values():
        x.bounds = -9, 9
    assert status(solve(m, method="mixed_integer", rel_gap=0.9)) == "optimal"
