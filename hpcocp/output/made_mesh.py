"""The mesh that hpcocp made, in the results and in best.toml."""

import copy
from pathlib import Path
from typing import Any

from hpcocp.case.case import Case
from hpcocp.case.fingerprint import file_tables
from hpcocp.case.readout import Readout
from hpcocp.mesh.adapt import write_mesh
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.sources import MeshSource, made
from hpcocp.store.folder import Folder
from hpcocp.units.dimensions import LENGTH

_IN_THE_FILE = ("file", "box", "cells", "size", "refine", "encoding")


def write_made_mesh(folder: Folder, mesh: Mesh, source: MeshSource) -> None:
    mesh.team.on_root(lambda: [folder.file(name) for name in made.FILES])
    write_mesh(mesh, source, folder.path / made.MESH)


def on_made_mesh(case: Case, folder: Path, scale: float) -> dict[str, Any]:
    """Gives the case's document with the results' mesh in place of its own, for the fields in that file too."""
    document = copy.deepcopy(case.document)
    path = str((folder / made.MESH).resolve())
    for table in file_tables(document):
        if "field" in table and case.folder / table["file"] == case.folder / document["mesh"].get("file", ""):
            table["file"] = path
    kept = {key: value for key, value in document["mesh"].items() if key not in _IN_THE_FILE}
    if case.tables.mesh.is_drawing and kept.get("touching") == "joined":
        kept["touching"] = "insulated"  # what Gmsh has not joined stays apart
    # The scale is stated, lest a box of many metres be taken for a file in millimetres.
    document["mesh"] = {"file": path, "scale": scale} | kept
    if case.has_units and "box" in case.document["mesh"]:  # the box may have had the only length with a unit
        length = next((unit for unit in Readout(case.document).display.written if unit.powers == LENGTH.powers), None)
        document["mesh"]["scale"] = f"{float(scale) / length.size!r}[{length.text}]" if length else scale
    return document
