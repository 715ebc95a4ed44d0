"""What the recogniser finds: the model as parts, choices and rows, still symbolic.

The objective is always stated as a minimisation. It is a tree: a part is a sum of terms
plus any number of choices, and a choice takes the cheapest of its parts. A piece is one way
of making every choice, so the root part is the term that all pieces share.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from graphlib import TopologicalSorter
from math import log10, prod
from typing import Any

from pyomo_ulo.atoms.atom import Term
from pyomo_ulo.reading.batches import Batch


def total(terms: list[Term]) -> Any:
    """Return the sum of the terms as a Pyomo expression."""
    return sum(factor * expr for factor, expr in terms)


def negated(terms: list[Term]) -> list[Term]:
    return [(-factor, expr) for factor, expr in terms]


def is_batch(terms: list[Term]) -> bool:
    return bool(terms) and terms[0][1].__class__ is Batch


def member_count(terms: list[Term]) -> int:
    return int(terms[0][1].count) if is_batch(terms) else 1


def counted(pieces: int) -> str:
    """Return a number of pieces in words that fit a line."""
    return str(pieces) if pieces < 10**8 else f"about 1e{log10(pieces):.0f}"


class Definition:
    """The source of rows that only define an atom's variables. It passes for the component in
    which the atom was met, but has no dual and is in no conflict."""

    def __init__(self, user: Any) -> None:
        self.user, self.ctype = user, Definition

    def __getattr__(self, name: str) -> Any:
        return getattr(self.user, name)


@dataclass(eq=False, slots=True)
class Row:
    """``lower <= sum(terms) + norm <= upper``, free of atoms.

    If the first term is a ``Batch``, the row stands for one row a member, and its bounds may be
    arrays. The transformations never meet such a row.
    """

    terms: list[Term]
    lower: Any
    upper: Any
    #: The constraint or objective that the row comes from.
    source: Any
    #: How the row's bound moves with its source's bound: 1, -1, or 0 in an epigraph.
    sign: int = 1
    #: A positive multiple of the square root of a sum of squares.
    norm: Term | None = None
    #: k and -k mark what stems from the two sides of the k-th equation with a kink or a square.
    side: int = 0
    #: Numbers the maxima whose members were written into the row, the outermost first.
    nesting: tuple[int, ...] = ()
    #: If it is the closure of a strict inequality: by how much that must be able to hold.
    margin: float = 0.0
    #: For a batch of constraints, each of them; the source is then their component, or the first.
    members: Sequence[Any] | None = None

    @property
    def count(self) -> int:
        return member_count(self.terms)

    def restated(self, terms: list[Term], norm: Term | None = None) -> Row:
        """Return the row with another body, and only its upper bound."""
        marks = self.side, self.nesting, self.margin
        return Row(terms, None, self.upper, self.source, self.sign, norm, *marks)

    def body(self) -> Any:
        return total(self.terms if self.norm is None else [*self.terms, self.norm])


@dataclass(eq=False, slots=True)
class Part:
    """If its only term is a ``Batch``, it stands for one option a member."""

    source: Any
    terms: list[Term] = field(default_factory=list)
    choices: list[Choice] = field(default_factory=list)
    #: Constraints that hold only in the pieces that contain this part.
    rows: list[Row] = field(default_factory=list)
    #: A binary variable that is 1 exactly in the pieces that contain this part.
    indicator: Any = None

    @property
    def count(self) -> int:
        return member_count(self.terms)


@dataclass(eq=False, slots=True)
class Choice:
    """Each piece that contains the part that holds it contains one of its options."""

    source: Any
    labels: list[Hashable]
    options: list[Part]
    #: Whether the options are terms of the objective. Otherwise they differ in their rows.
    in_objective: bool = False
    #: Whether each option is one row, with another member in the place of its minimum or maximum.
    splits_row: bool = False
    #: The minimum, maximum or ``abs`` whose members label the options.
    node: Any = None
    #: The choices of other atoms than the user's minima and maxima are no part of a piece's label.
    is_labelled: bool = True

    def new_option(self) -> Part:
        self.options.append(Part(self.source))
        return self.options[-1]


@dataclass(eq=False, slots=True)
class Epigraph:
    """A variable that stands for ``sign * node``, and lies above it.

    If that is convex, the variable lies above every branch, by its ``rows``. If it is concave,
    it lies above one branch: each option of its ``choice`` has one row.
    """

    node: Any
    sign: int
    variable: Any
    rows: list[Row] = field(default_factory=list)
    #: The parts and epigraphs in which the variable occurs; the root for a constraint.
    users: dict[Part | Epigraph, None] = field(default_factory=dict)
    choice: Choice | None = None
    #: Whether lower models may leave out the rows, if all pieces share them.
    lazy: bool = True


@dataclass(eq=False, slots=True)
class Link:
    """A constraint such as ``variable >= minimum(...)``, whose variable was substituted out."""

    constraint: Any
    variable: Any
    #: By how much the variable exceeds its best value, as an expression.
    surplus: Any
    dual: float


@dataclass(eq=False, slots=True)
class Jump:
    """``left <= right``, or ``left < right``, with no tolerance, wherever a flag is 1."""

    left: Any
    right: Any
    strict: bool
    flag: Any
    #: By how much it must be able to hold, if its row is only its closure.
    margin: float


@dataclass(eq=False)
class Structure:
    """A model as parts, choices and rows, with what is needed for the way back."""

    #: The active objective, or None.
    objective: Any
    #: 1 if the model minimises, -1 if it maximises.
    sense: int
    root: Part
    #: The ``VarList`` that gives new variables.
    variables: Any
    #: Variables that get a shared column although nothing may use them yet.
    kept: list[Any]
    basic: list[Row] = field(default_factory=list)
    lazy: list[Row] = field(default_factory=list)
    epigraphs: list[Epigraph] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    #: The disjuncts of all Disjunctions. One that is chosen is the source of its part.
    disjuncts: list[Any] = field(default_factory=list)
    #: By its id, each Boolean variable of a logical constraint, with its binary variable.
    booleans: dict[int, tuple[Any, Any]] = field(default_factory=dict)
    #: The variables that are not the user's.
    auxiliary: list[Any] = field(default_factory=list)
    #: Constraints that are not stated as they were written.
    rewritten: list[Any] = field(default_factory=list)
    #: Components, each with an atom inside a function and the variable equal to it.
    lifted: list[tuple[Any, Any, Any]] = field(default_factory=list)
    #: Components, each with a variable on whose bounds the way it was read relies.
    premises: list[tuple[Any, Any]] = field(default_factory=list)
    #: By the id of a component, the source of the rows that define its atoms.
    definitions: dict[int, Definition] = field(default_factory=dict)
    #: Variables of ours, each with a node whose value it should have; inner ones first.
    stand_ins: list[tuple[Any, Any]] = field(default_factory=list)
    jumps: list[Jump] = field(default_factory=list)
    #: Whether a product was stated that could have been left to a nonlinear subsolver.
    has_optional_atoms: bool = False
    #: Numbers the equations that are stated as two sides.
    equations: Iterator[int] = field(default_factory=partial(itertools.count, 1))

    def new_variable(self) -> Any:
        self.auxiliary.append(self.variables.add())
        return self.auxiliary[-1]

    def restated(self) -> set[int]:
        """Return the ids of the sources whose rows are not constraints of the model already."""
        lifted = (source for source, _, _ in self.lifted)
        return set(map(id, [*self.rewritten, *lifted, *self.definitions.values()]))

    def definition_of(self, source: Any) -> Definition:
        if isinstance(source, Definition):
            return source
        return self.definitions.setdefault(id(source), Definition(source))

    def place_epigraphs(self) -> tuple[dict[Any, Part], dict[Any, int]]:
        """Give each epigraph to the one part that uses it, else to the root; and say how deep."""
        owner: dict[Any, Part] = {}
        depth: dict[Any, int] = {}
        graph: dict[Any, Any] = {epigraph: epigraph.users for epigraph in self.epigraphs}
        for epigraph in self.epigraphs:
            if epigraph.choice is not None:
                graph.update(dict.fromkeys(epigraph.choice.options, (epigraph,)))
        for item in TopologicalSorter(graph).static_order():
            if isinstance(item, Part):
                owner[item], depth[item] = item, depth[graph[item][0]] if item in graph else 0
            else:
                owners = {owner[user] for user in item.users}
                owner[item] = owners.pop() if len(owners) == 1 else self.root
                depth[item] = 1 + max(depth[user] for user in item.users)
        return owner, depth

    def parts(self) -> list[Part]:
        """Return every part once, the root first."""
        found = {self.root: None}
        queue = [self.root]
        for part in queue:
            for choice in part.choices:
                queue.extend(option for option in choice.options if option not in found)
                found.update(dict.fromkeys(choice.options))
        return queue

    def count_pieces(self) -> int:
        """Count the pieces that differ in their labels, without listing them."""
        graph = {
            part: [option for choice in part.choices for option in choice.options]
            for part in self.parts()
            if part.choices
        }
        count: dict[Part, int] = {}
        for part in TopologicalSorter(graph).static_order():
            labelled = (choice for choice in part.choices if choice.is_labelled)
            sizes = (sum(count[option] for option in choice.options) for choice in labelled)
            count[part] = part.count * prod(sizes)
        return count.get(self.root, 1)

    def pieces(self) -> Iterator[tuple[Hashable, tuple[Part, ...]]]:
        """Yield each piece's label and its parts, the root left out.

        The label is that of the piece's one choice, a tuple for several, and None for none.
        Choices with no label are left out.
        """
        stack: list[tuple[tuple[Hashable, ...], tuple[Part, ...], tuple[Choice, ...]]]
        stack = [((), (), tuple(self.root.choices))]
        while stack:
            labels, parts, pending = stack.pop()
            if not pending:
                yield (labels[0] if len(labels) == 1 else labels or None), parts
                continue
            choice, rest = pending[0], pending[1:]
            if not choice.is_labelled:
                stack.append((labels, parts, rest))
                continue
            options = [part for part in choice.options for _ in range(part.count)]
            for label, part in zip(choice.labels[::-1], options[::-1], strict=True):
                stack.append(((*labels, label), (*parts, part), (*part.choices, *rest)))
