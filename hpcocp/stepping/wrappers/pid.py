"""The law of PID controllers over one step. Arrays have the controllers along their last axis.

    u = clip(feedforward + gain e - lead dT/dt + I),        dI/dt = reset e,        e = setpoint - T.

I grows only as far as takes u to a bound, so it does not wind up.

A sampled controller applies this law at the start of a step, and holds its correction to the feedforward. A continuous
one is a part of the equation, and the scheme integrates it with the temperature. With the stage table w, stage i is

    T_i = T_0 + sum over j <= i of w_ij (dT/dt)_j,        I_i = I_0 + sum over j <= i of w_ij (dI/dt)_j,

and a load acts in it by the mean of the u_j with those weights. So the loop lags by no step, and is as stable as the
scheme. Under Crank-Nicolson the law holds at the `place` 1/2 of the one stage, and else at its end.

The law also takes complex numbers, and branches on their real parts. A complex step then gives its derivatives.
"""

from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array

STATES = ("output", "correction", "integral", "measured")  # what a level holds of each controller

_ROUND_OFF = 1e-12
_MOST_PIVOTS = 1000


class Settings(NamedTuple):
    """Holds the settings in each stage. `reset` is gain / integral_time, and `lead` gain * derivative_time."""

    setpoint: Array
    gain: Array
    reset: Array
    lead: Array


class Frame(NamedTuple):
    """Holds what no reading changes in a step."""

    continuous: Array
    pointwise: Array  # whether a stage sees u_i itself and not the mean, as it does for a Dirichlet value
    weights: Array  # w, as (stage, stage)
    place: Array
    samples: Array  # whether it takes a sample at the start of this step
    since: Array  # the time since the sample before, or 0
    feedforward: Array  # a row for each stage
    lower: Array
    upper: Array


def _least(a: Array, b: Array) -> Array:
    return np.where(b.real < a.real, b, a)


def _greatest(a: Array, b: Array) -> Array:
    return np.where(b.real > a.real, b, a)


def clipped(values: Array, lower: Array, upper: Array) -> Array:
    return _least(_greatest(values, lower), upper)


class _Stage(NamedTuple):
    """Holds what the earlier stages have fixed of the one at hand."""

    weight: float  # w_ii
    feedforward: Array
    resting: Array  # the readings if dT/dt is 0 in it
    integral: Array  # without its own growth
    mean: Array  # the earlier outputs' part of the controls that it sees
    share: Array  # and the factor on its own


class PidLaw:
    """Advances the law stage by stage, from a level's states and its `readings` of the probes."""

    def __init__(self, frame: Frame, settings: Settings, states: Array, readings: Array) -> None:
        self.frame = frame
        self._settings = settings
        _, self._correction, self._integral, self._measured = states
        if frame.samples.any():
            self._sample(readings)
        self._first_readings = readings
        # For each stage that is done: dT/dt, dI/dt and u.
        self._done = np.zeros((3, *readings.shape, len(frame.weights)), readings.dtype)
        self.inputs: list[Array] = []  # the controls that each has seen
        self.stage = self._next_stage()

    def _next_stage(self) -> _Stage:
        i = len(self.inputs)
        weights = self.frame.weights[i]
        rise, growth, outputs = self._done @ weights
        of_mean = ~self.frame.pointwise / weights.sum()
        share = self.frame.pointwise + of_mean * weights[i]
        feedforward = self.frame.feedforward[i]
        return _Stage(
            weights[i], feedforward, self._first_readings + rise, self._integral + growth, of_mean * outputs, share
        )

    def _clipped(self, demand: Array) -> Array:
        return clipped(demand, self.frame.lower, self.frame.upper)

    def _without_windup(self, known: Array, wanted: Array, rest: Array) -> Array:
        """The integral goes from `known` towards `wanted`, until it meets a bound with the `rest` of the control."""
        lowest = _least(known, self.frame.lower - rest)
        highest = _greatest(known, self.frame.upper - rest)
        return clipped(wanted, lowest, highest)

    def _sample(self, readings: Array) -> None:
        frame = self.frame
        setpoint, gain, reset, lead = (values[0] for values in self._settings)
        error = setpoint - readings
        rate = (readings - self._measured) / np.where(frame.since > 0, frame.since, np.inf)
        base = gain * error - lead * rate
        wanted = self._integral + reset * error * frame.since
        integral = self._without_windup(self._integral, wanted, frame.feedforward[0] + base)
        self._integral = np.where(frame.samples, integral, self._integral)
        self._correction = np.where(frame.samples, base + integral, self._correction)
        self._measured = np.where(frame.samples, readings, self._measured)

    def _parts(self, readings: Array) -> tuple[Array, Array]:
        """Splits a continuous control into all but the integral, and that, if the stage ends with these readings."""
        stage = self.stage
        place = self.frame.place
        setpoint, gain, reset, lead = (values[len(self.inputs)] for values in self._settings)
        rise = readings - stage.resting
        error = setpoint - stage.resting - place * rise
        rest = stage.feedforward + gain * error - lead * rise / stage.weight
        return rest, stage.integral + place * stage.weight * reset * error

    def _demand(self, rest: Array, integral: Array) -> Array:
        return np.where(self.frame.continuous, rest + integral, self.stage.feedforward + self._correction)

    def guess(self) -> Array:
        """Gives the outputs of the stage at hand if the corrections stay as they are. Sampled controllers' do."""
        return self._clipped(self.stage.feedforward + self._correction)

    def seen(self, outputs: Array) -> Array:
        """Gives the controls that the stage at hand sees, if these are its outputs."""
        return np.asarray(self.stage.mean + self.stage.share * outputs)

    def demand(self, readings: Array) -> Array:
        """Gives the outputs of the stage at hand before they are clipped, if it ends with these readings."""
        return self._demand(*self._parts(readings))

    def slope(self) -> Array:
        """Gives the derivative of the demand by the readings."""
        weight = self.stage.weight
        place = self.frame.place
        _, gain, reset, lead = (values[len(self.inputs)] for values in self._settings)
        return np.asarray(self.frame.continuous * (-place * (gain + place * weight * reset) - lead / weight))

    def advance(self, readings: Array) -> None:
        """Ends the stage at hand with these readings."""
        frame = self.frame
        stage = self.stage
        rest, wanted = self._parts(readings)
        outputs = self._clipped(self._demand(rest, wanted))
        growth = frame.continuous * (self._without_windup(stage.integral, wanted, rest) - stage.integral) / frame.place
        self._done[..., len(self.inputs)] = (readings - stage.resting) / stage.weight, growth / stage.weight, outputs
        self._correction = np.where(frame.continuous, outputs - stage.feedforward, self._correction)
        self.inputs.append(self.seen(outputs))
        if len(self.inputs) < len(frame.weights):
            self.stage = self._next_stage()

    def states(self) -> list[Array]:
        """Gives the states of the next level, after the last stage."""
        integral = self._integral + self._done[1] @ self.frame.weights[-1]
        mean = self.inputs[-1]
        mean = mean - mean.real + self._clipped(mean.real)  # round-off must not take it past a bound
        return [mean, self._correction, integral, self._measured]


def balanced(demand: Array, feedback: Array, outputs: Array, lower: Array, upper: Array) -> Array | None:
    """Solves u = clip(demand + feedback (u - outputs)), or gives None if the feedback is positive beyond 1.

    That is a linear complementarity problem. Murty's method frees or bounds one u at a time, always the first that is
    wrong, and so cannot jump between the bounds as Newton's method does.
    """
    sides = 1 * (outputs >= upper) - 1 * (outputs <= lower)
    for _ in range(_MOST_PIVOTS):
        free = sides == 0
        matrix = np.eye(len(outputs)) - free[:, None] * feedback
        if np.linalg.det(matrix) <= 0:
            return None
        targets = np.where(free, demand, np.where(sides > 0, upper, lower))
        change = np.linalg.solve(matrix, targets - outputs)
        u = np.where(free, outputs + change, targets)
        slack = _ROUND_OFF * (np.abs(demand) + np.abs(feedback) @ np.abs(change))
        pulls_inward = sides * (demand + feedback @ change - u) < -slack
        beyond = 1 * (u > upper) - 1 * (u < lower)
        if not len(wrong := np.flatnonzero(np.where(free, beyond, pulls_inward))):
            return u
        sides[wrong[0]] = beyond[wrong[0]]
    return None
