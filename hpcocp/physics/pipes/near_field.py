"""The part of the temperature about a bore that the mesh is too coarse to show.

On a few sections across the pipe, steady conduction from the bore is solved twice: on triangles that are graded down to
the bore, and with the mesh's own basis functions. Both see the true surfaces, materials and contacts, and both give their
heat to the same weak sink, a few cells wide. The difference hardly depends on that sink. At the bore it is the resistance
that the mesh lacks. This is Peaceman's well index, computed for the cells at hand.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.fem.element import Element, element, quadrature
from hpcocp.mesh import geometry
from hpcocp.mesh.locate import locate
from hpcocp.mesh.rows import group_rows
from hpcocp.physics.pipes.ground import Solid
from hpcocp.physics.pipes.slices import edges_of, refined, sliced

REACH = 2.2  # of the sink, in cell widths from the bore
_SINK_FROM = 1.0
_SINK = 1.0  # times conductivity / reach^2
_FAINT = 0.003  # of the sink, everywhere else: a piece of the body that does not reach it still has a solution
_GRADING = 0.8  # an edge's length, over its distance from the axis
_AT_THE_BORE = 0.6  # and over the bore's radius
_HELD = 1e5  # the Biot number at the bore that stands for a held or a bonded facet
_ON_A_FACET = 1e-9
_REGULAR = 1e-13  # of the diagonal: the sections do not determine every node of the cells that they cut


@dataclass(frozen=True)
class Disc:
    """The part of each section that is solved, about a bore of this `radius`, in cells of this `width`."""

    radius: float
    width: float
    metric: Array

    def from_axis(self, points: Array) -> Array:
        return np.asarray(np.linalg.norm(points @ self.metric, axis=-1))

    def from_bore(self, points: Array) -> Array:
        """Along the radius, in cell widths."""
        radii = np.maximum(np.linalg.norm(points, axis=-1), 1e-9 * self.radius)
        return np.asarray(np.maximum(self.from_axis(points) / radii, 0.3) * np.abs(radii - self.radius) / self.width)

    @property
    def extent(self) -> float:
        """How far from the axis it reaches at most."""
        return self.radius + REACH * self.width * float(np.linalg.norm(self.metric, 2))


def _mass(shape: Element) -> Array:
    points, weights = quadrature(shape.dimension, 2 * shape.degree)
    basis = shape.values(points)
    return np.asarray(basis.T @ (weights[:, None] * basis))


def _summed(nodes: Array, matrices: Array, size: int) -> sparse.csr_array:
    count = nodes.shape[1]
    places = (np.repeat(nodes, count, axis=1).ravel(), np.tile(nodes, count).ravel())
    return sparse.csr_array((matrices.ravel(), places), shape=(size, size))


def _solved(matrix: sparse.csr_array, loads: Array, regular: float) -> Array:
    """A node that nothing touches gets 0."""
    from scipy.sparse.linalg import splu  # slow to import, and most runs have no pipes

    diagonal = matrix.diagonal()
    matrix = matrix + sparse.diags_array(np.where(diagonal > 0, regular * diagonal, 1))
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.asarray(factor.solve(loads))


class NearField:
    """On several sections at once. Row i of `solid` is a cell in `sections[i]`, in that section's own axes."""

    def __init__(self, solid: Solid, sections: Array, disc: Disc, degree: int) -> None:
        self._solid = solid
        self._sections = sections
        self._disc = disc
        self._coarse = element(3, degree)
        self._fine = element(2, degree + 1)
        self._cut = sliced(solid.corners, solid.vertices, sections)
        slices = refined(self._cut, disc.metric, self._longest)
        self._points = slices.points
        self._triangles = np.sort(slices.triangles, axis=1)
        self._parents = slices.parents
        self._corners = self._points[self._triangles]
        # A node is known by the points whose mean it is, and by its side of the contacts.
        means_of = np.array([np.repeat(np.arange(3), row) for row in self._fine.lattice])
        keys = self._triangles[:, means_of].reshape(-1, self._fine.degree)
        first, place = group_rows(np.column_stack([keys, np.repeat(solid.sides[self._parents], len(means_of))]))
        self._nodes = place.reshape(len(self._triangles), -1)
        self._size = len(first)
        # A node between two phases takes the earlier cell's basis, so that it has one before the later cell comes.
        self._node_cells = np.empty(self._size, int)
        latest_first = np.argsort(-solid.phases[self._parents], kind="stable")
        self._node_cells[self._nodes[latest_first]] = self._parents[latest_first, None]
        self._node_points = self._points[keys[first]].mean(axis=1)
        self.node_sections = sections[self._node_cells]
        self.conductivities = np.sqrt(np.linalg.det(solid.conductivities[:, :2, :2]))  # of the cells, across the pipe

    def _longest(self, middles: Array) -> Array:
        disc = self._disc
        at_bore = _AT_THE_BORE * disc.radius / np.sqrt(np.linalg.norm(disc.metric, 2))
        graded = np.maximum(_GRADING * disc.from_axis(middles), at_bore)
        # The kink on a bore that is wider than the cells needs triangles smaller than those.
        return np.asarray(np.minimum(graded, np.maximum(0.5, 2 * disc.from_bore(middles)) * disc.width + at_bore))

    @cached_property
    def _gradients(self) -> Array:
        return geometry.gradients(self._solid.corners)

    def _barycentric(self, cells: Array, points: Array) -> Array:
        """In the tetrahedra, of points of the plane."""
        offsets = np.pad(points, [(0, 0), (0, 1)]) - self._solid.corners[cells, 0]
        others = np.einsum("cki,ci->ck", self._gradients[cells], offsets)
        return np.column_stack([1 - others.sum(axis=1), others])

    def sampled(self, sections: Array, points: Array) -> tuple[Array, sparse.csr_array]:
        """Each point's cell, or -1 outside the body; and the matrix that gives the values there."""
        spacing = 3 * max(np.abs(self._points).max(), np.abs(points).max())  # of the sections, laid side by side
        shifts = np.zeros_like(self._points)
        shifts[self._triangles, 0] = spacing * self._sections[self._parents, None]
        wanted = points + np.outer(spacing * sections, [1, 0])
        found, barycentric = locate(self._points + shifts, self._triangles, wanted, near=1e-6)
        inside = np.flatnonzero(barycentric.min(axis=1) > -1e-6)
        nodes = self._nodes[found[inside]]
        entries = (self._fine.values(barycentric[inside]).ravel(), (np.repeat(inside, nodes.shape[1]), nodes.ravel()))
        cells = np.full(len(points), -1)
        cells[inside] = self._parents[found[inside]]
        return cells, sparse.csr_array(entries, shape=(len(points), self._size))

    def basis(self, cells: Array, points: Array) -> Array:
        """The values of the mesh's basis functions, as (point, node of its cell)."""
        return self._coarse.values(self._barycentric(cells, points))

    def phases(self) -> Array:
        """Those in which a cell arrives near enough to matter."""
        near = self._disc.from_bore(self._corners).min(axis=1) < REACH / 2
        return np.unique(self._solid.phases[self._parents[near]])

    @cached_property
    def _in_triangles(self) -> Array:
        """The element matrices of conduction and of the sink."""
        disc = self._disc
        points, weights = quadrature(2, 2 * self._fine.degree - 2)
        slopes = self._fine.derivatives(points)
        stiffness = np.einsum("q,qka,qlb->klab", weights, slopes, slopes).reshape(4, -1)
        gradients = geometry.gradients(self._corners)
        metrics = gradients @ self._solid.conductivities[self._parents, :2, :2] @ gradients.swapaxes(1, 2)
        # The sink keeps away from the bore, where the mesh's error in it would pass for a resistance.
        centroids = self._corners.mean(axis=1)
        outwards = np.clip((disc.from_bore(centroids) - _SINK_FROM) / (REACH - _SINK_FROM), 0, 1)
        bump = np.sin(np.pi * outwards) ** 2 * (np.linalg.norm(centroids, axis=1) > disc.radius) + _FAINT
        sink = _SINK * bump * self.conductivities[self._parents] / (REACH * disc.width) ** 2
        local = metrics.reshape(-1, 4) @ stiffness + np.outer(sink, _mass(self._fine))
        return np.asarray(local * geometry.measures(self._corners)[:, None])

    def _on_edges(self, there: Array) -> sparse.csr_array:
        """The matrix of the surfaces' transfer and of the contacts, for the triangles that are `there`."""
        solid = self._solid
        total = sparse.csr_array((self._size, self._size))
        if not solid.transfers.any() and not np.ptp(solid.sides):
            return total
        ends, edges = edges_of(self._triangles[there])
        edges = edges.ravel()
        cells = np.repeat(self._parents[there], 3)
        nodes = self._nodes[there][:, self._fine.facet_nodes()].reshape(len(edges), -1)
        corners = self._points[ends[edges]]
        depths = np.abs(self._barycentric(cells, corners.mean(axis=1)))
        facets = (cells, depths.argmin(axis=1))
        lengths = geometry.measures(corners)
        held = _HELD * self.conductivities[cells] / self._disc.radius
        mass = _mass(element(1, self._fine.degree))
        transfers = np.where(depths.min(axis=1) < _ON_A_FACET, solid.transfers[facets], 0)
        is_open = np.bincount(edges)[edges] == 1
        cooled = np.flatnonzero((transfers > 0) & (is_open | np.isinf(transfers)))
        total += _summed(nodes[cooled], np.outer((np.minimum(transfers, held) * lengths)[cooled], mass), self._size)
        order = np.argsort(edges, kind="stable")
        near, far = order[:-1], order[1:]
        across = (edges[near] == edges[far]) & (solid.sides[cells[near]] != solid.sides[cells[far]])
        near, far = near[across], far[across]
        contacts = np.minimum(solid.contacts[facets], held)
        jumps = np.outer(np.minimum(contacts[near], contacts[far]) * lengths[near], np.kron([[1, -1], [-1, 1]], mass))
        return sparse.csr_array(total + _summed(np.hstack([nodes[near], nodes[far]]), jumps, self._size))

    def _along_the_pipe(self, there: Array) -> tuple[Array, Array]:
        """The cells and element matrices of conduction across the sections, which only the mesh's functions have."""
        kept = there[self._cut.parents]
        cells = self._cut.parents[kept]
        corners = self._cut.points[self._cut.triangles[kept]]
        points, weights = quadrature(2, 2 * self._coarse.degree - 2)
        barycentric = self._barycentric(np.repeat(cells, len(points)), (points @ corners).reshape(-1, 2))
        derivatives = self._coarse.derivatives(barycentric).reshape(len(cells), len(points), 3, -1)
        slopes = np.einsum("ck,cqka->cqa", self._gradients[cells, :, 2], derivatives)
        factors = geometry.measures(corners) * self._solid.conductivities[cells, 2, 2]
        return cells, np.einsum("c,q,cqa,cqb->cab", factors, weights, slopes, slopes)

    def unresolved(self, loads: Array, windows: Array, phase: int) -> Array:
        """The fine solution less the mesh's, for each column of `loads`.

        Sections of the same window share the mesh's nodes, as they do in the body. Each keeps a level of its own.
        """
        solid = self._solid
        arrived = solid.phases <= phase
        there = arrived[self._parents]
        fine = _summed(self._nodes[there], self._in_triangles[there], self._size) + self._on_edges(there)
        keys = np.column_stack([np.repeat(windows[self._sections], solid.nodes.shape[1]), solid.nodes.ravel()])
        first, place = group_rows(keys)
        columns = np.column_stack([place.reshape(solid.nodes.shape), len(first) + self._sections])
        size = len(first) + len(windows)
        cells = self._node_cells
        values = np.column_stack([self.basis(cells, self._node_points), np.ones(self._size)]) * arrived[cells, None]
        rows = np.repeat(np.arange(self._size), columns.shape[1])
        spread = sparse.csr_array((values.ravel(), (rows, columns[cells].ravel())), shape=(self._size, size))
        cells, along = self._along_the_pipe(arrived)
        coarse = spread.T @ fine @ spread + _summed(columns[cells, :-1], along, size)
        loads = loads * arrived[self._node_cells, None]
        return np.asarray(_solved(fine, loads, 0) - spread @ _solved(coarse, spread.T @ loads, _REGULAR))
