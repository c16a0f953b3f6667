"""Finds the layers and spots of a formula that sampling it would miss, or blow up to the size of a cell.

Such a layer shows in one of two ways. A cell's true mean lies beyond all of its samples, which have missed it.
Or a sample lies beyond the means of all cells around it, and has hit it.
A jump between two wide zones does neither, whether it follows the facets or not.
"""

from functools import partial

import numpy as np
from mpi4py import MPI

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula, Variables
from hpcocp.expr.intervals import bounds
from hpcocp.fem.forms import chunks, data_degree
from hpcocp.fem.space import Space
from hpcocp.fem.subdivision import cell_means
from hpcocp.mesh.mesh import Patch

_INSET = 1e-6  # of a cell, so that a jump along its facet is not inside it


def _survey(space: Space, formula: Formula, patch: Patch, variables: Variables, at_nodes: bool) -> Array:
    """Gives each cell's measure, its means by quadrature and by samples, their extremes, and two bounds."""
    element = space.element_of(patch.kind)
    inset_nodes = element.lattice / element.degree * (1 - _INSET) + _INSET / (element.dimension + 1)
    table = [np.zeros((7, 0))]
    for cells in chunks(space, patch, data_degree(space)):
        nodes, points = (
            space.mesh.variables(formula.space_symbols, cells.patch, p) for p in (inset_nodes, cells.points)
        )
        measures = cells.weights.sum(axis=1)
        samples = formula.evaluate({**variables, **points})
        plain = taken = (cells.weights * samples).sum(axis=1) / measures
        if at_nodes:
            samples = formula.evaluate({**variables, **nodes})
            taken = (cells.weights @ cells.basis * samples).sum(axis=1) / measures
        boxes = {name: (value, value) for name, value in variables.items()}
        boxes |= {name: (values.min(axis=1), values.max(axis=1)) for name, values in nodes.items()}
        if measured := formula.space_symbols.intersection(space.mesh.measured.ranges):
            at_points = partial(space.mesh.variables, measured, cells.patch)
            boxes |= space.mesh.boxes(measured, at_points, element.dimension + 1, _INSET)
        columns = (measures, plain, taken, samples.min(axis=1), samples.max(axis=1), *bounds(formula, boxes))
        table.append(np.array(np.broadcast_arrays(*columns)))
    return np.hstack(table)


def _greatest_around(space: Space, patch: Patch, values: Array) -> Array:
    """Gives each cell the greatest of the values of the cells that share a node with it, on any rank."""
    nodes = space.nodes_of(patch)
    local = np.full(space.local_size, -np.inf)
    np.maximum.at(local, nodes, values[:, None])
    return np.asarray(space.with_ghosts(space.accumulate(local, MPI.MAX))[nodes].max(axis=1))


def misses_layer(
    space: Space,
    formula: Formula,
    patch: Patch,
    variables: Variables,
    at_nodes: bool,
    beyond: float = 0.25,
    most_missed: float = 0.2,
    even: float = 1e-3,
) -> bool:
    """Tells whether the formula's values at the nodes, or else at the quadrature points, get a layer of it much wrong.

    A layer stands out by `beyond` of the formula's range. Its integral may be off by `most_missed` of that of the
    formula's distance from its mean, plus `even` of that of its absolute value.
    """
    team = space.team
    patch = patch.take(np.argsort(space.mesh.are_curved(patch), kind="stable"))  # as the chunks come
    with np.errstate(all="ignore"):
        table = _survey(space, formula, patch, variables, at_nodes)
    has_size = table[0] > 0  # a facet on the axis has none
    patch, table = Patch(patch.kind, patch.members[has_size]), table[:, has_size]
    if team.any(~np.isfinite(table[:5])):  # the term that takes the formula knows where it needs a value
        return False
    measures, means, taken, least, greatest, low, high = table

    def around(lows: Array, highs: Array) -> tuple[Array, Array]:
        return -_greatest_around(space, patch, -lows), _greatest_around(space, patch, highs)

    def margin(lows: Array, highs: Array) -> float:
        return float(beyond * (team.max(highs.max(initial=-np.inf)) - team.min(lows.min(initial=np.inf))))

    def is_hit() -> Array:
        below, above = around(means, means)
        return np.asarray(np.maximum(greatest - above, below - least) > margin(least, greatest))

    # Only those cells are subdivided in which the formula may leave the range of the samples nearby.
    below, above = around(least, greatest)
    is_doubtful = is_hit() | ~(np.maximum(high - above, below - low) <= margin(least, greatest))
    if not team.any(is_doubtful):
        return False
    means[is_doubtful], _ = cell_means(space, formula, Patch(patch.kind, patch.members[is_doubtful]), variables)
    holds_layer = is_hit() | (np.maximum(means - greatest, least - means) > margin(means, means))
    missed = measures * (means - taken)
    in_all, in_layers, true, volume = team.sum([missed.sum(), missed @ holds_layer, measures @ means, measures.sum()])
    size, uneven = team.sum([measures @ np.abs(means), measures @ np.abs(means - true / volume)])
    return bool(min(abs(in_all), abs(in_layers)) > most_missed * uneven + even * size)
