"""Random models of all atoms, against brute force. ``python tests/random_atoms.py COUNT FIRST``.

Every boundary is one of x, y, x + y and x - y at a whole number. So the infimum is the limit of the
values beside a point with half-integer coordinates, and a fine star around each of those finds it.
"""

import itertools
import math
import operator
import sys
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import RangedExpression, SumExpression
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from support import check_bounds, close_to, fingerprint, solve, status

from pyomo_ulo import maximum, minimum

WAYS = ["auto", "mixed_integer", "pieces", "ranking", "to_gdp"]
_STAR = 2.0**-26 * np.array(list(itertools.product(range(-2, 3), repeat=2)))
_HALVES = np.array(list(itertools.product(np.arange(-2, 3.5, 0.5), repeat=2)))
_PLANE = (_HALVES[:, None] + _STAR).reshape(-1, 2)
_PLANE = _PLANE[((_PLANE >= -2) & (_PLANE <= 3)).all(1)]
_OTHERS = np.array(list(itertools.product([0, 1], [0, 1], [0, 1], range(3), [0, 1]))).T[..., None]

ARRAYS = SimpleNamespace(
    x=_PLANE[None, :, 0], y=_PLANE[None, :, 1], b=_OTHERS[:3], n=_OTHERS[3], on=_OTHERS[4] > 0,
    ceil=np.ceil, floor=np.floor, choose=np.where, least=np.minimum, most=np.maximum,
    both=operator.and_, either=operator.or_, no=operator.invert,
    count=lambda *truths: sum(1 * truth for truth in truths),
    between=lambda low, e, high: (low <= e) & (e < high),
)  # fmt: skip


class Formulas:
    """Draws the same formulas over Pyomo's variables and over arrays."""

    def __init__(self, seed, f):
        self.rng, self.f = np.random.default_rng(seed), f

    def pick(self, *forms):
        return forms[self.rng.integers(len(forms))]

    def number(self, low=-2, high=3):
        return int(self.rng.integers(low, high + 1))

    def line(self, first=0, stop=8):
        x, y = self.f.x, self.f.y
        return self.pick(*[x, y, x, y, -x, -y, x + y, x - y][first:stop]) + self.number()

    def binary(self):
        return self.f.b[self.number(0, 2)]

    def few(self, depth):
        """A whole number."""
        f, deeper = self.f, depth - 1
        plain = self.binary, lambda: 1 - self.binary(), lambda: f.n, lambda: f.b[0] - 2 * f.b[1]
        forms = (
            lambda: f.ceil(self.unit(deeper) / 2),
            lambda: f.floor(self.unit(deeper) / self.pick(1, 2)),
            lambda: f.count(self.condition(deeper), self.condition(deeper)),
            lambda: f.choose(self.condition(deeper), self.number(), self.number()),
            lambda: self.binary() * self.few(0),
        )
        return self.pick(*(forms if depth > 0 else plain))()

    def unit(self, depth):
        """An expression whose pieces are all lines."""
        f, deeper = self.f, depth - 1
        if depth <= 0:
            return self.line()
        return self.pick(
            lambda: f.choose(self.condition(deeper), self.unit(deeper), self.unit(deeper)),
            lambda: f.choose((e := self.line()) >= 0, e, self.pick(0, -e)),
            lambda: self.binary() * self.unit(deeper),
            lambda: self.unit(deeper) + self.few(deeper),
            lambda: self.few(depth),
            lambda: abs(self.unit(deeper)),
            lambda: self.pick(f.least, f.most)(self.unit(deeper), self.few(deeper)),
        )()

    def relation(self, depth):
        compare = self.pick(operator.le, operator.lt, operator.ge, operator.gt, operator.eq)
        return compare(self.unit(depth), self.number(-1, 2))

    def condition(self, depth):
        f = self.f
        return self.pick(
            *[lambda: self.relation(depth)] * 4,
            lambda: f.on,
            lambda: f.between(-1, self.line(), self.number(0, 2)),
            lambda: self.pick(f.both, f.either)(self.relation(depth), self.condition(depth - 1)),
            lambda: f.no(self.relation(depth)),
        )()

    def objective(self):
        terms = [self.number(-3, 3) * self.unit(self.number(0, 2)) for _ in range(2)]
        return sum(terms) + self.few(self.number(0, 1)) * self.line() + self.f.x / 4

    def demands(self):
        """Yield kinds of constraints with their expressions."""
        for _ in range(self.number(0, 3)):
            yield self.pick(
                lambda: ("at most", self.unit(self.number(0, 2)) - self.number(0, 2)),
                lambda: ("zero", self.unit(1) - self.number(0, 1)),
                lambda: ("zero", self.line() * self.line()),
                lambda: ("at most", self.line(0, 6) * self.line(6, 8)),
                lambda: ("logic", self.f.either(self.condition(1), self.condition(0))),
                lambda: ("complements", self.unit(self.number(0, 1)), self.line()),
                lambda: ("box", self.line(), self.line()),
                lambda: ("disjunction", self.unit(1), self.unit(1)),
                lambda: ("zero", sum(self.f.b[k] for k in range(3)) - 1),
            )()


def infima(seed):
    """Return the infimum with each of two members of a minimum added to the objective."""
    formulas = Formulas(seed, ARRAYS)
    values, holds = formulas.objective(), []
    for kind, a, *rest in formulas.demands():
        b = rest[0] if rest else 0
        holds.append(
            {
                "at most": lambda a, b: a <= 0,
                "zero": lambda a, b: a == 0,
                "logic": lambda a, b: a,
                "complements": lambda a, b: np.minimum(a, b) == 0,
                "box": lambda a, b: a == np.clip(a - b, 0, 2),
                "disjunction": lambda a, b: (a <= 0) | (b >= 1),
            }[kind](a, b)
        )
    values = np.where(reduce(operator.and_, holds, True), values, np.inf)
    return [float((values + member).min()) for member in (ARRAYS.y, 1 - ARRAYS.y)]


def model(seed):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-2, 3)), pyo.Var(bounds=(-2, 3))
    m.b, m.n = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(domain=pyo.Integers, bounds=(0, 2))
    m.on = pyo.BooleanVar()
    f = SimpleNamespace(
        x=m.x, y=m.y, b=m.b, n=m.n, on=m.on, ceil=pyo.ceil, floor=pyo.floor, choose=pyo.Expr_if,
        least=minimum, most=maximum, both=pyo.land, either=pyo.lor, no=pyo.lnot, count=pyo.count_if,
        between=lambda low, e, high: RangedExpression((low, e, high), (False, True)),
    )  # fmt: skip
    formulas = Formulas(seed, f)
    m.objective = pyo.Objective(expr=SumExpression([minimum(m.y, 1 - m.y), formulas.objective()]))
    for k, (kind, a, *rest) in enumerate(formulas.demands()):
        make = {
            "at most": lambda a: pyo.Constraint(expr=a <= 0),
            "zero": lambda a: pyo.Constraint(expr=a == 0),
            "logic": lambda a: pyo.LogicalConstraint(expr=a),
            "complements": lambda a, b: Complementarity(expr=complements(a >= 0, b >= 0)),
            "box": lambda a, b: Complementarity(expr=complements(pyo.inequality(0, a, 2), b)),
            "disjunction": lambda a, b: Disjunction(expr=[[a <= 0], [b >= 1]]),
        }[kind]
        m.add_component(f"demand_{k}", make(a, *rest))
    return m


def check(seed, way):
    minima, m = infima(seed), model(seed)
    optimum = min(minima)
    if way == "to_gdp":
        pyo.TransformationFactory("ulo.to_gdp").apply_to(m, margin=2e-3)
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
        results = pyo.SolverFactory("highs").solve(m, load_solutions=False)
        assert status(results) == ("optimal" if optimum < math.inf else "infeasible")
        assert optimum == math.inf or results.problem.upper_bound == close_to(optimum, 0.05)
        return
    options = {"best": "all"} if way == "ranking" else {"method": way}
    before, results = fingerprint(m), solve(m, time_limit=60, threads=1, **options)
    assert fingerprint(m) == before
    expected = "optimal" if optimum < math.inf else "infeasible"
    assert status(results) == expected, results.solver.termination_message
    check_bounds([optimum], SimpleNamespace(problem=results.problem, ulo=_history(results)))
    if optimum < math.inf:
        assert pyo.value(m.objective) == close_to(optimum, 1e-5)
        assert pyo.value(m.objective) == close_to(results.problem.upper_bound)
    if way == "ranking":
        labels = [entry.piece for entry in results.ulo.ranking]
        assert len(set(labels)) == len(labels)
        for member, least in enumerate(minima):
            values = [
                e.value
                for e in results.ulo.ranking
                if np.ravel(e.piece)[0] in (member, str(member))
            ]
            assert min(values, default=math.inf) == close_to(least, 1e-5)


def _history(results):
    return SimpleNamespace(history=results.ulo.history, piece_bounds={})


if __name__ == "__main__":
    count, first = map(int, sys.argv[1:3])
    for seed in range(first, first + count):
        way = sys.argv[3] if len(sys.argv) > 3 else WAYS[seed % len(WAYS)]
        try:
            check(seed, way)
        except Exception as error:
            print(seed, way, type(error).__name__, str(error)[:200].replace("\n", " "), flush=True)
