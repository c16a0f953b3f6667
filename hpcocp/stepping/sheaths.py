"""The sheaths of a model's heaters, as functions of a level."""

from collections.abc import Sequence

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.heaters.sheath import Sheath
from hpcocp.physics.model import Model
from hpcocp.physics.term import Point
from hpcocp.stepping.wrappers.pid import STATES

_SUNK = 0.2  # of power / (length * conductivity), on the axis


def sheath_of(model: Model, heater: Heater, fit: bool = True) -> Sheath:
    """Without the `fit` it is the wall of the bore. A level holds the power of a heater that a controller drives."""
    driven = [controller.drives for controller in model.setting.tables.controller]
    name = heater.control.name
    return Sheath(
        model.setting, heater, fit, len(STATES) * (driven.index(name) - len(driven)) if name in driven else None
    )


def without_bores(walls: Sequence[Sheath], at: Point, size: int) -> Array:
    """Gives T, but lowers it smoothly in and around the bores, so that their walls stand for the greatest T there.

    The elements ring there, and a node peaks as a wall passes it. A limit on such nodes would trap a heater.
    """
    state = at.x[:size].copy()
    for wall in walls:
        place = wall.place(at)
        state[place.around] -= _SUNK * wall.heater.resistance * wall.power(at) * place.depths
    return state


class WithBores:
    """This Map is T, but each slab of the `walls` raises a node to its own temperature.

    The `hosts` are those nodes, in PETSc's numbers, and -1 for a slab that is left out. No two slabs share one.
    For a bound that is `one_sided`, from above, T is taken `without_bores`.
    """

    def __init__(self, walls: Sequence[Sheath], hosts: Array, one_sided: bool) -> None:
        self._space = space = walls[0].heater.space
        self.walls = walls
        self._sunk = walls if one_sided else []
        self._slabs = np.flatnonzero((hosts >= space.start) & (hosts < space.start + space.size))
        self._nodes = hosts[self._slabs] - space.start
        self._ends = np.cumsum([wall.count for wall in walls])

    def raised(self, at: Point) -> tuple[Array, Array, Array]:
        """Gives this rank's nodes that their slabs are hotter than, those slabs, and their temperatures."""
        walls = np.concatenate([wall.value(at) for wall in self.walls])[self._slabs]
        is_hotter = walls > without_bores(self._sunk, at, self._space.size)[self._nodes]
        return self._nodes[is_hotter], self._slabs[is_hotter], walls[is_hotter]

    def value(self, at: Point) -> Array:
        nodes, _, walls = self.raised(at)
        state = without_bores(self._sunk, at, self._space.size)
        state[nodes] = walls
        return state

    def jvp(self, at: Point, change: Point) -> Array:
        nodes, slabs, _ = self.raised(at)
        changes = change.x[: self._space.size].copy()
        change = change._replace(step=at.step, t=at.t)
        for wall in self._sunk:
            place = wall.place(at)
            moved = sum(slope * change.numbers([name])[name] for name, slope in place.depth_slopes().items())
            sunk = wall.power(change) * place.depths + wall.power(at) * moved
            changes[place.around] -= _SUNK * wall.heater.resistance * sunk
        changes[nodes] = np.concatenate([wall.jvp(at, change) for wall in self.walls])[slabs]
        return changes

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        nodes, slabs, _ = self.raised(at)
        of_state = seed.copy()
        of_state[nodes] = 0
        total.x[: self._space.size] += of_state
        for wall in self._sunk:
            place = wall.place(at)
            weights = -_SUNK * wall.heater.resistance * wall.has_acted(at) * of_state[place.around]
            slopes = {name: wall.power(at) * weights @ slope for name, slope in place.depth_slopes().items()}
            wall.add_to_controls(total, at.step, slopes | {wall.heater.control.name: weights @ place.depths})
        seeds = self._space.team.sum(np.bincount(slabs, seed[nodes], self._ends[-1]).astype(float))
        for wall, of_wall in zip(self.walls, np.split(seeds, self._ends[:-1]), strict=True):
            if of_wall.any():
                wall.vjp(at, of_wall, total)
