"""The rise of the state under a flux or a source that is too short or too narrow for the cells.

Each site follows the modes of `modes.py` under the load that it gets. If the load has the half-width r across a mode,
it excites about the share min(1, wavenumber * r) of it, so that a spot of any shape has about its true steady rise.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from hpcocp.case.case import keyed
from hpcocp.case.schema.values import changed
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula, number
from hpcocp.expr.pointwise import T
from hpcocp.expr.windows import evaluate_in_step
from hpcocp.fem.assembly import Integrand
from hpcocp.fem.subdivision import sharp_parts
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.heat.boundary_flux import exchanged
from hpcocp.physics.shapes import Shape
from hpcocp.physics.term import Inputs, row
from hpcocp.studies.accuracy.refinement.cell_data import CellData
from hpcocp.studies.accuracy.unseen.modes import bands, missed_modes, true_modes
from hpcocp.studies.accuracy.unseen.sites import Sites, cells_of, depths_and_normals, half_widths, middles

_OF_FLUX = np.pi / 4  # times wavenumber * r: a disc then has the rise q r / k,
_OF_SOURCE = 0.5  # and a round source about f r^2 / (2 k)


class Resolution(NamedTuple):
    """The elements whose misses are sought: their `degree`, and by which factor they are `finer` than the replay's."""

    degree: int
    finer: float = 1.0


class Rises(NamedTuple):
    """What is missed at the owned nodes and at the probes, and the halvings of the cells that would show it."""

    at_nodes: Array
    halvings: Array
    at_probes: Array
    halvings_at_probes: Array

    def joined(self, other: "Rises") -> "Rises":
        return Rises(
            self.at_nodes + other.at_nodes,
            np.maximum(self.halvings, other.halvings),
            self.at_probes + other.at_probes,
            np.maximum(self.halvings_at_probes, other.halvings_at_probes),
        )


class Load(NamedTuple):
    """Heat that enters. It is the integrand's formula times a factor in each step, over the integral of its `shape`."""

    integrand: Integrand
    factors: Array
    shape: Shape | None = None  # if that is normalised anew at every moment


def _shaped_loads(problem: Problem, u: Inputs) -> Iterator[tuple[Formula, Patch, Array, Shape | None]]:
    """Yields the controls whose shapes have controls or fields. They lie where the controls `u` have put them."""
    setting = problem.stepper.model.setting
    numbers = {name: number(u[name][0, 0]) for name in problem.case.numbers}
    for control in setting.tables.control:
        if control.shape.changing_symbols - {"t"} and control.name not in problem.case.driven:
            placed = setting.typical(control.shape.substitute(numbers), T)
            values = np.array([row(u[control.name], m)[0] for m in range(problem.stepper.steps)])
            shape = Shape(setting, changed(control, shape=placed)) if control.normalize else None
            yield placed, setting.control_patches[control.name], values, shape


def loads_of(problem: Problem, u: Inputs) -> Iterator[Load]:
    """Yields the fluxes, and those sources that may be narrow. Variables count as they start."""
    model = problem.stepper.model
    setting = model.setting
    ones = np.ones(problem.stepper.steps)
    given = [(source, patch, ones) for source, patch in setting.materials.source]
    for condition in setting.conditions:
        if (table := condition.table).type != "dirichlet":
            given.append((table.value - setting.events.mean(exchanged(setting, table)), condition.patch, ones))
    for key, pipe in keyed("pipe", setting.tables.pipe):
        if pipe.wall:  # water that has not warmed draws the most
            given.append((pipe.typical_transfer * (pipe.inlet - T), setting.walls[key], ones))
    for actuator in model.actuators:
        control = actuator.control
        if actuator.is_load and not (control.in_space or actuator.profile) and control.name not in problem.case.driven:
            values = [scale * row(u[control.name], m)[0] for m, scale in enumerate(actuator.scales(setting.course))]
            given.append((control.shape, actuator.patch, np.array(values)))
    for formula, patch, factors, shape in (*((*load, None) for load in given), *_shaped_loads(problem, u)):
        if patch.kind == "boundary" or sharp_parts(formula):
            parts = setting.activation.switched([Integrand(setting.typical(formula, T), patch)])
            yield from (Load(part, factors, shape) for part in parts)


def _tangents(normals: Array) -> Array:
    """Gives (tangent, site, axis). They are the other axes, as reflected by what takes one to the normal."""
    sites, nearest = np.arange(len(normals)), np.abs(normals).argmax(axis=1)
    axes = np.eye(normals.shape[1])
    mirrors = normals + np.sign(normals[sites, nearest])[:, None] * axes[nearest]
    mirrors /= np.linalg.norm(mirrors, axis=1, keepdims=True)
    others = axes[(nearest + np.arange(1, len(axes))[:, None]) % len(axes)]
    return np.asarray(others - 2 * (others * mirrors).sum(axis=2, keepdims=True) * mirrors)


class _Response:
    """The modes under one load, at those `rows` of the sites where it may be missed."""

    def __init__(self, problem: Problem, load: Load, sites: Sites, data: CellData, resolution: Resolution) -> None:
        self._mesh = problem.mesh
        self._resolution = resolution
        self.load = load
        formula, patch = load.integrand.formula, load.integrand.patch
        rows = np.flatnonzero(np.isin(sites.simplices.members, patch.members))
        points = sites.barycentric[rows]
        self._shape: Formula | None = None
        if sharp_parts(shape := problem.stepper.model.setting.typical(formula)):
            self._shape = shape
            points, self._at_peaks = sites.at_peaks(shape, patch, rows)
        simplices = sites.simplices.take(rows)
        cells = cells_of(self._mesh, simplices).members
        of_kind = self._of_flux if patch.kind == "boundary" else self._of_source
        weights, seen, losses = of_kind(simplices, data.materials_conductivities[cells], data.carried[cells])
        kept = weights.any(axis=1)
        self.rows = rows[kept]
        self.place = sites.place(formula.space_symbols, self.rows, points[kept])
        self.nodes = problem.space.nodes_of(simplices)[kept]
        self.basis = problem.space.element_of(patch.kind).values(points)[kept] if len(rows) else 0.0 * self.nodes
        self._weights, self._seen = weights[kept], seen[kept]
        self._losses = (losses + data.reactions[cells, None])[kept]
        self._capacities = data.capacities[cells[kept], None]
        self._amplitudes = np.zeros_like(self._weights)
        self._dt = np.nan

    def _widths(self, directions: Array, simplices: Patch, reach: Array) -> tuple[Array, Array]:
        """Gives the load's half-widths and the simplices' extents, as (direction, site)."""
        assert self._shape
        extents = np.ptp(np.einsum("dsa,sca->dsc", directions, self._mesh.corners(simplices)), axis=2)
        reach = np.maximum(reach, extents.max(axis=0))
        return half_widths(self._mesh, self._shape, self._at_peaks, directions, reach), extents

    def _excited(self, widths: Array, wavenumbers: Array) -> Array:
        """In a body of revolution, a load is as wide around the axis as it is far from it."""
        if self._mesh.axisymmetric:
            widths = np.vstack([widths, np.maximum(widths[0], self._at_peaks["x"])])
        return np.asarray(np.minimum(widths[:, :, None] * wavenumbers, 1).prod(axis=0))

    def _of_flux(self, facets: Patch, tensors: Array, carried: Array) -> tuple[Array, Array, Array]:
        """Gives, as (site, mode), the weights of what is missed and what is seen, and the losses per degree."""
        modes = missed_modes(self._resolution.degree)
        sizes, normals = depths_and_normals(self._mesh, facets)
        conductivities = np.einsum("sa,sab,sb->s", normals, tensors, normals)
        widths = None
        if self._shape and self._mesh.dimension > 1:
            tangents = _tangents(normals)
            widths, extents = self._widths(tangents, facets, sizes)
            sizes = np.maximum(sizes, np.where(4 * widths < extents, extents, 0).max(axis=0))
            widths *= np.sqrt(conductivities / np.einsum("dsa,sab,dsb->ds", tangents, tensors, tangents))
        sizes = sizes[:, None] / self._resolution.finer
        wavenumbers = modes.wavenumbers / sizes
        weights = modes.weights / sizes * (conductivities[:, None] > 0)
        if widths is not None:
            weights = np.nan_to_num(weights * self._excited(widths, _OF_FLUX * wavenumbers))
        return weights, np.maximum(-weights, 0), conductivities[:, None] * wavenumbers**2

    def _of_source(self, cells: Patch, tensors: Array, carried: Array) -> tuple[Array, Array, Array]:
        """Likewise. The elements have as many of the true modes as their degree, and a flow cools them all."""
        degree, finer = self._resolution
        sites = np.arange(len(cells.members))
        if not self._shape:
            return (np.zeros((len(sites), 1)),) * 3
        axes = np.eye(self._mesh.dimension)[:, None].repeat(len(sites), axis=1)
        widths, extents = self._widths(axes, cells, np.zeros(len(sites)))
        narrowest = (widths / extents).argmin(axis=0)
        sizes = extents[narrowest, sites, None] / finer
        is_narrow = _OF_SOURCE * widths[narrowest, sites, None] * bands()[degree] < sizes
        conductivities = tensors[sites, narrowest, narrowest, None]
        weights = np.diff(self._excited(widths, _OF_SOURCE * bands() / sizes)) * (is_narrow & (conductivities > 0))
        wavenumbers = true_modes().wavenumbers / sizes
        is_seen = np.arange(weights.shape[1]) < degree
        losses = conductivities * wavenumbers**2 + np.linalg.norm(carried, axis=1, keepdims=True) * wavenumbers
        return weights * ~is_seen, weights * is_seen, losses

    def step(self, heat: Array, dt: float) -> tuple[Array, Array]:
        """Takes a step under this constant load. It gives the missed rise, and the size of the one that is seen."""
        if not abs(dt - self._dt) <= 1e-9 * dt:
            self._dt = dt
            self._lost = np.where(self._capacities > 0, -np.expm1(-dt * self._losses / self._capacities), 1)
        self._amplitudes += self._lost * (heat[:, None] / self._losses - self._amplitudes)
        missed, seen = (np.einsum("sm,sm->s", weights, self._amplitudes) for weights in (self._weights, self._seen))
        return missed, np.abs(seen)


class MissedLoads:
    """Follows `loads` that are all on facets, or all in cells."""

    def __init__(
        self, problem: Problem, u: Inputs, loads: Sequence[Load], data: CellData, resolution: Resolution
    ) -> None:
        self._problem = problem
        self._u = u
        self._degree = resolution.degree
        self._course = middles(problem)
        mesh, space = problem.mesh, problem.space
        kind = loads[0].integrand.patch.kind
        patch = Patch(kind, np.unique(np.concatenate([load.integrand.patch.members for load in loads])))
        self._held = problem.stepper.model.dirichlet.nodes
        if kind == "region":  # a held node takes the heat of a source beside it
            is_free = ~touches(problem, self._held)
            patch = patch.take(is_free[patch.members])
            parts = ((load, load.integrand.patch.take(is_free[load.integrand.patch.members])) for load in loads)
            loads = [load._replace(integrand=Integrand(load.integrand.formula, part)) for load, part in parts]
        self._sites = sites = Sites(problem, patch)
        responses = [_Response(problem, load, sites, data, resolution) for load in loads]
        self.responses = [response for response in responses if problem.team.any(len(response.rows))]
        self._nodes = space.nodes_of(patch)
        feet = sites.simplices.take(np.arange(sites.count, len(sites.simplices.members)))
        self._conductivities = np.einsum("saa->s", data.materials_conductivities[cells_of(mesh, feet).members])
        self._conductivities /= mesh.dimension
        self._skins = np.zeros(len(sites.probes))

    def _at_sites(self, m: int, state: Array) -> tuple[Array, Array, Array]:
        """Gives the missed rise, the one that is seen, and the load. A load that falls with the rise holds it back."""
        scheme = self._problem.scheme
        m = min(m, len(self._course["t"]) - 1)
        now = {
            name: row(self._u[name], m)[0] if name in self._u else values[m] for name, values in self._course.items()
        }
        now |= scheme.point(state, self._u, m, now["t"]).when
        local = self._problem.space.with_ghosts(state)
        missed, seen, heat, transfer = sums = np.zeros((4, len(self._sites.barycentric)))
        for response in self.responses:
            formula = response.load.integrand.formula
            variables = now | response.place
            if T.value in formula.symbols:
                variables[T.value] = (local[response.nodes] * response.basis).sum(axis=1) + np.array([[0], [1]])
            values = response.load.factors[m] * evaluate_in_step(formula, variables, {})
            if shape := response.load.shape:
                values = values / shape.at(now, state).integral
            own, if_warmer = np.broadcast_to(np.where(np.isfinite(values), values, 0), (2, len(response.rows)))
            sums[:, response.rows] += *response.step(own, scheme.weights[m]), own, own - if_warmer
        damping = np.maximum(transfer, 0) * np.abs(missed)
        return missed * np.where(damping > 0, np.abs(heat) / (np.abs(heat) + damping), 1), seen, heat

    def _greatest_at_nodes(self, values: Array) -> Array:
        space = self._problem.space
        local = np.zeros(space.local_size)
        some = values > 0
        np.maximum.at(local, self._nodes[some], values[some, None])
        own = space.accumulate(local, MPI.MAX)
        own[self._held] = 0
        return own

    def step(self, m: int, state: Array) -> Rises:
        """The cells are too large by about the ratio of what is missed to what is seen. A skin is k rise / q thick."""
        sites, problem = self._sites, self._problem
        missed, seen, heat = self._at_sites(m, state)
        halvings = 1 + np.log2(1 + (self._degree + 1) * np.abs(missed) / np.maximum(seen, 1e-300))
        own, feet = slice(sites.count), slice(sites.count, None)
        rises, falls, at_nodes = map(self._greatest_at_nodes, (missed[own], -missed[own], halvings[own]))
        at_probes = np.zeros((2, len(problem.probes.names)))
        if at_probes.size:
            skins = self._conductivities * np.abs(missed[feet] / heat[feet])
            self._skins = np.where(heat[feet] != 0, skins, self._skins)
            depths = np.where(sites.distances > problem.mesh.tolerance, sites.distances / self._skins, 0)
            at_probes[:, sites.probes] = missed[feet] * np.exp(-depths), halvings[feet]
            at_probes = problem.team.sum(at_probes)
        return Rises(np.where(rises > falls, rises, -falls), at_nodes, *at_probes)


def touches(problem: Problem, nodes: Array) -> Array:
    """Tells of each cell whether it has one of these owned nodes, or one of those of another rank."""
    space = problem.space
    marks = np.zeros(space.size)
    marks[nodes] = 1
    return np.asarray(space.with_ghosts(marks)[space.cell_nodes].any(axis=1))
