"""The one door through which atoms are stated, and what the atoms of a model share."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.expr.visitor import replace_expressions

from pyomo_ulo.atoms.atom import Atom, Term, Writer
from pyomo_ulo.errors import StructureError
from pyomo_ulo.reading.expressions.domains import restricts_others
from pyomo_ulo.reading.expressions.ranges import StatedRanges
from pyomo_ulo.reading.expressions.shapes import Shapes, variables_in
from pyomo_ulo.reading.structure import Part, Row, Structure


@dataclass(eq=False)
class AtomFlattener:
    """An atom is stated once for each direction in which it is pushed, by rows that hold in all
    pieces and exclude no point."""

    structure: Structure
    shapes: Shapes
    #: Adds a row with an upper bound, which may hold atoms, to a part and a list of its rows.
    constrain: Callable[[Row, Part, list[Row]], None]
    #: Returns the writer of the root's rows from a source.
    writer: Callable[[Any], Writer]
    #: Whether the pieces are listed on request, so that atoms should add none.
    listed: bool = False
    #: Whether they are ranked, so that atoms must add none.
    ranked: bool = False
    #: In a transformation, by how much a strict inequality must hold. None in a solve.
    margin: float | None = None
    shared: dict[Hashable, Any] = field(default_factory=dict)
    postponed: deque[Callable[[], None]] = field(default_factory=deque)

    def __post_init__(self) -> None:
        self.ranges = StatedRanges(self.shapes)
        # By the id of a node and something else: what stands for it, and the node to keep its id.
        self._stated: dict[tuple[int, int], tuple[Any, Any]] = {}
        self._lifted: dict[tuple[int, int], tuple[Any, Any]] = {}

    @property
    def needs_bounds(self) -> bool:
        """Whether Ms come from the stated bounds alone, since no presolve will derive them."""
        return self.listed or self.margin is not None

    def state(self, atom: Atom, sign: int, source: Any) -> Any:
        """Return what takes an atom's place where ``sign`` times it is pushed down, or None."""
        if (key := (id(atom.node), sign)) not in self._stated:
            if not atom.is_optional:
                self._check_domain(atom.node, source)
            stand_in = atom.state(sign, self.writer(self.structure.definition_of(source)))
            self.structure.has_optional_atoms |= atom.is_optional and stand_in is not None
            self._stated[key] = stand_in, atom.node
        return self._stated[key][0]

    def lifted(self, expr: Any, source: Any) -> Any:
        """Return an expression without the atoms that nonlinear subsolvers do not know."""
        found = self.shapes.unknown_atoms(expr)
        return replace_expressions(expr, {id(a.node): self.equal_to(a, source) for a in found})

    def equal_to(self, atom: Atom, source: Any) -> Any:
        """Return an expression with no such atom in it that always equals one."""
        node = atom.node
        if self.shapes.is_constant(node):
            return node
        if (key := (id(node), id(source))) not in self._lifted:
            self._check_domain(node, source)
            ends = [None if atom.curvature else self.state(atom, s, source) for s in (1, -1)]
            found = ends[0]
            if found is None or not self._same_and_affine(*ends):
                found = self._define(node, source)
            self._lifted[key] = found, node
        return self._lifted[key][0]

    def weightless(self, node: Any, source: Any) -> list[Term]:
        """Return what takes the place of an atom with the weight 0: its variables need values."""
        found = [v for v in variables_in([node]) if not v.fixed]
        if not self.shapes.states_atoms:
            return [(0, node)] if found else []
        return [(0, v if v.is_numeric_type() else self.writer(source).truth(v, 0)) for v in found]

    def rely_on(self, expr: Any, source: Any) -> None:
        """Note that the way a source is read rests on the bounds of an expression's variables."""
        origins, pending, seen = self.ranges.origins, [expr], set()
        for variable in (v for each in pending for v in variables_in([each])):
            if id(variable) not in seen:
                seen.add(id(variable))
                if id(variable) in origins:
                    pending.append(origins[id(variable)])
                elif variable.is_numeric_type() and not variable.is_binary():
                    self.structure.premises.append((source, variable))

    def _same_and_affine(self, first: Any, second: Any) -> bool:
        difference = self.shapes.coefficients([(1, first), (-1, second)])
        return self.shapes.is_affine(first) and difference == ([], 0)

    def _define(self, node: Any, source: Any) -> Any:
        structure, variable = self.structure, self.structure.new_variable()
        equation = next(structure.equations)
        structure.lifted.append((source, node, variable))
        structure.stand_ins.append((variable, node))
        self.ranges.origins[id(variable)] = node
        for sign in (1, -1):
            row = Row([(sign, node), (-sign, variable)], None, 0, source, 0, side=sign * equation)
            self.constrain(row, structure.root, structure.basic)
        return variable

    def _check_domain(self, node: Any, source: Any) -> None:
        if restricts_others(node, source, self.shapes):
            name = {"min": "minimum", "max": "maximum"}.get(node.getname(), node.getname())
            remedy = "Give the argument of that function a variable, with bounds in the domain"
            if name != node.getname():
                remedy = (
                    f"Give it a variable y, state y == {name}(...) beside it, and use y instead"
                )
            raise StructureError(
                f"'{source.name}' need not hold, and uses {name}() of a function that is not "
                f"defined everywhere. {remedy}."
            )
