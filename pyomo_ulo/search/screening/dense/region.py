"""The feasible set as screening sees it: half-spaces, equations, cones and a box."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

from pyomo_ulo.arrays import NO_ROWS, Floats, Indices, Mask
from pyomo_ulo.problem.answer import Answer
from pyomo_ulo.problem.matrices import Matrix, dense, row_lengths
from pyomo_ulo.search.memory import Record
from pyomo_ulo.search.screening.dense.projections import cone_multipliers
from pyomo_ulo.search.screening.dense.relaxation import Relaxation
from pyomo_ulo.search.screening.dense.tangents import Tangents

_EPSILON = np.finfo(float).eps
#: Singular values of the equations below this share of the largest count as zero.
_RANK_TOLERANCE = 1e-10


class FeasibleRegion:
    """Each finite side of an inequality is a *face*, ``g @ x <= h``.

    Row r has the face 2r for its upper side, and 2r + 1 for its lower side. The faces after
    those are tangents. Each column with a bound has one *wall*, which is a face whose slack also
    has an upper limit, its span. Multipliers are of cones, of faces and of walls, in that order.
    """

    def __init__(self, relaxation: Relaxation, ceiling: float = np.inf) -> None:
        """The region may leave out points at which no piece is below the ``ceiling``."""
        self.relaxation = relaxation
        lower, upper, self.ceiling = relaxation.box_below(ceiling)
        #: A box that holds for every piece. It only ever shrinks, and is never written to.
        self.lower, self.upper, self.width = lower, upper, len(lower)
        cones, self.tangents, ends = relaxation.cones, None, [0]
        self.cone_normals, self.cone_limits = np.zeros((0, self.width)), np.zeros(0)
        if cones is not None and relaxation.has_many_cones:
            self.tangents = Tangents(cones)
        elif cones is not None:
            self.cone_normals, self.cone_limits = cones.normals.toarray(), cones.limits
            ends = cones.starts.tolist()
        #: Where each cone's multipliers are, and where those of the faces begin.
        self.cones, self.first = [slice(*pair) for pair in pairwise(ends)], ends[-1]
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
        normals, shift, doubts = self._reduced(rows)
        self.equations = Equations(normals, relaxation.row_upper[rows] - shift, doubts)

    def shrink(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = np.fmax(self.lower, lower), np.fmin(self.upper, upper)

    @cached_property
    def row_sizes(self) -> Matrix:
        return abs(self.relaxation.matrix)

    @cached_property
    def row_lengths(self) -> Floats:
        lengths = row_lengths(self.relaxation.matrix)
        return np.where(lengths > 0, lengths, np.inf)

    @cached_property
    def to_minimum(self) -> Floats:
        """Maps a slope to the step back that the curvature would need to cancel it, within the
        equations."""
        assert self.curvature is not None
        plan = self.equations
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
        on_cones = []
        if self.cones and (cones := relaxation.cones) is not None:
            slack = self.cone_limits - self.cone_normals @ point
            for cone, row in zip(self.cones, cones.rows.tolist(), strict=True):
                on_cones.append(cone_multipliers(slack[cone], cones.weights[cone], on_rows[row]))
        faces = 2 * rows + (values > 0)
        held = (values != 0) & self.is_face(faces)
        faces, on_faces = faces[held], np.abs(values[held])
        if self.tangents:
            new, on_tangents = self.tangents.at_solution(point, on_rows)
            faces = np.append(faces, self.first_tangent + new)
            on_faces = np.append(on_faces, on_tangents)
        on_walls = -self.wall_signs * duals.columns[relaxation.kept[self.walled]]
        return faces, np.concatenate([*on_cones, on_faces, on_walls])

    def on_faces(self, record: Record) -> Floats:
        return record.multipliers[:, self.first : self.first + len(record.faces)]

    def pressure(self, multipliers: Floats) -> Floats:
        """Return what the walls' share of some multipliers adds to the slope of each column."""
        result = np.zeros((len(multipliers), self.width))
        on_walls = multipliers[:, multipliers.shape[1] - len(self.walled) :]
        result[:, self.walled] = on_walls * self.wall_signs
        return result

    def _reduced(self, rows: Indices) -> tuple[Floats, Floats, Floats]:
        """Return rows in the region's columns, their constants, and the error of their values."""
        matrix, substitution = self.relaxation.matrix[rows], self.relaxation.substitution
        if substitution is None:
            return dense(matrix), np.zeros(len(rows)), np.zeros(len(rows))
        return *substitution.reduce(matrix), substitution.error(abs(matrix))


class Equations:
    """``normals @ x == targets``. A step keeps them if it has
    ``step[dependent] == coupling @ step[independent]``."""

    def __init__(self, normals: Floats, targets: Floats, doubts: Floats) -> None:
        filled, width = normals.any(axis=1), normals.shape[1]
        self.normals, self.targets = normals[filled], targets[filled]
        #: By how much each may miss its target, from the rounding of a substitution.
        self.doubts = (doubts + 2 * _EPSILON * np.abs(targets) * (doubts > 0))[filled]
        self.dependent, self.independent = NO_ROWS, np.arange(width)
        #: The second maps a slope to the multipliers that leave least of it.
        self.coupling, self.to_multipliers = np.zeros((0, width)), np.zeros((width, 0))
        if filled.any():
            lengths = row_lengths(self.normals)
            left, values, right = np.linalg.svd(self.normals / lengths[:, None], False)
            rank = int(np.sum(values > _RANK_TOLERANCE * values[0]))
            triangle, order = linalg.qr(right[:rank], mode="r", pivoting=True)
            self.dependent, self.independent = order[:rank], order[rank:]
            self.coupling = -np.linalg.solve(triangle[:, :rank], triangle[:, rank:])
            self.to_multipliers = -(right[:rank].T / values[:rank]) @ left[:, :rank].T / lengths


@dataclass(eq=False)
class Faces:
    """Some faces, dense, after the rows of all cones."""

    region: FeasibleRegion
    indices: Indices
    normals: Floats
    limits: Floats

    @classmethod
    def of(cls, region: FeasibleRegion, indices: Indices) -> Faces:
        cones = cls(region, NO_ROWS, region.cone_normals, region.cone_limits)
        return cones.changed(np.zeros(0, bool), indices)

    def __len__(self) -> int:
        """The number of rows, those of the cones included."""
        return len(self.limits)

    def changed(self, kept: Mask, new: Indices) -> Faces:
        rows = np.append(np.ones(self.region.first, bool), kept)
        normals, limits = self.region.half_spaces(new)
        normals, limits = (
            np.vstack([self.normals[rows], normals]),
            np.append(self.limits[rows], limits),
        )
        return Faces(self.region, np.append(self.indices[kept], new), normals, limits)

    def adopt(self, record: Record) -> Record:
        """Return a record with multipliers, and slacks if it has any, of these faces."""
        if record.faces is self.indices:
            return record
        first, width = self.region.first, record.multipliers.shape[1]
        _, here, there = np.intersect1d(self.indices, record.faces, True, return_indices=True)
        source = np.r_[:first, np.full(len(self.indices), -1), first + len(record.faces) : width]
        source[first + here] = first + there
        new, result = np.flatnonzero(source < 0), replace(record, faces=self.indices)
        result.multipliers = _gathered(record.multipliers, source, 0)
        if record.slacks.shape == record.multipliers.shape:
            slacks = np.maximum(self.limits[new] - record.points @ self.normals[new].T, 0)
            result.slacks = _gathered(record.slacks, source, slacks)
        return result

    def slacks(self, points: Floats) -> Floats:
        """Return the slacks of cones, faces and walls, a row for each point."""
        region = self.region
        on_walls = region.wall_limits - region.wall_signs * points[..., region.walled]
        return np.concatenate([self.limits - points @ self.normals.T, on_walls], axis=-1)

    @property
    def spans(self) -> Floats:
        return np.append(np.full(len(self), np.inf), self.region.spans)

    def sizes(self) -> Floats:
        """Return the sizes of the terms that make up each entry of the normals."""
        sizes, region = np.abs(self.normals), self.region
        if region.tangents:
            places = self.indices - region.first_tangent
            sizes[places >= 0] = region.tangents.sizes[places[places >= 0]]
        return sizes

    @cached_property
    def lengths(self) -> Floats:
        """The length of the normal of each row, and of each wall."""
        lengths = row_lengths(self.normals)
        for cone in self.region.cones:
            lengths[cone] = lengths[cone].mean()
        return np.append(np.where(lengths > 0, lengths, 1.0), np.ones(len(self.region.walled)))


def _gathered(old: Floats, source: Indices, new: Floats | float) -> Floats:
    """Return some columns, with new ones where the source is -1."""
    result = old.take(source, axis=1) if old.size else np.zeros((len(old), len(source)), old.dtype)
    result[:, source < 0] = new
    return result
