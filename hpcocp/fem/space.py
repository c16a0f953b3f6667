"""A Lagrange space on the distributed mesh. A vector is a numpy array over the nodes that this rank owns."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES, FIELD, Formula, symbol
from hpcocp.fem.element import Element, element
from hpcocp.mesh.curves import bubbles
from hpcocp.mesh.mesh import Kind, Mesh, Patch
from hpcocp.mesh.numbering import Numbering
from hpcocp.mesh.rows import group_rows
from hpcocp.runtime.matrix import indices
from hpcocp.runtime.router import Slabs

if TYPE_CHECKING:
    from hpcocp.fem.shared_matrices import SharedMatrices


class Space:
    """Local nodes are those of this rank's cells: first the `size` that it owns, then the ghosts.

    A node's key is the list of the vertices whose mean it is. `numbers` ranks the keys, so it does not depend on the
    rank count; files use it. `global_index` is PETSc's numbering.
    """

    def __init__(self, mesh: Mesh, degree: int = 1) -> None:
        self.mesh = mesh
        self.team = mesh.team
        self.degree = degree
        self.shared_matrices: SharedMatrices | None = None  # while a case is built that shares them
        part = mesh.part
        self.element = element(mesh.dimension, degree)
        if degree == 1:
            vertices = np.arange(len(part.points))[:, None]
            node_of = part.cells
        else:
            corners = np.array([np.repeat(np.arange(mesh.dimension + 1), row) for row in self.element.lattice])
            all_keys = part.cells[:, corners].reshape(-1, degree)
            first, place = group_rows(all_keys)
            vertices = all_keys[first]
            node_of = place.reshape(-1, len(corners))
        numbering = Numbering(self.team, part.vertex_ids[vertices], part.vertex_total)
        owners = numbering.owners()
        order = np.argsort(owners != self.team.rank, kind="stable")
        local = np.empty(len(order), np.int32)
        local[order] = np.arange(len(order))
        self.size = int((owners == self.team.rank).sum())
        self.total = numbering.total
        self.cell_nodes = local[node_of]
        self.numbers = numbering.numbers[order]
        self.points = part.points[vertices[order]].mean(axis=1)
        if mesh.is_curved:
            curved = mesh.everywhere.take(mesh.are_curved(mesh.everywhere))
            offsets = bubbles(self.element.lattice / degree) @ mesh.bulges(curved)
            self.points[self.nodes_of(curved)[..., None], part.axes] += offsets  # once for each node
        ghosts = order[self.size :]
        at_owner = numbering.from_owners(local)
        starts = np.cumsum([0, *self.team.comm.allgather(self.size)])
        self.start = int(starts[self.team.rank])
        self.global_index = (starts[owners] + at_owner)[order]
        self._ghosts = self.team.own(PETSc.SF().create(self.team.comm))
        self._ghosts.setGraph(self.size, None, indices(np.column_stack([owners[ghosts], at_owner[ghosts]])))

    @property
    def local_size(self) -> int:
        return len(self.numbers)

    @cached_property
    def slabs(self) -> Slabs:
        return Slabs(self.team, self.numbers[: self.size], self.total)

    def element_of(self, kind: Kind) -> Element:
        return element(self.mesh.dimension - (kind == "boundary"), self.degree)

    def nodes_of(self, patch: Patch) -> Array:
        """Gives the local nodes of each simplex."""
        if patch.kind == "region":
            return self.cell_nodes.take(patch.members, axis=0)
        cells, opposite = np.divmod(patch.members, self.mesh.dimension + 1)
        return np.asarray(self.cell_nodes[cells[:, None], self.element.facet_nodes[opposite]])

    def owned_nodes(self, patch: Patch) -> Array:
        touched = np.zeros(self.local_size)
        for chunk in patch.chunks():
            touched[self.nodes_of(chunk)] = 1
        return np.flatnonzero(self.accumulate(touched))

    def with_ghosts(self, vector: Array) -> Array:
        if self.team.size == 1:
            return vector
        local = np.empty(self.local_size)
        local[: self.size] = vector
        self._ghosts.bcastBegin(MPI.DOUBLE, local[: self.size], local[self.size :], MPI.REPLACE)
        self._ghosts.bcastEnd(MPI.DOUBLE, local[: self.size], local[self.size :], MPI.REPLACE)
        return local

    def accumulate(self, local: Array, operation: MPI.Op = MPI.SUM) -> Array:
        """Adds the ghosts' values to their owners', or joins them otherwise, in place. It returns the owned part."""
        if self.team.size > 1:
            self._ghosts.reduceBegin(MPI.DOUBLE, local[self.size :], local[: self.size], operation)
            self._ghosts.reduceEnd(MPI.DOUBLE, local[self.size :], local[: self.size], operation)
        return local[: self.size]

    @cached_property
    def at_nodes(self) -> dict[str, Array]:
        """Gives coordinates, fields and distances at the owned nodes. A field that jumps at a node takes its mean."""
        variables = {name: self.points[: self.size, axis] for axis, name in enumerate(COORDINATES)}
        if fields := self.mesh.part.fields:
            nodes = self.cell_nodes.ravel()
            count = self.accumulate(np.bincount(nodes, minlength=self.local_size).astype(float))
            for name, at_corners in fields.items():
                values = (at_corners @ self.element.lattice.T / self.degree).ravel()
                total = np.bincount(nodes, values, self.local_size).astype(float)
                variables[FIELD + name] = self.accumulate(total) / count
        return variables | self.mesh.measured.at(self.mesh.measured.ranges, variables)

    def nodal_symbol(self, name: str, values: Array) -> Formula:
        """Gives a symbol of space for these values, which formulas at the nodes can then use."""
        self.at_nodes[FIELD + name] = np.asarray(values, float)
        return symbol(FIELD + name)

    def variables_at(self, nodes: Array | slice, names: frozenset[str]) -> dict[str, Array]:
        return {name: values[nodes] for name, values in self.at_nodes.items() if name in names}
