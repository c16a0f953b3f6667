"""The temperature of a heater's sheath, on each of its slabs:

    sheath = r + u * (index / k + 1 / (pi * diameter * length * transfer))

r is the mean of T on the slab's strands. The conductivity k is taken halfway between r and the wall.
"""

from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula, Variables, symbols_of
from hpcocp.expr.pointwise import T
from hpcocp.physics.heaters.axis import STEP, from_path, summed
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.heaters.wall import Cells
from hpcocp.physics.heaters.well_index import WellIndex, reach_of
from hpcocp.physics.materials import Tensor
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Point, row

_SURROUNDINGS = 3  # radii


def _mean_conductivity(k: Tensor) -> Formula:
    """Gives the geometric mean of a tensor's eigenvalues."""
    if isinstance(k, Formula):
        return k
    if len(k) == 2:
        return (k[0][0] * k[1][1] - k[0][1] * k[1][0]) ** 0.5
    minors = (k[0][i] * (k[1][i - 2] * k[2][i - 1] - k[1][i - 1] * k[2][i - 2]) for i in range(3))
    return sum(minors, ZERO) ** (1 / 3)


def _are_exposed(heater: Heater, nodes: Array, places: Array) -> Array:
    """Tells which nodes lie on a face that does not cut the heater. Such a face may be hotter than the wall's mean."""
    clearance, is_exposed = heater.clearance, heater.solid.is_on_surface[nodes]
    heights = heater.surface.heights(places[is_exposed, None], np.concatenate([*clearance.entries, *clearance.mirrors]))
    is_exposed[is_exposed] = (np.abs(heights) > heater.axis.radius / 10).all(axis=1)
    return np.asarray(is_exposed)


class _Place:
    """What the sheath takes from the mesh at one position: the columns of `WellIndex.table` that are not 0."""

    def __init__(self, heater: Heater, numbers: Variables) -> None:
        space, axis = heater.space, heater.axis
        points = axis.points(numbers)
        cells = heater.solid.near(points, axis.radius, reach_of(space.degree))
        self.table: Array = np.zeros((heater.wall.count, 2))  # of a trial outside the body
        self.slopes: Callable[[], Array] = lambda: np.zeros((len(axis.names), *self.table.shape))
        nodes = kept = np.zeros(0, int)
        if len(heater.wall.pieces(points, cells).cells):
            index = WellIndex(heater, cells)
            table = index.table(points)
            is_used = table.any(axis=0)
            is_used[-2:] = True
            is_used[: len(index.nodes)] &= (index.nodes >= space.start) & (index.nodes < space.start + space.size)
            nodes, kept = index.nodes[is_used[: len(index.nodes)]], np.flatnonzero(is_used[len(index.nodes) : -2])
            self.table = table[:, is_used]
            self.slopes = cache(lambda: axis.slopes(lambda moved: index.table(moved)[:, is_used], numbers, axis.names))
        self.nodes = nodes - space.start
        places, reach = space.points[: space.size, space.mesh.part.axes], _SURROUNDINGS * axis.radius
        around = np.flatnonzero(from_path(places, points) < reach**2)
        self.around = around[~_are_exposed(heater, around, places[around])]
        places = places[self.around]

        def depths(moved: Array) -> Array:
            return np.asarray((1 - from_path(places, moved) / reach**2) ** 2)

        self.depths = depths(points)  # of the nodes `around` the heater: 1 on the axis, and 0 at the last of them
        self.depth_slopes = cache(lambda: dict(zip(axis.names, axis.slopes(depths, numbers, axis.names), strict=True)))
        self.cells = Cells(*(column[kept] for column in cells))
        self.slabs, self.hosts = np.nonzero(self.table[:, len(nodes) : -2])


class Sheath:
    """The `Gauge` of a heater's sheath; or without the `fit`, that of its bore's wall.

    If a controller drives the heater, a level has its power at the index `slot`.
    """

    def __init__(self, setting: Setting, heater: Heater, fit: bool, slot: int | None) -> None:
        control = heater.control
        self.heater = heater
        self.count = heater.wall.count
        self._team = heater.space.team
        self.slot = slot
        self._is_stationary = setting.tables.time is None
        self._fit = 1 / (2 * np.pi * heater.axis.radius * control.transfer) if fit and control.transfer else 0.0
        means = (_mean_conductivity(tensor) for tensor, _ in setting.materials.conductivity)
        self._conductivities = [setting.typical(k, T) for k in means]
        changing = symbols_of(self._conductivities) - set(heater.solid.symbols)
        self._in_conductivity = sorted(changing - {"t"})
        self._slopes = [{name: derivative(k, name) for name in self._in_conductivity} for k in self._conductivities]
        self.parameters = sorted({*heater.axis.names, *changing} - {"t", T.value})
        self._places = setting.kept(("the places of a sheath", *heater.formulas, control.name), self._cache)

    def _cache(self) -> Any:
        names = self.heater.axis.names
        return lru_cache(2)(lambda *values: _Place(self.heater, dict(zip(names, values, strict=True))))

    def place(self, at: Point) -> _Place:
        return self._places(*at.numbers(self.heater.axis.names).values())  # type: ignore[no-any-return]

    def has_acted(self, at: Point) -> bool:
        """The first step's power has not yet warmed the initial state."""
        return self._is_stationary or at.t > 0

    def power(self, at: Point) -> float:
        power = row(at.u[self.heater.control.name], at.step)[0] if self.slot is None else at.x[self.slot]
        return float(power * self.has_acted(at))

    def _conductivity(self, place: _Place, shares: Array, variables: dict[str, Any]) -> Array:
        """Gives each slab's mean. Formulas take real numbers, so their slopes carry the complex step."""
        total = np.zeros(len(place.slabs), complex)
        materials = place.cells.materials[place.hosts]
        for material in np.unique(materials):
            here = materials == material
            values = variables | {T.value: variables[T.value][place.slabs[here]]}
            real = {name: np.real(value) for name, value in values.items()}
            real |= dict(zip(self.heater.solid.symbols, place.cells.places[place.hosts[here]].T, strict=True))
            slopes = self._slopes[material].items()
            change = sum(slope.evaluate(real) * np.imag(values[name]) for name, slope in slopes)
            total[here] = self._conductivities[material].evaluate(real) + 1j * change
        return summed(place.slabs, total * shares[place.slabs, place.hosts], self.count) + 1e-300

    def _stepped(self, at: Point, means: Array, power: complex, moves: Variables) -> Array:
        """Gives the sheath, with the complex steps of its arguments and those of the parameters by their `moves`."""
        place = self.place(at)
        table, size = place.table, len(place.nodes)
        if steps := [(index, moves[name]) for index, name in enumerate(self.heater.axis.names) if moves.get(name)]:
            change = np.sum([move * place.slopes()[index] for index, move in steps], axis=0)
            means = means + 1j * STEP * self._team.sum(change[:, :size] @ at.x[place.nodes])
            table = table + 1j * STEP * change
        numbers = {name: value + 1j * STEP * moves.get(name, 0) for name, value in at.numbers(self.parameters).items()}
        wall = means
        for _ in range(3 if T.value in self._in_conductivity else 1):
            variables = {**numbers, "t": at.t, T.value: (means + wall) / 2}
            wall = means + power * table[:, -2] / self._conductivity(place, table[:, size:-2], variables)
        return np.asarray(wall + power * table[:, -1] * self._fit)

    def means(self, at: Point, states: Array) -> Array:
        """Gives r for one state, or for each row of several."""
        place = self.place(at)
        return np.asarray(self._team.sum(states[..., place.nodes] @ place.table[:, : len(place.nodes)].T))

    def value(self, at: Point) -> Array:
        return self._stepped(at, self.means(at, at.x), self.power(at), {}).real

    def partials(self, at: Point) -> tuple[Array, dict[str, Array]]:
        """Gives each slab's derivative by its own r, and by each control."""
        means, power = self.means(at, at.x), self.power(at)
        stepped = {name: self._stepped(at, means, power, {name: 1.0}) for name in self.parameters}
        stepped[self.heater.control.name] = self._stepped(at, means, power + 1j * STEP * self.has_acted(at), {})
        by_means = self._stepped(at, means + 1j * STEP, power, {})
        return by_means.imag / STEP, {name: values.imag / STEP for name, values in stepped.items()}

    def jvp(self, at: Point, change: Point) -> Array:
        change = change._replace(step=at.step, t=at.t)
        means = self.means(at, at.x) + 1j * STEP * self.means(at, change.x)
        power = self.power(at) + 1j * STEP * self.power(change)
        return self._stepped(at, means, power, change.numbers(self.parameters)).imag / STEP

    def add_to_controls(self, total: Point, step: int, slopes: Mapping[str, Any]) -> None:
        """Adds this rank's parts of derivatives by the controls."""
        for name, slope in slopes.items():
            if self.slot is not None and name == self.heater.control.name:
                total.x[self.slot] += slope
            else:
                row(total.u[name], step)[0] += slope

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        place = self.place(at)
        by_means, by_controls = self.partials(at)
        total.x[place.nodes] += (seed * by_means) @ place.table[:, : len(place.nodes)]
        if self._team.rank == 0:
            self.add_to_controls(total, at.step, {name: seed @ slopes for name, slopes in by_controls.items()})
