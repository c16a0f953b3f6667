"""The [[sheet]] entries laid out on the mesh."""

from typing import NamedTuple

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.case.schema.sheets import Sheet
from hpcocp.errors import InputError, Mistakes
from hpcocp.expr.formula import ZERO, Formula
from hpcocp.mesh.cut import facets_towards
from hpcocp.mesh.mesh import Mesh, Patch
from hpcocp.physics.interfaces import Interfaces


class LaidSheet(NamedTuple):
    """A sheet on its facets. It has their temperature, so it adds terms to their nodes and no unknowns."""

    key: str
    table: Sheet
    patch: Patch

    @property
    def conductance(self) -> Formula:
        """Gives thickness * conductivity."""
        return (self.table.conductivity * self.table.thickness).labelled(self.table.conductivity.key)

    @property
    def capacity(self) -> Formula:
        """Gives the heat capacity per area, which is 0 if the case has none."""
        table = self.table
        per_volume = table.density * table.specific_heat if table.density and table.specific_heat else table.capacity
        return ((per_volume or ZERO) * table.thickness).labelled(f"{self.key}.capacity")

    @property
    def positive(self) -> list[tuple[Formula, Patch]]:
        table = self.table
        data = (table.thickness, table.conductivity, table.capacity, table.density, table.specific_heat)
        return [(datum, self.patch) for datum in data if datum]


def _between(mesh: Mesh, key: str, names: tuple[str, str]) -> Patch:
    first, second = (mesh.select(key, [name], "region").members for name in names)
    if mesh.team.any(np.isin(first, second)):
        raise InputError(f"{key}: the two regions overlap. Name two that only touch.")
    facets = facets_towards(mesh.team, mesh.uncut, first, second)
    if not mesh.team.any(len(facets)):
        raise InputError(f"{key}: the two regions share no facet. Mesh them with common nodes.")
    return Patch("boundary", facets)


def _on(mesh: Mesh, key: str, table: Sheet, interfaces: Interfaces) -> Patch:
    patch = mesh.place(key, table, "boundary")
    if cut := interfaces.cut:
        is_first = np.any(list(cut.first_sides.values()), axis=0).astype(int)
        contacts = cut.facets[cut.pairing.combined(is_first, np.maximum) > 0]
        if mesh.team.any(np.isin(patch.members, contacts)):
            remedy = "Write between in place of on, with the sheet's side first."
            raise InputError(f"{key}.on: lies in an [[interface]], whose two sides differ. {remedy}")
    return patch


def lay_out_sheets(mesh: Mesh, tables: tuple[Sheet, ...], interfaces: Interfaces) -> list[LaidSheet]:
    """Sheets on the same facets add up."""
    sheets = []
    mistakes = Mistakes()
    for key, table in keyed("sheet", tables):
        with mistakes.catch():
            if table.between:
                sheets.append(LaidSheet(key, table, _between(mesh, f"{key}.between", table.between)))
            else:
                sheets.append(LaidSheet(key, table, _on(mesh, key, table, interfaces)))
    mistakes.raise_any()
    return sheets
