"""Meshes of round bodies with cells of second order, made by Gmsh."""

from pathlib import Path

import gmsh

from hpcocp.mesh.sources import converted
from hpcocp.mesh.sources.formats import read_raw
from hpcocp.mesh.sources.tidy import tidy

DISC = "Disk(1) = {0,0,0, 1};"
BALL = "Sphere(1) = {0,0,0, 1};"
TORUS = "Torus(1) = {0,0,0, 2, 1};"
TORUS_SECTION = "Disk(1) = {2,0,0, 1};"
ANNULUS = """Disk(1) = {0,0,0, 2}; Disk(2) = {0,0,0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
bore() = Curve In BoundingBox{-1.1,-1.1,-1, 1.1,1.1,1}; rim() = Curve{:}; rim() -= bore();
Physical Surface("wall") = {3}; Physical Curve("bore") = bore(); Physical Curve("rim") = rim();"""
HALF_DISC = """Disk(1) = {0,0,0, 1}; Rectangle(2) = {-2,-2,0, 2,4};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"""


def meshed(shape, size, name="body.msh", order=2, **options):
    Path("body.geo").write_text(f'SetFactory("OpenCASCADE");\n{shape}\n')
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open("body.geo")
        for option, value in {"MeshSizeMin": size, "MeshSizeMax": size, "ElementOrder": order, **options}.items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(3)
        gmsh.write(name)
    finally:
        gmsh.finalize()
    return name


def read(name):
    try:
        return tidy(read_raw(Path(name)))
    finally:
        if gmsh.isInitialized():  # the reader counts on a process of its own, and leaves its model behind
            gmsh.finalize()


def stored(part, name="body"):
    """Writes a converted mesh, which a run reads without a process of its own."""
    with open(f"{name}.h5", "w+b") as file:
        converted.write_data(file, part)
    Path(f"{name}.xdmf").write_text(converted.description(f"{name}.h5", part))
    return f"{name}.xdmf"


def body(run, shape, size, name="body", **options):
    return run.on_root(lambda: stored(read(meshed(shape, size, **options)), name))
