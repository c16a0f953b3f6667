"""A time scheme as a stage table: plain numbers, with an entry for each step. docs/methods.md derives them.

A step starts from X_0 = x[m] and solves for one stage X_1, X_2, ... after the other. The last is x[m+1]. Stage i is

    E(X_i) - E(X_0) + sum over j <= i of w_ij F(X_j) = (sum over j of w_ij) B u[m].

For a Runge-Kutta method, w is its Butcher tableau times the step's length.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.windows import WINDOWS, Moments, Windows
from hpcocp.fem.separated import Course
from hpcocp.physics.term import COEFFICIENT_TIME, Inputs, Point


class Evaluation(NamedTuple):
    """Takes F's coefficients and data at these times. `weights` has w_ij for each X_j that F is applied to."""

    weights: Mapping[int, Array]
    coefficient_times: Array
    data_times: Array


Stage = Sequence[Evaluation]  # only the last may be applied to the stage's own X_i


class Samples(NamedTuple):
    """Holds terms of a sum over time: `weights` * f(old * x[m] + new * x[m+1]) for each m of `steps`.

    Its target is the mean of the targets at the times `first` and `last`.
    """

    steps: Array
    old: Array | float
    new: Array | float
    weights: Array
    first: Array
    last: Array


@dataclass(frozen=True)
class Scheme:
    """Holds the times, the stages and the quadrature rule of all steps of a run."""

    name: str
    nodes: Array
    level_times: Array  # of x[0], x[1], ...
    load_times: Array  # where the controls, the adjoint and E's coefficients live
    weights: Array  # the last stage's sum of w: the length of a step
    stages: Sequence[Stage]
    tracking: Sequence[Samples]  # the quadrature rule of the objectives
    staggered: bool = False
    damped: frozenset[int] = frozenset()  # the steps that are taken by implicit Euler instead
    sudden: frozenset[int] = frozenset()  # the levels at which a Dirichlet value jumps
    breaks: frozenset[int] = frozenset()  # the nodes at which a goal's data jump
    windows: Windows | None = None  # between the nodes, where F takes means in place of samples
    step_windows: Windows | None = None  # the same between the levels, for E and B

    @property
    def stationary(self) -> bool:
        return len(self.nodes) == 1

    @property
    def intervals(self) -> int:
        return len(self.nodes) - 1

    @property
    def kept_stages(self) -> int:
        """Counts the earlier stages that a nonlinear model keeps in its level: the inner ones, or else X_0."""
        return max(len(self.stages) - 1, 1)

    @property
    def coefficient_times(self) -> Array:
        return self.stages[-1][-1].coefficient_times

    @property
    def terminal(self) -> Samples:
        end = self.nodes[-1:]
        return Samples(np.array([len(self.weights) - 1]), 0, 1, np.ones(1), end, end)

    @property
    def boundary_times(self) -> Array:
        """Tells when each level takes its Dirichlet values. One at which they jump ends the step before the jump."""
        times = self.level_times.copy()
        sudden = np.array(sorted(self.sudden - {0}), int)
        times[sudden] = just_before(times[sudden], times[sudden] - times[sudden - 1])
        return times

    @property
    def ends_of_steps(self) -> Array:
        """Tells when goals look at each step's two levels, as (step, 2). At a jump, that is within the step."""
        starts, ends = self.level_times[:-1], self.level_times[1:]
        is_break = np.isin(np.arange(len(self.level_times)), list(self.breaks))
        first = np.where(is_break[:-1], just_after(starts, ends - starts), starts)
        return np.column_stack([first, np.where(is_break[1:], just_before(ends, ends - starts), ends)])

    def steps_of(self, finer: Array) -> Array:
        """Tells in which of its steps each step between these nodes lies."""
        return np.searchsorted(self.nodes[1:-1], midpoints(finer))

    def point(self, x: Array, u: Inputs, m: int, t: float) -> Point:
        """Gives the point at which step m takes a term that is not affine."""
        return Point(x, u, m, t, self.windows.of(m, t) if self.windows else None)

    def course_of(self, evaluation: Evaluation, steps: int, parameters: Inputs) -> Course:
        """Gives the moments at which an evaluation takes F."""
        middles = evaluation.coefficient_times[:steps]
        moments = {**course(evaluation.data_times[:steps], parameters), COEFFICIENT_TIME: middles}
        if self.windows is None:
            return moments
        return moments | {WINDOWS: Moments(self.windows, np.searchsorted(self.nodes, middles) - 1)}

    def course_of_steps(self, steps: int, parameters: Inputs) -> Course:
        """Gives the moments at which the steps take E and B."""
        moments = dict(course(self.load_times[:steps], parameters))
        if self.step_windows is None:
            return moments
        return moments | {WINDOWS: Moments(self.step_windows, np.arange(steps))}


def midpoints(nodes: Array) -> Array:
    return np.asarray((nodes[:-1] + nodes[1:]) / 2)


def trapezoid(dt: Array) -> Array:
    """Gives the trapezoid rule's weights at the nodes."""
    return np.asarray((np.append(dt, 0) + np.append(0, dt)) / 2)


def at_nodes(nodes: Array, weights: Array) -> list[Samples]:
    start = Samples(np.zeros(1, int), 1, 0, weights[:1], nodes[:1], nodes[:1])
    return [start, Samples(np.arange(len(nodes) - 1), 0, 1, weights[1:], nodes[1:], nodes[1:])]


def nodal_scheme(
    name: str, nodes: Array, dt: Array, stages: Sequence[Stage], tracking: Sequence[Samples] = ()
) -> Scheme:
    """The state lives at the nodes and the controls at the midpoints. By default it tracks by the trapezoid rule."""
    return Scheme(name, nodes, nodes, midpoints(nodes), dt, stages, tracking or at_nodes(nodes, trapezoid(dt)))


def runge_kutta(name: str, nodes: Array, dt: Array, tableau: Array) -> Scheme:
    """Makes a diagonally implicit scheme whose last stage is the next level, from its Butcher tableau.

    The tableau is (stage, stage), or (stage, stage, step) if it differs from step to step.
    """
    weights = np.atleast_3d(tableau) * dt
    middle = midpoints(nodes)  # with the coefficients there, all stages have one matrix
    times = list(np.minimum(nodes[:-1] + weights.sum(axis=1), just_before(nodes[1:], dt)))
    stages = [[Evaluation({j + 1: row[j]}, middle, times[j]) for j in range(i + 1)] for i, row in enumerate(weights)]
    return nodal_scheme(name, nodes, dt, stages)


def just_before(ends: Array, dt: Array) -> Array:
    """Gives the times at which the data are still those of the steps that end there, even if they jump at the end."""
    return np.asarray(ends - np.minimum(1e-9 * dt + 4e-12 * ends, dt / 4))


def just_after(starts: Array, dt: Array) -> Array:
    return np.asarray(2 * starts - just_before(starts, dt))


def course(times: Array, parameters: Inputs, steps: Array | None = None) -> Course:
    """Gives moments, of which the i-th belongs to steps[i] or to step i. A parameter is constant in a step."""
    steps = np.arange(len(times)) if steps is None else steps
    return {"t": times} | {name: v[np.minimum(steps, len(v) - 1), 0] for name, v in parameters.items()}
