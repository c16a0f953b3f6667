"""Whether a nonlinear model's trial step is taken. It must pass two tests.

It must gain a share of what it promised of

    merit = objective + price * violation,

at the price that its own multipliers put on a violation. That price changes from step to step, so this test alone
would allow a cycle. Therefore the violation must also stay within a funnel (Gould and Toint), which never widens.

A step that lowers the merit lowers the objective or the violation. In a cycle, some step does not lower the objective.
Each time that it is taken, it narrows the funnel by at least half of what it takes off the violation. So the funnel
soon shuts out the point where it began.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, size_of, try_measure
from hpcocp.goals.multipliers import Multipliers
from hpcocp.optimize.sqp.subproblem import Step


def lagrangian(state: State, objective: float, multipliers: Sequence[Multipliers], of_rows: Array | None) -> float:
    """Gives objective + multipliers . excesses."""
    for given, excess in zip(multipliers, state.excesses, strict=False):
        if given.price:
            parts = (np.vdot(given.table.read(at), c - given.allowance * scale) for at, c, scale in excess.blocks())
            objective += float(given.constraint.team.sum(sum(parts, 0.0)))
    if state.control_excesses and of_rows is not None:
        objective += float(of_rows @ state.control_excesses.excesses)
    return objective


class Trial(NamedTuple):
    """What a trial step has led to."""

    state: State | None  # None if the model has no solution there
    ratio: float  # of the merit's gain to the predicted one
    hoped: float = -np.inf  # the ratio that is to be had by going back to the limits
    fits: bool = False  # into the funnel
    plain: float = -np.inf  # what was hoped of the step as it was planned, without corrections

    @property
    def score(self) -> float:
        return self.ratio if self.fits else min(self.ratio, 0.0)


@dataclass
class Funnel:
    """Judges trials. Its `width` is the largest violation that it lets pass."""

    reduced: ReducedFunctional
    width: float
    memory: float = 0.5  # a step without multipliers may still break a limit, which keeps this share of its price
    dear: float = 1e6  # times the objective: the least price in a restoration, which only the violation judges
    _worth: float = 0.0

    def judged(self, u: Array, current: Iterate, step: Step) -> Trial:
        """Measures the control `u`, to which a step and its corrections have led."""
        if (measured := try_measure(self.reduced, u)) is None:
            return Trial(None, -np.inf)
        state, objective = measured
        # The scales stay those of the current iterate, or the merit would be another function.
        pairs = zip(state.excesses, current.state.excesses, strict=True)
        violation = max((new.violation(old.least_scale) for new, old in pairs), default=0.0)
        violation = max(violation, state.control_excesses.violation if state.control_excesses else 0.0)
        before = max(current.state.violation - step.allowance, 0)
        after = max(violation - step.allowance, 0)
        price = 2 * max(step.worth, self._worth if step.meets_the_limits else self.dear * size_of(current))
        predicted = step.gain + price * (before - step.violation)
        actual = current.objective - objective + price * (before - after)
        size = size_of(current) + price or self.reduced.controls.objective_size  # a merit may be exactly 0
        noise = self.reduced.noise * size  # a step that promises less is taken on trust
        promised = max(predicted, 0) + noise
        # What the Lagrangian misses its model by, no way back to the limits can mend.
        modelled = current.objective - step.gain + step.worth * step.violation
        missed = lagrangian(state, objective, step.multipliers, step.of_rows) - modelled
        hoped = 1 - missed * (1 if step.meets_the_limits else 2) / promised
        fits = after <= max(self.width, before) + self.reduced.noise
        return Trial(state, (actual + noise) / promised, hoped, fits, hoped)

    def follow(self, before: Iterate, step: Step, after: Iterate) -> None:
        """Hears of each step that is taken."""
        if step.meets_the_limits:
            self._worth = self.memory * (step.worth or self._worth)
        if after.objective >= before.objective:
            self.narrow((self.width + max(after.state.violation, 0)) / 2)

    def narrow(self, width: float) -> None:
        self.width = min(self.width, width)
