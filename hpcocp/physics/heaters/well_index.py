"""By how much a heater's wall is hotter than the mesh shows: a well index, which follows the heater smoothly.

Let S be the steady field of the heater's wall, with its images in the flat sides of the body, and let w be what the
elements make of the same source and the same flux through the surface. The true field less S is smooth, and the mesh
shows it well. So on each slab

    wall - mean of T = (mean of S on the wall - mean of w) * power per length / conductivity.

A cell or two from the axis, w is the interpolant of S. So w = I S + e, where only the nodes nearby have an e:

    (K + D) e = load + flux - K I S.

The diagonal D grows from 0 to infinity with the distance, so no node joins or leaves with a jump.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array, clipped
from hpcocp.fem.element import quadrature
from hpcocp.mesh import curves, geometry
from hpcocp.mesh.rows import group_rows, renumbered
from hpcocp.physics.heaters.axis import dot, from_path, lengths, summed
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.heaters.wall import Cells, basis_values

_FREE = 0.6  # longest edges from the wall, within which D is 0
_DRY = 1e-4  # a slab outside the body takes the mean of the others, which every slab has a share of about this size


def reach_of(degree: int) -> float:
    """Gives the longest edges from the wall at which e ends."""
    return _FREE + 1 / degree


class _Image(NamedTuple):
    """The image of some legs in one or two mirrors, each a point and a normal."""

    strength: Array
    mirrors: list[tuple[Array, Array]]
    legs: Array


class LineField:
    """S for 1 W/m along the heater at these points, where the conductivity is a `tensor` of determinant 1.

    A leg that stays `far` from a side has no image there, as the mesh shows that well.
    """

    def __init__(self, heater: Heater, points: Array, tensor: Array, conductivity: Array, far: float) -> None:
        self._tensor = tensor
        self._inverse = np.linalg.inv(tensor)
        self._is_isotropic = not (tensor - np.eye(len(tensor))).any()
        self._radius = heater.axis.radius
        self._points = points.astype(np.result_type(points, tensor))
        axis, surface, clearance = heater.axis, heater.surface, heater.clearance
        for (end, inner), entry in zip(((0, 1), (-1, -2)), clearance.entries, strict=True):
            if len(entry) and axis.stays(end, axis.tangents[end]):  # beyond an open end, its image continues it
                self._points[end] += 10 * (points[end] - points[inner])
        passed = np.concatenate([*clearance.entries, *clearance.mirrors])
        self._images: list[_Image] = []
        for side in surface.flat_sides:
            if not np.isin(side, passed).any():
                middle = points.mean(axis=0)
                weights = surface.areas[side] / (lengths(surface.centres[side] - middle) + axis.radius) ** 4
                depth = clipped(-surface.heights(middle, side[:1]), axis.radius)
                biot = 2 * depth * np.minimum(surface.films[side], 1e20) / conductivity
                strength = weights @ ((1 - biot) / (1 + biot)) / weights.sum()
                mirror = surface.centres[side[0]], surface.normals[side[0]]
                is_near = (surface.heights(axis.nominal, side[:1]) > -far) | bool(axis.names)
                legs = is_near[:-1] | is_near[1:]
                square = [i for i in self._images if len(i.mirrors) == 1 and abs(i.mirrors[0][1] @ mirror[1]) < 1e-6]
                self._images.append(_Image(strength, [mirror], legs))
                self._images += [_Image(strength * i.strength, [*i.mirrors, mirror], legs & i.legs) for i in square]

    def _across(self, offsets: Array, metric: Array, tangent: Array) -> Array:
        """Gives the square of the distance from the axis, as it counts in the logarithm. It is rounded off in the bore.

        In the `metric` the wall is an ellipse. The field is that at the mean of the semi-axes of the confocal ellipse
        through the place, whose squares are greater by `beyond`.
        """
        squares = dot(offsets @ metric, offsets)
        trace = self._radius**2 * np.trace(metric)
        product = (trace**2 - self._radius**4 * np.trace(metric @ metric)) / 2
        beyond = squares - trace / 2
        if not self._is_isotropic:
            outside = (dot(offsets, offsets) - (offsets @ tangent) ** 2) / self._radius**2 - 1
            beyond = (squares - trace + np.sqrt(clipped((squares - trace) ** 2 + 4 * product * outside, 0))) / 2
        core = product / trace / 2
        is_within = beyond.real < -core
        depths = -core - beyond[is_within]
        depths = np.where(depths.real < core.real, depths, core)
        beyond[is_within] = depths**3 / (3 * core**2) - core - depths
        if self._is_isotropic:
            return np.asarray(beyond + trace / 2)
        return np.asarray((beyond + trace / 2 + np.sqrt(beyond**2 + beyond * trace + product)) / 2)

    def _direct(self, places: Array, legs: Array | slice) -> Array:
        total = np.zeros(places.shape[:-1], np.result_type(places, self._points))
        for start, end in zip(self._points[:-1][legs], self._points[1:][legs], strict=True):
            offsets, leg = places - start, end - start
            if len(start) == 2:
                return np.asarray(-np.log(self._across(offsets, self._inverse, leg)) / (4 * np.pi))
            length = np.sqrt(leg @ self._inverse @ leg) + 1e-300
            direction = self._inverse @ leg / length
            metric = self._inverse - np.outer(direction, direction)
            along, across = offsets @ direction, self._across(offsets, metric, leg / (lengths(leg) + 1e-300))
            # Near its ends a tube's field is a line's, less a^2 / 4 of the second derivative along it.
            tube = self._radius**2 * np.trace(metric) / 8
            for z in (along, length - along):
                square = across + z**2
                potential = np.arcsinh(z / np.sqrt(across)) + tube * z / (square * np.sqrt(square))
                total += potential * (lengths(leg) / (4 * np.pi * length))
        return total

    def __call__(self, places: Array) -> Array:
        shape, places = places.shape[:-1], places.reshape(-1, places.shape[-1])
        total = self._direct(places, slice(None))
        for strength, mirrors, legs in (image for image in self._images if image.legs.any()):
            seen = places
            for centre, normal in mirrors:
                conormal = self._tensor @ normal / (normal @ self._tensor @ normal)
                seen = seen - 2 * ((seen - centre) @ normal)[..., None] * conormal
            total = total + strength * self._direct(seen, legs)
        return total.reshape(shape)

    def fluxes(self, places: Array, normals: Array) -> Array:
        """Gives normal . tensor grad S."""
        step = 1e-2 * self._radius / np.sqrt(np.trace(self._tensor))
        offsets = step * normals @ self._tensor
        return np.asarray((self(places + offsets) - self(places - offsets)) / (2 * step))


class WellIndex:
    """The index among these cells, for one position of the heater and its complex steps."""

    def __init__(self, heater: Heater, cells: Cells) -> None:
        self._heater = heater
        self._cells = cells
        self._element = element = heater.space.element
        dimension = element.dimension
        self.nodes, self._local = renumbered(cells.nodes)
        first = np.unique(self._local, return_index=True)[1]
        self._places = curves.positions(cells.corners, cells.bulges, element.lattice / element.degree)
        self._places = self._places.reshape(-1, dimension)[first]
        _, self._sizes, _, self._is_held = cells.at_nodes.reshape(-1, 4)[first].T
        tensors = heater.solid.conductivities(cells.materials, cells.places)
        self._conductivities = np.linalg.det(tensors) ** (1 / dimension)
        self._tensors = tensors / self._conductivities[:, None, None]
        self._is_isotropic = bool(np.allclose(self._tensors, np.eye(dimension)))
        self._steps = heater.solid.of_materials[cells.materials]  # K and the loads have one number for each material
        self._facets = self._outer_facets()
        self._stiffness = self._assembled(np.eye(dimension)) if self._is_isotropic else None
        self._factor: Any = None

    def _outer_facets(self, order: int = 6) -> tuple[Array, Array, Array, Array]:
        """Gives nodes, points, normals and weighted basis functions on the facets where a material ends."""
        cells, element = self._cells, self._element
        dimension = element.dimension
        nodes = self._local[:, element.facet_nodes].reshape(len(self._local) * (dimension + 1), -1)
        facets = group_rows(np.column_stack([np.sort(nodes[:, :dimension]), cells.materials.repeat(dimension + 1)]))[1]
        on_surface = (cells.at_nodes[:, geometry.facet_corners(dimension), 2] == 0).all(axis=2).ravel()
        outer = np.flatnonzero((np.bincount(facets)[facets] == 1) & on_surface)
        hosts, opposite = np.divmod(outer, dimension + 1)
        corners = cells.corners[hosts[:, None], geometry.facet_corners(dimension)[opposite]]
        bulges = cells.bulges[hosts[:, None], curves.facet_edges(dimension)[opposite]]
        rule, weights = quadrature(dimension - 1, order if dimension == 3 else 5 * order)
        basis = self._heater.space.element_of("boundary").values(rule)
        weights = curves.measures(corners, bulges, rule) * weights * self._steps[hosts, None]
        normals = curves.outward_normals(cells.corners[hosts], cells.bulges[hosts], opposite, rule)
        return nodes[outer], curves.positions(corners, bulges, rule), normals, weights[..., None] * basis

    def _assembled(self, tensor: Array) -> sparse.csr_array:
        cells, element = self._cells, self._element
        rule, weights = quadrature(element.dimension, 2 * element.degree - 2)
        slopes = curves.gradients(cells.corners, cells.bulges, rule).swapaxes(2, 3) @ element.derivatives(rule)
        weights = curves.measures(cells.corners, cells.bulges, rule) * weights * self._steps[:, None]
        count = self._local.shape[1]
        fluxes = (weights[..., None, None] * (tensor @ slopes)).reshape(len(slopes), -1, count)
        matrices = slopes.reshape(fluxes.shape).swapaxes(1, 2) @ fluxes
        places = np.repeat(self._local, count, axis=1).ravel(), np.tile(self._local, count).ravel()
        return sparse.csr_array((matrices.ravel(), places), (len(self.nodes),) * 2)

    def _freedom(self, points: Array) -> Array:
        """Gives each node a number f that falls from 1 to 0 with its distance. D is K's diagonal times 1/f^2 - 1."""
        edges = (np.sqrt(from_path(self._places, points)) - self._heater.axis.radius) / self._sizes
        shares = clipped((edges - _FREE) / (reach_of(self._element.degree) - _FREE), 0, 1)
        return np.asarray((1 - shares**2) ** 2 * (1 - self._is_held))

    def _solved(self, stiffness: sparse.csr_array, freedom: Array, residual: Array) -> Array:
        """Gives e. The real matrix is factored once, and serves all complex steps."""
        from scipy.sparse.linalg import splu  # slow to import, and most runs have no heaters

        if self._factor is None:
            self._free = np.flatnonzero(freedom.real > 0)
        free = self._free
        shares = sparse.diags_array(freedom[free])
        stiffness = stiffness[free][:, free]
        # A body so small that all of its nodes are free needs the 1e-9.
        matrix = shares @ stiffness @ shares + sparse.diags_array(
            stiffness.diagonal() * (1 + 1e-9 - freedom[free] ** 2)
        )
        if self._factor is None:
            options = {"SymmetricMode": True}
            self._factor = splu(sparse.csc_array(matrix.real.copy()), "MMD_AT_PLUS_A", 0, options=options)
        right = freedom[free] * residual[free]
        solution = self._factor.solve(right.real.copy())
        if np.iscomplexobj(right):
            solution = solution + 1j * self._factor.solve((right - matrix @ solution).imag.copy())
        correction = np.zeros(len(freedom), right.dtype)
        correction[free] = freedom[free] * solution
        return correction

    def table(self, points: Array) -> Array:
        """Gives a row for each slab. It has the weights of the nodes in its mean and the shares of the cells in it.

        Last come the index for 1 W and a conductivity of 1, and the watts per length of that.
        """
        heater, wall = self._heater, self._heater.wall
        pieces = wall.pieces(points, self._cells)
        size, count = len(self.nodes), len(self._local)
        basis = pieces.integrals(basis_values(self._element, pieces.points))
        columns = pieces.slabs[:, None] * size + self._local[pieces.cells]
        portions = wall.portions(pieces, self._cells)
        means = summed(columns.ravel(), (portions[:, None] * basis).ravel(), wall.count * size).reshape(-1, size)
        wetted = basis.sum(axis=1)
        shares = summed(pieces.slabs * count + pieces.cells, wetted, wall.count * count).reshape(-1, count)
        of_cells = shares.sum(axis=0) / shares.sum()
        tensor = np.eye(points.shape[1])
        if not self._is_isotropic:
            tensor = np.tensordot(of_cells, self._tensors, 1)
            tensor = tensor / np.linalg.det(tensor) ** (1 / len(tensor))
        field = LineField(heater, points, tensor, of_cells @ self._conductivities, 2 * self._sizes.max())

        spans = wall.lengths(points)
        loads = basis * (self._steps[pieces.cells] * (spans[pieces.slabs] if len(tensor) == 3 else 1))[:, None]
        nodes, places, normals, weighted = self._facets
        fluxes = dot(field.fluxes(places, normals)[:, None], weighted.swapaxes(1, 2))
        stiffness = self._assembled(tensor) if self._stiffness is None else self._stiffness
        interpolant = field(self._places)
        residual = summed(self._local[pieces.cells].ravel(), loads.ravel(), size) - stiffness @ interpolant
        residual += summed(nodes.ravel(), fluxes.ravel(), size)
        coarse = interpolant + self._solved(stiffness, self._freedom(points), residual)

        on_wall = field(wall.beside(points)).mean(axis=1)[pieces.strands]
        missed = summed(pieces.slabs, portions * wetted * on_wall, wall.count) - means @ coarse
        measures = shares.sum(axis=1)
        per_length = 1 / (measures @ spans)
        table = np.column_stack([means, shares, missed * per_length, measures * per_length])
        table += _DRY * table.mean(axis=0)
        return np.asarray(table / (measures + _DRY * measures.mean())[:, None])
