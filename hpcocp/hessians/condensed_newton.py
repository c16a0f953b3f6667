"""The box loop's model for a Hessian in legs, and the exact such Hessian from impulse responses."""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional
from hpcocp.hessians import impulses
from hpcocp.hessians.entry import Hessian
from hpcocp.qp import box
from hpcocp.qp.condensed import CondensedHessian
from hpcocp.qp.quadratic import QuadraticProblem


class CondensedNewton:
    """A NewtonModel whose quadratic program rank 0 solves alone, as it holds the controls."""

    good_contraction = 0.03  # a model that gains less has missed something

    def __init__(self, reduced: ReducedFunctional, hessian: CondensedHessian) -> None:
        self._controls = reduced.controls
        self.hessian = hessian

    def learn(self, before: Iterate, after: Iterate) -> None:
        pass

    def recover(self, before: Iterate, after: Iterate) -> bool:
        return False

    def improve(self, at: Iterate) -> bool:
        return False

    def propose(self, at: Iterate, accuracy: float) -> tuple[Array, float]:
        controls = self._controls

        def solve() -> tuple[Array, float]:
            lower = controls.lower - at.u
            upper = controls.upper - at.u
            cost = controls.times_metric(controls.weights)
            problem = QuadraticProblem(self.hessian, cost, at.gradient * controls.weights, lower, upper, np.zeros(0))
            step = box.minimise(problem, accuracy)  # infinite where a bound holds, so that clipping lands on it exactly
            return controls.clip(at.u + step), -problem.value(np.clip(step, lower, upper))

        u, gain = controls.team.on_root(solve)
        return u[: len(at.u)], gain


IMPULSES = Hessian(
    "impulses",
    "the model is linear and the same in every step, so the actuators' impulse responses give the Hessian",
    # Six dense copies: the Hessian, its factor, and the products that it is made from.
    memory=lambda reduced: 8.0 * 6 * reduced.team.sum(reduced.controls.size) ** 2,
    obstacle=impulses.obstacle,
    for_box=lambda reduced, start: CondensedNewton(reduced, impulses.hessian(reduced)),
)
