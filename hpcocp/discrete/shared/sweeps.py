"""Sweeps on the shared basis. The goals see whole levels V' a, so every kind of them works as it does on the mesh."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise

import numpy as np

from hpcocp.discrete.shared.basis import products
from hpcocp.discrete.shared.steps import LinearScenario, Projected, Steps, last_use
from hpcocp.errors import Breakdown
from hpcocp.expr.arrays import Array
from hpcocp.goals.multipliers import Multipliers
from hpcocp.physics.term import Inputs
from hpcocp.stepping.recurrence import Recurrence
from hpcocp.stepping.sweeps import UNBOUNDED, Pair, StepSum, Sweeps
from hpcocp.store.trajectory import Recording

_VALUES_AT_ONCE = 4_000_000  # 32 MB of levels, for each of which the basis is read once


class Lifted(Recording):
    """Levels that are kept as their coefficients, so no later sweep replaces them.

    Their `doubt` estimates their error, as a share of the state's change.
    """

    on_disk = True

    def __init__(self, coefficients: Array, levels: Callable[[Array], Iterator[Array]], doubt: float) -> None:
        self.coefficients = coefficients
        self.doubt = doubt
        self._levels = levels
        self._following: Iterator[Array] = iter(())
        self._latest: dict[int, Array] = {}  # the last two that were read

    def read(self, index: int) -> Array:
        """It is quick for one level after the other."""
        if index not in self._latest:
            if index - 1 != max(self._latest, default=None):
                self._following = self._levels(self.coefficients[index:])
            self._latest = {m: level for m, level in self._latest.items() if m == index - 1}
            self._latest[index] = next(self._following)
            if index + 1 == len(self.coefficients):
                self._following = iter(())
        return self._latest[index]


class ProjectedSweeps(Sweeps):
    """Its levels are right at the nodes that are `seen`, and 0 elsewhere. It keeps no adjoint."""

    def __init__(self, full: Sweeps, scenario: LinearScenario, steps: Steps, seen: Array | slice) -> None:
        super().__init__(full.stepper, full.scratch)
        self.scenario = scenario
        self.projected = Projected(steps)
        self._basis = steps.basis
        self._seen = seen
        self._rows = max(_VALUES_AT_ONCE // max(self._basis.on(seen).shape[1], 1), 8)

    def _levels(self, coefficients: Array) -> Iterator[Array]:
        for first in range(0, len(coefficients), self._rows):
            block = coefficients[first : first + self._rows] @ self._basis.on(self._seen)
            yield from block if isinstance(self._seen, slice) else map(self._padded, block)

    def _padded(self, values: Array) -> Array:
        level = np.zeros(self._size)
        level[self._seen] = values
        return level

    def _coefficients(self, inputs: Array) -> Array:
        self._team.sweeps += 1
        self._team.listener.step("state", len(inputs), len(inputs))
        self._team.stop_if_asked()
        coefficients = self.projected.run(inputs[:, None])[:, 0, : self.projected.size]
        if not np.abs(coefficients).max(initial=0) < UNBOUNDED:
            raise Breakdown("the state grew without bound. Look at the signs of reaction and source.")
        return coefficients

    def forward(
        self,
        recurrence: Recurrence,
        functionals: Sequence[StepSum] = (),
        watchers: Sequence[Callable[[int, Pair], None]] = (),
    ) -> tuple[Recording, Array]:
        coefficients = self._coefficients(self.scenario.inputs(recurrence.u))
        doubt = last_use(coefficients[:, None], self._basis.latest)
        values = np.zeros(len(functionals))
        for m, levels in enumerate(pairwise(self._levels(coefficients))) if functionals or watchers else ():
            for watch in watchers:
                watch(m, levels)
            values += [functional.value(m, levels) for functional in functionals]
        return Lifted(coefficients, self._levels, doubt), self._team.sum(values)

    def _backwards(self, states: Recording | None, functionals: Sequence[StepSum]) -> Iterator[Array]:
        """Yields the levels from the last, unless the derivatives are the same at any."""
        if states and not all(isinstance(f, Multipliers) and f.constraint.is_on_state for f in functionals):
            assert isinstance(states, Lifted)
            return self._levels(states.coefficients[::-1].copy())
        return iter([np.zeros(self._size)] * (self.stepper.steps + 1))

    def _pull_back(self, add_sources: Callable[[int, Pair], None], gradient: Inputs) -> None:
        """Projects the derivatives by the levels that `add_sources` gives, and takes them back to the controls."""
        vectors = self._basis.on(self._seen)

        def bars() -> Iterator[Array]:
            bar = np.zeros(self._size)
            for m in reversed(range(self.stepper.steps)):
                earlier = np.zeros(self._size)
                add_sources(m, (earlier, bar))
                yield bar[self._seen]
                bar = earlier
            yield bar[self._seen]

        by_level, projected = bars(), []
        while len(rows := np.array(list(islice(by_level, self._rows)))):
            projected.append(products(rows, vectors))
        by_input = self.projected.run_transposed(self._team.sum(np.vstack(projected)[::-1]))
        steps = np.arange(len(by_input))
        for name, slopes in zip(self.scenario.names, by_input.T, strict=False):
            if self._team.rank == 0:  # the ranks' parts are summed later
                np.add.at(gradient[name][:, 0], np.minimum(steps, len(gradient[name]) - 1), slopes)
        self._team.sweeps += 1

    def backward(
        self, recurrence: Recurrence, states: Recording, functionals: Sequence[StepSum], gradient: Inputs
    ) -> tuple[Recording, Array]:
        values = np.zeros(len(functionals))
        levels = pairwise(self._backwards(states, functionals))

        def add_sources(m: int, bars: Pair) -> None:
            new, old = next(levels)
            values[:] += [functional.derivative(m, (old, new), bars, gradient) for functional in functionals]

        self._pull_back(add_sources, gradient)
        never_written = self._adjoints.record()
        return never_written, self._team.sum(values)

    def hessian(
        self,
        recurrence: Recurrence,
        states: Recording | None,
        functionals: Sequence[StepSum],
        du: Inputs,
        product: Inputs,
    ) -> None:
        changes = self._coefficients(np.pad(self.scenario.by_step(du), ((0, 0), (0, 1))))
        levels = pairwise(self._backwards(states, functionals))
        tangents = pairwise(self._levels(changes[::-1].copy()))

        def add_sources(m: int, bars: Pair) -> None:
            (new, old), (d_new, d_old) = next(levels), next(tangents)
            for functional in functionals:
                functional.curvature(m, (old, new), (d_old, d_new), du, bars, product)

        self._pull_back(add_sources, product)
