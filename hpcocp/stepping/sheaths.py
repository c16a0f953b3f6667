"""The sheaths of a model's heaters, as functions of a level."""

from collections.abc import Sequence

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.heaters.sheath import Sheath
from hpcocp.physics.model import Model
from hpcocp.physics.term import Point
from hpcocp.stepping.wrappers.pid import STATES


def sheath_of(model: Model, heater: Heater, fit: bool = True) -> Sheath:
    """Without the `fit` it is the wall of the bore. A level holds the power of a heater that a controller drives."""
    driven = [controller.drives for controller in model.setting.tables.controller]
    name = heater.control.name
    return Sheath(
        model.setting, heater, fit, len(STATES) * (driven.index(name) - len(driven)) if name in driven else None
    )


class WithBores:
    """This Map is T, but each slab of the `walls` raises a node to its own temperature.

    The `hosts` are those nodes, in PETSc's numbers, and -1 for a slab that is left out. No two slabs share one.
    """

    def __init__(self, walls: Sequence[Sheath], hosts: Array) -> None:
        self._space = space = walls[0].heater.space
        self.walls = walls
        self._slabs = np.flatnonzero((hosts >= space.start) & (hosts < space.start + space.size))
        self._nodes = hosts[self._slabs] - space.start
        self._ends = np.cumsum([wall.count for wall in walls])

    def raised(self, at: Point) -> tuple[Array, Array, Array]:
        """Gives this rank's nodes that their slabs are hotter than, those slabs, and their temperatures."""
        walls = np.concatenate([wall.value(at) for wall in self.walls])[self._slabs]
        is_hotter = walls > at.x[self._nodes]
        return self._nodes[is_hotter], self._slabs[is_hotter], walls[is_hotter]

    def value(self, at: Point) -> Array:
        nodes, _, walls = self.raised(at)
        state = at.x[: self._space.size].copy()
        state[nodes] = walls
        return state

    def jvp(self, at: Point, change: Point) -> Array:
        nodes, slabs, _ = self.raised(at)
        changes = change.x[: self._space.size].copy()
        changes[nodes] = np.concatenate([wall.jvp(at, change) for wall in self.walls])[slabs]
        return changes

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        nodes, slabs, _ = self.raised(at)
        total.x[: self._space.size] += seed
        total.x[nodes] -= seed[nodes]
        seeds = self._space.team.sum(np.bincount(slabs, seed[nodes], self._ends[-1]).astype(float))
        for wall, of_wall in zip(self.walls, np.split(seeds, self._ends[:-1]), strict=True):
            if of_wall.any():
                wall.vjp(at, of_wall, total)
