"""What the well index of a heater may miss, which is alike in a run and its companion while both are coarse.

The index takes the field that the cells cannot show as steady conduction in one material. Let the nodes be h apart, the
radius be a, and R = power / (2 pi length conductivity). That field then adds about

    M = R ln(1 + h / 4a)

to the wall. Whatever else acts within h puts a share of M or of R in doubt. Each doubt vanishes with h.
"""

from collections.abc import Iterator

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.heaters.axis import dot, from_path, lengths
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.heaters.sheath import Sheath
from hpcocp.physics.term import Point
from hpcocp.stepping.gauges import EachPlace
from hpcocp.stepping.observables import Composed
from hpcocp.stepping.sheaths import WithBores, sheath_of
from hpcocp.studies.accuracy.figures import Worst
from hpcocp.studies.accuracy.refinement.cell_data import CellData
from hpcocp.studies.accuracy.unseen.loads import Resolution

_CUT_OFF = 3  # over h: the wave number from which on the cells show nothing
_TRUNCATED = 0.005  # of R: what the index leaves out beyond the nearest cells,
_STRETCHED = 0.01  # and that for each factor e between the conductivities along and across
_NO_LAG = 1e-300  # the delay where nothing stores heat


def _depths(places: Array, corners: Array) -> Array:
    """Gives about the distances of the places from the facets, as (place, facet)."""
    centres, edges = corners.mean(axis=1), corners[:, 1:] - corners[:, :1]
    normals = np.cross(edges[:, 0], edges[:, 1]) if corners.shape[1] == 3 else edges[:, 0, ::-1] * (1, -1)
    offsets = places[:, None] - centres
    heights = dot(offsets, normals / lengths(normals)[:, None])
    aside = np.sqrt(np.maximum(dot(offsets, offsets) - heights**2, 0)) - lengths(corners - centres[:, None]).max(axis=1)
    return np.asarray(np.hypot(heights, np.maximum(aside, 0)))


def _lagging(powers: Array, times: Array, delays: Array, order: int) -> Array:
    """Gives the power that has not yet acted, as (level, slab). Of a step, (1 + age / delay)^-order is left."""
    left = np.zeros((len(times), len(delays)))
    for level in np.flatnonzero(np.diff(powers)):
        ages = times[level + 1 :, None] - times[level]
        left[level + 1 :] += (powers[level + 1] - powers[level]) * (delays / (delays + ages)) ** order
    return left


class DoubtfulSheath:
    """Follows one heater through a replay. Its arrays have an entry for each slab."""

    def __init__(self, problem: Problem, heater: Heater, start: Point, data: CellData, resolution: Resolution) -> None:
        self._problem = problem
        self._heater = heater
        self._start = start
        self._wall = sheath_of(problem.stepper.model, heater, fit=False)
        self.place = place = self._wall.place(start)
        self._points = heater.axis.points(start.numbers(heater.axis.names))
        self._weights = np.abs(place.table[:, : len(place.nodes)])
        self._levels = [self._level(start)]
        radius, space = heater.axis.radius, problem.space

        shares = place.table[:, len(place.nodes) : -2]
        edges = lengths(place.cells.corners[:, :, None] - place.cells.corners[:, None]).max(axis=(1, 2))
        self._spacings = spacings = np.maximum(shares @ edges / (resolution.degree * resolution.finer), 1e-6 * radius)
        principal = np.linalg.eigvalsh(heater.solid.conductivities(place.cells.materials, place.cells.places))
        self._conductivities = k = shares @ np.exp(np.log(principal).mean(axis=1)) + 1e-300
        self._per_watt = place.table[:, -1] / (2 * np.pi * k)  # R
        self._missed = np.log1p(spacings / (4 * radius))  # M / R

        hosts = np.isin(space.cell_nodes, place.nodes).any(axis=1)
        of_cells = data.capacities, lengths(data.carried), data.reactions
        capacity, carried, reaction = problem.team.max([each[hosts].max(initial=0) for each in of_cells])
        self._slowness = capacity / k  # one over the diffusivity
        decay = (carried / (2 * k)) ** 2 + reaction / k  # one over the square of the length in which the field ends
        stretch = shares @ np.log(principal[:, -1] / principal[:, 0])
        self._steady = (
            self._missed * np.minimum(decay * spacings**2 / _CUT_OFF**2, 1)
            + heater.wall.shortfall * np.minimum(4 * decay * radius**2, 1)
            + _TRUNCATED * np.minimum(spacings / radius, 1) ** 2
            + _STRETCHED * stretch * np.minimum(spacings / radius, 1)
        )
        reflected, self._hot_side = problem.team.max(self._near_facets())
        self._steady += reflected

    def _level(self, at: Point) -> tuple[float, Array]:
        return self._wall.power(at), self._wall.value(at)

    def record(self, index: int, level: Array) -> None:
        time = self._problem.scheme.level_times[index]
        self._levels.append(self._level(self._start._replace(x=level, step=index - 1, t=time)))

    def _inner_facets(self) -> Iterator[tuple[Array, float]]:
        """Yields the corners of this rank's sheets and joints, with the most that they may reflect."""
        setting, mesh, solid = self._problem.stepper.model.setting, self._problem.mesh, self._heater.solid
        yield from ((mesh.corners(sheet.patch), 1.0) for sheet in setting.sheets)
        k = solid.of_materials[solid.near(self._points, self._heater.axis.radius, 1).materials]
        if len(k):
            contrast = 1.0 if setting.interfaces.cut else (k.max() - k.min()) / (k.max() + k.min())
            yield mesh.corners(Patch("boundary", solid.joints)), contrast

    def _near_facets(self) -> Array:
        """Gives the share of R that images put in doubt, and that by which a face is hotter than the wall's mean.

        Of an image at twice the depth, the cells miss E1(2 depth K) R beyond the wave number K. The index has those in
        flat sides, and has them exactly if the side is held or insulated. An insulated one is hotter by ln(2a / depth).
        """
        heater, surface, radius = self._heater, self._heater.surface, self._heater.axis.radius
        middles, cut_off = heater.wall.slabs(self._points).mean(axis=1), _CUT_OFF / self._spacings[:, None]

        def near(corners: Array) -> tuple[Array, Array, Array]:
            reach = lengths(corners - corners[:, :1]).max(axis=1) + 2 * radius
            facets = np.flatnonzero(np.sqrt(from_path(corners[:, 0], self._points)) < reach + self._spacings.max())
            depths = np.maximum(_depths(middles, corners[facets]), radius)
            return facets, depths, np.exp(-2 * depths * cut_off) * np.log1p(1 / (2 * depths * cut_off))

        facets, depths, missed = near(surface.corners)
        passed = np.concatenate([*heater.clearance.entries, *heater.clearance.mirrors])
        is_known = np.isin(facets, np.concatenate([passed, *surface.flat_sides]))
        films = np.clip(surface.films[facets] / self._conductivities[:, None], 1e-30, 1e30)
        strengths = np.where(is_known, np.minimum(np.minimum(2 * films / cut_off, 1 / (depths * films)), 1), 1)
        parts = [strengths * missed, *(most * near(corners)[2] for corners, most in self._inner_facets())]
        hotter = np.where(np.isin(facets, passed), 0, np.log(2 * radius / depths) - 2 * depths * films)
        unshown = hotter.max(axis=1, initial=0) * np.minimum(2 * self._spacings / radius, 1)
        return np.array([np.hstack(parts).max(axis=1, initial=0), unshown])

    def _doubts(self, in_body: bool) -> tuple[Array, Array, Array]:
        """Gives the wall's temperatures, and how much higher and lower they may be, as (level, slab)."""
        powers, walls = map(np.array, zip(*self._levels, strict=True))
        radius, scheme = self._heater.axis.radius, self._problem.scheme
        either = np.abs(powers)[:, None] * self._steady
        ahead = np.zeros(walls.shape)  # the index follows the power at once, and the wall does not
        if not scheme.stationary:
            times = scheme.level_times[: len(powers)]
            ahead = self._missed * _lagging(
                powers, times, self._slowness * (self._spacings / _CUT_OFF) ** 2 + _NO_LAG, 2
            )
            of_strands = _lagging(powers, times, self._slowness * radius**2 + _NO_LAG, 1)
            either += self._heater.wall.shortfall * np.abs(of_strands)
        higher = either + np.maximum(-ahead, 0) + in_body * np.maximum(powers, 0)[:, None] * self._hot_side
        return walls, self._per_watt * higher, self._per_watt * (either + np.maximum(ahead, 0))

    def at_peak(self) -> float:
        """Gives the doubt of the sheath's greatest temperature."""
        walls, higher, lower = self._doubts(in_body=False)
        return float(max((walls + higher).max() - walls.max(), walls.max() - (walls - lower).max()))

    def sight_of(self, bound: StateConstraint) -> bool | None:
        """Tells whether a limit sees the wall as part of the body, or as a sheath. It is None if it does neither."""
        bare = bound.observable.bare if isinstance(bound.observable, Composed) else None
        seen = bare.walls if isinstance(bare, WithBores) else [bare.gauge] if isinstance(bare, EachPlace) else []
        if bound.kind == "maximum" and any(isinstance(each, Sheath) and each.heater is self._heater for each in seen):
            return isinstance(bare, WithBores)
        return None

    def widened(self, worst: Worst, nodes: Array, in_body: bool) -> tuple[Worst, Array]:
        """Gives a maximum at the time `nodes` with its doubts, and for each slab how far it may move the peak."""
        scheme = self._problem.scheme
        levels = np.minimum(np.searchsorted(scheme.level_times, nodes), len(self._levels) - 1)
        if scheme.stationary:
            levels[:] = -1
        walls, higher, lower = (each[levels] for each in self._doubts(in_body))
        hottest = walls.max(axis=1)
        tops = np.minimum(hottest - worst.offsets, worst.heights) if in_body else worst.heights
        heights = np.nan_to_num(walls + (tops - hottest)[:, None], nan=-np.inf)
        passed = (heights + higher).max(axis=0) - worst.height
        doubt = max(heights.max() - (heights - lower).max() - (worst.height - heights.max()), 0)
        slab = heights.max(axis=0).argmax()
        passed[slab] = max(passed[slab], doubt)
        return worst._replace(heights=np.maximum(worst.heights, (heights + higher).max(axis=1)), doubt=doubt), passed

    def halvings(self, passed: Array, allowed: float) -> Array:
        """Gives those of the cells at each node, where slabs have `passed` a peak by more than is `allowed`."""
        needs = np.where(passed > allowed, 0.5 + np.log2(np.clip(passed / allowed, 1, 64)) / 2, 0)
        halvings = np.zeros(self._problem.space.size)
        is_host = self._weights > 0.02 * self._problem.team.max(self._weights.max(axis=1, initial=0))[:, None]
        halvings[self.place.nodes] = (needs[:, None] * is_host).max(axis=0)
        return halvings
