"""Galerkin's projections on an orthonormal basis V: a matrix A becomes V A V', and a load b becomes V b."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.hessians.basis import projected
from hpcocp.runtime.team import Team

Sum = tuple[tuple[float, int], ...]  # of projected pieces, each by its id


class ProjectedPieces:
    """Each fixed piece is projected once. The first `held` vectors of the basis lie on the Dirichlet nodes."""

    def __init__(self, team: Team, basis: Array, held: int) -> None:
        self.team = team
        self.basis = basis
        self.held = held
        self._projected: dict[int, tuple[Any, Array]] = {}  # by id; it keeps the piece, so that the id stays its own

    def key(self, terms: Sequence[tuple[float, Any]]) -> Sum:
        for _, piece in terms:
            if id(piece) not in self._projected:
                self._projected[id(piece)] = (piece, self.team.sum(projected(self.basis, piece)))
        return tuple((coefficient, id(piece)) for coefficient, piece in terms)

    def adopt(self, piece: Any, projection: Array) -> None:
        """Takes a piece whose projection is known."""
        self._projected[id(piece)] = (piece, projection)

    def matrix(self, key: Sum) -> Array:
        return sum((c * self._projected[piece][1] for c, piece in key), np.zeros((len(self.basis),) * 2))

    def columns(self, keys: Sequence[Sum]) -> Array:
        zero = np.zeros(len(self.basis))
        return np.array([sum((c * self._projected[piece][1] for c, piece in key), zero) for key in keys]).T

    def forget_beyond(self, most: int) -> None:
        """Frees the pieces that change from step to step, of which nobody keeps the keys."""
        if len(self._projected) > most:
            self._projected.clear()


class ProjectedSteps(Protocol):
    """a[m+1] = propagator a[m] + inputs u[m], where u[m] has one value of each control, and a[0] = start u[0]."""

    pieces: ProjectedPieces
    start: Array
    keys: Sequence[Hashable]  # one for each step

    def maps(self, key: Any, /) -> tuple[Array, Array]:
        """Gives the propagator and the inputs of the steps with this key."""


DenseStage = tuple[Array, dict[int, Array], Array, float]


def step_map(held: int, boundary: Array, stages: Sequence[DenseStage]) -> tuple[Array, Array]:
    """Gives a step's propagator and inputs."""
    last = stage_maps(held, boundary, stages)[-1]
    return last[:, : len(last)], last[:, len(last) :]


def step_inputs(held: int, boundary: Array, stages: Sequence[DenseStage], inverses: Sequence[Array]) -> Array:
    """Gives a step's inputs alone, from the `inverses` of its Jacobians on the free coefficients."""
    values = [np.zeros_like(boundary)]
    for (jacobian, couplings, loads, reach), inverse in zip(stages, inverses, strict=True):
        lift = reach * boundary[:held]
        right = sum((couplings[j] @ values[j] for j in couplings.keys() - {0}), loads) - jacobian[:, :held] @ lift
        values.append(np.vstack([lift, inverse @ right[held:]]))
    return values[-1]


def stage_maps(held: int, boundary: Array, stages: Sequence[DenseStage]) -> list[Array]:
    """Gives the maps from (a[m], u[m]) to X_0 and to each stage, by solving the stages for all of those at once.

    Each has its Jacobian, couplings, loads and reach. The `held` coefficients are set, as Dirichlet values are.
    """
    size, count = boundary.shape
    on = slice(held)
    free = slice(held, None)
    values = [np.eye(size, size + count)]
    lift = -values[0][on]
    lift[:, size:] = boundary[on]
    for jacobian, couplings, loads, reach in stages:
        right = np.hstack([couplings.get(0, np.zeros((size, size))), loads])
        for j in couplings.keys() - {0}:
            right += couplings[j] @ values[j]
        right -= reach * jacobian[:, on] @ lift
        values.append(values[0] + np.vstack([reach * lift, np.linalg.solve(jacobian[free, free], right[free])]))
    return values
