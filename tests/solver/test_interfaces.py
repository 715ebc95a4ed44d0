import io
import pickle
import pydoc

import pyomo.environ as pyo
import pytest
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.factory import SolverFactory as ModernFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from support import Linear, close_to, solve, status

from pyomo_ulo import ULO, StructureError, minimum
from pyomo_ulo.solver import pipeline
from pyomo_ulo.solver.options import OPTIONS

DATA = Linear.random(11, tame=True, n=7, m=60, d=4)
OPTIMUM = DATA.piece_minima().min()


def with_attribute():
    solver = pyo.SolverFactory("ulo")
    solver.options.algorithm = "enumerate"
    return solver


def with_item(factory):
    solver = factory("ulo")
    (solver.options if hasattr(solver, "options") else solver.config.solver_options)[
        "algorithm"
    ] = "enumerate"
    return solver


ENUMERATE = {"algorithm": "enumerate"}
ROUTES = [
    (lambda: pyo.SolverFactory("ulo"), ENUMERATE),
    (lambda: pyo.SolverFactory("ulo"), {"options": ENUMERATE}),
    (lambda: pyo.SolverFactory("ulo"), {"options_string": "algorithm=enumerate seed=3"}),
    (lambda: pyo.SolverFactory("ulo", **ENUMERATE), {}),
    (lambda: pyo.SolverFactory("ulo", options=ENUMERATE), {}),
    (lambda: pyo.SolverFactory("ulo", algorithm="ram"), {"options": ENUMERATE}),
    (with_attribute, {}),
    (lambda: with_item(pyo.SolverFactory), {}),
    (lambda: ModernFactory("ulo"), ENUMERATE),
    (lambda: ModernFactory("ulo"), {"solver_options": ENUMERATE}),
    (lambda: ModernFactory("ulo", **ENUMERATE), {}),
    (lambda: with_item(ModernFactory), {}),
]


@pytest.mark.parametrize(("make", "options"), ROUTES)
def test_every_route_of_an_option(make, options):
    details = make().solve(DATA.model(), **options).ulo
    assert (details.visited, details.upper_solves, details.lower_solves) == (list(range(7)), 7, 0)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, ModernFactory])
def test_no_option_leaks_into_the_next_call(factory, capfd):
    solver, keep_going = factory("ulo"), {"raise_exception_on_nonoptimal_result": False}
    solver.solve(
        DATA.model(), tee=True, load_solutions=False, options={"timelimit": 0}, **keep_going
    )
    assert "time limit" in capfd.readouterr().out
    model = DATA.model()
    pyo.assert_optimal_termination(solver.solve(model))
    assert pyo.value(model.objective) == close_to(OPTIMUM)
    assert capfd.readouterr() == ("", "")


def test_a_misspelt_keyword_of_the_factory():
    with pytest.raises(ValueError, match="Did you mean 'rel_gap'"):
        pyo.SolverFactory("ulo", relgap=1).solve(DATA.model())


def test_legacy_results(tmp_path):
    model = DATA.model(pyo.maximize)
    results = solve(model, load_solutions=False, logfile=tmp_path / "log")
    assert model.x[0].value is None
    assert (results.problem.number_of_variables, results.problem.number_of_constraints) == (4, 60)
    assert results.ulo.piece == DATA.piece_minima().argmin()
    model.solutions.load_from(results)
    assert pyo.value(model.objective) == close_to(-OPTIMUM) == results.problem.lower_bound
    results = solve(model)
    assert pickle.loads(pickle.dumps(results)).ulo.piece_bounds == results.ulo.piece_bounds
    model.solutions.store_to(results)
    assert results.solution[0].variable["x[0]"]["Value"] == model.x[0].value
    assert "The optimum is proven" in (tmp_path / "log").read_text()


def test_infeasible_in_both_interfaces():
    model = DATA.model()
    model.impossible = pyo.Constraint(expr=model.x[0] >= 99)
    assert status(solve(model)) == "infeasible"
    with pytest.raises(NoOptimalSolutionError, match="No point satisfies"):
        ULO().solve(model)
    results = ULO().solve(model, raise_exception_on_nonoptimal_result=False, load_solutions=False)
    assert results.termination_condition is TerminationCondition.provenInfeasible
    assert results.solution_status is SolutionStatus.noSolution


def test_log():
    stream = io.StringIO()
    results = ULO().solve(DATA.model(), tee=stream)
    assert stream.getvalue() == results.solver_log
    for text in (
        "7 pieces",
        "limit (60)",
        "variables    4",
        "subsolver    highs",
        "lower bound",
        "0.00%",
    ):
        assert text in results.solver_log
    assert (results.incumbent_objective, results.objective_bound) == close_to((OPTIMUM, OPTIMUM))


def product_of_minima():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(1, 2))
    m.objective = pyo.Objective(expr=minimum(m.x) + minimum(m.x[1], 3 - m.x[2]))
    return m


def with_config(factory, **options):
    solver = factory("ulo")
    solver.config.set_value(options)
    return solver


def with_options(options):
    solver = pyo.SolverFactory("ulo")
    solver.set_options(options)
    return solver


WAYS_TO_GIVE = [
    lambda o: (pyo.SolverFactory("ulo"), o),
    lambda o: (pyo.SolverFactory("ulo"), {"options": o}),
    lambda o: (pyo.SolverFactory("ulo"), {"options_string": f"max_pieces={o['max_pieces']}"}),
    lambda o: (pyo.SolverFactory("ulo", **o), {}),
    lambda o: (pyo.SolverFactory("ulo", options=o), {}),
    lambda o: (with_options(o), {}),
    lambda o: (with_config(pyo.SolverFactory, **o), {}),
    lambda o: (ULO(), o),
    lambda o: (ULO(), {"solver_options": o}),
    lambda o: (ULO(**o), {}),
    lambda o: (ULO(solver_options=o), {}),
    lambda o: (with_config(ModernFactory, **o), {}),
    lambda o: (with_config(ModernFactory, solver_options=o), {}),
]


@pytest.fixture
def given(monkeypatch):
    """The options that count as given, for each solve."""
    seen, real = [], pipeline.solve

    def spy(model, config, *rest, **more):
        seen.append({option.name(): option.value() for option in config.user_values()})
        return real(model, config, *rest, **more)

    monkeypatch.setattr(pipeline, "solve", spy)
    return seen


@pytest.mark.parametrize("way", WAYS_TO_GIVE)
def test_max_pieces_is_known_to_be_given_even_at_its_default(way, given):
    default = ULO.CONFIG.max_pieces
    solver, options = way({"max_pieces": default})
    solver.solve(product_of_minima(), **options)
    solver.solve(product_of_minima())
    solver.solve(product_of_minima(), max_pieces=None)
    ULO().solve(product_of_minima())
    kept = None if options else default
    assert [each.get("max_pieces") for each in given] == [default, kept, None, None]

    solver, options = way({"max_pieces": 3})
    with pytest.raises(StructureError, match="max_pieces=3"):
        solver.solve(product_of_minima(), **options)
    assert solver.solve(product_of_minima(), max_pieces=None).ulo.ranking[0].value == close_to(2)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, ModernFactory])
def test_help_lists_the_options(factory):
    text = " ".join(pydoc.render_doc(factory("ulo").solve, renderer=pydoc.plaintext).split())
    for name, (_, _, meaning) in OPTIONS.items():
        assert f" {name}:" in text and meaning[:25] in text
    raises = factory is ModernFactory
    assert f"raise_exception_on_nonoptimal_result: Bool, default={raises}" in text


def test_names_in_any_case():
    details = solve(DATA.model(), algorithm="ENUMERATE", method="Pieces").ulo
    assert details.visited == list(range(7))
    log = ULO().solve(DATA.model(), subsolver="HiGHS", method="Mixed-Integer").solver_log
    assert "subsolver highs algorithm auto method mixed_integer" in " ".join(log.split())


def test_a_timer_of_ones_own():
    timer = HierarchicalTimer()
    results = [ULO().solve(DATA.model(), timer=timer) for _ in range(2)]
    assert timer.get_num_calls("ulo") == 2 and results[1].timing_info.timer is timer


def test_timing_info_of_legacy_results():
    results = solve(DATA.model())
    assert results.timing_info["wall_time"] == results.solver.wallclock_time > 0
    stored = pickle.loads(pickle.dumps(results)).timing_info
    assert stored.wall_time == results.timing_info.wall_time
    assert stored.timer.get_num_calls("ulo") == 1


def test_pythons_min_gets_a_warning(caplog):
    model = DATA.model()
    solve(model)
    assert caplog.text == ""
    model.fee = pyo.Param(initialize=4, mutable=True)
    model.least = pyo.Expression(expr=min(model.cost))
    for expr, value in ((min(model.cost), 0), (model.fee + model.least, 4)):
        model.objective.expr = expr
        assert "The objective is constant" in solve(model).ulo.message
        assert f"'objective' is the constant {value}," in caplog.text and "minimum()" in caplog.text
    model.objective.expr = minimum(model.cost)
    caplog.clear()
    assert solve(model).ulo.piece is not None and caplog.text == ""
