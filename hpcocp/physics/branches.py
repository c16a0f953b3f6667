"""The branches of a formula that tests the place, such as where(x < 1, a, b), with the cells that they hold in.

A formula that is taken at the nodes needs them: a node on a jump has a value for each side of it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COMPARISONS, COORDINATES, ONE, WRAPS, ZERO, Formula, Variables, apply, number, symbol
from hpcocp.expr.intervals import bounds
from hpcocp.expr.wraps import unwrapped
from hpcocp.fem.space import Space
from hpcocp.fem.subdivision import cell_means, means_of_several, sharp_parts
from hpcocp.mesh.mesh import Mesh, Patch

_INSET = 1e-6  # of a cell, so that a jump along its facet is not inside it
_ROUND_OFF = 1e-9  # of a cell


def _is_test(formula: Formula) -> bool:
    """Tells whether the formula is 0 or 1, by the place alone."""
    if formula.operation == "*":
        return all(map(_is_test, formula.args))
    return formula.operation in COMPARISONS and bool(formula.symbols) and not formula.changing_symbols


def _tests(formula: Formula) -> list[Formula]:
    """Gives the tests of the place, the outer ones first."""
    return [part for part in dict.fromkeys(formula.nodes()) if _is_test(part)]


def _with_outcome(formula: Formula, test: Formula, outcome: float) -> Formula:
    if formula == test:
        return number(outcome).labelled(formula.key)
    args = tuple(_with_outcome(arg, test, outcome) for arg in formula.args)
    if args == formula.args:
        return formula
    if formula.operation == "series":
        return Formula("series", args, formula.value, formula.key)
    return apply(formula.operation, *args).labelled(formula.key)


def _at_corners(mesh: Mesh, formula: Formula, cells: Array, inset: float = 0.0) -> Array:
    """Evaluates as (cell, corner), with the corners moved inwards by this share of the cell."""
    count = mesh.dimension + 1
    points = np.eye(count) * (1 - inset) + inset / count
    values = [np.zeros((0, count))]
    for chunk in Patch("region", cells).chunks():
        variables = dict.fromkeys(formula.symbols, 1.0) | mesh.variables(formula.space_symbols, chunk, points)
        values.append(np.broadcast_to(formula.evaluate(variables), (len(chunk.members), count)))
    return np.concatenate(values)


def _are_branches(mesh: Mesh, branches: list[tuple[Formula, Array]]) -> bool:
    """Tells whether each branch has cells, and values at their corners. A test may guard a division by zero."""
    are_empty = mesh.team.sum([len(cells) for _, cells in branches]) == 0
    lack_values = any(not np.isfinite(_at_corners(mesh, formula, cells)).all() for formula, cells in branches)
    return not (mesh.team.any(lack_values) or are_empty.any())


def _in_steps(mesh: Mesh, formula: Formula) -> Formula:
    return unwrapped(formula, dict(zip(COORDINATES, zip(mesh.low, mesh.high, strict=True), strict=False)))


def _repeats_within(mesh: Mesh, test: Formula, cells: Array) -> bool:
    """Tells whether stripes may lie between the corners of some cell, though those agree."""
    if all(node.operation not in WRAPS for node in test.nodes()):
        return False
    corners = {name: _at_corners(mesh, symbol(name), cells, _INSET) for name in test.symbols}
    low, high = bounds(test, {name: (values.min(axis=1), values.max(axis=1)) for name, values in corners.items()})
    return mesh.team.any(low != high)


def along_facets(mesh: Mesh, formula: Formula, cells: Array) -> Iterator[tuple[Formula, Array]]:
    """Gives the branches with their cells, for the tests that change between cells alone."""
    stepped = _in_steps(mesh, formula)
    for test in _tests(stepped):
        # A layer may lie between a cell's corners, but its bounds are seen there.
        if test.operation == "*" or _repeats_within(mesh, test, cells):
            continue
        outcomes = _at_corners(mesh, test, cells, _INSET).mean(axis=1)
        branches = [(_with_outcome(stepped, test, outcome), cells[outcomes == outcome]) for outcome in (0, 1)]
        if not mesh.team.any(outcomes % 1 != 0) and _are_branches(mesh, branches):
            for branch in branches:
                yield from along_facets(mesh, *branch)
            return
    yield formula, cells


class Portion(NamedTuple):
    """A part of the body, by its `shares` of the cells. Within the cells that it cuts, it is where `holds` is 1."""

    shares: Array
    holds: Formula = ONE

    @property
    def cells(self) -> Patch:
        return Patch("region", np.flatnonzero(self.shares))

    def within(self, chosen: Array) -> "Portion":
        """Gives what it has of the cells where `chosen` is 1."""
        return Portion(self.shares * chosen, self.holds)


def portion_of(space: Space, patch: Patch) -> Portion:
    return Portion(np.bincount(patch.members, minlength=len(space.cell_nodes)).astype(float))


def weighted_shares(
    space: Space, portions: Sequence[Portion], density: Formula, patch: Patch, variables: Variables
) -> list[Array]:
    """Gives each portion's share of the density's integral over the patch's cells. They fill the cells they cut.

    The density may jump within a cell where the portions do, so these differ from their shares of its volume.
    """
    volumes = np.array([portion.shares for portion in portions])
    is_cut = (volumes % 1 > 0).any(axis=0) & (portion_of(space, patch).shares > 0)
    if not (sharp_parts(density) and space.team.any(is_cut)):
        return list(volumes)
    cut = Patch("region", np.flatnonzero(is_cut))
    means, measures = cell_means(space, density, cut, variables)
    size, *sizes = space.team.sum([measures @ np.abs(means), *(volumes[:, cut.members] @ measures)])
    if size == 0:
        return list(volumes)
    # A product would not do as a guide: interval arithmetic cannot see that its factors jump at the same place.
    # The largest portion is what the others leave.
    guide = apply("abs", density) / float(size)
    for index in np.argsort(sizes)[:-1]:
        guide += portions[index].holds / float(sizes[index]) if sizes[index] else ZERO
    products = [density * portion.holds if volume else ZERO for portion, volume in zip(portions, sizes, strict=True)]
    means, _ = means_of_several(space, products, guide.labelled(density.key), cut, variables)
    amounts = np.zeros_like(volumes)
    amounts[:, cut.members] = means * (volumes[:, cut.members] > 0)
    totals = amounts.sum(axis=0)
    return list(np.divide(amounts, totals, out=volumes, where=totals != 0))


def within_cells(space: Space, formula: Formula, portion: Portion) -> Iterator[tuple[Formula, Portion]]:
    """Gives the formula's branches in a portion of the body, each with the portion in which it holds."""
    shares, holds = portion
    patch = portion.cells
    formula = _in_steps(space.mesh, formula)
    for test in _tests(formula):
        if_true = np.zeros(len(shares))
        if_true[patch.members] = cell_means(space, (holds * test).labelled(formula.key), patch, {})[0]
        if_true = np.where(if_true > shares - _ROUND_OFF, shares, if_true)
        no, yes = (_with_outcome(formula, test, outcome) for outcome in (0, 1))
        if _are_branches(space.mesh, [(no, np.flatnonzero(shares - if_true)), (yes, np.flatnonzero(if_true))]):
            yield from within_cells(space, no, Portion(shares - if_true, holds * (ONE - test)))
            yield from within_cells(space, yes, Portion(if_true, holds * test))
            return
    yield formula, portion
