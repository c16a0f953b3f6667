"""Lends gauges the nodes of the mesh, so that goals and formulas take them as they take fields."""

import numpy as np
from scipy import sparse

from hpcocp.expr.arrays import Array
from hpcocp.fem.space import Space
from hpcocp.physics.gauges import Gauge
from hpcocp.physics.model import Model
from hpcocp.physics.pipes.gauges import pipe_gauges
from hpcocp.physics.term import Point
from hpcocp.stepping.sheaths import sheath_of


def gauges_of(model: Model) -> dict[str, Gauge]:
    """Gives the gauges of all equipment, by the names that `case/schema/gauges.py` admits."""
    gauges: dict[str, Gauge] = {f"{each.control.name}.sheath": sheath_of(model, each) for each in model.heaters}
    if model.pipes:
        gauges |= pipe_gauges(model.setting, model.pipes.data)
    return gauges


def first_nodes(space: Space, count: int) -> sparse.csr_array:
    """Gives this rank's columns of the rows that pick the first `count` nodes of all."""
    own = np.arange(np.clip(count - space.start, 0, space.size))
    return sparse.csr_array((np.ones(len(own)), (space.start + own, own)), (count, space.size))


class Greatest:
    """This Map gives all nodes the greatest of a gauge's places."""

    def __init__(self, space: Space, gauge: Gauge) -> None:
        self._space = space
        self.gauge = gauge

    def _place(self, at: Point) -> int:
        return int(self.gauge.value(at).argmax()) if self.gauge.count > 1 else 0

    def value(self, at: Point) -> Array:
        return np.full(self._space.size, self.gauge.value(at).max())

    def jvp(self, at: Point, change: Point) -> Array:
        return np.full(self._space.size, self.gauge.jvp(at, change)[self._place(at)])

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        is_greatest = np.arange(self.gauge.count) == self._place(at)
        self.gauge.vjp(at, is_greatest * self._space.team.sum(seed.sum()), total)


class EachPlace:
    """This Map gives the `first_nodes` one of a gauge's places each. A maximum on those has no kink."""

    def __init__(self, space: Space, gauge: Gauge) -> None:
        self._team = space.team
        self.gauge = gauge
        self._rows = first_nodes(space, gauge.count)

    def value(self, at: Point) -> Array:
        return np.asarray(self.gauge.value(at) @ self._rows)

    def jvp(self, at: Point, change: Point) -> Array:
        return np.asarray(self.gauge.jvp(at, change) @ self._rows)

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        self.gauge.vjp(at, self._team.sum(self._rows @ seed), total)
