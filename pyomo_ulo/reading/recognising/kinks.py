"""Take the atoms out of expressions.

One that is convex or concave is a *kink*. Times its factor, a kink is either a minimum of its
branches, which becomes a choice; or convex, which becomes rows. Any other atom states itself.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from pyomo.common.numeric_types import native_types

from pyomo_ulo.atoms.atom import Atom, Term
from pyomo_ulo.atoms.extremum import Extremum, Unlabelled
from pyomo_ulo.budget import Budget
from pyomo_ulo.errors import StructureError
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.expressions.domains import restricts_others
from pyomo_ulo.reading.expressions.numbers import finite
from pyomo_ulo.reading.expressions.shapes import ATOM, CONSTANT, OPTIONAL, UNKNOWN
from pyomo_ulo.reading.in_bulk.bulk import BulkReader
from pyomo_ulo.reading.recognising.flattener import AtomFlattener
from pyomo_ulo.reading.structure import Choice, Definition, Epigraph, Part, Row

#: A row's only kink is replaced by one row a branch up to this many branches. Thousands of
#: rows like ``abs(residual) <= t`` then need no variable each.
_INLINE_BRANCHES = 4
#: A row with one concave kink is copied for each branch, up to this many further terms in all.
_MOST_COPIED_TERMS = 200_000


@dataclass(slots=True)
class Kink:
    """A multiple of a convex or concave atom."""

    factor: Any
    atom: Any
    #: The sign of the factor's current value.
    sign: int
    #: Whether a choice of its branches is part of a piece's label.
    is_labelled: bool = True

    @property
    def node(self) -> Any:
        return self.atom.node

    @property
    def is_norm(self) -> bool:
        return not isinstance(self.atom, Extremum)

    @property
    def is_convex(self) -> bool:
        return bool(self.sign == self.atom.curvature)

    @property
    def key(self) -> tuple[int, int, bool]:
        return id(self.node), self.sign, self.is_labelled or self.is_convex

    def branches(self, factor: Any = None) -> list[Term]:
        factor = self.factor if factor is None else factor
        return [(sign * factor, member) for sign, member in self.atom.branches()]

    def choice(self, source: Any, **marks: bool) -> Choice:
        """Return a choice of its branches, with no options yet."""
        labels, node = list(self.atom.labels()), self.node if self.is_labelled else None
        return Choice(source, labels, [], node=node, is_labelled=self.is_labelled, **marks)


class KinkRemover:
    """Splits the expressions of one model, so that they share their epigraphs.

    Nested kinks go through a queue and not through recursion, since they may be thousands
    deep; the results are complete after ``finish``.
    """

    def __init__(
        self,
        flattener: AtomFlattener,
        existing: dict[tuple[int, int], Any],
        budget: Budget,
        bulk: BulkReader | None,
    ) -> None:
        """Without ``bulk``, every member gets a row or a part of its own."""
        self._bulk = bulk
        self._flattener = flattener
        self._shapes = flattener.shapes
        self._new_variable = flattener.new_variable
        self._existing = existing
        self._budget = budget
        self._epigraphs: dict[Hashable, Epigraph] = {}
        self._choices: dict[tuple[int, Hashable], tuple[Choice, Any]] = {}
        self._inlined: dict[int, Any] = {}
        self._foreseen: Counter[Hashable] = Counter()
        self._queue: deque[tuple[Callable[..., None], tuple[Any, ...]]] = deque()

    def finish(self) -> list[Epigraph]:
        while self._queue:
            self._budget.check()
            step, args = self._queue.popleft()
            step(*args)
        return list(self._epigraphs.values())

    def separate(self, terms: list[Term], source: Any) -> tuple[list[Term], list[Kink]]:
        """Return the smooth terms and the kinks of a sum; a repeated kink comes once."""
        shapes, plain = self._shapes, list[Term]()
        if not any(shapes.has_atoms(expr) for _, expr in terms):
            return list(terms), []
        found: dict[int, Term] = {}
        while terms:
            opened, terms = shapes.opened(terms, ATOM), []
            for factor, node in opened:
                shape = shapes.of(node)
                if shape & ATOM and (atom := shapes.atom(node)) and atom.curvature:
                    found[id(node)] = found.get(id(node), (0,))[0] + factor, atom
                elif shape & UNKNOWN and not shape & ATOM:
                    terms.append((factor, self._flattener.lifted(node, source)))
                elif shape & (ATOM | OPTIONAL):
                    for term in shapes.opened([(factor, node)], ATOM | OPTIONAL):
                        stated = self._stated(*term, source)
                        plain += [term] if stated is None else []
                        terms += stated or []
                else:
                    plain.append((factor, node))
        kinks = [self._kink(factor, atom, source, plain) for factor, atom in found.values()]
        return plain, [kink for kink in kinks if kink is not None]

    def _stated(self, factor: Any, node: Any, source: Any) -> list[Term] | None:
        """Return the terms in the place of an atom that states itself, or None."""
        if (atom := self._shapes.atom(node)) is None or self._shapes.is_constant(node):
            return None
        self._budget.check()
        if not (weight := finite(factor, source)):
            return self._flattener.weightless(node, source)
        stand_in = self._flattener.state(atom, 1 if weight > 0 else -1, source)
        return None if stand_in is None else [(factor, stand_in)]

    def _kink(self, factor: Any, atom: Atom, source: Any, plain: list[Term]) -> Kink | None:
        """Return a kink, or add to the smooth terms what takes its place."""
        if not (node := atom.node).nargs():
            raise StructureError(
                f"'{source.name}' has an empty minimum or maximum; it needs at least one member."
            )
        if not (weight := finite(factor, source)):
            plain += self._flattener.weightless(node, source)
            return None
        is_labelled = not (isinstance(source, Definition) or isinstance(node, Unlabelled))
        kink = Kink(factor, atom, 1 if weight > 0 else -1, is_labelled)
        if is_labelled or not (self._flattener.listed and self._is_choice(kink)):
            return kink
        plain.append((factor, self._flattener.state(atom, kink.sign, source)))
        return None

    def fill(self, part: Part, terms: list[Term], *, is_root: bool = False) -> None:
        """Add terms of the objective to a part."""
        plain, kinks = self.separate(terms, part.source)
        part.terms += plain
        # A minimum of constants is a constant, but if it is the only one it names the winner.
        if not is_root or any(self._is_choice(kink) for kink in kinks):
            kinks = self._without_constants(kinks, part.terms)
        chosen = False
        for kink in kinks:
            self._budget.check()
            constant = self._shapes.degree(kink.node) == CONSTANT
            if self._is_choice(kink) or (constant and not kink.is_convex and not chosen):
                part.choices.append(self._choice(kink, part.source))
                chosen = True
            elif kink.is_convex and not constant:
                part.terms.append(self._epigraph(kink, part, part.source))
            else:
                part.terms.append((kink.factor, kink.node))

    def constrain(self, row: Row, user: Part | Epigraph, rows: list[Row]) -> None:
        """Append to ``rows`` the equivalent of a row with an upper bound, or give its user a
        choice that is."""
        plain, kinks = self._varying(row)
        concave = self.choices_among(kinks)
        if len(concave) == 1 and isinstance(user, Part) and self._may_split(concave[0], plain):
            plain += [(kink.factor, kink.node) for kink in kinks if kink is not concave[0]]
            choice = concave[0].choice(row.source, splits_row=True)
            for branch in concave[0].branches():
                choice.options.append(part := Part(row.source))
                each = row.restated([*plain, branch])
                self._queue.append((self.constrain, (each, part, part.rows)))
            user.choices.append(choice)
            return
        if len(kinks) == 1 and not concave:
            kink = kinks[0]
            if kink.is_norm and all(self._shapes.degree(expr) < 2 for _, expr in plain):
                rows.append(row.restated(plain, (kink.factor, kink.node)))
                return
            if self._inline(kink):
                for branch in kink.branches():
                    each = row.restated([*plain, branch])
                    each.nesting += (len(self._inlined),)
                    self._queue.append((self.constrain, (each, user, rows)))
                return
        self._substitute(row, plain, kinks, user, rows)

    def constrain_later(self, row: Row, user: Part, rows: list[Row]) -> None:
        self._queue.append((self.constrain, (row, user, rows)))

    def foresee(self, kinks: list[Kink]) -> None:
        """Note the concave kinks of a row to come: one that rows share is chosen only once."""
        self._foreseen.update(kink.key for kink in kinks)

    def choices_among(self, kinks: list[Kink]) -> list[Kink]:
        return [kink for kink in kinks if self._is_choice(kink)]

    def _is_choice(self, kink: Kink) -> bool:
        # A norm on the concave side is left as it is, for a global nonlinear subsolver.
        return not (kink.is_convex or kink.is_norm or self._shapes.degree(kink.node) == CONSTANT)

    def _without_constants(self, kinks: list[Kink], terms: list[Term]) -> list[Kink]:
        varying = []
        for kink in kinks:
            if self._shapes.degree(kink.node) == CONSTANT:
                terms.append((kink.factor, kink.node))
            else:
                varying.append(kink)
        return varying

    def _inline(self, kink: Kink) -> bool:
        # Only on first sight: a kink that many rows share gets one epigraph.
        if kink.is_norm or len(kink.atom.labels()) > _INLINE_BRANCHES:
            return False
        if id(kink.node) in self._inlined:
            return False
        self._inlined[id(kink.node)] = kink.node
        return True

    def _choice(self, kink: Kink, source: Any) -> Choice:
        factor = kink.factor
        key = id(kink.node), factor if factor.__class__ in native_types else ("id", id(factor))
        if key not in self._choices:
            choice = kink.choice(source, in_objective=True)
            batches = self._batches(kink)
            choice.options += [Part(source, [(factor, batch)]) for batch in batches]
            for branch in [] if batches else kink.branches():
                named = getattr(branch[1], "is_named_expression_type", bool)()
                part = Part(branch[1] if named else source)
                choice.options.append(part)
                if self._is_smooth(branch):
                    part.terms.append(branch)
                else:
                    self._queue.append((self.fill, (part, [branch])))
            self._choices[key] = choice, factor
        return self._choices[key][0]

    def _epigraph(self, kink: Kink, user: Part | Epigraph, source: Any, side: int = 0) -> Term:
        if (key := kink.key)[:2] in self._existing:
            return kink.sign * kink.factor, self._existing[key[:2]]
        if key not in self._epigraphs:
            epigraph = self._epigraphs[key] = Epigraph(kink.node, kink.sign, self._new_variable())
            if not kink.is_convex:
                epigraph.choice = kink.choice(source)
            batches = [(kink.sign, b) for b in self._batches(kink)] if kink.is_convex else []
            for branch in [(1, kink.node)] if kink.is_norm else batches or kink.branches(kink.sign):
                row = Row([branch, (-1, epigraph.variable)], None, 0, source, 0, side=side)
                if kink.is_convex and self._is_smooth(branch):
                    epigraph.rows.append(row)
                elif epigraph.choice is None:
                    self._queue.append((self.constrain, (row, epigraph, epigraph.rows)))
                else:
                    epigraph.choice.options.append(part := Part(source))
                    self._queue.append((self._one_row, (row, part)))
        self._epigraphs[key].users[user] = None
        return kink.sign * kink.factor, self._epigraphs[key].variable

    def _is_smooth(self, branch: Term) -> bool:
        return not self._shapes.has_atoms(branch[1])

    def _batches(self, kink: Kink) -> list[Batch]:
        """Return all members as batches, or nothing if they must be taken one by one."""
        if self._bulk is None:
            return []
        batch = None if kink.is_norm else kink.atom.batch
        return self._bulk.members(kink.node.args) if batch is None else [batch]

    def _one_row(self, row: Row, part: Part) -> None:
        self._substitute(row, *self._varying(row), part, part.rows)

    def _substitute(
        self, row: Row, plain: list[Term], kinks: list[Kink], user: Part | Epigraph, rows: list[Row]
    ) -> None:
        for kink in kinks:
            if isinstance(user, Part) and restricts_others(kink.node, row.source, self._shapes):
                plain.append(self._in_place(kink, row.source, user, rows))
            else:
                plain.append(self._epigraph(kink, user, row.source, row.side))
        rows.append(row.restated(plain))

    def _in_place(self, kink: Kink, source: Any, user: Part, rows: list[Row]) -> Term:
        """Return a variable that lies above the kink only in the pieces that hold its row."""
        variable, choice = self._new_variable(), kink.choice(source)
        user.choices += [] if kink.is_convex else [choice]
        for branch in kink.branches(kink.sign):
            row = Row([branch, (-1, variable)], None, 0, source, 0)
            if kink.is_convex:
                self.constrain_later(row, user, rows)
            else:
                choice.options.append(part := Part(source))
                self.constrain_later(row, part, part.rows)
        return kink.sign * kink.factor, variable

    def _varying(self, row: Row) -> tuple[list[Term], list[Kink]]:
        """Return the terms of a row that stay as they are, and the kinks that must go."""
        plain, kinks = self.separate(row.terms, row.source)
        kinks = self._without_constants(kinks, plain)
        plain += [(k.factor, k.node) for k in kinks if k.is_norm and not k.is_convex]
        return plain, [kink for kink in kinks if kink.is_convex or not kink.is_norm]

    def _may_split(self, kink: Kink, plain: list[Term]) -> bool:
        """Whether each option gets a copy of the row, which saves a variable."""
        key = kink.key
        once = self._foreseen[key] <= 1 and key not in self._epigraphs
        self._foreseen[key] = 2
        copied = sum(getattr(expr, "nargs", int)() for _, expr in plain)
        return once and copied * len(kink.atom.labels()) <= _MOST_COPIED_TERMS
