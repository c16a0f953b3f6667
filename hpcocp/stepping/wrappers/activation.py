"""The steps of a body whose parts meet: at t = 0 with different temperatures, or in later phases."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.pointwise import field
from hpcocp.physics.activation.arrivals import Arrival, Arriving
from hpcocp.physics.term import Inputs, Point
from hpcocp.stepping.recurrence import Balance, Recurrence, Tangent, Wrapper

_COPIES = ("previous", "state before")  # the earlier temperatures of a level, from which a step extrapolates


class Joined(Wrapper):
    """The first level mixes enthalpies where regions meet, unless a Dirichlet value holds there."""

    def __init__(self, inner: Recurrence, arrival: Arrival) -> None:
        super().__init__(inner)
        self._arrival = arrival
        self._joints = np.setdiff1d(arrival.nodes, self.core.set_at_start)

    @cached_property
    def _first_arriving(self) -> Arriving:
        stepper = self.stepper
        variables = (
            self._layout.unknowns(self.inner.start()) if stepper.model.kinetics else np.zeros(stepper.space.size)
        )
        # A controller has not acted yet.
        u = {name: np.zeros_like(values) if name.endswith(":") else values for name, values in self.u.items()}
        return Arriving(self._arrival, Point(variables, u, 0, stepper.scheme.coefficient_times[0]))

    def _with_joints(self, x: Array, mixed: Array) -> Array:
        """Overwrites the state of x with the `mixed` one at the joints."""
        x[self._joints] = mixed[self._joints]
        return x

    def start(self) -> Array:
        return self._with_joints(self.inner.start(), self._first_arriving.value())

    def tangent_start(self, du: Inputs) -> Array:
        dx = self.inner.tangent_start(du)
        undriven = {name: np.zeros((1, 1)) for name in self.u if name not in du}
        return self._with_joints(dx, self._first_arriving.change(self._layout.unknowns(dx), {**undriven, **du}))

    def adjoint_start(self, bar: Array, gradient: Inputs) -> None:
        bar_mixed = self._with_joints(np.zeros_like(self._layout.unknowns(bar)), bar)
        undriven = {name: np.zeros((1, 1)) for name in self.u if name not in gradient}
        bar = bar.copy()
        self._layout.unknowns(bar)[:] += self._first_arriving.pull_back(bar_mixed, {**undriven, **gradient}) - bar_mixed
        self.inner.adjoint_start(bar, gradient)

    def tangents(self, m: int, x: Array, x_next: Array, changes: Array, units: Sequence[Inputs]) -> Array:
        return self.inner.tangents(m, x, x_next, changes, units)

    def balance(self, m: int, x: Array, x_next: Array) -> Balance:
        balance = self.inner.balance(m, x, x_next)
        if m > 0:
            return balance
        mixed = self._first_arriving.value()
        if balance.initial is not None:
            balance.initial[self._arrival.nodes] = mixed[self._arrival.nodes]
        gain = self._first_arriving.gain(self._with_joints(mixed, x))
        return balance._replace(at_joints=balance.at_joints + gain)


class Phased(Wrapper):
    """Activates each phase's cells as its first step begins. The level at that time is the one before."""

    def _arriving(self, m: int, x: Array) -> Arriving:
        before = Point(self._layout.unknowns(x), self.u, m, self.stepper.scheme.coefficient_times[m])
        return Arriving(self.stepper.arrivals[m], before)

    def _copies(self, x: Array) -> list[Array]:
        """Gives views of the earlier temperatures that a level holds."""
        fields = self._layout.named(x, whole=True)
        return [fields[field(name).value] for name in _COPIES if name in self._layout.names]

    def _with_unknowns(self, x: Array, arrival: Arrival, unknowns: Array) -> Array:
        """Gives a copy of x with these unknowns. The nodes that the arrival sets have no past."""
        x = x.copy()
        self._layout.unknowns(x)[:] = unknowns
        for earlier in self._copies(x):
            earlier[arrival.nodes] = unknowns[arrival.nodes]
        return x

    def activated(self, m: int, x: Array) -> Array:
        arrival = self.stepper.arrivals.get(m)
        return self._with_unknowns(x, arrival, self._arriving(m, x).value()) if arrival else x

    def step(self, m: int, x: Array) -> Array:
        return self.inner.step(m, self.activated(m, x))

    def tangent(self, m: int, x: Array, x_next: Array) -> Tangent:
        of_step = self.inner.tangent(m, self.activated(m, x), x_next)
        return lambda dx, du: of_step(self.activated_change(m, x, dx, du), du)

    def activated_change(self, m: int, x: Array, dx: Array, du: Inputs) -> Array:
        if (arrival := self.stepper.arrivals.get(m)) is None:
            return dx
        return self._with_unknowns(dx, arrival, self._arriving(m, x).change(self._layout.unknowns(dx), du))

    def adjoint(self, m: int, x: Array, x_next: Array, bar_next: Array, gradient: Inputs) -> tuple[Array, Array]:
        bar, p = self.inner.adjoint(m, self.activated(m, x), x_next, bar_next, gradient)
        return self.activated_adjoint(m, x, bar, gradient), p

    def activated_adjoint(self, m: int, x: Array, bar: Array, gradient: Inputs) -> Array:
        if arrival := self.stepper.arrivals.get(m):
            for earlier in self._copies(bar):
                bar[arrival.nodes] += earlier[arrival.nodes]
                earlier[arrival.nodes] = 0
            unknowns = self._layout.unknowns(bar)
            unknowns[:] = self._arriving(m, x).pull_back(unknowns, gradient)
        return bar

    def balance(self, m: int, x: Array, x_next: Array) -> Balance:
        balance = self.inner.balance(m, self.activated(m, x), x_next)
        if m not in self.stepper.arrivals:
            return balance
        return balance._replace(at_joints=self._arriving(m, x).gain(balance.stages[0]))
