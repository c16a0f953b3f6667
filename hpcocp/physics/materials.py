"""The [equation] table laid out on the mesh."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from hpcocp.case.schema.equation import Equation, Layers
from hpcocp.diagnostics import Code
from hpcocp.errors import InputError, Mistakes, listing, quoted
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ZERO, Formula, apply, number
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.expr.separate import separate
from hpcocp.mesh.mesh import Mesh, Patch
from hpcocp.physics.branches import along_facets

A = TypeVar("A")
B = TypeVar("B")
Tensor: TypeAlias = Formula | tuple[tuple[Formula, ...], ...]  # a multiple of the identity, or a matrix
SHARPEST = 1e-3  # degrees: a melting point is a range of this width above it


def entries(tensor: Tensor) -> list[Formula]:
    """Gives the formulas that were written, row by row."""
    return [tensor] if isinstance(tensor, Formula) else [formula for row in tensor for formula in row]


def diagonal(tensor: Tensor) -> list[Formula]:
    """Gives the formulas that were written for the diagonal."""
    return [tensor] if isinstance(tensor, Formula) else [row[axis] for axis, row in enumerate(tensor)]


def entry(tensor: Tensor, i: int, j: int) -> Formula:
    if isinstance(tensor, Formula):
        return tensor if i == j else ZERO
    return tensor[i][j]


class ByCell(Generic[A]):
    """A value for every cell: cell c has `values[choice[c]]`."""

    def __init__(self, mesh: Mesh, values: list[A], choice: Array | None = None) -> None:
        self._mesh = mesh
        self._values = values
        self._choice = choice

    def __iter__(self) -> Iterator[tuple[A, Patch]]:
        if self._choice is None:
            return iter([(self._values[0], self._mesh.everywhere)])
        return ((v, Patch("region", np.flatnonzero(self._choice == i))) for i, v in enumerate(self._values))

    def paired(self, other: "ByCell[B]") -> "ByCell[tuple[A, B]]":
        if self._choice is None and other._choice is None:
            return ByCell(self._mesh, [(self._values[0], other._values[0])])
        width = len(other._values)
        code = sum(w * c.astype(int) for w, c in ((width, self._choice), (1, other._choice)) if c is not None)
        present = np.flatnonzero(self._mesh.team.sum(np.bincount(code, minlength=width * len(self._values))))
        pairs = [(self._values[index // width], other._values[index % width]) for index in present]
        return ByCell(self._mesh, pairs, np.searchsorted(present, code))

    def mapped(self, function: Callable[[A], B]) -> "ByCell[B]":
        return ByCell(self._mesh, [function(value) for value in self._values], self._choice)


def _by_branches(mesh: Mesh, layout: ByCell[Formula], always: bool) -> ByCell[Formula]:
    """Gives a region to each branch of a formula that is taken at the nodes: `always`, or if it mixes T and place."""
    is_nodal = [bool(formula.space_symbols and (always or fields_in(separate(formula)[1]))) for formula, _ in layout]
    if not any(is_nodal):
        return layout
    indices: dict[Formula, int] = {}
    choice = np.empty(len(mesh.part.cells), np.int32)
    for (formula, patch), is_split in zip(layout, is_nodal, strict=True):
        for branch, cells in along_facets(mesh, formula, patch.members) if is_split else [(formula, patch.members)]:
            choice[cells] = indices.setdefault(branch, len(indices))
    return ByCell(mesh, list(indices), choice if len(indices) > 1 else None)


def lay_out(mesh: Mesh, key: str, value: A | dict[str, A], partial: bool = False) -> ByCell[Any]:
    """Where regions overlap, the later entry wins. If it may be `partial`, the other cells have None."""
    if not isinstance(value, dict):
        return ByCell(mesh, [value])
    choice = np.full(len(mesh.part.cells), -1, np.int32)
    mistakes = Mistakes()
    for index, name in enumerate(value):
        with mistakes.catch():
            choice[mesh.select(key, [name], "region").members] = index
    mistakes.raise_any()
    counts = mesh.team.sum(np.bincount(choice + 1, minlength=len(value) + 1))
    if counts[0] and not partial:
        regions = mesh.sets["region"]
        partly = [name for name, cells in regions.items() if mesh.team.any(choice[cells] < 0) and name != "domain"]
        where = f", in {listing(partly)}" if partly else ""
        raise InputError(f"{key}: {counts[0]:,} cells have no value{where}. Add them, or start with domain = ....")
    for name in np.array(list(value))[counts[1:] == 0]:
        mesh.team.warn(Code.NO_EFFECT, f"{key}.{name}: has no effect, as later entries cover all of this region.")
    if counts[0]:
        return ByCell(mesh, [None, *value.values()], choice + 1)
    return ByCell(mesh, list(value.values()), choice)


class Melting(NamedTuple):
    """A latent `heat`, which is taken up evenly between the `solidus` and the `liquidus`."""

    heat: Formula
    solidus: Formula
    liquidus: Formula

    @property
    def width(self) -> Formula:
        return apply("max", self.liquidus - self.solidus, SHARPEST)

    @property
    def liquid(self) -> Formula:
        return apply("clip", (T - self.solidus) / self.width, 0, 1)

    def beyond(self, capacity: Formula) -> Formula:
        """Gives the sensible heat below the solidus or above the liquidus, as a share of all the heat between them."""
        outside = T - apply("clip", T, self.solidus, self.solidus + self.width)
        return capacity * outside / (self.heat + capacity * self.width)


class Materials:
    """The data of [equation], cell by cell. A velocity has a component for each axis of the mesh."""

    def __init__(self, mesh: Mesh, equation: Equation) -> None:
        layouts: dict[str, ByCell[Any]] = {}
        mistakes = Mistakes()
        for name, value in equation:
            if value is not None and not isinstance(value, str | bool) and not name.startswith("material"):
                with mistakes.catch():
                    if name == "conductivity":
                        _refuse_half_layers(mesh, value)
                    layouts[name] = lay_out(mesh, f"equation.{name}", value)
                    if name in ("conductivity", "velocity"):
                        layouts[name] = layouts[name].mapped(functools.partial(_on_axes, mesh, name))
        mistakes.raise_any()
        for name in ("initial", "solidus", "liquidus", "capacity", "density", "specific_heat", "source", "reaction"):
            if name in layouts:
                layouts[name] = _by_branches(mesh, layouts[name], name in ("initial", "solidus", "liquidus"))
        positive = ("capacity", "density", "specific_heat", "conductivity")
        self.positive: list[tuple[Tensor, Patch]] = [
            (tensor, patch)
            for name in positive
            for datum, patch in layouts.get(name, ())
            for tensor in ((datum.along, datum.across) if isinstance(datum, Layers) else (datum,))
        ]
        self.capacity: ByCell[Formula] = layouts["capacity"]
        if "density" in layouts:
            factors = layouts["density"].paired(layouts["specific_heat"])
            self.capacity = factors.mapped(lambda pair: (pair[0] * pair[1]).labelled(pair[0].key))
        self.conductivity: ByCell[Tensor] = layouts["conductivity"].mapped(functools.partial(_as_tensor, mesh))
        self.velocity: ByCell[tuple[Formula, ...]] | None = layouts.get("velocity")
        self.reaction: ByCell[Formula] = layouts["reaction"]
        self.source: ByCell[Formula] = layouts["source"]
        self.initial: ByCell[Formula] = layouts["initial"]
        self.initial_rate: ByCell[Formula] = layouts["initial_rate"]
        self.melting: ByCell[Melting] | None = None
        if "latent_heat" in layouts:
            ranges = layouts["solidus"].paired(layouts["liquidus"])
            self.melting = layouts["latent_heat"].paired(ranges).mapped(lambda pair: Melting(pair[0], *pair[1]))


def _refuse_half_layers(mesh: Mesh, value: object) -> None:
    """Without `follows`, layers have been read as a table by regions."""
    if isinstance(value, dict) and (strays := (value.keys() & Layers.model_fields.keys()) - mesh.sets["region"].keys()):
        missing = [name for name in Layers.model_fields if name not in value]
        raise InputError(
            f"equation.conductivity: layers need {' and '.join(missing)} too, and the mesh has no region "
            f"{quoted(min(strays))}."
        )


def _as_tensor(mesh: Mesh, conductivity: Tensor | Layers) -> Tensor:
    """Layers with the normal n have along (I - n n') + across n n'."""
    if not isinstance(conductivity, Layers):
        return conductivity
    if mesh.dimension == 1:
        return conductivity.across
    normal = mesh.layer_normals[conductivity.follows]

    def component(i: int, j: int) -> Formula:
        share = normal[i] ** 2 if i == j else normal[min(i, j)] * normal[max(i, j)]
        formula = conductivity.along * (number(i == j) - share) + conductivity.across * share
        return formula.labelled(conductivity.along.key.removesuffix(".along"))

    return tuple(tuple(component(i, j) for j in range(mesh.dimension)) for i in range(mesh.dimension))


def _on_axes(mesh: Mesh, name: str, value: Any) -> Any:
    if isinstance(value, Formula | Layers):
        return value
    size = mesh.dimension
    is_matrix = name == "conductivity"
    if len(value) != size or (is_matrix and any(len(row) != size for row in value)):
        wanted = f"one number or {size} rows of {size}" if is_matrix else f"a list of {size}"
        raise InputError(f"equation.{name}: on a {size}D mesh this is {wanted}, along {mesh.axis_names()}.")
    return value
