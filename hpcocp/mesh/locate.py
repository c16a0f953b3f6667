"""Finds the cells of this rank that hold given points."""

import numpy as np

from hpcocp.case.formula import Array
from hpcocp.mesh import geometry
from hpcocp.mesh.mesh import Mesh, Patch

NEAR = 0.1  # of a cell's size: how far outside it a point is still found


def locate(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """The cell that holds each point best, and its barycentric coordinates there; -1 and -inf if none is near.

    `points` are in the mesh's own axes.
    """
    cells, best = np.full(len(points), -1), np.full((len(points), mesh.dimension + 1), -np.inf)
    if not len(points):
        return cells, best
    for chunk in mesh.everywhere.chunks():
        corners = mesh.corners(chunk)
        low, high = np.minimum.reduce(list(corners.swapaxes(0, 1))), np.maximum.reduce(list(corners.swapaxes(0, 1)))
        margin = NEAR * (high - low)
        point, cell = _pairs_in_boxes(points, low - margin, high + margin)
        barycentric = geometry.barycentric(mesh.corners(Patch("region", chunk.members[cell])), points[point])
        depth = barycentric.min(axis=1)
        better = np.flatnonzero(depth > best[point].min(axis=1))
        better = better[np.argsort(-depth[better], kind="stable")]
        better = better[np.unique(point[better], return_index=True)[1]]
        cells[point[better]], best[point[better]] = chunk.members[cell[better]], barycentric[better]
    return cells, best


def _pairs_in_boxes(points: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """All (point, box) with the point in the box, by halving the points until few are left."""
    pairs, pending = [np.zeros((2, 0), int)], [(np.arange(len(points)), np.arange(len(low)))]
    while pending:
        some, boxes = pending.pop()
        some = some[((points[some] >= low[boxes].min(axis=0)) & (points[some] <= high[boxes].max(axis=0))).all(axis=1)]
        if not len(some):
            continue
        here = points[some]
        boxes = boxes[((low[boxes] <= here.max(axis=0)) & (high[boxes] >= here.min(axis=0))).all(axis=1)]
        if len(some) * len(boxes) <= 20_000 or len(some) == 1:
            point, box = np.nonzero(((here[:, None] >= low[boxes]) & (here[:, None] <= high[boxes])).all(axis=2))
            pairs.append(np.array([some[point], boxes[box]]))
        else:
            order = np.argpartition(here[:, np.argmax(np.ptp(here, axis=0))], len(some) // 2)
            pending += [(some[half], boxes) for half in np.split(order, [len(some) // 2])]
    point, box = np.hstack(pairs)
    return point, box
