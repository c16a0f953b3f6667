"""Where the mesh is cut open, so that the state may jump."""

import copy
from dataclasses import replace

from hpcocp.case.case import keyed
from hpcocp.case.schema.concrete import Interface
from hpcocp.errors import Mistakes
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE, Formula
from hpcocp.fem.assembly import Integrand
from hpcocp.fem.forms import Jump
from hpcocp.fem.space import Space
from hpcocp.mesh.cut import Cut
from hpcocp.mesh.mesh import Mesh, Patch


class Interfaces:
    """The [[interface]] entries. They cut the mesh open, so they come before any space on it."""

    def __init__(self, mesh: Mesh, tables: tuple[Interface, ...]) -> None:
        self._tables = dict(keyed("interface", tables))
        pairs = {}
        mistakes = Mistakes()
        for key, table in self._tables.items():
            with mistakes.catch():
                first, second = (mesh.select(f"{key}.between", [name], "region").members for name in table.between)
                pairs[key] = (first, second)
        mistakes.raise_any()
        self.cut = Cut(mesh.team, mesh.part, pairs) if pairs else None
        if self.cut:
            mesh.part = self.cut.part

    def with_data(self, tables: tuple[Interface, ...]) -> "Interfaces":
        """Gives the same cut, with the transfer coefficients of these entries."""
        interfaces = copy.copy(self)
        interfaces._tables = dict(keyed("interface", tables))
        return interfaces

    def joining(self, space: Space, transfer: Formula, chosen: Array) -> Integrand:
        """Gives transfer * (the jump) on the `chosen` ones of the cut's facets."""
        assert self.cut
        nodes = space.global_index[space.nodes_of(Patch("boundary", self.cut.facets))]
        return Integrand(transfer, Patch("boundary", self.cut.facets[chosen]), Jump(self.cut.opposite(nodes)[chosen]))

    def contacts(self, space: Space) -> list[Integrand]:
        """Gives transfer * (the jump) for each interface."""
        if not self.cut:
            return []
        contacts = (self.joining(space, self._tables[key].transfer, side) for key, side in self.cut.first_sides.items())
        return [replace(contact, subdivided=True) for contact in contacts]

    def integrands(self, space: Space) -> list[Integrand]:
        """Gives all facets that are open: the contacts, and the seams at their rims with a transfer of 1."""
        has_seams = self.cut and space.team.any(self.cut.seams)
        return self.contacts(space) + ([self.joining(space, ONE, self.cut.seams)] if self.cut and has_seams else [])
