"""Gives a mesh the case's sets by formula, the distances that its formulas name, and its layers' normals."""

import numpy as np

from hpcocp.case.case import Case, formulas
from hpcocp.errors import InputError, Mistakes, TooCoarse
from hpcocp.expr.formula import COORDINATES, DISTANCE, FIELD, Formula, apply, number, symbol
from hpcocp.mesh.distances import Distance, gathered
from hpcocp.mesh.layers import Normals, common_normal, original_facets, rounded
from hpcocp.mesh.mesh import Kind, Mesh, Patch


def add_sets(mesh: Mesh, case: Case) -> None:
    _Sets(mesh, case).add_all()
    for key, layers in case.tables.equation.layers.items():
        if layers.follows not in mesh.layer_normals:
            facets = mesh.select(f"{key}.follows", layers.follows, "boundary")
            mesh.layer_normals[layers.follows] = _normal(mesh, facets, str(layers.follows), case.tables.mesh.is_drawing)


def _normal(mesh: Mesh, facets: Patch, name: str, is_drawing: bool) -> list[Formula]:
    """Gives the components of the layers' normal: numbers if they are flat, and else new symbols."""
    is_faceted = mesh.part.bulges is None and not is_drawing
    corners = original_facets(mesh, facets) if is_faceted else mesh.corners(facets)
    bulges = mesh.bulges(facets) if mesh.part.bulges is None else mesh.true_bulges(facets)[:, :, mesh.part.axes]
    corners, bulges = gathered(mesh.team, corners, bulges)
    if (normal := common_normal(corners, bulges)) is not None:
        return [number(component) for component in normal]
    names = [f"{FIELD}normal {COORDINATES[axis]}:{name}" for axis in mesh.part.axes]
    mesh.measured.add(names, Normals(*rounded(corners)) if is_faceted else Normals(corners, bulges), -1.0, 1.0)
    return [symbol(name) for name in names]


class _Sets:
    """A set may be drawn by its distance from a boundary, which then comes first. A mistake is told only once."""

    def __init__(self, mesh: Mesh, case: Case) -> None:
        self._mesh = mesh
        self._case = case
        self._mistakes = Mistakes()
        self._drawn: dict[Kind, dict[str, Formula]] = {
            "region": case.tables.mesh.regions,
            "boundary": case.tables.mesh.boundaries,
        }
        self._is_made: dict[tuple[Kind, str], bool] = {}
        self._is_measured: dict[str, bool] = {}
        self._unknown: list[tuple[str, str]] = []  # keys, with the boundaries that they name and the mesh has not

    def add_all(self) -> None:
        for kind, drawn in self._drawn.items():
            for name in drawn:
                self._add(kind, name, ())
        self._raise_any()
        self._mesh.add_built_in_sets()
        for formula in (*formulas(self._case.tables), *self._case.starts.values()):
            self._measure(formula, ())
        self._raise_any()
        if self._case.tables.has_open_mesh and self._case.tables.mesh.file:  # a box has grid lines at the depths
            for name, formula in self._case.tables.mesh.regions_by_depth.items():
                self._require_finer_cells(name, formula)

    def _raise_any(self) -> None:
        """Unknown boundaries are told last, when the case's own are among the choices."""
        for key, written in self._unknown:
            with self._mistakes.catch():
                self._mesh.select(key, [written], "boundary")
        self._mistakes.raise_any()

    def _require_finer_cells(self, name: str, formula: Formula, most: float = 1.5) -> None:
        """Refuses a region by depth if the cells that its edge cuts measure over `most` times itself.

        Such a shell is full of holes, and is about as wrong with halved edges, so the estimate would miss its error.
        """
        mesh = self._mesh
        cut = mesh.cells_of_changes(apply("!=", formula, 0), mesh.everywhere, {})
        if mesh.measure(Patch("region", cut)) > most * mesh.measure(Patch("region", mesh.sets["region"][name])):
            fault = f"{formula.key}: is thinner than the mesh's cells. Make it a region of the mesh file."
            raise TooCoarse(fault, mesh=mesh, cells=cut)

    def _add(self, kind: Kind, name: str, waiting: tuple[str, ...]) -> bool:
        """Tells whether the set could be made. The boundaries that are `waiting` need it."""
        if (kind, name) not in self._is_made:
            self._is_made[kind, name] = False
            formula = self._drawn[kind][name]
            if self._measure(formula, (*waiting, name) if kind == "boundary" else waiting):
                with self._mistakes.catch():
                    self._mesh.add_set(kind, name, formula)
                    self._is_made[kind, name] = True
        return self._is_made[kind, name]

    def _measure(self, formula: Formula, waiting: tuple[str, ...]) -> bool:
        """Tells whether all distances in the formula can be taken."""
        names = sorted(name for name in formula.symbols if name.startswith(DISTANCE))
        for name in (name for name in names if name not in self._is_measured):
            self._is_measured[name] = False
            with self._mistakes.catch():
                if facets := self._boundary(formula.key, name.removeprefix(DISTANCE), waiting):
                    self._add_distance(name, facets)
        return all(self._is_measured[name] for name in names)

    def _boundary(self, key: str, written: str, waiting: tuple[str, ...]) -> Patch | None:
        """Gives None for a boundary whose mistake is told elsewhere."""
        name = written.removeprefix("boundary:")
        if name in waiting:
            circle = (*waiting[waiting.index(name) :], name)
            raise InputError(f"{key}: is defined by the distance from itself ({' -> '.join(circle)}).")
        if name in self._drawn["boundary"]:
            if not self._add("boundary", name, waiting):
                return None
        elif name not in self._mesh.sets["boundary"]:
            self._mesh.add_built_in_sets(but=self._drawn)
        if name not in self._mesh.sets["boundary"]:
            if name in self._drawn["region"]:
                raise InputError(f'{key}: "{name}" is a region, and a distance is taken from a boundary.')
            self._unknown.append((key, written))
            return None
        return self._mesh.select(key, [written], "boundary")

    def _add_distance(self, name: str, facets: Patch) -> None:
        mesh = self._mesh
        distance = Distance(*gathered(mesh.team, mesh.corners(facets), mesh.bulges(facets)), mesh.tolerance)
        mesh.measured.add([name], distance, 0.0, float(np.linalg.norm(mesh.high - mesh.low)))
        self._is_measured[name] = True
