"""Sets by formula take or leave a whole simplex by its centroid, so their edges may be staircases."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from hpcocp.case.case import Case
from hpcocp.expr.arrays import Array
from hpcocp.fem.element import quadrature
from hpcocp.mesh import geometry
from hpcocp.mesh.mesh import Kind, Mesh, Patch


def _words(value: Any) -> Iterator[str]:
    """Yields all texts in a table, and the keys of its data by region."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, BaseModel):
        yield from _words([entry for _, entry in value])
    elif isinstance(value, dict):
        yield from _words([*value, *value.values()])
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from _words(entry)


def _samples(mesh: Mesh, kind: Kind, degree: int, inside: float = 0.05) -> tuple[Array, Array]:
    """Gives the centroid, a rule's points and one this far `inside` each corner, with weights for all but the first."""
    centroid = mesh.centroid(kind)
    points, weights = quadrature(centroid.size - 1, degree)
    points = np.vstack([centroid, points, (1 - inside) * np.eye(centroid.size) + inside * centroid])
    weights = np.append(weights, np.full(centroid.size, weights.min() / 2))
    return points, weights


def _shares_by_set(mesh: Mesh, case: Case, kind: Kind, degree: int) -> Iterator[tuple[str, Array]]:
    """Yields each set by formula that the case uses, with its `misplaced_shares`."""
    tables = case.tables
    used = {word.removeprefix(f"{kind}:") for word in _words([table for key, table in tables if key != "mesh"])}
    is_region = kind == "region"
    formulas = tables.mesh.regions if is_region else tables.mesh.boundaries
    candidates = mesh.everywhere if is_region else Patch(kind, mesh.part.exterior)
    points, weights = _samples(mesh, kind, degree)
    for name in (name for name in formulas if name in used):
        shares = np.zeros(len(mesh.part.cells))
        for chunk in candidates.chunks():
            values = formulas[name].evaluate(mesh.variables(formulas[name].space_symbols, chunk, points))
            holds = np.broadcast_to(values, (len(chunk.members), len(points))) != 0
            cells = chunk.members if is_region else chunk.members // (mesh.dimension + 1)
            np.maximum.at(shares, cells, (holds[:, 1:] != holds[:, :1]) @ weights)
        yield name, shares


def misplaced_shares(mesh: Mesh, case: Case, kind: Kind, degree: int = 6) -> Array:
    """Gives the share of each cell, or of its outer facets, that is on the wrong side of a set which the case uses.

    It looks at the points of a rule of this `degree`, and a little inside each corner.
    """
    by_set = (shares for _, shares in _shares_by_set(mesh, case, kind, degree))
    return np.asarray(np.max([np.zeros(len(mesh.part.cells)), *by_set], axis=0))


class Shift(NamedTuple):
    """The `regions` if the cut cells on one side of an edge go over. This `share` of those belongs there."""

    regions: dict[str, Array]
    share: float


def shifts(mesh: Mesh, case: Case, degree: int = 6) -> Iterator[list[Shift]]:
    """Yields those outwards and inwards, for each region by formula whose edge cuts cells.

    A cell that goes over takes all regions from a point beyond the edge, so regions that meet there still meet.
    No region may vanish.
    """
    formulas = case.tables.mesh.regions
    points = _samples(mesh, "region", degree)[0]
    volumes = geometry.measures(mesh.corners(mesh.everywhere))
    is_left = np.ones(len(volumes), bool)
    for name, shares in _shares_by_set(mesh, case, "region", degree):
        cut = mesh.everywhere.take(is_left & (shares > 0))
        is_left[cut.members] = False
        shape = len(cut.members), len(points)
        place = mesh.variables(frozenset().union(*(f.space_symbols for f in formulas.values())), cut, points)
        holds = {key: np.broadcast_to(formula.evaluate(place), shape) != 0 for key, formula in formulas.items()}
        beyond = (holds[name] != holds[name][:, :1]).argmax(axis=1)
        sides = []
        for rows in (holds[name][:, 0], ~holds[name][:, 0]):
            cells = cut.members[rows]
            misplaced, whole = mesh.team.sum([volumes[cells] @ shares[cells], volumes[cells].sum()])
            regions = {
                key: np.union1d(np.setdiff1d(mesh.sets["region"][key], cells), cells[inside[rows, beyond[rows]]])
                for key, inside in holds.items()
            }
            if whole and mesh.team.sum([len(members) for members in regions.values()]).all():
                sides.append(Shift(regions, misplaced / whole))
        yield sides
