"""How far a heater is from the surface of the body, and from other heaters and pipes.

The heater is all within its radius of the axis. A blind end is drawn back by one radius, so it may come flush with a
face. An end that is flush or outside as the case declares it is open, and the face that it enters by is no obstacle.
Nor is an insulated face that a leg lies in, which is a plane of symmetry.
"""

from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.heaters.axis import Axis, dot, lengths
from hpcocp.physics.heaters.surface import Surface, between


class Rows(NamedTuple):
    """Gaps, which must not be negative. Each grows as the point at a share of a leg moves along a unit direction."""

    gaps: Array
    legs: Array
    shares: Array
    directions: Array

    def _between_ends(self, values: Array) -> Array:
        return np.asarray(values[self.legs] + self.shares[:, None] * (values[self.legs + 1] - values[self.legs]))

    def place_of_least(self, points: Array) -> Array:
        return np.asarray(self._between_ends(points)[self.gaps.argmin()])

    def slopes(self, moves: Array) -> Array:
        """Gives the changes of the gaps under these moves of the points."""
        return dot(self.directions, self._between_ends(moves))


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.maximum(lengths(vectors), 1e-300)[..., None])


class Clearance:
    """The gaps about one heater. `entries` has, for each of its two ends, the facets that it enters by."""

    def __init__(self, axis: Axis, surface: Surface) -> None:
        self._axis = axis
        self._surface = surface
        points = axis.nominal
        self.entries = [self._entry(*points[pair]) for pair in ([1, 0], [-2, -1])]
        self.mirrors = [self._mirror(leg) for leg in range(len(points) - 1)]
        self._obstacles = []
        for leg, mirror in enumerate(self.mirrors):
            passed = [entry for entry, at in zip(self.entries, (0, len(points) - 2), strict=True) if at == leg]
            self._obstacles.append(np.setdiff1d(np.arange(len(surface.areas)), np.concatenate([mirror, *passed])))

    def _entry(self, inner: Array, end: Array) -> Array:
        surface, outwards = self._surface, _unit(end - inner)
        facets, _ = surface.piercings(inner, end + 1e-2 * self._axis.radius * outwards)
        if not len(facets) or surface.normals[facets[-1]] @ outwards < 0:
            return np.zeros(0, int)
        return surface.face_about(facets[-1], outwards)

    def _mirror(self, leg: int) -> Array:
        axis, surface = self._axis, self._surface
        lies_in = surface.films == 0
        for index in (leg, leg + 1):
            lies_in &= np.abs(surface.heights(axis.nominal[index])) <= surface.tolerance
            lies_in &= axis.stays(index, surface.normals)
        facets = np.flatnonzero(lies_in)
        start, end = axis.nominal[leg : leg + 2]
        touches = len(facets) and surface.gaps(start, end, facets).distances.min() < axis.radius
        return facets if touches or axis.names else facets[:0]

    def drawn_back(self, points: Array) -> Array:
        """Gives the axis with its blind ends drawn back."""
        drawn = points.copy()
        for (end, inner), entry in zip(((0, 1), (-1, -2)), self.entries, strict=True):
            leg = points[inner] - points[end]
            if self._axis.dimension == 3 and not len(entry):
                length = lengths(leg) + 1e-300
                drawn[end] += leg * (self._axis.radius / length if length.real > 2.1 * self._axis.radius else 1 / 2.1)
        return drawn

    def inner_part(self, points: Array, leg: int) -> tuple[Array, Array]:
        """Gives the shares of a leg at which it meets the surface, between those at which it enters the body."""
        facets, shares = self._surface.piercings(points[leg], points[leg + 1])
        first = shares[np.isin(facets, self.entries[0])].max(initial=0) if leg == 0 else 0.0
        last = shares[np.isin(facets, self.entries[1])].min(initial=1) if leg == len(points) - 2 else 1.0
        return np.array([first, last]), shares[(shares > first) & (shares < last)]

    def _halves(self, points: Array) -> list[tuple[int, float, float]]:
        """Gives parts of the legs, each from an end to the middle. A leg along a face then has a gap at either end."""
        ends = (0.0, 1.0)[: self._axis.dimension - 1]
        return [(leg, end, 0.5) for leg in range(len(points) - 1) for end in ends]

    def to_surface(self, points: Array) -> Rows:
        """Gives a gap for each half of a leg and each direction. A distance counts as negative outside the body."""
        surface = self._surface
        far = float(np.ptp(surface.centres, axis=0).max())
        outside = [self._outside(points, leg) for leg in range(len(points) - 1)]
        parts = []
        for leg, first, last in self._halves(points):
            start, along = points[leg], points[leg + 1] - points[leg]
            distances, shares, vectors = surface.gaps(start + first * along, start + last * along, self._obstacles[leg])
            shares = first + shares * (last - first)
            if outside[leg]:
                direction, depth, share, vector = max(outside[leg], key=lambda each: each[1])
                # Only the way back into the body counts. The other faces would hold the heater where it is.
                distances[:] = np.maximum(distances, self._axis.radius)
                vectors[:] = 0
                distances[direction], shares[direction], vectors[direction] = -depth, share, vector
            gaps = np.where(np.isfinite(distances), distances, far) - self._axis.radius
            parts.append((gaps, np.full(len(gaps), leg), shares, _unit(vectors)))
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))

    def _outside(self, points: Array, leg: int) -> list[tuple[int, float, float, Array]]:
        """Gives for each stretch outside the body: the direction and distance of the surface, where, and the way in."""
        surface = self._surface
        ends, crossings = self.inner_part(points, leg)
        marks = np.array([ends[0], *crossings, ends[1]])
        inwards = -surface.tolerance * np.unique(np.round(surface.normals[self.mirrors[leg]], 3), axis=0).sum(axis=0)
        stretches = []
        for share in ((marks[:-1] + marks[1:]) / 2)[np.diff(marks) > 1e-9]:
            point = points[leg] + share * (points[leg + 1] - points[leg])
            if not surface.holds(point + 2 * inwards):
                gaps = surface.gaps(point, point, self._obstacles[leg])
                nearest = int(gaps.distances.argmin())
                depth = gaps.distances[nearest]
                sign = -1 if depth >= 1e-3 * surface.tolerance else 1
                stretches.append((nearest, depth, share, sign * gaps.vectors[nearest]))
        return stretches

    def to_axis(self, points: Array, others: Array, radius: float, apart: Array) -> tuple[Rows, Rows]:
        """Gives the gaps to a tube of this radius about the `others`, as rows of either.

        Axes that meet part across both, or else along the direction `apart`.
        """
        rows = []
        for leg, first, last in self._halves(points):
            start, along = points[leg], points[leg + 1] - points[leg]
            shares, vectors = between(start + first * along, start + last * along, others[:-1], others[1:])
            other = int(lengths(vectors).argmin())
            share, vector, beside = (
                first + shares[other] * (last - first),
                vectors[other],
                np.diff(others, axis=0)[other],
            )
            other_share = (start + share * along - vector - others[other]) @ beside / (beside @ beside or 1)
            gap = lengths(vector) - self._axis.radius - radius
            if lengths(vector) < self._surface.tolerance:
                across = np.cross(_unit(along), _unit(beside)) if len(along) == 3 else 0 * along
                vector = across if lengths(across) > 1e-3 else apart
            rows.append((gap, leg, share, other, other_share, _unit(vector)))
        gaps, legs, shares, other_legs, other_shares, directions = map(np.array, zip(*rows, strict=True))
        return Rows(gaps, legs, shares, directions), Rows(gaps, other_legs, other_shares, -directions)
