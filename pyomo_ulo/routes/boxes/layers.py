"""A function of few variables: layers of norms, maxima, minima and ranks over quadratics."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.routes.boxes.quadratics import EPSILON, TINY, Quadratics


@dataclass(eq=False)
class MemberTable:
    """Member k is ``linear[k] @ x + |its rows of squares @ x|**2 + links[k] @ nodes``.

    The first two terms are its *own* function. No link is negative, so a member rises with
    every node. Results have a row for each member and a column for each point or box.
    """

    linear: Floats
    squares: Floats
    starts: Indices
    links: sparse.csr_array

    @classmethod
    def of_links(cls, links: sparse.csr_array, width: int) -> MemberTable:
        zeros = np.zeros((links.shape[0], width))
        return cls(zeros, zeros[:0], np.zeros(len(zeros) + 1, np.int64), links)

    def __len__(self) -> int:
        return len(self.linear)

    def take(self, chosen: Indices) -> MemberTable:
        starts = np.append(0, np.cumsum(np.diff(self.starts)[chosen]))
        squares = self.squares[spans(self.starts, chosen)]
        return MemberTable(self.linear[chosen], squares, starts, self.links[chosen])

    def values(self, points: Floats) -> Floats:
        """Return the values of the own functions."""
        values = self.linear @ points.T
        if len(self.squares):
            values += self.add_up(np.square(self.squares @ points.T))
        return values

    def ranges(self, centres: Floats, halves: Floats) -> tuple[Floats, Floats]:
        """Enclose the own functions on boxes, whose half-widths are padded for rounding."""
        columns = slice(None if self._has_slopes else -1, None)
        boxes = slice(None if self._has_slopes or not len(self.squares) else 1)
        middle = self.linear[:, columns] @ centres[boxes, columns].T
        spread = self._linear_size[:, columns] @ halves[boxes, columns].T
        if not len(self.squares):
            return middle - spread, middle + spread
        distance, width = np.abs(self.squares @ centres.T), self.squares_size @ halves.T
        near = distance - width
        np.maximum(near, 0, out=near)
        distance += width
        low = self.add_up(np.square(near, out=near))
        high = self.add_up(np.square(distance, out=distance))
        low += middle - spread
        high += middle + spread
        return low, high

    def weighted(self, weights: Floats) -> Quadratics:
        """Return, for each column of weights, the weighted sum of the own functions."""
        width = self.linear.shape[1]
        first, second, table = self._table
        sums = weights.T @ table
        gram = np.zeros((len(sums), width, width))
        gram[:, first, second] = gram[:, second, first] = sums[:, 2 * width :]
        return Quadratics(gram, sums[:, :width], sums[:, width : 2 * width])

    def add_up(self, rows: Floats) -> Floats:
        """Sum, member by member, an array that runs beside ``squares``."""
        return rows if self.has_one_square_each else self._adder @ rows

    @cached_property
    def owner(self) -> Indices:
        """The member that each square belongs to."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def is_affine(self) -> Mask:
        return (np.diff(self.starts) == 0) & (np.diff(self.links.indptr) == 0)

    @cached_property
    def has_one_square_each(self) -> bool:
        return bool(np.all(np.diff(self.starts) == 1))

    @cached_property
    def squares_size(self) -> Floats:
        return np.abs(self.squares)

    @cached_property
    def backlinks(self) -> sparse.csc_array:
        return self.links.T

    @cached_property
    def _linear_size(self) -> Floats:
        return np.abs(self.linear)

    @cached_property
    def _has_slopes(self) -> bool:
        return bool(self.linear[:, :-1].any())

    @cached_property
    def _adder(self) -> sparse.csr_array:
        count = len(self.squares)
        return sparse.csr_array((np.ones(count), np.arange(count), self.starts), (len(self), count))

    @cached_property
    def _table(self) -> tuple[Indices, Indices, Floats]:
        """The entries of the Gram matrices that can be nonzero, and all coefficients by member."""
        first, second = np.nonzero(np.triu(self.squares_size.T @ self.squares_size))
        products = self.add_up(self.squares[:, first] * self.squares[:, second])
        return first, second, np.hstack([self.linear, self._linear_size, products])


class Operator(enum.Enum):
    """What a node makes of its members."""

    #: The root of its one member's squares. With one square it is an absolute value.
    NORM = enum.auto()
    MAXIMUM = enum.auto()
    MINIMUM = enum.auto()
    KTH_SMALLEST = enum.auto()
    SUM_SMALLEST = enum.auto()


@dataclass(eq=False)
class Layer:
    """Nodes of one kind and arity. All first members come first, then all second ones."""

    operator: Operator
    arity: int
    members: MemberTable
    #: A rank is a layer of one node, a summand of the root. This is its k; any other layer has 0.
    count: int = 0
    #: For a rank, numbers that are equal for members that are the same function.
    names: Any = None
    #: Until it is restricted, the problem's part for each member; for a rank, then for its absence.
    parts: Any = None

    def __len__(self) -> int:
        return len(self.members) // self.arity

    def by_node(self, array: NDArray[Any]) -> NDArray[Any]:
        """View an array that runs beside the members by option, node and box."""
        return array.reshape(self.arity, len(self), -1)

    def combine(self, values: Floats) -> Floats:
        """Return the nodes' values, given the members'. Every operator rises with its members."""
        if self.operator is Operator.NORM:
            return np.sqrt(np.maximum(values, 0))
        if self.count:
            least = np.partition(self.by_node(values), self.count - 1, axis=0)[: self.count]
            return least.sum(0) if self.operator is Operator.SUM_SMALLEST else least[-1]
        reduce = np.max if self.operator is Operator.MAXIMUM else np.min
        return reduce(self.by_node(values), axis=0)

    @property
    def is_choice(self) -> bool:
        return self.operator is Operator.MINIMUM or self.count > 0

    def members_of(self, nodes: Indices) -> Indices:
        return (np.arange(self.arity)[:, None] * len(self) + nodes).ravel()


@dataclass(eq=False)
class LayeredFunction:
    """The root member plus ``folded``. A member links only to nodes of earlier layers.

    No minimum lies below a maximum, so the members of a maximum are convex.
    """

    layers: list[Layer]
    root: MemberTable
    #: The terms that were decided throughout the region for which this function stands.
    folded: Quadratics
    #: The relative error of any sum of its terms.
    rounding: float

    @classmethod
    def of(cls, layout: list[Layer], tables: list[MemberTable]) -> LayeredFunction:
        """Fill some layers with other members, which are given like ``all_members``."""
        layers = [replace(layer, members=m) for layer, m in zip(layout, tables, strict=False)]
        width, count = tables[-1].linear.shape[1], sum(len(m) + len(m.squares) for m in tables)
        return cls(
            layers, tables[-1], Quadratics.zero(1, width), (count + 4 * width + 16) * EPSILON
        )

    @property
    def width(self) -> int:
        """The number of variables, plus one."""
        return int(self.root.linear.shape[1])

    @property
    def all_members(self) -> list[MemberTable]:
        return [*(layer.members for layer in self.layers), self.root]

    @cached_property
    def size(self) -> int:
        """The numbers that one box takes: a measure of its work."""
        return sum(len(layer.members) + len(layer.members.squares) for layer in self.layers)

    @cached_property
    def extent(self) -> float:
        """The length of all residuals at the origin: once centred, the scale of the data."""
        rows = np.vstack([part for m in self.all_members for part in (m.squares, m.linear)])
        return max(1.0, float(np.linalg.norm(rows[rows[:, :-1].any(axis=1), -1])))

    @cached_property
    def places(self) -> list[slice]:
        """Where the nodes of each layer lie among all nodes."""
        ends = np.cumsum([0, *map(len, self.layers)]).tolist()
        return [slice(*ends[k : k + 2]) for k in range(len(self.layers))]

    @cached_property
    def root_weights(self) -> Floats:
        return self.root.links.toarray()[0]

    @cached_property
    def smooth(self) -> Quadratics:
        """All but the nodes."""
        return self.root.weighted(np.ones((1, 1))) + self.folded

    @cached_property
    def directions(self) -> list[Floats]:
        """For each layer, how its members' variation is spread over the variables."""
        nodes, found = np.zeros((len(self.root_weights), self.width)), []
        for layer, place in zip(self.layers, self.places, strict=True):
            members = layer.members
            strength = np.abs(members.linear) + members.add_up(members.squares_size)
            strength += members.links @ nodes
            strength[:, -1] = 0
            nodes[place] = layer.by_node(strength).max(0)
            found.append(strength / (strength.sum(1, keepdims=True) + TINY))
        return found

    @cached_property
    def is_used(self) -> Mask:
        """The variables on which some node depends."""
        return np.asarray(np.vstack([np.zeros(self.width), *self.directions]).any(axis=0))

    def upwards(self, own: list[Floats]) -> Floats:
        """Add to the layers' own values, in place, those of their links. Return the nodes'."""
        nodes = np.zeros((len(self.root_weights), own[0].shape[1] if own else 1))
        for layer, place, values in zip(self.layers, self.places, own, strict=True):
            if layer.members.links.nnz:
                values += layer.members.links @ nodes
            nodes[place] = layer.combine(values)
        return nodes

    def values(self, points: Floats) -> Floats:
        return self.total(points, self.upwards([x.members.values(points) for x in self.layers]))

    def total(self, points: Floats, nodes: Floats) -> Floats:
        """Return the values at some points, given those of the nodes there."""
        gram, linear = self.smooth.gram[0], self.smooth.linear[0]
        return ((points @ gram + linear) * points).sum(1) + self.root_weights @ nodes

    def restricted(self, winners: list[Indices]) -> LayeredFunction:
        """Fold in the summands that are decided, and drop what nothing links to any more.

        ``winners`` holds for each node the option that always wins, or -1. The options of an
        absolute value are its argument and the negative of that. For a rank it holds for each
        member 0 if that is always among the least, 1 if it never is, or -1.
        """
        weights, folded = self.root_weights.copy(), self.smooth
        linked = np.zeros(len(weights), bool)
        kept: list[Layer] = []
        for layer, place, winner in reversed(
            [*zip(self.layers, self.places, winners, strict=True)]
        ):
            members, mine = layer.members, weights[place]
            if layer.count:
                shares = (winner == 0) * mine * (layer.operator is Operator.SUM_SMALLEST)
                folded += members.weighted(shares[:, None])
                weights += members.backlinks @ shares
                left, count = np.flatnonzero(winner < 0), layer.count - int(np.sum(winner == 0))
                if left.size:
                    members, names = members.take(left), layer.names[left]
                    kept.append(Layer(layer.operator, len(left), members, count, names))
                    linked[place] = linked[members.links.indices] = True
                continue
            decided = np.flatnonzero((winner >= 0) & (mine > 0))
            if layer.operator is Operator.NORM:
                rows = members.squares[members.starts[decided]] * mine[decided, None]
                slope = (1.0 - 2 * winner[decided]) @ rows
                folded = folded.plus_affine(slope, np.abs(rows).sum(0))
            elif decided.size:
                shares = np.zeros(len(members))
                shares[winner[decided] * len(layer) + decided] = mine[decided]
                folded += members.weighted(shares[:, None])
                weights += members.backlinks @ shares
            mine[decided] = 0
            linked[place] |= mine > 0
            if (nodes := np.flatnonzero(linked[place])).size:
                kept.append(replace(layer, members=members.take(layer.members_of(nodes))))
                linked[kept[-1].members.links.indices] = True
        position, count = np.cumsum(linked) - 1, int(linked.sum())
        for layer in kept:
            links = layer.members.links
            content = links.data, position[links.indices], links.indptr
            layer.members.links = sparse.csr_array(content, (links.shape[0], count))
        root = MemberTable.of_links(sparse.csr_array(weights[None, linked]), self.width)
        return LayeredFunction(kept[::-1], root, folded, self.rounding)
