"""The surface of the body as flat facets, which all ranks know, and the distances of segments from them."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.fem.element import element
from hpcocp.mesh import curves, geometry
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.heaters.axis import dot, from_legs, lengths
from hpcocp.physics.pipes.ground import Ground
from hpcocp.physics.setting import Setting

_MOST_SIDES = 12


class Gaps(NamedTuple):
    """The least distances from a segment to some others things, with a row for each."""

    distances: Array
    shares: Array  # of the way along the segment
    vectors: Array  # to that point, from the other thing


def between(start: Array, end: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Gives where a segment is nearest to others, and the vector from them. Beside a parallel one, that is first."""
    u, v, w = end - start, ends - starts, start - starts
    uu, uv, vv = dot(u, u), dot(u, v), dot(v, v)
    determinants = uu * vv - uv**2
    crosses = determinants > 1e-12 * uu * vv
    shares = np.clip(np.where(crosses, uv * dot(v, w) - vv * dot(u, w), 0) / np.where(crosses, determinants, 1), 0, 1)
    point = start + shares[..., None] * u
    nearest = point - from_legs(point, starts, ends)
    shares = np.clip(dot(nearest - start, u) / (uu or 1), 0, 1)
    return shares, start + shares[..., None] * u - nearest


def _films(setting: Setting) -> Array:
    """Gives the transfer through each facet of this rank's cells, which is infinite where it is held."""
    ground = Ground(setting)
    films = np.zeros(setting.space.mesh.part.cells.size)
    for formula, patch in ground.films:
        films[patch.members] += ground.film(formula, patch)
    held = [condition.patch for condition in setting.conditions if condition.table.type == "dirichlet"]
    for patch in held + [setting.control_patches[c.name] for c in setting.tables.control if c.type == "dirichlet"]:
        films[patch.members] = np.inf
    return films


class Surface:
    """The outer facets, with their outward `normals` and their `films`. A curved one is cut into flat ones.

    Its `directions` sort the facets by their normals, so that two faces which a heater touches differ in them.
    """

    def __init__(self, setting: Setting) -> None:
        mesh = setting.space.mesh
        self.dimension = dimension = mesh.dimension
        self.tolerance = 1e3 * mesh.tolerance
        skin = Patch("boundary", mesh.part.exterior)
        cells, opposite = np.divmod(skin.members, dimension + 1)
        outwards = geometry.outward_normals(mesh.corners(Patch("region", cells)), opposite)
        corners, parents = mesh.corners(skin), np.arange(len(cells))
        if mesh.part.bulges is not None:
            bulges = mesh.true_bulges(skin)[:, :, mesh.part.axes]
            curved = bulges.any(axis=(1, 2))
            quadratic = element(dimension - 1, 2)
            pieces = curves.positions(corners[curved], bulges[curved], quadratic.lattice / 2)[
                :, quadratic.linear_cells()
            ]
            corners = np.vstack([corners[~curved], pieces.reshape(-1, dimension, dimension)])
            parents = np.append(parents[~curved], np.repeat(parents[curved], pieces.shape[1]))
        films = _films(setting)[skin.members]
        held = Patch("boundary", skin.members[np.isinf(films)])
        self.held = setting.space.owned_nodes(held)
        local = corners, outwards[parents], films[parents]
        corners, outwards, self.films = map(np.concatenate, zip(*mesh.team.comm.allgather(local), strict=True))
        edges = corners[:, 1:] - corners[:, :1]
        spans = np.cross(edges[:, 0], edges[:, 1]) if dimension == 3 else edges[:, 0, ::-1] * (1, -1)
        inverted = dot(spans, outwards) < 0
        corners[inverted] = corners[inverted, ::-1]
        self.corners = corners
        self.areas = lengths(spans)  # up to a factor
        self.normals = spans * (np.where(inverted, -1, 1) / self.areas)[:, None]
        self.centres = corners.mean(axis=1)
        self._radii = lengths(corners - self.centres[:, None]).max(axis=1)
        compass = np.array([way for way in itertools.product((-1, 0, 1), repeat=dimension) if any(way)])
        self.count = len(compass)
        self.directions = (self.normals @ (compass / lengths(compass)[:, None]).T).argmax(axis=1)

    def heights(self, point: Array, facets: Array | slice = slice(None)) -> Array:
        """Gives how far a point lies outside the planes of the facets."""
        return dot(point - self.centres[facets], self.normals[facets])

    def _are_over(self, points: Array, facets: Array) -> Array:
        """Tells whether each point lies over its triangle."""
        corners = self.corners[facets]
        sides = np.roll(corners, -1, axis=1) - corners
        turns = dot(np.cross(sides, points[..., None, :] - corners), self.normals[facets, None])
        return np.asarray((turns >= -1e-9 * self.areas[facets, None]).all(axis=1))

    def piercings(self, start: Array, end: Array) -> tuple[Array, Array]:
        """Gives the facets that a segment passes through in turn, and the shares of its way at which it does."""
        first, last = self.heights(start), self.heights(end)
        facets = np.flatnonzero((first * last < 0) & (np.abs(first - last) > self.tolerance))
        shares = first[facets] / (first[facets] - last[facets])
        hits: Array | list[int] = (
            np.flatnonzero(self._are_over(start + shares[:, None] * (end - start), facets)) if len(facets) else []
        )
        order = np.argsort(shares[hits], kind="stable")
        return facets[hits][order], shares[hits][order]

    def holds(self, point: Array) -> bool:
        """Tells whether a point is in the body, by the angle at which it sees the surface."""
        rays = self.corners - point
        if self.dimension == 2:
            a, b = rays.swapaxes(0, 1)
            return bool(np.arctan2(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0], dot(a, b)).sum() > math.pi)
        a, b, c = (rays / np.maximum(lengths(rays), 1e-300)[..., None]).swapaxes(0, 1)
        return bool(np.arctan2(dot(a, np.cross(b, c)), 1 + dot(a, b) + dot(b, c) + dot(c, a)).sum() > math.pi)

    def gaps(self, start: Array, end: Array, facets: Array) -> Gaps:
        """Gives a segment's gap to those of the facets in each direction. It is infinite where there are none.

        Of equal gaps the one nearest to the `start` counts.
        """
        directions = self.directions[facets]
        to_centres = lengths(from_legs(self.centres[facets], start, end))
        at_most = np.full(self.count, np.inf)
        np.minimum.at(at_most, directions, to_centres)
        facets = facets[to_centres - self._radii[facets] <= at_most[directions]]
        corners = self.corners[facets]
        shares, vectors = between(start, end, corners, np.roll(corners, -1, axis=1))
        owners = np.repeat(facets, self.dimension)
        found = [(owners, shares.ravel(), vectors.reshape(-1, self.dimension))]
        if self.dimension == 3:
            for share, point in ((0.0, start), (1.0, end)):
                over = facets[self._are_over(point, facets)]
                found.append((over, np.full(len(over), share), self.heights(point, over)[:, None] * self.normals[over]))
            pierced, shares = self.piercings(start, end)
            counts = np.isin(pierced, facets)
            found.append((pierced[counts], shares[counts], np.zeros((counts.sum(), 3))))
        owners, shares, vectors = map(np.concatenate, zip(*found, strict=True))
        distances = lengths(vectors)
        touches = distances < 1e-3 * self.tolerance
        vectors = np.where(touches[:, None], -self.normals[owners], vectors)
        order = np.argsort(distances + 1e-4 * self.tolerance * shares, kind="stable")
        present, first = np.unique(self.directions[owners[order]], return_index=True)
        gaps = Gaps(np.full(self.count, np.inf), np.zeros(self.count), np.zeros((self.count, self.dimension)))
        for column, values in zip(gaps, (distances, shares, vectors), strict=True):
            column[present] = values[order[first]]
        return gaps

    def face_about(self, facet: int, direction: Array, steep: float = 0.2) -> Array:
        """Gives the facets that hang together with this one, and all face a direction at a cosine above `steep`."""
        facing = np.flatnonzero(self.normals @ direction > min(steep, self.normals[facet] @ direction / 2))
        rounded = np.round(self.corners[facing].reshape(-1, 3) / self.tolerance + 0.37)
        vertices = np.unique(rounded, axis=0, return_inverse=True)[1].reshape(-1, 3)
        reached = facing == facet
        while (wider := np.isin(vertices, vertices[reached]).any(axis=1)).sum() > reached.sum():
            reached = wider
        return np.asarray(facing[reached])

    @cached_property
    def flat_sides(self) -> list[Array]:
        """The facets of the largest flat faces that have the whole body behind them."""
        offsets = dot(self.centres, self.normals)
        rounded = np.round(np.column_stack([1e4 * self.normals, 1e-2 * offsets / self.tolerance]) + 0.37)
        planes = np.unique(rounded, axis=0, return_inverse=True)[1].ravel()
        areas = np.bincount(planes, self.areas)
        sides: list[Array] = []
        for plane in np.argsort(-np.round(areas / areas.max(), 6), kind="stable")[:_MOST_SIDES]:
            facets = np.flatnonzero(planes == plane)
            normal = self.normals[facets[0]]
            is_new = all(self.normals[side[0]] @ normal < 0.7 for side in sides)
            if is_new and (self.centres @ normal).max() <= offsets[facets[0]] + self.tolerance:
                sides.append(facets)
        return sides
