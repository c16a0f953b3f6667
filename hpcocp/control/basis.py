"""Block Krylov bases of a heat problem, as arrays of (vector, node), which both small models rest on."""

from typing import Any

import numpy as np

from hpcocp.case.formula import Array
from hpcocp.runtime.matrix import apply
from hpcocp.runtime.team import Team
from hpcocp.stepping.heat import Heat

_DEPENDENT = 1e-7  # what is left of a new vector that adds nothing


def orthonormal(team: Team, vectors: Array, against: Array) -> Array:
    """Gram-Schmidt by blocks, twice over. Vectors that add nothing are dropped."""
    lengths = np.sqrt(team.sum(np.einsum("kn,kn->k", vectors, vectors)))
    vectors = vectors[lengths > 0] / lengths[lengths > 0, None]
    for _ in range(2):
        vectors -= team.sum(vectors @ against.T) @ against
        squares, directions = team.broadcast(np.linalg.eigh(team.sum(vectors @ vectors.T)))
        keep = squares > _DEPENDENT**2
        vectors = (directions[:, keep] / np.sqrt(squares[keep])).T @ vectors
    return vectors


def extended(heat: Heat, step: int, old: Array, newest: Array, most: int) -> tuple[Array, Array]:
    """A Krylov basis with more blocks, up to `most` vectors, and its newest block."""
    size, inertia = len(old), heat.parts.inertia(step)
    basis = np.empty((max(most, size), old.shape[1]))
    basis[:size] = old
    while 0 < len(newest) <= len(basis) - size:
        images = np.array([heat.solve(step, apply(inertia, vector)) for vector in newest])
        newest = orthonormal(heat.body.space.team, images, basis[:size])
        basis[size : size + len(newest)] = newest
        size += len(newest)
    return basis[:size], newest


def projected(basis: Array, piece: Any) -> Array:
    """This rank's part, of a vector or a matrix."""
    if isinstance(piece, np.ndarray):
        return np.asarray(basis @ piece)
    return np.hstack([basis @ np.array([piece @ v for v in basis[i : i + 32]]).T for i in range(0, len(basis), 32)])
