"""Refuses layers that a formula draws, but that the mesh's cells would blur or miss.

Most data count in full on subdivided cells, however thin a layer of them is. These do not:

- A conductivity. An element conducts with the mean of k over its cell, so a layer of low k in a part of
  the cell loses its resistance, the integral of 1/k. Only in 1D can a cell take the mean of 1/k instead.
- A datum in which the place is mixed with T, and which is therefore taken at the nodes.
- A datum in which the place is mixed with a control. A rule that moved with it would give the objective steps.

The data of all other keys are guarded by `sampled_data.py`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.errors import TooCoarse
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE, ZERO, Formula, Variables
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.expr.separate import separate
from hpcocp.fem.assembly import Integrand, assemble_load
from hpcocp.fem.dual import sum_at_nodes
from hpcocp.fem.forms import chunks, data_degree
from hpcocp.fem.separated import Course, changing_inputs, moment
from hpcocp.fem.space import Space
from hpcocp.fem.subdivision import cell_means, jumps_in_space, sharp_parts
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.checks.temperatures import MELTING_RANGE, draws_layers, judged_states
from hpcocp.physics.materials import diagonal
from hpcocp.physics.setting import Setting


@dataclass(frozen=True)
class LayerTolerances:
    """What the cells may lose of a layer. Smaller shares refuse more meshes, and larger ones let larger errors pass."""

    cut_by_a_jump: float = 0.05  # the share of its resistance from whose loss on a cell counts as cut,
    cut_smoothly: float = 0.2  # and that share if the formula has no jump
    most_lost: float = 0.1  # what all cut cells may lose together, as a jump through a fair mesh does,
    most_lost_in_layers: float = 0.01  # and what those may lose that hold a layer
    stands_out: float = 1.25  # a layer's cell has a mean this far beyond that of any whole cell beside it
    most_missed: float = 0.03  # of the integral of a datum's absolute value


def conducts_in_series(setting: Setting, conductivity: Formula) -> bool:
    """Tells whether its cells take the mean of 1/k. For that, the place must be a factor of its own."""
    terms, rest = separate(conductivity)
    is_product = len(terms) == 1 and rest == ZERO and fields_in(conductivity) <= {T.value}
    return setting.space.mesh.dimension == 1 and is_product and bool(sharp_parts(conductivity))


def _beside(space: Space, patch: Patch, means: Array, is_whole: Array) -> Array:
    """Gives for each cell the greatest mean that the whole cells have around one of its nodes."""
    nodes = space.nodes_of(patch)
    total, count = (sum_at_nodes(space, nodes, values[:, None]) for values in (means * is_whole, 1.0 * is_whole))
    beside = total / np.maximum(count, 1)
    return np.asarray(beside[nodes].max(axis=1))


def _check_resistance(space: Space, conductivity: Formula, patch: Patch, at: Variables, by: LayerTolerances) -> None:
    k, measures = cell_means(space, conductivity, patch, at)
    resistivity, _ = cell_means(space, (ONE / conductivity).labelled(conductivity.key), patch, at)
    is_cut = 1 - 1 / (k * resistivity) > (by.cut_by_a_jump if jumps_in_space(conductivity) else by.cut_smoothly)
    conducts, resists = (means > by.stands_out * _beside(space, patch, means, ~is_cut) for means in (k, resistivity))
    lost = measures * (resistivity - 1 / k) * is_cut
    total, in_all, in_layers = space.team.sum([measures @ resistivity, lost.sum(), lost @ (conducts | resists)])
    if in_all > by.most_lost * total or in_layers > by.most_lost_in_layers * total:
        raise TooCoarse(
            f"{conductivity.key}: has a layer or a jump within the mesh's cells, which would lose "
            f"{100 * in_all / total:.0f} % of its resistance. Make it a region of the mesh, or refine the mesh "
            "there. A thin gap can be an [[interface]].",
            mesh=space.mesh,
            cells=patch.members[is_cut],
        )


class _Sampled(NamedTuple):
    """A datum with the `part` of it that is not subdivided, but taken by a rule of this `degree` or at the nodes."""

    datum: Formula
    patch: Patch
    part: Formula
    degree: int | None


def _sampled_data(setting: Setting) -> Iterator[_Sampled]:
    materials = setting.materials
    in_cells = [*materials.source, *materials.reaction]
    if setting.tables.time:
        in_cells += [*materials.capacity, *((melting.heat, patch) for melting, patch in materials.melting or ())]
    data = [(datum, patch, bool(fields_in(datum))) for datum, patch in in_cells]
    for condition in setting.conditions:
        table = condition.table
        if table.type != "dirichlet":
            is_nodal = table.type == "radiation" or bool(fields_in(table.value + table.transfer + table.ambient))
            data += [(datum, condition.patch, is_nodal) for datum in (table.value, table.transfer, table.emissivity)]
    for datum, patch in _conductivities(setting):
        if fields := fields_in(datum):
            part = separate(datum)[1] if fields == {T.value} else datum
            yield _Sampled(datum, patch, part, 2 * setting.space.degree - 1)
        else:
            data.append((datum, patch, False))
    for datum, patch, is_nodal in data:
        part = separate(datum)[1]
        if is_nodal or part.changing_symbols - {"t"}:
            yield _Sampled(datum, patch, part, None if is_nodal else data_degree(setting.space))


def _refuse_missed_part(setting: Setting, sampled: _Sampled, variables: Variables, most_missed: float) -> None:
    """Compares the rule that the datum's term takes with that on subdivided cells."""
    space = setting.space
    patch = sampled.patch
    part, whole = sampled.part, sampled.datum
    if sampled.degree is None:
        at_nodes = part.evaluate({**variables, **space.variables_at(slice(None), part.space_symbols)})
        taken = (assemble_load(space, [Integrand(ONE, patch)], {}) * np.nan_to_num(at_nodes)).sum()
    else:
        with space.team.together():
            taken = sum((c.weights * c.evaluate(part, variables)).sum() for c in chunks(space, patch, sampled.degree))
    true, loads = (assemble_load(space, [Integrand(f, patch, subdivided=True)], variables) for f in (part, whole))
    missed, size = space.team.sum([true.sum() - taken, np.abs(loads).sum()])
    if abs(missed) > most_missed * size:
        raise TooCoarse(
            f"{sampled.datum.key}: has a layer or a spot that is too narrow for the mesh's cells, which would miss "
            f"{100 * abs(missed) / size:.0f} % of it. Refine the mesh there. Cells are subdivided only where the place "
            "is a factor of its own, or where the term depends on neither T nor a control.",
            mesh=space.mesh,
            cells=space.mesh.cells_of_changes(part, patch, variables),
        )


def _conductivities(setting: Setting) -> list[tuple[Formula, Patch]]:
    return [(k, patch) for tensor, patch in setting.materials.conductivity for k in diagonal(tensor)]


def moments(formula: Formula, course: Course, shares: Sequence[float] = (0, 0.37, 0.71, 1)) -> Iterator[Variables]:
    """Gives the moments at these `shares` of the run, as far as the formula differs between them."""
    indices = np.rint(np.multiply(shares, len(course["t"]) - 1)).astype(int)
    _, distinct = np.unique(changing_inputs([formula], course)[indices], axis=0, return_index=True)
    return (moment(course, index) for index in indices[distinct])


def refuse_lost_layers(setting: Setting, tolerances: LayerTolerances = LayerTolerances()) -> None:  # noqa: B008
    """The data are taken in a few states, and with the controls as they start."""
    for conductivity, patch in _conductivities(setting):
        if draws_layers(setting, conductivity, MELTING_RANGE) and not conducts_in_series(setting, conductivity):
            for state in judged_states(setting, conductivity, above=0):
                k = setting.typical(conductivity.substitute(state))
                for variables in moments(k, setting.course):
                    _check_resistance(setting.space, k, patch, variables, tolerances)
    integrated = [datum for datum, _ in (*setting.materials.capacity, *_conductivities(setting))]
    for sampled in _sampled_data(setting):
        is_integrated = any(sampled.datum is datum for datum in integrated)
        if draws_layers(setting, sampled.part, MELTING_RANGE if is_integrated else 1):
            for state in judged_states(setting, sampled.datum):
                datum, part = (setting.typical(f.substitute(state)) for f in (sampled.datum, sampled.part))
                in_state = sampled._replace(datum=datum, part=part)
                for variables in moments(datum, setting.course):
                    _refuse_missed_part(setting, in_state, variables, tolerances.most_missed)
