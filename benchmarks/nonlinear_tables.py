"""Models that depend on the temperature."""

import math
import tempfile
from functools import partial
from pathlib import Path

from measure import ROOT, command, ours, paired, peer, table, timed

_WATTS = [f"control.{name}.start={watts}" for name, watts in zip("abcd", (1200, 2800, 2800, 1200), strict=True)]
_PLAIN = ("time.scheme=euler", "output.every=0")


def calculix() -> str:
    simulate = partial(ours, "platen", *_PLAIN, *_WATTS, "output.probes.top=[0.2,0.1,0.06]", verb="simulate")
    own, best, other = paired(simulate, partial(ours, "platen", *_PLAIN), partial(peer, "calculix"), budget=100)
    rows = [
        ["CalculiX, one forward run", f"{other.seconds:.1f} s", "1", f"{other['top']:.1f} degrees on top"],
        [
            "`simulate`",
            f"{own.seconds:.1f} s",
            f"1/{other.seconds / own.seconds:.1f}",
            f"{own['probes']['top']:.1f} degrees on top",
        ],
        ["`solve`", f"{best.seconds:.1f} s", f"{best.seconds / other.seconds:.2f}", f"{best['sweeps']} sweeps"],
    ]
    return table(["Work", "Time", "In runs of CalculiX", "Result"], rows)


_FURNACE = """
mesh = { file = "furnace.msh" }
equation = { conductivity = 1e5 }
enclosure = [{ on = ["load", "lining"], emissivity = { load = 0.8, lining = 0.4 } }]
boundary = [{ on = "casing", type = "dirichlet", value = 800 }]
control = [{ name = "heat", type = "source", on = "ball", varies = "none", normalize = true, start = 2000 }]
"""


def _write_furnace(path: Path, size: float) -> int:
    """Meshes a ball of radius 0.1 within a shell from 0.3 to 0.32, and gives the facets that radiate."""
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    model = gmsh.model
    ball, hollow, outer = (model.occ.addSphere(0, 0, 0, radius) for radius in (0.1, 0.3, 0.32))
    [(_, shell)], _ = model.occ.cut([(3, outer)], [(3, hollow)])
    model.occ.synchronize()
    surfaces = sorted((tag for _, tag in model.getEntities(2)), key=lambda tag: model.occ.getMass(2, tag))
    for name, tag in zip(("load", "lining", "casing"), surfaces, strict=True):
        model.addPhysicalGroup(2, [tag], name=name)
    model.addPhysicalGroup(3, [ball], name="ball")
    model.addPhysicalGroup(3, [shell], name="shell")
    model.mesh.generate(3)
    facets = sum(len(model.mesh.getElementsByType(2, tag)[0]) for tag in surfaces[:2])
    gmsh.write(str(path))
    gmsh.finalize()
    return facets


def enclosure() -> str:
    """Nearly all facets see each other. Between concentric grey spheres, with their areas a and A,

    power = sigma a (T^4 - T_wall^4) / (1 / e + a / A (1 / e_wall - 1)).
    """
    resistance = (1 / 0.8 + (0.1 / 0.3) ** 2 * (1 / 0.4 - 1)) / (4 * math.pi * 0.1**2)
    exact = (1073.15**4 + 2000 * resistance / 5.670374e-8) ** 0.25 - 273.15
    rows = []
    with tempfile.TemporaryDirectory(dir=ROOT) as folder:
        case = Path(folder, "furnace.toml")
        case.write_text(_FURNACE)
        for size in (0.034, 0.017):
            facets = _write_furnace(case.with_suffix(".msh"), size)
            seconds, _ = timed(command("check", case, []))
            run = ours(case, verb="simulate")
            error = run["state"]["max"] - exact
            whole = f"{run.seconds:.0f} s, {run['peak_memory_mb']:,.0f} MB"
            rows.append([f"{facets:,}", f"{seconds:.0f} s", whole, f"{error:+.2f} K of {exact - 800:.0f}"])
    return table(["Facets", "`check`", "A stationary `simulate`", "Error of the load's rise"], rows)
