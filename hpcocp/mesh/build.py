"""From the [mesh] table to a distributed mesh."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hpcocp.case import limits
from hpcocp.case.case import Case
from hpcocp.case.schema.series import Tabulated
from hpcocp.case.schema.tables import MeshTable
from hpcocp.diagnostics import Code
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.mesh.first_grid import first_grid, on_thresholds
from hpcocp.mesh.lookup import transferred
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.part import Part
from hpcocp.mesh.refine import refine
from hpcocp.mesh.sets import add_sets
from hpcocp.mesh.sources import MeshSource, converted
from hpcocp.mesh.sources.box import Box
from hpcocp.mesh.sources.drawing import Drawing
from hpcocp.mesh.sources.file import MeshFile, file_source
from hpcocp.mesh.sources.made import MadeMesh
from hpcocp.runtime.machine import require_memory
from hpcocp.runtime.team import Team

_BYTES_PER_CELL = 300  # while the mesh and its matrices are made; the driver estimates the rest


def source_of(team: Team, case: Case) -> MeshSource:
    """Gives the source that the case's [mesh] names."""
    table = case.tables.mesh
    if table.file is None:
        assert table.box
        if table.cells:
            given = Box.uniform(*table.box, table.cells)
            return on_thresholds(given, case) if case.tables.accuracy else given
        return first_grid(case, [_vertices_of_field(team, key, entry, table) for key, entry in case.fields.items()])
    fields = tuple(_fields_in_mesh_file(case).values())
    if table.is_drawing and not fields:
        scale = table.scale if table.given("scale") else None
        return Drawing(table.file, table.size, scale, table.touching != "insulated", table.encoding)
    return file_source(team, MeshFile(table.file, fields, table.touching == "joined", table.encoding))


def has_curves(team: Team, case: Case, source: MeshSource) -> bool:
    """Tells whether the source is a mesh file with curved cells."""
    with _errors_led_by(f"mesh.file: {case.tables.mesh.file}"):
        return isinstance(source, MeshFile | converted.ConvertedFile) and source.has_curves(team)


def build_mesh(team: Team, case: Case, source: MeshSource, refinements: int, degree: int) -> Mesh:
    """Refines and scales the source's mesh, and gives it the case's sets and fields.

    It refuses a mesh that would be too large for elements of this `degree`. Above degree 1, cells are curved.
    """
    table = case.tables.mesh
    if isinstance(source, Box):  # which is refined by taking more grid cells
        cells = source.simplices
        _check_size(team, cells, len(source.counts), refinements, degree)
        part = source.refined(refinements).distribute(team)
        refinements = 0
    else:
        with _errors_led_by(source.path if isinstance(source, MadeMesh) else f"mesh.file: {table.file}"):
            part = source.distribute(team)
        if table.file:
            _judge_warnings(team, part, table, radiates=bool(case.tables.enclosure))
        cells = team.sum(len(part.cells))
        _check_size(team, cells, part.dimension, refinements, degree)
    axisymmetric = _is_axisymmetric(part, table)
    scale = _scale(team, part, table)
    in_mesh_file = _fields_in_mesh_file(case)
    part.fields |= {key: part.fields[name] for key, name in in_mesh_file.items()}
    others = {
        key: _field_file(team, key, entry, _size(team, part), scale)
        for key, entry in case.fields.items()
        if key not in in_mesh_file
    }
    foreign = [key for key, file in others.items() if team.sum(len(file.cells)) != cells]
    for key in [key for key in others if key not in foreign]:
        _add_field(team, part, key, case.fields[key], others.pop(key))
    for _ in range(refinements):
        part = refine(team, part)
    for key in foreign:  # only now, so that a refined mesh sees more of their detail
        _add_field(team, part, key, entry := case.fields[key], others.pop(key))
        text = f"{entry.file and entry.file.name} has another mesh than the case, so the field is interpolated."
        team.warn(Code.INPUT_ADJUSTED, f"{key}: {text}")
    mesh = Mesh(team, part.scaled(scale), axisymmetric, scale, curved=degree > 1)
    if axisymmetric and (part.axes != (0, 1) or mesh.low[0] < -mesh.tolerance):
        raise InputError(
            "mesh.axisymmetric: needs a 2D mesh in the x-y plane with the radius x >= 0, "
            f"and this one spans {mesh.extent()}."
        )
    add_sets(mesh, case)
    return mesh


def mesh_of(team: Team, case: Case) -> Mesh:
    """Builds the mesh just as the case states it."""
    table = case.tables.mesh
    return build_mesh(team, case, source_of(team, case), table.refine, table.degree)


def _fields_in_mesh_file(case: Case) -> dict[str, str]:
    """Maps the keys whose field is in the mesh's own file to the field's name there."""
    return {key: str(entry.field) for key, entry in case.fields.items() if entry.file == case.tables.mesh.file}


def _is_axisymmetric(part: Part, table: MeshTable) -> bool:
    if table.file and part.axisymmetric and table.given("axisymmetric") and not table.axisymmetric:
        raise InputError(
            f"mesh.axisymmetric: is false, but {table.file.name} has axisymmetric elements. Remove the key, or "
            "export flat elements."
        )
    return table.axisymmetric or part.axisymmetric


def _judge_warnings(team: Team, part: Part, table: MeshTable, radiates: bool) -> None:
    """A file does not tell whether heat is to cross a loose joint, so the case must.

    If it `radiates` in an enclosure, narrow gaps are meant.
    """
    assert table.file
    for warning in part.warnings:
        if warning.code not in (Code.LOOSE_JOINT, Code.NARROW_GAP) or (table.is_drawing and table.touching == "joined"):
            team.warn(*warning.within(table.file.name))
        elif table.touching == "joined":
            raise InputError(
                f"mesh.touching: in {table.file.name}, {warning.text} Only nodes that coincide are joined, and none "
                "of a converted mesh. Merge the parts before meshing (in Gmsh: BooleanFragments or Coherence)."
            )
        elif table.touching is None and not (radiates and warning.code == Code.NARROW_GAP):
            if table.is_drawing:
                raise InputError(
                    f"mesh.file: {table.file.name}: {warning.text} If heat should cross, close the gap in the drawing; "
                    'an [[interface]] then gives a contact resistance. If not, set mesh.touching = "joined", which '
                    'joins only the solids that share a face, or "insulated", which joins none.'
                )
            joining = 'set mesh.touching = "joined" where their nodes match'
            if converted.data_file(table.file):
                joining = "name the original mesh file in the case, since a converted one cannot be joined"
            raise InputError(
                f"mesh.file: {table.file.name}: {warning.text} If heat should cross, merge the parts before meshing "
                f"(in Gmsh: BooleanFragments or Coherence), or {joining}; "
                'an [[interface]] then gives a contact resistance. If not, set mesh.touching = "insulated".'
            )


def _scale(team: Team, part: Part, table: MeshTable) -> float:
    """The case's scale takes the place of the unit that the file states, so nothing is scaled twice."""
    if part.unit is None:
        return table.scale
    stated = f"the mesh file states that its unit of length is {part.unit:g} m"
    if not table.given("scale"):
        if not table.is_drawing:  # everyone expects a drawing to keep its size
            team.warn(Code.INPUT_READ_AS, f"mesh.scale: {stated}, so that is the scale.")
        return part.unit
    if not math.isclose(table.scale, part.unit, rel_tol=1e-4):
        team.warn(Code.AGAINST_ADVICE, f"mesh.scale: is {table.scale:g}, but {stated}. Remove the key to use that.")
    return table.scale


def _size(team: Team, part: Part) -> float:
    high, below = team.max([part.points.max(axis=0, initial=-np.inf), -part.points.min(axis=0, initial=np.inf)])
    return float((high + below).max())


def _field_file(team: Team, key: str, table: Tabulated, size: float, scale: float) -> Part:
    """Reads a field's mesh, and gives it in the unit of the case's, which is of this `size` before it is scaled.

    The file may be in that unit, or in the scaled one, as results are. The sizes tell which.
    """
    assert table.file and table.field
    with _errors_led_by(f"{key}: {table.file}"):
        file = file_source(team, MeshFile(table.file, (table.field,))).distribute(team)
    ratio = _size(team, file) / size
    return file.unscaled(scale) if abs(math.log(ratio / scale)) < abs(math.log(ratio)) else file


def _vertices_of_field(team: Team, key: str, table: Tabulated, mesh: MeshTable) -> Array:
    """Gives all ranks all vertices of a field's mesh, scaled like the box."""
    assert mesh.box
    file = _field_file(team, key, table, np.ptp(mesh.box, axis=0).max(), mesh.scale)
    return np.unique(np.concatenate(team.comm.allgather(file.points)), axis=0) * mesh.scale


def _add_field(team: Team, part: Part, key: str, table: Tabulated, file: Part) -> None:
    assert table.file and table.field
    with _errors_led_by(f"{key}: {table.file.name}"):
        part.fields[key] = transferred(team, file, table.field, part)


@contextmanager
def _errors_led_by(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def read_part(team: Team, path: Path, fields: tuple[str, ...] | None = ()) -> Part:
    """Without a case, which would have to answer for loose joints, all that the reader found is a warning."""
    with _errors_led_by(path):
        part = file_source(team, MeshFile(path, fields)).distribute(team)
    for warning in part.warnings:
        team.warn(*warning.within(path.name))
    return part


def _check_size(team: Team, input_cells: int, dimension: int, refinements: int, degree: int) -> None:
    cells = input_cells * (2**refinements * degree) ** dimension
    if (unknowns := cells // math.factorial(dimension)) > limits.UNKNOWNS:
        raise InputError(
            f"mesh.refine: this gives about {unknowns:.1e} unknowns, and the limit is {limits.UNKNOWNS:,}. Refine less."
        )
    remedy = "Use fewer mesh.cells, less mesh.refine or more nodes"
    require_memory(team, _BYTES_PER_CELL * cells / team.size, f"a mesh of {cells:,} cells", remedy)
