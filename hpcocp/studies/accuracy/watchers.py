"""What a companion notes beside its figures, as it passes each level."""

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.fem.sampling import interpolation
from hpcocp.goals.integral import Integral
from hpcocp.store.trajectory import Recording


class SideBySide:
    """Notes the largest `differences` between the run's states and those of finer grids, at the finer nodes.

    If the run's `states` were not kept, it takes its steps again.
    """

    def __init__(self, run: Problem, u: Array, finer: Problem, states: Recording | None = None) -> None:
        self._run = run
        self._finer = finer
        self._states = states
        self._step = 0
        self._transfer = None if finer.space is run.space else interpolation(run.space, finer.space)
        self.differences = np.zeros(max(len(run.scheme.nodes), run.stepper.steps + 1))
        if not states:
            self._recurrence = run.recurrence(u)
            self._level = self._recurrence.start()
            run.team.sweeps += 1

    def __call__(self, index: int, level: Array) -> None:
        run = self._run
        if self._finer.scheme.level_times[index] == run.scheme.level_times[self._step + 1]:
            states = self._states
            self._level = states.read(self._step + 1) if states else self._recurrence.step(self._step, self._level)
            self._step += 1
            state = self._level[: run.space.size]
            difference = level[: self._finer.space.size] - (self._transfer @ state if self._transfer else state)
            self.differences[self._step] = run.team.max(np.abs(difference).max(initial=0))


class ShiftedIntegrals:
    """Sums how much each integral of the state would change, were the state higher or lower by the `shift`.

    Other objectives whose formulas can reach 0 have their fields off by a `share` of their values instead.
    """

    def __init__(self, problem: Problem, u: Array, shift: float, share: float = 0.005) -> None:
        self._problem = problem
        self._shift = shift
        self._share = share
        self._inputs = inputs = problem.controls.inputs(u)
        integrals = [goal for goal in problem.objectives if isinstance(goal, Integral)]
        self._integrals = [goal.bind(inputs) for goal in integrals if goal.observable.of_state_alone]
        self._changes = np.zeros((len(self._integrals), 2))
        others = (goal for goal in integrals if goal.observable.is_curved and not goal.observable.of_state_alone)
        self._others = [goal.bind(inputs) for goal in others]
        self._bounds = [goal for goal in problem.state_constraints if goal.is_curved_objective]
        self._of_others = np.zeros(len(self._others))
        self._of_bounds = np.zeros(len(self._bounds))

    def __call__(self, index: int, level: Array) -> None:
        for changes, integral in zip(self._changes, self._integrals, strict=True):
            state = self._problem.stepper.layout.state(level)
            with np.errstate(all="ignore"):  # a formula may have no value there
                values = [integral.value(index - 1, (state + side * self._shift,) * 2) for side in (-1, 0, 1)]
            changes += np.diff(values)
        m, levels = index - 1, (level, level)
        self._of_others += [goal.blur(m, levels, self._share) for goal in self._others]
        blurs = [goal.blur(m, levels, self._inputs, self._share) for goal in self._bounds]
        self._of_bounds = np.maximum(self._of_bounds, blurs)

    def changes(self) -> dict[str, float]:
        largest = np.nan_to_num(np.abs(self._problem.team.sum(self._changes)), posinf=0).max(axis=1)
        team = self._problem.team
        keys = [goal.name for goal in (*self._integrals, *self._others)] + [goal.key for goal in self._bounds]
        return dict(zip(keys, [*largest, *team.sum(self._of_others), *team.max(self._of_bounds)], strict=True))
