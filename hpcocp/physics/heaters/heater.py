"""A control along a path. Its power goes into the part of its wall that lies in the body, evenly along it."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from hpcocp.case.schema.controls import Control
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula, Variables
from hpcocp.physics.heaters.axis import Axis, lengths, summed
from hpcocp.physics.heaters.clearance import Clearance
from hpcocp.physics.heaters.surface import Surface
from hpcocp.physics.heaters.wall import Cells, Solid, Wall, basis_values
from hpcocp.physics.setting import Setting


class Heater:
    """The `Profile` of such a control."""

    def __init__(self, setting: Setting, control: Control) -> None:
        self.control = control
        self.space = setting.space
        self.axis = Axis(self.space.mesh, control, setting.numbers)
        self.formulas: Sequence[Formula] = self.axis.formulas
        self.surface = setting.kept("the surface about heaters", lambda: Surface(setting))
        self.solid = setting.kept("the solid about heaters", lambda: Solid(setting, self.surface.held))
        self.wall = Wall(self.axis, self.solid)
        self._resistances = lru_cache(2)(self._resistance)

    @cached_property
    def clearance(self) -> Clearance:
        return Clearance(self.axis, self.surface)

    def resistance(self, numbers: Variables) -> tuple[float, dict[str, float]]:
        """Gives one over its length and the best conductivity at its wall, in K/W, and the slopes of that."""
        return self._resistances(*(numbers[name] for name in self.axis.names))

    def _resistance(self, *values: float) -> tuple[float, dict[str, float]]:
        axis, wall, around = self.axis, self.wall, self.solid.of_materials
        numbers = dict(zip(axis.names, values, strict=True))
        points = axis.points(numbers)
        if len(around) > 1:
            cells = wall.cells(points)
            met = cells.materials[wall.pieces(points, cells).cells]
            around = around[met] if len(met) else around

        def resistance(moved: Array) -> Array:
            return np.asarray(1 / (around.max() * (wall.lengths(moved).sum() + 1e-6 * axis.radius)))

        slopes = axis.slopes(resistance, numbers, axis.names)
        return float(resistance(points)), dict(zip(axis.names, slopes, strict=True))

    def _load(self, points: Array, cells: Cells) -> Array:
        space = self.space
        pieces = self.wall.pieces(points, cells)
        if len(pieces.cells):
            loads = pieces.integrals(basis_values(space.element, pieces.points))
            loads = loads * (self.wall.portions(pieces, cells) * self.wall.lengths(points)[pieces.slabs])[:, None]
            nodes, loads = cells.nodes[pieces.cells].ravel(), (loads / loads.sum()).ravel()
        else:
            # An optimiser's trial has left the body. Its limits reject that, and it must not gain by losing power.
            distances = lengths(space.points[: space.size, space.mesh.part.axes] - points.real.mean(axis=0))
            nearest = (distances.min(initial=np.inf), space.start + np.append(distances, np.inf).argmin())
            nodes, loads = np.array([space.team.comm.allreduce(nearest, op=min)[1]]), np.ones(1, points.dtype)
        owned = (nodes >= space.start) & (nodes < space.start + space.size)
        return summed(nodes[owned] - space.start, loads[owned], space.size)

    def load(self, variables: Variables) -> Array:
        points = self.axis.points(variables)
        return self._load(points, self.wall.cells(points))

    def slopes(self, variables: Variables, names: Sequence[str]) -> Array:
        cells = self.wall.cells(self.axis.points(variables))
        return self.axis.slopes(lambda points: self._load(points, cells), variables, names)


def heater_of(setting: Setting, control: Control) -> Heater | None:
    return Heater(setting, control) if control.path else None
