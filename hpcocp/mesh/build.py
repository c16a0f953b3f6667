"""From the [mesh] table to a distributed mesh."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcocp.case import limits
from hpcocp.case.tables import MeshTable, Tabulated
from hpcocp.diagnostics import Code
from hpcocp.expr.errors import InputError, Mistakes
from hpcocp.mesh import converted
from hpcocp.mesh.box import box
from hpcocp.mesh.fields import transferred
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.part import Part
from hpcocp.mesh.plex import distribute
from hpcocp.mesh.reading import read_isolated
from hpcocp.mesh.refine import refine
from hpcocp.runtime.machine import require_memory
from hpcocp.runtime.team import Team

_BYTES_PER_CELL = 150  # a lower bound for any run; the driver estimates the rest


def build_mesh(team: Team, table: MeshTable, fields: Mapping[str, Tabulated]) -> Mesh:
    """`fields` are those from files, by key."""
    own = {key: str(entry.field) for key, entry in fields.items() if entry.file == table.file}
    if table.file is not None:
        part = read_part(team, table.file, "mesh.file: ", own.values())
        part.fields |= {key: part.fields[name] for key, name in own.items()}
        _check_size(team, team.sum(len(part.cells)), part.dimension, table)
        cells = team.sum(len(part.cells))
        if part.turned and not table.given("axisymmetric"):
            raise InputError(
                f"mesh.file: {table.file.name} has axisymmetric elements. Set mesh.axisymmetric = true, or false to "
                "solve it as a flat mesh."
            )
    else:
        assert table.box and table.cells
        _check_size(team, math.prod(table.cells) * math.factorial(len(table.cells)), len(table.cells), table)
        part = box(team, *table.box, [count * 2**table.refine for count in table.cells])
        cells = math.prod(table.cells) * math.factorial(len(table.cells))
    for key in [key for key in fields if key not in own]:
        _add_field(team, part, key, fields[key], cells, table.scale)
    for _ in range(table.refine if table.file else 0):
        part = replace(refine(team, part), implied=part.implied)
    mesh = Mesh(team, replace(part, points=part.points * table.scale), table.axisymmetric)
    if table.axisymmetric and (part.axes != (0, 1) or mesh.low[0] < -mesh.tolerance):
        raise InputError(
            "mesh.axisymmetric: needs a 2D mesh in the x-y plane with the radius x >= 0, "
            f"and this one spans {mesh.extent()}."
        )
    _add_sets(mesh, table)
    return mesh


def _add_sets(mesh: Mesh, table: MeshTable) -> None:
    mistakes = Mistakes()
    for name, formula in table.regions.items():
        with mistakes.catch():
            mesh.add_set("region", name, formula)
    for name, formula in table.boundaries.items():
        with mistakes.catch():
            mesh.add_set("boundary", name, formula)
    mistakes.raise_any()
    mesh.add_built_in_sets()


def _size(team: Team, part: Part) -> float:
    high, below = team.max([part.points.max(axis=0, initial=-np.inf), -part.points.min(axis=0, initial=np.inf)])
    return float((high + below).max())


def _add_field(team: Team, part: Part, key: str, table: Tabulated, cells: int, scale: float) -> None:
    """The file may be in the mesh file's unit, or in the scaled one, as results are. The sizes tell which."""
    assert table.file and table.field
    source = read_part(team, table.file, f"{key}: ", [table.field], as_body=False)
    ratio = _size(team, source) / _size(team, part)
    if abs(math.log(ratio / scale)) < abs(math.log(ratio)):
        source = replace(source, points=source.points / scale)
    try:
        part.fields[key] = transferred(team, source, table.field, part)
    except InputError as error:
        raise InputError(f"{key}: {table.file.name}: {error}") from None
    if team.sum(len(source.cells)) != cells:
        team.warn(
            Code.INPUT_ADJUSTED,
            f"{key}: {table.file.name} has another mesh than the case, so the field is interpolated.",
        )


def read_part(team: Team, path: Path, key: str = "", fields: Collection[str] | None = (), as_body: bool = True) -> Part:
    """With all its fields for None. What is wrong with its groups and joints matters only if it is read `as_body`."""
    try:
        data = team.on_root(lambda: converted.data_file(path))
        part = converted.read_own(team, data, fields) if data else _from_root(team, path, fields)
    except InputError as error:
        raise InputError(f"{key}{path}: {error}") from None
    for warning in part.warnings if as_body else ():
        team.warn(*warning.within(path.name))
    return part


def _from_root(team: Team, path: Path, fields: Collection[str] | None) -> Part:
    whole = None
    with team.together():
        if team.rank == 0:
            whole = read_isolated(path, None if fields is None else list(fields))
    part = distribute(team, whole)
    part.implied, part.turned = team.broadcast((whole.implied, whole.turned) if whole else (set[str](), False))
    return part


def _check_size(team: Team, input_cells: int, dimension: int, table: MeshTable) -> None:
    cells = input_cells * (2**table.refine * table.degree) ** dimension
    if (unknowns := cells // math.factorial(dimension)) > limits.UNKNOWNS:
        raise InputError(
            f"mesh.refine: this gives about {unknowns:.1e} unknowns, and the limit is {limits.UNKNOWNS:,}. Refine less."
        )
    require_memory(team, _BYTES_PER_CELL * cells / team.size)
