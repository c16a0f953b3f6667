"""The solid about the pipes, as numbers for each cell.

At first they are taken at t = 0, at a typical temperature, and with the parameters as the case declares them. They
only shape the field between a bore and the nodes about it; its size follows the conductivity at every moment.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import COORDINATES, ZERO, Formula, Variables, number
from hpcocp.expr.pointwise import T
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.heat.boundary_flux import exchanged
from hpcocp.physics.materials import Tensor, entries, entry
from hpcocp.physics.setting import Setting

_OCTAVES = 256  # of conductivities, about 1 W/m K
_OFF_ROUND_NUMBERS = 0.37  # so that no usual conductivity lies on the edge between two octaves


class CellMaterials(NamedTuple):
    """Arrays with a row for each of some cells."""

    corners: Array
    vertices: Array  # their numbers before the mesh was cut
    nodes: Array  # in PETSc's numbers
    conductivities: Array  # 3 by 3
    transfers: Array  # through each facet; infinite where it is held
    contacts: Array  # the same for a contact, and infinite where there is none
    sheets: Array  # the conductance along each facet
    materials: Array  # the first entry of the conductivity that has their formula
    phases: Array
    sides: Array  # of the contacts
    zones: Array  # equal where material, phase and side are, and the conductivity is about the same
    places: Array  # the values of `Ground.symbols` at the centroid

    def taken(self, rows: Array) -> "CellMaterials":
        return CellMaterials(*(values[rows] for values in self))


class Ground:
    """The materials, films, contacts and sheets of this rank's cells."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self.space = space = setting.space
        self.mesh = mesh = space.mesh
        corners = [mesh.part.points[column] for column in mesh.part.cells.T]
        self._low = np.minimum.reduce(corners).T.copy()
        self._high = np.maximum.reduce(corners).T.copy()
        self._materials = np.zeros(len(mesh.part.cells), int)
        self._conductivities: list[Tensor] = []
        formulas = [pipe.transfer for pipe in setting.tables.pipe]
        for conductivity, patch in setting.materials.conductivity:
            self._conductivities.append(conductivity)
            self._materials[patch.members] = self._conductivities.index(conductivity)
            formulas += entries(conductivity)
        self.symbols = sorted({*COORDINATES}.union(*(self.typical(datum).space_symbols for datum in formulas)))
        self.films = list(_films(setting))
        self.contacts = [(contact.formula, contact.patch) for contact in setting.interfaces.contacts(space)]
        self.sheets = [(sheet.conductance, sheet.patch) for sheet in setting.sheets]
        self._first = self
        self._variables: Variables | None = None
        self._fields: dict[str, Array] = {}
        self._temperature: float | None = None
        self._on_facets: tuple[Array, Array, Array] | None = None

    def at(self, variables: Variables, fields: Variables | None = None, temperature: float | None = None) -> "Ground":
        """Gives the same cells and zones at another moment, with these nodal `fields` or else with the typical ones.

        All conductivities take the one `temperature`, as Kirchhoff's transform accounts for the rest.
        """
        ground = copy.copy(self)
        ground._variables = variables
        ground._fields = {name: self.space.with_ghosts(values) for name, values in (fields or {}).items()}
        ground._temperature = temperature
        ground._on_facets = None
        return ground

    def typical(self, formula: Formula) -> Formula:
        """Gives the datum as a function of the place alone."""
        setting = self._setting
        return setting.typical(formula).substitute(setting.defaults).substitute({"t": ZERO})

    def _at_centroids(self, formula: Formula, patch: Patch) -> Array:
        if self._variables is None:
            formula = self.typical(formula)
        elif not self._fields:
            formula = self._setting.typical(formula)
        place = self.mesh.variables(formula.space_symbols, patch, self.mesh.centroid(patch.kind))
        for name in formula.symbols & {*self._fields}:
            place[name] = self._fields[name][self.space.nodes_of(patch)].mean(axis=1, keepdims=True)
        values = formula.evaluate({**(self._variables or {}), **place})
        return np.broadcast_to(values, (len(patch.members), 1))[:, 0]

    def film(self, formula: Formula, patch: Patch) -> Array:
        """Gives a transfer on each facet. One that is negative counts as none."""
        return np.asarray(np.fmax(self._at_centroids(formula, patch), 0))

    def _transfers(self) -> Array:
        setting = self._setting
        transfers = np.zeros(self.mesh.part.cells.size)
        for formula, patch in self.films:
            transfers[patch.members] += self.film(formula, patch)
        held = [condition.patch for condition in setting.conditions if condition.table.type == "dirichlet"]
        held += [setting.control_patches[c.name] for c in setting.tables.control if c.type == "dirichlet"]
        for patch in held:
            transfers[patch.members] = np.inf
        return transfers.reshape(-1, 4)

    def _contacts(self) -> Array:
        contacts = np.full(self.mesh.part.cells.size, np.inf)
        for formula, patch in self.contacts:
            contacts[patch.members] = self.film(formula, patch)
        return contacts.reshape(-1, 4)

    def _sheets(self) -> Array:
        conductances = np.zeros(self.mesh.part.cells.size)
        for formula, patch in self.sheets:
            conductances[patch.members] += self.film(formula, patch)
        return conductances.reshape(-1, 4)

    def conductivities_in(self, cells: Array) -> list[Formula]:
        """Gives the formulas that hold in these cells of any rank."""
        counts = self.mesh.team.sum(np.bincount(self._materials[cells], minlength=len(self._conductivities)))
        return [formula for index in np.flatnonzero(counts) for formula in entries(self._conductivities[index])]

    def conductivities(self, cells: Array) -> Array:
        """Gives a symmetric 3 by 3 matrix for each cell."""
        uniform = {} if self._temperature is None else {T.value: number(self._temperature)}
        conductivities = np.zeros((len(cells), 3, 3))
        for index, tensor in enumerate(self._conductivities):
            here = self._materials[cells] == index
            patch = Patch("region", cells[here])
            values = {k: self._at_centroids(k.substitute(uniform), patch) for k in {*entries(tensor)}}
            for i, j in np.ndindex(3, 3):
                conductivities[here, i, j] = values.get(entry(tensor, i, j), 0)
        conductivities = (conductivities + conductivities.swapaxes(1, 2)) / 2
        # A conductivity that is not positive here is reported where it is checked. Until then any will do.
        conductivities[~(np.linalg.det(np.nan_to_num(conductivities)) > 0)] = np.eye(3)
        return np.asarray(conductivities)

    def in_box(self, low: Array, high: Array) -> Array:
        """Gives the cells that may reach into the box."""
        cells = np.flatnonzero((self._low[0] <= high[0]) & (self._high[0] >= low[0]))
        for axis in (1, 2):
            cells = cells[(self._low[axis, cells] <= high[axis]) & (self._high[axis, cells] >= low[axis])]
        return cells

    def solid(self, cells: Array) -> CellMaterials:
        setting = self._setting
        mesh = self.mesh
        patch = Patch("region", cells)
        materials = self._materials[cells]
        conductivities = self.conductivities(cells)
        at_first = conductivities if self is self._first else self._first.conductivities(cells)
        self._on_facets = self._on_facets or (self._transfers(), self._contacts(), self._sheets())
        transfers, contacts, sheets = self._on_facets
        octaves = np.floor(np.log2(np.linalg.det(at_first)) / 3 + _OFF_ROUND_NUMBERS).astype(int)
        phases = setting.activation.phases.of_cell[cells].astype(int)
        cut = setting.interfaces.cut
        sides = cut.zones[cells] if cut else np.zeros(len(cells), int)
        zones = (sides * len(self._conductivities) + materials) * setting.activation.count + phases
        uncut = mesh.uncut
        places = mesh.variables(frozenset(self.symbols), patch, mesh.centroid("region"))
        return CellMaterials(
            mesh.corners(patch),
            uncut.vertex_ids[uncut.cells[cells]].astype(np.int64),
            self.space.global_index[self.space.cell_nodes[cells]].astype(np.int64),
            conductivities,
            transfers[cells],
            contacts[cells],
            sheets[cells],
            materials,
            phases,
            sides,
            zones * _OCTAVES + octaves % _OCTAVES,
            np.hstack([places[name] for name in self.symbols]),
        )


def _films(setting: Setting) -> Iterator[tuple[Formula, Patch]]:
    """Gives the slope in T of the heat that each surface loses. Those on the same facet add up."""
    for condition in setting.conditions:
        table = condition.table
        if table.type != "dirichlet":
            loss = exchanged(setting, table) - table.value
            yield derivative(loss, T.value).labelled(condition.key), condition.patch
    # A small spot of an enclosure emits more as it warms, and what falls on it stays the same.
    black = derivative(setting.emission(T), T.value)
    mesh = setting.space.mesh
    for key, enclosure in keyed("enclosure", setting.tables.enclosure):
        facets = mesh.select(f"{key}.on", enclosure.on, "boundary").members
        if isinstance(enclosure.emissivity, Formula):
            yield (enclosure.emissivity * black).labelled(key), Patch("boundary", facets)
            continue
        for name, emissivity in reversed(enclosure.emissivity.items()):  # the later entry wins
            named = np.isin(facets, mesh.select(f"{key}.emissivity", [name], "boundary").members)
            yield (emissivity * black).labelled(key), Patch("boundary", facets[named])
            facets = facets[~named]
