"""Rewrite a function so that intervals enclose its members tightly, however they were written."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ulo.problem.algebra import spans
from pyomo_ulo.routes.boxes.layers import LayeredFunction, MemberTable, Operator

#: What a completed square leaves of a slope, relatively, when it is only rounding.
_LEFTOVER = 1e-13
#: A square is not completed if that takes a constant so many times those already there.
_MOST_CANCELLATION = 1e6
_MOST_SQUARES = 64
#: A member that is raised by this much is never near the least.
_OUT_OF_PLAY = 1e60


def with_minima_centred(function: LayeredFunction) -> LayeredFunction:
    """Move the mean of affine members out of their minimum, as only differences decide it."""
    nested = np.zeros(len(function.root_weights), bool)
    for layer in function.layers:
        nested[layer.members.links.indices] = True
    layers, folded = list(function.layers), function.folded
    for k, (layer, place) in enumerate(zip(function.layers, function.places, strict=True)):
        members = layer.members
        chosen = members.is_affine.reshape(layer.arity, -1).all(0) & ~nested[place]
        if layer.operator is Operator.MINIMUM and chosen.any():
            linear, weights = layer.by_node(members.linear), function.root_weights[place]
            mean = linear.mean(0) * chosen[:, None]
            centred = replace(members, linear=(linear - mean).reshape(members.linear.shape))
            layers[k] = replace(layer, members=centred)
            folded = folded.plus_affine(weights @ mean, weights @ np.abs(mean))
    return replace(function, layers=layers, folded=folded)


def with_repeats_marked(function: LayeredFunction, fingerprints: list[Any]) -> LayeredFunction:
    """Raise the members that repeat another, since a tie would keep their minimum undecided.

    In a rank every copy counts, so its members only get their names.
    """
    layers = list(function.layers)
    for k, (layer, prints) in enumerate(zip(layers, fingerprints, strict=False)):
        if layer.count:
            layers[k] = replace(layer, names=prints)
        elif layer.operator is Operator.MINIMUM:
            prints = layer.by_node(prints)[:, :, 0]
            order = np.argsort(prints, axis=0, kind="stable")
            place, node = np.nonzero(np.diff(np.take_along_axis(prints, order, 0), axis=0) == 0)
            linear = layer.members.linear.copy()
            linear[order[place + 1, node] * len(layer) + node, -1] += _OUT_OF_PLAY
            layers[k] = replace(layer, members=replace(layer.members, linear=linear))
    return replace(function, layers=layers)


def with_squares_completed(members: MemberTable) -> MemberTable:
    """Turn ``x**2 - 2*p*x + p**2`` into ``(x - p)**2``, whose range an interval gives exactly."""
    sizes = np.diff(members.starts) * members.linear[:, :-1].any(axis=1)
    if not sizes.any():
        return members
    linear, squares = members.linear.copy(), members.squares.copy()
    for size in np.unique(sizes[(sizes > 0) & (sizes <= _MOST_SQUARES)]).tolist():
        chosen = np.flatnonzero(sizes == size)
        rows = spans(members.starts, chosen).reshape(-1, size)
        factor, offset = squares[rows, :-1], squares[rows, -1]
        slope, constant = linear[chosen, :-1], linear[chosen, -1]
        # With its own variables first, each member is rounded alike, and symmetry is kept.
        order = np.argsort(~factor.any(axis=1), kind="stable")
        inverse = np.linalg.pinv(np.take_along_axis(factor, order[:, None], 2))
        shift = np.einsum("kij,ki->kj", inverse, np.take_along_axis(slope, order, 1) / 2)
        scale = np.maximum(1, np.abs(constant) + np.square(offset).sum(1))
        shift[np.square(shift).sum(1) > _MOST_CANCELLATION * scale] = 0
        left = slope - 2 * np.einsum("kji,kj->ki", factor, shift)
        taken = 2 * np.einsum("kji,kj->ki", np.abs(factor), np.abs(shift))
        linear[chosen, :-1] = np.where(np.abs(left) > _LEFTOVER * taken, left, 0)
        added = shift * (shift + 2 * offset)
        doubt = 2 * _LEFTOVER * (np.abs(shift) * (np.abs(shift) + 2 * np.abs(offset))).sum(1)
        linear[chosen, -1] -= added.sum(1) + doubt
        squares[rows, -1] += shift
    return replace(members, linear=linear, squares=squares)
