"""The fields of summary.json, and their form as JSON."""

import json
import math
import platform
from collections.abc import Mapping
from typing import Any

import mpi4py
import numpy as np
import petsc4py
from mpi4py import MPI
from petsc4py import PETSc

import hpcocp
from hpcocp.expr.arrays import Array
from hpcocp.output.recorders.errors import KINDS
from hpcocp.output.result import FORMAT


def blank_summary() -> dict[str, Any]:
    """Gives the fields that every summary has, in their order."""
    about = dict.fromkeys(("title", "time_unit", "status", "objective"))
    optimiser: dict[str, Any] = {"objective_terms": {}}
    optimiser |= dict.fromkeys(("optimality", "gap", "settled", "calmest"))
    counts = dict.fromkeys(("iterations", "sweeps", "solves"), 0)
    grids = dict.fromkeys(("ranks", "dimension", "axisymmetric", "scale", "unknowns", "steps", "scheme"))
    run = dict.fromkeys(("damped_steps", "seconds", "peak_memory_mb"))
    blank = {"format": FORMAT, **about, **optimiser, **counts, **grids, **run}
    blank |= {"safeguards": {}, "strategies": [], "versions": _versions()}
    blank |= {name: {} for name in ("controls", "ratings", "state", "fields", "probes", "peaks", "energy")}
    blank |= {name: {} for name in ("distances", "levels", "measurements", "correlations")}
    blank |= {"constraints": [], "lifts": [], **{name: {} for name in ("heaters", "pipes", *KINDS)}}
    return blank | {"accuracy": None, "uncertain": None, "warnings": [], "diagnostics": []}


def _versions() -> dict[str, str]:
    return {
        "hpcocp": hpcocp.__version__,
        "python": platform.python_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "petsc4py": petsc4py.__version__,
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split()),
        "mpi4py": mpi4py.__version__,
        "numpy": np.__version__,
    }


def error_summary(errors: Mapping[str, Array]) -> dict[str, dict[str, float]]:
    summary = {
        kind: {name: row[i] for name, row in errors.items() if name in ("state", "adjoint", "control")}
        for i, kind in enumerate(KINDS)
    }
    # Only under pg does the line through the midpoints differ from the state.
    dual = {"state": errors["state"][0], "state_dual": errors["state"][0]} if "state" in errors else {}
    return summary | {"errors": dual | {name: row[0] for name, row in errors.items()}}


def plain(value: Any) -> Any:
    """Converts to JSON's types, which have no NaN or infinity."""
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, float):
        return value
    return value + 0.0 if math.isfinite(value) else None  # the sum turns -0.0 into 0.0


def as_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2) + "\n"
