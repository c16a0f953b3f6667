"""Brings what earlier versions stored to today's form. It needs neither PETSc nor MPI.

Each reader calls its function here once, so that all other code sees one form. Format 1 has only
gained entries, so what an older file lacks tells its age. `tests/data` has stored samples.
"""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcocp.diagnostics import Code, Severity
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array

if TYPE_CHECKING:
    from hpcocp.fem.vertices import VertexSet

Json = dict[str, Any]

PROBE_POINTS = "(its probes)"  # ends the keys of a fingerprint that say where a goal's probes lie
_TABLES = ("bounds", "constraints", "control", "probes", "range", "tracking")
_ENDINGS = {f"{name}.csv": b"\n" for name in _TABLES} | {"solution.xdmf": b"</Xdmf>\n"}
_COMPUTED_LENGTH = 15  # characters: a number so long is no bound that somebody typed


def summary(stored: Json, folder: Path) -> Json:
    """Fills in the fields that a summary.json lacks. A warning without a severity is a doubt."""
    unknown = ["gap", "settled", "dimension", "axisymmetric", "scale", "scheme", "damped_steps", "accuracy"]
    unknown += ["uncertain", "calmest"]
    tables = ("safeguards", "fields", "peaks", "energy", "distances", "levels", "measurements", "correlations")
    added: Json = dict.fromkeys(unknown) | {"strategies": [], "lifts": []}
    added |= {name: {} for name in (*tables, "heaters", "inputs", "time_columns", "ratings")}
    added["command"] = ["simulate" if stored["status"] == "simulated" else "solve"]
    added["diagnostics"] = [
        {"code": None, "severity": Severity.DOUBT.value, "text": text} for text in stored["warnings"]
    ]
    if "files" not in stored:
        added["files"] = {name: _least_size(folder / name) for name in _ENDINGS if (folder / name).is_file()}
    for control in stored["controls"].values():
        control.setdefault("mean", None)
    for constraint in stored["constraints"]:
        constraint.setdefault("price", None)
        constraint.setdefault("error", None)
    return stored | {name: value for name, value in added.items() if name not in stored}


def _least_size(path: Path) -> int:
    """Gives the bytes that a result file had at least. One without its ending was longer."""
    ending = _ENDINGS[path.name]
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - len(ending), 0))
        return size if file.read() == ending else size + 1


def schedule_is_held(values: Array) -> bool:
    """Tells whether a copy of a schedule.csv from before the columns NAME.held is held.

    A held schedule repeats its last value. A ramp does so only if it ends on a bound.
    """
    if np.ptp(values) == 0 or values[-1] != values[-2]:
        return False
    if len(repr(float(values[-1]))) < _COMPUTED_LENGTH:
        raise InputError(
            'does not tell whether its values are held or ramped. Say so with interpolation = "hold" or "linear".'
        )
    return True


def mesh_about(stored: Json) -> Json:
    """Completes the `about` of a converted mesh. A warning without a code is a doubt."""
    return {"unit": None, "codes": [_mesh_code(text) for text in stored["warnings"]]} | stored


def _mesh_code(text: str) -> Code:
    """Before warnings had codes, these words marked the joints that a case must answer for."""
    if "share no nodes" not in text:
        return Code.SUSPECT_MESH
    return Code.NARROW_GAP if "nearly touch" in text else Code.LOOSE_JOINT


def fingerprint(stored: Json, today: Json) -> Json:
    """Takes as unchanged what a fingerprint left out: its goals' probes, and a deck's included files."""
    left_out = {key: points for key, points in today.items() if key.endswith(PROBE_POINTS)}
    with_includes = {
        key: today[key]
        for key in stored.keys() & today.keys()
        if key.endswith(".file") and today[key].startswith(f"{stored[key]}+")
    }
    return left_out | stored | with_includes


def restart_record(stored: Json) -> Json:
    """Fills in what the record of an optimisation lacks. What is None is found anew."""
    if "history" not in stored:
        return stored
    tables: Json = {name: {} for name in ("multipliers", "sizes", "smoothness")}
    return {"strategies": [], "gradient_scale": None, "calming": None, **tables} | stored


def control_in_space(vertices: "VertexSet", columns: int, read: Callable[["VertexSet"], Array]) -> Array:
    """Gives the rows of a control, of which `read` loads those that are stored on some vertices.

    Above degree 1, sources and fluxes were stored at the cells' corners alone, and were linear between them.
    """
    if not vertices.subdivided or columns == vertices.slabs.total:
        return read(vertices)
    corners = vertices.at_corners()
    return np.array([corners.extended(row)[vertices.nodes] for row in read(corners)])


def fields_of_level(names: Sequence[str], count: int) -> list[int]:
    """Tells which of a level's fields a restart point has, if it has `count` of them.

    The earlier default scheme kept fewer inner stages. Only the adjoint of the last step needs the others.
    """
    is_whole = count == len(names)
    return [row for row, name in enumerate(names) if is_whole or not name.endswith(" before before")]
