"""A factor of few rows for a Hessian, H = R' R, from products with it.

The rest E = H - R' R is never negative, and a product r = E q with any q gives one more row,
r / sqrt(q . r), as in Cholesky's method. The next q is W^-1 r, for the cost or prior W. That is
Lanczos' method, which meets the directions in the order of their gain over W.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array, Operator
from hpcocp.hessians.gram_schmidt import orthonormal
from hpcocp.runtime.team import Team


class LanczosStep(NamedTuple):
    """For a unit vector q: r = E q, the pivot q . r, and r' W^-1 r, which is pivot times gain."""

    rest: Array
    pivot: float
    square: float


@dataclass
class Lanczos:
    """The rows of R, which are at most `shape`. The caller tells which to keep, and when to stop.

    W is the identity, unless `metric` applies it and `inverse` solves with it. A caller that skips
    rows must ask for `orthogonal` directions, or it would meet the same ones again.
    """

    team: Team
    product: Operator
    shape: tuple[int, int]
    metric: Operator | None = None
    inverse: Operator = np.asarray
    orthogonal: bool = False

    def __post_init__(self) -> None:
        self._room = np.empty(self.shape)  # memory is taken only as the rows are written
        self.rows = self._tried = self._room[:0]

    def steps(self, direction: Array) -> Iterator[LanczosStep]:
        """Goes on from this direction, with one product a step, while there is room and a direction."""
        team = self.team
        while len(self.rows) < len(self._room):
            unit = orthonormal(team, direction[None], self._tried, metric=self.metric, dependent=0)
            if not len(unit):
                return
            if self.orthogonal:
                self._tried = np.vstack([self._tried, unit])
            (q,) = unit
            rest = self.product(q) - team.sum(self.rows @ q) @ self.rows
            direction = self.inverse(rest)
            yield LanczosStep(rest, *team.broadcast(team.sum([q @ rest, direction @ rest])))

    def keep(self, step: LanczosStep) -> None:
        self.rows = self._room[: len(self.rows) + 1]
        self.rows[-1] = step.rest / np.sqrt(step.pivot)
