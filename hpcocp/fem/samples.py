"""A quadrature rule that is made for one formula, and then serves others like it, such as its derivatives."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula, Variables
from hpcocp.fem.even_subdivision import MORE_DEGREES, EvenSubdivision
from hpcocp.fem.forms import chunks, data_degree
from hpcocp.fem.space import Space
from hpcocp.fem.subdivision import Subdivision
from hpcocp.mesh.mesh import Patch


def _pieces(
    space: Space, guide: Formula, patch: Patch, variables: Variables, names: frozenset[str]
) -> Iterator[tuple[Array, Array, Array, dict[str, Array]]]:
    """Gives, chunk by chunk, the nodes, the basis as (piece, point, node), the weights, and the symbols `names`."""
    moves = bool(guide.changing_symbols)
    if guide.space_symbols and space.element_of(patch.kind).dimension:
        subdivision = (EvenSubdivision if moves else Subdivision)(space, guide, patch, variables)
        patch = subdivision.plain
        for parents, basis, weights, place in subdivision.points(names):
            yield space.nodes_of(parents), basis, weights, place
    for cells in chunks(space, patch, data_degree(space) + moves * MORE_DEGREES):
        yield cells.nodes, cells.basis, cells.weights, space.mesh.variables(names, cells.patch, cells.points)


def _joined(parts: Sequence[Any], kind: type = float) -> Array:
    return np.concatenate([np.zeros(0, kind), *parts], axis=None)


class Samples:
    """This rank's quadrature points on some `patches`, whose cells are subdivided wherever the `guide` is narrow.

    The `place` has the symbols of space that are `named`, at the points.
    """

    def __init__(
        self, space: Space, guide: Formula, patches: Sequence[Patch], variables: Variables, named: frozenset[str]
    ) -> None:
        self._space = space
        pieces = [piece for patch in patches for piece in _pieces(space, guide, patch, variables, named)]
        self.weights = _joined([weights for _, _, weights, _ in pieces])
        self.place = {
            name: _joined([np.broadcast_to(place[name], weights.shape) for _, _, weights, place in pieces])
            for name in named
        }
        count = pieces[0][0].shape[1] if pieces else 1  # of a simplex's nodes
        columns = _joined([np.broadcast_to(nodes[:, None], (*w.shape, count)) for nodes, _, w, _ in pieces], int)
        entries = _joined([np.broadcast_to(basis, (*w.shape, count)) for _, basis, w, _ in pieces])
        rows = count * np.arange(len(self.weights) + 1)
        self.basis = sparse.csr_array((entries, columns, rows), shape=(len(self.weights), space.local_size))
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
