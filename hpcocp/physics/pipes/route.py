"""Cuts a pipe's path into segments, each about a cell long and within one zone of the solid."""

from typing import NamedTuple

import numpy as np

from hpcocp.case.schema.pipes import Pipe
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.mesh import geometry
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.pipes.ground import Ground

_MOST_SEGMENTS = 200_000  # every rank holds them all
_ON_A_FACET = 1e-8  # the barycentric coordinate by which an axis may pass outside a cell that it lies on
_SHORTEST = 1e-5  # of a cell: an axis that is in it for less only touches it
_OUTSIDE = np.iinfo(int).max  # as a zone


class Segments(NamedTuple):
    """Arrays with a row for each segment. All ranks know them."""

    middles: Array
    lengths: Array
    frames: Array  # two normals and the tangent
    radii: Array  # of the bore
    metrics: Array  # 2 by 2: maps the plane of the normals to one of equal area, in which conduction is isotropic
    widths: Array  # of the cells in that plane; 0 far from the body
    zones: Array  # of the axis


class _Crossings(NamedTuple):
    """The cells along a leg. It enters and leaves them at these distances from its start."""

    enters: Array
    leaves: Array
    zones: Array
    extents: Array  # along the leg
    widths: Array
    metrics: Array


def _frames(tangents: Array) -> Array:
    """Each leg's normals are turned as little as they can be from those of the leg before."""
    frames = np.empty((len(tangents), 3, 3))
    normal = np.zeros(3)
    for frame, tangent in zip(frames, tangents, strict=True):
        normal = normal - (normal @ tangent) * tangent
        if np.linalg.norm(normal) < 0.5:
            normal = np.cross(tangent, np.eye(3)[np.abs(tangent).argmin()])
        normal /= np.linalg.norm(normal)
        frame[:] = normal, np.cross(tangent, normal), tangent
    return frames


def _metrics(conductivities: Array, normals: Array, largest_stretch: float = 10.0) -> Array:
    """Gives the maps that make conduction isotropic. The `largest_stretch` bounds the size of a disc."""
    values, axes = np.linalg.eigh(normals @ conductivities @ normals.T)
    stretch = np.minimum(np.sqrt(values[:, 1] / values[:, 0]), largest_stretch)
    return np.asarray((axes * (stretch[:, None] ** [0.5, -0.5])[:, None, :]) @ axes.swapaxes(1, 2))


def _crossings(ground: Ground, start: Array, length: float, frame: Array, radius: float) -> _Crossings:
    """Finds this rank's crossings. A cell at the surface counts again, as `_OUTSIDE`, while the bore is near."""
    mesh = ground.mesh
    ends = np.array([start, start + length * frame[2]])
    cells = ground.in_box(ends.min(axis=0) - radius, ends.max(axis=0) + radius)
    corners = (mesh.corners(Patch("region", cells)) - start) @ frame.T
    near = ((corners.min(axis=1) <= radius) & (corners.max(axis=1) >= -radius))[:, :2].all(axis=1)
    at_surface = near & np.isin(cells, mesh.part.exterior // 4)
    rows = np.concatenate([np.flatnonzero(near), np.flatnonzero(at_surface)])
    outside = np.arange(len(rows)) >= near.sum()
    cells, corners = cells[rows], corners[rows]
    # At the distance s along the leg, the barycentric coordinates are depths + s * slopes.
    gradients = geometry.corner_gradients(corners)
    depths = geometry.barycentric(corners, np.zeros(3)) + _ON_A_FACET
    depths += outside[:, None] * radius * np.linalg.norm(gradients[:, :, :2], axis=2)
    slopes = gradients[:, :, 2]
    with np.errstate(all="ignore"):
        enters = np.where(slopes >= 0, -depths / np.abs(slopes), 0).max(axis=1, initial=0)
        leaves = np.where(slopes < 0, -depths / slopes, length).min(axis=1, initial=length)
    extents = np.ptp(corners[:, :, 2], axis=1)
    crossed = leaves - enters > _SHORTEST * np.minimum(extents, length)
    solid = ground.solid(cells[crossed])
    metrics = _metrics(solid.conductivities, frame[:2])
    flat = corners[crossed, :, :2] @ metrics
    widths = np.linalg.norm(flat[:, :, None] - flat[:, None], axis=3).max(axis=(1, 2), initial=0)
    zones = np.where(outside[crossed], _OUTSIDE, solid.zones)
    return _Crossings(enters[crossed], leaves[crossed], zones, extents[crossed], widths, metrics)


def _leg(crossings: _Crossings, length: float) -> tuple[Array, Array]:
    """Gives the distances at which its segments meet, and a crossing for each segment; -1 if it has none."""
    gap = _SHORTEST * crossings.extents.min(initial=length)
    marks = np.sort(np.concatenate([[0], crossings.enters, crossings.leaves, [length]]))
    marks = marks[np.append(True, np.diff(marks) > gap)]
    marks[-1] = length
    # Between two marks the axis stays in the same cells. Of those the lowest zone counts, and in it the largest cell.
    middles = (marks[:-1] + marks[1:]) / 2
    chosen = np.full(len(middles), -1)
    firsts, lasts = middles.searchsorted([crossings.enters, crossings.leaves])
    for index in np.lexsort((crossings.widths, crossings.extents, -crossings.zones)):
        chosen[firsts[index] : lasts[index]] = index
    zones = np.append(crossings.zones, -1)[chosen]
    passed = np.append(0, np.cumsum(np.diff(marks) / np.append(crossings.extents, length)[chosen]))  # in cells
    breaks = np.concatenate([[0], np.flatnonzero(np.diff(zones)) + 1, [len(zones)]])
    even = [
        np.linspace(first, last, int(np.ceil(last - first - 1e-3)) or 1, endpoint=False)
        for first, last in zip(passed[breaks[:-1]], passed[breaks[1:]], strict=True)
    ]
    edges = np.append(np.interp(np.concatenate(even), passed, marks), length)
    return edges, chosen[marks[1:-1].searchsorted((edges[:-1] + edges[1:]) / 2 + gap)]


def cut_into_segments(ground: Ground, key: str, pipe: Pipe) -> Segments:
    mesh = ground.mesh
    if mesh.dimension != 3:
        advice = (
            "mesh its bore and name that as `wall`"
            if mesh.axisymmetric
            else "mesh its bore and give that a robin condition"
        )
        raise InputError(f"{key}: a pipe needs a 3D mesh. In a section, {advice}.")
    path = np.array([mesh.in_own_axes(f"{key}.path", point) for point in pipe.path])
    path = path[np.append(True, np.linalg.norm(np.diff(path, axis=0), axis=1) > mesh.tolerance)]
    if len(path) < 2:
        raise InputError(f"{key}.path: has no length. Give two different points at least.")
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    legs = list(zip(path[:-1], lengths, _frames(np.diff(path, axis=0) / lengths[:, None]), strict=True))
    by_rank = mesh.team.comm.allgather([_crossings(ground, *leg, pipe.diameter / 2) for leg in legs])
    parts = []
    for (start, length, frame), of_ranks in zip(legs, zip(*by_rank, strict=True), strict=True):
        crossings = _Crossings(*map(np.concatenate, zip(*of_ranks, strict=True)))
        edges, chosen = _leg(crossings, length)
        parts.append(
            Segments(
                start + np.outer((edges[:-1] + edges[1:]) / 2, frame[2]),
                np.diff(edges),
                np.tile(frame, (len(chosen), 1, 1)),
                np.full(len(chosen), pipe.diameter / 2),
                np.concatenate([crossings.metrics, [np.eye(2)]])[chosen],
                np.append(crossings.widths, 0)[chosen],
                np.append(crossings.zones, _OUTSIDE)[chosen],
            )
        )
    segments = Segments(*map(np.concatenate, zip(*parts, strict=True)))
    if len(segments.lengths) > _MOST_SEGMENTS:
        raise InputError(f"{key}.path: crosses more than {_MOST_SEGMENTS:,} cells. Split it into several pipes.")
    return segments
