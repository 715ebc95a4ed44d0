"""Hold all our random models to three properties: python tests/properties.py NAME [COUNT [FIRST]]

  fixing    Fixing any variables at the solution keeps the optimum.
  options   So does any pair of options.
  cents     So do data that are sums and differences of two-decimal numbers.

A seed decides the model and what is done to it. The optimum to keep is known by construction for
the restated models, and otherwise that of a plain solve, which the other fuzzers hold to brute
force. It prints each seed that is wrong or unsolved, and a tally now and then.
"""

import logging
import math
import sys
from collections import Counter
from importlib.util import find_spec
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import restated
from pyomo.gdp import Disjunct
from random_sums import RandomSum
from support import Linear, status
from trees import Trees

from pyomo_ulo import StructureError

KINDS = ["linear", "tree", "sum", "tree", *restated.FAMILIES]
PROOFS = {math.inf: "infeasible", -math.inf: "unbounded"}
#: Relative to the optimum or to 1, in the units in which the model was drawn.
TOLERANCE = 1e-5


class Subject:
    """A random model. Its ``optimum`` is for minimising, and None until it is known."""

    def __init__(self, seed):
        self.kind, self.rng = KINDS[seed % len(KINDS)], np.random.default_rng([seed, 2])
        self.optimum, self.unit = None, 1.0
        if self.kind == "linear":
            self.model = Linear.random(seed, integer=self.rng.random() < 0.2).model()
        elif self.kind == "tree":
            self.model = Trees(seed).model()
        elif self.kind == "sum":
            self.model = RandomSum(seed, most_pieces=12).model
        else:
            case = restated.draw(self.kind, seed)
            self.model, self.unit = case.writer.model, max(1.0, case.writer.cost)
            self.optimum = float(case.optimum * case.writer.cost)
        self.sense, self.solver = int(self.model.objective.sense), pyo.SolverFactory("ulo")

    def solve(self, **options):
        return self.solver.solve(self.model, **{"threads": 1, "time_limit": 60} | options)

    def bounds(self, record):
        return sorted([self.sense * record.lower_bound, self.sense * record.upper_bound])

    def learn(self):
        """Solve it plainly. Return whether that is conclusive."""
        results = self.solve()
        if self.optimum is not None:
            self.judge(results)
        if status(results) not in ("optimal", *PROOFS.values()):
            return False
        if self.optimum is None:
            self.optimum = self.bounds(results.problem)[1]
        return True

    def slack(self):
        return TOLERANCE * max(self.unit, abs(self.optimum)) if math.isfinite(self.optimum) else 0

    def judge(self, results, *, also=(), gap=0.0):
        """Return the status, or "unsolved". ``also`` are further statuses that were asked for."""
        ending, optimum, slack = status(results), self.optimum, self.slack()
        message = f"{ending} for {optimum}: {results.solver.termination_message}"
        assert "misread" not in message, message
        for record in [*results.ulo.history, results.problem]:
            lower, upper = self.bounds(record)
            assert lower - slack <= optimum <= upper + slack, f"[{lower}, {upper}], {message}"
        if ending in also:
            return ending
        if ending in ("feasible", "error", "maxTimeLimit"):
            return "unsolved"
        assert ending == PROOFS.get(optimum, "optimal"), message
        if ending == "optimal":
            value = self.sense * pyo.value(self.model.objective)
            assert abs(value - optimum) <= slack + gap * max(1, abs(value)), f"{value}, {message}"
        return ending

    def each(self, ctype):
        return list(self.model.component_data_objects(ctype, descend_into=(pyo.Block, Disjunct)))


def fixing(seed):
    subject = Subject(seed)
    if not subject.learn() or math.isinf(subject.optimum):
        return "no solution"
    share = subject.rng.choice([0.3, 0.7, 1])
    for variable in subject.each(pyo.Var):
        if variable.value is not None and subject.rng.random() < share:
            variable.fix()
    if subject.rng.random() < 0.2:
        subject.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return subject.judge(subject.solve(**some_method(subject)))


def some_method(subject):
    has_choices = subject.kind in ("tree", "disjunctive", "kinked")
    return {"method": "mixed_integer"} if has_choices and subject.rng.random() < 0.5 else {}


def menu(subject):
    """Return the options to choose from, each with the statuses that it may bring about."""
    rng, optimum = subject.rng, subject.optimum
    level = optimum if math.isfinite(optimum) else 0.0
    step = 1e-2 * max(subject.unit, abs(level))
    others = ["highs", "clarabel", "scip"] + ["gurobi"] * (find_spec("gurobipy") is not None)
    cut_off = ["minFunctionValue"] * (optimum == math.inf)
    return [
        ({"warmstart": True}, []),
        ({"conflict": True}, []),
        ({"dual": True}, []),
        ({"best": 3}, []),
        ({"cutoff": subject.sense * (level + step)}, cut_off),
        ({"cutoff": subject.sense * (level - step)}, ["minFunctionValue"] * (optimum > -math.inf)),
        ({"iteration_limit": int(rng.integers(1, 3))}, ["maxIterations"]),
        ({"callback": lambda record: record.gap < math.inf}, ["userInterrupt"]),
        ({"rel_gap": 0.05}, []),
        ({"lazy": []}, []),
        ({"threads": 2}, []),
        ({"algorithm": str(rng.choice(["classic", "ram", "enumerate"]))}, []),
        ({"method": "pieces"}, []),
        ({"method": "mixed_integer"}, []),
        ({"method": "boxes"}, []),
        ({"subsolver": str(rng.choice(others))}, []),
    ]


def options(seed):
    subject = Subject(seed)
    if subject.optimum is None and not subject.learn():
        return "no solution"
    choices = menu(subject)
    pair = [choices[k] for k in subject.rng.choice(len(choices), 2, replace=False)]
    given, also = pair[0][0] | pair[1][0], pair[0][1] + pair[1][1]
    if given.pop("dual", False):
        subject.model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    try:
        for _ in range(1 + ("warmstart" in given)):
            results = subject.solve(**given)
            ending = subject.judge(results, also=also, gap=given.get("rel_gap", 0))
    except StructureError:
        if not given.keys() & {"method", "subsolver"}:
            raise
        return "refused"
    except AssertionError as error:
        raise AssertionError(f"{given}: {error}") from None
    if "cutoff" in given and ending in ("optimal", "minFunctionValue"):
        beaten = subject.optimum < subject.sense * given["cutoff"]
        assert beaten == (ending == "optimal"), f"{given}: {ending} for {subject.optimum}"
    return ending


def cents(seed):
    with mock.patch.object(restated, "RESTATED", 0):  # such data are in ordinary units
        subject = Subject(seed)
    if not subject.learn():
        return "no solution"
    m, rng = subject.model, subject.rng
    digits = rng.integers(2, 8)
    solved = math.isfinite(subject.optimum)
    m.booked, m.tight = pyo.VarList(), pyo.ConstraintList()

    def balance():
        """Return a total and, negated, the three amounts that use it up to the cent."""
        amounts = rng.integers(1, 10 ** (digits + 2), 3)
        return [int(amounts.sum()) / 100, *(-amounts / 100).tolist()]

    def rounded(number):
        return None if number is None else number + math.fsum(balance())

    def booked():
        variables = [m.booked.add() for _ in range(4)]
        for variable, amount in zip(variables, balance(), strict=True):
            variable.fix(amount)
        return sum(variables)

    variables = [v for v in subject.each(pyo.Var) if v.parent_block() is m]
    m.left = pyo.Var(range(2), bounds=lambda *_: (0, rng.choice([rounded(0), 1e5])))
    m.tight.add(m.left[0] + m.left[1] <= rounded(0))
    for constraint in subject.each(pyo.Constraint):
        if constraint.parent_component() is not m.tight and constraint.body is not None:
            lower, body, upper = constraint.lb, constraint.body, constraint.ub
            if not hasattr(body, "polynomial_degree"):
                continue
            if body.polynomial_degree() in (0, 1):
                body = body + rng.choice([lambda: 0, booked, lambda: m.left[0]])()
            equation = lower == upper  # Pyomo refuses a range whose ends cross
            constraint.set_value(
                body == rounded(upper) if equation else (rounded(lower), body, rounded(upper))
            )
    for variable in variables:
        lower, upper = variable.bounds
        if solved and variable.value is not None and (draw := rng.random()) < 0.4:
            at = variable.value  # narrowed to the solution, by its bounds or by a constraint
            if draw < 0.15:
                lower = upper = at
            else:
                m.tight.add(variable <= rounded(at) if draw < 0.3 else variable >= rounded(at))
        variable.bounds = rounded(lower), rounded(upper)
    return subject.judge(subject.solve(**some_method(subject)))


PROPERTIES = {"fixing": fixing, "options": options, "cents": cents}


def main(name, count=5000, first=0):
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    tally, first, last = Counter(), int(first), int(first) + int(count) - 1
    for seed in range(first, last + 1):
        try:
            ending, complaint = PROPERTIES[name](seed), ""
        except Exception as error:
            ending, complaint = "WRONG", f"{type(error).__name__}: {error}"
        tally[ending] += 1
        if ending in ("WRONG", "unsolved"):
            print(f"{name} {seed}, {KINDS[seed % len(KINDS)]}: {ending} {complaint}", flush=True)
        if (seed + 1) % 500 == 0 or seed == last:
            print(f"{name}, seeds {first} to {seed}: {dict(tally)}", flush=True)
    return tally["WRONG"] > 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
