"""The text that ``tee`` and ``pyomo ulo inspect`` show."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

from pyomo_ulo.modeling.chosen import outermost_choices
from pyomo_ulo.reading.compiling.compiler import Compiled
from pyomo_ulo.reading.compiling.sources import by_component
from pyomo_ulo.reading.structure import Choice, Row, counted
from pyomo_ulo.solver.naming import by_family
from pyomo_ulo.solver.results import Progress

#: After so many lines, seconds between those on which only the proven bound moves.
_FIRST_LINES, _QUIET = 10, 0.5
#: How many components a line names.
_NAMED = 8
_WIDTHS = 10, 12, 17, 17, 9, 9


def describe(compiled: Compiled, method: str = "") -> list[tuple[str, str]]:
    """Return what was recognised, as headings and their text."""
    structure, problem = compiled.structure, compiled.problem
    if (objective := structure.objective) is None:
        aim = "none (feasibility only)"
    else:
        aim = f"{'minimise' if structure.sense > 0 else 'maximise'} '{objective.name}'"
    choices, kind = "none", problem.kind
    if (pieces := problem.piece_count) > 1:
        origins = _families((holder, 1) for holder in holders(structure.root.choices))
        choices = f"{origins}: {counted(pieces)} pieces"
        if method != "mixed_integer":
            kind += " in each piece"
        elif not problem.is_integer:
            kind = "MI" + kind
    integers = int(problem.integer[compiled.user_columns].sum())
    variables = f"{len(compiled.user_columns)}" + (
        f", of which {integers} integer" * bool(integers)
    )
    constraints = [
        *_constraints("lazy", problem.lazy_count, structure.lazy),
        *_constraints("always loaded", len(problem.basic), structure.basic),
        *([f"{len(problem.own)} inside choices"] if len(problem.own) else []),
    ]
    return [
        ("objective", aim),
        ("choices", choices),
        ("variables", variables),
        *zip_longest(["constraints"], constraints or ["none"], fillvalue=""),
        ("class", kind),
    ]


def holders(choices: list[Choice]) -> list[Any]:
    """Return the nearest component around each choice: an Expression, or else its source."""
    sources = {id(choice.source): choice.source for choice in choices if choice.node is not None}
    around = {id(n): holder for each in sources.values() for n, holder in outermost_choices(each)}
    return [around.get(id(choice.node), choice.source) for choice in choices]


def _constraints(role: str, count: int, written: list[Row]) -> list[str]:
    """Return a line for constraints of which some were ``written``; none if there are none."""
    listed = [_families(by_component(written))] if written else []
    if derived := count - sum(row.count for row in written):
        listed.append(f"derived ({derived})")
    return [f"{count} {role}: {', '.join(listed)}"] if count else []


def _families(components: Iterable[tuple[Any, int]]) -> str:
    """Name components, each given with a count; those of an indexed block as one."""
    given = list(components)
    shown = [
        f"{name} ({sum(given[place][1] for place in places)})"
        for name, places in by_family(component for component, _ in given).items()
    ]
    more = [f"and {len(shown) - _NAMED} more"] if len(shown) > _NAMED else []
    return ", ".join(shown[:_NAMED] + more)


def _gap(record: Progress, incumbent: float) -> str:
    """Return what ``rel_gap`` is compared with. Beyond 100% its size tells nothing."""
    if math.isinf(record.lower_bound) or math.isinf(record.upper_bound):
        return "-"
    share = record.gap / max(1.0, abs(incumbent))
    return f"{share:.2%}" if share <= 1 else ">100%"


class Log:
    """Writes to the ``tee`` streams, and keeps a copy for ``results.solver_log``."""

    def __init__(self, streams: list[Any]) -> None:
        self._copy = io.StringIO()
        self._streams = [*streams, self._copy]
        self._lines = 0
        self._shown: Progress | None = None
        self._open: int | None = None

    @property
    def text(self) -> str:
        return self._copy.getvalue()

    def write(self, text: str) -> None:
        for stream in self._streams:
            stream.write(text + "\n")
            stream.flush()

    def progress(
        self, record: Progress, sense: int, open_pieces: int | None, *, last: bool = False
    ) -> None:
        """``open_pieces`` is None in a run that does not bound the pieces one by one."""
        incumbent = record.upper_bound if sense > 0 else record.lower_bound
        shown = self._shown
        if shown is None:
            counter = None if open_pieces is None else "open pieces"
            self.write("")
            self._columns("iteration", counter, "lower bound", "upper bound", "gap", "time")
        else:
            improved = incumbent != (shown.upper_bound if sense > 0 else shown.lower_bound)
            due = last or self._lines < _FIRST_LINES or record.time >= shown.time + _QUIET
            if (record, open_pieces) == (shown, self._open) or not (improved or due):
                return
        bounds = f"{record.lower_bound:.9g}", f"{record.upper_bound:.9g}"
        gap = _gap(record, incumbent)
        self._columns(record.iteration, open_pieces, *bounds, gap, f"{record.time:.2f}s")
        self._shown, self._open, self._lines = record, open_pieces, self._lines + 1

    def _columns(self, *cells: object) -> None:
        widths = zip(cells, _WIDTHS, strict=True)
        self.write(" ".join(f"{cell:>{width}}" for cell, width in widths if cell is not None))
