"""The Lagrangian's Hessian by limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel:

    B = B0 - W' inverse([[S B0 S', L], [L', -D]]) W,   W = [S B0; Y],   B0 = regularisation + sigma.

The rows of S are the last steps, and those of Y the gradient's changes. L and D are the part of S Y' below and on its
diagonal. B0 has the exact smoothness, whose curvature would otherwise take the longer to learn the finer the mesh is.
"""

from collections.abc import Sequence

import numpy as np

from hpcocp.expr.arrays import Array, Operator
from hpcocp.functional.reduced import ReducedFunctional
from hpcocp.runtime.team import Team


def escapes_gauss_newton(reduced: ReducedFunctional) -> bool:
    """Tells whether only gradients show the curvature, as a nonlinear model has no squares of a misfit to minimise."""
    return bool(reduced.nonlinearity and reduced.structure and not reduced.structure.trackings)


class LimitedMemory:
    """`known` multiplies by the regularisation's Hessian, and `sigma` stands for the rest until a step tells more."""

    def __init__(self, team: Team, size: int, known: Operator, sigma: float, pairs: int = 10) -> None:
        self._team = team
        self._known = known
        self._steps = np.zeros((pairs, size))
        self._w = np.zeros((pairs, 2, size))
        self.forget(sigma)

    def forget(self, sigma: float) -> None:
        self.sigma = sigma
        self.learnt = 0  # pairs; each takes the place of the oldest
        self._middle = np.zeros((0, 0))

    def vectors(self) -> list[Array]:
        """Gives each step and then its change, the oldest first. They are views, which hold until it learns more."""
        pairs = len(self._steps)
        places = [index % pairs for index in range(max(self.learnt - pairs, 0), self.learnt)]
        return [vector for place in places for vector in (self._steps[place], self._w[place, 1])]

    def recall(self, sigma: float, vectors: Sequence[Array]) -> None:
        """Takes over the `vectors` of another memory."""
        self.forget(sigma)
        if vectors:
            self.learnt = len(vectors) // 2
            self._steps[: self.learnt], self._w[: self.learnt, 1] = vectors[::2], vectors[1::2]
            self._rebuild()

    def times(self, v: Array) -> Array:
        w = self._w[: self.learnt].reshape(len(self._middle), len(v))
        return np.asarray(self._known(v) + self.sigma * v - (self._middle @ self._team.sum(w @ v)) @ w)

    def learn(self, step: Array, change: Array, least: float = 0.2) -> None:
        """Powell's damping keeps the share `least` of the old curvature along a step that finds less, or a saddle."""
        team = self._team
        if not (length := np.sqrt(team.dot(step, step))):
            return
        step, change = step / length, change / length
        expected = self.times(step)
        found, old = team.sum([step @ change, step @ expected])
        if found < least * old:
            change += (least * old - found) / (old - found) * (expected - change)
        unknown = change - self._known(step)
        self.sigma = np.sqrt(team.dot(unknown, unknown)) or self.sigma
        pairs = len(self._steps)
        self._steps[self.learnt % pairs] = step
        self._w[self.learnt % pairs, 1] = change
        self.learnt += 1
        self._rebuild()

    def _rebuild(self) -> None:
        steps, w = self._steps[: self.learnt], self._w[: self.learnt]
        count = len(steps)
        for step, row in zip(steps, w[:, 0], strict=True):
            row[:] = self._known(step) + self.sigma * step
        of_start, of_changes = self._team.sum([steps @ w[:, 0].T, steps @ w[:, 1].T])
        age = (np.arange(count) - self.learnt) % count  # 0 for the oldest
        below = of_changes * (age[:, None] > age)
        middle = np.empty((count, 2, count, 2))
        middle[:, 0, :, 0], middle[:, 0, :, 1] = of_start, below
        middle[:, 1, :, 0], middle[:, 1, :, 1] = below.T, -np.diag(np.diag(of_changes))
        self._middle = self._team.broadcast(np.linalg.inv(middle.reshape(2 * count, 2 * count)))
