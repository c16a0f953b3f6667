"""Where the steps on the slow modes converge slowly, they go on with the rational Hessian H in place of the sweeps.

From an iterate u0 with the true gradient g0, such an inner step gets the gradient g0 + (cost + H) (u - u0). The loop
sees only where a run of them ends, so its sweeps correct the error of H, and decide on convergence.
"""

import math
from dataclasses import replace

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, objective_change, stationarity_of
from hpcocp.hessians.mixing import LowRankNewton
from hpcocp.hessians.rational import RationalFit, RationalHessian


class NestedNewton:
    """A NewtonModel around the `inner` one, whose slowest mode has the rate `slowest`.

    It nests once the steps that are left would take over `price` solves. The first fit has the relative `tolerance`.
    """

    def __init__(
        self,
        reduced: ReducedFunctional,
        inner: LowRankNewton,
        slowest: float,
        price: float = 300,
        tolerance: float = 0.25,
    ) -> None:
        self._reduced = reduced
        self._inner = inner
        self._slowest = slowest
        self._tolerance = tolerance
        self._hessian = RationalHessian(reduced)
        self._few_steps = price // (2 * self._hessian.sweep_in_solves)
        self._may_nest = self._hessian.applies()
        self._fit: RationalFit | None = None
        self._solves = 0  # of the last run of inner steps
        self._needed = 1.0  # half the share of the last iterate's optimality at which the search ends

    @property
    def good_contraction(self) -> float:
        return 0.35 if self._fit else self._inner.good_contraction

    def propose(self, at: Iterate, accuracy: float) -> tuple[Array, float]:
        self._needed = 10 * accuracy
        if not self._fit:
            return self._inner.propose(at, accuracy)
        share = max(self._needed, self._fit.error / 3)  # about what the fit's error leaves in any case
        return self._inner_steps(at, accuracy, share * stationarity_of(self._reduced, at)), math.inf

    def _inner_steps(self, at: Iterate, accuracy: float, goal: float, most_steps: int = 300) -> Array:
        """Goes on from a step that raises the objective too, but with more damping and a new mix."""
        assert self._fit
        reduced = self._reduced
        best, above_best = at.u, 0.0
        self._solves = 0
        for _ in range(most_steps):
            reduced.team.stop_if_asked()
            u = self._inner.propose(at, accuracy)[0]
            step = u - at.u
            change = self._hessian.product(self._fit, step) + reduced.controls.regularisation.hessian_times(u, step)
            before, at = at, replace(at, state=replace(at.state, u=u), gradient=at.gradient + change)
            self._inner.learn(before, at)
            self._solves += 2 * len(self._fit.lengths) * len(self._hessian.kinds)
            if stationarity_of(reduced, at) <= goal:
                return u
            if (rise := objective_change(reduced, before, at)) > 0:
                self._inner.restart(stiffening=2)
            above_best += rise
            if above_best < 0:
                best, above_best = u, 0.0
        return best

    def _fitted(self, aim: float) -> RationalFit | None:
        return self._hessian.fitted(self._slowest, self._inner.largest_gain, self._tolerance, aim)

    def _take(self, fit: RationalFit | None) -> None:
        """The steps so far are forgotten, as their gradients were another Hessian's."""
        if fit is not self._fit:
            self._inner.restart()
        self._fit = fit
        self._may_nest = False

    def _closer(self) -> RationalFit | None:
        assert self._fit
        self._tolerance = self._fit.error / 4
        return self._fitted(self._needed)

    def learn(self, before: Iterate, after: Iterate) -> None:
        contraction = stationarity_of(self._reduced, after) / stationarity_of(self._reduced, before)
        if self._fit:
            sweeps_weigh_more = self._solves < 2 * self._hessian.sweep_in_solves
            if sweeps_weigh_more and contraction**2 > 2 * self._needed:
                self._take(self._closer() or self._fit)
            return
        self._inner.learn(before, after)
        if self._may_nest and contraction ** (1 + self._few_steps) > 2 * self._needed:
            aim = self._needed / contraction
            fit = self._fitted(aim)
            if not fit or fit.error <= max(contraction, aim):  # or else the steps so far have done better
                self._take(fit)

    def recover(self, before: Iterate, after: Iterate) -> bool:
        if self._fit:
            return False
        recovers = self._inner.recover(before, after)
        if self._may_nest:
            self._take(self._fitted(self._needed))
        return recovers

    def improve(self, at: Iterate) -> bool:
        """Takes a closer fit, or the sweeps again if there is none."""
        if not self._fit:
            return self._inner.improve(at)
        self._take(self._closer())
        return True
