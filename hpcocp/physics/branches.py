"""The branches of a formula that tests the place, such as where(x < 1, a, b), with the cells that they hold in.

A formula that is taken at the nodes needs them: a node on a jump has a value for each side of it.
"""

from collections.abc import Iterator

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COMPARISONS, ONE, Formula, apply, number
from hpcocp.fem.space import Space
from hpcocp.fem.subdivision import cell_means
from hpcocp.mesh.mesh import Mesh, Patch

_INSET = 1e-6  # of a cell, so that a jump along its facet is not inside it
_ROUND_OFF = 1e-9  # of a cell


def _is_test(formula: Formula) -> bool:
    """Whether it is 0 or 1, by the place alone."""
    if formula.operation == "*":
        return all(map(_is_test, formula.args))
    return formula.operation in COMPARISONS and bool(formula.symbols) and not formula.changing_symbols


def _tests(formula: Formula) -> list[Formula]:
    """The outer ones first."""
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
    """As (cell, corner). The corners are moved inwards by this share of the cell."""
    count = mesh.dimension + 1
    points = np.eye(count) * (1 - inset) + inset / count
    values = [np.zeros((0, count))]
    for chunk in Patch("region", cells).chunks():
        variables = dict.fromkeys(formula.symbols, 1.0) | mesh.variables(formula.space_symbols, chunk, points)
        values.append(np.broadcast_to(formula.evaluate(variables), (len(chunk.members), count)))
    return np.concatenate(values)


def _are_branches(mesh: Mesh, branches: list[tuple[Formula, Array]]) -> bool:
    """Whether each has cells, and values at their corners. A test may be there to guard a division by zero."""
    are_empty = mesh.team.sum([len(cells) for _, cells in branches]) == 0
    lack_values = any(not np.isfinite(_at_corners(mesh, formula, cells)).all() for formula, cells in branches)
    return not (mesh.team.any(lack_values) or are_empty.any())


def along_facets(mesh: Mesh, formula: Formula, cells: Array) -> Iterator[tuple[Formula, Array]]:
    """The branches with their cells, for the tests that change between cells alone."""
    for test in _tests(formula):
        if test.operation == "*":  # a layer may lie between a cell's corners, but its bounds are seen there
            continue
        outcomes = _at_corners(mesh, test, cells, _INSET).mean(axis=1)
        branches = [(_with_outcome(formula, test, outcome), cells[outcomes == outcome]) for outcome in (0, 1)]
        if not mesh.team.any(outcomes % 1 != 0) and _are_branches(mesh, branches):
            for branch in branches:
                yield from along_facets(mesh, *branch)
            return
    yield formula, cells


def within_cells(
    space: Space, formula: Formula, shares: Array, holds: Formula = ONE
) -> Iterator[tuple[Formula, Array]]:
    """The branches with their shares of each cell. The formula itself `holds` in these `shares` of the cells."""
    patch = Patch("region", np.flatnonzero(shares))
    for test in _tests(formula):
        if_true = np.zeros(len(shares))
        if_true[patch.members] = cell_means(space, (holds * test).labelled(formula.key), patch, {})[0]
        if_true = np.where(if_true > shares - _ROUND_OFF, shares, if_true)
        no, yes = (_with_outcome(formula, test, outcome) for outcome in (0, 1))
        if _are_branches(space.mesh, [(no, np.flatnonzero(shares - if_true)), (yes, np.flatnonzero(if_true))]):
            yield from within_cells(space, no, shares - if_true, holds * (ONE - test))
            yield from within_cells(space, yes, if_true, holds * test)
            return
    yield formula, shares
