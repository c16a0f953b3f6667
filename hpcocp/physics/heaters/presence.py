"""How far a heater counts as lying in a region. This follows it across the border without a jump."""

from functools import lru_cache
from itertools import combinations

import numpy as np

from hpcocp.expr.arrays import Array, clipped
from hpcocp.expr.formula import Variables
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.heaters.axis import dot, lengths
from hpcocp.physics.heaters.heater import Heater

_AXIAL = 4  # so much more does a gap along the axis count, as a slab beyond the border may lie in another material


def _nearest(points: Array, corners: Array) -> tuple[Array, Array, Array]:
    """Gives each point's distance from its simplex, and P and c such that P (point - c) is the vector from there."""
    count, size, dimension = corners.shape
    least, projectors, origins = np.full(count, np.inf), np.zeros((count, dimension, dimension)), 0 * points
    for first, *others in (face for rank in range(size) for face in combinations(range(size), rank + 1)):
        edges, offsets = corners[:, others] - corners[:, [first]], points - corners[:, first]
        duals = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges)
        shares = dot(duals, offsets[:, None])
        across = (np.eye(dimension) - edges.swapaxes(1, 2) @ duals) * (len(others) < dimension)
        distances = lengths(dot(across, offsets[:, None]))
        wins = (shares >= 0).all(axis=1) & (shares.sum(axis=1) <= 1) & (distances < least)
        least[wins], projectors[wins], origins[wins] = distances[wins], across[wins], corners[wins, first]
    return least, projectors, origins


class Presence:
    """Has weights from 0 to 1: one for each slab's wall, and a last one for the bore.

    A wall counts in full while it touches the region, and not at all a radius away.
    The bore counts in full while the axis meets the region, and not at all once the wall is clear of it.
    """

    def __init__(self, heater: Heater, region: Patch) -> None:
        self._heater = heater
        mesh = heater.space.mesh
        self._is_everywhere = not mesh.team.any(len(region.members) < len(mesh.part.cells))
        self._corners = mesh.corners(region.take(np.full(len(region.members), not self._is_everywhere)))
        self._low, self._high = self._corners.min(axis=1), self._corners.max(axis=1)
        self._kept = lru_cache(2)(self._at)

    def at(self, numbers: Variables) -> tuple[Array, dict[str, Array]]:
        """Gives the weights, and their slopes by the parameters."""
        if self._is_everywhere:
            return np.ones(self._heater.wall.count + 1), {}
        return self._kept(*(numbers[name] for name in self._heater.axis.names))

    def _ways(self, middles: Array) -> tuple[Array, Array]:
        """Gives P and c of `_nearest` for the whole region. Where that is out of reach, they only tell so."""
        reach = 2 * self._heater.axis.radius
        low, high = self._low - reach, self._high + reach
        boxed = np.flatnonzero(((low < middles.max(axis=0)) & (high > middles.min(axis=0))).all(axis=1))
        slabs, cells = np.nonzero(((low[boxed] < middles[:, None]) & (high[boxed] > middles[:, None])).all(axis=2))
        local = slabs, *_nearest(middles[slabs], self._corners[boxed[cells]])
        gathered = self._heater.space.team.comm.allgather(local)
        slabs, distances, across, corners = map(np.concatenate, zip(*gathered, strict=True))
        order = np.argsort(distances)
        near, first = np.unique(slabs[order], return_index=True)
        projectors, origins = np.tile(np.eye(middles.shape[1]), (len(middles), 1, 1)), middles + reach
        projectors[near], origins[near] = across[order[first]], corners[order[first]]
        return projectors, origins

    def _at(self, *values: float) -> tuple[Array, dict[str, Array]]:
        axis, wall = self._heater.axis, self._heater.wall
        numbers = dict(zip(axis.names, values, strict=True))
        projectors, origins = self._ways(wall.slabs(axis.points(numbers)).mean(axis=1))

        def weights(points: Array) -> Array:
            slabs = wall.slabs(points)
            vectors = dot(projectors, (slabs.mean(axis=1) - origins)[:, None]) / axis.radius
            along = slabs[:, 1] - slabs[:, 0]
            squares, axial = dot(vectors, vectors), dot(vectors, along) / (lengths(along) + 1e-300)
            beside = np.sqrt(clipped(squares - axial**2, 1)) - 1
            gaps = np.sqrt(clipped(beside**2 + (_AXIAL * axial) ** 2, 1e-40))
            return clipped(1 - np.append(gaps, squares[squares.real.argmin()]), 0) ** 2

        slopes = axis.slopes(weights, numbers, axis.names)
        return weights(axis.points(numbers)), dict(zip(axis.names, slopes, strict=True))
