"""Logical constraints, against their truth tables."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from support import close_to, fingerprint, solve, status

from pyomo_ulo import StructureError


def proposition(rng, flags, depth):
    if not depth:
        return flags[rng.integers(len(flags))]
    a, b, c = (proposition(rng, flags, rng.integers(depth)) for _ in range(3))
    count = int(rng.integers(4))
    forms = [
        lambda: pyo.lnot(a), lambda: pyo.land(a, b), lambda: pyo.lor(a, b, c),
        lambda: pyo.implies(a, b), lambda: pyo.equivalent(a, b), lambda: pyo.xor(a, b),
        lambda: pyo.atleast(count, a, b, c), lambda: pyo.atmost(count, a, b, c),
        lambda: pyo.exactly(count, a, b, c),
    ]  # fmt: skip
    return forms[rng.integers(len(forms))]()


@pytest.mark.parametrize("seed", range(40))
def test_random_propositions(seed):
    rng = np.random.default_rng(seed)
    costs = rng.normal(size=3)
    m = pyo.ConcreteModel()
    m.x, m.free = pyo.Var(range(3)), pyo.BooleanVar()
    m.on = Disjunct(range(3), rule=lambda d, k: setattr(d, "c", pyo.Constraint(expr=m.x[k] == 1)))
    m.off = Disjunct(range(3), rule=lambda d, k: setattr(d, "c", pyo.Constraint(expr=m.x[k] == 0)))
    m.switch = Disjunction(range(3), rule=lambda m, k: [m.on[k], m.off[k]])
    flags = [*(disjunct.indicator_var for disjunct in m.on.values()), m.free]
    m.rule = pyo.LogicalConstraint(range(2), rule=lambda *_: proposition(rng, flags, 3))
    m.objective = pyo.Objective(expr=sum(float(c) * m.x[k] for k, c in enumerate(costs)))

    def holds():
        return all(pyo.value(rule.expr) for rule in m.rule.values())

    optimum = math.inf
    for truths in itertools.product([False, True], repeat=4):
        for flag, truth in zip(flags, truths, strict=True):
            flag.value = truth
        optimum = min(optimum, costs @ truths[:3] if holds() else math.inf)
    before = fingerprint(m)
    results = solve(m, method=["pieces", "mixed_integer"][seed % 2], load_solutions=seed % 3 > 0)
    assert status(results) == ("optimal" if optimum < math.inf else "infeasible")
    if optimum < math.inf:
        if not seed % 3:
            m.solutions.load_from(results)
        assert pyo.value(m.objective) == close_to(optimum)
        assert holds()
    assert fingerprint(m) == before
    assert m.free.get_associated_binary() is None


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(bounds=(0, 10)), pyo.BooleanVar()
    m.y = pyo.Var(domain=pyo.Binary)
    m.objective = pyo.Objective(expr=m.x - m.y, sense=pyo.maximize)
    m.never = pyo.LogicalConstraint(expr=~m.b)
    return m


def test_a_relation_that_must_fail_has_an_open_side(m):
    m.rule = pyo.LogicalConstraint(expr=pyo.implies(m.x >= 3, m.b))
    assert status(solve(m)) == "optimal"
    assert 3 - 1e-6 < m.x.value < 3
    m.rule.set_value(pyo.lor(m.x <= 3, m.b))
    assert (status(solve(m)), m.x.value, m.b.value) == ("optimal", 3, False)


def test_a_fixed_boolean_without_a_value(m):
    m.b.fix()
    with pytest.raises(StructureError, match=r"'b'.*Fix it at True or False"):
        solve(m)
    m.b.fix(False)
    assert status(solve(m)) == "optimal"
    m.b.fix(True)
    assert status(solve(m)) == "infeasible"


def test_a_disjunct_in_no_disjunction_is_freed_as_the_message_says(m):
    m.d = Disjunct()
    m.d.cap = pyo.Constraint(expr=m.x <= 4)
    m.objective.set_value(m.x + 7 * m.d.binary_indicator_var)
    with pytest.raises(StructureError, match=r"Disjunction\(expr=\[d, \[\]\]\)"):
        solve(m)
    m.either = Disjunction(expr=[m.d, []])
    assert solve(m).problem.lower_bound == close_to(11)
    assert m.d.indicator_var.value is True


def test_a_boolean_that_is_tied_to_an_indicator(m):
    m.either = Disjunction(expr=[m.x <= 2, m.x >= 8])
    m.b.associate_binary_var(m.either.disjuncts[1].binary_indicator_var)
    assert (status(solve(m)), m.x.value, m.b.value) == ("optimal", 2, False)


def test_strict_inequalities(m):
    m.rule = pyo.LogicalConstraint(expr=pyo.implies(m.x > 3, m.b))
    assert (status(solve(m)), m.x.value) == ("optimal", 3)
    m.objective.set_value(-m.x)
    m.rule.set_value(pyo.lor(m.x > 3, m.b))
    assert status(solve(m)) == "optimal"
    assert 3 < m.x.value < 3 + 1e-6
    m.rule.set_value(pyo.lor(m.x >= 4, m.b))
    assert (status(solve(m)), m.x.value) == ("optimal", 4)


def test_a_relation_between_constants_is_true_or_false(m):
    m.p = pyo.Param(initialize=0, mutable=True)
    m.rule = pyo.LogicalConstraint(expr=pyo.implies(m.p >= 1, m.b))
    assert status(solve(m)) == "optimal"
    m.p = 1
    assert status(solve(m)) == "infeasible"


@pytest.mark.parametrize(("reward", "on", "optimum"), [(3, [1, 1], 2 - 6), (1, [1, 0], -1)])
def test_used_indicators_without_xor_are_a_choice_each(reward, on, optimum):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9))
    m.either = Disjunction(expr=[[m.x <= 5], [m.x >= 2]], xor=False)
    flags = [disjunct.binary_indicator_var for disjunct in m.either.disjuncts]
    m.objective = pyo.Objective(expr=m.x - reward * sum(flags))
    results = solve(m)
    assert (status(results), results.ulo.piece) == ("optimal", tuple(map(bool, on)))
    assert [m.objective(), *(flag.value for flag in flags)] == close_to([optimum, *on])
