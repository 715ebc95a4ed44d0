"""From a problem to functions in the user's own variables, with no epigraph columns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import Functions
from pyomo_ulo.problem.assembly import one_sided
from pyomo_ulo.problem.matrices import Matrix
from pyomo_ulo.problem.presolve.reduced_space import Irreducible, ReducedSpace, linear_equations
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.problem.rows import Rows
from pyomo_ulo.routes.boxes.feasible_set import FeasibleSet
from pyomo_ulo.routes.boxes.layers import Layer, LayeredFunction, MemberTable, Operator
from pyomo_ulo.routes.boxes.rank_terms import RankTerm
from pyomo_ulo.routes.boxes.rewrites import with_squares_completed

#: Every box holds a dense Hessian, and far fewer variables already end all hope of a proof.
MOST_DIMENSIONS = 30


class Declined(Exception):
    """The search cannot take the problem. The text completes "it cannot, because ..."."""


@dataclass(eq=False)
class ReducedProblem:
    """Minimise ``objective`` between the bounds, where the constraints hold."""

    objective: LayeredFunction
    lower: Floats
    upper: Floats
    constraints: FeasibleSet

    @property
    def functions(self) -> list[LayeredFunction]:
        return [each for each in (self.objective, self.constraints.excess) if each is not None]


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


def translate(problem: Problem, ranks: list[RankTerm]) -> tuple[ReducedProblem, ReducedSpace]:
    """Return the reduced problem and its variables."""
    check_form(problem, ranks)
    try:
        space = ReducedSpace(problem, _open_columns(problem, ranks))
    except Irreducible as reason:
        raise Declined(*reason.args) from None
    _check_dimension(len(space.free))
    lower, upper = (np.append(side[space.free], 1) for side in (problem.lower, problem.upper))
    builder = _LayerBuilder(problem, space)
    constraints = builder.constraints()
    return ReducedProblem(builder.objective(ranks), lower, upper, constraints), space


def _open_columns(problem: Problem, ranks: list[RankTerm]) -> Mask:
    found = problem.lower != problem.upper
    for columns in [*(level.columns for level in problem.levels), *(r.own_columns for r in ranks)]:
        found[columns] = False
    return found


def _check_dimension(count: int) -> None:
    if count > MOST_DIMENSIONS:
        raise Declined(f"it has {count} free variables, and the method takes {MOST_DIMENSIONS}")


class _LayerBuilder:
    """Stacks layers, beginning with the problem's epigraphs. Nodes are numbered as they come."""

    def __init__(self, problem: Problem, space: ReducedSpace) -> None:
        self._problem, self._space = problem, space
        self._layers: list[Layer] = []
        #: The node that stands for each column, or -1.
        self._nodes = np.full(len(problem.lower), -1)
        self._most_nodes = 2 * len(problem.rows) + len(problem.choices) + 1
        for level in problem.levels:
            if np.isfinite([problem.lower[level.columns], problem.upper[level.columns]]).any():
                raise Declined("one of its maxima has bounds of its own")
            self._nodes[level.columns] = self._add_maxima(level.rows, level.starts)

    def constraints(self) -> FeasibleSet:
        problem, below = self._problem, list(self._layers)
        stated = [self._space.equations, *(level.places for level in problem.levels)]
        if problem.is_integer:  # those columns are the indicators of ranks
            stated.append(np.flatnonzero(abs(problem.rows.functions.matrix) @ problem.integer))
        rows = problem.rows.take(np.setdiff1d(np.arange(problem.own_start[0]), np.hstack(stated)))
        if np.isfinite(rows.lower[rows.functions.curved]).any():
            raise Declined("a constraint bounds a convex function from below")
        rows = one_sided(rows)[0]
        members, excess = self._members(rows.functions, -rows.upper), None
        if (curved := np.flatnonzero(~members.is_affine)).size:
            whole = self._function(
                self._links_to(self._add_maxima(rows.take(curved), np.arange(1)))
            )
            excess = whole.restricted([np.full(len(layer), -1) for layer in whole.layers])
            self._layers = below
        return FeasibleSet(
            np.vstack([members.linear[members.is_affine], self._space.limits()]), excess
        )

    def objective(self, ranks: list[RankTerm]) -> LayeredFunction:
        problem, tree = self._problem, self._problem.choices
        is_minimum, minima = np.ones(len(tree), bool), np.full(len(tree), -1)
        for rank in ranks:  # all its columns cost the same, so one can carry the whole term
            self._nodes[rank.columns[:1]] = self._add_rank(rank)
            is_minimum[tree.choice_of[rank.options[0]]] = False
        content = np.ones(len(tree.held)), tree.held, tree.held_starts
        held = sparse.csr_array(content, (tree.part_count, len(tree)))

        def members(parts: Indices) -> MemberTable:
            table = self._members(problem.parts.take(parts), problem.constants[parts])
            return replace(table, links=table.links + self._links(held[parts], minima))

        for tier in (each[is_minimum[each]] for each in tree.tiers):
            sizes = np.diff(tree.option_starts)[tier]
            for arity, chosen, parts in _by_arity(tree.option_starts[tier], sizes):
                layer = Layer(Operator.MINIMUM, arity, members(parts), parts=parts)
                minima[tier[chosen]] = self._add(layer)
        return self._function(members(np.arange(1)))

    def _add(self, layer: Layer) -> Indices:
        """Return the numbers of its nodes, like all methods that add some."""
        self._layers.append(layer)
        return sum(map(len, self._layers[:-1])) + np.arange(len(layer))

    def _add_maxima(self, rows: Rows, starts: Indices) -> Indices:
        """Add the largest excess of each run of rows, with its epigraph column left out."""
        owner: Indices = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows)))
        members = self._members(rows.functions, -rows.upper)
        members, is_norm, owner = _with_abs_restored(members, rows.functions.is_norm, owner)
        sizes, nodes = np.bincount(owner), np.zeros(len(starts), np.int64)
        is_bare = is_norm & (np.diff(members.links.indptr) == 0) & ~members.linear.any(axis=1)
        members, firsts = self._with_norms_linked(members, is_norm), np.cumsum(sizes) - sizes
        # The maximum of a norm alone needs no node of its own.
        is_alone = (sizes == 1) & is_bare[firsts]
        nodes[is_alone] = members.links.indices[members.links.indptr[firsts[is_alone]]]
        others = np.flatnonzero(~is_alone)
        for arity, chosen, order in _by_arity(firsts[others], sizes[others]):
            nodes[others[chosen]] = self._add(Layer(Operator.MAXIMUM, arity, members.take(order)))
        return nodes

    def _add_rank(self, rank: RankTerm) -> Indices:
        """A member with several rows is their maximum."""
        rows, arity = rank.rows, len(rank.starts)
        if len(rows) == arity:
            members = self._members(rows.functions, -rows.upper)
            members = self._with_norms_linked(members, rows.functions.is_norm)
        else:
            members = self._links_to(self._add_maxima(rows, rank.starts))
        operator = Operator.SUM_SMALLEST if rank.is_sum else Operator.KTH_SMALLEST
        names, parts = np.arange(arity), rank.options.ravel()
        return self._add(Layer(operator, arity, members, rank.count, names, parts))

    def _members(self, functions: Functions, constants: Floats) -> MemberTable:
        """Columns that are neither variables nor nodes count as 0."""
        if np.any(self._nodes[functions.factor.indices] >= 0):
            raise Declined("one of its squares holds a maximum")
        if np.any((links := self._links(functions.matrix, self._nodes)).data < 0):
            raise Declined("one of its maxima is pushed upwards")
        linear = self._space.reduce(functions.matrix, constants)
        squares = self._space.reduce(functions.factor, functions.offset)
        return MemberTable(linear, squares, functions.starts, links)

    def _with_norms_linked(self, members: MemberTable, is_norm: Mask) -> MemberTable:
        """Give the squares that are under a root to nodes, with a layer for absolute values."""
        sizes, links = np.diff(members.starts), members.links
        for chosen in map(np.flatnonzero, (is_norm & (sizes == 1), is_norm & (sizes != 1))):
            if chosen.size:
                norms = members.take(chosen)
                norms.linear, norms.links = 0 * norms.linear, sparse.csr_array(norms.links.shape)
                places = chosen, self._add(Layer(Operator.NORM, 1, norms))
                links = links + sparse.csr_array((np.ones(len(chosen)), places), links.shape)
        starts = np.append(0, np.cumsum(sizes * ~is_norm))
        return MemberTable(members.linear, members.squares[~is_norm[members.owner]], starts, links)

    def _links(self, matrix: Matrix, nodes: Indices) -> sparse.csr_array:
        """Move each column of a matrix to its node, or drop it if it has none."""
        found = sparse.csr_array(matrix[:, np.flatnonzero(nodes >= 0)])
        found.eliminate_zeros()
        content = found.data, nodes[nodes >= 0][found.indices], found.indptr
        return sparse.csr_array(content, (matrix.shape[0], self._most_nodes))

    def _links_to(self, nodes: Indices) -> MemberTable:
        links = self._links(sparse.eye_array(len(nodes), format="csr"), nodes)
        return MemberTable.of_links(links, len(self._space.free) + 1)

    def _function(self, root: MemberTable) -> LayeredFunction:
        count = sum(map(len, self._layers))
        tables = [*(layer.members for layer in self._layers), root]
        tables = [replace(members, links=members.links[:, :count]) for members in tables]
        return LayeredFunction.of(self._layers, list(map(with_squares_completed, tables)))


def _by_arity(firsts: Indices, sizes: Indices) -> Iterator[tuple[int, Mask, Indices]]:
    """Group runs of members by their size. Also yield the members in the order of a layer."""
    for arity in np.unique(sizes).tolist():
        yield arity, sizes == arity, (np.arange(arity)[:, None] + firsts[sizes == arity]).ravel()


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
