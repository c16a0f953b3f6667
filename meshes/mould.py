"""Draws mould.step: the lower half of a press mould for a curved panel of 300 by 140 by 10 mm.

The block is 360 by 200 mm, and its top falls from 110 to 45 mm along the parabola z = 45 + (x - 360)^2 / 2000.
The names are written into the text, since Gmsh exports none.
"""

import re
from pathlib import Path

import gmsh

LENGTH, WIDTH = 360, 200
RIM, DEPTH = 30, 10  # of the cavity


def top(x):
    return 45 + (x - LENGTH) ** 2 / 2000


def prism(margin, drop, flat):
    """Gives the solid between the lowered top and the plane z = flat, within a margin of the block's outline."""
    left, right = margin, LENGTH - margin
    middle = 2 * top(LENGTH / 2) - (top(left) + top(right)) / 2  # the control point of a parabola
    curve = [(left, top(left) - drop), (LENGTH / 2, middle - drop), (right, top(right) - drop)]
    a, control, b, c, d = (occ.addPoint(x, margin, z) for x, z in (*curve, (right, flat), (left, flat)))
    outline = [occ.addBezier([a, control, b]), occ.addLine(b, c), occ.addLine(c, d), occ.addLine(d, a)]
    occ.remove([(0, control)])
    section = occ.addPlaneSurface([occ.addCurveLoop(outline)])
    return [entity for entity in occ.extrude([(2, section)], 0, WIDTH - 2 * margin, 0) if entity[0] == 3]


def name_of(face):
    x, y, z = (round(coordinate) for coordinate in occ.getCenterOfMass(*face))
    if x in (0, LENGTH) or y in (0, WIDTH):
        return "sides"
    if z == 0:
        return "back"
    return "parting" if gmsh.model.getBoundingBox(*face)[0] < RIM / 2 else "cavity"


gmsh.initialize()
occ = gmsh.model.occ
occ.cut(prism(0, 0, 0), prism(RIM, DEPTH, 200))
occ.synchronize()
path = Path(__file__).with_suffix(".step")
gmsh.write(str(path))
gmsh.clear()
gmsh.open(str(path))  # which numbers the faces in the order of the text
names = iter([name_of(face) for face in gmsh.model.getEntities(2)])
gmsh.finalize()

text = re.sub(r"ADVANCED_FACE\(''", lambda _: f"ADVANCED_FACE('{next(names)}'", path.read_text())
path.write_text(re.sub(r"FILE_NAME\(.*?\);", f"FILE_NAME('{path.name}','',(''),(''),'','','');", text, flags=re.DOTALL))
