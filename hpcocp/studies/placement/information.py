"""What a sensor at each node would tell of the uncertain parameters p. That is Fisher's information,

    M = the sum over its readings of s s' / sigma^2,  with s = dT/dp at the centre of the distribution.

The inverse of the sum of some sensors' M is the covariance that a fit to their logs reports. Here sigma is 1.
A parameter may be anywhere in a case, so s is a central difference of two scenarios.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcocp.diagnostics import Code
from hpcocp.discrete.march import March
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import Scenarios
from hpcocp.expr.arrays import Array
from hpcocp.goals.places import GoalTimes
from hpcocp.runtime.machine import require_disk, require_memory
from hpcocp.store.table import DiskArray
from hpcocp.store.trajectory import Scratch
from hpcocp.studies.replay import first_controls


@dataclass(frozen=True)
class Differencing:
    """How the step of a difference is found. The solvers leave a noise of about 1e-10 of the state's magnitude."""

    first: float = 3e-3  # of the parameter's width
    noise: float = 1e-9  # of that magnitude: a smaller difference counts as none
    clear: float = 1e-5  # and one of this size has five good digits
    bent: float = 3e-3  # of the first difference: a second difference of this size leaves five too
    kinked: float = 0.2  # and a greater one than this shows that the state has no derivative there
    tries: int = 4


class _Sensitivities:
    """Gives dT/dp on disk, as (level, node)."""

    def __init__(self, nominal: Problem, scratch: Path) -> None:
        assert nominal.case.uncertain
        self._team = nominal.team
        self._shape = (max(nominal.scheme.intervals, 1) + 1, nominal.space.size)
        count = len(nominal.case.uncertain)
        require_disk(self._team, (scratch, 8.0 * (count + 3) * self._shape[0] * self._shape[1]), (scratch, 0))
        self._scratch = Scratch(self._team, scratch)
        self._scenarios = Scenarios(nominal, scratch, groups=1)
        # Without the correlations, each coordinate moves one parameter alone.
        self._scenarios.distribution = self._distribution = replace(nominal.case.uncertain, root=np.eye(count))
        self._nodes = nominal.scheme.nodes
        self._centre, _ = self._states(np.zeros(count))
        sizes = (np.abs(self._centre.read(rows)).max(initial=0) for rows in self._centre.blocks())
        self._magnitude = self._team.max(max(sizes))

    def _states(self, point: Array) -> tuple[DiskArray, Array]:
        """Gives them at the nominal levels, and the nodes that this scenario has beside those."""
        states = self._scratch.table(*self._shape)
        with self._scenarios.on_trial(point) as problem:
            march = March(problem, first_controls(problem), self._scratch.folder)
            rows = np.arange(len(states))  # pg may take half a step more
            levels = np.searchsorted(problem.scheme.nodes, problem.coarser.nodes) if problem.coarser else rows
            row_of = dict(zip(levels.tolist(), rows.tolist(), strict=True))

            def keep(m: int) -> None:
                if m + 1 in row_of:
                    states[row_of[m + 1]] = problem.stepper.layout.state(march.levels[m + 1])

            states[0] = problem.stepper.layout.state(march.levels[0])
            march.run(keep)
        return states, np.setdiff1d(problem.scheme.nodes, self._nodes)

    def _sides(self, move: Array) -> list[DiskArray]:
        """Gives the states above and below. A level that a jump of the data passes between them tells nothing."""
        (above, of_above), (below, of_below) = self._states(move), self._states(-move)
        if len(of_above) == len(of_below):
            is_passed = np.searchsorted(of_above, self._nodes) != np.searchsorted(of_below, self._nodes)
            for level in np.flatnonzero(is_passed).tolist():
                above[level] = below[level] = self._centre[level]
        return [above, below]

    def _differences(self, sides: list[DiskArray], noise: float) -> Iterator[tuple[slice, Array, Array]]:
        """Gives some levels at a time, with the first and the second difference of the states above and below."""
        for rows in self._centre.blocks():
            above, below = (side.read(rows) for side in sides)
            first = np.where(np.abs(above - below) > noise, above - below, 0)
            yield rows, first, above + below - 2 * self._centre.read(rows)

    def by(self, index: int, rule: Differencing) -> DiskArray:
        """The step grows while the difference is near the noise, or else shrinks while the state bends within it.

        Where the difference does not shrink with it, the state jumps, and only a long step tells anything.
        """
        distribution = self._distribution
        noise, clear = rule.noise * self._magnitude, rule.clear * self._magnitude
        longest = max(1.0, rule.first * abs(distribution.centres[index]) / distribution.widths[index])
        following = rule.first
        if_smooth = np.inf  # a bound on the next difference
        for _ in range(rule.tries):
            step = following
            sides = self._sides(step * np.eye(len(distribution))[index])
            sizes = [[np.abs(each).max(initial=0) for each in both] for _, *both in self._differences(sides, noise)]
            change, bend = self._team.max(np.max(sizes, axis=0))
            if change > if_smooth:
                following, if_smooth = longest, np.inf
            elif change < clear and rule.first <= step < longest:
                following = min(step * 3 * clear / change, longest) if change else longest
            elif bend > rule.bent * change and change > 10 * clear and step <= rule.first:
                following = step * max(rule.bent * change / bend / 3, 3 * clear / change)
                if_smooth = change * np.sqrt(following / step)
            else:
                break
        if is_kinked := change and bend > rule.kinked * change:
            text = "the temperatures do not change smoothly with it, as where it moves a jump. Its sigma is only rough."
            self._team.warn(Code.TOLERANCE_MISSED, f"uncertain.{distribution.names[index]}: {text}")
        slopes = sides[0]
        for rows, first, second in self._differences(sides, noise):
            if is_kinked:  # the lesser of the one-sided differences, so that no sensor is promised too much
                first = np.sign(first) * np.maximum(np.abs(first) - np.abs(second), 0)
            slopes.write(rows.start, first / (2 * step * distribution.widths[index]))
        return slopes


def information(nominal: Problem, times: Array, scratch: Path) -> Array:
    """Gives M as (node, parameter, parameter), for readings at these times of the steps' own.

    As in a fit, the state is linear between two levels, and a node is read once its stage has arrived.
    """
    assert nominal.case.uncertain
    count, size = len(nominal.case.uncertain), nominal.space.size
    require_memory(nominal.team, 4 * 8 * size * count**2, "the information at each node", "Use a coarser mesh")
    sensitivities = _Sensitivities(nominal, scratch)
    slopes = [sensitivities.by(index, Differencing()) for index in range(count)]
    readings = GoalTimes.at(nominal.scheme, times)
    phases = nominal.stepper.model.setting.activation.of_all_nodes
    total = np.zeros((size, count, count))
    for phase in np.unique(phases):
        nodes = np.flatnonzero(phases == phase)
        taken = readings.from_level(nominal.stepper.first_levels[phase])
        steps, firsts = np.unique(taken.steps, return_index=True)
        for m, mix in zip(steps.tolist(), np.split(taken.mix, firsts[1:]), strict=False):
            ends = np.stack([each.read(slice(m, m + 2))[:, nodes].T for each in slopes], axis=1)
            total[nodes] += ends @ (mix.T @ mix) @ ends.transpose(0, 2, 1)  # all readings of a step at once
    nominal.team.agree()
    return total
