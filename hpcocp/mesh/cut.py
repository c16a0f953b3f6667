"""Cuts the mesh open between regions, so that the state can jump there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.mesh.geometry import facet_corners
from hpcocp.mesh.numbering import Numbering
from hpcocp.mesh.part import Part
from hpcocp.mesh.rows import group_rows
from hpcocp.runtime.team import Team


def facets_between(team: Team, part: Part, zones: Array) -> tuple[Array, Array]:
    """Gives the facets whose vertices all touch cells of several zones, from both sides; and which vertices do."""
    extremes = np.full((len(part.points), 2), np.iinfo(int).min)
    np.maximum.at(extremes, part.cells, np.column_stack([zones, -zones])[:, None])
    extremes = Numbering(team, part.vertex_ids[:, None], part.vertex_total).combined(extremes, np.maximum)
    mixed = extremes[:, 0] != -extremes[:, 1]
    return np.flatnonzero(mixed[part.cells][:, facet_corners(part.dimension)].all(axis=2)), mixed


def facets_towards(team: Team, part: Part, first: Array, second: Array) -> Array:
    """Gives those facets of the `first` cells behind which lies one of the `second`, which are other cells."""
    zones = np.zeros(len(part.cells), int)
    zones[first] = 1
    zones[second] = 2
    facets, _ = facets_between(team, part, zones)
    here = zones[facets // (part.dimension + 1)]
    both = Numbering(team, part.vertex_ids[part.facet_vertices(facets)], part.vertex_total).combined(here, np.add)
    return np.asarray(facets[(here == 1) & (both == 3)])


class Cut:
    """`part` has a copy of each vertex for each side. `pairs` has, for each key, the cells of the two regions.

    Where a cut ends at a third region, a vertex that all three shared would bridge it. So each has its own copy there.
    That also opens the facets of the third region at the rim. These are the `seams`, which a term must close again.
    """

    def __init__(self, team: Team, whole: Part, pairs: dict[str, tuple[Array, Array]]) -> None:
        self._team = team
        self._whole = whole
        self.zones = zones = self._zones([cells for pair in pairs.values() for cells in pair])
        self.facets, self._mixed = facets_between(team, whole, zones)
        self._on_facet = whole.on_facets(self.facets)
        self.pairing = self._numbering(whole.vertex_ids[whole.facet_vertices(self.facets)])
        self.first_sides: dict[str, Array] = {}  # by key: a mask over `facets`
        hosts = self.facets // (whole.dimension + 1)
        severed = np.zeros(len(self.facets), bool)
        for key, (first, second) in pairs.items():
            if team.any(np.isin(first, second)):
                raise InputError(f"{key}.between: the two regions overlap. Name two that only touch.")
            in_region = np.column_stack([np.isin(hosts, first), np.isin(hosts, second)])
            joint = (self.pairing.combined(in_region.astype(int), np.add) == 1).all(axis=1)
            if not team.any(joint):
                raise InputError(f"{key}.between: the two regions share no facet. Mesh them with common nodes.")
            self.first_sides[key] = joint & in_region[:, 0]
            severed = severed | joint
        sides = self._sides(zones, severed)
        on_rim = self._rim(sides, severed)[whole.cells]
        self.seams = self._seams(zones, severed, on_rim)  # a mask over `facets`
        self.part = self._split(np.where(on_rim, zones[:, None], sides))

    def opposite(self, values: Array) -> Array:
        """Takes values on the `facets`, and gives those of their other sides."""
        return np.asarray(self.pairing.combined(values, np.add) - values)

    def _numbering(self, *columns: Array) -> Numbering:
        return Numbering(self._team, np.column_stack(columns), self._whole.vertex_total)

    def _zones(self, regions: Sequence[Array]) -> Array:
        """Cells in the same regions have the same zone, on all ranks."""
        zones = np.zeros(len(self._whole.cells), int)
        for cells in regions:
            zones *= 2
            zones[cells] += 1
            zones = np.searchsorted(np.unique(np.concatenate(self._team.comm.allgather(np.unique(zones)))), zones)
        return zones

    def _sides(self, zones: Array, severed: Array) -> Array:
        """Gives each corner of each cell the lowest zone that is reached around it without crossing a cut."""
        whole = self._whole
        sides: Array = np.repeat(zones[:, None], whole.dimension + 1, axis=1) * self._mixed[whole.cells]
        cell, corner = np.nonzero(self._mixed[whole.cells])
        same_zone = self._numbering(whole.vertex_ids[whole.cells[cell, corner]], zones[cell])
        on_facet = self._on_facet
        while True:
            before = sides.copy()
            across = self.pairing.combined(sides[on_facet], np.minimum)
            np.minimum.at(sides, (on_facet[0][~severed], on_facet[1][~severed]), across[~severed])
            sides[cell, corner] = same_zone.combined(sides[cell, corner], np.minimum)
            if not self._team.any(sides != before):
                return sides

    def _rim(self, sides: Array, severed: Array) -> Array:
        """Tells whether each vertex is one at which a way leads round a cut."""
        whole = self._whole
        near = sides[self._on_facet]
        bridged = (near == self.opposite(near)) & severed[:, None]
        rim = np.zeros(len(whole.points), int)
        rim[whole.facet_vertices(self.facets)[bridged]] = 1
        return self._numbering(whole.vertex_ids).combined(rim, np.maximum) > 0

    def _seams(self, zones: Array, severed: Array, on_rim: Array) -> Array:
        """Gives the facets between two zones that touch the rim and are not cut, each from the third region's side."""
        whole = self._whole
        zone = zones[self.facets // (whole.dimension + 1)]
        vertices = whole.vertex_ids[whole.facet_vertices(self.facets)]
        copies = self._numbering(vertices.ravel(), np.repeat(zone, whole.dimension))
        at_cut = copies.combined(np.repeat(severed, whole.dimension).astype(int), np.maximum).reshape(vertices.shape)
        at_rim = on_rim[self._on_facet]
        # The third region is the one that has no cut facet there. Between equals, the lower zone counts as it.
        order = zone + (at_rim * at_cut).any(axis=1) * (self._team.max(zones.max(initial=0)) + 1)
        differ = self.pairing.combined(zone, np.minimum) < self.pairing.combined(zone, np.maximum)
        return np.asarray(differ & ~severed & at_rim.any(axis=1) & (order < self.opposite(order)))

    def _split(self, sides: Array) -> Part:
        whole = self._whole
        keys = np.column_stack([whole.cells.ravel(), sides.ravel()])
        first, place = group_rows(keys)
        vertices = keys[first, 0]
        numbering = self._numbering(whole.vertex_ids[vertices], keys[first, 1])
        return replace(
            whole,
            points=whole.points[vertices],
            vertex_ids=numbering.numbers,
            vertex_total=numbering.total,
            cells=place.reshape(whole.cells.shape).astype(np.int32),
        )
