"""The solid about the pipes, as numbers for each cell.

They are taken at t = 0, at a typical temperature, and with the parameters as the case declares them. They only
shape the field between a bore and the nodes about it; its size follows the conductivity at every moment.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES, ZERO, Formula
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.setting import Setting

_OCTAVES = 256  # of conductivities, about 1 W/m K
_OFF_ROUND_NUMBERS = 0.37  # so that no usual conductivity lies on the edge between two octaves


class Solid(NamedTuple):
    """Arrays with a row for each of some cells."""

    corners: Array
    vertices: Array  # their numbers before the mesh was cut
    nodes: Array  # in PETSc's numbers
    conductivities: Array  # 3 by 3
    transfers: Array  # through each facet; infinite where it is held
    contacts: Array  # the same for a contact, and infinite where there is none
    materials: Array  # the first entry of the conductivity that has their formula
    phases: Array
    sides: Array  # of the contacts
    zones: Array  # equal where material, phase and side are, and the conductivity is about the same
    places: Array  # the values of `Ground.symbols` at the centroid

    def taken(self, rows: Array) -> "Solid":
        return Solid(*(values[rows] for values in self))


class Ground:
    """This rank's cells."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self.space = space = setting.space
        self.mesh = mesh = space.mesh
        corners = [mesh.part.points[column] for column in mesh.part.cells.T]
        self._low = np.minimum.reduce(corners).T.copy()
        self._high = np.maximum.reduce(corners).T.copy()
        self._materials = np.zeros(len(mesh.part.cells), int)
        self._conductivities = []
        formulas = [pipe.transfer for pipe in setting.tables.pipe]
        for conductivity, patch in setting.materials.conductivity:
            self._conductivities.append(_entries(conductivity))
            self._materials[patch.members] = self._conductivities.index(self._conductivities[-1])
            formulas += self._conductivities[-1].values()
        self.symbols = sorted({*COORDINATES}.union(*(self.typical(own).space_symbols for own in formulas)))
        self._transfers = self._on_facets()
        self._contacts = self._across_facets()

    def typical(self, formula: Formula) -> Formula:
        """A function of the place alone."""
        setting = self._setting
        return setting.typical(formula).substitute(setting.defaults).substitute({"t": ZERO})

    def _at_centroids(self, formula: Formula, patch: Patch) -> Array:
        typical = self.typical(formula)
        place = self.mesh.variables(typical.space_symbols, patch, self.mesh.centroid(patch.kind))
        return np.broadcast_to(typical.evaluate(place), (len(patch.members), 1))[:, 0]

    def _on_facets(self) -> Array:
        setting = self._setting
        transfers = np.zeros(self.mesh.part.cells.size)
        for condition in setting.conditions:
            transfer: Array | float = np.inf
            if condition.table.type != "dirichlet":
                transfer = np.fmax(self._at_centroids(condition.table.transfer, condition.patch), 0)
            transfers[condition.patch.members] += transfer
        for control in setting.tables.control:
            if control.type == "dirichlet":
                transfers[setting.control_patches[control.name].members] = np.inf
        return transfers.reshape(-1, 4)

    def _across_facets(self) -> Array:
        contacts = np.full(self.mesh.part.cells.size, np.inf)
        for contact in self._setting.interfaces.contacts(self.space):
            contacts[contact.patch.members] = np.fmax(self._at_centroids(contact.formula, contact.patch), 0)
        return contacts.reshape(-1, 4)

    def in_box(self, low: Array, high: Array) -> Array:
        """The cells that may reach into it."""
        cells = np.flatnonzero((self._low[0] <= high[0]) & (self._high[0] >= low[0]))
        for axis in (1, 2):
            cells = cells[(self._low[axis, cells] <= high[axis]) & (self._high[axis, cells] >= low[axis])]
        return cells

    def solid(self, cells: Array) -> Solid:
        setting = self._setting
        mesh = self.mesh
        patch = Patch("region", cells)
        materials = self._materials[cells]
        conductivities = np.zeros((len(cells), 3, 3))
        for index, entries in enumerate(self._conductivities):
            here = materials == index
            for (i, j), formula in entries.items():
                conductivities[here, i, j] = self._at_centroids(formula, Patch("region", cells[here]))
        conductivities = (conductivities + conductivities.swapaxes(1, 2)) / 2
        # A conductivity that is not positive here is reported where it is checked. Until then any will do.
        conductivities[~(np.linalg.det(np.nan_to_num(conductivities)) > 0)] = np.eye(3)
        octaves = np.floor(np.log2(np.linalg.det(conductivities)) / 3 + _OFF_ROUND_NUMBERS).astype(int)
        phases = setting.presence.phases.of_cell[cells].astype(int)
        cut = setting.interfaces.cut
        sides = cut.zones[cells] if cut else np.zeros(len(cells), int)
        zones = (sides * len(self._conductivities) + materials) * setting.presence.count + phases
        uncut = setting.interfaces.uncut
        places = mesh.variables(frozenset(self.symbols), patch, mesh.centroid("region"))
        return Solid(
            mesh.corners(patch),
            uncut.vertex_ids[uncut.cells[cells]].astype(np.int64),
            self.space.global_index[self.space.cell_nodes[cells]].astype(np.int64),
            conductivities,
            self._transfers[cells],
            self._contacts[cells],
            materials,
            phases,
            sides,
            zones * _OCTAVES + octaves % _OCTAVES,
            np.hstack([places[name] for name in self.symbols]),
        )


def _entries(conductivity: Any) -> dict[tuple[int, int], Formula]:
    if isinstance(conductivity, Formula):
        return {(axis, axis): conductivity for axis in range(3)}
    return {(i, j): conductivity[i][j] for i in range(3) for j in range(3)}
