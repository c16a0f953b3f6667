"""Integral objectives: J = the sum over a window's times of weight * masses . v, for an observed field v."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.goals.places import GoalTimes
from hpcocp.physics.term import Inputs, Point
from hpcocp.stepping.observables import Composed
from hpcocp.stepping.stepper import Stepper
from hpcocp.stepping.sweeps import Pair, StepSum


class Integral(StepSum):
    """An integral objective. `masses` are the basis functions' integrals, or the probes' shares, in each phase."""

    def __init__(
        self, name: str, stepper: Stepper, observable: Composed, masses: Sequence[Array], window: GoalTimes
    ) -> None:
        self.name = name
        self.observable = observable
        self._masses = masses
        levels = np.arange(stepper.steps + 1)
        self._phases = np.searchsorted(stepper.first_levels, levels, side="right") - 1
        self._times = stepper.scheme.ends_of_steps
        self._weights = np.zeros((stepper.steps, 2))  # of each step's two levels
        np.add.at(self._weights, window.steps, window.mix * window.weights[:, None])
        self.last_step = int(window.steps.max(initial=0))

    def _seen(self, m: int, levels: Pair) -> Iterator[tuple[int, Array, Point]]:
        for end, weight in enumerate(self._weights[m]):
            if weight:
                masses = weight * self._masses[self._phases[m + end]]
                yield end, masses, Point(levels[end], self._u, m, self._times[m, end])

    def value(self, m: int, levels: Pair) -> float:
        return float(sum(masses @ self.observable.value(at) for _, masses, at in self._seen(m, levels)))

    def blur(self, m: int, levels: Pair, share: float) -> float:
        """Gives by how much its `value` may change, if the fields are off by this share."""
        return float(sum(np.abs(masses) @ self.observable.blur(at, share) for _, masses, at in self._seen(m, levels)))

    def derivative(self, m: int, levels: Pair, bars: Pair, gradient: Inputs) -> float:
        for end, masses, at in self._seen(m, levels):
            self.observable.vjp(at, masses, at._replace(x=bars[end], u=gradient))
        return self.value(m, levels)

    def curvatures(self, m: int, levels: Pair) -> Iterator[tuple[int, Array]]:
        """Yields each level's second derivative by the state at each node, as far as it is convex."""
        for end, masses, at in self._seen(m, levels) if self.observable.bends else ():
            yield end, np.maximum(masses * self.observable.by_state_twice(at), 0)

    def curvature(self, m: int, levels: Pair, tangents: Pair, du: Inputs, bars: Pair, product: Inputs) -> None:
        for end, diagonal in self.curvatures(m, levels):
            bars[end][: len(diagonal)] += diagonal * tangents[end][: len(diagonal)]
