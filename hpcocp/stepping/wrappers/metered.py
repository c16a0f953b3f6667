"""The steps of a closed loop whose levels also hold the numbers of its `Meter`s. These do not act on the state.

An energy grows by the length of a step times the controls' means in it, which is what the stages have put in.

A total needs the outputs at both ends of a step, as a loop asks for most just after its set-point has jumped:

    continuous                u = clip(feedforward + gain e + I), from the level at that end
    with a derivative time    no level has dT/dt, so the line through the step's mean and the last stage's output
    sampled, or Dirichlet     the one value of the step

Like the law, the meters take complex numbers, and a complex step gives their derivatives.
"""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula
from hpcocp.physics.term import Inputs, row
from hpcocp.stepping.meters import Meter
from hpcocp.stepping.recurrence import Recurrence, Tangent
from hpcocp.stepping.scheme import just_after, just_before, trapezoid
from hpcocp.stepping.wrappers.closed_loop import ClosedLoop, ControlledRule
from hpcocp.stepping.wrappers.feedback import COMPLEX_STEP
from hpcocp.stepping.wrappers.pid import STATES, Settings, clipped


class Metered(ClosedLoop):
    """The meters' arguments are what they see of both levels, and the values of some controls in the step."""

    def __init__(self, inner: Recurrence, rule: ControlledRule, meters: list[Meter]) -> None:
        super().__init__(inner, rule)
        setting, scheme, loops = self.stepper.model.setting, self.stepper.scheme, self.loops.loops
        clock = setting.events.clock
        self._meters = meters
        self._first = meters[-1].places.start
        self._own = slice(self._first, -self.loops.size)
        self._walls = {control.name for control in setting.tables.control if control.type == "dirichlet"}
        summed = (name for meter in meters if meter.table.type == "energy" for name in meter.free)
        self._controls = sorted({*summed, *self.loops.parameters, *clock.parameters})

        def seconds(time: Formula) -> Array:
            """Gives each step's weights in an integral. A Dirichlet value, in the second row, ramps to its own."""
            numbers = {name: self.u[name][0, 0] for name in clock.parameters}
            dt = np.diff(np.broadcast_to(time.evaluate({**numbers, "t": scheme.nodes}), scheme.nodes.shape))
            return np.asarray(setting.seconds_per_unit * np.array([dt, trapezoid(dt)[1:]]))

        self._seconds = seconds(clock.true)
        self._seconds_by = {name: seconds(derivative(clock.true, name)) for name in clock.parameters}
        ends = np.column_stack(
            [just_after(scheme.nodes[:-1], scheme.weights), just_before(scheme.nodes[1:], scheme.weights)]
        )
        self._at_ends = self.loops.tuning(rule.inputs, np.repeat(ends[:, :, None], len(loops), axis=2))
        self._is_held = np.array([bool(loop.table.period) or loop.control.name in self._walls for loop in loops])
        self._has_lead = np.array([loop.table.derivative_time != ZERO for loop in loops])

    def _arguments_of(self, m: int, x: Array, x_next: Array, u: Inputs) -> Array:
        of_levels = [part for level in (x, x_next) for part in (level[self._first :], self.loops.read(level))]
        return np.concatenate([*of_levels, [row(u[name], m)[0] for name in self._controls]])

    def _split(self, arguments: Array) -> list[Array]:
        """Gives the numbers at the end of level m and its readings, the same of level m + 1, and the controls."""
        return np.split(arguments, np.cumsum([-self._first, len(self.loops.loops)] * 2), axis=-1)

    def _states(self, numbers: Array) -> Array:
        """Gives the controllers' states, as (state, row, loop)."""
        return numbers[:, -self.loops.size :].reshape(len(numbers), -1, len(STATES)).transpose(2, 0, 1)

    def _outputs(self, m: int, states: Array, readings: Array, moves: Inputs) -> Array:
        """Gives them at both ends of the step, as (end, row, loop). The `states` and `readings` are by end too."""
        tuning = self._at_ends
        changes = sum(moves[name][:, None] * slopes[m][:, :, None] for name, slopes in tuning.slopes.items())
        settings = Settings(*(tuning.values[m][:, :, None] + changes))
        frame = self.loops.frame(m, tuning, {name: move[:, None] for name, move in moves.items()})
        feedforward = frame.feedforward[-1]
        mean, correction, _, _ = states[1]
        by_law = feedforward + settings.gain * (settings.setpoint - readings) + states[:, STATES.index("integral")]
        on_line = np.array([2 * mean - feedforward - correction, feedforward + correction])
        demand = np.where(self._has_lead, on_line, by_law)
        return np.where(self._is_held, mean, clipped(demand, frame.lower, frame.upper))

    def _metered(self, m: int, arguments: Array) -> Array:
        """Gives the meters of level m + 1, for each row of arguments."""
        before, first_readings, after, last_readings, values = self._split(arguments)
        controls = dict(zip(self._controls, values.T, strict=True))
        moves = {name: value - value.real for name, value in controls.items()}
        states = np.array([self._states(before), self._states(after)])
        means = dict(zip((loop.control.name for loop in self.loops.loops), states[1, 0].T, strict=True)) | controls
        seconds = self._seconds[:, m, None] + sum(by[:, m, None] * moves[name] for name, by in self._seconds_by.items())
        numbers = after.copy()
        for meter in self._meters:
            if meter.table.type == "energy":
                used = sum(seconds[int(name in self._walls)] * means[name] for name in meter.table.controls or ())
                numbers[:, meter.places[0]] = before[:, meter.places[0]] + used
            else:
                outputs = self._outputs(m, states, np.array([first_readings, last_readings]), moves)
                numbers[:, meter.places] = outputs[..., meter.driven].sum(axis=-1).T
        return numbers[:, self._own]

    def _slopes(self, m: int, x: Array, x_next: Array) -> Array:
        """Gives the meters' derivatives, as (argument, number)."""
        arguments = self._arguments_of(m, x, x_next, self.u)
        return self._metered(m, arguments + 1j * COMPLEX_STEP * np.eye(len(arguments))).imag / COMPLEX_STEP

    def step(self, m: int, x: Array) -> Array:
        x_next = super().step(m, x)
        x_next[self._own] = self._metered(m, self._arguments_of(m, x, x_next, self.u)[None])[0]
        return x_next

    def tangent(self, m: int, x: Array, x_next: Array) -> Tangent:
        of_step = super().tangent(m, x, x_next)
        slopes = self._slopes(m, x, x_next)

        def apply(dx: Array, du: Inputs) -> Array:
            dx_next = of_step(dx, du)
            dx_next[self._own] = self._arguments_of(m, dx, dx_next, du) @ slopes
            return dx_next

        return apply

    def adjoint(self, m: int, x: Array, x_next: Array, bar_next: Array, gradient: Inputs) -> tuple[Array, Array]:
        team = self.stepper.space.team
        before, first_readings, after, last_readings, controls = self._split(
            self._slopes(m, x, x_next) @ bar_next[self._own]
        )
        first_readings, last_readings = team.sum(np.array([first_readings, last_readings]))
        bar_next[self._own] = 0
        bar_next[self._first :] += after
        self.loops.add_read_transposed(last_readings, bar_next)
        bar, p = super().adjoint(m, x, x_next, bar_next, gradient)
        bar[self._first :] += before
        self.loops.add_read_transposed(first_readings, bar)
        for name, slope in zip(self._controls, controls, strict=True):
            row(gradient[name], m)[0] += slope
        return bar, p
