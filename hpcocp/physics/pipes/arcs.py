"""Divides the walls of some segments into arcs, and finds the resistances between those and the mesh."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.case.schema.pipes import Pipe
from hpcocp.expr.arrays import Array
from hpcocp.mesh.mesh import Patch
from hpcocp.mesh.rows import group_rows
from hpcocp.physics.pipes.graded_field import GradedField
from hpcocp.physics.pipes.ground import CellMaterials, Ground
from hpcocp.physics.pipes.open_field import OpenField
from hpcocp.physics.pipes.route import Segments
from hpcocp.physics.pipes.sections import REACH, Disc, Sections, Spots

_POINTS = 48  # on a bore that is no wider than two cells
_FEW_POINTS = 12  # on other circles
_SECTORS = 6

_ByPhase = dict[int, tuple[Array, Array, Array]]


class Arcs(NamedTuple):
    """The arcs of one batch of segments."""

    keys: Array  # segment, zone and sector
    areas: Array
    cells: CellMaterials  # one of each arc
    means: sparse.coo_array  # (arc, node)
    resistances: _ByPhase  # from a phase on: arc, key and value. Sector -1 stands for all
    sectors: int
    crowded: bool  # whether a surface or another material is near enough to matter


def straight_runs(segments: Segments, pipes: Array, longest: int = 8, bend: float = 20.0) -> Iterator[Array]:
    """Gives batches in like cells, of the `longest` number of segments and with a `bend` in degrees at most."""
    batch: list[int] = []
    for index in np.flatnonzero(segments.widths).tolist():
        if batch and not (
            len(batch) < longest
            and index == batch[-1] + 1
            and (pipes[index], segments.zones[index]) == (pipes[batch[0]], segments.zones[batch[0]])
            and segments.frames[index, 2] @ segments.frames[batch[0], 2] > math.cos(math.radians(bend))
            and 0.51 < segments.widths[index] / segments.widths[batch].mean() < 1.9
        ):
            yield np.array(batch)
            batch = []
        batch.append(index)
    if batch:
        yield np.array(batch)


def _stations(degree: int, shift: float = 5.772e-4) -> Array:
    """Gives the places of a segment's sections, from its middle. A `shift` makes them miss a regular mesh's vertices.

    Elements of a high degree would see two sections as two rings, each with a resistance of its own about it.
    """
    if degree <= 2:
        return np.array([-1, 1]) / math.sqrt(12) + shift  # Gauss's points
    return (np.arange(2 * degree) + 0.5) / (2 * degree) - 0.5 + shift


class Batch:
    """Some segments of one pipe, with their sections."""

    def __init__(self, segments: Segments, members: Array, degree: int) -> None:
        self._segments = segments
        stations = _stations(degree)
        self._per_segment = len(stations)
        self.members = np.repeat(members, self._per_segment)  # the segment of each section
        self.frames = segments.frames[self.members]
        offsets = np.tile(stations, len(members)) * segments.lengths[self.members]
        self.centres = segments.middles[self.members] + offsets[:, None] * self.frames[:, 2]
        first = members[0]
        self.disc = Disc(segments.radii[first], segments.widths[members].mean(), segments.metrics[first])

    def cut_cells(self, ground: Ground) -> Array:
        """Gives this rank's cells in the discs, as rows of section and cell."""
        extent = self.disc.extent
        spans = extent * np.linalg.norm(self.frames[:, :2], axis=1)
        cells = ground.in_box((self.centres - spans).min(axis=0), (self.centres + spans).max(axis=0))
        corners = ground.mesh.corners(Patch("region", cells))
        heights = corners @ self.frames[:, 2].T < (self.centres * self.frames[:, 2]).sum(axis=1)
        below = sum(heights.view(np.int8).swapaxes(0, 1))
        cut, sections = np.nonzero((below > 0) & (below < 4))
        flat = (corners[cut] - self.centres[sections, None]) @ self.frames[sections, :2].swapaxes(1, 2)
        middles = flat.mean(axis=1)
        sizes = self.disc.from_axis(flat - middles[:, None]).max(axis=1, initial=0) / self.disc.width
        near = self.disc.from_bore(middles) < np.maximum(REACH, 1 + sizes)
        return np.column_stack([sections[near], cells[cut[near]]])

    def _neighbours(self, within: float = 1.3, steepest: float = 50.0) -> tuple[Array, Array, Array, Array]:
        """Gives the other segments that pass through the discs: the section, the segment, its slant and its wall.

        The mesh resolves what pipes do to each other unless they are `within` so many cell widths.
        A pipe that crosses at more than the `steepest` angle, in degrees, is near for too short a way to matter.
        """
        segments = self._segments
        disc = self.disc
        reach = np.ptp(self.centres, axis=0).sum() + disc.extent + segments.lengths + segments.radii
        others = np.flatnonzero(np.linalg.norm(segments.middles - self.centres[0], axis=1) < reach)
        middles = (segments.middles[others] - self.centres[:, None]) @ self.frames.swapaxes(1, 2)
        slants = self.frames[:, 2] @ segments.frames[others, 2].T
        crosses = (np.abs(slants) > math.cos(math.radians(steepest))) & (others != self.members[:, None])
        crosses &= np.abs(middles[:, :, 2]) < np.abs(slants) * segments.lengths[others] / 2
        sections, which = np.nonzero(crosses)
        others, middles = others[which], middles[sections, which]
        tangents = np.einsum("sij,sj->si", self.frames[sections], segments.frames[others, 2])
        axes = (middles - tangents * middles[:, 2:] / tangents[:, 2:])[:, :2]
        near = disc.from_bore(axes) < within + segments.radii[others] / disc.width
        walls = axes[:, None] + segments.radii[others, None, None] * _circle(_FEW_POINTS)
        return sections[near], others[near], np.abs(tangents[near, 2]), walls[near]

    def _sections(self, solid: CellMaterials, of_cell: Array, degree: int) -> Sections:
        frames = self.frames[of_cell]
        corners = (solid.corners - self.centres[of_cell, None]) @ frames.swapaxes(1, 2)
        solid = solid._replace(corners=corners, conductivities=frames @ solid.conductivities @ frames.swapaxes(1, 2))
        cut = np.flatnonzero((corners[:, :, 2] < 0).sum(axis=1) % 4)  # as round-off has it here
        return Sections(solid.taken(cut), of_cell[cut], self.disc, degree)

    def _on_circles(self, sections: Sections, radius: float, count: int) -> tuple[Spots, Array]:
        """Gives the spots on a circle about the axis in each section, and their places on it."""
        of_point = np.repeat(np.arange(len(self.members)), count)
        spots, inside = sections.spots(of_point, np.tile(radius * _circle(count), (len(self.members), 1)))
        return spots, inside % count

    def _needs_sectors(
        self, sections: Sections, bore: Spots, transfers: Array, biot: float = 2, clear: float = 4, wide: float = 0.2
    ) -> bool:
        """Tells whether a film draws heat unevenly enough for sectors to be the better model.

        That takes a `biot` number well above 1, as the solid that fills the bore conducts round it as well as that.
        It also takes a surface within `clear` radii, or a radius of `wide` cells, whose sides the mesh tells apart.
        """
        disc = self.disc
        if not (transfers * disc.radius / sections.across[bore.cells] > biot).any():
            return False
        around, _ = self._on_circles(sections, clear * disc.radius, _FEW_POINTS)
        crowded = len(around.cells) < _FEW_POINTS * len(self.members) or np.ptp(sections.solid.zones[around.cells])
        return bool(crowded or disc.radius > wide * disc.width)

    def arcs(self, ground: Ground, pipe: Pipe, solid: CellMaterials, of_cell: Array, sectors: int = 0) -> Arcs | None:
        """Gives the arcs, or None if the bore is dry. `solid` has all ranks' cells, cut by the sections `of_cell`.

        It chooses the number of `sectors` unless it is given one.
        """
        disc = self.disc
        sections = self._sections(solid, of_cell, ground.space.degree)
        solid = sections.solid
        count = _POINTS * math.ceil(0.7 * disc.radius * ground.space.degree / disc.width)
        bore, places = self._on_circles(sections, disc.radius, count)
        if not len(places):
            return None
        place = dict(zip(ground.symbols, solid.places[bore.cells].T, strict=True))
        transfers = ground.typical(pipe.typical_transfer).evaluate(place)
        sectors = sectors or (_SECTORS if self._needs_sectors(sections, bore, transfers) else 1)
        labels = np.column_stack([solid.zones[bore.cells], places * sectors // count])
        keys = np.column_stack([self.members[bore.sections], labels])
        first, arc = group_rows(keys)
        sizes = np.bincount(arc)
        nodes = solid.nodes[bore.cells]
        weights = sections.basis(bore.cells, bore.points) / sizes[arc, None]
        entries = (weights.ravel(), (np.repeat(arc, nodes.shape[1]), nodes.ravel()))
        girths = sizes / (count * self._per_segment) * 2 * math.pi * disc.radius
        areas = girths * self._segments.lengths[keys[first, 0]]
        means = sparse.coo_array(entries, (len(first), ground.space.total))
        resistances, crowded = self._resistances(sections, bore, keys)
        return Arcs(keys[first], areas, solid.taken(bore.cells[first]), means, resistances, sectors, crowded)

    def _resistances(self, sections: Sections, bore: Spots, keys: Array) -> tuple[_ByPhase, bool]:
        """Gives C, and whether the bore is crowded. `keys` has the arc of each spot of the `bore`.

        By reciprocity, what an arc's heat does at a neighbour is what the neighbour's heat does at the arc.
        """
        first, arc = group_rows(keys)
        shares = 1 / np.bincount(arc)[arc]
        label = group_rows(keys[:, 1:])[1]
        has_label = np.eye(label.max() + 1)[label]
        loads = has_label * (shares * self._per_segment)[:, None]  # 1 W/m on each arc, in the column of its label
        # A window ends where the arcs change.
        counts = np.zeros((len(self.members), loads.shape[1]))
        np.add.at(counts, bore.sections, has_label)
        windows = np.cumsum(np.append(0, (np.abs(np.diff(counts, axis=0)) > 1).any(axis=1)))

        walls, wall_keys, wall_shares = self._neighbouring_walls(sections)
        probes = Spots(*map(np.concatenate, zip(bore, walls, strict=True)))
        pairs = np.column_stack([self.members[probes.sections], np.vstack([keys, wall_keys])])
        first_of_mean, mean = group_rows(pairs + 1)
        means = sparse.csr_array((np.append(shares, wall_shares), (mean, np.arange(len(mean)))))
        rows, columns = np.nonzero(keys[first, :1] == pairs[first_of_mean, 0])
        targets = pairs[first_of_mean[columns], 1:]
        scales = sections.across[bore.cells[first[rows]]] / self._segments.lengths[targets[:, 0]]

        in_the_open = OpenField(sections, bore)
        even = loads.shape[1] == 1 and np.ptp(counts) == 0
        field = in_the_open if even and in_the_open.holds(probes) else GradedField(sections)
        resistances = {}
        for phase in field.phases():
            errors = field.unresolved(bore, loads, probes, windows, phase)
            resistances[int(phase)] = (rows, targets, (means @ errors)[columns, label[first[rows]]] * scales)
        return resistances, field is not in_the_open

    def _neighbouring_walls(self, sections: Sections) -> tuple[Spots, Array, Array]:
        """Gives spots on those walls, their keys, and their weights in the means along a segment of this batch."""
        of_wall, others, slants, points = self._neighbours()
        spots, inside = sections.spots(np.repeat(of_wall, _FEW_POINTS), points.reshape(-1, 2))
        wall = inside // _FEW_POINTS
        zones = sections.solid.zones[spots.cells]
        part = group_rows(np.column_stack([wall, zones]))[1]
        keys = np.column_stack([others[wall], zones, np.full(len(wall), -1)])
        return spots, keys, 1 / (np.bincount(part)[part] * slants[wall] * self._per_segment)


def _circle(count: int) -> Array:
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])
