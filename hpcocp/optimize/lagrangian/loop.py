"""The method of multipliers, for state constraints under very many control values, with matrix-free Newton steps.

Each round minimises the augmented Lagrangian roughly, and its shifted multipliers are the next round's. The stiffness
starts soft and grows only while the rounds gain too little, as a stiff one costs the conjugate gradients dearly. Under
the matching preconditioner it costs them little, and grows for as long as Newton's method keeps up with it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.errors import Stalled
from hpcocp.expr.arrays import Array
from hpcocp.functional.newton_system import NewtonSystem
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State, hessian_at, size_of
from hpcocp.goals.multipliers import Multipliers
from hpcocp.goals.state_constraints import TOLERANCE
from hpcocp.hessians.entry import Hessian
from hpcocp.hessians.matching import MatchedSystem, Matching, has_room, steered
from hpcocp.hessians.tangents import Plan
from hpcocp.optimize.conflict import conflict
from hpcocp.optimize.headway import Headway
from hpcocp.optimize.lagrangian.augmented import Augmented
from hpcocp.optimize.lagrangian.newton_cg import NewtonCg
from hpcocp.optimize.progress import Progress
from hpcocp.optimize.verdict import GAP


class Pace(NamedTuple):
    """The stiffness grows by `growth` after a round that leaves more than `contraction` of the constraints' error."""

    contraction: float
    growth: float


def _scales(reduced: ReducedFunctional, state: State) -> Array:
    """Gives the largest scale of each state constraint."""
    local = [max(scale.max(initial=0) for _, _, scale in excess.blocks()) for excess in state.excesses]
    return np.asarray(reduced.team.max(local) if local else [])


def _violation(reduced: ReducedFunctional, state: State, scales: Array) -> tuple[float, Array, Sequence[Multipliers]]:
    """Gives V = sum of max(0, excess / scale)^2 / 2, its gradient and its multipliers."""
    multipliers, value = Augmented(reduced, (), list(scales**-2.0)).shifted(state)
    return value, reduced.constraint_gradient(state, multipliers), multipliers


def _balanced_stiffness(reduced: ReducedFunctional, at: Iterate, scales: Array) -> float:
    """Gives the stiffness at which the penalty has the objective's curvature, along the steepest descent of V."""
    value, gradient, _ = _violation(reduced, at.state, scales)
    direction = reduced.controls.times_metric(gradient, -1)
    slope = reduced.controls.dot(gradient, direction)
    if not slope:
        return (size_of(at) or 1.0) / value
    curvature = reduced.controls.dot(direction, hessian_at(reduced, at.state)(direction))
    if curvature <= 0:  # as with neither cost nor target; an excess of its own scale then weighs as the objective does
        return size_of(at) or 1.0
    return 2 * value * curvature / slope**2


def _stop_at_least_violation(
    reduced: ReducedFunctional, state: State, scales: Array, settled: float = 1e-2, reach: float = 10
) -> None:
    """Ends the run if no control takes the share `settled` off V, which falls no further than its tangent.

    A control without a bound is taken to go `reach` times its largest value.
    """
    value, gradient, multipliers = _violation(reduced, state, scales)
    could_fall = 0.0
    for block, u, slope in reduced.controls.each(state.u, gradient):
        room = np.where(slope > 0, u - block.lower, block.upper - u)
        furthest = reach * np.abs(u).max(initial=0) or 1e100
        could_fall += block.integral(np.abs(slope) * np.where(np.isfinite(room), room, furthest))
    if reduced.team.sum(could_fall) <= settled * value:
        raise conflict(reduced, state, multipliers, gradient)


@dataclass
class MethodOfMultipliers:
    """The loop. Its step is a whole round, or one of Newton's steps if there is a sparsity and no state constraint."""

    reduced: ReducedFunctional
    progress: Progress
    hessians: Sequence[Hessian]
    round_end: float = 0.1  # of the optimality with which the round begins
    plain: Pace = Pace(0.8, 3)
    matched: Pace = Pace(0.5, 3)
    easy: Pace = Pace(0.1, 5)  # after a matched round of no more than `easy_steps`
    easy_steps: int = 2
    stagnant: float = 0.9  # a round that leaves more of the error may have met the least violation
    rounds_left: int = 300
    trial_sweeps: float = math.inf  # after which it makes way for another strategy, as after half of the iterations
    plain_trial: float = 0.1  # the share of them that it gets where the matching does not pay
    patience: int = 40  # iterations, within which a trial must halve its distance from convergence

    def __post_init__(self) -> None:
        start = self.progress.current
        self._matching = Matching(self.reduced) if steered(self.reduced) and has_room(self.reduced) else None
        self._newton = NewtonCg(self.reduced, self.progress, self._system)
        self._scales = _scales(self.reduced, start.state)
        # A run that is resumed has multipliers.
        self._stiffness = start.multipliers[0].stiffness * self._scales[0] ** 2 if start.multipliers else 0.0
        self._error = math.inf  # of the constraints, after the last round
        self._first_sweep = self.reduced.team.sweeps
        self._headway = Headway(self.progress)
        self._first_budget = self.progress.budget

    def _system(self, at: Iterate, damping: float) -> NewtonSystem:
        if self._matching:
            return MatchedSystem(self._matching, at, damping)
        assert self.hessians[0].for_lagrangian
        return self.hessians[0].for_lagrangian(self.reduced, at, damping)

    @property
    def _is_matched(self) -> bool:
        return bool(self._matching and self._matching.pays)

    def _error_of(self, at: Iterate) -> float:
        """Tells how many times the violation or the complementarity exceeds what is allowed."""
        return max(at.state.violation / TOLERANCE, at.complementarity / (GAP * size_of(at) or 1))

    def step(self) -> None:
        try:
            self._take_round()
        except Stalled:
            self._release()
            raise
        if self.progress.finished:
            self._release()

    def _release(self) -> None:
        if self._matching:
            self._matching.feedback.release()

    def _take_round(self) -> None:
        progress = self.progress
        if not self.reduced.state_constraints:
            self._newton.step(Augmented(self.reduced, (), ()), progress.tolerance)
            return
        if not self.rounds_left:
            raise Stalled("the multipliers do not settle. Raise solver.tolerance, or the controls' cost.")
        self.rounds_left -= 1
        budget = progress.budget
        self._minimise_roughly()
        if progress.finished:
            return
        before = self._error
        self._error = self._error_of(progress.current)
        if self._error > self.stagnant * before and not progress.best.state.feasible:
            _stop_at_least_violation(self.reduced, progress.current.state, self._scales)
        pace = self.plain
        if self._is_matched:
            pace = self.easy if budget - progress.budget <= self.easy_steps else self.matched
        if self._error > max(1, pace.contraction * before):
            # The error falls about as the stiffness grows, and more than is needed would only slow the last steps.
            self._stiffness *= min(pace.growth, 1 + self._error) if self._is_matched else pace.growth

    def _minimise_roughly(self) -> None:
        progress = self.progress
        start = progress.current
        if not self._stiffness and start.state.violation > 0:
            self._scales = _scales(self.reduced, start.state)
            self._stiffness = _balanced_stiffness(self.reduced, start, self._scales)
        function = Augmented(self.reduced, start.multipliers, list(self._stiffness / self._scales**2))
        if self._is_matched:
            goal = self.round_end * self._newton.predict(function)
        else:
            progress.replace(function.differentiate(start.state))
            if math.isinf(progress.optimality):  # a start with no objective has no scale yet
                self._newton.step(function, progress.tolerance)
            goal = self.round_end * progress.optimality
        while not progress.finished and progress.optimality > progress.tolerance:
            # Multipliers that are good enough stay, as new ones would change the excesses that bind once more.
            stays = self._is_matched and self._error_of(progress.current) <= 1
            if progress.optimality <= goal and not stays:
                break
            if not self._stiffness and progress.current.state.violation > 0:
                break  # there is now an excess to balance the stiffness against
            if math.isfinite(self.trial_sweeps):
                self._judge_trial()
            self._newton.step(function, progress.tolerance if stays else max(progress.tolerance, goal))

    def _judge_trial(self) -> None:
        """Makes way for another strategy once the trial has had its share, or has stopped gaining."""
        is_idle = self._headway.steps_since_halving() >= self.patience
        allowed = self.trial_sweeps * (1 if self._is_matched else self.plain_trial)
        is_spent = self.reduced.team.sweeps - self._first_sweep > allowed
        if is_idle or is_spent or self.progress.budget <= self._first_budget // 2:
            raise Stalled("the multipliers take too long to settle.")


def lagrangian_obstacle(reduced: ReducedFunctional) -> str | None:
    """Tells why the method of multipliers cannot handle a problem."""
    if rated := reduced.controls.rated:
        return f"a bound of {rated[0].name} names {rated[0].ratings[0]}, which needs each step's quadratic problem"
    if reduced.control_constraints or any(c.weight or c.centred for c in reduced.state_constraints):
        return "slew, shared limits, moving knots, minimax and spread need each step's quadratic problem"
    return None if reduced.state_constraints or reduced.controls.sparse else "the state has no limits"


def trial_sweeps(reduced: ReducedFunctional, per_step: float = 4e4, usual: int = 500, least: float = 2e8) -> float:
    """Gives the sweeps that take as long as SQP's quadratic problem, if that is more than `usual` under matching; or 0.

    That problem's work is the cube of each leg's width, of which `per_step` take the time of a step. Below `least` it
    is too quick to matter.
    """
    if lagrangian_obstacle(reduced) or not (fields := steered(reduced)):
        return 0
    steps = fields[0][0].shape[0]  # each has a value for every step
    plan = Plan.of(reduced)
    work = plan.legs * plan.width**3
    sweeps = plan.sweeps + work / (per_step * steps)
    return sweeps if sweeps > usual and work > least else 0
