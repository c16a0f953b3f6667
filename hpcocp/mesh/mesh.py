"""The distributed mesh and its named sets."""

import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from petsc4py import PETSc

from hpcocp.diagnostics import Code
from hpcocp.errors import InputError, Mistakes, TooCoarse, listing, near_miss, quoted
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES, FIELD, Formula, Variables
from hpcocp.expr.intervals import Interval, bounds
from hpcocp.mesh import curves, geometry, plex
from hpcocp.mesh.distances import CubicDistance, Measured
from hpcocp.mesh.part import Part
from hpcocp.runtime.options import user_gave
from hpcocp.runtime.team import Team

Kind = Literal["region", "boundary"]

_CHUNK = 8192  # simplices worked on at once, so that temporaries stay in the cache
_FLAT = 1e-9  # relative to the mesh's extent


@dataclass(frozen=True, eq=False)
class Patch:
    """A patch is this rank's cells or facets of a set."""

    kind: Kind
    members: Array

    def chunks(self, size: int = _CHUNK) -> Iterator["Patch"]:
        for start in range(0, len(self.members), size):
            yield Patch(self.kind, self.members[start : start + size])

    def take(self, which: Array) -> "Patch":
        return Patch(self.kind, self.members[which])

    def places_of(self, part: "Patch") -> Array:
        """Tells where the members of a part of this patch stand among its own."""
        order = np.argsort(self.members, kind="stable")
        return order[self.members.searchsorted(part.members, sorter=order)]


class Mesh:
    """A mesh is this rank's part, with the named sets and the extent that all ranks agree on.

    Its cells follow the part's bulges only if it is to be `curved`. Otherwise they are their chords.
    """

    def __init__(
        self, team: Team, part: Part, axisymmetric: bool = False, scale: float = 1, curved: bool = False
    ) -> None:
        self.team = team
        self.part = part
        self.uncut = part  # stays as it is when interfaces cut the `part` open
        self.axisymmetric = axisymmetric
        self.scale = scale  # by which the part's coordinates have been multiplied
        self.dimension = part.dimension
        self.is_curved = curved and part.bulges is not None  # alike on all ranks
        self.low, self.high = self._box(self._outline() if self.is_curved else part.points)
        self.tolerance = _FLAT * float((self.high - self.low).max())
        self.everywhere = Patch("region", np.arange(len(part.cells), dtype=np.int32))
        self.sets: dict[Kind, dict[str, Array]] = {"region": dict(part.regions), "boundary": dict(part.boundaries)}
        self.measured = Measured(part.axes)
        self._cubics: dict[str, CubicDistance] = {}
        self.layer_normals: dict[tuple[str, ...], list[Formula]] = {}  # along the axes, by what the layers follow

    @property
    def ranges(self) -> dict[str, Interval]:
        """What encloses each symbol of space."""
        return {name: (self.low[axis], self.high[axis]) for axis, name in enumerate(COORDINATES)} | self.measured.ranges

    def _box(self, points: Array) -> tuple[Array, Array]:
        low = self.team.min([along.min(initial=np.inf) for along in points.T])
        return low, self.team.max([along.max(initial=-np.inf) for along in points.T])

    def _outline(self, parts: int = 12) -> Array:
        """Gives the vertices, and the extremes on a lattice with so many `parts` to an edge of the curved surface."""
        skin = Patch("boundary", self.part.exterior)
        points = [self.part.points]
        for facets in skin.take(self.are_curved(skin)).chunks():
            corners = self.part.points[self.part.facet_vertices(facets.members)]
            on_lattice = curves.positions(corners, self.true_bulges(facets), curves.lattice(self.dimension - 1, parts))
            points += [on_lattice.min(axis=(0, 1)), on_lattice.max(axis=(0, 1))]
        return np.vstack(points)

    def add_built_in_sets(self, but: Mapping[Kind, Container[str]] | None = None) -> None:
        """Adds "domain", "boundary", "xmin" and so on, `but` for these. A name of the user's own takes precedence.

        They are the same at every degree. The chord of a curve is no flat side, though its ends may be outermost.
        """
        exterior = self.part.exterior
        corners = self.part.points[self.part.facet_vertices(exterior)]
        is_flat = np.ones((len(exterior), 3), bool)  # in each coordinate
        if self.part.bulges is not None:
            is_flat = (np.abs(self.true_bulges(Patch("boundary", exterior))) <= self.tolerance).all(axis=1)
        on_axis = self.axisymmetric & (corners[:, :, 0] <= self.tolerance).all(axis=1) & is_flat[:, 0]
        ends = dict(zip(("min", "max"), self._box(self.part.points), strict=True))
        built_in: dict[str, Patch] = {"domain": self.everywhere, "boundary": Patch("boundary", exterior[~on_axis])}
        for axis in self.part.axes:
            for end, bound in ends.items():
                flush = (np.abs(corners[:, :, axis] - bound[axis]) <= self.tolerance).all(axis=1) & is_flat[:, axis]
                if self.team.any(flush):
                    built_in[COORDINATES[axis] + end] = Patch("boundary", exterior[flush])
        for name, patch in built_in.items():
            if but and name in but[patch.kind]:
                continue
            members = self.sets[patch.kind].setdefault(name, patch.members)
            if self.team.any(not np.array_equal(members, patch.members)):
                text = f"{quoted(name)} means your own {patch.kind} of that name, not the built-in one."
                self.team.warn(Code.INPUT_READ_AS, text)

    def add_set(self, kind: Kind, name: str, formula: Formula) -> None:
        if name in self.sets[kind] and name not in self.part.implied:
            raise InputError(f"{formula.key}: the mesh file has a {kind} of this name already. Choose another name.")
        candidates = self.everywhere if kind == "region" else Patch(kind, self.part.exterior)
        inside = self.at_centroids(formula, candidates) != 0
        if not self.team.any(inside):
            what = "cell" if kind == "region" else "exterior facet"
            fault = f"{formula.key}: is true at the centroid of no {what}. The mesh spans {self.extent()}."
            raise TooCoarse(fault, mesh=self, cells=self.cells_of_changes(formula, candidates, {}))
        self.sets[kind][name] = candidates.members[inside]

    def dmplex(self) -> Any:
        """Makes the mesh as it stands into a DMPlex with its sets as labels. The team owns it."""
        return plex.dmplex(self.team, self.part, self.sets["region"], self.sets["boundary"])

    def view_from_options(self) -> None:
        """Follows -dm_plex_check_all and -dm_view, for the first mesh of a run."""
        if self.team.has_viewed_mesh or not user_gave("dm_view", "dm_plex_check_all"):
            return
        self.team.has_viewed_mesh = True
        with self.team.scope():
            dm = self.dmplex()
            if PETSc.Options().getBool("dm_plex_check_all", False):
                plex.check(dm)
            dm.viewFromOptions("-dm_view")

    def extent(self) -> str:
        unit = self.team.units.length
        return ", ".join(f"{COORDINATES[a]} from {unit.span(self.low[a], self.high[a])}" for a in self.part.axes)

    def axis_names(self) -> str:
        return ", ".join(COORDINATES[axis] for axis in self.part.axes)

    def place(self, key: str, table: Any, kind: Kind | None = None) -> Patch:
        """Tells where a table's `on` points. Without one that is the whole mesh, even if a group is called "domain"."""
        return self.select(f"{key}.on", table.on, kind) if table.given("on") else self.everywhere

    def in_own_axes(self, key: str, point: Sequence[float]) -> Array:
        """A point may be given along the mesh's axes, or with all three coordinates."""
        if len(point) == self.dimension:
            return np.array(point)
        if len(point) != 3:
            raise InputError(f"{key}: a point on this mesh has the coordinates {self.axis_names()}.")
        if (np.abs(np.delete(point - self.low, self.part.axes)) > 1e3 * self.tolerance).any():
            flat = ("line", "plane")[self.dimension - 1]
            raise InputError(f"{key}: lies off the mesh's {flat}. Give {self.axis_names()}.")
        return np.take(point, self.part.axes)

    def select(self, key: str, names: Sequence[str], kind: Kind | None = None) -> Patch:
        """Gives the union of the named sets, which are all of `kind` if that is given."""
        mistakes = Mistakes()
        patches = []
        for name in names:
            with mistakes.catch(key):
                patches.append(self._find(name, kind))
        mistakes.raise_any()
        if len({patch.kind for patch in patches}) > 1:
            raise InputError(f"{key}: mixes regions and boundaries. Give each kind an entry of its own.")
        if len(patches) == 1:
            return patches[0]
        return Patch(patches[0].kind, np.unique(np.concatenate([patch.members for patch in patches])))

    def _find(self, name: str, wanted: Kind | None) -> Patch:
        matches = [(kind, name) for kind, sets in self.sets.items() if name in sets]
        prefix, _, bare = name.partition(":")
        matches = matches or [(kind, bare) for kind, sets in self.sets.items() if kind == prefix and bare in sets]
        usable = [(kind, bare) for kind, bare in matches if wanted in (None, kind)]
        if len(usable) == 1:
            return Patch(usable[0][0], self.sets[usable[0][0]][usable[0][1]])
        if usable and name in self.part.implied:
            return Patch("boundary", self.sets["boundary"][name])
        if usable:
            spellings = " or ".join(quoted(f"{kind}:{name}") for kind in self.sets)
            raise InputError(f"{quoted(name)} is a region and a boundary. Write {spellings}.")
        kinds = [kind for kind in self.sets if wanted in (None, kind)]
        titles = {"region": "Regions", "boundary": "Boundaries"}
        choices = " ".join(f"{titles[kind]}: {listing(self.sets[kind])}." for kind in kinds)
        if matches:
            raise InputError(f"{quoted(name)} is a {matches[0][0]}, and a {wanted} belongs here. {choices}")
        names = [choice for kind in kinds for choice in self.sets[kind]]
        hint = near_miss(name, names)
        if qualified := [choice for choice in names if choice.endswith(f".{name}")]:
            hint = f" Several parts, or the assembly too, use this name. Write one of {listing(qualified)}."
        raise InputError(f"the mesh has no {' or '.join(kinds)} {quoted(name)}.{hint} {choices}")

    def corner_values(self, per_cell: Array, patch: Patch) -> Array:
        """Picks the patch's corners from an array with a column for each corner of a cell."""
        if patch.kind == "region":
            return per_cell.take(patch.members, axis=0)
        return per_cell[self.part.on_facets(patch.members)]

    def corners(self, patch: Patch) -> Array:
        """Gives the corners as (simplex, corner, coordinate), in the mesh's own axes."""
        places = 3 * self.corner_values(self.part.cells, patch).T.astype(np.intp, order="C")
        # In memory the simplices run fastest, so that numpy's inner loops are long.
        return np.asarray(self.part.points.take(places + np.array(self.part.axes)[:, None, None]).T)

    def bulges(self, patch: Patch) -> Array:
        """Gives the bulges as (simplex, edge, coordinate), in the mesh's own axes. They are 0 unless it is curved."""
        if not self.is_curved:
            edges = curves.edge_corners(self.dimension - (patch.kind == "boundary"))
            return np.zeros((len(patch.members), len(edges), self.dimension))
        return self.true_bulges(patch)[:, :, self.part.axes]

    def true_bulges(self, patch: Patch) -> Array:
        """Gives the part's bulges in all three coordinates, whether or not the cells follow them."""
        assert self.part.bulges is not None
        if patch.kind == "region":
            return self.part.bulges.take(patch.members, axis=0)
        cells, opposite = np.divmod(patch.members, self.dimension + 1)
        return np.asarray(self.part.bulges[cells[:, None], curves.facet_edges(self.dimension)[opposite]])

    @cached_property
    def _curved_members(self) -> dict[Kind, Array]:
        assert self.part.bulges is not None
        edges = self.part.bulges.any(axis=2)
        return {
            "region": edges.any(axis=1),
            "boundary": edges[:, curves.facet_edges(self.dimension)].any(axis=2).ravel(),
        }

    def are_curved(self, patch: Patch) -> Array:
        """Tells of each simplex whether it is curved."""
        return self._curved_members[patch.kind][patch.members] if self.is_curved else np.zeros(len(patch.members), bool)

    def positions(self, patch: Patch, barycentric: Array) -> Array:
        """Gives points as (simplex, point, coordinate), in the mesh's own axes. Each simplex may have its own."""
        return curves.positions(self.corners(patch), self.bulges(patch), barycentric)

    def normals(self, facets: Patch, barycentric: Array) -> Array:
        """Gives the unit normals out of the facets' own cells, as (facet, point, coordinate)."""
        members, opposite = np.divmod(facets.members, self.dimension + 1)
        cells = Patch("region", members)
        return curves.outward_normals(self.corners(cells), self.bulges(cells), opposite, barycentric)

    def weights(self, patch: Patch, barycentric: Array, shares: Array, corners: Array | None = None) -> Array:
        """Gives a quadrature rule's weights as (simplex, point), with the 2 pi r of a body of revolution.

        The rule's own `shares` sum to 1. A caller that has the `corners` already may pass them.
        """
        corners = self.corners(patch) if corners is None else corners
        weights: Array = geometry.measures(corners)[:, None] * shares
        if self.axisymmetric:
            weights *= 2 * math.pi * corners[:, :, 0] @ barycentric.T
        if self.is_curved and (rows := self.are_curved(patch)).any():
            simplices = (corners[rows], self.bulges(patch.take(rows)), barycentric)
            turn = 2 * math.pi * curves.positions(*simplices)[:, :, 0] if self.axisymmetric else 1
            weights[rows] = curves.measures(*simplices) * shares * turn
        return weights

    def variables(self, names: frozenset[str], patch: Patch, barycentric: Array, bent: float = 1) -> dict[str, Array]:
        """Gives coordinates, fields and distances at the same points of every simplex, as (simplex, point).

        The simplices are `bent` by this share of their bulges.
        """
        if measured := names.intersection(self.measured.ranges):
            place = self.variables(names - measured | set(COORDINATES), patch, barycentric, bent)
            place |= (
                self._measures(measured, patch, barycentric, place) if bent == 1 else self.measured.at(measured, place)
            )
            return {name: place[name] for name in names}
        vertices = self.corner_values(self.part.cells, patch)

        def at_corners(name: str) -> Array:
            if name in COORDINATES:
                return self.part.points[:, COORDINATES.index(name)][vertices]
            return self.corner_values(self.part.fields[name.removeprefix(FIELD)], patch)

        values = {name: at_corners(name) @ barycentric.T for name in names}
        if self.is_curved and (rows := self.are_curved(patch)).any():
            bulges = bent * self.true_bulges(patch.take(rows))
            for name in names.intersection(COORDINATES):
                values[name][rows] += bulges[:, :, COORDINATES.index(name)] @ curves.bubbles(barycentric).T
        return values

    def variables_within(self, names: frozenset[str], patch: Patch, barycentric: Array) -> dict[str, Array]:
        """Gives the coordinates, and these other symbols of space, at points that each simplex has of its own."""
        linear = names.difference(self.measured.ranges) | set(COORDINATES)
        at_corners = self.variables(linear, patch, np.eye(barycentric.shape[2]))
        place = {name: np.einsum("sqc,sc->sq", barycentric, values) for name, values in at_corners.items()}
        if (rows := self.are_curved(patch)).any():
            positions = self.positions(patch.take(rows), barycentric[rows])
            for axis, coordinates in zip(self.part.axes, np.moveaxis(positions, 2, 0), strict=True):
                place[COORDINATES[axis]][rows] = coordinates
        return place | self._measures(names, patch, barycentric, place)

    def are_interpolated(self, names: frozenset[str], patch: Patch) -> Array:
        """Tells of each simplex whether it takes those of these distances that need a search from cubics."""
        names = self.measured.searched(names)
        if not names or self.dimension < 3 or patch.kind != "region":
            return np.zeros(len(patch.members), bool)
        for name in names.difference(self._cubics):
            lattices = (self.positions(chunk, CubicDistance.LATTICE) for chunk in self.everywhere.chunks())
            values = [self.measured.at_shared([name], points)[name] for points in lattices]
            self._cubics[name] = CubicDistance(np.vstack([np.zeros((0, len(CubicDistance.LATTICE))), *values]))
        return np.asarray(np.all([self._cubics[name].is_smooth[patch.members] for name in names], axis=0))

    def _measures(
        self, names: frozenset[str], patch: Patch, barycentric: Array, place: dict[str, Array]
    ) -> dict[str, Array]:
        """Gives those of the `names` that are measured, at points whose coordinates are in `place`."""
        if not (rows := self.are_interpolated(names, patch)).any():
            return self.measured.at(names, place)
        searched = self.measured.searched(names)
        found = self.measured.at(names - searched, place)
        for name, values in self.measured.at(searched, {c: place[c][~rows] for c in COORDINATES}).items():
            found[name] = np.empty(place["x"].shape)
            found[name][~rows] = values
            found[name][rows] = self._cubics[name](
                patch.members[rows], barycentric[rows] if barycentric.ndim > 2 else barycentric
            )
        return found

    def boxes(
        self, names: frozenset[str], at: Callable[[Array], Mapping[str, Array]], corners: int, inside: float
    ) -> dict[str, Interval]:
        """Gives the ranges of symbols of space in simplices with so many `corners`, from their values `at` some points.

        It looks this far `inside`. A distance is not linear: it may be 0 at all corners. So its range is widened by
        as much as it bends, which is nothing beside a flat face.
        """
        measured = names.intersection(self.measured.ranges)
        points = curves.lattice(corners - 1, 2 if self.is_curved or measured else 1)
        if measured:
            points = np.vstack([points, np.full(corners, 1 / corners)])
        place = at(points * (1 - inside) + inside / corners)
        boxes = {name: (values.min(axis=1), values.max(axis=1)) for name, values in place.items()}
        for name in measured:
            linear = place[name][:, points.argmax(axis=0)] @ points.T
            bend = np.abs(place[name] - linear).max(axis=1) / 2
            low, high = boxes[name]
            boxes[name] = np.maximum(low - bend, self.measured.ranges[name][0]), high + bend
        return boxes

    def centroid(self, kind: Kind) -> Array:
        corners = self.dimension + (kind == "region")
        return np.full((1, corners), 1 / corners)

    def at_centroids(self, formula: Formula, patch: Patch, bent: float = 0.98) -> Array:
        """A curved centroid is a little on its chord's side, so that round-off does not decide on "r < radius"."""
        values = [np.zeros(0)]
        with self.team.together():
            for chunk in patch.chunks():
                variables = self.variables(formula.space_symbols, chunk, self.centroid(patch.kind), bent)
                values.append(np.broadcast_to(formula.finite(variables), (len(chunk.members), 1))[:, 0])
        return np.concatenate(values)

    def cells_of_changes(
        self, formula: Formula, patch: Patch, at: Variables, share: float = 0.3, inside: float = 1e-6
    ) -> Array:
        """Gives this rank's cells in whose part of the patch the formula may change by a `share` of the most in any.

        It looks this far `inside`, so that a jump along a side does not count.
        """
        corners = self.dimension + (patch.kind == "region")
        names = formula.space_symbols
        boxes = {name: (value, value) for name, value in at.items()}
        boxes |= self.boxes(names, partial(self.variables, names, patch), corners, inside)
        with np.errstate(all="ignore"):
            low, high, _ = np.broadcast_arrays(*bounds(formula, boxes), patch.members)
            changes = high - low
        most = self.team.max(changes[np.isfinite(changes)].max(initial=0))
        members: Array = patch.members[~(changes <= share * most)]  # near a pole nothing is known
        return members if patch.kind == "region" else members // (self.dimension + 1)

    def cells_near(self, points: Array) -> Array:
        """Gives this rank's cells that are about their own size from one of the points, or nearer."""
        from scipy.spatial import KDTree

        corners = self.corners(self.everywhere)
        distances, _ = KDTree(points).query(corners.mean(axis=1))
        return np.flatnonzero(distances < np.linalg.norm(np.ptp(corners, axis=1), axis=1))

    def measure(self, patch: Patch) -> float:
        total = 0.0
        is_curved = self.are_curved(patch)
        for chunk in patch.take(is_curved).chunks():
            rule = curves.quadrature(self.dimension - (patch.kind == "boundary"))
            total += float(self.weights(chunk, *rule).sum())
        for chunk in patch.take(~is_curved).chunks():
            corners = self.corners(chunk)
            turn = 2 * math.pi * corners[:, :, 0].mean(axis=1) if self.axisymmetric else 1
            total += float((geometry.measures(corners) * turn).sum())
        return float(self.team.sum(total))
