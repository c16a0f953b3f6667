"""A quadratic's Hessian, learnt from the steps themselves. It needs no model, and no sweep beside the gradients'.

In variables in which the cost's Hessian is the identity, the misfit's is H. A step s changes the gradient by s + H s,
so it is a product with H. As in `lanczos.py`, it gives a row of the factor in H ~ R' R:

    r = H s - R' R s,        row = r / sqrt(s . r).

Without bounds the steps span Lanczos' space, and their mix is that of conjugate gradients. With bounds, R keeps a step
from spoiling the directions that weigh most when it is clipped.
"""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, size_of, stationarity_of
from hpcocp.hessians.entry import Hessian
from hpcocp.hessians.low_rank_problem import LowRankProblem
from hpcocp.hessians.mixing import LowRankNewton

_ROW_VALUES = 1e7  # of all rows together,
_ROWS = (4, 12)  # within these limits on their number


def _most_rows(reduced: ReducedFunctional) -> int:
    return int(np.clip(_ROW_VALUES // reduced.team.sum(reduced.controls.size), *_ROWS))


class SecantNewton(LowRankNewton):
    """Keeps the rows that weigh most. While it learns, up to `setbacks` steps in a row may raise the objective."""

    def __init__(self, reduced: ReducedFunctional, start: Iterate, setbacks: int = 16) -> None:
        super().__init__(reduced, setbacks=setbacks)
        controls = self._controls
        self._team = reduced.team
        self._root = np.sqrt(controls.cost * controls.weights)
        self._rows = np.zeros((0, controls.size))
        self._most_rows = _most_rows(reduced)
        self._problem = LowRankProblem(controls, self._rows)
        # With less curvature than this, the first step would gain more than the whole objective.
        self._damping = max(stationarity_of(reduced, start) ** 2 / (2 * size_of(start) or np.inf), 1.0)

    def grow(self, at: Iterate) -> bool:
        return False

    def _hear(self, before: Iterate, after: Iterate, relief: float = 0.1) -> None:
        """A new row holds most of what the step has missed, so the damping keeps only the share `relief`."""
        super()._hear(before, after)
        if (row := self._row(before, after)) is None:
            return
        rows = np.vstack([self._rows, row])
        if len(rows) > self._most_rows:
            directions = self._team.broadcast(np.linalg.eigh(self._team.sum(rows @ rows.T))[1])
            rows = directions[:, 1:].T @ rows
        else:
            self._damping = max(relief * self._damping, 1.0)
        self._rows = rows
        self._problem.change_factor(rows)

    def _row(self, before: Iterate, after: Iterate, least_cosine: float = 1e-6) -> Array | None:
        """Gives None if the row weighs less than the damping, or its pivot is lost in the gradients' error."""
        team = self._team
        step = (after.u - before.u) * self._root
        rest = (after.gradient - before.gradient) * self._controls.weights / self._root - step
        rest -= team.sum(self._rows @ step) @ self._rows
        pivot, square, length = team.broadcast(team.sum([step @ rest, rest @ rest, step @ step]))
        if pivot <= least_cosine * np.sqrt(square * length) or square < self._damping * pivot:
            return None
        return np.asarray(rest / np.sqrt(pivot))


SECANTS = Hessian(
    "lanczos",
    "the model is linear, so the steps themselves show the directions in which the Hessian outweighs the cost",
    memory=lambda reduced: 8.0 * 4 * _most_rows(reduced) * reduced.controls.size,  # while the rows are turned
    obstacle=lambda reduced: reduced.nonlinearity,
    needs_structure=False,
    for_box=SecantNewton,
)
