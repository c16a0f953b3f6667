"""Writes solution.xdmf and solution.h5.

Rank 0 lays out the HDF5 file with contiguous datasets, and then every rank writes its own stretch of each at its
byte offset. So nothing passes through one rank, and h5py needs no MPI.
"""

import html
import io
import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from hpcocp.case.schema.tables import CaseTables
from hpcocp.case.schema.values import DISPLACEMENTS
from hpcocp.errors import InputError, printable
from hpcocp.expr.arrays import Array
from hpcocp.fem.space import Space
from hpcocp.mesh.geometry import orient
from hpcocp.mesh.mesh import Patch
from hpcocp.mesh.sources.converted import TOPOLOGY
from hpcocp.output.result import FORMAT
from hpcocp.store.folder import Folder
from hpcocp.store.raw import naming, open_shared, partial, publish, write_at

FILES = XDMF, HDF5 = "solution.xdmf", "solution.h5"
_MOST_SETS = 24


def _surfaces(space: Space, tables: CaseTables) -> dict[str, Array]:
    """Gives rank 0 the outer triangles of each named set in 3D, for the report. The whole surface goes by ""."""
    mesh = space.mesh
    if mesh.dimension < 3:
        return {}
    entries = (*tables.control, *tables.objective, *tables.constraint, *tables.boundary, *tables.stage, *tables.support)
    names = ["exposed"] if tables.stage else []  # these close the body while a later phase is absent
    names += [name for entry in entries if entry.given("on") for name in entry.on]  # type: ignore[attr-defined]
    names += [name for pipe in tables.pipe for name in pipe.wall or ()]
    exterior = mesh.part.exterior
    facets = {"": exterior}
    for name in list(dict.fromkeys(names))[:_MOST_SETS]:
        with suppress(InputError):  # a probe
            patch = mesh.select("", [name])
            facets[name] = (
                patch.members if patch.kind == "boundary" else exterior[np.isin(exterior // 4, patch.members)]
            )
    corners = space.element_of("boundary").linear_cells()
    triangles = {
        name: space.numbers[space.nodes_of(Patch("boundary", members))[:, corners]].reshape(-1, 3)
        for name, members in facets.items()
    }
    parts = space.team.comm.gather(triangles)
    return {name: np.vstack([part[name] for part in parts]).astype("<i4") for name in triangles} if parts else {}


class _LateFailing(io.FileIO):
    """HDF5 cannot close a file after a failed write. So this file raises its failure only once it is left."""

    _failure: OSError | None = None

    def _attempt(self, change: Callable[..., None], *arguments: Any) -> int:
        try:
            change(self.fileno(), *arguments)
        except OSError as error:
            self._failure = self._failure or error
        return 0

    def write(self, data: Any) -> int:
        return self._attempt(write_at, self.tell(), np.frombuffer(data, np.uint8))

    def truncate(self, size: int | None = None) -> int:
        return self._attempt(os.ftruncate, size)

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure:
            raise self._failure


class FieldWriter:
    """Writes a frame for each time. With an earlier writer's `offsets`, it goes on in that one's unfinished file."""

    def __init__(
        self,
        folder: Folder,
        space: Space,
        times: Array,
        names: Sequence[str],
        offsets: Array | None,
        tables: CaseTables,
    ) -> None:
        self._vector = "displacement" if tables.mechanics else None  # the one field with three components
        self._folder = folder
        self._space = space
        self._team = space.team
        self._times = times
        self.names = list(names)
        self._path = folder.path / HDF5
        self._descriptor = -1
        self._team.own(self, collective=False)
        local_cells = len(space.cell_nodes) * len(space.element.linear_cells())
        self._cells = self._team.sum(local_cells)
        self._surfaces = _surfaces(space, tables) if offsets is None else {}
        mesh_offsets, self.offsets = self._team.on_root(self._lay_out) if offsets is None else ((), offsets)
        several_hosts = self._team.several_hosts
        with self._team.together():
            self._descriptor = open_shared(partial(self._path), several_hosts)
        if mesh_offsets:
            self._write_mesh(*mesh_offsets, self._team.offset(local_cells))

    def _shape(self, name: str) -> tuple[int, ...]:
        return (self._space.total, 3) if name == self._vector else (self._space.total,)

    def _lay_out(self) -> tuple[tuple[int, int], Array]:
        import h5py

        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)

        def reserve(group: Any, name: str, shape: tuple[int, ...], kind: Any = h5py.h5t.IEEE_F64LE) -> int:
            dataset = h5py.h5d.create(group.id, name.encode(), kind, h5py.h5s.create_simple(shape), layout)
            return int(dataset.get_offset())

        path = partial(self._folder.file(HDF5))
        frames = len(self._times)
        with naming(path), _LateFailing(path, "w+") as raw, h5py.File(raw, "w") as file:
            file.attrs["format"] = FORMAT
            file["times"] = self._times
            for index, (name, triangles) in enumerate(self._surfaces.items()):
                file.create_dataset(f"surfaces/{index:02d}", data=triangles).attrs["name"] = printable(name)
            points = reserve(file, "points", (self._space.total, 3))
            cells = reserve(file, "cells", (self._cells, self._space.mesh.dimension + 1), h5py.h5t.STD_I32LE)
            offsets = np.empty((len(self.names), frames), np.int64)
            for index, name in enumerate(self.names):
                group = file.create_group(f"fields/{index}")
                group.attrs["name"] = printable(name)
                offsets[index] = [reserve(group, str(frame), self._shape(name)) for frame in range(frames)]
        return (points, cells), offsets

    def _put(self, offset: int, array: Array) -> None:
        with self._team.deferring(), naming(self._path):
            write_at(self._descriptor, offset, array)

    def _write_mesh(self, points_offset: int, cells_offset: int, first_cell: int) -> None:
        space = self._space
        mesh = self._space.mesh
        self._put(points_offset + 24 * space.slabs.start, space.slabs.gather(space.points[: space.size]))
        position = cells_offset + 4 * (mesh.dimension + 1) * first_cell
        points = space.points[:, mesh.part.axes]
        for chunk in mesh.everywhere.chunks():
            cells = space.nodes_of(chunk)[:, space.element.linear_cells()].reshape(-1, mesh.dimension + 1)
            orient(cells, points)
            self._put(position, space.numbers[cells].astype("<i4"))
            position += 4 * cells.size
        self._team.agree()

    def write(self, name: str, frame: int, field: Array) -> None:
        slabs = self._space.slabs
        first = int(self.offsets[self.names.index(name), frame])
        self._put(first + 8 * math.prod(field.shape[1:]) * slabs.start, slabs.gather(field))

    def write_all(self, frame: int, fields: Mapping[str, Array]) -> None:
        """Writes those of the fields that the file has room for."""
        if self._vector in fields:
            fields = {**fields, "displacement": np.column_stack([fields[name] for name in DISPLACEMENTS])}
        for name in (name for name in self.names if name in fields):
            self.write(name, frame, fields[name])

    def flush(self) -> None:
        with self._team.together(), naming(self._path):
            os.fsync(self._descriptor)

    def publish(self) -> None:
        self.flush()
        self._team.release(self)
        self._team.on_root(self._publish)

    def _publish(self) -> None:
        self._folder.remove(XDMF)
        publish(self._path)
        self._folder.write(XDMF, self._description())

    def _description(self) -> str:
        def item(path: str, shape: str, kind: str = 'DataType="Float" Precision="8"') -> str:
            return f'<DataItem Format="HDF" {kind} Dimensions="{shape}">{HDF5}:/{path}</DataItem>'

        total = self._space.total
        dimension = self._space.mesh.dimension
        cells = item("cells", f"{self._cells} {dimension + 1}", 'DataType="Int" Precision="4"')
        mesh = (
            f'      <Topology {TOPOLOGY[dimension]} NumberOfElements="{self._cells}">{cells}</Topology>\n'
            f'      <Geometry GeometryType="XYZ">{item("points", f"{total} 3")}</Geometry>\n'
        )
        lines = ['<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0"><Domain>\n']
        lines.append('  <Grid Name="solution" GridType="Collection" CollectionType="Temporal">\n')
        for frame, t in enumerate(self._times.tolist()):
            lines.append(f'    <Grid Name="body" GridType="Uniform">\n      <Time Value="{t!r}"/>\n{mesh}')
            lines += [
                f'      <Attribute Name="{html.escape(printable(name))}" Center="Node" '
                f'AttributeType="{"Vector" if name == self._vector else "Scalar"}">'
                f"{item(f'fields/{index}/{frame}', ' '.join(map(str, self._shape(name))))}</Attribute>\n"
                for index, name in enumerate(self.names)
            ]
            lines.append("    </Grid>\n")
        return "".join(lines) + "  </Grid>\n</Domain></Xdmf>\n"

    def destroy(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
