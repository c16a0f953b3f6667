"""Where the pipes meet the solid.

The wall of each segment is divided into arcs: one for each zone that it touches, and several where heat reaches the bore
unevenly. An arc sees the mean r of the mesh's temperature on it, and the solid loses the arc's heat q there. The wall is
colder than r by what the mesh is too coarse to show:

    wall = r - C q / conductivity

C couples the arcs of a segment, and those of pipes that pass within a cell or two of each other.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.case.case import keyed
from hpcocp.case.concrete_tables import Pipe
from hpcocp.expr.arrays import Array
from hpcocp.expr.errors import InputError, Mistakes
from hpcocp.expr.formula import COORDINATES
from hpcocp.mesh.mesh import Patch
from hpcocp.mesh.rows import find_rows, group_rows
from hpcocp.physics.pipes.ground import Ground, Solid
from hpcocp.physics.pipes.near_field import REACH, Disc, NearField
from hpcocp.physics.pipes.route import Segments, cut_into_segments
from hpcocp.physics.setting import Setting
from hpcocp.runtime.router import Router

# Of the sections along a segment: Gauss's points, moved a little so that they miss the vertices of a regular mesh.
_STATIONS = np.array([-1, 1]) / np.sqrt(12) + 5.772e-4
_POINTS = 48  # on a bore that is no wider than two cells
_SECTORS = 6
# The bore is filled with solid, which conducts round it as a film of Biot number 1 would. Beyond twice that, a film
# draws heat unevenly enough for sectors to be the better model.
_BIOT_FOR_SECTORS = 2.0
_CLEAR = 4.0  # radii: a surface that is further from the axis hardly bends the heat flow at the bore
_RESOLVED = 0.2  # the radius in cell widths, from which the mesh can tell the sides of a bore apart
_IN_A_BATCH = 8  # segments
_STRAIGHT = math.cos(math.radians(20))
_ALONGSIDE = math.cos(math.radians(50))  # a pipe that crosses more steeply is near for too short a way to matter
_NEIGHBOURS = 1.3  # cell widths: the mesh resolves what pipes do to each other from further away


@dataclass(frozen=True)
class Bores:
    """All ranks know these. Arrays have a row for each arc, in the order of the segments."""

    ends: Array  # for each pipe, the number of segments up to its end
    segments: Array
    areas: Array
    phases: Array  # in which the arcs' cells arrive
    materials: Array
    normals: Array  # two for each arc
    on_axis: dict[str, Array]  # coordinates and fields at the middle of the segment
    in_solid: dict[str, Array]  # and in a cell of the arc
    means: sparse.csr_array  # this rank's columns of R, with r = R y
    resistances: list[sparse.csr_array]  # C, in each phase


class _Arcs(NamedTuple):
    """What a batch of segments has found."""

    keys: Array  # segment, zone and sector
    areas: Array
    phases: Array
    materials: Array
    places: Array
    means: tuple[Array, Array, Array]  # arc, node and weight
    resistances: dict[int, tuple[Array, Array, Array]]  # from a phase on: arc, key and value. Sector -1 stands for all


def _batches(segments: Segments, pipes: Array) -> Iterator[Array]:
    """Runs of segments that are nearly straight, and in like cells."""
    batch: list[int] = []
    for index in np.flatnonzero(segments.widths):
        if batch and not (
            len(batch) < _IN_A_BATCH
            and index == batch[-1] + 1
            and (pipes[index], segments.zones[index]) == (pipes[batch[0]], segments.zones[batch[0]])
            and segments.frames[index, 2] @ segments.frames[batch[0], 2] > _STRAIGHT
            and 0.51 < segments.widths[index] / segments.widths[batch].mean() < 1.9
        ):
            yield np.array(batch)
            batch = []
        batch.append(index)
    if batch:
        yield np.array(batch)


class _Batch:
    """Some segments of one pipe, with their sections."""

    def __init__(self, segments: Segments, members: Array) -> None:
        self._segments = segments
        self.members = np.repeat(members, len(_STATIONS))  # the segment of each section
        self.frames = segments.frames[self.members]
        offsets = np.tile(_STATIONS, len(members)) * segments.lengths[self.members]
        self.centres = segments.middles[self.members] + offsets[:, None] * self.frames[:, 2]
        first = members[0]
        self.disc = Disc(segments.radii[first], segments.widths[members].mean(), segments.metrics[first])

    def cut_cells(self, ground: Ground) -> Array:
        """This rank's cells in the discs, as rows of section and cell."""
        extent = self.disc.extent
        spans = extent * np.linalg.norm(self.frames[:, :2], axis=1)
        cells = ground.in_box((self.centres - spans).min(axis=0), (self.centres + spans).max(axis=0))
        corners = ground.mesh.corners(Patch("region", cells))
        pairs = []
        for section, (centre, frame) in enumerate(zip(self.centres, self.frames, strict=True)):
            below = ((corners - centre) @ frame[2] < 0).sum(axis=1)
            cut = np.flatnonzero((below > 0) & (below < 4))
            flat = (corners[cut] - centre) @ frame[:2].T
            middles = flat.mean(axis=1)
            sizes = self.disc.from_axis(flat - middles[:, None]).max(axis=1, initial=0) / self.disc.width
            near = cut[self.disc.from_bore(middles) < np.maximum(REACH, 1 + sizes)]
            pairs.append(np.column_stack([np.full(len(near), section), cells[near]]))
        return np.vstack(pairs)

    def _neighbours(self, circle: Array) -> tuple[Array, Array, Array, Array]:
        """The other segments that pass through the discs: the section, the segment, their slant, and their walls."""
        segments = self._segments
        disc = self.disc
        reach = np.ptp(self.centres, axis=0).sum() + disc.extent + segments.lengths + segments.radii
        others = np.flatnonzero(np.linalg.norm(segments.middles - self.centres[0], axis=1) < reach)
        middles = (segments.middles[others] - self.centres[:, None]) @ self.frames.swapaxes(1, 2)
        slants = self.frames[:, 2] @ segments.frames[others, 2].T
        crosses = (np.abs(slants) > _ALONGSIDE) & (others != self.members[:, None])
        crosses &= np.abs(middles[:, :, 2]) < np.abs(slants) * segments.lengths[others] / 2
        sections, which = np.nonzero(crosses)
        others, middles = others[which], middles[sections, which]
        tangents = np.einsum("sij,sj->si", self.frames[sections], segments.frames[others, 2])
        axes = (middles - tangents * middles[:, 2:] / tangents[:, 2:])[:, :2]
        near = disc.from_bore(axes) < _NEIGHBOURS + segments.radii[others] / disc.width
        walls = axes[:, None] + segments.radii[others, None, None] * circle
        return sections[near], others[near], np.abs(tangents[near, 2]), walls[near]

    def arcs(self, ground: Ground, pipe: Pipe, solid: Solid, sections: Array) -> _Arcs | None:
        """`solid` has the cells of all ranks that the `sections` cut. None if the bore touches none."""
        segments = self._segments
        disc = self.disc
        degree = ground.space.degree
        frames = self.frames[sections]
        solid = solid._replace(
            corners=(solid.corners - self.centres[sections, None]) @ frames.swapaxes(1, 2),
            conductivities=frames @ solid.conductivities @ frames.swapaxes(1, 2),
        )
        field = NearField(solid, sections, disc, degree)
        count = _POINTS * math.ceil(disc.radius * degree / disc.width * 0.7)
        circle = _circle(count)
        of_point = np.repeat(np.arange(len(self.members)), count)
        points = np.tile(disc.radius * circle, (len(self.members), 1))
        cells, sample = field.sampled(of_point, points)
        if not len(wet := np.flatnonzero(cells >= 0)):
            return None
        of_point, points, cells, sample = of_point[wet], points[wet], cells[wet], sample[wet]

        sectors = np.zeros(len(wet), int)
        place = dict(zip(ground.symbols, solid.places[cells].T, strict=True))
        biot = ground.typical(pipe.transfer).evaluate(place) * disc.radius / field.conductivities[cells]
        if (biot > _BIOT_FOR_SECTORS).any() and (disc.radius > _RESOLVED * disc.width or self._crowded(field, solid)):
            sectors = wet % count * _SECTORS // count
        labels = np.column_stack([solid.zones[cells], sectors])
        first_of_label, label = group_rows(labels)
        first, arc = group_rows(np.column_stack([self.members[of_point], label]))
        keys = np.column_stack([self.members[of_point], labels])[first]
        sizes = np.bincount(arc)
        shares = 1 / sizes[arc]
        averages = sparse.csr_array((shares, (arc, np.arange(len(arc))))) @ sample

        # Column l has, on each section, the load of 1 W/m on the segment's arc with the label l.
        loads = sample.T @ (np.eye(len(first_of_label))[label] * (shares * len(_STATIONS))[:, None])
        counts = np.zeros((len(self.members), len(first_of_label)), int)
        np.add.at(counts, (of_point, label), 1)
        windows = np.cumsum(np.append(0, (np.abs(np.diff(counts, axis=0)) > 1).any(axis=1)))
        probes, probe_keys, probe_segments = self._probes(field, solid, averages, keys)
        rows, columns = np.nonzero(keys[:, :1] == probe_segments)
        resistances = {}
        for phase in field.phases():
            drops = (probes @ field.unresolved(loads, windows, phase))[columns, label[first][rows]]
            values = drops * field.conductivities[cells[first]][rows] / segments.lengths[probe_keys[columns, 0]]
            resistances[int(phase)] = (rows, probe_keys[columns], values)

        nodes = solid.nodes[cells]
        weights = field.basis(cells, points) * shares[:, None]
        areas = sizes / (count * len(_STATIONS)) * 2 * math.pi * disc.radius * segments.lengths[keys[:, 0]]
        typical = solid.taken(cells[first])
        means = (np.repeat(arc, nodes.shape[1]), nodes.ravel(), weights.ravel())
        return _Arcs(keys, areas, typical.phases, typical.materials, typical.places, means, resistances)

    def _crowded(self, field: NearField, solid: Solid) -> bool:
        """Whether a surface or another zone is near the bore."""
        sections = np.repeat(np.arange(len(self.members)), _POINTS // 4)
        cells, _ = field.sampled(sections, np.tile(_CLEAR * self.disc.radius * _circle(_POINTS // 4), (len(self.members), 1)))
        return bool((cells < 0).any() or np.ptp(solid.zones[cells]))

    def _probes(
        self, field: NearField, solid: Solid, averages: sparse.csr_array, keys: Array
    ) -> tuple[sparse.csr_array, Array, Array]:
        """Means on the arcs and on the neighbours' walls, their keys, and the segments on whose sections they lie.

        By reciprocity, what an arc's heat does at a neighbour is what the neighbour's heat does at the arc.
        """
        circle = _circle(_POINTS // 4)
        sections, others, slants, walls = self._neighbours(circle)
        if not len(others):
            return averages, keys, keys[:, 0]
        cells, sample = field.sampled(np.repeat(sections, len(circle)), walls.reshape(-1, 2))
        wet = np.flatnonzero(cells >= 0)
        neighbour = wet // len(circle)
        first, wall = group_rows(np.column_stack([neighbour, solid.zones[cells[wet]]]))
        weights = 1 / (np.bincount(wall)[wall] * slants[neighbour] * len(_STATIONS))
        on_walls = sparse.csr_array((weights, (wall, wet)), shape=(len(first), len(cells))) @ sample
        wall_keys = np.column_stack([others[neighbour[first]], solid.zones[cells[wet[first]]], np.full(len(first), -1)])
        owners = np.append(keys[:, 0], self.members[sections[neighbour[first]]])
        return sparse.csr_array(sparse.vstack([averages, on_walls])), np.vstack([keys, wall_keys]), owners


def _circle(count: int) -> Array:
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _all_arcs(ground: Ground, tables: list[Pipe], segments: Segments, pipes: Array) -> list[_Arcs]:
    """The ranks take the batches in turn, and each is sent the cells that it needs."""
    team = ground.mesh.team
    batches = [_Batch(segments, members) for members in _batches(segments, pipes)]
    arcs = []
    for start in range(0, len(batches), team.size):
        in_turn = batches[start : start + team.size]
        pairs = [batch.cut_cells(ground) for batch in in_turn]
        router = Router(team, np.repeat(np.arange(len(pairs)), [len(rows) for rows in pairs]))
        sections, cells = np.vstack(pairs).T
        solid = Solid(*map(router.send, ground.solid(cells)))
        sections = router.send(sections)
        order = np.lexsort((*solid.vertices.T, sections))  # the same on any number of ranks
        with team.together():
            if len(order):
                batch = in_turn[team.rank]
                arcs.append(batch.arcs(ground, tables[pipes[batch.members[0]]], solid.taken(order), sections[order]))
    gathered = [found for of_rank in team.comm.allgather(arcs) for found in of_rank if found]
    return sorted(gathered, key=lambda found: found.keys[0, 0])


def _resistances(batches: list[_Arcs], keys: Array, phase: int) -> sparse.csr_array:
    """A neighbour's wall counts for all of its arcs in that zone."""
    count = len(keys)
    first, wall = group_rows(keys[:, :2])
    targets = np.vstack([keys, np.column_stack([keys[first, :2], np.full(len(first), -1)])])
    to_arcs = sparse.vstack([sparse.eye_array(count), sparse.csr_array((np.ones(count), (wall, np.arange(count))))])
    parts = [(np.zeros(0, int), np.zeros((0, 3), int), np.zeros(0))]
    for batch, start in zip(batches, np.cumsum([0, *(len(batch.keys) for batch in batches)]), strict=False):
        if begun := [since for since in batch.resistances if since <= phase]:
            rows, of_columns, values = batch.resistances[max(begun)]
            parts.append((start + rows, of_columns, values))
    rows, of_columns, values = map(np.concatenate, zip(*parts, strict=True))
    columns = find_rows(of_columns + 1, targets + 1)
    met = columns >= 0
    return sparse.csr_array(sparse.csr_array((values[met], (rows[met], columns[met])), (count, len(targets))) @ to_arcs)


def _check_wetting(setting: Setting, lengths: Array, pipes: Array, wet: Array) -> None:
    mesh = setting.space.mesh
    mistakes = Mistakes()
    for index, (key, _) in enumerate(keyed("pipe", setting.tables.pipe)):
        dry = ~wet[pipes == index]
        if dry.all():
            mistakes.add(f"{key}.path: its bore's wall lies outside the mesh, which spans {mesh.extent()}. Move it inside.")
        elif dry.any():
            length = lengths[pipes == index][dry].sum()
            mesh.team.warn(f"{key}.path: {length:.3g} m of it lie outside the mesh, and exchange no heat.")
    mistakes.raise_any()


def lay_bores(setting: Setting) -> Bores:
    space = setting.space
    tables = dict(keyed("pipe", setting.tables.pipe))
    if space.mesh.dimension != 3:
        key = next(iter(tables))
        raise InputError(f"{key}: a pipe needs a 3D mesh. In a section, mesh its bore and give that a robin condition.")
    ground = Ground(setting)
    routes = []
    mistakes = Mistakes()
    for key, pipe in tables.items():
        with mistakes.catch():
            routes.append(cut_into_segments(ground, key, pipe))
    mistakes.raise_any()
    segments = Segments(*map(np.concatenate, zip(*routes, strict=True)))
    counts = [len(route.lengths) for route in routes]
    pipes = np.repeat(np.arange(len(routes)), counts)
    batches = _all_arcs(ground, list(tables.values()), segments, pipes)
    wet = np.zeros(len(pipes), bool)
    for batch in batches:
        wet[batch.keys[:, 0]] = True
    _check_wetting(setting, segments.lengths, pipes, wet)

    keys, areas, phases, materials, places = map(np.concatenate, zip(*(batch[:5] for batch in batches), strict=True))
    means = sparse.vstack(
        [
            sparse.csr_array((weights, (arcs, nodes)), (arcs.max() + 1, space.total))
            for arcs, nodes, weights in (batch.means for batch in batches)
        ],
        format="csr",
    )
    in_solid = dict(zip(ground.symbols, places.T, strict=True))
    return Bores(
        ends=np.cumsum(counts),
        segments=keys[:, 0],
        areas=areas,
        phases=phases,
        materials=materials,
        normals=segments.frames[keys[:, 0], :2],
        on_axis=in_solid | dict(zip(COORDINATES, segments.middles[keys[:, 0]].T, strict=True)),
        in_solid=in_solid,
        means=sparse.csr_array(means[:, space.start : space.start + space.size]),
        resistances=[_resistances(batches, keys, phase) for phase in range(setting.presence.count)],
    )
