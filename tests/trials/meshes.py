"""Bodies in 1D, 2D and 3D in which the temperature depends on one coordinate alone."""

import math
import random
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from reference.problem import Gap, Shape

from trials.formulas import tidy
from trials.trial import Trial

WEDGE = 0.01  # a sphere is this thin a wedge at its equator, turned about the axis
TALL = 2000  # plates are so many times as tall as their gap is wide, so that few rays leave it
FILE = "body.vtu"


@dataclass(frozen=True)
class Body:
    mesh: dict[str, Any]  # the case's table
    across: tuple[float, ...]  # a probe's other coordinates
    measure: float  # the mesh's areas and volumes over the problem's
    grid: meshio.Mesh | None = None  # what its file holds

    def point(self, x: float) -> list[float]:
        return [tidy(x), *self.across]

    def write(self, folder: Path) -> None:
        if self.grid:
            self.grid.write(folder / FILE)


def body(trial: Trial, style: random.Random, folder: Path) -> Body:
    problem, width = trial.problem, trial.width
    start, stop = problem.bore, tidy(problem.spans[-1][1])
    if trial.pipe:
        return _block(trial)
    if problem.shape is Shape.SPHERE:
        mesh = {"file": str(folder / FILE), "axisymmetric": True}
        return Body(mesh, (0,), 2 * math.pi * WEDGE, _strips(trial, lambda x: WEDGE * x))
    if gaps := [layer.joint.width for layer in problem.layers if isinstance(layer.joint, Gap)]:
        height = TALL * gaps[0]
        return Body({"file": str(folder / FILE)}, (height / 2,), height, _strips(trial, lambda x: height + 0 * x))
    if problem.elasticity and problem.elasticity.free:
        height = tidy(3 * stop)  # half a plate, whose free end does not reach its middle
        return Body({"box": [[0, 0], [stop, height]], "cells": [trial.cells, 12]}, (0,), height)
    dimension = 2 if problem.shape is Shape.CYLINDER or problem.elasticity else style.choice([1, 1, 1, 2, 2, 3])
    side = [tidy(width)] * (dimension - 1)
    mesh = {"box": [[start] + [0] * len(side), [stop, *side]], "cells": [trial.cells] + [1] * len(side)}
    middle = tuple(length / 2 for length in side)
    if problem.shape is Shape.CYLINDER:
        return Body(mesh | {"axisymmetric": True}, middle, 2 * math.pi * width)
    return Body(mesh, middle, math.prod(side))


def _block(trial: Trial) -> Body:
    """Returns a square block around the z axis, with a probe where its side crosses the cylinder's face."""
    radius = trial.problem.spans[0][1]
    half = tidy(radius * math.sqrt(math.pi) / 2)
    length = tidy(half / trial.cells)
    mesh = {"box": [[-half, -half, 0], [half, half, length]], "cells": [2 * trial.cells, 2 * trial.cells, 1]}
    return Body(mesh, (half, length / 2), 2 * math.pi * length)


def _strips(trial: Trial, height) -> meshio.Mesh:
    """Returns one row of triangles for each layer, from y = 0 to height(x)."""
    numbers: dict[tuple[float, float], int] = {}  # of the points, so that neighbours share them
    triangles = []
    for start, stop in trial.problem.spans:
        nodes = [tidy(x) for x in np.linspace(start, stop, 1 + round((stop - start) / trial.width))]
        for left, right in zip(nodes, nodes[1:], strict=False):
            corners = [(left, 0), (right, 0), (right, height(right)), (left, height(left))]
            a, b, c, d = (numbers.setdefault(corner, len(numbers)) for corner in corners)
            triangles += [(a, b, c)] if a == d else [(a, b, c), (a, c, d)]
    return meshio.Mesh([(x, y, 0.0) for x, y in numbers], [("triangle", np.array(triangles))])
