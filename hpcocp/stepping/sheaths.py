"""The sheaths of a model's heaters, as functions of a level."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.heaters.presence import Presence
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


def without_bores(walls: Sequence[Sheath], at: Point, size: int, weights: Sequence[float] | None = None) -> Array:
    """Gives T, but lowers it smoothly in and around the bores, so that their walls stand for the greatest T there.

    The elements ring there, and a node peaks as a wall passes it. A limit on such nodes would trap a heater.
    """
    state = at.x[:size].copy()
    for wall, weight in zip(walls, weights or [1] * len(walls), strict=True):
        place, resistance = wall.place(at), wall.heater.resistance(at.numbers(wall.heater.axis.names))[0]
        state[place.around] -= _SUNK * weight * resistance * wall.power(at) * place.depths
    return state


class Raised(NamedTuple):
    """This rank's `nodes` that their `slabs` are hotter than, by the `rises`. They take the `weights` of those."""

    nodes: Array
    slabs: Array
    rises: Array
    weights: Array
    by_weights: dict[str, Array]  # the nodes' slopes by the parameters, through the weights alone


class WithBores:
    """This Map is T, but each slab of the `walls` raises a node to its own temperature, as far as it is present.

    The `hosts` are those nodes, in PETSc's numbers, and -1 for a slab that is left out.
    For a bound that is `one_sided`, from above, T is taken `without_bores`.
    """

    def __init__(self, walls: Sequence[Sheath], presences: Sequence[Presence], hosts: Array, one_sided: bool) -> None:
        self._space = space = walls[0].heater.space
        self.walls = walls
        self._presences = presences
        self._one_sided = one_sided
        self._slabs = np.flatnonzero((hosts >= space.start) & (hosts < space.start + space.size))
        self._nodes = hosts[self._slabs] - space.start
        self._ends = np.cumsum([wall.count for wall in walls])
        self._names = sorted({name for wall in walls for name in wall.heater.axis.names})

    def _present(self, at: Point) -> list[tuple[Array, dict[str, Array]]]:
        numbers = at.numbers(self._names)
        return [presence.at(numbers) for presence in self._presences]

    def _sunk(self, at: Point) -> Array:
        weights = [weights[-1] * self._one_sided for weights, _ in self._present(at)]
        return without_bores(self.walls, at, self._space.size, weights)

    def _sinking(self, at: Point) -> Iterator[tuple[Sheath, Array, Array, dict[str, Array]]]:
        """Gives for each wall the nodes around it, how far a watt lowers them, and the slopes of that."""
        for wall, (weights, slopes) in zip(self.walls, self._present(at), strict=True):
            if self._one_sided and (weight := weights[-1]):
                place = wall.place(at)
                resistance, growths = wall.heater.resistance(at.numbers(self._names))
                moved = {}
                for name, deeper in place.depth_slopes().items():
                    growth = weight * growths[name] + resistance * slopes.get(name, [0])[-1]
                    moved[name] = _SUNK * (weight * resistance * deeper + growth * place.depths)
                yield wall, place.around, _SUNK * weight * resistance * place.depths, moved

    def raised(self, at: Point) -> Raised:
        present = self._present(at)
        weights = np.concatenate([weights[:-1] for weights, _ in present])[self._slabs]
        rises = np.concatenate([wall.value(at) for wall in self.walls])[self._slabs] - self._sunk(at)[self._nodes]
        order = np.argsort(-weights * rises)
        chosen = order[np.unique(self._nodes[order], return_index=True)[1]]  # of slabs that share a node, the hottest
        chosen = chosen[(weights * rises)[chosen] > 0]
        slabs, rises = self._slabs[chosen], rises[chosen]
        by_weights = {
            name: rises * np.concatenate([slopes.get(name, 0 * own)[:-1] for own, slopes in present])[slabs]
            for name in self._names
        }
        return Raised(self._nodes[chosen], slabs, rises, weights[chosen], by_weights)

    def value(self, at: Point) -> Array:
        raised, state = self.raised(at), self._sunk(at)
        state[raised.nodes] += raised.weights * raised.rises
        return state

    def jvp(self, at: Point, change: Point) -> Array:
        nodes, slabs, _, weights, by_weights = self.raised(at)
        changes = change.x[: self._space.size].copy()
        change = change._replace(step=at.step, t=at.t)
        moves = change.numbers(self._names)
        for wall, around, depths, slopes in self._sinking(at):
            moved = sum(slope * moves[name] for name, slope in slopes.items())
            changes[around] -= wall.power(change) * depths + wall.power(at) * moved
        of_slabs = np.concatenate([wall.jvp(at, change) for wall in self.walls])[slabs]
        changes[nodes] += weights * (of_slabs - changes[nodes])
        changes[nodes] += sum(slope * moves[name] for name, slope in by_weights.items())
        return changes

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        nodes, slabs, _, weights, by_weights = self.raised(at)
        of_state = seed.copy()
        of_state[nodes] *= 1 - weights
        total.x[: self._space.size] += of_state
        self.walls[0].add_to_controls(total, at.step, {name: seed[nodes] @ by for name, by in by_weights.items()})
        for wall, around, depths, slopes in self._sinking(at):
            lowered = -of_state[around] * wall.has_acted(at)
            moved = {name: wall.power(at) * lowered @ slope for name, slope in slopes.items()}
            wall.add_to_controls(total, at.step, moved | {wall.heater.control.name: lowered @ depths})
        seeds = self._space.team.sum(np.bincount(slabs, weights * seed[nodes], self._ends[-1]).astype(float))
        for wall, of_wall in zip(self.walls, np.split(seeds, self._ends[:-1]), strict=True):
            if of_wall.any():
                wall.vjp(at, of_wall, total)
