"""Radiation between surfaces, F = mean' Q: each facet emits as its mean temperature does, and loses Q evenly."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from hpcocp.case import limits
from hpcocp.case.case import keyed
from hpcocp.case.schema.thermal import Enclosure
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE, ZERO, Formula, apply, symbol
from hpcocp.expr.pointwise import T
from hpcocp.fem.assembly import Integrand, assemble_matrix
from hpcocp.fem.forms import Cells, data_degree
from hpcocp.fem.space import Space
from hpcocp.fem.subdivision import cell_means, sharp_parts
from hpcocp.mesh import geometry
from hpcocp.mesh.mesh import Mesh, Patch
from hpcocp.physics.nodal_term import FormulaJacobian, NodalTerm, PointFormula, field_arguments, with_means
from hpcocp.physics.radiation import view_factors
from hpcocp.physics.radiation.radiosity import Radiosity
from hpcocp.physics.radiation.view_factors import Facets
from hpcocp.physics.setting import OfMesh, Setting
from hpcocp.physics.term import Account, Inflow, Inputs, Jacobian, Point, Projector, Term
from hpcocp.runtime.matrix import Matrix, from_entries

Values: TypeAlias = Array | float  # on the facets
_NEARLY = 1e-12  # a black surface and a perfect mirror are the limits of grey ones


def enclosures(setting: Setting) -> Iterator[Term | Inflow]:
    for key, table in keyed("enclosure", setting.tables.enclosure):
        yield _EnclosureTerm(setting, key, table)
        yield Inflow(table.ambient - T if table.ambient else ZERO)


def _with_rule(space: Space, patch: Patch) -> Cells:
    """Gives facets with the one rule by which all their areas and means are taken."""
    return Cells(space, patch, data_degree(space) if space.mesh.is_curved else space.degree)


def _gathered(space: Space, patch: Patch) -> Facets:
    """Rank 0 gets the facets of all ranks. Rays see their chords, but a curved one has its true area."""
    cells, opposite = np.divmod(patch.members, space.mesh.dimension + 1)
    normals = geometry.outward_normals(space.mesh.corners(Patch("region", cells)), opposite)
    facets = _with_rule(space, patch)
    local = (facets.corners, normals, facets.weights.sum(axis=1))
    parts = space.team.comm.gather(local) or [local]
    return Facets(*map(np.concatenate, zip(*parts, strict=True)))


class _Cavity:
    """An enclosure's facets. Rank 0 has them all, in an order that does not depend on the ranks."""

    def __init__(self, setting: Setting, key: str, table: Enclosure) -> None:
        space = setting.space
        self._team = team = space.team
        mesh = space.mesh
        patch = mesh.select(f"{key}.on", table.on, "boundary")
        if team.any(~np.isin(patch.members, mesh.part.exterior)):
            raise InputError(f"{key}.on: has facets inside the body, which see nothing. Leave the gap unmeshed.")
        self.patch = Patch("boundary", patch.members[Cells(space, patch, 1).weights.sum(axis=1) > 0])
        if (count := team.sum(len(self.patch.members))) > (most := limits.ENCLOSURE_FACETS):
            raise InputError(f"{key}.on: has {count:,} facets, and the limit is {most:,}. Coarsen them.")
        cells = _with_rule(space, self.patch)
        self.areas = cells.weights.sum(axis=1)
        first = team.offset(len(self.areas))
        self._owned = slice(first, first + len(self.areas))
        rows = np.repeat(first + np.arange(len(self.areas)), cells.nodes.shape[1])
        shares = (cells.weights @ cells.basis) / self.areas[:, None]
        columns = space.global_index[cells.nodes].ravel()
        mean = from_entries(team, (len(self.areas), space.size), rows, columns, shares.ravel())
        self.mean = Matrix(team, mean, symmetric=False)
        facets = _gathered(space, self.patch)
        others = _gathered(space, Patch("boundary", np.setdiff1d(mesh.part.exterior, patch.members)))
        team.on_root(lambda: self._cast(key, table, mesh, facets, others))

    def _cast(self, key: str, table: Enclosure, mesh: Mesh, facets: Facets, others: Facets, leak: float = 0.02) -> None:
        """Finds the view factors. The share `leak` of a facet's rays may slip between the triangles of a closed one."""
        self._order = np.lexsort(facets.corners.reshape(len(facets.areas), -1).T)
        facets = Facets(*(values[self._order] for values in facets))
        exchange, escaping, buried = view_factors.exchange(facets, others, mesh.axisymmetric)

        def worst(shares: Array) -> str:
            return mesh.team.units.length.point(facets.corners[shares.argmax()].mean(axis=0))

        if buried.max() > view_factors.MOST_BURIED:
            raise InputError(
                f"{key}: the facet at {worst(buried)} touches or enters another part of the body, or the gap before "
                "it is below a millionth of its size. Join the parts, or mesh the gap's sides more finely."
            )
        if table.ambient is None and escaping.max() > leak:
            raise InputError(
                f"{key}: is not closed: {escaping.max():.0%} of what the facet at {worst(escaping)} sees is not part "
                "of it. Add the boundaries that are missing, or give it an ambient."
            )
        open_areas = np.maximum(facets.areas - exchange @ np.ones(len(escaping)), 0) * (escaping > 0)
        self._radiosity = Radiosity(exchange, open_areas * (table.ambient is not None))

    def balance(self, surface: Array, black: Values, ambient: Values = 0.0, shift: Values = 0.0) -> Array:
        """Runs `Radiosity.balance` on rank 0. Each rank gives and gets the values of its facets."""
        local = np.array([np.broadcast_to(values, len(self.areas)) for values in (surface, black, ambient, shift)])
        parts = self._team.comm.gather(local)

        def on_all_facets() -> Array:
            assert parts
            return self._radiosity.balance(*np.hstack(parts)[:, self._order])[:, np.argsort(self._order)]

        return self._team.on_root(on_all_facets)[:, self._owned]


def _by_facet(space: Space, formula: Formula, patch: Patch, place: dict[str, Array]) -> Formula:
    """Takes the means on each facet, so that a strip counts in full."""
    if not (sharp_parts(formula) and space.mesh.dimension > 1):
        return formula
    return with_means(formula, place, lambda factor: cell_means(space, factor, patch, {})[0])


def _emissivity(space: Space, key: str, table: Enclosure, patch: Patch, place: dict[str, Array]) -> Formula:
    """Gives one formula for all facets, of which the later entry wins. It adds what it needs to `place`."""
    if isinstance(table.emissivity, Formula):
        return _by_facet(space, table.emissivity, patch, place)
    mesh = space.mesh
    total = ZERO
    for index, (name, formula) in enumerate(table.emissivity.items()):
        members = mesh.select(f"{key}.emissivity", [name], "boundary").members
        place[f"entry:{index}"] = 1.0 * np.isin(patch.members, members)
        if not mesh.team.any(place[f"entry:{index}"]):
            raise InputError(f"{formula.key}: is no part of the enclosure. Add it to on, or remove it.")
        total = apply("where", symbol(f"entry:{index}"), _by_facet(space, formula, patch, place), total)
    return total


class _EnclosureTerm:
    """The term of one enclosure. Its Jacobian is dense, so only each facet's own emission is assembled."""

    complete = False

    def __init__(self, setting: Setting, key: str, table: Enclosure) -> None:
        space = setting.space
        self.account: Account | None = ("boundaries", key)
        self.facets = facets = setting.kept(OfMesh(key), lambda: _Cavity(setting, key, table))
        place = {"area:": facets.areas}
        emissivity = _emissivity(space, key, table, facets.patch, place)
        at_centroids = space.mesh.variables(emissivity.space_symbols, facets.patch, space.mesh.centroid("boundary"))
        place |= {name: values[:, 0] for name, values in at_centroids.items()}
        arguments = field_arguments(setting.fields, facets.mean)
        grey = apply("clip", emissivity, 0, 1)
        surface = symbol("area:") * (grey + _NEARLY) / (-grey + (1 + _NEARLY))
        ambient = setting.events.mean(setting.emission(table.ambient or ZERO))
        # These are W, E and E_ambient.
        formulas = (surface, setting.emission(T), ambient)
        self.functions = [PointFormula(formula, arguments, place, space.size) for formula in formulas]
        self.parameters: Sequence[str] = sorted({name for function in self.functions for name in function.parameters})
        # About half of what a surface emits does not come back to it.
        mass = assemble_matrix(space, [Integrand(ONE * 0.5, facets.patch)], {})
        self.local_emission = NodalTerm(space, facets.patch, setting.emission(T), matrix=mass)

    def balance(self, at: Point) -> Array:
        return self.facets.balance(*(function.value(at) for function in self.functions))

    def value(self, at: Point) -> Array:
        return self.facets.mean.transposed(self.balance(at)[0])

    def linearised(self, at: Point) -> "_EnclosureJacobian":
        return _EnclosureJacobian(self, at)


class _EnclosureJacobian(Jacobian):
    """The derivative dQ = C (dE - dD) - open * dE_ambient, where (W + C) dD = C dE - open * dE_ambient - dW D."""

    def __init__(self, term: _EnclosureTerm, at: Point) -> None:
        self._term = term
        self._facets = term.facets
        self._at = at
        self._slopes = [FormulaJacobian(function, at) for function in term.functions]
        surface = term.functions[0]
        self._surface = surface.value(at)
        self._surface_changes = bool(surface.arguments or surface.parameters)
        self._local = term.local_emission.linearised(at)

    @cached_property
    def _drop(self) -> Values:
        return self._term.balance(self._at)[1] if self._surface_changes else 0.0

    def jvp(self, dx: Array | None, du: Inputs | None) -> Array:
        surface, black, ambient = (slopes.change(dx, du) for slopes in self._slopes)
        loss, _, _ = self._facets.balance(self._surface, black, ambient, surface * self._drop)
        return self._facets.mean.transposed(loss)

    def vjp(self, seed: Array, bar: Array, gradient: Inputs | None) -> None:
        """The system is symmetric, so its adjoint is the same balance, with the seed in the place of E."""
        black, shift, escaping = self._facets.balance(self._surface, self._facets.mean @ seed)
        for slopes, adjoint in zip(self._slopes, (shift * self._drop, black, -escaping), strict=True):
            slopes.pull_back(adjoint, bar, gradient)

    def assembled(self, response: Array, symmetric: bool) -> Matrix:
        return self._local.assembled(response, symmetric)

    def add_weights(self, response: Array, scale: float, total: Array) -> None:
        self._local.add_weights(response, scale, total)

    def projected(self, projector: Projector) -> Array:
        if self._surface_changes or "t" in self._term.functions[0].formula.symbols:
            return super().projected(projector)

        def sides() -> tuple[Array, Array]:
            """With constant emissivities, dQ is a fixed symmetric matrix times dE."""
            means = np.array([self._facets.mean @ vector for vector in projector.basis])
            return np.array([self._facets.balance(self._surface, black)[0] for black in means]), means

        return projector.weighted(self._term, sides, self._slopes[1].by_argument[T.value])
