"""``results.ulo``, and the records in it. Every value is in the model's own sense."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import InitVar, dataclass, field
from typing import Any

from pyomo_ulo.solver.display import as_html, as_text, of_labels
from pyomo_ulo.solver.naming import Group, grouped

#: A summary shows this many lines of the choices, of a ranking and of a conflict.
_SUMMARY_LINES = 10
#: By itself a conflict prints this many.
_CONFLICT_LINES = 60


@dataclass(frozen=True)
class Progress:
    """The bounds at one moment. A bound that is not yet known is infinite."""

    #: Seconds since ``solve`` was called.
    time: float
    lower_bound: float
    upper_bound: float
    iteration: int

    @property
    def gap(self) -> float:
        return 0.0 if self.upper_bound == self.lower_bound else self.upper_bound - self.lower_bound


@dataclass
class RankedPiece:
    """An entry of ``results.ulo.ranking``."""

    #: 1 for the best.
    rank: int
    piece: Hashable
    #: The piece's value at its own point.
    value: float
    #: The piece cannot do better than this.
    bound: float
    #: Whether the value is the piece's optimum, and no piece further down or unlisted is better.
    proven: bool
    #: No field, so that pandas and ``dataclasses.asdict`` do not copy the model.
    loader: InitVar[Callable[[], Any] | None] = None

    def __post_init__(self, loader: Callable[[], Any] | None) -> None:
        self._loader = loader

    def load(self) -> None:
        """Set the model's variables to this piece's point."""
        if self._loader is None:
            raise ValueError(
                "These results were pickled or copied, and so have neither the model nor the "
                "points. Call load() before that, and store the model."
            )
        self._loader().load_solution()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loader": None}


class Ranking(list[RankedPiece]):
    """The best pieces, best first. ``pandas.DataFrame`` takes it as it is."""

    _HEADINGS = "rank", "piece", "value", "bound", "proven"

    def records(self) -> list[dict[str, Any]]:
        return [{name: getattr(entry, name) for name in self._HEADINGS} for entry in self]

    def __str__(self) -> str:
        return as_text(self._rows(), self._HEADINGS) if self else "  (no piece)"

    def _repr_html_(self) -> str:
        return as_html(self._rows(), self._HEADINGS, "" if self else "No piece is ranked.")

    def _rows(self, most: int | None = None) -> list[list[Any]]:
        return [[getattr(entry, name) for name in self._HEADINGS] for entry in self[:most]]


class Conflict(list[Any]):
    """Constraints, and variables for their bounds, that are proven to be infeasible together."""

    #: Whether it is also proven that they are feasible without any one of them.
    irreducible = False

    def __str__(self) -> str:
        return as_text(self._rows(_CONFLICT_LINES)) if self else "  (no conflict)"

    def __repr__(self) -> str:
        return f"[{', '.join(map(str, self))}]"

    def __reduce__(self) -> tuple[Any, ...]:
        return Conflict, (list(map(str, self)),), vars(self)

    def _repr_html_(self) -> str:
        return as_html(self._rows(_CONFLICT_LINES), caption="" if self else "No conflict is known.")

    def _rows(self, most: int) -> list[tuple[str, str]]:
        """A group of members takes one line, with the statement of its first."""
        pickled = bool(self) and isinstance(self[0], str)
        groups = [Group([name]) for name in self] if pickled else grouped(self, most)
        rows = []
        for group in groups[:most]:
            first, *others = group.members
            more = f", and {len(others)} more" if others else ""
            rows.append((str(group), _statement(first) + more))
        left = sum(len(group.members) for group in groups[most:])
        return [*rows, (f"and {left} more", "")] if left else rows


def _statement(member: Any) -> str:
    if isinstance(member, str):  # from a pickle
        return ""
    if member.is_variable_type():
        lower, upper = member.bounds
        sides = [] if lower is None else [f"{lower:.9g}"]
        sides += [member.name] if upper is None else [member.name, f"{upper:.9g}"]
        return " <= ".join(sides) + (", integer" if member.is_integer() else "")
    return " ".join(str(getattr(member, "expr", member.ctype.__name__)).split())


def choice_rows(choices: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [(name, of_labels(choices[name])) for name in list(choices)[:_SUMMARY_LINES]]
    left = len(choices) - len(rows)
    return [*rows, (f"and {left} more", "")] if left else rows


@dataclass
class Details:
    """What ``results.ulo`` holds."""

    #: The label of the winning piece.
    piece: Hashable = None
    iterations: int = 0
    upper_solves: int = 0
    lower_solves: int = 0
    visited: list[Hashable] = field(default_factory=list, repr=False)
    working_constraints: list[Any] = field(default_factory=list, repr=False)
    piece_bounds: dict[Hashable, float] = field(default_factory=dict, repr=False)
    locally_optimal: bool = False
    history: list[Progress] = field(default_factory=list, repr=False)
    #: 1 if the model minimises, -1 if it maximises.
    sense: int = 1
    #: Why the run ended, in a sentence.
    message: str = ""
    #: The route that the solve took.
    method: str = "pieces"
    #: The option of that name.
    cutoff: float | None = None
    ranking: Ranking = field(default_factory=Ranking, repr=False)
    conflict: Conflict = field(default_factory=Conflict, repr=False)
    #: How many constraints the function ``separate`` gave.
    generated: int = 0
    #: The entries of ``piece`` by the name of the component that holds each choice.
    choices: dict[str, Any] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        tables = (f"{title}\n{as_text(rows, headings)}" for title, rows, headings in self._tables())
        return "\n".join(tables)

    def _repr_html_(self) -> str:
        return "".join(as_html(rows, headings, title) for title, rows, headings in self._tables())

    def _tables(self) -> Iterator[tuple[str, Sequence[Any], Sequence[str]]]:
        """Yield the title, the rows and the headings of each table of the summary."""
        rows: list[tuple[str, Any]] = []
        if self.piece is not None and not self.choices:  # from a pickle of an earlier release
            rows.append(("piece", self.piece))
        for last in self.history[-1:]:
            bounds = ("lower bound", last.lower_bound), ("upper bound", last.upper_bound)
            rows += bounds if any(math.isfinite(bound) for _, bound in bounds) else ()
        rows += [("method", self.method), ("iterations", self.iterations)]
        rows.append(("solves", self.upper_solves + self.lower_solves))
        rows += [("generated constraints", self.generated)] if self.generated else []
        yield self.message, rows, ()
        if self.choices:
            yield "Choices:", choice_rows(self.choices), ()
        if (count := len(self.ranking)) > 1:
            share = f" (the first {_SUMMARY_LINES} of {count})" if count > _SUMMARY_LINES else ""
            yield f"Ranking{share}:", self.ranking._rows(_SUMMARY_LINES), Ranking._HEADINGS
        if self.conflict:
            yield "Conflict:", self.conflict._rows(_SUMMARY_LINES), ()

    def __getstate__(self) -> dict[str, Any]:
        """Pickle constraints by name: as objects they would drag the whole model along."""
        return vars(self) | {"working_constraints": list(map(str, self.working_constraints))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the newer fields."""
        vars(self).update(vars(Details()) | state)
