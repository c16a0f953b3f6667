"""Finds the state's extremes that lie at a pipe which the mesh does not resolve.

Cells that are wider than the bore do not show the steep field about it at any degree. So a run and its companion may
agree there, and both be far from the wall's temperature.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.physics.term import STATE
from hpcocp.studies.accuracy.quantities import Kind, QuantityError


def extremes_at_bores(problem: Problem, errors: Sequence[QuantityError]) -> Iterator[str]:
    """Yields the names of those that lie within half a cell of a bore whose radius is less than the cell."""
    mesh = problem.mesh
    pipes = [pipe for pipe in problem.case.tables.pipe if not pipe.wall]
    for error in errors if pipes else ():
        if error.quantity.kind is not Kind.EXTREME or error.quantity.field != STATE or error.point is None:
            continue
        point = np.array(error.point)
        corners = mesh.corners(mesh.everywhere)
        low, high = corners.min(axis=1), corners.max(axis=1)
        holds = ((low - mesh.tolerance <= point) & (point <= high + mesh.tolerance)).all(axis=1)
        size = mesh.team.max((high - low)[holds].max(initial=0))
        legs = ((pipe.diameter / 2, *ends) for pipe in pipes for ends in pairwise(np.array(pipe.path)))
        for radius, start, end in legs:
            leg = end - start
            share = np.clip((point - start) @ leg / max(leg @ leg, mesh.tolerance**2), 0, 1)
            if radius < size and np.linalg.norm(point - start - share * leg) < radius + size / 2:
                yield error.quantity.name
                break
