"""Integrals over many simplices at once, as array operations."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula, Variables
from hpcocp.fem.element import quadrature
from hpcocp.fem.space import Space
from hpcocp.mesh import curves, geometry
from hpcocp.mesh.mesh import Patch

_CURVED_CHUNK = 512  # simplices, which have the gradient of each basis function at each point


class Cells:
    """This is a chunk of simplices with a quadrature rule. Values at its points are arrays of (simplex, point).

    It `is_curved` if one of them is.
    """

    def __init__(self, space: Space, patch: Patch, degree: int) -> None:
        self._mesh = space.mesh
        self.patch = patch
        self.element = space.element_of(patch.kind)
        self.points, weights = quadrature(self.element.dimension, degree + space.mesh.axisymmetric)
        self.nodes = space.nodes_of(patch)
        self.corners = space.mesh.corners(patch)
        self.basis = self.element.values(self.points)
        self.weights = space.mesh.weights(patch, self.points, weights, self.corners)
        self.is_curved = space.mesh.is_curved and bool(space.mesh.are_curved(patch).any())
        self._variables: dict[str, Array] = {}

    @cached_property
    def point_gradients(self) -> Array:
        """Gives the gradients of the barycentric coordinates but the first, as (cell, point, corner - 1, axis).

        Unless a cell is curved, one point stands for all.
        """
        straight = geometry.gradients(self.corners)[:, None]
        if not self.is_curved:
            return straight
        rows = self._mesh.are_curved(self.patch)
        gradients = straight.repeat(len(self.points), axis=1)
        gradients[rows] = curves.gradients(self.corners[rows], self._mesh.bulges(self.patch.take(rows)), self.points)
        return gradients

    @property
    def gradients(self) -> Array:
        """Gives the same for the straight cells between the corners, as (cell, corner - 1, axis)."""
        return geometry.gradients(self.corners) if self.is_curved else self.point_gradients[:, 0]

    def basis_slopes(self, axis: int) -> Array:
        """Gives the basis functions' derivatives along an axis, as (cell, point, node)."""
        along = self.element.derivatives(self.points)
        if self.is_curved:
            return np.asarray((self.point_gradients[..., axis].swapaxes(0, 1) @ along).swapaxes(0, 1))
        return np.asarray(np.einsum("ck,qka->cqa", self.gradients[:, :, axis], along))

    def evaluate(self, formula: Formula, variables: Variables) -> Array:
        if missing := formula.space_symbols.difference(self._variables):
            self._variables |= self._mesh.variables(missing, self.patch, self.points)
        return formula.finite({**variables, **self._variables})

    def interpolate(self, local: Array) -> Array:
        return np.asarray(local[self.nodes] @ self.basis.T)

    def add_load(self, local: Array, weighted: Array) -> None:
        """Adds the integrals against each basis function, given values times `weights`."""
        np.add.at(local, self.nodes.ravel(), (weighted @ self.basis).ravel())


def data_degree(space: Space) -> int:
    """Gives the quadrature degree for data that vary within a cell. It errs far less than the elements do."""
    return 2 * space.degree + 2


def chunks_and_degrees(space: Space, patch: Patch, degree: int) -> Iterator[tuple[Patch, int]]:
    """Gives the straight simplices, and then the curved ones, whose quadrature degree allows for their Jacobians."""
    mesh = space.mesh
    is_curved = mesh.are_curved(patch)
    for chunk in (patch.take(~is_curved) if mesh.is_curved else patch).chunks():
        yield chunk, degree
    raised = max(degree, min(degree + mesh.dimension, data_degree(space))) + mesh.axisymmetric
    for chunk in patch.take(is_curved).chunks(_CURVED_CHUNK):
        yield chunk, raised


def chunks(space: Space, patch: Patch, degree: int) -> Iterator[Cells]:
    """Gives the straight simplices first, so on a curved mesh they are not in the patch's order."""
    return (Cells(space, *chunk) for chunk in chunks_and_degrees(space, patch, degree))


class Form(Protocol):
    """A bilinear form gives the element matrices of simplices."""

    @property
    def derivatives(self) -> int:
        """Tells how many derivatives the form takes in all."""

    def local(self, cells: Cells, weighted: Array) -> Array:
        """Gives matrices as (simplex, test node * trial node), from the coefficient times the quadrature weights."""


class Mass:
    """The mass form is u * v."""

    derivatives = 0

    def local(self, cells: Cells, weighted: Array) -> Array:
        products = np.einsum("qa,qb->qab", cells.basis, cells.basis)
        return np.asarray(weighted @ products.reshape(len(products), -1))


class Lumped(Mass):
    """This puts each row's sum on the diagonal. Above degree 1, sums may be 0, so the diagonal is scaled instead."""

    def local(self, cells: Cells, weighted: Array) -> Array:
        shares = cells.basis if cells.element.degree == 1 else cells.basis**2
        masses = weighted @ shares
        if cells.element.degree > 1:
            masses = cells.weights @ shares
            masses *= (weighted.sum(axis=1) / masses.sum(axis=1))[:, None]
        return np.asarray(masses @ np.eye(shares.shape[1] ** 2)[:: shares.shape[1] + 1])


class Smoothing:
    """This is the sum over a simplex's edges e of (e . grad u) (e . grad v), scaled like a mass.

    At degree 1 it is the lumped mass minus the consistent one. Its rows sum to 0 at any degree,
    so a mass to which it is added holds the same heat.
    """

    derivatives = 2

    def local(self, cells: Cells, weighted: Array) -> Array:
        corners = cells.element.dimension + 1
        slopes = cells.element.derivatives(cells.points)  # along the edges from the first corner
        all_edges = corners * np.eye(corners - 1) - 1  # the others are differences of those
        products = np.einsum("qka,kl,qlb->qab", slopes, all_edges, slopes).reshape(len(slopes), -1)
        return np.asarray(weighted @ products / (corners * (corners + 1) * cells.element.degree**2))


class EdgeNetwork:
    """Heat is conducted along the edges of the linear sub-cells, each with a conductance of volume / length^2.

    Unlike `Diffusion`, it never leads heat from a colder node to a warmer one.
    """

    derivatives = 2

    def local(self, cells: Cells, weighted: Array) -> Array:
        element = cells.element
        edges = sorted({edge for cell in element.linear_cells() for edge in itertools.combinations(sorted(cell), 2)})
        first, second = np.eye(len(element.lattice))[np.transpose(edges)]
        differences = first - second  # as (edge, node)
        vectors = differences @ element.lattice / element.degree @ cells.corners
        conductances = weighted.sum(axis=1)[:, None] / (len(edges) * (vectors**2).sum(axis=2))
        return np.asarray(conductances @ np.einsum("ea,eb->eab", differences, differences).reshape(len(edges), -1))


class Jump(Mass):
    """This is the product of the jumps across facets.

    `opposite` has the global numbers of the nodes on the far side.
    """

    def __init__(self, opposite: Array) -> None:
        self.opposite = opposite


@dataclass(frozen=True)
class Diffusion:
    """Diffusion is grad u . grad v, or with `entry` = (i, j) only du/dx_j * dv/dx_i. On facets it is along them."""

    entry: tuple[int, int] | None = None
    derivatives = 2

    def local(self, cells: Cells, weighted: Array) -> Array:
        if cells.is_curved:
            entries = [self.entry] if self.entry else [(axis, axis) for axis in range(cells.corners.shape[2])]
            along = {axis: cells.basis_slopes(axis) for axis in set(itertools.chain(*entries))}
            return np.asarray(sum(_products(weighted, along[i], along[j]) for i, j in entries))
        test, trial = [cells.gradients[:, :, [axis]] for axis in self.entry] if self.entry else [cells.gradients] * 2
        metric = np.einsum("cki,cli->ckl", test, trial).reshape(len(test), -1)
        slopes = cells.element.derivatives(cells.points)
        if cells.element.degree == 1:  # the gradients are the same at all points
            slopes = slopes[:1]
            weighted = weighted.sum(axis=1, keepdims=True)
        return _contract(weighted, metric, np.einsum("qka,qlb->qklab", slopes, slopes))


@dataclass(frozen=True)
class Advection:
    """Advection is du/dx_axis * v."""

    axis: int
    derivatives = 1

    def local(self, cells: Cells, weighted: Array) -> Array:
        if cells.is_curved:
            return _products(weighted, cells.basis, cells.basis_slopes(self.axis))
        reference = np.einsum("qa,qkb->qkab", cells.basis, cells.element.derivatives(cells.points))
        return _contract(weighted, cells.gradients[:, :, self.axis], reference)


def _products(weighted: Array, test: Array, trial: Array) -> Array:
    """Integrates the products of functions that are given as (cell, point, node)."""
    return np.asarray(((weighted[:, :, None] * test).swapaxes(1, 2) @ trial).reshape(len(weighted), -1))


def _contract(weighted: Array, shape_factors: Array, reference: Array) -> Array:
    factors = (weighted[:, :, None] * shape_factors[:, None, :]).reshape(len(weighted), -1)
    return np.asarray(factors @ reference.reshape(factors.shape[1], -1))
