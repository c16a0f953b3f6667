"""Finds the safeguards that keep a run's state within its range, by trying them on its first steps.

They are tried from the most harmless on: lumping, steps of implicit Euler, smoothing, and last the
limiter, which makes a linear model nonlinear. One is kept only if it helps. docs/methods.md has more.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcocp.case.schema.safeguards import ANY_GRIDS, Safeguards
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.march import March
from hpcocp.discrete.methods import LUMPING, METHODS, NEWTON_STEPS
from hpcocp.discrete.problem import Problem
from hpcocp.errors import StepFailure, TooCoarse
from hpcocp.expr.arrays import Array
from hpcocp.output.recorders.excursions import Excursion, RangeWatch, out_of_range
from hpcocp.physics.checks.maximum_principle import SIDES
from hpcocp.stepping.scheme import midpoints
from hpcocp.studies.accuracy.rounds import Outcome, Round


@dataclass(frozen=True)
class SearchSettings:
    """The thresholds of the search. Stricter ones keep the range better, for more trials and a blunter answer."""

    aim: float = 4e-3  # of the state's span: the excess that is let pass; the promise is 5e-3
    gross: float = 0.05  # of the span: a scheme that may ring promises no range, and is left as it is below this
    noticed: float = 0.25  # of the aim: a step with such an excess is treated along with the worse ones
    enough: float = 0.5  # of the excess: if a remedy removes more, no other is tried in this pass
    useful: float = 0.2  # of the excess: a remedy that removes less is dropped
    most_passes: int = 10  # of each remedy
    sparing_passes: int = 3  # of smoothing alone, on an open mesh
    first_smoothing: float = 0.5  # it is doubled from there
    mild_smoothing: float = 2.0  # the most, where the limiter is better or the range is nearly kept
    strong_smoothing: float = 16.0  # the most otherwise
    brief: float = 0.25  # of the steps: if more need smoothing, the limiter is better
    first_limiter: float = 300.0  # times the conductivity
    limiter_growth: float = 10.0  # from one trial to the next,
    boldest_growth: float = 1000.0  # and the most that is predicted on an open mesh


class _Trial(NamedTuple):
    """Safeguards, and how far the state went under them."""

    safeguards: Safeguards
    excursion: Excursion


def _prolonged(steps: Array) -> Array:
    """Gives the marked steps, with each run of them made twice as long."""
    prolonged = steps.copy()
    for first, stop in np.flatnonzero(np.diff(steps, prepend=False, append=False)).reshape(-1, 2):
        prolonged[stop : 2 * stop - first] = True
    return prolonged


def _joined(numbers: tuple[int, ...], steps: Array) -> list[int]:
    return sorted({*numbers, *np.flatnonzero(steps).tolist()})


def _limits(safeguards: Safeguards) -> Array:
    """Gives both sides of the limiter, which are infinite where it does not act."""
    lower = -np.inf if safeguards.lower is None else safeguards.lower
    upper = np.inf if safeguards.upper is None else safeguards.upper
    return np.array([-lower, upper])


def _limits_are_stale(safeguards: Safeguards, run: Excursion) -> bool:
    """Tells if the limiter has acted on a state that its data allow, as after an optimiser has widened their range."""
    return bool((np.minimum(run.of_data, run.reached.max(axis=0)) > _limits(safeguards)).any())


class _Choices:
    """The kinds of safeguard that the case leaves to hpcocp."""

    def __init__(self, problem: Problem) -> None:
        tables = problem.case.tables
        method = METHODS[tables.solver.method]
        declined = tables.equation.lumped is False or not tables.equation.stabilise
        self.space = method.takes(LUMPING) and not declined
        self.time = problem.axis.has_default_scheme
        self.may_ring = not (self.time or problem.scheme.stationary or problem.scheme.name == "euler")
        nonlinear = method.takes(NEWTON_STEPS) and tables.solver.strategy == "auto"
        self.limiter = self.space and nonlinear and not self.may_ring


class _Search:
    """The trials for the outcome of one round, whose state has left its range."""

    def __init__(self, outcome: Outcome, rule: "Safeguarding") -> None:
        self._optimising = rule.optimising
        self._settings = settings = rule.settings
        self._problem = outcome.problem
        self._u = outcome.u
        self._scratch = rule.scratch
        self._choices = _Choices(outcome.problem)
        self._choices.limiter &= rule.may_limit
        # Such a mesh would be refined against the error of a safeguard, which is of lower order than its own.
        self._is_sparing = outcome.problem.case.tables.has_open_mesh and outcome.problem.space.degree > 1
        self._first = _Trial(outcome.problem.safeguards, outcome.results.recorder.excursion)
        self._slack = self._first.excursion.slack(settings.aim)

    def _excess(self, trial: _Trial) -> Array:
        """Gives each step's excess over its range, in units of the slack."""
        return np.asarray((trial.excursion.reached - trial.excursion.by_step).max(axis=1) / self._slack)

    def _total(self, trial: _Trial) -> float:
        return float(np.maximum(self._excess(trial) - 1, 0).sum())

    def _beyond_data(self, trial: _Trial) -> float:
        """Gives the greatest excess over the range of the whole run's data, in units of the slack."""
        return float((trial.excursion.reached - trial.excursion.of_data).max() / self._slack)

    def _tried(self, safeguards: Safeguards, before: _Trial) -> _Trial | None:
        """Takes the steps until well after those that left the range `before`. Gives None if one has no solution."""
        problem = self._problem
        team = problem.team
        left = np.flatnonzero(np.maximum(self._excess(before), self._excess(self._first)) > 1)
        last = max([*left, *safeguards.smoothed, *safeguards.damped])
        with team.scope(), team.quietly():
            trial = problem.on(replace(problem.discretisation, safeguards=safeguards))
            try:
                march = March(trial, self._u, self._scratch)
                watch = RangeWatch(march.recurrence, march.path)
                march.run(watch.record, stop=min(2 * last + 4, march.path.pieces))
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
        """Damps the first of each run of steps that leave the range. The others mostly inherit their excess."""
        damped = trial.safeguards.damped
        steps = self._excess(trial) > 1
        steps[[step for step in damped if step < len(steps)]] = False
        firsts = steps & np.diff(steps, prepend=False)
        return trial.safeguards.changed(damped=_joined(damped, firsts & self._choices.time))

    def _smoothed(self, plain: _Trial) -> _Trial:
        """Smooths more steps, and more strongly, until the state is in range. If it never is, it gives `plain`.

        Smoothing that is strong or lasts long is far less accurate than the limiter. But an
        optimiser needs it, to keep its reduced-order models and a smooth objective.
        """
        choices = self._choices
        settings = self._settings
        needed = self._beyond_data(plain) > 1 and not choices.may_ring
        limiter_is_better = needed and choices.limiter and not self._optimising
        most_strength = settings.strong_smoothing if needed and not limiter_is_better else settings.mild_smoothing
        most_steps = self._problem.scheme.intervals * (settings.brief if limiter_is_better else 1)
        trial = plain
        for _ in range(settings.most_passes if choices.space else 0):
            if not self._total(trial):
                return trial
            excess = self._excess(trial)
            steps = _joined(trial.safeguards.smoothed, _prolonged(excess > settings.noticed))
            strength = max(trial.safeguards.smoothing, settings.first_smoothing)
            if excess.argmax() in trial.safeguards.smoothed:
                strength *= 2
            if strength > most_strength or len(steps) > most_steps:
                break
            # A smoothed capacity beside a consistent transfer would pass the range on its other side.
            safeguards = trial.safeguards.changed(smoothed=steps, smoothing=strength, lumped_losses=True)
            if not (smoother := self._tried(safeguards, trial)):
                break
            trial = smoother
        return trial if needed and self._beyond_data(trial) <= 1 else plain

    def _briefly_smoothed(self, plain: _Trial) -> _Trial | None:
        """Smooths no steps but those that leave the range, if they are few and that is enough.

        Once the heat has gone a cell deep, smoothing is felt all through the body, and its error is many times larger.
        """
        settings = self._settings
        trial = plain
        for _ in range(settings.sparing_passes if self._choices.space else 0):
            if not self._total(trial):
                break
            excess = self._excess(trial)
            steps = _joined(trial.safeguards.smoothed, excess > 1)
            strength = max(trial.safeguards.smoothing, settings.first_smoothing)
            if excess.argmax() in trial.safeguards.smoothed:
                strength *= 2
            if strength > settings.mild_smoothing or len(steps) > settings.brief * self._problem.scheme.intervals:
                break
            if not (smoother := self._tried(trial.safeguards.changed(smoothed=steps, smoothing=strength), trial)):
                break
            trial = smoother
        return None if self._total(trial) else trial

    def _improved(self, trial: _Trial) -> _Trial:
        """Lumps and damps for as long as one of the two helps."""
        gains = dict.fromkeys([self._lumped, self._damped], np.inf)  # the excess that each removed when last tried
        for _ in range(self._settings.most_passes):
            total = self._total(trial)
            worthwhile = self._settings.useful * total
            best = trial
            for remedy in gains if total else ():
                safeguards = remedy(trial)
                if safeguards.entries == trial.safeguards.entries or gains[remedy] < worthwhile:
                    continue
                tried = self._tried(safeguards, trial) or trial
                gains[remedy] = total - self._total(tried)
                best = min(best, tried, key=self._total)
                if gains[remedy] > self._settings.enough * total:
                    break
            if total - self._total(best) <= worthwhile:
                break
            trial = best
        return trial

    def _with_limits(self, safeguards: Safeguards, sides: Array) -> Safeguards:
        """Sets the limiter on these `sides` a little beyond the range, so that a body at its edge is left alone."""
        limits = SIDES * np.where(sides, self._first.excursion.of_data + self._settings.noticed * self._slack, np.inf)
        lower, upper = (float(limit) if np.isfinite(limit) else None for limit in limits)
        return safeguards.changed(lower=lower, upper=upper)

    def _limiter_growth(self, plain: _Trial, trial: _Trial, margin: float = 6) -> float:
        """An open mesh has a search in each round, so it predicts: the excess falls as 1 / (1 + c * conductivity)."""
        settings = self._settings
        before, after = self._beyond_data(plain), self._beyond_data(trial)
        if not self._is_sparing or after >= before:
            return settings.limiter_growth
        needed = (before - 1) / (before / after - 1)
        return float(np.clip(margin * needed, settings.limiter_growth, settings.boldest_growth))

    def _limited(self, trial: _Trial) -> _Trial:
        """The losses are lumped too, or a large transfer would pump heat through the nodes that the limiter holds."""
        first = self._settings.first_limiter * self._problem.stepper.model.setting.typical_conductivity
        plain = trial
        for _ in range(self._settings.most_passes):
            if self._beyond_data(trial) <= 1:
                break
            conductivity = self._limiter_growth(plain, trial) * trial.safeguards.limiter or first
            passed = trial.excursion.reached.max(axis=0) > trial.excursion.of_data + self._slack
            safeguards = self._with_limits(trial.safeguards, passed | np.isfinite(_limits(trial.safeguards)))
            safeguards = safeguards.changed(limiter=conductivity, lumped_losses=True)
            if not (stronger := self._tried(safeguards, trial)):
                break
            trial = stronger
        return trial

    def _stays_thin(self) -> bool:
        """Tells if a simulation's excess lasts to its end, as it does beside a layer that stays thinner than a cell.

        Lumping would lead such a layer's heat a whole cell deep, and the limiter does not.
        """
        run = self._first.excursion
        at_end = (run.reached[-1] - run.of_data).max() > self._slack
        return bool(at_end and len(run.reached) > 1 and self._choices.limiter and not self._optimising)

    def _rings(self) -> bool:
        """Tells if the worst excess comes back every other step, which no remedy of space would end."""
        run = self._first.excursion
        excess = run.reached - run.of_data
        step, side = np.unravel_index(excess.argmax(), excess.shape)
        beyond = excess[:, side] > excess[step, side] / 4
        return any(0 <= step + 2 * way < len(beyond) and beyond[step + 2 * way] > beyond[step + way] for way in (-1, 1))

    def safeguards(self) -> Safeguards:
        first = self._first
        is_slight = self._beyond_data(first) * self._settings.aim < self._settings.gross
        if self._choices.may_ring and (is_slight or self._rings()):
            return first.safeguards
        if _limits_are_stale(*first):
            return self._with_limits(first.safeguards, np.isfinite(_limits(first.safeguards)))
        if self._stays_thin() and self._beyond_data(limited := self._limited(first)) <= 1:
            return limited.safeguards
        if self._is_sparing and not self._choices.may_ring and (brief := self._briefly_smoothed(first)):
            return brief.safeguards
        trial = self._smoothed(self._improved(first))
        if self._choices.may_ring and self._total(trial):
            return first.safeguards  # lumping has only blunted the scheme's ringing
        return (self._limited(trial) if self._choices.limiter else trial).safeguards


@dataclass
class Safeguarding:
    """The rule that asks for a round with more safeguards, if the state has left its range and they would help."""

    scratch: Path
    optimising: bool = False
    may_limit: bool = True  # a limiter holds the range of one set of data, so no scenario has it
    rounds_left: int = 8  # each is a whole run
    settings: SearchSettings = field(default_factory=SearchSettings)

    def __call__(self, outcome: Outcome) -> Round | None:
        problem = outcome.problem
        is_wave = problem.stepper.model.second_order  # which has no maximum principle
        if is_wave or not self.rounds_left or not outcome.results.recorder.excursion.span:
            return None
        safeguards = _Search(outcome, self).safeguards()
        if safeguards.entries == problem.safeguards.entries:
            return None
        self.rounds_left -= 1
        reason = "the state has left its range, so the run starts again with safeguards: "
        return Round(replace(problem.discretisation, safeguards=safeguards), reason)


def carried_safeguards(problem: Problem, grids: Discretisation) -> Safeguards | None:
    """Gives those of a problem that the next round should begin with.

    What the mesh has needed, it needs in the same times on other steps. A finer mesh may do without smoothing, the
    limiter and, above degree 1, lumping, which cost accuracy. Of the steps within a damped one, the first has the
    sudden change.
    """
    found = problem.safeguards.changed(grids=ANY_GRIDS)
    is_new_mesh = not grids.has_space_of(problem.discretisation)
    if is_new_mesh and grids.degree > 1:
        found = found.changed(lumped=False, lumped_losses=False)
    if is_new_mesh:
        found = found.changed(smoothed=(), smoothing=0, lower=None, upper=None, limiter=0)
    if grids.nodes is not None:
        old = problem.scheme.nodes
        within = np.searchsorted(old[1:-1], midpoints(grids.nodes))
        smoothed = np.flatnonzero(np.isin(within, found.smoothed))
        damped = np.unique(np.searchsorted(midpoints(grids.nodes)[:-1], old[list(found.damped)]))
        found = found.changed(smoothed=smoothed.tolist(), damped=damped.tolist())
    return found if found.entries else None


def refuse_out_of_range(outcome: Outcome) -> None:
    """Refuses a state beyond its range, unless the case has chosen what may be to blame. Then the results warn."""
    problem = outcome.problem
    recorder = outcome.results.recorder
    choices = _Choices(problem)
    if not choices.space or choices.may_ring or problem.stepper.model.second_order:
        return
    fault = out_of_range(problem.scheme, recorder.times, recorder.excursion, problem.team.units.state)
    if _limits_are_stale(problem.safeguards, recorder.excursion):
        fault = "the state leaves a range that moves with the controls."
    if fault:
        raise TooCoarse(
            f"mesh: is too coarse for this case, and {fault} Refine it where the temperature is steepest "
            "(mesh.refine), or set equation.lumped = false to accept such a result.",
            mesh=problem.mesh,
            cells=range(len(problem.mesh.part.cells)),
        )
