"""A measurement's half chi^2: J = 1/2 sum over its rows i of (y_i + offset - reading_i)^2 / sigma^2.

y_i is the value at the sensor's place, which is linear between two time nodes, or what a sensor with a lag makes of it.
The target of the sum is the reading less the offset.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.fem.distance import PointDistance
from hpcocp.goals.tracking import Sample, Tracking
from hpcocp.physics.term import Inputs
from hpcocp.stepping.sweeps import Pair
from hpcocp.stepping.wrappers.sensors import E1, V1, Response, Sensor


class ChiSquared(Tracking):
    """The misfit of a sensor that follows its place at once."""

    distance: PointDistance

    @property
    def inputs(self) -> Inputs:
        return self._u

    def rows_of(self, m: int) -> slice:
        return slice(self._starts[m], self._starts[m + 1])

    def values(self, m: int, levels: Pair) -> Array:
        """Gives y for the rows of a step that has some."""
        return np.asarray(self._blends[m][1].shares @ self.distance.at_points(self._seen(m, levels))[:, 0])


class LaggingChiSquared(ChiSquared):
    """The misfit of a `sensor` whose deficit the levels hold. It `follows` one before it is used."""

    _response: Response

    def follows(self, sensor: Sensor, u: Inputs) -> Self:
        self.sensor = sensor
        self.quadratic = self.quadratic and not sensor.lag.symbols
        return self.bind(u)

    def bind(self, u: Inputs) -> Self:
        bound = super().bind(u)
        bound._response = response = self.sensor.response(self._steps, self._new, u)
        # In the step of its arrival a sensor is read at the end alone, where the level has its deficit.
        at_arrival = self._steps < self.sensor.first_level
        response.shares[at_arrival] = np.isin(np.arange(4), [V1, E1])
        response.by_lag[at_arrival] = 0
        return bound

    def _linearised(self, m: int, levels: Pair) -> tuple[Array, Array]:
        """Gives a step's residuals over sigma, and their derivatives by what `Sensor.changes` gives."""
        rows, distance = self.rows_of(m), self.distance
        seen = self.sensor.seen(m, levels, self._u)
        jacobian = self._response.jacobian(rows, seen)
        for column, name in enumerate(self.sensor.parameters, len(seen)):
            if name in distance.moves:
                jacobian[:, column] -= distance.moves[name][rows, 0]
        scales = np.sqrt(distance.weights[rows])
        return scales[:, 0] * (self._response.shares[rows] @ seen - distance.targets[rows, 0]), scales * jacobian

    def _own(self, total: Array | float) -> float:
        return float(total) * (self.distance.space.team.rank == 0)

    def values(self, m: int, levels: Pair) -> Array:
        return np.asarray(self._response.shares[self.rows_of(m)] @ self.sensor.seen(m, levels, self._u))

    def _gaps(self, m: int, levels: Pair) -> Array:
        return np.asarray(self.values(m, levels) - self.distance.targets[self.rows_of(m), 0])

    def value(self, m: int, levels: Pair) -> float:
        if m not in self._blends:
            return 0.0
        return self._own(self.distance.weights[self.rows_of(m), 0] @ self._gaps(m, levels) ** 2 / 2)

    def bias(self, level: Callable[[int], Array]) -> float:
        weights = self.distance.weights[:, 0]
        parts = (weights[self.rows_of(m)] @ self._gaps(m, (level(m), level(m + 1))) for m in self._blends)
        return self._own(sum(map(float, parts)))

    def derivative(self, m: int, levels: Pair, bars: Pair, gradient: Inputs) -> float:
        if m not in self._blends:
            return 0.0
        residuals, jacobian = self._linearised(m, levels)
        self.sensor.pull_back(m, levels, self._u, residuals @ jacobian, bars, gradient)
        return self._own(residuals @ residuals / 2)

    def normal(self, m: int, levels: Pair) -> Array:
        """Gives Gauss-Newton's Hessian of a step, by what `Sensor.changes` gives."""
        jacobian = self._linearised(m, levels)[1]
        return np.asarray(jacobian.T @ jacobian)

    def curvature(self, m: int, levels: Pair, tangents: Pair, du: Inputs, bars: Pair, product: Inputs) -> None:
        if m in self._blends:
            changes = self.sensor.changes(m, levels, self._u, (tangents[0][None], tangents[1][None]), [du])
            self.sensor.pull_back(m, levels, self._u, self.normal(m, levels) @ changes[:, 0], bars, product)

    def gram(self, m: int, levels: Pair, tangents: Pair, units: Sequence[Inputs]) -> Array:
        if m not in self._blends:
            return np.zeros((len(units), len(units)))
        changes = self.sensor.changes(m, levels, self._u, tangents, units)
        return np.asarray(changes.T @ self.normal(m, levels) @ changes * self._own(1))

    def samples(self, m: int) -> Iterator[Sample]:
        """Its second derivative is no mix of two states, so a projection takes the `normal` instead."""
        return iter(())

    @property
    def separates(self) -> bool:
        return False

    @property
    def projects(self) -> bool:
        return self.of_state
