"""From a ``Structure`` to a ``Problem`` of arrays, and the way back to the model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from typing import Any

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.budget import Budget
from pyomo_ulo.problem.choices import ChoiceTree
from pyomo_ulo.problem.problem import Level, Problem
from pyomo_ulo.problem.residues import forgiven
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.reading.compiling.columns import column_bounds
from pyomo_ulo.reading.compiling.function_builder import FunctionBuilder
from pyomo_ulo.reading.compiling.polynomials import Polynomial, Reader, Squares
from pyomo_ulo.reading.compiling.row_builder import RowBuilder
from pyomo_ulo.reading.compiling.sources import Sources
from pyomo_ulo.reading.expressions.shapes import Shapes
from pyomo_ulo.reading.structure import Choice, Epigraph, Part, Structure, is_batch


@dataclass(eq=False)
class Compiled:
    """A problem, with the model's names for its pieces, columns and rows."""

    structure: Structure
    problem: Problem
    #: The label that each part has in its choice.
    part_labels: list[Hashable]
    #: Each part of the problem. One that stands for a batch is there once a member.
    parts: list[Part]
    #: The variable of each column, and the columns that are the user's own variables.
    variables: list[Any]
    user_columns: list[int]
    #: The source of each row of ``problem.rows``, and the factor from its dual to the source's.
    sources: Sources
    dual_factor: Floats
    #: The components with terms that are not known to be convex.
    nonconvex: list[Any]
    #: Each choice of the problem.
    choices: list[Choice]
    #: The choices whose options are copies of one row, each with one member of a minimum, a
    #: maximum or an ``abs`` in its place.
    kink_choices: Mask
    #: ``Row.nesting`` by row, where it has any.
    nesting: dict[int, tuple[int, ...]]
    #: ``Row.margin`` of the rows that have one, counted from the first row that is not lazy.
    margins: dict[int, float]

    def labelled(self, parts: Indices) -> list[tuple[Choice, Hashable]]:
        """Return the entries of a piece's label, each with its choice."""
        choices = map(self.choices.__getitem__, self.problem.choices.choice_of[parts].tolist())
        entries = zip(choices, map(self.part_labels.__getitem__, parts.tolist()), strict=True)
        return [(choice, label) for choice, label in entries if choice.is_labelled]

    def label(self, parts: Indices) -> Hashable:
        """Return a piece's label: that of its one choice, a tuple for several, None for none."""
        labels = tuple(label for _, label in self.labelled(parts))
        return labels[0] if len(labels) == 1 else labels or None

    @cached_property
    def labels(self) -> list[Hashable]:
        """The labels of all pieces. Asking for them lists the pieces."""
        tree = self.problem.choices
        if all(choice.is_labelled for choice in self.choices):
            if len(tree.held) == 1:
                return self.part_labels[1:]
            if tree.is_flat and len(tree.held) > 1:
                starts = tree.option_starts
                return list(
                    product(*(self.part_labels[starts[c] : starts[c + 1]] for c in tree.held))
                )
        return [self.label(tree.parts_of(piece)) for piece in range(tree.piece_count)]

    def distinct_labels(self, most: int) -> list[Hashable] | None:
        """Return each label once, or None if the choices multiply to more than ``most``."""
        if all(choice.is_labelled for choice in self.choices):
            tree = self.problem.choices
            return self.labels if len(tree.held) <= 1 or tree.piece_count <= most else None
        structure = self.structure
        return list(dict(structure.pieces())) if structure.count_pieces() <= most else None


def compile_structure(structure: Structure, shapes: Shapes, budget: Budget) -> Compiled:
    return _Compiler(structure, Reader(shapes, budget)).run()


class _Compiler:
    """One compilation of a structure."""

    def __init__(self, structure: Structure, reader: Reader) -> None:
        self._structure = structure
        self._reader = reader
        self._objectives = FunctionBuilder(reader)
        self._rows = RowBuilder(reader, structure)

    def run(self) -> Compiled:
        structure, parts = self._structure, self._structure.parts()
        owner, depth = structure.place_epigraphs()
        self._add_objectives(parts)
        spans: dict[Epigraph, range | list[int]] = {}

        def add_epigraphs(epigraphs: list[Epigraph]) -> None:
            for epigraph in epigraphs:
                spans[epigraph] = self._rows.add(epigraph.rows)

        owned: dict[Part, list[Epigraph]] = {part: [] for part in parts}
        for epigraph in structure.epigraphs:
            if epigraph.choice is None:
                owned[owner[epigraph]].append(epigraph)
        shared = owned[structure.root]
        self._rows.add(structure.lazy)
        add_epigraphs([epigraph for epigraph in shared if epigraph.lazy])
        lazy_count = self._rows.count
        add_epigraphs([epigraph for epigraph in shared if not epigraph.lazy])
        own_start = [self._rows.add(structure.basic).stop] * 2
        every_part = parts[:1]
        for part in parts[1:]:
            self._rows.add(part.rows)
            add_epigraphs(owned[part])
            own_start += [self._rows.count] * (count := part.count)
            every_part += [part] * count
        if concave := [(e, e.choice) for e in structure.epigraphs if e.choice is not None]:
            first_row = dict(zip(every_part, own_start, strict=False))
            spans.update((e, [first_row[p] for p in choice.options]) for e, choice in concave)

        builders = self._objectives, self._rows.functions
        for builder in builders:
            builder.flush()
        for variable in structure.kept:
            self._reader.columns.of(variable)
        private = [e.variable for part in parts[1:] for e in owned[part]]
        variables, shared_width, fold = self._reader.columns.order(private)
        column = {id(variable): k for k, variable in enumerate(variables)}
        objectives, constants, _ = self._objectives.finish(fold)
        functions, offsets, sizes = self._rows.functions.finish(fold)
        # A variable that was substituted out is held at 0, and gets its value afterwards.
        bounds = column_bounds(variables, {id(link.variable) for link in structure.links})
        lower, upper, signs = self._rows.bounds(offsets, sizes)
        rows = Rows(functions, lower, upper)
        allowance = self._rows.functions.allowance(rows)
        giving = _end_to_end(list(spans.values()))
        allowance[giving] = sizes[giving] = 0  # these rows give values, and can always hold
        rows = forgiven(rows, allowance, sizes, *bounds)

        groups: dict[tuple[int, bool], list[Epigraph]] = {}
        for epigraph in structure.epigraphs:
            groups.setdefault((depth[epigraph], epigraph.choice is not None), []).append(epigraph)
        levels = []
        for (_, least), group in sorted(groups.items(), reverse=True):
            places = _end_to_end([spans[epigraph] for epigraph in group])
            starts = np.cumsum([0] + [len(spans[e]) for e in group[:-1]])
            columns = np.array([column[id(e.variable)] for e in group])
            levels.append(Level(rows.take(places), starts, columns, places, least))
        tree, choices = _choice_tree(parts)
        numbers = np.cumsum([0] + [part.count for part in parts]).tolist()
        problem = Problem(
            *bounds,
            shared_width=shared_width,
            parts=objectives,
            constants=constants,
            choices=tree,
            rows=rows,
            lazy_count=lazy_count,
            own_start=np.array(own_start),
            levels=levels,
            shared_domain=not any(part.rows for part in parts),
            indicators={
                k: column[id(part.indicator)]
                for k, part in zip(numbers, parts, strict=False)
                if part.indicator is not None
            },
            sides=_mirrored(self._rows.sides, rows, rows.upper != upper),
        )
        auxiliary = set(map(id, structure.auxiliary))
        return Compiled(
            structure,
            problem,
            [None, *chain.from_iterable(choice.labels for choice in choices)],
            every_part,
            variables,
            [k for k, variable in enumerate(variables) if id(variable) not in auxiliary],
            self._rows.functions.sources,
            signs * structure.sense,
            [b.sources[k] for b in builders for k in b.tapes],
            choices,
            np.array([choice.splits_row for choice in choices], bool),
            self._rows.nesting,
            {row - lazy_count: margin for row, margin in self._rows.margins.items()},
        )

    def _add_objectives(self, parts: list[Part]) -> None:
        reader = self._reader
        polynomials = [reader.read([] if is_batch(part.terms) else part.terms) for part in parts]

        def factored(some: list[Polynomial]) -> list[Squares | None]:
            return [reader.squares(p.quadratic, s.source) for p, s in zip(some, parts, strict=True)]

        squares = factored(polynomials)
        root = polynomials[0]
        flat = len(parts[0].choices) == 1 and not any(part.choices for part in parts[1:])
        if None in squares and root.quadratic and flat:
            # Each piece may be convex although its two parts are not.
            merged = [Polynomial(root.affine, [], root.general)] + [
                Polynomial(p.affine, p.quadratic + root.quadratic, p.general)
                for p in polynomials[1:]
            ]
            if None not in (retried := factored(merged)):
                polynomials, squares = merged, retried
        for part, polynomial, found in zip(parts, polynomials, squares, strict=True):
            if is_batch(part.terms):
                self._objectives.add_batch(part.terms, part.source, None)
            else:
                self._objectives.add(polynomial, found, part.source)


def _mirrored(sides: dict[int, int], rows: Rows, moved: Mask) -> dict[int, int]:
    """Leave out the equations whose sides were widened apart. Presolve keeps only one side of an
    equation without curves, which would then be shifted and not widened."""
    apart = {abs(side) for row, side in sides.items() if moved[row]}
    apart -= {abs(side) for row, side in sides.items() if apart and rows.functions.curved[row]}
    return {row: side for row, side in sides.items() if abs(side) not in apart}


def _end_to_end(spans: list[range | list[int]]) -> Indices:
    if len(spans) == 1 and isinstance(span := spans[0], range):  # it may be very long
        return np.arange(span.start, span.stop)
    return np.fromiter(chain.from_iterable(spans), np.int64)


def _choice_tree(parts: list[Part]) -> tuple[ChoiceTree, list[Choice]]:
    """Return the tree, and its choices. ``parts`` lists each choice's options together."""
    held = [choice for part in parts for choice in part.choices]
    place = {choice: k for k, choice in enumerate(dict.fromkeys(held))}
    sizes = [len(part.choices) for part in parts]
    tree = ChoiceTree(
        np.cumsum([1] + [len(choice.labels) for choice in place]),
        np.append(0, np.cumsum(np.repeat(sizes, [part.count for part in parts]))),
        np.array([place[choice] for choice in held], np.int64),
    )
    return tree, list(place)
