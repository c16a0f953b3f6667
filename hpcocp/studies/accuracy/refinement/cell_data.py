"""What the indicator needs to know of each cell: its typical material, and how well it fits the body as drawn."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula
from hpcocp.mesh import curves, geometry
from hpcocp.mesh.mesh import Mesh, Patch
from hpcocp.physics.materials import entry
from hpcocp.physics.setting import Setting
from hpcocp.physics.sheets import LaidSheet


class CellData:
    """The data of [equation] in the middle of each cell, at the start and at a typical temperature.

    The `conductivities` include what a flow does to a function that varies within a cell, and the
    `materials_conductivities` do not. `carried` is the capacity times the velocity.
    """

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        mesh, materials = setting.space.mesh, setting.materials
        axes = range(mesh.dimension)
        self.sizes = geometry.measures(mesh.corners(mesh.everywhere)) ** (1 / mesh.dimension)
        self.sizes *= (1, 1.5, 2)[mesh.dimension - 1]  # which gives about an edge's length
        self.reactions = np.abs(self._by_cell(materials.reaction))
        capacities = np.abs(self._by_cell(materials.capacity))
        stores = setting.tables.time and setting.tables.equation.type == "heat"
        self.capacities = capacities * (setting.in_the_middle(setting.per_unit) if stores else 0)
        self.conductivities = np.zeros((len(self.sizes), mesh.dimension, mesh.dimension))
        for i, j in product(axes, axes):
            self.conductivities[:, i, j] = self._by_cell((entry(k, i, j), on) for k, on in materials.conductivity)
        for sheet in setting.sheets:
            self._add_sheet(sheet)
        self.materials_conductivities = self.conductivities
        self.speeds = np.zeros(len(self.sizes))
        self.carried = np.zeros((len(self.sizes), mesh.dimension))
        if materials.velocity:
            velocities = np.column_stack([self._by_cell((v[i], on) for v, on in materials.velocity) for i in axes])
            self.speeds = np.linalg.norm(velocities, axis=1)
            self.carried = capacities[:, None] * velocities
            along = velocities / np.where(self.speeds > 0, self.speeds, 1)[:, None]
            upwind = capacities * self.speeds * self.sizes / (2 * setting.space.degree)
            self.conductivities = self.conductivities + upwind[:, None, None] * along[:, :, None] * along[:, None, :]

    def _add_sheet(self, sheet: LaidSheet) -> None:
        """Spreads a sheet over the cells behind it, which then conduct better along it."""
        setting = self._setting
        mesh = setting.space.mesh
        cells, opposite = np.divmod(sheet.patch.members, mesh.dimension + 1)
        corners = mesh.corners(Patch("region", cells))
        areas_per_volume = geometry.measures(mesh.corners(sheet.patch)) / geometry.measures(corners)
        normals = geometry.outward_normals(corners, opposite)
        along = np.eye(mesh.dimension) - normals[:, :, None] * normals[:, None, :]
        conductivities = self._typical(sheet.conductance, sheet.patch) * areas_per_volume
        np.add.at(self.conductivities, cells, conductivities[:, None, None] * along)
        if setting.tables.time:
            capacities = self._typical(sheet.capacity * setting.per_unit, sheet.patch) * areas_per_volume
            np.add.at(self.capacities, cells, capacities)

    def _typical(self, formula: Formula, patch: Patch) -> Array:
        setting = self._setting
        mesh = setting.space.mesh
        typical = setting.typical(formula)
        place = mesh.variables(typical.space_symbols, patch, mesh.centroid(patch.kind))
        values = np.broadcast_to(typical.evaluate({**setting.at_start, **place}), (len(patch.members), 1))
        return np.asarray(np.nan_to_num(values[:, 0], posinf=0, neginf=0))

    def _by_cell(self, data: Iterable[tuple[Formula, Patch]]) -> Array:
        values = np.zeros(len(self.sizes))
        for formula, patch in data:
            values[patch.members] = self._typical(formula, patch)
        return values


def chord_shares(mesh: Mesh) -> Array:
    """Gives how far each straight cell is from its true shape, as a share of its size."""
    part = mesh.part
    if mesh.is_curved or part.bulges is None:
        return np.zeros(len(part.cells))
    ends = part.points[part.cells[:, curves.edge_corners(mesh.dimension)]]
    lengths = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)
    return np.asarray((np.linalg.norm(part.bulges, axis=2) / lengths).max(axis=1, initial=0))
