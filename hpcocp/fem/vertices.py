"""Piecewise linear functions on a patch, held at its vertices: the space of a control that varies in space."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Variables
from hpcocp.fem.assembly import Integrand, LocalSum
from hpcocp.fem.element import quadrature
from hpcocp.fem.forms import chunks_and_degrees
from hpcocp.fem.space import Space
from hpcocp.fem.subdivision import cell_means
from hpcocp.mesh import geometry
from hpcocp.mesh.mesh import Patch
from hpcocp.mesh.numbering import Numbering
from hpcocp.runtime.matrix import Matrix, scaled
from hpcocp.runtime.router import Slabs


def numbers_of(space: Space, nodes: Array | slice) -> tuple[Array, int]:
    """Gives the places in a file of values at some of the owned nodes, and how many there are in all."""
    numbering = Numbering(space.team, space.numbers[: space.size][nodes][:, None], space.total)
    return numbering.numbers, numbering.total


class _Simplices(NamedTuple):
    """This is one linear simplex in each of some cells, with a quadrature rule on it."""

    cells: Patch
    cell_nodes: Array
    vertices: Array  # the nodes at its corners
    corners: Array
    weights: Array  # as (simplex, point)
    hats: Array  # its linear functions, as (point, corner)
    basis: Array  # the cell's own functions, as (point, node)


class VertexSet:
    """`nodes` are the owned vertices and `weights` their lumped masses.

    If it is `subdivided`, it lives on the linear sub-cells, so that every node of the patch is a vertex.
    """

    def __init__(self, space: Space, patch: Patch, subdivided: bool = False) -> None:
        self.space = space
        self.patch = patch
        self._lifetime = space.team.lifetime
        self._element = space.element_of(patch.kind)
        self.subdivided = subdivided and space.degree > 1 and self._element.dimension > 0
        lumped = np.zeros(space.local_size)
        for simplices in self._simplices(1):
            np.add.at(lumped, simplices.vertices, simplices.weights @ simplices.hats)
        lumped = space.accumulate(lumped)
        members = np.flatnonzero(lumped > 0)  # on the axis of an axisymmetric mesh, a boundary has no area
        self.nodes: Array | slice = slice(None) if len(members) == space.size else members
        self.weights = lumped[members]

    def _simplices(self, degree: int) -> Iterator[_Simplices]:
        """Gives all simplices on which the functions are linear, with a rule that is exact up to `degree`."""
        mesh = self.space.mesh
        element = self._element
        tiling = element.linear_cells() if self.subdivided else [np.arange(element.dimension + 1)]
        for chunk, needed in chunks_and_degrees(self.space, self.patch, degree):
            hats, shares = quadrature(element.dimension, needed + mesh.axisymmetric)
            is_curved = mesh.are_curved(chunk).any()
            nodes = self.space.nodes_of(chunk)
            cell_corners = mesh.corners(chunk)
            measures = geometry.measures(cell_corners) / len(tiling)
            for members in tiling:
                barycentric = element.lattice[members] / element.degree
                corners = barycentric @ cell_corners if self.subdivided else cell_corners
                weights = measures[:, None] * shares
                if is_curved:
                    corners = mesh.positions(chunk, barycentric)
                    weights = mesh.weights(chunk, hats @ barycentric, shares / len(tiling), cell_corners)
                elif mesh.axisymmetric:
                    weights *= 2 * math.pi * corners[:, :, 0] @ hats.T
                basis = element.values(hats @ barycentric)
                yield _Simplices(chunk, nodes, nodes[:, members], corners, weights, hats, basis)

    def means_around(self, space: Space, integrands: Sequence[Integrand], variables: Variables) -> Array:
        """Gives the formulas' sum as a mean around each vertex, so that `weights` give its true integral."""
        local = np.zeros(space.local_size)
        for integrand in integrands:
            means, _ = cell_means(space, integrand.formula, self.patch, variables)
            for simplices in self._simplices(1):
                of_cells = means[self.patch.places_of(simplices.cells), None]
                np.add.at(local, simplices.vertices, of_cells * simplices.weights @ simplices.hats)
        return self._padded(space.accumulate(local)[self.nodes] / self.weights)

    @cached_property
    def slabs(self) -> Slabs:
        return Slabs(self.space.team, *numbers_of(self.space, self.nodes))

    def _kept(self, total: LocalSum) -> Matrix:
        with self.space.team.lasting(self._lifetime):
            return total.matrix()

    @cached_property
    def _interpolation(self) -> Matrix:
        """Takes values at the vertices to all nodes of the patch."""
        space = self.space
        total = LocalSum(self.space)
        shares = space.element_of(self.patch.kind).lattice / space.degree
        nodes = space.nodes_of(self.patch)
        count = space.with_ghosts(space.accumulate(np.bincount(nodes.ravel(), minlength=space.local_size) * 1.0))
        total.add(nodes, nodes[:, : shares.shape[1]], shares / count[nodes][:, :, None])
        return self._kept(total)

    @cached_property
    def _loads(self) -> Matrix:
        """Takes the values to their integrals against the basis functions, above degree 1.

        The lumped cost takes the values as samples of a smooth u, so the load must too. Their
        linear interpolant lies h^2/12 u'' above that u, and Numerov's correction takes this off:

            load = integral of (interpolant * basis) + (lumped mass - mass) values / 2.

        The correction moves heat between neighbours, and adds none.
        """
        total = LocalSum(self.space)
        for simplices in self._simplices(self.space.degree + 1):
            interpolant = np.einsum("cq,qn,qa->cna", simplices.weights, simplices.basis, simplices.hats, optimize=True)
            mass = np.einsum("cq,qa,qb->cab", simplices.weights, simplices.hats, simplices.hats, optimize=True)
            lumped = mass.sum(axis=2, keepdims=True) * np.eye(mass.shape[1])
            total.add(simplices.cell_nodes, simplices.vertices, interpolant)
            total.add(simplices.vertices, simplices.vertices, (lumped - mass) / 2)
        return self._kept(total)

    @cached_property
    def _stiffness(self) -> Matrix:
        """Gives the stiffness of linear elements on the patch, along it if it is a boundary."""
        total = LocalSum(self.space, symmetric=True)
        for simplices in self._simplices(1) if self._element.dimension else ():
            edges = simplices.corners[:, 1:] - simplices.corners[:, :1]
            along = np.hstack([-np.ones((edges.shape[1], 1)), np.eye(edges.shape[1])])
            slopes = along.T @ np.linalg.inv(edges @ edges.swapaxes(1, 2)) @ along
            total.add(simplices.vertices, simplices.vertices, slopes * simplices.weights.sum(axis=1)[:, None, None])
        return self._kept(total)

    def _padded(self, values: Array) -> Array:
        """Extends the vertices' values by 0 at all other nodes."""
        vector = np.zeros(self.space.size)
        vector[self.nodes] = values
        return vector

    def curvature(self, values: Array) -> Array:
        """Gives the derivative of half the integral of the squared slope."""
        return (self._stiffness @ self._padded(values))[self.nodes]

    def at_corners(self) -> "VertexSet":
        """Gives the set of the same patch whose vertices are the cells' corners alone."""
        return VertexSet(self.space, self.patch)

    def extended(self, values: Array) -> Array:
        """Gives the function at all nodes; it is 0 off the patch."""
        vector = self._padded(values)
        return vector if self.space.degree == 1 or self.subdivided else self._interpolation @ vector

    def add_to(self, total: Array, values: Array, as_load: bool) -> None:
        """At degree 1, a load acts through the lumped mass."""
        if self.space.degree == 1:
            total[self.nodes] += values * self.weights if as_load else values
        else:
            total += self._loads @ self._padded(values) if as_load else self.extended(values)

    def loads_of(self, factors: Array) -> Matrix:
        """Gives a new matrix above degree 1, from a field to the load of `factors` times its vertices' values."""
        return scaled(self._loads, None, self._padded(factors))

    def transposed(self, vector: Array, as_load: bool) -> Array:
        if self.space.degree == 1:
            return vector[self.nodes] * self.weights if as_load else vector[self.nodes]
        return (self._loads if as_load else self._interpolation).transposed(vector)[self.nodes]
