"""The same case on another body. Each function returns None if it does not apply to the case."""

import copy
import itertools
import random
from pathlib import Path

import meshio
import numpy as np
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from equal.twins import Case, Twins, entries, replaced
from hpcocp.case.schema.equation import is_layers

AXES = "xyz"
BY_REGION = ("capacity", "conductivity", "source", "initial", "latent_heat", "solidus", "liquidus")


def _heaters(case: Case) -> list[dict]:
    return [control for control in case["control"] if "path" in control]


def _placed(case: Case, rotation: np.ndarray, shift: np.ndarray) -> Case:
    """Takes every point p of a case, but for its mesh, to rotation @ p + shift."""
    offsets = [f"({axis} - {offset})" for axis, offset in zip(AXES, shift.tolist(), strict=False)]
    sums = [
        " + ".join(f"{cos} * {to}" for cos, to in zip(row, offsets, strict=True) if cos) for row in rotation.T.tolist()
    ]
    twin = replaced(case, {axis: f"({formula})" for axis, formula in zip(AXES, sums, strict=False)})
    move = lambda points: (np.array(points) @ rotation.T + shift).tolist()
    twin["output"]["probes"] = {name: move(point) for name, point in case["output"]["probes"].items()}
    for pipe in entries(twin, "pipe"):
        pipe["path"] = move(pipe["path"])
    for heater in _heaters(twin):
        heater["path"] = [
            [
                " + ".join([*map("{} * ({})".format, row, point), str(by)])
                for row, by in zip(rotation, shift, strict=True)
            ]
            for point in heater["path"]
        ]
    if "velocity" in twin["equation"]:
        twin["equation"]["velocity"] = (rotation @ twin["equation"]["velocity"]).tolist()
    return twin


def moved(case: Case, chance: random.Random, folder: Path) -> Twins:
    shift = np.array([chance.choice([-0.25, 3.0, 40.0]) for _ in case["mesh"]["cells"]])
    shift[0] *= not case["mesh"].get("axisymmetric")
    twin = _placed(case, np.eye(len(shift)), shift)
    twin["mesh"]["box"] = (case["mesh"]["box"] + shift).tolist()
    return Twins(case, twin)


def _simplices(cells: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Cuts a unit box along the main diagonal of each cell, as the manual says that hpcocp does."""
    shape = np.array(cells) + 1
    simplices = []
    for corner in np.ndindex(*cells):
        for steps in itertools.permutations(np.eye(len(cells), dtype=int)):
            simplices.append(np.ravel_multi_index(np.cumsum([corner, *steps], axis=0).T, shape))
    return np.array(list(np.ndindex(*shape))) / cells, np.array(simplices)


def turned(case: Case, chance: random.Random, folder: Path) -> Twins | None:
    """Turns the body, or mirrors it along its axis, and numbers its nodes and cells anew."""
    is_square = case["mesh"]["box"] == [[0, 0], [0.1, 0.1]]
    if is_layers(case["equation"]["conductivity"]) and not is_square:
        return None  # the layers would meet within cells, whose quadrature points follow the numbering
    named = copy.deepcopy(case)
    (low, high), cells = np.array(named["mesh"].pop("box")), named["mesh"].pop("cells")
    for axis, *ends in zip(AXES, low, high, strict=False):
        for side, end in zip(("min", "max"), ends, strict=True):
            named["mesh"].setdefault("boundaries", {})[axis + side] = f"abs({axis} - {end}) < 1e-6"
    angles = [chance.uniform(0.2, 3) * (len(cells) == 3 or axis == "z") for axis in AXES]
    rotation = Rotation.from_euler(AXES, angles).as_matrix()[: len(cells), : len(cells)]
    if case["mesh"].get("axisymmetric"):
        rotation = np.diag([1.0, -1.0])
    twin = _placed(named, rotation, np.zeros(len(cells)))
    twin["mesh"] = {"degree": 1} | twin["mesh"] | {"file": str(folder / "turned.vtu")}  # layers in a file take 2

    points, simplices = _simplices(cells)
    points = np.pad((low + points * (high - low)) @ rotation.T, [(0, 0), (0, 3 - len(cells))])
    order = np.array(chance.sample(range(len(points)), len(points)))
    simplices = np.argsort(order)[simplices][chance.sample(range(len(simplices)), len(simplices))]
    if MPI.COMM_WORLD.rank == 0:
        meshio.write_points_cells(
            twin["mesh"]["file"], points[order], [("triangle" if len(cells) == 2 else "tetra", simplices)]
        )
    MPI.COMM_WORLD.barrier()
    scalar = lambda heading: None if ".stress_" in heading or ".displacement_" in heading else heading

    return Twins(case, twin, column=scalar, same_goals="mechanics" not in case)


def split(case: Case, chance: random.Random, folder: Path) -> Twins:
    """Gives the same data to two regions, and the same condition to two parts of a face."""
    twin = copy.deepcopy(case)
    twin["mesh"]["regions"] |= {"west": "x < 0.05", "east": "x > 0.05"}
    if len(twin["mesh"]["cells"]) == 3:  # the cut must follow the cells
        twin["mesh"]["regions"] |= {"west": "y < 0.025", "east": "y > 0.025"}
    parts = {"lower_side": "(x > 0.099) * (y < 0.075)", "upper_side": "(x > 0.099) * (y > 0.075)"}
    twin["mesh"]["boundaries"] = twin["mesh"].get("boundaries", {}) | parts
    for table, keys in (("equation", BY_REGION), ("mechanics", ("young", "poisson", "expansion"))):
        for entry, key in itertools.product(entries(twin, table), keys):
            if key in entry and not isinstance(entry[key], dict):
                entry[key] = {"west": entry[key], "east": entry[key]}
    air = twin["boundary"][0]
    twin["boundary"][:1] = [air | {"name": part, "on": part} for part in parts]
    for variable in entries(twin, "variable"):
        variable["on"] = ["west", "east"]
    if isinstance(mix := twin.get("concrete"), dict) and "mechanics" not in mix:
        twin["concrete"] = [mix | {"on": "west"}, mix | {"on": "east"}]
    return Twins(case, twin)


def with_a_stage_that_never_comes(case: Case, chance: random.Random, folder: Path) -> Twins | None:
    """Puts a hot row of cells on top. A stage must lie within the run, so that goes on for one more step."""
    if case["time"].keys() - {"scheme"} != {"end", "steps"} or isinstance(case["time"]["end"], str):
        return None
    if {"knots", "segments"} & set(case["control"][0]):
        return None  # they would stretch
    if "lamp" in case["parameters"]:
        return None  # a stage keeps the steps from moving with a recipe
    if "controller" in case and isinstance(case["control"][0]["upper"], str):
        return None  # steps are split where the loop meets its rating, by a range that the hot row widens
    if any("wall" in pipe for pipe in entries(case, "pipe")):
        return None  # it would pass the end of its path
    if {"enclosure", "sheet"} & set(case) or any(entry["on"] == "exposed" for entry in case["boundary"]):
        return None
    if "stage" in case and any(entry["on"] == "ymax" for entry in case["boundary"]):
        return None  # `exposed` would be more than the top
    twin = replaced(case, {"ymax": "exposed"})
    twin["mesh"]["box"][1][1] += 0.025
    twin["mesh"]["cells"][1] += 1
    twin["mesh"]["regions"] |= {"high": "0.05 < y < 0.1", "late": "y > 0.1"}
    if isinstance(twin["equation"]["capacity"], dict):
        twin["equation"]["capacity"]["late"] = 1e6
    twin["equation"]["initial"] = {"domain": case["equation"]["initial"], "late": 300}
    twin["stage"] = [*twin.get("stage", []), {"on": "late", "at": case["time"]["end"]}]
    twin["time"]["end"] += case["time"]["end"] / case["time"]["steps"]
    twin["time"]["steps"] += 1
    return Twins(case, twin, same_goals=False)


def _slab(case: Case, dimension: int) -> Case:
    """Lays the y axis of a case along x. The slab is thin, so that no cell's diagonal tilts the heat."""
    slab = replaced(case, {"y": "x", "ymin": "xmin", "ymax": "xmax"})
    across = [1e-5] * (dimension - 1)
    slab["mesh"] |= {"box": [[0] * dimension, [0.1, *across]], "cells": [4] + [1] * len(across)}
    slab["output"]["probes"] = {name: [point[1], *across] for name, point in case["output"]["probes"].items()}
    if "velocity" in case["equation"]:
        slab["equation"]["velocity"] = [case["equation"]["velocity"][1]] + [0] * len(across)
    return slab


def _slabs(case: Case, dimension: int) -> Twins | None:
    if {"pipe", "enclosure", "mechanics"} & set(case) or {"axisymmetric", "boundaries"} & set(case["mesh"]):
        return None
    if _heaters(case) or any(control.get("normalize") for control in case["control"]):
        return None  # their watts would spread over another section
    # A joint's node mixes its sides by the cells around it, whose shares differ from corner to corner.
    tolerance = 5e-3 if "stage" in case else Twins.tolerance
    return Twins(_slab(case, 1), _slab(case, dimension), same_goals=False, tolerance=tolerance)


def slab_in_2d(case: Case, chance: random.Random, folder: Path) -> Twins | None:
    return _slabs(case, 2)


def slab_in_3d(case: Case, chance: random.Random, folder: Path) -> Twins | None:
    return _slabs(case, 3)
