"""From a problem to functions in the user's own variables, with no epigraph columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions, spans
from pyomo_ulo.problem.assembly import one_sided
from pyomo_ulo.problem.presolve.reduced_space import Irreducible, ReducedSpace, linear_equations
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.boxes.layers import Layer, LayeredFunction, MemberTable, Operator
from pyomo_ulo.routes.boxes.rank_terms import RankTerm

#: Every box holds a dense Hessian, and far fewer variables already end all hope of a proof.
MOST_DIMENSIONS = 30


class Declined(Exception):
    """The search cannot take the problem. The text completes "it cannot, because ..."."""


@dataclass(eq=False)
class ReducedProblem:
    """Minimise ``objective`` over the box, where the rows hold and ``excess`` is not positive."""

    objective: LayeredFunction
    lower: Floats
    upper: Floats
    #: ``inequalities @ x <= 0``.
    inequalities: Floats
    #: The largest violation of a convex row that is not linear, if there are any.
    excess: LayeredFunction | None

    @property
    def functions(self) -> list[LayeredFunction]:
        return [self.objective] if self.excess is None else [self.objective, self.excess]


def check_form(problem: Problem, ranks: list[RankTerm]) -> int:
    """Decline what shows without any work. Return the variables, less one for each equation."""
    if problem.is_integer and not ranks:
        raise Declined(
            "it has integer variables, logic or a jump, or a k-th or a sum of k members that is "
            "more than a summand of the objective"
        )
    if problem.is_general:
        raise Declined("it has a function that is not known to be convex")
    if not (problem.shared_domain or ranks) or any(level.least for level in problem.levels):
        raise Declined(
            "it has an either-or of constraints, or a minimum inside a constraint or a maximum"
        )
    is_open = _open_columns(problem, ranks)
    count = max(0, int(np.count_nonzero(is_open)) - len(linear_equations(problem, is_open)))
    _check_dimension(count)
    return count


def translate(
    problem: Problem, ranks: list[RankTerm]
) -> tuple[ReducedProblem, ReducedSpace, list[Indices]]:
    """Return the reduced problem, its variables, and the parts that make each layer of choices."""
    check_form(problem, ranks)
    try:
        space = ReducedSpace(problem, _open_columns(problem, ranks))
    except Irreducible as reason:
        raise Declined(*reason.args) from None
    _check_dimension(len(space.free))
    reduced, parts = _Translator(problem, space, ranks).run()
    return reduced, space, parts


def _open_columns(problem: Problem, ranks: list[RankTerm]) -> Mask:
    found = problem.lower != problem.upper
    for columns in [*(level.columns for level in problem.levels), *(r.own_columns for r in ranks)]:
        found[columns] = False
    return found


def _check_dimension(count: int) -> None:
    if count > MOST_DIMENSIONS:
        raise Declined(f"it has {count} free variables, and the method takes {MOST_DIMENSIONS}")


class _Translator:
    """Until the end, a link is to a *name*: an epigraph's column, or a number past the columns."""

    def __init__(self, problem: Problem, space: ReducedSpace, ranks: list[RankTerm]) -> None:
        self._ranks = ranks
        self._problem, self._space, self._free = problem, space, space.free
        count = len(problem.lower)
        self._is_epigraph = np.zeros(count, bool)
        for level in problem.levels:
            self._is_epigraph[level.columns] = True
        self._next_name = count + len(problem.choices)
        self._name_count = self._next_name + 2 * len(problem.rows) + 1
        self._layers: list[tuple[Layer, Indices]] = []

    def run(self) -> tuple[ReducedProblem, list[Indices]]:
        problem = self._problem
        if np.isfinite([problem.lower, problem.upper])[:, self._is_epigraph].any():
            raise Declined("one of its maxima has bounds of its own")
        for level in problem.levels:
            self._add_epigraphs(level.rows.functions, level.rows.upper, level.starts, level.columns)
        convex_layers = list(self._layers)
        root, parts = self._add_choices()
        objective = self._linked(root)
        self._layers = convex_layers
        lower, upper = (np.append(side[self._free], 1) for side in (problem.lower, problem.upper))
        return ReducedProblem(objective, lower, upper, *self._constraints()), parts

    def _add_epigraphs(
        self, functions: Functions, upper: Floats, starts: Indices, columns: Indices
    ) -> None:
        """Row by row, ``branch - column <= upper``."""
        node: Indices = np.repeat(np.arange(len(columns)), np.diff(starts, append=len(upper)))
        members = self._members(functions, -upper, columns[node])
        members, is_norm, node = _with_abs_restored(members, functions.is_norm, node)
        sizes = np.bincount(node)
        bare = is_norm & (np.diff(members.links.indptr) == 0) & ~members.linear.any(axis=1)
        alone = bare & (sizes[node] == 1)
        self._add_norms(members.take(np.flatnonzero(alone)), columns[node[alone]])
        members = self._with_norms_linked(members.take(np.flatnonzero(~alone)), is_norm[~alone])
        others = np.unique(node[~alone])
        self._add_layers(Operator.MAXIMUM, members, sizes[others], columns[others])

    def _add_choices(self) -> tuple[MemberTable, list[Indices]]:
        problem, tree = self._problem, self._problem.choices
        count = len(problem.lower)
        members = self._members(problem.parts, problem.constants)
        held = np.ones(len(tree.held)), count + tree.held, tree.held_starts
        members.links = members.links + sparse.csr_array(held, members.links.shape)
        root, parts, is_minimum = members.take(np.arange(1)), [], np.ones(len(tree), bool)
        for rank in self._ranks:
            link = [rank.weight], self._add_rank(rank), [0, 1]
            root.links = root.links + sparse.csr_array(link, root.links.shape)
            parts.append(np.append(rank.counted.kept, rank.counted.dropped))
            is_minimum[tree.choice_of[rank.counted.kept]] = False
        for tier in (each[is_minimum[each]] for each in tree.tiers):
            options, sizes = spans(tree.option_starts, tier), np.diff(tree.option_starts)[tier]
            orders = self._add_layers(Operator.MINIMUM, members.take(options), sizes, count + tier)
            parts += [options[order] for order in orders]
        return root, parts

    def _add_rank(self, rank: RankTerm) -> Indices:
        """Return its name. A member with several rows is their maximum."""
        functions, count, name = rank.rows.functions, len(rank.starts), self._new_names(1)
        if len(functions) == count:
            members = self._members(functions, -rank.rows.upper)
            members = self._with_norms_linked(members, functions.is_norm)
        else:
            names = self._new_names(count)
            self._add_epigraphs(functions, rank.rows.upper, rank.starts, names)
            members = self._links_to(names)
        operator = Operator.SUM_SMALLEST if rank.is_sum else Operator.KTH_SMALLEST
        layer = Layer(operator, count, members, rank.counted.count, np.arange(count))
        self._layers.append((layer, name))
        return name

    def _constraints(self) -> tuple[Floats, LayeredFunction | None]:
        problem = self._problem
        stated = [self._space.equations, *(level.places for level in problem.levels)]
        if self._ranks:  # their indicators are all the integer columns
            stated.append(np.flatnonzero(abs(problem.rows.functions.matrix) @ problem.integer))
        rows = problem.rows.take(np.setdiff1d(np.arange(problem.own_start[0]), np.hstack(stated)))
        sides = one_sided(rows)[0]
        if np.isfinite(rows.lower[rows.functions.curved]).any():
            raise Declined("a constraint bounds a convex function from below")
        members = self._members(sides.functions, -sides.upper)
        curved = ~members.is_affine
        excess = None
        if curved.any():
            chosen = members.take(np.flatnonzero(curved))
            excess = self._largest(self._with_norms_linked(chosen, sides.functions.is_norm[curved]))
        return np.vstack([members.linear[~curved], self._space.limits()]), excess

    def _largest(self, members: MemberTable) -> LayeredFunction:
        name = self._new_names(1)
        self._add_layers(Operator.MAXIMUM, members, np.array([len(members)]), name)
        whole = self._linked(self._links_to(name))
        return whole.restricted([np.full(len(layer), -1) for layer in whole.layers])

    def _members(
        self, functions: Functions, constants: Floats, defined: Indices | None = None
    ) -> MemberTable:
        """``defined`` is the epigraph column that each function has with the factor -1."""
        if self._is_epigraph[functions.factor.indices].any():
            raise Declined("one of its squares holds a maximum")
        epigraphs = np.flatnonzero(self._is_epigraph)
        found = sparse.coo_array(functions.matrix[:, epigraphs])
        names, kept = epigraphs[found.col], found.data != 0
        if defined is not None:
            own = names == defined[found.row]
            kept &= ~(own & (found.data == -1))
        if np.any(found.data[kept] < 0):
            raise Declined("one of its maxima is pushed upwards")
        content = found.data[kept], (found.row[kept], names[kept])
        links = sparse.csr_array(content, (len(functions), self._name_count))
        linear = self._space.reduce(functions.matrix, constants)
        return MemberTable(
            linear, self._space.reduce(functions.factor, functions.offset), functions.starts, links
        )

    def _with_norms_linked(self, members: MemberTable, is_norm: Mask) -> MemberTable:
        """Give the squares that are under a root to nodes of their own."""
        chosen = np.flatnonzero(is_norm)
        names = self._new_names(len(chosen))
        self._add_norms(members.take(chosen), names)
        links = sparse.csr_array((np.ones(len(chosen)), (chosen, names)), members.links.shape)
        starts = np.append(0, np.cumsum(np.diff(members.starts) * ~is_norm))
        squares = members.squares[~is_norm[members.owner]]
        return MemberTable(members.linear, squares, starts, members.links + links)

    def _add_norms(self, members: MemberTable, names: Indices) -> None:
        """Absolute values are simpler than other norms, and get a layer of their own."""
        bare = replace(
            members, linear=0 * members.linear, links=sparse.csr_array(members.links.shape)
        )
        is_abs = np.diff(members.starts) == 1
        for chosen in (np.flatnonzero(is_abs), np.flatnonzero(~is_abs)):
            if chosen.size:
                self._layers.append((Layer(Operator.NORM, 1, bare.take(chosen)), names[chosen]))

    def _add_layers(
        self, operator: Operator, members: MemberTable, sizes: Indices, names: Indices
    ) -> list[Indices]:
        """Add a layer for each arity, and return the order of the members in each."""
        starts, orders = np.cumsum(sizes) - sizes, []
        for arity in np.unique(sizes).tolist():
            orders.append((np.arange(arity)[:, None] + starts[sizes == arity]).ravel())
            layer = Layer(operator, arity, members.take(orders[-1]))
            self._layers.append((layer, names[sizes == arity]))
        return orders

    def _links_to(self, names: Indices) -> MemberTable:
        zeros, starts = np.zeros((len(names), len(self._free) + 1)), np.arange(len(names) + 1)
        links = sparse.csr_array(
            (np.ones(len(names)), names, starts), (len(names), self._name_count)
        )
        return MemberTable(zeros, zeros[:0], 0 * starts, links)

    def _new_names(self, count: int) -> Indices:
        self._next_name += count
        return np.arange(self._next_name - count, self._next_name)

    def _linked(self, root: MemberTable) -> LayeredFunction:
        """Return the function of the layers so far, its links turned from names to nodes."""
        names = np.concatenate([np.zeros(0, int), *(names for _, names in self._layers)])

        def relinked(members: MemberTable) -> MemberTable:
            return replace(members, links=members.links[:, names])

        layers = [replace(layer, members=relinked(layer.members)) for layer, _ in self._layers]
        return LayeredFunction.of(layers, relinked(root))


def _with_abs_restored(
    members: MemberTable, is_norm: Mask, node: Indices
) -> tuple[MemberTable, Mask, Indices]:
    """Merge neighbouring branches r and -r of a maximum into the norm of r."""
    sizes, affine = np.diff(members.starts), members.is_affine
    opposite = np.all(members.linear[:-1] == -members.linear[1:], axis=1)
    first = np.append(opposite & affine[:-1] & affine[1:] & (node[:-1] == node[1:]), False)
    first &= ~np.roll(first, 1)
    squares = np.insert(members.squares, members.starts[:-1][first], members.linear[first], axis=0)
    starts = np.append(0, np.cumsum(sizes + first))
    merged = MemberTable(members.linear * ~first[:, None], squares, starts, members.links)
    kept = np.flatnonzero(~np.roll(first, 1))
    return merged.take(kept), (is_norm | first)[kept], node[kept]
