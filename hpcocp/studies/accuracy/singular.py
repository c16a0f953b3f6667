"""Finds the quantities that have no limit under refinement, such as the stress at a sharp corner.

Growth alone never tells, as an unresolved fillet or skin grows too. The place must be one where the solution can be
singular: a tip of the solid, or a pole of a source. Where a tip is sure to be so, one round tells. Elsewhere the
quantity's error must have stayed as it was while the cells at the place have shrunk.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hpcocp.case.schema.values import STRESSES
from hpcocp.discrete.problem import Problem
from hpcocp.errors import listing
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES, Formula
from hpcocp.expr.intervals import bounds
from hpcocp.mesh.locate import barycentric_in
from hpcocp.mesh.mesh import Mesh
from hpcocp.physics.mechanics.sides import Sided
from hpcocp.physics.mechanics.tips import Cause, Tip, Tips
from hpcocp.physics.term import STATE
from hpcocp.studies.accuracy.quantities import OBJECTIVE, Kind, Quantity, QuantityError
from hpcocp.units.display import Shown

_NOWHERE = ("integral", "total", "energy")  # limits that have no point
_STRESSES = (*STRESSES, "von_mises", "principal", "stress", "stress_ratio")
_POLE = "a pole of a source"
_AWAY = "look at a region that leaves this place out"
_ADVICE = {
    Cause.CORNER.value: f"Round the corner, or {_AWAY}.",
    Cause.SUPPORT.value: f"Model what holds the body there, or {_AWAY}.",
    Cause.MATERIALS.value: f"Round the joint, or {_AWAY}.",
    Cause.FOLD.value: f"If the surface is round, give its drawing or a mesh of second order. Otherwise {_AWAY}.",
    _POLE: f"Give the source its true width, or {_AWAY}.",
}


class Singularity(NamedTuple):
    """A quantity that has no limit, with its place in the mesh's own axes."""

    quantity: Quantity
    point: tuple[float, ...]
    cause: str

    @property
    def entry(self) -> dict[str, Any]:
        return {"quantity": self.quantity.name, "point": list(self.point), "cause": self.cause}


class Sighting(NamedTuple):
    """What one round saw of a quantity at a suspect place, in cells of this `size`. It is plain data, for a record."""

    quantity: str
    point: Sequence[float]
    size: float
    value: float
    change: float
    is_singular: bool


@dataclass(frozen=True)
class Signs:
    """What it takes for a quantity to count as having no limit."""

    exponent: float = 0.95  # up to which a tip is sure. The next degree then adds 4 % to the stress, or more
    change: float = 0.02  # of its value, by a companion. Less, and the load may not excite the tip
    noise: float = 0.05  # of its tolerance: a change below that tells nothing
    shrinking: float = 3.5  # of the cells since an earlier round, in which an error of first order falls to 0.3
    lasting: float = 0.7  # the share of that round's error which is still there


_SIGNS = Signs()


class _Host(NamedTuple):
    """The cells that hold a point: their vertices, their box, their longest edge, and the vertices that carry it."""

    vertices: Array
    low: Array
    high: Array
    size: float
    carriers: frozenset[int]


def _host(mesh: Mesh, point: Array, on_facet: float = 1e-6) -> _Host:
    corners = mesh.corners(mesh.everywhere)
    low, high = corners.min(axis=1), corners.max(axis=1)
    near = np.flatnonzero((np.abs(2 * point - low - high) <= 2 * (high - low).max(axis=1, keepdims=True)).all(axis=1))
    cells = mesh.everywhere.take(near)
    uncut = mesh.uncut.cells[near]
    bulges = mesh.bulges(cells) if mesh.is_curved else None
    vertices = mesh.uncut.points[:, mesh.part.axes]
    shares = barycentric_in(vertices, uncut, np.arange(len(near)), np.tile(point, (len(near), 1)), bulges)
    depths = shares.min(axis=1)
    holds = depths >= min(mesh.team.max(depths.max(initial=-np.inf)), 0) - on_facet
    local = (mesh.uncut.vertex_ids[uncut[holds]], corners[near[holds]], shares[holds])
    ids, corners, shares = map(np.concatenate, zip(*mesh.team.comm.allgather(local), strict=True))
    size = float(np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max())
    carriers = frozenset(ids[shares > on_facet].tolist())
    return _Host(np.unique(ids), corners.min(axis=(0, 1)), corners.max(axis=(0, 1)), size, carriers)


def _sources(problem: Problem) -> Iterator[Formula]:
    setting = problem.stepper.model.setting
    yield from (source for source, _ in setting.materials.source)
    yield from (condition.table.value for condition in setting.conditions if condition.table.type == "neumann")
    yield from (control.shape for control in setting.tables.control if control.type in ("source", "flux"))


def _has_pole(problem: Problem, host: _Host) -> bool:
    box = {COORDINATES[axis]: ends for axis, *ends in zip(problem.mesh.part.axes, host.low, host.high, strict=True)}
    setting = problem.stepper.model.setting
    for source in map(setting.typical, _sources(problem)):
        values = dict.fromkeys(source.symbols, 1.0) | dict(setting.at_start) | {"t": problem.scheme.nodes[-1]}
        ranges = {name: (value, value) for name, value in values.items()} | {k: tuple(v) for k, v in box.items()}
        if not np.isfinite(bounds(source, ranges)).all():
            return True
    return False


class _Place(NamedTuple):
    """A suspect place by a quantity's point. It is so many `rings` of cells away, and 0 if it has the point itself."""

    rings: int
    is_unsure: bool
    point: tuple[float, ...]
    cause: str


class _Places:
    """Finds the suspect places that a quantity may feel. Many quantities have the same point."""

    def __init__(self, problem: Problem, signs: Signs) -> None:
        self._problem = problem
        self._signs = signs
        self._limits = {limit.key: limit for limit in problem.state_constraints}
        self.host = cache(lambda point: _host(problem.mesh, np.array(point)))
        self._solid = cache(self._solid_in)
        self._tips = cache(self._tips_by)

    def point_of(self, error: QuantityError) -> tuple[float, ...] | None:
        quantity = error.quantity
        point = error.point
        if quantity.kind is Kind.PROBE:
            probes = self._problem.probes
            name = quantity.name if quantity.field == STATE else quantity.name.removesuffix(f".{quantity.field}")
            point = probes.points[probes.names.index(name)]
        if point is None or (quantity.kind is Kind.LIMIT and self._limits[quantity.name].kind in _NOWHERE):
            return None
        return None if np.isnan(point).any() else tuple(np.take(point, self._problem.mesh.part.axes).tolist())

    def _solid_in(self, phase: int) -> Tips | None:
        stepper = self._problem.stepper
        stress = stepper.outputs.get("von_mises")
        return Tips(stepper.model.setting, stress.sides.laws, phase) if isinstance(stress, Sided) else None

    def _tips_by(self, point: tuple[float, ...], phase: int) -> list[tuple[int, Tip]]:
        """Gives the tips within two rings of cells. The elements' own error peaks that far from one."""
        if not (solid := self._solid(phase)):
            return []
        host = self.host(point)
        first_ring = set(host.vertices.tolist())
        return [
            (0 if host.carriers <= set(tip.vertices) else 2 - bool(first_ring.intersection(tip.vertices)), tip)
            for tip in solid.at(solid.neighbours(host.vertices))
        ]

    def _looks_at(self, quantity: Quantity, point: Array) -> bool:
        """A quantity that leaves a tip out has a limit, however near it looks."""
        if quantity.kind is not Kind.LIMIT:
            return quantity.kind is Kind.EXTREME
        mesh = self._problem.mesh
        points = self._limits[quantity.name].points[:, mesh.part.axes]
        return mesh.team.any((np.abs(points - point) <= mesh.tolerance).all(axis=1))

    def worst(self, error: QuantityError, point: tuple[float, ...]) -> _Place | None:
        """Gives the nearest of the suspect places, and of those a sure one if there is any."""
        problem = self._problem
        quantity = error.quantity
        if _has_pole(problem, self.host(point)):
            return _Place(0, True, point, _POLE)
        if quantity.field not in _STRESSES:
            return None
        time = problem.scheme.nodes[np.abs(error.in_space).argmax()]
        places = []
        for rings, tip in self._tips(point, problem.stepper.model.setting.activation.at(time)):
            end = tip.ends[np.linalg.norm(tip.ends - point, axis=1).argmin()]
            at = tuple(end.tolist()) if rings else point
            places.append(_Place(rings, tip.sure_exponent > self._signs.exponent, at, tip.cause.value))
        seen = (place for place in sorted(places) if not place.rings or self._looks_at(quantity, np.array(place.point)))
        return next(seen, None)


def _keeps_growing(now: Sighting, earlier: Sequence[Sighting], signs: Signs) -> bool:
    """Tells whether its error has lasted as the cells shrank. Once it has, it stays so while it is at that place."""
    here = [
        then
        for then in earlier
        if then.quantity == now.quantity
        and np.linalg.norm(np.subtract(then.point, now.point)) <= 2 * max(then.size, now.size)
    ]
    coarser = [then for then in here if then.size >= signs.shrinking * now.size]
    latest = min(coarser, key=lambda then: then.size, default=None)
    has_lasted = latest is not None and now.change >= signs.lasting * latest.change and now.value > latest.value
    return has_lasted or any(then.is_singular for then in here)


def singularities(
    problem: Problem, errors: Sequence[QuantityError], earlier: Sequence[Sighting] = (), signs: Signs = _SIGNS
) -> tuple[list[Singularity], list[Sighting]]:
    """Gives the quantities without a limit, and what this round and the `earlier` ones saw at suspect places."""
    places = _Places(problem, signs)
    suspects = []
    for error in errors:
        change = float(np.abs(error.in_space).max())
        point = places.point_of(error) if change > signs.noise * error.tolerance else None
        if point and (place := places.worst(error, point)):
            size = places.host(point).size
            seen = Sighting(error.quantity.name, list(place.point), size, abs(float(error.value)), change, False)
            suspects.append((error, place, seen))

    def is_sure(place: _Place, seen: Sighting, rings: int) -> bool:
        return place.rings <= rings and not place.is_unsure and seen.change > signs.change * seen.value

    # Where a tip shows at all, the extremes in the cells that touch one are its doing too.
    rings = int(any(is_sure(place, seen, 0) for _, place, seen in suspects))
    # A stress grows as well while the temperature's skin is being resolved.
    has_skin = any(error.quantity.field == STATE and error.excess_in_space > 1 for error in errors)
    found = []
    sightings = list(earlier)
    for error, place, seen in suspects:
        may_tell = place.cause == _POLE or not place.is_unsure or not has_skin
        is_singular = is_sure(place, seen, rings) or (may_tell and _keeps_growing(seen, earlier, signs))
        sightings.append(seen._replace(is_singular=is_singular))
        if is_singular:
            point = tuple((np.round(place.point, 14) + 0.0).tolist())  # a mesher's -1e-16 is 0
            found.append(Singularity(error.quantity, point, place.cause))
    # The level of a minimax is a term of the objective.
    levels = {limit.key for limit in problem.state_constraints if limit.weight}
    if level := next((each for each in found if each.quantity.name in levels), None):
        found.append(level._replace(quantity=Quantity(Kind.OBJECTIVE, OBJECTIVE, OBJECTIVE)))
    return found, sightings


def advice(unit: Shown, found: Sequence[Singularity]) -> Iterator[str]:
    """Gives a warning for each cause. It leaves out the components of a stress, unless they are all that it has."""
    for cause in dict.fromkeys(each.cause for each in found):
        alike = [each for each in found if each.cause == cause]
        named = [each for each in alike if each.quantity.kind is Kind.LIMIT or each.quantity.field not in STRESSES]
        named = sorted(named or alike, key=lambda each: each.quantity.kind is Kind.EXTREME)
        yield (
            f"{listing(each.quantity.name for each in named)}: no limit under refinement at "
            f"{unit.point(named[0].point)}, {cause}. The value there is that of this mesh alone. {_ADVICE[cause]}"
        )
