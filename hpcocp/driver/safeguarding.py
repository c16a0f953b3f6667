"""Finds the safeguards that keep a run's state within its range, by trying them on its first steps.

They are tried from the most harmless on: lumping, steps of implicit Euler, smoothing, and last the
limiter, which makes a linear model nonlinear. One is kept only if it helps. docs/methods.md has more.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcocp.case.safeguard_tables import Safeguards
from hpcocp.driver.methods import METHODS
from hpcocp.driver.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.expr.errors import InputError, StepFailure
from hpcocp.output.doubts import out_of_range
from hpcocp.output.excursions import Excursion, RangeWatch
from hpcocp.physics.maximum_principle import SIDES
from hpcocp.stepping.solution import state_path

_AIM = 4e-3  # of the state's span; the promise is 5e-3
_NOTICED = 0.25  # of that: a step with such an excess is treated along with the worse ones
_ENOUGH = 0.5  # of the excess: if a remedy removes more, no other is tried in this round
_USEFUL = 0.2  # of the excess: a remedy that removes less is dropped
_MOST_ROUNDS = 8
_FIRST_SMOOTHING = 0.5
_MOST_SMOOTHING = 2.0
_BRIEF = 0.25  # of the steps: where smoothing would last longer, the limiter is far more accurate
_FIRST_LIMITER = 300.0  # times the conductivity
_LIMITER_GROWTH = 10.0
MOST_RERUNS = 8


class _Trial(NamedTuple):
    safeguards: Safeguards
    excursion: Excursion


_Remedy = Callable[[_Trial], Safeguards]


def _prolonged(steps: Array) -> Array:
    """The marked steps, with each run of them made twice as long."""
    prolonged = steps.copy()
    for first, stop in np.flatnonzero(np.diff(steps, prepend=False, append=False)).reshape(-1, 2):
        prolonged[stop : 2 * stop - first] = True
    return prolonged


def _joined(numbers: tuple[int, ...], steps: Array) -> list[int]:
    return sorted({*numbers, *np.flatnonzero(steps).tolist()})


class _Choices:
    """What the case leaves to hpcocp."""

    def __init__(self, problem: Problem) -> None:
        tables = problem.case.tables
        method = METHODS[tables.solver.method]
        declined = tables.equation.lumped is False or not tables.equation.stabilise
        self.space = method.takes_lumping and not declined
        self.time = problem.scheme.name == "sdirk42" and not (tables.time and tables.time.given("scheme"))
        self.may_ring = not (self.time or problem.scheme.stationary or problem.scheme.name == "euler")
        self.limiter = self.space and not self.may_ring and method.takes_implicit and tables.solver.strategy == "auto"


class _Search:
    """For one problem, and the controls `u`. `run` is its excursion over all steps."""

    def __init__(self, problem: Problem, u: Array, run: Excursion, scratch: Path) -> None:
        self._problem = problem
        self._u = u
        self._scratch = scratch
        self._choices = _Choices(problem)
        self._slack = run.slack(_AIM)
        self._first = _Trial(problem.safeguards, run)
        self._gains: dict[_Remedy, float] = {}  # the excess that each removed when it was last tried

    def _excess(self, trial: _Trial) -> Array:
        """For each step, in units of the slack."""
        return np.asarray((trial.excursion.reached - trial.excursion.by_step).max(axis=1) / self._slack)

    def _total(self, trial: _Trial) -> float:
        return float(np.maximum(self._excess(trial) - 1, 0).sum())

    def _beyond_data(self, trial: _Trial) -> float:
        """The greatest excess over the range of the whole run's data, in units of the slack."""
        return float((trial.excursion.reached - trial.excursion.of_data).max() / self._slack)

    def _tried(self, safeguards: Safeguards, before: _Trial) -> _Trial | None:
        """It takes the steps until well after those that left the range `before`. None if one has no solution."""
        problem = self._problem
        team = problem.team
        left = np.flatnonzero(np.maximum(self._excess(before), self._excess(self._first)) > 1)
        last = max([*left, *safeguards.smoothed, *safeguards.damped])
        levels: dict[int, Array] = {}
        with team.scope(), team.quietly():
            trial = problem.with_safeguards(safeguards)
            reduced = trial.reduced(self._scratch)
            recurrence = reduced.recurrence(self._u)
            path = state_path(trial.scheme, levels.__getitem__)
            watch = RangeWatch(recurrence, path)

            def visit(m: int, x: Array, x_next: Array) -> None:
                levels.clear()
                levels.update({m: x, m + 1: x_next})
                watch.record(m)

            try:
                reduced.sweeps.march(recurrence, recurrence.start(), 0, visit, min(2 * last + 4, path.pieces))
            except StepFailure:
                return None
            return _Trial(safeguards, watch.excursion())

    def _lumped(self, trial: _Trial) -> Safeguards:
        """The capacity is lumped at degree 1 alone, as higher elements have nodes of no or negative mass."""
        if not self._choices.space:
            return trial.safeguards
        capacity = self._problem.space.degree == 1 and not self._problem.scheme.stationary
        return trial.safeguards.changed(lumped=capacity, lumped_losses=True)

    def _damped(self, trial: _Trial) -> Safeguards:
        """The first of each run of steps that leave the range. The others have mostly inherited their excess."""
        damped = trial.safeguards.damped
        steps = self._excess(trial) > 1
        steps[[step for step in damped if step < len(steps)]] = False
        firsts = steps & np.diff(steps, prepend=False)
        return trial.safeguards.changed(damped=_joined(damped, firsts & self._choices.time))

    def _smoothed(self, trial: _Trial) -> Safeguards:
        """In the steps that leave the range; and more strongly, if they were smoothed already."""
        safeguards = trial.safeguards
        excess = self._excess(trial)
        steps = _joined(safeguards.smoothed, _prolonged(excess > _NOTICED))
        if not self._choices.space or self._problem.scheme.stationary:
            return safeguards
        lasts = len(steps) > _BRIEF * self._problem.scheme.intervals
        if lasts and self._choices.limiter and self._beyond_data(trial) > 1:
            return safeguards
        strength = max(safeguards.smoothing, _FIRST_SMOOTHING)
        if excess.argmax() in safeguards.smoothed:
            strength = min(2 * strength, _MOST_SMOOTHING)
        return safeguards.changed(smoothed=steps, smoothing=strength)

    def _improved(self, trial: _Trial, remedies: list[_Remedy]) -> _Trial:
        """Applies the remedies for as long as one of them helps."""
        for _ in range(_MOST_ROUNDS):
            total = self._total(trial)
            worthwhile = _USEFUL * total
            best = trial
            for remedy in remedies if total else ():
                safeguards = remedy(trial)
                if safeguards.entries == trial.safeguards.entries or self._gains.get(remedy, np.inf) < worthwhile:
                    continue
                tried = self._tried(safeguards, trial) or trial
                self._gains[remedy] = total - self._total(tried)
                best = min(best, tried, key=self._total)
                if self._gains[remedy] > _ENOUGH * total:
                    break
            if total - self._total(best) <= worthwhile:
                break
            trial = best
        return trial

    def _with_limits(self, safeguards: Safeguards) -> Safeguards:
        """The limiter starts to act a little beyond the range, so that a body at rest at its edge is left alone."""
        limits = SIDES * (self._first.excursion.of_data + _NOTICED * self._slack)
        lower, upper = (float(limit) if np.isfinite(limit) else None for limit in limits)
        return safeguards.changed(lower=lower, upper=upper)

    def _limited(self, trial: _Trial) -> _Trial:
        """The losses are lumped too, or a large transfer would pump heat through the nodes that the limiter holds."""
        typical = self._problem.stepper.model.setting.typical_conductivity
        for _ in range(_MOST_ROUNDS):
            if self._beyond_data(trial) <= 1:
                break
            conductivity = _LIMITER_GROWTH * trial.safeguards.limiter or _FIRST_LIMITER * typical
            safeguards = self._with_limits(trial.safeguards).changed(limiter=conductivity, lumped_losses=True)
            if not (stronger := self._tried(safeguards, trial)):
                break
            trial = stronger
        return trial

    def _limits_are_stale(self) -> bool:
        """Whether the limiter has acted on a state that its data allow. An optimiser may have widened their range."""
        safeguards, run = self._first
        limits = [
            np.inf if limit is None else side * limit
            for side, limit in zip(SIDES, (safeguards.lower, safeguards.upper), strict=True)
        ]
        return bool((np.minimum(run.of_data, run.reached.max(axis=0)) > limits).any())

    def safeguards(self) -> Safeguards:
        first = self._first
        if first.safeguards.limiter and self._limits_are_stale():
            return self._with_limits(first.safeguards)
        plain = self._improved(first, [self._lumped, self._damped])
        smoothed = self._improved(plain, [self._smoothed, self._damped])
        if self._choices.may_ring:
            # If an excess is left, the remedies of space have only blunted the scheme's ringing.
            return first.safeguards if self._total(smoothed) else smoothed.safeguards
        if self._beyond_data(smoothed) <= 1 or not self._choices.limiter:
            return smoothed.safeguards
        return self._limited(plain).safeguards


def safer(problem: Problem, u: Array, run: Excursion, scratch: Path) -> Safeguards | None:
    """The safeguards to run again with; or None, if the `run` is in range or nothing would help it."""
    if problem.stepper.model.second_order or not run.span:  # a wave has no maximum principle
        return None
    safeguards = _Search(problem, u, run, scratch).safeguards()
    return None if safeguards.entries == problem.safeguards.entries else safeguards


def refuse_out_of_range(problem: Problem, run: Excursion, times: Array) -> None:
    """Unless the case has itself chosen what may be to blame. Then the results warn of it."""
    choices = _Choices(problem)
    if not choices.space or choices.may_ring or problem.stepper.model.second_order:
        return
    if fault := out_of_range(problem.scheme, times, run):
        raise InputError(
            f"mesh: is too coarse for this case, and {fault} Refine it where the temperature is steepest "
            "(mesh.refine), or set equation.lumped = false to accept such a result."
        )
