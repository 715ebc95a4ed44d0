"""What an atom tells the reader, and what the reader lets it do.

An *atom* is a function that ulo states by itself with variables, rows and choices. To add one,
subclass ``Atom``, list the node classes in ``kinds``, and write ``state`` and ``range``. It is
then read wherever it stands, and ``ulo.to_gdp`` rewrites it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Protocol, TypeVar

T = TypeVar("T")
#: A factor that no unfixed variable enters, and the expression that it multiplies.
Term = tuple[Any, Any]
Interval = tuple[float, float]
#: A set that holds all the values that an expression takes, or None if they are not few.
Values = frozenset[float] | None

UNBOUNDED = -math.inf, math.inf


class Inspector(Protocol):
    """What an atom may ask about the form of an expression."""

    def is_constant(self, expr: Any) -> bool: ...

    def is_affine(self, expr: Any) -> bool: ...

    def is_linear(self, expr: Any) -> bool:
        """Return whether it is linear apart from atoms that have no curvature."""

    def has_atoms(self, expr: Any) -> bool: ...

    def is_factor(self, expr: Any) -> bool:
        """Return whether it is linear apart from atoms that nonlinear subsolvers know."""

    def radicand(self, node: Any) -> Any:
        """Return the sum of squares of which the node is the square root, or None."""

    def opened(self, terms: list[Term]) -> list[Term]:
        """Return a sum as multiples of constants, and of distinct variables and functions."""

    def coefficients(self, terms: list[Term]) -> tuple[list[Term], float]:
        """Return the same in numbers: the terms that vary, none with weight 0, and the constant."""


class Writer(Protocol):
    """Adds an atom's variables, rows and choices to the model. Rows may hold other atoms."""

    @property
    def shapes(self) -> Inspector: ...

    @property
    def keeps_params(self) -> bool:
        """Whether the rows outlive the Params' current values, as those of a transformation do."""

    def is_summand(self, node: Any) -> bool:
        """Return whether a multiple of the node is a summand of the objective."""

    def range(self, expr: Any) -> Interval:
        """Bound an expression by its variables' stated bounds. Of a ``Batch``, each member."""

    def values(self, expr: Any) -> Values: ...

    def can_switch(self, expr: Any) -> bool:
        """Return whether a row on it may be put under a case: where no presolve follows to find
        an M, only if it has a finite range."""

    def key(self, expr: Any, *, scaled: bool = False) -> Hashable:
        """Return what equal expressions share, or if ``scaled``, their positive multiples."""

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what ``make`` gave when this key was first used in the model."""

    def is_new(self, *key: Hashable) -> bool:
        """Return whether this key is used for the first time in the model."""

    def later(self, step: Callable[[], None]) -> None:
        """Do something once all of the model has been read."""

    def variable(
        self, lower: float = -math.inf, upper: float = math.inf, *, integer: bool = False
    ) -> Any: ...

    def stand_in(
        self, key: Hashable, node: Any, *, integer: bool = False, bounded: bool = False
    ) -> Any:
        """Return the key's variable, whose right value is that of a node or a proposition.

        It is ``bounded`` by the node's range if the rows will not bound it on both sides.
        """

    def affine(self, expr: Any) -> Any:
        """Return an equal expression with variables in the place of the atoms."""

    def named(self, expr: Any) -> Any:
        """Return a variable that equals an expression."""

    def truth(self, proposition: Any, sign: int) -> Any:
        """Return a flag that is at least (1), at most (-1) or exactly (0) a proposition's truth.

        A *flag* is 0, 1, a binary variable, or one less such a variable.
        """

    def at_most(self, left: Any, right: Any) -> None: ...

    def equal(self, left: Any, right: Any) -> None: ...

    def jump(self, left: Any, right: Any, *, strict: bool) -> None:
        """Require ``left < right`` or ``left <= right`` with no tolerance: a value jumps there."""

    def cases(self, flags: int | list[Any]) -> Sequence[Writer]:
        """Return so many writers, of which the rows of at least one hold; or one for each of some
        binaries that add up to 1. The choice has no label."""

    def switch(self, flag: Any) -> Sequence[Writer]:
        """Return the writers whose rows hold where a flag that varies is 1, and where it is 0."""

    def exclusive(self, binaries: list[Any]) -> list[tuple[Writer, list[Any]]]:
        """Return the sets of the binaries of which a constraint lets at most one be 1, each with
        one more if that is needed to add up to 1, and after a writer for what follows from it."""


_BY_KIND: dict[type, list[type[Atom]]] = {}
_ALL: list[type[Atom]] = []


class Atom:
    """One use of a function. Its value is that of ``node``, which Pyomo evaluates."""

    #: The classes of the nodes that may be such an atom.
    kinds: ClassVar[tuple[type, ...]] = ()
    #: 1 or -1 if it is convex or concave and goes into an epigraph; 0 if ``state`` states it.
    curvature: ClassVar[int] = 0
    #: Whether nonlinear subsolvers know it. If not, it gets a variable inside other functions.
    is_known: ClassVar[bool] = False
    #: Whether it is linear between its kinks and jumps, and whether its values are whole numbers.
    is_piecewise_linear: ClassVar[bool] = True
    is_integer: ClassVar[bool] = False
    #: Whether it is stated only if that makes the model convex, and is else left as it is.
    is_optional: ClassVar[bool] = False
    #: Whether a variable that only names it for the objective is substituted out first.
    is_linked: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if vars(cls).get("kinds"):
            _ALL.append(cls)
            _BY_KIND.clear()

    def __init__(self, node: Any) -> None:
        self.node = node

    @classmethod
    def matches(cls, node: Any, shapes: Inspector) -> bool:
        """Return whether a node of one of the ``kinds`` is such an atom."""
        return True

    def range(self, of: Callable[[Any], Interval]) -> Interval | None:
        """Bound the value, given a way to bound the arguments. None leaves it to arithmetic."""
        return None

    def values(self, of: Callable[[Any], Values]) -> Values:
        """Return its values if they are few. Whole numbers need not: they go by their range."""
        return None

    def state(self, sign: int, writer: Writer) -> Any:
        """Return an expression to take the node's place, or None if an optional one stays.

        Whatever values the arguments have, the rows must let the expression equal the node, and
        keep ``sign * expression >= sign * node``. So ``sign`` is 1 where a lower value is better.
        It must be the same function for both signs, as presolve keeps one side of an equation.
        """
        raise NotImplementedError


def atom_of(node: Any, shapes: Inspector, *, optional: bool) -> Atom | None:
    if (candidates := _BY_KIND.get(kind := node.__class__)) is None:
        candidates = _BY_KIND[kind] = [each for each in _ALL if issubclass(kind, each.kinds)]
    for candidate in candidates:
        if (optional or not candidate.is_optional) and candidate.matches(node, shapes):
            return candidate(node)
    return None


def union(sets: Sequence[Values]) -> Values:
    known = [each for each in sets if each is not None]
    return frozenset().union(*known) if len(known) == len(sets) else None
