"""The field about a bore that is clear of surfaces, sheets and other materials, where the true one is a logarithm.

It serves in place of `graded_field.py`, at a tenth of the cost. The mesh's functions get the logarithm's flux on
the edge of the disc.
"""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.fem.element import quadrature
from hpcocp.physics.pipes.sections import Sections, Spots, lengths_of, rows_of, solved, summed
from hpcocp.physics.pipes.slices import edges_of

_REGULAR = 1e-9


class OpenField:
    """The logarithmic field about a `bore`. It sees only the cells of the zone in which that lies."""

    def __init__(self, sections: Sections, bore: Spots) -> None:
        self._sections = sections
        at_bore = np.zeros(sections.of_cell.max() + 1, int)
        at_bore[bore.sections] = bore.cells
        self._scales = sections.across[at_bore]
        self._conductivities = sections.solid.conductivities[at_bore] / self._scales[:, None, None]
        self._conductivities[:, 2, :2] = self._conductivities[:, :2, 2] = 0
        self._inverses = np.linalg.inv(self._conductivities[:, :2, :2])
        self._first_cell = bore.cells[0]
        self._in_zone = sections.solid.zones == sections.solid.zones[self._first_cell]
        points, triangles, parents = sections.slices
        triangles, parents = triangles[self._in_zone[parents]], parents[self._in_zone[parents]]
        ends, edges = edges_of(triangles)
        triangle, corner = np.nonzero(np.bincount(edges.ravel())[edges] == 1)
        self._rim_cells = parents[triangle]
        self._rim = points[ends[edges[triangle, corner]]]
        # Each edge of the rim runs with its triangle on the left.
        backwards = _cross(self._rim[:, 1] - self._rim[:, 0], points[triangles[triangle, corner]] - self._rim[:, 0]) < 0
        self._rim[backwards] = self._rim[backwards, ::-1]

    def holds(self, probes: Spots, clear: float = 0.7, slender: float = 0.2, steep: float = 0.6) -> bool:
        """Tells whether the `probes` lie in the bore's zone, and no surface is within `clear` cell widths of it.

        A surface that it crosses at a sine above `steep` does not count, as its image there continues it.
        An anisotropic solid sees the bore as a line only if its radius is below `slender` cell widths.
        """
        sections = self._sections
        disc = sections.disc
        if disc.radius > slender * disc.width and not np.allclose(self._inverses, np.eye(2), atol=0.05):
            return False
        if not self._in_zone[probes.cells].all() or sections.solid.sheets.any():
            return False
        starts, ends = (self._rim @ disc.metric).swapaxes(0, 1)
        along = np.clip(-(starts * (ends - starts)).sum(axis=1) / lengths_of(ends - starts) ** 2, 0, 1)
        nearest = self._rim[:, 0] + along[:, None] * (self._rim[:, 1] - self._rim[:, 0])
        nearest = nearest[sections.steepness(self._rim_cells, self._rim.mean(axis=1)) < steep]
        held = sections.solid.corners[np.isinf(sections.solid.transfers).any(axis=1), :, :2]
        return bool(disc.from_bore(np.vstack([nearest, held.reshape(-1, 2)])).min(initial=np.inf) > clear)

    def phases(self) -> Array:
        return self._sections.solid.phases[[self._first_cell]]

    def _products(self, sections: Array, a: Array, b: Array) -> Array:
        """Gives dot products in the plane in which conduction is isotropic."""
        return np.asarray(np.einsum("pi,pij,pj->p", a, self._inverses[sections], b))

    def _logarithm(self, sections: Array, points: Array) -> Array:
        """There the bore is an ellipse, within which the field is that of a circle of its mean semi-axis."""
        radius = self._sections.disc.radius
        bores = radius * np.sqrt(np.trace(self._inverses, axis1=1, axis2=2) + 2)[sections] / 2
        outside = lengths_of(points) > radius * (1 + 1e-9)
        distances = np.maximum(np.sqrt(self._products(sections, points, points)) * outside, bores)
        return np.asarray(-np.log(distances / radius) / (2 * np.pi))

    def _outflow(self) -> tuple[Spots, Array]:
        """Points on the rim, and the share of the heat that leaves through each."""
        sections = self._sections.of_cell[self._rim_cells]
        starts, ends = self._rim.swapaxes(0, 1)
        angles = np.arctan2(_cross(starts, ends), self._products(sections, starts, ends))
        angles *= lengths_of(starts + ends) / 2 > self._sections.disc.radius
        rule, weights = quadrature(1, 5)
        points = (rule @ self._rim).reshape(-1, 2)
        spots = Spots(np.repeat(sections, len(rule)), points, np.repeat(self._rim_cells, len(rule)))
        densities = weights / self._products(spots.sections, spots.points, spots.points).reshape(-1, len(rule))
        return spots, (densities * (angles / (2 * np.pi * densities.sum(axis=1)))[:, None]).ravel()

    def unresolved(self, bore: Spots, loads: Array, probes: Spots, windows: Array, phase: int) -> Array:
        """Gives the true field less the mesh's at the `probes`, for one column of `loads`, even about the `bore`."""
        sections = self._sections
        nodes, size = sections.numbered(windows)
        rim, shares = self._outflow()
        at_bore, at_rim, at_probes = (
            rows_of(nodes[spots.cells], sections.basis(spots.cells, spots.points), size)
            for spots in (bore, rim, probes)
        )
        heat = np.bincount(bore.sections, loads[:, 0])
        local = sections.conduction(self._conductivities[sections.of_cell] * self._in_zone[:, None, None])
        right = at_bore.T @ (loads[:, 0] / heat[bore.sections]) - at_rim.T @ shares
        coarse = solved(summed(nodes[sections.slices.parents], local, size), right, _REGULAR)
        offsets = np.bincount(rim.sections, shares * (self._logarithm(rim.sections, rim.points) - at_rim @ coarse))
        errors = self._logarithm(probes.sections, probes.points) - at_probes @ coarse - offsets[probes.sections]
        return np.asarray((errors * (heat / self._scales)[probes.sections])[:, None])


def _cross(a: Array, b: Array) -> Array:
    return np.asarray(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0])
