"""Block Krylov bases of a linear system, as arrays of (vector, node)."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.hessians.gram_schmidt import orthonormal
from hpcocp.runtime.matrix import Linear, Matrix, apply
from hpcocp.stepping.linear import LinearSystem, SolveAll

_AT_ONCE = 32  # vectors, so that their images take little memory,
_MOST_VALUES = 5_000_000  # and fewer if they are large


def fewer_steps(steps: int, per_root: float = 2.5) -> float:
    """Tells how many of a resolvent's steps should make up a run of `steps`.

    The slow modes converge with the root of the ratio of run to step, and longer steps miss the fast ones.
    So the step lies midway to the whole run on a logarithmic scale. `per_root` was measured on jobs/heaters.toml.
    """
    return per_root * math.sqrt(steps)


@dataclass(frozen=True)
class Resolvent:
    """(M + dt A)^-1 in the middle of the run. If `steps` is the system's own, the sweeps' factor serves."""

    system: LinearSystem
    steps: float  # of the length dt, which make up the run
    relaxation: float = 1e5  # the last iterative solves are this much less exact, which saves work

    def solver(self) -> AbstractContextManager[SolveAll]:
        return self.system.resolvent(self.system.steps / self.steps)

    def extended(self, solve: SolveAll, old: Array, newest: Array, most: int, relax: bool) -> tuple[Array, Array]:
        """Gives a basis with more blocks (M + dt A)^-1 M `newest`, up to `most` vectors, and its newest block.

        The later a block, the less it adds to any state. So iterative solves may `relax` on the way.
        """
        size = len(old)
        mass = self.system.mass(self.system.middle_step)
        basis = np.empty((max(most, size), old.shape[1]))
        basis[:size] = old
        while 0 < len(newest) <= len(basis) - size:
            slack = self.relaxation ** (relax * (size - len(old)) / (len(basis) - len(old)))
            images = np.array(solve([apply(mass, vector) for vector in newest], slack))
            newest = orthonormal(self.system.team, images, basis[:size], recent=2 * len(newest))
            basis[size : size + len(newest)] = newest
            size += len(newest)
        return basis[:size], newest


def projected(basis: Array, piece: Array | Linear) -> Array:
    """Gives this rank's part of V' b for a vector, or of V' A V for a matrix."""
    if isinstance(piece, np.ndarray):
        return np.asarray(basis @ piece)
    result = np.empty((len(basis), len(basis)))
    symmetric = isinstance(piece, Matrix) and piece.symmetric
    count = int(np.clip(_MOST_VALUES // max(basis.shape[1], 1), 4, _AT_ONCE))
    images = np.empty((count, basis.shape[1]))
    for first in range(0, len(basis), count):
        some = basis[first : first + count]
        for image, vector in zip(images, some, strict=False):
            image[:] = piece @ vector
        known = first * symmetric  # rows that mirror earlier columns, once the ranks' parts are summed
        result[:known, first : first + count] = result[first : first + count, :known].T
        result[known:, first : first + count] = basis[known:] @ images[: len(some)].T
    return result
