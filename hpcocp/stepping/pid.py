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
    """Each has a row for each stage. `reset` is gain / integral_time, and `lead` is gain * derivative_time."""

    setpoint: Array
    gain: Array
    reset: Array
    lead: Array


class Frame(NamedTuple):
    """What no control changes in a step."""

    weights: Array  # w, as (stage, stage)
    place: Array
    continuous: Array
    pointwise: Array  # whether a stage sees u_i itself and not the mean, as it does for a Dirichlet value
    samples: Array  # whether it does so at the start of this step
    since: Array  # the time since the sample before, or 0
    feedforward: Array  # a row for each stage
    lower: Array
    upper: Array


def _least(a: Array, b: Array) -> Array:
    return np.where(b.real < a.real, b, a)


def _greatest(a: Array, b: Array) -> Array:
    return np.where(b.real > a.real, b, a)


def _weighted(weights: Array, values: list[Array]) -> Array:
    """The sum over the stages so far."""
    return np.asarray(sum(weight * value for weight, value in zip(weights, values, strict=False)))


class _Terms(NamedTuple):
    """Of a stage, for a reading of the probes."""

    rate: Array  # dT/dt
    base: Array  # the proportional and the derivative part
    known: Array  # the integral, without this stage's growth
    wanted: Array  # and with all of that


class Law:
    """It starts from a level's states and its `readings` of the probes, and is advanced stage by stage."""

    def __init__(self, frame: Frame, settings: Settings, states: Array, readings: Array) -> None:
        self.frame = frame
        self._settings = settings
        _, self._correction, self._integral, self._measured = states
        self._first_readings = readings
        self._rates: list[Array] = []
        self._growths: list[Array] = []
        self._outputs: list[Array] = []
        self.inputs: list[Array] = []  # the controls that each stage has seen
        if frame.samples.any():
            self._sample(readings)

    @property
    def _stage(self) -> int:
        return len(self._outputs)

    def _clipped(self, demand: Array) -> Array:
        return _least(_greatest(demand, self.frame.lower), self.frame.upper)

    def _without_windup(self, known: Array, wanted: Array, base: Array) -> Array:
        """The integral goes from `known` towards `wanted`, until the control meets a bound."""
        rest = self.frame.feedforward[self._stage] + base
        lowest = _least(known, self.frame.lower - rest)
        highest = _greatest(known, self.frame.upper - rest)
        return _least(_greatest(wanted, lowest), highest)

    def _sample(self, readings: Array) -> None:
        samples = self.frame.samples
        since = self.frame.since
        setpoint, gain, reset, lead = (values[0] for values in self._settings)
        error = setpoint - readings
        rate = (readings - self._measured) / np.where(since > 0, since, np.inf)
        base = gain * error - lead * rate
        integral = self._without_windup(self._integral, self._integral + reset * error * since, base)
        self._integral = np.where(samples, integral, self._integral)
        self._correction = np.where(samples, base + integral, self._correction)
        self._measured = np.where(samples, readings, self._measured)

    def _terms(self, readings: Array) -> _Terms:
        i = self._stage
        weights = self.frame.weights[i]
        place = self.frame.place
        setpoint, gain, reset, lead = (values[i] for values in self._settings)
        rate = (readings - self._first_readings - _weighted(weights, self._rates)) / weights[i]
        error = setpoint - readings + (1 - place) * weights[i] * rate
        known = self._integral + _weighted(weights, self._growths)
        return _Terms(rate, gain * error - lead * rate, known, known + place * weights[i] * reset * error)

    def _demand(self, terms: _Terms) -> Array:
        correction = np.where(self.frame.continuous, terms.base + terms.wanted, self._correction)
        return np.asarray(self.frame.feedforward[self._stage] + correction)

    def guess(self) -> Array:
        """The outputs of the stage at hand if the corrections stay as they are. Those of sampled controllers do."""
        return self._clipped(self.frame.feedforward[self._stage] + self._correction)

    def share(self) -> Array:
        """By how much the controls that the stage sees change with its own outputs."""
        weights = self.frame.weights[self._stage]
        return np.where(self.frame.pointwise, 1, weights[self._stage] / weights.sum())

    def seen(self, outputs: Array) -> Array:
        """The controls that the stage at hand sees, if these are its outputs."""
        weights = self.frame.weights[self._stage]
        # As changes from the outputs, so that a control that is held is seen without round-off.
        earlier = _weighted(weights, [before - outputs for before in self._outputs]) / weights.sum()
        return np.where(self.frame.pointwise, outputs, outputs + earlier)

    def demand(self, readings: Array) -> Array:
        """The outputs of the stage at hand before they are clipped, if it ends with these readings."""
        return self._demand(self._terms(readings))

    def slope(self) -> Array:
        """The derivative of that by the readings."""
        i = self._stage
        weight = self.frame.weights[i, i]
        place = self.frame.place
        _, gain, reset, lead = (values[i] for values in self._settings)
        return np.where(self.frame.continuous, -place * (gain + place * weight * reset) - lead / weight, 0)

    def advance(self, readings: Array) -> None:
        """Ends the stage at hand with these readings."""
        frame = self.frame
        i = self._stage
        terms = self._terms(readings)
        outputs = self._clipped(self._demand(terms))
        growth = self._without_windup(terms.known, terms.wanted, terms.base) - terms.known
        self._correction = np.where(frame.continuous, outputs - frame.feedforward[i], self._correction)
        self._rates.append(terms.rate)
        self._growths.append(frame.continuous * growth / (frame.place * frame.weights[i, i]))
        self.inputs.append(self.seen(outputs))
        self._outputs.append(outputs)

    def states(self) -> list[Array]:
        """Those of the next level, after the last stage."""
        integral = self._integral + _weighted(self.frame.weights[-1], self._growths)
        return [self.inputs[-1], self._correction, integral, self._measured]


def balanced(demand: Array, feedback: Array, outputs: Array, lower: Array, upper: Array) -> Array | None:
    """The root of u = clip(demand + feedback (u - outputs)), or None if the feedback is positive and passes 1.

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
