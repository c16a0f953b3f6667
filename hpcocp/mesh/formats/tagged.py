"""VTU, VTK and XDMF files, read by meshio. They have no groups, so integer cell fields stand for them."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np

from hpcocp.case.errors import InputError, listing
from hpcocp.mesh.formats.meshio_mesh import from_meshio
from hpcocp.mesh.formats.names import rows_by_tag
from hpcocp.mesh.raw import RawMesh

_MOST_GROUPS = 1000
_TAG_NAME = re.compile(r"physical|material|region|marker|subdomain|tag|group|block|entityid|medit:ref", re.IGNORECASE)
_BOOKKEEPING = re.compile(r"^vtk|global_?(cell|element)?_?id|pedigree|partition|gmsh:geometrical", re.IGNORECASE)


def read(path: Path) -> RawMesh:
    with contextlib.redirect_stderr(io.StringIO()) as complaints:
        mesh = {".vtu": meshio.vtu.read, ".vtk": meshio.vtk.read}.get(path.suffix.lower(), _read_xdmf)(path)
    if "cannot handle" in " ".join(complaints.getvalue().split()):  # meshio would go on without them
        raise InputError("it has cells of a type that cannot be read. Convert them to tetrahedra or triangles.")
    raw = from_meshio(mesh)
    _add_groups(raw, mesh.cell_data)
    return raw


def _read_xdmf(path: Path) -> Any:
    """Of a series in time, such as our own results, the last time counts."""
    grids = ElementTree.parse(path).findall("Domain/Grid")
    if not any(grid.get("CollectionType") == "Temporal" for grid in grids):
        if len(grids) > 1:
            raise InputError(f"it holds {len(grids)} grids. Save the mesh and its tags as one, or use the Gmsh file.")
        return meshio.xdmf.read(path)
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        points, cells = reader.read_points_cells()
        _, point_data, cell_data = reader.read_data(reader.num_steps - 1)
    return meshio.Mesh(points, cells, point_data, cell_data)


def _add_groups(raw: RawMesh, cell_data: dict[str, Any]) -> None:
    def holds_tags(name: str) -> bool:
        if _BOOKKEEPING.search(name) or any(name not in block.fields for block in raw.blocks):
            return False
        values = np.concatenate([block.fields[name] for block in raw.blocks])
        whole = np.asarray(cell_data[name][0]).dtype.kind in "iub" or (
            _TAG_NAME.search(name) and (values == np.rint(values)).all()
        )
        return bool(whole) and len(np.unique(values)) <= _MOST_GROUPS

    names = list(filter(holds_tags, cell_data))
    likely = names if len(names) == 1 else [name for name in names if _TAG_NAME.search(name)]
    if len(names) > 1:
        plain = f" A plain number means {likely[0]}." if len(likely) == 1 else ""
        raw.warnings.append(
            f"several cell fields may hold groups ({listing(names)}), so each goes by FIELD=NUMBER.{plain}"
        )
    for block in raw.blocks:
        for name in names:
            for tag, rows in rows_by_tag(block.fields[name]):
                if likely == [name]:
                    block.groups[str(tag)] = rows
                if len(names) > 1:
                    block.groups[f"{name}={tag}"] = rows
