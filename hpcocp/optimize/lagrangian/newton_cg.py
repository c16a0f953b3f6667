"""Projected Newton steps on an augmented Lagrangian, with conjugate gradients for the free values.

Clipping spoils a step that crosses many bounds. So the values that cross are put on their bounds, and the others solved
for again; and if the step must still be shortened, the next ones are damped as by Levenberg and Marquardt.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcocp.errors import Stalled
from hpcocp.expr.arrays import Array
from hpcocp.functional.newton_system import NewtonSystem
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, size_of, stationarity_of, try_measure
from hpcocp.optimize.lagrangian.augmented import Augmented
from hpcocp.optimize.progress import Progress

_MOST_DAMPING = 1e14
_NOISE = 1e-13  # of the objective


@dataclass
class NewtonCg:
    """Takes the steps within a round. `system` gives Newton's system at an iterate, with a damping."""

    reduced: ReducedFunctional
    progress: Progress
    system: Callable[[Iterate, float], NewtonSystem]
    # These were tuned on a source under a ceiling, with few and many active bounds. They change the work alone.
    forcing: float = 0.1  # of the gradient: the excesses that bind change too often for a closer solve
    most_cg_steps: int = 400
    most_repeats: int = 2  # of the solve, after values have crossed their bounds
    short: float = 0.3  # a step that is cut to less than this raises the damping
    damping_factor: float = 3
    armijo: float = 0.1
    most_shortenings: int = 8
    failed_factor: float = 30  # for the damping, if none of them descends
    _damping: float = 0.0

    def _clipped(self, at: Iterate, direction: Array) -> Array:
        """A value with a sparsity stops at its reference, and leaves it only against its gradient."""
        controls = self.reduced.controls
        u = at.u + direction
        if controls.sparse:
            reference = controls.reference
            side = np.where(at.u == reference, -np.sign(at.gradient), np.sign(at.u - reference))
            has_kink = controls.flat(lambda block: block.sparsity) > 0
            u = np.where(has_kink & (np.sign(u - reference) != side), reference, u)
        return controls.clip(u)

    def _is_parabolic(self, at: Iterate, direction: Array) -> bool:
        """Tells whether the objective is a parabola along the step, so that only limits can cut it short."""
        return not (
            self.reduced.nonlinearity or self.reduced.team.any(self._clipped(at, direction) != at.u + direction)
        )

    def _tried(self, function: Augmented, at: Iterate, direction: Array) -> tuple[State | None, float]:
        """Gives the state at the clipped step if it descends enough, or else the factor by which to shorten it."""
        u = self._clipped(at, direction)
        slope = self.reduced.controls.dot(at.gradient, u - at.u)
        if slope >= 0 or (measured := try_measure(self.reduced, u)) is None:
            return None, self.short
        state, objective = measured
        change = objective + function.shifted(state)[1] - at.value
        if change <= self.armijo * slope + _NOISE * (size_of(at) + abs(at.penalty)):
            return state, 1.0
        if function.held or self.reduced.nonlinearity:
            return None, float(np.clip(-slope / (2 * (change - slope)), 0.1, 0.7))  # the least of the parabola
        shortest = 1e-3 if self._is_parabolic(at, direction) else 0.1
        return None, function.least_along(at, slope, state, objective, np.geomspace(shortest, 0.7, 40))

    def step(self, function: Augmented, tolerance: float) -> None:
        """Takes a step that need not go below the optimality `tolerance`."""
        if state := self._descended(function, self.progress.current, tolerance / self.progress.optimality):
            self.progress.commit(function.differentiate(state))

    def predict(self, function: Augmented) -> float:
        """Begins a round with a step in which the excesses that bound in the last one go on binding.

        A stiffer penalty alone would let go of many, which Newton's steps then take back a few at a time.
        It gives the optimality from which it set out.
        """
        held = replace(function, held=True)
        at = held.differentiate(self.progress.current.state)
        if state := self._descended(held, at, 0.0):
            self.progress.commit(function.differentiate(state))
        else:
            self.progress.replace(function.differentiate(at.state))
        return self.progress.judge.measure(at)[0]

    def _descended(self, function: Augmented, at: Iterate, enough: float) -> State | None:
        """Takes one step, if any descends. It is `enough` to leave that share of the gradient."""
        controls = self.reduced.controls
        system = self.system(at, self._damping)
        free = ~controls.blocked(at.u, at.gradient)
        if controls.sparse:
            free &= (at.gradient != 0) | (at.u != controls.reference)
        share = min(max(self.forcing, enough / 2), 0.5)
        goal = share * stationarity_of(self.reduced, at)
        direction = system.solve(at.gradient, free, goal, self.most_cg_steps)
        state, shortening = self._tried(function, at, direction)
        for _ in range(self.most_repeats):
            clipped = self._clipped(at, direction)
            crossed = clipped != at.u + direction
            if state or not self.reduced.team.any(crossed):
                break
            free &= ~crossed
            inside = clipped - at.u
            # Those that crossed keep their whole step, so that they land on their bounds exactly.
            again = np.where(free, inside, direction)
            again += system.solve(at.gradient + system.product(inside), free, goal, self.most_cg_steps)
            if controls.dot(at.gradient, self._clipped(at, again) - at.u) >= 0:
                break
            direction = again
            state, shortening = self._tried(function, at, direction)
        length = 1.0
        for _ in range(self.most_shortenings):
            if state:
                break
            length *= shortening
            state, shortening = self._tried(function, at, length * direction)
        if state is None:
            self._damping = self.failed_factor * max(self._damping, 1)
            if self._damping > _MOST_DAMPING:
                raise Stalled(
                    "no step lowers the objective, as round-off or a kink is in the way. Raise solver.tolerance."
                )
            return None
        if length == 1:
            self._damping /= self.damping_factor
        elif length < self.short and not self._is_parabolic(at, direction):
            self._damping = self.damping_factor * max(self._damping, 1)
        return state
