"""The bound-constrained problem whose Hessian is C + R' R: the diagonal cost, and a factor of few rows.

The step d from the centre, where the derivative is g, follows from the few unknowns a = R d:

    d(a) = clip(-(g + R' a) / C),        a - R d(a) = 0.

The second is the gradient of a convex function, which the semismooth Newton method with exact line searches minimises.
"""

import numpy as np

from hpcocp.control.space import Controls
from hpcocp.expr.arrays import Array


class LowRankProblem:
    """The problem for one factor R. A direction with under `least_gain` over the cost is left out.

    It then leaves that share of its error in each step.
    """

    def __init__(self, controls: Controls, factor: Array, least_gain: float = 1e-4) -> None:
        self._controls = controls
        self._team = team = controls.team
        # In the variables root * u, the cost's Hessian is the identity.
        self._root = np.sqrt(controls.cost * controls.weights)
        self._lower, self._upper = (bound * self._root for bound in (controls.lower, controls.upper))
        factor = factor / self._root
        self.gains, directions = team.broadcast(np.linalg.eigh(team.sum(factor @ factor.T)))
        kept = self.gains > least_gain
        self._factor = directions[:, kept].T @ factor
        self._free = np.ones(controls.size, bool)
        self._coupling = np.diag(self.gains[kept])  # R R' over the free values
        self._last: Array | None = None  # the last minimum

    def change_factor(self, factor: Array) -> None:
        """Takes another R, in the variables root * u, and with all its rows. The last minimum stays as the start."""
        free = self._free
        self._factor = factor
        self._free = np.ones_like(free)
        self._coupling = self._team.sum(factor @ factor.T)
        self.gains = self._team.broadcast(np.linalg.eigvalsh(self._coupling))
        self._set_free(free)

    def _set_free(self, free: Array) -> None:
        """Follows the values that have met or left a bound, unless fewer are free than that."""
        changed = free != self._free
        if self._team.sum(np.count_nonzero(free) - np.count_nonzero(changed)) < 0:
            self._coupling[:] = 0
            changed = free
        freed, held = (self._factor.compress(changed & side, axis=1) for side in (free, ~free))
        self._coupling += self._team.sum(freed @ freed.T - held @ held.T)
        self._free = free

    def _clipped(self, values: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(values, self._lower), self._upper))

    def minimum(
        self, centre: Array, gradient: Array, goal: float, damping: float = 1.0, cost_ratio: float = 10.0
    ) -> Array:
        """Minimises the model that has this gradient at `centre`, to the stationarity `goal`.

        `damping` multiplies C. The first minimum is reached along costs that fall by `cost_ratio`, which finds the
        active bounds far sooner if the cost is tiny.
        """
        controls = self._controls
        start = centre * self._root
        slope = controls.times_metric(gradient, -1) * self._root
        u = start if self._last is None else self._last
        if self._last is None and controls.bounded:
            u = self._clipped(start)
            self._set_free(~controls.blocked(centre, gradient))
            stages = int(np.log(max(self.gains.max(initial=0) / damping, 1)) / np.log(cost_ratio))
            for power in range(stages - 1, 0, -1):
                u = self._solved(start, slope, u, 0.0, damping * cost_ratio**power, most_steps=3)
        self._last = u = self._solved(start, slope, u, goal, damping)
        on_bounds = [u == self._lower, u == self._upper]  # scaling back must leave those there
        return np.select(on_bounds, [controls.lower, controls.upper], controls.clip(u / self._root))

    def _solved(
        self, centre: Array, slope: Array, u: Array, goal: float, damping: float, most_steps: int = 100
    ) -> Array:
        """The first step keeps what is not free at `u`."""
        team = self._team
        factor = self._factor
        a = np.zeros(len(factor))
        unclipped = centre - slope / damping
        u = np.where(self._free, unclipped, u)
        for count in range(most_steps):
            gap = a - team.sum(factor @ (u - centre))
            if count:
                self._set_free(u == unclipped)
                # The model's gradient is the bounds' forces less R' gap, and on the free values only the latter.
                if team.broadcast(gap @ self._coupling @ gap <= goal**2):
                    derivative = damping * (u - unclipped) - gap @ factor
                    derivative *= ((u > self._lower) | (derivative < 0)) & ((u < self._upper) | (derivative > 0))
                    if team.dot(derivative, derivative) <= goal**2:
                        break
            change = team.broadcast(np.linalg.solve(np.eye(len(a)) + self._coupling / damping, -gap))
            moves = (change / -damping) @ factor
            length = 1.0
            if count:
                curvature = float(change @ change) / damping
                length = self._line_minimum(unclipped, moves, change @ gap / damping, curvature)
            a += length * change
            unclipped += length * moves
            u = self._clipped(unclipped)
        return u

    def _line_minimum(
        self, unclipped: Array, moves: Array, first_slope: float, curvature: float, flat: float = 1e-3, trials: int = 30
    ) -> float:
        """Brings the rising, piecewise linear slope to the share `flat` of the first, by bracketed Newton steps."""
        start = self._clipped(unclipped)
        low = 0.0
        high = np.inf
        length = 1.0
        for _ in range(trials):
            moved = unclipped + length * moves
            u = self._clipped(moved)
            sums = self._team.sum([moves @ (u - start), moves @ (moves * (u == moved))])
            slope, rise = self._team.broadcast((first_slope + length * curvature + sums[0], curvature + sums[1]))
            if abs(slope) <= flat * abs(first_slope):
                break
            low, high = (length, high) if slope < 0 else (low, length)
            length -= slope / rise
            if not low < length < high:
                length = (low + high) / 2
        return length
