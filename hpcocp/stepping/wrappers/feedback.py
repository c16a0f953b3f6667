"""The controllers of a case, laid along the steps of a scheme. `pid.py` has their law.

A level ends with the `STATES` of each. Every rank has a copy of them, and in an adjoint its own part.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.case.case import Case
from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.goals import Controller
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula, number, symbols_of
from hpcocp.expr.pointwise import field
from hpcocp.physics.term import Inputs
from hpcocp.runtime.team import Team
from hpcocp.stepping.scheme import Scheme, course, just_before
from hpcocp.stepping.wrappers.pid import STATES, Frame, PidLaw, Settings, clipped

_INSTANT = 1e-6  # of a period or a step
COMPLEX_STEP = 1e-100


def _samples(period: float, end: float) -> Array:
    """Gives the times of the samples from t = 0 on. One at the end would have no effect."""
    return period * np.arange(max(np.ceil(end / period - _INSTANT), 1))


def sample_times(case: Case) -> Array:
    """Gives the times after the start at which some controller takes a sample. Each must be a time node."""
    time = case.tables.time
    each = [_samples(table.period, time.end)[1:] for table in case.tables.controller if table.period and time]
    return np.unique(np.concatenate([np.zeros(0), *each]))


@dataclass(frozen=True)
class ControlLoop:
    """Holds a controller with the control that it drives. The arrays have an entry for each step."""

    table: Controller
    control: Control
    probe: sparse.csr_array
    feedforward: Array
    times: Array  # at which its bounds are taken

    @property
    def bounds(self) -> tuple[Formula, Formula]:
        return self.control.lower or number(-np.inf), self.control.upper or number(np.inf)

    @property
    def key(self) -> str:
        """Gives the name of its control among the inputs."""
        return field(self.control.name).value if self.control.type == "parameter" else self.control.name


class Tuning(NamedTuple):
    """Holds the `Settings` as (step, setting, stage, loop), and their derivatives by the parameter controls in them.

    So it does for the bounds, as (step, side, loop).
    """

    values: Array
    slopes: Mapping[str, Array]
    bounds: Array
    bound_slopes: Mapping[str, Array]


class LawSlopes(NamedTuple):
    """Holds the law over one step, linearised. Each controller depends on its own arguments alone.

    The arguments are the level's states, the readings at that level and at each stage, and the parameters.
    """

    inputs: Array  # the controls that the stages see, as (stage, loop)
    of_inputs: Array  # (stage, argument, loop)
    of_states: Array  # of the next level, as (state, argument, loop)


def reading_at(stage: int) -> int:
    """Gives the place of a stage's reading among the arguments of `LawSlopes`. The level is stage 0."""
    return len(STATES) + stage


def _stage_table(scheme: Scheme) -> Array:
    """Gives w as (step, stage, stage). A weight on X_0, as Crank-Nicolson has it, counts for the stage itself."""
    count = len(scheme.stages)
    table = np.zeros((len(scheme.weights), count, count))
    for i, stage in enumerate(scheme.stages):
        for evaluation in stage:
            for j, weights in evaluation.weights.items():
                table[:, i, j - 1 if j else i] += weights
    return table


def _sampling(period: float | None, nodes: Array) -> tuple[Array, Array]:
    """Tells for each step whether a controller samples at its start, and the time since it last did."""
    samples = np.zeros(len(nodes), bool)
    if period:
        nearest = np.rint(np.interp(_samples(period, nodes[-1]), nodes, np.arange(len(nodes))))
        samples[nearest.astype(int)] = True
    since = np.zeros(len(nodes))
    since[samples] = np.diff(nodes[samples], prepend=0)
    return samples[:-1], since[:-1]


def _in_stages(loop: ControlLoop, reached: Array) -> Array:
    """Gives the feedforward as (step, stage). It is held over a step, but a Dirichlet value ramps."""
    ends = loop.feedforward[:, None]
    if loop.control.type != "dirichlet":
        return np.broadcast_to(ends, reached.shape)
    return np.asarray(ends - (1 - reached) * np.diff(ends, axis=0, prepend=ends[:1]))


def _settings(table: Controller, stretch: Formula) -> tuple[Formula, ...]:
    """Gives the formulas of the `Settings` in the steps' time, a unit of which lasts `stretch`."""
    reset = table.gain * stretch / table.integral_time if table.integral_time else ZERO
    lead = table.gain * table.derivative_time / stretch
    return table.setpoint, table.gain, reset.labelled(table.gain.key), lead.labelled(table.gain.key)


class ControlLoops:
    """Lays all controllers along the steps. Arrays have them along their last axis."""

    def __init__(self, team: Team, loops: Sequence[ControlLoop], scheme: Scheme, stretch: Formula) -> None:
        self._team = team
        self.loops = loops
        self.size = len(STATES) * len(loops)
        self.continuous = np.array([loop.table.period is None for loop in loops])
        self._pointwise = np.array([loop.control.type == "dirichlet" for loop in loops])
        probes = sparse.csr_array(sparse.vstack([loop.probe for loop in loops]))
        self._nodes = np.unique(probes.indices)  # that the probes read on this rank
        self._probes = probes[:, self._nodes].toarray()
        self._formulas = [_settings(loop.table, stretch) for loop in loops]
        self._ratings = sorted({name for loop in loops for name in loop.control.ratings})
        self._is_rated = np.array([bool(loop.control.ratings) for loop in loops])
        of_settings = symbols_of([f for formulas in self._formulas for f in formulas]) - {"t"}
        self.parameters = sorted({*of_settings, *self._ratings})

        nodes = scheme.nodes
        dt = scheme.weights
        weights = _stage_table(scheme)
        implicit = scheme.stages[-1][-1].weights[len(scheme.stages)] / weights[:, -1, -1]
        places = np.where(self._pointwise, 1.0, implicit[:, None])
        reached = weights.sum(axis=2)
        feedforward = np.stack([_in_stages(loop, reached / dt[:, None]) for loop in loops], axis=-1)
        samples, since = np.stack([_sampling(loop.table.period, nodes) for loop in loops], axis=-1)
        self._along_steps = (weights, places, samples > 0, since, feedforward)  # of a `Frame`

        # A set-point that jumps at a node is new for the sample there, and old for the stage that ends there.
        starts = nodes[:-1, None, None]
        in_stages = starts + reached[:, :, None] * places[:, None, :]
        in_stages = np.minimum(in_stages, just_before(nodes[1:], dt)[:, None, None])
        after_starts = starts + (nodes[1:] - just_before(nodes[1:], dt))[:, None, None]
        self._times = np.where(self.continuous, in_stages, after_starts)  # of the settings, as (step, stage, loop)

    def read(self, vectors: Array) -> Array:
        """Gives the probes of a level, a stage, or each row of several."""
        return np.asarray(self._team.sum(vectors[..., self._nodes] @ self._probes.T))

    def read_one(self, index: int, vectors: Array) -> Array:
        return self.read(vectors)[..., index]

    def add_read_transposed(self, seeds: Array, bar: Array) -> None:
        bar[self._nodes] += seeds @ self._probes

    def states(self, x: Array) -> Array:
        """Gives a view of the controllers' states in a level, as (state, loop)."""
        return x[-self.size :].reshape(len(self.loops), len(STATES)).T

    def tuning(self, u: Inputs, times: Array | None = None) -> Tuning:
        """Gives the settings in the stages, or at other `times` of each step."""
        times = self._times if times is None else times
        steps, stages, count = times.shape
        parameters = {name: u[name] for name in self.parameters}
        values = np.empty((steps, len(Settings._fields), stages, count))
        slopes = {name: np.empty_like(values) for name in parameters}
        for index, formulas in enumerate(self._formulas):
            moments = course(times[:, :, index].T, parameters, np.arange(steps))
            for setting, formula in enumerate(formulas):
                values[:, setting, :, index].T[:] = formula.finite(moments)
                for name, slope in slopes.items():
                    slope[:, setting, :, index].T[:] = derivative(formula, name).evaluate(moments)
        numbers = {name: u[name][0, 0] for name in self._ratings}
        bound_slopes = {name: np.nan_to_num(self._bounds(numbers, name), posinf=0, neginf=0) for name in numbers}
        return Tuning(values, slopes, self._bounds(numbers), bound_slopes)

    def _bounds(self, numbers: Mapping[str, float], by: str | None = None) -> Array:
        """Gives the bounds under these ratings, or their derivatives `by` one of them."""
        bounds = np.empty((len(self._times), 2, len(self.loops)))
        for index, loop in enumerate(self.loops):
            for side, bound in enumerate(loop.bounds):
                formula = derivative(bound, by) if by else bound
                bounds[:, side, index] = formula.evaluate({**numbers, "t": loop.times})
        return bounds

    def frame(self, m: int, tuning: Tuning, moves: Inputs | None = None) -> Frame:
        """`moves` are complex steps of the parameter controls, each as (row, 1)."""
        weights, place, samples, since, feedforward = (values[m] for values in self._along_steps)
        lower, upper = tuning.bounds[m]
        for name, move in (moves or {}).items():
            if (slopes := tuning.bound_slopes.get(name)) is not None:
                lower, upper = lower + move * slopes[m, 0], upper + move * slopes[m, 1]
        if self._ratings:  # other bounds have clipped it already
            feedforward = np.array([np.where(self._is_rated, clipped(f, lower, upper), f) for f in feedforward])
        return Frame(self.continuous, self._pointwise, weights, place, samples, since, feedforward, lower, upper)

    def law(self, m: int, tuning: Tuning, states: Array, readings: Array) -> PidLaw:
        """Gives the law as it is at the start of step m."""
        return PidLaw(self.frame(m, tuning), Settings(*tuning.values[m]), states, readings)

    def linearised(self, m: int, tuning: Tuning, states: Array, readings: Array) -> LawSlopes:
        """Linearises the law by complex steps, all at once. `readings` has a row for the level and for each stage."""
        arguments = np.vstack([states, readings])
        steps = 1j * COMPLEX_STEP * np.eye(len(arguments) + len(self.parameters))[:, :, None]
        arguments = arguments[:, None] + steps[: len(arguments)]
        settings = tuning.values[m][:, :, None]
        moves = dict(zip(self.parameters, steps[len(arguments) :], strict=True))
        for name, step in moves.items():
            settings = settings + step * tuning.slopes[name][m][:, :, None]
        law = PidLaw(
            self.frame(m, tuning, moves), Settings(*settings), arguments[: len(STATES)], arguments[reading_at(0)]
        )
        for of_stage in arguments[reading_at(1) :]:
            law.advance(of_stage)
        inputs = np.array(law.inputs)
        return LawSlopes(inputs[:, 0].real, inputs.imag / COMPLEX_STEP, np.imag(law.states()) / COMPLEX_STEP)
