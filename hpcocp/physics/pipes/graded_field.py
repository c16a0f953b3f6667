"""The part of the temperature about a bore that the mesh is too coarse to show.

On a few sections across the pipe, steady conduction from the bore is solved twice: on triangles that are graded
down to the bore, and with the mesh's own basis functions. Both see the true surfaces, materials, contacts and
sheets, and give their heat to the same weak sink, a few cells wide. The difference hardly depends on that sink. At
the bore it is the resistance that the mesh lacks. This is Peaceman's well index, computed for the cells at hand.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.fem.element import Element, element, quadrature
from hpcocp.mesh import geometry
from hpcocp.mesh.rows import group_rows
from hpcocp.physics.pipes.sections import REACH, Sections, Spots, lengths_of, rows_of, solved, summed
from hpcocp.physics.pipes.slices import edges_of, refined

_FAINT = 0.003  # of the sink, everywhere else: a piece of the body that does not reach it still has a solution
_ON_A_FACET = 1e-9
_REGULAR = 1e-13  # of the diagonal: the sections do not determine every node of the cells that they cut


def _mass(shape: Element) -> Array:
    points, weights = quadrature(shape.dimension, 2 * shape.degree)
    basis = shape.values(points)
    return np.asarray(basis.T @ (weights[:, None] * basis))


def _stiffness(shape: Element) -> Array:
    """Gives the integrals of the products of the slopes, as (axis, axis, node, node) on the reference cell."""
    points, weights = quadrature(shape.dimension, 2 * shape.degree - 2)
    slopes = shape.derivatives(points)
    return np.asarray(np.einsum("q,qka,qlb->klab", weights, slopes, slopes))


class GradedField:
    """The field about a bore on graded triangles, which holds for any `sections`."""

    def __init__(self, sections: Sections) -> None:
        self._sections = sections
        self._solid = solid = sections.solid
        self._disc = sections.disc
        self._fine = element(2, sections.element.degree + 1)
        slices = refined(sections.slices, self._disc.metric, self._longest)
        self._slices = slices._replace(triangles=np.sort(slices.triangles, axis=1))
        self._points, self._triangles, self._parents = self._slices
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

    def _longest(self, middles: Array, grading: float = 0.8, finest: float = 0.55) -> Array:
        """An edge may measure `grading` times its distance from the axis, and `finest` radii at the bore."""
        disc = self._disc
        at_bore = finest * disc.radius / np.sqrt(np.linalg.norm(disc.metric, 2))
        graded = np.maximum(grading * disc.from_axis(middles) - at_bore / 2, at_bore)
        # The kink on a bore that is wider than the cells needs triangles smaller than those.
        return np.asarray(np.minimum(graded, np.maximum(0.5, 2 * disc.from_bore(middles)) * disc.width + at_bore))

    def _sampled(self, spots: Spots) -> sparse.csr_array:
        """Gives the matrix that takes the values at these spots."""
        triangles, barycentric = self._sections.located(self._slices, spots.sections, spots.points)
        inside = triangles[:, None] >= 0  # round-off may lose a point on the very surface
        return rows_of(self._nodes[triangles], self._fine.values(np.where(inside, barycentric, 0)) * inside, self._size)

    def phases(self) -> Array:
        """Gives the phases in which a cell is activated near enough to matter."""
        near = self._disc.from_bore(self._corners).min(axis=1) < REACH / 2
        return np.unique(self._solid.phases[self._parents[near]])

    @cached_property
    def _in_triangles(self) -> Array:
        """The element matrices of conduction and of the sink."""
        disc = self._disc
        stiffness = _stiffness(self._fine).reshape(4, -1)
        gradients = geometry.gradients(self._corners)
        metrics = gradients @ self._solid.conductivities[self._parents, :2, :2] @ gradients.swapaxes(1, 2)
        # The sink keeps a cell away from the bore, where the mesh's error in it would pass for a resistance.
        centroids = self._corners.mean(axis=1)
        outwards = np.clip((disc.from_bore(centroids) - 1) / (REACH - 1), 0, 1)
        bump = np.sin(np.pi * outwards) ** 2 * (lengths_of(centroids) > disc.radius) + _FAINT
        sink = bump * self._sections.across[self._parents] / (REACH * disc.width) ** 2
        local = metrics.reshape(-1, 4) @ stiffness + np.outer(sink, _mass(self._fine))
        return np.asarray(local * geometry.measures(self._corners)[:, None])

    def _on_edges(self, there: Array, biot: float = 1e5) -> sparse.csr_array:
        """Gives the matrix of the films, the sheets and the contacts, for the triangles that are `there`."""
        solid = self._solid
        total = sparse.csr_array((self._size, self._size))
        if not (solid.transfers.any() or solid.sheets.any() or np.ptp(solid.sides)):
            return total
        ends, edges = edges_of(self._triangles[there])
        edges = edges.ravel()
        cells = np.repeat(self._parents[there], 3)
        nodes = self._nodes[there][:, self._fine.facet_nodes].reshape(len(edges), -1)
        corners = self._points[ends[edges]]
        depths = np.abs(self._sections.barycentric(cells, corners.mean(axis=1)))
        facets = (cells, depths.argmin(axis=1))
        lengths = geometry.measures(corners)
        held = biot * self._sections.across[cells] / self._disc.radius  # stands for a held or a bonded facet
        mass = _mass(element(1, self._fine.degree))
        transfers = np.where(depths.min(axis=1) < _ON_A_FACET, solid.transfers[facets], 0)
        is_open = np.bincount(edges)[edges] == 1
        cooled = np.flatnonzero((transfers > 0) & (is_open | np.isinf(transfers)))
        total += summed(nodes[cooled], np.outer((np.minimum(transfers, held) * lengths)[cooled], mass), self._size)
        clad = np.flatnonzero((depths.min(axis=1) < _ON_A_FACET) & (solid.sheets[facets] > 0))
        along = _stiffness(element(1, self._fine.degree))
        total += summed(nodes[clad], np.outer((solid.sheets[facets] / lengths)[clad], along), self._size)
        order = np.argsort(edges, kind="stable")
        near, far = order[:-1], order[1:]
        across = (edges[near] == edges[far]) & (solid.sides[cells[near]] != solid.sides[cells[far]])
        near, far = near[across], far[across]
        contacts = np.minimum(solid.contacts[facets], held)
        jumps = np.outer(np.minimum(contacts[near], contacts[far]) * lengths[near], np.kron([[1, -1], [-1, 1]], mass))
        return sparse.csr_array(total + summed(np.hstack([nodes[near], nodes[far]]), jumps, self._size))

    def unresolved(self, bore: Spots, loads: Array, probes: Spots, windows: Array, phase: int) -> Array:
        """Gives the fine solution less the mesh's at the `probes`, for each column of the `loads` on the `bore`."""
        sections = self._sections
        arrived = self._solid.phases <= phase
        there = arrived[self._parents]
        fine = summed(self._nodes[there], self._in_triangles[there], self._size) + self._on_edges(there)
        loads = self._sampled(bore).T @ (loads * arrived[bore.cells, None])
        # The sink sets each section's mean, so each also has a constant of its own among the mesh's functions.
        nodes, count = sections.numbered(windows)
        size = count + len(windows)
        cells = self._node_cells
        values = np.column_stack([sections.basis(cells, self._node_points), np.ones(self._size)]) * arrived[cells, None]
        spread = rows_of(np.column_stack([nodes[cells], count + sections.of_cell[cells]]), values, size)
        # The mesh's functions also vary along the pipe, which costs them energy.
        along = self._solid.conductivities * np.diag([0, 0, 1]) * arrived[:, None, None]
        coarse = spread.T @ fine @ spread + summed(nodes[sections.slices.parents], sections.conduction(along), size)
        errors = solved(fine, loads, 0) - spread @ solved(coarse, spread.T @ loads, _REGULAR)
        return np.asarray(self._sampled(probes) @ errors)
