"""Take the atoms out of expressions.

One that is convex or concave is a *kink*. Times its factor, a kink is either a minimum of its
branches, which becomes a choice; or convex, which becomes rows. Any other atom states itself.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyomo.common.numeric_types import native_types

from pyomo_ulo.atoms.atom import Atom, Term
from pyomo_ulo.atoms.extremum import Extremum, Unlabelled
from pyomo_ulo.budget import Budget
from pyomo_ulo.errors import StructureError
from pyomo_ulo.reading.batches import Batch
from pyomo_ulo.reading.expressions.domains import restricts_others
from pyomo_ulo.reading.expressions.numbers import finite
from pyomo_ulo.reading.expressions.shapes import ATOM, OPTIONAL, UNKNOWN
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

    def branches(self, factor: Any) -> list[Term]:
        return [(sign * factor, member) for sign, member in self.atom.branches()]

    def choice(self, source: Any, **marks: bool) -> Choice:
        """Return a choice of its branches, with no options yet."""
        labels, node = list(self.atom.labels()), self.node if self.is_labelled else None
        return Choice(source, labels, [], node=node, is_labelled=self.is_labelled, **marks)


#: The terms of a sum that are no kinks, and its kinks.
Separated = tuple[list[Term], list[Kink]]
User = Part | Epigraph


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
        self._new_variable = flattener.structure.new_variable
        self._existing = existing
        self._budget = budget
        self._epigraphs: dict[Hashable, Epigraph] = {}
        self._choices: dict[tuple[int, Hashable], tuple[Choice, Any]] = {}
        self._inlined: dict[int, Any] = {}
        self._foreseen: Counter[Hashable] = Counter()
        self._queue: deque[Callable[[], None]] = deque()

    def finish(self) -> list[Epigraph]:
        while self._queue:
            self._budget.check()
            self._queue.popleft()()
        return list(self._epigraphs.values())

    def _separate(self, terms: list[Term], source: Any) -> Separated:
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
        plain, kinks = self._separate(terms, part.source)
        part.terms += plain
        # A minimum of constants is a constant, but if it is the only choice it names the winner.
        may_name = is_root and not any(map(self._is_choice, kinks))
        for kink in kinks:
            self._budget.check()
            constant = self._shapes.is_constant(kink.node)
            if self._is_choice(kink) or (constant and may_name and not kink.is_convex):
                part.choices.append(self._choice(kink, part.source))
                may_name = False
            elif kink.is_convex and not constant:
                part.terms.append(self._epigraph(kink, part, part.source))
            else:
                part.terms.append((kink.factor, kink.node))

    def varying(self, row: Row) -> Separated:
        """Return the terms of a row that stay as they are, and the kinks that must go."""
        plain, kinks = self._separate(row.terms, row.source)
        varying = []
        for kink in kinks:
            if self._shapes.is_constant(kink.node) or (kink.is_norm and not kink.is_convex):
                plain.append((kink.factor, kink.node))
            else:
                varying.append(kink)
        return plain, varying

    def constrain(
        self, row: Row, user: User, rows: list[Row], separated: Separated | None = None
    ) -> None:
        """Append to ``rows`` the equivalent of a row with an upper bound, or give its user a
        choice that is. ``separated`` is what ``varying`` gave for it, if that was asked."""
        plain, kinks = separated or self.varying(row)
        concave = [kink for kink in kinks if not kink.is_convex]
        only = kinks[0] if len(kinks) == 1 and not concave else None
        if len(concave) == 1 and isinstance(user, Part) and self._may_split(concave[0], plain):
            # One variable serves all copies, unless a choice in a member could move in the label.
            flat = not any(self._shapes.has_atoms(x) for kink in kinks for x in kink.node.args)
            for k in (kink for kink in kinks if kink.is_convex):
                plain.append(self._above(k, row, user, rows) if flat else (k.factor, k.node))
            user.choices.append(choice := concave[0].choice(row.source, splits_row=True))
            for branch in concave[0].branches(concave[0].factor):
                self._add(row.restated([*plain, branch]), part := choice.new_option(), part.rows)
        elif only and only.is_norm and all(self._shapes.is_affine(expr) for _, expr in plain):
            rows.append(row.restated(plain, (only.factor, only.node)))
        elif only and self._inline(only):
            for branch in only.branches(only.factor):
                each = row.restated([*plain, branch])
                each.nesting += (len(self._inlined),)
                self._add(each, user, rows)
        else:
            self._substitute(row, user, rows, (plain, kinks))

    def constrain_later(self, row: Row, user: User, rows: list[Row]) -> None:
        self._queue.append(partial(self.constrain, row, user, rows))

    def foresee(self, kinks: list[Kink]) -> None:
        """Note the concave kinks of a row to come: one that rows share is chosen only once."""
        self._foreseen.update(kink.key for kink in kinks)

    def _is_choice(self, kink: Kink) -> bool:
        # A norm on the concave side is left as it is, for a global nonlinear subsolver.
        return not (kink.is_convex or kink.is_norm or self._shapes.is_constant(kink.node))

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
            for branch in [] if batches else kink.branches(factor):
                named = getattr(branch[1], "is_named_expression_type", bool)()
                part = Part(branch[1] if named else source)
                choice.options.append(part)
                if self._shapes.has_atoms(branch[1]):
                    self._queue.append(partial(self.fill, part, [branch]))
                else:
                    part.terms.append(branch)
            self._choices[key] = choice, factor
        return self._choices[key][0]

    def _epigraph(self, kink: Kink, user: User, source: Any, side: int = 0) -> Term:
        if (key := kink.key)[:2] in self._existing:
            return kink.sign * kink.factor, self._existing[key[:2]]
        if key not in self._epigraphs:
            epigraph = self._epigraphs[key] = Epigraph(kink.node, kink.sign, self._new_variable())
            if not kink.is_convex:
                epigraph.choice = kink.choice(source)
            batches = [(kink.sign, b) for b in self._batches(kink)] if kink.is_convex else []
            for branch in [(1, kink.node)] if kink.is_norm else batches or kink.branches(kink.sign):
                row = Row([branch, (-1, epigraph.variable)], None, 0, source, 0, side=side)
                if epigraph.choice is None:
                    self._add(row, epigraph, epigraph.rows)
                else:
                    part = epigraph.choice.new_option()
                    self._queue.append(partial(self._substitute, row, part, part.rows))
        self._epigraphs[key].users[user] = None
        return kink.sign * kink.factor, self._epigraphs[key].variable

    def _add(self, row: Row, user: User, rows: list[Row]) -> None:
        """Add a row with one branch of a kink: now, unless it holds further atoms."""
        if any(self._shapes.has_atoms(expr) for _, expr in row.terms):
            self.constrain_later(row, user, rows)
        else:
            rows.append(row)

    def _batches(self, kink: Kink) -> list[Batch]:
        """Return all members as batches, or nothing if they must be taken one by one."""
        if self._bulk is None:
            return []
        batch = None if kink.is_norm else kink.atom.batch
        return self._bulk.members(kink.node.args) if batch is None else [batch]

    def _substitute(
        self, row: Row, user: User, rows: list[Row], separated: Separated | None = None
    ) -> None:
        """Add a row as one, with a variable in the place of each kink."""
        plain, kinks = separated or self.varying(row)
        plain += [self._above(kink, row, user, rows) for kink in kinks]
        rows.append(row.restated(plain))

    def _above(self, kink: Kink, row: Row, user: User, rows: list[Row]) -> Term:
        """Return a term that lies above a kink of a row: only in the pieces that hold the row, if
        it would otherwise impose its domain on the others."""
        if not (isinstance(user, Part) and restricts_others(kink.node, row.source, self._shapes)):
            return self._epigraph(kink, user, row.source, row.side)
        variable, choice = self._new_variable(), kink.choice(row.source)
        user.choices += [] if kink.is_convex else [choice]
        for branch in kink.branches(kink.sign):
            part = user if kink.is_convex else choice.new_option()
            each = Row([branch, (-1, variable)], None, 0, row.source, 0)
            self._add(each, part, rows if part is user else part.rows)
        return kink.sign * kink.factor, variable

    def _may_split(self, kink: Kink, plain: list[Term]) -> bool:
        """Whether each option gets a copy of the row, which saves a variable."""
        key = kink.key
        once = self._foreseen[key] <= 1 and key not in self._epigraphs
        self._foreseen[key] = 2
        copied = sum(getattr(expr, "nargs", int)() for _, expr in plain)
        return once and copied * len(kink.atom.labels()) <= _MOST_COPIED_TERMS
