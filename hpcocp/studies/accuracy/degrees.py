"""What the physics asks of a companion of the next degree."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from hpcocp.case.case import Case
from hpcocp.discrete.problem import Problem
from hpcocp.physics.mechanics.spaces import displacement_degree, spaces_of
from hpcocp.physics.variables import variables_of


def _pipes_meet_curves(problem: Problem) -> bool:
    """Tells whether a pipe's wall comes within about a cell of one that is curved at any degree."""
    mesh = problem.mesh
    pipes = [pipe for pipe in problem.case.tables.pipe if not pipe.wall]
    if not pipes or mesh.part.bulges is None:
        return False
    corners = mesh.corners(mesh.everywhere.take(mesh.part.bulges.any(axis=(1, 2))))
    centres = corners.mean(axis=1)
    sizes = np.ptp(corners, axis=1).max(axis=1)
    is_near = False
    for pipe in pipes:
        for start, end in pairwise(np.array(pipe.path)):
            leg = end - start
            shares = np.clip((centres - start) @ leg / max(leg @ leg, mesh.tolerance**2), 0, 1)
            distances = np.linalg.norm(centres - start - shares[:, None] * leg, axis=1)
            is_near |= bool((distances < sizes + pipe.diameter / 2).any())
    return mesh.team.any(is_near)


def needs_halved_edges(problem: Problem) -> bool:
    """Tells whether the physics has an error that a higher degree on the same cells leaves as it is, or nearly so.

    An enclosure has one radiosity on each facet, and a carried variable has differences between neighbouring nodes.
    A pipe takes the cells about it as straight. A smooth wall holds the nodes alone, along normals that are
    not those of their shares of its pressure; that error is of first order, and greater above degree 2.
    """
    setting = problem.stepper.model.setting
    radiates = bool(setting.tables.enclosure) and problem.mesh.dimension > 1
    slides = bool(setting.tables.mechanics) and spaces_of(setting).supports.slide_on_curves()
    carries = any(variable.carried for variable in variables_of(setting))
    return radiates or slides or carries or _pipes_meet_curves(problem)


def with_finer_displacement(problem: Problem) -> Case:
    """Gives the case with the displacement's next degree, which does not always follow from the state's."""
    case = problem.case
    if not (mechanics := case.tables.mechanics):
        return case
    finer = mechanics.model_copy(update={"degree": displacement_degree(mechanics, problem.space.degree) + 1})
    return replace(case, tables=case.tables.model_copy(update={"mechanics": finer}))
