"""The feasible set as screening sees it: half-spaces, equations, cones and a box."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.answer import Answer
from pyomo_ulo.problem.cones import cone_multipliers
from pyomo_ulo.problem.matrices import dense, row_lengths
from pyomo_ulo.problem.relaxation import Relaxation
from pyomo_ulo.search.screening.dense.tangents import Tangents

_EPSILON = np.finfo(float).eps
#: Singular values of the equations below this share of the largest count as zero.
_RANK_TOLERANCE = 1e-10
#: A length to divide by in place of zero.
TINY = 1e-30


class FeasibleRegion:
    """Each finite side of an inequality is a *face*, ``g @ x <= h``.

    Row r has the face 2r for its upper side, and 2r + 1 for its lower side. The faces after
    those are tangents. Each column with a bound has one *wall*, which is a face whose slack also
    has an upper limit, its span.
    """

    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation = relaxation
        self.lower, self.upper = lower, upper = relaxation.lower, relaxation.upper
        self.width = len(lower)
        self.cones = relaxation.cones
        ends = np.cumsum([0] + [len(cone.limits) for cone in self.cones]).tolist()
        #: Where each cone's multipliers are, and where those of the faces begin.
        self.cone_slices, self.first = [slice(*pair) for pair in pairwise(ends)], ends[-1]
        cones = relaxation.many_cones
        self.tangents = None if cones is None else Tangents(cones)
        self.first_tangent = 2 * len(relaxation.row_lower)
        #: Half the pieces' common Hessian, or None if they are linear.
        self.curvature = relaxation.factor.T @ relaxation.factor if len(relaxation.factor) else None

        self.walled = walled = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        # A slack is measured from the nearer bound, since single precision loses a far one.
        self.wall_signs = np.where(np.abs(upper[walled]) < np.abs(lower[walled]), 1.0, -1.0)
        self.wall_limits = np.where(self.wall_signs > 0, upper[walled], -lower[walled])
        self.spans = upper[walled] - lower[walled]

        self.is_equation = relaxation.row_lower == relaxation.row_upper
        rows = np.flatnonzero(self.is_equation)
        equations, shift, doubt = self._reduced(rows)
        filled = equations.any(axis=1)
        self.equations = equations[filled]
        self.targets = (relaxation.row_upper[rows] - shift)[filled]
        #: By how much each equation may miss its target, from the rounding of a substitution.
        self.doubts = doubt[filled] + 2 * _EPSILON * np.abs(self.targets) * (doubt[filled] > 0)

    @cached_property
    def elimination(self) -> Elimination:
        return _eliminate(self.equations)

    @cached_property
    def to_minimum(self) -> Floats:
        """Maps a slope to the step back that the curvature would need to cancel it, within the
        equations."""
        assert self.curvature is not None
        plan = self.elimination
        basis = np.zeros((self.width, len(plan.independent)))
        basis[plan.independent], basis[plan.dependent] = np.eye(basis.shape[1]), plan.coupling
        inverse = linalg.pinvh(2 * basis.T @ self.curvature @ basis, rtol=_RANK_TOLERANCE)
        return basis @ inverse @ basis.T

    def half_spaces(self, faces: Indices) -> tuple[Floats, Floats]:
        """Return the faces' g and h, which every feasible point satisfies as they are."""
        if self.tangents and (touching := faces >= self.first_tangent).any():
            places = np.maximum(faces - self.first_tangent, 0)
            normals, limits = self.tangents.normals[places], self.tangents.limits[places]
            normals[~touching], limits[~touching] = self.half_spaces(faces[~touching])
            return normals, limits
        rows, is_lower, relaxation = faces // 2, faces % 2 == 1, self.relaxation
        normals, shift, doubt = self._reduced(rows)
        if is_lower.any():
            normals *= np.where(is_lower, -1.0, 1.0)[:, None]
        limits = np.where(
            is_lower, shift - relaxation.row_lower[rows], relaxation.row_upper[rows] - shift
        )
        if relaxation.substitution is not None:
            limits += doubt + 2 * _EPSILON * np.abs(limits)
        return normals, limits

    def is_face(self, faces: Indices) -> Mask:
        """Return which numbers are those of the sides of rows."""
        relaxation = self.relaxation
        exists = faces // 2 < len(relaxation.row_lower)
        rows = faces[exists] // 2
        limits = np.where(faces[exists] % 2, relaxation.row_lower[rows], relaxation.row_upper[rows])
        exists[exists] = np.isfinite(limits) & ~self.is_equation[rows]
        return exists

    def faces_near(self, rows: Indices, point: Floats) -> Indices:
        """Return, for each row that has one, the face that is nearer to a problem's point."""
        relaxation = self.relaxation
        values = relaxation.matrix[rows] @ point
        is_lower = values - relaxation.row_lower[rows] < relaxation.row_upper[rows] - values
        faces = 2 * rows + is_lower
        return faces[self.is_face(faces)]

    def lazy_rows(self, faces: Indices) -> Indices:
        rows, touching = faces // 2, faces >= self.first_tangent
        if self.tangents:
            rows[touching] = self.tangents.rows[faces[touching] - self.first_tangent]
        return rows[rows < self.relaxation.lazy_count]

    def kept(self, values: Floats) -> Floats:
        """Return, of one value for each of the problem's columns, those of the region's."""
        substitution = self.relaxation.substitution
        return values if substitution is None else values[substitution.kept]

    def multipliers(self, answer: Answer, rows: Indices) -> tuple[Indices, Floats]:
        """Return the faces that hold an answer, and the multipliers of cones, faces and walls."""
        relaxation, duals = self.relaxation, answer.duals
        if duals is None:
            return NO_ROWS, np.zeros(self.first + len(self.walled))
        values = np.append(duals.lazy, duals.basic)
        if relaxation.substitution is not None:
            values = np.append(values, duals.columns[relaxation.substitution.definitions.columns])
        rows = np.append(rows, np.arange(relaxation.lazy_count, len(relaxation.row_lower)))
        point, on_rows = answer.point, np.bincount(rows, values, len(relaxation.row_lower)) * 1.0
        on_cones = [
            cone_multipliers(cone.limits - cone.normals @ point, cone.weights, on_rows[cone.row])
            for cone in self.cones
        ]
        faces = 2 * rows + (values > 0)
        held = (values != 0) & self.is_face(faces)
        faces, on_faces = faces[held], np.abs(values[held])
        if self.tangents:
            new, on_tangents = self.tangents.at_solution(point, on_rows)
            faces = np.append(faces, self.first_tangent + new)
            on_faces = np.append(on_faces, on_tangents)
        on_walls = -self.wall_signs * self.kept(duals.columns)[self.walled]
        return faces, np.concatenate([*on_cones, on_faces, on_walls])

    def pressure(self, on_walls: Floats) -> Floats:
        """Return what the walls' multipliers add to the slope of each column."""
        result = np.zeros((len(on_walls), self.width))
        result[:, self.walled] = on_walls * self.wall_signs
        return result

    def _reduced(self, rows: Indices) -> tuple[Floats, Floats, Floats]:
        """Return rows in the region's columns, their constants, and the error of their values."""
        matrix, substitution = self.relaxation.matrix[rows], self.relaxation.substitution
        if substitution is None:
            return dense(matrix), np.zeros(len(rows)), np.zeros(len(rows))
        return *substitution.reduce(matrix), substitution.error(abs(matrix))


@dataclass(eq=False)
class Elimination:
    """A step satisfies the equations if ``step[dependent] == coupling @ step[independent]``."""

    dependent: Indices
    independent: Indices
    coupling: Floats
    #: Maps a slope to the equations' multipliers that leave least of it.
    to_multipliers: Floats


def _eliminate(equations: Floats) -> Elimination:
    count, width = equations.shape
    if not count:
        return Elimination(NO_ROWS, np.arange(width), np.zeros((0, width)), np.zeros((width, 0)))
    lengths = np.linalg.norm(equations, axis=1)
    left, values, right = np.linalg.svd(equations / lengths[:, None], full_matrices=False)
    rank = int(np.sum(values > _RANK_TOLERANCE * values[0]))
    triangle, order = linalg.qr(right[:rank], mode="r", pivoting=True)
    coupling = -np.linalg.solve(triangle[:, :rank], triangle[:, rank:])
    inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
    return Elimination(order[:rank], order[rank:], coupling, -inverse / lengths)


class Faces:
    """Some faces, dense, after the rows of all cones."""

    def __init__(
        self, region: FeasibleRegion, indices: Indices, normals: Floats, limits: Floats
    ) -> None:
        self.region = region
        self.indices = indices
        self.normals = normals
        self.limits = limits

    @classmethod
    def of(cls, region: FeasibleRegion, indices: Indices) -> Faces:
        normals, limits = region.half_spaces(indices)
        if region.cones:
            normals = np.vstack([*(cone.normals for cone in region.cones), normals])
            limits = np.concatenate([*(cone.limits for cone in region.cones), limits])
        return cls(region, indices, normals, limits)

    def __len__(self) -> int:
        """The number of rows, those of the cones included."""
        return len(self.limits)

    def changed(self, kept: Mask, new: Indices) -> Faces:
        rows = np.append(np.ones(self.region.first, bool), kept)
        normals, limits = self.region.half_spaces(new)
        return Faces(
            self.region,
            np.append(self.indices[kept], new),
            np.vstack([self.normals[rows], normals]),
            np.append(self.limits[rows], limits),
        )

    def adopt(self, indices: Indices, multipliers: Floats) -> Floats:
        """Return rows of multipliers of other faces, and of cones and walls, as ones of these."""
        first = self.region.first
        _, here, there = np.intersect1d(self.indices, indices, True, return_indices=True)
        result = np.zeros((len(multipliers), len(self) + len(self.region.walled)), np.float32)
        result[:, :first] = multipliers[:, :first]
        result[:, first + here] = multipliers[:, first + there]
        result[:, len(self) :] = multipliers[:, first + len(indices) :]
        return result

    def slacks(self, points: Floats) -> Floats:
        """Return the slacks of cones, faces and walls, a row for each point."""
        region = self.region
        on_walls = region.wall_limits - region.wall_signs * points[..., region.walled]
        return np.concatenate([self.limits - points @ self.normals.T, on_walls], axis=-1)

    @cached_property
    def touching(self) -> Mask:
        """Which rows are tangents."""
        return np.append(
            np.zeros(self.region.first, bool), self.indices >= self.region.first_tangent
        )

    def sizes(self) -> Floats:
        """Return the sizes of the terms that make up each entry of the normals."""
        sizes, region = np.abs(self.normals), self.region
        if region.tangents:
            places = self.indices - region.first_tangent
            sizes[self.touching] = region.tangents.sizes[places[places >= 0]]
        return sizes

    @cached_property
    def lengths(self) -> Floats:
        """The length of the normal of each row, and of each wall."""
        lengths = row_lengths(self.normals)
        for cone in self.region.cone_slices:
            lengths[cone] = lengths[cone].mean()
        return np.append(np.where(lengths > 0, lengths, 1.0), np.ones(len(self.region.walled)))
