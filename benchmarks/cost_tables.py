"""What single parts of a run cost, as ratios within the same run of this script."""

import re
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from measure import ROOT, Run, command, ours, paired, table, timed
from mesh_tables import tetrahedra

# A small parent, so that the peak is that of the command and its reader alone.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
)


def logged(run: Run, event: str) -> tuple[int, float]:
    """An event's count and seconds, from -log_view."""
    found = re.search(rf"^{event} +(\d+) +\S+ +(\S+)", run["log"], re.MULTILINE)
    assert found
    return int(found[1]), float(found[2])


def restart() -> str:
    rows = []
    for method in ("newton", "quasi-newton"):
        runs = [ours("distributed", f"solver.method={method}", options=["-log_view"]) for _ in range(5)]
        run = sorted(runs, key=lambda run: logged(run, "RestartSave")[1] / run.seconds)[2]
        count, seconds = logged(run, "RestartSave")
        rows.append([f"`{method}`", count, f"{seconds:.2f} s", f"{run.seconds:.1f} s", f"{seconds / run.seconds:.1%}"])
    return table(["Method", "Restart points", "Saving", "Whole run", "Share"], rows)


def _write_cube(path: Path, size: int) -> int:
    import gmsh

    points, cells = tetrahedra(size, size, size)
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.addDiscreteEntity(3, 1)
    gmsh.model.mesh.addNodes(3, 1, np.arange(len(points)) + 1, points.ravel())
    gmsh.model.mesh.addElementsByType(1, 4, [], cells.ravel() + 1)
    gmsh.model.addPhysicalGroup(3, [1], name="body")
    gmsh.write(str(path))
    gmsh.finalize()
    return len(cells)


def reading() -> str:
    rows = []
    with tempfile.TemporaryDirectory(dir=ROOT) as folder:
        case = Path(folder, "cube.toml")
        case.write_text(
            '[mesh]\nfile = "cube.msh"\n[time]\nend = 1\nsteps = 10\n[[objective]]\non = "zmax"\ntarget = 1\n'
        )
        for size in (2, 26, 56):
            cells = _write_cube(case.with_suffix(".msh"), size)
            seconds, peak = min(timed([sys.executable, "-c", _PEAK, *command("check", case, [])]) for _ in range(3))
            rows.append([cells, seconds, float(peak)])
    (_, idle, base), small, _ = rows
    return table(
        ["Tetrahedra", "Ready to solve", "Peak memory", "Time above the first row", "Memory above the first row"],
        [
            [
                f"{cells:,}",
                f"{seconds:.1f} s",
                f"{peak:.0f} MB",
                f"{(seconds - idle) / (small[1] - idle):.1f}",
                f"{(peak - base) / (small[2] - base):.1f}",
            ]
            for cells, seconds, peak in rows
        ],
    )


def gradients() -> str:
    rows = []
    for kind, title, counts in (
        ("time", "concrete", (100, 1000)),
        ("platen", "`platen`", (30, 300)),
        ("pier", "`pier`, with a goal on its stress", (11, 44)),
    ):
        for steps in counts:
            printed = timed([sys.executable, ROOT / "benchmarks/gradient.py", steps, kind])[1]
            forward, gradient, peak = map(float, printed.split())
            rows.append([title, steps, f"{forward:.1f} s", f"{gradient / forward:.1f}", f"{peak:.0f} MB"])
    return table(["Model", "Steps", "Forward run", "Gradient over that", "Peak memory"], rows)


def plate() -> str:
    plain = [
        f"control.z{zone}={{name='z{zone}', type='flux', on='heat_z{zone}', varies='time', "
        f"normalize=true, lower=0, upper={watts}, cost=1e-9}}"
        for zone, watts in enumerate((300, 900, 300, 300, 300, 300, 700), start=1)
    ]
    plain += ["constraint=[]", "objective=[{on='wafer_top', target='recipe'}]"]
    runs = paired(partial(ours, "plate", *plain), partial(ours, "plate"))
    names = (
        "tracking alone, with a value for each step",
        "six segments, slew limits, a power cap and the least spread",
    )
    rows = [
        [n, run["sweeps"], f"{run.seconds:.1f} s", f"{run.seconds / runs[0].seconds:.1f}"]
        for n, run in zip(names, runs, strict=True)
    ]
    return table(["`jobs/plate.toml`", "Sweeps", "Time", "Ratio"], rows)


def steps() -> str:
    rows = []
    for cells in ([150, 150], [400, 400], [40, 24, 20]):
        unknowns, bare, heat, adjoint, wave, square = map(
            float, timed([sys.executable, ROOT / "benchmarks/step.py", *cells])[1].split()
        )
        ratios = (heat / bare, adjoint / bare, wave / heat, square / heat)
        rows.append(
            [f"{unknowns:,.0f} in {len(cells)}D", f"{1e3 * bare:.2f} ms", *(f"{ratio:.2f}" for ratio in ratios)]
        )
    return table(
        [
            "Unknowns",
            "Bare solve and product",
            "Forward step / bare",
            "Adjoint step / bare",
            "Wave / heat",
            "Degree 2 / degree 1",
        ],
        rows,
    )
