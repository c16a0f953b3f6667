"""The places at which loads are followed: one in each facet or cell, and one by each probe."""

from typing import Any

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES, Formula
from hpcocp.expr.intervals import bounds
from hpcocp.expr.windows import WINDOWS
from hpcocp.fem.subdivision import Subdivision, sharp_parts
from hpcocp.mesh import geometry
from hpcocp.mesh.mesh import Mesh, Patch
from hpcocp.physics.invariants import place_ranges
from hpcocp.stepping.scheme import midpoints

_STATIONS = (0, 1 / 16, 1 / 4, 1)  # of a line's length: a distance that takes a search is interpolated between them


def cells_of(mesh: Mesh, patch: Patch) -> Patch:
    return patch if patch.kind == "region" else Patch("region", patch.members // (mesh.dimension + 1))


def depths_and_normals(mesh: Mesh, facets: Patch) -> tuple[Array, Array]:
    """Gives the heights of the facets' cells above them, and the outward normals."""
    gradients = geometry.corner_gradients(mesh.corners(cells_of(mesh, facets)))
    inwards = gradients[np.arange(len(gradients)), facets.members % (mesh.dimension + 1)]
    depths = 1 / np.linalg.norm(inwards, axis=1)
    return depths, -inwards * depths[:, None]


def beside_probes(problem: Problem, patch: Patch, on_it: float = 1e-6) -> tuple[Array, Patch, Array, Array]:
    """Gives the probes that are within a cell's depth of the patch, if their nearest simplex is on this rank.

    With them come those simplices, the barycentric points of the probes' feet in them, and the distances from those.
    """
    mesh, team = problem.mesh, problem.team
    points = problem.probes.points[:, mesh.part.axes]
    corners = mesh.corners(patch)
    if patch.kind == "region":
        reach = on_it * np.ptp(corners, axis=1).max(axis=1)
    else:
        reach, _ = depths_and_normals(mesh, patch)
    low, high = corners.min(axis=1) - reach[:, None], corners.max(axis=1) + reach[:, None]
    rows, feet = np.zeros(len(points), int), np.zeros((len(points), corners.shape[1]))
    distances = np.full(len(points), np.inf)
    for probe, point in enumerate(points):
        near = np.flatnonzero(((low <= point) & (point <= high)).all(axis=1))
        origins = corners[near, :1]
        others = (point - origins) @ np.linalg.pinv(corners[near, 1:] - origins)
        shares = np.maximum(np.concatenate([1 - others.sum(axis=2, keepdims=True), others], axis=2), 0)
        shares /= shares.sum(axis=2, keepdims=True)
        away = np.linalg.norm((shares @ corners[near])[:, 0] - point, axis=1)
        if (away < reach[near]).any():
            best = away.argmin()
            rows[probe], feet[probe], distances[probe] = near[best], shares[best, 0], away[best]
            if patch.kind == "boundary":  # which may be curved
                distances[probe] = np.linalg.norm(mesh.positions(patch.take(near[[best]]), shares[best]) - point)
    holders = team.min(np.where(distances <= team.min(distances), team.rank, team.size))
    mine = np.flatnonzero((holders == team.rank) & np.isfinite(distances))
    return mine, patch.take(rows[mine]), feet[mine], distances[mine]


def middles(problem: Problem) -> dict[str, Array]:
    """Gives the time and the parameters in the middle of each step."""
    scheme = problem.scheme
    times = scheme.nodes if scheme.stationary else midpoints(scheme.nodes)
    course = problem.stepper.model.setting.course
    return {name: values[: len(times)] for name, values in course.items() if name != WINDOWS} | {"t": times}


class Sites:
    """The `barycentric` points in the `simplices`: first one in each member of a patch, then the feet of `probes`."""

    def __init__(self, problem: Problem, patch: Patch) -> None:
        self._problem = problem
        self._patch = patch
        self.count = len(patch.members)
        self.probes, hosts, feet, self.distances = beside_probes(problem, patch)
        self.simplices = Patch(patch.kind, np.append(patch.members, hosts.members))
        self.barycentric = np.vstack([problem.mesh.centroid(patch.kind).repeat(self.count, axis=0), feet])

    def place(self, names: frozenset[str], rows: Array, barycentric: Array) -> dict[str, Array]:
        """Gives the coordinates, and these other symbols of space, at one point in each of some simplices."""
        place = self._problem.mesh.variables_within(names, self.simplices.take(rows), barycentric[:, None])
        return {name: values[:, 0] for name, values in place.items()}

    def _strong_steps(self, formula: Formula, most: int = 3) -> Array:
        """Gives the step in which a formula may be strongest; or several, if its shape changes in time."""
        course = middles(self._problem)
        ranges = place_ranges(self._problem.mesh) | {name: (values, values) for name, values in course.items()}
        low, high, _ = np.broadcast_arrays(*bounds(formula, ranges), course["t"])
        sizes = np.nan_to_num(np.maximum(-low, high))
        if not any("t" in part.symbols for part in sharp_parts(formula)):
            return np.array([sizes.argmax()])
        strong = np.flatnonzero(sizes >= sizes.max() / 2)
        return np.unique(strong[(np.arange(most) * 2 + 1) * len(strong) // (2 * most)])

    def at_peaks(self, formula: Formula, patch: Patch, rows: Array) -> tuple[Array, dict[str, Any]]:
        """Moves these sites, but for the probes', to where the formula is strongest in their simplices.

        It gives their barycentric points, and the formula's variables there, at the time when it is so.
        """
        course = middles(self._problem)
        best, steps, sizes = self.barycentric[rows], np.zeros(len(rows), int), np.full(len(rows), -1.0)
        members = self._patch.members[rows[rows < self.count]]
        for step in self._strong_steps(formula):
            now = {name: values[step] for name, values in course.items()}
            subdivision = Subdivision(self._problem.space, formula, patch, now)
            points = self.barycentric[rows]
            points[members.searchsorted(subdivision.cut.members)] = subdivision.peaks()
            found = np.abs(formula.evaluate(now | self.place(formula.space_symbols, rows, points)))
            is_better = found > sizes
            best[is_better], steps[is_better], sizes = points[is_better], step, np.fmax(sizes, found)
        return best, {name: values[steps] for name, values in course.items()} | self.place(
            formula.space_symbols, rows, best
        )


def half_widths(mesh: Mesh, formula: Formula, at: dict[str, Any], directions: Array, reach: Array) -> Array:
    """Gives those of the spots in which the sites lie, as (direction, site). A first pass finds their middles."""
    names = [COORDINATES[axis] for axis in mesh.part.axes]
    for along in directions:
        _, offsets = _chords(mesh, formula, at, along, reach)
        at = at | {name: at[name] + offsets * part for name, part in zip(names, along.T, strict=True)}
        at |= mesh.measured.at(formula.symbols, at)
    return np.array([_chords(mesh, formula, at, along, reach)[0] for along in directions])


def _chords(
    mesh: Mesh, formula: Formula, at: dict[str, Any], along: Array, reach: Array, octaves: int = 20
) -> tuple[Array, Array]:
    """Finds where a formula has fallen to half, on a line through each site. A side of the mesh's box is a mirror.

    It gives half the chord's length, which is infinite if an end is out of `reach`, and the way to its middle.
    """
    axes = list(mesh.part.axes)
    points = np.column_stack([at[COORDINATES[axis]] for axis in axes])
    half = np.abs(formula.evaluate(at)) / 2
    searched = mesh.measured.searched(formula.symbols)

    def one_side(direction: Array) -> tuple[Array, Array]:
        def moved(distance: Array) -> dict[str, Array]:
            ends = points + distance[:, None] * direction
            return {COORDINATES[axis]: values for axis, values in zip(axes, ends.T, strict=True)}

        def has_fallen(distance: Array) -> Array:
            place = moved(distance)
            place |= mesh.measured.at(formula.symbols - searched, place)
            shares = np.nan_to_num(distance / farthest)
            for name in searched:
                hats = (np.interp(shares, _STATIONS, unit) for unit in np.eye(len(_STATIONS)))
                place[name] = sum(hat * values[name] for hat, values in zip(hats, at_stations, strict=True))
            return np.asarray(np.abs(formula.evaluate(at | place)) < half)

        room = np.where(direction > 0, mesh.high[axes] - points, points - mesh.low[axes])
        wall = np.where(np.abs(direction) > 1e-9, np.maximum(room, 0) / np.abs(direction), np.inf).min(axis=1)
        far = farthest = np.minimum(reach, wall * (1 - 1e-6))
        at_stations = [at, *(mesh.measured.at(searched, moved(share * farthest)) for share in _STATIONS[1:])]
        for step in octaves / 2.0 ** np.arange(1, 9):
            far = np.where(has_fallen(far / 2**step), far / 2**step, far)
        far = np.where(has_fallen(farthest / 2**octaves), 0, far)  # a pole has no width, and is no spot
        return np.where(has_fallen(farthest), far, np.inf), np.where(wall < reach, wall, np.inf)

    (ahead, wall_ahead), (behind, wall_behind) = one_side(along), one_side(-along)
    halves = np.min([(ahead + behind) / 2, ahead + wall_behind, behind + wall_ahead], axis=0)
    return halves, np.where(np.isfinite(ahead + behind), (ahead - behind) / 2, 0)
