"""Gives a mesh the case's sets by formula, and the distances that its formulas name."""

from collections.abc import Iterable

import numpy as np

from hpcocp.case.case import Case, formulas
from hpcocp.errors import InputError, Mistakes
from hpcocp.expr.formula import DISTANCE, Formula
from hpcocp.mesh.distances import Distance, gathered
from hpcocp.mesh.mesh import Kind, Mesh, Patch


def add_sets(mesh: Mesh, case: Case) -> None:
    _Sets(mesh, case).add_all()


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

    def add_all(self) -> None:
        for kind, drawn in self._drawn.items():
            for name in drawn:
                self._add(kind, name, ())
        self._mistakes.raise_any()
        self._mesh.add_built_in_sets()
        for formula in (*formulas(self._case.tables), *self._case.starts.values()):
            self._measure(formula, ())
        self._mistakes.raise_any()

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
        symbols = sorted(name for name in formula.symbols if name.startswith(DISTANCE))
        for symbol in (symbol for symbol in symbols if symbol not in self._is_measured):
            self._is_measured[symbol] = False
            with self._mistakes.catch():
                if facets := self._boundary(formula.key, symbol.removeprefix(DISTANCE), waiting):
                    self._add_distance(symbol, facets)
        return all(self._is_measured[symbol] for symbol in symbols)

    def _boundary(self, key: str, written: str, waiting: tuple[str, ...]) -> Patch | None:
        """Gives None for a boundary whose own mistake has been told."""
        name = written.removeprefix("boundary:")
        if name in waiting:
            circle: Iterable[str] = (*waiting[waiting.index(name) :], name)
            raise InputError(f"{key}: is defined by the distance from itself ({' -> '.join(circle)}).")
        if name in self._drawn["boundary"]:
            if not self._add("boundary", name, waiting):
                return None
        elif name not in self._mesh.sets["boundary"]:
            self._mesh.add_built_in_sets(but=self._drawn)
            if name in self._drawn["region"] and name not in self._mesh.sets["boundary"]:
                raise InputError(f'{key}: "{name}" is a region, and a distance is taken from a boundary.')
        return self._mesh.select(key, [written], "boundary")

    def _add_distance(self, symbol: str, facets: Patch) -> None:
        mesh = self._mesh
        distance = Distance(*gathered(mesh.team, mesh.corners(facets), mesh.bulges(facets)), mesh.tolerance)
        mesh.measured.add([symbol], distance, 0.0, float(np.linalg.norm(mesh.high - mesh.low)))
        self._is_measured[symbol] = True
