"""How a control's values lie in time: one for each step or segment, or one at each knot."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hpcocp.case.schema.controls import Control
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import Formula, number, symbols_of
from hpcocp.physics.activation.clock import Clock, Numbers
from hpcocp.stepping.scheme import Scheme, midpoints, trapezoid

_INSTANT = 1e-6  # of a step: a Dirichlet value is the mean over so much before its level
_SHORTEST = 1e-12  # of the run: knots that a trial has swapped count as so far apart


class Marks:
    """Times that may move with the parameter controls: formulas, or one formula at the `nominal` times."""

    def __init__(self, formulas: Sequence[Formula], nominal: Array | None = None) -> None:
        self._formulas = formulas
        self._nominal = nominal
        self.parameters = sorted(symbols_of(formulas) - {"t"})

    def _values(self, formulas: Sequence[Formula], numbers: Numbers) -> Array:
        if self._nominal is None:
            return np.array([formula.evaluate(numbers) for formula in formulas])
        return np.broadcast_to(formulas[0].evaluate({**numbers, "t": self._nominal}), self._nominal.shape)

    def at(self, numbers: Numbers) -> Array:
        return self._values(self._formulas, numbers)

    def slopes(self, numbers: Numbers) -> dict[str, Array]:
        return {name: self._values([derivative(f, name) for f in self._formulas], numbers) for name in self.parameters}


class Timing:
    """One control's times. `weights` and `gaps` are linear in the `marks`: its knots, or its segments' ends."""

    def __init__(self, control: Control, scheme: Scheme, clock: Clock, defaults: Numbers) -> None:
        self.has_knots = bool(control.knots or control.segments)
        self.stepwise = control.in_time and not self.has_knots
        self._is_dirichlet = control.type == "dirichlet"
        self.linear = control.interpolation == "linear" if self.has_knots else self._is_dirichlet
        edges = scheme.level_times
        self._edges = edges
        self.steps = len(edges) - 1
        self._windows = (edges[:-1], edges[1:])
        if self._is_dirichlet and self.linear:
            self._windows = (edges[1:] - _INSTANT * np.diff(edges), edges[1:])
        if control.knots:
            self.marks = Marks(control.knots)
            self._nominal = Marks([clock.nominal(knot) for knot in control.knots])
        else:
            nominal = np.linspace(0, scheme.nodes[-1], control.segments + 1) if control.segments else edges
            self.marks = Marks([clock.true if control.in_time else number(0)], nominal)
            self._nominal = Marks([number(mark) for mark in nominal] if control.segments else [])
        self._first = int(self.stepwise and self._is_dirichlet)  # at t = 0 such a control has no value
        self.parameters = self.marks.parameters
        self.moves_over_steps = bool(self._nominal.parameters)
        self.has_fixed_knots = self.has_knots and not self.moves_over_steps
        self.step_times = scheme.nodes[1:] if self._is_dirichlet else scheme.load_times
        self._true_step_times = Marks([clock.true], self.step_times)
        marks = self.marks.at(defaults)
        if self.has_knots:
            self.times = self.times_at(marks)
            self.nominal_weights = self.weights(marks)
            self._kept = (self._nominal.at(defaults), self._means(self._nominal.at(defaults)))
        elif self.stepwise:
            self.times = self.step_times
            self.nominal_weights = trapezoid(np.diff(scheme.nodes))[1:] if self._is_dirichlet else scheme.weights
        else:
            self.times = np.zeros(1)
            self.nominal_weights = np.ones(1)

    @property
    def fixed_knots(self) -> Array:
        """The knots in the steps' own time, if they keep their places there."""
        return self._kept[0]

    def shares_at(self, time: float) -> Array:
        """Gives the values' shares of a control with fixed knots, at one of the steps' own times."""
        position = np.interp(time, self.fixed_knots, np.arange(len(self.fixed_knots)))
        position = position if self.linear else min(np.floor(position), len(self.times) - 1)
        return np.asarray(np.maximum(1 - np.abs(np.arange(len(self.times)) - position), 0))

    def times_at(self, marks: Array) -> Array:
        return marks[self._first :] if self.linear else midpoints(marks)

    def true_times(self, numbers: Numbers) -> Array:
        """Gives the true times of its values."""
        if self.parameters and self.stepwise:
            return self._true_step_times.at(numbers)
        return self.times_at(self.marks.at(numbers)) if self.parameters else self.times

    def weights(self, marks: Array) -> Array:
        """Gives the values' weights in an integral over time."""
        return trapezoid(np.diff(marks))[self._first :] if self.linear else np.diff(marks)

    def gaps(self, marks: Array) -> Array:
        """Gives the time from each value to the next."""
        return np.diff(self.times_at(marks))

    def steps_apart(self, numbers: Numbers) -> Array:
        """Tells how many steps lie between each value and the next."""
        if not self.has_knots:
            return np.ones(len(self.times) - 1)
        times = self.times_at(self._nominal.at(numbers))
        return np.diff(np.interp(times, self._edges, np.arange(self.steps + 1)))

    def _means(self, knots: Array) -> tuple[Array, Array]:
        """Gives, as (step, segment), the step's means of the segment's falling and rising hat."""
        knots = np.maximum.accumulate(knots)
        lengths = np.maximum(np.diff(knots), _SHORTEST * knots[-1])
        first, last = (np.clip((end[:, None] - knots[:-1]) / lengths, 0, 1) for end in self._windows)
        whole = (last - first) * lengths
        whole /= whole.sum(axis=1, keepdims=True)
        return whole * (1 - (first + last) / 2), whole * (first + last) / 2

    def _hats(self, numbers: Numbers) -> tuple[Array, Array, Array]:
        if self.moves_over_steps and not np.array_equal(knots := self._nominal.at(numbers), self._kept[0]):
            self._kept = (knots, self._means(knots))
        return self._kept[0], *self._kept[1]

    def spread(self, numbers: Numbers) -> sparse.csr_array:
        """Gives P, which gives each step's mean from the values."""
        _, falling, rising = self._hats(numbers)
        if not self.linear:
            return sparse.csr_array(falling + rising)
        return sparse.csr_array(np.pad(falling, ((0, 0), (0, 1))) + np.pad(rising, ((0, 0), (1, 0))))

    def by_parameter(self, values: Array, numbers: Numbers) -> dict[str, Array]:
        """Gives the derivatives of P values by the parameters that move its knots."""
        if not self.moves_over_steps:
            return {}
        knots, falling, rising = self._hats(numbers)
        changes = np.diff(values, axis=0)
        if self.linear:
            # A knot that moves takes the function along, as far as its hat reaches.
            slopes = changes / np.maximum(np.diff(knots), _SHORTEST * knots[-1])[:, None]
            return {n: -(falling * d[:-1] + rising * d[1:]) @ slopes for n, d in self._nominal.slopes(numbers).items()}
        start, end = (edge[:, None] for edge in self._windows)
        holds = ((start <= knots[1:-1]) & (knots[1:-1] < end)) / (end - start)
        return {name: -(holds * moves[1:-1]) @ changes for name, moves in self._nominal.slopes(numbers).items()}


class CarriedTiming(Timing):
    """A control with a value for each step of a `coarser` scheme, whose nodes are among those of the `scheme`.

    They are knots to it. A Dirichlet value has none at t = 0, so the two must share their first step.
    """

    def __init__(self, control: Control, coarser: Scheme, scheme: Scheme, clock: Clock, defaults: Numbers) -> None:
        super().__init__(control, coarser, clock, defaults)
        self.has_knots, self.stepwise = True, False
        self.steps = scheme.intervals
        self.step_times = scheme.nodes[1:] if self.linear else scheme.load_times
        values = sparse.eye_array(coarser.intervals, format="csr")
        within = coarser.steps_of(scheme.nodes)
        self._spread = values[within]
        if self.linear:
            left = (coarser.nodes[within + 1] - self.step_times) / np.diff(coarser.nodes)[within]
            self._spread += sparse.diags_array(left) @ (values[np.maximum(within - 1, 0)] - self._spread)

    def spread(self, numbers: Numbers) -> sparse.csr_array:
        return self._spread
