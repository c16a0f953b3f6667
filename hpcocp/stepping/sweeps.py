"""Forward, tangent and adjoint sweeps of a recurrence, with their trajectories on disk."""

import copy
from collections.abc import Callable, Sequence
from types import MappingProxyType
from typing import Protocol, Self

import numpy as np

from hpcocp.errors import Breakdown
from hpcocp.expr.arrays import Array
from hpcocp.physics.term import Inputs
from hpcocp.stepping.loop import TimeLoop
from hpcocp.stepping.recurrence import Recurrence
from hpcocp.stepping.stepper import Stepper
from hpcocp.store.trajectory import Recording, Scratch

Pair = tuple[Array, Array]  # belongs to the levels m and m + 1
Visitor = Callable[[int, Array, Array], None]

UNBOUNDED = 1e150  # the square of a larger state would overflow


class StepSum(Protocol):
    """A sum over the steps, of terms that each see two levels. Values are this rank's part."""

    name: str
    _u: Inputs = MappingProxyType({})  # the controls, which `bind` sets

    def bind(self, u: Inputs) -> Self:
        """Gives the same sum, for these controls."""
        bound = copy.copy(self)
        bound._u = u
        return bound

    def value(self, m: int, levels: Pair) -> float: ...

    def derivative(self, m: int, levels: Pair, bars: Pair, gradient: Inputs) -> float:
        """Adds the derivatives by the levels to `bars` and those by the controls to `gradient`. Returns the value."""

    def curvature(self, m: int, levels: Pair, tangents: Pair, du: Inputs, bars: Pair, product: Inputs) -> None:
        """Adds Gauss-Newton's second derivative along a tangent, as `derivative` adds the first."""


class Sweeps:
    """Runs the sweeps. The disk holds one state, tangent and adjoint, so each replaces the last of its kind."""

    def __init__(self, stepper: Stepper, scratch: Scratch) -> None:
        self.stepper = stepper
        self.scratch = scratch
        self.is_sparing = False  # if so, no factorisation outlasts a sweep, as many models must share the memory
        self._team = stepper.space.team
        self._size = stepper.layout.size
        self._loop = TimeLoop(self._team, self._size)
        self._times = stepper.scheme.level_times[: stepper.steps + 1]
        self._states = scratch.trajectory(self._size)
        self._has_states = False  # whether the last forward sweep came to its end
        self._last_inputs: Inputs | None = None  # its controls, if the next sweep may keep some of its steps,
        self._last_tolerance = 0.0  # and the tolerance of its solves
        self._tangents = scratch.trajectory(self._size)
        self._adjoints = scratch.trajectory(stepper.space.size)

    def run(self, activity: str, x: Array, advance: Callable[[int, Array], Array], backward: bool = False) -> Array:
        """Runs any pass over all steps."""
        return self._run(activity, x, range(self.stepper.steps)[:: -1 if backward else 1], advance)

    def _run(self, activity: str, x: Array, steps: range, advance: Callable[[int, Array], Array]) -> Array:
        last = self._loop.run(activity, x, steps, self._times, advance)
        if self.is_sparing:
            self.stepper.solvers.shed()
            if self.stepper.implicit:
                self.stepper.stage_solver.factors.shed()
        return last

    def march(self, recurrence: Recurrence, x: Array, first: int, visit: Visitor, stop: int | None = None) -> None:
        """Steps on from level `first` to the last, or to level `stop`, and keeps nothing."""

        def advance(m: int, x: Array) -> Array:
            x_next = recurrence.step(m, x)
            visit(m, x, x_next)
            return x_next

        last = self._run("state", x, range(first, stop or self.stepper.steps), advance)
        if self._team.any(not np.abs(last).max(initial=0) < UNBOUNDED):
            raise Breakdown(
                "the state grew without bound. Look at the signs of reaction and source, or shorten the steps."
            )

    def _unchanged_steps(self, u: Inputs, most_values: int = 1_000_000) -> int:
        """Counts the first steps of a linear model that are on disk for the same controls, and remembers these.

        If only the end counts, the controls rest on their bounds until shortly before it.
        """
        stepper = self.stepper
        if not (stepper.linear and stepper.plain) or stepper.first_arrival:
            return 0
        last, count = self._last_inputs, 0
        if last is not None and self._has_states and self._last_tolerance == stepper.solvers.tolerance:
            loads = {action.name for action in stepper.loaders}  # only their row m acts in step m alone
            count = stepper.steps - 1
            for name, values in u.items():
                if len(changed := np.flatnonzero((values != last[name]).any(axis=1))):
                    count = min(count, changed[0] if name in loads else 0)
        are_few = sum(values.size for values in u.values()) <= most_values
        self._last_inputs = {name: values.copy() for name, values in u.items()} if are_few else None
        self._last_tolerance = stepper.solvers.tolerance
        return int(self._team.min(count))

    def forward(
        self,
        recurrence: Recurrence,
        functionals: Sequence[StepSum] = (),
        watchers: Sequence[Callable[[int, Pair], None]] = (),
    ) -> tuple[Recording, Array]:
        """Gives the state's levels, and the functionals' values."""
        stepper = self.stepper
        if stepper.stage_values and stepper.kept_stages is None:
            stepper.kept_stages = self.scratch.table(stepper.steps, stepper.stage_values * stepper.space.size)
        first = self._unchanged_steps(recurrence.u)
        states = self._states.record()
        values = np.zeros(len(functionals))
        earlier = self.stepper.earlier
        recalls, self._has_states = self._has_states and self.stepper.implicit, False

        def write(level: int, x: Array) -> None:
            """A nonlinear step takes its first guess from the levels that this sweep replaces."""
            if recalls and level < self.stepper.steps:
                earlier.pop(level - 1, None)
                earlier.update({m: states.read(m) for m in (level, level + 1) if m not in earlier})
            states.write(level, x)

        def visit(m: int, x: Array, x_next: Array) -> None:
            if m >= first:
                write(m + 1, x_next)
            for watch in watchers:
                watch(m, (x, x_next))
            if functionals:
                values[:] += [functional.value(m, (x, x_next)) for functional in functionals]

        start = recurrence.start()
        try:
            write(0, start)
            for m in range(first):
                visit(m, *states.pair(m))
            self.march(recurrence, states.read(first) if first else start, first, visit)
        finally:
            earlier.clear()
        self._has_states = True
        return states, self._team.sum(values)

    def backward(
        self, recurrence: Recurrence, states: Recording, functionals: Sequence[StepSum], gradient: Inputs
    ) -> tuple[Recording, Array]:
        """Adds the functionals' derivative to `gradient`. Gives the adjoint of each step, and their values."""
        adjoints = self._adjoints.record()
        values = np.zeros(len(functionals))

        def add_sources(m: int, levels: Pair, bars: Pair) -> None:
            values[:] += [functional.derivative(m, levels, bars, gradient) for functional in functionals]

        self._reverse("adjoint", recurrence, states.pair, add_sources, gradient, adjoints.write)
        return adjoints, self._team.sum(values)

    def hessian(
        self,
        recurrence: Recurrence,
        states: Recording | None,
        functionals: Sequence[StepSum],
        du: Inputs,
        product: Inputs,
    ) -> None:
        """Adds the Gauss-Newton Hessian times `du` to `product`. A quadratic's is exact, and needs no `states`."""
        anywhere = np.zeros(self._size)
        pair: Callable[[int], Pair] = states.pair if states else lambda m: (anywhere, anywhere)
        tangents = self._tangents.record()

        def advance(m: int, dx: Array) -> Array:
            dx_next = recurrence.tangent(m, *pair(m))(dx, du)
            tangents.write(m + 1, dx_next)
            return dx_next

        def add_sources(m: int, levels: Pair, bars: Pair) -> None:
            changes = tangents.pair(m)
            for functional in functionals:
                functional.curvature(m, levels, changes, du, bars, product)

        start = recurrence.tangent_start(du)
        tangents.write(0, start)
        self.run("tangent", start, advance)
        self._reverse("Hessian", recurrence, pair, add_sources, product, lambda m, p: None)

    def _reverse(
        self,
        activity: str,
        recurrence: Recurrence,
        pair: Callable[[int], Pair],
        add_sources: Callable[[int, Pair, Pair], None],
        gradient: Inputs,
        keep: Callable[[int, Array], None],
    ) -> None:
        """Runs bar[m] = (d step / d x[m])' bar[m+1] + the functionals' derivative by x[m], backwards."""

        def retreat(m: int, bar_next: Array) -> Array:
            levels = pair(m)
            source = np.zeros(self._size)
            add_sources(m, levels, (source, bar_next))
            bar, p = recurrence.adjoint(m, *levels, bar_next, gradient)
            keep(m, p)
            bar += source
            return bar

        recurrence.adjoint_start(self.run(activity, np.zeros(self._size), retreat, backward=True), gradient)
