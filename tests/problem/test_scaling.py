"""Units are found from the data, and scaling by them loses nothing."""

import numpy as np
import pyomo.environ as pyo
import pytest
from restated import draw

from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.answer import Answer, Status
from pyomo_ulo.problem.core import Core
from pyomo_ulo.problem.scaling import Scaling
from pyomo_ulo.reading.compiling.compiler import compile_structure
from pyomo_ulo.reading.expressions.shapes import Shapes
from pyomo_ulo.reading.recognising.recogniser import recognise


def compiled(model):
    shapes = Shapes()
    structure = recognise(model, lazy=None, max_pieces=99, shapes=shapes, budget=Budget())
    return compile_structure(structure, shapes, Budget())


def units_of(model):
    found = compiled(model)
    sizes = found.problem.rows.units.size.tolist()
    return dict(zip((variable.name for variable in found.variables), sizes, strict=True))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", ["LP", "QP", "SOCP", "MILP", "nonconvex"])
def test_scaling_is_exact_and_has_an_inverse(family, seed):
    problem = compiled(draw(family, seed).writer.model).problem
    core, piece, rows = Core.of(problem), problem.piece(0), np.arange(problem.lazy_count)
    point = core.basic.column_units.sample
    for scaling in (Scaling.of(core), Scaling.around(core, piece, 1000 * point)):
        scaled, of_piece = scaling.scaled_core(), scaling.of_piece(piece)
        inner = point / of_piece.columns
        assert np.all(of_piece.columns[core.bounds[2]] == 1)
        blocks = zip(core.blocks(piece, rows), scaled.blocks(piece, rows), strict=True)
        for (before, after), factors in zip(blocks, scaling.factors(rows), strict=True):
            assert np.all(np.frexp(np.append(factors, of_piece.columns))[0] == 0.5)
            assert np.array_equal(after.excess(inner), factors * before.excess(point))
        back = of_piece.restored(Answer(Status.SOLVED, of_piece.scaled_piece(inner), inner), rows)
        assert (back.bound, back.point.tolist()) == (piece(point), point.tolist())


def linear(units):
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x = pyo.Var(range(len(units)))
    x = np.array(list(m.x.values())) / np.array(units)
    m.rows = pyo.Constraint(range(20), rule=lambda m, k: rng.normal(size=len(x)) @ x <= 1 + k / 9)
    m.objective = pyo.Objective(expr=x.sum())
    return m


def test_ordinary_units_stay():
    assert set(units_of(linear([1, 3, 0.5, 2])).values()) == {1}


@pytest.mark.parametrize("units", [[1e6] * 3, [1e-6] * 3, [1e-4, 1, 1e7], [1e9, 1e-9, 1e-9]])
def test_other_units_are_found(units):
    found = units_of(linear(units))
    assert all(2**-8 < found[f"x[{k}]"] / unit < 2**8 for k, unit in enumerate(units))


def test_a_column_of_tiny_coefficients_is_no_noise():
    m = pyo.ConcreteModel()
    m.x, m.t = pyo.Var(bounds=(0, 8e-5)), pyo.Var(bounds=(0, 1e9))
    m.z = pyo.Var(domain=pyo.Binary)
    m.rows = pyo.Constraint([1, 2], rule=lambda m, k: m.t >= k * 2e13 * m.x + 1e8 * m.z / k)
    m.objective = pyo.Objective(expr=m.t)
    assert units_of(m)["t"] > 1e5


def test_dust_in_a_bound_sets_no_neighbours_unit():
    m = pyo.ConcreteModel()
    m.dust, m.t = pyo.Var(bounds=(-1e-14, 1e-14)), pyo.Var()
    m.z = pyo.Var(domain=pyo.Binary)
    m.row, m.objective = pyo.Constraint(expr=m.t >= m.dust + 3 * m.z), pyo.Objective(expr=m.t)
    assert units_of(m)["t"] == 1
