"""The matrix G of velocity . grad at the nodes, for a field that is carried and not conducted.

It is made on the linear sub-cells with a lumped mass: Galerkin's differences, and the jump of the gradient from
upstream, which damps them. At an inlet, a row so large that it holds the node takes the place of a boundary condition.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE
from hpcocp.expr.pointwise import fields_in
from hpcocp.fem.dual import Dual, sum_at_nodes
from hpcocp.fem.upwind import Stream
from hpcocp.mesh import geometry
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.flow import Flow, FlowMatrix, Sampler
from hpcocp.physics.setting import Setting
from hpcocp.physics.variables import Variable

_HOLDING = 1e10  # times what flows in
# The facets of a curved wall lean a little into a flow that glides along it, and their neighbours lean out of it.
_STEEP = 0.3  # the sine of an angle at which the flow surely enters
_GRAZING = 1e-3  # that at which it enters if next to none leaves beside it
_NEXT_TO_NONE = 0.05


def _through_the_boundary(flow: Flow, sample: Sampler, patch: Patch) -> Array:
    """A measure of what flows into the patch at each node of the mesh's boundary. It is 0 along a wall."""
    space = flow.space
    mesh = space.mesh
    exterior = mesh.part.exterior
    facets = Patch("boundary", exterior[np.isin(exterior // (mesh.dimension + 1), patch.members)])
    cells, opposite = np.divmod(facets.members, mesh.dimension + 1)
    corners = mesh.corners(Patch("region", cells))
    others = geometry.gradients(corners)
    inwards = np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)[np.arange(len(cells)), opposite]
    inwards *= mesh.dimension * geometry.measures(corners)[:, None]  # now as long as the facet's area
    if mesh.axisymmetric:
        inwards *= 2 * math.pi * mesh.corners(facets)[:, :, :1].mean(axis=1)
    velocity = np.hstack([sample(component, facets, mesh.centroid("boundary")) for component in flow.velocity])
    entering = (velocity * inwards).sum(axis=1)
    head_on = np.sqrt((velocity**2).sum(axis=1) * (inwards**2).sum(axis=1))
    nodes = space.nodes_of(facets)

    def at_nodes(values: Array) -> Array:
        return sum_at_nodes(space, nodes, np.broadcast_to(values[:, None], nodes.shape))

    steep = at_nodes(np.maximum(entering - _STEEP * head_on, 0))
    grazing = at_nodes(np.where(entering.real > 0, entering, entering / _NEXT_TO_NONE) - _GRAZING * head_on)
    return np.asarray(steep + np.maximum(grazing, 0))


def _second_order(upstream: float, stream: Stream, rows: Array) -> Dual:
    """The integrals of velocity . grad against each node's function, times `rows`.

    `upstream` is the share of SUPG's weight. In a rod, 1/2 gives Fromm's scheme, and 1 that of Beam and Warming.
    """
    cells = stream.cells
    # Where streamlines begin, a difference could only look downstream.
    rows = rows * (1 - stream.starts)
    test = upstream * stream.tau[:, None] * stream.fluxes * rows[cells.nodes]
    return stream.central(rows) + stream.upstream_jumps(test)


def _first_order(stream: Stream, rows: Array) -> Dual:
    return stream.upwind(rows[stream.cells.nodes])


def _matrix(flow: Flow, patch: Patch, differences: Callable[[Stream, Array], Dual], sample: Sampler) -> Dual:
    """The patch's nodes see the cells beyond it only where the flow comes from there. Those carry on what leaves it."""
    cells = flow.cells
    whole = flow.stream(sample)
    covered = flow.covered([patch])
    inside = whole.within(covered)
    own_masses = cells.at_nodes(cells.masses * covered[:, None])
    in_patch = own_masses > 0
    per_mass = 1 / np.where(in_patch, own_masses, cells.at_nodes(cells.masses))
    total = differences(inside, in_patch * per_mass)
    beside_rest = cells.at_nodes(np.broadcast_to((whole.throughput == 0)[:, None] * 1.0, cells.nodes.shape)) > 0
    inflow = _through_the_boundary(flow, sample, patch) + beside_rest * whole.starts * inside.departures
    if flow.space.team.any(~covered):
        outside = whole.within(~covered)
        total += differences(outside, ~in_patch * per_mass)
        total += outside.upwind((_HOLDING * inside.starts * (inflow == 0) * per_mass)[cells.nodes])
        elsewhere = _through_the_boundary(flow, sample, cells.patch) + beside_rest * whole.starts * whole.departures
        inflow = np.where(in_patch, inflow, elsewhere)
    return total + Dual.diagonal(flow.space, _HOLDING * inflow * per_mass)


def carrier(setting: Setting, variable: Variable) -> FlowMatrix:
    """G in the unit of the steps' time."""
    flow = setting.flow
    assert flow
    # Fromm's scheme is the more accurate, but ripples ahead of a front, which could set off a reaction too early.
    upstream = 1.0 if fields_in(variable.rate) else 0.5
    seconds = [(ONE / setting.per_unit, setting.space.mesh.everywhere)]

    def build(differences: Callable[[Stream, Array], Dual], sample: Sampler) -> Dual:
        nodes = np.zeros(flow.space.local_size, complex if sample.by else float)
        nodes[flow.cells.nodes] = flow.on_cells(sample, seconds)[:, None]
        return Dual.diagonal(flow.space, nodes) @ _matrix(flow, variable.patch, differences, sample)

    return FlowMatrix(flow, [seconds], partial(build, partial(_second_order, upstream)), partial(build, _first_order))
