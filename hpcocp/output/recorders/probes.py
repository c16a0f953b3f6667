"""The points at which fields are recorded, and the values there."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hpcocp.case.schema.values import CONCRETE_FIELDS
from hpcocp.diagnostics import Code
from hpcocp.errors import Mistakes, printable
from hpcocp.expr.arrays import Array
from hpcocp.fem.sampling import Sampler
from hpcocp.fem.space import Space
from hpcocp.mesh.locate import NEAR
from hpcocp.physics.mechanics.sides import Sided
from hpcocp.physics.term import Point
from hpcocp.stepping.stepper import Stepper


class Probes:
    """Locates the probes. One just outside counts as on the surface, since flat facets cut a curved one."""

    def __init__(self, space: Space, points: Mapping[str, Sequence[float]]) -> None:
        mesh = space.mesh
        mistakes = Mistakes()
        self.names = list(points)
        keys = [f"output.probes.{printable(name)}" for name in points]
        self.points: Array = np.tile(mesh.low, (len(points), 1))
        for key, point, place in zip(keys, points.values(), self.points, strict=True):
            with mistakes.catch():
                place[list(mesh.part.axes)] = mesh.in_own_axes(key, point)
        mistakes.raise_any()
        self.sample = Sampler(space, self.points[:, mesh.part.axes])
        for key, point, depth in zip(keys, points.values(), self.sample.depth, strict=True):
            if depth < -NEAR:
                where = mesh.team.units.length.point(point)
                mistakes.add(f"{key}: {where} lies outside the mesh, which spans {mesh.extent()}. Move it inside.")
            elif depth < -1e-6:
                mesh.team.warn(Code.INPUT_ADJUSTED, f"{key}: lies just outside the mesh, and is taken on its surface.")
        mistakes.raise_any()


class ProbeValues:
    """`table` is (time node, field, probe), and the same on every rank. It is NaN until a probe's cell is activated."""

    def __init__(self, probes: Probes, stepper: Stepper, true_nodes: Array) -> None:
        self._names = probes.names
        self._rows = probes.sample.matrix
        self._team = stepper.space.team
        self._fields = list(stepper.outputs)
        self._times = true_nodes
        self._phases = stepper.model.setting.activation.of_rows(self._rows)
        # A probe beside the concrete has none of its fields, though nodes of its cell may.
        in_concrete = probes.sample(stepper.layout.extended(np.array(1.0))) > 1 - 1e-9
        self._mask = np.array([in_concrete | (name not in CONCRETE_FIELDS) for name in self._fields], float)
        self.table = np.zeros((len(true_nodes), len(self._fields), len(self._names)))
        self._beside_joints = list(self._one_sided(probes, stepper))

    def _one_sided(self, probes: Probes, stepper: Stepper) -> Iterator[tuple[int, Array, Sided]]:
        """A probe beside a joint sees the stress of its own side. Gives a field's index, some probes and their map."""
        stresses = {index: sided for index, sided in enumerate(stepper.outputs.values()) if isinstance(sided, Sided)}
        if not (stresses and self._names):
            return
        sides = next(iter(stresses.values())).sides
        beside = np.flatnonzero(self._team.sum(abs(self._rows) @ (sides.nodes.sum(axis=0) > 1)))
        if len(beside):
            kinds, kind_of = np.unique(sides.at_points(probes.points[beside]).T, axis=0, return_inverse=True)
            for kind, inside in enumerate(kinds):
                for index, sided in stresses.items():
                    yield index, beside[kind_of.ravel() == kind], replace(sided, seen=inside[:, None])

    def record(self, node: int, at: Point, fields: Mapping[str, Array], phase: int) -> None:
        """A replay leaves the stress out of the `fields` at the nodes where it is not compared. It is 0 there."""
        if self._names:
            sums = np.zeros(self._mask.shape)
            sums[[name in fields for name in self._fields]] = [self._rows @ field for field in fields.values()]
            for index, probes, stress in self._beside_joints:
                if self._fields[index] in fields:
                    sums[index, probes] = (self._rows @ stress.value(at))[probes]
            values = self._mask * self._team.sum(sums)
            self.table[node] = np.where(self._phases <= phase, values, np.nan)

    def columns(self) -> dict[str, Array]:
        columns = {"t": self._times}
        for probe, name in enumerate(self._names):
            for index, field in enumerate(self._fields):
                columns[name if field == "state" else f"{name}.{field}"] = self.table[:, index, probe]
        return columns

    def at_end(self) -> dict[str, float]:
        return dict(zip(self._names, self.table[-1, 0], strict=True))

    def peaks(self, within: tuple[float, float]) -> dict[str, dict[str, float]]:
        """Like the state's extremes, they are cut off at a range that the true ones lie `within`."""
        return {
            name: {"min": np.nanmin(values), "max": np.nanmax(values), "time": self._times[np.nanargmax(values)]}
            for name, values in zip(self._names, np.clip(self.table[:, 0].T, *within), strict=True)
        }
