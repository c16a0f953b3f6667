"""Interpolation from one space to another on the same body, however the two are spread over the ranks."""

import numpy as np

from hpcocp.case.formula import Array
from hpcocp.fem.space import Space
from hpcocp.mesh import geometry
from hpcocp.mesh.locate import locate
from hpcocp.mesh.mesh import Patch
from hpcocp.runtime.matrix import Matrix, from_entries
from hpcocp.runtime.router import Router

_INWARDS = 1e-3


def interpolation(source: Space, target: Space) -> Matrix:
    team, axes = source.team, source.mesh.part.axes
    points = target.points[: target.size, axes]
    # Looked up from just inside one of its own cells, a node on an interface stays on its side.
    host = np.empty(target.local_size, int)
    host[target.cell_nodes] = np.arange(len(target.cell_nodes))[:, None]
    inside = points + _INWARDS * (target.mesh.corners(Patch("region", host[: target.size])).mean(axis=1) - points)
    own = source.mesh.part.points[:, axes]
    boxes = team.comm.allgather((own.min(axis=0, initial=np.inf), own.max(axis=0, initial=-np.inf)))
    asked = [np.flatnonzero(((inside >= low) & (inside <= high)).all(axis=1)) for low, high in boxes]
    router, nodes = Router(team, np.repeat(np.arange(team.size), list(map(len, asked)))), np.concatenate(asked)
    depth, columns, weights = (
        router.reply(part) for part in _answers(source, router.send(inside[nodes]), router.send(points[nodes]))
    )
    order = np.argsort(-depth, kind="stable")
    best = order[np.unique(nodes[order], return_index=True)[1]]
    rows = np.repeat(target.start + nodes[best], columns.shape[1])
    mat = from_entries(team, (target.size, source.size), rows, columns[best].ravel(), weights[best].ravel())
    return Matrix(team, mat, symmetric=False)


def _answers(source: Space, inside: Array, points: Array) -> tuple[Array, Array, Array]:
    cells, barycentric = locate(source.mesh, inside)
    exact = geometry.barycentric(source.mesh.corners(Patch("region", cells)), points)
    weights = source.element.values(exact) * (cells >= 0)[:, None]
    return barycentric.min(axis=1), source.global_index[source.cell_nodes[cells]], weights
