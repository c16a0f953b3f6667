"""Measures the readers of other files, and the start-up: ./run python benchmarks/reading.py [TABLE...]

All times are CPU times, which other work on the machine disturbs least.
"""

import compileall
import csv
import itertools
import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import gmsh
import meshio
import numpy as np
import openpyxl
from measure import ROOT, main, table, timed

from hpcocp.case.load import load_case
from hpcocp.mesh.sources.formats import read_raw

RELEASE = "c85a58c"
LAYER = 6 * 10 * 10  # tetrahedra in a layer of the bar
ORIGIN = datetime(2025, 1, 1)
CASE = """\
mesh = {{box = [[0], [1]], cells = [4]}}
time = {{end = {}, steps = 10}}
equation = {{conductivity = {}, initial = {}}}
"""

Rows = list[tuple[int, list[Any]]]  # each with its number in the file


def _bar(cells: int) -> tuple[Rows, Rows]:
    """Gives the nodes and the tetrahedra of a bar of cubes, each cut into six."""
    shape = (cells // LAYER + 1, 11, 11)
    points = np.indices(shape).reshape(3, -1).T / 7
    corners = 1 + np.arange(len(points)).reshape(shape)[:-1, :-1, :-1].ravel()
    paths = np.cumsum([(0, *strides) for strides in itertools.permutations((121, 11, 1))], axis=1)
    tetrahedra = (corners[:, None, None] + paths).reshape(-1, 4)
    return list(enumerate(points.tolist(), 1)), list(enumerate(tetrahedra.tolist(), 1))


def _nastran(nodes: Rows, cells: Rows) -> Iterator[str]:
    yield "BEGIN BULK\nPSOLID         1       1"
    yield from ("GRID    {:8}        {:8.4f}{:8.4f}{:8.4f}".format(n, *point) for n, point in nodes)
    yield from ("CTETRA  {:8}       1{:8}{:8}{:8}{:8}".format(n, *cell) for n, cell in cells)
    yield "ENDDATA"


def _ideas(nodes: Rows, cells: Rows) -> Iterator[str]:
    yield "    -1\n  2411"
    yield from (("{:10}" * 4 + "\n" + "{:25.16E}" * 3).format(n, 1, 1, 11, *point) for n, point in nodes)
    yield "    -1\n    -1\n  2412"
    yield from (("{:10}" * 6 + "\n" + "{:10}" * 4).format(n, 111, 1, 1, 7, 4, *cell) for n, cell in cells)
    yield "    -1"


def _medit(nodes: Rows, cells: Rows) -> Iterator[str]:
    yield f"MeshVersionFormatted 2\nDimension 3\nVertices\n{len(nodes)}"
    yield from ("{} {} {} 0".format(*point) for _, point in nodes)
    yield f"Tetrahedra\n{len(cells)}"
    yield from ("{} {} {} {} 1".format(*cell) for _, cell in cells)
    yield "End"


def _abaqus(nodes: Rows, cells: Rows) -> Iterator[str]:
    for keyword, rows in (("*NODE", nodes), ("*ELEMENT, TYPE=C3D4, ELSET=bar", cells)):
        yield keyword
        yield from (", ".join(map(str, (n, *row))) for n, row in rows)


MESHES = {".bdf": _nastran, ".unv": _ideas, ".mesh": _medit, ".inp": _abaqus}


def _write(path: Path, size: int) -> None:
    """Writes a mesh of so many cells, or a log of so many rows."""
    if path.suffix in MESHES:
        path.write_text("\n".join(MESHES[path.suffix](*_bar(size))) + "\n")
        return
    rows: list[Any] = [["time", "air", "wall"]]
    rows += [[ORIGIN + timedelta(minutes=row), 20 + row % 97 / 8, 60 + row % 89 / 8] for row in range(size)]
    if path.suffix == ".csv":
        path.write_text("".join(f"{stamp},{air},{wall}\n" for stamp, air, wall in rows))
        return
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in rows:
        sheet.append(row)
    book.save(path)


def _read(path: Path) -> object:
    if path.suffix in MESHES:
        return read_raw(path)
    return load_case(
        {
            "parameters": {"air": {"file": str(path), "column": "air"}},
            "mesh": {"box": [[0], [1]], "cells": [1]},
            "time": {"end": 60, "steps": 1, "origin": ORIGIN},
            "equation": {"source": "air"},
        }
    )


def _by_gmsh(path: Path) -> None:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(path))
    gmsh.finalize()


def _by_csv(path: Path) -> object:
    with path.open() as file:
        rows = list(csv.reader(file))[1:]
    return [datetime.fromisoformat(row[0]) for row in rows], np.array([row[1] for row in rows], float)


def _by_openpyxl(path: Path) -> object:
    return list(openpyxl.load_workbook(path, read_only=True).worksheets[0].values)


# The suffix, the usual size, and the peer.
FILES: dict[str, tuple[str, int, str, Callable[[Path], object]]] = {
    "Nastran": (".bdf", 30_000, "meshio", meshio.read),
    "I-DEAS": (".unv", 30_000, "Gmsh", _by_gmsh),
    "Medit": (".mesh", 30_000, "meshio", meshio.read),
    "Abaqus": (".inp", 30_000, "meshio", meshio.read),
    "CSV log": (".csv", 20_000, "`csv`", _by_csv),
    "Workbook": (".xlsx", 4000, "openpyxl", _by_openpyxl),
}


def _megabytes(name: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0]) / 1024


def _cost(read: Callable[[Path], object], path: Path) -> tuple[float, float]:
    """Gives the seconds, and the megabytes by which the process grows at its peak."""
    before = _megabytes("VmRSS")
    start = time.process_time()
    read(path)
    return time.process_time() - start, _megabytes("VmHWM") - before


def _forked(work: Callable[..., Any], *arguments: Any) -> Any:
    """A fork has the libraries loaded, and a peak of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(work, *arguments).result()


def readers() -> str:
    rows = []
    for name, (suffix, size, peer, by_peer) in FILES.items():
        with tempfile.TemporaryDirectory() as folder:
            tiny, usual, large = (Path(folder, stem + suffix) for stem in ("tiny", "usual", "large"))
            for path, count in ((tiny, LAYER), (usual, size), (large, 10 * size)):
                _forked(_write, path, count)
            _read(tiny)  # for the imports
            by_peer(tiny)
            first, ours, theirs = (_forked(_cost, *task) for task in ((_read, usual), (_read, large), (by_peer, large)))
        costs = ["{:.2f} s, {:.0f} MB".format(*cost) for cost in (first, ours, theirs)]
        ratios = [f"{ours[0] / other[0]:.1f}, {ours[1] / other[1]:.1f}" for other in (first, theirs)]
        count = f"{size:,} {'cells' if suffix in MESHES else 'rows'}"
        rows.append([f"{name}, {count}", *costs[:2], ratios[0], f"{peer}: {costs[2]}", ratios[1]])
    return table(["File", "That size", "Ten times", "Ratios", "Peer at ten times", "Ours over the peer's"], rows)


def _check(checkout: Path, case: Path) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    timed([sys.executable, "-m", "hpcocp", "check", case], PYTHONSAFEPATH="1", PYTHONPATH=str(checkout))
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def start_up() -> str:
    """Both versions are compiled beforehand, as an installation is. They take turns, and the least time counts."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.run(["git", "archive", RELEASE, "hpcocp"], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        shutil.copytree(ROOT / "hpcocp", folder / "now" / "hpcocp")
        compileall.compile_dir(folder, quiet=1)
        bare, with_units = folder / "bare.toml", folder / "units.toml"
        bare.write_text(CASE.format(60, 2, 20))
        with_units.write_text(CASE.format('"1 min"', '"1.2 BTU/(h ft degF)"', '"68 degF"'))
        contenders = ((folder, bare), (folder / "now", bare), (folder / "now", with_units))
        least = np.min([[_check(*contender) for contender in contenders] for _ in range(6)], axis=0)
    cells = [f"{seconds:.2f} s ({seconds / least[0]:.2f})" for seconds in least]
    return table([f"Commit {RELEASE}", "Without units", "With units"], [cells])


if __name__ == "__main__":
    main("performance.md", [], [readers, start_up])
