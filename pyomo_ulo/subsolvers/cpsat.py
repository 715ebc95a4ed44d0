"""OR-Tools' CP-SAT. Unlike the other subsolvers it gets a whole model, in whole numbers.

The model is written in the text form of CP-SAT's protocol buffer. That needs only the compiled
module of OR-Tools, whereas its modelling layer imports pandas and takes twice as long to load.
"""

from __future__ import annotations

import math
import queue
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Indices
from pyomo_ulo.budget import Budget
from pyomo_ulo.subsolvers.subsolver import SubsolverRefusal

#: No sum of terms may reach this, as CP-SAT counts in 64 bits.
LARGEST = 2**61
#: Seconds between two looks at the budget.
_POLL = 0.02
_MODULE = "ortools.sat.python.cp_model_helper"


def is_installed() -> bool:
    return find_spec("ortools") is not None


@cache
def load_error() -> str | None:
    """Load OR-Tools; return why that fails, if it does."""
    try:
        module = import_module(_MODULE)
        module.CpModelProto().parse_text_format("")  # before 9.15 the module has no such class
    except Exception as error:  # a broken installation can raise anything
        return f"{type(error).__name__}: {error}"
    return None


class CpModel:
    """Variables are numbered. A literal is a variable from 0 to 1, or ``~variable``."""

    def __init__(self) -> None:
        self._variables: list[str] = []
        self._constraints: list[str] = []
        self._objective = self._hint = ""

    def __str__(self) -> str:
        constraints = (f"constraints{{{each}}}" for each in self._constraints)
        return "\n".join([*self._variables, *constraints, self._objective, self._hint])

    def variable(self, lower: int, upper: int) -> int:
        self._variables.append(f"variables{{domain:[{lower},{upper}]}}")
        return len(self._variables) - 1

    def linear(
        self, variables: list[int], slopes: list[int], lower: int, upper: int, when: Iterable[int]
    ) -> None:
        """Add a constraint that holds if all literals of ``when`` do."""
        self._constraints.append(
            f"enforcement_literal:{list(when)} "
            f"linear{{vars:{variables} coeffs:{slopes} domain:[{lower},{upper}]}}"
        )

    def exactly_one(self, literals: list[int]) -> None:
        self._constraints.append(f"exactly_one{{literals:{literals}}}")

    def interval(self, start: tuple[int, int], end: tuple[int, int], sizes: tuple[int, int]) -> int:
        """Each end is a variable and an offset; ``sizes`` are the least and the most."""
        size = f"offset:{sizes[0]}"
        if start[0] != end[0]:
            length, shift = self.variable(*sizes), start[1] - end[1]
            self.linear([end[0], start[0], length], [1, -1, -1], shift, shift, ())
            size = f"vars:{length} coeffs:1"
        first, last = (f"vars:{column} coeffs:1 offset:{offset}" for column, offset in (start, end))
        self._constraints.append(f"interval{{start{{{first}}} end{{{last}}} size{{{size}}}}}")
        return len(self._constraints) - 1

    def no_overlap(self, along: list[int], across: list[int] | None = None) -> None:
        """Keep intervals apart, or rectangles if their second intervals are given."""
        self._constraints.append(
            f"no_overlap{{intervals:{along}}}"
            if across is None
            else f"no_overlap_2d{{x_intervals:{along} y_intervals:{across}}}"
        )

    def minimise(self, variables: list[int], slopes: list[int], most: int) -> None:
        self._objective = (
            f"objective{{vars:{variables} coeffs:{slopes} domain:[{-LARGEST},{most}]}}"
        )

    def hint(self, values: Mapping[int, int]) -> None:
        self._hint = f"solution_hint{{vars:{list(values)} values:{list(values.values())}}}"


@dataclass(frozen=True)
class Update:
    """What CP-SAT has learnt since the last update."""

    #: No solution is better. It is infinite if there is none.
    bound: float = -math.inf
    values: Indices | None = None
    #: Whether a limit in the user's options ended the search.
    gave_up: bool = False

    def then(self, later: Update) -> Update:
        """Of updates that have piled up, only the best bound and the last solution matter."""
        values = self.values if later.values is None else later.values
        return Update(max(self.bound, later.bound), values, later.gave_up)


def parameters(options: Mapping[str, Any]) -> Any:
    """Return CP-SAT's parameters, or refuse an option that it does not know."""
    found = import_module(_MODULE).SatParameters()
    for name, value in options.items():
        try:
            if isinstance(value, (list, tuple)):
                getattr(found, name).extend(value)
            elif isinstance(value, str) and hasattr(old := getattr(found, name), "name"):
                setattr(found, name, getattr(type(old), value))  # a member of an enumeration
            else:
                setattr(found, name, value)
        except (AttributeError, TypeError):
            raise SubsolverRefusal(
                f"Subsolver 'cpsat' does not take the option {name}={value!r}."
            ) from None
    found.catch_sigint_signal = False  # Ctrl-C belongs to the budget
    return found


def updates(model: CpModel, settings: Any, budget: Budget) -> Generator[Update, None, None]:
    """Solve in a thread of its own, and yield the news to the calling one.

    So no code of the user's runs in one of CP-SAT's threads. Closing the generator ends the search.
    """
    module = import_module(_MODULE)
    proto, solver = module.CpModelProto(), module.SolveWrapper()
    proto.parse_text_format(str(model))
    news: queue.SimpleQueue[Update] = queue.SimpleQueue()

    class Listener(module.SolutionCallback):  # type: ignore[name-defined]
        """Passes on each solution."""

        def OnSolutionCallback(self) -> None:
            news.put(Update(values=_values(self.Response())))

    listener = Listener()
    solver.set_parameters(settings)
    solver.add_solution_callback(listener)
    solver.add_best_bound_callback(lambda bound: news.put(Update(bound)))
    with ThreadPoolExecutor(1, "ulo-cpsat") as pool:
        solved, known = pool.submit(solver.solve, proto), Update()
        solved.add_done_callback(lambda _: news.put(Update()))  # ends the wait for news
        try:
            while not (solved.done() and news.empty()):
                if budget.exhausted():
                    solver.stop_search()
                with suppress(queue.Empty):
                    known = known.then(news.get(timeout=_POLL))
                    if news.empty() and not solved.done():
                        yield known
                        known = Update(known.bound)
            yield known.then(_last_update(solved.result()))
        finally:
            while not solved.done():
                solver.stop_search()
                wait([solved], _POLL)


def _last_update(response: Any) -> Update:
    status = response.status.name
    if status == "MODEL_INVALID":
        raise SubsolverRefusal(f"Subsolver 'cpsat' refused the solve: {response.solution_info}")
    if status in ("OPTIMAL", "FEASIBLE"):
        bound = response.best_objective_bound
        return Update(bound, _values(response), gave_up=bound < response.objective_value)
    # Without a solution the response's bound may be a mere default.
    return Update(math.inf) if status == "INFEASIBLE" else Update(gave_up=True)


def _values(response: Any) -> Indices:
    return np.fromiter(response.solution, np.int64)
