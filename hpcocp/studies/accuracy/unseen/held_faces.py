"""The layers at a held face, as the probes beside it feel them.

Cells that are much deeper than a layer spread its jump over their depth at any degree, so a probe near the face reads
about the face's own value. At the distance d, the true state has this share of the jump:

    1 - exp(-d / thickness)   where a flow leaves, or a reaction is strong,
    erf(d / sqrt(4 a t))      at the time t after the face's value has jumped, under the diffusivity a.
"""

import math

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.mesh.mesh import Patch
from hpcocp.studies.accuracy.refinement.cell_data import CellData
from hpcocp.studies.accuracy.unseen.loads import Resolution, Rises
from hpcocp.studies.accuracy.unseen.sites import beside_probes, cells_of, depths_and_normals

_erf = np.vectorize(math.erf, otypes=[float])


def _initial_values(problem: Problem, facets: Patch, feet: Array) -> Array:
    """Gives those at a point of each facet, before it is held. They are NaN if a control adds to them."""
    mesh, setting = problem.mesh, problem.stepper.model.setting
    values = np.full(len(feet), np.nan)
    if any(control.type == "initial" for control in setting.tables.control):
        return values
    for formula, patch in setting.materials.initial:
        at_feet = mesh.variables_within(formula.space_symbols, facets, feet[:, None])
        place = {name: column[:, 0] for name, column in at_feet.items()}
        is_inside = np.isin(cells_of(mesh, facets).members, patch.members)
        values = np.where(is_inside, formula.evaluate({**setting.at_start, **place}), values)
    return values


class MissedLayers:
    """Follows the probes beside held faces. A steady layer is seen if nodes are at most `seen` thicknesses apart."""

    def __init__(self, problem: Problem, data: CellData, resolution: Resolution, seen: float = 2.0) -> None:
        self._problem = problem
        mesh, space = problem.mesh, problem.space
        setting = problem.stepper.model.setting
        held = [condition.patch for condition in setting.conditions if condition.table.type == "dirichlet"]
        held += [setting.control_patches[c.name] for c in setting.tables.control if c.type == "dirichlet"]
        members = np.unique(np.concatenate([np.zeros(0, int), *(patch.members for patch in held)]))
        self._probes, facets, feet, self._distances = beside_probes(problem, Patch("boundary", members))
        self.is_needed = problem.team.any(self._distances > mesh.tolerance)
        cells = cells_of(mesh, facets).members
        self._face = space.nodes_of(facets)
        self._basis = space.element_of("boundary").values(feet) if len(feet) else 0.0 * self._face
        self._inner = space.cell_nodes[cells, facets.members % (mesh.dimension + 1)]
        depths, normals = depths_and_normals(mesh, facets)
        self._spacings = depths / (resolution.degree * resolution.finer)
        self._thinnest = self._spacings / resolution.degree  # a polynomial is about as steep as such a layer

        # k / thickness^2 = (capacity velocity . normal) / thickness + reaction
        k = np.einsum("sa,sab,sb->s", normals, data.materials_conductivities[cells], normals)
        outflow = (data.carried[cells] * normals).sum(axis=1)
        root = np.sqrt(outflow**2 + 4 * k * data.reactions[cells])
        self._steepness = np.nan_to_num((outflow + root) / (2 * k), posinf=0)
        self._unseen = np.clip(self._steepness * self._spacings / seen - 1, 0, 1)

        self._diffusivities = k / data.capacities[cells]
        self._settling = root**2 / (4 * k * data.capacities[cells])  # the rate at which the steady layer takes over
        self._before = _initial_values(problem, facets, feet)
        self._rates = np.zeros(len(feet))  # of the face's values, in the last step
        self._ages = np.zeros(0)  # of the jumps whose layers are still too thin,
        self._jumps = np.zeros((0, len(feet)))  # and their sizes

    def _after_jumps(self, face: Array, dt: float) -> tuple[Array, Array]:
        """Gives what is missed, and the thinnest layers. A jump is what a change has over twice the one before."""
        changes, smooth = np.nan_to_num(face - self._before), 2 * self._rates * dt
        jumps = changes - np.clip(changes, np.minimum(smooth, 0), np.maximum(smooth, 0))
        self._before, self._rates = face, changes / dt
        ages, jumps = np.append(self._ages, 0) + dt, np.vstack([self._jumps, jumps])
        layers = np.sqrt(np.pi * self._diffusivities * ages[:, None])
        is_thin = (layers < self._thinnest) & (jumps != 0)
        self._ages, self._jumps = ages[is_thin.any(axis=1)], jumps[is_thin.any(axis=1)]
        shares = _erf(math.sqrt(math.pi) / 2 * self._distances / layers) - self._distances / self._thinnest
        shares = np.nan_to_num(np.maximum(shares, 0) * np.exp(-self._settling * ages[:, None]))
        return -(jumps * shares).sum(axis=0), np.where(is_thin, layers, np.inf).min(axis=0)

    def step(self, m: int, state: Array) -> Rises:
        problem = self._problem
        local = problem.space.with_ghosts(state)
        face = (local[self._face] * self._basis).sum(axis=1)
        steady = face - (local[self._inner] - face) * np.expm1(-self._steepness * self._distances)
        missed = self._unseen * (steady - problem.probes.sample(state)[self._probes])
        steepness = self._steepness
        if not problem.scheme.stationary:
            after_jumps, layers = self._after_jumps(face, problem.scheme.weights[m])
            missed, steepness = missed + after_jumps, np.maximum(steepness, 1 / np.maximum(layers, self._distances))
        at_probes = np.zeros((2, len(problem.probes.names)))
        at_probes[:, self._probes] = missed, np.log2(np.maximum(2 * steepness * self._spacings, 2))
        return Rises(np.zeros(len(state)), np.zeros(len(state)), *problem.team.sum(at_probes))
