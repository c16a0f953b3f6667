"""The direction across layers that lie parallel to a boundary: that of the distance from it.

Where the conductivity along the layers is 100 times that across, a direction that is off by 0.1 doubles the latter.
So it is taken from the curved surface, whatever the cells' degree, and a mesh of flat facets gets its curves back.
"""

import itertools
import math

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.mesh import curves, geometry
from hpcocp.mesh.mesh import Mesh, Patch
from hpcocp.mesh.nearest import Surface, vertex_numbers
from hpcocp.mesh.refine import original_cells
from hpcocp.mesh.rows import group_rows, ranges

_CORNER = math.radians(35)  # flat facets that turn by less belong to one curve, unless both lie in planes
_COPLANAR = 1e-3  # this angle allows for coordinates of few digits


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _perpendicular(tangents: Array) -> Array:
    """Gives unit normals of either sign, from tangents as (facet, tangent, coordinate)."""
    if tangents.shape[2] == 1:
        return np.ones((len(tangents), 1))
    return _unit(tangents[:, 0, ::-1] * [1, -1] if tangents.shape[2] == 2 else np.cross(tangents[:, 0], tangents[:, 1]))


def common_normal(corners: Array, bulges: Array, straight: float = 1e-9) -> Array | None:
    """Gives the normal of facets that are all flat and parallel."""
    normals = _perpendicular(corners[:, 1:] - corners[:, :1])
    normals *= np.where(normals @ normals[0] < 0, -1, 1)[:, None]
    if bulges.any() or np.abs(normals - normals[0]).max() > straight:
        return None
    return _unit(np.where(np.abs(normals[0]) > straight, normals[0], 0))


def original_facets(mesh: Mesh, facets: Patch) -> Array:
    """Gives the corners of the file's facets that these were cut from, so that refinement leaves the layers alone."""
    cells = original_cells(mesh.part, facets.members // (mesh.dimension + 1))[:, :, mesh.part.axes]
    opposite = geometry.barycentric(cells, mesh.corners(facets).mean(axis=1)).argmin(axis=1)
    return np.asarray(cells[np.arange(len(cells))[:, None], geometry.facet_corners(mesh.dimension)[opposite]])


def _neighbours(vertices: Array) -> tuple[Array, Array]:
    """Gives a pair of facets for each vertex that they share."""
    counts = np.bincount(vertices.ravel())
    by_vertex = np.argsort(vertices.ravel(), kind="stable") // vertices.shape[1]
    others = by_vertex[ranges((np.cumsum(counts) - counts)[vertices.ravel()], counts[vertices.ravel()])]
    return np.arange(len(vertices)).repeat(counts[vertices].sum(axis=1)), others


def _in_planes(vertices: Array, own: Array, other: Array, is_coplanar: Array) -> Array:
    """Tells of each facet whether it lies in a run of coplanar ones, given the pairs of `_neighbours`.

    Such a run has a vertex at which nothing turns. A strip along a cylinder's axis has none.
    """
    from scipy.sparse.csgraph import connected_components  # slow to import

    counts = np.bincount(vertices.ravel())
    shared = vertices.ravel().repeat(counts[vertices.ravel()])
    is_flat = counts >= vertices.shape[1]
    is_flat[shared[~is_coplanar]] = False
    _, runs = connected_components(sparse.coo_array((is_coplanar, (own, other))).tocsr() > 0, directed=False)
    return np.isin(runs, runs[is_flat[vertices].any(axis=1)])


def rounded(corners: Array, damping: float = 1e-7) -> tuple[Array, Array]:
    """Gives flat facets, each once, with the bulges of the smooth surface through their vertices.

    Over a facet that surface has the height s'Hs / 2, less its linear interpolant, so an edge e bulges by -e'He / 8.
    The curvature H is fitted to the neighbours' vertices by least squares. What they leave open is 0.
    """
    vertices = vertex_numbers(corners)
    once, _ = group_rows(np.sort(vertices, axis=1))
    corners, vertices = corners[once], vertices[once]
    places = np.zeros((vertices.max() + 1, corners.shape[2]))
    places[vertices] = corners
    spans = corners[:, 1:] - corners[:, :1]
    normals = _perpendicular(spans)
    first, second = curves.edge_corners(spans.shape[1]).T
    edges = corners[:, second] - corners[:, first]
    lengths = np.linalg.norm(edges, axis=2)
    if spans.shape[1] == 1:
        per_curvature = -(lengths[:, :, None] ** 2) / 8
    else:
        along = _unit(spans[:, 0])
        a, b = (np.einsum("fei,fi->fe", edges, axis) for axis in (along, np.cross(normals, along)))
        per_curvature = -np.stack([a * a, math.sqrt(2) * a * b, b * b], axis=2) / 8

    own, other = _neighbours(vertices)
    cosines = np.abs(np.einsum("pi,pi->p", normals[own], normals[other]))
    is_coplanar = cosines > math.cos(_COPLANAR)
    in_plane = _in_planes(vertices, own, other, is_coplanar)
    is_smooth = np.where(in_plane[own] & in_plane[other], is_coplanar, cosines > math.cos(_CORNER))
    pairs = np.column_stack([own[is_smooth].repeat(vertices.shape[1]), vertices[other[is_smooth]].ravel()])
    facet, vertex = pairs[group_rows(pairs)[0]].T
    offsets = places[vertex] - corners[facet, 0]
    shares = np.einsum("pki,pi->pk", np.linalg.solve(spans @ spans.swapaxes(1, 2), spans)[facet], offsets)
    bubbles = curves.bubbles(np.column_stack([1 - shares.sum(axis=1), shares]))
    heights = np.einsum("pi,pi->p", offsets, normals[facet])

    starts = facet.searchsorted(np.arange(len(corners)))
    matrices = np.add.reduceat(bubbles[:, :, None] * bubbles[:, None, :], starts) + damping * np.eye(len(first))
    matrices = per_curvature.swapaxes(1, 2) @ matrices @ per_curvature
    matrices += damping * np.einsum("fkk->f", matrices)[:, None, None] * np.eye(len(first))
    loads = per_curvature.swapaxes(1, 2) @ np.add.reduceat(bubbles * heights[:, None], starts)[:, :, None]
    bulges = (per_curvature @ np.linalg.solve(matrices, loads))[:, :, 0]
    bulges = np.clip(bulges, -_CORNER / 8 * lengths, _CORNER / 8 * lengths) * (np.abs(bulges) > 1e-9 * lengths)
    return corners, bulges[:, :, None] * normals[:, None]


class Normals:
    """Gives the surface's normal at the nearest point, so that beyond a rim the layers go straight on.

    Round a corner or a sharp edge they bend, and the normal points away from that.
    """

    def __init__(self, corners: Array, bulges: Array, sharp: float = 0.01) -> None:
        """Facets meet at an angle if the sum of their n n' has a second eigenvalue of the share `sharp`."""
        self._surface = Surface(corners, bulges)
        facets, count = np.arange(len(corners)), corners.shape[1]
        vertices = vertex_numbers(corners)
        self._bends = np.zeros((len(corners), 2**count), int)  # by a face's corners as bits: its projection, or 0
        projections = [np.eye(count)[None]]
        for size in range(1, count):
            faces = np.array(list(itertools.combinations(range(count), size)))
            first, numbers = group_rows(np.sort(vertices[:, faces], axis=2).reshape(-1, size))
            middles = np.eye(count)[faces].mean(axis=1)
            normals = self._at(facets.repeat(len(faces)), np.tile(middles, (len(facets), 1)))
            sums = np.zeros((len(first), count, count))
            np.add.at(sums, numbers, normals[:, :, None] * normals[:, None, :])
            values, vectors = np.linalg.eigh(sums)
            is_spanned = values > sharp * values[:, -1:]
            is_bend = is_spanned[:, -2]
            rows = (sum(map(len, projections)) - 1 + np.cumsum(is_bend)) * is_bend
            self._bends[:, (2**faces).sum(axis=1)] = rows[numbers].reshape(len(facets), -1)
            # Beyond the end of a sharp edge, the way along it does not count.
            spans = (vectors * (is_spanned | (size > 1))[:, None])[is_bend]
            projections.append(spans @ spans.swapaxes(1, 2))
        self._projections = np.concatenate(projections)
        self._touching = 1e-9 * np.ptp(corners, axis=(0, 1)).max()

    def _at(self, facets: Array, feet: Array) -> Array:
        surface = self._surface
        return _perpendicular(curves.tangents(surface.corners[facets], surface.bulges[facets], feet[:, None])[:, 0])

    def __call__(self, points: Array) -> Array:
        facets, feet = self._surface.feet(points)
        normals = self._at(facets, feet)
        bends = self._bends[facets, (feet > 1e-9) @ 2 ** np.arange(feet.shape[1])]
        rows = np.flatnonzero(bends)
        away = points[rows] - self._surface.places(facets[rows], feet[rows])
        away = np.einsum("pij,pj->pi", self._projections[bends[rows]], away)
        is_apart = np.linalg.norm(away, axis=1) > self._touching
        normals[rows[is_apart]] = _unit(away[is_apart])
        return normals.T
