"""The reduced objective in the variables that TAO works well in."""

from collections.abc import Mapping

import numpy as np

from hpcocp.case.formula import Array
from hpcocp.control.reduced import Iterate, Reduced
from hpcocp.optimize import tao
from hpcocp.optimize.progress import Progress, Stalled
from hpcocp.runtime.matrix import Operator


def minimise(reduced: Reduced, progress: Progress, defaults: Mapping[str, object], newton: bool) -> None:
    """TAO starts afresh when its line search fails, which renews the scaling and the zero of the objective."""
    while not progress.finished:
        before = progress.optimality
        _Scaled(reduced, progress).run(defaults, newton)
        if not progress.finished and progress.optimality > 0.9 * before:
            raise Stalled(
                "the line search finds no better point: round-off or a kink in the model is in the way. "
                "Raise solver.tolerance."
            )


class _Scaled:
    """x = (u - start) * sqrt(weight * cost) / size.

    The weights make the Euclidean norm the L2 norm, without which the iteration count grows with the mesh. The cost
    makes the Hessian the identity plus a compact part. `size` gives the first gradient the norm 1.
    """

    def __init__(self, reduced: Reduced, progress: Progress) -> None:
        self._reduced, self._progress, self._origin = reduced, progress, progress.current.u
        controls, start = reduced.controls, progress.current
        self._size = controls.stationarity(start.u, controls.times_cost(start.gradient, -0.5))
        self._scale = controls.times_cost(np.sqrt(controls.flat("weights")), 0.5) / self._size
        self._lower, self._upper = ((controls.flat(side) - start.u) * self._scale for side in ("lower", "upper"))
        self._descent = 0.0
        self._x, self._iterate = np.zeros(controls.size), start

    def run(self, defaults: Mapping[str, object], newton: bool) -> None:
        task = tao.Task(
            np.zeros_like(self._x),
            self._lower,
            self._upper,
            self._evaluate,
            self._accept,
            self._hessian if newton else None,
        )
        tao.minimise(self._reduced.team.comm, task, defaults)

    def _at(self, x: Array) -> Iterate:
        if self._reduced.team.any(not np.array_equal(x, self._x)):
            controls = self._reduced.controls
            # Scaling back must land on a bound exactly.
            u = np.where(x <= self._lower, -np.inf, np.where(x >= self._upper, np.inf, self._origin + x / self._scale))
            self._x, self._iterate = x.copy(), self._reduced.evaluate(controls.clip(u))
        return self._iterate

    def _covector(self, gradient: Array) -> Array:
        scaled: Array = self._reduced.controls.times_cost(gradient, -1) * self._scale
        return scaled

    def _value(self, iterate: Iterate) -> float:
        return self._descent + self._reduced.change(self._progress.current, iterate) / self._size**2

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        iterate = self._at(x)
        return self._value(iterate), self._covector(iterate.gradient)

    def _hessian(self, x: Array) -> Operator:
        u = self._progress.current.u
        return lambda v: self._covector(self._reduced.hessian(u, v / self._scale))

    def _accept(self, x: Array) -> bool:
        iterate = self._at(x)
        if iterate is self._progress.current:
            return True
        self._descent = self._value(iterate)
        self._progress.commit(iterate)
        return self._progress.finished
