"""Measures a meshed wall about its pipe's path, and refuses a wall that does not fit the path or the diameter.

Let d lead from a point of the wall to the axis, and let n be the normal into the water. By the divergence theorem in a
section, the mean of d . n over the wall is half of the hydraulic diameter. That holds for any shape, for a path off the
middle, and for a part of a channel between planes of symmetry.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpcocp.case.schema.pipes import Pipe
from hpcocp.diagnostics import Code
from hpcocp.errors import InputError, listing
from hpcocp.expr.arrays import Array
from hpcocp.fem.element import quadrature
from hpcocp.mesh.mesh import Mesh, Patch

_BEHIND = 3.0  # a leg behind the wall counts as this much further off, so that a thin rib keeps two legs apart
_OFF_THE_NODES = 1.0123e-3  # of a piece of the path, so that round-off does not decide in which piece a point lies


class Feet(NamedTuple):
    """Where points of a wall meet the path. The arrays are (facet, point)."""

    along: Array  # the distance from the inlet
    distances: Array  # |d|
    depths: Array  # d . n
    beyond: Array  # the part of d along the axis, which is 0 except at a corner or an end


class Path:
    """A pipe's axis, in the mesh's own coordinates."""

    def __init__(self, mesh: Mesh, key: str, pipe: Pipe) -> None:
        self._mesh = mesh
        points = np.array([mesh.in_own_axes(f"{key}.path", point) for point in pipe.path])
        self.points = points[np.append(True, np.linalg.norm(np.diff(points, axis=0), axis=1) > mesh.tolerance)]
        if len(self.points) < 2:
            raise InputError(f"{key}.path: has no length. Give two different points at least.")
        if mesh.axisymmetric and np.abs(points[:, 0]).max() > mesh.tolerance:
            raise InputError(f"{key}.path: in an axisymmetric mesh it must lie on the axis, at x = 0.")
        self.marks = np.append(0, np.cumsum(np.linalg.norm(np.diff(self.points, axis=0), axis=1)))
        self.length = float(self.marks[-1])

    def at(self, along: Array) -> Array:
        """Gives the points at these distances from the inlet, with all three coordinates."""
        points = np.tile(self._mesh.low, (len(along), 1))
        points[:, self._mesh.part.axes] = np.column_stack([np.interp(along, self.marks, x) for x in self.points.T])
        return points

    def feet(self, facets: Patch, barycentric: Array) -> Feet:
        """Takes each point to the nearest leg."""
        points, normals = self._mesh.positions(facets, barycentric), self._mesh.normals(facets, barycentric)
        feet = np.zeros((len(Feet._fields), *points.shape[:2]))
        least = np.full(points.shape[:2], np.inf)
        for (start, end), (first, last) in zip(pairwise(self.points), pairwise(self.marks), strict=True):
            tangent = (end - start) / (last - first)
            unbounded = (points - start) @ tangent
            along = np.clip(unbounded, 0, last - first)
            offsets = start + along[..., None] * tangent - points
            distances, depths = np.linalg.norm(offsets, axis=2), (offsets * normals).sum(axis=2)
            remoteness = _remoteness(distances, depths) + self._mesh.tolerance  # of two as near, the first counts
            nearer = remoteness + self._mesh.tolerance < least
            least[nearer] = remoteness[nearer]
            feet[:, nearer] = np.array([first + along, distances, depths, np.abs(unbounded - along)])[:, nearer]
        return Feet(*feet)


def _remoteness(distances: Array, depths: Array) -> Array:
    return np.asarray(distances * np.where(depths < -0.1 * distances, _BEHIND, 1))


class Channel:
    """The wall of one pipe. `section` is the water's, as far as the mesh has it.

    `gains` tell for each of this rank's `facets` how much larger the true wall is. `spacing` is a facet's usual extent
    along the path.
    """

    def __init__(self, mesh: Mesh, key: str, pipe: Pipe, facets: Patch, others: Patch) -> None:
        """The `others` are the exterior facets that are no pipe's wall."""
        if mesh.dimension != 3 and not (mesh.dimension == 2 and mesh.axisymmetric):
            advice = "In a section, give the bore a robin condition."
            raise InputError(f"{key}.wall: needs a 3D mesh, or an axisymmetric one in 2D. {advice}")
        self._mesh = mesh
        self._key = key
        self._diameter = pipe.diameter
        self.facets = facets
        self.path = path = Path(mesh, key, pipe)
        team = mesh.team
        points, shares = quadrature(mesh.dimension - 1, 4)
        self._weights = mesh.weights(facets, points, shares)
        self._feet = feet = path.feet(facets, points)
        areas = self._weights.sum(axis=1)
        self._area = float(team.sum(areas.sum()))
        self._refuse_stray_wall()

        # A facet's span along the path is its size there, about its middle.
        self._middles = (self._weights * feet.along).sum(axis=1) / areas
        chords = path.at(self._middles + 1e-4 * path.length) - path.at(self._middles - 1e-4 * path.length)
        tangents = chords[:, mesh.part.axes] / np.linalg.norm(chords, axis=1, keepdims=True).clip(mesh.tolerance)
        extents = np.ptp(np.einsum("fci,fi->fc", mesh.corners(facets), tangents), axis=1)
        self.spacing = float(team.sum(areas @ extents)) / self._area
        self._extents = extents
        wetted = self._wetted_length()
        self.gains, self.is_round = self._measure_sections()
        girth = float(team.sum(areas @ self.gains)) / wetted
        self._refuse_other_wall(others)
        self.section = self._section(girth)

    def slenderness(self, share: float | None) -> float:
        """Gives the girth of the whole channel in hydraulic diameters, of which the mesh has this `share`.

        By default, each side of the mesh's box in which the path lies is a plane of symmetry. For a rectangle about
        its axis the number is also 4 mean((d . n)^2) / mean(d . n)^2. That is less for a shape whose sharp corners
        add to the girth without making it flat, such as a triangle.
        """
        mesh, depths = self._mesh, self._feet.depths
        sides = np.array([mesh.low, mesh.high])[:, None, mesh.part.axes]
        planes = int((np.abs(self.path.points - sides).max(axis=1) < 0.01 * self._diameter).sum())
        by_girth = 4 * self.section / (share or 0.5**planes) / self._diameter**2
        first, second = mesh.team.sum(np.array([(self._weights * depths**power).sum() for power in (1, 2)]))
        return float(min(by_girth, 4 * second * self._area / first**2))

    def pieces(self, along: Array, length: float) -> tuple[Array, int]:
        """Cuts the path into equal pieces of about this `length`. Gives the piece of each place, and their number."""
        count = max(math.ceil(self.path.length / length - _OFF_THE_NODES), 1)
        return np.clip((along / self.path.length * count + _OFF_THE_NODES).astype(int), 0, count - 1), count

    def _spread(self, amounts: Array, span: float = 1.0, bins: int = 20_000) -> Array:
        """Spreads an amount for each facet over `span` times its extent. Gives the sums in equal parts of the path."""
        ends = self._middles + np.outer([-span / 2, span / 2], self._extents)
        first, last = np.rint(ends / self.path.length * bins).astype(int)
        first = first.clip(0, bins - 1)
        last = last.clip(first + 1, bins)
        changes = [np.bincount(end, amounts / (last - first), bins + 1) for end in (first, last)]
        sums = np.cumsum(self._mesh.team.sum(1.0 * (changes[0] - changes[1])))[:-1]
        return np.where(sums > 1e-9 * sums.max(), sums, 0)

    def reached(self, shares: Array) -> Array:
        """Gives the distances from the inlet at which these shares of the wall's area have been passed."""
        areas = self._spread(self._weights.sum(axis=1) * self.gains)
        first, last = np.flatnonzero(areas)[[0, -1]]
        passed = np.append(0, np.cumsum(areas[first : last + 1]))
        return np.asarray(
            np.interp(shares, passed / passed[-1], np.arange(first, last + 2) / len(areas)) * self.path.length
        )

    def _told(self, length: float) -> str:
        unit = self._mesh.team.units.length
        return f"{float(unit.number(length, '.3g')):g} {unit.symbol or 'm'}"

    def _refuse_stray_wall(self, most: float = 0.03) -> None:
        """A wall may be half of its girth from the path, as that of a flat channel is, and may not pass its ends."""
        feet, mesh = self._feet, self._mesh
        reach = max(1.5 * self._diameter, self._area / self.path.length / 2)
        at_ends = (feet.along <= 0) | (feet.along >= self.path.length - mesh.tolerance)
        strays = _remoteness(feet.distances, feet.depths) > reach
        strays |= at_ends & (feet.beyond > self._diameter / 2)
        if (share := mesh.team.sum(self._weights[strays].sum()) / self._area) > most:
            corners = mesh.corners(self.facets).reshape(-1, mesh.dimension)
            low, high = (
                mesh.team.min(corners.min(axis=0, initial=np.inf)),
                mesh.team.max(corners.max(0, initial=-np.inf)),
            )
            point = mesh.team.units.length.point
            raise InputError(
                f"{self._key}.wall: {share:.0%} of it does not lie about the path. The wall reaches from {point(low)} "
                f"to {point(high)}. Name the bore alone, and let the path follow its axis from end to end."
            )

    def _wetted_length(self) -> float:
        """Gives the length of the path along which there is a wall. The rest may be a short feed."""
        length = self.path.length
        dry = float((self._spread(np.ones(len(self._middles)), span=4 / 3) == 0).mean())
        if dry > 0.5:
            raise InputError(
                f"{self._key}.path: is {self._told(length)} long, but its wall lies along only "
                f"{self._told((1 - dry) * length)} of it. The mesh spans {self._mesh.extent()}."
            )
        if dry > 0.05:
            text = f"{self._key}.path: {self._told(dry * length)} of it have no wall, and exchange no heat."
            self._mesh.team.warn(Code.SUSPECT_DATA, text)
        return (1 - dry) * length

    def _measure_sections(self, off: float = 0.05) -> tuple[Array, bool]:
        """Gives the `gains`, and whether the bore is round. It may be `off` the diameter by this share.

        Facets within a circle of radius R stand for their shadow on it, which is R d . n / |d|^2 times as large.
        If they span the angle 2 a, the means of |d| and of the cosine d . n / |d| are R (1 - a^2 / 3) and 1 - a^2 / 6.
        """
        feet, radius = self._feet, self._diameter / 2
        stretch, count = self.pieces(self._middles, 2 * max(self.spacing, self._diameter))
        distances = np.maximum(feet.distances, self._mesh.tolerance)
        cosines = feet.depths / distances
        values = (1, feet.depths, distances, cosines, cosines * radius / distances, distances > 1.02 * radius)
        sums = [np.bincount(stretch, (self._weights * value).sum(axis=1), count) for value in values]
        areas, *integrals = self._mesh.team.sum(np.array(sums, float))
        depth, distance, cosine, gain, outside = integrals / np.where(areas > 0, areas, 1)
        is_round = (outside < 0.01) & (cosine > 0.8)
        is_round &= np.abs(distance - radius * cosine**2) < radius * (0.015 + (1 - cosine) / 2)
        mostly_round = areas @ is_round > self._area / 4  # a path may cut the corners of the bends
        usual = np.average(gain, weights=areas * is_round) if mostly_round else 1.0
        # The hydraulic diameter of a polygon falls short of its circle's three times as much as its girth does.
        diameters = 2 * depth * usual**3
        mean = areas @ diameters / self._area
        # A stretch of a flat channel may get more of its narrow sides than the next.
        fits = is_round | (np.abs(diameters / self._diameter - 1) < off * (2 if mostly_round else 5))
        fits &= mostly_round or abs(mean / self._diameter - 1) < off
        if areas @ fits < 0.7 * self._area:
            telling = ~fits & (cosine > 0.95)
            measured = np.median(diameters[telling]) if telling.any() else np.average(diameters, weights=areas * ~fits)
            if measured <= 0:
                raise InputError(f"{self._key}.wall: faces away from the path, so it is no bore about it.")
            where = f" along {areas @ ~fits / self._area:.0%} of it" if areas @ fits > 0.1 * self._area else ""
            raise InputError(
                f"{self._key}.diameter: is {self._told(self._diameter)}, but the wall measures {self._told(measured)}"
                f"{where}. A round bore needs the path on its axis, and any other channel 4 * section / girth."
            )
        is_circle = mostly_round or areas @ cosine > 0.98 * self._area
        return np.where(is_round & mostly_round, gain, usual)[stretch], bool(is_circle)

    def _refuse_other_wall(self, others: Patch, most: float = 0.05) -> None:
        """A drawing often splits a bore into several faces, of which one is easily left out."""
        mesh = self._mesh
        middle = mesh.centroid("boundary")
        feet = Feet(*(values[:, 0] for values in self.path.feet(others, middle)))
        usual = float(mesh.team.sum((self._weights * self._feet.distances).sum())) / self._area
        reach = 1.1 * usual if self.is_round else 1.5 * max(usual, self._diameter / 2)
        missed = others.take((feet.distances < reach) & (feet.depths > feet.distances / 2 + feet.beyond))
        if (area := mesh.measure(missed)) > most * self._area:
            sets = mesh.sets["boundary"]
            counts = mesh.team.sum(np.array([np.isin(missed.members, members).sum() for members in sets.values()]))
            names = [name for name, count in zip(sets, counts, strict=True) if count and name != "boundary"]
            raise InputError(
                f"{self._key}.wall: leaves out {area / (area + self._area):.0%} of the bore about the path. "
                f"Add the rest{f', which lies in {listing(names)}' if names else ''}."
            )

    def _section(self, girth: float) -> float:
        """Planes of symmetry leave a half, a third and so on of a round bore. That is more exact than the `girth`."""
        whole = math.pi * self._diameter
        parts = max(round(whole / girth), 1)
        if self.is_round and abs(parts * girth / whole - 1) < 0.1:
            girth = whole / parts
        return self._diameter * girth / 4
