"""Lagrange elements and quadrature on the reference simplex, from basix, in barycentric coordinates."""

import itertools
import math
from functools import cache, cached_property

import basix
import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.mesh.curves import lagrange
from hpcocp.mesh.geometry import facet_corners

_CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def _barycentric(points: Array) -> Array:
    return np.column_stack([1 - points.sum(axis=1), points])


@cache
def quadrature(dimension: int, degree: int) -> tuple[Array, Array]:
    """Gives points, and weights that sum to 1, exact up to `degree`."""
    if dimension == 0:
        return np.ones((1, 1)), np.ones(1)
    # The default rules have negative weights, and points on facets, where data may jump.
    rule = basix.QuadratureType.gauss_jacobi if dimension == 1 else basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(_CELLS[dimension], max(degree, 1), rule=rule)
    return _barycentric(np.asarray(points)), np.asarray(weights) * math.factorial(dimension)


@cache
def _lagrange(dimension: int, degree: int) -> basix.finite_element.FiniteElement:
    """Only this cache keeps basix's elements, as it complains at the exit if a PETSc callback still holds one."""
    return basix.create_element(basix.ElementFamily.P, _CELLS[dimension], degree, basix.LagrangeVariant.equispaced)


class Element:
    """`lattice` has each node's barycentric coordinates times the degree. The corners come first."""

    def __init__(self, dimension: int, degree: int) -> None:
        self.dimension = dimension
        self.degree = degree
        self.lattice = np.full((1, 1), degree)
        if dimension:
            self.lattice = np.rint(_barycentric(np.asarray(_lagrange(dimension, degree).points)) * degree).astype(int)

    def values(self, barycentric: Array) -> Array:
        """Gives the basis functions as (point, node)."""
        return barycentric if self.degree == 1 or not self.dimension else lagrange(self.lattice, barycentric)

    def derivatives(self, barycentric: Array) -> Array:
        """Differentiates the basis along the barycentric coordinates but the first, as (point, coordinate, node)."""
        table = _lagrange(self.dimension, self.degree).tabulate(1, np.ascontiguousarray(barycentric[:, 1:]))
        slopes = np.asarray(table)[1:, ..., 0].transpose(1, 0, 2)
        return np.rint(slopes) if self.degree == 1 else slopes

    def _nodes_at(self, lattice: Array) -> Array:
        return np.asarray((lattice[..., None, :] == self.lattice).all(axis=-1).argmax(axis=-1))

    @cached_property
    def facet_nodes(self) -> Array:
        """Row f lists the nodes on facet f, in the order of the facet's own element."""
        on_facet = element(self.dimension - 1, self.degree).lattice
        corners = np.eye(self.dimension + 1, dtype=int)[facet_corners(self.dimension)]
        return self._nodes_at(on_facet @ corners)

    def linear_cells(self) -> Array:
        """Gives the nodes of simplices that tile the element."""
        axes = np.eye(self.dimension, dtype=int)
        cells = []
        for corner in itertools.product(range(self.degree), repeat=self.dimension):
            for order in itertools.permutations(range(self.dimension)):
                path = np.cumsum([corner, *axes[list(order)]], axis=0)
                lattice = -np.diff(path, axis=1, prepend=self.degree, append=0)
                if (lattice >= 0).all():
                    cells.append(self._nodes_at(lattice))
        return np.array(cells)

    def linear_values(self, barycentric: Array) -> Array:
        """Gives the functions that are linear on the `linear_cells`, as (point, node)."""
        cells = self.linear_cells()
        within = barycentric @ np.linalg.inv(self.lattice[cells] / self.degree)  # as (simplex, point, corner)
        holding = within.min(axis=2).argmax(axis=0)
        points = np.arange(len(barycentric))
        values = np.zeros((len(barycentric), len(self.lattice)))
        values[points[:, None], cells[holding]] = within[holding, points]
        return values


@cache
def element(dimension: int, degree: int) -> Element:
    return Element(dimension, degree)
