"""``results.ulo``, and the records in it. Every value is in the model's own sense."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import InitVar, dataclass, field
from typing import Any

from pyomo_ulo.solver.display import as_html, as_text

#: A summary shows this many entries of a ranking or a conflict.
_SUMMARY_LINES = 10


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

    def _rows(self) -> list[list[Any]]:
        return [list(record.values()) for record in self.records()]


class Conflict(list[Any]):
    """Constraints, and variables for their bounds, that are proven to be infeasible together."""

    #: Whether it is also proven that they are feasible without any one of them.
    irreducible = False

    def __str__(self) -> str:
        return as_text(self._rows()) if self else "  (no conflict)"

    def __repr__(self) -> str:
        return f"[{', '.join(map(str, self))}]"

    def __reduce__(self) -> tuple[Any, ...]:
        return Conflict, (list(map(str, self)),), vars(self)

    def _repr_html_(self) -> str:
        return as_html(self._rows(), caption="" if self else "No conflict is known.")

    def _rows(self) -> list[tuple[str, str]]:
        return [(str(member), _statement(member)) for member in self]


def _statement(member: Any) -> str:
    if isinstance(member, str):  # from a pickle
        return ""
    if member.is_variable_type():
        lower, upper = member.bounds
        sides = [] if lower is None else [f"{lower:.9g}"]
        sides += [member.name] if upper is None else [member.name, f"{upper:.9g}"]
        return " <= ".join(sides) + (", integer" if member.is_integer() else "")
    return " ".join(str(getattr(member, "expr", member.ctype.__name__)).split())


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

    def __str__(self) -> str:
        parts = [self.message, as_text(self._summary())]
        for name, listed in self._lists():
            parts += [f"{name}:", str(listed)]
        return "\n".join(parts)

    def _repr_html_(self) -> str:
        parts = [as_html(self._summary(), caption=self.message)]
        for name, listed in self._lists():
            parts += [as_html([], caption=f"{name}:"), listed._repr_html_()]
        return "".join(parts)

    def _summary(self) -> list[tuple[str, Any]]:
        rows: list[tuple[str, Any]] = [] if self.piece is None else [("piece", self.piece)]
        if self.history:
            last = self.history[-1]
            rows += [("lower bound", last.lower_bound), ("upper bound", last.upper_bound)]
        solves = self.upper_solves + self.lower_solves
        return [*rows, ("method", self.method), ("iterations", self.iterations), ("solves", solves)]

    def _lists(self) -> list[tuple[str, Ranking | Conflict]]:
        """Return the heading and the first entries of each list that says more than the rest."""
        lists: list[tuple[str, Ranking | Conflict]] = []
        for name, listed, fewest in (("Ranking", self.ranking, 2), ("Conflict", self.conflict, 1)):
            if len(listed) > _SUMMARY_LINES:
                name += f" (the first {_SUMMARY_LINES} of {len(listed)})"
            if len(listed) >= fewest:
                lists.append((name, type(listed)(listed[:_SUMMARY_LINES])))
        return lists

    def __getstate__(self) -> dict[str, Any]:
        """Pickle constraints by name: as objects they would drag the whole model along."""
        return vars(self) | {"working_constraints": list(map(str, self.working_constraints))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the newer fields."""
        vars(self).update(vars(Details()) | state)
