"""A quadrature rule that is made for one formula, and then serves others like it, such as its derivatives."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula, Variables
from hpcocp.fem.even_subdivision import MORE_DEGREES, EvenSubdivision
from hpcocp.fem.forms import chunks, data_degree
from hpcocp.fem.space import Space
from hpcocp.fem.subdivision import Subdivision
from hpcocp.mesh.mesh import Patch


class _Points(NamedTuple):
    """Quadrature points, each with its simplex, that one's nodes, and their basis functions."""

    simplices: Array
    nodes: Array
    basis: Array
    weights: Array
    place: Array  # (point, symbol)


def _flat(space: Space, patch: Patch, basis: Array, weights: Array, place: Sequence[Array]) -> _Points:
    """Lists points that are given as (simplex, point)."""
    count = weights.shape[1]
    nodes = space.nodes_of(patch).repeat(count, axis=0)
    values = np.broadcast_to(basis, (*weights.shape, nodes.shape[1])).reshape(nodes.shape)
    columns = np.reshape([np.broadcast_to(column, weights.shape) for column in place], (len(place), weights.size))
    return _Points(patch.members.repeat(count), nodes, values, weights.ravel(), columns.T)


def _points(space: Space, guide: Formula, patch: Patch, variables: Variables, names: list[str]) -> Iterator[_Points]:
    moves = bool(guide.changing_symbols)
    if guide.space_symbols and space.element_of(patch.kind).dimension:
        subdivision = (EvenSubdivision if moves else Subdivision)(space, guide, patch, variables)
        patch = subdivision.plain
        for parents, basis, weights, place in subdivision.points(frozenset(names)):
            yield _flat(space, parents, basis, weights, [place[name] for name in names])
    for cells in chunks(space, patch, data_degree(space) + moves * MORE_DEGREES):
        place = space.mesh.variables(frozenset(names), cells.patch, cells.points)
        yield _flat(space, cells.patch, cells.basis, cells.weights, [place[name] for name in names])


def _fewer_weights(weights: Array, basis: Array, functions: Array, alike: float = 1e-3) -> Array:
    """Gives weights for one simplex, of which most are 0, with the same integrals of functions times polynomials.

    By Caratheodory's theorem, n integrals are kept by n of the points, with positive weights. Functions that are
    `alike` count once. The polynomials are the basis, or the quadratic ones if that is linear.
    """
    from scipy.optimize import nnls  # it takes long to import

    functions = functions / np.maximum(np.abs(functions).max(axis=1, keepdims=True), 1e-300)
    functions /= np.maximum(np.sqrt(functions**2 @ weights), 1e-300)[:, None]
    squares, directions = np.linalg.eigh((functions * weights) @ functions.T)
    functions = directions[:, squares > alike**2 * squares[-1]].T @ functions
    if basis.min() >= 0:
        first, second = np.triu_indices(basis.shape[1])
        basis = basis[:, first] * basis[:, second]
    rows = (functions[:, None] * basis.T).reshape(-1, len(weights))
    rows /= np.maximum(np.abs(rows) @ weights, 1e-300)[:, None]
    sizes = np.linalg.norm(rows, axis=0)
    return np.asarray(nnls(rows / sizes, rows @ weights, maxiter=100 * len(weights))[0] / sizes)


def _thinned(points: _Points, functions: Array, many: int = 300) -> _Points:
    """A thin layer has thousands of points in a cell. Where there are so `many`, it keeps a few dozen."""
    weights = points.weights.copy()
    order = np.argsort(points.simplices, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(points.simplices[order])) + 1):
        if len(own) > many and weights[own].any():
            weights[own] = _fewer_weights(weights[own], points.basis[own], functions[:, own])
    return _Points(*(part[weights > 0] for part in points._replace(weights=weights)))


class Samples:
    """This rank's quadrature points on some `patches`, whose cells are subdivided wherever the `guide` is narrow.

    The `place` has the symbols of space that are `named`, at the points. A rule that will be used very often may be
    thinned, so that it only `serves` these formulas and those between them.
    """

    def __init__(
        self,
        space: Space,
        guide: Formula,
        patches: Sequence[Patch],
        variables: Variables,
        named: frozenset[str],
        serves: Sequence[Formula] = (),
    ) -> None:
        self._space = space
        names = sorted(named)
        parts = [part for patch in patches for part in _points(space, guide, patch, variables, names)]
        none = _Points(*(np.zeros(shape, int) for shape in (0, (0, 1), (0, 1), 0, (0, len(names)))))
        points = _Points(*map(np.concatenate, zip(*parts, strict=True))) if parts else none
        if serves:
            place = dict(zip(names, points.place.T, strict=True))
            values = np.broadcast_arrays(np.ones(len(points.weights)), *(one.evaluate(place) for one in serves))
            points = _thinned(points, np.nan_to_num(values, posinf=0, neginf=0))
        self.weights = points.weights
        self.place = dict(zip(names, np.ascontiguousarray(points.place.T), strict=True))
        rows = points.nodes.shape[1] * np.arange(len(self.weights) + 1)
        shape = (len(self.weights), space.local_size)
        self.basis = sparse.csr_array((points.basis.ravel(), points.nodes.ravel(), rows), shape, float)
        self._transposed = self.basis.T

    def __matmul__(self, x: Array) -> Array:
        """Gives the values at the points, from those at the owned nodes."""
        return np.asarray(self.basis @ self._space.with_ghosts(x))

    def transposed(self, values: Array) -> Array:
        return self._space.accumulate(self._transposed @ values)

    def load(self, values: Array | float) -> Array:
        """Integrates values at the points against each basis function."""
        return self.transposed(self.weights * values)

    def mass(self, values: Array) -> sparse.csr_array:
        """Gives this rank's part of the mass matrix with this coefficient, on its nodes and ghosts."""
        return sparse.csr_array(self._transposed @ (self.basis * (self.weights * values)[:, None]))
