"""The nearest point of a surface, which every rank holds whole. Arrays are as in `curves.py`.

The nearest point p to q lies within a triangle, within an edge, or at a vertex, and q - p is perpendicular to that
face. If the face has its middle at c and its corners within r of that, then by Pythagoras

    power = |q - c|^2 - r^2  <=  |q - p|^2.

So it is enough to try the faces in the order of their powers, until those pass the least square that has been found.
These are a handful. A k-d tree gives that order, if c has one more coordinate sqrt(R^2 - r^2), with R the greatest r.

Such a tree is slow far from a surface, and slowest within a hollow one. So from there the nearest of a few samples is
taken, and the foot walks on to neighbouring faces for as long as it gets nearer. Where two parts of the surface are
about equally far, that may end on the wrong one, whose distance is greater by less than 1 %.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.mesh import curves
from hpcocp.mesh.rows import group_rows

_FEW = 500  # vertices, among which any search is fast
_PAIRS = 1 << 16  # of a point and a face, worked on at once
_NEAR = 8  # times R: so far the search is exact. Beyond, samples are at most the distance over this apart.


def vertex_numbers(corners: Array, same: float = 1e-10) -> Array:
    """Gives corners the same number if they coincide to this share of the extent, as (simplex, corner)."""
    points = corners.reshape(-1, corners.shape[2])
    steps = (points - points.min(axis=0)) / (same * np.ptp(points, axis=0).max() or 1)
    return group_rows(np.rint(steps).astype(np.int64))[1].reshape(corners.shape[:2])


def _cut(count: int, parts: int) -> Array:
    """Cuts a segment or a triangle, of `count` corners, into like ones. It gives their barycentric corners."""
    upright = curves.lattice(count - 1, parts - 1)[:, None] * (parts - 1) + np.eye(count)
    if count < 3:
        return np.asarray(upright / parts)
    inverted = curves.lattice(2, parts - 2)[:, None] * (parts - 2) if parts > 2 else np.zeros((1, 1, 3))
    return np.asarray(np.concatenate([upright, inverted + 1 - np.eye(3)]) / parts)


def _flat_pieces(corners: Array, bulges: Array, turn: float, most: int = 20_000) -> tuple[Array, Array]:
    """Cuts the curved facets into pieces that `turn` by this angle, or into the `most`.

    It gives each piece's facet, and its barycentric corners in that.
    """
    count = corners.shape[1]
    first, second = curves.edge_corners(count - 1).T
    angles = 8 * np.linalg.norm(bulges, axis=2) / np.linalg.norm(corners[:, second] - corners[:, first], axis=2)
    is_cut = (angles > turn).any(axis=1)
    parts = math.ceil(min(angles.max() / turn, (most / is_cut.sum()) ** (1 / (count - 1)))) if is_cut.any() else 1
    whole, cut = np.flatnonzero(~is_cut), np.flatnonzero(is_cut)
    within = _cut(count, parts) if parts > 1 else np.eye(count)[None]
    pieces = np.concatenate([np.tile(np.eye(count), (len(whole), 1, 1)), np.tile(within, (len(cut), 1, 1))])
    return np.append(whole, cut.repeat(len(within))), pieces


def _tree(points: Array) -> Any:
    from scipy.spatial import KDTree  # slow to import

    return KDTree(points, leafsize=32)


def _in_chunks(count: int, tried: int) -> Iterator[slice]:
    step = max(1, _PAIRS // tried)
    return (slice(first, first + step) for first in range(0, count, step))


class Surface:
    """Segments in the plane, or triangles in space."""

    def __init__(self, corners: Array, bulges: Array) -> None:
        self.corners = corners
        self.bulges = bulges
        self._is_curved = bool(bulges.any())
        self._facets, self._within, places = self._faces()
        self._origins = places[:, 0]
        self._edges = places[:, 1:] - places[:, :1]
        gram = self._edges @ self._edges.swapaxes(1, 2)
        self._duals = np.linalg.solve(gram + np.eye(gram.shape[1]) * (gram == 0), self._edges)
        is_corner = np.column_stack([np.ones(len(places)), self._edges.any(axis=2)])
        middles = np.einsum("fc,fci->fi", is_corner, places) / is_corner.sum(axis=1, keepdims=True)
        squares = ((places - middles[:, None]) ** 2).sum(axis=2).max(axis=1)
        self._lift = squares.max()
        self._tree = _tree(np.column_stack([middles, np.sqrt(self._lift - squares)]))

    def _faces(self) -> tuple[Array, Array, Array]:
        """Gives each face of the flat pieces once: its facet, its barycentric corners in that, and their places.

        An edge or a vertex repeats its first corner, so that all have equally many.
        """
        facets, pieces = _flat_pieces(self.corners, self.bulges, turn=(0.02, 0.1)[self.corners.shape[2] - 2])
        places = curves.positions(self.corners[facets], self.bulges[facets], pieces)
        count = places.shape[1]
        subsets = (face for size in range(count) for face in itertools.combinations(range(count), size + 1))
        faces = np.array([face + face[:1] * (count - len(face)) for face in subsets])
        vertices = np.sort(vertex_numbers(places)[:, faces], axis=2).reshape(-1, count)
        sizes = np.tile([len(set(face)) for face in faces], len(places))
        vertices[sizes < count, 1:] = vertices[sizes < count, -1:]  # whichever corner is repeated
        first, _ = group_rows(vertices)
        piece, face = np.divmod(first, len(faces))
        return facets[piece], pieces[piece[:, None], faces[face]], places[piece[:, None], faces[face]]

    def feet(self, points: Array) -> tuple[Array, Array]:
        """Gives each point's nearest facet, and the barycentric coordinates of the nearest point in that."""
        faces, is_near = self._nearest_samples(points)
        shares = np.zeros((len(points), self._edges.shape[1]))
        faces[is_near], shares[is_near] = self._searched(points[is_near], tried=(4, 12)[points.shape[1] - 2])
        faces[~is_near], shares[~is_near] = self._walked(points[~is_near], faces[~is_near])
        within = self._within[faces]
        feet = within[:, 0] + np.einsum("pk,pkc->pc", shares, within[:, 1:] - within[:, :1])
        facets = self._facets[faces]
        return facets, self._on_curves(points, facets, feet) if self._is_curved else feet

    def places(self, facets: Array, feet: Array) -> Array:
        places = np.einsum("pc,pci->pi", feet, self.corners[facets])
        if self._is_curved:
            places += np.einsum("pe,pei->pi", curves.bubbles(feet), self.bulges[facets])
        return np.asarray(places)

    def _best(self, points: Array, faces: Array) -> tuple[Array, Array, Array]:
        """Gives the nearest of each point's faces, the foot in shares of its edges, and the square of the distance.

        A face counts only if the foot lies within it.
        """
        offsets = points[:, None] - self._origins.take(faces, axis=0)
        along = np.einsum("pnki,pni->pnk", self._duals.take(faces, axis=0), offsets)
        offsets -= np.einsum("pnk,pnki->pni", along, self._edges.take(faces, axis=0))
        is_within = (along[..., 0] >= 0) & (along[..., -1] >= 0) & (np.einsum("pnk->pn", along) <= 1)
        squares = np.where(is_within, np.einsum("pni,pni->pn", offsets, offsets), np.inf)
        best = np.arange(len(faces)), squares.argmin(axis=1)
        return faces[best], along[best], squares[best]

    def _searched(self, points: Array, tried: int) -> tuple[Array, Array]:
        """Tries the faces in the order of their powers. Where so many have not decided, it tries more."""
        tried = min(tried, self._tree.n)
        faces, shares = np.zeros(len(points), int), np.zeros((len(points), self._edges.shape[1]))
        is_open = np.zeros(len(points), bool)
        for rows in _in_chunks(len(points), tried):
            lifted, near = self._tree.query(np.pad(points[rows], [(0, 0), (0, 1)]), tried)
            faces[rows], shares[rows], squares = self._best(points[rows], near)
            is_open[rows] = lifted[:, -1] ** 2 * (1 + 1e-12) < squares + self._lift
        if tried < self._tree.n and is_open.any():
            faces[is_open], shares[is_open] = self._searched(points[is_open], 3 * tried)
        return faces, shares

    @cached_property
    def _samples(self) -> list[tuple[Array, Any, float]]:
        """Ever sparser sets of the vertices, each with its tree and the distance up to which it serves."""
        faces = np.flatnonzero(~self._edges.any(axis=(1, 2)))
        levels = [(faces, _tree(self._origins[faces]), _NEAR * math.sqrt(self._lift))]
        while len(faces) > _FEW:
            reach = levels[-1][2]
            boxes = (self._origins[faces] - self._origins.min(axis=0)) // (reach / _NEAR)
            faces = faces[group_rows(boxes.astype(np.int64))[0]]
            levels.append((faces, _tree(self._origins[faces]), 2 * reach))
        return [*levels, (*levels[-1][:2], np.inf)]

    def _nearest_samples(self, points: Array) -> tuple[Array, Array]:
        """Gives a vertex near each point's foot, and tells whether the point is near the surface."""
        faces, levels = np.zeros((2, len(points)), int)
        rows = np.arange(len(points))
        for level, (samples, tree, reach) in enumerate(self._samples if len(self._samples[0][0]) > _FEW else ()):
            distances, nearest = tree.query(points[rows], distance_upper_bound=reach)
            is_found = np.isfinite(distances)
            faces[rows[is_found]], levels[rows[is_found]] = samples[nearest[is_found]], level
            rows = rows[~is_found]
        return faces, levels == 0

    @cached_property
    def _neighbours(self) -> Array:
        """Each face, the faces around it, and the vertices beyond those."""
        middles = self._tree.data[:, :-1]
        _, around = self._tree.query(np.pad(middles, [(0, 0), (0, 1)]), (4, 16)[middles.shape[1] - 2])
        vertices, tree, _ = self._samples[0]
        _, beyond = tree.query(middles, (4, 10)[middles.shape[1] - 2])
        return np.column_stack([np.arange(len(around)), around, vertices[beyond]]).astype(np.int32)

    def _walked(self, points: Array, faces: Array) -> tuple[Array, Array]:
        shares = np.zeros((len(points), self._edges.shape[1]))
        for chunk in _in_chunks(len(points), self._neighbours.shape[1]) if len(points) else ():
            rows = np.arange(len(points))[chunk]
            while len(rows):
                before = faces[rows]
                faces[rows], shares[rows], _ = self._best(points[rows], self._neighbours[before])
                rows = rows[faces[rows] != before]
        return faces, shares

    def _on_curves(self, points: Array, facets: Array, feet: Array) -> Array:
        """Moves the feet on the flat pieces by a step of Newton's method for |x(l) - q|^2, where that gains."""
        corners, bulges = self.corners[facets], self.bulges[facets]
        moves = np.eye(feet.shape[1])[1:] - np.eye(feet.shape[1])[0]
        first, second = curves.edge_corners(len(moves)).T
        bends = 4 * (moves[:, None, first] * moves[None, :, second] + moves[None, :, first] * moves[:, None, second])
        offsets = points - self.places(facets, feet)
        tangents = curves.tangents(corners, bulges, feet[:, None])[:, 0]
        metric = np.einsum("pki,pli->pkl", tangents, tangents)
        hessian = metric - np.einsum("kle,pe->pkl", bends, np.einsum("pei,pi->pe", bulges, offsets))
        is_convex = np.linalg.det(hessian) > 1e-6 * np.linalg.det(metric)  # which it is not at a centre of curvature
        hessian[~is_convex] = metric[~is_convex]
        moved = feet + np.linalg.solve(hessian, tangents @ offsets[..., None])[..., 0] @ moves
        moved = np.maximum(moved, 0)
        moved /= moved.sum(axis=1, keepdims=True)
        gains = ((points - self.places(facets, moved)) ** 2).sum(axis=1) < (offsets**2).sum(axis=1)
        return np.where(gains[:, None], moved, feet)
