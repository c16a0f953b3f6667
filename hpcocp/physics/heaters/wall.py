"""The load of a heater: the integrals of the basis functions over its wall.

The wall is cut into slabs at most a diameter long, and each slab into straight strands that wind about the axis. In 2D
they are the sides of a polygon. A strand is cut where it leaves a cell, so its integrals are exact. No strand runs
along a facet, so they have continuous derivatives as the heater moves. A finer mesh has more strands, so that they tend
to the wall.

Linear cells that are much wider than the heater would see a point, and draw an optimiser to their nodes or middles. So
in those the heat is given off on a wider circle, as far as the material reaches. Beyond it the field is the same.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpcocp.expr.arrays import Array, clipped
from hpcocp.expr.formula import ZERO, symbols_of
from hpcocp.fem.element import Element, quadrature
from hpcocp.mesh import curves, geometry
from hpcocp.mesh.cut import facets_between
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.heaters.axis import Axis, dot, from_legs, lengths, summed
from hpcocp.physics.materials import entry
from hpcocp.physics.setting import Setting

_FEWEST_STRANDS = 16
_MOST_STRANDS = {2: 512, 3: 64}  # by dimension
_FEWEST_SLABS = 15  # so that a short heater's hottest slab is as hot as its hottest place
_MOST_SLABS = 64  # unless it has more legs
# Of a cell. On this circle, the means of linear elements have no ripple of the cell's length: J0(2 pi 0.383) = 0.
_WIDEST = 0.383
_MARGIN = 0.005  # of the radius, with the fewest strands: they stay in the body, though the heater touches its surface


class Cells(NamedTuple):
    """Some cells of all ranks, with a row for each."""

    corners: Array
    bulges: Array
    nodes: Array  # in PETSc's numbers
    at_nodes: Array  # (cell, node, column), with the columns of `Solid.at_nodes`
    materials: Array
    phases: Array
    places: Array  # the values of `Solid.symbols` at the centroid


class Solid:
    """Finds the cells about heaters.

    `at_nodes` has for each local node: the shortest and the longest edge of its cells, whether it is within one
    material, and whether it is among the `held` ones. The `spacing` is that of the nodes in the smallest cell.
    """

    def __init__(self, setting: Setting, held: Array) -> None:
        self.space = space = setting.space
        mesh = space.mesh
        self._phases = setting.activation.phases.of_cell
        corners = mesh.corners(mesh.everywhere)
        edges = lengths(np.diff(corners[:, curves.edge_corners(mesh.dimension)], axis=2)[:, :, 0])
        self._centres = corners.mean(axis=1)
        self._radii = lengths(corners - self._centres[:, None]).max(axis=1, initial=0)
        tensors = [tensor for tensor, _ in setting.materials.conductivity]
        self.materials = np.zeros(len(corners), int)  # the first entry of the conductivity that has a cell's formula
        for tensor, patch in setting.materials.conductivity:
            self.materials[patch.members] = tensors.index(tensor)
        fixed = {**setting.defaults, "t": ZERO}
        ways = list(np.ndindex(mesh.dimension, mesh.dimension))
        self._typical = [[setting.typical(entry(k, *way)).substitute(fixed) for way in ways] for k in tensors]
        self.symbols = sorted({name for formulas in self._typical for name in symbols_of(formulas)})
        logarithms = np.log(np.linalg.det(self.conductivities(self.materials, self._places(mesh.everywhere))))
        sums, counts = mesh.team.sum([np.bincount(self.materials, of, len(tensors)) for of in (logarithms, None)])
        self.of_materials = np.exp(sums / np.maximum(counts, 1) / mesh.dimension)  # their mean conductivities
        sides = setting.interfaces.cut.zones if setting.interfaces.cut else 0
        zones = (sides * len(tensors) + self.materials) * setting.activation.count
        self.joints, is_mixed = facets_between(mesh.team, mesh.uncut, zones + self._phases)
        self.spacing = -mesh.team.max(-edges.max(axis=1, initial=0).min(initial=np.inf)) / space.degree
        is_outer = np.zeros(space.local_size)
        is_outer[space.nodes_of(Patch("boundary", mesh.part.exterior))] = 1
        self.is_on_surface = space.accumulate(is_outer.copy(), MPI.MAX) > 0  # for each owned node
        is_outer[space.cell_nodes[:, : mesh.dimension + 1][is_mixed[mesh.uncut.cells]]] = 1
        is_held = np.zeros(space.size)
        is_held[held] = 1
        self.at_nodes = np.column_stack(
            [
                -self._greatest(-edges.min(axis=1, initial=np.inf)),
                self._greatest(edges.max(axis=1, initial=0)),
                1 - space.with_ghosts(space.accumulate(is_outer, MPI.MAX)),
                space.with_ghosts(is_held),
            ]
        )
        self._longest = self.at_nodes[space.cell_nodes, 1].max(axis=1, initial=0)

    def _places(self, patch: Patch) -> Array:
        mesh = self.space.mesh
        places = mesh.variables(frozenset(self.symbols), patch, mesh.centroid("region"))
        return np.hstack([np.zeros((len(patch.members), 0)), *(places[name] for name in self.symbols)])

    def conductivities(self, materials: Array, places: Array) -> Array:
        """Gives cells' tensors at t = 0, at a typical temperature, and with the parameters as the case has them."""
        dimension = self.space.mesh.dimension
        values = np.zeros((len(materials), dimension**2))
        for material in np.unique(materials):
            variables = dict(zip(self.symbols, places[materials == material].T, strict=True))
            for column, formula in zip(values.T, self._typical[material], strict=True):
                column[materials == material] = formula.evaluate(variables)
        tensors = values.reshape(-1, dimension, dimension)
        tensors = (tensors + tensors.swapaxes(1, 2)) / 2
        # A conductivity that is not positive here is reported where it is checked. Until then any will do.
        tensors[~(np.linalg.det(np.nan_to_num(tensors)) > 0)] = np.eye(dimension)
        return np.asarray(tensors)

    def _greatest(self, of_cells: Array) -> Array:
        """Gives each local node the greatest value of its cells on any rank."""
        space = self.space
        local = np.full(space.local_size, -np.inf)
        np.maximum.at(local, space.cell_nodes, of_cells[:, None])
        return space.with_ghosts(space.accumulate(local, MPI.MAX))

    def near(self, points: Array, radius: float, edges: float) -> Cells:
        """Gives the cells within a radius and so many of their longest edges of the polyline, in one order."""
        space, mesh = self.space, self.space.mesh
        reach = self._radii + radius + edges * self._longest
        is_near = np.zeros(len(reach), bool)
        for start, end in zip(points[:-1], points[1:], strict=True):
            boxed = np.arange(len(reach))
            for axis, (middle, half) in enumerate(zip((start + end) / 2, np.abs(end - start) / 2, strict=True)):
                boxed = boxed[np.abs(self._centres[boxed, axis] - middle) <= half + reach[boxed]]
            is_near[boxed[lengths(from_legs(self._centres[boxed], start, end)) <= reach[boxed]]] = True
        patch = mesh.everywhere.take(is_near)
        nodes = space.nodes_of(patch)
        local = Cells(
            mesh.corners(patch),
            mesh.bulges(patch),
            space.global_index[nodes],
            self.at_nodes[nodes],
            self.materials[is_near],
            self._phases[is_near],
            self._places(patch),
        )
        return Cells(*map(np.concatenate, zip(*mesh.team.comm.allgather(local), strict=True)))


def basis_values(element: Element, barycentric: Array) -> Array:
    """Gives the basis functions as products of Silvester's polynomials, which take complex points too."""
    factors = [np.ones_like(barycentric)]
    for order in range(element.degree):
        factors.append(factors[-1] * (element.degree * barycentric - order) / (order + 1))
    return np.asarray(np.stack(factors, axis=-2)[..., element.lattice, np.arange(element.dimension + 1)].prod(axis=-1))


class Pieces(NamedTuple):
    """The parts of the strands within the cells, with a row for each."""

    slabs: Array
    strands: Array  # counted through all slabs
    cells: Array
    shares: Array  # of the slab
    points: Array  # Gauss's, as (piece, point, barycentric coordinate)
    weights: Array  # of those

    def integrals(self, values: Array) -> Array:
        """Integrates (piece, point, ...) over each piece. A whole slab has the measure 1."""
        return np.asarray(np.einsum("p,q,pq...->p...", self.shares, self.weights, values))


class Wall:
    """The strands of one heater. The slabs are as many on every mesh, and wherever it moves."""

    def __init__(self, axis: Axis, solid: Solid) -> None:
        self._axis = axis
        self._solid = solid
        self.element = solid.space.element
        legs = lengths(np.diff(axis.nominal, axis=0))
        length = np.clip(2 * axis.radius, legs.sum() / _MOST_SLABS, legs.sum() / _FEWEST_SLABS) or 1.0
        counts = 2 * np.floor(legs / length / 2 + 0.13).astype(int) + 1  # odd, as a leg is often hottest in its middle
        doublings = max(np.floor(np.log2(axis.radius / solid.spacing) + 1.63), 0)
        self._around = int(min(_FEWEST_STRANDS * 2**doublings, _MOST_STRANDS[axis.dimension]))
        self._within = 1 - _MARGIN * (_FEWEST_STRANDS / self._around) ** 2
        self.shortfall = 1 - self._within + (np.pi / self._around) ** 2 / 3  # of the strands' mean radius, as a share
        self.count = int(counts.sum())
        self._legs = np.repeat(np.arange(len(legs)), counts)
        self._shares = np.concatenate([(np.arange(count)[:, None] + [0, 1]) / count for count in counts])
        self._across = np.eye(axis.dimension)[np.abs(np.round(axis.tangents, 6)).argmin(axis=1)][self._legs]

    def slabs(self, points: Array) -> Array:
        """Gives the ends of each slab's axis."""
        starts, ends = points[self._legs, None], points[self._legs + 1, None]
        return np.asarray(starts + self._shares[..., None] * (ends - starts))

    def lengths(self, points: Array) -> Array:
        """Gives the length of heater that each slab stands for. In a flat section that is a metre."""
        if self._axis.dimension == 3:
            return lengths(np.diff(self.slabs(points), axis=1)[:, 0])
        is_ring = self._solid.space.mesh.axisymmetric
        return 2 * np.pi * clipped(points[:1, 0], self._axis.radius) if is_ring else np.ones(1, points.dtype)

    def strands(self, points: Array, radii: Array | float) -> Array:
        """Gives their ends as (slab, strand, end, coordinate)."""
        slabs = self.slabs(points)
        frames = np.eye(2)[None]
        if self._axis.dimension == 3:
            along = slabs[:, 1] - slabs[:, 0]
            along = along / (lengths(along)[:, None] + 1e-300)
            first = self._across - dot(self._across, along)[:, None] * along
            first = first / (lengths(first)[:, None] + 1e-300)
            frames = np.stack([first, np.cross(along, first)], axis=1)
        angles = 2 * np.pi * np.arange(self._around + 1) / self._around
        circles = np.column_stack([np.cos(angles), np.sin(angles)]) @ frames
        circles = circles * np.reshape(self._within * radii, (-1, 1, 1))
        return np.asarray(slabs[:, None] + np.stack([circles[:, :-1], circles[:, 1:]], axis=2))

    def beside(self, points: Array) -> Array:
        """Gives points of the true wall for the mean along each strand, as (strand, point, coordinate)."""
        ends = self.strands(points, self._axis.radius / (self._within * np.cos(np.pi / self._around)))
        middles = ends.mean(axis=2, keepdims=True)
        if self._axis.dimension == 3:  # Gauss's two
            slabs = self.slabs(points)
            middles = middles + (slabs - slabs.mean(axis=1, keepdims=True))[:, None] / np.sqrt(3)
        return np.asarray(middles.reshape(-1, *middles.shape[2:]))

    def cells(self, points: Array) -> Cells:
        """Gives all cells that its strands may meet."""
        is_wide = self.element.degree == 1 or self._solid.space.mesh.is_curved
        return self._solid.near(points.real, self._axis.radius, _WIDEST * is_wide)

    def portions(self, pieces: Pieces, cells: Cells) -> Array:
        """Gives each piece's flux over its slab's mean. A sheath evens out T, so a better conductor draws more."""
        conductivities = self._solid.of_materials[cells.materials[pieces.cells]]
        wetted, drawn = (summed(pieces.slabs, pieces.shares * k, self.count)[pieces.slabs] for k in (1, conductivities))
        return np.asarray(conductivities * wetted / drawn)

    def pieces(self, points: Array, cells: Cells) -> Pieces:
        """Cuts the strands on which the heat is given off."""
        radius = self._axis.radius
        strands = self.strands(points, radius)
        pieces = self._cut(strands, cells)
        if self.element.degree == 1:
            integrals = dot(pieces.integrals(pieces.points)[:, None], cells.at_nodes[pieces.cells].swapaxes(1, 2))
            size, _, inner, _ = summed(pieces.slabs, integrals, self.count).T
            more = clipped(_WIDEST * size * (1 - (1 - inner) ** 2) - radius, 0)
            if more.real.any():
                return self._cut(self.strands(points, radius + more**2 / (more + radius / 4)), cells)
        elif cells.bulges[pieces.cells].any():
            # A strand is cut in the chords of the cells, so it moves back by as much as those are bent there.
            bent = pieces.integrals(curves.bubbles(pieces.points) @ cells.bulges[pieces.cells])
            shifts = self._around * summed(pieces.strands, bent, self.count * self._around)
            return self._cut(strands - shifts.reshape(self.count, self._around, 1, -1), cells)
        return pieces

    def _cut(self, strands: Array, cells: Cells) -> Pieces:
        gradients = geometry.corner_gradients(cells.corners)
        at_origin = np.eye(gradients.shape[1])[0] - dot(gradients, cells.corners[:, :1])
        middles = strands.real.mean(axis=(1, 2))
        reach = lengths(strands.real - middles[:, None, None]).max(axis=(1, 2))
        pairs = []
        for first in range(0, self.count, 16):
            some = slice(first, first + 16)
            depths = at_origin[..., None] + gradients @ middles[some].T + lengths(gradients)[..., None] * reach[some]
            pairs.append(np.argwhere((depths >= 0).all(axis=1)) + [0, first])
        hosts, slabs = np.vstack(pairs).T
        ends = strands.real[slabs].reshape(len(slabs), 2 * self._around, -1 if len(slabs) else strands.shape[-1])
        is_out = (at_origin[hosts, :, None] + gradients[hosts] @ ends.swapaxes(1, 2)) < 0
        pair, strand = np.nonzero(~(is_out[..., ::2] & is_out[..., 1::2]).any(axis=1))
        hosts, slabs = hosts[pair], slabs[pair]
        # At the share s of a strand, the barycentric coordinates are depths + s * slopes.
        start, end = strands[slabs, strand].swapaxes(0, 1)
        depths = at_origin[hosts] + dot(gradients[hosts], start[:, None])
        slopes = dot(gradients[hosts], (end - start)[:, None])
        zeros = -depths / np.where(slopes.real == 0, 1, slopes)
        rows = np.arange(len(hosts))
        enters, leaves = np.where(slopes.real > 0, zeros, 0), np.where(slopes.real < 0, zeros, 1)
        enters = clipped(enters[rows, enters.real.argmax(axis=1)], 0)
        shares = clipped(leaves[rows, leaves.real.argmin(axis=1)], -1, 1) - enters
        met = shares.real > 0
        rule, weights = quadrature(1, self.element.degree)
        along = (enters[:, None] + shares[:, None] * rule[:, 1])[met]
        points = depths[met, None] + along[..., None] * slopes[met, None]
        numbers = self._around * slabs + strand
        return Pieces(slabs[met], numbers[met], hosts[met], shares[met] / self._around, points, weights)
