"""The symbols of space that are measured from a boundary, at whatever points a formula is taken."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES
from hpcocp.mesh import curves, geometry
from hpcocp.mesh.nearest import Surface, vertex_numbers
from hpcocp.runtime.team import Team

Measure = Callable[[Array], Array]  # from points, in the mesh's own axes, to values as (symbol, point)

_KEPT = 8_000_000  # values, since assembly, checks and estimates ask at the same points


def gathered(team: Team, corners: Array, bulges: Array) -> tuple[Array, Array]:
    """Gives all ranks all facets, each once, in an order that does not depend on the ranks."""
    corners, bulges = (np.concatenate(team.comm.allgather(values)) for values in (corners, bulges))
    corners, first = np.unique(corners, axis=0, return_index=True)
    return corners, bulges[first]


class Distance:
    """The distance from some facets. Those that fill a rectangle across an axis need no search."""

    def __init__(self, corners: Array, bulges: Array, tolerance: float, most_planes: int = 12) -> None:
        self._rectangles: list[tuple[Array, Array]] = []
        is_left = np.ones(len(corners), bool)
        is_straight = ~bulges.any(axis=(1, 2))
        for axis in range(corners.shape[2]):
            flush = np.flatnonzero(is_straight & (np.ptp(corners[:, :, axis], axis=1) <= tolerance))
            levels = np.rint(corners[flush, 0, axis] / tolerance)
            planes = np.unique(levels)
            for level in planes if len(planes) <= most_planes or corners.shape[2] == 1 else ():
                rows = flush[levels == level]
                low, high = corners[rows].min(axis=(0, 1)), corners[rows].max(axis=(0, 1))
                if geometry.measures(corners[rows]).sum() >= (1 - 1e-9) * np.delete(high - low, axis).prod():
                    self._rectangles.append((low, high))
                    is_left[rows] = False
        self.surface = Surface(corners[is_left], bulges[is_left]) if is_left.any() else None

    def __call__(self, points: Array) -> Array:
        nearest = [np.clip(points, low, high) for low, high in self._rectangles]
        if self.surface:
            nearest.append(self.surface.places(*self.surface.feet(points)))
        squares = [np.einsum("pi,pi->p", points - feet, points - feet) for feet in nearest]
        return np.asarray(np.sqrt(np.min(squares, axis=0))[None])


class CubicDistance:
    """A distance as a cubic in each tetrahedron. That takes about five searches for a cell, and a rule takes dozens.

    It serves the cells in which it `is_smooth`: a quadratic fits its values there to a `share` of the greatest.
    The cubic's own error is far smaller. Midway between two parts of the surface there is a kink.
    """

    LATTICE = curves.lattice(3, 3)

    def __init__(self, values: Array, share: float = 5e-3) -> None:
        """It takes the `values` on the lattice, as (cell, point)."""
        self._values = values
        quadratics = np.column_stack([self.LATTICE, curves.bubbles(self.LATTICE)])
        misfits = values - values @ (quadratics @ np.linalg.pinv(quadratics))
        self.is_smooth: Array = np.abs(misfits).max(axis=1) <= share * values.max(axis=1)

    def __call__(self, cells: Array, barycentric: Array) -> Array:
        """Gives (cell, point). The points are the same in all cells, or each one's own."""
        basis = curves.lagrange(np.rint(3 * self.LATTICE).astype(int), barycentric)
        values = self._values[cells]
        at_points = values @ basis.T if basis.ndim == 2 else np.einsum("cn,cpn->cp", values, basis)
        return np.asarray(np.maximum(at_points, 0))


class Measured:
    """A mesh's measured symbols, with their `ranges`. Taking them needs no other rank."""

    def __init__(self, axes: tuple[int, ...]) -> None:
        self._coordinates = [COORDINATES[axis] for axis in axes]
        self._measures: dict[str, tuple[Measure, int]] = {}
        self._kept: dict[tuple[Measure, bytes], Array] = {}
        self.ranges: dict[str, tuple[float, float]] = {}

    def add(self, names: Iterable[str], measure: Measure, low: float, high: float) -> None:
        for row, name in enumerate(names):
            self._measures[name] = measure, row
            self.ranges[name] = low, high

    def at(self, names: Iterable[str], place: Mapping[str, Any]) -> dict[str, Array]:
        """Gives those of the `names` that are measured, at the coordinates in `place`."""
        if not (wanted := [name for name in names if name in self._measures]):
            return {}
        points = np.stack(np.broadcast_arrays(*(place[name] for name in self._coordinates)), axis=-1)
        digest = hashlib.sha1(points.tobytes(), usedforsecurity=False).digest()
        values = {}
        for name in wanted:
            measure, row = self._measures[name]
            if (measure, digest) not in self._kept:
                self._keep((measure, digest), measure(points.reshape(-1, points.shape[-1])))
            values[name] = self._kept[measure, digest][row].reshape(points.shape[:-1]).copy()
        return values

    def at_shared(self, names: Iterable[str], points: Array) -> dict[str, Array]:
        """Measures at points as (simplex, point, axis), but only once at those which several simplices share."""
        numbers = vertex_numbers(points) if len(points) else np.zeros(points.shape[:2], int)
        distinct = np.zeros((numbers.max(initial=-1) + 1, points.shape[2]))
        distinct[numbers] = points
        measured = self.at(names, dict(zip(self._coordinates, distinct.T, strict=True)))
        return {name: values[numbers] for name, values in measured.items()}

    def searched(self, names: Iterable[str]) -> frozenset[str]:
        """Gives those of the `names` that are distances which take a search."""
        measures = {name: self._measures[name][0] for name in names if name in self._measures}
        return frozenset(
            name for name, measure in measures.items() if isinstance(measure, Distance) and measure.surface
        )

    def _keep(self, key: tuple[Measure, bytes], values: Array, most: int = 1000) -> None:
        while len(self._kept) > most or sum(kept.size for kept in self._kept.values()) > _KEPT:
            del self._kept[next(iter(self._kept))]
        self._kept[key] = values
