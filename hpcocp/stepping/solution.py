"""What a run found, as paths in time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.stepping.scheme import Scheme


class Path:
    """A path is a vector in time: read(i) at times[i], joined by polynomials and extended to both ends.

    Piece i runs from breaks[i] to breaks[i + 1]. With `degree` 0 the breaks must be given.
    """

    def __init__(
        self, times: Array, read: Callable[[int], Array], end: float, degree: int = 1, breaks: Array | None = None
    ) -> None:
        self.times = times
        self.read = read
        self.degree = min(degree, len(times) - 1)
        self.breaks = np.concatenate([[0], times[degree:-1:degree], [end]]) if breaks is None else breaks
        self.pieces = len(self.breaks) - 1

    def held(self, piece: int) -> range:
        """Gives the indices that this piece interpolates."""
        first = piece * max(self.degree, 1)
        return range(first, first + self.degree + 1)

    def piece_of(self, t: Array | float) -> Array:
        return np.asarray(np.searchsorted(self.breaks[1:-1], t))

    def shares(self, t: Array, piece: int) -> Array:
        """Gives the shares of the vectors that a piece holds, as (time, vector)."""
        times = self.times[self.held(piece)].tolist()
        return np.column_stack([np.broadcast_to(share, t.shape) for share in _lagrange(times, t)])

    def at(self, t: float, piece: int | None = None) -> Array:
        held = self.held(int(self.piece_of(t)) if piece is None else piece)
        times = self.times[held.start : held.stop].tolist()
        if len(held) == 1 or t in times:
            return self.read(held[times.index(t) if t in times else 0])
        shares = _lagrange(times, t)
        total: Array = shares[0] * self.read(held[0])
        for share, index in zip(shares[1:], held[1:], strict=True):
            total += share * self.read(index)
        return total

    def quadrature(self, count: int | None = None) -> tuple[Array, Array]:
        """Gives Gauss points and weights, as (piece, point). What does not vary in time has one point of weight 1."""
        if self.breaks[-1] == 0:
            return np.zeros((1, 1)), np.ones((1, 1))
        points, weights = np.polynomial.legendre.leggauss(count or max(self.degree, 1) + 2)
        lengths = np.diff(self.breaks)[:, None]
        return self.breaks[:-1, None] + lengths * (points + 1) / 2, lengths * weights / 2


def _lagrange(times: list[float], t: Any) -> list[Any]:
    """Gives Lagrange's polynomials through the times, at t."""
    return [math.prod((t - other) / (time - other) for other in times if other != time) for time in times]


def state_path(scheme: Scheme, read: Callable[[int], Array]) -> Path:
    """Gives the state in time, with piece m from the levels m and m + 1. Under pg those are at midpoints."""
    if scheme.stationary:
        return Path(scheme.nodes, lambda _: read(1), 0)
    return Path(scheme.level_times[: scheme.intervals + 1], read, scheme.nodes[-1])


def stepwise_path(scheme: Scheme, read: Callable[[int], Array]) -> Path:
    """Gives the state of pg as the scheme defines it: constant on each interval."""
    return Path(scheme.level_times[1:-1], lambda i: read(i + 1), scheme.nodes[-1], 0, scheme.nodes)


class Uncertainty(NamedTuple):
    """Tells how well the data of a fit determine its controls."""

    sigmas: dict[str, Array]  # shaped as the controls; infinite where the data do not determine them
    correlations: dict[str, dict[str, float]]  # of the controls that are one number


@dataclass(frozen=True)
class Solution:
    """Holds a run's result. `controls` and `unclipped`, reference - (B'p + price) / cost, are (time, place)."""

    state: Path
    stepwise: Path | None
    adjoint: Path | None
    controls: dict[str, Array]
    unclipped: dict[str, Array] | None
    errors: dict[str, float] = field(default_factory=dict)  # those that only the method can measure
    uncertainty: Uncertainty | None = None
    smoothness: dict[str, float] = field(default_factory=dict)  # of the controls where it is "auto"
