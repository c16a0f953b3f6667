"""The orthonormal basis V that all scenarios share, with the projections of their matrices and loads."""

from collections.abc import Sequence

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.hessians.gram_schmidt import orthonormal
from hpcocp.hessians.pieces import Sum
from hpcocp.runtime.matrix import Matrix
from hpcocp.runtime.team import Team

_OUTSIDE = 1e-7  # of a vector's length: if more of it lies outside a span, it is not in it


def coordinates(team: Team, span: Array, vectors: Array) -> Array | None:
    """Gives those of these rows in the orthonormal rows of `span`, or None if one does not lie in it."""
    parts = team.sum(vectors @ span.T)
    missed, whole = team.sum(np.array([np.sum(rows**2, axis=1) for rows in (vectors - parts @ span, vectors)]))
    return None if (missed > _OUTSIDE**2 * whole).any() else np.asarray(parts)


def products(rows: Array, vectors: Array) -> Array:
    """Gives this rank's part of rows . vectors. Rows that belong to a boundary or to a few nodes are mostly 0."""
    reached = np.flatnonzero(rows.any(axis=0))
    if 8 * len(reached) < rows.shape[1]:
        rows, vectors = rows[:, reached], vectors[:, reached]
    return np.asarray(rows @ vectors.T)


class Basis:
    """Its `vectors` are rows. The first `held` ones lie on the `fixed` nodes, and all others are 0 there.

    It begins with the `given` vectors, which span these initial and Dirichlet `values`.
    The orthonormal rows of `loads` span all loads.
    """

    def __init__(self, team: Team, matrices: Sequence[Matrix], fixed: Array, values: Array, loads: Array) -> None:
        self.team = team
        self.matrices = {id(matrix): matrix for matrix in matrices}
        self.fixed = fixed
        self.loads = orthonormal(team, loads, dependent=_OUTSIDE)
        inside = values.copy()
        inside[:, fixed] = 0
        on_boundary = orthonormal(team, values - inside, dependent=_OUTSIDE)
        self.held = len(on_boundary)
        self.given = np.vstack([on_boundary, orthonormal(team, inside, dependent=_OUTSIDE)])
        self.vectors = self._room = self.given[:0]
        self.projections = {key: np.zeros((0, 0)) for key in self.matrices}  # V A V'
        self.projected_loads = np.zeros((0, len(self.loads)))  # V b
        self._append(self.given)
        self.latest = len(self)  # the first of the vectors whose use tells a run's error

    def __len__(self) -> int:
        return len(self.vectors)

    def extend(self, candidates: Sequence[Array]) -> None:
        """Adds what is new in these vectors."""
        rows = np.reshape(candidates, (len(candidates), self.vectors.shape[1]))
        rows[:, self.fixed] = 0
        self._append(orthonormal(self.team, rows, self.vectors))

    def _append(self, new: Array) -> None:
        old, size = len(self), len(self) + len(new)
        if size > len(self._room):  # pages that are never touched take no memory
            self._room = np.empty((3 * size, new.shape[1]))
            self._room[:old] = self.vectors
        self._room[old:size] = new
        self.vectors = self._room[:size]
        self._on_nodes: dict[bytes, Array] = {}
        self.projected_loads = np.vstack([self.projected_loads, self.team.sum(new @ self.loads.T)])
        for key, matrix in self.matrices.items():
            projection = np.pad(self.projections[key], (0, len(new)))
            projection[:, old:] = self._projected([matrix @ vector for vector in new]).T
            if matrix.symmetric:
                projection[old:, :old] = projection[:old, old:].T
            else:
                projection[old:] = self._projected([matrix.transposed(vector) for vector in new])
            self.projections[key] = projection

    def _projected(self, images: Sequence[Array]) -> Array:
        return np.asarray(
            self.team.sum(products(np.reshape(images, (len(images), self.vectors.shape[1])), self.vectors))
        )

    def matrix(self, key: Sum) -> Array:
        total = np.zeros((len(self),) * 2)
        for coefficient, piece in key:
            total += coefficient * self.projections[piece]
        return total

    def on(self, nodes: Array | slice) -> Array:
        """Gives the vectors' values at these nodes."""
        if isinstance(nodes, slice):
            return self.vectors
        if (key := nodes.tobytes()) not in self._on_nodes:
            self._on_nodes[key] = np.ascontiguousarray(self.vectors[:, nodes])
        return self._on_nodes[key]
