"""Sensors that lag: tau dy/dt = v - y, where v is the value at a sensor's place and y what it reads.

A level holds each one's deficit e = y - v, which starts at 0. Within a step v goes linearly from v0 to v1, so after
the time s of its length dt, and for any ratio of tau to that,

    y = v0 + (v1 - v0) (s - tau (1 - exp(-s / tau))) / dt + e0 exp(-s / tau).

So readings and the next deficit are sums of what a sensor sees of a step: (v0, v1, e0, e1).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.case.case import formulas
from hpcocp.case.schema.values import changed
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import Formula, symbols_of
from hpcocp.physics.term import STATE, Inputs, Map, Point
from hpcocp.stepping.recurrence import Recurrence, Tangent, Wrapper
from hpcocp.stepping.stepper import Stepper
from hpcocp.stepping.sweeps import Pair

V0, V1, E0, E1 = range(4)


class Response(NamedTuple):
    """Sums of what a sensor sees. The `shares` and their derivatives `by_lag` are (sum, 4)."""

    shares: Array
    by_lag: Array
    lag_slopes: Array  # by each of the sensor's parameters

    def jacobian(self, sums: slice, seen: Array) -> Array:
        """Gives the derivatives of some sums by what is seen, and then by the parameters."""
        return np.hstack([self.shares[sums], np.outer(self.by_lag[sums] @ seen, self.lag_slopes)])


class Sensor:
    """Reads the `observable` by the `row` of a probe, which is there from `first_level` on.

    Its deficit is the entry `slot` of a level. The `parameters` are those that its readings depend on.
    """

    def __init__(
        self,
        stepper: Stepper,
        slot: int,
        observable: Map,
        row: sparse.csr_array,
        first_level: int,
        lag: Formula,
        parameters: Sequence[str],
    ) -> None:
        self.slot = slot
        self.observable = observable
        self.first_level = first_level
        self.lag = lag
        self.parameters = parameters
        self._lag_slopes = [derivative(lag, name) for name in parameters]
        self._space = stepper.space
        self._team = stepper.space.team
        self._state = stepper.observables[STATE]
        self._nodes, self._weights = row.indices, row.data
        self._is_first = float(self._team.rank == 0)  # that rank speaks for the numbers which all have
        self._times = stepper.scheme.ends_of_steps
        self._dt = np.diff(stepper.scheme.level_times)[: stepper.steps]

    def response(self, steps: Array, fractions: Array, u: Inputs) -> Response:
        """Gives the readings after these `fractions` of their `steps`."""
        numbers = {name: u[name][0, 0] for name in self.parameters}
        if not 0 <= (tau := float(self.lag.evaluate(numbers))) < np.inf:
            raise InputError(f"{self.lag.key}: must not be negative, but it gets {tau:g}. Give its control a bound.")
        dt = self._dt[steps]
        s = np.maximum(fractions, 0) * dt
        tau = max(tau, 1e-100)  # the limit is the sensor without a lag
        decay, rise = np.exp(-s / tau), -np.expm1(-s / tau)
        new = fractions - tau * rise / dt
        new_slope = (s / tau * decay - rise) / dt
        shares = np.column_stack([1 - new, new, decay, 0 * s])
        by_lag = np.column_stack([-new_slope, new_slope, s / tau * decay / tau, 0 * s])
        return Response(shares, by_lag, np.array([slope.evaluate(numbers) for slope in self._lag_slopes], float))

    def deficits(self, u: Inputs) -> Response:
        """Gives the deficit at the end of each step."""
        response = self.response(np.arange(len(self._dt)), np.ones(len(self._dt)), u)
        response.shares[:, V1] -= 1
        return response

    def at_probe(self, fields: Array) -> Array:
        """Gives this rank's part of the value of a field, or of each row of several."""
        return np.asarray(fields[..., self._nodes] @ self._weights)

    def _points(self, m: int, levels: Pair, u: Inputs) -> list[Point]:
        return [Point(x, u, m, t) for x, t in zip(levels, self._times[m], strict=True)]

    def seen(self, m: int, levels: Pair, u: Inputs) -> Array:
        values = [self.at_probe(self.observable.value(at)) for at in self._points(m, levels, u)]
        return np.asarray(self._team.sum(np.array([*values, *(x[self.slot] * self._is_first for x in levels)])))

    def changes(self, m: int, levels: Pair, u: Inputs, tangents: Pair, units: Sequence[Inputs]) -> Array:
        """Gives the changes of what is seen and of the parameters, with a column for each row of the `tangents`."""

        def of_field(at: Point, rows: Array) -> Array:
            if self.observable is self._state:
                return rows
            return np.array(
                [self.observable.jvp(at, at._replace(x=dx, u=du)) for dx, du in zip(rows, units, strict=True)]
            )

        values = [self.at_probe(of_field(*pair)) for pair in zip(self._points(m, levels, u), tangents, strict=True)]
        seen = self._team.sum(np.array([*values, *(rows[:, self.slot] * self._is_first for rows in tangents)]))
        return np.array([*seen, *([du[name][0, 0] for du in units] for name in self.parameters)])

    def pull_back(self, m: int, levels: Pair, u: Inputs, seeds: Array, bars: Pair, gradient: Inputs) -> None:
        """Applies the transpose of `changes` to `seeds` that all ranks have."""
        for at, bar, of_value, of_deficit in zip(self._points(m, levels, u), bars, seeds, seeds[E0:], strict=False):
            seed = np.zeros(self._space.size)
            seed[self._nodes] = of_value * self._weights
            self.observable.vjp(at, seed, Point(bar, gradient, m))
            bar[self.slot] += of_deficit * self._is_first
        for name, slope in zip(self.parameters, seeds[E1 + 1 :], strict=True):
            gradient[name][0, 0] += slope * self._is_first


class Lagging(Wrapper):
    """Fills in the sensors' deficits, once the inner recurrence has given the rest. They do not act on that.

    A sensor that arrives in a step starts from the activated level. One that is there already sees a joint's sudden
    change as part of the step's course.
    """

    def __init__(self, inner: Recurrence) -> None:
        super().__init__(inner)
        self._deficits = [(sensor, sensor.deficits(self.u)) for sensor in self.stepper.sensors]

    @cached_property
    def _idle(self) -> set[str]:
        """The parameters that nothing but measurements use."""
        others = formulas(changed(self.stepper.model.setting.tables, measurement=()))
        return {name for sensor in self.stepper.sensors for name in sensor.parameters} - symbols_of(others)

    def _present(self, m: int) -> list[tuple[Sensor, Response, bool]]:
        """Lists the sensors that are there in a step, and tells if they arrive in it."""
        return [(s, deficits, s.first_level > m) for s, deficits in self._deficits if s.first_level <= m + 1]

    def fill(self, m: int, x: Array, x_next: Array) -> Array:
        for sensor, deficits, arrives in self._present(m):
            levels = self.activated(m, x) if arrives else x, x_next
            x_next[sensor.slot] = deficits.shares[m] @ sensor.seen(m, levels, self.u)
        return x_next

    def step(self, m: int, x: Array) -> Array:
        x_next = self.inner.step(m, x)
        return self.fill(m, x, x_next if len(x_next) == len(x) else self._layout.level(x_next, {}))

    def _fill_tangents(self, m: int, x: Array, x_next: Array, old: Array, new: Array, units: Sequence[Inputs]) -> Array:
        for sensor, deficits, arrives in self._present(m):
            levels, before = (x, x_next), old
            if arrives:
                levels = self.activated(m, x), x_next
                before = np.array([self.activated_change(m, x, dx, du) for dx, du in zip(old, units, strict=True)])
            (slopes,) = deficits.jacobian(slice(m, m + 1), sensor.seen(m, levels, self.u))
            new[:, sensor.slot] = slopes @ sensor.changes(m, levels, self.u, (before, new), units)
        return new

    def tangent(self, m: int, x: Array, x_next: Array) -> Tangent:
        of_step = self.inner.tangent(m, x, x_next)
        return lambda dx, du: self._fill_tangents(m, x, x_next, dx[None], of_step(dx, du)[None], [du])[0]

    def tangents(self, m: int, x: Array, x_next: Array, changes: Array, units: Sequence[Inputs]) -> Array:
        """Leaves out of the inner step the changes that reach sensors alone. A plain step takes only the state."""
        rows = changes.copy()
        rows[:, [sensor.slot for sensor in self.stepper.sensors]] = 0
        moves = [any(values.any() for name, values in du.items() if name not in self._idle) for du in units]
        acting = np.flatnonzero(self.stepper.space.team.max(1.0 * (rows.any(axis=1) | moves))).tolist()
        new = np.zeros_like(changes)
        if acting:
            rows = rows[acting, : self.stepper.space.size if self.stepper.plain else None]
            stepped = self.inner.tangents(m, x, x_next, rows, [units[index] for index in acting])
            new[acting, : stepped.shape[1]] = stepped
        return self._fill_tangents(m, x, x_next, changes, new, units)

    def adjoint(self, m: int, x: Array, x_next: Array, bar_next: Array, gradient: Inputs) -> tuple[Array, Array]:
        of_sensors = np.zeros_like(x)
        for sensor, deficits, arrives in self._present(m):
            levels = self.activated(m, x) if arrives else x, x_next
            (slopes,) = deficits.jacobian(slice(m, m + 1), sensor.seen(m, levels, self.u))
            seeds = self.stepper.space.team.sum(bar_next[sensor.slot]) * slopes
            before = np.zeros_like(x) if arrives else of_sensors
            sensor.pull_back(m, levels, self.u, seeds, (before, bar_next), gradient)
            if arrives:
                of_sensors += self.activated_adjoint(m, x, before, gradient)
        bar, p = self.inner.adjoint(m, x, x_next, bar_next, gradient)
        return bar + of_sensors, p
