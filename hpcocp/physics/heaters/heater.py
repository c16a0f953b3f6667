"""A control along a path. Its power goes into the part of its wall that lies in the body, evenly along it."""

from collections.abc import Sequence
from functools import cached_property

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

    @cached_property
    def clearance(self) -> Clearance:
        return Clearance(self.axis, self.surface)

    @cached_property
    def resistance(self) -> float:
        """One over its length and the conductivity about it, where the case declares it, in K/W."""
        points = self.axis.nominal
        cells = self.wall.cells(points)
        around = self.solid.of_materials[cells.materials[self.wall.pieces(points, cells).cells]]
        conductivity = around.max() if len(around) else self.solid.of_materials.max()
        return float(1 / (conductivity * self.wall.lengths(points).sum()))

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
